at_points <- inla.surv(time, died) ~ x + f(cbind(east, north), model = "exponential", replicate = cell)

# The engine's description of a Cox model, and a point near its estimate.
cox_problem <- function(d, formula = at_points, by_row = FALSE) {
  study <- lagom:::read_study(formula, d, NULL, "error")
  risk <- lagom:::risk_set_spec(study, TRUE)
  clusters <- lagom:::frailty_cluster_spec(study$terms[[1L]], list(), by_row)
  list(
    spec = c(risk$spec, clusters$spec), risk = risk, clusters = clusters,
    x = c(log(risk$events / rev(seq_along(risk$events) + 2)), 0.5, log(c(0.7, 15)))
  )
}

test_that("without a frailty, the fit and its curves are those of coxph()", {
  skip_if_not_installed("survival")
  d <- transform(censored_trial(), time = ceiling(4 * time), from = (x > 0) * floor(2 * time))
  formula <- survival::Surv(from, time, died) ~ x + arm
  fit <- lagom_survival(formula, d, baseline = "breslow")
  peer <- survival::coxph(formula, d, ties = "breslow")
  expect_equal(
    list(coef(fit), vcov(fit), c(logLik(fit))), list(coef(peer), vcov(peer), peer$loglik[2L]), tolerance = 1e-6
  )
  expect_near(residuals(fit, "martingale"), residuals(peer), 1e-6)
  new <- data.frame(x = 1, arm = "b")
  curve <- survival::survfit(peer, new, conf.type = "log-log")
  steps <- summary(curve, times = c(2, 6, 12))
  ours <- predict(fit, new, times = c(2, 6, 12))
  expect_near(ours$mean, steps$surv, 1e-6)
  expect_near(c(ours$`0.025quant`, ours$`0.975quant`), c(steps$lower, steps$upper), 0.02)
  expect_near(predict(fit, new, "median")$mean, summary(curve)$table[["median"]], 1e-6)
  expect_refusal(predict(fit, new, "hazard"), "unsupported", "no hazard")
  expect_refusal(predict(fit, new, times = 1000), "argument", "ends at")
})

test_that("factors are coded as by coxph(), without their unused levels", {
  skip_if_not_installed("survival")
  d <- subset(survival::veteran, celltype != "squamous")
  formula <- survival::Surv(time, status) ~ 0 + celltype + karno
  fit <- lagom_survival(formula, d, method = "ppl")
  expect_equal(coef(fit), coef(survival::coxph(formula, droplevels(d), ties = "breslow")), tolerance = 1e-6)
  expect_equal(predict(fit, d[1:2, ], times = 30)$mean, predict(fit, times = 30)$mean[1:2])
  expect_refusal(lagom_survival(formula, d, method = "ml"), "argument", "weibull")
})

test_that("a shared frailty agrees with coxph(), under all three methods", {
  skip_if_not_installed("survival")
  rats <- subset(survival::rats, sex == "f")
  fit <- lagom_survival(inla.surv(time, status) ~ rx + f(litter), rats, baseline = "breslow")
  variance <- fit$summary.hyperpar$mean^2
  expect_near(c(coef(fit), fit$summary.fixed$sd, variance), c(0.913, 0.323, 0.412), 0.012)
  # Those figures are for Efron's rule for ties. With Breslow's, coxph() is closer.
  frailty <- survival::frailty.gaussian
  peer <- survival::coxph(survival::Surv(time, status) ~ rx + frailty(litter, sparse = FALSE), rats, ties = "breslow")
  expect_near(coef(fit), coef(peer)[1L], 1e-3)
  peer <- survival::coxph(
    survival::Surv(time, status) ~ rx + frailty(litter, theta = variance, sparse = FALSE), rats, ties = "breslow"
  )
  random <- fit$summary.random$litter
  expect_near(c(coef(fit), random$mean), coef(peer), 1e-4)
  expect_near(c(fit$summary.fixed$sd, random$sd), sqrt(diag(peer$var)), 1e-4)
  set.seed(1)
  for (method in c("mcem", "pairwise")) {
    other <- update(fit, method = method)
    expect_near(c(coef(other), other$summary.fixed$sd), c(0.913, 0.323), 0.06)
    expect_near(other$summary.hyperpar$mean, sqrt(variance), 0.08)
    expect_gt(stats::cor(other$summary.random$litter$mean, random$mean), 0.99)
  }
})

test_that("as the variance vanishes, every method gives the Cox model", {
  d <- data.frame(
    time = rep(1:4, 10L), died = rep(c(1, 1, 0, 1), 10L), x = rep(c(1, 0, 2, 0), 10L), group = rep(1:10, each = 4L)
  )
  plain <- lagom_survival(inla.surv(time, died) ~ x, d, baseline = "breslow")
  set.seed(1)
  for (method in c("ppl", "mcem", "pairwise")) {
    expect_warning(
      fit <- lagom_survival(inla.surv(time, died) ~ x + f(group), d, method = method),
      if (method == "pairwise") "highest without frailties" else NA
    )
    expect_near(c(coef(fit), fit$cumulative.hazard$hazard), c(coef(plain), plain$cumulative.hazard$hazard), 2e-3)
    expect_lt(fit$summary.hyperpar$mean, 0.03)
  }
})

test_that("one pair has its known integral, by quadrature and by Monte Carlo", {
  spec <- list(
    event = c(1, 0), x = c(0.5, -0.3), offset = c(0, 0), times = 2, first = c(1, 1), last = c(2, 3), site = 1:2,
    sizes = 2, distances = c(0, 4.5, 4.5, 0), theta = log(c(0.5, 10)),
    parameters = c(log(14 * c(0.04, 0.35^2 - 0.04)), 0.6)
  )
  hazards <- 14 * c(0.2, 0.35)^2 * exp(0.6 * spec$x)
  frailties <- c(0.970628, 0.844179)
  score <- c(
    1 - hazards[1L] * frailties[1L] - exp(spec$parameters[1L] - 0.18) * frailties[2L],
    0.5 - sum(spec$x * hazards * frailties)
  )
  pair <- lagom:::engine("survival/pairwise", spec)
  # The hazard at the event is 28 t, and the jump there 14 t^2.
  expect_near(pair$value + log(10), -0.214297, 1e-5)
  expect_near(pair$score[c(1L, 3L)], score, 3e-5)
  moments <- lagom:::engine("survival/pair_moments", spec)
  expect_near(c(moments$sites[2L, ], moments$pairs[4L]), c(frailties, 0.138639), 1e-5)
  exact <- lagom:::engine("survival/pairwise", c(spec, nodes = 40))
  sampled <- lagom:::engine("survival/monte_carlo", c(spec, list(draws = 1e5, seed = 1)))
  expect_near(sampled$score, exact$score, 0.01)
  expect_near(sampled$information, exact$information, 0.01)
})

test_that("the pairwise score and information are the derivatives of its value", {
  set.seed(2)
  d <- clustered_times(2L, 3L)[c(1:18, 1L), ]
  problem <- cox_problem(d, by_row = TRUE)
  for (power in 1:2) {
    spec <- c(replace(problem$spec, "power", power), list(cutoff = 30, balanced = TRUE))
    evaluate <- lagom:::jump_evaluator("pairwise", spec, list(threads = 1L))
    both <- function(x) unlist(evaluate(x)[c("value", "score")])
    slope <- function(step) (both(problem$x + step) - both(problem$x - step)) / 2e-5
    slopes <- apply(diag(1e-5, length(problem$x)), 1L, slope)
    expect_near(evaluate(problem$x)$score, slopes[1L, ], 1e-6)
    expect_near(evaluate(problem$x)$information, -slopes[-1L, ], 1e-6)
  }
  # Data simulated from the model have a score of mean zero.
  scores <- lagom:::jump_evaluator("bootstrap", problem$spec, list(threads = 1L))(
    problem$x, censoring = rep(problem$spec$last, 1000L), seed = 1
  )
  expect_lt(max(abs(rowMeans(scores)) / apply(scores, 1L, stats::sd)) * sqrt(1000), 3.5)
})

test_that("EM steps climb the pairwise likelihood, and rest at its maximum", {
  set.seed(5)
  d <- clustered_times(3L, 4L, sd = 1.2, range = 25)[c(1:48, 1L), ]
  problem <- cox_problem(d, by_row = TRUE)
  spec <- c(problem$spec, list(cutoff = 30, balanced = TRUE, nodes = 20L))
  plan <- list(threads = 1L, fit = list(iter = 1L))
  clusters <- problem$clusters
  step <- function(x) lagom:::pairwise_em_climb(x, problem$risk, spec, clusters, plan)
  path <- Reduce(function(last, k) step(last$estimate), 1:5, step(problem$x), accumulate = TRUE)
  expect_true(all(diff(vapply(path, function(own) own$at$value, 0)) > 0))
  top <- lagom:::bounded_climb(
    lagom:::jump_evaluator("pairwise", spec, plan), path[[6L]]$estimate, clusters$lower, clusters$upper, 1e-9, 100L
  )
  expect_near(step(top$estimate)$estimate, top$estimate, 1e-3)

  options <- list(em = TRUE, sd = 0.5, range = 10, iter = 3, bootstrap = 10)
  expect_warning(fit <- lagom_survival(at_points, d, method = "pairwise", control.fit = options), "did not converge")
  expect_near(fit$summary.hyperpar$mean[1L], 0.5, 0.05)
  expect_gt(diff(fit$sensitivity$objective), 0)
})

test_that("the penalised fit solves its equations, by dense algebra", {
  set.seed(5)
  d <- clustered_times(3L, 5L, sd = 1, range = 15)
  fit <- lagom_survival(at_points, d)
  theta <- fit$summary.hyperpar$mean
  z <- fit$summary.random[[1L]]$mean
  distances <- as.matrix(stats::dist(d[1:2]))
  omega <- exp(-distances / theta[2L]) * outer(d$cell, d$cell, "==")
  shares <- outer(d$time, d$time[d$died == 1], ">=") * exp(coef(fit) * d$x + z)
  shares <- sweep(shares, 2L, colSums(shares), "/")
  expect_near(d$died - rowSums(shares), solve(omega, z) / theta[1L]^2, 1e-4)
  moments <- tcrossprod(z) + solve(diag(rowSums(shares)) - tcrossprod(shares) + solve(omega) / theta[1L]^2)
  slope <- solve(omega, omega * distances / theta[2L])
  expect_near(sum(solve(omega) * moments) / nrow(d), theta[1L]^2, 1e-3)
  expect_near(sum(diag(slope)), sum(slope %*% solve(omega) * moments) / theta[1L]^2, 0.02)
  expect_identical(order(fit$submodels$log.likelihood)[3L], 3L)

  # A fitted point, a new one, a new cluster, and no frailty.
  new <- data.frame(x = 0, east = c(0, 4, 4, NA), north = 0, cell = c(2, 2, 9, 2))
  ratios <- predict(fit, new, "hazard.ratio", 0.1, new[4L, ])
  own <- d$cell == 2
  kriged <- exp(-sqrt((d$east - 4)^2 + d$north^2)[own] / theta[2L]) %*% solve(omega[own, own], z[own])
  expect_near(log(ratios$mean), c(z[26L], kriged, 0, 0), 1e-4)
  expect_near(log(ratios$`0.975quant`[3L]) / theta[1L], 1.96, 0.25)

  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("overview", "frailty", "correlation")) expect_gt(nrow(plot(fit, type, engine = "base")), 5L)

  for (other in list(update(fit, method = "mcem"), update(fit, baseline = "piecewise"))) {
    expect_near(coef(other), coef(fit), 0.5 * fit$summary.fixed$sd)
    expect_gt(stats::cor(other$summary.random[[1L]]$mean, z), 0.97)
  }
})

test_that("points may repeat, and a range that the data cannot show is flagged", {
  set.seed(3)
  # The points of a cluster all have the same two times.
  d <- transform(clustered_times(8L, 2L), time = cell, died = 1)
  d <- rbind(d, transform(d, time = time + 2.5))
  expect_warning(fit <- lagom_survival(at_points, d[sample(64L), ]), "the range", class = "lagom_warning_data")
  expect_identical(nrow(fit$summary.random[[1L]]), 32L)
  expect_refusal(lagom_survival(at_points, transform(d, east = cell, north = 0)), "data", "two distinct points")
  expect_refusal(
    lagom_survival(at_points, d[1:32, ], method = "pairwise", control.fit = list(cutoff = 1)), "data", "pair"
  )
})

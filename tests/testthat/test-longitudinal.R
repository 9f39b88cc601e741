set.seed(1)
visits <- simulate_visits(80L, 10L, -1.8)
at_mode <- list(int.strategy = "eb")
single <- lagom_joint(y1 ~ s, x ~ z, visits, "id", "s", control.inla = at_mode)

test_that("a forecast has the values of its worked example", {
  cases <- list(
    y = list(c(0.2, 0.5, 0.6, 1.1, rep(NA, 11L))), fixed = list(matrix(0, 15L, 0L)), random = list(cbind(1, 0:14)),
    risk = matrix(0, 15L, 0L), case = rep(1L, 15L), period = 1:15
  )
  parameters <- list(
    baseline = rep(-3, 15L), precision = solve(matrix(c(0.25, -0.03, -0.03, 0.04), 2L)), error = 25, association = 0.5,
    whole = TRUE
  )
  expect_near(c(subject_modes(subject_model(cases, parameters), 1:15 <= 3L)$effects), c(0.21798, 0.24237), 1e-5)
  expect_near(survival_chances(cases, parameters, 3, matrix(15)), 0.166734, 1e-6)
  expect_near(survival_chances(cases, parameters, 3, matrix(15), "eb"), 0.155998, 1e-6)
})

test_that("predict() agrees with quadrature over the subject's effects, and ignores the future", {
  new <- data.frame(id = "a", s = 0:4, z = c(1, 1, 1, 9, 9), y1 = c(-0.6, NA, -0.1, 9, 9))
  p <- mean_parameters(single)
  expect_near(c(p$fixed[[1L]], p$risk), single$summary.fixed$mean, 1e-12)
  u <- as.matrix(expand.grid(seq(-2, 2, 0.02), seq(-1, 1, 0.01)))
  eta <- function(s) p$fixed[[1L]][1L] + u[, 1L] + (p$fixed[[1L]][2L] + u[, 2L]) * s
  spared <- function(s) stats::plogis(-(p$baseline[s + 1] + sum(p$risk) + p$association * eta(s)))
  density <- exp(-(rowSums((u %*% p$precision) * u) + p$error * ((eta(0) + 0.6)^2 + (eta(2) + 0.1)^2)) / 2)
  weight <- density * spared(0) * spared(1)
  exact <- c(stats::weighted.mean(spared(2), weight), stats::weighted.mean(Reduce(`*`, lapply(2:6, spared)), weight))
  set.seed(2)
  forecast <- predict(single, new, horizon = c(1, 5), at = 2, draws = 100)
  expect_near(forecast$survival, exact, 2e-4)
  expect_near(forecast$mean, exact, 0.03)
  expect_true(all(forecast[["0.025quant"]] < exact & exact < forecast[["0.975quant"]]))
  expect_equal(predict(single, new[3:1, ], horizon = c(1, 5)), forecast[1:4])
  expect_warning(predict(single, new, horizon = 7), "straight line", class = "lagom_warning_data")
})

test_that("without association the fit is a mixed model beside a logistic one", {
  none <- list(association = list(initial = 0, fixed = TRUE))
  joint <- lagom_joint(y1 ~ s, x ~ z, visits[rev(seq_len(nrow(visits))), ], "id", "s", priors = none)
  vague <- list(prec = 0.01, prec.intercept = 0.01)
  mixed <- lagom(
    y1 ~ s + f(id, model = "iid2d", n = 160) + f(I(id + 80), s, copy = "id"), data = visits, control.fixed = vague
  )
  logistic <- lagom(
    x ~ z + f(s, model = "rw2", prior = "pc.prec", param = c(1, 0.01)), "binomial", data = visits,
    control.fixed = vague
  )
  expect_same_posterior(joint$summary.fixed, rbind(mixed$summary.fixed, logistic$summary.fixed), 0.04)
  hypers <- rbind(joint$summary.hyperpar["Precision for y1", 1:2], joint$summary.effects[1:2])
  expect_same_posterior(hypers, mixed$summary.hyperpar, 0.12)
  expect_same_posterior(
    joint$summary.trajectories$y1[rev(seq_len(nrow(visits))), ], mixed$summary.linear.predictor, 0.02
  )
  baseline <- predict(logistic, data.frame(z = 0, s = 0:9), type = "response")
  expect_same_posterior(joint$summary.baseline, baseline, 0.15)
})

test_that("the simulation's parameters are recovered, with or without correlation between outcomes", {
  set.seed(3)
  d <- simulate_visits(200L, 16L, -2.5)
  fit <- lagom_joint(list(y1 ~ 1, y2 ~ 1), x ~ z, d, "id", "s", control.inla = at_mode)
  table <- rbind(fit$summary.fixed[-3L, ], fit$summary.hyperpar[1:4, ], fit$summary.effects)
  truth <- c(-1, 1, -0.5, 0.5, -0.5, 25, 25, 4, 25, 4, 25, -0.3, 0.3, 0.3, 0.3, 0.3, -0.3)
  expect_near(table$mean / table$sd, truth / table$sd, 3)
  blocks <- lagom_joint(
    list(y1 ~ 1, y2 ~ 1), x ~ z, d, "id", "s", association = "random", correlated = FALSE, control.inla = at_mode
  )
  expect_identical(c(fit$fit$nhyper, blocks$fit$nhyper), c(15L, 11L))
  expect_same_posterior(blocks$summary.hyperpar[1:4, ], fit$summary.hyperpar[1:4, ], 0.5)
  # The event's intercept takes over the outcomes' fixed parts.
  moved <- sum(fit$summary.hyperpar$mean[1:2] * fit$summary.fixed$mean[1:2])
  expect_near(blocks$summary.fixed$mean[3L], fit$summary.fixed$mean[3L] + moved, 0.1)
  expect_output(print(fit), "Correlation of y1: s and y2: s")
})

test_that("Laplace and MCMC agree on a joint model", {
  fit <- function(...) lagom_joint(y1 ~ 1, x ~ z, visits[visits$id <= 50L, ], "id", "s", ...)
  set.seed(4)
  fits <- list(fit(), fit(method = "mcmc", control.mcmc = list(chains = 2, iter = 1500)))
  tables <- lapply(fits, function(fit) rbind(fit$summary.fixed, fit$summary.hyperpar[1:2, ], fit$summary.effects))
  expect_same_posterior(tables[[1L]], tables[[2L]], 0.25)
  forecasts <- lapply(fits, predict, visits[visits$id <= 5L, ], at = 1, horizon = 5)
  expect_near(forecasts[[1L]]$survival, forecasts[[2L]]$survival, 0.02)
})

test_that("accuracy measures follow their definitions under censoring", {
  d <- visits[visits$s <= 2 + visits$id %% 8, ]
  last <- d[!duplicated(d$id, fromLast = TRUE), ]
  by_definition <- function(at) {
    subjects <- last[last$s >= at, ]
    chance <- predict(single, d, horizon = 4, at = at)$survival
    exit <- subjects$s + 1
    inside <- ifelse(subjects$x == 1, exit <= at + 4, exit < at + 4)
    r <- as.double(!inside)
    for (i in which(inside & subjects$x == 0)) {
      ahead <- predict(single, d[d$id == subjects$id[i], ], horizon = c(1, at + 4 - subjects$s[i]))$survival
      r[i] <- ahead[2L] / ahead[1L]
    }
    pairs <- outer(1 - r, r) * outer(exit, ifelse(inside, exit, Inf), `<`)
    c(
      sum(pairs * (sign(outer(-chance, chance, `+`)) + 1) / 2) / sum(pairs),
      -mean(r * log(chance) + (1 - r) * log(1 - chance)),
      mean(r * (1 - chance)^2 + (1 - r) * chance^2)
    )
  }
  exact <- vapply(c(1, 3), by_definition, numeric(3L))
  scores <- lagom_joint_accuracy(single, c(1, 3), c(2, 4), d)
  expect_near(t(scores$times[3:4, c("auc", "error")]), exact[1:2, ], 1e-6)
  expect_near(lagom_joint_accuracy(single, c(1, 3), 4, d, loss = "brier")$times$error, exact[3L, ], 1e-6)
  weights <- cumprod(1 - tapply(d$x, d$s, mean))[c(1L, 3L)]
  expect_near(scores$summary$auc[2L], stats::weighted.mean(exact[1L, ], weights), 1e-6)
  expect_identical(concordance(rep(0.5, 4L), c(0, 0, 1, 1), 1:4), 0.5)
})

test_that("models are compared by the correlated t-test", {
  frozen <- c(0.6081, 0.6352, 0.5504, 0.6156, 0.5523, 0.6136, 0.6459, 0.5944, 0.7076, 0.5721)
  lagged <- c(0.5874, 0.6240, 0.5499, 0.6301, 0.5170, 0.6741, 0.5850, 0.5976, 0.6890, 0.5653)
  expect_near(correlated_t(frozen - lagged, 0.01), c(0.44, 0.43, 0.13), 0.005)

  benchmark <- function(event, data = visits) lagom_joint(list(), event, data, "id", "s")
  fits <- list(lagged = benchmark(x ~ z + previous(y1, 2)), empty = benchmark(x ~ 1))
  earlier <- stats::ave(visits$y1, visits$id, FUN = function(y) c(y[1L], y[1L], y)[seq_along(y)])
  expect_equal(fits$lagged$summary.fixed$mean, benchmark(x ~ z + earlier, cbind(visits, earlier))$summary.fixed$mean)
  set.seed(5)
  scores <- lagom_joint_accuracy(fits, 1:3, 4, folds = 3)
  expect_identical(scores$summary$auc[2L], 0.5)
  expect_identical(sum(scores$times$at.risk[scores$times$at == 1]), 2L * sum(visits$s == 1))
  gaps <- with(scores$folds, error[model == "empty"] - error[model == "lagged"])
  expect_near(
    scores$comparison$worse[2L], stats::pt((-0.01 - mean(gaps)) / stats::sd(gaps) / sqrt(1 / 3 + 1 / 2), 2), 1e-12
  )
})

test_that("a joint model's pictures show its summaries", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- function(kind, ...) with(list(data = plot(single, ..., engine = "base")), data$y[data$kind == kind])
  expect_equal(drawn("line"), single$summary.baseline[["0.5quant"]])
  expect_equal(drawn("point", "trajectories", subjects = 2), visits$y1[visits$id == 2])
  curve <- drawn("line", "survival", newdata = visits[1L, ], horizon = 4, draws = 50)
  expect_near(curve, c(1, predict(single, visits[1L, ], horizon = 1:4)$survival), 0.05)
})

test_that("bad input to a joint model is refused", {
  fit <- function(data = visits, outcomes = y1 ~ 1, ...) lagom_joint(outcomes, x ~ z, data, "id", "s", ...)
  changed <- function(name, row, value) replace(visits, name, list(replace(visits[[name]], row, value)))
  expect_refusal(fit(visits[-2L, ]), "data", "Subject 1 goes from time 0 to 2")
  expect_refusal(fit(visits[c(1L, seq_len(nrow(visits))), ]), "data", "from time 0 to 0")
  expect_refusal(fit(changed("s", 2L, 0.5)), "data", "whole periods.*row 2")
  expect_refusal(fit(changed("x", 1L, 1)), "data", "row 1, but later rows follow")
  expect_refusal(fit(changed("x", 1L, 2)), "data", "0 or 1")
  expect_refusal(fit(changed("x", TRUE, 0)), "data", "no events")
  expect_refusal(fit(changed("z", 2L, NA)), "data", "`z` is missing for subject 1 at time 1")
  expect_refusal(fit(changed("y1", TRUE, NA)), "data", "two different values")
  expect_refusal(fit(outcomes = y1 ~ (1 | id)), "unsupported", "`random`")
  expect_refusal(fit(priors = list(scale = 1:3)), "argument", "`priors\\$scale`")
  expect_refusal(fit(priors = list(wishart = 3)), "unsupported", "`wishart`")
  expect_refusal(fit(family = "poisson"), "unsupported", "`family`")
  expect_refusal(predict(single, visits[c("id", "s", "z")]), "data", "no column `y1`")
  expect_refusal(predict(single, visits, horizon = 0), "argument", "`horizon`")
  expect_refusal(lagom_joint_accuracy(single, 1, 2, visits, folds = 2), "argument", "not both")
})

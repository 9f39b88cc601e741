quick_fit <- function(...) {
  chains <- list(chains = 2L, iter = 500L, warmup = 200L)
  suppressWarnings(lagom_survival(..., control.mcmc = chains), classes = "lagom_warning_convergence")
}

test_that("a tree has the survival function and density of its definition", {
  parameters <- as.matrix(c(-1, 1.5, stats::qlogis(c(0.3, 0.6, 0.2, 0.5, 0.7, 0.4))))
  at <- function(model, times, predictor, depth = 3L, own = parameters, family = "loglogistic") {
    law <- list(kind = "tree", model = model, family = family, depth = depth)
    values <- lagom:::law_values(law, own, times, matrix(predictor, length(times)))
    exp(c(-values$cumulative, values$log.hazard - values$cumulative))
  }
  expect_near(at("ph", c(0.5, 2, 6), 0), c(0.972377, 0.483320, 0.139895, 0.073331, 0.314876, 0.021076), 1e-6)
  expect_near(at("ph", 2, 0.4), c(0.338013, 0.328515), 1e-6)
  expect_near(at("aft", 2, 0.4), c(0.268623, 0.122078), 1e-6)
  expect_near(at("po", 2, 0.4), c(0.582551, 0.306634), 1e-6)

  # Even shares give the centring distribution, far into its tail.
  times <- c(0.01, 1, 5, 100)
  scale <- exp(1 / 1.5 - 0.4)
  exact <- c(stats::pweibull(times, 1.5, scale, FALSE, TRUE), stats::dweibull(times, 1.5, scale, TRUE))
  expect_near(log(at("aft", times, 0.4, 4L, as.matrix(c(-1, 1.5, numeric(14L))), "weibull")), exact, 1e-9)
})

test_that("parametric baselines agree with survreg()", {
  skip_if_not_installed("survival")
  formula <- survival::Surv(time, status) ~ karno + age
  fit <- function(...) lagom_survival(formula, survival::veteran, ..., "ml", control.hazard = list(centre = FALSE))
  aft <- fit("aft", "loglogistic")
  peer <- survival::survreg(formula, survival::veteran, dist = "loglogistic")
  expect_near(c(logLik(aft), aft$summary.hyperpar$mean), c(-719.7977, -2.21357, 1.61697), 1e-4)
  expect_equal(AIC(aft), AIC(peer))
  expect_equal(vcov(aft), vcov(peer)[2:3, 2:3], tolerance = 1e-4)
  expect_near(c(coef(aft), coef(fit("po", "loglogistic"))), c(-0.039881, -0.007975, 0.064487, 0.012896), 1e-6)
  expect_equal(predict(aft, survival::veteran[1:2, ], "median")$mean, unname(predict(peer, type = "response")[1:2]),
    tolerance = 1e-5
  )
  weibull <- survival::survreg(formula, survival::veteran)
  expect_near(coef(fit("ph", "weibull")), -coef(weibull)[-1L] / weibull$scale, 1e-6)

  # These two are one model.
  set.seed(1)
  both <- lapply(c("aft", "po"), function(model) quick_fit(formula, survival::veteran, model, "loglogistic"))
  expect_near(both[[1L]]$lpml, both[[2L]]$lpml, 0.8)
  expect_near(coef(both[[1L]]), coef(aft), 0.002)
  expect_near(both[[1L]]$dic$p.eff, 4, 0.7)
})

test_that("spells, late entries, offsets and units leave a fit as it was", {
  d <- censored_trial(120L)
  halves <- rbind(transform(d, from = 0, time = time / 2, died = 0), transform(d, from = time / 2))
  for (model in c("ph", "aft", "po")) {
    fit <- function(formula, data) lagom_survival(formula, data, model, "weibull", "ml")
    whole <- fit(inla.surv(time, died) ~ x + arm, d)
    expect_near(coef(fit(inla.surv(time, died, truncation = from) ~ x + arm, halves)), coef(whole), 1e-5)
    expect_near(coef(fit(inla.surv(time, died) ~ x + arm + offset(x), d)), coef(whole) - 1:0, 1e-5)
    expect_near(coef(fit(inla.surv(time * 1e7, died) ~ I(x / 1e5) + arm, d)) / c(1e5, 1), coef(whole), 1e-5)
  }
  set.seed(1)
  tree <- quick_fit(inla.surv(time, died) ~ x + f(clinic), d)
  set.seed(1)
  split <- quick_fit(inla.surv(time, died, truncation = from) ~ x + f(clinic), halves, num.threads = 2)
  expect_near(coef(split), coef(tree), 0.05)
  expect_near(split$dic$mean.deviance, tree$dic$mean.deviance, 2)
})

test_that("without information, the sampler returns the tree's prior", {
  set.seed(2)
  spec <- list(
    model = "ph", family = "loglogistic", depth = 3, log.time = -200, status = 0, row = 1, rows = 1, x = numeric(),
    offset = 0, mean = c(0, 0), prec = c(1, 100), concentration = c(5, 1), start = c(0, 1, numeric(6L)),
    covariance = diag(0.05, 8L)
  )
  trace <- lagom:::run_sampler("survival/tree", spec, lagom:::sampler_settings(list(iter = 4000L)))$trace
  concentration <- c(trace$concentration)
  expect_near(c(mean(concentration), stats::var(concentration)) / 5, c(1, 1), 0.1)
  squares <- (stats::plogis(trace$parameters[-(1:2), ]) - 0.5)^2
  expect_near(rowMeans(squares * (1 + 2 * outer(c(2, 2, 3, 3, 3, 3)^2, concentration))), rep(0.25, 6L), 0.025)
})

test_that("the tree's sampler passes simulation-based calibration", {
  set.seed(3)
  families <- rep(c("loglogistic", "weibull"), 21L)
  expect_lt(calibration_score(mapply(tree_calibration, rep(c("ph", "aft", "po"), 14L), families)), 3.3)
})

test_that("a tree's fit predicts, plots and is ranked", {
  set.seed(4)
  d <- censored_trial(150L)
  ring <- data.frame(from = 1:11, to = c(2:11, 1))
  d$time[3L] <- NA
  fit <- quick_fit(inla.surv(time, died) ~ x + arm + f(clinic, model = "car"), d, "po", graph = ring)
  draws <- fit$.survival$sample
  expect_near(colSums(draws$frailties[[1L]]), numeric(1000L), 1e-9)
  expect_gt(stats::cor(fit$summary.random$clinic$mean[1:10], sin(1:10)), 0.7)
  expect_identical(which(is.na(fit$cpo$cpo)), 3L)
  expect_identical(which(is.na(residuals(fit))), 3L)

  new <- data.frame(x = 0, arm = c("a", "b"), clinic = c(11, NA))
  curve <- function(type, times, ...) predict(fit, new[1L, ], type, times, ..., draws = 5L)
  middle <- curve("median", NULL)
  expect_near(diag(curve("survival", c(middle))), rep(0.5, 5L), 1e-8)
  expect_near(curve("density", 2), -diff(curve("survival", 2 + c(-1e-6, 1e-6))) / 2e-6, 1e-6)
  other <- predict(fit, new[2L, ], "hazard", 2, draws = 5L)
  expect_near(curve("hazard.ratio", 2, new[2L, ]), curve("hazard", 2) / other, 1e-10)
  expect_identical(
    predict(fit, new, times = 0:1)[c("row", "time")], data.frame(row = c(1L, 1L, 2L, 2L), time = c(0, 1))
  )
  expect_refusal(predict(fit, transform(new, clinic = 12)), "graph", "12")
  expect_refusal(predict(fit, new, "hazard.ratio"), "argument", "reference")

  plain <- quick_fit(inla.surv(time, died) ~ 1, d, baseline = "piecewise")
  expect_identical(lagom_battery(list(plain = plain, tree = fit), criterion = "log.score")$table$model[1L], "tree")

  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("overview", "frailty", "variances", "trace")) expect_gt(nrow(plot(fit, type, engine = "base")), 10L)
  points <- subset(plot(fit, "residuals", engine = "base"), kind == "point" & x < 1.5)
  expect_near(points$y, points$x, 0.35)
  bars <- subset(plot(fit, "histogram", engine = "base"), kind == "bar")
  expect_near(sum(bars$upper * bars$width), 1 - mean(predict(fit, times = max(d$time, na.rm = TRUE))$mean), 0.1)
  skip_if_not_installed("sf")
  map <- sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 11, ymax = 1)), n = c(11L, 1L))
  shown <- plot(fit, "frailty", map = map, engine = "base")
  expect_equal(shown$value[order(as.integer(shown$area))], exp(fit$summary.random$clinic$`0.5quant`))
  shown <- plot(fit, "difference.map", newdata = new, time = 2, map = map, engine = "base")
  there <- transform(new, clinic = 4)
  expect_equal(shown$value[shown$area == "4"], -diff(predict(fit, there, times = 2)$mean))
})

test_that("the seed fixes a fit, whatever the threads", {
  d <- censored_trial(40L)
  fits <- lapply(1:2, function(threads) {
    set.seed(5)
    quick_fit(inla.surv(time, died) ~ x + f(clinic), d, "aft", num.threads = threads)
  })
  expect_identical(fits[[1L]]$.draws, fits[[2L]]$.draws)
})

test_that("bad survival data and options get clear errors", {
  d <- censored_trial(60L)
  fit <- function(formula = inla.surv(time, died) ~ x, data = d, ...) lagom_survival(formula, data, ...)
  expect_refusal(fit(data = transform(d, died = 0)), "data", "Every time is censored")
  expect_refusal(fit(data = transform(d, time = time - 1)), "argument", "not negative")
  expect_refusal(fit(data = transform(d, time = replace(time, 2L, 0), died = 1)), "data", "no time at risk in row 2")
  expect_refusal(fit(data = transform(d, time = 1)), "improper", "one time")
  expect_warning(quick_fit(inla.surv(ceiling(time), died) ~ 1, d), "grouped times", class = "lagom_warning_data")
  expect_refusal(fit(inla.surv(time, 2) ~ x), "unsupported", "right-censored")
  expect_refusal(fit(time ~ x), "argument", "inla.surv")
  expect_refusal(fit(inla.surv(time, died) ~ x + I(2 * x)), "improper", "I\\(2 \\* x\\)")
  for (baseline in c("polya-tree", "breslow", "piecewise", "discrete", "lognormal")) {
    expect_refusal(fit(inla.surv(time, died * (arm == "a")) ~ x + arm, baseline = baseline), "improper", "armb")
  }
  expect_refusal(fit(model = "po", baseline = "breslow"), "unsupported", "only")
  expect_refusal(
    fit(inla.surv(time, died) ~ f(clinic, model = "gamma"), baseline = "weibull"), "unsupported", "piecewise"
  )
  expect_refusal(fit(inla.surv(time, died) ~ f(clinic, model = "rw1")), "unsupported", "lagom\\(\\)")
  expect_refusal(fit(inla.surv(time, died) ~ f(clinic, constr = TRUE)), "unsupported", "constr")
  expect_refusal(fit(inla.surv(time, died) ~ f(replace(clinic, 7L, NA))), "data", "row 7")
  expect_refusal(fit(inla.surv(time, died) ~ f(clinic) + f(arm)), "data", "nested")
  improper <- list(prec = list(prior = "loggamma", param = c(0, 0)))
  expect_refusal(fit(inla.surv(time, died) ~ f(clinic, model = "gamma", hyper = improper)), "argument", "proper prior")
  expect_refusal(fit(graph = connected_map), "argument", "graph")
  expect_refusal(fit(control.hazard = list(cutpoints = 1)), "unsupported", "cutpoints")
  expect_refusal(fit(control.hazard = list(depth = 20)), "limit", "depth")
  expect_refusal(fit(baseline = "breslow", control.mcmc = list(iter = 10)), "unsupported", "control.mcmc")
  expect_refusal(fit(baseline = "piecewise", control.hazard = list(cutpoints = 1e-9)), "improper", "no events")
})

test_that("a two-valued covariate's coding does not move the tree, whose effects are near Cox's", {
  skip_if_not_installed("survival")
  fit <- function(formula) {
    set.seed(1)
    suppressWarnings(lagom_survival(formula, survival::lung, control.mcmc = list(chains = 2, iter = 300, warmup = 200)))
  }
  coded <- fit(inla.surv(time, status - 1) ~ sex)
  expect_equal(unname(coef(coded)), unname(coef(fit(inla.surv(time, status - 1) ~ factor(sex)))))
  cox <- lagom(inla.surv(time / 365, status - 1) ~ sex, "coxph", data = survival::lung)
  expect_lt(abs(lagom_compare(coded, cox)$difference), 1)
})

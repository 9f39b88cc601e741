# Each family's survival function, written from its definition.
survival_forms <- list(
  list("exponentialsurv", NULL, function(t, eta, theta) stats::pexp(t, exp(eta), FALSE)),
  list("weibullsurv", 0, function(t, eta, theta) exp(-exp(eta) * t^exp(theta / 10))),
  list("weibullsurv", 1, function(t, eta, theta) stats::pweibull(t, exp(theta / 10), exp(-eta), FALSE)),
  list("loglogisticsurv", 0, function(t, eta, theta) 1 - 1 / (1 + exp(eta) * t^-exp(theta))),
  list("loglogisticsurv", 1, function(t, eta, theta) 1 - 1 / (1 + (exp(eta) * t)^-exp(theta))),
  list("lognormalsurv", NULL, function(t, eta, theta) stats::plnorm(t, eta, exp(-theta / 2), FALSE))
)

test_that("likelihoods, curves and residuals follow each family's survival function", {
  d <- mixed_trial(60L)
  d$event[which(d$event == 1)[1:4]] <- 4
  d$time2 <- ifelse(d$event == 4, d$time + 2, d$upper)
  d$entry <- d$time * rep_len(c(0, 0.3), 60L)
  for (form in survival_forms) {
    hyper <- if (form[[1L]] != "exponentialsurv") held(0.7)
    fit <- lagom(inla.surv(time, event, time2, entry) ~ x, form[[1L]],
      data = d, control.family = list(variant = form[[2L]], hyper = hyper)
    )
    eta <- fit$summary.linear.predictor$mean
    s <- function(t, at = eta) form[[3L]](t, at, 0.7)
    density <- function(t, at = eta) (s(t - 1e-6, at) - s(t + 1e-6, at)) / 2e-6
    known <- cbind(s(d$time), density(d$time), s(d$entry) - s(d$time), s(d$time) - s(d$time2), density(d$time))
    window <- s(d$entry) - ifelse(d$event == 4, s(d$time2), 0)
    expect_near(c(logLik(fit)), sum(log(known[cbind(1:60, d$event + 1)] / window)), 1e-6)

    plain <- d$event <= 1
    r <- -log(s(d$time) / s(d$entry))
    expect_near(residuals(fit, "cox.snell")[plain], r[plain], 1e-8)
    expect_near(residuals(fit, "martingale")[plain], (d$event - r)[plain], 1e-8)
    expect_near(residuals(fit, "deviance")[plain]^2, -2 * (d$event - r + d$event * log(r))[plain], 1e-8)
    k <- which(d$event == 3)[1L]
    ends <- c(r[k], -log(s(d$time2) / s(d$entry))[k])
    within <- stats::integrate(function(h) h * exp(-h), ends[1L], ends[2L])$value / -diff(exp(-ends))
    expect_near(residuals(fit, "cox.snell")[k], within, 1e-8)
    expect_identical(is.na(residuals(fit)), d$event %in% c(0, 2, 3))

    drawn <- function(...) with_own_seed(3L, c(predict(fit, data.frame(x = 1), draws = 5, ...)))
    at <- drawn()
    expect_near(drawn(type = "survival", times = c(0, 2)), c(rbind(1, s(2, at))), 1e-10)
    expect_near(drawn(type = "cumulative.hazard", times = 2), -log(s(2, at)), 1e-10)
    expect_near(drawn(type = "hazard", times = 2), density(2, at) / s(2, at), 1e-6)
  }
})

test_that("estimates are those of survreg() under every kind of censoring", {
  skip_if_not_installed("survival")
  d <- mixed_trial(600L)
  formula <- survival::Surv(lower, upper, type = "interval2") ~ x + arm
  for (name in c("exponential", "weibull", "loglogistic", "lognormal")) {
    shaped <- name %in% c("weibull", "loglogistic")
    control <- if (shaped) list(variant = 1, prior = "normal", param = c(0, 1e-3))
    fit <- lagom(formula, paste0(name, "surv"), data = d, control.family = control)
    known <- survival::survreg(formula, d, dist = name)
    errors <- sqrt(diag(stats::vcov(known)))[1:3]
    expect_near(coef(fit) * (if (name == "lognormal") 1 else -1) / errors, coef(known) / errors, 0.15)
    expect_near(fit$summary.fixed$sd / errors, rep(1, 3L), 0.03)
    if (fit$nhyper) expect_near(fit$summary.hyperpar$mean^(if (shaped) -1 else -0.5), known$scale, 0.01)
  }
})

test_that("every type of Surv() means its inla.surv()", {
  skip_if_not_installed("survival")
  same <- function(given, ...) expect_identical(compound_response(given), compound_response(inla.surv(...)))
  same(survival::Surv(c(1, 2, NA), c(2, 1, 1)), c(1, 2, NA), c(1, 0, 0))
  same(survival::Surv(1:2, 1:0, type = "left"), 1:2, 1:2)
  same(survival::Surv(1:4, c(9, 9, 9, 6), 0:3, type = "interval"), 1:4, 0:3, 6)
  same(survival::Surv(c(1, 2, NA, 4), c(NA, 2, 3, 6), type = "interval2"), 1:4, 0:3, 6)
  same(survival::Surv(0:1, 2:3, 0:1), 2:3, 0:1, truncation = 0:1)
  expect_refusal(compound_response(survival::Surv(1:3, factor(0:2))), "unsupported", "mright")
  expect_output(print(inla.surv(1:4, 0:3, 6)), "1\\+ +2 +3- +\\(4, 6\\]")
  expect_identical(
    attr(compound_response(inla.mdata(1:2, 3, cbind(4:5))), "columns"), list(mdata1 = c(3, 3), mdata2 = c(4, 5))
  )
})

test_that("Laplace and MCMC agree for every family, with a frailty", {
  d <- mixed_trial(150L)
  prior <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))
  frail <- function(response, family, ...) {
    formula <- stats::as.formula(bquote(.(response) ~ x + f(clinic, hyper = prior)))
    # A weak frailty's log precision has a long tail, which only the grid follows.
    lagom(formula, family, data = d, control.inla = list(int.strategy = "grid"), ...)
  }
  for (form in survival_forms) {
    response <- quote(inla.surv(time, event, upper, time / 5))
    expect_sampler_agrees(frail(response, form[[1L]], control.family = list(variant = form[[2L]])))
  }
  for (family in c("weibull", "loglogistic")) expect_sampler_agrees(frail(quote(time), family))
  expect_sampler_agrees(
    frail(quote(inla.surv(time, died)), "coxph", control.hazard = list(n.intervals = 4, hyper = prior))
  )
})

test_that("a Weibull shape whose mode is on its prior's cusp has the exact posterior", {
  theta <- seq(-10.001, 10, 0.01)
  alpha <- exp(theta / 10)
  distance <- function(a) sqrt(2 * (gamma(1 + 1 / a) + log(a) + digamma(1) * (1 - 1 / a) - 1))
  prior <- log(abs(distance(alpha * 1.00001) - distance(alpha))) - 5 * distance(alpha)
  for (seed in c(2L, 4L, 5L, 6L)) {
    set.seed(seed)
    time <- pmin(stats::rweibull(40L, 1.1, 3), 5)
    died <- time < 5
    fit <- expect_silent(lagom(inla.surv(time, died) ~ 1, "weibullsurv"))
    # The flat intercept integrates out in closed form.
    height <- prior + sum(died) * log(alpha / colSums(outer(time, alpha, `^`))) + alpha * sum(log(time[died]))
    exact <- stats::cov.wt(cbind(theta), exp(height - max(height)), method = "ML")
    expect_near(unlist(fit$internal.summary.hyperpar[1:2]), c(exact$center, sqrt(exact$cov)), 0.06)
    expect_lt(fit$diagnostics$iterations, 15L)
  }
})

test_that("the unit of time changes only the intercept, however steep the hazard", {
  for (shape in c(0.3, 8)) {
    d <- censored_trial(shape = shape)
    for (form in survival_forms) {
      fits <- lapply(c(1e-4, 1e6), function(unit) {
        expect_silent(
          lagom(inla.surv(time * unit, died) ~ x, form[[1L]], data = d, control.family = list(variant = form[[2L]]))
        )
      })
      expect_same_posterior(fits[[1L]]$summary.fixed[2L, ], fits[[2L]]$summary.fixed[2L, ], 0.03)
    }
  }
})

test_that("a Cox model is close to coxph(), with strata and late entry", {
  skip_if_not_installed("survival")
  d <- censored_trial(500L)
  d$entry <- rep_len(c(0, 0, 2), 500L) * stats::runif(500L)
  d <- d[d$entry < d$time, ]
  fit <- lagom(survival::Surv(entry, time, died) ~ x + arm, "coxph",
    data = d, control.hazard = list(n.intervals = 40, strata.name = "arm", scale.model = TRUE, hyper = held(0))
  )
  strata <- survival::strata
  known <- survival::coxph(survival::Surv(entry, time, died) ~ x + strata(arm), d)
  expect_same_posterior(fit$summary.fixed["x", ], data.frame(mean = coef(known), sd = sqrt(c(vcov(known)))), 0.2)
  expect_identical(nrow(fit$summary.random$baseline.hazard), 82L)
  expect_near(c(rowsum(fit$.args$data$E..coxph, fit$.args$data$expand..coxph)), d$time - d$entry, 1e-12)
  expect_gt(stats::cor(residuals(fit, "martingale"), residuals(known, "martingale")), 0.99)
  expect_gt(stats::cor(residuals(fit, "deviance"), residuals(known, "deviance")), 0.99)

  new <- data.frame(x = c(0.5, -1), arm = c("a", "b"))
  curves <- predict(fit, new, type = "survival", times = c(1, 3))
  steps <- summary(survival::survfit(known, new), times = c(1, 3))
  expect_identical(curves[c("row", "time")], data.frame(row = rep(1:2, each = 2L), time = c(1, 3, 1, 3)))
  expect_near(curves$mean, steps$surv, 0.03)
  expect_near(curves$sd, steps$std.err, 0.01)
  hazard <- predict(fit, new[1L, ], type = "hazard", times = (1:400 - 0.5) / 200)
  expect_near(sum(hazard$mean) / 200, predict(fit, new[1L, ], type = "cumulative.hazard", times = 2)$mean, 0.005)
  expect_refusal(predict(fit, new, type = "survival", times = 99), "argument", "baseline hazard ends")
})

test_that("a Cox model takes its variables from anywhere, and can be updated", {
  d <- censored_trial(80L)
  shift <- d$x / 2
  counts <- rep_len(1:2, 80L)
  flat <- list(cutpoints = c(0, 2, 10), hyper = held(18))
  fit <- inla(inla.surv(d$time, d$died) ~ d$arm, "coxph", offset = shift, weights = counts, control.hazard = flat)
  constant <- lagom(inla.surv(time, died) ~ arm, "exponentialsurv", data = d, offset = x / 2, weights = counts)
  expect_same_posterior(fit$summary.fixed, constant$summary.fixed, 0.01)
  expect_identical(fit$.args$data$baseline.hazard.values, c(0, 2, 10))

  cox <- update(constant, family = "coxph", control.hazard = flat)
  expect_near(residuals(cox, "cox.snell"), residuals(constant, "cox.snell"), 0.01)
  expect_near(
    predict(cox, type = "survival", times = 2)$mean, predict(constant, type = "survival", times = 2)$mean, 0.01
  )
  expect_equal(coef(update(cox, family = "exponentialsurv", control.hazard = list())), coef(constant))
  direct <- lagom(inla.surv(time, died) ~ arm + x, "coxph", data = d[1:50, ], control.hazard = flat)
  expect_equal(coef(update(update(direct, . ~ . - x, data = d), . ~ . + x, data = d[1:50, ])), coef(direct))
  expanded <- inla.coxph(inla.surv(time, died) ~ arm + x, d[1:50, ], flat)
  by_hand <- inla(expanded$formula, expanded$family, data = c(expanded$data, expanded$data.list), E = expanded$E)
  expect_equal(coef(by_hand), coef(direct))

  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  new <- data.frame(arm = c("a", "b"), x = 0)
  drawn <- plot(direct, "hazard", newdata = new, engine = "base")
  expect_near(
    drawn$y[drawn$kind == "line"], rep(predict(direct, new, "hazard", times = c(1, 5))[["0.5quant"]], each = 2L), 1e-9
  )
  expect_identical(unique(drawn$series), c("arm = a", "arm = b"))
  expect_refusal(plot(constant, "predictive"), "unsupported", "not censored")
})

test_that("zero times, missing times and data without events get the right result", {
  d <- data.frame(time = c(0, 0, 1, 2, 4, NA), died = c(1, 0, 1, 1, 0, NA))
  fit <- lagom(inla.surv(time, died) ~ 1, "exponentialsurv", data = d)
  expect_near(fit$mode$x, log(3 / 7), 1e-4)
  expect_near(c(logLik(fit)), 3 * coef(fit) - 7 * exp(coef(fit)), 1e-8)
  for (family in c("weibullsurv", "lognormalsurv", "loglogisticsurv", "coxph")) {
    expect_refusal(lagom(inla.surv(time, died) ~ 1, family, data = d), "data", "row 1")
    fits <- lapply(list(2:6, 3:5), function(rows) lagom(inla.surv(time, died) ~ 1, family, data = d[rows, ]))
    expect_equal(coef(fits[[1L]]), coef(fits[[2L]]), tolerance = 1e-6)
  }
  for (family in c("exponentialsurv", "weibullsurv", "lognormalsurv", "loglogisticsurv", "coxph")) {
    expect_refusal(lagom(inla.surv(1:9, 0) ~ 1, family), "improper", "Intercept")
  }
  fit <- lagom(inla.surv(1:9, 0) ~ 1, "exponentialsurv", control.fixed = list(prec.intercept = 1))
  eta <- seq(-10, 2, 0.01)
  expect_near(coef(fit), stats::weighted.mean(eta, stats::dnorm(eta) * exp(-45 * exp(eta))), 0.03)
})

test_that("bad survival input is refused", {
  expect_refusal(inla.surv(c(1, -2)), "data", "`time`.*-2 in row 2")
  expect_refusal(inla.surv(c(1, Inf)), "data", "`time`.*row 2")
  expect_refusal(inla.surv(1:3, c(1, 5, NA)), "data", "`event`.*rows 2, 3")
  expect_refusal(inla.surv(1:3, c("dead", "alive", "dead")), "data", "`event` must be numeric")
  expect_refusal(inla.surv(1:3, 0:1), "data", "`event` has 2 values")
  expect_refusal(inla.surv(1:2, 3), "data", "`time2`")
  expect_refusal(inla.surv(1:2, 3, 2), "data", "`time2`.*row 2")
  expect_refusal(inla.surv(1:2, truncation = 1.5), "data", "`truncation`.*row 1")
  expect_refusal(inla.surv(0:1, 2), "data", "row 1")
  expect_refusal(inla.surv(1:2, cure = 1), "unsupported", "`cure`")
  y <- inla.surv(1:6, rep(1:0, 3L))
  expect_refusal(lagom(y ~ 1, "weibull"), "argument", "\"weibullsurv\"")
  for (family in c("weibull.surv", "coxph")) expect_refusal(lagom(1:6 ~ 1, family), "argument", "inla.surv")
  expect_refusal(lagom(y ~ 1, "weibullsurv", control.family = list(variant = 2)), "argument", "`variant`")
  expect_refusal(lagom(y ~ 1, "lognormalsurv", control.family = list(variant = 1)), "unsupported", "`variant`")
  expect_refusal(lagom(y ~ 1, "weibullsurv", control.hazard = list(model = "rw2")), "argument", "`control.hazard`")
  expect_refusal(lagom(y ~ x, "coxph", data = list(x = c(1:5, NA))), "data", "`x` is missing in row 6\\.")
  expect_refusal(lagom(y ~ survival::strata(rep(1:2, 3L)), "coxph"), "unsupported", "strata.name")
  expect_refusal(lagom(y ~ 1, "coxph", E = 2), "unsupported", "`E`")
  expect_refusal(lagom(y ~ 1, "coxph", control.hazard = list(cutpoints = c(0, 5))), "argument", "last time, 6")
  expect_refusal(lagom(y ~ 1, "coxph", control.hazard = list(strata.name = "ward")), "argument", "strata.name")
  expect_refusal(lagom(inla.surv(1:2, 3, 4) ~ 1, "coxph"), "unsupported", "rows 1, 2")
  fit <- lagom(dist ~ speed, data = cars)
  expect_refusal(predict(fit, type = "survival"), "argument", "survival families")
  expect_refusal(residuals(fit, "martingale"), "argument", "survival families")
  expect_refusal(predict(fit, times = 1), "argument", "`times`")
})

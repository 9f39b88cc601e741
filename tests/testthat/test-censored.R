# Responses around -100, of which some are below, above or between limits, and two are missing.
limited_data <- function(n = 120L) {
  set.seed(3)
  d <- data.frame(x = stats::rnorm(n), site = rep_len(1:10, n))
  d$y <- -100 + d$x + stats::rnorm(n, 0, 0.8)
  between <- seq_len(n) %% 5L == 0L
  d$lower <- ifelse(between, floor(d$y), ifelse(d$y < -100.7, -Inf, pmin(d$y, -98.5)))
  d$upper <- ifelse(between, ceiling(d$y), ifelse(d$y > -98.5, Inf, pmax(d$y, -100.7)))
  d[1:2, c("lower", "upper")] <- NA
  d
}

interval_log_likelihood <- function(d, mean, sd) {
  own <- ifelse(
    d$lower == d$upper, stats::dnorm(d$lower, mean, sd, log = TRUE),
    log(stats::pnorm(d$upper, mean, sd) - stats::pnorm(d$lower, mean, sd))
  )
  sum(own, na.rm = TRUE)
}

test_that("every form of the response gives one fit, whose mode is that of survreg()", {
  skip_if_not_installed("survival")
  d <- limited_data()
  fit <- lagom(cbind(lower, upper) ~ x, "cengaussian", data = d)
  same <- function(formula, family) expect_equal(lagom(formula, family, data = d)$summary.fixed, fit$summary.fixed)
  same(inla.mdata(lower, upper) ~ x, "cengaussian")
  same(survival::Surv(lower, upper, type = "interval2") ~ x, "gaussian")
  peer <- survival::survreg(survival::Surv(lower, upper, type = "interval2") ~ x, d, dist = "gaussian")
  held <- update(fit, control.family = list(hyper = held(prec = -2 * log(peer$scale))), control.fixed = list(prec = 0))
  expect_near(held$mode$x, unname(coef(peer)), 1e-4)
  expect_near(c(logLik(held)), c(logLik(peer)), 0.01)

  d$seen <- d$y > -100.5
  d$z <- pmax(d$y, -100.5)
  left <- lagom(survival::Surv(z, seen, type = "left") ~ x, data = d)
  expect_equal(left$summary.fixed, lagom(cbind(ifelse(seen, z, NA), z) ~ x, "cengaussian", data = d)$summary.fixed)
  expect_near(coef(lagom(survival::Surv(-z, seen) ~ x, data = d)), -coef(left), 1e-4)
  expect_equal(lagom(cbind(y, y) ~ x, "cengaussian", data = d)$mlik, lagom(y ~ x, data = d)$mlik, tolerance = 1e-4)
})

test_that("both methods and their imputations match the posterior by quadrature", {
  d <- limited_data(40L)
  grid <- expand.grid(mean = seq(-101.5, -98.5, 0.025), theta = seq(-2.5, 2, 0.05))
  sd <- exp(-grid$theta / 2)
  height <- mapply(interval_log_likelihood, list(d), grid$mean, sd) + grid$theta - 5e-5 * exp(grid$theta)
  weight <- exp(height - max(height)) / sum(exp(height - max(height)))
  rows <- which(d$lower < d$upper)
  truncated <- vapply(rows, function(row) {
    ends <- cbind(d$lower[row] - grid$mean, d$upper[row] - grid$mean) / sd
    shift <- -(stats::dnorm(ends) %*% c(-1, 1)) / (stats::pnorm(ends) %*% c(-1, 1))
    sum((weight * (grid$mean + sd * shift))[weight > 1e-12])
  }, 0)
  set.seed(1)
  for (method in c("laplace", "mcmc")) {
    fit <- lagom(cbind(lower, upper) ~ 1, "cengaussian", data = d, method = method)
    expect_near(fit$summary.fixed$mean, sum(weight * grid$mean), 0.015)
    expect_near(fit$internal.summary.hyperpar$mean, sum(weight * grid$theta), 0.025)
    imputed <- predict(fit, type = "imputed")
    expect_near(imputed$mean[rows], truncated, 0.02)
    expect_equal(imputed[1:2, ], predict(fit, type = "observation")[1:2, ])
    exact <- which(d$lower == d$upper)
    expect_equal(unname(as.matrix(imputed[exact, 1:3])), cbind(d$y, 0, d$y)[exact, ])
    draws <- predict(fit, type = "imputed", draws = 2000)
    expect_true(all(draws >= d$lower & draws <= d$upper, na.rm = TRUE))
    expect_near(apply(draws, 1L, stats::sd)[rows], imputed$sd[rows], 0.08)
    expect_equal(which(is.na(residuals(fit))), c(1:2, rows))
  }
})

test_that("derivatives hold for narrow intervals and far tails", {
  d <- limited_data(40L)
  d[3:5, c("lower", "upper")] <- cbind(c(-100, -Inf, -70), c(-100 + 1e-9, -125, -69))
  expect_exact_gradient(cbind(lower, upper) ~ x + f(site), d, family = "cengaussian", scale = 1 + d$site / 10)
  narrow <- lagom(cbind(y - 5e-8, y + 5e-8) ~ x, "cengaussian", data = d)
  expect_near(narrow$mlik[1L] - 40 * log(1e-7), lagom(y ~ x, data = d)$mlik[1L], 0.01)
})

test_that("censored fits predict, cross-validate and join other families", {
  d <- limited_data()
  fit <- lagom(cbind(lower, upper) ~ x, "cengaussian", data = d, control.compute = list(dic = TRUE, cpo = TRUE))
  expect_near(fit$dic$p.eff, 3, 0.3)
  expect_near(predict(fit, data.frame(x = 0), "observation")$sd, 0.8, 0.15)
  set.seed(1)
  expect_near(lagom_cv(fit, folds = 10)$scores$log.score, -mean(log(fit$cpo$cpo), na.rm = TRUE), 0.03)
  blank <- rep(NA, nrow(d))
  both <- list(y = list(cbind(c(d$lower, blank), c(d$upper, blank)), c(blank, d$site)), own = rep(1:0, each = nrow(d)))
  joint <- lagom(y ~ 0 + own + I(1 - own), c("cengaussian", "poisson"), data = both, control.fixed = list(prec = 0))
  expect_near(coef(joint)[[1L]], coef(update(fit, . ~ 1))[[1L]], 0.005)
})

test_that("bad limits and options are refused", {
  d <- data.frame(lower = c(1, 3, 2), upper = c(1, 2, 4))
  expect_refusal(lagom(cbind(lower, upper) ~ 1, "cengaussian", data = d), "data", "3 and 2.*row 2")
  expect_refusal(lagom(cbind(lower, upper, 1) ~ 1, "cengaussian", data = d), "argument", "two columns")
  expect_refusal(lagom(inla.surv(lower) ~ 1, "cengaussian", data = d), "argument", "two columns")
  expect_refusal(
    lagom(cbind(0, upper) ~ 1, "cengaussian", data = d, control.family = list(nugget = FALSE)), "unsupported", "noise"
  )
  expect_refusal(lagom(lower ~ 1, data = d, control.family = list(nugget = FALSE, initial = 1)), "argument", "initial")
  expect_refusal(predict(lagom(lower ~ 1, "poisson", data = d), type = "imputed"), "unsupported", "Gaussian")
  expect_refusal(predict(lagom(lower ~ 1, data = d), d, "imputed"), "argument", "fitted rows")
})

test_that("a beta prior on the ratio of variances gives the posterior by quadrature, and warns at its limit", {
  set.seed(1)
  d <- data.frame(group = rep(1:40, 3L), noise = rnorm(120L))
  d$y <- 50 * (rnorm(40L)[d$group] + 0.45 * d$noise)
  prior <- list(prior = "psi.beta", param = c(2, 3))
  fit <- function(d) lagom(y ~ 0 + f(group, param = c(1e-3, 1e-3)), data = d, control.family = prior)
  psi <- (1:500 - 0.5) / 500
  between <- sum(rowsum(d$y, d$group)^2) / 3
  squares <- between / (3 + psi) + (sum(d$y^2) - between) / psi
  logs <- dbeta(psi, 2, 3, log = TRUE) - 20 * log(3 + psi) - 40 * log(psi) - 60 * log(squares)
  found <- fit(d)
  exact <- sum(normalised(logs) * log(psi))
  expect_near(diff(found$internal.summary.hyperpar$mean), exact, 0.03)
  expect_length(residuals(found), 120L)
  expect_warning(fit(transform(d, y = y + 100 * noise)), "limit of the prior")
  expect_refusal(lagom(y ~ 1, data = d, control.family = prior), "argument", "first f")
})

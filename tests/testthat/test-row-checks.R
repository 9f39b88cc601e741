few <- data.frame(y = c(3, 0, 4, 2, 19, NA), e = c(1, 2, 3, 1, 4, 1))

test_that("Bayesian residuals and predictive p-values are those of the gamma posterior", {
  fit <- lagom(y ~ 1, "poisson", data = few, E = e)
  seen <- few[1:5, ]
  root_mean <- function(power) exp(lgamma(28 + power) - lgamma(28)) * (seen$e / 11)^power
  expect_near(residuals(fit, "bayesian")[1:5], seen$y * root_mean(-0.5) - root_mean(0.5), 0.005)
  expect_near(residuals(fit, "p.value")[1:5], pnbinom(seen$y, 28, mu = 28 * seen$e / 11), 0.002)
  expect_equal(c(residuals(fit, "bayesian")[6L], residuals(fit, "p.value")[6L]), c(NA_real_, NA_real_))
  set.seed(1)
  expect_near(residuals(update(fit, method = "mcmc"), "p.value")[1:5], residuals(fit, "p.value")[1:5], 0.01)
})

test_that("quantile residuals are randomised only where the response has mass", {
  fit <- family_fit("tweedie", groups = 6L)
  expect_equal(residuals(fit, "quantile") != residuals(fit, "quantile"), fit$.args$data$y == 0)
})

test_that("inla.cpo() refits the flagged rows, or all", {
  d <- data.frame(y = c(1, 2, 1.5, 0.5, 40), x = c(0, 0, 0, 0, 1))
  fit <- known_noise(y ~ x, d, control.fixed = list(prec = 1e-4), control.compute = list(cpo = TRUE))
  expect_equal(fit$cpo$failure, c(0, 0, 0, 0, 1))
  fit$cpo$cpo[] <- 7
  expect_message(again <- inla.cpo(fit), "1 row")
  sd <- sqrt(1e4 + 0.5 + 0.5 / 4)
  expect_equal(again$cpo$cpo, c(7, 7, 7, 7, dnorm(40, 1.25, sd)), tolerance = 1e-6)
  expect_near(again$cpo$pit[5L], pnorm(40, 1.25, sd), 0.01)
  expect_equal(again$cpo$failure, numeric(5L))
  expect_identical(inla.cpo(again), again)

  fit <- lagom(y ~ 1, "poisson", data = few, E = e, control.compute = list(cpo = TRUE))
  others <- 28 - few$y
  exact <- dnbinom(few$y, others, mu = others * few$e / (11 - few$e))
  forced <- inla.cpo(fit, force = TRUE, verbose = FALSE)$cpo$cpo
  expect_near(log(forced[1:4]), log(exact[1:4]), 0.05)
  expect_true(is.na(forced[6L]))
  expect_refusal(inla.cpo(update(fit, control.compute = list())), "argument", "cpo = TRUE")
  expect_refusal(inla.cpo(fit, recompute.mode = FALSE), "unsupported", "recompute.mode")
})

test_that("rows at the bound of an extreme value distribution are flagged", {
  fit <- family_fit("gev", 40L, 3L, control.compute = list(cpo = TRUE))
  expect_equal(fit$cpo$failure[which.min(fit$cpo$pit)], 1)
  expect_lt(mean(fit$cpo$failure), 0.1)
})

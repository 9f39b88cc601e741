binary_fit <- function(...) {
  lagom(y ~ x + f(id, prior = "pc.prec", param = c(3, 0.01)), "binomial", data = sparse_binary(), ...)
}

test_that("sparse binary data are corrected by default, and the uncorrected fit knows that it is wrong", {
  corrected <- binary_fit()
  plain <- binary_fit(control.inla = list(correct = FALSE))
  set.seed(1)
  exact <- update(corrected, method = "mcmc", control.mcmc = list(iter = 2000))
  expect_identical(corrected$diagnostics$approximation, "expectation propagation")
  close <- lagom_compare(corrected, exact)[1:3, ]
  expect_lt(max(abs(close$difference), abs(log(close$sd.ratio))), 0.15)
  expect_true(all(lagom_check(corrected)$ok))

  error <- lagom_compare(plain, exact)$difference[3]
  expect_gt(error, 0.8)
  expect_equal(-plain$diagnostics$bias, error, tolerance = 0.6)
  verdicts <- lagom_check(plain)
  expect_match(verdicts$next.step[verdicts$check == "approximation"], "mcmc")
  expect_identical(ring_fit()$diagnostics$approximation, "Laplace")
})

test_that("expectation propagation has an exact gradient", {
  d <- transform(sparse_binary(40L), y = y * (1 + seq_along(y) %% 3))
  spec <- lagom(y ~ x + f(id), "nbinomial", data = d, control.inla = list(int.strategy = "eb"))$.model$spec
  at <- function(theta) lagom:::engine("objective", list(model = spec, theta = theta, propagated = TRUE))
  slope <- function(step) (at(c(1, 0) + step)$value - at(c(1, 0) - step)$value) / 0.02
  expect_near(at(c(1, 0))$gradient, c(slope(c(0.01, 0)), slope(c(0, 0.01))), 2e-3)
})

test_that("separation and a second mode are caught", {
  separated <- lagom(y ~ x, "binomial", data = data.frame(x = -5:4, y = rep(0:1, each = 5)))
  expect_match(paste(lagom_check(separated)$next.step, collapse = ""), "mcmc")
  # Under the default gamma prior, a weak group effect can also be explained as no effect.
  verdicts <- lagom_check(lagom(extra ~ group + f(ID), data = sleep))
  expect_false(verdicts$ok[verdicts$check == "second mode"])
  expect_output(print(verdicts), "FAIL +Another peak")
})

test_that("draws from other software are compared through a mapping of names", {
  skip_if_not_installed("coda")
  fit <- ring_fit(method = "mcmc")
  ours <- as.matrix(coda::as.mcmc.list(fit))
  theirs <- cbind(ours[, 1], ours[, 2]^-0.5, ours[, sprintf("area:year[%d]", 1:30)])
  colnames(theirs) <- c("alpha", "sigma", sprintf("delta[%d, %d]", rep(1:6, 5), rep(1:5, each = 6)))
  names <- list("(Intercept)" = "alpha", "Precision for area" = ~ 1 / sigma^2, "area:year" = "delta")
  both <- lagom_compare(fit, coda::mcmc.list(coda::mcmc(theirs)), names)
  expect_identical(nrow(both), 32L)
  expect_near(c(both$difference, both$sd.ratio - 1), numeric(64), 1e-8)
  expect_error(lagom_compare(fit, theirs), "no variable in common", class = "lagom_error_argument")
  expect_error(lagom_compare(fit, theirs, c(area = "u")), "no variable \"u\"", class = "lagom_error_argument")

  foreign <- structure(unclass(fit)[grep("summary", names(fit))], class = "inla")
  foreign$summary.fixed$mean <- foreign$summary.fixed$mean + 2 * foreign$summary.fixed$sd
  expect_equal(lagom_compare(foreign, fit)$difference[1:2], c(2, 0))
  expect_output(print(both), "area:year \\(30 nodes\\)")
})

test_that("a default prior that the units make tight is reported", {
  large <- lagom(I(1e4 * dist) ~ speed, data = cars)
  expect_match(with(lagom_check(large), finding[check == "prior"]), "shrinks \"speed\" by (99|100)%")
  expect_false("prior" %in% lagom_check(update(large, control.fixed = list(prec = 0)))$check)
  expect_false("prior" %in% lagom_check(lagom(dist ~ speed, data = cars))$check)
})

closed_form <- function(family, parameters, mean, sd, mode) {
  with_parameters <- function(prefix) function(x) do.call(paste0(prefix, family), c(list(x), parameters))
  list(d = with_parameters("d"), p = with_parameters("p"), q = with_parameters("q"), mean = mean, sd = sd, mode = mode)
}
laws <- list(
  closed_form("norm", list(-3, 0.01), -3, 0.01, -3),
  closed_form("gamma", list(1.5, 5e-5), 3e4, sqrt(1.5) / 5e-5, 1e4),
  closed_form("lnorm", list(2, 1.2), exp(2.72), exp(2.72) * sqrt(expm1(1.44)), exp(0.56)),
  closed_form("beta", list(4, 1.5), 4 / 5.5, sqrt(6 / (5.5^2 * 6.5)), 3 / 3.5)
)
tabulate_law <- function(law) {
  x <- law$q(pnorm(sinh(seq(-2.6, 2.6, length.out = 43))))
  cbind(x = x, y = law$d(x))
}
normal <- tabulate_law(closed_form("norm", list(), 0, 1, 0))

test_that("summaries agree with closed forms", {
  p <- c(0.001, 0.025, 0.5, 0.975, 0.999)
  for (law in laws) {
    marginal <- tabulate_law(law)
    expect_equal(inla.dmarginal(law$q(p), marginal) / law$d(law$q(p)), rep(1, 5), tolerance = 1e-3)
    expect_equal(inla.pmarginal(law$q(p), marginal), p, tolerance = 1e-4)
    expect_equal(inla.qmarginal(p, marginal) / law$q(p), rep(1, 5), tolerance = 1e-3)
    moments <- inla.emarginal(function(x) c(x, (x - law$mean)^2), marginal)
    expect_equal(moments / c(law$mean, law$sd^2), c(1, 1), tolerance = 1e-3)
    expect_equal(inla.mmarginal(marginal), law$mode, tolerance = 1e-3)
    expect_equal(inla.zmarginal(marginal, silent = TRUE)$sd, law$sd, tolerance = 1e-3)
    interval <- inla.hpdmarginal(0.8, marginal)
    expect_equal(diff(law$p(c(interval))), 0.8, tolerance = 1e-4)
    expect_equal(law$d(interval[1]) / law$d(interval[2]), 1, tolerance = 0.02)
  }
})

test_that("a change of variable agrees with the closed form", {
  for (method in c("quantile", "linear")) {
    lognormal <- inla.tmarginal(function(x) exp(-x), normal, method = method)
    expect_false(is.unsorted(lognormal[, "x"]))
    expect_equal(lognormal[, "y"], dlnorm(lognormal[, "x"]), tolerance = 1e-5)
    expect_equal(inla.emarginal("identity", lognormal), exp(0.5), tolerance = 1e-3)
  }
  deviation <- inla.tmarginal(function(x) 1 / sqrt(x), tabulate_law(laws[[2]]))
  expect_equal(inla.emarginal(identity, deviation), sqrt(5e-5) / gamma(1.5), tolerance = 1e-3)
  expect_equal(inla.qmarginal(0.5, inla.tmarginal(function(x) plogis(9 * x), normal)), 0.5, tolerance = 5e-3)
})

test_that("zero densities, gaps and disorder do no harm", {
  x <- seq(-60, 60, by = 0.5)
  expect_equal(inla.qmarginal(0.975, list(x = rev(x), y = 7 * dnorm(x))), qnorm(0.975), tolerance = 1e-4)
  expect_equal(inla.pmarginal(Inf, list(x = x, y = 7 * dnorm(x)), normalize = FALSE), 7, tolerance = 1e-4)
  expect_equal(inla.pmarginal(0, list(x = x, y = (abs(x) > 5) * (abs(x) < 20))), 0.5)
  expect_lt(max(inla.smarginal(list(x = x, y = (abs(x) > 5) * (abs(x) < 20)))$y), 1.01)
  expect_identical(inla.dmarginal(c(-100, NA), normal), c(0, NA))
  expect_identical(inla.pmarginal(c(-Inf, NA, Inf), normal), c(0, NA, 1))
  expect_equal(inla.qmarginal(c(0, NA, 1), normal), c(min(normal[, 1]), NA, max(normal[, 1])))
})

test_that("results have R-INLA's shapes", {
  intervals <- inla.hpdmarginal(c(0.5, 0.95), normal)
  expect_identical(dimnames(intervals), list(c("level:0.50", "level:0.95"), c("low", "high")))
  expect_identical(lengths(inla.smarginal(normal)), c(x = 645L, y = 645L))
  smooth <- inla.smarginal(normal, log = TRUE, keep.type = TRUE, factor = 2)
  expect_equal(smooth[, "y"], dnorm(smooth[, "x"], log = TRUE))
  expect_equal(range(inla.smarginal(normal, extrapolate = 0.5)$x), 2 * range(normal[, 1]), tolerance = 1e-5)
  expect_identical(lengths(inla.tmarginal(exp, as.data.frame(normal), n = 50)), c(x = 50L, y = 50L))
  expect_output(summary <- inla.zmarginal(normal), "Quantile  0.975 1.9")
  expect_named(summary, c("mean", "sd", paste0("quant", c(0.025, 0.25, 0.5, 0.75, 0.975))))
  expect_equal(inla.emarginal(function(x, k) x^k, marg = normal, k = 4), 3, tolerance = 1e-3)
  set.seed(1)
  expect_gt(ks.test(inla.rmarginal(2000, normal), "pnorm")$p.value, 0.01)
})

test_that("bad arguments are named", {
  expect_argument_error(inla.mmarginal(list(a = normal)), "\\[\\[")
  expect_argument_error(inla.mmarginal(cbind(1:4, c(1, -1, 1, 1))), "row 2")
  expect_argument_error(inla.mmarginal(cbind(1:4, 0)), "three")
  expect_argument_error(inla.qmarginal(95, normal), "`p`")
  expect_argument_error(inla.rmarginal(-1, normal), "`n`")
  expect_argument_error(inla.emarginal(mean, normal), "`fun`")
  expect_argument_error(inla.tmarginal(function(x) x^2, normal), "increasing or decreasing")
})

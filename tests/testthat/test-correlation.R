bessel_matern <- function(u, nu) exp(nu * log(u) + log(besselK(u, nu, TRUE)) - u - (nu - 1) * log(2) - lgamma(nu))

test_that("the Matern correlation and its derivatives agree with besselK(), directly and from the table", {
  for (count in c(200L, 2000L)) for (nu in c(0.05, 0.3, 0.5, 0.97, 1, 1.5, 2, 2.5, 3.5, 4.5, 7.3, 30)) {
    u <- exp(seq(-12, 7, length.out = count))
    tolerance <- if (count == 200L) 5e-13 else 1e-10
    expect_lt(max(abs(correlation_at(u, "matern", nu) - bessel_matern(u, nu))), tolerance)
    slope <- -bessel_matern(u, nu) * besselK(u, abs(nu - 1), TRUE) / besselK(u, nu, TRUE)
    expect_lt(max(abs(u * (correlation_at(u, "matern", nu, "slope") - slope))), 100 * tolerance)
    change <- (bessel_matern(u, nu * 1.0001) - bessel_matern(u, nu * 0.9999)) / 2e-4
    expect_lt(max(abs(nu * correlation_at(u, "matern", nu, "smoothness") - change)), 1e-7)
  }
})

test_that("the other correlations have their closed forms, and keep the shape of their argument", {
  u <- matrix(c(0, 0.3, 0.9, 2, Inf, NA), 2L)
  expect_equal(correlation_at(u), exp(-u))
  expect_equal(correlation_at(u, "gaussian"), exp(-u^2))
  expect_equal(correlation_at(u, "stable", 0.7), exp(-u^0.7))
  expect_equal(correlation_at(u, "spherical"), ifelse(u < 1, 1 - 1.5 * u + 0.5 * u^3, 0))
  expect_error(correlation_at(u, "stable", 3), "at most 2", class = "lagom_error")
  expect_error(correlation_at(u, "gaussian", 1), "no `smoothness`", class = "lagom_error")
})

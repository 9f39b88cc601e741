# Small spatial data, and the exact Matern field to compare meshes with.

square_corners <- cbind(c(0, 1, 1, 0), c(0, 0, 1, 1))

wavy_sites <- function(n = 60L) {
  set.seed(n)
  d <- data.frame(x = stats::runif(n), y = stats::runif(n))
  d$z <- 2 * sin(5 * d$x) * cos(4 * d$y) + stats::rnorm(n, sd = 0.5)
  d
}

matern_covariance <- function(distance, range, sigma, nu = 1) {
  u <- pmax(sqrt(8 * nu) * distance / range, 1e-10)
  sigma^2 * u^nu * besselK(u, nu) / 2^(nu - 1) / gamma(nu)
}

# The mean and sd of a field at the places after the first `length(y)`, which are seen with noise of precision 2.
kriged_field <- function(covariance, y) {
  seen <- seq_along(y)
  weights <- solve(covariance[seen, seen] + diag(0.5, length(y)), covariance[seen, -seen])
  list(mean = drop(y %*% weights), sd = sqrt(diag(covariance)[-seen] - colSums(weights * covariance[seen, -seen])))
}

expect_kriged <- function(predicted, exact, within) {
  expect_near(predicted$mean / exact$sd, unname(exact$mean / exact$sd), within) # nolint: object_usage_linter.
  expect_near(unname(predicted$sd / exact$sd), rep(1, nrow(predicted)), within) # nolint: object_usage_linter.
}

stacked_fit <- function(spde, a, y, ...) {
  data <- list(y = y, field = seq_len(ncol(a)))
  inla(y ~ -1 + f(field, model = spde), data = data, control.predictor = list(A = a), ...)
}

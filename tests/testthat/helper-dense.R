# References for dense Gaussian processes.

scattered_sites <- function(n, seed = n) {
  set.seed(seed)
  sites <- data.frame(x = stats::runif(n, 0, 10), y = stats::runif(n, 0, 10))
  sites$z <- sin(sites$x / 2) + cos(sites$y / 3) + stats::rnorm(n, sd = 0.5)
  sites
}

site_distances <- function(sites) unname(as.matrix(stats::dist(sites[c("x", "y")])))

# The field at all rows of `covariance`, given the first ones plus noise of variance one half.
noisy_kriging <- function(z, covariance) {
  seen <- seq_along(z)
  total <- covariance[seen, seen] + diag(0.5, length(z))
  gain <- covariance[, seen] %*% solve(total)
  left <- covariance - gain %*% covariance[seen, ]
  mlik <- -(c(determinant(2 * pi * total)$modulus) + sum(z * solve(total, z))) / 2
  list(mean = drop(gain %*% z), sd = sqrt(diag(left)), covariance = left, mlik = mlik)
}

# Fits `formula` to all but the last `new` rows, and checks the fit and its predictions against `covariance`.
expect_kriging <- function(formula, data, covariance, new = 4L) {
  seen <- seq_len(nrow(data) - new)
  fit <- known_noise(formula, data[seen, ])
  exact <- noisy_kriging(data$z[seen], covariance)
  found <- rbind(fit$summary.linear.predictor[c("mean", "sd")], predict(fit, data[-seen, ])[c("mean", "sd")])
  expect_near(found$mean, exact$mean, 1e-5)
  expect_near(found$sd, exact$sd, 1e-5)
  expect_near(fit$mlik[1L], exact$mlik, 1e-4)
  invisible(fit)
}

# At a point beside the starting values, where no derivative vanishes by symmetry.
expect_dense_gradient <- function(formula, data, ...) {
  spec <- lagom(formula, data = data, control.inla = list(int.strategy = "eb"), ...)$.model$spec
  hypers <- lagom:::predict_step("hypers", list(model = spec))
  theta <- pmin(hypers$initial[hypers$free == 1], 2) + sin(seq_len(sum(hypers$free))) / 3
  at <- function(theta) lagom:::engine("objective", list(model = spec, theta = theta))
  slope <- function(j) {
    step <- 1e-4 * (seq_along(theta) == j)
    (at(theta + step)$value - at(theta - step)$value) / 2e-4
  }
  slopes <- vapply(seq_along(theta), slope, 0)
  testthat::expect_equal(at(theta)$gradient, slopes, tolerance = 1e-4, label = deparse1(formula))
}

# A map of three rows of areas, and data from the areal gradient models.
gradient_lattice <- function(columns = 3L) {
  cells <- expand.grid(1:3, seq_len(columns))
  unname(1 * (as.matrix(stats::dist(cells)) == 1))
}

smooth_correlation <- function(s, t, phi) (1 + phi * abs(outer(s, t, "-"))) * exp(-phi * abs(outer(s, t, "-")))

areal_covariance <- function(map, sigma, alpha) solve(diag(rowSums(map)) - alpha * map) * tcrossprod(rep_len(sigma, nrow(map)))

simulate_areal <- function(map, times, sigma = 2, phi = 1, alpha = 0.8, tau2 = 0.5, beta = c(1, 0.5)) {
  data <- expand.grid(area = seq_len(nrow(map)), time = times)
  noise <- matrix(stats::rnorm(nrow(data)), nrow(map))
  data$z <- c(crossprod(chol(areal_covariance(map, sigma, alpha)), noise) %*% chol(smooth_correlation(times, times, phi)))
  data$w <- stats::rnorm(nrow(data))
  data$y <- beta[1L] + beta[2L] * data$w + data$z + stats::rnorm(nrow(data), sd = sqrt(tau2))
  data
}

# Between the rows of two tables of x, y and time.
point_covariance <- function(a, b, sigma2, phi.s, phi.t) {
  stretch <- 1 + phi.t^2 * outer(a$time, b$time, "-")^2
  r <- phi.s * sqrt((outer(a$x, b$x, "-")^2 + outer(a$y, b$y, "-")^2) / stretch)
  sigma2 / stretch * (1 + r) * exp(-r)
}

simulate_points <- function(sites, times, theta = c(4, 0.3, 3, 0.5), mean = 1) {
  data <- data.frame(x = stats::runif(sites), y = stats::runif(sites), time = rep(times, each = sites))
  covariance <- point_covariance(data, data, theta[1L], theta[3L], theta[4L]) + diag(theta[2L], nrow(data))
  data$z <- mean + c(crossprod(chol(covariance), stats::rnorm(nrow(data))))
  data
}

short_gradients <- function(..., chains = 1L, iter = 200L, warmup = 100L, thin = 1L) {
  control <- list(chains = chains, iter = iter, warmup = warmup, thin = thin)
  suppressWarnings(lagom_gradients(..., method = "mcmc", control.mcmc = control), classes = "lagom_warning_convergence")
}

# `ranks` has a row for each quantity: how many of `draws` draws lay below its truth, in each replicate.
expect_uniform_gradient_ranks <- function(ranks, draws) {
  shares <- (ranks + stats::runif(length(ranks))) / (draws + 1)
  # The folded shares show a posterior that is too narrow or too wide.
  p <- apply(rbind(shares, abs(2 * shares - 1)), 1L, function(own) stats::ks.test(own, "punif")$p.value)
  testthat::expect_gt(min(p), 0.01 / length(p))
}

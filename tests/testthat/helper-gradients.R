# A map of three rows of areas, and data from the areal gradient models.
gradient_lattice <- function(columns = 3L) {
  cells <- expand.grid(1:3, seq_len(columns))
  unname(1 * (as.matrix(stats::dist(cells)) == 1))
}

smooth_correlation <- function(s, t, phi) (1 + phi * abs(outer(s, t, "-"))) * exp(-phi * abs(outer(s, t, "-")))

areal_covariance <- function(map, sigma, alpha) {
  solve(diag(rowSums(map)) - alpha * map) * tcrossprod(rep_len(sigma, nrow(map)))
}

simulate_areal <- function(map, times, sigma = 2, phi = 1, alpha = 0.8, tau2 = 0.5, beta = c(1, 0.5)) {
  data <- expand.grid(area = seq_len(nrow(map)), time = times)
  noise <- matrix(stats::rnorm(nrow(data)), nrow(map))
  data$z <- c(
    crossprod(chol(areal_covariance(map, sigma, alpha)), noise) %*% chol(smooth_correlation(times, times, phi))
  )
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

# One data set from the priors, with the ranks of its truth among the draws.
areal_ranks <- function(model, map) {
  times <- c(-1, -0.7, 0.2, 1.5)
  priors <- list(sigma2 = c(3, 4, 0), tau2 = c(2, 0.3, 1), alpha = c(3, 1.5), phi = c(0.3, 2))
  sigma2 <- 1 / stats::rgamma(2L, 3, 4)
  gamma2 <- 1 / stats::rgamma(1L, 4, 0.6)
  tau2 <- 1 / stats::rgamma(6L, 2, 0.3 * stats::rchisq(1L, 1))
  alpha <- stats::rbeta(1L, 3, 1.5)
  phi <- stats::runif(1L, 0.3, 2)
  u <- stats::rnorm(6L, sd = sqrt(gamma2)) * (model == "hcar")
  sigma <- sqrt(sigma2[1L]) * exp(u - mean(u))
  draw <- function(sigma, columns) {
    crossprod(chol(areal_covariance(map, sigma, alpha)), matrix(stats::rnorm(6L * columns), 6L))
  }
  lines <- cbind(draw(sigma, 1L), draw(sqrt(sigma2[2L]), 1L))
  z <- draw(sigma, 4L) %*% chol(smooth_correlation(times, times, phi))
  if (model == "lines") z <- lines %*% rbind(1, times)
  x <- cbind(1, stats::rnorm(24L))
  beta <- stats::rnorm(2L)
  y <- replace(c(t(z + stats::rnorm(24L, sd = sqrt(tau2)))) + x %*% beta, c(2L, 13L), NA)
  if (model == "hcar") priors$gamma2 <- c(4, 0.6, 0)
  spec <- list(
    graph = graph_spec(lagom_graph(map)), times = times, y = y, x = x, typical = 1, priors = priors, hypers = 3L
  )
  task <- if (model == "lines") "gradients/lines" else "gradients/areal"
  run <- run_sampler(task, spec, list(chains = 1L, warmup = 100L, iter = 200L, thin = 8L), 1L)$store
  hyper <- switch(model, car = c(sigma2[1L], phi, alpha), hcar = c(sigma2[1L], phi, alpha, gamma2), c(sigma2, alpha))
  field <- if (model == "lines") lines[c(1L, 9L)] else z[c(1L, 9L)]
  rowSums(rbind(
    run$beta < beta, run$hyper < hyper, run$tau2[1:2, ] < tau2[1:2],
    run$states[c(1L, if (model == "lines") 9L else 15L), ] < field, if (model == "hcar") run$sigma[3L, ] < sigma[3L]
  ))
}

# Checks that every latent term has to pass.

expect_term_gradient <- function(fit, theta = seq(0.9, 0.3, length.out = fit$nhyper), label = NULL) {
  slope <- function(j) {
    step <- 1e-4 * (seq_along(theta) == j)
    (log_posterior(fit, theta + step)$value - log_posterior(fit, theta - step)$value) / 2e-4
  }
  differences <- vapply(seq_along(theta), slope, 0)
  testthat::expect_equal(log_posterior(fit, theta)$gradient, differences, tolerance = 1e-5, label = label)
}

# Means within a quarter of a standard deviation, and standard deviations within a quarter of themselves.
expect_sampler_agrees <- function(fit, label = NULL, iter = 1000L) {
  set.seed(1)
  sampled <- stats::update(fit, method = "mcmc", control.mcmc = list(chains = 2L, iter = iter, warmup = iter %/% 3L))
  moments <- function(x) {
    tables <- c(x$summary.random, list(x$summary.fixed, x$internal.summary.hyperpar))
    do.call(rbind, lapply(Filter(NROW, tables), `[`, c("mean", "sd")))
  }
  a <- moments(fit)
  b <- moments(sampled)
  testthat::expect_lt(max(abs(a$mean - b$mean) / b$sd), 0.25, label = paste("The gap in means of", label))
  testthat::expect_lt(max(abs(log(a$sd / b$sd))), 0.25, label = paste("The gap in spread of", label))
}

# The covariance of a stationary autoregression with variance one and these partial autocorrelations.
ar_covariance <- function(n, pacf) {
  phi <- Reduce(function(phi, partial) c(phi - partial * rev(phi), partial), pacf, numeric())
  stats::toeplitz(unname(stats::ARMAacf(phi, lag.max = n - 1L)))
}

seasonal_of <- function(n, season) {
  crossprod(outer(seq_len(n - season + 1L), seq_len(n), function(a, b) b >= a & b < a + season) + 0)
}

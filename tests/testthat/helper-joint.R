# A count and a score at each of twelve sites, which share the sites' effects. The last row of each is missing.
two_outcomes <- function() {
  set.seed(11)
  site <- rep(1:12, 4L)
  effect <- stats::rnorm(12L, sd = 0.6)[site]
  none <- rep(NA, 48L)
  count <- replace(stats::rpois(48L, 15 * exp(effect)), 48L, NA)
  score <- replace(stats::rnorm(48L, 1 - 1.5 * effect, 0.4), 48L, NA)
  list(
    y = cbind(c(count, none), c(none, score)), outcome = factor(rep(c("count", "score"), each = 48L)),
    own = c(site, none), shared = c(none, site), expected = c(rep(15, 48L), none)
  )
}

free_beta <- list(beta = list(fixed = FALSE, param = c(0, 0.1)))

shared_fit <- function(...) {
  d <- two_outcomes()
  lagom(y ~ -1 + outcome + f(own) + f(shared, copy = "own", hyper = free_beta), c("poisson", "gaussian"),
    data = d, E = d$expected, ...
  )
}

expect_slopes_of <- function(fit) {
  theta <- seq(1.2, 0.6, length.out = fit$nhyper)
  slope <- function(j) {
    step <- 1e-3 * (seq_along(theta) == j)
    (log_posterior(fit, theta + step)$value - log_posterior(fit, theta - step)$value) / 2e-3
  }
  testthat::expect_equal(log_posterior(fit, theta)$gradient, vapply(seq_along(theta), slope, 0), tolerance = 5e-5)
}

# The time-varying covariance between the rows of two tables of x, y and time, straight from its formula.
varying_reference <- function(one, two, alpha, nu, centre, a = 10, gamma = 0.6, beta = 0.8, delta = 0.1) {
  pair <- function(f, combine) outer(f(one$time), f(two$time), combine)
  b <- a * abs(pair(identity, "-"))^(2 * gamma) + 1
  q <- (b^beta - 1) / centre^2 + pair(function(t) alpha(t)^-2, "+") / 2
  smooth <- pair(nu, "+") / 2
  u <- sqrt((outer(one$x, two$x, "-")^2 + outer(one$y, two$y, "-")^2) / q)
  matern <- ifelse(u == 0, 1, 2^(1 - smooth) / base::gamma(smooth) * u^smooth * besselK(u, smooth))
  base::gamma(smooth) / sqrt(pair(function(t) base::gamma(nu(t)), "*")) / (pair(alpha, "*") * q) * b^-delta * matern
}

simulate_varying <- function(sites, times, alpha = function(t) 8 - 3 * t, nu = function(t) 0.5 + t) {
  t <- seq(0, 1, length.out = times)
  data <- data.frame(x = stats::runif(sites), y = stats::runif(sites), time = rep(t, each = sites))
  data$z <- 2 + c(stats::rnorm(nrow(data)) %*% chol(varying_reference(data, data, alpha, nu, mean(alpha(t)))))
  data
}

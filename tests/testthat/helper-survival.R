# Weibull times in clinics, censored at random.
censored_trial <- function(n = 200L, shape = 1.4) {
  set.seed(11)
  d <- data.frame(x = stats::rnorm(n), arm = factor(rep_len(c("a", "b"), n)), clinic = sample(rep_len(1:10, n)))
  death <- stats::rweibull(n, shape, 3 * exp(-0.4 * d$x + 0.3 * (d$arm == "b") + 0.4 * sin(d$clinic)))
  limit <- stats::runif(n, 1, 8)
  cbind(d, time = pmin(death, limit), died = as.double(death < limit))
}

# The same with every kind of censoring: `lower` and `upper` are NA where the time is unbounded.
mixed_trial <- function(n = 200L) {
  d <- censored_trial(n)
  d$event <- d$died * rep_len(c(1, 3, 3), n)
  d$event[d$event == 3 & d$time < 1] <- 2
  d$lower <- ifelse(d$event == 2, NA, ifelse(d$event == 3, floor(d$time), d$time))
  d$upper <- ifelse(d$event == 0, NA, ifelse(d$event == 1, d$time, ceiling(d$time)))
  d$time <- ifelse(d$event == 2, d$upper, d$lower)
  d
}

# Two outcomes with correlated intercepts and slopes, after the simulation of Medina-Olivares and others (2023).
simulate_visits <- function(subjects, periods = 36L, level = -4.3) {
  correlation <- matrix(0.3, 4L, 4L) + 0.7 * diag(4L)
  correlation[cbind(1:4, c(2L, 1L, 4L, 3L))] <- -0.3
  u <- matrix(stats::rnorm(4L * subjects), subjects) %*% chol(correlation * tcrossprod(c(0.5, 0.2, 0.5, 0.2)))
  d <- expand.grid(s = seq_len(periods) - 1, id = seq_len(subjects))
  d$z <- stats::rnorm(subjects)[d$id]
  first <- -1 + u[d$id, 1L] + u[d$id, 2L] * d$s
  second <- 1 + u[d$id, 3L] + u[d$id, 4L] * d$s
  d$y1 <- first + stats::rnorm(nrow(d), sd = 0.2)
  d$y2 <- second + stats::rnorm(nrow(d), sd = 0.2)
  period <- d$s + 1
  baseline <- level + 0.08 * period - 0.006 * period^2 + 0.0001 * period^3
  d$x <- stats::rbinom(nrow(d), 1L, stats::plogis(baseline - 0.5 * d$z + 0.5 * first - 0.5 * second))
  d[stats::ave(d$x, d$id, FUN = function(x) cumsum(cumsum(x))) <= 1, ]
}

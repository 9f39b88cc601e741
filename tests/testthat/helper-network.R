# Simulated monitoring networks, for the tests and the benchmark.

# `values` is stations by times.
network_rows <- function(sites, values, times = seq_len(ncol(values))) {
  data.frame(sites, time = rep(times, each = nrow(values)), value = c(values), row.names = NULL)
}

gaussian_records <- function(covariance, times) {
  crossprod(chol(covariance), matrix(stats::rnorm(nrow(covariance) * times), ncol = times))
}

# Sites on half an ellipsoid, whose `height` is to be hidden.
dome_sites <- function(count) {
  radius <- sqrt(stats::runif(count))
  turn <- stats::runif(count, 0, 2)
  data.frame(x = radius * cospi(turn), y = radius * sinpi(turn), height = 1.5 * sqrt(1 - radius^2))
}

dome_covariance <- function(sites) unname(exp(-as.matrix(stats::dist(sites)) / 2))

inverse_distance_weights <- function(sites) {
  w <- unname(1 / as.matrix(stats::dist(sites[c("x", "y")])))
  diag(w) <- 0
  w / rowSums(w)
}

# Two groups that share their seasons. `shift` is added to the treated group's `b0` in each season.
simulate_gstar <- function(stations = 12L, seasons = 12L, days = 30L, shift = 0, types = 2L, noise = stats::rnorm) {
  sites <- data.frame(
    x = stats::runif(stations), y = stats::runif(stations), treated = seq_len(stations) > stations / 2
  )
  sites$type <- factor(rep_len(letters[seq_len(types)], stations))
  w <- inverse_distance_weights(sites) * outer(sites$treated, sites$treated, "==")
  spread <- 0.2 * solve(diag(stations) - 0.6 * w / rowSums(w))
  b <- cbind(stats::rnorm(seasons, 2, 0.1), stats::rnorm(seasons, 0, 0.1))
  shift <- rep_len(shift, seasons)
  values <- matrix(0, stations, seasons * days)
  last <- rep(2 / 0.6, stations)
  effect <- seq(0.1, -0.1, length.out = types)[sites$type]
  for (t in seq_len(ncol(values))) {
    k <- (t - 1L) %/% days + 1L
    angle <- ((t - 1L) %% days + 1) / days
    mean <- b[k, 1L] + shift[k] * sites$treated + b[k, 2L] * sinpi(angle) + 0.1 * cospi(angle) + 0.4 * last + effect
    values[, t] <- last <- mean + c(spread %*% noise(stations))
  }
  network_rows(sites, values)
}

# One hour of the New York ozone records.
ozone_staircase <- function(ozone, stations) {
  network_rows(stations[c("long", "lat")], t(as.matrix(ozone[paste0("s", stations$station, "_h4")])))
}

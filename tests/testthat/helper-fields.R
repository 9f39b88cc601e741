# Fields for the variogram, kriging and covariance tests.

package_data <- function(name, package, object = name) {
  testthat::skip_if_not_installed(package)
  place <- new.env()
  suppressMessages(utils::data(list = name, package = package, envir = place))
  place[[object]]
}

# One Gaussian draw with the covariance `covariance(distance)` at the rows of `xy`.
gaussian_field <- function(xy, covariance) {
  c(crossprod(chol(covariance(as.matrix(stats::dist(xy)))), stats::rnorm(nrow(xy))))
}

# Periods by sites: an AR(1) in time with exponential correlation in space.
separable_series <- function(xy, periods, rho, range) {
  noise <- matrix(stats::rnorm((periods + 50) * nrow(xy)), ncol = nrow(xy)) %*% chol(exp(-as.matrix(dist(xy)) / range))
  apply(noise, 2L, stats::filter, rho, "recursive")[-(1:50), ]
}

long_table <- function(xy, ...) {
  series <- list(...)
  sites <- c(col(series[[1L]]))
  data.frame(x = xy[sites, 1L], y = xy[sites, 2L], time = c(row(series[[1L]])), lapply(series, c))
}

# Daily wind speeds at 11 Irish stations in 1961-70, as square roots without their common seasonal curve.
irish_wind <- function() {
  wind <- package_data("wind", "gstat")
  places <- package_data("wind", "gstat", "wind.loc")
  places <- places[places$Code != "ROS", ]
  degrees <- function(text) {
    vapply(strsplit(as.character(text), "[^0-9.]+"), function(x) sum(as.numeric(x) / 60^(seq_along(x) - 1)), 0)
  }
  speeds <- sqrt(as.matrix(wind[wind$year <= 70 & !(wind$month == 2 & wind$day == 29), as.character(places$Code)]))
  turn <- outer(seq_len(nrow(speeds)), 1:3) * 2 / 365
  speeds <- speeds - qr.fitted(qr(cbind(1, cospi(turn), sinpi(turn))), rowMeans(speeds))
  at <- c(col(speeds))
  data.frame(
    station = colnames(speeds)[at], lon = -degrees(places$Longitude)[at], lat = degrees(places$Latitude)[at],
    time = c(row(speeds)), speed = c(speeds)
  )
}

# Dense algebra for the station models, written from their definitions.

# Universal kriging of the rows `new` from the rows `seen`, with flat coefficients unless they have a prior.
dense_station_fit <- function(y, x, signal, nugget, seen, new = seen, precision = 0, centre = 0) {
  inverse <- solve(signal[seen, seen] + diag(nugget, length(seen)))
  y <- y[seen] - x[seen, , drop = FALSE] %*% rep_len(centre, ncol(x))
  weighted <- inverse %*% x[seen, , drop = FALSE]
  v <- solve(crossprod(x[seen, , drop = FALSE], weighted) + diag(precision, ncol(x)))
  shift <- v %*% crossprod(weighted, y)
  gain <- signal[new, seen] %*% inverse
  left <- x[new, , drop = FALSE] - gain %*% x[seen, , drop = FALSE]
  squares <- sum(y * (inverse %*% y)) - sum(shift * crossprod(weighted, y))
  list(
    beta = c(centre + shift), sd = sqrt(diag(v)),
    mean = c(x[new, , drop = FALSE] %*% rep_len(centre, ncol(x)) + gain %*% y + left %*% shift),
    covariance = signal[new, new] - gain %*% signal[seen, new] + left %*% v %*% t(left),
    log = c(determinant(inverse)$modulus + determinant(v)$modulus - squares) / 2
  )
}

# Nine places over two segments. The last two places, and the last two times of each segment, are for prediction.
station_example <- function() {
  set.seed(4)
  places <- data.frame(site = 1:9, x = runif(9), y = runif(9))
  rows <- merge(places, data.frame(year = rep(1:2, c(7, 6)), time = c(1:7, 3:8)))
  rows$wind <- rnorm(nrow(rows))
  rows$z <- 3 + rows$wind + sin(4 * rows$x + rows$time) + rnorm(nrow(rows), sd = 0.4)
  rows$fitted <- rows$site <= 7 & rows$time <= rows$year + 4
  rows$z[c(2, 12, 19:27, 38:42, 75)] <- NA
  rows
}

# The design and the covariance without noise of all the rows.
dense_station_model <- function(rows, model, values, knots = NULL, start = "stationary") {
  rho <- if (model == "gp") 0 else values$rho
  near <- function(a, b) exp(-values$decay * sqrt(outer(a[, 1], b[, 1], "-")^2 + outer(a[, 2], b[, 2], "-")^2))
  xy <- cbind(rows$x, rows$y)
  space <- if (is.null(knots)) near(xy, xy) else near(xy, knots) %*% solve(near(knots, knots), near(knots, xy))
  age <- rows$time - ave(rows$time, rows$year, FUN = min) + 1
  initial <- if (start == "stationary") values$sill / (1 - rho^2) else values$initial
  lag <- outer(age, age, "-")
  same <- outer(rows$year, rows$year, "==")
  shortest <- outer(age, age, pmin)
  time <- same * rho^abs(lag) * (initial * rho^(2 * shortest) + values$sill * (1 - rho^(2 * shortest)) / (1 - rho^2))
  x <- cbind(1, rows$wind)
  if (model == "ar") {
    memory <- same * outer(rows$site, rows$site, "==") * (lag >= 0) * rho^abs(lag)
    x <- memory %*% (x / ifelse(age == 1 & start == "stationary", 1 - rho, 1))
    # The starts of fitted sites come first.
    owner <- if (start == "sites") rows$site + 100 * rows$year + 1000 * (rows$site > 7) else rows$year
    if (start != "stationary") x <- cbind(x, outer(owner, sort(unique(owner)), "==") * rho^age)
  }
  list(x = x, signal = space * time)
}

dense_stations <- function(rows, model, values, knots = NULL, start = "stationary") {
  parts <- dense_station_model(rows, model, values, knots, start)
  seen <- which(rows$fitted & !is.na(rows$z))
  levels <- seq_len(ncol(parts$x)) > 2
  dense_station_fit(
    rows$z, parts$x, parts$signal, values$nugget, seen, seq_len(nrow(rows)), levels / var(rows$z[seen]),
    levels * mean(rows$z[seen])
  )
}

# Ten stations over 30 steps with a cycle of six. The last two stations and the last four steps are for prediction.
basis_example <- function(gaps = TRUE) {
  set.seed(6)
  rows <- merge(data.frame(site = 1:10, x = runif(10), y = runif(10)), data.frame(time = 1:30))
  storms <- t(chol(exp(-2 * as.matrix(dist(rows[1:10, c("x", "y")]))))) %*% matrix(rnorm(300), 10)
  rows$z <- rows$x + rnorm(10, sd = 0.4) + (1 + rows$y) * sinpi(rows$time / 3) + c(storms) + rnorm(300, sd = 0.3)
  if (gaps) rows$z[c(3, 14, 15, 41:50, 122:127)] <- NA
  rows$fitted <- rows$site <= 8 & rows$time <= 26
  rows
}

dense_basis_model <- function(rows, basis, theta) {
  apart <- as.matrix(dist(rows[c("x", "y")]))
  field <- function(name, nugget) {
    own <- theta[paste0(c("nugget.", "sill.", "decay."), name)]
    own[2] * exp(-own[3] * apart) + nugget * own[1] * (apart == 0)
  }
  f <- basis[rows$time, , drop = FALSE]
  parts <- lapply(colnames(f), function(name) tcrossprod(f[, name]) * field(name, 1))
  list(
    x = do.call(cbind, lapply(colnames(f), function(name) f[, name] * cbind(1, rows$x))),
    signal = unname(Reduce(`+`, parts) + outer(rows$time, rows$time, "==") * field("residual", 0))
  )
}

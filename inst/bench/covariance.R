# Size and power of lagom_test() beside Sherman (2011), and variograms and kriging beside gstat.
#
#   Rscript inst/bench/covariance.R [runs=200] [sites=10000] [parts=speed,isotropy,stations,points]

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(runs = 200, sites = 10000, parts = c("speed", "isotropy", "stations", "points"))

# `p_value` simulates one data set and tests it.
rejections <- function(test, setting, published, p_value) {
  set.seed(1)
  rate <- mean(replicate(settings$runs, p_value()) < 0.05)
  data.frame(test, setting, published, lagom = rate, se = sqrt(rate * (1 - rate) / settings$runs))
}

spherical <- function(range) function(r) ifelse(r < range, 1 - 1.5 * r / range + 0.5 * (r / range)^3, 0)

# A function that draws a field at `xy`, with the distance sqrt(h'Bh).
field_sampler <- function(xy, covariance, form) {
  root <- chol(covariance(as.matrix(dist(xy %*% t(chol(form))))) + diag(1e-9, nrow(xy)))
  function() data.frame(x = xy[, 1L], y = xy[, 2L], z = c(crossprod(root, rnorm(nrow(xy)))))
}

isotropy_rows <- function() {
  grid <- function(range, stretch, published) {
    draw <- field_sampler(as.matrix(expand.grid(1:20, 1:20)), spherical(range), diag(c(1, stretch)))
    setting <- sprintf("range %g, B = diag(1, %g)", range, stretch)
    rejections("grid", setting, published, function() lagom_test(z ~ 1, draw(), "isotropy", block = 4)$p.value)
  }
  uniform <- function(stretch, published) {
    rejections("uniform", sprintf("range 5, B = diag(1, %g)", stretch), published, function() {
      sites <- field_sampler(matrix(runif(2 * rpois(1L, 400), 0, 20), ncol = 2L), spherical(5), diag(c(1, stretch)))()
      lags <- cbind(c(1, 0, 1, -1), c(0, 1, 1, 1))
      lagom_test(z ~ 1, sites, "isotropy", method = "uniform", lags = lags, bandwidth = 0.7, block = 5)$p.value
    })
  }
  general <- function(form, published) {
    rejections("general", paste("B =", toString(form)), published, function() {
      sites <- field_sampler(matrix(runif(1200, 0, 8), ncol = 2L), function(r) exp(-r), form)()
      turns <- c(0, 2, 1, 3) / 4
      lagom_test(z ~ 1, sites, "isotropy", lags = cbind(cospi(turns), sinpi(turns)), block = 2)$p.value
    })
  }
  forms <- list(diag(2), diag(c(1, 4)), diag(c(1, 9)), matrix(c(2.5, -1.5, -1.5, 2.5), 2L))
  c(
    Map(grid, c(2, 5, 2, 5), c(1, 1, 4, 4), c(0.06, 0.08, 0.98, 0.98)), Map(uniform, c(1, 4), c(0.04, 0.77)),
    Map(general, forms, c(0.068, 0.372, 0.570, 0.506))
  )
}

# Periods by sites, from Z_t = R Z_(t-1) + noise with exponential correlation.
autoregression <- function(xy, periods, rho, range, spill = 0) {
  distance <- as.matrix(dist(xy))
  step <- rho * diag(nrow(xy)) + spill * (distance == 1)
  z <- matrix(rnorm((periods + 50) * nrow(xy)), ncol = nrow(xy)) %*% chol(exp(-distance / range))
  for (t in seq_len(nrow(z))[-1L]) z[t, ] <- z[t, ] + step %*% z[t - 1L, ]
  z[-(1:50), ]
}

as_long <- function(xy, ...) {
  shape <- ..1
  data.frame(x = xy[col(shape), 1L], y = xy[col(shape), 2L], time = c(row(shape)), lapply(list(...), c))
}

station_rows <- function() {
  xy <- as.matrix(expand.grid(1:7, 1:7))
  separability <- function(spill, published) {
    rejections("separability", paste("T = 200, rho 0.4, neighbours", spill), published, function() {
      table <- as_long(xy, z = autoregression(xy, 200, 0.4, 3.48, spill))
      lagom_test(z ~ 1, table, "separability", lags = 1)$p.value
    })
  }
  cross <- function(rho, periods, shift, published) {
    rejections("cross-symmetry", sprintf("T = %d, rho %g, shift %d", periods, rho, shift), published, function() {
      z <- autoregression(xy, periods + shift, rho, 3)
      table <- as_long(xy, a = z[shift + 1:periods, ] + rnorm(49 * periods), b = z[1:periods, ])
      lagom_test(cbind(a, b) ~ 1, table, "cross-symmetry", lags = sqrt(c(1, 2, 4, 5)))$p.value
    })
  }
  intrinsic <- function(rho, first, second, published) {
    rejections("intrinsic", sprintf("rho %g, ranges %g and %g", rho, first, second), published, function() {
      a <- autoregression(xy, 200, rho, first)
      table <- as_long(xy, a = a, b = 0.5 * a + sqrt(0.75) * autoregression(xy, 200, rho, second))
      lagom_test(cbind(a, b) ~ 1, table, "intrinsic", lags = sqrt(c(1, 4, 2, 5)))$p.value
    })
  }
  # A field that is carried east unchanged meets Taylor's hypothesis; one that fades on the way does not.
  taylor <- function(fade) {
    rejections("taylor", paste("T = 200, fading", fade), NA, function() {
      z <- apply(matrix(rnorm(7 * 260), 260), 2L, stats::filter, 0.6, "recursive")
      carried <- sapply(1:49, function(k) z[60 + 1:200 - xy[k, 1L], xy[k, 2L]])
      table <- as_long(xy, z = carried + fade * autoregression(xy, 200, 0, 3))
      lagom_test(z ~ 1, table, "taylor", velocity = c(1, 0))$p.value
    })
  }
  rhos <- c(0.4, 0.6, 0.8)
  c(
    Map(separability, c(0, 0.05), c(0.05, NA)), Map(cross, rhos, 200L, 0L, c(0.05, 0.08, 0.10)),
    Map(cross, c(0.8, 0.4), c(1000L, 200L), 0:1, c(0.06, NA)), Map(intrinsic, rhos, 3, 3, c(0.05, 0.07, 0.11)),
    Map(intrinsic, rhos, 2, 4, c(0.86, 0.70, 0.43)), lapply(c(0, 0.2), taylor), wind_rows()
  )
}

# The advective model of the Irish wind, drawn 15 days at a time given the 15 before.
wind_rows <- function() {
  lon <- c(
    BEL = -10, CLO = -7.233, SHA = -8.917, KIL = -7.267, VAL = -10.25, RPT = -8.25, MUL = -7.367, DUB = -6.25,
    CLA = -8.983
  )
  lat <- c(54.233, 54.183, 52.7, 52.667, 51.933, 51.8, 53.533, 53.433, 53.717)
  xy <- 111.2 * cbind(lon * cospi(53 / 180), lat)
  at <- expand.grid(site = 1:9, day = 1:30)
  lag <- outer(at$day, at$day, "-")
  east <- outer(xy[at$site, 1L], xy[at$site, 1L], "-")
  distance <- as.matrix(dist(xy))[at$site, at$site]
  pairs <- matrix(c(names(lon)[1:8], "CLA", "DUB"), ncol = 2L, byrow = TRUE)
  one <- function(hypothesis, beta, lambda, published) {
    p <- 1 + 0.972 * abs(lag)^(2 * 0.834)
    covariance <- (1 - lambda) / p * (0.9585 * exp(-0.00128 * distance / p^(beta / 2)) + 0.0415 * (distance == 0)) +
      lambda * pmax(1 - abs(east - 234 * lag) / 468, 0)
    new <- at$day > 15
    slope <- covariance[new, !new] %*% solve(covariance[!new, !new])
    root <- t(chol(covariance[new, new] - slope %*% covariance[!new, new]))
    rejections(hypothesis, sprintf("wind, beta %g, lambda %g", beta, lambda), published, function() {
      blocks <- Reduce(function(last, k) slope %*% last + root %*% rnorm(135), 1:245, numeric(135), accumulate = TRUE)
      table <- as_long(xy, z = t(matrix(unlist(blocks[-(1:2)]), 9L))[1:3650, ])
      table$site <- rep(names(lon), each = 3650)
      lagom_test(z ~ 1, table, hypothesis, pairs = pairs, site = "site", block = 22)$p.value
    })
  }
  Map(
    one, rep(c("symmetry", "separability"), 2L), c(0.681, 0, 0.681, 0.681), c(0, 0, 0.0573, 0.0573),
    c(0.074, 0.084, 0.88, 1)
  )
}

point_rows <- function() {
  turn <- cbind(c(cospi(1 / 3), sinpi(1 / 3)), c(-sinpi(1 / 3), cospi(1 / 3)))
  offspring <- function(ratio) {
    parents <- matrix(runif(2 * rpois(1L, 144), -0.1, 1.1), 2L)
    parents <- parents[, rep(seq_len(ncol(parents)), rpois(ncol(parents), 4))]
    xy <- t(parents + turn %*% matrix(rnorm(length(parents), sd = 0.02 / c(1, ratio)), 2L))
    xy[rowSums(xy < 0 | xy > 1) == 0, ]
  }
  turns <- 0:3 / 4
  isotropy <- function(ratio, published) {
    rejections("point isotropy", sprintf("axes %.2f to 1", ratio), published, function() {
      lagom_test(
        offspring(ratio),
        hypothesis = "isotropy", window = c(0, 1, 0, 1), lags = 0.03 * cbind(cospi(turns), sinpi(turns)),
        bandwidth = 0.02, block = 0.18
      )$p.value
    })
  }
  randomness <- function(method, clustered) {
    rejections(paste("randomness,", method), if (clustered) "clusters" else "Poisson", NA, function() {
      xy <- if (clustered) offspring(1) else matrix(runif(200), ncol = 2L)
      lagom_test(xy, hypothesis = "randomness", method = method, window = c(0, 1, 0, 1))$p.value
    })
  }
  c(Map(isotropy, sqrt(c(1, 2, 4)), c(0.04, 0.41, 0.97)), Map(randomness, c("mean", "minimum"), rep(0:1, each = 2L)))
}

speed_rows <- function() {
  set.seed(1)
  n <- settings$sites
  sites <- data.frame(x = runif(n, 0, 100), y = runif(n, 0, 100))
  sites$z <- sin(sites$x / 7) + cos(sites$y / 5) + rnorm(n, sd = 0.3)
  grid <- expand.grid(x = 0:99 + 0.5, y = 0:99 + 0.5)
  model <- gstat::vgm(1, "Exp", 15, 0.1)
  race <- function(task, ours, theirs) {
    seconds <- c(system.time(ours)[["elapsed"]], system.time(theirs)[["elapsed"]])
    data.frame(
      task, lagom = seconds[1L], gstat = seconds[2L], ratio = seconds[2L] / seconds[1L], gap = max(abs(ours - theirs))
    )
  }
  kriging <- function(task, data, count) {
    variogram <- lagom_variogram(z ~ 1, data, model = model)
    race(
      task, with(predict(variogram, grid, neighbours = count), c(mean, sd^2)),
      unlist(gstat::krige(z ~ 1, ~ x + y, data, grid, model, nmax = min(count, Inf), debug.level = 0)[3:4])
    )
  }
  list(
    race("variogram", lagom_variogram(z ~ 1, sites)$gamma, gstat::variogram(z ~ 1, ~ x + y, sites)$gamma),
    race(
      "in four directions", lagom_variogram(z ~ 1, sites, directions = 45 * 0:3)$gamma,
      gstat::variogram(z ~ 1, ~ x + y, sites, alpha = 45 * 0:3)$gamma
    ),
    kriging("kriging, 20 neighbours", sites, 20), kriging("kriging, 64 neighbours", sites, 64),
    kriging("kriging, all of 1,000 sites", sites[1:1000, ], NULL)
  )
}

parts <- list(speed = speed_rows, isotropy = isotropy_rows, stations = station_rows, points = point_rows)
for (part in settings$parts) {
  title <- if (part == "speed") "Seconds, with 10,000 targets" else paste("Rejections at 5%:", part)
  show_table(title, parts[[part]]())
}

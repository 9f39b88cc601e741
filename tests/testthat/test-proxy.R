# Radar on a grid, and rain from the model: cube roots, a threshold of 1, and an exponential residual field.
rain_days <- function(days, side = 18) {
  set.seed(1)
  cells <- expand.grid(x = seq_len(side), y = seq_len(side))
  root <- chol(0.09 * exp(-as.matrix(stats::dist(cells)) / 5))
  radar <- do.call(rbind, lapply(seq_len(days), function(day) {
    echo <- pmax(1.6 + sin(cells$x / 4 + day) + cos(cells$y / 3 + 2 * day) / 2, 0)
    noise <- c(crossprod(root, stats::rnorm(side^2)))
    data.frame(cells, date = as.Date("2020-06-01") + day, echo = echo^3, rain = (echo > 1) * (0.4 + echo + noise)^3)
  }))
  site <- rep(sample(side^2), days)
  list(radar = radar, gauges = radar[site <= 50, ], held = radar[site > 50 & site <= 150, ])
}

test_that("calibration recovers its model and beats the proxy and the regression on held-out gauges", {
  made <- rain_days(10)
  fit <- lagom_calibration(
    rain ~ echo, made$gauges, made$radar, cells = 1, model = "exponential", validation = made$held
  )
  expect_true(fit$root %in% 2:4)
  fit <- update(fit, root = 3)
  expect_near(fit$threshold, 1, 0.1)
  wet <- made$gauges[made$gauges$echo > fit$threshold, ]
  expect_near(coef(fit), coef(stats::lm(I(rain^(1 / 3)) ~ I(echo^(1 / 3)), wet)), 1e-8)
  expect_near((coef(fit) - c(0.4, 1)) / fit$summary.fixed$sd, c(0, 0), 3)
  scores <- fit$validation
  expect_true(all(diff(scores$mse) < 0))
  expect_lt(abs(scores["Calibrated", "bias"]), 3)
  found <- predict(fit, made$held)
  totals <- rowsum(cbind(made$held$rain, found$mean), made$held$date)
  expect_equal(
    scores["Calibrated", "efficiency"], 1 - sum((totals[, 1] - totals[, 2])^2) / (9 * stats::var(totals[, 1]))
  )
  covered <- made$held$rain >= found$`0.025quant` & made$held$rain <= found$`0.975quant`
  expect_near(mean(covered[found$sd > 0]), 0.93, 0.04)
  expect_equal(predict(fit)$mean[as.integer(rownames(made$held))], found$mean)
})

test_that("a prediction is the cube of the kriged root with its correction, for either support", {
  made <- rain_days(1)
  made$radar[1:2] <- made$radar[1:2] + stats::runif(2 * nrow(made$radar), -0.1, 0.1)
  fixed <- list(nugget = 0.01, sill = 0.08, range = 4)
  semivariance <- function(a, b) {
    d <- sqrt(outer(a$x, b$x, "-")^2 + outer(a$y, b$y, "-")^2)
    (d > 0) * (0.09 - 0.08 * exp(-d / 4))
  }
  near <- function(points) apply(semivariance(made$radar, points), 2L, order)[1:8, ]
  means <- function(points) colMeans(matrix(made$radar$echo[near(points)], 8L))
  for (support in c("gauges", "cells")) {
    fit <- lagom_calibration(
      rain ~ echo, made$gauges, made$radar, root = 3, threshold = 1.5, support = support, model = "exponential",
      fixed = fixed
    )
    line <- function(echo) coef(fit)[[1L]] + coef(fit)[[2L]] * echo^(1 / 3)
    sites <- made$gauges[means(made$gauges) > 1.5, ]
    e <- sites$rain^(1 / 3) - line(means(sites))
    if (support == "cells") {
      cells <- c(near(sites))
      e <- c(tapply(rep(sites$rain^(1 / 3), each = 8L) - line(made$radar$echo[cells]), cells, mean))
      sites <- made$radar[sort(unique(cells)), ]
    }
    g0 <- rbind(semivariance(sites, made$held), 1)
    weights <- solve(rbind(cbind(semivariance(sites, sites), 1), c(e^0, 0)), g0)
    lambda <- weights[seq_along(e), ]
    m <- line(means(made$held))
    exact <- (m + c(e %*% lambda))^3 - 3 * m * (colSums(weights * g0) - 2 * colSums(lambda * g0[seq_along(e), ]))
    expect_near(predict(fit, made$held)$mean, exact * (means(made$held) > 1.5), 1e-7)
  }
})

test_that("calibration takes seasons, degrees and sparse times, plots, and refuses bad input", {
  made <- rain_days(3)
  gauges <- made$gauges[1:106, ]
  gauges$part <- ifelse(gauges$date == min(gauges$date), "early", "late")
  gauges$rain <- replace(gauges$rain * ifelse(gauges$part == "late", 8, 1), 3L, NA)
  fit <- lagom_calibration(rain ~ echo, gauges, made$radar, season = "part", root = 3, longlat = TRUE)
  expect_near(coef(fit)[["Slope (late)"]] / coef(fit)[["Slope (early)"]], 2, 0.7)
  expect_equal(fit$covariances$time, c("2020-06-02", "2020-06-03"))
  expect_true(all(is.finite(as.matrix(predict(fit)))))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_equal(plot(fit, period = "2020-06-04", engine = "base")$value[1:324], made$radar$echo[649:972])
  expect_equal(levels(plot(fit, "regression", engine = "base")$panel), c("early", "late"))
  expect_warning(predict(fit, transform(gauges[1L, ], x = 60)), "does not cover", class = "lagom_warning_data")
  expect_refusal(predict(fit, transform(gauges, date = date + 9)), "data", "no values at the time")
  expect_refusal(lagom_calibration(rain ~ echo + x, gauges, made$radar), "argument", "one proxy")
  expect_refusal(lagom_calibration(-rain ~ echo, gauges, made$radar), "data", "negative")
  expect_refusal(lagom_calibration(rain ~ echo, gauges[1:50, -3L], made$radar), "data", "each once")
  expect_refusal(lagom_calibration(rain ~ echo, gauges, made$radar, season = "x"), "data", "several")
  expect_refusal(lagom_calibration(rain ~ echo, gauges, made$radar, threshold = 1e3), "data", "5 or more")
})

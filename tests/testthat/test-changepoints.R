set.seed(1)
air <- simulate_gstar(shift = rep(c(0, 0.6), c(7L, 5L)))
air_fit <- function(data = air, ...) lagom_changepoints(value ~ type, data, "treated", season = 30, ...)

test_that("squared loss is the dense maximum likelihood fit", {
  rows <- air[!air$treated, ]
  fit <- lagom_changepoints(value ~ type, rows, season = 30, loss = "squares")
  w <- inverse_distance_weights(rows[1:6, ])
  angle <- ((rows$time - 1) %% 30 + 1) / 30
  seasons <- model.matrix(~ 0 + factor((rows$time - 1) %/% 30))
  lag <- c(rep(0, 6L), head(rows$value, -6L))
  table <- cbind(
    rows$value, ifelse(rows$type == "a", 1, -1), cospi(angle), lag, seasons, seasons * sinpi(angle)
  )[-(1:6), ]
  regression <- function(rho) {
    white <- matrix((diag(6L) - rho * w) %*% matrix(table, 6L), nrow(table))
    lm(white[, 1L] ~ 0 + white[, -1L])
  }
  profile <- function(rho) logLik(regression(rho)) + 359 * log(det(diag(6L) - rho * w))
  rho <- optimize(profile, c(0, 0.9), maximum = TRUE, tol = 1e-7)$maximum
  best <- regression(rho)
  expect_near(fit$summary.hyperpar$mean, c(rho, sqrt(mean(resid(best)^2))), 1e-4)
  expect_near(c(coef(fit), fit$seasons$b0, fit$seasons$b1), coef(best), 1e-3)
  errors <- sqrt(diag(vcov(best)) * best$df.residual / nrow(table))
  expect_near(c(fit$summary.fixed$sd, fit$seasons$sd0, fit$seasons$sd1) / errors, rep(1, 27L), 1e-3)

  skip_if_not_installed("MASS")
  robust <- lagom_changepoints(value ~ type, rows, season = 30)
  white <- matrix((diag(6L) - robust$summary.hyperpar$mean[1L] * w) %*% matrix(table, 6L), nrow(table))
  peer <- MASS::rlm(white[, -1L], white[, 1L], acc = 1e-8, maxit = 100L)
  expect_near(c(coef(robust), robust$seasons$b0, robust$seasons$b1), coef(peer), 1e-3)
  expect_near(robust$summary.fitted.values$weight[-(1:6)], peer$w, 2e-3)
})

test_that("with gaps, the fit maximises the likelihood of what was seen, and fills by conditional means", {
  set.seed(2)
  rows <- air[!air$treated & air$time <= 120, ]
  rows$value[runif(720L) < 0.3] <- NA
  fit <- lagom_changepoints(value ~ type, rows, season = 30, lags = 0, loss = "squares")
  r <- matrix(rows$value - fitted(fit), 6L)
  w <- inverse_distance_weights(rows[1:6, ])
  covariance <- function(theta) theta[2L]^2 * solve(crossprod(diag(6L) - theta[1L] * w))
  deviance <- function(theta) {
    v <- covariance(theta)
    sum(apply(r, 2L, function(day) {
      seen <- !is.na(day)
      log(det(v[seen, seen, drop = FALSE])) + sum(day[seen] * solve(v[seen, seen], day[seen]))
    }))
  }
  expect_near(fit$summary.hyperpar$mean, optim(c(0.5, 0.2), deviance)$par, 1e-3)
  day <- which.max(colSums(is.na(r)))
  gap <- is.na(r[, day])
  v <- covariance(fit$summary.hyperpar$mean)
  gain <- v[gap, !gap, drop = FALSE] %*% solve(v[!gap, !gap])
  at <- which(rows$time == day)[gap]
  expect_near(predict(fit, rows[at, ])$mean, fitted(fit)[at] + c(gain %*% r[!gap, day]), 1e-8)
  expect_near(predict(fit, rows[at, ])$sd^2, diag(v[gap, gap] - gain %*% v[!gap, gap]), 1e-8)
})

test_that("the change and the parameters are found through gaps and heavy tails", {
  set.seed(3)
  held <- runif(nrow(air)) < 0.3
  fit <- air_fit(air[!held, ])
  expect_identical(fit$changes[c("series", "season")], data.frame(series = "d0", season = 8L))
  expect_near(fit$changes$effect, 1, 0.25)
  expect_near(unname(coef(fit)), c(0.1, 0.1, 0.4, 0.1, 0.4), 0.07)
  expect_near(lagom_scores(fit, air[held, ])$coverage, 0.95, 0.02)
  expect_equal(air_fit(transform(air[!held, ], value = 1e6 + 1e3 * value))$summary.hyperpar$mean,
               fit$summary.hyperpar$mean * c(1, 1e3), tolerance = 1e-3)
  heavy <- air_fit(simulate_gstar(seasons = 24L, noise = function(n) rt(n, 3)))
  expect_near(heavy$summary.hyperpar$mean[c(1L, 3L)], c(0.6, 0.6), 0.04)
  expect_identical(nrow(heavy$changes), 0L)
  expect_output(print(summary(fit)), "Change in d0 at 211")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("changes", "seasons", "series")) expect_gt(nrow(plot(fit, type, engine = "base")), 20L)
})

test_that("outliers are flagged, and move Huber's fit less", {
  wild <- air$time %in% c(50, 53, 56) & air$x %in% air$x[1:2]
  dirty <- transform(air, value = value * (1 + wild))
  moved <- function(loss) sum((air_fit(dirty, loss = loss)$seasons$b1 - air_fit(loss = loss)$seasons$b1)^2)
  expect_lt(moved("huber"), moved("squares") / 2)
  expect_true(all(air_fit(dirty)$summary.fitted.values$outlier[wild]))
})

test_that("a persistent series with long gaps converges", {
  rows <- transform(air[!air$treated, ], value = value + 1:6)
  rows <- rows[!(rows$time < 180 & rows$x %in% rows$x[1:2]), ]
  fit <- lagom_changepoints(value ~ 1, rows, season = 30, lags = 2)
  expect_true(fit$ok)
  expect_gt(sum(coef(fit)[c("lag1", "lag2")]), 0.9)
})

test_that("PELT finds the best of all partitions", {
  set.seed(4)
  cuts <- lapply(0:511, function(code) which(bitwAnd(code, 2^(0:8)) > 0) + 1L)
  cuts <- Filter(function(first) all(diff(c(1L, first, 11L)) >= 2L), cuts)
  for (k in 1:30) {
    x <- cumsum(rnorm(10L))
    w <- runif(10L, 0.5, 2)
    costs <- vapply(cuts, function(first) {
      segment <- findInterval(1:10, first)
      sum(w * (x - ave(w * x, segment) / ave(w, segment))^2) + k / 10 * length(first)
    }, 0)
    expect_equal(pelt_changes(x, w, k / 10), cuts[[which.min(costs)]])
  }
})

test_that("seasons come from the calendar or from labels", {
  labelled <- transform(air, part = (time - 1) %/% 30 %% 4)
  expect_equal(lagom_changepoints(value ~ type, labelled, "treated", season = "part")$series, air_fit()$series)
  dated <- lagom_changepoints(value ~ 1, transform(air, time = as.Date("2020-02-01") + time), "treated")
  expect_identical(format(unique(dated$series$start)[2:3]), c("2020-04-01", "2020-07-01"))
  expect_equal(calendar_seasons(as.Date(c("2020-01-01", "2020-03-31", "2020-12-31")))$angle, c(1 / 91, 1, 1))
  expect_identical(air_fit(air[air$time <= 335, ])$changes$season, 8L)
  gapped <- air_fit(air[!(air$treated & air$time %in% 61:90), ])
  expect_identical(unique(gapped$series$season), c(1:2, 4:12))
  expect_refusal(predict(gapped, air[air$treated & air$time == 70, ]), "data", "outside the fitted seasons")
})

test_that("bad input to a change-point model is refused", {
  expect_refusal(air_fit(transform(air, time = log(time))), "data", "regular grid")
  expect_refusal(lagom_changepoints(value ~ 1, air), "argument", "`season` must give")
  expect_refusal(air_fit(air[air$time <= 90, ]), "data", "4 seasons")
  expect_refusal(air_fit(transform(air, treated = x)), "data", "two values")
  expect_refusal(air_fit(transform(air, treated = time > 9)), "data", "one value for each station")
  expect_refusal(air_fit(transform(air, type = treated)), "data", "cannot be told")
  expect_refusal(air_fit(transform(air, value = 1)), "data", "does not vary")
  expect_refusal(air_fit(neighbours = diag(12)), "argument", "no other of the group")
  expect_refusal(predict(air_fit(), transform(air[1L, ], x = 5)), "data", "not at a fitted station")
})

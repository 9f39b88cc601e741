# The engine's draws of one derivative at one place, averaged over `times`, given data without a trend.
surface_at <- function(data, theta, place, times, derivative, each = 1L) {
  targets <- list(
    places = place, counts = length(times), times = times, derivatives = list(c(derivative, list(x = numeric())))
  )
  engine("gradients/surface", list(
    places = as.matrix(data[c("x", "y", "time")]), y = data$z, x = numeric(), observed = nrow(data),
    nodes = list(list(theta = theta)), each = each, targets = targets, seed = 1
  ))
}

derivatives <- list(
  list(), list(along = 1:0), list(along = 0:1), list(in.time = TRUE), list(along = 1:0, in.time = TRUE),
  list(along = 0:1, in.time = TRUE)
)

test_that("the covariances of the gradients have their published values", {
  datum <- data.frame(x = 0, y = 0, time = 0, z = 1)
  values <- vapply(derivatives, function(own) surface_at(datum, c(1, 0, 1.3, 0.7), c(0.3, -0.4), 0.9, own)$mean, 0)
  expect_near(values, c(0.6401926, -0.1499108, 0.1998811, -0.3647775, 0.1632790, -0.2177054), 1e-7)
})

test_that("the variances of gradients and of their averages match differences of the dense field", {
  set.seed(1)
  theta <- c(4, 0.3, 3, 0.5)
  data <- simulate_points(8L, 1:3, theta)
  times <- c(1.2, 2.9, 5)
  for (own in derivatives[c(1L, 2L, 4L, 6L)]) {
    stencil <- expand.grid(space = c(-1, 1), lag = c(-1, 1), time = times)
    u <- 1e-3 * stencil$space %o% (own$along %||% c(0, 0))
    at <- data.frame(
      x = 0.4 + u[, 1L], y = 0.6 + u[, 2L], time = stencil$time + 0.01 * stencil$lag * length(own$in.time)
    )
    weights <- rep(1 / 12, 12L) * (1e3 * stencil$space)^(length(own$along) > 0L) * (100 * stencil$lag)^length(
      own$in.time
    )
    cross <- function(a, b) point_covariance(a, b, 4, 3, 0.5)
    gain <- solve(cross(data, data) + diag(0.3, 24L), cross(data, at) %*% weights)
    variance <- weights %*% (cross(at, at) %*% weights - cross(at, data) %*% gain)
    out <- surface_at(data, theta, c(0.4, 0.6), times, own, each = 8000L)
    expect_near(out$mean, sum(gain * data$z), 1e-3)
    expect_near(stats::var(c(out$draws)) / c(variance), 1, 0.06)
  }
})

point_priors <- list(sigma2 = c(3, 4, 0), tau2 = c(2, 0.3, 1), phi.s = c(1, 5), phi.t = c(0.2, 2))

test_that("the sampler of censored data passes simulation-based calibration", {
  set.seed(2)
  ranks <- replicate(150L, {
    theta <- c(1 / stats::rgamma(2L, 3:2, c(4, 0.3 * stats::rchisq(1L, 1))), stats::runif(2L, c(1, 0.2), c(5, 2)))
    beta <- stats::rnorm(1L)
    data <- simulate_points(5L, 1:3, theta, beta)
    data <- data[order(data$z < 0), ]
    spec <- list(
      places = as.matrix(data[1:3]), y = pmax(data$z, 0), x = rep(1, 15L), observed = sum(data$z >= 0),
      priors = point_priors, centre = c(0.5, -2.5, 0, 0), covariance = diag(c(0.4, 4, 2, 2))
    )
    run <- run_sampler("gradients/points", spec, list(chains = 1L, warmup = 30L, iter = 100L, thin = 4L), 1L)
    total <- colSums(run$store$states[-(1:4), , drop = FALSE])
    hidden <- if (any(data$z < 0)) sum(total < sum(pmin(data$z, 0))) else sample.int(26L, 1L) - 1L
    c(rowSums(rbind(run$trace$hyper < theta, run$trace$beta < beta)), hidden)
  })
  expect_uniform_gradient_ranks(ranks, 25L)
})

set.seed(3)
sites <- simulate_points(15L, 1:5)
smooth <- lagom_gradients(z ~ x * time, sites)
town <- data.frame(x = 0.3, y = 0.6, time = 2.4)

test_that("every mean gradient is the finite difference of the mean surface", {
  for (trend in c(FALSE, TRUE)) {
    level <- function(shift) predict(smooth, town + shift, if (trend) "link" else "process")$mean
    difference <- function(f, unit) {
      force(f)
      function(shift) (f(shift + 1e-3 * unit) - f(shift - 1e-3 * unit)) / 2e-3
    }
    in_time <- difference(level, c(0, 0, 1))
    expected <- list(
      x = difference(level, c(1, 0, 0)), y = difference(level, c(0, 1, 0)), time = in_time,
      `x:time` = difference(in_time, c(1, 0, 0)), `y:time` = difference(in_time, c(0, 1, 0))
    )
    for (along in names(expected)[if (trend) c(1L, 4L) else 1:5]) {
      expect_near(predict(smooth, town, along = along, trend = trend)$mean, expected[[along]](0), 1e-3)
    }
  }
})

test_that("directions and the steepest slope follow from the two spatial gradients", {
  parts <- rbind(predict(smooth, town, along = "x"), predict(smooth, town, along = "y"))
  expect_near(predict(smooth, town, along = c(3, -4))$mean, sum(c(0.6, -0.8) * parts$mean), 1e-9)
  squares <- predict(smooth, town, along = "steepest", draws = 1000L)^2
  expect_near(mean(squares) / sum(parts$mean^2 + parts$sd^2), 1, 0.15)
})

test_that("the Laplace method agrees with the sampler, with and without censoring", {
  for (limit in list(NULL, stats::median(sites$z))) {
    exact <- short_gradients(z ~ 1, sites, limit = limit, iter = 1200L)
    approximate <- lagom_gradients(z ~ 1, sites, limit = limit, method = "laplace")
    gap <- function(of) max(abs(of(approximate)[["0.5quant"]] - of(exact)[["0.5quant"]]) / of(exact)$sd)
    expect_lt(gap(function(fit) fit$summary.hyperpar), 0.35)
    expect_lt(gap(function(fit) predict(fit, sites[1:20, ], along = "x")), 0.3)
  }
  expect_match(exact$heading[2L], "38 are censored")
})

test_that("independent fields have only spatial gradients, and degrees give them per kilometre", {
  set.seed(4)
  plane <- transform(sites, x = 100 * x, y = 100 * y, z = time * y + stats::rnorm(75L, sd = 0.02))
  degrees <- with(plane, data.frame(lon = 10 + x / 55.6, lat = 59.55 + y / 111.2, time, z))
  fit <- lagom_gradients(z ~ 1, degrees, model = "independent")
  expect_near(predict(fit, data.frame(lon = 10.9, lat = 60), along = "y")$mean, 1:5 / 100, 0.003)
  expect_refusal(predict(fit), "argument", "\"steepest\"")
  expect_refusal(predict(fit, along = "x", trend = TRUE), "unsupported", "planar")
})

test_that("point fits survive saving, can be scored and are drawn", {
  copy <- unserialize(serialize(smooth, NULL))
  expect_identical(predict(copy, town)$mean, predict(smooth, town)$mean)
  expect_near(lagom_scores(smooth, sites, "mean")$mse, mean((fitted(smooth) - sites$z)^2), 1e-8)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- plot(smooth, "process", times = 2, newdata = sites[1:15, ], engine = "base")
  expect_near(drawn$value, predict(smooth, sites[1:15, ], "process", times = 2)$mean, 0.2)
  expect_length(levels(plot(smooth, places = town[1:2], engine = "base")$panel), 2L)
})

test_that("bad point input is refused", {
  expect_refusal(lagom_gradients(z ~ 1, sites, limit = 99), "data", "Every response")
  expect_refusal(lagom_gradients(z ~ 1, sites, limit = "lod"), "argument", "`limit`")
  expect_refusal(lagom_gradients(z ~ 1, sites, family = "poisson"), "argument", "on areas")
  expect_refusal(lagom_gradients(z ~ 1, sites, coords = "x"), "data", "two coordinates")
  expect_refusal(lagom_gradients(z ~ 1, transform(sites, x = replace(x, 2L, NA))), "data", "row 2")
  expect_refusal(lagom_gradients(z ~ 1, sites[rep(1:75, 140L), ]), "limit", "sparse")
  expect_refusal(predict(smooth, town, along = c(0, 0)), "argument", "two numbers")
  expect_refusal(predict(smooth, town, times = NA_real_), "data", "`times`")
})

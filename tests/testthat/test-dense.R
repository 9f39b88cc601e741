test_that("each covariance gives the exact posterior, evidence and predictions", {
  d <- scattered_sites(24)
  u <- site_distances(d) / 4
  bessel <- function(nu, v = sqrt(8 * nu) * u) ifelse(u == 0, 1, v^nu * besselK(v, nu) / 2^(nu - 1) / gamma(nu))
  fixed <- held(log(4), log(1.5))
  check <- function(formula, correlation) expect_kriging(formula, d, 1.5^2 * correlation)
  check(z ~ 0 + f(cbind(x, y), model = "gp", hyper = fixed), exp(-u))
  check(z ~ 0 + f(cbind(x, y), model = "exponential", prior.range = c(4, NA), prior.sigma = c(1.5, NA)), exp(-u))
  check(z ~ 0 + f(cbind(x, y), model = "gaussian", hyper = fixed), exp(-u^2))
  check(z ~ 0 + f(cbind(x, y), model = "spherical", hyper = fixed), (u < 1) * (1 - 1.5 * u + 0.5 * u^3))
  check(z ~ 0 + f(cbind(x, y), model = "stable", smoothness = 1.4, hyper = fixed), exp(-u^1.4))
  check(z ~ 0 + f(cbind(x, y), model = "gp", covariance = "matern", hyper = fixed), bessel(1))
  check(z ~ 0 + f(cbind(x, y), model = "gp", covariance = "matern", smoothness = 2.5, hyper = fixed), bessel(2.5))
  check(z ~ 0 + f(x, model = "gp", hyper = fixed), exp(-abs(outer(d$x, d$x, "-")) / 4))
  check(
    z ~ 0 + f(cbind(x, y), model = "gp", nugget = TRUE, hyper = c(fixed, held(log(0.75)))), exp(-u) + diag(0.25, 24)
  )
})

test_that("anisotropy stretches the range along its bearing", {
  d <- scattered_sites(20)
  along <- d$x * sinpi(1 / 6) + d$y * cospi(1 / 6)
  across <- d$x * cospi(1 / 6) - d$y * sinpi(1 / 6)
  covariance <- exp(-site_distances(data.frame(x = along / 2, y = across * 2)) / 3)
  expect_kriging(z ~ 0 + f(cbind(x, y), model = "gp", anisotropy = c(30, 4), hyper = held(log(3), 0)), d, covariance)

  set.seed(3)
  d <- data.frame(x = runif(120, 0, 10), y = runif(120, 0, 10))
  stretched <- with(d, data.frame(x = (x + y) / sqrt(8), y = (x - y) * sqrt(2)))
  d$z <- drop(rnorm(120) %*% chol(exp(-site_distances(stretched) / 3))) + rnorm(120, sd = 0.1)
  shape <- lagom(z ~ f(cbind(x, y), model = "gp", anisotropy = TRUE), data = d)$summary.anisotropy
  expect_true(all(shape$`0.025quant` < c(45, 4) & shape$`0.975quant` > c(45, 4)))
  expect_gt(shape$`0.025quant`[2L], 1.5)
})

test_that("degrees are distances along great circles, or chords for smooth fields", {
  d <- transform(scattered_sites(16), lon = 30 * x - 150, lat = 12 * y - 60)
  cosines <- outer(sinpi(d$lat / 180), sinpi(d$lat / 180)) +
    outer(cospi(d$lat / 180), cospi(d$lat / 180)) * cospi(outer(d$lon, d$lon, "-") / 180)
  angle <- acos(pmin(cosines, 1)) * (1 - diag(16))
  fixed <- held(log(5000), 0)
  expect_kriging(z ~ 0 + f(cbind(lon, lat), model = "gp", hyper = fixed), d, exp(-6371 * angle / 5000))
  chords <- exp(-(2 * 6371 * sin(angle / 2) / 5000)^2)
  expect_kriging(z ~ 0 + f(cbind(lon, lat), model = "gaussian", hyper = fixed), d, chords)
  skip_if_not_installed("sf")
  points <- sf::st_as_sf(d, coords = c("lon", "lat"), crs = 4326)
  fit <- expect_kriging(z ~ 0 + f(geometry, model = "gp", hyper = fixed), points, exp(-6371 * angle / 5000))
  expect_near(predict(fit, sf::st_transform(points[13:16, ], 3857))$mean, predict(fit, points[13:16, ])$mean, 1e-6)
})

test_that("repeated sites share a node, within groups and replicates", {
  sites <- scattered_sites(9)
  d <- sites[c(rep(1:6, 3L), 2L, 7L, 8L, 9L, 1L), ]
  d$day <- c(rep(1:3, each = 6L), 1L, 2L, 4L, 5L, 4L)
  d$z <- d$z + sin(seq_len(23L))
  space <- exp(-site_distances(d) / 4)
  fixed <- held(log(4), 0)
  fit <- expect_kriging(z ~ 0 + f(cbind(x, y), model = "gp", hyper = fixed), d, space)
  expect_identical(nrow(fit$summary.random[[1L]]), 6L)
  same_day <- outer(d$day, d$day, "==")
  expect_kriging(z ~ 0 + f(cbind(x, y), model = "gp", hyper = fixed, replicate = day), d, space * same_day)
  ar1 <- list(model = "ar1", hyper = held(1))
  expect_kriging(
    z ~ 0 + f(cbind(x, y), model = "gp", hyper = fixed, group = day, control.group = ar1), d,
    space * correlation_of(1)^abs(outer(d$day, d$day, "-"))
  )
  d$pair <- 1L + d$day %% 2L
  alike <- list(model = "exchangeable", hyper = held(1))
  expect_kriging(
    z ~ 0 + f(cbind(x, y), model = "gp", hyper = fixed, group = pair, control.group = alike), d,
    space * correlation_of(1)^outer(d$pair, d$pair, "!=")
  )
  expect_kriging(z ~ 0 + f(cbind(x, y), day, model = "gp", hyper = fixed), d, space * outer(d$day, d$day))
})

test_that("draws at new points are joint", {
  d <- rbind(scattered_sites(12), data.frame(x = c(20, 20.5, 5), y = 5, z = 0))
  covariance <- exp(-site_distances(d) / 4)
  fit <- expect_kriging(z ~ 0 + f(cbind(x, y), model = "gp", hyper = held(log(4), 0)), d, covariance, new = 3L)
  set.seed(1)
  draws <- predict(fit, d[13:15, ], draws = 4000)
  expect_near(cov(t(draws)), noisy_kriging(d$z[1:12], covariance)$covariance[13:15, 13:15], 0.07)
})

test_that("gradients are exact", {
  d <- transform(scattered_sites(24), day = 1:3, count = rpois(24, 4))
  expect_dense_gradient(count ~ f(cbind(x, y), model = "spherical", nugget = TRUE), d, family = "poisson")
  expect_dense_gradient(z ~ f(cbind(x, y), model = "gaussian"), d)
  expect_dense_gradient(z ~ f(cbind(x, y), model = "gp", covariance = "matern", anisotropy = TRUE), d)
  expect_dense_gradient(z ~ f(cbind(x, y), model = "gp", group = day, control.group = list(model = "ar1")), d)
})

test_that("the default fit follows the units, and agrees with MCMC", {
  d <- transform(scattered_sites(30), count = rpois(30, exp(1.5 + z)))
  fit <- lagom(count ~ f(cbind(x, y), model = "exponential"), "poisson", data = d)
  for (unit in c(1e-5, 1e5)) {
    scaled <- update(fit, data = transform(d, x = x * unit, y = y * unit))
    expect_equal(scaled$summary.hyperpar$`0.5quant`, fit$summary.hyperpar$`0.5quant` * c(unit, 1), tolerance = 1e-3)
  }
  set.seed(1)
  sampled <- update(fit, method = "mcmc", control.mcmc = list(chains = 2, iter = 1500, warmup = 400))
  new <- data.frame(x = c(2, 7), y = 5)
  expect_near(predict(sampled, new)$mean, predict(fit, new)$mean, 0.06)
  expect_near(predict(sampled, new)$sd, predict(fit, new)$sd, 0.05)
  expect_near(sampled$internal.summary.hyperpar$mean, fit$internal.summary.hyperpar$mean, 0.15)
})

test_that("a map is close to the predictions, and noise is not taken for the field", {
  d <- transform(scattered_sites(60), z = 1000 * z)
  fit <- lagom(z ~ 0 + f(cbind(x, y), model = "gp"), data = d)
  expect_near(fit$summary.hyperpar$`0.5quant`[1L]^-0.5, 500, 150)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  map <- plot(fit, "surface", which = "mean", engine = "base")[100L * (1:9), ]
  expect_near(map$value, predict(fit, map)$mean, 25)
})

test_that("what a dense field cannot take is refused", {
  d <- scattered_sites(10)
  refused <- function(kind, pattern, formula, data = d) expect_refusal(lagom(formula, data = data), kind, pattern)
  refused("data", "coordinates in row 3", z ~ f(cbind(x, y), model = "gp"), transform(d, x = replace(x, 3L, NA)))
  refused("data", "one place", z ~ f(cbind(x, y), model = "gp"), transform(d, x = 1, y = 1))
  refused("argument", "contradicts", z ~ f(cbind(x, y), model = "spherical", covariance = "gaussian"))
  refused("argument", "no `smoothness`", z ~ f(cbind(x, y), model = "exponential", smoothness = 2))
  refused("argument", "`anisotropy`", z ~ f(cbind(x, y), model = "gp", anisotropy = c(0, 0.5)))
  refused("argument", "`prior.range`", z ~ f(cbind(x, y), model = "gp", prior.range = 3))
  refused("argument", "needs `nugget", z ~ f(cbind(x, y), model = "gp", prior.nugget = c(1, 0.1)))
  refused("unsupported", "`constr`", z ~ f(cbind(x, y), model = "gp", constr = TRUE))
  refused("unsupported", "`time` is not an option", z ~ f(cbind(x, y), model = "gp", time = x))
  refused("unsupported", "`values` is not an option", z ~ f(cbind(x, y), model = "gp", values = 1:10))
  many <- data.frame(x = seq_len(2e5), y = 1, z = 0:1)
  refused("limit", "model = \"matern\"", z ~ f(cbind(x, y), model = "gp"), many)
  fit <- lagom(z ~ f(cbind(x, y), model = "gp"), data = d)
  expect_refusal(predict(fit, data.frame(x = c(1, NA), y = 1)), "data", "row 2")
  expect_refusal(predict(fit, many, draws = 2), "limit", "fewer points")
})

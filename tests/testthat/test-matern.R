wavy_data <- wavy_sites()
field_fit <- lagom(z ~ f(cbind(x, y), model = "matern"), data = wavy_data)

test_that("with known parameters the field is exact kriging, at repeated sites too", {
  d <- wavy_data[c(1:60, 1:5), ]
  new <- rbind(expand.grid(x = c(0.1, 0.5, 1.1), y = c(0.2, 0.7)), d[1L, 1:2])
  fit <- known_noise(z ~ -1 + f(cbind(x, y), model = "matern", prior.range = c(0.6, NA), prior.sigma = c(1.5, NA)), d)
  exact <- kriged_field(matern_covariance(as.matrix(stats::dist(rbind(d[1:2], new))), 0.6, 1.5), d$z)
  expect_kriged(predict(fit, new), exact, 0.15)
  line <- known_noise(z ~ -1 + f(x, model = "matern", prior.range = c(0.6, NA), prior.sigma = c(1.5, NA)), d)
  exact <- kriged_field(matern_covariance(as.matrix(stats::dist(c(d$x, new$x))), 0.6, 1.5, 1.5), d$z)
  expect_kriged(predict(line, new), exact, 0.005)
})

test_that("a grouped field is forecast as the separable process is", {
  d <- transform(wavy_data, day = rep(1:3, 20L))
  new <- data.frame(x = c(0.3, 0.3, 0.8), y = c(0.4, 0.4, 0.6), day = c(2, 4, 5))
  fit <- known_noise(
    z ~ -1 + f(
      cbind(x, y), model = "matern", prior.range = c(0.6, NA), prior.sigma = c(1.5, NA), group = day,
      control.group = list(model = "ar1", hyper = held(rho = 2))
    ), d
  )
  all <- rbind(d[names(new)], new)
  in_time <- correlation_of(2)^as.matrix(stats::dist(all$day))
  exact <- kriged_field(matern_covariance(as.matrix(stats::dist(all[1:2])), 0.6, 1.5) * in_time, d$z)
  expect_kriged(predict(fit, new), exact, 0.12)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- plot(fit, "surface", periods = 2:3, engine = "base")
  last <- utils::tail(drawn, 3L)
  expect_identical(levels(drawn$panel), paste0("cbind(x, y): mean, ", 2:3))
  expect_equal(last$value, predict(fit, transform(last, day = 3))$mean)
  expect_equal(plot(fit, "surface", newdata = new, engine = "base")$value, predict(fit, new)$mean)
})

test_that("degrees lie on the globe, over the date line and all round it", {
  set.seed(2)
  regions <- list(
    list(lon = (stats::runif(43L, 170, 190) + 180) %% 360 - 180, lat = stats::runif(43L, 62, 70), range = 500),
    list(lon = stats::runif(43L, -180, 180), lat = stats::runif(43L, -80, 80), range = 4000, edge = 600)
  )
  for (region in regions) {
    d <- data.frame(region[1:2], z = c(wavy_data$z[1:40], NA, NA, NA))
    fit <- known_noise(
      z ~ -1 + f(
        cbind(lon, lat), model = "matern", prior.range = c(region$range, NA), prior.sigma = c(1, NA),
        max.edge = region$edge
      ), d
    )
    turn <- d[1:2] * pi / 180
    cosines <- tcrossprod(sin(turn$lat)) + tcrossprod(cos(turn$lat)) * cos(outer(turn$lon, turn$lon, "-"))
    exact <- kriged_field(matern_covariance(6371 * acos(pmin(cosines, 1)), region$range, 1), d$z[1:40])
    expect_kriged(fit$summary.linear.predictor[41:43, ], exact, 0.12)
  }
})

test_that("units and coordinate systems do not change the fit", {
  for (unit in c(1e-5, 1e6)) {
    scaled <- lagom(z ~ f(unit * cbind(x, y), model = "matern"), data = wavy_data)
    expect_near(
      scaled$internal.summary.hyperpar$mean - c(0, log(unit), 0), field_fit$internal.summary.hyperpar$mean, 0.03
    )
  }
  skip_if_not_installed("sf")
  metres <- sf::st_as_sf(transform(wavy_data, x = 4e5 + 1e5 * x, y = 6.6e6 + 1e5 * y), coords = 1:2, crs = 32632)
  degrees <- sf::st_transform(metres, 4326)
  fits <- lapply(list(metres, degrees), function(d) lagom(z ~ f(geometry, model = "matern"), data = d))
  expect_near(
    fits[[1]]$internal.summary.hyperpar$mean - c(0, log(1000), 0), fits[[2]]$internal.summary.hyperpar$mean, 0.06
  )
  grid <- sf::st_make_grid(metres, n = 3, what = "centers")
  expect_near(predict(fits[[2]], grid)$mean, predict(fits[[1]], grid)$mean, 0.08)
  expect_equal(predict(fits[[1]], sf::st_transform(grid, 4326)), predict(fits[[1]], grid), tolerance = 1e-5)
  given <- inla.mesh.2d(degrees, max.edge = c(0.1, 0.5), offset = c(0.1, 1), cutoff = 0.03)
  own <- lagom(z ~ f(geometry, model = "matern", mesh = given), data = degrees)
  expect_near(own$internal.summary.hyperpar$mean, fits[[2]]$internal.summary.hyperpar$mean, 0.15)
  far <- sf::st_buffer(sf::st_geometry(metres)[1L], 2e5)
  wide <- lagom(z ~ f(geometry, model = "matern", domain = far, max.edge = 2e4), data = metres)
  edge <- sf::st_cast(far, "POINT")[1L]
  expect_gt(predict(wide, edge)$sd, 1)
  expect_refusal(predict(fits[[1]], edge), "data", "outside the mesh in row 1.*`domain`")
})

test_that("the noise is not taken for the field, in any units", {
  set.seed(2)
  d <- data.frame(x = stats::runif(25L), y = stats::runif(25L))
  d$z <- sin(4 * d$x) + stats::rnorm(25L, sd = 0.3)
  noise <- vapply(c(1, 1e4), function(unit) {
    fit <- lagom(unit * z ~ f(cbind(x, y), model = "matern", max.edge = 0.12), data = d)
    fit$summary.hyperpar$`0.5quant`[1L]^-0.5 / unit
  }, 0)
  expect_near(noise, c(0.3, 0.3), 0.12)
  expect_near(noise[2L], noise[1L], 0.01)
})

test_that("sampling agrees with the approximation on counts", {
  set.seed(3)
  d <- transform(wavy_data, cases = stats::rpois(60L, exp(2 + z / 2)))
  fit <- lagom(cases ~ f(cbind(x, y), model = "matern", max.edge = 0.15), "poisson", data = d)
  sampled <- update(fit, method = "mcmc", control.mcmc = list(chains = 2, iter = 1000))
  expect_near(sampled$internal.summary.hyperpar$mean, fit$internal.summary.hyperpar$mean, 0.08)
  new <- data.frame(x = c(0.2, 0.6), y = 0.5)
  expect_kriged(predict(sampled, new), predict(fit, new), 0.15)
})

test_that("fields can be constrained, doubled, copied and summarised", {
  d <- transform(wavy_data, w = cos(1:60))
  fit <- lagom(
    z ~ f(cbind(x, y), model = "matern", constr = TRUE, max.edge = 0.2) + f(cbind(x, y), w, model = "matern"),
    data = d, control.inla = list(int.strategy = "eb")
  )
  expect_named(fit$summary.random, c("cbind(x, y)", "cbind(x, y):w"))
  a <- inla.spde.make.A(fit$misc$matern[[1]]$mesh, d[1:2])
  expect_near(mean(as.vector(a %*% fit$summary.random[[1]]$mean)), 0, 1e-8)
  expect_gt(lagom_variance(fit, 100)$share$mean[1L], 0.8)
  copied <- lagom(
    z ~ -1 + f(cbind(x, y), model = "matern", max.edge = 0.2, prior.range = c(0.6, NA)) +
      f(cbind(y, x), w, copy = "cbind(x, y)"),
    data = d
  )
  new <- data.frame(x = 0.3, y = 0.6, w = 2)
  values <- inla.mesh.project(
    copied$misc$matern[[1]]$mesh, rbind(c(0.3, 0.6), c(0.6, 0.3)), copied$summary.random[[1]]$mean
  )
  expect_near(predict(copied, new)$mean, sum(values * 1:2), 1e-3)
  expect_equal(predict(field_fit, wavy_data[3:1, ])$sd, field_fit$summary.linear.predictor$sd[3:1])
})

test_that("missing coordinates, far points and coarse meshes are reported", {
  fit <- function(data = wavy_data, ...) lagom(z ~ f(cbind(x, y), model = "matern"), data = data, ...)
  gap <- transform(wavy_data, x = replace(x, 7L, NA))
  expect_refusal(fit(gap), "data", "missing coordinates in row 7")
  left_out <- fit(gap, na.covariates = "zero")
  expect_equal(left_out$summary.linear.predictor$mean[7L], left_out$summary.fixed$mean)
  expect_refusal(predict(field_fit, gap), "data", "missing coordinates in row 7")
  expect_refusal(predict(field_fit, data.frame(x = c(0.5, 9), y = 0.5)), "data", "outside the mesh in row 2")
  expect_refusal(predict(field_fit, data.frame(x = 0.5)), "data", "no column `y`")
  expect_refusal(fit(transform(wavy_data, x = 1, y = 2)), "data", "one place")
  expect_true(fit(transform(wavy_data, y = x))$ok)
  expect_refusal(lagom(z ~ f(cbind(x, y, x), model = "matern"), data = wavy_data), "unsupported", "`group`")
  expect_refusal(lagom(z ~ f(cbind(x, y), model = "matern", edge = 1), data = wavy_data), "unsupported", "`edge`")
  fine <- transform(wavy_sites(400L), z = sin(30 * x) * sin(30 * y) + z / 10)
  expect_warning(
    lagom(z ~ f(cbind(x, y), model = "matern", max.edge = 0.15), data = fine), "max.edge", class = "lagom_warning_data"
  )
  expect_true(with(lagom_check(field_fit), ok[check == "mesh"]))
})

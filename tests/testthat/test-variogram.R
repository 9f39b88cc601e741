test_that("sample variograms are gstat's", {
  skip_if_not_installed("gstat")
  meuse <- package_data("meuse", "sp")
  same <- function(ours, theirs) {
    for (column in c("np", "dist", "gamma")) expect_equal(ours[[column]], theirs[[column]], tolerance = 1e-10)
  }
  peer <- function(formula, ..., data = meuse) gstat::variogram(formula, ~ x + y, data, ...)
  same(lagom_variogram(log(zinc) ~ 1, meuse), peer(log(zinc) ~ 1))
  breaks <- c(100, 200, 400, 900)
  same(lagom_variogram(log(zinc) ~ sqrt(dist), meuse, breaks), peer(log(zinc) ~ sqrt(dist), boundaries = breaks))
  same(lagom_variogram(zinc ~ 1, meuse, estimator = "robust"), peer(zinc ~ 1, cressie = TRUE))
  same(lagom_variogram(zinc ~ 1, meuse, directions = 45 * 0:3), peer(zinc ~ 1, alpha = 45 * 0:3))
  twice <- meuse[c(1:155, 1:3), ]
  twice$zinc[156:158] <- 500
  same(lagom_variogram(zinc ~ 1, twice, c(0, breaks)), peer(zinc ~ 1, boundaries = c(0, breaks), data = twice))
  both <- gstat::gstat(gstat::gstat(NULL, "zinc", zinc ~ 1, ~ x + y, meuse), "lead", lead ~ 1, ~ x + y, meuse)
  ours <- lagom_variogram(cbind(zinc, lead) ~ 1, meuse)
  theirs <- gstat::variogram(both)
  expect_equal(ours$gamma[ours$id == "zinc.lead"], theirs$gamma[theirs$id == "zinc.lead"])
})

test_that("kernel, covariance and space-time estimates follow their definitions", {
  set.seed(1)
  xy <- matrix(runif(40), 20)
  z <- matrix(rnorm(120), 6)
  z[2, 3] <- NA
  distance <- as.matrix(dist(xy))
  one <- long_table(xy, z = z)
  first <- one[one$time == 1, ]
  centred <- z[1, ] - mean(z[1, ])
  weights <- dnorm(distance, 0.15, 0.2) * upper.tri(distance) * (distance < 0.95)
  kernel <- lagom_variogram(z ~ 1, first, c(0, 0.3), estimator = "kernel", bandwidth = 0.2)
  expect_equal(kernel$gamma, sum(weights * outer(centred, centred, "-")^2) / sum(weights) / 2)
  near <- distance > 0 & distance <= 0.3
  covariance <- lagom_variogram(z ~ 1, first, c(0, 0.3), estimator = "covariance")
  expect_equal(covariance$gamma, c(mean(centred^2), mean(outer(centred, centred)[near])))
  lagged <- lagom_variogram(z ~ 1, one[sample(120), ], c(0, 0.3), time.lags = 2)
  squares <- sapply(1:4, function(t) outer(z[t, ], z[t + 2, ], "-")[near]^2)
  expect_equal(lagged$gamma, c(mean((z[1:4, ] - z[3:6, ])^2, na.rm = TRUE), mean(squares, na.rm = TRUE)) / 2)
  expect_equal(lagged$np[2], sum(!is.na(squares)))
})

test_that("degrees, sf points and residuals are read alike", {
  skip_if_not_installed("sf")
  ends <- data.frame(lon = c(0, 0, 90), lat = c(0, 1, 0), z = c(1, 3, 0))
  expect_equal(lagom_variogram(z ~ 1, ends, c(0, 200))$dist, 6371 * pi / 180)
  expect_equal(lagom_variogram(z ~ 1, sf::st_as_sf(ends, coords = 1:2, crs = 4326), c(0, 200))$gamma, 2)
  meuse <- package_data("meuse", "sp")
  direct <- lagom_variogram(log(zinc) ~ dist, meuse)$gamma
  expect_equal(lagom_variogram(lm(log(zinc) ~ dist, meuse), meuse)$gamma, direct)
  expect_equal(lagom_variogram(lagom(log(zinc) ~ dist, data = meuse), meuse)$gamma, direct, tolerance = 1e-3)
})

test_that("least squares fits agree with gstat and with a direct search", {
  skip_if_not_installed("gstat")
  meuse <- package_data("meuse", "sp")
  table <- gstat::variogram(log(zinc) ~ 1, ~ x + y, meuse)
  theirs <- gstat::fit.variogram(table, gstat::vgm(0.6, "Sph", 900, 0.05), fit.method = 6)
  ours <- lagom_variogram(log(zinc) ~ 1, meuse, model = "spherical", method = "ols")
  expect_equal(unname(coef(ours)), c(theirs$psill, theirs$range[2]), tolerance = 2e-3)
  loss <- function(x) sum(table$np * (table$gamma / (x[1] * (1 - exp(-table$dist / x[2]))) - 1)^2)
  ours <- lagom_variogram(log(zinc) ~ 1, meuse, model = "exponential", fixed = list(nugget = 0))
  expect_equal(unname(coef(ours)[-1]), optim(c(0.6, 400), loss, control = list(reltol = 1e-14))$par, tolerance = 1e-4)
  expect_equal(summary(ours)$practical.range, coef(ours)[["range"]] * log(20))
  vgm <- gstat::vgm
  for (model in list(vgm(1, "Mat", 300, 0.1, kappa = 1.3), vgm(0.01, "Pow", 0.7), vgm(1, "Exc", 200, kappa = 1.4))) {
    fitted <- lagom_variogram(log(zinc) ~ 1, meuse, model = model)$fitted
    expect_equal(fitted, gstat::variogramLine(model, dist_vector = table$dist)$gamma)
  }
})

test_that("likelihood fits are nlme's", {
  skip_if_not_installed("nlme")
  meuse <- package_data("meuse", "sp")
  for (method in c("ml", "reml")) {
    start <- nlme::corExp(c(200, 0.2), ~ x + y, nugget = TRUE)
    theirs <- nlme::gls(log(zinc) ~ sqrt(dist), meuse, start, method = toupper(method))
    ours <- lagom_variogram(log(zinc) ~ sqrt(dist), meuse, method = method, trend = "gls")
    expect_near(c(logLik(ours)), c(logLik(theirs)), 1e-4)
    expect_equal(coef(ours)[["range"]], coef(theirs$modelStruct, FALSE)[[1]], tolerance = 0.01)
    expect_equal(ours$gamma, lagom_variogram(theirs, meuse)$gamma, tolerance = 1e-3)
  }
})

test_that("the covariance of the estimates is that of simulated ones", {
  set.seed(2)
  sites <- data.frame(x = runif(25), y = runif(25), z = rnorm(25))
  table <- lagom_variogram(z ~ 1, sites, c(0, 0.2, 0.5), fixed = list(nugget = 0.1, sill = 1, range = 0.3))
  pairs <- class_pairs(attr(table, "field"), attr(table, "lags"), attr(table, "classes"))
  z <- matrix(rnorm(25 * 2e4), ncol = 25) %*% chol(exp(-as.matrix(dist(sites[1:2])) / 0.3) + diag(0.1, 25))
  estimates <- sapply(split(pairs, pairs$moment), function(own) rowMeans((z[, own$i] - z[, own$j])^2) / 2)
  exact <- variogram_variance(attr(table, "model"), attr(table, "field"), pairs)
  expect_near(c(exact / cov(estimates)), rep(1, 4), 0.05)
})

test_that("every method recovers a known model", {
  set.seed(3)
  grid <- expand.grid(x = 1:30, y = 1:30)
  grid$z <- gaussian_field(grid, function(r) 2 * exp(-r / 1.5))
  fit <- function(...) coef(lagom_variogram(z ~ 1, grid, c(0, 1.2, 1.7, 2.5, 4), fixed = list(nugget = 0), ...))
  for (method in c("wls", "gls", "subsampling", "empirical")) {
    expect_near(log(fit(method = method)[-1]), log(c(2, 1.5)), 0.3)
  }
  expect_near(log(fit(method = "ml", neighbours = 40)[-1]), log(c(2, 1.5)), 0.3)
  expect_equal(empirical_log_ratio(cbind(c(-1, 3))), -2 * log(1.5 * 0.5))

  turn <- cbind(c(sinpi(1 / 3), cospi(1 / 3)), 3 * c(cospi(1 / 3), -sinpi(1 / 3)))
  grid$z <- gaussian_field(as.matrix(grid[1:2]) %*% turn, function(r) exp(-r / 4))
  turned <- lagom_variogram(z ~ 1, grid, 0:6, anisotropy = TRUE)
  expect_near(coef(turned)[["angle"]], 60, 10)
  expect_near(log(coef(turned)[["ratio"]]), log(3), 0.4)
  expect_match(names(rose_figure(turned)$scales), "angle (5|6)[0-9], ratio")
})

test_that("space-time and coregionalised models are recovered, and drawn", {
  set.seed(4)
  xy <- matrix(runif(40, 0, 6), 20)
  first <- separable_series(xy, 300, 0.5, 2)
  timed <- lagom_variogram(a ~ 1, long_table(xy, a = first), 0:5, model = "exponential")
  expect_near(coef(timed)[c("sill", "range", "interaction")], c(4 / 3, 2, 0), 0.3)
  mixed <- long_table(xy, a = first, b = 0.5 * first + separable_series(xy, 300, 0.5, 2))
  both <- lagom_variogram(cbind(a, b) ~ 1, mixed, 0:5, fixed = list(nugget = matrix(0, 2, 2)))
  expect_near(c(coef(both)$sill), c(1, 0.5, 0.5, 1.25) * 4 / 3, 0.2)
  expect_near(mean(codispersion_figure(both)$data$y[1:5]), 0.5 / sqrt(1.25), 0.08)
  expect_output(print(summary(both)), "Practical range")
  pdf(NULL)
  on.exit(dev.off())
  expect_no_error(plot(timed, engine = "base"))
  expect_no_error(plot(both, engine = "base"))
})

test_that("bad variograms are refused", {
  sites <- data.frame(x = 1:10, y = (1:10)^2, z = sin(1:10))
  expect_refusal(lagom_variogram(z ~ 1, sites, c(0, 0.1)), "data", "too few pairs")
  expect_refusal(lagom_variogram(z ~ 1, sites, c(0, 5), model = "matern"), "data", "too few pairs")
  expect_refusal(lagom_variogram(z ~ 1, sites, c(5, 1)), "argument", "`breaks`")
  expect_refusal(lagom_variogram(z ~ 1, sites, bandwidth = 1), "unsupported", "`bandwidth`")
  expect_refusal(lagom_variogram(z ~ 1, sites, model = "tent"), "unsupported", "line")
  expect_refusal(lagom_variogram(z ~ 1, sites, fixed = list(rang = 1)), "argument", "rang")
  expect_refusal(lagom_variogram(z ~ 1, sites, fixed = list(sill = -1)), "argument", "sill")
  expect_refusal(lagom_variogram(x ~ x0, cbind(sites, x0 = 1:10)), "data", "does not vary")
  expect_refusal(lagom_variogram(z ~ 1, cbind(sites, t = c(1:9, 10.37)), time = "t"), "data", "regular grid")
  expect_refusal(lagom_variogram(z ~ 1, replace(sites, cbind(4, 1), NA)), "data", "row 4")
})

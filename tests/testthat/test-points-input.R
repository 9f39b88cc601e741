test_that("every form of covariate and population gives the same layout", {
  skip_if_not_installed("sf")
  skip_if_not_installed("spatstat.geom")
  set.seed(1)
  points <- uniform_points(20)
  level <- function(x, y) 1 + (x > 0.5) + 2 * (y > 0.5)
  middles <- expand.grid(x = c(0.25, 0.75), y = c(0.25, 0.75))
  polygons <- sf::st_sf(z = 1:4, geometry = square_cells(2L))
  image <- spatstat.geom::as.im(level, spatstat.geom::owin(), dimyx = 2L)
  layout <- function(...) event_layout(list(data = points, window = unit_box, ...), list(cells = 16))
  expected <- with(layout(formula = ~1)$cells, level(x, y))
  for (covariates in list(list(z = level), list(z = image), polygons, cbind(middles, z = 1:4))) {
    expect_equal(layout(formula = ~z, covariates = covariates)$x[, 2L], expected)
  }
  for (population in list(level, image, transform(polygons, z = z / 4), cbind(middles, z = 1:4))) {
    expect_equal(layout(formula = ~1, population = population)$density, expected)
  }
  expect_refusal(layout(formula = ~z, covariates = polygons[1:3, ]), "data", "`z` has no value at")
  expect_refusal(
    layout(formula = ~1, population = polygons[1L, ]), "data", "`population` is zero at the points in rows"
  )
})

test_that("sf points in degrees are fitted in kilometres, and predicted from any system", {
  skip_if_not_installed("sf")
  set.seed(2)
  points <- sf::st_as_sf(sweep(planted_points(), 2L, c(10, 60), "+"), coords = 1:2, crs = 4326)
  fit <- quick_points(~1, points, "segmentation", window = c(9.9, 11.1, 59.9, 61.1), iter = 50L)
  expect_match(fit$heading, "130 points in an area of 87.. square km")
  expect_equal(predict(fit, sf::st_transform(points[1:3, ], 32632)), predict(fit, points[1:3, ]))
  expect_near(colMeans(simulate(fit)[[1L]]), c(10.5, 60.5), 0.15)
})

test_that("bad data and options are refused", {
  set.seed(3)
  points <- cbind(uniform_points(20), mark = 1:20, kind = gl(2L, 10L))
  fit <- function(formula = ~1, model = "thomas", data = points, ...) {
    quick_points(formula, data, model, ..., iter = 10L)
  }
  expect_refusal(fit(data = rbind(points, NA)), "data", "missing or infinite coordinates in row 21")
  expect_refusal(fit(data = transform(points, x = replace(x, 3L, 2))), "data", "outside `window` in row 3")
  expect_refusal(fit(window = NULL), "argument", "`window` must be")
  expect_warning(twice <- fit(data = points[c(1:20, 4L), ]), "repeated in row 21", class = "lagom_warning_data")
  expect_identical(sum(twice$cells$count), 21L)
  expect_warning(fit(model = "hidden", data = cbind(points, t = 1:4), time = "t"), "takes few values")
  expect_refusal(fit(~mark), "argument", "`mark` is known only at the points")
  expect_refusal(fit(kind ~ 1), "data", "TRUE for each case")
  expect_refusal(fit(mark > 0 ~ 1), "data", "both cases and controls")
  expect_refusal(fit(mark > 5 ~ 1, population = function(x, y) x), "argument", "already stand for the population")
  expect_refusal(fit(~ x + I(2 * x)), "data", "combination of the others")
  expect_refusal(fit(~ x - 1), "unsupported", "intercept")
  expect_refusal(fit(~x, "voronoi"), "unsupported", "takes no covariates")
  expect_refusal(fit(~ f(x, model = "rw2")), "unsupported", "no f\\(\\) terms")
  expect_refusal(fit(time = "mark"), "unsupported", "take `time`")
  expect_refusal(fit(E = mark), "unsupported", "`E` is for counts")
  expect_refusal(fit(model = "kernel"), "argument", "`control.mcmc` has no use")
  expect_refusal(fit(options = list(tiles = 3)), "unsupported", "control.points\\$tiles")
  expect_refusal(fit(options = list(scale = c(2, 1))), "argument", "lower and an upper bound")
  expect_refusal(fit(options = list(interaction = 0.5, range = 0.1)), "argument", "need a fixed")
  expect_refusal(fit(options = list(intensity = 1e9)), "limit", "100,000 centres")
  expect_refusal(fit(options = list(cells = 1e9)), "limit", "cells")
  expect_refusal(fit(I(mark / 2) ~ 1, "hidden", E = mark), "data", "not a count in rows 1, 3")
  expect_refusal(fit(mark ~ 1, "hidden", E = mark - 1), "data", "`E` must be positive.*row 1")
  expect_refusal(predict(twice, points, "cluster", threshold = 2), "argument", "`threshold` has no use")
})

test_that("every model fits a single point", {
  set.seed(4)
  for (model in c("thomas", "matern", "hidden", "voronoi", "segmentation", "kernel", "sizer")) {
    fit <- quick_points(~1, cbind(0.3, 0.3), model, iter = if (!model %in% c("kernel", "sizer")) 20L)
    expect_true(all(is.finite(fitted(fit))), label = model)
  }
})

test_that("every picture draws, after the fit is saved", {
  set.seed(5)
  points <- cbind(planted_points(), t = stats::runif(130))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  draws <- function(fit, ...) {
    fit <- unserialize(serialize(fit, NULL))
    expect_output(print(summary(fit)), "130 points")
    for (type in list(...)) expect_gt(nrow(do.call(plot, c(list(fit), type, engine = "base"))), 1L)
  }
  draws(
    quick_points(~1, points, "thomas", iter = 30L), "intensity", "exceedance", "cluster", "centres", "number", "trace",
    list("envelope", simulations = 2), list("source", sources = c(0.2, 0.7), simulations = 2)
  )
  draws(
    quick_points(~1, points, "hidden", time = "t", iter = 30L, options = list(cells = 25)), "time",
    list("risk", periods = 1:2)
  )
  draws(
    quick_points(~1, points, "lgcp", iter = NULL, options = list(cells = 25, field = list(model = "exponential"))),
    "field"
  )
  draws(quick_points(~1, points, "kernel", iter = NULL, options = list(simulations = 9)), "p.value")
  draws(quick_points(~1, points, "sizer", time = "t", iter = NULL), "curvature", "streamlines", "contours", "time")
})

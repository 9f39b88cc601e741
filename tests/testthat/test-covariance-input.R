test_that("variograms take indicators, the coordinates of sf points, and fits with gaps", {
  skip_if_not_installed("sf")
  meuse <- package_data("meuse", "sp")
  points <- sf::st_as_sf(meuse, coords = c("x", "y"))
  expect_equal(lagom_variogram(zinc > 500 ~ 1, meuse)$gamma, lagom_variogram(1 * (zinc > 500) ~ 1, meuse)$gamma)
  expect_equal(unique(lagom_variogram(cbind(log(zinc), om) ~ 1, meuse)$id), c("log(zinc)", "log(zinc).om", "om"))
  trend <- function(data) lagom_variogram(log(zinc) ~ x + y, data, model = "exponential")
  new <- sf::st_make_grid(points, n = 2, what = "centers")
  plain <- stats::setNames(as.data.frame(sf::st_coordinates(new)), c("x", "y"))
  expect_equal(predict(trend(points), new)$mean, predict(trend(meuse), plain)$mean)
  direct <- lagom_variogram(om ~ dist, meuse)$gamma
  expect_equal(lagom_variogram(stats::lm(om ~ dist, meuse), meuse)$gamma, direct)
  expect_equal(lagom_variogram(lagom(om ~ dist, data = points))$gamma, direct, tolerance = 1e-3)
  expect_refusal(lagom_variogram(om ~ 1), "argument", "`data` must be")
  expect_refusal(lagom_variogram(om ~ landuse, meuse), "data", "drop those rows\\.$")
})

test_that("kriging reads a factor's levels from numbers, and regions from a column", {
  meuse <- package_data("meuse", "sp")
  variogram <- lagom_variogram(om ~ ffreq, meuse, model = "exponential")
  new <- transform(meuse[c(1, 90, 150, 151), ], x = x + 20)
  expect_equal(predict(variogram, transform(new, ffreq = as.integer(ffreq))), predict(variogram, new))
  expect_equal(predict(variogram, new, region = "soil"), predict(variogram, new, region = new$soil))
  expect_refusal(predict(variogram, transform(new, ffreq = "9")), "data", "new level \"9\"")
})

test_that("resampling takes logical and multiple series, and finds the time of a table", {
  hot <- datasets::airquality$Temp > 80
  expect_equal(lagom_resample(hot, mean)$se, lagom_resample(1 * hot, mean)$se)
  returns <- diff(log(datasets::EuStockMarkets))
  expect_equal(
    lagom_resample(returns, colMeans, block = 9)$se[[2L]], lagom_resample(returns[, 2L], mean, block = 9)$se[[1L]]
  )
  table <- data.frame(
    x = 1:2, y = 0, date = as.Date("2020-01-01") + rep(seq_along(hot), each = 2L), hot = rep(hot, each = 2L)
  )
  expect_equal(
    lagom_resample(table, function(part) mean(part$hot), block = 9)$se, lagom_resample(hot, mean, block = 9)$se
  )
  expect_refusal(lagom_resample(datasets::airquality, nrow), "argument", "`time`, or their `coords`")
})

test_that("a chart with one unnamed series has a colour for it", {
  chart <- new_chart(list(marks("", "point", "", 1:2, 1:2)))
  expect_false(anyNA(chart$colours[chart$data$series]))
})

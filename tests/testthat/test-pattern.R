holed_window <- function() {
  outer <- cbind(c(0, 4, 5, 2, 0, 0), c(0, 0.3, 3, 1.7, 4, 0))
  sf::st_sfc(sf::st_polygon(list(outer, cbind(c(1, 2, 1.4, 1), c(0.5, 0.6, 1.5, 0.5)))))
}

test_that("a window's area, cells and inside test agree with sf", {
  skip_if_not_installed("sf")
  shape <- holed_window()
  window <- read_pattern(data.frame(x = c(0, 3), y = c(0, 1)), shape)$window
  expect_equal(window$area, sf::st_area(shape))
  grid <- window_grid(window, c(7L, 5L))
  pieces <- sf::st_intersection(sf::st_make_grid(shape, n = c(7L, 5L)), shape)
  pieces <- pieces[sf::st_area(pieces) > 1e-9]
  expect_near(grid$area, sf::st_area(pieces), 1e-10)
  expect_near(grid$centroid, sf::st_coordinates(sf::st_centroid(pieces)), 1e-9)
  set.seed(1)
  xy <- box_uniform(window$box + c(-1, 1), 500L)
  places <- sf::st_as_sf(as.data.frame(xy), coords = 1:2)
  expect_identical(window_contains(window, xy), lengths(sf::st_intersects(places, shape)) > 0L)
  expect_near(window_border_distance(window, xy), c(sf::st_distance(places, sf::st_boundary(shape))), 1e-10)
  counts <- tabulate(grid_position(grid, window_uniform(window, 20000L)), length(grid$area))
  expect_gt(suppressWarnings(stats::chisq.test(counts, p = grid$area / window$area))$p.value, 0.001)
})

test_that("every form of pattern and window is read alike", {
  points <- data.frame(x = c(0.5, 2), y = c(0.2, 1))
  corners <- cbind(c(0, 0, 2, 2), c(0, 1, 1, 0))
  for (window in list(c(0, 2, 0, 1), list(x = c(0, 2), y = 0:1), corners, as.data.frame(corners))) {
    expect_equal(read_pattern(points, window)$window[c("area", "perimeter", "rectangle")], list(
      area = 2, perimeter = 6, rectangle = TRUE
    ))
  }
  skip_if_not_installed("spatstat.data")
  skip_if_not_installed("spatstat.geom")
  pattern <- read_pattern(spatstat.data::chorley)
  expect_equal(pattern$window$area, spatstat.geom::area(spatstat.data::chorley))
  expect_identical(pattern$data$marks, spatstat.data::chorley$marks)
})

test_that("degrees become kilometres, and back", {
  points <- data.frame(lon = c(10.2, 11), lat = c(60.5, 60))
  pattern <- read_pattern(points, c(10, 12, 60, 61))
  expect_near(pattern$window$area / (6371^2 * pi / 90 * (sinpi(61 / 180) - sinpi(60 / 180))), 1, 1e-3)
  expect_near(pattern_places(pattern$xy, pattern$frame), as.matrix(points), 1e-9)
})

test_that("bad patterns and windows are refused", {
  points <- data.frame(x = c(0.5, 2, 0.5), y = c(0.2, 1, 0.2))
  expect_refusal(read_pattern(points, c(0, 1, 0, 1)), "data", "outside `window` in row 2")
  expect_refusal(read_pattern(points), "argument", "`window` must be")
  expect_refusal(read_pattern(points, c(0, 0, 2, 1)), "argument", "no area")
  expect_refusal(read_pattern(points, cbind(c(0, 3, 3, 0), c(0, 2, 0, 1))), "argument", "crosses itself")
  expect_refusal(read_pattern(rbind(points, NA), c(0, 2, 0, 1)), "data", "missing or infinite coordinates in row 4")
  expect_warning(warn_coincident(as.matrix(points)), "row 3", class = "lagom_warning_data")
})

skip_if_not_installed("sf")

squares <- sf::st_sfc(Map(unit_square, c(0, 1, 0, 1, 5), c(0, 0, 1, 1, 1.5)))
map <- sf::st_sf(area = c("d", "c", "b", "a", "e"), geometry = squares)

test_that("contiguity and islands follow the options", {
  expect_identical(lagom_graph(squares)$nbs, list(2:4, c(1L, 3L, 4L), c(1L, 2L, 4L), 1:3, integer()))
  expect_identical(lagom_graph(map, contiguity = "rook")$nbs, list(2:3, c(1L, 4L), c(1L, 4L), 2:3, integer()))
  expect_identical(lagom_graph(map, islands = "join")$nbs[[5]], 4L)
  expect_argument_error(lagom_graph(map, contiguity = "bishop"), "contiguity")
  expect_argument_error(lagom_graph(map, "Area"), "only in case")
})

test_that("the nearest area is measured on the ground", {
  # At 70 degrees north, two degrees east is closer than one degree north.
  arctic <- sf::st_sfc(Map(unit_square, c(0, 3, 4, 0, 0), c(70, 70, 70, 72, 73)), crs = 4326)
  expect_identical(lagom_graph(arctic, islands = "join")$nbs[[1]], 2L)
})

test_that("a real map agrees with spdep", {
  skip_if_not_installed("spdep")
  counties <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
  expect_identical(lagom_graph(counties)$nbs, lapply(spdep::poly2nb(counties), c))
  expect_identical(lagom_graph(counties, contiguity = "rook")$nbs, lapply(spdep::poly2nb(counties, queen = FALSE), c))
})

test_that("imperfect polygons are repaired or refused", {
  bow_tie <- sf::st_polygon(list(cbind(c(1, 2, 2, 1, 1), c(0, 1, 0, 1, 0))))
  expect_identical(lagom_graph(sf::st_sfc(unit_square(0, 0), bow_tie), contiguity = "rook")$nbs, list(2L, 1L))
  expect_identical(lagom_graph(sf::st_sfc(unit_square(0, 0), unit_square(1 + 1e-14, 0)))$nbs, list(2L, 1L))
  expect_graph_error(lagom_graph(sf::st_sfc(unit_square(0, 0), sf::st_polygon())), "empty geometry for row 2")
  expect_graph_error(lagom_graph(sf::st_centroid(squares)), "POINT")
})

test_that("a long panel gives one area for each name, in any row order", {
  panel <- map[c(1:5, 5:1), ]
  expect_identical(term_graph(panel, NULL, NULL, "area"), lagom_graph(squares, map$area))
  expect_identical(term_graph(NULL, panel, panel$area, "area"), lagom_graph(squares[c(4:1, 5)], letters[1:5]))
  expect_identical(term_graph(NULL, map, c(10, 2, NA, 1e5, 3), "code")$names, c("2", "3", "10", "100000"))
  expect_null(term_graph(map, NULL, 1:5, "code")$names)
  expect_warning(graph <- term_graph(NULL, map, c(1, 2, 3, 4, 1), "code"), "parts", class = "lagom_warning_graph")
  expect_identical(graph$n, 4L)
})

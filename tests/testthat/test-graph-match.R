plain <- lagom_graph("3 1 1 2 2 2 1 3 3 1 2")
named <- function(...) lagom_graph(plain, c(...))
positions <- function(index, graph) match_areas(index, graph, "area")$index

test_that("a graph without names matches by position", {
  expect_identical(match_areas(c(3, NA, 1), plain, "area"), list(index = c(3L, NA, 1L), id = 1:3))
  expect_identical(positions(c("3", NA, "01"), plain), c(3L, NA, 1L))
  expect_identical(positions(factor(c(3, 1), levels = 9:1), plain), c(3L, 1L))
  expect_identical(positions(factor(c("x", "z"), levels = c("z", "y", "x")), plain), c(3L, 1L))
  expect_graph_error(positions(c(1, 4, 1.5), plain), "4, 1.5 \\(rows 2, 3\\)")
  expect_graph_error(positions(0:2, plain), "rather than from 0")
  expect_graph_error(positions(c("x", "y", "z"), plain), "names = ")
  expect_graph_error(positions(factor(c("x", "y")), plain), "2 levels")
  expect_error(positions(c(TRUE, FALSE), plain), class = "lagom_error_data")
})

test_that("a graph with names matches by name", {
  graph <- named("Le\u00f3n", "Lugo", "Soria")
  expect_identical(match_areas(c("Soria", NA), graph, "area"), list(index = c(3L, NA), id = graph$names))
  expect_identical(positions(factor("Lugo", c("Paris", "Lugo")), graph), 2L)
  latin <- iconv("Le\u00f3n", "UTF-8", "latin1")
  expect_identical(positions(c(latin, rawToChar(charToRaw(latin)), "Le\u00f3n"), graph), rep(1L, 3))
})

test_that("numbers are names where they can be, and positions only where that is unambiguous", {
  expect_identical(positions(c(1e5, 2), named("2", "100000", "1")), 2:1)
  expect_identical(positions(1:3, named(3, 1, 2)), c(2L, 3L, 1L))
  expect_identical(match_areas(3:2, named("a", "b", "c"), "area"), list(index = 3:2, id = 1:3))
  expect_graph_error(positions(1:3, named(10, 20, 30)), "names = FALSE")
  expect_identical(positions(0:2, named(0:2)), 1:3)
  expect_identical(positions(1:3, named(0:2)), 1:3)
  expect_warning(positions(1:2, named(0:2)), class = "lagom_warning_graph")
})

test_that("a mismatch says what is nearest and how it differs", {
  graph <- named("A Coru\u00f1a", "Ourense", "007")
  expect_graph_error(positions("Orense", graph), "\"Orense\" \\(nearest: \"Ourense\"\\)")
  expect_graph_error(positions("ourense ", graph), "only in case and spaces")
  expect_graph_error(positions(7, graph), "\"007\" only in leading zeros")
  expect_graph_error(positions(letters, graph), "and 21 more")
})

test_that("a term needs a graph", {
  expect_identical(term_graph(plain, NULL, 1:3, "area"), plain)
  expect_graph_error(term_graph(NULL, data.frame(), 1:3, "100%"), "`100%` needs a graph")
})

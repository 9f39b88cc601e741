# A path 1 - 2 - 3 with a triangle 2 - 3 - 4, and the island 5.
small_neighbours <- list(2L, c(1L, 3L, 4L), c(2L, 4L), c(2L, 3L), integer())
small_lines <- c("5", "1 1 2", "2 3 1 3 4", "3 2 2 4", "4 2 2 3", "5 0")

adjacency_of <- function(neighbours) {
  w <- matrix(0, length(neighbours), length(neighbours))
  w[cbind(rep(seq_along(neighbours), lengths(neighbours)), unlist(neighbours))] <- 1
  w
}

random_adjacency <- function(n, p = 1.5 / n) {
  w <- matrix(stats::runif(n^2) < p, n) & upper.tri(diag(n))
  (w | t(w)) + 0
}

# Reads lines or bytes through a file.
read_as_file <- function(content, encoding = "UTF-8", eol = "\n") {
  path <- tempfile()
  on.exit(unlink(path))
  if (!is.raw(content)) content <- iconv(paste0(content, eol, collapse = ""), "UTF-8", encoding, toRaw = TRUE)[[1L]]
  writeBin(content, path)
  lagom_graph(path)
}

unit_square <- function(x, y) sf::st_polygon(list(cbind(x + c(0, 1, 1, 0, 0), y + c(0, 0, 1, 1, 0))))

expect_graph_error <- function(code, pattern) testthat::expect_error(code, pattern, class = "lagom_error_graph")

expect_argument_error <- function(code, pattern) testthat::expect_error(code, pattern, class = "lagom_error_argument")

w <- adjacency_of(small_neighbours)
edges <- data.frame(from = c(1, 2, 2, 3), to = c(2, 3, 4, 4))

test_that("a graph has R-INLA's fields", {
  expected <- list(
    n = 5L, nnbs = c(1L, 3L, 2L, 2L, 0L), nbs = small_neighbours,
    cc = list(id = c(1L, 1L, 1L, 1L, 2L), n = 2L, nodes = list(1:4, 5L))
  )
  expect_identical(lagom_graph(w), structure(expected, class = c("lagom_graph", "inla.graph")))
})

test_that("every form gives the same graph", {
  sparse <- Matrix::Matrix(w, sparse = TRUE)
  cells <- rbind(which(w > 0, arr.ind = TRUE), c(1, 5))
  stored_zero <- Matrix::sparseMatrix(cells[, 1], cells[, 2], x = w[cells], dims = c(5, 5))
  nb <- structure(replace(small_neighbours, 5, 0L), class = "nb", region.id = as.character(1:5))
  forms <- list(
    w > 0, diag(rowSums(w)) - w, w / pmax(rowSums(w), 1), sparse, sparse > 0, stored_zero, as.matrix(as.data.frame(w)),
    methods::as(sparse, "nMatrix"), methods::as(sparse, "TsparseMatrix"), methods::as(sparse, "RsparseMatrix"),
    Matrix::Matrix(w, sparse = FALSE), nb, structure(list(neighbours = nb), class = c("listw", "nb")),
    list(adj = unlist(small_neighbours), num = lengths(small_neighbours)),
    list(adj = unlist(small_neighbours) - 1, num = lengths(small_neighbours)),
    structure(list(n = 5, nnbs = lengths(small_neighbours), nbs = lapply(small_neighbours, rev)), class = "inla.graph"),
    small_lines, paste(small_lines, collapse = " "), lagom_graph(w)
  )
  for (form in forms) expect_identical(lagom_graph(form), lagom_graph(w))
  twice <- rbind(edges, stats::setNames(edges[2:1], names(edges)))
  for (form in list(edges, edges - 1, as.matrix(edges), twice, cbind(k = 4:1, edges))) {
    expect_identical(lagom_graph(form, n = 5), lagom_graph(w))
  }
  expect_identical(lagom_graph(Matrix::Diagonal(3))$cc$n, 3L)
  expect_identical(lagom_graph(edges[0, ], n = 2)$nbs, list(integer(), integer()))
})

test_that("names come from the input or the caller", {
  named <- `dimnames<-`(w, list(letters[1:5], letters[1:5]))
  expect_identical(lagom_graph(named), lagom_graph(w, letters[1:5]))
  expect_identical(lagom_graph(named[, 5:1]), lagom_graph(named))
  expect_identical(lagom_graph(named, names = FALSE), lagom_graph(w))
  expect_identical(lagom_graph(lagom_graph(named), 1:5 * 1e5)$names, paste0(1:5, "00000"))
  by_name <- data.frame(letters[edges$from], letters[edges$to])
  expect_identical(lagom_graph(by_name, letters[1:5]), lagom_graph(named))
  expect_identical(lagom_graph(data.frame(lapply(by_name, factor, letters[1:5]))), lagom_graph(named))
  expect_identical(lagom_graph(edges + 28000, 28001:28005)$nbs, small_neighbours)
  expect_identical(lagom_graph(data.frame("10", "2"))$names, c("2", "10"))
})

test_that("malformed graphs are refused with the cause", {
  expect_graph_error(lagom_graph(replace(w, cbind(1, 5), 1)), "area 1 lists 5")
  expect_graph_error(lagom_graph(replace(w, cbind(1, 5), 1), letters[1:5]), "area \"a\" lists \"e\"")
  expect_graph_error(lagom_graph(replace(w, cbind(2, 4), NA)), "NA at \\[2, 4\\]")
  expect_graph_error(lagom_graph(w[, 1:4]), "square")
  expect_graph_error(lagom_graph(w, c("a", "b", "a", "c", "d")), "several areas named \"a\"")
  expect_graph_error(lagom_graph(w, c("a", NA, "b", "c", "d")), "positions 2")
  expect_graph_error(lagom_graph(structure(list(2L, c(1L, 7L)), class = "nb")), "area 2 lists 7")
  expect_graph_error(lagom_graph(list(adj = c(2, 1), num = c(1, 2))), "adds up to 3")
  expect_graph_error(lagom_graph(data.frame(c(1, NA), 2:3)), "row 2")
  expect_graph_error(lagom_graph(edges, n = 3), "rows 3, 4")
  expect_graph_error(lagom_graph(edges + 28000), "codes")
  expect_graph_error(lagom_graph(as.data.frame(w)), "as.matrix")
  expect_graph_error(lagom_graph(data.frame("a", "B"), c("a", "b")), "only in case")
  expect_graph_error(lagom_graph(sum), "class \"function\"")
  expect_warning(lagom_graph(rbind(edges, c(2, 1))), "rows 2, 3, 4", class = "lagom_warning_graph")
})

test_that("options that do not apply are refused", {
  expect_argument_error(lagom_graph(w, islands = "join"), "islands")
  expect_argument_error(lagom_graph(lagom_graph(w), n = 5), "\"n\"")
  expect_argument_error(lagom_graph(w, letters), "5 areas")
  expect_argument_error(lagom_graph(edges, n = 4.5), "`n`")
})

test_that("oversized graphs are refused before they are built", {
  expect_error(lagom_graph(edges, n = 1e12), class = "lagom_error_limit")
  expect_error(lagom_graph("99999999999 1 0"), class = "lagom_error_limit")
})

test_that("components agree with the closure of the adjacency matrix", {
  set.seed(1)
  for (n in sample(40, 30, replace = TRUE)) {
    reach <- (w <- random_adjacency(n)) + diag(n)
    for (k in 1:6) reach <- (reach %*% reach > 0) + 0
    lowest <- max.col(reach, "first")
    expect_identical(lagom_graph(w)$cc$id, match(lowest, unique(lowest)))
  }
})

test_that("graphs print, summarise and plot", {
  graph <- lagom_graph(w, letters[1:5])
  expect_output(print(graph), "5 areas with 4 links in 2 components.*Islands: e")
  expect_output(print(summary(graph)), "number of neighbours")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  distance <- as.matrix(stats::dist(plot(graph, main = "Map")))
  expect_lt(distance[1, 2], distance[1, 4])
  expect_argument_error(plot(graph, diag(2)), "5 areas")
  expect_equal(nrow(inla.spy(graph, reordering = 5:1)), 13)
})

test_that("R-INLA's helpers convert as documented", {
  expect_equal(as.matrix(inla.graph2matrix(small_lines)), w + diag(5))
  expect_identical(inla.matrix2graph(w)$nbs, small_neighbours)
  expect_identical(inla.read.graph(graph = w)$nbs, small_neighbours)
  expect_identical(inla.read.graph(2, c(1, 1, 2), "2 1 1")$nbs, list(2L, 1L))
  expect_identical(inla.read.graph(w, size.only = TRUE), 5L)
  cells <- arrayInd(1:12, c(3, 4))
  expect_equal(inla.lattice2node(cells[, 1], cells[, 2], 3, 4), 1:12)
  expect_equal(inla.node2lattice(1:12, 3, 4), list(irow = cells[, 1], icol = cells[, 2]))
  expect_identical(inla.vector2matrix(inla.matrix2vector(cells), ncol = 2), cells)
  expect_argument_error(inla.lattice2node(4, 1, 3, 4), "irow")
  expect_argument_error(inla.vector2matrix(1:5, 2), "5 values")
  sparse <- inla.as.sparse(matrix(c(1, NA, NA, 2), 2), na.rm = TRUE, zeros.rm = TRUE)
  expect_s4_class(sparse, "dgTMatrix")
  expect_identical(sparse@x, c(1, 2))
})

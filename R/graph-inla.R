#' R-INLA's graph helpers
#'
#' Read, write, convert and draw graphs under R-INLA's function names. All accept every form that [lagom_graph()] does.
#'
#' @param ... For `inla.read.graph()`, a graph and any arguments of [lagom_graph()], or the numbers of a graph file as
#'   one or more vectors. For `inla.spy()`, graphical parameters for the points. Otherwise passed to [lagom_graph()].
#' @param graph A graph in any form.
#' @param size.only `TRUE` to return only the number of areas.
#' @param filename The path to write to, as a string. The format has no place for the areas' names.
#' @param mode `"binary"` or `"ascii"`.
#' @param reordering A permutation that gives each area's new position, or a list that holds one as `reordering`.
#' @param add `TRUE` to draw on the current plot.
#' @return `inla.read.graph()` and `inla.matrix2graph()` return a [lagom_graph()]. `inla.graph2matrix()` returns a
#'   `dgTMatrix` with ones for neighbours and on the diagonal. `inla.write.graph()` returns `filename` and `inla.spy()`
#'   the rows and columns drawn, invisibly.
#' @examples
#' graph <- inla.read.graph("3  1 1 2  2 2 1 3  3 1 2")
#' inla.graph2matrix(graph)
#' inla.spy(graph)
#'
#' path <- inla.write.graph(graph, tempfile(), mode = "ascii")
#' readLines(path)
#' unlink(path)
#' @export
inla.read.graph <- function(..., size.only = FALSE) {
  check_flag(size.only, "size.only")
  parts <- list(...)
  if (!length(parts)) abort("argument", "inla.read.graph() needs a graph.")
  plain <- vapply(parts, function(part) is.null(dim(part)) && (is.numeric(part) || is.character(part)), NA)
  if (all(plain) && is.null(names(parts))) parts <- list(unlist(lapply(parts, as_labels)))
  if (identical(names(parts)[1L], "graph")) names(parts)[1L] <- "x"
  graph <- do.call(lagom_graph, parts)
  if (size.only) graph$n else graph
}

#' @rdname inla.read.graph
#' @export
inla.write.graph <- function(graph, filename = "graph.dat", mode = c("binary", "ascii"), ...) {
  mode <- match_choice(mode, c("binary", "ascii"), "mode")
  if (!is_one_text(filename)) {
    abort("argument", "`filename` must be one path.")
  }
  graph <- inla.read.graph(graph, ...)
  records <- Map(c, seq_len(graph$n), graph$nnbs, graph$nbs)
  connection <- tryCatch(file(filename, "wb", raw = TRUE), condition = identity)
  if (inherits(connection, "condition")) abort("argument", "Cannot write to `filename`: ", conditionMessage(connection))
  on.exit(close(connection))
  if (mode == "binary") {
    writeBin(c(-1L, graph$n, unlist(records)), connection, endian = "little")
  } else {
    writeLines(c(as.character(graph$n), vapply(records, paste, "", collapse = " ")), connection)
  }
  invisible(filename)
}

#' @rdname inla.read.graph
#' @export
inla.matrix2graph <- function(graph, ...) inla.read.graph(graph, ...)

#' @rdname inla.read.graph
#' @export
inla.graph2matrix <- function(graph, ...) {
  graph <- inla.read.graph(graph, ...)
  links <- graph_links(graph)
  self <- seq_len(graph$n)
  inla.as.sparse(Matrix::sparseMatrix(c(self, links$from), c(self, links$to), x = 1))
}

#' @rdname inla.read.graph
#' @export
inla.spy <- function(graph, ..., reordering = NULL, add = FALSE) {
  check_flag(add, "add")
  pattern <- if (is.matrix(graph) || inherits(graph, "Matrix")) graph else inla.graph2matrix(graph)
  pattern <- inla.as.sparse(pattern, zeros.rm = TRUE)
  size <- dim(pattern)
  cells <- cbind(row = pattern@i + 1L, column = pattern@j + 1L)
  if (!is.null(reordering)) {
    if (is.list(reordering)) reordering <- reordering[["reordering"]]
    if (!is.numeric(reordering) || any(length(reordering) != size) || !setequal(reordering, seq_len(size[1L]))) {
      abort("argument", "`reordering` must be a permutation of 1 to ", size[1L], ", for a square matrix.")
    }
    cells[] <- reordering[c(cells)]
  }
  if (!add) plot(NA, xlim = c(0, size[2L] + 1), ylim = c(size[1L] + 1, 0), asp = 1, xlab = "Column", ylab = "Row")
  style <- utils::modifyList(list(pch = 15, cex = min(1, 40 / max(size))), list(...))
  do.call(graphics::points, c(list(cells[, 2:1, drop = FALSE]), style))
  invisible(cells)
}

#' Convert a matrix to sparse triplets
#'
#' @param A A numeric or logical matrix or vector, or any matrix of the Matrix package.
#' @param unique `TRUE` to add up entries that a `dgTMatrix` stores for the same cell.
#' @param na.rm `TRUE` to turn `NA` into zero.
#' @param zeros.rm `TRUE` to drop stored zeros.
#' @return A `dgTMatrix`.
#' @examples
#' inla.as.sparse(diag(3))
#' @export
inla.as.sparse <- function(A, unique = TRUE, na.rm = FALSE, zeros.rm = FALSE) {
  check_flag(unique, "unique")
  check_flag(na.rm, "na.rm")
  check_flag(zeros.rm, "zeros.rm")
  x <- A
  if (!inherits(x, "Matrix")) {
    if (!(is.numeric(x) || is.logical(x)) || length(dim(x)) > 2L) abort("argument", "`A` must be a numeric matrix.")
    x <- unclass(as.matrix(x))
  }
  if (unique || !inherits(x, "dgTMatrix")) x <- methods::as(as_general_sparse(x), "TsparseMatrix")
  if (na.rm) x@x[is.na(x@x)] <- 0
  if (zeros.rm) {
    kept <- !x@x %in% 0
    x <- methods::initialize(x, i = x@i[kept], j = x@j[kept], x = x@x[kept])
  }
  x
}

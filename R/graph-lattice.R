#' Cells of a lattice and their node numbers
#'
#' A lattice's nodes are numbered down the first column, then down the second, as R stores a matrix.
#'
#' @param irow,icol Whole numbers: the cells' rows and columns. They have the same length, or one has length 1.
#' @param node Whole numbers from 1 to `nrow * ncol`.
#' @param nrow,ncol The numbers of rows and columns. `inla.vector2matrix()` needs only one of them.
#' @param a.matrix A matrix with one value for each cell.
#' @param a.vector A vector with one value for each node.
#' @return Node numbers, a list of `irow` and `icol`, a vector, or a matrix.
#' @examples
#' inla.lattice2node(2, 3, nrow = 4, ncol = 5)
#' inla.node2lattice(10, nrow = 4, ncol = 5)
#' inla.matrix2vector(inla.vector2matrix(1:6, nrow = 2))
#' @export
inla.lattice2node <- function(irow, icol, nrow, ncol) {
  check_count(nrow, "nrow")
  check_count(ncol, "ncol")
  check_positions(irow, nrow, "irow")
  check_positions(icol, ncol, "icol")
  if (length(irow) != length(icol) && length(irow) != 1L && length(icol) != 1L) {
    abort("argument", "`irow` and `icol` must have the same length, or one of them length 1.")
  }
  irow + (icol - 1) * nrow
}

#' @rdname inla.lattice2node
#' @export
inla.node2lattice <- function(node, nrow, ncol) {
  check_count(nrow, "nrow")
  check_count(ncol, "ncol")
  check_positions(node, as.double(nrow) * ncol, "node")
  list(irow = (node - 1) %% nrow + 1, icol = (node - 1) %/% nrow + 1)
}

#' @rdname inla.lattice2node
#' @export
inla.matrix2vector <- function(a.matrix) {
  if (!is.matrix(a.matrix)) abort("argument", "`a.matrix` must be a matrix.")
  as.vector(a.matrix)
}

#' @rdname inla.lattice2node
#' @export
inla.vector2matrix <- function(a.vector, nrow, ncol) {
  if (!is.atomic(a.vector) || !length(a.vector)) abort("argument", "`a.vector` must be a vector of values.")
  if (missing(nrow) && missing(ncol)) abort("argument", "Give `nrow`, `ncol` or both.")
  if (!missing(nrow)) check_count(nrow, "nrow")
  if (!missing(ncol)) check_count(ncol, "ncol")
  if (missing(nrow)) nrow <- length(a.vector) %/% ncol
  if (missing(ncol)) ncol <- length(a.vector) %/% nrow
  if (as.double(nrow) * ncol != length(a.vector)) {
    abort("argument", "`a.vector` has ", length(a.vector), " values, which do not fill ", nrow, " by ", ncol, " cells.")
  }
  matrix(a.vector, nrow, ncol)
}

check_positions <- function(x, most, argument) {
  if (!is.numeric(x) || any(x < 1 | x > most | x != trunc(x), na.rm = TRUE)) {
    abort("argument", "`", argument, "` must hold whole numbers from 1 to ", as_labels(most), ".")
  }
}

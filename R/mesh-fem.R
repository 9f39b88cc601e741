#' Finite element matrices and coarse bases
#'
#' `inla.mesh.fem()` integrates the products of a mesh's basis functions, and of their gradients. `inla.mesh.1d.fem()`
#' is its older name for a line. `inla.mesh.basis()` evaluates a few B-splines at the vertices, to let the `B.tau` and
#' `B.kappa` of [inla.spde2.matern()] vary over the mesh.
#'
#' Triangles on a sphere are taken as flat. On a line, degree 0 has the matrices of degree 1.
#'
#' @param mesh A mesh from [inla.mesh.2d()], [inla.mesh.1d()] or fmesher.
#' @param order A whole number: the highest power of the Laplacian. On a line, at most 2.
#' @param type Text: `"b.spline"`.
#' @param n,degree,boundary,free.clamped The number of splines, and the arguments of [inla.mesh.1d()] for them. In a
#'   plane each may have an element for either axis, and the first axis runs fastest.
#' @param knot.placement Text, for a sphere, where the splines follow latitude: `"uniform.area"` or
#'   `"uniform.latitude"`.
#' @return `inla.mesh.fem()`: a list of sparse matrices. `c1` is the mass matrix, `c0` its diagonal approximation, `g1`
#'   the stiffness matrix, `g2 = g1 c0^-1 g1`, and so on. For quadratic splines `g2` integrates the second derivatives.
#'   A mesh of triangles also gives the areas of its vertices `va` and triangles `ta`.
#'
#'   `inla.mesh.basis()`: a matrix with a row for each vertex or knot, and a column for each spline.
#' @examples
#' mesh <- inla.mesh.2d(boundary = cbind(c(0, 2, 2, 0), c(0, 0, 1, 1)), max.edge = 0.3)
#' sum(inla.mesh.fem(mesh)$c0)
#' dim(inla.mesh.basis(mesh, n = c(3, 1), degree = c(2, 0)))
#' @export
inla.mesh.fem <- function(mesh, order = 2) {
  on_line <- mesh_dimension(mesh) == 1L
  check_count(order, "order", most = if (on_line) 2 else 10)
  fem <- if (on_line) line_elements(mesh) else triangle_elements(mesh$loc, mesh$graph$tv)
  step <- Matrix::t(fem$g1 / Matrix::diag(fem$c0))
  names <- paste0("g", seq_len(order))
  for (k in which(!names %in% names(fem))) fem[[names[k]]] <- step %*% fem[[names[k - 1L]]]
  fem
}

#' @rdname inla.mesh.fem
#' @export
inla.mesh.1d.fem <- function(mesh) {
  check_line_mesh(mesh)
  inla.mesh.fem(mesh)
}

#' @rdname inla.mesh.fem
#' @export
inla.mesh.basis <- function(mesh, type = "b.spline", n = 3, degree = 2, knot.placement = "uniform.area",
                            boundary = "free", free.clamped = TRUE) {
  match_choice(type, "b.spline", "type")
  by_area <- match_choice(knot.placement, c("uniform.area", "uniform.latitude"), "knot.placement") == "uniform.area"
  if (mesh_dimension(mesh) == 1L) return(coarse_splines(mesh$loc, mesh$interval, n, degree, boundary, free.clamped))
  if (mesh$manifold == "S2") {
    height <- mesh$loc[, 3L] / sqrt(rowSums(mesh$loc^2))
    return(coarse_splines(if (by_area) height else 2 * asin(height) / pi, c(-1, 1), n, degree, boundary, free.clamped))
  }
  axes <- lapply(1:2, function(j) {
    own <- lapply(list(n, degree, boundary, free.clamped), function(x) x[[min(j, length(x))]])
    do.call(coarse_splines, c(list(mesh$loc[, j], range(mesh$loc[, j])), own))
  })
  pairs <- expand.grid(lapply(axes, function(basis) seq_len(ncol(basis))))
  axes[[1L]][, pairs[[1L]], drop = FALSE] * axes[[2L]][, pairs[[2L]], drop = FALSE]
}

# `count` splines on evenly spaced knots.
coarse_splines <- function(x, interval, count, degree, boundary, free.clamped) {
  check_count(count, "n", most = 1000)
  if (count == 1L) return(matrix(1, length(x)))
  even <- function(knots) {
    inla.mesh.1d(seq(0, 1, length.out = knots), c(0, 1), boundary, degree, free.clamped)
  }
  knots <- count + 6L - even(6L)$m
  if (knots < 2L) abort("argument", "`n` must be above `degree`.")
  as.matrix(line_basis(even(knots), (x - interval[1L]) / diff(interval)))
}

# Each is as long as twice its triangle's area.
triangle_normals <- function(loc, tv) {
  side <- function(k) loc[tv[, k], , drop = FALSE] - loc[tv[, 1L], , drop = FALSE]
  turn <- function(x, by) x[, (0:2 + by) %% 3L + 1L, drop = FALSE]
  turn(side(2L), 1L) * turn(side(3L), 2L) - turn(side(2L), 2L) * turn(side(3L), 1L)
}

triangle_elements <- function(loc, tv) {
  area <- sqrt(rowSums(triangle_normals(loc, tv)^2)) / 2
  if (!all(area > 0)) abort("data", "`mesh` has triangles without area. Make it with a larger `cutoff`.")
  opposite <- lapply(1:3, function(k) {
    loc[tv[, k %% 3L + 1L], , drop = FALSE] - loc[tv[, (k + 1L) %% 3L + 1L], , drop = FALSE]
  })
  a <- rep(1:3, 3L)
  b <- rep(1:3, each = 3L)
  assemble <- function(values) Matrix::sparseMatrix(c(tv[, a]), c(tv[, b]), x = c(values), dims = rep(nrow(loc), 2L))
  c1 <- assemble(outer(area, 1 + (a == b)) / 12)
  va <- Matrix::rowSums(c1)
  list(
    c0 = Matrix::Diagonal(x = va), c1 = c1,
    g1 = assemble(mapply(function(u, v) rowSums(u * v) / (4 * area), opposite[a], opposite[b])),
    va = matrix(va), ta = matrix(area)
  )
}

# Three Gauss points between knots integrate a product of quadratics exactly.
line_elements <- function(mesh) {
  mesh$degree <- max(mesh$degree, 1L)
  knots <- closed_knots(mesh)
  x <- c(knots[-1L] - outer(diff(knots), (1 + sqrt(0.6) * (-1:1)) / 2))
  weights <- c(outer(diff(knots), c(5, 8, 5) / 18))
  values <- lapply(0:mesh$degree, function(order) line_basis(mesh, x, order))
  products <- lapply(values, function(basis) Matrix::crossprod(basis, weights * basis))
  fem <- list(c0 = Matrix::rowSums(products[[1L]]), c1 = products[[1L]], g1 = products[[2L]])
  if (mesh$degree == 2L) {
    fem$g2 <- products[[3L]]
  } else {
    fem$c0 <- Matrix::colSums(weights * values[[1L]])
    # No curvature is known at a free end.
    fem$g1 <- fem$g1 * !seq_len(mesh$m) %in% c(1L, mesh$m)[mesh$boundary == "free"]
  }
  replace(fem, "c0", list(Matrix::Diagonal(x = fem$c0)))
}

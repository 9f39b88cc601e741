#' Make a mesh on a line
#'
#' A basis of B-splines on an interval or a circle, on which [inla.spde2.pcmatern()] and its relatives define a field.
#'
#' Beyond the interval, a function in the basis is constant at a `"neumann"` end, zero at a `"dirichlet"` end, and a
#' straight line at a `"free"` one. A field's variance doubles at a `"neumann"` end, so put the ends about one range
#' beyond the data.
#'
#' @param loc Numbers: the knots, or for the other functions the places to evaluate.
#' @param interval Two numbers: the ends of the interval, or of one period.
#' @param boundary Text, for both ends or for each: `"neumann"` (default; no slope), `"dirichlet"` (zero), `"free"` or
#'   `"cyclic"`.
#' @param degree 0, 1 or 2: the degree of the splines.
#' @param free.clamped `TRUE` or `FALSE`, for both ends or for each: whether only one spline is not zero at a free end.
#' @param mesh A mesh on a line.
#' @param weights Numbers: a factor on each row.
#' @param derivatives `TRUE` to return the first two derivatives too.
#' @param method Text: `"linear"` for the knots on either side, or `"nearest"` to give the nearer one all the weight.
#'   For `inla.mesh.1d.A()`, those or `"quadratic"` replace the mesh's own degree.
#' @return `inla.mesh.1d()`: a list with the `n` knots `loc`, the middles `mid` of the `m` splines, and the spline
#'   nearest each given knot, `idx$loc`.
#'
#'   `inla.mesh.1d.A()`: a sparse matrix with a row for each place and a column for each spline; with `derivatives`, a
#'   list of `A`, `dA` and `d2A`.
#'
#'   `inla.mesh.1d.bary()`: a list of two-column matrices, the knots `index` and their weights `bary`.
#' @examples
#' mesh <- inla.mesh.1d(seq(0, 30, by = 3), degree = 2)
#' x <- seq(0, 30, length.out = 200)
#' matplot(x, as.matrix(inla.mesh.1d.A(mesh, x)), type = "l")
#' @export
inla.mesh.1d <- function(loc, interval = range(loc), boundary = NULL, degree = 1, free.clamped = FALSE) {
  given <- line_points(loc, "loc")
  ends <- line_ends(boundary, degree, free.clamped)
  if (!is_interval(interval) || diff(interval) <= 0) {
    abort("argument", "`interval` must be two increasing numbers, so `loc` needs two distinct knots.")
  }
  cyclic <- ends$boundary[1L] == "cyclic"
  loc <- if (cyclic) wrap_around(given, interval) else c(interval, pmin(pmax(given, interval[1L]), interval[2L]))
  loc <- sort(unique(loc))
  mesh <- c(
    list(n = length(loc), loc = loc, interval = interval, cyclic = cyclic, manifold = if (cyclic) "S1" else "R1"), ends
  )
  mesh$mid <- spline_middles(mesh)
  mesh$m <- length(mesh$mid)
  if (mesh$m < if (cyclic) 3L else 1L) abort("argument", "`loc` has too few distinct knots for this boundary.")
  mesh$idx <- list(loc = nearest_location(if (cyclic) wrap_around(given, interval) else given, mesh$mid))
  structure(mesh, class = "inla.mesh.1d")
}

# nolint start: object_name_linter.
#' @rdname inla.mesh.1d
#' @export
inla.mesh.1d.A <- function(mesh, loc, weights = NULL, derivatives = FALSE, method = "default") {
  check_line_mesh(mesh)
  degrees <- c(default = mesh$degree, nearest = 0, linear = 1, quadratic = 2)
  mesh$degree <- degrees[[match_choice(method, names(degrees), "method")]]
  check_flag(derivatives, "derivatives")
  x <- line_points(loc, "loc")
  weights <- point_values(weights %||% 1, length(x), "weights")
  if (!derivatives) return(weights * line_basis(mesh, x))
  lapply(c(A = 0L, dA = 1L, d2A = 2L), function(order) weights * line_basis(mesh, x, order))
}
# nolint end

#' @rdname inla.mesh.1d
#' @export
inla.mesh.1d.bary <- function(mesh, loc, method = c("linear", "nearest")) {
  check_line_mesh(mesh)
  method <- match_choice(method, c("linear", "nearest"), "method")
  knots <- closed_knots(mesh)
  x <- line_points(loc, "loc")
  if (mesh$cyclic) x <- wrap_around(x, range(knots))
  left <- findInterval(x, knots, all.inside = TRUE)
  share <- (x - knots[left]) / diff(knots)[left]
  index <- cbind(left, left %% mesh$n + 1L, deparse.level = 0L)
  if (method == "nearest") {
    index[share > 0.5, ] <- index[share > 0.5, 2:1]
    share[] <- 0
  }
  list(index = index, bary = cbind(1 - share, share, deparse.level = 0L))
}

is_interval <- function(x) is.numeric(x) && length(x) == 2L && all(is.finite(x))

check_line_mesh <- function(mesh) {
  if (mesh_dimension(mesh) != 1L) abort("argument", "`mesh` must come from inla.mesh.1d().")
}

line_ends <- function(boundary, degree, free.clamped) {
  kinds <- c("neumann", "dirichlet", "free", "cyclic")
  boundary <- vapply(boundary %||% kinds[1L], match_choice, "", kinds, "boundary", USE.NAMES = FALSE)
  if (!length(boundary) %in% 1:2 || length(unique(boundary == "cyclic")) > 1L) {
    abort("argument", "`boundary` must name one or two ends, and both or neither must be cyclic.")
  }
  if (!is_one_number(degree) || !degree %in% 0:2) abort("argument", "`degree` must be 0, 1 or 2.")
  free.clamped <- rep_len(free.clamped, 2L)
  for (flag in free.clamped) check_flag(flag, "free.clamped")
  list(boundary = rep_len(boundary, 2L), degree = degree, free.clamped = free.clamped)
}

line_points <- function(x, argument) {
  if (NCOL(x) != 1L || !length(x)) abort("argument", "`", argument, "` must be a vector of places on the line.")
  read_points(x, argument, FALSE)$xy[, 1L]
}

# One finite number for each of `count` points.
point_values <- function(x, count, argument) {
  if (!is.numeric(x) || !length(x) %in% c(1L, count) || !all(is.finite(x))) {
    abort("argument", "`", argument, "` must be one finite number, or one for each of the ", count, " points.")
  }
  rep_len(as.double(x), count)
}

wrap_around <- function(x, interval) interval[1L] + (x - interval[1L]) %% diff(interval)

# On a circle, the first knot comes again after one period.
closed_knots <- function(mesh) c(mesh$loc, if (mesh$cyclic) mesh$loc[1L] + diff(mesh$interval))

# Which of `count` unconstrained splines stand for the mesh's own: a condition at an end removes the last one there.
kept_splines <- function(mesh, count) {
  removes <- mesh$boundary == "dirichlet" | (mesh$boundary == "neumann" & mesh$degree == 2)
  setdiff(seq_len(count), c(1L, count)[removes])
}

spline_middles <- function(mesh) {
  mid <- mesh$loc
  if (mesh$degree == 2) {
    knots <- if (mesh$cyclic) closed_knots(mesh) else c(mid[1L], mid, mid[mesh$n])
    mid <- (knots[-1L] + knots[-length(knots)]) / 2
  }
  mid[kept_splines(mesh, length(mid))]
}

# The splines, or a derivative of them, at `x`.
line_basis <- function(mesh, x, order = 0L) {
  knots <- closed_knots(mesh)
  if (mesh$cyclic) x <- wrap_around(x, range(knots))
  inside <- pmin(pmax(x, knots[1L]), knots[length(knots)])
  end <- mesh$boundary[1L + (x > inside)]
  at <- function(order) free_splines(mesh, inside, order) %*% spline_ties(mesh)
  basis <- at(order)
  if (order > 0L) return(basis * (x == inside | (end == "free" & order == 1L)))
  if (any(x != inside & end == "free")) basis <- basis + at(1L) * ((x - inside) * (end == "free"))
  Matrix::drop0(basis)
}

# Without conditions at the ends, where the knots are repeated, or on a circle continued.
free_splines <- function(mesh, x, order) {
  degree <- mesh$degree
  knots <- closed_knots(mesh)
  last <- length(knots)
  if (degree == 0L || order > degree) {
    size <- c(length(x), last + max(degree - 1L, 0L))
    return(Matrix::sparseMatrix(seq_along(x), nearest_location(x, knots), x = as.double(order == 0L), dims = size))
  }
  period <- diff(mesh$interval)
  before <- if (mesh$cyclic) knots[last - degree:1] - period else rep(knots[1L], degree)
  after <- if (mesh$cyclic) knots[1L + 1:degree] + period else rep(knots[last], degree)
  # The highest derivative is constant between knots, and is not defined at the last.
  if (order == degree) x <- pmin(x, mean(knots[last - 0:1]))
  splines::splineDesign(c(before, knots, after), x, degree + 1L, order, sparse = TRUE)
}

# The matrix that takes the free splines to the mesh's own.
spline_ties <- function(mesh) {
  count <- mesh$n + mesh$cyclic + (mesh$degree == 2)
  if (mesh$cyclic) {
    own <- (seq_len(count) - 1L - (mesh$degree == 2)) %% mesh$n + 1L
    return(Matrix::sparseMatrix(seq_len(count), own, x = 1))
  }
  # At degree 2, the spline at an end may give half of itself to its neighbour, or all.
  given <- (mesh$degree == 2) * ifelse(mesh$boundary == "free", 0.5 * !mesh$free.clamped, mesh$boundary == "neumann")
  ends <- c(1L, count)
  values <- c(replace(rep(1, count), ends, 1 - given), given)
  ties <- Matrix::sparseMatrix(c(seq_len(count), ends), c(seq_len(count), ends + c(1L, -1L)), x = values)
  ties[, kept_splines(mesh, count), drop = FALSE]
}

# nolint start: object_name_linter.
#' Tie a field on a mesh to the data
#'
#' `inla.spde.make.A()` makes the matrix that takes a field's values at the vertices to its values at points, for
#' [inla.stack()] or `control.predictor$A`. `inla.spde.make.index()` makes the index, group and replicate of the
#' matrix's columns. Vertices run fastest, then groups, then replicates.
#'
#' A point outside a mesh of triangles gets a row of zeros, so its field is zero, and a warning names it. A missing
#' coordinate is an error. Points may repeat.
#'
#' @param mesh A mesh from [inla.mesh.2d()], [inla.mesh.1d()] or fmesher, or a model that has one.
#' @param loc The points: a matrix, a data frame, or `sf` or `sp` points, which are transformed to the mesh's coordinate
#'   system. On a line, numbers. On a sphere, three columns, or longitude and latitude. By default, the vertices.
#' @param index Whole numbers: the point of each row. By default, each in turn.
#' @param group,repl Whole numbers from 1: each row's group and replicate. With `group.mesh`, `group` is a place on it.
#' @param n.spde,n.group,n.repl Whole numbers: how many vertices, groups and replicates there are. For the matrix, the
#'   defaults are the most that occur.
#' @param group.mesh A mesh on a line whose splines are the groups, such as knots in time.
#' @param weights Numbers: a factor on each row.
#' @param A.loc A matrix to use in place of `mesh` and `loc`.
#' @param block,n.block Whole numbers: the row of the result that each row is added to, and how many there are.
#' @param block.rescale Text: what to divide each block by. `"none"`, the `"count"` of its rows, the sum of its
#'   `"weights"`, or the `"sum"` of its entries.
#' @param name Text: the name of the index.
#' @return A sparse matrix; or a list of three vectors, named as `name` alone and with `.group` and `.repl`.
#' @examples
#' sites <- cbind(runif(20), runif(20))
#' mesh <- inla.mesh.2d(sites, max.edge = c(0.3, 0.6), cutoff = 0.1)
#' a <- inla.spde.make.A(mesh, sites, group = rep(1:2, 10))
#' index <- inla.spde.make.index("field", mesh$n, n.group = 2)
#' c(ncol(a), lengths(index))
#' @export
inla.spde.make.A <- function(mesh = NULL, loc = NULL, index = NULL, group = NULL, repl = 1L, n.spde = NULL,
                             n.group = NULL, n.repl = NULL, group.mesh = NULL, weights = NULL, A.loc = NULL,
                             block = NULL, n.block = NULL, block.rescale = "none") {
  a <- point_matrix(if (inherits(mesh, "inla.spde")) mesh$mesh else mesh, loc, A.loc, n.spde)
  if (!is.null(index)) a <- a[counted_from_one(index, length(index), nrow(a), "index")$at, , drop = FALSE]
  rows <- nrow(a)
  indicators <- function(x, count, argument) {
    levels <- counted_from_one(x, rows, count, argument)
    Matrix::sparseMatrix(seq_len(rows), levels$at, x = 1, dims = c(rows, levels$count))
  }
  groups <- if (is.null(group.mesh)) {
    indicators(group %||% 1L, n.group, "group")
  } else {
    inla.mesh.1d.A(group.mesh, point_values(group, rows, "group"))
  }
  if (!isTRUE((n.group %||% ncol(groups)) == ncol(groups))) abort("argument", "`n.group` contradicts `group.mesh`.")
  weights <- point_values(weights %||% 1, rows, "weights")
  a <- weights * row_kronecker(indicators(repl, n.repl, "repl"), row_kronecker(groups, a))
  rescale <- match_choice(block.rescale, c("none", "count", "weights", "sum"), "block.rescale")
  if (is.null(block) && is.null(n.block) && rescale == "none") return(a)
  blocks <- Matrix::t(indicators(block, n.block, "block"))
  sizes <- switch(rescale, none = 0, count = 1, weights = weights, sum = Matrix::rowSums(a))
  sizes <- as.vector(blocks %*% rep_len(sizes, rows))
  blocks %*% a / replace(sizes, sizes == 0, 1)
}
# nolint end

#' @rdname inla.spde.make.A
#' @export
inla.spde.make.index <- function(name, n.spde, n.group = 1, n.repl = 1) {
  if (!is_one_text(name)) abort("argument", "`name` must be one piece of text.")
  counts <- list(n.spde = n.spde, n.group = n.group, n.repl = n.repl)
  for (key in names(counts)) check_count(counts[[key]], key)
  check_count(prod(unlist(counts)), "n.spde * n.group * n.repl")
  index <- expand.grid(lapply(counts, seq_len), KEEP.OUT.ATTRS = FALSE)
  stats::setNames(as.list(index), paste0(name, c("", ".group", ".repl")))
}

point_matrix <- function(mesh, loc, given, size) {
  if (!is.null(given)) {
    if (!is.null(loc) || !is_any_matrix(given)) abort("argument", "`A.loc` must be a matrix, given without `loc`.")
    a <- as_general_sparse(given)
  } else if (is.null(loc)) {
    check_count(count <- if (is.null(mesh)) size else mesh_size(mesh), "n.spde")
    a <- as_general_sparse(Matrix::Diagonal(count))
  } else {
    found <- locate_points(mesh, mesh_points(mesh, loc))
    if (!all(found$ok)) {
      warn(
        "data", "`loc` is outside the mesh in ", name_rows(which(!found$ok)),
        ", where the field will be zero. Extend the mesh, or drop those rows."
      )
    }
    a <- found$A
  }
  if (!isTRUE((size %||% ncol(a)) == ncol(a))) abort("argument", "`n.spde` must be ", ncol(a), ", or be left out.")
  a
}

counted_from_one <- function(x, rows, count, argument) {
  at <- point_values(x, rows, argument)
  if (!is.null(count)) check_count(count, paste0("n.", argument))
  bad <- which(!is_whole(at) | at < 1 | at > count %||% 1e8)
  if (length(bad)) {
    abort(
      "argument", "`", argument, "` must count from 1", if (length(count)) c(" to ", count), "; see ", name_rows(bad),
      "."
    )
  }
  list(at = at, count = count %||% max(at))
}

# Each row is the Kronecker product of the same row of both.
row_kronecker <- function(outer, inner) {
  check_count(as.double(ncol(outer)) * ncol(inner), "the number of columns")
  a <- Matrix::t(outer)
  b <- triplets(inner, "A", "the mesh")
  times <- diff(a@p)[b$i]
  from <- rep(seq_along(times), times)
  at <- sequence(times, a@p[b$i] + 1L)
  Matrix::sparseMatrix(
    b$i[from], a@i[at] * ncol(inner) + b$j[from],
    x = a@x[at] * b$x[from], dims = c(nrow(inner), ncol(outer) * ncol(inner))
  )
}

# `loc` in the mesh's own coordinates. A mesh that was made for degrees may be a plane that touches the Earth at
# `centre`.
mesh_points <- function(mesh, loc, argument = "loc", missing = FALSE) {
  if (mesh_dimension(mesh) == 1L) return(line_points(loc, argument))
  if (mesh$manifold == "R2" && is.null(mesh$centre)) return(plane_points(loc, argument, known_crs(mesh$crs), missing))
  if (mesh$manifold == "S2" && has_three_columns(loc)) {
    xyz <- read_points(loc, argument, FALSE, missing = missing)$xy
  } else {
    degrees <- list(xy = plane_points(loc, argument, if (is_geometry(loc)) sf::st_crs(4326), missing), longlat = TRUE)
    check_points(degrees, argument, NULL, missing)
    if (mesh$manifold == "R2") return(planar_coordinates(degrees, list(xy = mesh$centre)))
    xyz <- on_sphere(degrees$xy)
  }
  xyz * sqrt(sum(mesh$loc[1L, ]^2) / rowSums(xyz^2))
}

has_three_columns <- function(x) !is_geometry(x) && NCOL(x) == 3L

# The basis `A` at the result of mesh_points(), and whether each point is `ok`, which it is not outside the triangles.
locate_points <- function(mesh, x) {
  if (mesh_dimension(mesh) == 1L) return(list(A = line_basis(mesh, x), ok = rep(TRUE, length(x))))
  spec <- list(loc = mesh$loc, tv = mesh$graph$tv, points = cbind(x, 0)[, 1:3], sphere = mesh$manifold == "S2")
  found <- engine("mesh/locate", spec, 1L)
  used <- found$weights > 0
  triangle <- as.integer(replace(found$triangle, is.nan(found$triangle), NA))
  corners <- mesh$graph$tv[triangle, , drop = FALSE]
  a <- Matrix::sparseMatrix(row(used)[used], corners[used], x = found$weights[used], dims = c(nrow(x), nrow(mesh$loc)))
  list(A = a, ok = !is.na(triangle), t = triangle, bary = found$weights)
}

#' Interpolate a field from a mesh
#'
#' `inla.mesh.projector()` finds points or a grid in a mesh once, and `inla.mesh.project()` then interpolates any values
#' at the vertices to them. A standard deviation does not interpolate exactly; [predict.lagom()] gives the exact one.
#'
#' @param mesh A mesh from [inla.mesh.2d()], [inla.mesh.1d()] or fmesher. For `inla.mesh.project()`, a mesh or a
#'   projector.
#' @param loc The points, as in [inla.spde.make.A()]. By default, a grid.
#' @param xlim,ylim Two numbers each: the grid's extent. By default that of the mesh, or on a sphere all longitudes and
#'   latitudes.
#' @param dims Whole numbers: the grid's points along each axis.
#' @param field Numbers, one for each vertex, or a matrix with a column for each field.
#' @param projector A projector, given by name in place of `mesh`.
#' @param ... Arguments of `inla.mesh.projector()`, or the `field` that follows a projector.
#' @return A projector is a list with the grid's axes `x` and `y` and points `lattice$loc`, or else the points `loc`;
#'   and `proj`, which has the matrix `A` and whether each point is inside the mesh, `ok`.
#'
#'   `inla.mesh.project()` gives the values, which are `NA` outside the mesh: for one field on a grid, as a matrix for
#'   [image()]. Without a `field` it gives `proj`.
#' @examples
#' mesh <- inla.mesh.2d(cbind(runif(20), runif(20)), max.edge = 0.1, cutoff = 0.05)
#' grid <- inla.mesh.projector(mesh, dims = c(60, 60))
#' image(grid$x, grid$y, inla.mesh.project(grid, sin(5 * mesh$loc[, 1]) * mesh$loc[, 2]))
#' @export
inla.mesh.projector <- function(mesh, loc = NULL, xlim = NULL, ylim = NULL, dims = c(100, 100)) {
  dimension <- mesh_dimension(mesh)
  projector <- list(x = NULL, y = NULL, lattice = NULL, loc = loc)
  if (is.null(loc)) {
    axes <- projector_axes(mesh, list(xlim = xlim, ylim = ylim)[seq_len(dimension)], dims)
    loc <- unname(as.matrix(expand.grid(axes)))
    projector[seq_len(dimension)] <- axes
    projector$lattice <- list(loc = loc, dims = lengths(axes, use.names = FALSE))
  } else if (!is.null(xlim) || !is.null(ylim) || !missing(dims)) {
    abort("argument", "Give `loc`, or else a grid's `xlim`, `ylim` and `dims`.")
  }
  projector$proj <- locate_points(mesh, mesh_points(mesh, loc, missing = TRUE))
  structure(projector, class = "inla.mesh.projector")
}

projector_axes <- function(mesh, limits, dims) {
  box <- if (length(limits) == 1L) cbind(mesh$interval) else apply(mesh$loc, 2L, range)
  if (mesh$manifold == "S2") box <- cbind(c(-180, 180), c(-90, 90))
  if (!is.null(mesh$centre)) box <- apply(mesh_degrees(mesh), 2L, range)
  dims <- rep_len(dims, length(limits))
  for (count in dims) check_count(count, "dims", most = 1e8^(1 / length(dims)))
  lapply(seq_along(limits), function(j) {
    ends <- limits[[j]] %||% box[, j]
    if (!is_interval(ends)) abort("argument", "`", names(limits)[j], "` must be two finite numbers.")
    seq(ends[1L], ends[2L], length.out = dims[j])
  })
}

#' @rdname inla.mesh.projector
#' @export
inla.mesh.project <- function(mesh, ..., field = NULL, projector = mesh) {
  given <- list(...)
  ready <- inherits(projector, c("inla.mesh.projector", "fm_evaluator"))
  # By position, the field follows a projector, or a mesh and its points.
  unnamed <- which(!nzchar(names(given) %||% character(length(given))))
  at <- unnamed[if (ready || "loc" %in% names(given)) 1L else 2L]
  if (is.null(field) && !is.na(at)) {
    field <- given[[at]]
    given <- given[-at]
  }
  if (ready && length(given)) abort("argument", "A projector has its points already. Give it only a `field`.")
  if (!ready) projector <- do.call(inla.mesh.projector, c(list(mesh), given))
  if (is.null(field)) projector$proj else project_field(projector, field)
}

project_field <- function(projector, field) {
  a <- projector$proj$A
  if (is.data.frame(field) || inherits(field, "Matrix")) field <- as.matrix(field)
  if (!is.numeric(field) || NROW(field) != ncol(a)) {
    abort(
      "argument", "`field` must have a number for each of the mesh's ", ncol(a), " vertices, not ", NROW(field), "."
    )
  }
  values <- as.matrix(a %*% field)
  values[!projector$proj$ok, ] <- NA
  if (is.matrix(field)) values else if (is.null(projector$y)) c(values) else matrix(values, length(projector$x))
}

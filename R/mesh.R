#' Make a triangle mesh
#'
#' Covers points or a region with triangles, on which [inla.spde2.pcmatern()] and its relatives define a field.
#' `inla.mesh.2d()` makes a fine inner zone and, if any of its arguments has two elements, a coarse outer zone that
#' keeps the boundary away from the data. `inla.mesh.create()` makes one zone, a globe, or a mesh from given triangles.
#' To have the mesh chosen for you, see [matern].
#'
#' The mesh is a constrained Delaunay triangulation. Its vertices differ from R-INLA's, so results agree only as far as
#' both meshes are fine enough: edges should be under a third of the field's range, and the outer zone about one range
#' wide. Every function that takes a mesh also takes those of the fmesher package.
#'
#' All lengths are in the units of the coordinates, which are taken as planar even if they are degrees. A mesh has at
#' most two million vertices.
#'
#' @param loc Points that become vertices: a two-column matrix or data frame, or `sf` or `sp` points. With `tv` it may
#'   have three columns, for a mesh on a sphere.
#' @param loc.domain Points in the same forms, which the inner zone covers in place of `loc`.
#' @param offset One or two numbers: how far the inner zone reaches beyond the points, and the outer beyond the inner. A
#'   negative one is a share of the diameter. By default, `c(-0.05, -0.15)`.
#' @param n One or two whole numbers: the sides of those boundaries. By default, `c(8, 16)`.
#' @param boundary The inner zone: an [inla.mesh.segment()], a matrix of its corners, or `sf` or `sp` polygons. Or a
#'   list of the inner and the outer zone, either of which may be `NULL` or a list of rings.
#' @param interior Lines that must be made of edges: a segment, `sf` lines or polygons, or a list of them.
#' @param max.edge One or two positive numbers: the longest edge of each zone.
#' @param min.angle One or two numbers up to 33: the least angle in degrees, 21 by default. The larger holds in both
#'   zones. Sharper corners of a boundary are kept.
#' @param cutoff A number: points that are closer than this share a vertex.
#' @param crs A coordinate system that [sf::st_crs()] reads. By default, that of the first `sf` argument. Other `sf`
#'   arguments are transformed to it.
#' @param tv A three-column matrix: the rows of `loc` that make each triangle. The mesh is then taken as it is.
#' @param extend `TRUE`, or a list of `n` (8) and `offset` (-0.1), for a boundary around the points; `FALSE` for their
#'   convex hull.
#' @param refine `TRUE`, or a list of `min.angle` (21) and `max.edge` (`Inf`); `FALSE` adds no vertices.
#' @param globe A whole number: make a mesh on the unit sphere, by cutting each edge of an icosahedron into this many.
#' @param plot.delay Accepted for R-INLA's scripts; it has no effect.
#' @param ... Unused. R-INLA's `max.n`, `max.n.strict`, `lattice` and `quality.spec` are refused.
#' @return An `inla.mesh`: a list with the number of vertices `n`, their coordinates `loc` in three columns, the
#'   triangles `graph$tv`, the adjacency matrix `graph$vv`, the boundaries `segm$bnd` and `segm$int`, and the vertex of
#'   each given point `idx$loc`, which is `NA` for a point outside the mesh.
#' @references Ruppert, J. (1995). A Delaunay refinement algorithm for quality 2-dimensional mesh generation. *Journal
#'   of Algorithms*, 18, 548-585.
#' @seealso [inla.nonconvex.hull()], [inla.mesh.1d()], [plot.inla.mesh()]
#' @examples
#' sites <- cbind(runif(30), runif(30))
#' mesh <- inla.mesh.2d(sites, max.edge = c(0.1, 0.3), cutoff = 0.03)
#' mesh
#' plot(mesh)
#' points(sites, pch = 16)
#' @export
inla.mesh.2d <- function(loc = NULL, loc.domain = NULL, offset = NULL, n = NULL, boundary = NULL, interior = NULL,
                         max.edge = NULL, min.angle = NULL, cutoff = 1e-12, ..., plot.delay = NULL, crs = NULL) {
  check_no_dots("inla.mesh.2d()", ...)
  if (is.null(max.edge)) abort("argument", "Give `max.edge`, the longest edge, in the units of the coordinates.")
  if (!is_plain_list(boundary)) boundary <- list(boundary)
  if (length(boundary) > 2L) abort("argument", "`boundary` has at most two zones. Put each zone's rings in a list.")
  zones <- max(lengths(list(offset, n, boundary, max.edge, min.angle)))
  offset <- zone_values(offset, c(-0.05, -0.15), "offset")
  n <- zone_values(n, c(8, 16), "n")
  crs <- mesh_crs(crs, list(loc, loc.domain, boundary, interior))
  loc <- plane_points(loc, "loc", crs)
  lines <- read_segments(interior, "interior", crs, closed = FALSE)
  covered <- rbind(plane_points(loc.domain, "loc.domain", crs) %||% loc, lines$loc)
  given <- lapply(boundary[1:2], read_segments, "boundary", crs)
  inner <- given[[1L]] %||% convex_ring(covered %||% given[[2L]]$loc, offset[1L], n[1L])
  outer <- if (zones == 2L) given[[2L]] %||% convex_ring(rbind(inner$loc, loc), offset[2L], n[2L])
  triangulate_zones(loc, list(inner = inner, outer = outer, lines = lines), max.edge, min.angle %||% 21, cutoff, crs)
}

#' @rdname inla.mesh.2d
#' @export
inla.mesh.create <- function(loc = NULL, tv = NULL, boundary = NULL, interior = NULL, extend = is.null(tv),
                             refine = FALSE, ..., globe = NULL, cutoff = 1e-12, plot.delay = NULL, crs = NULL) {
  check_no_dots("inla.mesh.create()", ...)
  crs <- mesh_crs(crs, list(loc, boundary, interior))
  if (!is.null(globe) || !is.null(tv)) {
    shaping <- list(boundary, interior, if (!isFALSE(refine)) 1, if (!is.null(globe)) c(loc, tv) else extend[extend])
    if (any(lengths(shaping))) abort("unsupported", "A mesh from `globe` or `tv` cannot be extended or refined.")
    return(if (is.null(globe)) given_mesh(loc, tv, crs) else globe_mesh(globe))
  }
  extend <- switched_list(extend, list(n = 8, offset = -0.1), "extend")
  refine <- switched_list(refine, list(min.angle = 21, max.edge = Inf), "refine")
  loc <- plane_points(loc, "loc", crs)
  lines <- read_segments(interior, "interior", crs, closed = FALSE)
  covered <- rbind(loc, lines$loc)
  inner <- read_segments(boundary, "boundary", crs) %||%
    if (is.null(extend)) hull_ring(covered) else convex_ring(covered, extend$offset, extend$n)
  segments <- list(inner = inner, lines = lines)
  triangulate_zones(loc, segments, refine$max.edge %||% Inf, refine$min.angle %||% 0, cutoff, crs)
}

is_plain_list <- function(x) is.list(x) && !is.object(x)

# One number for each zone.
zone_values <- function(x, defaults, argument) {
  if (length(x) && (!is.numeric(x) || length(x) > 2L || anyNA(x))) {
    abort("argument", "`", argument, "` must be one or two numbers, for the inner and the outer zone.")
  }
  replace(defaults, seq_along(x), x)
}

# NULL if `x` is FALSE, and else the `defaults` with any that it changes.
switched_list <- function(x, defaults, argument) {
  if (isFALSE(x)) return(NULL)
  if (isTRUE(x)) return(defaults)
  if (!is.list(x) || sum(names(x) %in% names(defaults)) < length(x)) {
    abort(
      "argument", "`", argument, "` must be TRUE, FALSE or a list of ", enumerate(names(defaults), quote = TRUE), "."
    )
  }
  utils::modifyList(defaults, x)
}

# `segments` has the `inner` and `outer` rings and the `lines`. Their points come first, so that `cutoff` keeps them.
triangulate_zones <- function(loc, segments, max.edge, min.angle, cutoff, crs = NULL) {
  max.edge <- zone_values(max.edge, rep(max.edge[1L], 2L), "max.edge")
  min.angle <- max(zone_values(min.angle, c(0, 0), "min.angle"))
  if (min.angle > 33) abort("argument", "`min.angle` can be at most 33 degrees.")
  if (!is_one_number(cutoff) || cutoff < 0) abort("argument", "`cutoff` must be one number, zero or more.")
  check_zone_size(segments$inner, max.edge[1L])
  check_zone_size(segments$outer, max.edge[2L])
  segments <- Filter(length, segments)
  ends <- cumsum(vapply(segments, function(segment) nrow(segment$loc), 0L))
  edges <- Map(function(segment, end) segment$idx + end - nrow(segment$loc), segments, ends)
  points <- do.call(rbind, c(lapply(segments, `[[`, "loc"), list(loc)))
  made <- engine(
    "mesh/triangulate", c(edges, list(points = points, max.edge = max.edge, min.angle = min.angle, cutoff = cutoff)), 1L
  )
  vertex <- made$vertex[-seq_len(max(ends))]
  new_mesh(made$loc, made$tv, as.integer(replace(vertex, is.nan(vertex), NA)), made$inner == 1, crs)
}

# The mesher would take minutes to cut the boundary of a zone that is far too large for its edges.
check_zone_size <- function(rings, edge) {
  if (is.null(rings) || edge <= 0) return(invisible())
  xy <- sweep(rings$loc, 2L, rings$loc[1L, ])
  area <- abs(sum(xy[rings$idx[, 1L], ] * xy[rings$idx[, 2L], ] %*% rbind(c(0, -1), c(1, 0)))) / 2
  if (area / edge^2 > 5e6) {
    abort(
      "limit", "The mesh would have millions of vertices. Raise `max.edge`, which is in the units of the coordinates."
    )
  }
}

# `inner` marks the triangles of the inner zone.
new_mesh <- function(loc, tv, vertex = NULL, inner = TRUE, crs = NULL) {
  loc <- unname(cbind(loc, if (ncol(loc) == 2L) 0))
  storage.mode(tv) <- "integer"
  n <- nrow(loc)
  rim <- rim_edges(tv, n)
  between <- rim_edges(tv[inner, , drop = FALSE], n)
  between <- between[!edge_keys(between, n) %in% edge_keys(rim, n), , drop = FALSE]
  edges <- rbind(triangle_edges(tv), rim[, 2:1])
  structure(class = "inla.mesh", list(
    manifold = if (any(loc[, 3L] != 0)) "S2" else "R2", n = n, loc = loc,
    graph = list(tv = tv, vv = Matrix::sparseMatrix(edges[, 1L], edges[, 2L], x = 1, dims = c(n, n))),
    segm = list(int = new_segment(NULL, between, FALSE), bnd = new_segment(NULL, rim, TRUE)),
    idx = list(loc = vertex), crs = crs
  ))
}

triangle_edges <- function(tv) cbind(c(tv), c(tv[, c(2L, 3L, 1L)]))

edge_keys <- function(edges, n) edges[, 1L] + as.double(n) * edges[, 2L]

# The edges that only one of these triangles has, in order around each ring.
rim_edges <- function(tv, n) {
  edges <- triangle_edges(tv)
  edges <- edges[!edge_keys(edges, n) %in% edge_keys(edges[, 2:1], n), , drop = FALSE]
  following <- match(edges[, 2L], edges[, 1L])
  place <- integer(nrow(edges))
  count <- 0L
  for (k in seq_along(place)) {
    while (!is.na(k) && !place[k]) {
      place[k] <- count <- count + 1L
      k <- following[k]
    }
  }
  edges[order(place), , drop = FALSE]
}

given_mesh <- function(loc, tv, crs) {
  loc <- if (has_three_columns(loc)) read_points(loc, "loc", FALSE)$xy else plane_points(loc, "loc", crs)
  if (!all(is.matrix(tv), NCOL(tv) == 3L, length(tv) > 0L, setequal(tv, seq_len(NROW(loc))))) {
    abort("argument", "`tv` must be a three-column matrix of the rows of `loc`, in which every row occurs.")
  }
  if (any(loc[, -(1:2)] != 0) && diff(range(rowSums(loc^2))) > 1e-6 * sum(loc[1L, ]^2)) {
    abort("unsupported", "A mesh must lie in a plane, or on a sphere around the origin.")
  }
  new_mesh(loc, anticlockwise(cbind(loc, 0)[, 1:3], tv), seq_len(nrow(loc)), crs = crs)
}

# Turns every triangle the same way, seen from above or from outside the sphere.
anticlockwise <- function(loc, tv) {
  normal <- triangle_normals(loc, tv)
  turned <- if (any(loc[, 3L] != 0)) rowSums(normal * loc[tv[, 1L], ]) < 0 else normal[, 3L] < 0
  tv[turned, ] <- tv[turned, 3:1]
  tv
}

globe_mesh <- function(cuts) {
  check_count(cuts, "globe", most = 400)
  signs <- cbind(0, c(-1, 1, -1, 1), c(-1, -1, 1, 1) * (1 + sqrt(5)) / 2)
  corners <- rbind(signs, signs[, c(2L, 3L, 1L)], signs[, c(3L, 1L, 2L)])
  faces <- t(utils::combn(12L, 3L))
  adjacent <- matrix(as.matrix(stats::dist(corners))[triangle_edges(faces)] < 2.1, ncol = 3L)
  faces <- faces[rowSums(adjacent) == 3L, ]
  steps <- expand.grid(a = 0:cuts, b = 0:cuts)
  shares <- cbind(steps$a, steps$b, cuts - steps$a - steps$b)
  up <- which(shares[, 3L] >= 1L)
  down <- which(shares[, 3L] >= 2L)
  within <- rbind(cbind(up, up + 1L, up + cuts + 1L), cbind(down + 1L, down + cuts + 2L, down + cuts + 1L))
  loc <- do.call(rbind, lapply(1:20, function(face) shares[c(within), ] %*% corners[faces[face, ], ]))
  vertices <- distinct_sites(list(xy = round(loc, 8L) + 0))
  tv <- matrix(aperm(array(vertices$site, c(nrow(within), 3L, 20L)), c(1L, 3L, 2L)), ncol = 3L)
  loc <- vertices$points$xy / sqrt(rowSums(vertices$points$xy^2))
  new_mesh(loc, anticlockwise(loc, tv))
}

# 1 for a mesh on a line, and 2 for one of triangles.
mesh_dimension <- function(mesh) {
  if (inherits(mesh, c("inla.mesh.1d", "fm_mesh_1d"))) return(1L)
  if (!inherits(mesh, c("inla.mesh", "fm_mesh_2d"))) {
    abort("argument", "`mesh` must come from inla.mesh.2d(), inla.mesh.1d() or fmesher, not be ", class(mesh)[1L], ".")
  }
  if (!isTRUE(mesh$manifold %in% c("R2", "S2"))) abort("unsupported", "`mesh` must lie in a plane or on a sphere.")
  2L
}

mesh_size <- function(mesh) if (mesh_dimension(mesh) == 1L) mesh$m else nrow(mesh$loc)

#' Boundaries and lines for a mesh
#'
#' `inla.mesh.segment()` joins points by edges, as the `boundary` or `interior` of [inla.mesh.2d()].
#' `inla.nonconvex.hull()` draws a smooth boundary around points, which may have bays, holes and several pieces.
#'
#' A place is inside a boundary if an odd number of its rings surround it, whichever way they run. The hull is the set
#' within `convex + concave` of a point, shrunk by `concave`. It is traced on a grid.
#'
#' @param loc,points A two-column matrix or data frame, or `sf` or `sp` points. `loc` may also be polygons or lines.
#' @param idx Rows of `loc`: a vector that follows a path, or a two-column matrix of edges. By default the points are
#'   joined in order, and the last to the first if `is.bnd`.
#' @param grp Whole numbers: a label for each edge. It does not affect the mesh.
#' @param is.bnd `TRUE` for closed rings, or `FALSE` for any lines.
#' @param crs A coordinate system, as in [inla.mesh.2d()].
#' @param convex,concave Numbers: the least distance from the points, and the least radius of a bay. A negative one is a
#'   share of the points' diameter.
#' @param resolution One or two whole numbers: the cells of the grid along each axis. It is raised where the cells would
#'   be wider than half of `convex`.
#' @param eps A number: how far the boundary may be moved to save corners. By default, an eighth of a cell.
#' @return An `inla.mesh.segment`: a list of the points `loc`, the edges `idx`, `grp` and `is.bnd`.
#' @examples
#' turn <- seq(0, 5, length.out = 50)
#' sites <- cbind(cos(turn), sin(turn))
#' hull <- inla.nonconvex.hull(sites, convex = 0.2)
#' plot(inla.mesh.2d(boundary = hull, max.edge = c(0.15, 0.5)))
#'
#' square <- inla.mesh.segment(cbind(c(0, 1, 1, 0), c(0, 0, 1, 1)))
#' inla.mesh.2d(boundary = square, max.edge = 0.2)
#' @export
inla.mesh.segment <- function(loc = NULL, idx = NULL, grp = NULL, is.bnd = TRUE, crs = NULL) {
  check_flag(is.bnd, "is.bnd")
  crs <- mesh_crs(crs, list(loc))
  shape <- if (is.null(idx) && is_geometry(loc)) geometry_edges(loc, "loc", crs)
  loc <- shape$loc %||% plane_points(loc, "loc", crs)
  idx <- shape$idx %||% idx %||% c(seq_len(NROW(loc)), if (is.bnd) 1L)
  if (NCOL(idx) == 1L) idx <- cbind(idx[-length(idx)], idx[-1L])
  if (!all(length(idx) > 0L, NCOL(idx) == 2L, idx %in% seq_len(NROW(loc)))) {
    abort("argument", "A segment needs two or more points in `loc`, and `idx` must be a path or pairs of its rows.")
  }
  if (length(grp) && (!is.numeric(grp) || !length(grp) %in% c(1L, nrow(idx)))) {
    abort("argument", "`grp` must be one number, or one for each of the ", nrow(idx), " edges.")
  }
  new_segment(loc, idx, is.bnd, grp %||% 0L, crs)
}

#' @rdname inla.mesh.segment
#' @export
inla.nonconvex.hull <- function(points, convex = -0.15, concave = convex, resolution = 40, eps = NULL, crs = NULL) {
  crs <- mesh_crs(crs, list(points))
  xy <- plane_points(points, "points", crs)
  if (!length(xy)) abort("argument", "`points` is empty.")
  radii <- c(length_or_share(convex, xy, "convex"), length_or_share(concave, xy, "concave"))
  if (radii[1L] == 0) abort("argument", "`convex` must give a positive distance.")
  for (cells in resolution) check_count(cells, "resolution", least = 2L, most = 2000)
  box <- apply(xy, 2L, range) + c(-1.25, 1.25) * sum(radii)
  cells <- pmax(resolution, ceiling(2 * diff(box) / radii[1L]))
  if (prod(cells) > 4e6) abort("limit", "`convex` is too small for the spread of the points. Raise it.")
  axes <- lapply(1:2, function(j) seq(box[1L, j], box[2L, j], length.out = cells[j] + 1L))
  grid <- as.matrix(expand.grid(axes))
  distances <- function(to) matrix(engine("mesh/distance", list(from = grid, to = to), 1L), cells[1L] + 1L)
  trace <- function(z, level) {
    lapply(grDevices::contourLines(axes[[1L]], axes[[2L]], z, levels = level), function(line) cbind(line$x, line$y))
  }
  near <- distances(xy)
  rings <- trace(near, sum(radii))
  if (radii[2L] > 0) rings <- trace(distances(do.call(rbind, rings)) * sign(sum(radii) - near), radii[2L])
  eps <- length_or_share(eps %||% (min(diff(box) / cells) / 8), xy, "eps")
  rings <- Filter(function(ring) nrow(ring) > 3L, lapply(rings, simplify_path, eps))
  if (!length(rings)) abort("argument", "`eps` leaves nothing of the boundary. Lower it.")
  joined <- join_edges(lapply(rings, function(ring) inla.mesh.segment(ring[-1L, ])))
  new_segment(joined$loc, joined$idx, TRUE, crs = crs)
}

new_segment <- function(loc, idx, is.bnd, grp = 0L, crs = NULL) {
  idx <- matrix(as.integer(idx), ncol = 2L)
  segment <- list(loc = loc, idx = idx, grp = rep_len(as.integer(grp), nrow(idx)), is.bnd = is.bnd, crs = crs)
  structure(segment, class = "inla.mesh.segment")
}

is_geometry <- function(x) inherits(x, c("sf", "sfc", "sfg", "Spatial"))

is_segment <- function(x) inherits(x, c("inla.mesh.segment", "fm_segm"))

as_sfc <- function(x, argument) {
  require_package("sf", paste0("Reading `", argument, "`"))
  sf::st_geometry(if (inherits(x, "Spatial")) sf::st_as_sf(x) else x)
}

# fmesher marks an unknown coordinate system with NA.
known_crs <- function(crs) if (inherits(crs, "crs") && !is.na(unclass(crs)$wkt)) crs

# The given coordinate system, or else the first among `objects`.
mesh_crs <- function(crs, objects) {
  if (!is.null(crs)) {
    require_package("sf", "`crs`")
    return(known_crs(sf::st_crs(crs)))
  }
  for (x in objects) {
    if (is_geometry(x)) crs <- known_crs(sf::st_crs(as_sfc(x, "sf data")))
    if (is_segment(x)) crs <- known_crs(x$crs)
    if (is_plain_list(x)) crs <- mesh_crs(NULL, x)
    if (!is.null(crs)) return(crs)
  }
}

# Two columns of coordinates in the order given, whatever their names. fmesher pads them with a third of zeros.
plane_points <- function(x, argument, crs = NULL, missing = FALSE) {
  if (is.null(x)) return(NULL)
  if (is_geometry(x)) {
    xy <- geometry_points(as_sfc(x, argument), argument, list(crs = crs))$xy
  } else {
    xy <- plain_points(unname(if (is.vector(x, "numeric") && length(x) == 2L) t(x) else x), argument)$xy
  }
  if (ncol(xy) == 1L || any(xy[, -(1:2)] != 0, na.rm = TRUE)) {
    abort("argument", "`", argument, "` must have two columns of coordinates.")
  }
  check_points(list(xy = xy, longlat = FALSE), argument, NULL, missing)
  unname(xy[, 1:2, drop = FALSE])
}

# The `loc` and `idx` of polygons or lines, or NULL for points. Polygons that touch are merged.
geometry_edges <- function(x, argument, crs) {
  x <- as_sfc(x, argument)
  if (!is.null(crs) && !is.na(sf::st_crs(x))) x <- sf::st_transform(x, crs)
  x <- sf::st_set_crs(x[!sf::st_is_empty(x)], NA)
  dimension <- unique(sf::st_dimension(x))
  if (length(dimension) != 1L) abort("argument", "`", argument, "` must hold only points, only lines or only polygons.")
  if (dimension == 0L) return(NULL)
  xy <- sf::st_coordinates(if (dimension == 2L) sf::st_union(x) else sf::st_cast(x, "MULTILINESTRING"))
  from <- which(rowSums(abs(diff(xy[, startsWith(colnames(xy), "L"), drop = FALSE]))) == 0)
  list(loc = unname(xy[, 1:2]), idx = cbind(from, from + 1L))
}

join_edges <- function(parts) {
  counts <- vapply(parts, function(part) nrow(part$loc), 0L)
  list(
    loc = do.call(rbind, lapply(parts, `[[`, "loc")),
    idx = do.call(rbind, Map(function(part, before) part$idx + before, parts, cumsum(counts) - counts))
  )
}

# The `loc` and `idx` of any form of boundary or lines, with only the points that are on an edge.
read_segments <- function(x, argument, crs, closed = TRUE) {
  if (is_plain_list(x) || inherits(x, "fm_segm_list")) {
    parts <- Filter(length, lapply(unclass(x), read_segments, argument, crs, closed))
    return(if (length(parts)) join_edges(parts))
  }
  if (is.null(x)) return(NULL)
  if (!is_segment(x)) {
    x <- inla.mesh.segment(if (is_geometry(x)) x else plane_points(x, argument), NULL, NULL, closed, crs)
  }
  used <- unique(c(t(x$idx)))
  edges <- list(loc = plane_points(x$loc, argument)[used, , drop = FALSE], idx = matrix(match(x$idx, used), ncol = 2L))
  if (is.null(edges$loc)) abort("argument", "`", argument, "` is a segment without coordinates.")
  if (closed && any(tabulate(distinct_sites(list(xy = edges$loc))$site[edges$idx]) %% 2L == 1L)) {
    abort("argument", "`", argument, "` must be made of closed rings. Join the last point to the first.")
  }
  edges
}

point_diameter <- function(xy) {
  turns <- 0:31 / 32
  max(diff(apply(xy %*% rbind(cospi(turns), sinpi(turns)), 2L, range)))
}

length_or_share <- function(x, xy, argument) {
  if (!is_one_number(x)) abort("argument", "`", argument, "` must be one finite number.")
  if (x < 0) -x * point_diameter(xy) else x
}

# The polygon whose `sides` have evenly spread directions, and each pass at `offset` beyond the furthest point.
convex_ring <- function(xy, offset, sides) {
  if (!length(xy)) abort("argument", "A mesh needs points or a boundary.")
  check_count(sides, "n", least = 3L, most = 1000)
  xy <- xy[grDevices::chull(xy), , drop = FALSE]
  if (nrow(unique(xy)) == 1L && !isTRUE(offset > 0)) abort("data", "The points are all in one place. Give an `offset`.")
  turns <- 2 * seq_len(sides) / sides
  normals <- cbind(cospi(turns), sinpi(turns))
  reach <- apply(tcrossprod(xy, normals), 2L, max) + length_or_share(offset, xy, "offset")
  following <- c(2:sides, 1L)
  along <- (reach[following] - reach * cospi(2 / sides)) / sinpi(2 / sides)
  list(loc = reach * normals + along * cbind(-normals[, 2L], normals[, 1L]), idx = cbind(seq_len(sides), following))
}

hull_ring <- function(xy) {
  if (NROW(xy) < 3L) abort("argument", "A mesh needs three points or a boundary.")
  inla.mesh.segment(xy[grDevices::chull(xy), , drop = FALSE])
}

# Douglas and Peucker's thinning: no point that is dropped lies further than `eps` from the path that is left.
simplify_path <- function(xy, eps) {
  last <- nrow(xy)
  if (last < 3L) return(xy)
  offsets <- sweep(xy, 2L, xy[1L, ])
  chord <- offsets[last, ]
  along <- pmin(pmax(offsets %*% chord / max(sum(chord^2), 1e-300), 0), 1)
  gaps <- rowSums((offsets - along %*% chord)^2)
  worst <- which.max(gaps)
  if (gaps[worst] <= eps^2 || worst %in% c(1L, last)) return(xy[c(1L, last), ])
  rbind(simplify_path(xy[1:worst, ], eps), simplify_path(xy[worst:last, ], eps)[-1L, ])
}

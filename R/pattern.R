# Point patterns and the windows in which they were observed.
#
# A window is planar: `rings` of vertices (anticlockwise, holes clockwise, not closed), its `box` (least and greatest in
# rows, x and y in columns), `area`, `perimeter`, and whether it is a `rectangle`. Degrees become kilometres.

# `data` is a spatstat pattern, sf or sp points, a data frame or a matrix. Returns the planar `xy`, the `window`, the
# other columns as `data`, and the `frame` that pattern_plane() and pattern_places() convert with.
read_pattern <- function(data, window = NULL, coords = NULL, longlat = NULL) {
  if (inherits(data, "ppp")) {
    if (!is.null(coords)) abort("argument", "A spatstat pattern has its own coordinates. Remove `coords`.")
    window <- window %||% data$window
  }
  data <- pattern_table(data)
  if (!NROW(data)) abort("data", "`data` has no points.")
  points <- data_points(data, coords, longlat)
  if (ncol(points$xy) != 2L) abort("argument", "A point pattern has two coordinates, as in `coords = ~ x + y`.")
  rings <- window_rings(window, points)
  frame <- replace(points, "xy", list(do.call(rbind, rings)))
  frame$names <- colnames(points$xy)
  if (points$longlat) check_points(frame, "window", NULL, FALSE)
  window <- plane_window(rings, frame)
  xy <- pattern_plane(points$xy, frame)
  outside <- which(!window_contains(window, xy))
  if (length(outside)) {
    abort("data", "`data` lies outside `window` in ", name_rows(outside), ". Remove them, or enlarge the window.")
  }
  list(xy = xy, window = window, data = as.data.frame(data), frame = frame)
}

pattern_table <- function(data) {
  if (inherits(data, "ppp")) {
    marks <- if (is.data.frame(data$marks)) data$marks else if (!is.null(data$marks)) list(marks = data$marks)
    return(as.data.frame(c(list(x = data$x, y = data$y), marks)))
  }
  if (inherits(data, "sfc")) return(sf::st_sf(geometry = data))
  if (!is.matrix(data)) return(data)
  if (is.null(colnames(data)) && ncol(data) == 2L) colnames(data) <- c("x", "y")
  as.data.frame(data)
}

# For methods that take a tie for a very tight cluster.
warn_coincident <- function(xy) {
  again <- which(duplicated(complex(real = xy[, 1L], imaginary = xy[, 2L])))
  if (!length(again)) return(invisible())
  warn(
    "data", "Earlier points are repeated in ", name_rows(again), ". They are kept, and look like very tight clusters. ",
    "If the coordinates were rounded, jitter them; if they are one event, remove them."
  )
}

# From the data's coordinates to the plane.
pattern_plane <- function(xy, frame) {
  `dimnames<-`(planar_coordinates(replace(frame, "xy", list(xy)), frame), list(NULL, c("x", "y")))
}

# From the plane to the data's coordinates.
pattern_places <- function(xy, frame) {
  if (!frame$longlat) return(xy)
  reach <- pmax(sqrt(rowSums(xy^2)), 1e-12)
  unit <- cbind(xy * sin(reach / earth_radius_km) / reach, cos(reach / earth_radius_km)) %*% t(local_axes(frame$xy))
  cbind(x = atan2(unit[, 2L], unit[, 1L]), y = asin(pmin(pmax(unit[, 3L], -1), 1))) * 180 / pi
}

# The oriented rings of any form of `window`, in the coordinates of `points`.
window_rings <- function(window, points, argument = "window") {
  if (inherits(window, c("sf", "sfc", "sfg", "bbox", "Spatial"))) return(geometry_rings(window, points, argument))
  if (inherits(window, "owin")) return(owin_rings(window))
  if (identical(window, "hull")) return(list(oriented_ring(points$xy[grDevices::chull(points$xy), , drop = FALSE])))
  if (identical(window, "box")) window <- apply(points$xy, 2L, range)
  vertices <- window_vertices(window, argument)
  if (nrow(vertices) > 2L) return(list(oriented_ring(vertices)))
  if (any(vertices[2L, ] <= vertices[1L, ])) {
    abort("argument", "`", argument, "` has no area. Its ranges are c(xmin, xmax, ymin, ymax).")
  }
  list(box_ring(vertices))
}

window_vertices <- function(window, argument) {
  if (is.list(window) && length(unique(lengths(window))) == 1L) window <- do.call(cbind, as.list(window))
  if (is.null(dim(window)) && length(window) == 4L) window <- matrix(window, 2L)
  if (!is.numeric(window) || NCOL(window) != 2L || NROW(window) < 2L) {
    abort(
      "argument", "`", argument, "` must be the region that was searched for points: sf polygons, a spatstat window, ",
      "c(xmin, xmax, ymin, ymax), two columns of vertices, or \"box\" or \"hull\" to take it from the points."
    )
  }
  unname(read_points(window, argument, longlat = FALSE)$xy)
}

box_ring <- function(box) cbind(box[c(1L, 2L, 2L, 1L), 1L], box[c(1L, 1L, 2L, 2L), 2L])

owin_rings <- function(window) {
  if (window$type == "rectangle") return(list(box_ring(cbind(window$xrange, window$yrange))))
  if (window$type == "mask") {
    require_package("spatstat.geom", "A window of pixels")
    return(owin_rings(spatstat.geom::as.polygonal(window)))
  }
  lapply(window$bdry, function(ring) cbind(ring$x, ring$y))
}

geometry_rings <- function(window, points, argument) {
  require_package("sf", paste0("Reading `", argument, "`"))
  if (inherits(window, c("bbox", "Spatial"))) window <- sf::st_as_sfc(window)
  shape <- sf::st_geometry(window)
  if (!length(shape) || !all(sf::st_geometry_type(shape) %in% c("POLYGON", "MULTIPOLYGON"))) {
    abort("argument", "`", argument, "` must hold polygons.")
  }
  if (!is.na(sf::st_crs(shape))) {
    if (!is.null(points$crs)) shape <- sf::st_transform(shape, points$crs)
    if (isTRUE(sf::st_is_longlat(shape)) != points$longlat) {
      abort("argument", "Only one of `data` and `", argument, "` is in degrees. Give both as sf, or set `longlat`.")
    }
  }
  shape <- sf::st_set_crs(shape, NA)
  if (length(shape) > 1L) shape <- sf::st_union(sf::st_buffer(sf::st_make_valid(shape), 0))
  polygon_rings(shape[[1L]])
}

# Of one sf polygon or multipolygon.
polygon_rings <- function(shape) {
  parts <- if (inherits(shape, "POLYGON")) list(unclass(shape)) else unclass(shape)
  unlist(lapply(parts, function(part) Map(oriented_ring, part, seq_along(part) > 1L)), recursive = FALSE)
}

oriented_ring <- function(ring, hole = FALSE) {
  ring <- unname(ring[, 1:2, drop = FALSE])
  if (nrow(ring) > 1L && all(ring[1L, ] == ring[nrow(ring), ])) ring <- ring[-nrow(ring), , drop = FALSE]
  if ((ring_area(ring) < 0) != hole) ring[rev(seq_len(nrow(ring))), , drop = FALSE] else ring
}

ring_edges <- function(ring) cbind(ring, ring[seq_len(nrow(ring)) %% nrow(ring) + 1L, , drop = FALSE])

ring_area <- function(ring) {
  edges <- ring_edges(ring)
  sum((edges[, 1L] + edges[, 3L] - 2 * ring[1L, 1L]) * (edges[, 4L] - edges[, 2L])) / 2
}

# The window of `rings` in the data's coordinates.
plane_window <- function(rings, frame, argument = "window") {
  if (!length(rings)) abort("argument", "`", argument, "` is empty.")
  if (frame$longlat) rings <- lapply(rings, function(ring) pattern_plane(subdivide_ring(ring, 0.05), frame))
  window <- new_window(rings)
  if (!isTRUE(window$area > 1e-12 * window$perimeter^2)) {
    abort("argument", "`", argument, "` has no area. Give its vertices in order round the boundary.")
  }
  if (!window$rectangle && any(abs(window_grid(window, 1024L)$share - 0.5) > 0.501)) {
    abort("argument", "The boundary of `", argument, "` crosses itself. Give its vertices in order, or repair it.")
  }
  window
}

# A straight edge in degrees is curved on the plane.
subdivide_ring <- function(ring, longest) {
  edges <- ring_edges(ring)
  steps <- edges[, 3:4, drop = FALSE] - ring
  pieces <- pmin(pmax(ceiling(sqrt(rowSums(steps^2)) / longest), 1), 100)
  edge <- rep(seq_along(pieces), pieces)
  ring[edge, , drop = FALSE] + steps[edge, , drop = FALSE] * (sequence(pieces) - 1) / pieces[edge]
}

new_window <- function(rings) {
  rings <- lapply(unname(rings), unname)
  edges <- do.call(rbind, lapply(rings, ring_edges))
  box <- apply(edges[, 1:2, drop = FALSE], 2L, range)
  area <- sum(vapply(rings, ring_area, 0))
  list(
    rings = rings, box = box, area = area, rectangle = isTRUE(abs(area / prod(diff(box)) - 1) < 1e-10),
    perimeter = sum(sqrt((edges[, 3L] - edges[, 1L])^2 + (edges[, 4L] - edges[, 2L])^2))
  )
}

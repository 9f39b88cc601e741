# Points in space: their coordinates, and the distances between them.
#
# A set of points is `list(xy, longlat, crs)`. Where `longlat` holds, `xy` is in degrees and every distance is along a
# great circle, in kilometres; otherwise distances are in the units of `xy`.

earth_radius_km <- 6371

degree_names <- list(
  c("lon", "lat"), c("long", "lat"), c("lng", "lat"), c("longitude", "latitude")
)

# `x` is sf or sp points, or a matrix or data frame of coordinates. `longlat = NULL` asks the coordinate system, and
# failing that the names of the columns. With `like`, the points are put in that set's coordinate system.
read_points <- function(x, argument, longlat = NULL, like = NULL, missing = FALSE) {
  if (!is.null(longlat)) check_flag(longlat, "longlat")
  points <- if (inherits(x, c("sf", "sfc", "Spatial"))) {
    geometry_points(x, argument, like)
  } else {
    plain_points(x, argument)
  }
  if (!is.null(longlat) && !is.null(points$crs) && longlat != points$longlat) {
    abort("argument", "`longlat` contradicts the coordinate system of `", argument, "`. Remove it.")
  }
  if (is.null(points$crs)) points$longlat <- like$longlat %||% longlat %||% points$longlat
  check_points(points, argument, like, missing)
  points
}

geometry_points <- function(x, argument, like) {
  require_package("sf", paste0("Reading the points of `", argument, "`"))
  x <- sf::st_geometry(if (inherits(x, "Spatial")) sf::st_as_sf(x) else x)
  others <- if (!inherits(x, "sfc_POINT")) which(sf::st_geometry_type(x) != "POINT")
  if (length(others)) {
    abort("data", "`", argument, "` must hold points, but does not in ", name_rows(others), ". Use sf::st_centroid().")
  }
  crs <- if (!is.na(sf::st_crs(x))) sf::st_crs(x)
  if (!is.null(crs) && !is.null(like$crs) && crs != like$crs) x <- sf::st_transform(x, crs <- like$crs)
  xy <- matrix(as.double(sf::st_coordinates(x)[, 1:2]), ncol = 2L, dimnames = list(NULL, c("x", "y")))
  list(xy = xy, longlat = isTRUE(sf::st_is_longlat(x)), crs = crs)
}

plain_points <- function(x, argument) {
  if (is.data.frame(x) && all(vapply(x, is.numeric, NA))) x <- as.matrix(x)
  if (!is.numeric(x) || length(dim(x)) > 2L || !NCOL(x) %in% 1:3) {
    abort("argument", "`", argument, "` must be sf points, or one to three numeric columns of coordinates.")
  }
  xy <- matrix(as.double(x), NROW(x), NCOL(x), dimnames = list(NULL, colnames(x)))
  names <- tolower(colnames(xy))
  if (list(rev(names)) %in% degree_names) xy <- xy[, 2:1, drop = FALSE]
  list(xy = xy, longlat = list(tolower(colnames(xy))) %in% degree_names)
}

check_points <- function(points, argument, like, missing) {
  xy <- points$xy
  bad <- which(rowSums(if (missing) is.infinite(xy) else !is.finite(xy)) > 0)
  if (length(bad)) {
    abort(
      "data", "`", argument, "` has missing or infinite coordinates in ", name_rows(bad), ". Fill in or remove them."
    )
  }
  if (!is.null(like) && (ncol(xy) != ncol(like$xy) || points$longlat != like$longlat)) {
    abort("argument", "`", argument, "` is not in the coordinates of the fitted points. Transform it to theirs.")
  }
  if (!points$longlat) return(invisible())
  if (ncol(xy) != 2L) abort("argument", "`", argument, "` must have two columns, longitude and latitude.")
  bad <- which(abs(xy[, 2L]) > 90 | abs(xy[, 1L]) > 360)
  if (length(bad)) {
    abort(
      "data", "`", argument, "` is not a longitude and a latitude in ", name_rows(bad),
      ". For planar coordinates, set `longlat = FALSE`."
    )
  }
}

# Each row's point: the geometry of sf data, or else the columns that `coords` names as text or as `~ x + y`.
data_points <- function(data, coords = NULL, longlat = NULL, like = NULL, argument = "data") {
  if (is.null(coords) && inherits(data, c("sf", "Spatial"))) return(read_points(data, argument, longlat, like))
  if (!is.data.frame(data)) abort("argument", "`", argument, "` must be a data frame or sf points.")
  columns <- coordinate_columns(data, coords, argument)
  points <- read_points(as.data.frame(data)[columns], argument, longlat, like)
  c(points, list(columns = columns))
}

coordinate_columns <- function(data, coords, argument) {
  if (inherits(coords, "formula")) {
    plain <- length(coords) == 2L && all(all.names(coords) %in% c("~", "+", all.vars(coords)))
    coords <- if (plain) all.vars(coords) else NA
  }
  usual <- Find(function(pair) all(pair %in% tolower(names(data))), c(list(c("x", "y")), degree_names))
  coords <- coords %||% names(data)[match(usual, tolower(names(data)))]
  if (!is.character(coords) || !length(coords)) {
    abort("argument", "`coords` must name the columns of coordinates, as in `coords = ~ x + y`; or give sf points.")
  }
  absent <- setdiff(coords, names(data))
  if (length(absent)) abort("argument", "`", argument, "` has no column of coordinates \"", absent[1L], "\".")
  coords
}

# The points of `newdata`, read as those of the fit were.
new_points <- function(newdata, like) {
  columns <- if (!inherits(newdata, c("sf", "Spatial"))) like$columns
  data_points(newdata, columns, like = like, argument = "newdata")
}

# The distinct `points`, in order of appearance, and each row's `site` among them.
distinct_sites <- function(points) {
  code <- function(x) as.double(match(x, x))
  keys <- Reduce(function(key, j) code(key + nrow(points$xy) * code(points$xy[, j])), seq_len(ncol(points$xy)), 0)
  first <- !duplicated(keys)
  points$xy <- points$xy[first, , drop = FALSE]
  list(points = points, site = match(keys, keys[first]))
}

# Coordinates in which straight lines are chords of the Earth, in kilometres.
on_sphere <- function(xy) {
  latitude <- xy[, 2L] / 180
  earth_radius_km * cbind(
    cospi(latitude) * cospi(xy[, 1L] / 180), cospi(latitude) * sinpi(xy[, 1L] / 180), sinpi(latitude)
  )
}

# A matrix with a row for each of `from` and a column for each of `to`.
point_distances <- function(from, to = from) {
  place <- if (from$longlat) on_sphere else identity
  a <- place(from$xy)
  b <- place(to$xy)
  squares <- 0
  for (j in seq_len(ncol(a))) squares <- squares + outer(a[, j], b[, j], "-")^2
  if (from$longlat) 2 * earth_radius_km * asin(pmin(sqrt(squares) / (2 * earth_radius_km), 1)) else sqrt(squares)
}

# The unit vectors east, north and up, as columns, at the middle of the degrees `xy`.
local_axes <- function(xy) {
  centre <- colMeans(on_sphere(xy), na.rm = TRUE)
  up <- centre / sqrt(sum(centre^2))
  longitude <- atan2(up[2L], up[1L])
  east <- c(-sin(longitude), cos(longitude), 0)
  north <- c(-up[3L] * cos(longitude), -up[3L] * sin(longitude), sqrt(sum(up[1:2]^2)))
  cbind(east, north, up)
}

# Coordinates on a plane. Degrees become kilometres east and north of the middle of `like`, by the azimuthal
# equidistant projection.
planar_coordinates <- function(points, like = points) {
  if (!points$longlat) return(points$xy)
  local <- on_sphere(points$xy) %*% local_axes(like$xy)
  across <- sqrt(rowSums(local[, 1:2, drop = FALSE]^2))
  local[, 1:2, drop = FALSE] * ifelse(across > 0, earth_radius_km * atan2(across, local[, 3L]) / across, 1)
}

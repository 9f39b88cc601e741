# The forms of data that lagom_resample() cuts into blocks.

# The place `xy` of each element of `data`, their `domain`, and `part(rows, xy, box)`, which gives those elements in the
# form of `data`, moved to `xy` if that is given.
resampling_layout <- function(data, coords, longlat, time) {
  if (is.numeric(data) || is.logical(data)) {
    refuse_unused(list(coords = coords, longlat = longlat, time = time), "to a vector or matrix")
    return(array_layout(data))
  }
  if (inherits(data, "ppp")) {
    pattern <- read_pattern(data, NULL, coords, longlat)
    table <- table_layout(pattern$data, pattern$xy, c("x", "y"), pattern$window)
    return(replace(table, "part", list(function(rows, xy = NULL, box) structure(table$part(rows, xy), window = box))))
  }
  if (!is.data.frame(data)) abort("argument", "`data` must be a vector, a matrix, a data frame or a point pattern.")
  if (!length(c(time, coords, longlat))) time <- implied_time(data)
  if (!is.null(time)) {
    refuse_unused(list(coords = coords, longlat = longlat), "with `time`")
    axis <- station_times(as.data.frame(data)[[time_column(data, time)]], time, TRUE)
    return(table_layout(data, matrix(axis$period), time, values = axis$times))
  }
  points <- data_points(data, coords, longlat)
  if (ncol(points$xy) > 2L) abort("unsupported", "Blocks take one or two coordinates.")
  table_layout(data, planar_coordinates(points), points$columns, frame = points)
}

# A table runs in time if it has a usual column for that, and its sites repeat or it has none.
implied_time <- function(data) {
  points <- tryCatch(data_points(data), lagom_error_argument = function(e) NULL)
  if (!is.null(points)) return(if (repeats_in_time(data, points)) time_column(data, NULL))
  if (any(c("time", "date") %in% names(data))) return(time_column(data, NULL))
  abort("argument", "Say how the rows of `data` lie: name their column of times in `time`, or their `coords`.")
}

array_layout <- function(data) {
  if (length(data) < 8L || length(dim(data)) > 2L) {
    abort("data", "`data` must have 8 values or more, in a line or a plane.")
  }
  if (NCOL(data) == 1L) return(series_layout(as.double(data)))
  if (!stats::is.ts(data)) return(grid_layout(data))
  replace(
    series_layout(as.double(data[, 1L])), c("part", "several"),
    list(function(rows, ...) data[rows, , drop = FALSE], TRUE)
  )
}

series_layout <- function(series) {
  xy <- matrix(seq_along(series))
  list(xy = xy, domain = site_domain(xy), series = series, part = function(rows, ...) series[rows])
}

grid_layout <- function(grid) {
  places <- cbind(c(row(grid)), c(col(grid)))
  part <- function(rows, xy = NULL, ...) {
    at <- round(xy %||% places[rows, , drop = FALSE])
    at <- sweep(at, 2L, apply(at, 2L, min) - 1)
    replace(matrix(NA_real_, max(at[, 1L]), max(at[, 2L])), at, grid[rows])
  }
  list(xy = places, domain = site_domain(places), part = part, solid = TRUE)
}

table_layout <- function(data, places, columns, window = NULL, values = NULL, frame = list(longlat = FALSE)) {
  part <- function(rows, xy = NULL, ...) {
    own <- data[rows, , drop = FALSE]
    if (is.null(xy)) return(own)
    if (!is.null(values)) return(`[[<-`(own, columns, value = values[round(xy)]))
    moved <- as.data.frame(pattern_places(xy, frame))
    if (!is.null(columns)) return(`[<-`(own, , colnames(frame$xy) %||% columns, value = moved))
    sf::st_set_geometry(own, sf::st_geometry(sf::st_as_sf(moved, coords = 1:2, crs = sf::st_crs(data))))
  }
  list(xy = places, domain = site_domain(places, window), part = part)
}

# The layout (see points-layout.R) of counts at sites or in areas. Its cells are the rows of the data.

# Adds the `areas`: the quadrature `nodes` with their `owner`, each row's `area` and `period`, and the `periods`' ends.
count_layout <- function(args, options, nodes = 1L) {
  check_count_arguments(args)
  data <- if (inherits(args$data, "Spatial")) sf::st_as_sf(args$data) else pattern_table(args$data)
  polygons <- inherits(data, "sf") && is.null(args$coords) && nrow(data) && all(sf::st_dimension(data) %in% 2L)
  window <- args$window %||% if (inherits(args$data, "ppp")) args$data$window
  window <- window %||% if (polygons) unique_shapes(data) else "box"
  pattern <- read_pattern(if (polygons) area_middles(data) else data, window, args$coords, args$longlat)
  parts <- split_formula(args$formula)
  formula <- stats::as.formula(call("~", parts$response, parts$fixed), environment(args$formula))
  trend <- read_trend(formula, pattern$data)
  layout <- c(pattern[c("window", "frame", "xy")], row_counts(trend, args, pattern$data), list(
    grid = point_grid(pattern$window, options$cells), rows = seq_along(trend$y), time = args$time, terms = parts$terms,
    fixed = parts$fixed, average = 1, controlled = FALSE, table = pattern$data,
    env = slim_environment(list(args$formula), pattern$data, environment(args$formula))
  ))
  sites <- distinct_sites(list(xy = pattern$xy))
  layout$areas <- c(list(area = sites$site, areas = max(sites$site)), count_periods(pattern$data, args$time))
  if (!is.null(args$time)) {
    layout$times <- point_times(pattern$data, args$time)
    ends <- range(layout$areas$periods)
    layout$breaks <- seq(
      ends[1L], ends[2L], length.out = min(round(diff(ends) / diff(layout$areas$periods[1:2])), 24L) + 1L
    )
    layout$clock <- pattern$data[[args$time]][0L]
  }
  shapes <- if (polygons && nodes > 1L) plain_shapes(data[!duplicated(sites$site), ], pattern$frame, "data")
  layout$areas[c("nodes", "owner")] <- area_nodes(sites$points$xy, shapes, pattern$frame, nodes)
  layout$cells <- place_table(layout, layout)
  with_design(layout, trend)
}

check_count_arguments <- function(args) {
  for (name in c("covariates", "population")) {
    if (!is.null(args[[name]])) abort("argument", "Counts take no `", name, "`. Use columns of `data`, and `E`.")
  }
  if (length(args$formula) != 3L) abort("argument", "`formula` needs the counts as its response, as in `cases ~ 1`.")
}

unique_shapes <- function(data) {
  shapes <- sf::st_geometry(data)
  shapes[!duplicated(lapply(shapes, unclass))]
}

# Polygons become a point inside each.
area_middles <- function(data) {
  shapes <- sf::st_geometry(data)
  middles <- sf::st_set_crs(sf::st_point_on_surface(sf::st_set_crs(shapes, NA)), sf::st_crs(shapes))
  if (inherits(data, "sf")) sf::st_set_geometry(data, middles) else middles
}

# A row without a count has no exposure, and is only predicted.
row_counts <- function(trend, args, data) {
  y <- trend$y
  bad <- if (is.matrix(y)) 1L else which(y < 0 | y != round(y))
  if (length(bad)) abort("data", "The response `", trend$response, "` is not a count in ", name_rows(bad), ".")
  if (!any(y > 0, na.rm = TRUE)) abort("data", "The response `", trend$response, "` is zero in every row.")
  expected <- args$E(data) %||% 1
  if (!is.numeric(expected) || !length(expected) %in% c(1L, length(y))) {
    abort("argument", "`E` must hold one number for each row of `data`.")
  }
  expected <- rep_len(as.double(expected), length(y))
  bad <- which(!is.na(y) & (!is.finite(expected) | expected < 0 | (expected == 0 & y > 0)))
  if (length(bad)) abort("data", "`E` must be positive, or zero with a zero count, but is not in ", name_rows(bad), ".")
  list(count = y, exposure = replace(expected, is.na(y), 0))
}

# Each time is the middle of a period as long as the usual gap between times.
count_periods <- function(data, time) {
  if (is.null(time)) return(list(period = rep(1L, nrow(data)), periods = rbind(0, 1)))
  times <- point_times(data, time)
  distinct <- sort(unique(times))
  if (length(distinct) < 2L) abort("data", "`", time, "` has only one value. Remove `time`.")
  half <- stats::median(diff(distinct)) / 2
  list(period = match(times, distinct), periods = rbind(distinct - half, distinct + half))
}

# A matrix with a column of x, y and weight for each node, and the area that each belongs to.
area_nodes <- function(xy, shapes, frame, nodes) {
  if (is.null(shapes)) return(list(rbind(t(xy), 1), seq_len(nrow(xy))))
  parts <- lapply(shape_windows(shapes, frame), function(window) {
    grid <- window_grid(window, pmax(round(c(diff(window$box)) / sqrt(prod(diff(window$box)) / nodes)), 2))
    rbind(t(grid$centroid), grid$area / sum(grid$area))
  })
  list(do.call(cbind, parts), rep(seq_along(parts), vapply(parts, ncol, 0L)))
}

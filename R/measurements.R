# Values measured at points, and perhaps at regular times, as variograms and covariance tests read them.

# `formula` may be a fit, whose residuals are then the values. Returns the sites' `points`, each row's `site` and
# `period`, the values `y` with a column for each variable, the trend's design `x`, and the least squares `residuals`.
# Without times, each row is a site.
read_measurements <- function(formula, data, coords, longlat, time) {
  trend <- if (inherits(formula, "formula")) read_trend(formula, data) else residual_trend(formula, data)
  points <- data_points(data, coords, longlat)
  dated <- !is.null(time) || (any(c("time", "date") %in% names(data)) && anyDuplicated(distinct_sites(points)$site) > 0)
  rows <- seq_len(nrow(points$xy))
  layout <- if (dated) {
    read_stations(data, time, coords, longlat)
  } else {
    list(points = points, site = rows, period = rep(1L, length(rows)), locations = 0)
  }
  y <- as.matrix(trend$y) - (trend$offset %||% 0)
  labels <- if (ncol(y) == 1L) trend$response else colnames(y) %||% character(ncol(y))
  colnames(y) <- make.unique(ifelse(nzchar(labels), labels, paste0("y", seq_along(labels))))
  x <- as.matrix(trend$x)
  field <- c(layout, list(
    y = y, x = x, recipe = trend$recipe, env = trend$env %||% environment(formula),
    periods = length(layout$locations), dated = dated
  ))
  field$residuals <- y
  for (name in colnames(y)) field$residuals[, name] <- trend_residuals(y[, name], x, name)
  field
}

residual_trend <- function(fit, data) {
  if (!is.object(fit) || !is.list(fit) || is.data.frame(fit)) {
    abort("argument", "`formula` must be a formula, such as `value ~ 1`, or a fit that has residuals.")
  }
  if (!is.data.frame(data) && !inherits(data, "Spatial")) {
    abort("argument", "`data` must be the data of the fit, with its coordinates.")
  }
  values <- stats::residuals(fit)
  if (!is.numeric(values) || NROW(values) != nrow(data)) {
    abort("data", "The fit has ", NROW(values), " residuals, but `data` has ", nrow(data), " rows. Give its own data.")
  }
  formula <- `environment<-`(residual ~ 1, baseenv())
  trend <- read_trend(formula, data.frame(residual = numeric(nrow(data))))
  trend[c("y", "env")] <- list(replace(values, is.nan(values), NA), baseenv())
  trend
}

trend_residuals <- function(y, x, name) {
  seen <- !is.na(y)
  if (sum(seen) <= ncol(x)) abort("data", "`", name, "` has too few values for its trend. Simplify `formula`.")
  scale <- max(abs(y[seen]))
  if (ncol(x)) y[seen] <- qr.resid(qr(x[seen, , drop = FALSE]), y[seen])
  if (max(abs(y[seen])) <= 1e-12 * scale) abort("data", "`", name, "` does not vary about its trend.")
  y
}

# One variable's residuals, with a row for each period and a column for each site.
residual_series <- function(field, variable = 1L) t(station_matrix(field, field$residuals[, variable]))

# Points as the engine takes them.
engine_places <- function(points) {
  xy <- if (points$longlat) on_sphere(points$xy) else points$xy
  list(places = t(xy), dimensions = ncol(xy), longlat = points$longlat)
}

# A data frame of the pairs `i`, `j` within `cutoff`, each once, and their `distance`.
close_pairs <- function(points, cutoff) {
  as.data.frame(engine("geostatistics/pairs", c(engine_places(points), list(cutoff = cutoff)), 1L))
}

# A column of the `count` nearest of `points` for each of the `targets`, in no order of distance.
nearest_sites <- function(points, targets, count) {
  spec <- c(engine_places(points)[1:2], list(targets = engine_places(targets)$places, count = count))
  engine("geostatistics/nearest", spec, 1L)
}

points_at <- function(points, rows) replace(points, "xy", list(points$xy[rows, , drop = FALSE]))

# East and north on a plane, for what depends on direction.
site_plane <- function(points, what) {
  if (ncol(points$xy) != 2L) abort("unsupported", what, " needs two coordinates.")
  planar_coordinates(points)
}

check_positive <- function(value, argument) {
  if (!is_one_number(value) || value <= 0) abort("argument", "`", argument, "` must be one positive number.")
}

check_whole_lags <- function(lags, argument, periods, least) {
  if (!is.numeric(lags) || !length(lags) || !all(is_whole(lags)) || any(lags < least | lags >= periods)) {
    abort("argument", "`", argument, "` must be whole numbers of time steps, from ", least, " to ", periods - 1L, ".")
  }
  sort(unique(lags))
}

# Refuses the options that were `given` but that this choice would not use.
refuse_unused <- function(given, choice) {
  given <- names(Filter(Negate(is.null), given))
  if (length(given)) abort("unsupported", "`", given[1L], "` does not apply ", choice, ". Remove it.")
}

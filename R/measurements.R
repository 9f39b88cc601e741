# Values measured at points, and perhaps at regular times, as variograms and covariance tests read them.

# `formula` may be a fit, whose residuals are then the values. Returns the sites' `points`, each row's `site` and
# `period`, the values `y` with a column for each variable, the trend's design `x`, and the least squares `residuals`.
# Without times, each row is a site.
read_measurements <- function(formula, data, coords, longlat, time) {
  trend <- if (inherits(formula, "formula")) measured_trend(formula, data) else residual_trend(formula, data)
  points <- data_points(data, coords, longlat)
  dated <- !is.null(time) || repeats_in_time(data, points)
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
    periods = length(layout$locations), dated = dated, axes = trend$axes
  ))
  field$residuals <- y
  for (name in colnames(y)) field$residuals[, name] <- trend_residuals(y[, name], x, name)
  field
}

repeats_in_time <- function(data, points) {
  any(c("time", "date") %in% names(data)) && anyDuplicated(distinct_sites(points)$site) > 0
}

# The data that a fit of lagom() keeps; otherwise NULL.
data_of_fit <- function(fit) if (inherits(fit, "lagom")) fit$.args$data

# As read_trend(), but the response may be logical, and `x` and `y`, its `axes`, may be the coordinates of sf points.
measured_trend <- function(formula, data) {
  if (length(formula) != 3L) abort("argument", "`formula` must have a response, as in `zinc ~ 1`.")
  if (!is.data.frame(data)) return(read_trend(formula, data))
  axes <- if (inherits(data, "sf")) setdiff(intersect(c("x", "y"), all.vars(formula[[3L]])), names(data))
  axes <- Filter(function(name) NROW(get0(name, environment(formula))) != nrow(data), axes)
  if (length(axes)) data[axes] <- as.data.frame(data_points(data)$xy)[axes]
  response <- formula[[2L]]
  if (is.logical(evaluate_column(response, as.data.frame(data), environment(formula), "formula"))) {
    formula[[2L]] <- call("+", response, 0)
  }
  trend <- read_trend(formula, data)
  if (is.matrix(trend$y) && is.call(response) && length(response) == ncol(trend$y) + 1L) {
    given <- colnames(trend$y) %||% character(ncol(trend$y))
    colnames(trend$y) <- ifelse(nzchar(given), given, vapply(as.list(response)[-1L], deparse1, ""))
  }
  c(replace(trend, "response", deparse1(response)), list(axes = axes))
}

residual_trend <- function(fit, data) {
  if (!is.object(fit) || !is.list(fit) || is.data.frame(fit)) {
    abort("argument", "`formula` must be a formula, such as `value ~ 1`, or a fit that has residuals.")
  }
  if (!is.data.frame(data) && !inherits(data, "Spatial")) {
    abort("argument", "`data` must be the data of the fit, with its coordinates.")
  }
  values <- padded_residuals(fit, nrow(data))
  if (!is.numeric(values) || NROW(values) != nrow(data)) {
    abort("data", "The fit has ", NROW(values), " residuals, but `data` has ", nrow(data), " rows. Give its own data.")
  }
  formula <- `environment<-`(residual ~ 1, baseenv())
  trend <- read_trend(formula, data.frame(residual = numeric(nrow(data))))
  trend[c("y", "env")] <- list(replace(values, is.nan(values), NA), baseenv())
  trend
}

# With NA in the rows that lm() and its like left out.
padded_residuals <- function(fit, rows) {
  values <- stats::residuals(fit)
  dropped <- stats::na.action(fit)
  if (!inherits(dropped, "omit") || NROW(values) + length(dropped) != rows) return(values)
  stats::naresid(`class<-`(dropped, "exclude"), values)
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

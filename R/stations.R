# Data at points: a response and its trend, and the long table of site, time and value.

# For formulas without f() terms. Returns the response `y`, which may have NA, the design `x` with its `offset`, and the
# `recipe` that new_trend() uses.
read_trend <- function(formula, data) {
  parts <- split_formula(formula)
  if (length(parts$terms)) {
    abort("unsupported", "`formula` takes only fixed effects here. Remove `", abbreviate_code(parts$terms[[1L]]), "`.")
  }
  if (!is.data.frame(data) && !inherits(data, "Spatial")) abort("argument", "`data` must be a data frame or sf points.")
  context <- trend_context(data, environment(formula))
  context$data <- without_unused_levels(context$data, parts)
  if (!context$rows) abort("data", "`data` has no rows.")
  name <- deparse1(parts$response)
  y <- evaluate_column(parts$response, context$data, context$env, "formula")
  if (!is.numeric(y) || NROW(y) != context$rows) {
    abort("data", "The response `", name, "` must hold one number for each row of `data`.")
  }
  bad <- which(rowSums(as.matrix(is.infinite(y) | is.nan(y))) > 0)
  if (length(bad)) abort("data", "The response `", name, "` is not finite in ", name_rows(bad), ". Use NA for a gap.")
  if (all(is.na(y))) abort("data", "The response `", name, "` is missing in every row.")
  design <- fixed_design(parts$fixed, parts$response, context, NULL, list())
  c(list(y = if (is.matrix(y) && ncol(y) > 1L) y else as.double(y), response = name), design)
}

# A level without rows, as subsetting leaves behind, has no estimate. `parts` are those of split_formula().
without_unused_levels <- function(data, parts) {
  if (!is.list(data)) return(data)
  used <- all.vars(parts$fixed)
  fixed <- setdiff(if ("." %in% used) names(data) else used, unlist(lapply(parts$terms, all.vars)))
  for (name in intersect(fixed, names(data))) {
    x <- data[[name]]
    if (is.factor(x) && length(unique(x[!is.na(x)])) %in% seq_len(nlevels(x) - 1L)[-1L]) data[[name]] <- droplevels(x)
  }
  data
}

# The design `x` and `offset` of `newdata`. `env` is the environment of the fit's formula.
new_trend <- function(recipe, newdata, env) {
  context <- trend_context(newdata, env)
  for (name in intersect(names(recipe$levels), names(context$data))) {
    labels <- as_labels(context$data[[name]])
    unknown <- setdiff(labels, c(recipe$levels[[name]], NA))
    if (length(unknown)) {
      abort(
        "data", "`", name, "` has the new level \"", unknown[1L], "\". The fit knows ",
        enumerate(recipe$levels[[name]], 10L, TRUE), "."
      )
    }
    if (!is.factor(context$data[[name]])) context$data[[name]] <- factor(labels, recipe$levels[[name]])
  }
  apply_recipe(recipe, context)
}

trend_context <- function(data, env) {
  data <- as.data.frame(data)
  list(data = data, env = env %||% globalenv(), rows = nrow(data), na = "error", inla = FALSE, trend = TRUE)
}

# The distinct sites' `points`, the `times` in order and their `locations` on a line, and each row's `site` and
# `period` among them. With `regular`, times must be whole steps apart, and steps without data are included.
# Without `repeats`, two rows for one site and time are refused.
read_stations <- function(data, time = NULL, coords = NULL, longlat = NULL, regular = TRUE, repeats = FALSE) {
  sites <- distinct_sites(data_points(data, coords, longlat))
  column <- time_column(data, time)
  axis <- station_times(as.data.frame(data)[[column]], column, regular)
  cell <- sites$site + as.double(max(sites$site)) * axis$period
  twice <- if (repeats) 0L else anyDuplicated(cell)
  if (twice) {
    abort(
      "data", "Rows ", match(cell[twice], cell), " and ", twice, " have the same coordinates and `", column,
      "`. Average them, or remove one."
    )
  }
  c(sites, axis, list(time = column))
}

time_column <- function(data, time) {
  time <- time %||% intersect(c("time", "date"), names(data))[1L]
  if (!is_one_text(time)) abort("argument", "`time` must name the column of times, as text.")
  if (!time %in% names(data)) abort("argument", "`data` has no column \"", time, "\". ", suggest(time, names(data)))
  time
}

station_times <- function(x, name, regular) {
  if (anyNA(x)) abort("data", "`", name, "` is missing in ", name_rows(which(is.na(x))), ". Fill in or remove them.")
  x <- as_times(x, name)
  if (is.factor(x)) return(list(period = as.integer(x), times = levels(x), locations = seq_len(nlevels(x)) - 1))
  if (!all(is.finite(x))) abort("data", "`", name, "` is not finite in ", name_rows(which(!is.finite(x))), ".")
  times <- sort(unique(x))
  axis <- time_axis(times)
  if (!regular) return(list(period = match(x, times), times = times, locations = axis$locations))
  gap <- if (length(times) > 1L) min(diff(axis$locations)) else 1
  steps <- (axis$locations - axis$locations[1L]) / gap
  uneven <- which(abs(steps - round(steps)) > 1e-6 * pmax(steps, 1) | max(steps) > 20 * length(times))
  if (length(uneven)) {
    abort(
      "data", "The times in `", name, "` are not on a regular grid (", enumerate(as_labels(times[uneven]), 3L),
      "). Round or aggregate them to equal steps."
    )
  }
  locations <- axis$locations[1L] + gap * seq(0, round(max(steps)))
  list(period = as.integer(round(steps))[match(x, times)] + 1L, times = axis$value(locations), locations = locations)
}

# The rows' `values` as a matrix of sites by periods, with NA in its gaps.
station_matrix <- function(stations, values) {
  table <- matrix(NA_real_, nrow(stations$points$xy), length(stations$locations))
  table[cbind(stations$site, stations$period)] <- values
  table
}

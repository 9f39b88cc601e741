# Turns a term's index into positions among its levels.
#
# Each function returns `index` (a position or NA for each row) and `id` (the levels, as the results show them).
# Those for time also return `locations`, the levels' places on a line.

# Any distinct values: factor levels, or sorted numbers or text.
label_levels <- function(x, values, name) {
  if (!is.atomic(x)) abort("data", "`", name, "` must be a vector, not ", class(x)[1L], ".")
  id <- values %||% if (is.factor(x)) as_labels(levels(x))
  id <- id %||% if (is.character(x)) sorted_labels(as_labels(x)) else sort(unique(x))
  list(index = match_levels(x, id, name), id = id)
}

is_text <- function(x) is.character(x) || is.factor(x)

match_levels <- function(x, id, name) {
  if (!length(id)) abort("data", "`", name, "` is missing in every row.")
  if (anyNA(id) || anyDuplicated(id)) abort("argument", "The `values` of `", name, "` must be distinct and not NA.")
  textual <- is_text(x) || is_text(id)
  index <- if (textual) match(as_labels(x), as_labels(id)) else match(x, id)
  if (all(!textual, is.numeric(x), anyNA(index))) {
    # seq() and typed decimals differ in their last bits.
    index[is.na(index)] <- match(signif(x[is.na(index)], 12L), signif(id, 12L))
  }
  lost <- which(is.na(index) & !is.na(x))
  if (length(lost)) {
    abort(
      "data", "`", name, "` has values that are not among the term's levels: ", enumerate(unique(x[lost])), " (",
      name_rows(lost), "). Correct them, or list them in `values`."
    )
  }
  index
}

# Points in time, or on any other line. With `fill`, the gaps of a regular series become levels too.
line_levels <- function(x, values, name, fill = FALSE) {
  if (all(is.na(x)) && is.null(values)) abort("data", "`", name, "` is missing in every row.")
  # Text in `values` that is neither numbers nor dates is in order of time, as an ordered factor's levels are.
  given <- if (is.character(values)) as_times(ordered(values, unique(values)), name) else as_times(values, name)
  if (is.factor(given)) return(labelled_times(x, values, name))
  times <- as_times(x, name)
  if (is.factor(times)) return(labelled_times(times, values %||% levels(times), name))
  if (any(is.infinite(times))) abort("data", "`", name, "` is infinite in ", name_rows(which(is.infinite(times))), ".")
  if (!is.null(given)) {
    id <- sort(given, na.last = TRUE)
    return(list(index = match_levels(times, id, name), id = id, locations = time_axis(id)$locations))
  }
  id <- sort(unique(if (is.factor(x)) as_times(levels(x), name) else times))
  levels <- list(index = match_levels(times, id, name), id = id, locations = time_axis(id)$locations)
  if (fill) fill_gaps(levels, name) else levels
}

labelled_times <- function(x, id, name) {
  places <- label_places(as_labels(id))
  locations <- if (is.null(places) || is.unsorted(places, strictly = TRUE)) seq_along(id) else in_periods(places) + 1
  list(index = match_levels(x, id, name), id = id, locations = locations)
}

fill_gaps <- function(levels, name) {
  id <- levels$id
  warn_of_coded_dates(id, name)
  steps <- lattice_steps(levels$locations)
  if (is.null(steps) || max(steps) < length(id)) return(levels)
  locations <- seq(levels$locations[1L], levels$locations[length(id)], length.out = max(steps) + 1L)
  filled <- replace(time_axis(id)$value(locations), steps + 1L, id)
  if (is.integer(id)) storage.mode(filled) <- "integer"
  list(index = steps[levels$index] + 1L, id = filled, locations = locations)
}

# The whole number of periods from the first location to each, or NULL if the series is irregular or sparse.
lattice_steps <- function(locations) {
  if (length(locations) < 2L) return(NULL)
  steps <- in_periods(locations)
  if (all(abs(steps - round(steps)) < 1e-6) && max(steps) < 5 * length(steps) + 50) as.integer(round(steps))
}

# Equally spaced periods.
step_levels <- function(x, values, name, fill) {
  levels <- line_levels(x, values, name, fill)
  gaps <- diff(levels$locations)
  if (is.null(values) && length(gaps) && max(gaps) > 1.001 * min(gaps)) {
    warn(
      "data", "The values of `", name, "` are not equally spaced, but the model treats them as consecutive. ",
      "List every period in `values` to keep the gaps."
    )
  }
  levels
}

# `values`, if given, label the `size` nodes of a graph or matrix.
positional_levels <- function(x, values, size, name) {
  if (!is.null(values) && length(values) != size) {
    abort("argument", "`", name, "` has ", length(values), " `values`, but its graph or matrix has ", size, " nodes.")
  }
  if (is.null(values) && nlevels(x) == size && anyNA(as_number(levels(x)))) values <- levels(x)
  label_levels(x, values %||% seq_len(size), name)
}

# `group` and `replicate` count from 1, as in R-INLA. Labels, dates and years are numbered in order.
copy_levels <- function(x, count, name, ordered) {
  known <- x[!is.na(x)]
  counted <- is.numeric(x) && length(known) && all(is_whole(known) & known >= 1)
  if (!is.null(count) || (counted && min(known) < 100)) {
    count <- count %||% max(known)
    check_count(count, paste("the number of levels of", name), most = 1e7)
    return(positional_levels(x, NULL, count, name))
  }
  if (ordered) step_levels(x, NULL, name, fill = TRUE) else label_levels(x, NULL, name)
}

# Turns a term's index into positions among its levels.
#
# Each function returns `index` (a position or NA for each row) and `id` (the levels, as the results show them).
# Those for time also return `locations`, the levels' places on a line.

# Any distinct values: factor levels, or sorted numbers or text.
label_levels <- function(x, values, name) {
  if (!is.atomic(x)) abort("data", "`", name, "` must be a vector, not ", class(x)[1L], ".")
  id <- values %||% if (is.factor(x)) levels(x) else if (is.character(x)) sorted_labels(as_labels(x)) else sort(unique(x))
  list(index = match_levels(x, id, name), id = id)
}

match_levels <- function(x, id, name) {
  if (!length(id)) abort("data", "`", name, "` is missing in every row.")
  if (anyNA(id) || anyDuplicated(id)) abort("argument", "The `values` of `", name, "` must be distinct and not NA.")
  textual <- is.character(x) || is.factor(x) || is.character(id) || is.factor(id)
  index <- if (textual) match(as_labels(x), as_labels(id)) else match(x, id)
  if (!textual && is.numeric(x) && anyNA(index)) {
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
  times <- as_times(x, name)
  if (is.factor(times)) {
    id <- values %||% levels(times)
    return(list(index = match_levels(times, id, name), id = id, locations = seq_along(id)))
  }
  if (any(is.infinite(times))) abort("data", "`", name, "` is infinite in ", name_rows(which(is.infinite(times))), ".")
  id <- if (is.null(values)) sort(unique(if (is.factor(x)) as_times(levels(x), name) else times)) else sort(as_times(values, name), na.last = TRUE)
  index <- match_levels(times, id, name)
  axis <- time_axis(id)
  steps <- if (fill && is.null(values)) lattice_steps(axis$locations)
  if (is.null(steps) || max(steps) < length(id)) return(list(index = index, id = id, locations = axis$locations))
  locations <- seq(axis$locations[1L], axis$locations[length(id)], length.out = max(steps) + 1L)
  list(index = steps[index] + 1L, id = replace(axis$value(locations), steps + 1L, id), locations = locations)
}

# The whole number of smallest gaps from the first location to each, or NULL if the series is irregular or sparse.
lattice_steps <- function(locations) {
  if (length(locations) < 2L) return(NULL)
  steps <- (locations - locations[1L]) / min(diff(locations))
  if (all(abs(steps - round(steps)) < 1e-6) && max(steps) < 5 * length(steps) + 50) as.integer(round(steps))
}

# Numbers, dates, or a factor whose levels are in order of time.
as_times <- function(x, name) {
  if (is.numeric(x) || inherits(x, c("Date", "POSIXct"))) return(x)
  if (!is.character(x) && !is.factor(x)) abort("data", "`", name, "` must hold numbers, dates or an ordered factor.")
  labels <- if (is.factor(x)) levels(x) else sort(unique(x), method = "radix")
  if (!anyNA(as_number(labels))) return(as_number(as.character(x)))
  if (all(grepl("^[0-9]{4}-[0-9]{2}(-[0-9]{2})?$", labels))) {
    dates <- as.Date(substr(paste0(labels, "-01"), 1L, 10L), optional = TRUE)
    if (!anyNA(dates)) return(dates[match(x, labels)])
  }
  if (is.ordered(x) || (is.factor(x) && !identical(labels, sort(labels)))) return(x)
  # Labels such as "2019-Q1" sort correctly: they start with the year and differ only in digits.
  if (length(unique(gsub("[0-9]", "0", labels))) == 1L && grepl("^[^0-9]*([0-9]{4}|[0-9]+[^0-9]*$)", labels[1L])) {
    return(factor(x, labels))
  }
  refuse_numbers_as_text(x, name, strict = TRUE)
  abort(
    "data", "The order in time of `", name, "` (", enumerate(labels, 3L, TRUE),
    ") is not known. Make it a number, a Date or an ordered factor."
  )
}

# Dates count in their own period (day, week, month, quarter, year), so that months are equally far apart.
# `value` maps locations back.
time_axis <- function(id) {
  if (is.numeric(id)) return(list(locations = as.double(id), value = identity))
  days <- if (inherits(id, "Date")) id else if (all(format(id, "%H%M%S") == "000000")) as.Date(format(id, "%Y-%m-%d"))
  units <- as.double(id)
  value <- function(units) `attributes<-`(units, attributes(unname(id)))
  if (inherits(id, "Date") && length(id) > 1L) {
    ends <- all(as.POSIXlt(id + 1L)$mday == 1L)
    date <- as.POSIXlt(id + ends)
    if (all(date$mday == date$mday[1L])) {
      units <- 12 * date$year + date$mon
      value <- function(units) as.Date(ISOdate(1900 + round(units) %/% 12, round(units) %% 12 + 1, date$mday[1L])) - ends
    }
  } else if (length(days) > 1L) {
    by_day <- time_axis(days)
    zone <- attr(id, "tzone") %||% ""
    return(list(locations = by_day$locations, value = function(at) as.POSIXct(format(by_day$value(at)), tz = zone)))
  }
  period <- if (length(id) > 1L) min(diff(units)) else 1
  list(locations = (units - units[1L]) / period, value = function(locations) value(units[1L] + locations * period))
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

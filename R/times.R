# Reads times from numbers, dates and text, and places them on a line.

# Returns numbers, dates, or a factor whose levels are in order of time.
as_times <- function(x, name) {
  if (any(is.null(x), is.numeric(x), inherits(x, c("Date", "POSIXct")))) return(x)
  if (inherits(x, "POSIXlt")) return(as.POSIXct(x))
  if (inherits(x, "difftime") || all(is.logical(x), is.na(x))) return(as.double(x))
  if (!is_text(x)) abort("data", "`", name, "` must hold numbers, dates or an ordered factor.")
  text_as_times(x, name)
}

text_as_times <- function(x, name) {
  labels <- as_labels(if (is.factor(x)) levels(x) else sort(unique(as_labels(x)), method = "radix"))
  at <- match(as_labels(x), labels)
  as_factor <- function(order) factor(labels[at], labels[order])
  # Alphabetical levels are R's default, so they say nothing about time.
  chosen <- is.unsorted(labels) && is.unsorted(order(labels, method = "radix"))
  parsed <- parse_times(labels)
  places <- parsed %||% label_places(labels)
  if (all(is.ordered(x), chosen, is.unsorted(places))) return(as_factor(TRUE))
  if (!is.null(parsed)) return(parsed[at])
  if (!is.null(places)) return(as_factor(order(places)))
  if (is.ordered(x) || chosen) return(as_factor(TRUE))
  refuse_numbers_as_text(x, name, strict = TRUE, categories = FALSE)
  abort(
    "data", "The order in time of `", name, "` (", enumerate(labels, 3L, TRUE),
    ") is not known. Make it a number, a Date or an ordered factor."
  )
}

# Numbers or ISO dates, or NULL.
parse_times <- function(labels) {
  if (!anyNA(as_number(labels))) return(as_number(labels))
  if (!all(grepl("^[0-9]{4}-[0-9]{2}(-[0-9]{2})?$", labels)) || are_seasons(labels)) return(NULL)
  dates <- as.Date(substr(paste0(labels, "-01"), 1L, 10L), "%Y-%m-%d")
  if (!anyNA(dates)) dates
}

# "2001-02", "2002-03" are years that straddle New Year, not months.
are_seasons <- function(labels) {
  following <- (as_number(substr(labels, 1L, 4L)) + 1) %% 100
  length(labels) > 1L && isTRUE(all(as_number(substring(labels, 6L)) == following))
}

# The place in time of labels that differ only in their numbers, such as "week 9" or "2019-Q4"; otherwise NULL.
label_places <- function(labels) {
  shape <- unique(gsub("[0-9]+", "0", labels))
  # Signs and decimal marks would be lost on the way.
  if (length(shape) != 1L || !grepl("0", shape) || grepl("(^|\\s)[-<>]0|0[.,]0|^0[' ]0", shape)) return(NULL)
  numbers <- do.call(rbind, lapply(regmatches(labels, gregexpr("[0-9]+", labels)), as_number))
  places <- if (ncol(numbers) == 1L) numbers[, 1L] else calendar_places(numbers, shape)
  if (!anyDuplicated(places)) places
}

# `numbers` has a row for each label. One of its columns must be the year.
calendar_places <- function(numbers, shape) {
  years <- which(colSums(numbers < 1000 | numbers > 9999) == 0L)
  if (!length(years)) return(NULL)
  year <- numbers[, years[1L]]
  unit <- if (ncol(numbers) == 2L) sub(".*([QMW])0.*|.*", "\\1", toupper(shape), perl = TRUE) else ""
  part <- numbers[, -years[1L]]
  if (unit %in% c("Q", "M")) return(c(Q = 4, M = 12)[[unit]] * year + part)
  # An ISO year's first week holds 4 January, and day 0 of R's dates is a Thursday.
  if (unit == "W") return((as.double(as.Date(ISOdate(year, 1, 4))) + 3) %/% 7 + part)
  if (years[1L] == 1L) order(do.call(order, asplit(numbers, 2L)))
}

# The distance from the first of some increasing values, in the longest period that divides every gap. Without whole
# numbers, that is the smallest gap.
in_periods <- function(x) (x - x[1L]) / common_period(x)

common_period <- function(x) {
  gaps <- unique(diff(x))
  if (!length(gaps)) return(1)
  divisor <- function(a, b) if (b == 0) a else divisor(b, a %% b)
  if (all(is_whole(gaps) & gaps < 1e15)) Reduce(divisor, gaps) else min(gaps)
}

# Dates count in their own period (day, week, month, quarter, year), so that months are equally far apart.
# `value` maps locations back.
time_axis <- function(id) {
  if (is.numeric(id)) return(list(locations = as.double(id), value = identity))
  if (inherits(id, "POSIXct") && all(format(id, "%H%M%S") == "000000")) {
    # Days are not equally long where the clocks change.
    days <- time_axis(as.Date(format(id, "%Y-%m-%d")))
    zone <- attr(id, "tzone")[1L] %||% ""
    return(list(locations = days$locations, value = function(at) as.POSIXct(format(days$value(at)), tz = zone)))
  }
  scale <- (if (inherits(id, "Date")) month_scale(id)) %||%
    list(units = as.double(id), value = function(units) `attributes<-`(round(units, 6L), attributes(unname(id))))
  period <- common_period(scale$units)
  list(locations = in_periods(scale$units), value = function(at) scale$value(scale$units[1L] + at * period))
}

# Dates as months, if they fall on about the same day of distinct months; otherwise NULL.
month_scale <- function(dates) {
  if (length(dates) < 2L) return(NULL)
  parts <- as.POSIXlt(dates)
  months <- 12 * parts$year + parts$mon
  first <- function(months) as.Date(ISOdate(1900 + months %/% 12, months %% 12 + 1, 1))
  day <- if (all(as.POSIXlt(dates + 1L)$mday == 1L)) 31L else max(parts$mday)
  value <- function(months) pmin(first(round(months)) + (day - 1L), first(round(months) + 1) - 1L)
  early <- as.double(value(months)) - as.double(dates)
  # A month's first working day drifts by a few days, but so does a short series of every fourth week.
  monthly <- all(early == 0) || (all(early < 7) && common_period(as.double(dates)) < 28)
  if (monthly && !anyDuplicated(months)) list(units = months, value = value)
}

# As numbers, 201912 and 202001 are 89 apart.
warn_of_coded_dates <- function(id, name) {
  if (!is.numeric(id) || !all(is_whole(id))) return(invisible())
  text <- as_labels(id)
  coded <- all(grepl("^(19|20)[0-9]{2}(0[1-9]|[1-4][0-9]|5[0-3])([0-3][0-9])?$", text))
  if (coded && length(unique(id %/% 100)) > 1L) {
    warn(
      "data", "`", name, "` looks like dates written as numbers (", enumerate(text, 2L), "), so its gaps are not ",
      "those of time. Convert it to a Date, or number the periods."
    )
  }
}

# Checks of arguments that several functions share.

`%||%` <- function(x, otherwise) if (is.null(x)) otherwise else x

is_whole <- function(x) is.finite(x) & x == trunc(x)

is_count <- function(x) is.numeric(x) && length(x) == 1L && is_whole(x) && x >= 1

is_one_text <- function(x) is.character(x) && length(x) == 1L && isTRUE(nzchar(x, keepNA = TRUE))

is_one_number <- function(x) is.numeric(x) && length(x) == 1L && is.finite(x)

check_flag <- function(value, argument) {
  if (!isTRUE(value) && !isFALSE(value)) abort("argument", "`", argument, "` must be TRUE or FALSE.")
}

check_count <- function(value, argument, least = 1L, most = 1e8) {
  if (!is.numeric(value) || length(value) != 1L || !is_whole(value) || value < least) {
    abort("argument", "`", argument, "` must be one whole number, ", least, " or more.")
  }
  if (value > most) abort("limit", "`", argument, "` can be at most ", as_labels(most), ".")
}

check_positive <- function(value, argument) {
  if (!is_one_number(value) || value <= 0) abort("argument", "`", argument, "` must be one positive number.")
}

check_once <- function(options, place) {
  twice <- anyDuplicated(options)
  if (twice) abort("argument", "In ", place, ": `", options[twice], "` is given twice. Remove one.")
}

# match.arg() with a classed error that names the argument.
match_choice <- function(value, choices, argument) {
  if (identical(value, choices)) return(choices[1L])
  found <- if (is.character(value) && length(value) == 1L) pmatch(value, choices) else NA
  if (is.na(found)) abort("argument", "`", argument, "` must be one of ", enumerate(choices, 12L, TRUE), ".")
  choices[found]
}

evaluate_column <- function(expression, data, env, argument) {
  tryCatch(eval(expression, data, env), error = function(e) {
    blame_text_columns(expression, data, env)
    abort("argument", "Cannot evaluate `", deparse1(expression), "` of `", argument, "`: ", conditionMessage(e))
  })
}

check_fit <- function(fit, argument) {
  if (!inherits(fit, "lagom")) abort("argument", "`", argument, "` must be a fit made by lagom() or inla().")
  if (!isTRUE(fit$format.version <= format_version)) {
    abort("unsupported", "`", argument, "` was made by a newer version of lagom. Update the package.")
  }
}

# Methods must accept `...`, but should not swallow a misspelt option.
check_no_dots <- function(caller, ...) {
  if (...length()) abort("unsupported", caller, " has no option `", ...names()[1L] %||% "(unnamed)", "`.")
}

are_finite_numbers <- function(x) is.numeric(x) && length(x) > 0L && all(is.finite(x))

# For arguments that take a vector, or the name of a column.
column_or_values <- function(x, data) if (is_one_text(x) && x %in% names(data)) data[[x]] else x

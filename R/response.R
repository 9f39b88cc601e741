# Responses with several columns. The first becomes the family's `y`; the others become its per-row options.

#' Survival times and other responses with several columns
#'
#' `inla.surv()` makes the response of the [survival_families]; [survival::Surv()] works there too. `inla.mdata()` makes
#' the response of a family that needs more than one number for each row.
#'
#' | `event` | What is known | Likelihood |
#' |---|---|---|
#' | 0 | The event comes after `time` | \eqn{S(t)} |
#' | 1 | It came at `time` | \eqn{f(t)} |
#' | 2 | It came before `time` | \eqn{1 - S(t)} |
#' | 3 | It came between `time` and `time2` | \eqn{S(t) - S(t_2)} |
#' | 4 | It came at `time`, and would not have been recorded after `time2` | \eqn{f(t) / (1 - S(t_2))} |
#'
#' Each is conditional on survival to `truncation`. A missing `event` is an error, where R-INLA counts it as an event.
#'
#' @param time Numbers, not negative: the times. A row whose time is `NA` has no response, and is predicted.
#' @param event Whole numbers or logical values, one in all or one for each row: the codes above. By default all are 1.
#' @param time2 Numbers, given in the same way: the upper ends for the codes 3 and 4. Other rows' values are not used.
#' @param truncation Numbers, given in the same way: the times at which the subjects entered the study.
#' @param subject,cure Must be `NULL`: they are R-INLA's, and are not supported. For covariates that change with time,
#'   give one row for each spell, with its start as `truncation`.
#' @param y Numbers: the response, or a matrix or data frame whose first column is the response.
#' @param ... Numbers, matrices or data frames: the family's other columns, in its order.
#' @return `inla.surv()`: a list of class `inla.surv`, with `time`, `lower`, `upper`, `event` and `truncation`.
#'   `inla.mdata()`: a data frame of class `inla.mdata`.
#' @examples
#' inla.surv(time = c(2, 3, 1, 4), event = c(1, 0, 2, 3), time2 = c(NA, NA, NA, 6))
#' inla.mdata(c(3, 0, 7), 1, 4)
#' @export
inla.surv <- function(time, event = 1, time2 = NULL, truncation = 0, subject = NULL, cure = NULL) {
  if (missing(time)) abort("argument", "`time` is missing.")
  if (!is.null(cure)) abort("unsupported", "`cure` is not supported. Remove it.")
  if (!is.null(subject)) {
    abort("unsupported", "`subject` is not supported. Give one row for each spell, with its start as `truncation`.")
  }
  time <- as_numbers(time, "time")
  column <- function(x, name) replace(read_row_argument(x, name, length(time)), is.na(time), 1)
  event <- column(event, "event")
  truncation <- replace(column(truncation, "truncation"), is.na(time), 0)
  time2 <- column(time2 %||% NA, "time2")
  check_survival(time, event, time2, truncation)
  only <- function(x, codes) ifelse(event %in% codes, x, 0)
  structure(
    list(
      time = only(time, c(1, 4)), lower = only(time, c(0, 3)), upper = only(time, 2) + only(time2, 3:4), event = event,
      truncation = truncation
    ),
    class = "inla.surv"
  )
}

check_survival <- function(time, event, time2, truncation) {
  demand <- function(valid, name, values, rule) {
    bad <- which(!is.na(time) & !valid %in% TRUE)
    if (!length(bad)) return(invisible())
    abort(
      "data", "`", name, "` must ", rule, ", but it is ", enumerate(values[bad], 3L), " in ", name_rows(bad),
      ". Correct it, or set the time to NA."
    )
  }
  demand(is.finite(time) & time >= 0, "time", time, "be finite and not negative")
  demand(event %in% 0:4, "event", event, "be 0 (censored), 1 (observed), 2 (left), 3 (interval) or 4 (right-truncated)")
  demand(event != 3 | time2 > time, "time2", time2, "exceed `time` where `event` is 3")
  demand(event != 4 | time2 >= time, "time2", time2, "be at least `time` where `event` is 4")
  demand(truncation >= 0 & truncation <= time, "truncation", truncation, "lie between 0 and `time`")
  demand(event != 2 | time > truncation, "time", time, "exceed 0 and `truncation` where `event` is 2")
}

#' @method print inla.surv
#' @export
print.inla.surv <- function(x, ...) {
  y <- survival_response(x)
  columns <- attr(y, "columns")
  text <- paste0(format_each(y), c("+", "", "-", "", "")[columns$event + 1])
  between <- columns$event == 3
  text[between] <- paste0("(", text[between], ", ", format_each(columns$time2[between]), "]")
  print(text, quote = FALSE, ...)
  invisible(x)
}

#' @rdname inla.surv
#' @export
inla.mdata <- function(y, ...) {
  if (missing(y)) abort("argument", "`y` is missing.")
  split_columns <- function(x) if (is.matrix(x)) asplit(x, 2L) else if (is.list(x)) as.list(x) else list(x)
  own <- split_columns(y)
  columns <- c(own, do.call(c, lapply(list(...), split_columns)))
  names(columns) <- c(sprintf("Y%d", seq_along(own)), sprintf("X%d", seq_len(length(columns) - length(own))))
  columns <- Map(read_row_argument, columns, names(columns), NROW(own[[1L]]))
  structure(list2DF(columns), class = c("inla.mdata", "data.frame"))
}

is_compound_response <- function(y) inherits(y, c("inla.surv", "Surv", "inla.mdata"))

# The first column as numbers, with the others as a named list in the attribute `columns`.
compound_response <- function(y) {
  if (!inherits(y, "inla.mdata")) return(survival_response(if (inherits(y, "Surv")) from_surv(y) else y))
  columns <- unname(Map(as_numbers, as.list(y), names(y)))
  structure(columns[[1L]], columns = stats::setNames(columns[-1L], sprintf("mdata%d", seq_along(columns[-1L]))))
}

survival_response <- function(y) {
  time <- as.double(ifelse(y$event %in% c(1, 4), y$time, ifelse(y$event == 2, y$upper, y$lower)))
  structure(time, columns = lapply(list(event = y$event, time2 = y$upper, truncation = y$truncation), as.double))
}

# Surv() stores "interval2" as "interval", whose codes are those of inla.surv().
from_surv <- function(y) {
  type <- attr(y, "type")
  y <- unclass(y)
  y[!stats::complete.cases(y), ] <- NA
  switch(type,
    right = inla.surv(y[, 1L], y[, 2L]),
    left = inla.surv(y[, 1L], 2 - y[, 2L]),
    interval = inla.surv(y[, 1L], ifelse(y[, 3L] == 3 & y[, 1L] == y[, 2L], 1, y[, 3L]), y[, 2L]),
    counting = inla.surv(y[, 2L], y[, 3L], truncation = y[, 1L]),
    abort("unsupported", "A Surv() of type \"", type, "\" is not supported. Fit one kind of event at a time.")
  )
}

# The names of a family's options that came from its response, and so have one value for each row.
response_columns <- function(family) {
  grep("^(event|time2|truncation|lower|upper|mdata[0-9]+)$", names(family$options), value = TRUE)
}

fold_family <- function(family) tolower(gsub("[._ ]", "", family))

is_survival_family <- function(family) grepl("surv$", fold_family(family))

# The further columns of `y` as options for `family`.
response_options <- function(y, family) {
  columns <- attr(y, "columns")
  survival <- "event" %in% names(columns)
  if (survival && !is_survival_family(family)) {
    choices <- c(paste0(c("exponential", "weibull", "lognormal", "loglogistic"), "surv"), "coxph")
    own <- intersect(paste0(fold_family(family), "surv"), choices)
    abort(
      "argument", "The family \"", family, "\" cannot take survival times. Use ",
      if (length(own)) enumerate(own, quote = TRUE) else c("one of ", enumerate(choices, quote = TRUE)), "."
    )
  }
  if (!survival && is_survival_family(family)) {
    abort("argument", "The family \"", family, "\" needs a response made by inla.surv() or survival::Surv().")
  }
  columns
}

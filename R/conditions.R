# Classed errors and warnings. Message parts are pasted, never used as a format, so any name stays text.

lagom_condition <- function(type, kind, parts) {
  structure(
    list(message = paste(unlist(lapply(parts, as.character)), collapse = ""), call = NULL),
    class = c(paste0("lagom_", type, "_", kind), paste0("lagom_", type), type, "condition")
  )
}

# Signals an error of class `lagom_error_<kind>`; the kinds are listed in `?lagom_conditions`.
abort <- function(kind, ...) stop(lagom_condition("error", kind, list(...)))

warn <- function(kind, ...) warning(lagom_condition("warning", kind, list(...)))

# "1, 2, 3 and 40 more", for naming offenders without flooding the console.
enumerate <- function(x, most = 5L, quote = FALSE) {
  shown <- as.character(x[seq_len(min(length(x), most))])
  if (quote) shown <- paste0("\"", shown, "\"")
  paste0(paste(shown, collapse = ", "), if (length(x) > most) paste(" and", length(x) - most, "more"))
}

# "row 3" or "rows 3, 7".
name_rows <- function(rows) paste0(if (length(rows) == 1L) "row " else "rows ", enumerate(rows))

require_package <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    abort("package", purpose, " needs the ", package, " package. Install it with install.packages(\"", package, "\").")
  }
}

#' Errors and warnings
#'
#' Every error has class `lagom_error` and every warning `lagom_warning`, with a subclass that gives the cause.
#'
#' | Class | Cause |
#' |---|---|
#' | `lagom_error_argument` | An argument has the wrong type, length or value. |
#' | `lagom_error_data` | A response, covariate or index holds a value that the model cannot take. |
#' | `lagom_error_graph` | A graph is malformed, or does not match the areas of the data. |
#' | `lagom_error_unsupported` | A family, model, prior or option is unknown or not supported. |
#' | `lagom_error_improper` | The posterior is improper: neither data nor prior fixes some direction. |
#' | `lagom_error_numerical` | The computation broke down. |
#' | `lagom_error_limit` | The input is beyond a stated limit of size. |
#' | `lagom_error_package` | A suggested package is needed and is not installed. |
#' | `lagom_error_task`, `lagom_warning_task` | All, or some, of many fits failed; see [lagom_parallel]. |
#' | `lagom_error_internal` | A bug in lagom. |
#' | `lagom_warning_convergence` | The fit did not converge; the message says what to try. |
#' | `lagom_warning_data`, `lagom_warning_graph` | The input was used, but may not be what was meant. |
#'
#' @examples
#' tryCatch(
#'   lagom(y ~ 1, family = "poisson", data = data.frame(y = c(2, -1))),
#'   lagom_error_data = conditionMessage
#' )
#' @name lagom_conditions
NULL

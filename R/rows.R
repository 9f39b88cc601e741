# The columns that have one value for each row: the response, the offset and the families' arguments.

row_arguments <- c("E", "Ntrials", "offset", "scale", "weights")

read_response <- function(expression, data, env, family = NULL) {
  y <- evaluate_column(expression, data, env, "formula")
  name <- index_name(expression)
  if (is.list(y) && length(y) == 1L) y <- y[[1L]]
  if (has_limits(y, family)) return(censored_response(y, name))
  if (is_compound_response(y)) return(compound_response(y))
  if (is.list(y) || NCOL(y) > 1L) {
    abort("unsupported", "The response `", name, "` must be one column. For a binomial, give successes and `Ntrials`.")
  }
  if (!length(y)) abort("data", "The response `", name, "` has no rows.")
  as_numbers(y, name)
}

as_numbers <- function(x, name) {
  if (is.numeric(x) || is.logical(x)) return(as.double(x))
  refuse_numbers_as_text(x, name, strict = TRUE, categories = FALSE)
  abort("data", "`", name, "` must be numeric, not ", class(x)[1L], ". Convert it to numbers.")
}

# One value is recycled.
read_row_argument <- function(x, name, rows) {
  if (is.null(x)) return(NULL)
  x <- as_numbers(x, name)
  if (length(x) == 1L) return(rep(x, rows))
  check_rows(x, name, rows)
}

check_rows <- function(x, name, rows) {
  if (NROW(x) != rows) abort("data", "`", name, "` has ", NROW(x), " values, but the response has ", rows, ".")
  x
}

# Spreadsheets turn a whole column into text for one "1,5" or "<5". Text in which every value is a plain number is
# refused only if `strict`, since it may be a code. `categories` says whether a factor would do in its place.
refuse_numbers_as_text <- function(x, name, strict, categories = TRUE) {
  if (!is_text(x)) return(invisible())
  values <- as_labels(unique(x[!is.na(x)]))
  plain <- !is.na(as_number(values))
  if (!looks_numeric(values, plain)) return(invisible())
  # A factor of a few classes such as "<5" and ">5" is meant as one.
  if (!strict && any(all(plain), is.ordered(x), is.factor(x) & length(values) <= 5L)) return(invisible())
  odd <- values[!plain]
  abort(
    "data", "`", name, "` looks numeric but was read as text",
    if (length(odd)) c(", because of ", enumerate(odd, 3L, TRUE), " (", name_rows(which(as_labels(x) %in% odd)), ")"),
    ". Correct it and convert it to numbers",
    if (categories) c(", or write factor(", deparse1(as.name(name), backtick = TRUE), ") if its values are categories"),
    "."
  )
}

looks_numeric <- function(values, plain) {
  before <- "^\\s*[<>=~\u2264\u2265($\u20ac\u00a3]*\\s*[-+\u2212]?[.,]?"
  after <- "([eE][-+]?[0-9]+)?[%*)\u20ac]*\\s*$"
  nearly <- plain | grepl(paste0(before, "[0-9][0-9.,' \u00a0\u202f\u2019]*", after), values)
  blank <- grepl("^([-.*?:\u2013\u2014\u2026]*|n[./]?[ad]\\.?|nan|null|missing|#.*)$", tolower(trimws(values)))
  any(nearly) && mean(nearly[!blank | nearly]) >= 0.8
}

# For `code` that has failed: if it would work on numbers, a column that was read as text is the cause.
blame_text_columns <- function(code, data, env) {
  columns <- as.list(data)[intersect(all.vars(code), names(data))]
  text <- names(Filter(is_text, columns))
  for (name in text) {
    as_if <- replace(columns, name, list(as.double(seq_along(columns[[name]]))))
    works <- !inherits(try(suppressWarnings(eval(code, as_if, env)), silent = TRUE), "try-error")
    if (works) refuse_numbers_as_text(columns[[name]], name, strict = TRUE, categories = FALSE)
  }
}

# Applies the policy for missing covariates, and refuses infinite ones.
complete_covariate <- function(x, name, policy) {
  if (any(is.infinite(x))) {
    abort("data", "`", name, "` is infinite in ", name_rows(which(is.infinite(x))), ". Correct or drop those rows.")
  }
  if (!anyNA(x)) return(x)
  if (policy == "error") refuse_missing(name, which(is.na(x)))
  replace(x, is.na(x), 0)
}

# `optional` says whether the caller has the argument `na.covariates`.
refuse_missing <- function(name, rows, optional = TRUE) {
  abort(
    "data", "`", name, "` is missing in ", name_rows(rows),
    ". Fill in or drop those rows", if (optional) ", or set `na.covariates = \"zero\"` to count them as 0", "."
  )
}

family_spec <- function(family, control, y, rows) {
  if (!is.character(family) || length(family) != 1L || is.na(family)) {
    abort("argument", "`family` must be the name of one family, such as \"poisson\".")
  }
  if (length(control) == 1L && is.null(names(control))) control <- control[[1L]]
  if (length(control) && !is.list(control)) abort("argument", "`control.family` must be a list.")
  link <- unique(c(check_control(control[["control.link"]], "control.link")$model, control[["link"]]))
  if (length(link) > 1L) abort("argument", "`control.family` gives more than one link: ", enumerate(link), ".")
  control$link <- link
  control$control.link <- NULL
  options <- c(control, rows[c("E", "Ntrials", "scale")], response_options(y, family))
  complete_gaussian_family(list(name = family, y = as.vector(y), options = options))
}

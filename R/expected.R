#' Expected counts by indirect standardisation
#'
#' Applies each stratum's rate, such as that of an age group and sex, to the population at risk. The rates are those of
#' the whole data unless `rates` gives others, so the expected counts then add up to the observed ones.
#'
#' A row whose count is `NA` is left out of the rates but gets an expected count, so periods to forecast can be
#' included. With `by`, a group that has such a row has the count `NA`.
#'
#' @param formula A formula with the counts on the left and the strata on the right, as in `deaths ~ age + sex`. Each
#'   combination of values is a stratum; `deaths ~ 1` gives one overall rate. With `rates`, the left side is optional.
#' @param data A data frame, with a row for each stratum in each area and period. Rows for the same cell add up.
#' @param population The population or person-time at risk: a column of `data`, bare or as a string, or a numeric
#'   vector with a value for each row.
#' @param by A one-sided formula with the variables to add up by, as in `~ area + year`.
#' @param rates A data frame of reference rates, with a row for each stratum: the variables of the right side of
#'   `formula`, and `rate`, in cases per unit of `population`.
#' @return Without `by`, a numeric vector with each row's expected count. With `by`, a data frame sorted by those
#'   variables that holds them, the total count under its own name, `population` and `expected`.
#' @examples
#' cells <- expand.grid(age = c("young", "old"), area = c("north", "south"), year = 2020:2021)
#' cells$people <- c(900, 100, 500, 500, 880, 120, 490, 510)
#' cells$deaths <- c(2, 3, 1, 12, 1, 5, 0, 14)
#'
#' lagom_expected(deaths ~ age, cells, population = people, by = ~ area + year)
#'
#' national <- data.frame(age = c("young", "old"), rate = c(0.002, 0.025))
#' lagom_expected(deaths ~ age, cells, population = people, rates = national)
#' @export
lagom_expected <- function(formula, data, population, by = NULL, rates = NULL) {
  absent <- c(formula = missing(formula), data = missing(data), population = missing(population))
  if (any(absent)) abort("argument", "lagom_expected() needs ", enumerate(paste0("`", names(which(absent)), "`")), ".")
  if (!inherits(formula, "formula") || (length(formula) < 3L && is.null(rates))) {
    abort("argument", "`formula` must have the counts on the left and the strata on the right: `deaths ~ age + sex`.")
  }
  if (!is.data.frame(data) || !nrow(data)) abort("argument", "`data` must be a data frame with rows.")
  population <- population_at_risk(substitute(population), data, parent.frame())
  counts <- if (length(formula) == 3L) observed_counts(formula, data, population)
  strata <- grouping_columns(formula, data, "formula")
  rate <- if (is.null(rates)) own_rates(counts[[1L]], population, strata) else given_rates(rates, strata, nrow(data))
  totals <- c(counts, list(population = population, expected = population * rate))
  if (is.null(by)) totals$expected else add_up(totals, by, data)
}

population_at_risk <- function(expression, data, env) {
  population <- evaluate_column(expression, data, env, "population")
  if (is.character(population) && isTRUE(population %in% names(data))) population <- data[[population]]
  check_amounts(population, nrow(data), "population", allow_na = FALSE)
}

check_amounts <- function(x, n, name, allow_na) {
  if (!is.numeric(x)) {
    text <- if (is.character(x) || is.factor(x)) unique(x[!is.na(x) & is.na(as_number(as.character(x)))])
    abort(
      "data", "`", name, "` must be numeric, not ", class(x)[1L],
      if (length(text)) c("; it holds ", enumerate(text, 3L, TRUE)), ". Convert it to numbers."
    )
  }
  if (length(x) != n) abort("argument", "`", name, "` has ", length(x), " values, but there are ", n, " rows.")
  bad <- which(x < 0 | is.infinite(x) | (!allow_na & is.na(x)))
  if (length(bad)) abort("data", "`", name, "` must be a finite number, 0 or more; correct ", name_rows(bad), ".")
  as.double(x)
}

# The left side of the formula, as a list named after it.
observed_counts <- function(formula, data, population) {
  name <- deparse1(formula[[2L]])
  counts <- check_amounts(evaluate_column(formula[[2L]], data, environment(formula), "formula"), nrow(data), name, TRUE)
  orphans <- which(counts > 0 & population == 0)
  if (length(orphans)) {
    warn("data", "`", name, "` has cases where `population` is 0, in ", name_rows(orphans), ". Check the population.")
  }
  stats::setNames(list(counts), name)
}

# The variables on the right side of a formula, as a named list.
grouping_columns <- function(formula, data, argument) {
  right <- if (length(formula) == 3L) formula[-2L] else formula
  terms <- tryCatch(stats::terms(right), error = function(e) NULL)
  if (is.null(terms) || !is.null(attr(terms, "offset"))) {
    abort("argument", "`", argument, "` must list its variables, joined by +, without `.` or offset().")
  }
  variables <- as.list(attr(terms, "variables"))[-1L]
  variables <- if (length(attr(terms, "factors"))) variables[rowSums(attr(terms, "factors")) > 0] else list()
  names(variables) <- vapply(variables, deparse1, "")
  Map(function(variable, name) {
    column <- evaluate_column(variable, data, environment(formula), argument)
    if (!is.atomic(column) || length(column) != nrow(data)) {
      abort("argument", "`", name, "` of `", argument, "` must be a vector with one value for each row of `data`.")
    }
    if (anyNA(column)) abort("data", "`", name, "` is NA in ", name_rows(which(is.na(column))), ". Fill it in.")
    column
  }, variables, names(variables))
}

# Numbers the combinations of `columns` in order of appearance.
group_ids <- function(columns, n) {
  Reduce(function(id, column) {
    key <- id + as.double(n) * (match(column, column) - 1)
    match(key, unique(key))
  }, columns, rep(1L, n))
}

describe_strata <- function(strata, rows) {
  if (!length(strata)) return("the data")
  parts <- Map(function(column, name) paste(name, "=", column[rows]), strata, names(strata))
  enumerate(paste0("(", unique(do.call(paste, c(unname(parts), sep = ", "))), ")"), 3L)
}

own_rates <- function(counts, population, strata) {
  id <- group_ids(strata, length(counts))
  totals <- unname(rowsum(cbind(counts, population * !is.na(counts)), id, na.rm = TRUE))[id, , drop = FALSE]
  unknown <- which(totals[, 2L] == 0 & (population > 0 | totals[, 1L] > 0))
  if (length(unknown)) {
    abort(
      "data", "No rate can be found for ", describe_strata(strata, unknown), ": no row has both a count and a ",
      "population. Merge strata or give `rates`."
    )
  }
  ifelse(totals[, 2L] > 0, totals[, 1L] / totals[, 2L], 0)
}

given_rates <- function(rates, strata, n) {
  needed <- c(names(strata), "rate")
  if (!is.data.frame(rates) || !all(needed %in% names(rates))) {
    abort("argument", "`rates` must be a data frame with the columns ", enumerate(needed, 20L, TRUE), ".")
  }
  rate <- check_amounts(rates[["rate"]], nrow(rates), "rates$rate", allow_na = FALSE)
  reference <- as.list(rates)[names(strata)]
  id <- group_ids(Map(function(a, b) c(as_labels(a), as_labels(b)), strata, reference), n + nrow(rates))
  listed <- id[-seq_len(n)]
  if (anyDuplicated(listed)) {
    abort("data", "`rates` has several rows for ", describe_strata(reference, which(duplicated(listed))), ". Keep one.")
  }
  row <- match(id[seq_len(n)], listed)
  if (anyNA(row)) abort("data", "`rates` has no row for ", describe_strata(strata, which(is.na(row))), ". Add them.")
  rate[row]
}

add_up <- function(totals, by, data) {
  groups <- if (inherits(by, "formula") && length(by) == 2L) grouping_columns(by, data, "by")
  if (!length(groups)) abort("argument", "`by` must be a one-sided formula with variables, such as `~ area + year`.")
  columns <- c(names(groups), names(totals))
  if (anyDuplicated(columns)) {
    abort("argument", "The result would have two columns named `", columns[duplicated(columns)][1L], "`. Rename one.")
  }
  id <- group_ids(groups, nrow(data))
  groups <- lapply(groups, `[`, !duplicated(id))
  keys <- lapply(unname(groups), function(x) {
    if (is.character(x)) match(as_labels(x), sorted_labels(as_labels(x))) else x
  })
  sums <- lapply(totals, function(x) as.vector(rowsum(x, id)))
  list2DF(lapply(c(groups, sums), `[`, do.call(order, keys)))
}

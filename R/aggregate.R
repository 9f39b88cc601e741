#' Aggregate risks over areas or periods
#'
#' Averages fitted values within groups of rows, such as the areas of a region or the years of a decade. Neighbouring
#' risks are correlated, so the average is taken in each joint draw; averaging the bounds of the rows' own intervals
#' would overstate the uncertainty, and treating the rows as independent would misstate it.
#'
#' @param fit A fit from [lagom()] or [lagom_clusters()].
#' @param by The groups: text naming columns of the data, where `"area"` and `"period"` also stand for the model's own;
#'   a vector with a value for each row, or a list of those; or `NULL` for one group of all rows.
#' @param weights Text naming a column, or numbers, one for each row. The default is `E` or `Ntrials`, which makes the
#'   result the group's own relative risk or probability, and equal weights if the fit has neither.
#' @param newdata A data frame of rows to predict and aggregate, as in [predict.lagom()]. By default, the fitted rows.
#' @param threshold One number: add the probability that each group's value exceeds it.
#' @param draws A whole number: how many joint draws. They follow [set.seed()]. A cluster model gives at most those
#'   that it stored.
#' @param quantiles Numbers between 0 and 1: the quantiles to report.
#' @return A data frame with a row for each group: its labels, then `mean`, `sd`, the quantiles and, with a `threshold`,
#'   `exceedance`. Its attribute `"draws"` is the matrix of the groups' draws, for contrasts between them.
#' @examples
#' set.seed(1)
#' counts <- expand.grid(area = 1:12, year = 2011:2018, expected = 40)
#' counts$deaths <- rpois(96, 40 * exp(0.3 * sin(counts$area / 2) + 0.05 * (counts$year - 2014)))
#' counts$region <- ifelse(counts$area <= 6, "north", "south")
#' fit <- lagom(
#'   deaths ~ f(area) + f(year, model = "rw1"), family = "poisson", E = expected, data = counts
#' )
#' lagom_aggregate(fit, "region", threshold = 1)
#' lagom_aggregate(fit, "year")
#' @export
lagom_aggregate <- function(fit, by = NULL, weights = NULL, newdata = NULL, threshold = NULL, draws = 2000,
                            quantiles = c(0.025, 0.5, 0.975)) {
  clustered <- inherits(fit, "lagom_clusters")
  if (!clustered) check_fit(fit, "fit")
  check_count(draws, "draws", least = 2L)
  if (!is.null(threshold) && !is_one_number(threshold)) abort("argument", "`threshold` must be one finite number.")
  quantiles <- check_quantiles(quantiles)
  rows <- if (clustered) aggregated_cluster_rows(fit, newdata, draws) else aggregated_rows(fit, newdata, draws, weights)
  data <- newdata %||% fit$.args$data
  groups <- row_groups(fit, by, data, rows$count)
  owners <- rows$owners
  if (anyNA(owners) || any(owners != owners[match(groups$index, groups$index)])) {
    abort("argument", "Each group of `by` must lie within the fitted rows of one family.")
  }
  if (is.character(weights) && length(weights) == 1L) weights <- grouping_column(fit, weights, data, "weights")
  weights <- read_row_argument(weights %||% rows$sizes, "weights", rows$count)
  bad <- which(!is.finite(weights) | weights < 0)
  if (length(bad)) abort("data", "The weights are missing or negative in ", name_rows(bad), ". Give valid `weights`.")
  totals <- drop(rowsum(weights, groups$index))
  bad <- which(totals[groups$index] == 0)
  if (length(bad)) abort("data", "The weights of a group are all zero (", name_rows(bad), "). Give other `weights`.")

  values <- rows$draw(function(fitted) unname(rowsum(weights * fitted, groups$index) / totals))
  table <- cbind(groups$groups, summarise_draws(values, quantiles))
  if (!is.null(threshold)) table$exceedance <- rowMeans(values > threshold)
  structure(table, draws = values)
}

# The `count` of rows, their `sizes`, their `owners` if there are several families, and a function to `draw` their
# fitted values and average them.
aggregated_rows <- function(fit, newdata, draws, weights) {
  check_no_projection(fit, "lagom_aggregate()")
  rows <- optional_rows(fit, newdata, observed = is.null(weights))
  spec <- rows$extended %||% fit$.model$spec
  count <- length(spec$offset)
  fitted <- function(n) inverse_link(predictor_draws(fit, n, rows)$mean, row_links(fit, rows))
  list(
    count = count, sizes = if (is.null(weights)) row_sizes(spec$families),
    owners = if (length(spec$families) > 1L) row_families(spec$families),
    draw = function(average) in_batches(fit, draws, count, function(n) average(fitted(n)))
  )
}

#' Predict from a fit
#'
#' Predicts new rows without refitting. They may have new values of the covariates, areas without data, new levels of
#' an `iid` term, and periods that lie after, before or between the fitted ones, in main effects, groups and
#' interactions alike. A [matern] field takes any points within its mesh, as columns or as `sf` points.
#'
#' A level that the fit lacks is drawn from the term's prior given the fitted levels, with the posterior of the
#' hyperparameters. Rows with the same new level share its effect. The sum-to-zero constraints stay on the fitted
#' periods, and `scale.model` keeps the fit's factor. A refit with the new rows and a missing response spreads both over
#' the future too, so with a Type II or IV interaction it differs, in the fitted rows as well: at worst by 0.2 to
#' 0.3 standard deviations, or 0.5 with a second-order walk. A row whose index is `NA` leaves that term out.
#'
#' Graphs, `Cmatrix` terms, cyclic terms and exchangeable groups cannot take new levels, nor can a fixed factor.
#'
#' @section Accuracy:
#' For a Laplace fit, rows that repeat fitted ones get the fit's own marginals, and other rows get exact means and
#' variances under the same approximation. In a model so large that a solve for each new row would take longer than 500
#' draws of the field, those draws give the part of the variance that comes from the fitted nodes, and the standard
#' deviations are within about 3%. An MCMC fit is summarised from up to 4,000 of its draws. The quantiles of an
#' observation come from 4,000 stratified replicates. Summaries never depend on the seed; draws follow [set.seed()].
#'
#' @param object A fit from [lagom()].
#' @param newdata A data frame or list with the variables of the formula's right side, and those of any `offset`. For
#'   observations it also needs those of `E`, `Ntrials` and `scale`; if the fit was given one as a vector, add a column
#'   with the argument's name. By default, the fitted rows.
#' @param type Text: `"link"` for the linear predictor with its offset; `"response"` for its inverse link, which is the
#'   scale of `summary.fitted.values` (a relative risk, probability or mean); or `"observation"` for a new response.
#'   `"imputed"` gives each fitted row's own Gaussian response, within its limits; see [censored_gaussian].
#'   For the [survival_families], `"survival"`, `"hazard"` and `"cumulative.hazard"` give each row's curve.
#' @param times Numbers: the times of a curve. By default, 50 steps up to the last time in the data. The result then has
#'   a row for each row of `newdata` and each time, times running fastest, and a summary starts with `row` and `time`.
#' @param draws A whole number: return this many joint draws instead of a summary.
#' @param quantiles Numbers between 0 and 1: the quantiles of the summary.
#' @param family Numbers, for a fit with several families: the number of the one that the rows of `newdata` follow, or
#'   one for each row.
#' @param ... Unused.
#' @return A data frame with a row for each row of `newdata`, and the columns `mean`, `sd`, `0.025quant`, `0.5quant`
#'   and `0.975quant`. With `draws`, a matrix with those rows and a column for each draw.
#' @seealso [lagom_exceedance()] and [lagom_aggregate()], which take `newdata` too.
#' @examples
#' set.seed(1)
#' ring <- data.frame(from = 1:12, to = c(2:12, 1))
#' counts <- expand.grid(area = 1:12, year = 2011:2018, expected = 40)
#' counts$deaths <- rpois(96, 40 * exp(0.3 * sin(counts$area / 2) + 0.05 * (counts$year - 2014)))
#' fit <- lagom(
#'   deaths ~ f(area, model = "car") + f(year, model = "rw1") + st(area, year, type = "IV"),
#'   family = "poisson", E = expected, data = counts, graph = ring
#' )
#'
#' future <- data.frame(area = 3, year = 2019:2021, expected = 42)
#' predict(fit, future, type = "response")
#' predict(fit, future, type = "observation")
#'
#' # The total of the three years needs joint draws.
#' quantile(colSums(predict(fit, future, type = "observation", draws = 1000)))
#' @method predict lagom
#' @importFrom stats predict
#' @export
predict.lagom <- function(object, newdata = NULL, type = "link", draws = NULL,
                          quantiles = c(0.025, 0.5, 0.975), family = NULL, times = NULL, ...) {
  check_fit(object, "object")
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("link", "response", "observation", "imputed", curve_types), "type")
  quantiles <- summary_quantiles(quantiles, draws, !missing(quantiles))
  if (type %in% curve_types) return(predict_curves(object, newdata, type, times, draws, quantiles, family))
  if (!is.null(times)) abort("argument", "`times` is for the types ", enumerate(curve_types, quote = TRUE), ".")
  if (is.null(newdata) && !is.null(family)) abort("argument", "`family` is for the rows of `newdata`. Give both.")
  if (type == "imputed") return(impute_rows(object, newdata, draws, quantiles))
  predict_rows(object, newdata, type, draws, quantiles, family)
}

summary_quantiles <- function(quantiles, draws, given) {
  if (!is.null(draws)) {
    check_count(draws, "draws")
    if (given) abort("argument", "`quantiles` are for a summary. Give them or `draws`, not both.")
  }
  as.double(check_quantiles(quantiles))
}

# `sampler` and `marginals` give the rows' predictors.
predict_rows <- function(object, newdata, type, draws, quantiles, family, sampler = predictor_draws,
                         marginals = predictor_marginals) {
  rows <- if (!is.null(newdata)) new_rows(object, newdata, observed = type == "observation", family)
  spec <- rows$extended %||% object$.model$spec
  if (type == "observation" && !is.null(rows) && anyNA(row_families(spec$families))) refuse_unassigned()
  links <- if (type == "response") row_links(object, rows) else "identity"
  values <- if (!is.null(draws)) {
    predictors <- sampler(object, draws, rows)
    switch(type,
      link = predictors$mean,
      response = inverse_link(predictors$mean, links),
      observation = response_step("simulate", spec$families, predictors, seed = draw_seed())
    )
  } else if (type == "observation") {
    values <- response_step("predictive", spec$families, marginals(object, rows), quantiles = quantiles)
    summary_table(values, summary_columns(quantiles))
  } else {
    summarise_predictors(marginals(object, rows), links, quantiles)
  }
  if (is.null(spec[["A"]])) values else values[data_rows(spec), , drop = FALSE]
}

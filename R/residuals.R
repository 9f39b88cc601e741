#' Residuals of a fit
#'
#' Response residuals are the response less its posterior predictive mean, `fitted(object, "observation")`. Bayesian
#' residuals and predictive p-values are averaged over the posterior too. The others are taken at the mean of the linear
#' predictor and the mode of the hyperparameters. A flexible model follows its own data, so its residuals vary less than
#' those of new data would; [lagom_cv()] and the fit's `cpo$pit` do not have that bias.
#'
#' @param object A fit from [lagom()].
#' @param type Text.
#'   * `"response"`: on the scale of the response.
#'   * `"pearson"`: divided by the family's standard deviation.
#'   * `"bayesian"`: the posterior mean of the Pearson residual.
#'   * `"p.value"`: the posterior predictive probability that a replicate is no larger than the response. Values near 0
#'     or 1 mark rows that the model does not explain.
#'   * `"deviance"`: the signed root of the row's deviance.
#'   * `"quantile"`: the normal score of the family's distribution function (Dunn and Smyth's residual). For counts it
#'     is randomised within the jump, and follows [set.seed()].
#'   * `"cox.snell"` and `"martingale"`: for survival times, which have their own deviance residuals too; see
#'     [survival_families].
#' @param ... Unused.
#' @return Numbers: one for each row, `NA` where there is no response. Pearson, Bayesian and deviance residuals
#'   include the root of `weights`, as those of [stats::glm()] do.
#' @examples
#' fit <- lagom(breaks ~ wool + tension, family = "nbinomial", data = warpbreaks)
#' qqnorm(residuals(fit, "quantile"))
#' @method residuals lagom
#' @importFrom stats residuals
#' @export
residuals.lagom <- function(object, type = "response", ...) {
  check_fit(object, "object")
  check_no_dots("residuals()", ...)
  types <- c("response", "pearson", "bayesian", "p.value", "deviance", "quantile", "cox.snell", "martingale")
  type <- match_choice(type, types, "type")
  if (has_survival_residuals(object, type)) return(survival_residuals(object, type))
  rows <- data_rows(object$.model$spec)
  y <- response_values(object$.model$spec$families)[rows]
  at <- if (type %in% c("pearson", "deviance", "quantile")) plug_in(object, if (type == "quantile") draw_seed() else 0)
  residuals <- switch(type,
    response = y - stats::fitted(object, "observation"),
    pearson = (y - at$mean) * sqrt((object$.model$spec$weights[rows] %||% 1) / at$variance),
    bayesian = posterior_checks(object)[, 1L] * sqrt(object$.model$spec$weights[rows] %||% 1),
    p.value = pmin(posterior_checks(object)[, 2L], 1),
    deviance = sign(y - at$mean) * sqrt(at$deviance),
    quantile = stats::qnorm(pmin(pmax(at$cdf, 1e-16), 1 - 1e-16))
  )
  replace(residuals, is.nan(residuals) | censored_rows(object$.model$spec$families)[rows], NA)
}

# For each row, the posterior means of the standardised residual and of the distribution function at the response.
posterior_checks <- function(fit) {
  spec <- fit$.model$spec
  y <- response_values(spec$families)
  values <- response_step("checks", spec$families, predictor_marginals(fit), y = y, weights = spec$weights)
  values[data_rows(spec), , drop = FALSE]
}

# What the family says of each row, at the mean of its predictor and the mode of the hyperparameters.
plug_in <- function(fit, seed = 0) {
  eta <- fit$summary.linear.predictor$mean
  point <- list(mean = eta, skewness = numeric(length(eta)), weights = 1, theta = matrix(as.double(fit$mode$theta)))
  spec <- fit$.model$spec
  values <- response_step("plug-in", spec$families, point, seed = seed, weights = spec$weights)
  summary_table(values[data_rows(spec), , drop = FALSE], c("mean", "variance", "log.likelihood", "deviance", "cdf"))
}

#' Curves, maps and residuals of a survival model
#'
#' Methods for the fits of [lagom_survival()].
#'
#' Curves are conditional on a row's frailties. An index of `NA` leaves a frailty out, a new level gets one from the
#' prior, and a new point gets one given the fitted points of its cluster. A baseline with intervals or steps ends with
#' the data, and a median beyond that is `Inf`.
#'
#' A Bayesian fit is summarised from up to 2,000 of its draws. For any other, `mean` is the estimate, and the rest comes
#' from 1,000 draws of its normal approximation, in which each frailty is independent of the other parameters.
#'
#' | Plot `type` | Shows | Options |
#' |---|---|---|
#' | `"overview"` | Each parameter's posterior, or estimate and interval | |
#' | Any `type` of `predict()` but `"median"` | A curve and 95% band for each row | `newdata`, `times`, `reference` |
#' | `"frailty"` | A map of the frailties or, without one, their ranking | `map`, `term` |
#' | `"difference.map"` | A map of the difference in survival of two rows | `newdata`, `time`, `map`, `term` |
#' | `"residuals"` | The Nelson-Aalen estimate for the Cox-Snell residuals, which should follow the diagonal | |
#' | `"histogram"` | The fitted density, averaged over rows, and the Kaplan-Meier masses | |
#' | `"correlation"` | The correlation by distance, over the pairs' distances | |
#' | `"variances"` | The frailties' fitted densities, and joint draws of two levels' parameters | |
#' | `"trace"` | The chains | |
#'
#' `map` is `sf` polygons, by default those of the graph; `term` is the name of a frailty, by default the outermost;
#' and `time` is one number. The difference is the first row's survival less the second's.
#'
#' @param object,x A fit from [lagom_survival()].
#' @param newdata A data frame with the variables of the formula's right side. By default, the fitted rows.
#' @param type Text. For `predict()`: `"survival"`, `"hazard"`, `"cumulative.hazard"`, `"density"`, `"median"`, or
#'   against `reference`, `"hazard.ratio"` and `"survival.difference"`. The hazard of a discrete baseline is the chance
#'   of the event in the time's interval. For `residuals()`: `"cox.snell"`, `"martingale"` or `"deviance"`, as in
#'   [survival_families], at the parameters' means. For `plot()`, see Details.
#' @param times Numbers: the times of a curve. By default, 50 steps up to the last time in the data.
#' @param reference A data frame like `newdata`, with one row or with one for each of its rows.
#' @param draws,quantiles As in [predict.lagom()].
#' @param ... For `plot()`, the options of the picture. Otherwise unused.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @return `predict()`: a data frame with `row`, `time` (except for a median), `mean`, `sd` and quantiles, times running
#'   fastest; or with `draws`, a matrix with those rows. `plot()`: as [plot.lagom()]. `residuals()`: a number for each
#'   row of the data. `logLik()`: the maximum, for a fit that has one; under `"breslow"` it is a partial likelihood.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' set.seed(1)
#' fit <- lagom_survival(inla.surv(time, status) ~ karno, survival::veteran, "po", "loglogistic")
#' patients <- data.frame(karno = c(40, 80))
#' predict(fit, patients, "median")
#' predict(
#'   fit, patients[1, , drop = FALSE], "hazard.ratio", c(30, 300),
#'   reference = patients[2, , drop = FALSE]
#' )
#' plot(fit, "survival", newdata = patients, engine = "base")
#' plot(fit, "residuals", engine = "base")
#' @method predict lagom_survival
#' @export
predict.lagom_survival <- function(object, newdata = NULL, type = "survival", times = NULL, reference = NULL,
                                   draws = NULL, quantiles = c(0.025, 0.5, 0.975), ...) {
  check_no_dots("predict()", ...)
  type <- match_choice(type, c(frailty_curve_types, "median"), "type")
  if (!is.null(draws)) {
    check_count(draws, "draws", most = 1e5)
    if (!missing(quantiles)) abort("argument", "`quantiles` are for a summary. Give them or `draws`, not both.")
  }
  quantiles <- as.double(check_quantiles(quantiles))
  study <- object$.survival$study
  times <- prediction_times(object$.survival, type, times)
  profiles <- read_profiles(study, newdata, "newdata")
  count <- nrow(profiles$x)
  if (type %in% c("hazard.ratio", "survival.difference") == is.null(reference)) {
    abort("argument", "`reference` goes with the types \"hazard.ratio\" and \"survival.difference\", which need it.")
  }
  if (!is.null(reference)) profiles <- join_profiles(profiles, read_profiles(study, reference, "reference"))
  if (!is.null(draws)) {
    if (as.double(draws) * length(times) * count > 1e9) {
      abort("limit", "These draws would need over 8 GB. Take fewer rows, `times` or `draws`.")
    }
    return(profile_curves(object, survival_draws(object, draws), profiles, count, type, times, identity))
  }
  table <- summarise_profiles(object, profiles, count, type, times, quantiles)
  rows <- rep(if (is.null(newdata)) study$rows else seq_len(count), each = length(times))
  if (type == "median") cbind(row = rows, table) else cbind(row = rows, time = times, table)
}

frailty_curve_types <- c("survival", "hazard", "cumulative.hazard", "density", "hazard.ratio", "survival.difference")

prediction_times <- function(model, type, times) {
  law <- model$law
  if (type == "median") return(if (is.null(times)) NA else abort("argument", "A median has no `times`. Remove them."))
  if (type %in% switch(law$kind, breslow = c("hazard", "density"), discrete = "density")) {
    abort("unsupported", "The baseline \"", law$kind, "\" has no ", type, ". Use the type \"cumulative.hazard\".")
  }
  positive <- type %in% c("hazard", "density", "hazard.ratio")
  if (is.null(times)) return(min(max(model$study$time), law$end) * (seq(positive, 50L) / 50))
  check_curve_times(times, positive)
  if (max(times) > (law$end %||% Inf) * (1 + 1e-12)) {
    abort("argument", "The baseline ends at ", format(law$end), ", but `times` reach ", format(max(times)), ".")
  }
  as.double(times)
}

summarise_profiles <- function(fit, profiles, count, type, times, quantiles) {
  curves <- function(values, reduce) profile_curves(fit, values, profiles, count, type, times, reduce)
  table <- with_own_seed(1L, curves(survival_draws(fit), function(draws) summarise_draws(draws, quantiles)))
  if (is.null(fit$.survival$sample)) table$mean <- c(curves(c(fit$.survival$point, list(plug_in = TRUE)), identity))
  `rownames<-`(table, NULL)
}

# What `reduce` makes of the draws for the first `count` profiles. Any further ones are their references.
profile_curves <- function(fit, values, profiles, count, type, times, reduce) {
  model <- fit$.survival
  predictors <- profile_predictors(fit, values, profiles)
  size <- max(2e5 %/% (length(times) * ncol(values$baseline)), 1L)
  do.call(rbind, lapply(unname(split(seq_len(count), (seq_len(count) - 1L) %/% size)), function(rows) {
    if (type == "median") {
      return(reduce(median_times(model$law, values$baseline, predictors(rows), range(model$study$time))))
    }
    at <- function(rows) law_values(model$law, values$baseline, times, predictors(rep(rows, each = length(times))))
    own <- at(rows)
    other <- function() at(pmin(count + rows, nrow(profiles$x)))
    reduce(switch(type,
      survival = exp(-own$cumulative), hazard = exp(own$log.hazard), cumulative.hazard = own$cumulative,
      density = exp(own$log.hazard - own$cumulative), hazard.ratio = exp(own$log.hazard - other()$log.hazard),
      survival.difference = exp(-own$cumulative) - exp(-other()$cumulative)
    ))
  }))
}

#' @rdname predict.lagom_survival
#' @method residuals lagom_survival
#' @export
residuals.lagom_survival <- function(object, type = "cox.snell", ...) {
  check_no_dots("residuals()", ...)
  type <- match_choice(type, c("cox.snell", "martingale", "deviance"), "type")
  model <- object$.survival
  if (model$law$kind == "discrete") abort("unsupported", "These residuals need continuous times.")
  event <- model$study$event
  cox_snell <- c(study_values(model$study, model$law, model$point)$cumulative)
  martingale <- event - cox_snell
  deviance <- sign(martingale) * sqrt(pmax(-2 * (martingale + log(cox_snell^event)), 0))
  values <- switch(type, cox.snell = cox_snell, martingale = martingale, deviance = deviance)
  values[match(seq_len(model$study$total), model$study$rows)]
}

#' @rdname predict.lagom_survival
#' @method logLik lagom_survival
#' @export
logLik.lagom_survival <- function(object, ...) {
  check_no_dots("logLik()", ...)
  value <- object$log.likelihood %||% abort(
    "unsupported", "Only \"ml\", \"em\" and \"ppl\" give a maximised likelihood."
  )
  model <- object$.survival
  free <- c("fixed", "spread", "range", if (model$law$kind != "breslow") "baseline")
  structure(value, df = length(unlist(model$point[free])), nobs = length(model$study$time), class = "logLik")
}

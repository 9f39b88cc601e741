#' Sensitivity to the priors
#'
#' Refits a model under other priors for the precisions of its terms, and measures how far the results move. The fits
#' run under the plan of the 'future' package; see [lagom_parallel].
#'
#' A shift is a change of a posterior mean, in posterior standard deviations of the original fit. Shifts below about 0.3
#' change few conclusions. Standard deviations of weak terms often move more than that while the risks hardly do.
#'
#' @param fit A fit from [lagom()].
#' @param priors A named list of priors, each a list of `prior` and `param` as in [priors]. The default is the usual set
#'   in disease mapping: flat on the standard deviation, Gamma(1, 5e-5) and Gamma(1, 0.01) on the precision, and a
#'   penalised complexity prior under which the standard deviation exceeds 1 with probability 0.01.
#' @param terms Text: the terms whose precisions get those priors, named as in `summary.random`. By default, all.
#' @return A list of two data frames, in which the original fit is the prior `"fitted"`.
#' * `parameters`: for each `prior`, each fixed effect and standard deviation, with `mean`, `sd`, a 95% interval and its
#'   `shift`.
#' * `fitted`: for each `prior`, the `mean.shift` and `largest.shift` of the rows' linear predictors, the `row` with the
#'   largest, the mean `sd.ratio` to the original fit, `dic` and `waic`.
#' @examples
#' fit <- lagom(weight ~ Time + f(Chick), data = ChickWeight)
#' lagom_sensitivity(fit, list(wide = list(prior = "pc.prec", param = c(100, 0.01))))
#' @export
lagom_sensitivity <- function(fit, priors = NULL, terms = NULL) {
  check_fit(fit, "fit")
  priors <- priors %||% usual_priors
  labels <- c(names(priors), "fitted")
  if (!is.list(priors) || !length(names(priors)) || !all(nzchar(labels)) || anyDuplicated(labels)) {
    abort("argument", "`priors` must be a list of priors, each with a name of its own other than \"fitted\".")
  }
  for (name in names(priors)) check_prior(priors[[name]], paste0("`priors$", name, "`"))
  hypers <- predict_step("hypers", list(model = fit$.model$spec))
  known <- names(fit$.model$terms)[unique(hypers$term[hypers$precision == 1 & hypers$free == 1])]
  if (!length(known)) abort("argument", "The model has no term with a free precision, so there is no prior to vary.")
  terms <- if (is.null(terms)) known else match_choices(terms, known, "terms")
  formulas <- lapply(priors, function(prior) with_precision_prior(fit$.args$formula, fit$.model$spec, prior, terms))
  results <- spread(formulas, sensitivity_fitter(refit_request(fit)), "prior")
  results <- c(list(fitted = sensitivity_summary(fit)), results[!has_failed(results)])
  compared <- unname(Map(compare_priors, results, names(results), results[1L]))
  lapply(c(parameters = 1L, fitted = 2L), function(k) do.call(rbind, lapply(compared, `[[`, k)))
}

usual_priors <- list(
  "flat on sd" = list(prior = "expression: logdens = -log_precision / 2; return(logdens)"),
  "gamma(1, 5e-5)" = list(prior = "loggamma", param = c(1, 5e-5)),
  "gamma(1, 0.01)" = list(prior = "loggamma", param = c(1, 0.01)),
  "pc(1, 0.01)" = list(prior = "pc.prec", param = c(1, 0.01))
)

check_prior <- function(prior, label) {
  if (!is.list(prior) || !is.character(prior[["prior"]]) || !all(names(prior) %in% c("prior", "param"))) {
    abort("argument", label, " must be a list such as list(prior = \"pc.prec\", param = c(1, 0.01)).")
  }
}

# Rewrites the `hyper` of the named `terms`, so that each free precision has this prior. `spec` is the compiled formula.
with_precision_prior <- function(formula, spec, prior, terms) {
  hypers <- predict_step("hypers", list(model = spec))
  names <- vapply(spec$terms, `[[`, "", "name")
  rewrite <- function(code) {
    if (!is_term_call(code)) {
      for (k in if (holds_term(code)) seq_along(code)[-1L]) code[[k]] <- rewrite(code[[k]])
      return(code)
    }
    k <- match(term_name(code), names)
    if (!names[k] %in% terms) return(code)
    changed <- which((hypers$precision == 1 & hypers$free == 1)[hypers$term == k])
    if (length(changed)) code$hyper <- replace_priors(spec$terms[[k]]$options[["hyper"]], changed, prior)
    code
  }
  formula[[3L]] <- rewrite(formula[[3L]])
  formula
}

term_name <- function(call) {
  if (term_function(call) == "f") return(index_name(as.list(call)[-1L][[match("", names(call)[-1L], 1L)]]))
  call <- match.call(function(area, time, type, ...) NULL, call)
  paste(index_name(call$area), index_name(call$time), sep = ":")
}

# An element of `hyper` refers to a precision by its number, or by a name with "prec" in it.
replace_priors <- function(hyper, changed, prior) {
  keys <- names(hyper) %||% character(length(hyper))
  keys[keys == "theta"] <- "theta1"
  keys[keys == ""] <- paste0("theta", which(keys == ""))
  held <- vapply(hyper, function(settings) isTRUE(as.logical(settings[["fixed"]])), NA)
  dropped <- keys %in% paste0("theta", changed) | (grepl("prec", keys, ignore.case = TRUE) & !held)
  prior$param <- prior[["param"]] %||% numeric()
  replace(stats::setNames(as.list(hyper), keys)[!dropped], paste0("theta", changed), list(prior))
}

sensitivity_fitter <- function(request) {
  request$.args$control.compute <- with_criteria(request, dic = TRUE, waic = TRUE)
  function(formula) sensitivity_summary(refit(request, formula = formula))
}

sensitivity_summary <- function(fit) {
  tails <- c(0.025, 0.975)
  parameters <- rbind(
    tidy_summary(fit$summary.fixed, fit$marginals.fixed, tails),
    tidy_summary(standard_deviations(fit, tails), NULL, tails)
  )
  list(
    parameters = stats::setNames(parameters, c("parameter", summary_columns(tails))),
    predictors = fit$summary.linear.predictor[c("mean", "sd")], criteria = fit_criteria(fit)[c("dic", "waic")]
  )
}

compare_priors <- function(result, prior, original) {
  shift <- function(part) (result[[part]]$mean - original[[part]]$mean) / pmax(original[[part]]$sd, 1e-300)
  rows <- abs(shift("predictors"))
  list(
    cbind(prior = rep(prior, nrow(result$parameters)), result$parameters, shift = shift("parameters")),
    data.frame(
      prior = prior, mean.shift = mean(rows), largest.shift = max(rows),
      row = if (any(rows > 0)) which.max(rows) else NA,
      sd.ratio = mean(result$predictors$sd / original$predictors$sd, na.rm = TRUE), result$criteria
    )
  )
}

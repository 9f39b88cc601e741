#' Standard methods for a fit
#'
#' The extractors that R's other models have. Estimates are posterior means, and intervals are equal-tailed credible
#' intervals.
#'
#' @param object,x A fit from [lagom()].
#' @param parm Text or whole numbers: fixed effects by name or position, or hyperparameters by name. By default, all
#'   fixed effects.
#' @param level A number between 0 and 1: the probability inside the interval.
#' @param type Text. For `fitted()`, a scale as in [predict.lagom()]: `"observation"` is the expected response, with
#'   `E` or `Ntrials`. For `logLik()`, `"conditional"` or `"marginal"`.
#' @param nsim A whole number: how many data sets to simulate.
#' @param seed A whole number: the seed of these simulations. R's own random stream is then left as it was.
#' @param ... Unused.
#' @return
#' * `coef()`, `vcov()` and `confint()`: the fixed effects' means, covariance matrix and intervals.
#' * `fitted()`: one posterior mean for each row.
#' * `simulate()`: a data frame with a column for each data set from the posterior predictive distribution.
#' * `logLik()`: the log likelihood at the predictor's mean and the hyperparameters' mode, with the effective number of
#'   parameters as `df`, so that [stats::AIC()] is close to DIC. With `type = "marginal"`, the log marginal likelihood.
#' * `nobs()`: the number of rows with a response and a positive weight.
#' * `formula()`: the model's formula.
#' @seealso [residuals.lagom()], [predict.lagom()], [tidy.lagom()].
#' @examples
#' fit <- lagom(dist ~ speed, data = cars)
#' coef(fit)
#' confint(fit, level = 0.9)
#' AIC(fit)
#' head(simulate(fit, 3, seed = 1))
#' @name lagom_methods
#' @importFrom stats coef confint fitted formula logLik nobs simulate vcov
NULL

#' @rdname lagom_methods
#' @method coef lagom
#' @export
coef.lagom <- function(object, ...) {
  check_no_dots("coef()", ...)
  stats::setNames(as.double(object$summary.fixed$mean), object$names.fixed)
}

#' @rdname lagom_methods
#' @method vcov lagom
#' @export
vcov.lagom <- function(object, ...) {
  check_no_dots("vcov()", ...)
  names <- object$names.fixed
  matrix(object$.posterior$fixed.covariance, length(names), length(names), dimnames = list(names, names))
}

#' @rdname lagom_methods
#' @method confint lagom
#' @export
confint.lagom <- function(object, parm = NULL, level = 0.95, ...) {
  check_no_dots("confint()", ...)
  tails <- interval_tails(level, "level")
  marginals <- c(object$marginals.fixed, object$marginals.hyperpar)
  names <- if (is.numeric(parm)) object$names.fixed[parm] else parm %||% as.character(object$names.fixed)
  if (!is.character(names) || !all(names %in% names(marginals))) {
    abort("argument", "`parm` must choose from: ", enumerate(names(marginals), 10L), ".")
  }
  bounds <- t(vapply(marginals[names], function(marginal) inla.qmarginal(tails, marginal), numeric(2L)))
  `colnames<-`(bounds, paste(format_each(100 * tails), "%"))
}

interval_tails <- function(level, argument) {
  if (!is_one_number(level) || level <= 0 || level >= 1) {
    abort("argument", "`", argument, "` must be one number between 0 and 1.")
  }
  (1 + c(-level, level)) / 2
}

#' @rdname lagom_methods
#' @method fitted lagom
#' @export
fitted.lagom <- function(object, type = c("response", "link", "observation"), ...) {
  check_no_dots("fitted()", ...)
  switch(match_choice(type, c("response", "link", "observation"), "type"),
    response = object$summary.fitted.values$mean,
    link = object$summary.linear.predictor$mean,
    observation = response_step("predictive", object$.model$spec$families, predictor_marginals(object))[, 1L]
  )[data_rows(object$.model$spec)]
}

#' @rdname lagom_methods
#' @method simulate lagom
#' @export
simulate.lagom <- function(object, nsim = 1, seed = NULL, ...) {
  check_no_dots("simulate()", ...)
  check_count(nsim, "nsim")
  if (!is.null(seed) && !(is_one_number(seed) && is_whole(seed) && abs(seed) <= .Machine$integer.max)) {
    abort("argument", "`seed` must be one whole number.")
  }
  draw <- function() stats::predict(object, type = "observation", draws = nsim)
  draws <- if (is.null(seed)) draw() else with_own_seed(seed, draw())
  structure(summary_table(draws, paste0("sim_", seq_len(nsim))), seed = seed)
}

#' @rdname lagom_methods
#' @method logLik lagom
#' @export
logLik.lagom <- function(object, type = c("conditional", "marginal"), ...) {
  check_no_dots("logLik()", ...)
  marginal <- match_choice(type, c("conditional", "marginal"), "type") == "marginal"
  if (marginal && is.null(object$mlik)) {
    abort("argument", "The fit has no marginal likelihood. Refit with `control.compute = list(mlik = TRUE)`.")
  }
  value <- if (marginal) object$mlik[1L] else sum(plug_in(object)$log.likelihood, na.rm = TRUE)
  df <- if (marginal) NA_real_ else object$neffp[1L] + family_hyper_count(object$.model$spec$families)
  structure(value, df = df, nobs = stats::nobs(object), class = "logLik")
}

#' @rdname lagom_methods
#' @method nobs lagom
#' @export
nobs.lagom <- function(object, ...) sum(observed_rows(object))

observed_rows <- function(fit) {
  spec <- fit$.model$spec
  (!is.na(response_values(spec$families)) & (spec$weights %||% 1) > 0)[data_rows(spec)]
}

#' @rdname lagom_methods
#' @method formula lagom
#' @export
formula.lagom <- function(x, ...) x$.args$formula

# What the models with a sampler or an optimiser of their own have in common: the class "lagom_fit".

# `fields` come from sampled_result() or estimated_result(), followed by the model's own. `heading` is the lines that
# describe the model, and `started` the proc.time() at its start. Warns if the fit did not converge.
# summary() also shows `.tables`, a named list of summaries, and the lines `.notes`; lagom_check() adds `.checks`.
new_fit <- function(class, fields, call, heading, started) {
  fit <- structure(fields, class = c(class, "lagom_fit"))
  fit[c("call", "heading", "format.version")] <- list(call, heading, format_version)
  fit$names.fixed <- rownames(fit$summary.fixed)
  fit$nhyper <- NROW(fit$summary.hyperpar)
  fit$cpu.used <- c(Total = (proc.time() - started)[["elapsed"]])
  poor <- convergence_checks(fit, least = 100)
  poor <- poor[!poor$ok, ]
  fit$ok <- fit$diagnostics$converged <- !nrow(poor)
  if (nrow(poor)) warn("convergence", paste(poor$finding, collapse = " "), " ", poor$next.step[1L])
  fit
}

# The fields of a fit by optimisation. `fixed` and `hyper` are named estimates, and `covariance` is that of both, in
# that order and on their own scale. The intervals of `positive` hyperparameters are formed on the log scale.
# `diagnostics` holds `method`, `converged` and, for when that is FALSE, the `advice`.
estimated_result <- function(fixed, hyper, covariance, diagnostics, positive = FALSE,
                             quantiles = c(0.025, 0.5, 0.975)) {
  effects <- seq_along(fixed)
  variances <- if (is.null(covariance)) rep(NA_real_, length(fixed) + length(hyper)) else diag(as.matrix(covariance))
  errors <- sqrt(replace(variances, which(variances < 0), NA))
  table <- function(estimate, error, positive) {
    if (!length(estimate)) return(data.frame())
    shifts <- outer(error, stats::qnorm(quantiles))
    points <- estimate + shifts
    points[positive, ] <- (estimate * exp(shifts / estimate))[positive, ]
    summary_table(unname(cbind(estimate, error, points)), summary_columns(quantiles), names(estimate))
  }
  list(
    summary.fixed = table(fixed, errors[effects], FALSE),
    summary.hyperpar = table(hyper, errors[length(fixed) + seq_along(hyper)], positive), diagnostics = diagnostics,
    .covariance = if (!is.null(covariance)) as.matrix(covariance)[effects, effects, drop = FALSE]
  )
}

convergence_checks <- function(fit, least) {
  facts <- fit$diagnostics
  if (!is.null(facts$rhat)) {
    # A parameter that the model holds constant has nothing to judge.
    judged <- !is.na(facts$rhat) | all(is.na(facts$rhat))
    return(chain_checks(facts, judged, least, "Run longer, by raising `iter` and `warmup` in `control.mcmc`."))
  }
  finding <- if (facts$converged) "The optimiser converged." else "The optimiser did not converge."
  verdict("convergence", facts$iterations %||% NA, facts$converged, finding, facts$advice %||% "Try other starts.")
}

#' Methods for models with a function of their own
#'
#' The models that are not fitted by [lagom()], such as [lagom_clusters()] and [lagom_survival()], return a list of
#' class `lagom_fit`. It has those fields of [lagom_result] that apply, is plain R data, and works with [lagom_check()]
#' and [lagom_battery()].
#'
#' A sampled model takes `control.mcmc = list(chains, iter, warmup, thin)`, as in [mcmc]. [set.seed()] fixes its draws,
#' whatever the number of threads, and an interrupt returns the draws so far. `diagnostics` holds `rhat`, `ess.bulk`,
#' `ess.tail` and each move's `acceptance` rate. Quantities with many values keep at most 20 million in all, from evenly
#' spaced draws. In a model fitted by optimisation, the columns `mean` and `sd` hold estimates and standard errors.
#'
#' @param object,x A `lagom_fit`.
#' @param digits A whole number: the significant digits to print.
#' @param parm Names or positions of parameters; by default the fixed effects.
#' @param level One number: the probability that an interval holds.
#' @param ... Unused.
#' @return What the generic returns. The draws are those of the fixed effects, hyperparameters and deviance.
#' @examples
#' set.seed(1)
#' fit <- lagom_survival(inla.surv(time, status) ~ trt, data = survival::veteran)
#' summary(fit)
#' confint(fit)
#' @name lagom_fit
#' @method summary lagom_fit
#' @export
summary.lagom_fit <- function(object, digits = 3L, ...) {
  check_count(digits, "digits", most = 15)
  check_no_dots("summary()", ...)
  structure(class = "summary.lagom", list(
    call = object$call, heading = describe_own_fit(object), digits = digits,
    fixed = as.matrix(object$summary.fixed), hyperpar = object$summary.hyperpar,
    dic = object$dic, waic = object$waic, cpo = object$cpo, mlik = object$mlik, cpu.used = object$cpu.used,
    converged = object$diagnostics$converged, tables = object$.tables, notes = object$.notes,
    mixing = if (!is.null(object$diagnostics$rhat)) object$diagnostics[c("rhat", "ess.bulk")]
  ))
}

describe_own_fit <- function(fit) {
  facts <- fit$diagnostics
  method <- if (is.null(facts$rhat)) facts$method else paste0("MCMC: ", facts$chains, " x ", facts$iter, " iterations")
  if (method == "laplace") method <- "nested Laplace approximation"
  c(fit$heading, sprintf("Fitted by %s (%.2f s)", method, fit$cpu.used[["Total"]]))
}

#' @rdname lagom_fit
#' @method print lagom_fit
#' @export
print.lagom_fit <- function(x, ...) {
  writeLines(wrap_lines(c(describe_own_fit(x), if (!x$diagnostics$converged) not_converged)))
  writeLines("Use summary() for the estimates.")
  invisible(x)
}

#' @rdname lagom_fit
#' @method coef lagom_fit
#' @export
coef.lagom_fit <- function(object, ...) coef.lagom(object, ...)

#' @rdname lagom_fit
#' @method vcov lagom_fit
#' @export
vcov.lagom_fit <- function(object, ...) {
  check_no_dots("vcov()", ...)
  names <- object$names.fixed
  matrix(object$.covariance %||% NA_real_, length(names), length(names), dimnames = list(names, names))
}

#' @rdname lagom_fit
#' @method confint lagom_fit
#' @export
confint.lagom_fit <- function(object, parm = NULL, level = 0.95, ...) {
  if (length(c(object$marginals.fixed, object$marginals.hyperpar))) return(confint.lagom(object, parm, level, ...))
  check_no_dots("confint()", ...)
  tails <- interval_tails(level, "level")
  names <- if (is.numeric(parm)) object$names.fixed[parm] else parm %||% object$names.fixed
  if (!all(names %in% object$names.fixed)) {
    abort("argument", "`parm` must choose from: ", enumerate(object$names.fixed, 10L), ".")
  }
  table <- object$summary.fixed[names, ]
  `dimnames<-`(
    as.double(table$mean) + outer(as.double(table$sd), stats::qnorm(tails)),
    list(names, paste(format_each(100 * tails), "%"))
  )
}

#' @rdname lagom_fit
#' @method fitted lagom_fit
#' @export
fitted.lagom_fit <- function(object, ...) {
  check_no_dots("fitted()", ...)
  object$summary.fitted.values$mean %||% abort("unsupported", "This model has no fitted values. Use predict().")
}

#' @rdname lagom_fit
#' @rawNamespace S3method(posterior::as_draws, lagom_fit)
#' @rawNamespace S3method(posterior::as_draws_array, lagom_fit, as_draws.lagom_fit)
#' @method as_draws lagom_fit
as_draws.lagom_fit <- function(x, ...) { # nolint: object_name_linter.
  check_no_dots("as_draws()", ...)
  structure(own_draws(x), class = c("draws_array", "draws", "array"))
}

#' @rdname lagom_fit
#' @rawNamespace S3method(coda::as.mcmc.list, lagom_fit)
#' @method as.mcmc.list lagom_fit
as.mcmc.list.lagom_fit <- function(x, ...) { # nolint: object_name_linter.
  check_no_dots("as.mcmc.list()", ...)
  coda_chains(own_draws(x), x$diagnostics$thin)
}

# Iterations by chains by variables. Chains that an interrupt left unequal are cut to the shortest.
own_draws <- function(fit) {
  draws <- fit$.draws %||% abort("unsupported", "This fit was not made by sampling, so it has no draws.")
  kept <- draws$kept
  at <- c(outer(seq_len(min(kept)), cumsum(kept) - kept, `+`))
  labels <- list(iteration = seq_len(min(kept)), chain = seq_along(kept), variable = rownames(draws$parameters))
  array(t(draws$parameters[, at, drop = FALSE]), lengths(labels, FALSE), labels)
}

own_trace_figure <- function(fit) {
  draws <- own_draws(fit)
  names <- utils::head(dimnames(draws)$variable, 12L)
  new_chart(lapply(names, function(name) {
    own <- matrix(draws[, , name], nrow(draws))
    marks(name, "line", paste("chain", c(col(own))), c(row(own)), c(own))
  }), "Iteration")
}

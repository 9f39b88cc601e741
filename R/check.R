#' Can this fit be trusted?
#'
#' Turns a fit's diagnostics into verdicts, each failure with a next step.
#'
#' For a Laplace fit:
#' * `convergence`: the search for the hyperparameters' mode ended at a clear peak.
#' * `approximation`: the next term of the expansion, which the fit left out, would move no hyperparameter by more than
#'   a quarter of its posterior standard deviation.
#' * `skewness`: no fixed effect is so skewed (beyond 0.7) that the correction for it is in doubt.
#' * `tails`: with two hyperparameters, their reported marginals are within 0.1 in probability of the grid's. With
#'   more, no mean lies over 0.65 of the peak's standard deviation from the mode, as it does beside a plateau or a
#'   second peak.
#'
#' For an MCMC fit: `rhat` is at most 1.05, both effective sizes (`ess`) are at least 400, and there are no
#' `divergences`.
#'
#' For both:
#' * `second mode`: a search that starts with one term switched off finds no other peak holding over 5% of the
#'   posterior. R-INLA's default gamma priors often make one. This is skipped for models too large to refit in seconds.
#' * `prior`: shown if a fixed effect's default prior, with standard deviation 32, shrinks it by over a tenth. That
#'   happens when the response is in large units or a covariate in small ones.
#' * `cpo`: no leave-one-out value is flagged as unreliable, if they were computed.
#' * `mesh`: the range of a [matern] term is at least twice its mesh's typical edge.
#' * The residuals show no autocorrelation in space or in time, if the model has a map or periods.
#'
#' @param fit A fit from [lagom()], or from a model with a function of its own.
#' @param x The result of `lagom_check()`.
#' @param ... Unused.
#' @return A data frame of class `lagom_check` with the columns `check`, `value`, `ok`, `finding` and `next.step`.
#' @examples
#' lagom_check(lagom(dist ~ speed, data = cars))
#' @export
lagom_check <- function(fit) {
  checks <- fit_checks(fit)
  structure(checks, class = c("lagom_check", "data.frame"), row.names = seq_len(nrow(checks)))
}

# The verdicts on a fit, as rows made by verdict().
fit_checks <- function(fit) UseMethod("fit_checks")

#' @export
fit_checks.lagom_fit <- function(fit) rbind(convergence_checks(fit, least = 400), fit$.checks)

#' @export
fit_checks.default <- function(fit) {
  check_fit(fit, "fit")
  failures <- sum(fit$cpo$failure > 0, na.rm = TRUE)
  rbind(
    if (is_sampled(fit)) mixing_checks(fit, least = 400) else approximation_checks(fit),
    mode_check(fit),
    vague_prior_check(fit),
    mesh_checks(fit),
    if (!is.null(fit$cpo)) {
      finding <- c(failures, " leave-one-out values are unreliable.")
      verdict("cpo", failures, failures == 0, finding, "Refit without them with inla.cpo().")
    },
    autocorrelation_checks(fit)
  )
}

#' @rdname lagom_check
#' @method print lagom_check
#' @export
print.lagom_check <- function(x, ...) {
  if (!all(c("ok", "finding", "next.step") %in% names(x))) return(NextMethod())
  for (k in seq_len(nrow(x))) {
    text <- paste(x$finding[k], x$next.step[k])
    writeLines(strwrap(text, getOption("width") - 1L, initial = if (x$ok[k]) "ok    " else "FAIL  ", prefix = "      "))
  }
  invisible(x)
}

verdict <- function(check, value, ok, finding, next.step) {
  ok <- isTRUE(ok)
  finding <- paste(finding, collapse = "")
  data.frame(check, value = unname(value), ok, finding, next.step = if (ok) "" else next.step)
}

sample_instead <- "Refit with update(fit, method = \"mcmc\")."

approximation_checks <- function(fit) {
  facts <- fit$diagnostics
  labels <- rownames(fit$summary.hyperpar)
  worst <- function(x, names) if (length(x)) c(" (", names[which.max(x)], ")")
  bias <- abs(facts$bias)
  skewness <- abs(fit$.posterior$nodes$skewness[fit$.model$layout$fixed])
  rbind(
    verdict(
      "convergence", facts$distance, facts$converged,
      if (facts$converged) "The search for the mode converged." else "The search found no clear mode.",
      "Try other `initial` values or tighter priors, or method = \"mcmc\"."
    ),
    verdict(
      "approximation", max(bias, 0), all(bias <= 0.25),
      c(
        "The approximation's error in the hyperparameters is about ", sprintf("%.2f", max(bias, 0)), " sd",
        worst(bias[any(bias >= 0.005)], labels),
        if (facts$approximation != "Laplace") ", after correction by expectation propagation", "."
      ),
      sample_instead
    ),
    if (length(skewness)) {
      finding <- c(sprintf("The largest skewness is %.2f", max(skewness)), worst(skewness, fit$names.fixed), ".")
      verdict("skewness", max(skewness), max(skewness) <= 0.7, finding, sample_instead)
    },
    if (length(facts$shape.errors)) {
      gap <- facts$shape.errors
      finding <- c(sprintf("The hyperparameters' marginals are up to %.2f off", max(gap)), worst(gap, labels), ".")
      verdict("tails", max(gap), max(gap) <= 0.1, finding, "Use inla.hyperpar(fit) for their full tails.")
    } else if (fit$nhyper > 2L) {
      gap <- abs(fit$internal.summary.hyperpar$mean - fit$mode$theta) / sqrt(diag(fit$misc$cov.intern))
      finding <- c(sprintf("The hyperparameters' means are up to %.2f sd from the peak", max(gap)), worst(gap, labels))
      verdict("tails", max(gap), max(gap) <= 0.65, c(finding, "."), paste("Mass may lie beyond it.", sample_instead))
    }
  )
}

# `least` is the effective size that is asked for.
mixing_checks <- function(fit, least) {
  facts <- fit$diagnostics
  # A parameter without a value never moved; a node without one is fixed by its constraints.
  judged <- seq_along(facts$rhat) <= length(fit$names.fixed) + fit$nhyper | !is.na(facts$rhat) | all(is.na(facts$rhat))
  longer <- if (facts$sampler == "block" && mean(facts$acceptance) < 0.3) {
    "Few block proposals were accepted: use `control.mcmc = list(sampler = \"nuts\")`."
  } else {
    "Run longer with lagom_extend(fit), or tighten the priors."
  }
  divergences <- sum(facts$divergences)
  rbind(
    chain_checks(facts, judged, least, longer),
    verdict(
      "divergences", divergences, divergences == 0, c(divergences, " transitions diverged."),
      "Lengthen `warmup`, or tighten the priors of effects that the data hardly bound."
    )
  )
}

# `judged` picks the variables that count, and `longer` is the advice for a failure.
chain_checks <- function(facts, judged, least, longer) {
  rhat <- replace(facts$rhat, is.na(facts$rhat), Inf)[judged]
  ess <- pmin(facts$ess.bulk, facts$ess.tail, na.rm = TRUE)[judged]
  ess[is.na(ess)] <- 0
  findings <- c(
    sprintf("The largest R-hat is %.3f (%s).", max(rhat), names(which.max(rhat))),
    sprintf("The least effective size is %.0f (%s).", min(ess), names(which.min(ess)))
  )
  rbind(
    verdict("rhat", max(rhat), max(rhat) <= 1.05, findings[1L], longer),
    verdict("ess", min(ess), min(ess) >= least, findings[2L], longer)
  )
}

vague_prior_check <- function(fit) {
  fixed <- fit$.model$spec$fixed
  shares <- (fixed$prec == 0.001) * 0.001 * fit$summary.fixed[fixed$names, "sd"]^2
  if (!any(shares > 0.1, na.rm = TRUE)) return(NULL)
  worst <- which.max(shares)
  finding <- sprintf("The default prior shrinks \"%s\" by %.0f%%.", fixed$names[worst], 100 * min(shares[worst], 1))
  verdict("prior", shares[worst], FALSE, finding, "Rescale the variables, or lower `control.fixed$prec`.")
}

mode_check <- function(fit) {
  theta <- fit$mode$theta
  precisions <- grep("^Log precision", names(theta))
  size <- fit$diagnostics$system
  if (!length(precisions) || size$flops + 2000 * size$nodes > 2e8) return(NULL)
  search <- function(start) {
    spec <- list(model = replace(fit$.model$spec, "normalise", FALSE), theta = unname(start))
    tryCatch(engine("peak", spec), lagom_error = function(e) NULL)
  }
  own <- search(theta)
  if (is.null(own)) return(NULL)
  # Gamma(1, 5e-5) peaks near a log precision of 10. A fit that is already there is searched from the other side.
  others <- lapply(precisions, function(j) search(replace(theta, j, if (theta[j] < 8.5) 10 else 1)))
  gaps <- vapply(others, function(peak) max(abs(peak$theta - own$theta) / sqrt(diag(fit$misc$cov.intern)), 0), 0)
  shares <- vapply(others, function(peak) stats::plogis((peak$log_mass %||% -Inf) - own$log_mass), 0) * (gaps > 2)
  finding <- if (max(shares) > 0.05) {
    name <- names(theta)[precisions][which.max(shares)]
    sprintf("Another peak, in \"%s\", holds about %.0f%% of the posterior.", name, 100 * max(shares))
  } else {
    "No second mode was found."
  }
  advice <- "Give that precision a PC prior (\"pc.prec\") and refit."
  verdict("second mode", max(shares), max(shares) <= 0.05, finding, advice)
}

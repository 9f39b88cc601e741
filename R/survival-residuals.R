# Residuals of survival times, at the mean of the predictor and the mode of the hyperparameters.

# Whether each of the fit's rows has a response that is known only to lie in some range.
censored_rows <- function(families) {
  Reduce(`|`, lapply(families, function(family) {
    !is.na(family$y) & (family$options[["event"]] %||% 1) %in% c(0, 2, 3) | between_limits(family)
  }))
}

# Whether survival_residuals() is the one to compute this `type`.
has_survival_residuals <- function(fit, type) {
  own <- c("cox.snell", "martingale")
  if (is_cox(fit)) return(type %in% c(own, "deviance"))
  type %in% own || (type %in% c("deviance", "quantile") && all(is_survival_family(fit$.model$families)))
}

survival_residuals <- function(fit, type) {
  found <- timed_families(fit, paste0("`type = \"", type, "\"`"))
  hazards <- if (is_cox(fit)) cox_hazards(fit) else parametric_hazards(fit, found)
  lower <- hazards$lower
  width <- hazards$upper - lower
  event <- as.double(is.finite(width))
  # The cumulative hazard at the event is a standard exponential variable, whose mean is taken within an interval.
  cox_snell <- lower + ifelse(width > 1e-8 & width < Inf, 1 - width / expm1(width), 0)
  martingale <- event - cox_snell
  residuals <- switch(type,
    cox.snell = cox_snell,
    martingale = martingale,
    deviance = sign(martingale) * sqrt(pmax(-2 * (martingale + log(cox_snell^event)), 0) * hazards$weights),
    quantile = -stats::qnorm(log1p(stats::runif(length(lower)) * expm1(-width)) - lower, log.p = TRUE)
  )
  if (is_cox(fit)) residuals else residuals[data_rows(fit$.model$spec)]
}

# Both return the `lower` and `upper` limits of each subject's cumulative hazard from entry to event.
cox_hazards <- function(fit) {
  subject <- fit$.request$cox$subject
  family <- fit$.model$spec$families[[1L]]
  sums <- unname(rowsum(cbind(family$options$E * exp(fit$summary.linear.predictor$mean), family$y), subject))
  lower <- replace(sums[, 1L], is.na(sums[, 2L]), NA)
  weights <- fit$.model$spec$weights[!duplicated(subject)] %||% 1
  list(lower = lower, upper = ifelse(sums[, 2L] == 1, lower, Inf), weights = weights)
}

parametric_hazards <- function(fit, found) {
  spec <- fit$.model$spec
  eta <- matrix(fit$summary.linear.predictor$mean)
  lower <- upper <- rep(NA_real_, length(eta))
  for (k in found) {
    family <- spec$families[[k]]
    own <- which(!is.na(family$y))
    column <- function(name, default) (family$options[[name]] %||% rep(default, length(eta)))[own]
    hazard <- function(times) {
      -drop(log_survival(spec$families, k, times, eta[own, , drop = FALSE], matrix(as.double(fit$mode$theta))))
    }
    time <- family$y[own]
    event <- column("event", 1)
    entry <- column("truncation", 0)
    end <- ifelse(event == 0, Inf, ifelse(event == 3, column("time2", Inf), time))
    before <- hazard(entry)
    lower[own] <- hazard(ifelse(event == 2, entry, time)) - before
    upper[own] <- hazard(end) - before
    # A right-truncated time has the hazard of its conditional distribution.
    cut <- own[event == 4]
    room <- (hazard(ifelse(event == 4, column("time2", Inf), NA)) - before)[event == 4]
    lower[cut] <- upper[cut] <- -log1p(-expm1(-lower[cut]) / expm1(-room))
  }
  list(lower = lower, upper = upper, weights = spec$weights %||% 1)
}

# The distribution of a time under each baseline of lagom_survival().

# The `cumulative` hazard and the `log.hazard`. `predictor` has a column for each column of `parameters`, and `times`
# is recycled to its shape. Breslow's baseline has no hazard, so its `log.hazard` serves only for ratios.
law_values <- function(law, parameters, times, predictor) {
  times <- array(times, dim(predictor))
  values <- switch(law$kind,
    tree = tree_values, lognormal = lognormal_values, piecewise = piecewise_values, discrete = discrete_values,
    breslow = breslow_values
  )(law, parameters, times, predictor)
  values$cumulative[times == 0] <- 0
  lapply(values, array, dim(predictor))
}

tree_values <- function(law, parameters, times, predictor) {
  logs <- engine(
    "survival/law", c(law, list(parameters = parameters, log.time = log(times), predictor = predictor)), 1L
  )
  list(cumulative = -logs$log.survival, log.hazard = logs$log.density - logs$log.survival)
}

lognormal_values <- function(law, parameters, times, predictor) {
  sd <- exp(parameters[2L, col(times)])
  z <- (log(times) + parameters[1L, col(times)] + predictor) / sd
  cumulative <- -stats::pnorm(-z, log.p = TRUE)
  list(cumulative = cumulative, log.hazard = stats::dnorm(z, log = TRUE) - log(sd * times) + cumulative)
}

# For each column, the sum of the rows before each row.
sums_before <- function(x) matrix(apply(x, 2L, cumsum), nrow(x)) - x

interval_of <- function(law, times) findInterval(times, law$cutpoints, left.open = TRUE, all.inside = TRUE)

piecewise_values <- function(law, parameters, times, predictor) {
  # Relative to the first level, since covariates far from zero would overflow.
  rates <- exp(sweep(parameters, 2L, parameters[1L, ]))
  at <- cbind(interval_of(law, times), c(col(times)))
  baseline <- sums_before(rates * diff(law$cutpoints))[at] + rates[at] * (times - law$cutpoints[at[, 1L]])
  list(cumulative = baseline * exp(predictor + parameters[1L, at[, 2L]]), log.hazard = predictor + parameters[at])
}

# The hazard is the chance of the event in the time's interval.
discrete_values <- function(law, parameters, times, predictor) {
  loss <- function(eta) if (law$model == "po") -stats::plogis(-eta, log.p = TRUE) else exp(eta)
  cumulative <- 0 * times
  for (k in seq_len(nrow(parameters))) {
    passed <- which(times >= law$cutpoints[k + 1L])
    levels <- parameters[k, (passed - 1L) %/% nrow(times) + 1L]
    cumulative[passed] <- cumulative[passed] + loss(levels + predictor[passed])
  }
  own <- parameters[cbind(interval_of(law, times), c(col(times)))] + predictor
  list(cumulative = cumulative, log.hazard = log(-expm1(-loss(own))))
}

breslow_values <- function(law, parameters, times, predictor) {
  increments <- exp(parameters)
  passed <- findInterval(times, law$times) + 1L
  at <- cbind(c(1L, law$knot)[passed], c(col(times)))
  baseline <- sums_before(increments)[at] + increments[at] * c(0, law$share)[passed]
  list(cumulative = baseline * exp(predictor), log.hazard = predictor)
}

# For fitted `rows` and each column of `values`: the `cumulative` hazard from entry to exit, and the `log.likelihood`.
study_values <- function(study, law, values, rows = seq_along(study$time)) {
  predictor <- study$x[rows, , drop = FALSE] %*% values$fixed + study$offset[rows]
  for (k in seq_along(study$terms)) {
    predictor <- predictor + values$frailties[[k]][study$terms[[k]]$index[rows], , drop = FALSE]
  }
  at <- function(times) law_values(law, values$baseline, times, predictor)
  time <- study$time[rows]
  event <- study$event[rows] == 1 & time <= (law$end %||% Inf)
  exit <- at(time)
  # A discrete event survived only the intervals before its own.
  if (law$kind == "discrete") {
    exit$cumulative <- at(ifelse(event, law$cutpoints[interval_of(law, time)], time))$cumulative
  }
  cumulative <- exit$cumulative - if (any(study$entry[rows] > 0)) at(study$entry[rows])$cumulative else 0
  list(cumulative = cumulative, log.likelihood = replace(exit$log.hazard, !event, 0) - cumulative)
}

# By bisection. A curve that is still above one half where the baseline ends gives Inf.
median_times <- function(law, parameters, predictor, span) {
  # Rounding must not hide a step that lands exactly on one half.
  beyond <- function(logs) law_values(law, parameters, exp(logs), predictor)$cumulative >= log(2) - 1e-12
  low <- array(log(span[1L]) - 30, dim(predictor))
  high <- array(log(law$end %||% (span[2L] * exp(30))) + 1e-12, dim(predictor))
  reached <- beyond(high)
  for (step in 1:40) {
    middle <- (low + high) / 2
    above <- beyond(middle)
    high[above] <- middle[above]
    low[!above] <- middle[!above]
  }
  replace(exp(high), !reached, Inf)
}

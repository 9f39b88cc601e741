# The nonparametric mixture of levels, by maximum likelihood.

fit_level_mixture <- function(problem) {
  check_cluster_size(length(problem$y), 5e4, "rows", problem$model)
  control <- with_cluster_defaults(problem, bootstrap = 100L)
  gaussian <- problem$family == "gaussian"
  if (gaussian && is.null(problem$stored$.args[["scale"]])) {
    abort("argument", "A Gaussian mixture needs each row's known precision. Give `scale = 1 / variance`.")
  }
  shift <- if (gaussian) problem$shift + mean((problem$y - problem$shift)[problem$observed]) else 0
  spec <- replace(cluster_spec(problem), "y", list(problem$y - shift))
  raw <- engine("clusters/mixture", c(spec, control, list(seed = draw_seed())), problem$threads, problem$verbose)
  if (isTRUE(control[["components"]] > raw$most)) {
    warn("data", "The likelihood is greatest with ", raw$most, " components, so no more are fitted.")
  }
  linear <- drop(problem$x %*% as.double(raw$beta))
  values <- if (gaussian) outer(shift + linear, raw$levels, "+") else outer(exp(linear), raw$levels)
  chances <- t(matrix(raw$chances, length(raw$levels)))
  levels <- data.frame(level = raw$levels + if (gaussian) mean(shift - problem$shift) else 0, weight = raw$weights)
  parameters <- 2L * nrow(levels) - 1L + ncol(problem$x)
  c(mixture_estimates(problem, raw), mixture_posterior(problem, values, chances, parameters), list(
    heading = "A nonparametric mixture", levels = levels,
    loglik = structure(raw$log.likelihood, df = parameters, nobs = sum(problem$observed), class = "logLik"),
    .notes = c(
      paste0("Levels (weights): ", toString(paste0(signif(levels$level, 3L), " (", signif(levels$weight, 2L), ")"))),
      sprintf("Log likelihood: %.2f", raw$log.likelihood)
    )
  ))
}

mixture_estimates <- function(problem, raw) {
  resamples <- matrix(as.double(raw$resamples), 1L + ncol(problem$x))
  effects <- t(resamples[-1L, , drop = FALSE] / problem$spread)
  diagnostics <- list(
    method = "maximum likelihood", converged = raw$converged == 1 && raw$gradient < 1.01, gradient = raw$gradient,
    advice = "The likelihood is very flat. Set fewer `components` in `control.clusters`."
  )
  fixed <- stats::setNames(as.double(raw$beta) / problem$spread, colnames(problem$x))
  covariance <- if (nrow(effects) > 1L && ncol(effects)) stats::cov(effects)
  c(
    estimated_result(fixed, NULL, covariance, diagnostics, quantiles = problem$quantiles),
    list(count = cluster_count(if (ncol(resamples)) resamples[1L, ] else length(raw$levels)))
  )
}

# Given the estimates, each row takes one of its `values` with its area's `chances`.
mixture_posterior <- function(problem, values, chances, parameters) {
  upto <- chances %*% upper.tri(diag(ncol(chances)), diag = TRUE)
  class_at <- function(share) 1L + as.integer(rowSums(upto[, -ncol(upto), drop = FALSE] < share))[problem$area]
  rows <- seq_along(problem$y)
  # Evenly spread shares, in an order of each area's own, make the draws' frequencies nearly exact.
  draws <- min(2000L, 1e7 %/% max(length(rows), problem$areas))
  shares <- (t(replicate(problem$areas, sample.int(draws))) - 0.5) / draws
  labels <- matrix(apply(shares, 2L, class_at), length(rows))
  chances <- chances[problem$area, , drop = FALSE]
  mean <- rowSums(chances * values)
  points <- vapply(problem$quantiles, function(p) values[cbind(rows, class_at(p))], mean)
  modal <- cbind(rows, max.col(chances, "first"))
  table <- cbind(mean, sqrt(rowSums(chances * (values - mean)^2)), matrix(points, length(rows)), values[modal])
  risks <- matrix(values[cbind(rows, c(labels))], length(rows))
  columns <- c(summary_columns(problem$quantiles), "mode")
  c(level_mixture_criteria(problem, values, chances, labels, parameters), list(
    summary.fitted.values = summary_table(unname(table), columns, cluster_row_names(problem)),
    membership = data.frame(cluster = modal[, 2L], probability = chances[modal]),
    mspe = cluster_mspe(problem, risks, 1), .risks = risks, .labels = labels
  ))
}

# As for the sampled models, with one more effective parameter for each that was estimated.
level_mixture_criteria <- function(problem, values, chances, labels, parameters) {
  logs <- if (problem$family == "gaussian") {
    stats::dnorm(problem$y, values, problem$size^-0.5, log = TRUE)
  } else {
    stats::dpois(problem$y, problem$size * values, log = TRUE)
  }
  logs <- matrix(pmax(logs, -300), nrow(values))
  mean <- rowSums(chances * logs)
  own <- parameters / sum(!is.na(mean))
  pointwise <- cbind(
    mean, rowSums(chances * (logs - mean)^2) + own, log(rowSums(chances * exp(logs))),
    -log(rowSums(chances * exp(-logs))) - own, 1
  )
  deviance <- -2 * colSums(matrix(logs[cbind(seq_along(mean), c(labels))], length(mean)), na.rm = TRUE)
  criteria <- sampled_criteria(list(pointwise = unname(pointwise), trace = list(deviance = deviance)))
  criteria$dic[1:3] <- Map(`+`, criteria$dic[1:3], c(2, 1, 1) * parameters)
  criteria
}

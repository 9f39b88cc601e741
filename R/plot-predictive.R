# The predictive check: the data against data simulated from the fit.

predictive_figure <- function(fit, draws = 400L) {
  check_count(draws, "draws", least = 20L)
  check_one_family(fit, "The predictive check")
  if (any(censored_rows(fit$.model$spec$families))) {
    abort("unsupported", "Simulated values are not censored, so they cannot be compared with these. Use residuals().")
  }
  y <- fit$.model$spec$families[[1L]]$y[data_rows(fit$.model$spec)]
  seen <- !is.na(y)
  if (sum(seen) < 2L) abort("data", "A predictive check needs at least two rows with a response.")
  simulated <- as.matrix(stats::simulate(fit, nsim = draws))[seen, , drop = FALSE]
  y <- y[seen]
  statistics <- list(Mean = mean, `Standard deviation` = stats::sd, `Largest value` = max)
  if (any(y == 0) || any(simulated == 0)) statistics$`Share of zeros` <- function(y) mean(y == 0)
  # A binary response says no more than its mean.
  if (all(simulated %in% 0:1)) statistics <- statistics["Mean"]
  new_chart(list(quantile_marks(y, simulated), Map(function(name, statistic) {
    histogram_marks(name, apply(simulated, 2L, statistic), statistic(y))
  }, names(statistics), statistics)))
}

quantile_marks <- function(y, simulated) {
  percent <- seq(2, 98, by = 2)
  quantiles <- function(y) stats::quantile(y, percent / 100, names = FALSE)
  band <- apply(apply(simulated, 2L, quantiles), 1L, stats::quantile, c(0.025, 0.5, 0.975))
  rbind(
    marks("Percentiles", "band", "Simulated", percent, lower = band[1L, ], upper = band[3L, ]),
    marks("Percentiles", "line", "Simulated", percent, band[2L, ]),
    marks("Percentiles", "point", "Observed", percent, quantiles(y))
  )
}

histogram_marks <- function(name, simulated, observed) {
  bins <- graphics::hist(simulated, breaks = min(20L, length(unique(simulated))), plot = FALSE)
  rbind(
    marks(name, "bar", "Simulated", bins$mids, lower = 0, upper = bins$counts, width = diff(bins$breaks)),
    marks(name, "rule", "Observed", observed)
  )
}

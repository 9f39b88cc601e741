# Exploratory smoothers: the kernel risk ratio, and significant features over a range of bandwidths.

# The `cases` and their `reference`, which is the controls or the exposure, on the whole grid.
smoothing_data <- function(layout) {
  refuse_terms(layout, covariates = TRUE)
  if (layout$controlled && any(layout$offset != 0)) abort("unsupported", "With controls, this model takes no offset.")
  whole <- function(values) matrix(whole_grid(layout, values), layout$grid$size[1L])
  reference <- if (layout$controlled) layout$controls else layout$exposure * exp(layout$offset)
  list(grid = layout$grid, cases = whole(layout$count), reference = whole(reference), controlled = layout$controlled)
}

# Scott's rule, from the spread of the population. It ignores which points are cases, so Monte Carlo tests stay exact.
reference_bandwidth <- function(data) {
  weights <- (data$reference + data$controlled * data$cases)[data$grid$index]
  variances <- diag(stats::cov.wt(data$grid$xy, weights, method = "ML")$cov)
  max(prod(variances)^0.25 * sum(data$cases)^(-1 / 6), data$grid$step)
}

check_bandwidths <- function(bandwidths, grid, most) {
  if (!is.numeric(bandwidths) || !length(bandwidths) %in% 1:most || !all(is.finite(bandwidths) & bandwidths > 0)) {
    wanted <- if (most == 1L) "one positive number, or \"cv\"." else "positive numbers."
    abort("argument", "`control.points$bandwidth` must be ", wanted)
  }
  if (min(bandwidths) < 0.7 * max(grid$step)) {
    abort("argument", "`control.points$bandwidth` is narrower than the cells. Raise it, or `control.points$cells`.")
  }
  sort(unique(bandwidths))
}

fit_kernel <- function(args, options) {
  check_count(options$simulations, "control.points$simulations", 0L, 1e6)
  layout <- event_layout(args, replace(options, "bandwidth", list(NULL)))
  data <- smoothing_data(layout)
  bandwidth <- if (identical(options$bandwidth, "cv")) {
    validated_bandwidth(data$grid, data$cases, data$reference, data$controlled)
  } else {
    check_bandwidths(options$bandwidth %||% reference_bandwidth(data), data$grid, 1L)
  }
  fit <- kernel_result(layout, data, bandwidth)
  if (!options$simulations) return(fit)
  test <- kernel_test(data, bandwidth, options$simulations)
  fit$summary.fitted.values$p.value <- replace(test$pointwise, is.na(fit$summary.fitted.values$mean), NA)
  fit$p.value <- test$overall
  fit$.notes <- c(fit$.notes, sprintf("Monte Carlo test of constant risk: p = %.3g.", test$overall))
  fit
}

kernel_result <- function(layout, data, bandwidth) {
  cells <- data$grid$index
  kernels <- axis_kernels(data$grid, bandwidth)
  squared <- lapply(kernels, `^`, 2)
  below <- smooth_cells(kernels, data$reference)
  below[below < if (data$controlled) 0.01 else 1e-9 * max(below)] <- NA
  ratio <- smooth_cells(kernels, data$cases) / below
  variance <- (smooth_cells(squared, data$cases) + data$controlled * ratio^2 * smooth_cells(squared, data$reference)) /
    below^2
  # From a ratio to a relative risk.
  factor <- if (data$controlled) sum(data$reference) / sum(data$cases) else exp(layout$offset) / layout$average
  risk <- pmax(ratio[cells] * factor, 1e-300)
  error <- sqrt(variance[cells]) * factor
  quantiles <- c(0.025, 0.5, 0.975)
  # The interval is symmetric on the scale of square roots, where a count's variance is constant.
  limits <- pmax(sqrt(risk) + outer(error / (2 * sqrt(risk)), stats::qnorm(quantiles)), 0)^2
  means <- left_out_ratio(data$grid, data$cases, data$reference, bandwidth)[cells] * factor * layout$average *
    layout$exposure
  scores <- replace(stats::dpois(layout$count, means, log = TRUE), layout$exposure == 0, NA)
  list(
    .layout = layout, bandwidth = bandwidth, summary.fixed = data.frame(), summary.hyperpar = data.frame(),
    summary.fitted.values = summary_table(unname(cbind(risk, error, limits)), summary_columns(quantiles)),
    cpo = list(cpo = exp(scores), log.cpo = scores), diagnostics = list(method = "kernel smoothing", converged = TRUE),
    .notes = sprintf("The Gaussian kernel has a standard deviation of %.3g.", bandwidth)
  )
}

# Under constant risk, cases are a random choice of the cases and controls, or are scattered over the population.
kernel_test <- function(data, bandwidth, simulations) {
  kernels <- axis_kernels(data$grid, bandwidth)
  pool <- data$reference + data$controlled * data$cases
  events <- sum(data$cases)
  members <- if (data$controlled) rep(seq_along(pool), pool)
  expected <- pmax(smooth_cells(kernels, pool) * events / sum(pool), 1e-300)
  departure <- function(smoothed) sum(pool * (smoothed / expected - 1)^2)
  observed <- smooth_cells(kernels, data$cases)
  above <- overall <- 1
  for (k in seq_len(simulations)) {
    cases <- if (data$controlled) {
      tabulate(members[sample.int(length(members), events)], length(pool))
    } else {
      stats::rmultinom(1L, events, pool)
    }
    smoothed <- smooth_cells(kernels, matrix(cases, nrow(pool)))
    above <- above + (smoothed >= observed)
    overall <- overall + (departure(smoothed) >= departure(observed))
  }
  list(pointwise = above[data$grid$index] / (simulations + 1), overall = overall / (simulations + 1))
}

# Tests of a point pattern by the distances between nearest neighbours.

randomness_test <- function(pattern, options) {
  method <- match_choice(options$method %||% "mean", c("mean", "minimum"), "method")
  n <- nrow(pattern$xy)
  if (n < 7L) abort("data", "The test of randomness needs 7 points or more.")
  warn_coincident(pattern$xy)
  distances <- nearest_distances(pattern$xy)
  if (method == "minimum") return(minimum_distance_test(distances, pattern$window$area, options$order %||% 1L))
  refuse_unused(options["order"], "to the mean distance")
  area <- pattern$window$area
  edge <- pattern$window$perimeter
  expected <- 0.5 * sqrt(area / n) + (0.051 + 0.042 / sqrt(n)) * edge / n
  spread <- sqrt(0.07 * area / n^2 + 0.037 * sqrt(area) * edge / n^2.5)
  distance_test(mean(distances), expected, spread, "Donnelly's test of complete spatial randomness")
}

distance_test <- function(observed, expected, spread, method) {
  z <- (observed - expected) / spread
  list(
    statistic = c(z = z), p.value = 2 * stats::pnorm(-abs(z)), method = method, alternative = "two.sided",
    estimate = c(`mean nearest-neighbour distance` = observed),
    null.value = c(`mean nearest-neighbour distance` = expected),
    contrasts = data.frame(contrast = "mean distance - expected", estimate = observed - expected, se = spread)
  )
}

minimum_distance_test <- function(distances, area, order) {
  n <- length(distances)
  other <- attr(distances, "neighbour")
  once <- sort(distances[other[other] != seq_len(n) | other > seq_len(n)])
  check_count(order, "order", most = length(once))
  statistic <- n * (n - 1) * pi * once[order]^2 / area
  below <- stats::pchisq(statistic, 2 * order)
  list(
    statistic = c(`X-squared` = statistic), parameter = c(df = 2 * order), p.value = 2 * min(below, 1 - below),
    estimate = c(distance = once[order]), method = "Minimum distance test of complete spatial randomness",
    contrasts = data.frame(contrast = "statistic - df", estimate = statistic - 2 * order, se = 2 * sqrt(order))
  )
}

# A model fitted by spatstat, against its own simulations.
pattern_fit_test <- function(fit, replicates) {
  if (!inherits(fit, c("ppm", "kppm"))) {
    abort("argument", "`hypothesis = \"fit\"` takes a result of spatstat's ppm() or kppm() in place of `formula`.")
  }
  require_package("spatstat.model", "Simulating this model")
  average <- function(x) if (length(x$x) > 1L) mean(nearest_distances(cbind(x$x, x$y))) else NA
  observed <- average(spatstat.model::response(fit))
  utils::capture.output(patterns <- stats::simulate(fit, nsim = replicates))
  simulated <- stats::na.omit(vapply(patterns, average, 0))
  test <- distance_test(observed, mean(simulated), stats::sd(simulated), "Monte Carlo test of a point process model")
  rank <- min(sum(simulated <= observed), sum(simulated >= observed))
  replace(test, "p.value", min(2 * (rank + 1) / (length(simulated) + 1), 1))
}

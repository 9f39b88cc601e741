# lagom_calibration(): a dense proxy, such as radar, corrected by sparse gauges.

#' Calibrate a dense proxy to sparse gauges
#'
#' Corrects a map of a non-negative quantity, such as rainfall from radar, by measurements at a few sites. A threshold
#' regression removes its bias, and kriging each time's residuals removes what is local.
#'
#' With `Z` a gauge, `Y` the mean of the proxy over the `cells` nearest to it, and `k` the `root`, the model is
#' `Z^(1/k) = b0 + b1 Y^(1/k) + e` where `Y` exceeds a threshold, and `Z = 0` elsewhere. The threshold is where a
#' logistic regression on `Y` gives even odds of `Z > 0`. It, `b0` and `b1` differ by `season`.
#'
#' Each time has its own covariance of `e`, fitted as by [lagom_variogram()] with `method = "ml"` in moving windows. A
#' time with fewer than 10 gauges above the threshold gets the regression alone. The standard errors of `b0` and `b1`
#' allow for those covariances, and take the times as independent. There are no priors.
#'
#' A prediction is the `k`th power of the regression `M` plus the kriged residual, with a term that makes it unbiased.
#' For cube roots that term is `3 M (v - 2 m)`, with `v` the kriging variance and `m` the multiplier. Negative values
#' become zero. Below the threshold the prediction is zero, with no uncertainty. Quantiles take the parameters as known.
#'
#' @inheritParams lagom_variogram
#' @param formula A formula such as `rain ~ radar`: the measurement in `data`, and the proxy in `proxy`.
#' @param data The gauges: `sf` points or a data frame with coordinates, with a row for each site and time. Missing
#'   measurements are left out.
#' @param proxy The cells of the proxy, in the same form and with the same names for coordinates and time.
#' @param time Text: the column of times, which need not be regular. By default `time` or `date`, if there is one.
#' @param season Text: a column of `data` or `proxy` that groups the times. By default they form one group.
#' @param root A whole number from 1 to 6. By default, the one whose residuals have the largest Shapiro-Wilk statistic.
#' @param threshold One number, in place of the estimate. `-Inf` switches it off.
#' @param cells A whole number: how many cells are averaged about each point.
#' @param support Text. `"gauges"` has one residual at each gauge. `"cells"` sets the gauge against each of its `cells`
#'   and puts the residuals there, as in the reference. That takes the gauge to hold for all those cells, and is slower
#'   and less accurate where it does not; compare the two by `validation`.
#' @param model,fixed The covariance, and any parameters to hold, as in [lagom_variogram()].
#' @param neighbours A whole number: the residuals in each window of the likelihood.
#' @param validation Gauges that are not in `data`, in the same form, on which to score the predictions.
#' @return A [lagom_fit] of class `lagom_calibration`, with the `root`, each season's `threshold`, and `covariances`, a
#'   data frame of each time's parameters. `validation` scores the proxy, the regression and the calibration by their
#'   `bias` in percent, their `efficiency`, `1 - SSE / SST` of each time's total, and their mean squared error `mse`.
#' @references Sherman, M. (2011). *Spatial Statistics and Spatio-Temporal Data*, chapter 9. Wiley.
#' @examples
#' set.seed(1)
#' radar <- expand.grid(x = 1:25, y = 1:25, time = 1:3)
#' storm <- with(radar, pmax(1 + sin(x / 5 + time) + cos(y / 4) / 2, 0))
#' radar$echo <- (0.8 * storm)^3
#' radar$rain <- (storm > 0.4) * (storm + 0.3 * sin(radar$x / 4) * cos(radar$y / 5 + radar$time))^3
#' sites <- sample(625, 60)
#' gauges <- radar[outer(sites[1:45], 625 * 0:2, "+"), ]
#' held <- radar[outer(sites[46:60], 625 * 0:2, "+"), ]
#'
#' fit <- lagom_calibration(
#'   rain ~ echo, gauges, radar, root = 3, model = "exponential", validation = held
#' )
#' summary(fit)
#' head(predict(fit, held))
#' plot(fit, period = 2, engine = "base")
#' @export
lagom_calibration <- function(formula, data, proxy, coords = NULL, longlat = NULL, time = NULL, season = NULL,
                              root = NULL, threshold = NULL, cells = 8L, support = c("gauges", "cells"),
                              model = "matern", fixed = NULL, neighbours = 32L, validation = NULL) {
  started <- proc.time()
  if (!is.null(root)) check_count(root, "root", most = 6L)
  if (!is.null(threshold) && !is_one_number(threshold) && !identical(threshold, -Inf)) {
    abort("argument", "`threshold` must be one number.")
  }
  check_count(cells, "cells", most = 1000L)
  check_count(neighbours, "neighbours", 5L, most_dense_values)
  support <- match_choice(support, c("gauges", "cells"), "support")
  state <- read_proxy(formula, data, proxy, coords, longlat, time, cells)
  if (!has_sill(read_variogram_model(model, fixed, state$points))) abort("unsupported", "`model` must have a sill.")
  gauges <- state$gauges <- read_gauges(state, data, "data")
  state$season <- proxy_seasons(state, data, proxy, season)
  own <- state$season[gauges$period]
  state$threshold <- vapply(split(gauges$table, own), function(part) threshold %||% wet_threshold(part), 0)
  wet <- gauges$table$proxy > state$threshold[own]
  state$regression <- root_regression(gauges$table[wet, ], own[wet], root)
  fitting <- list(model = model, fixed = fixed, neighbours = neighbours)
  state$fields <- lapply(
    split_by(which(wet), gauges$period[wet], length(state$times)), residual_field, state, support, fitting
  )
  heading <- sprintf(
    "Calibration of %s to %s: %d measurements at %d times, %d above the threshold", state$names[2L], state$names[1L],
    length(wet), length(unique(gauges$period)), sum(wet)
  )
  new_fit("lagom_calibration", calibration_result(state, wet, validation), match.call(), heading, started)
}

# The proxy's `points` and `values`, its `times`, and the `rows` of each.
read_proxy <- function(formula, data, proxy, coords, longlat, time, cells) {
  if (!inherits(formula, "formula") || length(formula) != 3L || length(all.vars(formula[[3L]])) != 1L) {
    abort("argument", "`formula` must name one measurement and one proxy, as in `rain ~ radar`.")
  }
  if (!is.data.frame(data) || !is.data.frame(proxy)) {
    abort("argument", "`data` and `proxy` must be data frames or sf points.")
  }
  if (!is.null(time) || any(c("time", "date") %in% names(data))) time <- time_column(data, time)
  values <- read_amounts(formula[[3L]], proxy, environment(formula), "proxy")
  keys <- time_keys(proxy, time, "proxy")
  kept <- which(!is.na(values))
  times <- unique(keys[kept][order(if (is.null(time)) kept else proxy[[time]][kept])])
  list(
    formula = formula, names = c(deparse1(formula[[2L]]), deparse1(formula[[3L]])), time = time, cells = cells,
    points = data_points(proxy, if (!inherits(proxy, "sf")) coords, longlat, argument = "proxy"), coords = coords,
    values = values, times = times, rows = split_by(kept, match(keys[kept], times), length(times))
  )
}

read_amounts <- function(expression, data, env, argument) {
  values <- evaluate_column(expression, as.data.frame(data), env, argument)
  name <- deparse1(expression)
  if (!is.numeric(values) || length(values) != nrow(data) || all(is.na(values))) {
    abort("data", "`", name, "` must hold one number for each row of `", argument, "`.")
  }
  bad <- which(values < 0 | is.infinite(values))
  if (length(bad)) {
    abort("data", "`", name, "` is negative or infinite in ", name_rows(bad), " of `", argument, "`. Use NA for a gap.")
  }
  as.double(values)
}

time_keys <- function(data, time, argument) {
  if (is.null(time)) return(rep("1", nrow(data)))
  x <- data[[time]] %||% abort("data", "`", argument, "` has no column `", time, "`.")
  if (anyNA(x)) abort("data", "`", time, "` is missing in ", name_rows(which(is.na(x))), " of `", argument, "`.")
  distinct <- unique(x)
  as_labels(
    if (inherits(x, "POSIXt")) format(as.POSIXct(distinct), "%F %T", tz = "UTC") else distinct
  )[match(x, distinct)]
}

# The `points` and `period` of some `rows` of `data`.
proxy_targets <- function(state, data, argument, rows = seq_len(nrow(data))) {
  if (!is.data.frame(data) || !nrow(data)) abort("argument", "`", argument, "` must be a data frame or sf points.")
  points <- data_points(data, if (!inherits(data, "sf")) state$coords, like = state$points, argument = argument)
  period <- match(time_keys(data, state$time, argument)[rows], state$times)
  if (anyNA(period)) {
    abort("data", "`proxy` has no values at the time of ", name_rows(rows[is.na(period)]), " of `", argument, "`.")
  }
  proxy_means(state, list(points = points_at(points, rows), period = period), argument, rows)
}

# Adds the proxy's rows `near` each target, as a column, and their mean `proxy`.
proxy_means <- function(state, targets, argument = "proxy", rows = NULL) {
  near <- matrix(0L, state$cells, length(targets$period))
  for (own in split(seq_along(targets$period), targets$period)) {
    period <- targets$period[own[1L]]
    cells <- points_at(state$points, state$rows[[period]])
    if (nrow(cells$xy) < state$cells || anyDuplicated(distinct_sites(cells)$site)) {
      abort(
        "data", "At time ", state$times[period], ", `proxy` must have ", state$cells, " cells or more, each once. ",
        "Check `time` and `cells`."
      )
    }
    near[, own] <- state$rows[[period]][nearest_sites(cells, points_at(targets$points, own), state$cells)]
  }
  if (!is.null(rows)) warn_uncovered(state, targets$points, near, argument, rows)
  c(targets, list(near = near, proxy = colMeans(matrix(state$values[near], state$cells))))
}

warn_uncovered <- function(state, points, near, argument, rows) {
  cells <- t(engine_places(points_at(state$points, state$rows[[which.max(lengths(state$rows))]]))$places)
  if (nrow(cells) < 2L) return(invisible())
  gaps <- engine_places(points)$places - engine_places(points_at(state$points, near[1L, ]))$places
  reach <- (2 + if (ncol(cells) == 1L) state$cells else 2 * sqrt(state$cells)) * stats::median(nearest_distances(cells))
  far <- which(colSums(gaps^2) > reach^2)
  if (length(far)) {
    warn("data", "`proxy` does not cover ", name_rows(rows[far]), " of `", argument, "`, so distant cells stand in.")
  }
}

read_gauges <- function(state, data, argument) {
  if (!is.data.frame(data)) abort("argument", "`", argument, "` must be a data frame or sf points.")
  values <- read_amounts(state$formula[[2L]], data, environment(state$formula), argument)
  rows <- which(!is.na(values))
  gauges <- proxy_targets(state, data, argument, rows)
  c(gauges, list(rows = rows, count = nrow(data), table = data.frame(gauge = values[rows], proxy = gauges$proxy)))
}

# A factor with the season of each time.
proxy_seasons <- function(state, data, proxy, season) {
  if (is.null(season)) return(factor(rep("all", length(state$times))))
  tables <- Filter(function(table) isTRUE(season %in% names(table)), list(data = data, proxy = proxy))
  if (!length(tables)) abort("argument", "`season` must name a column of `data` or `proxy`, as text.")
  keys <- unlist(Map(time_keys, tables, list(state$time), names(tables)), use.names = FALSE)
  labels <- unlist(lapply(tables, function(table) as_labels(table[[season]])), use.names = FALSE)
  found <- labels[match(state$times, keys)]
  bad <- c(state$times[is.na(found)], keys[which(labels != labels[match(keys, keys)])])
  if (length(bad)) abort("data", "Each time needs one `", season, "`, but ", bad[1L], " has none or several.")
  factor(found, intersect(c(levels(tables[[1L]][[season]]), sorted_labels(found)), found))
}

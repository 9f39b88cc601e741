#' Robust change points in a monitoring network
#'
#' Fits a space-time autoregression that resists outliers, with a level and a curve for each season. It then finds the
#' seasons at which a treated group of stations shifts against a control group, as after a change of policy.
#'
#' On day `d` of the `s` days of a season `k`, station `i` has the mean
#' `mu[i, t] = b0[k] + b1[k] sin(pi d / s) + b2 cos(pi d / s) + sum(gamma[h] y[i, t - h]) + x[i, t]' c`, and the
#' stations' departures from it follow `y - mu = rho W (y - mu) + e`, with independent errors of scale `sigma`. A "day"
#' is one step of the times, which must lie on a regular grid. Each group has its own `W` and parameters, except for
#' `c`. Factors in `formula` get effects that sum to zero.
#'
#' The estimates minimise Huber's loss of `e / sigma`, which is quadratic up to 1.345 and linear beyond, less the log
#' determinant of `I - rho W` for each day. That term is scaled so that `rho` is consistent, and `sigma` is the errors'
#' median absolute value over 0.6745. With `loss = "squares"` this is Gaussian maximum likelihood, given the earlier
#' values. There are no priors. Gaps are filled by their Gaussian conditional means given the past and the other
#' stations, and `rho` and `sigma` allow for the variance that this removes. A filled value that serves as a lag is
#' taken as known, which raises `sigma` a little. Standard errors take `rho` and `sigma` as known. An outlier is also
#' the next day's lag, and there it is resisted less.
#'
#' The treated group's `b0` less the control's is the series `d0`, and likewise `d1` from `b1`. Without groups, the
#' series are `b0` and `b1`, less the mean for their time of year if seasons recur. A value's noise is the MAD of the
#' series' differences over `sqrt(2)`, or its own standard error if that is more. PELT then finds the segments, of two
#' or more seasons, with the least sum of squared scaled errors plus `penalty` for each change. A season in which a
#' group has values on fewer than 5 days is skipped. There can be at most 500 stations.
#'
#' @inheritParams lagom_expansion
#' @param formula A formula with the response and the effects `c`, such as `log(ozone) ~ type`.
#' @param group Text: a column with two values, of which the second in sorted or level order marks the treated stations,
#'   such as `TRUE`. Each group needs two stations.
#' @param season A whole number of steps in each season, counted from the first time. Or text: a column of labels, in
#'   which a season is a run of one label, ended also by a gap of more than 60 steps. By default the calendar quarters,
#'   which need dates.
#' @param lags A whole number, 0 or more: the order of the autoregression.
#' @param loss Text: `"huber"` or `"squares"`.
#' @param neighbours A matrix of weights, 0 or more, between the stations in order of appearance. Its part for each
#'   group is `W`, after the diagonal is cleared and the rows are scaled to sum to one. By default, inverse distances.
#' @param penalty One positive number; by default 3 times the log of the number of seasons.
#' @return A [lagom_fit], for which see also [predict.lagom_changepoints()]. `summary.fixed` holds `c`, `b2` (as
#'   `cosine`) and `gamma` (as `lag1`, ...), and `summary.hyperpar` holds `rho` and `sigma`.
#' * `changes`: a data frame with each change's `series`, the first `season` after it and that season's `start`, and the
#'   `shift` with its `sd`. The `effect` is the lasting shift in the response, `shift / (1 - sum(gamma))`.
#' * `series`: for each `series` and `season`, the `start`, `estimate`, `sd` and `segment` mean.
#' * `seasons`: for each `group` and `season`, `b0` and `b1` with their standard errors `sd0` and `sd1`. `noise0` and
#'   `noise1` take the other coefficients as known, and give the `sd` of the series.
#' * `summary.fitted.values`: for each row of `data`, the `mean` `mu`, the `filled` response, and Huber's `weight`.
#'   An `outlier` has an error of more than 3 standard deviations.
#' @references Sun, B. (2019). *Statistical Modeling for Complex Data*. PhD dissertation, York University, Toronto.
#'
#'   Killick, R., Fearnhead, P. and Eckley, I. A. (2012). Optimal detection of changepoints with a linear computational
#'   cost. *Journal of the American Statistical Association* 107, 1590-1598.
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(8), y = runif(8), treated = 1:8 > 4)
#' air <- data.frame(sites, date = rep(as.Date("2015-01-01") + 0:1460, each = 8))
#' air$ozone <- 3 - 0.2 * (air$treated & air$date >= "2017-04-01") + 0.2 * rt(nrow(air), 3)
#' fit <- lagom_changepoints(ozone ~ 1, air, group = "treated")
#' fit$changes
#' plot(fit, engine = "base")
#' @export
lagom_changepoints <- function(formula, data, group = NULL, time = NULL, coords = NULL, longlat = NULL, season = NULL,
                               lags = 1L, loss = c("huber", "squares"), neighbours = NULL, penalty = NULL) {
  started <- proc.time()
  loss <- match_choice(loss, c("huber", "squares"), "loss")
  check_count(lags, "lags", 0L, 30L)
  if (!is.null(penalty)) check_positive(penalty, "penalty")
  network <- read_gstar_network(formula, data, time, coords, longlat)
  seasons <- read_seasons(network$stations, data, season)
  members <- station_groups(network$stations, data, group)
  weights <- gstar_weights(network$stations, neighbours, members)
  groups <- Map(gstar_group, members, weights, MoreArgs = list(network = network, seasons = seasons, lags = lags))
  model <- fit_gstar(groups, if (loss == "huber") 1.345 else Inf)
  tables <- gstar_tables(model, network, seasons)
  found <- search_seasons(tables$seasons, seasons, penalty, 1 - sum(model$groups[[length(groups)]]$gamma))
  fields <- c(gstar_estimates(model, loss), found, tables, list(formula = formula, .network = network))
  fields$.notes <- changepoint_notes(found$changes, tables$summary.fitted.values$outlier)
  heading <- sprintf(
    "Space-time autoregression of %d stations over %d seasons, with change points", nrow(network$y),
    length(seasons$start)
  )
  new_fit("lagom_changepoints", fields, match.call(), heading, started)
}

read_gstar_network <- function(formula, data, time, coords, longlat) {
  old <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(old))
  network <- read_network(formula, data, time, coords, longlat)
  if (!"(Intercept)" %in% colnames(network$x)) {
    abort("argument", "Every season has a level of its own, so `formula` cannot remove the intercept.")
  }
  network$x <- network$x[, colnames(network$x) != "(Intercept)", drop = FALSE]
  network
}

# The stations of the control and the treated group, by name.
station_groups <- function(stations, data, group) {
  sites <- seq_len(nrow(stations$points$xy))
  if (is.null(group)) return(list(all = sites))
  members <- split(sites, factor(value_within(network_column(data, group, "group"), stations$site, group, "station")))
  if (length(members) != 2L) abort("data", "`", group, "` must have two values, but has ", length(members), ".")
  if (any(lengths(members) < 2L)) abort("data", "Each value of `", group, "` needs at least two stations.")
  members
}

gstar_weights <- function(stations, neighbours, members) {
  count <- nrow(stations$points$xy)
  all <- if (is.null(neighbours)) {
    1 / point_distances(stations$points)
  } else {
    network_matrix(neighbours, count, "neighbours")
  }
  diag(all) <- 0
  if (any(all < 0)) abort("argument", "`neighbours` cannot be negative.")
  lapply(members, function(sites) {
    totals <- rowSums(all[sites, sites])
    if (any(totals == 0)) {
      abort(
        "argument", "`neighbours` links ", name_stations(stations, sites[totals == 0]), " to no other of the group."
      )
    }
    all[sites, sites] / totals
  })
}

# Each period's season `index` and its `angle` within it, and each season's `start` and place in any `cycle`.
read_seasons <- function(stations, data, season) {
  steps <- seq_along(stations$times)
  seasons <- if (is.null(season)) {
    calendar_seasons(stations$times)
  } else if (is.character(season)) {
    labelled_seasons(value_within(network_column(data, season, "season"), stations$period, season, "time"))
  } else {
    check_count(season, "season", 5L)
    list(index = (steps - 1L) %/% season + 1L, angle = ((steps - 1L) %% season + 1) / season)
  }
  c(seasons, list(start = stations$times[match(seq_len(max(seasons$index, na.rm = TRUE)), seasons$index)]))
}

calendar_seasons <- function(times) {
  if (!inherits(times, c("Date", "POSIXct"))) {
    abort("argument", "The times are not dates, so `season` must give the steps in a season, or name a column.")
  }
  parts <- as.POSIXlt(times)
  quarter <- 4L * parts$year + parts$mon %/% 3L
  opening <- function(quarter) as.double(as.Date(ISOdate(1900L + quarter %/% 4L, 3L * quarter %% 4L + 1L, 1L)))
  quarters <- unique(quarter)
  index <- match(quarter, quarters)
  day <- as.double(as.Date(parts)) - opening(quarters)[index] + 1
  list(index = index, angle = day / (opening(quarters + 1L) - opening(quarters))[index], cycle = quarters %% 4L)
}

# Periods without rows have no label. They belong to a season only if they lie inside it.
labelled_seasons <- function(labels) {
  at <- which(!is.na(labels))
  opens <- c(TRUE, labels[at][-1L] != labels[at][-length(at)] | diff(at) > 61L)
  first <- at[opens]
  sizes <- at[c(opens[-1L], TRUE)] - first + 1L
  inside <- sequence(sizes, first)
  blank <- rep(NA, length(labels))
  list(
    index = replace(blank, inside, rep(seq_along(first), sizes)),
    angle = replace(blank, inside, sequence(sizes) / rep(sizes, sizes)), cycle = as.character(labels[first])
  )
}

gstar_estimates <- function(model, loss) {
  suffix <- if (length(model$groups) > 1L) paste0(" (", names(model$groups), ")") else ""
  own <- c("cosine", sprintf("lag%d", seq_along(model$groups[[1L]]$gamma)))
  fixed <- stats::setNames(model$coefficients, c(names(model$groups[[1L]]$x), outer(own, suffix, paste0)))
  hyper <- vapply(model$groups, function(group) c(group$rho, group$sigma), numeric(2L))
  covariance <- diag(NA_real_, length(fixed) + length(hyper))
  covariance[seq_along(fixed), seq_along(fixed)] <- model$covariance
  facts <- list(
    method = if (loss == "huber") "Huber's M-estimation" else "maximum likelihood", converged = model$converged,
    iterations = model$iterations, advice = "Remove the stations with the fewest values, or use longer seasons."
  )
  estimated_result(fixed, stats::setNames(c(hyper), outer(c("rho", "sigma"), suffix, paste0)), covariance, facts)
}

changepoint_notes <- function(changes, outlier) {
  c(
    if (!nrow(changes)) "No change was found.",
    sprintf(
      "Change in %s at %s (season %d): %+.3g (sd %.2g), a lasting effect of %+.3g.", changes$series,
      as_labels(changes$start), changes$season, changes$shift, changes$sd, changes$effect
    ),
    sprintf("Outliers: %d of %d values.", sum(outlier, na.rm = TRUE), sum(!is.na(outlier)))
  )
}

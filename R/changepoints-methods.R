# The tables, predictions and plots of lagom_changepoints().

gstar_tables <- function(model, network, seasons) {
  gather <- function(part) {
    table <- network$y * NA
    for (group in model$groups) table[group$sites, ] <- part(group)
    table
  }
  on_used <- function(group, values) replace(group$y * NA, rep(group$used, each = nrow(group$y)), values) + 0 * group$y
  in_season <- function(group, values) values * rep(ifelse(is.na(group$season), NA, 1), each = nrow(values))
  cells <- list(
    mean = gather(function(group) in_season(group, group$state$mean)),
    filled = gather(function(group) ifelse(is.na(group$y), in_season(group, group$state$values), group$y)),
    variance = gather(gstar_variances), standard = gather(function(group) on_used(group, group$standard)),
    effect = gather(function(group) Reduce(`+`, Map(`*`, group$x, group$c), 0)), c = model$groups[[1L]]$c
  )
  rows <- data.frame(
    mean = cells$mean[network$cell] + network$offset, filled = cells$filled[network$cell] + network$offset,
    weight = gather(function(group) on_used(group, group$weight))[network$cell],
    outlier = abs(cells$standard[network$cell]) > 3
  )
  table <- do.call(rbind, unname(Map(function(group, name) {
    values <- `colnames<-`(cbind(group$b, group$sd, group$noise), c("b0", "b1", "sd0", "sd1", "noise0", "noise1"))
    data.frame(group = name, season = group$kept, start = seasons$start[group$kept], values, row.names = NULL)
  }, model$groups, names(model$groups))))
  list(seasons = table, summary.fitted.values = rows, .cells = cells)
}

# The variance of each filled value: its own, and what its filled lags pass on.
gstar_variances <- function(group) {
  variance <- group$sigma^2 * group$state$variance
  gaps <- is.na(group$y)
  if (!length(group$gamma)) return(variance)
  most <- max(group$spread^2, variance)
  for (t in setdiff(which(colSums(gaps) > 0L), 1L)) {
    lags <- seq_len(min(length(group$gamma), t - 1L))
    passed <- (sqrt(variance[, t - lags, drop = FALSE]) %*% abs(group$gamma[lags]))^2
    variance[, t] <- pmin(variance[, t] + gaps[, t] * passed, most)
  }
  variance
}

#' Predict from and plot a change-point model
#'
#' Fills gaps in the records of the fitted stations, from their past and from the other stations at that time.
#'
#' Observed values are returned as they are. Intervals are normal, take the parameters as known, and allow approximately
#' for lags that were filled too. The model has no value at other places, nor outside the fitted seasons, so those are
#' refused; for them see [lagom_stations()].
#'
#' @inheritParams predict.lagom_expansion
#' @param object,x A fit from [lagom_changepoints()].
#' @param newdata `sf` points or a data frame with the coordinates, time and covariates. By default the fitted rows,
#'   with `NA` for the gaps in a season that was skipped.
#' @param type Text: `"changes"` draws the searched series with their segments, `"seasons"` each group's `b0` and `b1`,
#'   and `"series"` the filled records with their outliers.
#' @param ... For the `"series"` plot, `stations`: their numbers, by default the four with the most outliers.
#' @return A data frame of `mean`, `sd` and quantiles, which [lagom_scores()] accepts. `plot()` returns what
#'   [plot.lagom()] does.
#' @examples
#' set.seed(1)
#' air <- data.frame(
#'   x = 1:4, y = 0, time = rep(1:240, each = 4), value = rep(rnorm(240), each = 4) + rnorm(960)
#' )
#' held <- seq(10, 960, by = 9)
#' fit <- lagom_changepoints(value ~ 1, air[-held, ], season = 30)
#' lagom_scores(fit, air[held, ])
#' plot(fit, "series", stations = 1, engine = "base")
#' @method predict lagom_changepoints
#' @export
predict.lagom_changepoints <- function(object, newdata = NULL, quantiles = c(0.025, 0.5, 0.975), ...) {
  check_no_dots("predict()", ...)
  quantiles <- check_quantiles(quantiles)
  network <- object$.network
  cells <- object$.cells
  targets <- network_targets(network, newdata)
  site <- targets$site[targets$place]
  if (anyNA(site)) {
    abort("data", "`newdata` is not at a fitted station in ", name_rows(which(is.na(site))), ". Use lagom_stations().")
  }
  cell <- site + nrow(network$y) * (targets$period - 1)
  outside <- which(is.na(cells$filled[cell]))
  if (length(outside) && !is.null(newdata)) {
    abort("data", "`newdata` is outside the fitted seasons in ", name_rows(outside), ". Remove them.")
  }
  change <- c(targets$x[, colnames(network$x), drop = FALSE] %*% cells$c) - cells$effect[cell]
  network_table(cells$filled[cell] + is.na(network$y[cell]) * change + targets$offset, cells$variance[cell], quantiles)
}

#' @rdname predict.lagom_changepoints
#' @method plot lagom_changepoints
#' @export
plot.lagom_changepoints <- function(x, type = "changes", ..., engine = NULL) {
  builders <- list(changes = gstar_changes_figure, seasons = gstar_seasons_figure, series = gstar_series_figure)
  plot_figures(x, type, builders, engine, ...)
}

season_axis <- function(table) {
  rows <- match(sort(unique(table$season)), table$season)
  period_axis(table$start[rows], table$season[rows])
}

gstar_changes_figure <- function(fit) {
  series <- fit$series
  reach <- stats::qnorm(0.975) * series$sd
  steps <- series[rep(seq_len(nrow(series)), each = 2L), ]
  new_chart(list(
    marks(series$series, "point", "Estimate", series$season, series$estimate),
    marks(series$series, "range", "Estimate", series$season, NA, series$estimate - reach, series$estimate + reach),
    marks(steps$series, "line", "Segment mean", steps$season + c(-0.499, 0.499), steps$segment)
  ), "Start of the season", axis = season_axis(series))
}

gstar_seasons_figure <- function(fit) {
  table <- fit$seasons
  lines <- lapply(c("b0", "b1"), function(name) marks(name, "line", table$group, table$season, table[[name]]))
  new_chart(lines, "Start of the season", axis = season_axis(table))
}

gstar_series_figure <- function(fit, stations = NULL) {
  cells <- fit$.cells
  outlier <- !is.na(cells$standard) & abs(cells$standard) > 3
  parts <- lapply(plotted_stations(stations, rowSums(outlier)), function(i) {
    kind <- ifelse(outlier[i, ], "Outlier", ifelse(is.na(fit$.network$y[i, ]), "Filled", "Observed"))
    marks(paste("Station", i), "point", kind, seq_along(kind), cells$filled[i, ])[!is.na(cells$filled[i, ]), ]
  })
  axis <- period_axis(fit$.network$stations$times)
  new_chart(parts, "Time", deparse1(fit$formula[[2L]]), axis = axis, first = c("Observed", "Outlier"))
}

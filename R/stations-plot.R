#' Plot a station model
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"surface"` | Maps of the predicted mean and standard deviation at up to four times | `newdata`, `times` |
#' | `"series"` | The data, and new observations with 95% bands, at up to twelve places | `newdata`, `sites` |
#' | `"marginals"` | The posterior densities | |
#' | `"trace"` | The chains of an MCMC fit | |
#'
#' The [temporal-basis model][station_basis] adds:
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"basis"` | The curves | |
#' | `"coefficients"` | Maps of the stations' least-squares coefficients | |
#' | `"variogram"` | Each field's empirical variogram, and the fitted one | |
#' | `"subsets"` | The error against the number of neighbours, for each window | `scores` |
#'
#' @param x A fit from [lagom_stations()].
#' @param type Text: the picture to draw.
#' @param ... Options of the picture, by name:
#'   * `newdata`: rows to predict, as in [predict.lagom_stations()]. A surface is by default a grid over the sites,
#'     which serves if the covariates are only coordinates and time. Series are by default the fitted rows; any response
#'     in `newdata` is drawn too.
#'   * `times`: the times to map; by default the last.
#'   * `sites`: numbers, the places to draw, in order of appearance; by default the first four.
#'   * `scores`: a table from [lagom_scores()].
#' @inheritParams plot.lagom
#' @inherit plot.lagom return
#' @examples
#' set.seed(1)
#' daily <- data.frame(x = runif(12), y = runif(12), time = rep(1:20, each = 12))
#' daily$level <- sin(3 * daily$x + daily$time / 2) + rnorm(240, sd = 0.2)
#' fit <- lagom_stations(level ~ 1, daily)
#' plot(fit, times = 5, engine = "base")
#' plot(fit, "series", engine = "base")
#' @method plot lagom_stations
#' @export
plot.lagom_stations <- function(x, type = "surface", ..., engine = NULL) {
  builders <- list(
    surface = station_surface_figure, series = station_series_figure, marginals = station_marginals_figure,
    trace = own_trace_figure
  )
  if (inherits(x, "lagom_basis")) {
    builders <- c(builders, list(
      basis = basis_curves_figure, variogram = basis_variogram_figure, subsets = basis_subsets_figure,
      coefficients = function(fit) new_surface(fit$.model$stations$points, as.data.frame(fit$station.coefficients))
    ))
  }
  plot_figures(x, type, builders, engine, ...)
}

station_surface_figure <- function(fit, newdata = NULL, times = NULL) {
  model <- fit$.model
  newdata <- newdata %||% station_grid(model, times %||% utils::tail(model$stations$times, 1L))
  targets <- station_newdata(model, newdata)
  when <- as_labels(newdata[[model$stations$time]])
  times <- if (is.null(times)) when[which.max(targets$period)] else as_labels(times)
  if (!length(times) %in% 1:4 || !all(times %in% when)) {
    abort("argument", "`times` must be one to four times of `newdata`.")
  }
  predicted <- stats::predict(fit, newdata)
  panels <- expand.grid(what = c("mean", "sd"), time = times, stringsAsFactors = FALSE)
  values <- Map(function(what, time) {
    rows <- which(when == time)
    if (anyDuplicated(targets$place[rows])) {
      abort("argument", "`newdata` repeats a place at ", time, ". Give one segment.")
    }
    replace(rep(NA_real_, nrow(targets$places$xy)), targets$place[rows], predicted[[what]][rows])
  }, panels$what, panels$time)
  names(values) <- paste0(c("Mean, ", "Standard deviation, "), panels$time)
  new_surface(targets$places, values, sites = model$stations$points$xy)
}

station_grid <- function(model, times) {
  stations <- model$stations
  grid <- as.data.frame(covering_grid(stations$points)$xy)
  known <- c(stations$points$columns, stations$time, ls(environment(model$formula)))
  lacking <- setdiff(all.vars(model$formula[[3L]]), known)
  if (length(lacking)) {
    abort("argument", "A surface needs `", lacking[1L], "` everywhere. Give a grid with it as `newdata`.")
  }
  rows <- grid[rep(seq_len(nrow(grid)), length(times)), , drop = FALSE]
  rows[[stations$time]] <- rep(times, each = nrow(grid))
  if (is.null(model$segments$column)) return(rows)
  period <- new_station_periods(stations, times, regular = model$model != "gp")
  latest <- function(at) max(model$segments$number[stations$period == min(at, max(stations$period))], 1L)
  rows[[model$segments$column]] <- rep(model$segments$labels[vapply(period, latest, 0L)], each = nrow(grid))
  rows
}

station_series_figure <- function(fit, newdata = NULL, sites = NULL) {
  model <- fit$.model
  targets <- station_newdata(model, newdata)
  count <- nrow(targets$places$xy)
  sites <- sites %||% seq_len(min(count, 4L))
  if (!is.numeric(sites) || !length(sites) %in% 1:12 || !all(sites %in% seq_len(count))) {
    abort("argument", "`sites` must be one to twelve numbers from 1 to ", count, ".")
  }
  predicted <- stats::predict(fit, newdata, type = "observation")
  answered <- all(all.vars(model$formula[[2L]]) %in% names(newdata))
  seen <- if (is.null(newdata)) model$y else if (answered) held_out_response(fit, newdata)
  when <- if (is.null(newdata)) model$stations$times[targets$period] else newdata[[model$stations$time]]
  at <- if (is_text(when)) targets$period else as.double(when)
  new_chart(lapply(sites, function(site) {
    rows <- which(targets$place == site)
    rows <- rows[order(at[rows])]
    panel <- paste0(site, ": ", toString(signif(targets$places$xy[site, ], 4L)))
    own <- predicted[rows, ]
    known <- rows[!is.na(seen[rows])]
    list(
      marks(panel, "band", "predicted", at[rows], lower = own[["0.025quant"]], upper = own[["0.975quant"]]),
      marks(panel, "line", "predicted", at[rows], own[["0.5quant"]]),
      if (length(known)) marks(panel, "point", "observed", at[known], seen[known])
    )
  }), model$stations$time, model$response, shared = TRUE, axis = series_axis(when, at))
}

series_axis <- function(when, at) {
  if (is_text(when)) {
    ticks <- unique(stats::quantile(at, 0:3 / 3, names = FALSE, type = 1L))
    return(list(at = ticks, labels = as_labels(when[match(ticks, at)])))
  }
  ticks <- pretty(when, 4L)
  list(at = as.double(ticks), labels = attr(ticks, "labels") %||% format(ticks, trim = TRUE))
}

station_marginals_figure <- function(fit) {
  densities <- c(fit$marginals.fixed, fit$marginals.hyperpar)
  curve <- function(name, xy) marks(name, "line", "", xy[, 1L], xy[, 2L])
  new_chart(Map(curve, names(densities), densities), ylab = "Density")
}

basis_curves_figure <- function(fit) {
  basis <- fit$basis
  new_chart(list(marks(colnames(basis)[col(basis)], "line", "", row(basis), basis)), "Step")
}

basis_variogram_figure <- function(fit) {
  table <- fit$variograms[fit$variograms$pairs > 0, ]
  at <- seq(0, max(table$distance), length.out = 100L)
  new_chart(lapply(unique(table$field), function(field) {
    own <- table[table$field == field, ]
    theta <- fit$mode[paste0(c("nugget.", "sill.", "decay."), field)]
    list(
      marks(field, "point", "empirical", own$distance, own$gamma),
      marks(field, "line", "fitted", at, theta[1L] - theta[2L] * expm1(-theta[3L] * at))
    )
  }), "Distance", "Semivariance")
}

basis_subsets_figure <- function(fit, scores = NULL) {
  if (!is.data.frame(scores) || is.null(scores$predictor) || !is.null(scores$group)) {
    abort("argument", "`scores` must be a table from lagom_scores() of this model, without `by`.")
  }
  own <- scores[scores$predictor == "subset", ]
  own <- own[order(own$neighbours), ]
  others <- scores[scores$predictor != "subset", ]
  neighbours <- pmin(own$neighbours, nrow(fit$.model$panel))
  new_chart(list(
    lapply(c("line", "point"), function(kind) marks("", kind, paste("window", own$window), neighbours, own$rmse)),
    marks("", "level", others$predictor, y = others$rmse)
  ), "Neighbours", "Root mean squared error")
}

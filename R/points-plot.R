#' Plot a point pattern's fit
#'
#' Maps and checks of a [lagom_points()] fit, with ggplot2 where it is installed and with base graphics otherwise.
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"intensity"`, `"risk"` | The mean and standard deviation, or the mean in each period | `periods` |
#' | `"exceedance"` | The probability that the risk exceeds `threshold` | `threshold`, `periods` |
#' | `"cluster"` | The probability that a point there is in a cluster, or a high tile | `periods` |
#' | `"centres"` | The posterior intensity of the centres | |
#' | `"number"` | The posterior of the number of centres or tiles | |
#' | `"time"` | The risk and the centres through time; for `"sizer"`, where the rate rises and falls | |
#' | `"source"` | The probability of a centre near each source, and under constant risk | `sources`, `simulations` |
#' | `"envelope"` | The L, g, F, G and J functions, in the range of simulated patterns | `simulations` |
#' | `"field"` | The mean and standard deviation of the Gaussian field | |
#' | `"p.value"` | The kernel estimate's pointwise p-values for a raised risk | |
#' | `"curvature"` | Significant peaks, ridges, saddles, valleys and holes at each bandwidth | |
#' | `"streamlines"`, `"contours"` | Those lines, where the slope is significant | `bandwidth` |
#' | `"trace"` | The chains | |
#'
#' The range of 39 simulations is a pointwise 95% envelope. They have new centres or a new field where
#' [simulate.lagom_points()] can draw those. Degrees are mapped as kilometres on a plane. Counts are mapped as the risk
#' from their clusters or field, without the covariates.
#'
#' @param x A fit from [lagom_points()].
#' @param type Text: the picture to draw; see Details. By default the intensity; or the risk, where there is a
#'   population; or for `"sizer"` the curvature.
#' @param ... Options of the picture, by name:
#'   * `periods`: whole numbers, the positions of the periods to map. By default up to 12.
#'   * `threshold`: one positive number; 1 by default.
#'   * `sources`: the suspected sources, as `c(x, y)`, a matrix, a data frame or sf points.
#'   * `simulations`: a whole number; 39 for envelopes and 20 for sources.
#'   * `bandwidth`: one of the fit's bandwidths; by default the middle one.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @return Invisibly, after drawing: a `ggplot` object, or with base graphics the data frame that was drawn.
#' @examples
#' set.seed(1)
#' cases <- data.frame(
#'   x = c(runif(300), rnorm(80, 0.3, 0.05)), y = c(runif(300), rnorm(80, 0.6, 0.05))
#' )
#' plot(
#'   lagom_points(~ 1, cases, c(0, 1, 0, 1), "sizer", control.points = list(cells = 1024)),
#'   engine = "base"
#' )
#' @method plot lagom_points
#' @export
plot.lagom_points <- function(x, type = NULL, ..., engine = NULL) {
  map <- function(type) function(fit, periods = NULL) point_map(fit, type, periods)
  lines <- function(paths) function(fit, bandwidth = NULL) slope_map(fit, bandwidth, paths)
  builders <- list(
    intensity = map("intensity"), risk = map("risk"), cluster = map("cluster"), centres = centre_map,
    exceedance = function(fit, threshold = 1, periods = NULL) point_map(fit, "exceedance", periods, threshold),
    number = number_figure, time = point_time_figure, source = source_figure, envelope = envelope_figure,
    field = field_map, p.value = p_value_map, curvature = curvature_map, streamlines = lines(streamline_paths),
    contours = lines(contour_paths), trace = own_trace_figure
  )
  layout <- x$.layout
  offered <- c(
    if (x$model == "sizer") c("curvature", "streamlines", "contours"),
    if (layout$controlled || !is.null(layout$population)) "risk", setdiff(point_types(x), "together"),
    if ("centres" %in% point_types(x)) "source", if (!is.null(x$number)) "number",
    if (length(c(layout$breaks, x$temporal))) "time", if (is.null(c(layout$areas, layout$breaks))) "envelope",
    if (!is.null(x$.field)) "field", if (!is.null(x$p.value)) "p.value", if (!is.null(x$.draws)) "trace"
  )
  plot_figures(x, type %||% offered[1L], builders[unique(offered)], engine, ...)
}

cell_map <- function(layout, values, ..., lines = NULL) {
  sites <- if (nrow(layout$xy) <= 1000L && length(values) <= 2L) unique(layout$xy)
  new_surface(
    list(xy = layout$grid$xy), values, ..., sites = sites, outline = rbind(window_outline(layout$window), lines)
  )
}

chance_scale <- function(breaks = c(0.1, 0.2, 0.5, 0.8, 0.9, 0.95), reverse = FALSE) {
  list(breaks = breaks, colours = grDevices::hcl.colors(length(breaks) + 1L, "YlOrBr", rev = !reverse))
}

# Counts are mapped on the grid, at the mean of their covariates.
map_places <- function(layout) {
  if (is.null(layout$areas)) return(NULL)
  places <- cell_places(layout)
  means <- colSums(layout$x * layout$exposure) / sum(layout$exposure)
  c(
    places,
    list(x = outer(rep(1, nrow(places$xy)), means), offset = stats::weighted.mean(layout$offset, layout$exposure))
  )
}

point_map <- function(fit, type, periods, threshold = 1) {
  layout <- fit$.layout
  valid <- is.numeric(periods) && length(periods) && all(periods %in% seq_along(layout$breaks[-1L]))
  if (!is.null(periods) && !valid) {
    abort("argument", "`periods` must be positions among the fit's ", length(layout$breaks[-1L]), " periods.")
  }
  places <- map_places(layout)
  values <- switch(type,
    exceedance = stats::setNames(list(point_exceedance(fit, places, threshold)), paste0("P(risk > ", threshold, ")")),
    cluster = list(`P(in a cluster)` = cluster_chances(fit, places)),
    {
      table <- point_surface(fit, places, type, NULL, c(0.025, 0.5, 0.975))
      stats::setNames(list(table$mean, table[["sd"]]), c(paste("Mean", type), "Standard deviation"))
    }
  )
  scale <- if (type %in% c("exceedance", "cluster")) chance_scale()
  if (is.null(layout$breaks)) return(cell_map(layout, Filter(length, values), scale = scale))
  periods <- periods %||% spaced_positions(period_count(layout), 12L)
  panels <- asplit(matrix(values[[1L]], ncol = period_count(layout))[, periods, drop = FALSE], 2L)
  ends <- clock_times(layout, round(layout$breaks, 1L - floor(log10(period_length(layout)))))
  ends <- if (is.numeric(ends)) axis_labels(ends) else format(ends)
  cell_map(layout, stats::setNames(lapply(panels, c), paste(ends[periods], "to", ends[periods + 1L])), TRUE, scale)
}

centre_map <- function(fit) {
  values <- centre_intensity(fit, fit$.layout$grid$xy)
  breaks <- pretty(c(0, max(values, 1e-300)), 6L)[-1L]
  cell_map(fit$.layout, list(`Intensity of centres` = values), scale = chance_scale(breaks[-length(breaks)]))
}

p_value_map <- function(fit) {
  values <- list(`p-value for a raised risk` = fit$summary.fitted.values$p.value)
  cell_map(fit$.layout, values, scale = chance_scale(c(0.01, 0.025, 0.05, 0.1, 0.5), TRUE))
}

class_scale <- function(classes, colours) {
  list(breaks = seq_along(classes)[-1L] - 0.5, colours = colours, labels = classes)
}

curvature_map <- function(fit) {
  panels <- split(as.integer(fit$features$curvature), fit$features$bandwidth)
  names(panels) <- paste("Bandwidth", signif(unique(fit$features$bandwidth), 3L))
  cell_map(
    fit$.layout, panels,
    scale = class_scale(curvature_classes, c("grey75", "grey95", chart_colours[c(1L, 6L, 3L, 5L, 2L)]))
  )
}

slope_map <- function(fit, bandwidth, paths) {
  all <- unique(fit$features$bandwidth)
  bandwidth <- bandwidth %||% all[ceiling(length(all) / 2)]
  if (!is_one_number(bandwidth) || min(abs(all / bandwidth - 1)) > 0.01) {
    abort("argument", "`bandwidth` must be one of ", enumerate(signif(all, 3L), 10L), ".")
  }
  own <- fit$features[fit$features$bandwidth == all[which.min(abs(all - bandwidth))], ]
  risks <- stats::setNames(list(own$risk), paste("Risk at bandwidth", signif(bandwidth, 3L)))
  figure <- cell_map(
    fit$.layout, risks, scale = chance_scale(surface_scale(own$risk)$breaks), lines = paths(fit$.layout$grid, own)
  )
  replace(figure, "sites", list(NULL))
}

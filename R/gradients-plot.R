#' Plot gradients
#'
#' Draws the curves and maps of a [lagom_gradients()] fit, with ggplot2 where it is installed and otherwise with base
#' graphics.
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"curves"` | The process and its gradient over time, with 95% bands | `places`, `along` |
#' | `"map"` | The median gradient, only where its 95% interval excludes zero | `times`, `along`, `map`, `newdata` |
#' | `"process"` | A map of the process's median | `times`, `map`, `newdata` |
#' | `"areas"` | A map of the median of one table of `summary.areas` | `which`, `map` |
#' | `"outliers"` | Each area's outlier score, against the 97.5% point of its prior | |
#' | `"trace"` | The chains of an MCMC fit | |
#'
#' @param x A fit from [lagom_gradients()].
#' @param type Text: the picture to draw.
#' @param ... Options of the picture, by name:
#'   * `places`: a vector of areas, or a data frame of coordinates. By default four fitted places, evenly spread.
#'   * `along`, `times`: as in [predict.lagom_gradients()]. By default six times are mapped.
#'   * `map`: for areas, `sf` polygons, as in [plot.lagom()]. By default those that gave the graph.
#'   * `newdata`: for points, a data frame of the places to map. By default a grid over the sites.
#'   * `which`: text, `"Q"` (the default), `"tau"`, `"sigma"`, `"weight"` or `"neighbours"`.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @return As [plot.lagom()].
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(15), y = runif(15), time = rep(1:5, each = 15))
#' sites$z <- 3 * sin(3 * sites$x + sites$time / 2) + rnorm(75, sd = 0.3)
#' fit <- lagom_gradients(z ~ 1, sites)
#' plot(fit, "map", along = "x", times = 3, engine = "base")
#' @method plot lagom_gradients
#' @export
plot.lagom_gradients <- function(x, type = "curves", ..., engine = NULL) {
  builders <- list(
    curves = gradient_curves_figure, areas = gradient_areas_figure, outliers = gradient_outliers_figure,
    map = function(fit, times = NULL, along = NULL, map = NULL, newdata = NULL) {
      gradient_map(fit, "gradient", times, map, newdata, along = along %||% usual_direction(fit$.model))
    },
    process = function(fit, times = NULL, map = NULL, newdata = NULL) gradient_map(fit, "process", times, map, newdata),
    trace = own_trace_figure
  )
  plot_figures(x, type, builders, engine, ...)
}

usual_direction <- function(model) if (model$name == "independent") "x" else "time"

evenly_among <- function(x, count) x[unique(round(seq(1, length(x), length.out = count)))]

gradient_curves_figure <- function(fit, places = NULL, along = NULL) {
  model <- fit$.model
  if (is.null(places)) {
    some <- evenly_among(gradient_places(model, NULL)$place, 4L)
    places <- gradient_labels(model, list(place = some, at = 0 * some))
  } else if (!is.null(model$area)) {
    places <- stats::setNames(data.frame(model$id[gradient_areas(model, places, "places")]), model$area)
  }
  at <- model$locations
  if (model$name != "independent") at <- seq(min(at), max(at), length.out = min(4L * length(at) + 20L, 500L))
  times <- gradient_times(model, at)
  tables <- list(
    process = stats::predict(fit, places, "process", times = times),
    gradient = stats::predict(fit, places, along = along %||% usual_direction(model), times = times)
  )
  first <- tables$process[seq_len(nrow(places)), ]
  names <- if (is.null(model$area)) sprintf("(%.4g, %.4g)", first[[1L]], first[[2L]]) else as_labels(first[[1L]])
  panel <- function(k, what) {
    own <- tables[[what]][seq(k, by = length(names), length.out = length(at)), ]
    title <- paste0(names[k], ": ", what)
    list(
      marks(title, "band", what, times, lower = own[["0.025quant"]], upper = own[["0.975quant"]]),
      marks(title, "line", what, times, own[["0.5quant"]]), marks(title, "level", "", y = 0)
    )
  }
  parts <- Map(panel, rep(seq_along(names), each = 2L), names(tables))
  new_chart(parts, model$time, axis = if (!is.numeric(model$times)) trend_line(list(times), model$time)$axis)
}

gradient_map <- function(fit, type, times, map, newdata, ...) {
  model <- fit$.model
  on_areas <- !is.null(model$area)
  if (!is.null(if (on_areas) newdata else map)) abort("argument", "Areas take `map`, and points `newdata`.")
  times <- times %||% gradient_times(model, evenly_among(default_locations(model, type), 6L))
  if (!on_areas) newdata <- newdata %||% as.data.frame(covering_grid(model$points, 400L)$xy)
  table <- stats::predict(fit, newdata, type, times = times, ...)
  values <- table[["0.5quant"]]
  panels <- make.unique(paste(model$time, if (is.numeric(times)) as_labels(signif(times, 8L)) else format(times)))
  flagged <- !is.null(table$sign)
  if (flagged) values[table$sign == 0L] <- NA
  scale <- if (flagged) signed_scale(values) else plain_scale(values)
  if (on_areas) return(areal_gradient_map(fit, map, values, panels, scale, type))
  if (all(is.na(values))) abort("argument", "No gradient's interval excludes zero at these times. Try other `times`.")
  columns <- split(values, factor(rep(panels, each = nrow(newdata)), panels))
  new_surface(new_points(newdata, model$points), columns, shared = TRUE, scale = scale, sites = model$points$xy)
}

# ColorBrewer's RdBu, mirrored about zero.
signed_scale <- function(values) {
  step <- if (all(is.na(values))) 1 else signif(max(abs(values), na.rm = TRUE) / 3, 1L)
  list(breaks = step * -2:2, colours = c("#2166AC", "#67A9CF", "#D1E5F0", "#FDDBC7", "#EF8A62", "#B2182B"))
}

# `values` run over the areas within each panel. Those that are NA have no clear sign.
areal_gradient_map <- function(fit, map, values, panels, scale, title) {
  require_package("sf", "A map")
  model <- fit$.model
  map <- map %||% model$map %||% abort("argument", "The fit was made without polygons. Give them as `map`.")
  labels <- as_labels(model$id)
  shapes <- map_shapes(map, fit, list(code = as.name(model$area), info = list(id = model$id)), labels)
  places <- c(outer(match(labels, shapes$labels), length(shapes$labels) * (seq_along(panels) - 1L), `+`))
  figure <- new_map(list(shapes = shapes, panels = panels, places = places), values, scale, title)
  if (anyNA(values)) {
    figure$colours <- c(`No clear sign` = "white", figure$colours)
    figure$data$class <- factor(figure$data$class, names(figure$colours))
    figure$data$class[is.na(figure$data$value) & figure$data$area %in% labels] <- "No clear sign"
  }
  figure
}

area_table <- function(fit, which) {
  if (!length(fit$summary.areas)) abort("unsupported", "This fit has no summaries by area.")
  fit$summary.areas[[match_choice(which, names(fit$summary.areas), "which")]]
}

gradient_areas_figure <- function(fit, which = "Q", map = NULL) {
  values <- area_table(fit, which)[["0.5quant"]]
  areal_gradient_map(fit, map, values, "", plain_scale(values), which)
}

gradient_outliers_figure <- function(fit) {
  table <- area_table(fit, "Q")
  series <- ifelse(table$ID %in% fit$outliers, "Outlying", "Other")
  at <- seq_len(nrow(table))
  new_chart(list(
    marks("Outlier score", "range", series, at, lower = table[["0.025quant"]], upper = table[["0.975quant"]]),
    marks("Outlier score", "point", series, at, table[["0.5quant"]]),
    marks("Outlier score", "level", "", y = stats::qchisq(0.975, length(fit$.model$locations)))
  ), "Area, in the graph's order", "Q", first = "Other")
}

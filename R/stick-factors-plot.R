#' Plot stick-breaking factors
#'
#' Draws a [stick_breaking_factors] fit, with ggplot2 where it is installed and otherwise with base graphics.
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"factors"` | The factors over time, with 95% bands | `factors` |
#' | `"loadings"` | A map of each factor's mean loadings | `factors`, `map` |
#' | `"regions"` | A map of the regions | `regions`, `map` |
#' | `"trends"` | Each region's mean fitted value over time, with its mean response | `regions` |
#' | `"fitted"`, `"sd"` | Maps of the posterior mean or standard deviation | `times`, `map` |
#' | `"coclustering"` | The probability that two cells share an atom, with cells in order of region | `factors` |
#' | `"trace"` | The chains | |
#'
#' @param x A [stick_breaking_factors] fit.
#' @param type Text: the picture to draw.
#' @param ... Options of the picture, by name:
#'   * `factors`: whole numbers. By default those with at least 1% of the variance.
#'   * `regions`: a result of `predict(x, type = "regions")`. By default the fit's own.
#'   * `times`: a vector of times. By default six fitted ones; others need a model without covariates.
#'   * `map`: for areas, `sf` polygons, as in [plot.lagom()]. By default those that gave the graph.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @return As [plot.lagom()].
#' @examples
#' set.seed(1)
#' visits <- expand.grid(x = 1:4, y = 1:4, time = 1:10)
#' visits$z <- ifelse(visits$y > 2, 0.4, -0.2) * visits$time + rnorm(160, sd = 0.4)
#' fit <- lagom_factors(z ~ 1, visits,
#'   model = "stick-breaking", factors = 1,
#'   control.mcmc = list(chains = 2, iter = 3000, warmup = 500, thin = 10)
#' )
#' plot(fit, "trends", engine = "base")
#' @method plot lagom_stick_factors
#' @export
plot.lagom_stick_factors <- function(x, type = "factors", ..., engine = NULL) {
  surface <- function(column) function(fit, times = NULL, map = NULL) psbp_surface_figure(fit, column, times, map)
  builders <- list(
    factors = psbp_factors_figure, loadings = psbp_loadings_figure, regions = psbp_regions_figure,
    trends = psbp_trends_figure, fitted = surface("mean"), sd = surface("sd"), coclustering = psbp_together_figure,
    trace = own_trace_figure
  )
  plot_figures(x, type, builders, engine, ...)
}

psbp_shown_factors <- function(fit, factors) {
  psbp_check_factors(fit$.model, factors)
  unique(factors %||% which(fit$factors$share >= 0.01))
}

psbp_shown_regions <- function(fit, regions) {
  regions <- regions %||% stats::predict(fit, type = "regions")
  if (!is.list(regions) || !is.data.frame(regions[["cells"]]) || length(regions$cells$region) != fit$.model$cells) {
    abort("argument", "`regions` must come from predict(type = \"regions\") on this fit.")
  }
  regions$cells$region
}

# `parts` is a function of the times' places on the axis.
psbp_time_chart <- function(model, parts, ylab = NULL) {
  labelled <- is.character(model$times)
  at <- if (labelled) seq_along(model$times) else as.double(model$times)
  axis <- if (labelled) {
    list(at = evenly_among(at, 5L), labels = evenly_among(model$times, 5L))
  } else if (!is.numeric(model$times)) {
    trend_line(list(model$times), model$time)$axis
  }
  new_chart(parts(at), model$time, ylab, axis = axis)
}

psbp_factors_figure <- function(fit, factors = NULL) {
  psbp_time_chart(fit$.model, function(at) {
    lapply(psbp_shown_factors(fit, factors), function(j) {
      own <- fit$summary.factors[fit$summary.factors$factor == j, ]
      title <- sprintf("Factor %d (%.0f%%)", j, 100 * fit$factors$share[j])
      list(
        marks(title, "band", "factor", at, lower = own[["0.025quant"]], upper = own[["0.975quant"]]),
        marks(title, "line", "factor", at, own$mean)
      )
    })
  })
}

psbp_trends_figure <- function(fit, regions = NULL) {
  model <- fit$.model
  rows <- model$rows
  region <- psbp_shown_regions(fit, regions)[rows$cell]
  psbp_time_chart(model, ylab = model$response, function(at) {
    lapply(split(seq_along(region), list(region, rows$outcome), drop = TRUE), function(own) {
      period <- factor(rows$period[own], seq_along(at))
      layer <- function(kind, values) {
        means <- tapply(values[own], period, mean, na.rm = TRUE)
        layer <- marks(model$outcomes[rows$outcome[own[1L]]], kind, paste("Region", region[own[1L]]), at, means)
        layer[!is.na(means), ]
      }
      list(layer("line", fit$summary.fitted.values$mean), layer("point", model$y / rows$trials))
    })
  })
}

# `values` has a row for each cell and a column for each of the `panels`. Each outcome gets panels of its own.
psbp_map <- function(fit, values, panels, map, title, scale = plain_scale(values)) {
  model <- fit$.model
  panels <- make.unique(trimws(c(outer(model$outcomes, panels, paste))))
  if (is.null(model$area)) {
    refuse_unused(list(map = map), "to points")
    columns <- split(c(values), factor(rep(panels, each = model$sites), panels))
    return(new_surface(model$points, columns, shared = TRUE, scale = scale))
  }
  figure <- areal_gradient_map(fit, map, c(values), panels, scale, title)
  classes <- scale$labels %||% utils::tail(names(figure$colours), length(scale$colours))
  figure$data$class <- factor(classes[findInterval(figure$data$value, scale$breaks) + 1L], classes)
  replace(figure, "colours", list(stats::setNames(scale$colours[seq_along(classes)], classes)))
}

psbp_loadings_figure <- function(fit, factors = NULL, map = NULL) {
  factors <- psbp_shown_factors(fit, factors)
  values <- matrix(fit$summary.loadings$mean, fit$.model$cells)[, factors]
  psbp_map(fit, values, paste("Factor", factors), map, "Loading", signed_scale(values))
}

psbp_regions_figure <- function(fit, regions = NULL, map = NULL) {
  region <- psbp_shown_regions(fit, regions)
  all <- seq_len(max(region, 2L))
  scale <- list(breaks = all[-1L] - 0.5, colours = rep_len(chart_colours, length(all)), labels = as.character(all))
  psbp_map(fit, region, "Regions", map, "Region", scale)
}

psbp_surface_figure <- function(fit, column, times, map) {
  model <- fit$.model
  times <- times %||% evenly_among(model$times, 6L)
  periods <- match(gradient_locations(model, times, "times"), model$locations)
  values <- t(psbp_grid(model, fit$summary.fitted.values[[column]], NA_real_)[periods, , drop = FALSE])
  if (anyNA(periods)) values <- stats::predict(fit, times = times)[[column]]
  psbp_map(fit, values, paste(model$time, format(times, digits = 4L, trim = TRUE)), map, column)
}

psbp_together_figure <- function(fit, factors = NULL) {
  shown <- evenly_among(order(psbp_shown_regions(fit, NULL)), 200L)
  shares <- stats::predict(fit, type = "coclustering", factors = psbp_shown_factors(fit, factors))
  grid <- list(xy = as.matrix(expand.grid(seq_along(shown), rev(seq_along(shown)))), longlat = FALSE)
  scale <- list(breaks = 1:4 / 5, colours = grDevices::hcl.colors(5L, "viridis"))
  new_surface(grid, lapply(shares, function(own) c(own[shown, shown])), shared = TRUE, scale = scale)
}

#' Plot a factor model
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"series"` | Each series, with a band of two standard deviations | `components`, `rotated` |
#' | `"patterns"` | A map of each pattern | `components`, `rotated`, `which`, `newdata` |
#' | `"variance"` | The share of variance that each component explains | `rotated` |
#' | `"trace"` | The bound after each sweep, or the sampler's chains | |
#'
#' @param x A fit from [lagom_factors()], with `model = "gp"` or `"pca"`.
#' @param type Text: the picture to draw.
#' @param ... Options of the picture, by name:
#'   * `components`: their numbers or names. By default, up to six that explain most.
#'   * `rotated`: `TRUE`, the default, for the rotated components; `FALSE` for those fitted.
#'   * `which`: text, `"mean"` or `"sd"` or both.
#'   * `newdata`: the places to map, as a data frame or sf points; by default the sites.
#' @inheritParams plot.lagom
#' @inherit plot.lagom return
#' @examples
#' set.seed(1)
#' field <- expand.grid(x = 1:6, y = 1:5, time = 1:20)
#' field$value <- sin(field$x / 2) * sin(field$time / 3) + rnorm(600, sd = 0.2)
#' fit <- lagom_factors(value ~ 1, field, factors = 2)
#' plot(fit, "patterns", which = c("mean", "sd"), engine = "base")
#' @method plot lagom_factors
#' @export
plot.lagom_factors <- function(x, type = "series", ..., engine = NULL) {
  builders <- list(
    series = gpfa_series_figure, patterns = gpfa_patterns_figure, variance = gpfa_variance_figure,
    trace = gpfa_trace_figure
  )
  plot_figures(x, type, builders, engine, ...)
}

gpfa_plotted <- function(fit, rotated) {
  check_gpfa_rotation(fit, rotated)
  if (rotated) fit$rotated else fit
}

# The components' titles, by name.
gpfa_chosen <- function(table, components) {
  share <- stats::setNames(table$share, rownames(table))
  components <- components %||% utils::head(order(-share), min(6L, max(sum(share > 1e-3 * max(share)), 1L)))
  at <- match(components, if (is.numeric(components)) seq_along(share) else names(share))
  if (!length(at) || anyNA(at)) {
    abort("argument", "`components` must be numbers or names among: ", enumerate(names(share), 10L), ".")
  }
  stats::setNames(sprintf("%s (%.1f%%)", names(share), 100 * share), names(share))[unique(at)]
}

gpfa_series_figure <- function(fit, components = NULL, rotated = TRUE) {
  shown <- gpfa_plotted(fit, rotated)
  titles <- gpfa_chosen(shown$components, components)
  at <- if (is_text(fit$times)) seq_along(fit$times) else as.double(fit$times)
  new_chart(lapply(names(titles), function(name) {
    mean <- shown$series$mean[, name]
    sd <- shown$series$sd[, name]
    list(
      marks(titles[[name]], "band", "mean and 2 sd", at, lower = mean - 2 * sd, upper = mean + 2 * sd),
      marks(titles[[name]], "line", "mean and 2 sd", at, mean)
    )
  }), fit$.model$stations$time, axis = series_axis(fit$times, at))
}

gpfa_patterns_figure <- function(fit, components = NULL, rotated = TRUE, which = "mean", newdata = NULL) {
  titles <- gpfa_chosen(gpfa_plotted(fit, rotated)$components, components)
  which <- unique(choose_parts(which, c("mean", "sd")))
  table <- stats::predict(fit, newdata, "patterns", rotated = rotated)
  panels <- expand.grid(part = which, name = names(titles), stringsAsFactors = FALSE)
  values <- Map(function(part, name) table[[part]][table$component == name], panels$part, panels$name)
  names(values) <- ifelse(panels$part == "sd", paste(panels$name, "sd"), titles[panels$name])
  points <- fit$.model$stations$points
  new_surface(if (is.null(newdata)) points else new_points(newdata, points), values)
}

gpfa_variance_figure <- function(fit, rotated = TRUE) {
  table <- gpfa_plotted(fit, rotated)$components
  bars <- marks(
    "Variance explained", "bar", "", seq_len(nrow(table)), lower = 0, upper = 100 * table$share, width = 0.8
  )
  ticks <- unique(round(pretty(seq_len(nrow(table)), 8L)))
  new_chart(list(bars), "Component", "Per cent", axis = list(at = ticks, labels = format(ticks)))
}

gpfa_trace_figure <- function(fit) {
  if (!is.null(fit$.draws)) return(own_trace_figure(fit))
  new_chart(list(marks("Lower bound", "line", "", seq_along(fit$elbo), fit$elbo)), "Sweep")
}

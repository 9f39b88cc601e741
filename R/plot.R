#' Plot a fit
#'
#' Draws maps, trends and checks of a fit, with ggplot2 where it is installed and with base graphics otherwise.
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"overview"` | The marginals, and each term's mean with its interval | `which` |
#' | `"risk"` | A map of the fitted means for each period | `map`, `periods`, `newdata`, `values`, `area`, `time` |
#' | `"exceedance"` | The same for their probability of exceeding `threshold` | Those, and `threshold` |
#' | `"surface"` | A [matern] field on a grid, or predictions at new points | `term`, `which`, `periods`, `newdata` |
#' | `"trend"` | Medians over time, with 95% bands | `areas`, `newdata`, `area`, `time`, `draws` |
#' | `"prior"` | Each prior beside its posterior | `which` |
#' | `"predictive"` | The data against data simulated from the fit | `draws` |
#' | `"trace"` | The chains of an MCMC fit | `which` |
#' | `"survival"`, `"hazard"`, `"cumulative.hazard"` | A curve for each new row, with 95% bands | `newdata`, `times` |
#'
#' Fitted values are on the scale of `summary.fitted.values`. In a model of counts with `E` they are relative risks,
#' which are drawn on a log scale, centred on 1 in maps. All palettes are safe for the common forms of colour blindness.
#' Rows that share an area and a period (or, in an overall trend, a period) are averaged with `E` or `Ntrials` as
#' weights. Areas without a row in a period are grey; to fill them in, give rows for them in `newdata`.
#'
#' Precisions are drawn as standard deviations. A prior that is not known to integrate to one has no natural height, so
#' it is rescaled, and marked as such.
#'
#' @param x A fit from [lagom()].
#' @param type Text: the picture to draw; see Details. An option that the picture does not use is an error.
#' @param ... Options of the picture, by name:
#'   * `which`: text, any of `"fixed"`, `"hyperpar"` and, for the overview, `"random"`. For a surface, `"mean"` or
#'     `"sd"` or both, which is the default without groups.
#'   * `term`: text, the name of the field to map; by default the first.
#'   * `map`: `sf` polygons. By default, those that the fit had as its graph or data. They are matched to the areas by a
#'     column that holds the areas' names, or by position if the areas are numbered from 1.
#'   * `periods`: a vector of the periods to map. By default all, or 12 evenly spread if there are more. For a
#'     surface, groups or replicates, and by default 6.
#'   * `areas`: a vector of areas, each of which gets a trend of its own. By default there is one overall trend.
#'   * `newdata`: a data frame of rows to predict, as in [predict.lagom()]. Maps show them in place of the fit's rows;
#'     trends add them as a forecast.
#'   * `values`: what to map in place of the fit's own values, as numbers or a table of predictions with a column
#'     `mean`, with one for each row of `newdata` or else of the fit's data.
#'   * `times`: numbers, the times of a survival curve, as in [predict.lagom()].
#'   * `threshold`: one number on the scale of the fitted values; 1 by default.
#'   * `area`, `time`: text, the columns that hold areas and periods. By default they are those of the [st()] term, or
#'     else of the first terms on a graph and in time. `time = FALSE` maps all periods as one.
#'   * `draws`: a whole number, how many posterior draws to use; 1000 for trends and 400 for predictive checks.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @return Invisibly, after drawing: a `ggplot` object to add to or save, or with base graphics the data frame that was
#'   drawn. That data frame is also the `ggplot`'s `data`.
#' @examples
#' fit <- lagom(dist ~ f(speed, model = "rw2", scale.model = TRUE), data = cars)
#' plot(fit)
#' plot(fit, "prior", engine = "base")
#'
#' if (requireNamespace("sf", quietly = TRUE)) {
#'   counties <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
#'   counties$expected <- lagom_expected(SID74 ~ 1, counties, population = BIR74)
#'   deaths <- lagom(SID74 ~ f(NAME, model = "bym2"), "poisson", E = expected, data = counties)
#'   plot(deaths, "risk")
#'   plot(deaths, "exceedance", threshold = 1.2)
#' }
#' @method plot lagom
#' @export
plot.lagom <- function(x, type = "overview", ..., engine = NULL) {
  check_fit(x, "x")
  builders <- list(
    overview = overview_figure, risk = risk_figure, exceedance = exceedance_figure, trend = trend_figure,
    prior = prior_figure, predictive = predictive_figure, trace = trace_figure, surface = surface_figure
  )
  builders[curve_types] <- lapply(curve_types, curve_figure)
  type <- match_choice(type, names(builders), "type")
  if (type %in% c("risk", "exceedance", "trend")) {
    check_one_family(x, "This plot")
    check_no_projection(x, "This plot")
  }
  plot_figures(x, type, builders, engine, ...)
}

# The body of a plot() method: `builders` are functions of the fit that return figures, by the name of their `type`.
plot_figures <- function(x, type, builders, engine, ...) {
  type <- match_choice(type, names(builders), "type")
  engine <- plot_engine(engine)
  known <- names(formals(builders[[type]]))[-1L]
  unknown <- setdiff(if (...length()) ...names() %||% "", known)
  if (length(unknown)) {
    abort(
      "unsupported", "The \"", type, "\" plot has no option `", if (nzchar(unknown[1L])) unknown[1L] else "(unnamed)",
      "`. It takes ", if (length(known)) enumerate(paste0("`", known, "`"), 10L) else "none", "."
    )
  }
  draw_figure(builders[[type]](x, ...), engine)
}

plot_engine <- function(engine) {
  if (is.null(engine)) return(if (requireNamespace("ggplot2", quietly = TRUE)) "ggplot2" else "base")
  engine <- match_choice(engine, c("ggplot2", "base"), "engine")
  if (engine == "ggplot2") require_package("ggplot2", "`engine = \"ggplot2\"`")
  engine
}

draw_figure <- function(figure, engine) {
  kind <- if (!is.null(figure$polygons)) "map" else if (!is.null(figure$scales)) "surface" else "chart"
  if (engine == "base") {
    switch(kind, map = base_map, surface = base_surface, chart = base_chart)(figure)
    return(invisible(figure$data))
  }
  picture <- switch(kind, map = ggplot_map, surface = ggplot_surface, chart = ggplot_chart)(figure)
  print(picture)
  invisible(picture)
}

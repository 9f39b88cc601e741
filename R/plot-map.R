# Maps as data: a class of colour for each polygon in each period.

no_data_colour <- "grey70"
most_map_panels <- 12L
exceedance_scale <- list(
  breaks = c(0.1, 0.2, 0.8, 0.9), colours = c("#5E3C99", "#B2ABD2", "#F7F7F7", "#FDB863", "#E66101")
)

risk_figure <- function(fit, map = NULL, periods = NULL, newdata = NULL, values = NULL, area = NULL, time = NULL) {
  cells <- map_cells(fit, map, periods, newdata, area, time)
  values <- given_values(values, cells$total) %||% if (is.null(newdata)) fit$summary.fitted.values$mean
  values <- values %||% stats::predict(fit, newdata, type = "response")$mean
  values <- cell_means(values[cells$rows], cells$cell, cells$weights)[, 1L]
  scale <- if (is_relative_risk(fit)) risk_scale(values) else plain_scale(values)
  new_map(cells, values, scale, fitted_label(fit))
}

exceedance_figure <- function(fit, map = NULL, periods = NULL, newdata = NULL, values = NULL, area = NULL, time = NULL,
                              threshold = 1) {
  if (!is_one_number(threshold)) abort("argument", "`threshold` must be one finite number.")
  cells <- map_cells(fit, map, periods, newdata, area, time)
  values <- given_values(values, cells$total)
  pooled <- anyDuplicated(cells$cell) > 0L
  if (!is.null(values) && (pooled || any(values < 0 | values > 1, na.rm = TRUE))) {
    abort("argument", "`values` must be probabilities, with only one row for each area and period.")
  }
  if (is.null(values) && is.null(newdata) && !pooled) values <- lagom_exceedance(fit, threshold)
  values <- if (is.null(values)) {
    rowMeans(cell_draws(fit, newdata, cells$rows, cells$cell, 1000L) > threshold)
  } else {
    values[cells$rows][order(cells$cell)]
  }
  scale <- exceedance_scale
  new_map(cells, values, scale, paste0("P(", if (is_relative_risk(fit)) "risk" else "value", " > ", threshold, ")"))
}

given_values <- function(values, rows) {
  if (is.null(values)) return(NULL)
  if (is.data.frame(values)) values <- values[["mean"]]
  if (!is.numeric(values) || length(values) != rows) {
    abort("argument", "`values` must be ", rows, " numbers, one for each row, or a table with such a column `mean`.")
  }
  values
}

# The `rows` to map, and each one's `cell`. `places` puts the cells among the polygons of all panels.
map_cells <- function(fit, map, periods, newdata, area, time) {
  require_package("sf", "A map")
  check_plot_newdata(newdata)
  axes <- plot_axes(fit, area, time)
  if (is.null(axes$area)) abort("argument", "The fit has no term for areas. Name their column in `area`.")
  labels <- area_labels(on_rows(fit, axes$area, newdata), axes$area$info)
  shapes <- map_shapes(map %||% own_polygons(fit, axes$area), fit, axes$area, labels)
  panels <- map_panels(if (!is.null(axes$time)) on_rows(fit, axes$time, newdata), periods)
  place <- match(labels, shapes$labels) + length(shapes$labels) * (panels$index - 1L)
  rows <- which(!is.na(place))
  places <- sort(unique(place[rows]))
  list(
    shapes = shapes, panels = panels$labels, total = length(labels), rows = rows, places = places,
    cell = match(place[rows], places), weights = row_weights(fit, newdata)[rows]
  )
}

map_panels <- function(x, periods) {
  if (is.null(x)) {
    if (!is.null(periods)) abort("argument", "`periods` needs a time. Name its column in `time`.")
    return(list(index = 1L, labels = ""))
  }
  levels <- line_levels(x, NULL, "time")
  labels <- as_labels(levels$id)
  chosen <- sort(unique(levels$index))
  if (!is.null(periods)) {
    if (!is.atomic(periods) || !length(periods)) abort("argument", "`periods` must be a vector of periods.")
    known <- chosen
    chosen <- c(known, levels$index)[match(as_labels(periods), c(labels[known], as_labels(x)))]
    if (anyNA(chosen)) {
      abort(
        "argument", "There are no rows for the periods ", enumerate(periods[is.na(chosen)]), ". Choose from ",
        enumerate(labels[known]), ", or give rows for them in `newdata`."
      )
    }
  } else if (length(chosen) > most_map_panels) {
    message("Mapping ", most_map_panels, " of ", length(chosen), " periods. Choose others with `periods`.")
    chosen <- chosen[round(seq(1, length(chosen), length.out = most_map_panels))]
  }
  list(index = match(levels$index, unique(chosen)), labels = labels[unique(chosen)])
}

# The polygons that the fit was given: a term's graph, the call's, or the data's.
own_polygons <- function(fit, axis) {
  formula <- fit$.args$formula
  calls <- Filter(function(call) list(axis$code) %in% as.list(call)[-1L], split_formula(formula)$terms)
  graphs <- lapply(calls, function(call) evaluate_column(call[["graph"]], fit$.args$data, environment(formula), "map"))
  Find(function(x) inherits(x, c("sf", "sfc")), c(graphs, fit$.args[c("graph", "data")])) %||%
    abort("argument", "The fit was made without polygons. Give them as `map`, an sf data frame.")
}

# The areas' `labels`, the distinct `polygons`, and the `area` of each, since an area may have several.
map_shapes <- function(map, fit, axis, labels) {
  if (!inherits(map, c("sf", "sfc"))) abort("argument", "`map` must be sf polygons, not ", class(map)[1L], ".")
  own <- identical(map, fit$.args$data)
  names <- if (own) area_labels(on_rows(fit, axis), axis$info) else polygon_labels(map, axis, labels)
  lost <- setdiff(labels, c(names, NA))
  if (length(lost)) abort("graph", "Some areas are not on the map: ", describe_unmatched(lost, names[!is.na(names)]))
  polygons <- sf::st_geometry(map)
  first <- match(names, names)
  repeated <- first < seq_along(names) & mapply(identical, unclass(polygons), unclass(polygons)[first])
  kept <- which(!repeated & !is.na(names))
  # Large polygons first, since not every map has a hole where a town lies inside its district.
  kept <- kept[order(-sf::st_area(sf::st_set_crs(polygons[kept], NA)))]
  list(labels = unique(names[kept]), polygons = polygons[kept], area = match(names[kept], unique(names[kept])))
}

polygon_labels <- function(map, axis, labels) {
  columns <- if (inherits(map, "sf")) lapply(Filter(is_label_vector, as.list(map)), as_labels)
  labels <- unique(labels[!is.na(labels)])
  own <- columns[[index_name(axis$code)]]
  if (!is.null(own) && all(labels %in% own)) return(own)
  positions <- as.character(seq_along(sf::st_geometry(map)))
  if (all(labels %in% positions) && (is.null(axis$info) || length(axis$info$id) <= length(positions))) return(positions)
  found <- vapply(columns, function(column) sum(labels %in% column), 0L)
  own %||% if (any(found > 0L)) columns[[which.max(found)]] else abort(
    "graph", "No column of the map holds the areas' names (", enumerate(labels, 3L, TRUE), "). Add one, in the ",
    "order of its polygons."
  )
}

# Round limits that mirror each other around 1, with the outer classes left for about a tenth of the cells.
risk_scale <- function(risks) {
  ladders <- list(
    c(1.01, 1.02, 1.04, 1.06), c(1.02, 1.05, 1.1, 1.15), c(1.05, 1.1, 1.2, 1.3), c(1.05, 1.15, 1.3, 1.5),
    c(1.1, 1.25, 1.5, 2), c(1.1, 1.5, 2, 3), c(1.25, 2, 3, 5), c(1.25, 2, 5, 10)
  )
  reach <- stats::quantile(abs(log(pmax(risks, 1e-9))), 0.9, na.rm = TRUE)
  above <- Find(function(ladder) isTRUE(log(ladder[4L]) >= reach), ladders) %||% ladders[[length(ladders)]]
  # ColorBrewer's RdBu.
  colours <- c("#2166AC", "#4393C3", "#92C5DE", "#D1E5F0", "#F7F7F7", "#FDDBC7", "#F4A582", "#D6604D", "#B2182B")
  list(breaks = c(round(1 / rev(above), 2L), above), colours = colours)
}

plain_scale <- function(values) {
  breaks <- pretty(stats::quantile(values, c(0.05, 0.95), na.rm = TRUE), 6L)
  inner <- breaks[breaks > min(values, na.rm = TRUE) & breaks < max(values, na.rm = TRUE)]
  if (length(inner)) breaks <- inner
  list(breaks = breaks, colours = grDevices::hcl.colors(length(breaks) + 1L, "viridis"))
}

new_map <- function(cells, values, scale, title) {
  shapes <- cells$shapes
  panel <- rep(seq_along(cells$panels), each = length(shapes$area))
  area <- rep(shapes$area, length(cells$panels))
  value <- unname(values)[match(area + length(shapes$labels) * (panel - 1L), cells$places)]
  limits <- axis_labels(scale$breaks)
  last <- length(limits)
  between <- paste(limits[-last], "to", limits[-1L], recycle0 = TRUE)
  classes <- c(paste("<", limits[1L]), between, paste(">", limits[last]))
  box <- sf::st_bbox(shapes$polygons)
  stretch <- if (isTRUE(sf::st_is_longlat(shapes$polygons))) cospi(mean(box[c(2L, 4L)]) / 180) else 1
  list(
    data = data.frame(
      panel = factor(cells$panels[panel], cells$panels), area = shapes$labels[area], polygon = seq_along(shapes$area),
      value = value, class = factor(classes[findInterval(value, scale$breaks) + 1L], classes)
    ),
    polygons = shapes$polygons, colours = stats::setNames(scale$colours, classes), title = title,
    aspect = (box[[4L]] - box[[2L]]) / (box[[3L]] - box[[1L]]) / stretch,
    # Borders would hide small areas.
    border = if (length(shapes$area) > 1000L) NA else "grey55"
  )
}

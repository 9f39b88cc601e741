# Correlations of a fit's residuals by direction, between neighbours and over time, for lagom_dependence().

residual_correlations <- function(fit, area, time, graph, coords) {
  axes <- dependence_axes(fit, area, time, graph)
  areas <- axes$area
  if (is.null(areas)) {
    if (length(c(time, graph, coords))) abort("argument", "The fit has no term for areas. Name their column in `area`.")
    return(NULL)
  }
  residuals <- stats::residuals(fit, "pearson")
  periods <- axes$period %||% list(index = rep(1L, length(residuals)), id = 1L)
  cells <- tapply(residuals, lapply(list(areas, periods), function(axis) factor(axis$index, seq_along(axis$id))), mean,
    na.rm = TRUE
  )
  term <- Find(function(term) term$name == areas$name, fit$.model$spec$terms)
  centres <- if (is.null(coords) && is.null(graph)) attr(term$options[["classes"]], "centres")
  centres <- centres %||% area_centres(coords, areas$map, fit$.args$data, areas)
  list(
    directional = if (!is.null(centres)) directional_correlogram(cells, centres),
    moran = if (!is.null(areas$graph)) moran_by_period(cells, areas$graph, periods$id),
    acf = if (ncol(cells) > 4L) acf_by_area(cells, areas$id)
  )
}

dependence_axes <- function(fit, area, time, graph) {
  own <- map_and_time(fit)
  column <- function(name, argument) {
    if (!is_one_text(name)) abort("argument", "`", argument, "` must be the name of a column, as text.")
    grouping_column(fit, name, fit$.args$data, argument)
  }
  areas <- own$areas[1L][[1L]]
  if (!is.null(graph) || !is.null(area) && !identical(area, areas$name)) {
    name <- area %||% areas$name %||% abort("argument", "Name the column of areas in `area`.")
    x <- column(name, "area")
    map <- graph %||% fit$.args$graph
    data <- fit$.args$data
    polygons <- inherits(data, "sf") && all(sf::st_dimension(data) %in% 2L)
    links <- if (!is.null(map) || polygons) term_graph(map, data, x, name)
    areas <- if (is.null(links)) label_levels(x, NULL, name) else match_areas(x, links, name)
    areas[c("name", "graph", "map")] <- list(name, links, map)
  } else if (!is.null(areas)) {
    # The call's polygons may belong to another term.
    if (identical(NROW(fit$.args$graph), length(areas$id))) areas$map <- fit$.args$graph
  }
  periods <- if (is.null(time)) own$periods[1L][[1L]] else step_levels(column(time, "time"), NULL, time, fill = TRUE)
  list(area = areas, period = periods)
}

directional_correlogram <- function(cells, centres, most = 1500L, bins = 8L) {
  kept <- unique(round(seq(1, nrow(cells), length.out = most)))
  cells <- sweep(cells, 2L, colMeans(cells, na.rm = TRUE))[kept, , drop = FALSE]
  pairs <- which(lower.tri(diag(length(kept))), arr.ind = TRUE)
  steps <- centre_steps(centres, kept[pairs[, 1L]], kept[pairs[, 2L]])
  distance <- sqrt(rowSums(steps^2))
  counts <- tcrossprod(!is.na(cells))[pairs]
  products <- tcrossprod(replace(cells, is.na(cells), 0))[pairs] / mean(cells^2, na.rm = TRUE)
  bin <- ceiling(2 * bins * distance / max(distance, 0))
  used <- which(counts > 0 & bin >= 1 & bin <= bins)
  if (!length(used)) return(NULL)
  key <- (direction_sector(steps, 4L, -22.5) * (bins + 1L) + bin)[used]
  sums <- unname(rowsum(cbind(counts, counts * distance, products)[used, , drop = FALSE], key))
  data.frame(
    direction = sector_names(4L, -22.5)[sort(unique(key)) %/% (bins + 1L)], distance = sums[, 2L] / sums[, 1L],
    correlation = sums[, 3L] / sums[, 1L], pairs = sums[, 1L]
  )
}

moran_by_period <- function(cells, graph, periods) {
  from <- rep(seq_along(graph$nnbs), graph$nnbs)
  to <- unlist(graph$nbs, use.names = FALSE)
  areas <- list(index = seq_len(nrow(cells)), id = seq_len(nrow(cells)))
  tests <- vapply(seq_along(periods), function(k) {
    unlist(neighbour_correlation(cells[, k], areas, NULL, from[from < to], to[from < to]) %||% c(NA_real_, NA))
  }, numeric(2L))
  data.frame(period = periods, I = tests[1L, ], z = tests[2L, ], row.names = NULL)
}

acf_by_area <- function(cells, areas) {
  lags <- min(ncol(cells) %/% 2L, 20L)
  do.call(rbind, lapply(unname(which(rowSums(!is.na(cells)) > 4L)), function(k) {
    # Correlations from complete pairs alone need not be those of any series, so gaps take the mean.
    series <- replace(cells[k, ], is.na(cells[k, ]), mean(cells[k, ], na.rm = TRUE))
    of <- function(type) c(stats::acf(series, lags, type, plot = FALSE)$acf)
    data.frame(area = areas[k], lag = seq_len(lags), acf = of("correlation")[-1L], pacf = of("partial"))
  }))
}

directional_figure <- function(x) {
  table <- x$directional
  draw <- function(kind) marks("Residuals", kind, table$direction, table$distance, table$correlation)
  new_chart(list(draw("line"), draw("point"), marks("Residuals", "level", "", y = 0)), "Distance", "Correlation")
}

moran_figure <- function(x) {
  at <- if (is.numeric(x$moran$period)) x$moran$period else seq_len(nrow(x$moran))
  parts <- list(marks("Residuals", "point", "", at, x$moran$I), marks("Residuals", "level", "", y = 0))
  new_chart(parts, "Period", "Moran's I")
}

acf_figure <- function(x, areas = utils::head(unique(x$acf$area), 12L)) {
  unknown <- setdiff(areas, x$acf$area)
  if (length(unknown)) abort("argument", "There is no series for the `areas` ", enumerate(unknown), ".")
  table <- stats::na.omit(x$acf[x$acf$area %in% areas, ])
  panel <- as_labels(table$area)
  parts <- list(
    marks(panel, "line", "Autocorrelation", table$lag, table$acf),
    marks(panel, "point", "Partial", table$lag, table$pacf), marks(unique(panel), "level", "", y = 0)
  )
  new_chart(parts, "Lag", shared = TRUE)
}

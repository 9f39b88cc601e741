# Trends: fitted values over time, overall or by area, from joint draws.

trend_figure <- function(fit, areas = NULL, newdata = NULL, area = NULL, time = NULL, draws = 1000L) {
  check_count(draws, "draws", least = 20L)
  check_plot_newdata(newdata)
  axes <- plot_axes(fit, area, time)
  if (is.null(axes$time)) abort("argument", "The fit has no term in time. Name the column of periods in `time`.")
  sources <- c(list(NULL), if (!is.null(newdata)) list(newdata))
  panels <- lapply(sources, function(data) trend_panels(fit, axes$area, areas, data))
  lost <- setdiff(levels(panels[[1L]]), unlist(lapply(panels, as.character)))
  if (length(lost)) {
    known <- area_labels(on_rows(fit, axes$area), axes$area$info)
    abort("argument", "`areas` has areas without rows: ", describe_unmatched(lost, unique(known[!is.na(known)])))
  }
  line <- trend_line(lapply(sources, function(data) on_rows(fit, axes$time, data)), index_name(axes$time$code))
  bands <- do.call(rbind, Map(trend_bands, list(fit), sources, panels, line$at, draws))
  # Where `newdata` repeats a cell of the fit, the fit's is kept.
  bands <- bands[!duplicated(bands[c("panel", "x")]), ]
  last <- max(line$at[[1L]][!is.na(response_values(fit$.model$spec$families))], -Inf, na.rm = TRUE)
  relative <- is_relative_risk(fit)
  parts <- lapply(split(bands, bands$panel), trend_marks, last, relative)
  new_chart(parts, index_name(axes$time$code), fitted_label(fit), shared = TRUE, axis = line$axis, log = relative)
}

# Each row's panel, or NA for a row that is not shown.
trend_panels <- function(fit, axis, areas, newdata) {
  if (is.null(areas)) return(factor(character(nrow(newdata) %||% length(fit$.model$spec$offset))))
  if (!is_label_vector(areas) || !length(areas) || anyNA(areas)) abort("argument", "`areas` must be a vector of areas.")
  if (is.null(axis)) abort("argument", "The fit has no term for areas. Name their column in `area`.")
  factor(area_labels(on_rows(fit, axis, newdata), axis$info), unique(area_labels(areas, axis$info)))
}

# Puts the times of the fit and of any new rows on one line.
trend_line <- function(times, name) {
  source <- rep(seq_along(times), lengths(times))
  if (!all(vapply(times, is.factor, NA))) times <- lapply(times, function(x) if (is.factor(x)) as_labels(x) else x)
  levels <- line_levels(do.call(c, times), NULL, name)
  id <- levels$id
  dated <- inherits(id, c("Date", "POSIXct"))
  places <- if (is.numeric(id) || dated) as.double(id) else levels$locations
  axis <- if (dated) {
    list(at = as.double(pretty(id, 4L)), labels = attr(pretty(id, 4L), "labels"))
  } else if (!is.numeric(id)) {
    shown <- seq(1L, length(id), by = ceiling(length(id) / 5))
    list(at = places[shown], labels = as_labels(id)[shown])
  } else if (all(is_whole(id))) {
    list(at = Filter(is_whole, pretty(id, 4L)), labels = as_labels(Filter(is_whole, pretty(id, 4L))))
  }
  list(at = split(places[levels$index], source), axis = axis)
}

trend_bands <- function(fit, newdata, panel, at, draws) {
  rows <- which(!is.na(panel) & !is.na(at))
  if (!length(rows)) return(NULL)
  key <- paste(as.integer(panel[rows]), at[rows])
  cell <- match(key, unique(key))
  means <- cell_draws(fit, newdata, rows, cell, draws)
  ends <- apply(means, 1L, stats::quantile, c(0.025, 0.5, 0.975), names = FALSE)
  first <- rows[!duplicated(cell)]
  data.frame(panel = panel[first], x = at[first], y = ends[2L, ], lower = ends[1L, ], upper = ends[3L, ])
}

# The forecast starts from the `last` period with data, so that the two bands join.
trend_marks <- function(bands, last, relative) {
  bands <- bands[order(bands$x), ]
  panel <- as.character(bands$panel[1L])
  draw <- function(series, part) {
    kinds <- if (nrow(part) > 1L) c("band", "line") else c("range", "point")
    rbind(
      marks(panel, kinds[1L], series, part$x, lower = part$lower, upper = part$upper),
      marks(panel, kinds[2L], series, part$x, part$y)
    )
  }
  list(
    if (any(bands$x <= last)) draw("Fitted", bands[bands$x <= last, ]),
    if (any(bands$x > last)) draw("Forecast", bands[bands$x >= last, ]),
    if (relative) marks(panel, "level", "", y = 1)
  )
}

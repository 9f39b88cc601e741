# The charts of plot.lagom_points().

number_figure <- function(fit) {
  table <- fit$number
  panel <- c(all = "All centres", tiles = "Tiles")[table$type]
  panel <- unname(ifelse(is.na(panel), paste("Centres in", table$type), panel))
  new_chart(
    marks(panel, "bar", "posterior", table$number, lower = 0, upper = table$probability, width = 0.8), "Number",
    "Probability"
  )
}

point_time_figure <- function(fit) {
  if (!is.null(fit$temporal)) return(temporal_slope_figure(fit$temporal))
  layout <- fit$.layout
  times <- if (is.null(layout$areas)) cell_places(layout)$times else layout$times
  risks <- rowsum(point_rates(fit) * layout$exposure, times) / c(rowsum(layout$exposure, times)) / layout$average
  known <- is.finite(risks[, 1L])
  table <- summarise_draws(risks[known, , drop = FALSE], c(0.025, 0.975))
  at <- sort(unique(times))[known]
  centres <- fit$.centres$places$table
  centres <- centres[centres$type != "space", ]
  breaks <- seq(min(layout$breaks), max(layout$breaks), length.out = 41L)
  step <- diff(breaks[1:2])
  bars <- lapply(split(centres$t, centres$type), function(t) tabulate(findInterval(t, breaks, all.inside = TRUE), 40L))
  new_chart(xlab = layout$time, list(
    marks("Risk in the whole region", "band", "posterior", at, lower = table[[3L]], upper = table[[4L]]),
    marks("Risk in the whole region", "line", "posterior", at, table$mean),
    Map(function(counts, type) {
      height <- counts / step / fit$.centres$places$draws
      marks(
        paste("Intensity of centres in", type), "bar", "posterior", breaks[-1L] - step / 2, lower = 0, upper = height,
        width = step
      )
    }, bars, names(bars))
  ))
}

# Each bandwidth is a row of marks.
temporal_slope_figure <- function(table) {
  figure <- new_chart(
    marks("", "point", as.character(table$slope), table$time, table$bandwidth), "Time", "Bandwidth", log = TRUE
  )
  figure$colours[] <- c(
    sparse = "grey85", flat = "grey55", falling = chart_colours[1L], rising = chart_colours[2L]
  )[names(figure$colours)]
  figure
}

# A band over the range of the simulated curves (in columns), and the data's own.
envelope_marks <- function(panel, r, observed, simulated, series) {
  known <- which(is.finite(observed) & rowSums(is.finite(simulated)) > 0)
  if (!length(known)) return(NULL)
  ends <- apply(simulated[known, , drop = FALSE], 1L, range, finite = TRUE)
  list(
    marks(panel, "band", series, r[known], lower = ends[1L, ], upper = ends[2L, ]),
    marks(panel, "line", "data", r[known], observed[known])
  )
}

envelope_figure <- function(fit, simulations = 39L) {
  check_count(simulations, "simulations", most = 1e4)
  layout <- fit$.layout
  r <- contrast_reach(layout) * (1:60) / 60
  near <- r * min(sqrt(layout$window$area / nrow(layout$xy)) / max(r), 1)
  observed <- pattern_functions(layout, layout$xy, r, near)
  patterns <- new_patterns(fit, layout, simulations, !can_renew(fit))
  simulated <- vapply(patterns, function(pattern) pattern_functions(layout, pattern$xy, r, near), observed)
  panel <- function(j) {
    envelope_marks(
      colnames(observed)[j], if (j > 2L) near else r, observed[, j], matrix(simulated[, j, ], length(r)), "model"
    )
  }
  new_chart(lapply(1:5, panel), "Distance")
}

source_figure <- function(fit, sources = NULL, simulations = 20L) {
  if (is.null(sources)) abort("argument", "`sources` must give the places of the suspected sources.")
  check_count(simulations, "simulations", most = 1000)
  sources <- known_centres(sources, fit$.layout, "sources")
  distances <- contrast_reach(fit$.layout) * (1:60) / 60
  curves <- function(places) source_curves(places, sources, distances)
  observed <- curves(fit$.centres$places)
  null <- vapply(seq_len(simulations), function(k) curves(null_centres(fit)), observed)
  panel <- function(j) {
    envelope_marks(paste("Source", j), distances, observed[, j], matrix(null[, j, ], 60L), "constant risk")
  }
  new_chart(lapply(seq_len(ncol(sources)), panel), "Distance", "Probability of a centre within it", shared = TRUE)
}

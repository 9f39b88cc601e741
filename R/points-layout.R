# The data of lagom_points(), laid out for its models.
#
# A layout has the `window`, `frame` and `grid` of pattern.R, the `breaks` of any periods, and the observations: events,
# with planar `xy`, `times` and their `rows` of the data, or counts (see points-counts.R). The models see `cells`, which
# for events are the grid's cells in each period. Each has its `count`, `volume`, population `density`, `exposure`
# (their product), design `x` and `offset`. A rate is an intensity per unit of population; over the `average` rate it is
# a relative risk.

event_layout <- function(args, options) {
  pattern <- read_pattern(args$data, args$window, args$coords, args$longlat)
  case <- read_cases(args$formula, pattern$data)
  if (!all(case) && !is.null(args$population)) {
    abort("argument", "The controls already stand for the population. Remove `population`, or the formula's response.")
  }
  layout <- c(pattern[c("window", "frame")], list(
    grid = point_grid(pattern$window, options$cells), xy = pattern$xy[case, , drop = FALSE], rows = which(case),
    covariates = args$covariates, population = args$population, time = args$time, controlled = !all(case)
  ))
  times <- if (!is.null(args$time)) point_times(pattern$data, args$time)
  if (!is.null(times)) {
    layout[c("times", "breaks", "clock")] <- list(
      times[case], period_breaks(times, options), pattern$data[[args$time]][0L]
    )
  }
  places <- cell_places(layout)
  cell <- cell_position(layout, pattern$xy, times)
  layout$cell <- cell[case]
  layout$count <- tabulate(layout$cell, nrow(places$xy))
  layout$volume <- rep_len(layout$grid$area, length(layout$count)) * period_length(layout)
  if (layout$controlled) {
    layout$controls <- tabulate(cell[!case], length(layout$count))
    layout$density <- control_density(layout, times[!case], options)
  } else {
    layout$density <- population_density(layout, places)
  }
  layout$exposure <- layout$density * layout$volume
  layout$average <- sum(layout$count) / sum(layout$exposure)
  layout$cells <- place_table(layout, places)
  event_trend(layout, args$formula, places, names(pattern$data))
}

point_grid <- function(window, cells) {
  if (!is.numeric(cells) || !length(cells) %in% 1:2) {
    abort("argument", "`control.points$cells` must be the number of cells, or the numbers across and up.")
  }
  for (count in cells) check_count(count, "control.points$cells", if (length(cells) == 1L) 16L else 2L, 250000)
  check_count(prod(cells), "control.points$cells", most = 250000)
  window_grid(window, cells)
}

# Which rows are cases; the others are controls.
read_cases <- function(formula, data) {
  if (length(formula) == 2L) return(rep(TRUE, nrow(data)))
  name <- deparse1(formula[[2L]])
  case <- evaluate_column(formula[[2L]], data, environment(formula), "formula")
  if (!(is.logical(case) || is.numeric(case)) || length(case) != nrow(data) || !all(case %in% c(0, 1, NA))) {
    abort(
      "data", "The response `", name, "` must be TRUE for each case and FALSE for each control, as in ",
      "`type == \"case\" ~ 1`. Without controls, leave it out: `~ 1`."
    )
  }
  if (anyNA(case)) abort("data", "The response `", name, "` is missing in ", name_rows(which(is.na(case))), ".")
  if (length(unique(case)) < 2L) abort("data", "The response `", name, "` needs both cases and controls.")
  as.logical(case)
}

# Dates count in days, and times of day in seconds.
point_times <- function(data, column) {
  times <- as.data.frame(data)[[time_column(data, column)]]
  if (!is.numeric(times) && !inherits(times, c("Date", "POSIXt"))) {
    abort("data", "`", column, "` must hold numbers or dates.")
  }
  bad <- which(!is.finite(as.double(times)))
  if (length(bad)) {
    abort("data", "`", column, "` is missing or infinite in ", name_rows(bad), ". Fill in or remove them.")
  }
  as.double(times)
}

period_breaks <- function(times, options) {
  check_count(options$periods, "control.points$periods", most = 1000)
  span <- options$period %||% (range(times) + c(-0.5, 0.5) * time_resolution(times))
  if (!is.character(span)) span <- as.double(span)
  if (length(span) != 2L || !isTRUE(all(is.finite(span)) && span[1L] < span[2L])) {
    abort("argument", "The times must vary, and `control.points$period` must be the start and the end of the study.")
  }
  outside <- which(times < span[1L] | times > span[2L])
  if (length(outside)) abort("data", "`data` lies outside `control.points$period` in ", name_rows(outside), ".")
  seq(span[1L], span[2L], length.out = options$periods + 1L)
}

time_resolution <- function(times) {
  gaps <- diff(sort(unique(times)))
  if (length(gaps)) min(gaps) else 0
}

period_length <- function(layout) if (is.null(layout$breaks)) 1 else diff(layout$breaks[1:2])

period_count <- function(layout) max(length(layout$breaks) - 1L, 1L)

# Places are planar `xy`, with `times` if the model has them. These are the middles of the cells.
cell_places <- function(layout) {
  cells <- nrow(layout$grid$xy)
  middles <- layout$breaks[-1L] - period_length(layout) / 2
  list(
    xy = layout$grid$centroid[rep(seq_len(cells), period_count(layout)), , drop = FALSE],
    times = if (length(middles)) rep(middles, each = cells)
  )
}

cell_position <- function(layout, xy, times) {
  period <- if (is.null(times)) 1L else findInterval(times, layout$breaks, all.inside = TRUE)
  grid_position(layout$grid, xy) + nrow(layout$grid$xy) * (period - 1L)
}

# Where each cell lies in the whole grid, whose cells run across, then up, then through the periods.
cell_index <- function(layout) {
  c(outer(layout$grid$index, prod(layout$grid$size) * (seq_len(period_count(layout)) - 1L), "+"))
}

whole_grid <- function(layout, values) {
  replace(array(0, c(layout$grid$size, period_count(layout))), cell_index(layout), values)
}

engine_grid <- function(layout) {
  list(
    origin = c(layout$window$box[1L, ], layout$breaks[1L] %||% 0), step = c(layout$grid$step, period_length(layout)),
    size = c(layout$grid$size, period_count(layout))
  )
}

# Places in the data's coordinates, under the data's names.
place_table <- function(layout, places) {
  table <- as.data.frame(pattern_places(places$xy, layout$frame))
  names(table) <- layout$frame$names
  if (!is.null(places$times)) table[[layout$time]] <- clock_times(layout, places$times)
  table
}

# Numbers become dates again, if the data's times were.
clock_times <- function(layout, times) {
  if (inherits(layout$clock, "Date")) return(.Date(times))
  if (inherits(layout$clock, "POSIXt")) .POSIXct(times, attr(layout$clock, "tzone")[1L]) else times
}

# Adds the design of the cells, and the `recipe` that makes that of other places.
event_trend <- function(layout, formula, places, marks) {
  parts <- split_formula(stats::as.formula(call("~", quote(.count), formula[[length(formula)]])))
  layout$terms <- parts$terms
  layout$variables <- all.vars(formula[[length(formula)]])
  if ("." %in% layout$variables) abort("argument", "`formula` must name its covariates, and cannot use `.`.")
  layout$variables <- intersect(layout$variables, covariate_names(layout$covariates))
  table <- covariate_table(layout, places)
  marked <- intersect(setdiff(all.vars(formula[[length(formula)]]), names(table)), marks)
  if (length(marked)) {
    abort(
      "argument", "`", marked[1L], "` is known only at the points, but an intensity needs it throughout the window. ",
      "Give it in `covariates`."
    )
  }
  layout$env <- slim_environment(list(formula), table, environment(formula))
  design <- fixed_design(parts$fixed, quote(.count), trend_context(table, layout$env), NULL, list())
  with_design(c(layout, list(fixed = parts$fixed)), design)
}

with_design <- function(layout, design) {
  if (!"(Intercept)" %in% colnames(design$x)) abort("unsupported", "`formula` must keep its intercept.")
  used <- design$x[layout$exposure > 0, , drop = FALSE]
  decomposition <- qr(cbind(1, sweep(used, 2L, used[1L, ])[, -1L, drop = FALSE]))
  if (decomposition$rank < ncol(design$x)) {
    name <- colnames(design$x)[decomposition$pivot[decomposition$rank + 1L]]
    abort("data", "The covariate `", name, "` is constant, or a combination of the others. Remove it.")
  }
  c(layout, list(x = design$x, offset = rep_len(design$offset, nrow(design$x)), recipe = design$recipe))
}

# The coordinates and covariates of places. Those in `known`, a data frame, are not looked up.
covariate_table <- function(layout, places, known = NULL) {
  table <- place_table(layout, places)
  if (!is.null(places$times)) table[[layout$time]] <- places$times
  at <- as.matrix(table[1:2])
  for (name in layout$variables) {
    source <- if (is.data.frame(layout$covariates)) layout$covariates else layout$covariates[[name]]
    table[[name]] <- known[[name]] %||% surface_values(source, name, at, places$times, layout)
  }
  table[setdiff(c("x", "y"), names(table))] <- table[1:2][!c("x", "y") %in% names(table)]
  table
}

# The places of `newdata`, with their design and population.
new_places <- function(layout, newdata) {
  if (inherits(newdata, c("sf", "sfc")) && !is.null(layout$areas)) newdata <- area_middles(newdata)
  newdata <- pattern_table(newdata)
  like <- layout$frame
  if (is.null(like$columns) || !all(like$columns %in% names(newdata))) like["columns"] <- list(NULL)
  places <- list(xy = pattern_plane(new_points(newdata, like)$xy, like))
  if (!nrow(places$xy)) abort("data", "`newdata` has no rows.")
  if (!is.null(layout$time)) {
    if (!layout$time %in% names(newdata)) abort("argument", "`newdata` needs the column `", layout$time, "`.")
    places$times <- point_times(newdata, layout$time)
    outside <- which(places$times < min(layout$breaks) | places$times > max(layout$breaks))
    if (length(outside)) abort("data", "`newdata` lies outside the fitted period in ", name_rows(outside), ".")
  }
  check_modelled(layout, places$xy, "`newdata`")
  described_places(layout, places, as.data.frame(newdata))
}

check_modelled <- function(layout, xy, argument, rows = TRUE) {
  beyond <- which(!window_contains((layout$extent %||% with_extent(layout, NULL)$extent), xy))
  if (!length(beyond)) return(invisible())
  abort(
    "data", argument, " lies beyond the region that was modelled", if (rows) c(" in ", name_rows(beyond)),
    ". Cluster processes and fields can be refitted with a larger `control.points$extent`."
  )
}

described_places <- function(layout, places, known = NULL) {
  places$table <- if (is.null(layout$areas)) covariate_table(layout, places, known) else known
  c(places, new_trend(layout$recipe, places$table, layout$env)[c("x", "offset")])
}

# The region in which a model is to predict, as a rectangular window that holds the observed one.
with_extent <- function(layout, extent) {
  box <- layout$window$box
  if (!is.null(extent)) {
    rings <- window_rings(extent, layout$frame, "control.points$extent")
    box <- apply(rbind(box, plane_window(rings, layout$frame, "control.points$extent")$box), 2L, range)
  }
  replace(layout, "extent", list(new_window(list(box_ring(box)))))
}

# Lays out the data of the models "gp", "ar" and "gpp": segments, knots, steps and the table of covariates.

# The `labels` of the segments, and each row's `number` among them. `known` are those of a fit.
station_segments <- function(data, column, known = NULL, argument = "data") {
  if (is.null(column)) return(list(labels = "1", number = rep(1L, nrow(data))))
  if (!is_one_text(column) || !column %in% names(data)) {
    abort("argument", "`segment` must name a column of `", argument, "`, as text.")
  }
  x <- data[[column]]
  if (anyNA(x)) abort("data", "`", column, "` is missing in ", name_rows(which(is.na(x))), ". Fill in or remove them.")
  labels <- union(known, as_labels(sort(unique(x), method = "radix")))
  list(column = column, labels = labels, number = match(as_labels(x), labels))
}

station_knots <- function(model, knots) {
  sites <- model$stations$points
  knots <- knots %||% if (model$model == "gpp") 100L else nrow(sites$xy)
  counted <- is.null(dim(knots)) && is.numeric(knots) && length(knots) == 1L
  if (counted) check_count(knots, "knots", least = 2L)
  if (!counted) knots <- distinct_sites(read_points(knots, "knots", like = sites))$points
  size <- if (counted) min(knots, nrow(sites$xy)) else nrow(knots$xy)
  if (!size) abort("argument", "`knots` holds no points.")
  if (size > most_station_knots) {
    abort(
      "limit", "A dense field on ", size, " points is too large; the limit is ", most_station_knots,
      ". Use `model = \"gpp\"` with fewer `knots`, or the sparse f(model = \"matern\") of lagom()."
    )
  }
  if (counted) return(spread_sites(sites, size))
  if (min(point_distances(sites, knots)) > station_extent(sites)) {
    abort(
      "argument", "Every one of `knots` is far from all the sites. Give them in the units of the data's coordinates."
    )
  }
  knots
}

# The sites nearest to the centres of `count` clusters, which start far apart.
spread_sites <- function(sites, count) {
  if (count == nrow(sites$xy)) return(sites)
  plane <- t(planar_coordinates(sites))
  squares <- function(to) colSums((plane - to)^2)
  chosen <- which.min(squares(rowMeans(plane)))
  apart <- squares(plane[, chosen])
  while (length(chosen) < count) {
    chosen <- c(chosen, which.max(apart))
    apart <- pmin(apart, squares(plane[, chosen[length(chosen)]]))
  }
  centres <- suppressWarnings(stats::kmeans(t(plane), t(plane[, chosen, drop = FALSE]), 30L))$centers
  near <- unique(apply(centres, 1L, function(centre) which.min(squares(centre))))
  replace(sites, "xy", list(sites$xy[utils::head(union(near, chosen), count), , drop = FALSE]))
}

# Lays the segments end to end: their `lengths`, and the `step` of each fitted row and of each `new` one.
station_layout <- function(model, segment = NULL, period = NULL) {
  fitted <- seq_along(model$z)
  segment <- c(model$segments$number, segment)
  period <- c(model$stations$period, period)
  if (model$model == "gp") {
    key <- period + as.double(max(period)) * segment
    step <- match(key, sort(unique(key)))
    lengths <- max(step)
  } else {
    ends <- vapply(split(period, segment), range, c(0, 0))
    lengths <- unname(ends[2L, ] - ends[1L, ] + 1)
    step <- unname((cumsum(lengths) - ends[2L, ])[segment]) + period
  }
  size <- nrow(model$knots$xy)
  tables <- nrow(model$stations$points$xy) * (4 * sum(lengths) * (ncol(model$x) + model$levels + 1) + 6 * size)
  factors <- (2 * sum(lengths) + 8) * size^2
  check_station_memory(tables + factors, "Use fewer times, or `model = \"gpp\"` with fewer `knots`.")
  list(lengths = lengths, step = step[fitted], new = step[-fitted])
}

# The covariates `x` of rows, as sites by steps by orthogonal covariates. In "ar" a cell without a row is filled in if
# it can be, and the cells `needed` must have a whole history; the means of the starts follow as further covariates.
station_covariates <- function(model, x, site, step, lengths, needed) {
  size <- c(max(site), sum(lengths))
  table <- matrix(if (model$model == "ar") NA_real_ else 0, prod(size), ncol(x))
  for (j in which(model$follows == "site")) table[, j] <- replace(rep(NA_real_, size[1L]), site, x[, j])
  for (j in which(model$follows == "step")) {
    table[, j] <- rep(replace(rep(NA_real_, size[2L]), step, x[, j]), each = size[1L])
  }
  table[site + size[1L] * (step - 1), ] <- x
  if (anyNA(table)) check_history(array(table, c(size, ncol(x))), lengths, needed, colnames(model$x))
  table[is.na(table)] <- 0
  array(c(table %*% model$back, start_covariates(model, size[1L], lengths)), c(size, ncol(x) + model$levels))
}

check_history <- function(table, lengths, needed, names) {
  absent <- lagged_rows(is.na(table), lengths, 1, 1, needed) > 0
  if (!any(absent)) return(invisible())
  abort(
    "data", "The \"ar\" model needs `", names[colSums(absent) > 0][1L], "` at every earlier step of a site, which ",
    name_rows(needed[rowSums(absent) > 0, "row"]), " lack. Add rows for those times (a response may be NA), or use ",
    "`model = \"gpp\"`."
  )
}

# Passes a table through the recursion, and returns its rows at the `site` and `step` of `cells`.
lagged_rows <- function(table, lengths, rho, carry, cells) {
  starts <- sequence(lengths) == 1L
  rows <- split(seq_len(nrow(cells)), factor(cells[, "step"], seq_along(starts)))
  out <- matrix(0, nrow(cells), dim(table)[3L])
  for (t in seq_len(max(cells[, "step"]))) {
    now <- matrix(table[, t, ], nrow(table))
    state <- if (starts[t]) now * rep(carry, each = nrow(now)) else rho * state + now
    out[rows[[t]], ] <- state[cells[rows[[t]], "site"], ]
  }
  out
}

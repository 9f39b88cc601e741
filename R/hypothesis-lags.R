# The spatial lags of station tests: classes of ordered pairs of sites.
#
# Each function returns the pairs `i`, `j` with their `class`, and the classes' `labels`.

station_classes <- function(field, options, rings = FALSE) {
  xy <- planar_coordinates(field$points)
  if (ncol(xy) == 1L) xy <- cbind(xy, 0)
  if (ncol(xy) > 2L) abort("unsupported", "These tests take one or two coordinates.")
  if (nrow(xy) < 2L) abort("data", "These tests need several sites.")
  if (is.null(options$pairs)) refuse_unused(options["site"], "without `pairs`")
  if (is.null(options$lags)) refuse_unused(options["bandwidth"], "without `lags`")
  if (!is.null(options$pairs)) {
    refuse_unused(options["lags"], "with `pairs`")
    return(named_classes(options$pairs, options$site, field))
  }
  if (is.null(options$lags)) return(neighbour_classes(xy, rings))
  lag_classes(xy, options$lags, options$bandwidth)
}

# `stations` is each row's label.
named_classes <- function(pairs, stations, field) {
  if (is.null(stations)) abort("argument", "`pairs` needs `site`, the column that names the stations.")
  pairs <- if (is.matrix(pairs) || is.data.frame(pairs)) as.data.frame(pairs)
  if (!length(pairs) %in% 2:3 || !nrow(pairs) || anyNA(pairs)) {
    abort("argument", "`pairs` must have two columns of stations, and optionally a third that pools rows into lags.")
  }
  ends <- lapply(pairs[1:2], as_labels)
  known <- unique(data.frame(name = as_labels(stations), site = field$site))
  moving <- intersect(known$name[duplicated(known$name)], unlist(ends))
  if (length(moving)) abort("data", "The station \"", moving[1L], "\" has several sets of coordinates. Give it one.")
  absent <- setdiff(unlist(ends), known$name)
  if (length(absent)) {
    abort("argument", "`pairs` has no data at \"", absent[1L], "\". ", suggest(absent[1L], known$name))
  }
  labels <- if (length(pairs) == 3L) as_labels(pairs[[3L]]) else make.unique(paste(ends[[1L]], ends[[2L]], sep = "-"))
  sites <- lapply(ends, function(end) known$site[match(end, known$name)])
  list(i = sites[[1L]], j = sites[[2L]], class = match(labels, unique(labels)), labels = unique(labels))
}

# Turns each pair to point east, or north if it lies more that way.
oriented_pairs <- function(xy, i, j) {
  shift <- xy[j, , drop = FALSE] - xy[i, , drop = FALSE]
  north <- abs(shift[, 2L]) > abs(shift[, 1L]) * (1 + 1e-9)
  back <- ifelse(north, shift[, 2L], shift[, 1L]) < 0
  list(i = ifelse(back, j, i), j = ifelse(back, i, j), north = north, distance = sqrt(rowSums(shift^2)))
}

# Each site's four nearest, by direction. With `rings`, its twelve nearest, as the closest quarter and the rest.
neighbour_classes <- function(xy, rings) {
  points <- list(xy = xy, longlat = FALSE)
  near <- nearest_sites(points, points, min(nrow(xy), if (rings) 13L else 5L))
  ends <- unique(cbind(pmin(c(near), c(col(near))), pmax(c(near), c(col(near)))))
  pairs <- oriented_pairs(xy, ends[, 1L], ends[, 2L])
  pairs <- lapply(pairs, `[`, pairs$distance > 0)
  cut <- stats::quantile(pairs$distance, 0.25, type = 1L) * (1 + 1e-9)
  labels <- if (rings) ifelse(pairs$distance <= cut, "near", "far") else ifelse(pairs$north, "northward", "eastward")
  present <- intersect(c("near", "far", "eastward", "northward"), labels)
  c(pairs[c("i", "j")], list(class = match(labels, present), labels = present))
}

# A matrix of displacements, or a vector of distances. They match exactly on a grid.
lag_classes <- function(xy, lags, bandwidth) {
  points <- list(xy = xy, longlat = FALSE)
  bandwidth <- bandwidth %||% if (all(grid_steps(xy) > 0)) {
    0.05 * min(grid_steps(xy))
  } else {
    stats::median(nearest_distances(xy)) / 2
  }
  if (is.null(dim(lags))) {
    if (!is.numeric(lags) || !length(lags) || !all(is.finite(lags) & lags > 0)) {
      abort("argument", "`lags` must be positive distances, or a matrix of displacements.")
    }
    close <- close_pairs(points, max(lags) + bandwidth)
    near <- lapply(lags, function(lag) which(abs(close$distance - lag) <= bandwidth))
    pairs <- oriented_pairs(xy, close$i[unlist(near)], close$j[unlist(near)])
    pairs$moment <- rep(seq_along(near), lengths(near))
    labels <- as.character(signif(lags, 3L))
  } else {
    pairs <- displaced_pairs(xy, lags <- read_displacements(lags), bandwidth)
    labels <- displacement_labels(lags)
  }
  check_lag_pairs(pairs$moment, labels, 1L, "Choose other `lags`, or widen `bandwidth`.")
  list(i = pairs$i, j = pairs$j, class = pairs$moment, labels = labels)
}

# From each point to its nearest neighbour, which is the attribute `neighbour`.
nearest_distances <- function(xy) {
  points <- list(xy = xy, longlat = FALSE)
  near <- nearest_sites(points, points, 2L)
  other <- ifelse(near[1L, ] == seq_len(nrow(xy)), near[2L, ], near[1L, ])
  structure(sqrt(rowSums((xy - xy[other, , drop = FALSE])^2)), neighbour = other)
}

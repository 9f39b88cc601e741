# What the models for monitoring networks share: reading records, filling gaps, and interpolating between stations.

most_network_sites <- 500L

# The `stations`, the trend's design `x` and `recipe`, and `y` less its offset as a matrix of sites by periods. `cell`
# is each row's position in that matrix.
read_network <- function(formula, data, time, coords, longlat) {
  trend <- read_trend(formula, data)
  if (is.matrix(trend$y)) abort("unsupported", "`formula` must have one response.")
  stations <- read_stations(data, time, coords, longlat)
  check_network_size(stations$points, 2L)
  y <- station_matrix(stations, trend$y - trend$offset)
  short <- which(rowSums(!is.na(y)) < 3L)
  if (length(short)) {
    abort("data", "There are fewer than 3 values at ", name_stations(stations, short), ". Remove such stations.")
  }
  list(
    stations = stations, y = y, x = as.matrix(trend$x), offset = trend$offset, recipe = trend$recipe,
    cell = stations$site + nrow(y) * (stations$period - 1), formula = formula
  )
}

check_network_size <- function(points, least) {
  count <- nrow(points$xy)
  if (count < least) abort("data", "This model needs at least ", least, " stations, but `data` has ", count, ".")
  if (count > most_network_sites) {
    abort("limit", "This model takes at most ", most_network_sites, " stations, but `data` has ", count, " places.")
  }
}

# Stations have no names, so messages point to their first rows.
name_stations <- function(stations, sites) {
  paste0("the station", if (length(sites) > 1L) "s", " of ", name_rows(match(sites, stations$site)))
}

network_column <- function(data, column, argument, source = "data") {
  if (!is_one_text(column)) abort("argument", "`", argument, "` must name a column of `data`, as text.")
  if (!column %in% names(data)) abort("argument", "`", source, "` has no column \"", column, "\".")
  values <- as.data.frame(data)[[column]]
  if (anyNA(values)) abort("data", "`", column, "` is missing in ", name_rows(which(is.na(values))), ". Fill it in.")
  values
}

# One value for each level of `index`, from rows that must agree within it.
value_within <- function(values, index, name, unit, size = max(index)) {
  first <- match(seq_len(size), index)
  slack <- if (is.numeric(values)) 1e-8 * max(abs(values))
  usual <- values[first[index]]
  odd <- which(if (is.numeric(values)) abs(values - usual) > slack else values != usual)[1L]
  if (!is.na(odd)) {
    abort("data", "`", name, "` must have one value for each ", unit, ", but rows ", first[index[odd]], " and ", odd,
          " differ.")
  }
  values[first]
}

# The rows to predict, as from station_newdata(), with the fitted `site` of each place or else NA.
network_targets <- function(network, newdata) {
  targets <- station_newdata(c(network, list(model = "network")), newdata)
  c(targets, list(site = station_at_places(network$stations$points, targets$places)))
}

station_at_places <- function(points, places) {
  distances <- point_distances(places, points)
  nearest <- max.col(-distances, "first")
  replace(nearest, distances[cbind(seq_along(nearest), nearest)] > 1e-9 * max(point_distances(points)), NA)
}

# The Gaussian conditional means in the gaps of `values`, which is sites by times; see the engine's `network/fill`.
fill_network <- function(values, mean, precision, ...) {
  engine("network/fill", list(size = nrow(values), values = values, mean = mean, precision = precision, ...), 1L)
}

plane_distances <- function(from, to = from) point_distances(list(xy = from, longlat = FALSE), list(xy = to))

# The thin-plate spline through `values`, which has a row for each of `xy`, at `new`.
thin_plate <- function(xy, values, new) {
  if (!NCOL(values)) return(matrix(0, nrow(new), 0L))
  centre <- colMeans(xy)
  # Stations along a line leave the slope across it open, so the spline works in the space that they span.
  axes <- svd(sweep(xy, 2L, centre))
  rank <- sum(axes$d > 1e-6 * axes$d[1L])
  place <- function(at) sweep(at, 2L, centre) %*% axes$v[, seq_len(rank), drop = FALSE] * sqrt(nrow(xy)) / axes$d[1L]
  knots <- place(xy)
  basis <- function(at) {
    r <- plane_distances(at, knots)
    cbind(switch(rank, r^3, r^2 * log(pmax(r, 1e-300)), -r), 1, at)
  }
  top <- basis(knots) + diag(1e-9, nrow(xy), nrow(xy) + rank + 1L)
  system <- rbind(top, cbind(rbind(1, t(knots)), diag(0, rank + 1L)))
  basis(place(new)) %*% solve(system, rbind(as.matrix(values), matrix(0, rank + 1L, NCOL(values))), tol = 0)
}

# Predictions whose errors are normal, or t on `df` degrees of freedom with this standard deviation.
network_table <- function(mean, variance, quantiles, df = Inf) {
  sd <- sqrt(pmax(variance, 0))
  df <- rep_len(df, length(mean))
  levels <- unique(df)
  standard <- outer(levels, quantiles, function(df, p) stats::qt(p, df) * sqrt(1 - 2 / df))
  points <- mean + sd * standard[match(df, levels), , drop = FALSE]
  summary_table(unname(cbind(mean, sd, points)), summary_columns(quantiles))
}

# Each station's correlation between residuals one step apart.
lag_one_correlations <- function(residuals) {
  centred <- residuals - rowMeans(residuals, na.rm = TRUE)
  products <- centred[, -1L, drop = FALSE] * centred[, -ncol(centred), drop = FALSE]
  rowMeans(products, na.rm = TRUE) / rowMeans(centred^2, na.rm = TRUE)
}

# An axis of periods, labelled by their times.
period_axis <- function(times, at = seq_along(times)) {
  shown <- unique(round(seq(1, length(at), length.out = 4L)))
  list(at = at[shown], labels = as_labels(times[shown]))
}

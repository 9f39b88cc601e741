# The centres of a map's areas, and the directions between them.

# East and north from one centre to another. Degrees become kilometres at the pair's own latitude.
centre_steps <- function(centres, from, to) {
  steps <- centres$xy[to, , drop = FALSE] - centres$xy[from, , drop = FALSE]
  if (!centres$longlat) return(steps)
  steps[, 1L] <- ((steps[, 1L] + 180) %% 360 - 180) * cospi((centres$xy[from, 2L] + centres$xy[to, 2L]) / 360)
  steps * earth_radius_km * pi / 180
}

# The slack keeps the edges of a lattice, which lie on the borders, from being sorted by rounding error.
direction_sector <- function(steps, count, rotate) {
  floor((atan2(steps[, 2L], steps[, 1L]) * 180 / pi - rotate + 1e-5) * count / 180) %% count + 1
}

sector_names <- function(count, rotate) {
  middles <- (rotate + (seq_len(count) - 0.5) * 180 / count) %% 180
  compass <- c("E-W", "ENE-WSW", "NE-SW", "NNE-SSW", "N-S", "NNW-SSE", "NW-SE", "WNW-ESE")
  named <- compass[match(middles, 22.5 * 0:7)]
  ifelse(is.na(named), paste("bearing", round((90 - middles) %% 180, 1L)), named)
}

# A point for each of the areas `id`, or NULL. `areas` also has the variable's `name` and each row's `index`.
area_centres <- function(coords, map, data, areas) {
  if (inherits(coords, "formula") || is.character(coords)) {
    return(pool_centres(data_points(as.data.frame(data), coords), areas$index, areas))
  }
  if (!is.null(coords)) return(listed_centres(read_points(coords, "coords"), data, areas))
  if (inherits(map, c("sf", "sfc"))) {
    named <- inherits(map, "sf") && areas$name %in% names(map)
    index <- if (named) match(as_labels(map[[areas$name]]), as_labels(areas$id)) else seq_along(areas$id)
    return(shape_centres(map, index, areas))
  }
  if (inherits(data, "sf")) shape_centres(data, areas$index, areas)
}

# Points that are not columns by name may still follow the rows, as `cbind(x, y)` does.
listed_centres <- function(points, data, areas) {
  count <- nrow(points$xy)
  if (count == length(areas$index) && !identical(as.integer(areas$index), seq_along(areas$id))) {
    is_column <- function(x) any(vapply(as.list(data), function(y) is.numeric(y) && identical(as.double(y), x), NA))
    by_row <- count != length(areas$id) || all(apply(points$xy, 2L, is_column))
    if (by_row) return(pool_centres(points, areas$index, areas))
    abort(
      "argument", "`coords` could follow the rows of the data or the areas of the graph, whose orders differ. ",
      "Make them columns of the data, and write `coords = ~ x + y`."
    )
  }
  if (count != length(areas$id)) {
    abort("argument", "`coords` has ", count, " rows, but the graph has ", length(areas$id), " areas.")
  }
  pool_centres(points, seq_len(count), areas)
}

shape_centres <- function(shapes, index, areas) {
  plane <- sf::st_set_crs(sf::st_geometry(shapes), NA)
  kept <- which(!sf::st_is_empty(plane))
  xy <- sf::st_coordinates(sf::st_centroid(plane[kept]))[, 1:2, drop = FALSE]
  points <- list(xy = xy, longlat = isTRUE(sf::st_is_longlat(shapes)))
  sizes <- sf::st_area(plane[kept])
  pool_centres(points, index[kept], areas, if (all(sizes > 0)) sizes else 1)
}

# The mean of each area's points.
pool_centres <- function(points, index, areas, weights = 1) {
  if (ncol(points$xy) != 2L || nrow(points$xy) != length(index)) {
    abort("argument", "`coords` must be two columns, east and north, with a value for each row.")
  }
  lacking <- setdiff(seq_along(areas$id), index)
  if (length(lacking)) {
    abort("data", "There is no centre for the areas ", enumerate(areas$id[lacking]), ". Give `coords` for every area.")
  }
  sums <- rowsum(weights * cbind(points$xy, 1), replace(index, is.na(index), Inf))
  list(xy = unname(sums[seq_along(areas$id), 1:2] / sums[seq_along(areas$id), 3L]), longlat = points$longlat)
}

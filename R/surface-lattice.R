# Lays a lattice of square pixels over a map, for lagom_surface().
#
# A lattice has its `size` across and up, the `side` of a pixel, and the `cover`: the weight `x` of pixel `j` in area
# `i`. Pixels are numbered across, and then up. Those in `shown` lie in an area, at the `points`.

surface_lattice <- function(map, areas, pixels, border, population) {
  if (!is_one_number(border) || border < 0 || border > 2) abort("argument", "`border` must be a number from 0 to 2.")
  if (!is.null(pixels)) check_count(pixels, "pixels", least = 25L, most = 2e6)
  lattice <- if (is.matrix(map)) {
    if (!is.null(pixels)) abort("argument", "A `map` that is a matrix sets the pixels itself. Remove `pixels`.")
    matrix_lattice(map, areas, border)
  } else if (inherits(map, c("sf", "sfc"))) {
    polygon_lattice(map, areas, pixels %||% min(max(25 * areas, 2500), 40000), border)
  } else {
    abort("argument", "`map` must be sf polygons or a matrix of areas; or make `data` an sf frame of polygons.")
  }
  lattice$cover$x <- pixel_weights(lattice, population, map)
  lattice
}

matrix_lattice <- function(map, areas, border) {
  if (!is.numeric(map) || !all(map %in% c(seq_len(areas), NA))) {
    abort("argument", "The matrix `map` must hold each pixel's row of `data`, from 1 to ", areas, ", or NA.")
  }
  lacking <- setdiff(seq_len(areas), map)
  if (length(lacking)) abort("data", "`map` has no pixel for ", name_rows(lacking), " of `data`. Use a finer one.")
  margin <- ceiling(border * sqrt(length(map)))
  size <- dim(map) + 2 * margin
  at <- which(!is.na(map), arr.ind = TRUE)
  shown <- at[, 1L] + margin + size[1L] * (at[, 2L] + margin - 1)
  list(
    size = size, side = 1, cover = list(i = map[at], j = shown), shown = shown,
    points = list(xy = cbind(x = at[, 1L], y = at[, 2L]) + 0, longlat = FALSE, step = c(1, 1))
  )
}

polygon_lattice <- function(map, areas, pixels, border) {
  require_package("sf", "A surface over polygons")
  shapes <- sf::st_geometry(map)
  if (length(shapes) != areas) {
    abort("argument", "`map` has ", length(shapes), " polygons, but `data` has ", areas, " rows. Give one for each.")
  }
  bad <- which(!sf::st_geometry_type(shapes) %in% c("POLYGON", "MULTIPOLYGON") | sf::st_is_empty(shapes))
  if (length(bad)) abort("data", "The map has no polygon in ", name_rows(bad), ". Supply them, or remove these areas.")
  plane <- planar_polygons(shapes, seq_len(areas))
  box <- matrix(sf::st_bbox(plane), 2L, byrow = TRUE)
  longlat <- isTRUE(sf::st_is_longlat(shapes))
  # Lengths of a unit of each coordinate. Degrees are measured in the middle of the map.
  units <- if (longlat) earth_radius_km * pi / 180 * c(cospi(mean(box[, 2L]) / 180), 1) else c(1, 1)
  if (longlat && diff(range(cospi(box[, 2L] / 180))) > 0.4 * cospi(mean(box[, 2L]) / 180)) {
    warn("data", "The map spans too many latitudes for its pixels to be square. Project it with sf::st_transform().")
  }
  spans <- c(diff(box)) * units
  spans <- spans + 2 * border * sqrt(prod(spans))
  side <- sqrt(prod(spans) / pixels)
  size <- pmax(if (border > 0) round(spans / side) else ceiling(spans / side - 1e-9), 1)
  axes <- lapply(1:2, function(k) mean(box[, k]) + (seq_len(size[k]) - (size[k] + 1) / 2) * side / units[k])
  centres <- expand.grid(x = axes[[1L]], y = axes[[2L]])
  cover <- covered_pixels(plane, centres, axes)
  shown <- sort(unique(cover$j))
  list(
    size = size, side = side, cover = cover, shown = shown,
    points = list(
      xy = as.matrix(centres)[shown, , drop = FALSE], longlat = longlat, step = side / units,
      crs = if (!is.na(sf::st_crs(shapes))) sf::st_crs(shapes)
    )
  )
}

covered_pixels <- function(plane, centres, axes) {
  inside <- sf::st_intersects(plane, sf::st_as_sf(centres, coords = 1:2))
  i <- rep(seq_along(plane), lengths(inside))
  j <- unlist(inside)
  # Not every map has a hole where a town lies inside its district. Rows that repeat a polygon share its pixels.
  sizes <- sf::st_area(plane)
  first <- order(sizes[i])
  owner <- i[first][match(j, j[first])]
  kept <- owner == i
  kept[!kept] <- as.logical(Map(identical, unclass(plane)[i[!kept]], unclass(plane)[owner[!kept]]))
  # An area that holds no centre shares the pixel that it lies in.
  small <- setdiff(seq_along(plane), i[kept])
  places <- if (length(small)) sf::st_coordinates(sf::st_point_on_surface(plane[small])) else matrix(0, 0L, 2L)
  nearest <- lapply(1:2, function(k) nearest_location(places[, k], axes[[k]]))
  list(i = c(i[kept], small), j = c(j[kept], nearest[[1L]] + length(axes[[1L]]) * (nearest[[2L]] - 1L)))
}

pixel_weights <- function(lattice, population, map) {
  xy <- lattice$points$xy
  people <- if (is.null(population)) {
    rep(1, nrow(xy))
  } else if (is.function(population)) {
    population(xy[, 1L], xy[, 2L])
  } else if (is.matrix(map) && identical(dim(population), dim(map))) {
    population[xy]
  }
  if (!is.numeric(people) || length(people) != nrow(xy) || !all(is.finite(people) & people >= 0)) {
    abort(
      "argument", "`population` must be a function of x and y, or a matrix like `map`, that gives each pixel of an ",
      "area a finite number, 0 or more."
    )
  }
  people <- people[match(lattice$cover$j, lattice$shown)]
  totals <- drop(rowsum(people, lattice$cover$i))
  if (any(totals == 0)) abort("data", "`population` is 0 in every pixel of ", name_rows(which(totals == 0)), ".")
  unname(people / totals[lattice$cover$i])
}

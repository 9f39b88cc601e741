# Graphs from sf polygons.

graph_from_polygons <- function(x, names, contiguity = "queen", islands = "keep") {
  contiguity <- match_choice(contiguity, c("queen", "rook"), "contiguity")
  islands <- match_choice(islands, c("keep", "join"), "islands")
  require_package("sf", "A graph from polygons")
  geometry <- sf::st_geometry(x)
  if (all(inherits(x, "sf"), is.character(names), length(names) == 1L) && (nrow(x) > 1L || names %in% names(x))) {
    columns <- setdiff(names(x), attr(x, "sf_column"))
    if (!names %in% columns) {
      abort("argument", "`names` is not a column of the map: ", describe_unmatched(names, columns))
    }
    labels <- as_labels(x[[names]])
    blank <- which(is.na(labels) | !nzchar(labels))
    if (length(blank)) abort("graph", "The map's column `", names, "` is empty in ", name_rows(blank), ". Fill it in.")
    names <- unique(labels)
    return(polygon_graph(geometry, match(labels, names), names, contiguity, islands))
  }
  polygon_graph(geometry, seq_along(geometry), check_area_names(names, length(geometry)), contiguity, islands)
}

# `area` gives each row's position in the graph, or NA for a row to leave out.
polygon_graph <- function(geometry, area, names, contiguity = "queen", islands = "keep") {
  n <- max(area, 0L, na.rm = TRUE)
  check_graph_size(n)
  rows <- distinct_polygons(unclass(geometry), area, n, names)
  area <- area[rows]
  geometry <- geometry[rows]
  other <- !vapply(geometry, inherits, NA, c("POLYGON", "MULTIPOLYGON"))
  if (any(other)) {
    abort(
      "graph", "The map must hold polygons, but has ", class(geometry[[which(other)[1L]]])[2L], " in ",
      name_rows(rows[other]), ". For points, pass neighbours from spdep, such as spdep::tri2nb()."
    )
  }
  plane <- planar_polygons(geometry, rows)
  touching <- if (contiguity == "queen") {
    sf::st_intersects(plane)
  } else {
    Map(c, sf::st_relate(plane, plane, pattern = "****1****"), sf::st_relate(plane, plane, pattern = "2********"))
  }
  from <- rep.int(area, lengths(touching))
  to <- area[unlist(touching)]
  alone <- if (islands == "join" && n > 1L) setdiff(seq_len(n), from[from != to])
  if (length(alone)) {
    from <- c(from, alone)
    to <- c(to, nearest_areas(plane, sf::st_crs(geometry), area, alone))
  }
  new_graph(c(from, to), c(to, from), n, names)
}

# The rows worth comparing: a long panel repeats each polygon once per period.
distinct_polygons <- function(shapes, area, n, names) {
  rows <- which(!is.na(area) & lengths(shapes) > 0L)
  empty <- setdiff(seq_len(n), area[rows])
  if (length(empty)) {
    areas <- if (is.null(names)) name_rows(empty) else enumerate(names[empty], quote = TRUE)
    abort("graph", "The map has an empty geometry for ", areas, ". Supply the polygons or remove these areas.")
  }
  first <- rows[match(area[rows], area[rows])]
  differs <- !mapply(identical, shapes[rows], shapes[first])
  if (any(differs)) {
    shared <- names[unique(area[rows[differs]])]
    warn(
      "graph", "Rows with different polygons share the names ", enumerate(shared, quote = TRUE),
      ". Each name was taken as one area in several parts; rename them if they are separate areas."
    )
    differs[differs] <- !duplicated(Map(list, area[rows[differs]], shapes[rows[differs]]))
  }
  rows[rows == first | differs]
}

# Touching does not depend on the projection, so work in the plane, where GEOS tolerates more than s2 does. Rounding to
# about ten digits closes gaps that are only floating-point noise.
planar_polygons <- function(geometry, rows) {
  refuse <- function(bad) {
    abort("graph", "The polygons in ", name_rows(rows[bad]), " are invalid beyond repair. Redraw or remove them.")
  }
  plane <- sf::st_zm(sf::st_set_crs(geometry, NA))
  plane <- sf::st_set_precision(plane, 10^(10 - ceiling(log10(max(abs(sf::st_bbox(plane)), 1e-9, na.rm = TRUE)))))
  valid <- sf::st_is_valid(plane)
  if (anyNA(valid)) refuse(is.na(valid))
  if (!all(valid)) {
    # The empty buffer drops the lines and points that a repair can leave.
    repaired <- tryCatch(sf::st_buffer(sf::st_make_valid(plane[!valid]), 0), error = function(e) refuse(!valid))
    if (any(sf::st_is_empty(repaired))) refuse(which(!valid)[sf::st_is_empty(repaired)])
    plane[!valid] <- repaired
  }
  plane
}

nearest_areas <- function(plane, crs, area, alone) {
  if (isTRUE(sf::st_is_longlat(crs))) {
    box <- sf::st_bbox(plane)
    local <- paste0("+proj=aeqd +datum=WGS84 +lon_0=", mean(box[c(1L, 3L)]), " +lat_0=", mean(box[c(2L, 4L)]))
    plane <- sf::st_set_crs(sf::st_transform(sf::st_set_crs(plane, crs), local), NA)
  }
  vapply(alone, function(island) {
    own <- area == island
    area[!own][sf::st_nearest_feature(sf::st_combine(plane[own]), plane[!own])]
  }, 1L)
}

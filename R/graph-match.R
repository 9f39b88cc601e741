# Lines a model term up with its graph.

# The graph of a term: `graph` as the user gave it, else the polygons of `data`.
term_graph <- function(graph, data, index, variable) {
  if (!is.null(graph)) {
    return(lagom_graph(graph, names = if (inherits(graph, "sf") && variable %in% names(graph)) variable))
  }
  if (!inherits(data, "sf")) {
    abort("graph", "The term in `", variable, "` needs a graph. Give `graph`, or make `data` an sf frame of polygons.")
  }
  require_package("sf", "A graph from polygons")
  check_area_index(index, variable)
  if (length(index) != nrow(data)) {
    abort("graph", "`", variable, "` must have one value for each row of `data` to take a graph from its polygons.")
  }
  # Sorted, so that the order of the rows does not change the result.
  names <- if (is.factor(index)) as_labels(levels(droplevels(index))) else sorted_labels(as_labels(unique(index)))
  names <- check_area_names(names, length(names))
  polygon_graph(sf::st_geometry(data), match(as_labels(index), names), names)
}

# Returns each row's position in the graph as `index`, and the results' ID column as `id`.
match_areas <- function(index, graph, variable) {
  names <- graph$names
  if (is.null(names) && is.numeric(index)) return(areas_by_position(index, graph$n, variable))
  check_area_index(index, variable)
  values <- unique(index)
  values <- values[!is.na(values)]
  labels <- as_labels(values)
  if (is.null(names)) return(areas_by_label(index, values, labels, graph$n, variable))
  areas_by_name(index, values, labels, names, variable)
}

# `values` are the distinct values of `index`, and `labels` their text.
areas_by_name <- function(index, values, labels, names, variable) {
  position <- match(labels, names)
  # Maps read by sp label their areas 0..n-1, while their data count from 1.
  from_zero <- is.numeric(index) && identical(names, as.character(seq_along(names) - 1L))
  if (!anyNA(position)) {
    if (from_zero && !0 %in% values) {
      warn(
        "graph", "The graph's areas are named from 0 and `", variable, "` was matched to those names, though it ",
        "has no 0. If it counts from 1, drop the names with lagom_graph(graph, names = FALSE)."
      )
    }
    return(list(index = position[match(index, values)], id = names))
  }
  if (all(is.numeric(index), values %in% seq_along(names), from_zero | anyNA(as_number(names)))) {
    return(areas_by_position(index, length(names), variable))
  }
  abort(
    "graph", "`", variable, "` has areas that are not in the graph: ",
    describe_unmatched(labels[is.na(position)], names),
    if (is.numeric(index)) " To match by position, drop the graph's names with lagom_graph(graph, names = FALSE)."
  )
}

check_area_index <- function(index, variable) {
  if (!is_label_vector(index) && !(is.logical(index) && all(is.na(index)))) {
    abort("data", "`", variable, "` must hold areas as numbers, text or a factor, not ", class(index)[1L], ".")
  }
}

how_to_name <- "name the graph's areas with lagom_graph(graph, names = )."

areas_by_position <- function(index, n, variable) {
  bad <- index < 1L | index > n
  if (!is.integer(index)) bad <- bad | index != trunc(index)
  if (any(bad, na.rm = TRUE)) {
    rows <- which(bad)
    abort(
      "graph", "`", variable, "` has areas that are not in the graph: ", enumerate(as_labels(unique(index[rows]))),
      " (", name_rows(rows), "). Number the areas from 1 to ", n, if (0 %in% index) " rather than from 0",
      ", or ", how_to_name
    )
  }
  list(index = as.integer(index), id = seq_len(n))
}

# Text or a factor against a graph without names.
areas_by_label <- function(index, values, labels, n, variable) {
  position <- match(as_number(labels), seq_len(n))
  if (!anyNA(position)) return(list(index = position[match(index, values)], id = seq_len(n)))
  if (nlevels(index) == n) return(list(index = as.integer(index), id = seq_len(n)))
  abort(
    "graph", "`", variable, "` holds labels (", enumerate(labels[is.na(position)], 3L, TRUE), ") but the graph's ", n,
    " areas have no names", if (is.factor(index)) c(", and the factor has ", nlevels(index), " levels"),
    ". Number the areas from 1 to ", n, ", or ", how_to_name
  )
}

# '"lugo" (the graph has "Lugo": only case differs), "Orense" (nearest: "Ourense").'
describe_unmatched <- function(labels, names) {
  labels <- unique(labels)
  folds <- list(
    case = tolower,
    spaces = function(x) gsub("[[:space:]\u00a0]", "", x),
    "leading zeros" = function(x) sub("^0+(?=.)", "", x, perl = TRUE)
  )
  fold <- function(x, with) Reduce(function(x, f) f(x), with, x)
  folded <- fold(names, folds)
  shown <- seq_len(min(length(labels), 5L))
  labels[shown] <- vapply(labels[shown], function(label) {
    twin <- names[match(fold(label, folds), folded)]
    hint <- if (is.na(twin)) {
      paste0("nearest: \"", names[which.min(utils::adist(label, names, ignore.case = TRUE))], "\"")
    } else {
      needed <- vapply(seq_along(folds), function(k) fold(label, folds[-k]) != fold(twin, folds[-k]), NA)
      paste0("differs from \"", twin, "\" only in ", paste(names(folds)[needed], collapse = " and "))
    }
    paste0("\"", label, "\" (", hint, ")")
  }, "")
  paste0(enumerate(labels), ". Spell them the same way in both places.")
}

is_label_vector <- function(x) (is.character(x) || is.factor(x) || is.numeric(x)) && NCOL(x) == 1L

# Labels as UTF-8 text. Whole numbers never take an exponent, and bytes that are not UTF-8 are read as Latin-1.
as_labels <- function(x) {
  if (is.numeric(x) && is.double(x)) {
    labels <- sprintf(c("%.15g", "%.0f")[is_whole(x) + 1L], x + 0)
    return(replace(labels, is.na(x), NA))
  }
  x <- as.character(x)
  legacy <- which(Encoding(x) == "latin1" | !validUTF8(x))
  if (length(legacy)) {
    windows <- iconv(x[legacy], "CP1252", "UTF-8")
    x[legacy] <- ifelse(is.na(windows), iconv(x[legacy], "latin1", "UTF-8"), windows)
  }
  if (length(x)) Encoding(x) <- "UTF-8"
  x
}

as_number <- function(x) suppressWarnings(as.numeric(x))

# Distinct labels in an order that no locale changes, with "2" before "10".
sorted_labels <- function(labels) {
  labels <- unique(labels[!is.na(labels)])
  labels[order(as_number(labels), labels, method = "radix")]
}

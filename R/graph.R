# The graph class: one reader that turns every input form into links, and one constructor that checks them.

graph_limits <- list(areas = 2e6, links = 5e7, bytes = 2^28)

#' Neighbourhood graphs
#'
#' Reads a map's neighbourhood structure from any common form and checks it. [lagom()] calls this on its `graph`
#' argument, so call it yourself only to name the areas, set an option, look at the result or reuse it.
#'
#' | Form of `x` | Names of the areas | Notes |
#' |---|---|---|
#' | `sf` or `sfc` polygons | `names` | Invalid polygons are repaired. Overlapping areas are neighbours. |
#' | spdep `nb` or `listw` | `region.id` | Weights are not used. |
#' | Dense or sparse square matrix | `dimnames` | Non-zero entries off the diagonal mark neighbours. |
#' | Data frame or two-column matrix of edges | Text in its columns | Each pair once or twice. |
#' | `inla.graph`, or WinBUGS `list(adj, num)` | `names` | |
#' | Path of an R-INLA, GAL or WinBUGS file | GAL identifiers | The format is detected from the content. |
#' | The text of such a file | GAL identifiers | |
#'
#' Files, edges and WinBUGS lists may count areas from 0 or from 1. Text may be UTF-8, UTF-16 or Latin-1, with any line
#' ending and with comments after `#`. A data frame with more than two columns must call its edges `from` and `to`, `i`
#' and `j`, or `source` and `target`. An area listed as its own neighbour, or twice as another's, adds no link. Labels
#' that are just 1, 2, ..., n do not count as names.
#'
#' A model matches areas by name where the graph has names, and otherwise by position.
#'
#' Graphs are limited to 2 million areas and 50 million neighbour entries, and files to 256 MB.
#'
#' @param x The graph, in one of the forms under Details.
#' @param names A character, factor or numeric vector with a distinct name for each area, in the graph's order. It
#'   replaces any names in `x`, and `FALSE` drops them. For an `sf` data frame it may be the name of a column; rows that
#'   share a value are then one area. For edges given by name it lists all areas, islands included, in the order wanted.
#' @param ... Options for polygons, as strings; any other is an error.
#'   * `contiguity`: `"queen"`, the default, makes neighbours of areas that share a point; `"rook"` asks for
#'     a stretch of border.
#'   * `islands`: `"keep"`, the default, or `"join"` to link each area without neighbours to the nearest one.
#' @param n For numbered edges, a whole number: how many areas there are. Needed if the last ones have no neighbours.
#' @return A list of class `c("lagom_graph", "inla.graph")`:
#'   * `n`: the number of areas;
#'   * `nnbs`, `nbs`: each area's number of neighbours, and their sorted positions, counted from 1;
#'   * `cc`: the connected components, as `id` (each area's component), `n` and `nodes` (each component's areas);
#'   * `names`: the areas' names in UTF-8, if they have any.
#' @seealso [plot.lagom_graph()], [inla.read.graph()]
#' @examples
#' lagom_graph(
#'   data.frame(from = c("Lugo", "Lugo", "Ourense"), to = c("Ourense", "Pontevedra", "Pontevedra"))
#' )
#' lagom_graph(data.frame(from = 1:2, to = 2:3), n = 4)
#' lagom_graph("3  1 1 2  2 2 1 3  3 1 2")
#'
#' if (requireNamespace("sf", quietly = TRUE)) {
#'   counties <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
#'   lagom_graph(counties, names = "NAME", contiguity = "rook")
#' }
#' @export
lagom_graph <- function(x, names = NULL, ..., n = NULL) {
  if (missing(x)) abort("argument", "`x` is missing: give polygons, a matrix, edges or a graph file.")
  read <- graph_reader(x)
  # `n` is a formal argument because R would otherwise take it as short for `names`.
  options <- c(list(...), if (!is.null(n)) list(n = n))
  if (length(options)) check_graph_options(base::names(options), read)
  given <- if (!isFALSE(names)) names
  graph <- if (is.null(n)) read(x, given, ...) else read(x, given, n)
  if (isFALSE(names)) graph$names <- NULL
  graph
}

# Each reader takes `x`, `names` and then the options of its form.
graph_reader <- function(x) {
  if (inherits(x, "Matrix")) return(graph_from_matrix)
  if (inherits(x, "inla.graph")) return(graph_from_inla)
  if (inherits(x, c("sf", "sfc"))) return(graph_from_polygons)
  if (inherits(x, c("nb", "listw"))) return(graph_from_nb)
  plain_graph_reader(x)
}

plain_graph_reader <- function(x) {
  if (is.matrix(x)) return(if (identical(dim(x) == 2L, c(FALSE, TRUE))) graph_from_edges else graph_from_matrix)
  if (is.data.frame(x)) return(graph_from_edges)
  if (is.character(x)) return(graph_from_text)
  if (all(is.list(x), c("adj", "num") %in% names(x))) return(graph_from_bugs)
  abort(
    "graph", "Cannot read a graph from an object of class \"", class(x)[1L], "\". Give sf polygons, an spdep nb or ",
    "listw, a square matrix, a data frame of edges, list(adj, num) or the path of a graph file."
  )
}

check_graph_options <- function(given, read) {
  if (is.null(given) || !all(nzchar(given)) || anyDuplicated(given)) {
    abort("argument", "Each option of lagom_graph() must be named, and given once.")
  }
  unknown <- setdiff(given, names(formals(read))[-(1:2)])
  if (length(unknown)) {
    abort(
      "argument", "lagom_graph() cannot use ", enumerate(unknown, quote = TRUE), " with this form of graph. ",
      "Polygons take `contiguity` and `islands`; numbered edges take `n`."
    )
  }
}

check_graph_size <- function(n, links = 0) {
  if (n < 1) abort("graph", "The graph has no areas.")
  sizes <- c(areas = n, "neighbour entries" = links)
  limits <- c(graph_limits$areas, graph_limits$links)
  for (k in which(sizes > limits)) {
    abort(
      "limit", "The graph has ", as_labels(sizes[[k]]), " ", names(sizes)[k], "; the limit is ", as_labels(limits[k]),
      ". Check that the input is a neighbourhood graph, with its areas numbered consecutively."
    )
  }
}

# Builds the graph from directed links. `from` is in 1..n; `to` is the user's. `base` is how the input counts areas.
new_graph <- function(from, to, n, names = NULL, base = 1L) {
  check_graph_size(n, length(from))
  n <- as.integer(n)
  names <- check_area_names(names, n)
  label <- function(i) if (is.null(names)) as_labels(i - 1L + base) else paste0("\"", names[i], "\"")
  bad <- which(is.na(to) | to < 1L | to > n | to != trunc(to))
  if (length(bad)) {
    abort(
      "graph", "Neighbours must be whole numbers from ", base, " to ", n - 1L + base, ", but ",
      enumerate(paste("area", label(from[bad]), "lists", as_labels(to[bad] - 1L + base))), ". Correct these entries."
    )
  }
  key <- ((from - 1) * n + (to - 1))[from != to]
  if (is.unsorted(key, strictly = TRUE)) key <- unique(sort.int(key, method = "radix"))
  from <- as.integer(key / n)
  to <- as.integer(key - from * as.double(n)) + 1L
  from <- from + 1L
  transposed <- order(to, method = "radix")
  if (!identical(to[transposed], from) || !identical(from[transposed], to)) {
    bad <- which(!((to - 1) * n + (from - 1)) %in% key)
    abort(
      "graph", "The graph is not symmetric: ", enumerate(paste("area", label(from[bad]), "lists", label(to[bad]))),
      ", but not the other way round. Add the missing links or remove these."
    )
  }
  graph <- list(n = n, nnbs = tabulate(from, n), nbs = split_by(to, from, n), cc = graph_components(from, to, n))
  graph$names <- names
  class(graph) <- c("lagom_graph", "inla.graph")
  graph
}

# split() by codes in 1..n, keeping empty groups and skipping factor()'s sort.
split_by <- function(x, group, n) {
  attributes(group) <- list(levels = as.character(seq_len(n)), class = "factor")
  unname(split.default(x, group))
}

# Union-find on whole vectors: hook each root to its lowest neighbouring root, flatten, repeat. A search in R would
# need a step per area on a chain.
graph_components <- function(from, to, n) {
  root <- seq_len(n)
  repeat {
    open <- which(from > to)
    if (!length(open)) break
    open <- open[order(to[open], decreasing = TRUE, method = "radix")]
    root[from[open]] <- to[open]
    while (!identical(above <- root[root], root)) root <- above
    open <- from != to
    from <- root[from[open]]
    to <- root[to[open]]
  }
  id <- cumsum(root == seq_len(n))[root]
  count <- max(id)
  list(id = id, n = count, nodes = split_by(seq_len(n), id, count))
}

# Every link, in both directions.
graph_links <- function(graph) {
  list(from = rep.int(seq_len(graph$n), graph$nnbs), to = unlist(graph$nbs, use.names = FALSE))
}

check_area_names <- function(names, n) {
  if (is.null(names)) return(NULL)
  if (!is_label_vector(names) || length(names) != n) {
    abort("argument", "`names` must be a character, factor or numeric vector with one name for each of ", n, " areas.")
  }
  names <- as_labels(names)
  blank <- which(is.na(names) | !nzchar(names))
  if (length(blank)) abort("graph", "The graph's names are missing at positions ", enumerate(blank), ". Fill them in.")
  if (anyDuplicated(names)) {
    repeated <- enumerate(unique(names[duplicated(names)]), quote = TRUE)
    abort("graph", "The graph has several areas named ", repeated, ". Give each area its own name.")
  }
  names
}

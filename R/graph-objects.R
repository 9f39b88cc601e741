# Graphs from R objects: matrices, neighbour lists and tables of edges.

graph_from_matrix <- function(x, names) {
  size <- dim(x)
  n <- size[1L]
  if (n != size[2L]) abort("graph", "A graph's matrix must be square, but this one is ", n, " by ", size[2L], ".")
  check_graph_size(n)
  if (isS4(x)) {
    if (class(x)[1L] != "dgCMatrix") x <- as_general_sparse(x)
    check_graph_size(n, length(x@x))
    labels <- x@Dimnames
    value <- x@x
    row <- x@i + 1L
    column <- rep.int(seq_len(n), diff(x@p))
  } else {
    if (!is.numeric(x) && !is.logical(x)) {
      abort("graph", "A graph's matrix must be numeric or logical, not ", typeof(x), ". Put names in its dimnames.")
    }
    labels <- dimnames(x)
    cell <- if (anyNA(x)) which(is.na(x)) else which(x != 0)
    check_graph_size(n, length(cell))
    value <- x[cell]
    row <- (cell - 1L) %% n + 1L
    column <- (cell - 1L) %/% n + 1L
  }
  if (anyNA(value)) {
    cells <- enumerate(paste0("[", row, ", ", column, "]")[is.na(value)])
    abort("graph", "The graph's matrix has NA at ", cells, ". Use 0 for areas that are not neighbours.")
  }
  linked <- value != 0
  graph_from_cells(row[linked], column[linked], n, names, labels[[1L]], labels[[2L]])
}

# `rows` and `columns` are the matrix's dimnames, which may list the areas in different orders.
graph_from_cells <- function(row, column, n, names, rows, columns) {
  if (!identical(rows, columns) && !anyDuplicated(rows) && setequal(rows, columns)) {
    column <- match(columns, rows)[column]
  }
  # as.matrix() of a data frame invents the column names V1, V2, ...
  if (is.null(rows) && !is.null(columns) && !identical(columns, paste0("V", seq_len(n)))) rows <- columns
  new_graph(row, column, n, names_or_labels(names, rows))
}

as_general_sparse <- function(x) {
  loadNamespace("Matrix")
  methods::as(methods::as(methods::as(x, "CsparseMatrix"), "generalMatrix"), "dMatrix")
}

# The caller's names if any, else the input's own labels unless they only count the areas.
names_or_labels <- function(names, labels) {
  if (!is.null(names) || is.null(labels)) return(names)
  if (!identical(as_labels(labels), as.character(seq_along(labels)))) labels
}

graph_from_inla <- function(x, names) {
  if (inherits(x, "lagom_graph")) {
    if (!is.null(names)) x$names <- check_area_names(names, x$n)
    return(x)
  }
  n <- if (is.list(x)) x[["n"]]
  if (!is_count(n) || !all(is.list(x[["nbs"]]), length(x[["nnbs"]]) == n, length(x[["nbs"]]) <= n)) {
    abort("graph", "An inla.graph needs `n`, and `nnbs` and `nbs` with one element for each area.")
  }
  # Assigning NULL to an island's neighbours shortens the list, so trailing islands may be absent.
  neighbours <- x[["nbs"]][seq_len(n)]
  wrong <- which(is.na(x[["nnbs"]]) | lengths(neighbours) != x[["nnbs"]])
  if (length(wrong)) {
    abort("graph", "`nnbs` is not the length of `nbs` for areas ", enumerate(wrong), ". Correct one or the other.")
  }
  graph_from_lists(neighbours, names_or_labels(names, x[["names"]]))
}

graph_from_nb <- function(x, names) {
  if (inherits(x, "listw") && is.list(x)) x <- x[["neighbours"]]
  if (!is.list(x)) abort("graph", "An nb object must be a list with each area's neighbours.")
  names <- names_or_labels(names, attr(x, "region.id"))
  x <- unclass(x)
  # spdep marks an island with a lone 0.
  single <- which(lengths(x) == 1L)
  x[single[unlist(x[single]) %in% 0]] <- list(NULL)
  graph_from_lists(x, names)
}

graph_from_lists <- function(neighbours, names) {
  counts <- lengths(neighbours, use.names = FALSE)
  check_graph_size(length(counts), sum(as.double(counts)))
  to <- c(integer(), unlist(neighbours, use.names = FALSE))
  if (!is.numeric(to) || length(to) != sum(counts)) abort("graph", "Each area's neighbours must be a numeric vector.")
  new_graph(rep.int(seq_along(counts), counts), to, length(counts), names)
}

graph_from_bugs <- function(x, names) {
  num <- x[["num"]]
  adj <- c(integer(), x[["adj"]])
  if (!is.numeric(adj) || !is.numeric(num) || !all(is_whole(num) & num >= 0)) {
    abort("graph", "In a WinBUGS graph, `adj` must be numeric and `num` must hold whole numbers, 0 or more.")
  }
  check_graph_size(length(num), length(adj))
  if (sum(as.double(num)) != length(adj)) {
    abort(
      "graph", "The WinBUGS graph's `num` adds up to ", as_labels(sum(as.double(num))), ", but `adj` has ", length(adj),
      " entries. Correct the counts, or restore the missing neighbours."
    )
  }
  base <- if (0 %in% adj && !length(num) %in% adj) 0L else 1L
  new_graph(rep.int(seq_along(num), num), adj + 1L - base, length(num), names, base)
}

graph_from_edges <- function(x, names, n = NULL) {
  if (!is.null(n) && !is_count(n)) abort("argument", "`n` must be one positive whole number: the number of areas.")
  check_graph_size(1, nrow(x))
  ends <- edge_columns(as.data.frame(x))
  if (!is.null(names)) names <- check_area_names(names, if (is.null(n)) length(names) else n)
  both <- if (all(vapply(ends, is.numeric, NA))) c(ends[[1L]], ends[[2L]])
  if (!is.null(both) && (is.null(names) || !all(as_labels(unique(both)) %in% names))) {
    if (!is.null(names)) n <- length(names)
    both <- edge_positions(both, n)
    return(graph_from_pairs(both, max(both, n, 0), names))
  }
  graph_from_named_edges(ends, names, n)
}

graph_from_named_edges <- function(ends, names, n) {
  labels <- c(as_labels(ends[[1L]]), as_labels(ends[[2L]]))
  if (is.null(names)) {
    shared <- is.factor(ends[[1L]]) && identical(levels(ends[[1L]]), levels(ends[[2L]]))
    names <- if (shared) as_labels(levels(ends[[1L]])) else sorted_labels(labels)
  }
  if (any(n != length(names))) {
    abort("argument", "`n` is ", n, " but the edges name ", length(names), " areas. List all areas in `names`.")
  }
  both <- match(labels, names)
  if (anyNA(both)) {
    abort("graph", "The edges have areas that are not in `names`: ", describe_unmatched(labels[is.na(both)], names))
  }
  graph_from_pairs(both, length(names), names)
}

# `both` holds the positions of all first ends, then of all second ends.
graph_from_pairs <- function(both, n, names) {
  check_graph_size(n)
  first <- seq_len(length(both) %/% 2L)
  from <- both[first]
  to <- both[length(first) + first]
  twice <- ((from - 1) * n + to) %in% ((to - 1) * n + from)
  if (any(twice & from != to) && !all(twice)) {
    warn(
      "graph", "Some edges are given in both directions, but not those in ", name_rows(which(!twice)),
      ". All were read as mutual; check that none is missing."
    )
  }
  new_graph(c(from, to), c(to, from), n, names)
}

edge_columns <- function(x) {
  pairs <- lapply(list(c("from", "to"), c("i", "j"), c("source", "target")), match, tolower(as_labels(names(x))))
  columns <- if (ncol(x) == 2L) 1:2 else Find(Negate(anyNA), pairs)
  if (is.null(columns)) {
    abort(
      "graph", "A data frame of edges needs exactly two columns, or columns named `from` and `to`; this one has ",
      ncol(x), ". If it holds an adjacency matrix, convert it with as.matrix()."
    )
  }
  ends <- lapply(x[columns], function(end) if (length(end) == 0L && !is.factor(end)) integer() else end)
  if (!all(vapply(ends, is_label_vector, NA))) abort("graph", "The two columns of edges must hold numbers or names.")
  blank <- lapply(ends, function(end) is.na(end) | (if (is.numeric(end)) FALSE else end == ""))
  rows <- which(blank[[1L]] | blank[[2L]])
  if (length(rows)) {
    abort("graph", "The edges lack an area in ", name_rows(rows), ". Remove them; give islands in `n` or `names`.")
  }
  ends
}

# Turns both columns of numbered edges, end to end, into positions counted from 1.
edge_positions <- function(both, n) {
  base <- if (0 %in% both) 0 else 1
  bad <- !is_whole(both) | both < 0 | both >= base + (if (is.null(n)) Inf else n)
  if (any(bad)) {
    rows <- which(rowSums(matrix(bad, ncol = 2L)) > 0)
    abort(
      "graph", "Edges must be whole numbers from ", base, if (!is.null(n)) c(" to ", as_labels(n - 1 + base)), "; see ",
      name_rows(rows), ". If they are codes, convert them to text."
    )
  }
  if (is.null(n) && max(both, 0) > 2 * length(unique(both))) {
    abort(
      "graph", "The edges run up to ", as_labels(max(both)), " but use only ", length(unique(both)), " numbers. ",
      "If they are codes, list the areas in `names` or convert them to text; if the rest are islands, give `n`."
    )
  }
  both + 1 - base
}

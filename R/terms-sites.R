# Terms whose index is a place: sf points, `cbind(x, y)`, or numbers on a line.
#
# The index picks one of the distinct sites, which the term's `info` keeps as `points`. A term whose nodes are not the
# sites has a `basis` in its spec: triplets, with a row for each site and a column for each node.

is_coordinates <- function(x) is_geometry(x) || NCOL(x) > 1L

# Terms on one set of coordinates are told apart by their weights, group or replicate, as in `geometry:day`.
name_site_terms <- function(terms) {
  names <- vapply(terms, `[[`, "", "name")
  for (k in which(duplicated(names))) {
    if (terms[[k]]$model == "st" || !is_coordinates(terms[[k]]$columns[[1L]])) next
    others <- c(terms[[k]]$variables[-1L], vapply(terms[[k]]$expressions[-1L], index_name, ""))
    names[k] <- paste(c(names[k], others), collapse = ":")
    terms[[k]]$name <- names[k] <- make.unique(names[seq_len(k)])[k]
  }
  terms
}

# The distinct `points` of a term's index, and each row's `index` among them. `like` is as in read_points().
term_sites <- function(term, context, like = NULL) {
  x <- check_rows(term$columns[[1L]], term$variables[1L], context$rows)
  points <- index_points(x, term$variables[1L], term$options[["longlat"]], like)
  absent <- is.na(rowSums(points$xy))
  if (all(absent)) abort("data", "`", term$variables[1L], "` is missing in every row.")
  # Stacks and joint models leave a term out of whole blocks of rows in this way.
  left_out <- function(family) !is.na(family$y) & all(absent[!is.na(family$y)])
  excused <- context$projected || context$na == "zero"
  if (!excused) refuse_unplaced(absent & !Reduce(`|`, lapply(context$families, left_out)), term$variables[1L])
  site_index(points)
}

index_points <- function(x, name, longlat = NULL, like = NULL) {
  if (inherits(x, c("Date", "POSIXct"))) x <- as.double(x)
  read_points(x, name, longlat, like, missing = TRUE)
}

refuse_unplaced <- function(absent, name) {
  if (!any(absent)) return(invisible())
  abort(
    "data", "`", name, "` has missing coordinates in ", name_rows(which(absent)),
    ". Fill in or drop those rows, or set `na.covariates = \"zero\"` to leave the term out of them."
  )
}

# The sites of `points`, after those of `known`. A row without coordinates has no site.
site_index <- function(points, known = NULL) {
  placed <- !is.na(rowSums(points$xy))
  points$xy <- rbind(known$xy, points$xy[placed, , drop = FALSE])
  sites <- distinct_sites(points)
  own <- sites$site[NROW(known$xy) + seq_len(sum(placed))]
  list(points = sites$points, index = replace(rep(NA_integer_, length(placed)), placed, own))
}

# As term_sites(), for the rows of `newdata`. The fit's sites keep their numbers, and new ones follow them.
new_sites <- function(code, spec, info, context) {
  data <- context$data
  # Points have one geometry, whatever it is called.
  plain <- all(all.names(code) %in% c("cbind", all.vars(code))) && !any(all.vars(code) %in% names(data))
  by_geometry <- plain && inherits(data, "sf") && ncol(info$points$xy) == 2L
  x <- if (by_geometry) sf::st_geometry(data) else evaluate_both(code, context)$new
  points <- index_points(x, index_name(code), like = info$points)
  if (context$na != "zero" && !anyNA(spec$index)) refuse_unplaced(is.na(rowSums(points$xy)), index_name(code))
  site_index(points, info$points)
}

# The coordinates of each new row.
new_coordinates <- function(spec, info, context) {
  sites <- new_sites(info$expressions$columns[[1L]], spec, info, context)
  sites$points$xy[sites$index, , drop = FALSE]
}

basis_triplets <- function(a) c(triplets(a, "basis", "a term"), list(rows = nrow(a)))

# The matrix that takes a term's `size` nodes to its effect on each row.
term_loadings <- function(spec, size) {
  used <- which(!is.na(spec$index))
  weights <- (spec$weights %||% rep(1, length(spec$index)))[used]
  dims <- c(length(spec$index), size)
  if (is.null(spec$basis)) return(Matrix::sparseMatrix(used, term_nodes(spec, size)[used], x = weights, dims = dims))
  basis <- Matrix::sparseMatrix(spec$basis$i, spec$basis$j, x = spec$basis$x, dims = c(spec$basis$rows, spec$size))
  own <- triplets(basis[spec$index[used], , drop = FALSE], "basis", "a term")
  before <- copy_starts(spec, size)[used] - 1
  Matrix::sparseMatrix(used[own$i], before[own$i] + own$j, x = weights[own$i] * own$x, dims = dims)
}

# For each row, the first node of its group and replicate.
copy_starts <- function(spec, size) term_nodes(replace(spec, "index", list(0 * spec$index + 1)), size)

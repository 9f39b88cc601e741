# Matrices that users give to a term, as the triplets that the engine reads.

triplets <- function(x, name, label) {
  if (is.matrix(x) && (is.numeric(x) || is.logical(x))) {
    at <- which(x != 0 | is.na(x))
    entries <- list(i = (at - 1L) %% nrow(x) + 1L, j = (at - 1L) %/% nrow(x) + 1L, x = as.double(x[at]))
  } else if (inherits(x, "Matrix")) {
    if (!inherits(x, "dgCMatrix")) x <- as_general_sparse(x)
    entries <- list(i = x@i + 1L, j = rep.int(seq_len(ncol(x)), diff(x@p)), x = x@x)
  } else {
    abort("argument", "In ", label, ": `", name, "` must be a numeric matrix, dense or sparse.")
  }
  if (!all(is.finite(entries$x))) abort("argument", "In ", label, ": `", name, "` holds missing or infinite values.")
  entries
}

# One triangle. As in R-INLA, a matrix that has only one triangle filled in is taken to be symmetric.
symmetric_spec <- function(x, label) {
  entries <- triplets(x, "Cmatrix", label)
  if (nrow(x) != ncol(x)) {
    abort("argument", "In ", label, ": `Cmatrix` must be square, not ", nrow(x), " by ", ncol(x), ".")
  }
  large <- abs(entries$x) > 1e-13 * max(abs(entries$x), 0)
  lower <- which(large & entries$i > entries$j)
  upper <- which(large & entries$i < entries$j)
  if (length(lower) && length(upper)) check_symmetric(x, entries, lower, upper, label)
  keep <- if (length(lower)) entries$i >= entries$j else entries$i <= entries$j
  c(lapply(entries, `[`, keep), list(size = nrow(x)))
}

# Comparing the triangles' entries in order is much faster than subtracting the transpose.
check_symmetric <- function(x, entries, lower, upper, label) {
  tolerance <- 1e-8 * max(abs(entries$x))
  mirror <- upper[order(entries$i[upper], method = "radix")]
  same <- length(lower) == length(mirror) && all(
    entries$i[lower] == entries$j[mirror], entries$j[lower] == entries$i[mirror],
    abs(entries$x[lower] - entries$x[mirror]) <= tolerance
  )
  if (same) return(invisible())
  gap <- triplets(x - Matrix::t(x), "Cmatrix", label)
  k <- which.max(abs(gap$x))
  if (abs(gap$x[k]) > tolerance) {
    abort("argument", "In ", label, ": `Cmatrix` must be symmetric, but is not at [", gap$i[k], ", ", gap$j[k], "].")
  }
}

constraint_spec <- function(constraint, label) {
  if (is.null(constraint) || (is.list(constraint) && all(lengths(constraint) == 0L))) return(NULL)
  if (!is.list(constraint) || !setequal(names(constraint), c("A", "e"))) {
    abort("argument", "In ", label, ": `extraconstr` must be a list of a matrix `A` and a vector `e`.")
  }
  entries <- triplets(constraint$A, "extraconstr$A", label)
  if (!is.numeric(constraint$e) || !all(length(constraint$e) == nrow(constraint$A), is.finite(constraint$e))) {
    abort("argument", "In ", label, ": `extraconstr$e` must have one finite number for each row of `extraconstr$A`.")
  }
  c(entries, list(e = as.double(constraint$e), columns = ncol(constraint$A)))
}

# R-INLA's list of combinations, regrouped by the term or effect that each weight is on.
lincomb_spec <- function(lincomb, correlated) {
  if (!length(lincomb)) return(NULL)
  parts <- if (is.list(lincomb)) unlist(unname(lincomb), recursive = FALSE)
  well_formed <- function(part) {
    is.list(part) && length(names(part)) == 1L && is.list(part[[1L]]) && is.numeric(part[[1L]]$weight)
  }
  if (!is.list(parts) || !all(vapply(parts, well_formed, NA))) {
    abort("argument", "`lincomb` must be made by inla.make.lincomb() or inla.make.lincombs().")
  }
  owner <- rep(seq_along(lincomb), lengths(lincomb))
  weights <- lapply(parts, function(part) part[[1L]]$weight)
  indices <- lapply(parts, function(part) part[[1L]]$idx %||% rep(1L, length(part[[1L]]$weight)))
  by_name <- split(seq_along(parts), vapply(parts, names, ""))
  gather <- function(name, k) {
    list(name = name, i = rep(owner[k], lengths(weights[k])), j = unlist(indices[k]), x = unlist(weights[k]))
  }
  list(count = length(lincomb), correlated = correlated, parts = unname(Map(gather, names(by_name), by_name)))
}

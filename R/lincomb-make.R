#' Linear combinations of the latent field
#'
#' Builds the `lincomb` argument of [lagom()]. `inla.make.lincomb()` makes one combination and `inla.make.lincombs()`
#' one for each row of its arguments. Join results with `c()`, and rename them with `names()`.
#'
#' @param ... Numeric weights, each named after a fixed effect or a term's index, or one named list of them. `NA` counts
#'   as zero.
#'   * For `inla.make.lincomb()`: one number for a fixed effect, and a vector with a weight for each node of a term.
#'   * For `inla.make.lincombs()`: a vector for a fixed effect, and a dense or sparse matrix with a column for each node
#'     of a term. Each has one element or row for each combination.
#' @return A named list of combinations. Each is a list with an element `list(<name> = list(idx, weight))` for each
#'   argument; a fixed effect has no `idx`.
#' @examples
#' # The change from the first period to the third.
#' str(inla.make.lincomb(year = c(-1, 0, 1)))
#'
#' # The intercept plus each period's effect.
#' names(inla.make.lincombs("(Intercept)" = rep(1, 3), year = diag(3)))
#' @export
inla.make.lincomb <- function(...) {
  weights <- lincomb_arguments(list(...))
  list(lc = lincomb_parts(names(weights), lapply(weights, function(w) {
    if (inherits(w, "Matrix")) w <- as.vector(w)
    if (length(w) == 1L) list(weight = replace(w, is.na(w), 0L)) else nonzero_weights(w)
  })))
}

#' @rdname inla.make.lincomb
#' @export
inla.make.lincombs <- function(...) {
  weights <- lincomb_arguments(list(...))
  counts <- vapply(weights, NROW, 1L)
  n <- counts[[1L]]
  if (any(counts != n)) {
    abort(
      "argument", "Every argument needs one row or element for each combination, but ",
      enumerate(paste0("`", names(weights), "` has ", counts)), "."
    )
  }
  rows <- lapply(weights, lincomb_rows)
  combinations <- lapply(seq_len(n), function(k) lincomb_parts(names(weights), lapply(rows, `[[`, k)))
  # R-INLA pads a lone combination's number to ten digits.
  names(combinations) <- sprintf("lc%0*d", if (n == 1L) 10L else nchar(n), seq_len(n))
  combinations
}

lincomb_arguments <- function(weights) {
  if (length(weights) == 1L && is.null(names(weights)) && is.list(weights[[1L]])) weights <- as.list(weights[[1L]])
  if (!length(weights) || is.null(names(weights)) || !all(nzchar(names(weights)))) {
    abort("argument", "Name each set of weights after a fixed effect or a term's index, as in `year = c(-1, 1)`.")
  }
  Map(check_lincomb_weights, weights, names(weights))
}

check_lincomb_weights <- function(w, name) {
  if (inherits(w, "Matrix")) w <- inla.as.sparse(w)
  values <- if (isS4(w)) w@x else w
  if (!(is.numeric(values) || is.logical(values)) || any(NROW(w) == 0L, NCOL(w) == 0L, is.infinite(values))) {
    abort("argument", "The weights for `", name, "` must be finite numbers or NA.")
  }
  if (length(dim(w)) > 2L) abort("argument", "The weights for `", name, "` must be a vector or a matrix.")
  w
}

lincomb_parts <- function(names, parts) lapply(seq_along(names), function(k) stats::setNames(parts[k], names[k]))

nonzero_weights <- function(w) {
  idx <- which(w != 0)
  list(idx = idx, weight = w[idx])
}

lincomb_rows <- function(w) {
  if (isS4(w)) {
    known <- which(!is.na(w@x))
    return(lapply(split_by(known, w@i[known] + 1L, nrow(w)), function(k) list(idx = w@j[k] + 1, weight = w@x[k])))
  }
  if (is.matrix(w)) return(lapply(seq_len(nrow(w)), function(k) nonzero_weights(w[k, ])))
  w[is.na(w)] <- 0
  lapply(seq_along(w), function(k) list(weight = w[k]))
}

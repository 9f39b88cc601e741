# The matrix `A` of `control.predictor`: the responses see A times the predictor that the formula describes.
#
# The engine's rows are those of the responses, followed by the formula's own, which have no response and no family.

read_projection <- function(a, rows) {
  if (is.null(a)) return(NULL)
  entries <- triplets(a, "A", "`control.predictor`")
  if (nrow(a) != rows || !ncol(a)) {
    abort(
      "argument", "`control.predictor$A` is ", nrow(a), " by ", ncol(a), ", but it must have a row for each of the ",
      rows, " responses and a column for each row of the effects."
    )
  }
  c(entries, list(height = nrow(a), width = ncol(a)))
}

# `spec` has the families and weights of the responses, and the terms, fixed effects and offset of the formula's rows.
project_spec <- function(spec, a, offset) {
  before <- seq_len(a$height)
  after <- c(before, rep(NA, a$width))
  inner <- cbind(spec$offset, spec$fixed$x)
  outer <- matrix(0, a$height, ncol(inner))
  for (k in seq_len(ncol(inner))) outer[unique(a$i), k] <- rowsum(a$x * inner[a$j, k], a$i, reorder = FALSE)
  spec$offset <- c(outer[, 1L] + offset, spec$offset)
  spec$fixed$x <- rbind(outer[, -1L, drop = FALSE], spec$fixed$x)
  spec$terms <- lapply(spec$terms, subset_term, c(rep(NA, a$height), seq_len(a$width)))
  spec$families <- lapply(subset_families(spec$families, after), function(family) {
    given <- intersect(family_columns, names(Filter(length, family$options)))
    family$options[given] <- lapply(family$options[given], replace, -before, 1)
    family$own <- !is.na(after) & family[["own"]] %||% TRUE
    family
  })
  if (!is.null(spec$weights)) spec$weights <- c(spec$weights, numeric(a$width))
  c(spec, list(A = list(i = a$i, j = a$j + a$height, x = a$x, height = a$height)))
}

# The rows that stand for responses.
data_rows <- function(spec) seq_len(spec[["A"]]$height %||% length(spec$offset))

# The number of rows of each kind of predictor.
predictor_counts <- function(spec) {
  c(APredictor = spec[["A"]]$height, Predictor = length(spec$offset) - (spec[["A"]]$height %||% 0L))
}

predictor_names <- function(spec) {
  counts <- predictor_counts(spec)
  label <- function(name, n) sprintf(paste0(name, ".%0", nchar(n), "d"), seq_len(n))
  unlist(Map(label, names(counts), counts), use.names = FALSE)
}

# Renumbers the combinations' weights on either kind of predictor as the engine's rows.
project_lincomb <- function(lincomb, spec) {
  if (is.null(lincomb) || is.null(spec[["A"]])) return(lincomb)
  counts <- predictor_counts(spec)
  lincomb$parts <- lapply(lincomb$parts, function(part) {
    if (!part$name %in% names(counts)) return(part)
    if (!all(part$j %in% seq_len(counts[[part$name]]))) {
      abort("argument", "`lincomb` refers to rows of `", part$name, "` beyond its ", counts[[part$name]], ".")
    }
    if (part$name == "Predictor") part$j <- part$j + counts[["APredictor"]]
    replace(part, "name", "Predictor")
  })
  lincomb
}

check_no_projection <- function(fit, what) {
  if (!is.null(fit$.model$spec[["A"]])) {
    abort(
      "unsupported", what, " is not available for a fit with `control.predictor$A`. To predict, add rows to `A` ",
      "with a missing response, and refit."
    )
  }
}

# Tests for spatial and temporal autocorrelation that a model has left in its residuals.
#
# Smoothing makes neighbouring residuals negatively correlated when the model is right, so only positive correlation
# counts. A check fails if that is both beyond chance and large enough to matter.

chance_limit <- stats::qnorm(0.999)
negligible_correlation <- 0.05

# Returns a data frame of `check`, `value`, `ok`, `finding` and `next.step`, or NULL without a map or a time.
autocorrelation_checks <- function(fit) {
  # Behind a design matrix, a response has no one area or period.
  if (!is.null(fit$.model$spec[["A"]])) return(NULL)
  axes <- map_and_time(fit)
  maps <- Filter(function(axis) !is.null(axis$graph), axes$areas)
  if (!length(maps) && !length(axes$periods)) return(NULL)
  residuals <- stats::residuals(fit, "pearson")
  spatial <- lapply(maps, function(area) {
    from <- rep(seq_along(area$graph$nnbs), area$graph$nnbs)
    once <- from < area$graph$nbs
    test <- neighbour_correlation(residuals, area, axes$periods[1L][[1L]], from[once], area$graph$nbs[once])
    advice <- if (length(axes$periods)) "an st() term of type \"III\" or \"IV\"" else "a spatial term such as \"bym2\""
    correlation_check(test, "spatial autocorrelation", "Moran's I between neighbours", area$name, advice)
  })
  temporal <- lapply(axes$periods, function(period) {
    from <- seq_len(length(period$id) - 1L)
    test <- neighbour_correlation(residuals, period, axes$areas[1L][[1L]], from, from + 1L)
    advice <- if (length(axes$areas)) "an st() term of type \"II\" or \"IV\"" else "a rougher term such as \"ar1\""
    correlation_check(test, "temporal autocorrelation", "correlation between successive values", period$name, advice)
  })
  do.call(rbind, unname(c(spatial, temporal)))
}

# Moran's I over the pairs of levels `from` and `to` of `axis`, within each level of `within`, with its z score.
neighbour_correlation <- function(residuals, axis, within, from, to) {
  size <- length(axis$id)
  cell <- axis$index + size * ((within$index %||% 1) - 1)
  used <- is.finite(residuals) & !is.na(cell)
  if (!any(used)) return(NULL)
  sums <- rowsum(cbind(residuals[used], 1), cell[used])
  pooled <- sums[, 1L] / sqrt(sums[, 2L])
  cells <- matrix(NA_real_, size, max(length(within$id), 1L))
  cells[sort(unique(cell[used]))] <- pooled - mean(pooled)
  products <- cells[from, ] * cells[to, ]
  products <- products[!is.na(products)]
  if (length(products) < 3L || all(products == 0)) return(NULL)
  # Dividing by the products' own size makes the score hold for overdispersed and shrunken residuals alike.
  list(value = mean(products) / mean(cells^2, na.rm = TRUE), z = sum(products) / sqrt(sum(products^2)))
}

correlation_check <- function(test, check, statistic, variable, advice) {
  if (is.null(test)) return(NULL)
  ok <- test$z < chance_limit || test$value < negligible_correlation
  verdict <- if (ok) "no pattern is left" else "a pattern is left, so intervals may be too narrow"
  if (test$z < -chance_limit) verdict <- "negative, as smoothing makes it"
  data.frame(
    check = check, value = test$value, ok = ok,
    finding = paste0(
      "The residuals' ", statistic, " of `", variable, "` is ", sprintf("%.2f (z = %.1f)", test$value, test$z),
      ": ", verdict, "."
    ),
    next.step = if (ok) "" else paste0("Add ", advice, ", or the covariate that is missing.")
  )
}

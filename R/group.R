#' Bin a covariate
#'
#' Replaces each value by the median of its bin, so that a smooth term such as `f(inla.group(x), model = "rw2")` has
#' few, well separated nodes.
#'
#' @param x A numeric vector. `NA` stays `NA`.
#' @param n A whole number: the number of bins. Empty bins and tied quantiles leave fewer.
#' @param method `"cut"` for bins of equal width, or `"quantile"` for bins with about equally many values.
#' @param idx.only `TRUE` to return the bins' numbers in place of their medians.
#' @return A numeric vector as long as `x`.
#' @examples
#' table(inla.group(cars$speed, n = 5))
#' table(inla.group(cars$speed, n = 5, method = "quantile", idx.only = TRUE))
#' @export
inla.group <- function(x, n = 25, method = c("cut", "quantile"), idx.only = FALSE) {
  if (missing(x) || !is.numeric(x)) abort("argument", "`x` must be a numeric vector.")
  check_count(n, "n", most = 1e6)
  method <- match_choice(method, c("cut", "quantile"), "method")
  check_flag(idx.only, "idx.only")
  infinite <- which(is.infinite(x))
  if (length(infinite)) abort("data", "`x` is infinite in ", name_rows(infinite), ". Use a finite value or NA.")
  result <- as.double(x)
  known <- which(!is.na(result))
  if (!length(known)) return(result)
  values <- result[known]
  bin <- rep(1L, length(values))
  if (n > 1 && method == "cut") {
    bin <- cut(values, n, labels = FALSE)
  } else if (n > 1) {
    breaks <- unique(stats::quantile(values, c(0, stats::ppoints(n - 1), 1), names = FALSE))
    if (length(breaks) > 1L) bin <- cut(values, breaks, labels = FALSE, include.lowest = TRUE)
  }
  result[known] <- if (idx.only) bin else vapply(split_by(values, bin, max(bin)), stats::median, 1)[bin]
  result
}

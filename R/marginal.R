#' Work with a posterior marginal
#'
#' Density, distribution function, quantiles, draws, expectations, mode, shortest interval, change of variable,
#' interpolation and summary of a marginal such as `fit$marginals.fixed[[1]]`.
#'
#' The log density is interpolated by a cubic spline, on a log or logit scale where that fits the points better, and is
#' zero outside their range. Points with an `NA` density are left out. `inla.dmarginal()`, `inla.smarginal()` and
#' `inla.tmarginal()` keep the scale of the densities given; the others normalise them.
#'
#' @param marginal A numeric matrix with two columns, values and densities, or a list of numeric vectors `x` and `y`.
#' @param x,q Numeric vectors of values.
#' @param p A numeric vector of probabilities.
#' @param n A whole number: the draws to make, or the points of the transformed marginal.
#' @param log `TRUE` for log densities.
#' @param normalize `FALSE` to integrate the densities as they are, without scaling the total to 1.
#' @param len A whole number: the least number of points used for integration.
#' @param fun A vectorised function, or its name. For `inla.emarginal()` it may return several results end to end, as
#'   `function(x) c(x, x^2)` does. For `inla.tmarginal()` it must be increasing or decreasing.
#' @param ... Further arguments of `fun`.
#' @param h.diff A positive number: the step for differentiating `fun`, relative to the marginal's local scale.
#' @param method Where the new points lie: at quantiles that reach far into both tails (`"quantile"`), or evenly over
#'   the original range (`"linear"`).
#' @param extrapolate A number, 0 or more: the share of the range to add at each end, with exponential tails.
#' @param keep.type `TRUE` to return a matrix when `marginal` is one.
#' @param factor A whole number: the points returned for each point given.
#' @param silent `TRUE` to print nothing.
#' @return A numeric vector, except for:
#'   * `inla.hpdmarginal()`: a matrix with columns `low` and `high` and rows such as `level:0.95`;
#'   * `inla.tmarginal()`: a marginal, as a matrix if `marginal` is one and otherwise as a list;
#'   * `inla.smarginal()`: a list of `x` and `y`;
#'   * `inla.zmarginal()`: invisibly, a list of `mean`, `sd`, `quant0.025`, `quant0.25`, `quant0.5`, `quant0.75` and
#'     `quant0.975`.
#' @examples
#' x <- exp(seq(-4, 3, length.out = 50))
#' precision <- cbind(x = x, y = dgamma(x, shape = 4, rate = 2))
#'
#' inla.qmarginal(c(0.025, 0.5, 0.975), precision)
#' 1 - inla.pmarginal(3, precision)
#' inla.emarginal(function(x) c(x, x^2), precision)
#' inla.hpdmarginal(0.95, precision)
#'
#' deviation <- inla.tmarginal(function(x) 1 / sqrt(x), precision)
#' inla.zmarginal(deviation)
#' plot(deviation, type = "l")
#' @name inla.marginal
NULL

#' @rdname inla.marginal
#' @export
inla.dmarginal <- function(x, marginal, log = FALSE) {
  if (!is.numeric(x)) abort("argument", "`x` must be numeric.")
  check_flag(log, "log")
  density <- spline_log_density(marginal_spline(marginal), x)
  if (log) density else exp(density)
}

#' @rdname inla.marginal
#' @export
inla.pmarginal <- function(q, marginal, normalize = TRUE, len = 2048L) {
  if (!is.numeric(q)) abort("argument", "`q` must be numeric.")
  check_flag(normalize, "normalize")
  check_count(len, "len", most = 1e7)
  grid <- marginal_grid(marginal_spline(marginal), len)
  stats::approx(grid$x, grid$cdf, as.vector(q), rule = 2L, ties = "ordered")$y * (if (normalize) 1 else grid$total)
}

#' @rdname inla.marginal
#' @export
inla.qmarginal <- function(p, marginal, len = 2048L) {
  check_probabilities(p)
  check_count(len, "len", most = 1e7)
  grid_quantile(marginal_grid(marginal_spline(marginal), len), p)
}

#' @rdname inla.marginal
#' @export
inla.rmarginal <- function(n, marginal) {
  check_count(n, "n", least = 0L)
  inla.qmarginal(stats::runif(n), marginal)
}

#' @rdname inla.marginal
#' @export
inla.emarginal <- function(fun, marginal, ...) {
  fun <- as_marginal_function(fun, parent.frame())
  grid <- marginal_grid(marginal_spline(marginal))
  values <- fun(grid$x, ...)
  if (!(is.numeric(values) || is.logical(values)) || !length(values) || length(values) %% length(grid$x)) {
    abort("argument", "`fun` must return a number for each value it is given, or several such vectors end to end.")
  }
  colSums(matrix(values, length(grid$x)) * grid$weight)
}

#' @rdname inla.marginal
#' @export
inla.mmarginal <- function(marginal) {
  spline <- marginal_spline(marginal)
  spline$axis$from(refine_minimum(function(u) -spline$log_density(u), spline$u))
}

#' @rdname inla.marginal
#' @export
inla.hpdmarginal <- function(p, marginal, len = 2048L) {
  check_probabilities(p)
  if (anyNA(p) || !length(p)) abort("argument", "`p` must hold at least one probability, and no NA.")
  check_count(len, "len", most = 1e7)
  grid <- marginal_grid(marginal_spline(marginal), len)
  ends <- vapply(p, function(level) {
    width <- function(below) grid_quantile(grid, pmin(below + level, 1)) - grid_quantile(grid, below)
    below <- refine_minimum(width, seq(0, 1 - level, length.out = 101L))
    grid_quantile(grid, c(below, min(below + level, 1)))
  }, numeric(2L))
  matrix(t(ends), ncol = 2L, dimnames = list(paste0("level:", format(p, digits = 6L, trim = TRUE)), c("low", "high")))
}

#' @rdname inla.marginal
#' @export
inla.tmarginal <- function(fun, marginal, n = 2048L, h.diff = .Machine$double.eps^(1 / 3),
                           method = c("quantile", "linear")) {
  fun <- as_marginal_function(fun, parent.frame())
  check_count(n, "n", least = 3L, most = 1e7)
  check_positive(h.diff, "h.diff")
  method <- match_choice(method, c("quantile", "linear"), "method")
  spline <- marginal_spline(marginal)
  ends <- range(spline$x)
  x <- if (method == "linear") {
    seq(ends[1L], ends[2L], length.out = n)
  } else {
    # Evenly spaced probabilities would cut off the tails and shrink every later variance.
    grid_quantile(marginal_grid(spline), stats::pnorm(seq(-5, 5, length.out = n)))
  }
  gap <- pmin(c(diff(x), Inf), c(Inf, diff(x)))
  step <- gap * min(h.diff * n, 0.5)
  above <- pmin(x + step, ends[2L])
  below <- pmax(x - step, ends[1L])
  values <- finite_values(fun, x)
  density <- exp(spline_log_density(spline, x)) * (above - below) / abs(as.vector(fun(above) - fun(below)))
  # A bounded function can round to a constant far in a tail.
  kept <- which(is.finite(density) & !duplicated(values))
  if (values[1L] > values[n]) kept <- rev(kept)
  if (length(kept) < 3L || (is.unsorted(values) && is.unsorted(rev(values)))) {
    abort("argument", "`fun` must be increasing or decreasing here. If not, apply it to inla.rmarginal()'s draws.")
  }
  if (is.matrix(marginal)) cbind(x = values[kept], y = density[kept]) else list(x = values[kept], y = density[kept])
}

#' @rdname inla.marginal
#' @export
inla.smarginal <- function(marginal, log = FALSE, extrapolate = 0, keep.type = FALSE, factor = 15L) {
  check_flag(log, "log")
  check_flag(keep.type, "keep.type")
  check_count(factor, "factor", most = 1e4)
  if (!is_one_number(extrapolate) || extrapolate < 0) abort("argument", "`extrapolate` must be one number, 0 or more.")
  spline <- marginal_spline(marginal)
  knots <- length(spline$u)
  n <- factor * knots
  u <- stats::approx(seq_len(knots), spline$u, n = n)$y
  x <- spline$axis$from(u)
  y <- spline$log_density(u)
  if (extrapolate > 0) {
    beyond <- extrapolate * (x[n] - x[1L]) * seq_len(factor) / factor
    decay <- pmin(c((y[1L] - y[2L]) / (x[2L] - x[1L]), (y[n] - y[n - 1L]) / (x[n] - x[n - 1L])), 0)
    y <- c(y[1L] + decay[1L] * rev(beyond), y, y[n] + decay[2L] * beyond)
    x <- c(x[1L] - rev(beyond), x, x[n] + beyond)
  }
  if (!log) y <- exp(y)
  if (keep.type && is.matrix(marginal)) cbind(x = x, y = y) else list(x = x, y = y)
}

#' @rdname inla.marginal
#' @export
inla.zmarginal <- function(marginal, silent = FALSE) {
  check_flag(silent, "silent")
  grid <- marginal_grid(marginal_spline(marginal))
  mean <- sum(grid$weight * grid$x)
  p <- c(0.025, 0.25, 0.5, 0.75, 0.975)
  values <- c(mean, sqrt(sum(grid$weight * (grid$x - mean)^2)), grid_quantile(grid, p))
  if (!silent) {
    writeLines(paste(format(c("Mean", "Stdev", paste("Quantile ", p))), vapply(values, format, "", digits = 6L)))
  }
  invisible(stats::setNames(as.list(values), c("mean", "sd", paste0("quant", p))))
}

finite_values <- function(fun, x) {
  values <- fun(x)
  if (!is.numeric(values) || length(values) != length(x) || !all(is.finite(values))) {
    ends <- signif(range(x), 4L)
    abort("argument", "`fun` must return a finite number for each value from ", ends[1L], " to ", ends[2L], ".")
  }
  as.vector(values)
}

check_probabilities <- function(p) {
  if (!is.numeric(p) || any(p < 0 | p > 1, na.rm = TRUE)) abort("argument", "`p` must hold probabilities from 0 to 1.")
}

as_marginal_function <- function(fun, env) {
  if (is.character(fun) && length(fun) == 1L && nzchar(fun)) fun <- get0(fun, env, mode = "function")
  if (!is.function(fun)) abort("argument", "`fun` must be a function or the name of one.")
  fun
}

# Markov fields with a 5 by 5 neighbourhood that imitate an isotropic correlation (Rue and Tjelmeland 2002).
#
# With s and t the eigenvalues of the second differences along the two axes, the precision's eigenvalues are a symmetric
# polynomial with the terms 1, s + t, s^2 + t^2, s t, s t (s + t) and (s t)^2. Ranges are in pixels.

stencil_ladder <- 2^seq(0, 10, 0.5)

# Six coefficients for each of `count` log-spaced ranges between the `limits`, and the worst error of each correlation.
fit_stencils <- function(limits, covariance, smoothness, count = 101L) {
  key <- paste("stencils", covariance, smoothness)
  machine[[key]] <- machine[[key]] %||% climb_ladder(stencil_target(covariance, smoothness))
  ladder <- machine[[key]]
  ranges <- exp(seq(log(limits[1L]), log(limits[2L]), length.out = if (limits[2L] > limits[1L]) count else 2L))
  between <- function(shape) stats::approx(log(stencil_ladder), shape, log(ranges), rule = 2L)$y
  shapes <- apply(ladder$shapes, 1L, between)
  coefficients <- vapply(seq_along(ranges), function(k) {
    spectrum <- stencil_spectrum(ranges[k])
    shape <- c(1, shapes[k, ])
    shape * spectrum$scales * sum(spectrum$areas / spectrum$terms %*% shape)
  }, numeric(6L))
  near <- stencil_ladder > limits[1L] / 1.4 & stencil_ladder < limits[2L] * 1.4
  list(coefficients = coefficients, error = max(ladder$errors[near]))
}

# The correlation by distance over the range, at which it is exp(-3), or about 0.05.
stencil_target <- function(covariance, smoothness) {
  correlation <- function(u) correlation_at(u, covariance, smoothness)
  reach <- stats::uniroot(function(u) correlation(u) - exp(-3), c(0, 10), extendInt = "downX", tol = 1e-10)$root
  function(u) correlation(u * reach)
}

# Cells of frequency that are narrow where the spectrum changes fast, and the polynomial's terms in each, on `scales` at
# which their coefficients hardly depend on the range.
stencil_spectrum <- function(range, cells = 48L) {
  stretch <- asinh(range)
  frequency <- function(share) pi * sinh(stretch * share) / sinh(stretch)
  edges <- frequency(seq(0, 1, length.out = cells + 1L))
  middles <- (edges[-1L] + edges[-cells - 1L]) / 2
  k <- (range / 3)^2
  scales <- c(1, k, k^2, k^2, k^2 / 8, k^2 / 16)
  list(edges = edges, areas = c(tcrossprod(diff(edges) / pi)), terms = stencil_terms(middles, scales), scales = scales)
}

stencil_terms <- function(frequencies, scales) {
  s <- rep(4 * sin(frequencies / 2)^2, length(frequencies))
  t <- rep(s[seq_along(frequencies)], each = length(frequencies))
  cbind(1, s + t, s^2 + t^2, s * t, s * t * (s + t), (s * t)^2) %*% diag(scales)
}

# Each range starts from the last one's fit.
climb_ladder <- function(target) {
  fits <- Reduce(
    function(last, range) fit_stencil(range, target, last$shape), rev(stencil_ladder),
    list(shape = c(1.5, 0.1, 0.2, 0, 0)), accumulate = TRUE
  )
  fits <- rev(fits[-1L])
  list(shapes = vapply(fits, `[[`, numeric(5L), "shape"), errors = vapply(fits, `[[`, 0, "error"))
}

# Damped Gauss-Newton steps on weighted squares. The weights start like 1 / distance, and shift towards the largest
# errors (Lawson's method).
fit_stencil <- function(range, target, start) {
  problem <- stencil_problem(range, target)
  weights <- problem$weights
  # Some coefficients hardly matter, and this keeps them smooth along the ladder.
  tether <- 1e-5
  loss <- function(fit) if (fit$valid) sum(weights * fit$gaps^2) + tether * sum((fit$shape - start)^2) else Inf
  fit <- problem$assess(start)
  if (!fit$valid) fit <- problem$assess(pmax(start, 0))
  best <- fit
  for (iteration in 1:20) {
    slopes <- problem$slopes(fit)
    normal <- crossprod(slopes, weights * slopes) + diag(tether, 5L)
    descent <- drop(crossprod(slopes, weights * fit$gaps)) + tether * (fit$shape - start)
    for (damping in c(1e-9, 10^(-4:2))) {
      moved <- problem$assess(fit$shape - solve(normal + damping * diag(diag(normal)), descent))
      if (loss(moved) < loss(fit)) break
    }
    if (loss(moved) < loss(fit)) fit <- moved
    if (fit$error < best$error) best <- fit
    weights <- proportions(weights * sqrt(abs(fit$gaps) + 0.1 * fit$error))
  }
  best[c("shape", "error")]
}

# The `gaps` between a shape's correlations and the target's on a grid of lags, and their `slopes` in the shape.
stencil_problem <- function(range, target) {
  spectrum <- stencil_spectrum(range)
  lags <- unique(round(max(2 * range, 4) * seq(0, 1, length.out = 24L)^1.5))
  waves <- t(diff(sin(outer(spectrum$edges, lags)))) / lags
  waves[1L, ] <- diff(spectrum$edges)
  covariance <- function(density) c(waves %*% tcrossprod(matrix(density, ncol(waves)), waves))
  distance <- c(sqrt(outer(lags^2, lags^2, `+`)))
  wanted <- target(distance / range)
  # Good fits bring the eigenvalues close to zero at high frequencies, where the cells would miss a dip. So they must
  # stay above a share of what the positive coefficients alone give.
  guard <- stencil_terms(seq(0, pi, length.out = 25L), spectrum$scales)
  assess <- function(shape) {
    density <- 1 / drop(spectrum$terms %*% c(1, shape))
    values <- covariance(density)
    gaps <- values / values[1L] - wanted
    valid <- all(density > 0, guard %*% c(1, shape) > 0.003 * guard %*% pmax(c(1, shape), 0))
    list(shape = shape, density = density, values = values, gaps = gaps, valid = valid, error = max(abs(gaps)))
  }
  slopes <- function(fit) {
    raw <- -apply(spectrum$terms[, -1L] * fit$density^2, 2L, covariance)
    (raw - outer(fit$values / fit$values[1L], raw[1L, ])) / fit$values[1L]
  }
  widths <- diff(lags)[pmin(seq_along(lags), length(lags) - 1L)]
  list(assess = assess, slopes = slopes, weights = proportions(c(tcrossprod(widths)) / pmax(distance, 1)))
}

# The posterior of a station model's hyperparameters, with fields and coefficients integrated out, and its mode.
#
# A problem holds `parameters` (see station_parameters()), the `coefficients`' prior, `starts` with a named row for each
# hyperparameter, and `likelihood(values)`. That returns the engine's `log.determinant` and `products` for each column,
# and the `centre` of the coefficients whose trend it took off the response.

# The `log` posterior at columns of `theta`, and the coefficients' conditional `mean` and the `roots` of their
# covariance.
station_density <- function(problem, theta, cell) {
  values <- station_values(problem$parameters, theta, cell)
  parts <- problem$likelihood(values)
  given <- lapply(seq_len(ncol(values)), function(k) {
    integrate_coefficients(parts$products[, k], parts$centre[, k], problem$coefficients)
  })
  free <- problem$parameters$free
  prior <- Reduce(`+`, lapply(seq_along(free), function(k) free[[k]]$log_density(theta[k, ])), 0)
  log <- prior + vapply(given, `[[`, 0, "log") - parts$log.determinant / 2
  list(
    log = replace(log, !is.finite(log), -Inf), values = values, mean = do.call(cbind, lapply(given, `[[`, "mean")),
    roots = lapply(given, `[[`, "root")
  )
}

integrate_coefficients <- function(products, centre, prior) {
  p <- length(centre)
  products <- matrix(products, p + 1L)
  factor <- tryCatch(chol(products[1:p, 1:p] + prior$precision), error = function(e) NULL)
  if (is.null(factor)) return(list(log = -Inf, mean = centre, root = diag(0, p)))
  pull <- c(prior$precision %*% (prior$mean - centre))
  root <- backsolve(factor, diag(p))
  white <- crossprod(root, products[1:p, p + 1L] + pull)
  squares <- products[p + 1L, p + 1L] + sum(pull * (prior$mean - centre)) - sum(white^2)
  list(log = -squares / 2 - sum(log(diag(factor))), mean = centre + c(root %*% white), root = root)
}

# The best of the problem's starts, on the unbounded scale.
station_start <- function(problem, cell) {
  free <- problem$parameters$free
  theta <- matrix(0, length(free), ncol(problem$starts))
  for (k in seq_along(free)) theta[k, ] <- free[[k]]$theta(problem$starts[names(free)[k], ])
  log <- station_density(problem, theta, cell)$log
  if (!any(is.finite(log))) {
    abort("numerical", "The covariance cannot be factored at any start. Check `fixed`, or change `covariance`.")
  }
  theta[, which.max(log)]
}

# The value, gradient and negative Hessian of `f` in units of the columns of `steps`. All points go in one batch.
finite_curvature <- function(f, at, steps, crossed = TRUE) {
  d <- length(at)
  pairs <- if (crossed && d > 1L) utils::combn(d, 2L) else matrix(0L, 2L, 0L)
  both <- steps[, pairs[1L, ], drop = FALSE] + steps[, pairs[2L, ], drop = FALSE]
  values <- f(at + cbind(0, steps, -steps, both, -both))
  rise <- pmax(values[-1L] - values[1L], -1e12)
  bend <- -(rise[1:d] + rise[d + 1:d])
  hessian <- diag(bend, d)
  joint <- -rowSums(matrix(rise[-seq_len(2L * d)], ncol = 2L))
  hessian[t(pairs)] <- hessian[t(pairs[2:1, , drop = FALSE])] <- (joint - bend[pairs[1L, ]] - bend[pairs[2L, ]]) / 2
  list(value = values[1L], gradient = (rise[1:d] - rise[d + 1:d]) / 2, hessian = hessian)
}

# Quasi-Newton steps, in units of each coordinate's curvature at the start.
climb_posterior <- function(f, start) {
  d <- length(start)
  first <- finite_curvature(f, start, diag(0.02, d), crossed = FALSE)
  unit <- 1 / sqrt(pmax(abs(diag(first$hessian)) / 0.02^2, 1))
  last <- NULL
  loss <- function(theta) {
    last <<- list(theta = theta + 0, value = f(cbind(theta)))
    -last$value
  }
  slope <- function(theta) {
    if (!identical(theta, last$theta)) loss(theta)
    pmin(-(f(theta + diag(0.002 * unit, d)) - last$value) / (0.002 * unit), 1e12)
  }
  control <- list(rel.tol = min(1e-3 / abs(first$value), 1e-5), iter.max = 200L, eval.max = 400L)
  low <- start - 20
  found <- stats::nlminb(start, loss, slope, scale = 1 / unit, control = control, lower = low, upper = low + 40)
  list(mode = found$par, unit = unit)
}

# The `mode` for one column of the grid, a `root` of the covariance there, the `top` log density, and whether the search
# `converged`. Newton steps finish the search, each measuring the curvature along the axes that the last one found.
station_mode <- function(problem, cell, start = NULL) {
  f <- function(theta) station_density(problem, theta, cell)$log
  start <- start %||% station_start(problem, cell)
  if (!length(start)) return(list(mode = start, root = diag(0, 0L), top = f(matrix(0, 0L, 1L)), converged = TRUE))
  if (!is.finite(f(cbind(start)))) start <- station_start(problem, cell)
  found <- climb_posterior(f, start)
  mode <- found$mode
  root <- diag(found$unit, length(mode))
  for (round in 1:6) {
    here <- finite_curvature(f, mode, 0.1 * root)
    axes <- eigen(here$hessian / 0.01, symmetric = TRUE)
    turn <- sweep(axes$vectors, 2L, sqrt(pmax(abs(axes$values), 1e-6)), "/")
    root <- root %*% turn
    root <- sweep(root, 2L, pmax(sqrt(colSums(root^2)) / 5, 1), "/")
    step <- crossprod(turn, here$gradient / 0.1)
    converged <- all(axes$values > 0) && sum(step^2) < 0.02
    trials <- mode + c(root %*% step) %o% (if (converged) 1 else c(0, 0.1, 0.4, 1))
    heights <- f(trials)
    mode <- trials[, which.max(heights)]
    if (converged) break
  }
  list(mode = mode, root = principal_root(root), top = max(heights), converged = converged)
}

# Principal axes with fixed signs, so that the points on them do not depend on the path of the search.
principal_root <- function(root) {
  axes <- svd(root, nv = 0L)
  sweep(axes$u, 2L, axes$d * apply(axes$u, 2L, function(axis) sign(axis[which.max(abs(axis))])), "*")
}

# A proposal for each column of the grid: its mode, its approximate `share` of the posterior, and the factors `low` and
# `high` that stretch each axis of `root` to match the fall of the density on that side.
station_proposals <- function(problem) {
  parts <- list()
  for (cell in seq_len(ncol(problem$parameters$grid))) {
    part <- station_mode(problem, cell, if (cell > 1L) parts[[cell - 1L]]$mode)
    d <- length(part$mode)
    fall <- if (d) part$top - station_density(problem, part$mode + 2 * cbind(-part$root, part$root), cell)$log
    stretch <- matrix(pmin(pmax(sqrt(2 / pmax(fall, 1e-3)), 0.25), 2.5), d, 2L)
    part[c("cell", "low", "high")] <- list(cell, stretch[, 1L], stretch[, 2L])
    part$share <- part$top + log_volume(part$root) + sum(log(rowMeans(stretch)))
    parts[[cell]] <- part
  }
  shares <- weights_from_logs(vapply(parts, `[[`, 0, "share"))
  Map(function(part, share) replace(part, "share", share), parts, shares)
}

log_volume <- function(root) if (length(root)) determinant(root)$modulus[[1L]] else 0

weights_from_logs <- function(logs) proportions(exp(logs - max(logs)))

# The points `theta` that standard variates `z` stand for, and the log of the `volume` that each is stretched to.
proposed_points <- function(part, z) {
  stretch <- (z < 0) * part$low + (z >= 0) * part$high
  list(theta = part$mode + part$root %*% (z * stretch), volume = log_volume(part$root) + colSums(log(stretch)))
}

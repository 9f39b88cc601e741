# Gaussian lattice models: their precisions, and exact maximum likelihood.
#
# A process has the `start` of its weights, and `at(weights)`, which gives NULL if they make no valid model and else the
# `precision` at unit variance and its `log.determinant`. `nodes` places the rows of the data in that matrix.

lattice_process <- function(lattice) {
  axes <- c(colnames(lattice$points$xy), "y")[1:2]
  if (lattice$weights == "axes" && length(unique(lattice$axis)) < 2L) {
    abort("data", "The sites have neighbours along one axis only. Use `weights = \"equal\"`.")
  }
  start <- switch(lattice$weights,
    none = numeric(), axes = stats::setNames(c(0, 0), paste("Weight along", axes)), c(Weight = 0)
  )
  if (anyNA(lattice$power)) start <- c(start, Power = 1)
  c(list(start = start), if (lattice$model == "geometric") geometric_process(lattice) else autoregression(lattice))
}

axis_weights <- function(weights) rep_len(c(weights, if (!length(weights)) 0), 2L)

geometric_process <- function(lattice) {
  sides <- apply(lattice$cells, 2L, max)
  chain <- function(b, n) {
    before <- seq_len(n - 1L)
    diagonal <- 1 + b^2 * (1 - (seq_len(n) == 1L) - (seq_len(n) == n))
    Matrix::sparseMatrix(c(seq_len(n), before), c(seq_len(n), before + 1L), x = c(diagonal, rep(-b, n - 1L)),
                         symmetric = TRUE)
  }
  at <- function(weights) {
    b <- axis_weights(weights) * (sides > 1)
    if (any(abs(b) >= 1)) return(NULL)
    list(
      precision = Matrix::kronecker(chain(b[2L], sides[2L]), chain(b[1L], sides[1L])),
      log.determinant = sum(rev(sides) * log1p(-b^2))
    )
  }
  list(at = at, nodes = lattice$cells[, 1L] + sides[1L] * (lattice$cells[, 2L] - 1))
}

autoregression <- function(lattice) {
  n <- lattice$n
  pattern <- Matrix::sparseMatrix(
    c(seq_len(n), pmin(lattice$from, lattice$to)), c(seq_len(n), pmax(lattice$from, lattice$to)),
    x = as.double(seq_len(n + length(lattice$from))), symmetric = TRUE
  )
  entries <- pattern@x
  spectrum <- rectangle_spectrum(lattice$cells)
  at <- function(weights) {
    pattern@x <- c(rep(1, n), -link_weights(lattice, weights))[entries]
    logs <- if (is.null(spectrum)) {
      sparse_log_determinant(sparse_factor(pattern))
    } else {
      values <- 1 - spectrum %*% axis_weights(weights)
      if (all(values > 0)) sum(log(values))
    }
    if (is.null(logs)) return(NULL)
    if (lattice$model == "car") return(list(precision = pattern, log.determinant = logs))
    list(precision = Matrix::crossprod(pattern), log.determinant = 2 * logs)
  }
  list(at = at, nodes = seq_len(n))
}

link_weights <- function(lattice, weights) {
  if (lattice$weights != "distance") return(axis_weights(weights)[lattice$axis %||% rep(1L, length(lattice$from))])
  weights[[1L]] * (lattice$distance / min(lattice$distance))^-c(weights[-1L], lattice$power)[[1L]]
}

# The eigenvalues of each axis's adjacency, if the cells fill a rectangle.
rectangle_spectrum <- function(cells) {
  if (is.null(cells)) return(NULL)
  sides <- apply(cells, 2L, max)
  if (prod(sides) == nrow(cells)) 2 * cospi(sweep(cells, 2L, sides + 1, "/"))
}

# NULL unless the matrix is positive definite. Matrix keeps factors with their matrix, where they could go stale.
sparse_factor <- function(precision) {
  precision <- Matrix::forceSymmetric(precision)
  precision@factors <- list()
  tryCatch(suppressWarnings(Matrix::Cholesky(precision, LDL = FALSE, super = FALSE)), error = function(e) NULL)
}

sparse_log_determinant <- function(factor) {
  if (!is.null(factor)) 2 * c(Matrix::determinant(factor, logarithm = TRUE, sqrt = TRUE)$modulus)
}

# The columns of `values`, which are known at the nodes `seen`, with their conditional means at the other nodes.
fill_lattice <- function(precision, seen, values) {
  filled <- matrix(0, nrow(precision), NCOL(values))
  filled[seen, ] <- values
  if (length(seen) == nrow(filled)) return(list(values = filled, log.determinant = 0))
  factor <- sparse_factor(precision[-seen, -seen, drop = FALSE])
  filled[-seen, ] <- -as.matrix(Matrix::solve(factor, as.matrix(precision %*% filled)[-seen, , drop = FALSE]))
  list(values = filled, log.determinant = sparse_log_determinant(factor), factor = factor)
}

# A function of the weights: the log likelihood as `value`, at the best `coefficients` and `variance`.
lattice_profile <- function(lattice, process, y) {
  seen <- which(!is.na(y))
  basis <- lattice$basis[seen, , drop = FALSE]
  y <- (y - lattice$offset)[seen]
  # Residuals keep the cross products well conditioned.
  plain <- c(crossprod(basis, y)) / length(seen)
  table <- cbind(basis, y - basis %*% plain)
  last <- ncol(table)
  function(weights) {
    state <- process$at(weights)
    if (is.null(state)) return(list(value = -Inf))
    filled <- fill_lattice(state$precision, process$nodes[seen], table)
    products <- crossprod(filled$values, as.matrix(state$precision %*% filled$values))
    root <- tryCatch(chol(products), error = function(e) NULL)
    if (is.null(root)) return(list(value = -Inf))
    variance <- root[last, last]^2 / length(seen)
    spread <- if (last > 1L) chol2inv(root, last - 1L) else diag(0)
    list(
      value = (state$log.determinant - filled$log.determinant - length(seen) * (log(2 * pi * variance) + 1)) / 2,
      coefficients = plain + c(spread %*% products[-last, last]), variance = variance, spread = variance * spread
    )
  }
}

# Central differences of `f` along the columns of `axes`, which are shortened until every point is valid.
weight_differences <- function(f, at, centre, axes) {
  for (attempt in 1:30) {
    steps <- if (ncol(axes) == 2L) cbind(axes, rowSums(axes)) else axes
    ahead <- apply(at + steps, 2L, f)
    behind <- apply(at - steps, 2L, f)
    bend <- 2 * centre - ahead - behind
    if (all(is.finite(bend))) break
    axes <- axes / 8
  }
  curvature <- if (ncol(axes) == 2L) matrix(c(bend, (bend[3L] - bend[1L] - bend[2L]) / 2)[c(1, 4, 4, 2)], 2L) else bend
  list(axes = axes, slope = ((ahead - behind) / 2)[seq_along(at)], curvature = as.matrix(curvature))
}

# Newton's method for one or two weights. Their best value is often within 1 / n of the edge of the valid region, so
# differences are taken a fiftieth of a standard error apart, along the axes of the last curvature.
climb_weights <- function(f, at, spacing = 0.02) {
  axes <- diag(1e-4, length(at))
  value <- f(at)
  for (iteration in 1:100) {
    local <- weight_differences(f, at, value, axes)
    if (!all(is.finite(local$curvature))) break
    shape <- eigen(local$curvature, symmetric = TRUE)
    whiten <- sweep(shape$vectors, 2L, sqrt(pmax(abs(shape$values), 1e-4 * spacing^2)), "/")
    errors <- local$axes %*% whiten
    gain <- c(crossprod(whiten, local$slope))
    axes <- spacing * errors
    if (sum(gain^2) < 1e-7 && all(abs(shape$values / spacing^2 - 1) < 0.5)) {
      return(list(at = at + c(errors %*% gain), errors = errors, converged = TRUE, iterations = iteration))
    }
    for (size in 2^-(0:30)) {
      moved <- at + size * c(errors %*% gain)
      reached <- f(moved)
      if (reached > value - 1e-7) break
    }
    if (!is.finite(reached)) break
    at <- moved
    value <- reached
  }
  list(at = at, errors = NA * axes, converged = FALSE, iterations = iteration)
}

maximise_lattice <- function(lattice, process, y, start = process$start) {
  profile <- lattice_profile(lattice, process, y)
  value <- function(weights) profile(weights)$value
  # Without dependence, the power of distance has no effect.
  if (anyNA(lattice$power)) start[1L] <- climb_weights(function(weight) value(c(weight, start[2L])), 0)$at
  found <- if (length(start)) climb_weights(value, start) else list(at = start, errors = diag(0), converged = TRUE)
  best <- profile(found$at)
  c(found, best, list(profile = profile, estimate = c(best$coefficients, found$at, Variance = best$variance)))
}

# The coefficients are orthogonal to the rest. The variance moves with the weights, and has an error of its own.
lattice_covariance <- function(found, count) {
  moved <- function(step) found$profile(found$at + step)$variance %||% NA
  slopes <- vapply(seq_along(found$at), function(k) {
    step <- 0.02 * found$errors[, k]
    if (anyNA(step)) NA else (moved(step) - moved(-step)) / 0.04
  }, 0)
  errors <- rbind(cbind(found$errors, numeric(length(slopes))), c(slopes, found$variance * sqrt(2 / count)))
  as.matrix(Matrix::bdiag(found$spread, tcrossprod(errors)))
}

fit_gaussian_lattice <- function(lattice, options) {
  refuse_unused(options[c("method", "group", "edges", "block")], "to a Gaussian model")
  errors <- match_choice(options$errors %||% "information", c("information", "bootstrap"), "errors")
  if (errors == "information") refuse_unused(options["replicates"], "without `errors = \"bootstrap\"`")
  if (lattice$weights == "distance") lattice$power <- distance_power(options$power %||% 1, lattice$distance)
  trend_residuals(lattice$y - lattice$offset, lattice$basis, lattice$response)
  process <- lattice_process(lattice)
  found <- maximise_lattice(lattice, process, lattice$y)
  count <- sum(!is.na(lattice$y))
  covariance <- if (errors == "information") {
    lattice_covariance(found, count)
  } else {
    lattice[c("coefficients", "hyper")] <- list(found$coefficients, c(found$at, found$variance))
    draw <- gaussian_lattice_sampler(lattice)
    refit <- function(k) maximise_lattice(lattice, process, draw(1L)[, 1L] + 0 * lattice$y, found$at)$estimate
    stats::cov(resampled_values(seq_len(options$replicates %||% 200L), refit, length(found$estimate)))
  }
  diagnostics <- list(
    method = "maximum likelihood", converged = found$converged, iterations = found$iterations,
    advice = "Add a trend to `formula`, or choose simpler `weights` or a fixed `power`."
  )
  likelihood <- structure(found$value, df = length(found$estimate), nobs = count, class = "logLik")
  notes <- sprintf(
    "Log likelihood %.2f, AIC %.2f. Standard errors from the %s.", likelihood, stats::AIC(likelihood), errors
  )
  c(lattice_result(lattice, found$estimate, covariance, diagnostics), list(.likelihood = likelihood, .notes = notes))
}

distance_power <- function(power, distances) {
  if (!identical(is.na(power), TRUE)) {
    check_positive(power, "power")
  } else if (max(distances) < 1.001 * min(distances)) {
    abort("data", "All neighbours are equally far apart, so `power` cannot be estimated. Widen `reach`.")
  }
  power
}

# The fitted `precision`, and the rows' `nodes` in it.
fitted_process <- function(lattice) {
  process <- lattice_process(lattice)
  last <- length(lattice$hyper)
  list(precision = process$at(lattice$hyper[-last])$precision / lattice$hyper[[last]], nodes = process$nodes)
}

# A function that draws `count` columns of values.
gaussian_lattice_sampler <- function(lattice) {
  process <- fitted_process(lattice)
  factor <- sparse_factor(process$precision)
  function(count) {
    noise <- matrix(stats::rnorm(nrow(process$precision) * count), ncol = count)
    draws <- Matrix::solve(factor, Matrix::solve(factor, noise, system = "Lt"), system = "Pt")
    lattice_mean(lattice) + as.matrix(draws)[process$nodes, , drop = FALSE]
  }
}

# The `mean` and, if `spread`, the `sd` of each row given every other value that was observed.
gaussian_conditionals <- function(lattice, spread) {
  process <- fitted_process(lattice)
  precision <- process$precision
  known <- !is.na(lattice$y)
  seen <- process$nodes[known]
  filled <- fill_lattice(precision, seen, (lattice$y - lattice_mean(lattice))[known])
  diagonal <- Matrix::diag(precision)[seen]
  if (!is.null(filled$factor)) {
    diagonal <- diagonal - inverse_forms(filled$factor, precision[-seen, seen, drop = FALSE])
  }
  mean <- lattice_mean(lattice) + filled$values[process$nodes]
  mean[known] <- mean[known] - as.matrix(precision %*% filled$values)[seen] / diagonal
  variance <- replace(NA * mean, known, 1 / diagonal)
  if (spread && !all(known)) {
    hidden <- seq_len(nrow(precision))[-seen]
    at <- match(process$nodes[!known], hidden)
    picks <- Matrix::sparseMatrix(at, seq_along(at), x = 1, dims = c(length(hidden), length(at)))
    variance[!known] <- inverse_forms(filled$factor, picks)
  }
  list(mean = mean, sd = sqrt(variance))
}

# b' Q^-1 b for each sparse column b, a few at a time.
inverse_forms <- function(factor, columns) {
  forms <- numeric(ncol(columns))
  used <- which(Matrix::colSums(abs(columns)) > 0)
  for (part in split(used, seq_along(used) %/% ceiling(2e6 / nrow(columns)))) {
    permuted <- Matrix::solve(factor, columns[, part, drop = FALSE], system = "P")
    forms[part] <- Matrix::colSums(Matrix::solve(factor, permuted, system = "L")^2)
  }
  forms
}

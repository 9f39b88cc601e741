# The fields of lagom_surface(), from its chains or from its grid of Gaussians.
#
# `wanted` holds the `counts`, the `prior`, the `threshold` and the `quantiles`.

# The free hyperparameters on their own scale, from a column of internal values for each draw.
surface_hyperparameters <- function(theta, prior) {
  range <- prior$limits[1L] * (prior$limits[2L] / prior$limits[1L])^stats::plogis(theta[2L, ])
  rbind(sigma = exp(theta[1L, ]), range = range)[prior$free, , drop = FALSE]
}

# Each area's log likelihood, for a vector or a matrix of log risks without the offset.
surface_log_likelihood <- function(counts, log_risks) {
  stats::dpois(counts$y, ifelse(counts$E > 0, counts$E, NA) * exp(log_risks), log = TRUE)
}

sampled_surface <- function(run, wanted) {
  counts <- wanted$counts
  parameters <- run$trace$parameters
  fixed <- `rownames<-`(parameters[-(1:2), , drop = FALSE] / counts$scales, names(counts$scales))
  risks <- function(logs) {
    table <- draw_fields(exp(logs), positive = TRUE, quantiles = wanted$quantiles)$summary
    cbind(table[names(table) != "mode"], exceedance = rowMeans(logs > log(wanted$threshold)))
  }
  fields <- sampled_result(
    run, fixed, surface_hyperparameters(parameters, wanted$prior), TRUE,
    surface_log_likelihood(counts, rowMeans(run$store$areas)), wanted$quantiles
  )
  fields$diagnostics$fill <- run$facts$fill
  c(fields, list(summary.fitted.values = risks(run$store$areas + counts$offset), surface = risks(run$store$pixels)))
}

integrated_surface <- function(out, wanted) {
  grid <- out$grid
  counts <- wanted$counts
  weights <- proportions(exp(grid$height - max(grid$height)))
  areas <- seq_along(counts$y)
  effects <- length(areas) + seq_along(counts$scales)
  # An area's own count skews its log risk, by the third derivative of its log likelihood.
  third <- -counts$E * exp(grid$mean[areas, 1L]) * grid$variance[areas, 1L]^1.5
  skewness <- c(pmax(third, -0.9), numeric(nrow(grid$mean) - length(areas)))
  mixture <- function(at, shift = 0, scale = 1) {
    list(
      mean = grid$mean[at, , drop = FALSE] / scale + shift, sd = sqrt(grid$variance[at, , drop = FALSE]) / scale,
      skewness = skewness[at], weights = weights
    )
  }
  risks <- function(part) {
    below <- engine("marginals", c(part, list(cdf = log(wanted$threshold))))[, 1L]
    cbind(summarise_predictors(part, "log", wanted$quantiles), exceedance = pmin(pmax(1 - below, 0), 1))
  }
  hyper <- surface_hyperparameters(grid_draws(grid), wanted$prior)
  hyper <- draw_fields(hyper, rownames(hyper), TRUE, quantiles = wanted$quantiles)
  fields <- c(normal_mixture_criteria(mixture(areas), function(logs) surface_log_likelihood(counts, logs)), list(
    summary.fixed = data.frame(), summary.hyperpar = hyper$summary, marginals.hyperpar = hyper$marginals,
    summary.fitted.values = risks(mixture(areas, counts$offset)), surface = risks(mixture(-c(areas, effects))),
    diagnostics = list(
      method = "laplace", converged = out$facts$converged == 1, points = length(weights), fill = out$facts$fill,
      advice = "Narrow or fix `range`, or use `method = \"mcmc\"`."
    )
  ))
  if (!length(effects)) return(fields)
  fixed <- mixture(effects, scale = counts$scales)
  fields$summary.fixed <- `rownames<-`(summarise_predictors(fixed, "identity", wanted$quantiles), names(counts$scales))
  fields$marginals.fixed <- marginal_list(fixed, names(counts$scales))
  fields$.covariance <- stats::cov2cor(matrix(grid$covariance, length(effects))) * tcrossprod(fields$summary.fixed$sd)
  fields
}

# Evenly weighted values of the hyperparameters. Cubic splines carry the log density from each point over its cell.
grid_draws <- function(grid, count = 4000L) {
  axes <- matrix(grid$axes, 2L)
  if (!ncol(axes)) return(grid$theta)
  kept <- grid$height > max(grid$height) - 15
  places <- t(matrix(grid$steps, 2L))[kept, seq_len(ncol(axes)), drop = FALSE]
  fine <- if (ncol(axes) == 1L) 40L else 8L
  within <- as.matrix(expand.grid(rep(list(grid$step * ((seq_len(fine) - 0.5) / fine - 0.5)), ncol(axes))))
  points <- places[rep(seq_len(nrow(places)), each = nrow(within)), , drop = FALSE] +
    within[rep(seq_len(nrow(within)), nrow(places)), , drop = FALSE]
  basis <- function(at) cbind(point_distances(list(xy = at, longlat = FALSE), list(xy = places))^3, 1, at)
  linear <- cbind(rbind(1, t(places)), diag(0, ncol(axes) + 1L))
  excess <- grid$height[kept] - max(grid$height) + rowSums(places^2) / 2
  coefficients <- qr.coef(qr(rbind(basis(places), linear), tol = 1e-12), c(excess, numeric(nrow(linear))))
  heights <- drop(basis(points) %*% replace(coefficients, is.na(coefficients), 0)) - rowSums(points^2) / 2
  chosen <- findInterval((seq_len(count) - 0.5) / count, cumsum(proportions(exp(heights - max(heights))))) + 1L
  grid$theta[, 1L] + axes %*% t(points[chosen, , drop = FALSE])
}

# DIC and WAIC from each row's mixture of nearly normal marginals, by quadrature.
normal_mixture_criteria <- function(mixture, log_likelihood) {
  z <- seq(-4.5, 4.5, 0.75)
  weights <- c(outer(mixture$weights, proportions(stats::dnorm(z))))
  skewed <- outer(c(mixture$sd), z) + outer(c(mixture$sd) * mixture$skewness / 6, z^2 - 1)
  values <- log_likelihood(c(mixture$mean) + skewed)
  dim(values) <- c(nrow(mixture$mean), length(weights))
  average <- drop(values %*% weights)
  gaps <- values - average
  pointwise <- cbind(average, gaps^2 %*% weights, log(exp(gaps) %*% weights) + average, NA, NA)
  run <- list(pointwise = unname(pointwise), trace = list(deviance = -2 * sum(average, na.rm = TRUE)))
  sampled_criteria(run, log_likelihood(drop(mixture$mean %*% mixture$weights)))[c("dic", "waic")]
}

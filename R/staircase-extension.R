# Extends the staircase model to places without a station, and ranks sets of them as new stations.

# The `additive` covariance is kept only if it is valid over the whole network. The other form needs a correlation of
# its own, since a nearly linear variogram has a sill far above the variances.
staircase_extension <- function(model) {
  expansion <- model$expansion
  distances <- plane_distances(cbind(expansion$xy, expansion$z))
  pairs <- upper.tri(distances)
  sample <- 1 - stats::cov2cor(model$covariance)[pairs]
  distances <- distances[pairs]
  typical <- mean(distances)
  shape <- function(theta) list(model = "exponential", phi = c(theta[1L], 1 - theta[1L], typical * exp(theta[2L])))
  misfit <- function(theta) sum((sample / expanded_semivariance(shape(theta), distances) - 1)^2)
  # A search by gradients can land on the plateau of no correlation, so the ranges are scanned.
  ranges <- seq(-4, 12, by = 0.1)
  fits <- vapply(ranges, function(range) {
    unlist(stats::optimize(function(nugget) misfit(c(exp(nugget), range)), c(-16, 0), tol = 0.01))
  }, numeric(2L))
  best <- which.min(fits[2L, ])
  model$extension <- list(correlation = shape(c(exp(fits[[1L, best]]), ranges[best])), additive = TRUE)
  replace(model$extension, "additive", ungauged_regression(model, covering_grid(model$points, 100L), TRUE)$additive)
}

# The regression `tau` of the `new` places on the stations, and its `residual` covariance, or without `joint` only the
# variances. `among` is the covariance of the stations.
ungauged_regression <- function(model, new, joint, additive = model$extension$additive) {
  expansion <- model$expansion
  known <- list(at = cbind(expansion$xy, expansion$z), v = diag(model$covariance))
  at <- expanded_coordinates(expansion, new)
  logs <- thin_plate(expansion$xy, log(known$v), at[, seq_len(ncol(expansion$xy)), drop = FALSE])
  # A spline grows without bound outside the network.
  places <- list(at = at, v = pmin(pmax(exp(c(logs)), min(known$v) / 2), 2 * max(known$v)))
  between <- function(a, b) {
    distances <- plane_distances(a$at, b$at)
    if (additive) return(outer(a$v, b$v, "+") / 2 - expanded_semivariance(expansion, distances))
    sqrt(outer(a$v, b$v)) * (1 - expanded_semivariance(model$extension$correlation, distances))
  }
  among <- between(known, known)
  root_of <- function(x) tryCatch(chol(x), error = function(e) NULL)
  root <- root_of(among)
  valid <- !is.null(root)
  if (valid) {
    white <- backsolve(root, between(known, places), transpose = TRUE)
    residual <- if (joint) between(places, places) - crossprod(white) else places$v - colSums(white^2)
    valid <- if (joint) !is.null(root_of(residual + diag(1e-9 * places$v, length(places$v)))) else all(residual > 0)
  }
  if (valid) return(list(tau = backsolve(root, white), residual = residual, among = among, additive = additive))
  if (!additive) abort("numerical", "The covariance of the new places is singular. Remove those that nearly coincide.")
  ungauged_regression(model, new, joint, FALSE)
}

# The law of the new places given the stations: `Gamma0 ~ IW(scale, delta)`, and the row covariance `h` of `tau`.
ungauged_law <- function(model, new, joint) {
  fitted_expansion(list(.expansion = model$expansion))
  count <- nrow(new$xy)
  if (joint && count > 3000L) abort("limit", "Draws and designs take at most 3,000 new places.")
  regression <- ungauged_regression(model, new, joint)
  h <- chol2inv(chol(model$hyper$Lambda))
  delta <- max(mean(model$hyper$delta), count + min(model$hyper$delta))
  scale <- (delta - count - 1) * regression$residual / (1 + sum(regression$among * h))
  if (joint) diag(scale) <- diag(scale) * (1 + 1e-8)
  list(tau = regression$tau, scale = scale, delta = delta, df = delta - count + 1, h = h)
}

staircase_designs <- function(model, newdata, add) {
  if (is.null(newdata)) abort("argument", "`newdata` must give the candidate places.")
  points <- new_points(newdata, model$points)
  taken <- which(!is.na(station_at_places(model$points, points)) | duplicated(distinct_sites(points)$site))
  if (length(taken)) {
    abort("data", "`newdata` repeats a station or a candidate in ", name_rows(taken), ". Remove them.")
  }
  check_count(add %||% abort("argument", "`add` must give the number of stations to add."), "add")
  count <- nrow(points$xy)
  if (add > count) abort("argument", "`add` is more than the ", count, " candidates in `newdata`.")
  scale <- ungauged_law(model, points, TRUE)$scale
  exact <- choose(count + 1, add) * add <= 2e8 && add <= 50L
  found <- if (exact) {
    engine("network/design", list(size = count, covariance = scale, add = add, keep = 10L), 1L)
  } else {
    exchange_design(scale, add)
  }
  sites <- matrix(as.integer(found$sites), ncol = add, byrow = TRUE, dimnames = list(NULL, paste0("site", 1:add)))
  data.frame(sites, entropy = found$entropy, exact = exact)
}

# Adds the best site in turn, and then makes the best swap for as long as one gains.
exchange_design <- function(covariance, add) {
  given <- function(chosen) {
    inverse <- log_det_inverse(covariance[chosen, chosen, drop = FALSE])$inverse
    weights <- inverse %*% covariance[chosen, , drop = FALSE]
    variances <- diag(covariance) - colSums(weights * covariance[chosen, , drop = FALSE])
    # Swapping a chosen site for a candidate multiplies the determinant by `ratios`.
    list(variances = replace(variances, chosen, -Inf), ratios = outer(diag(inverse), variances) + weights^2)
  }
  chosen <- integer()
  for (k in seq_len(add)) chosen <- c(chosen, which.max(given(chosen)$variances))
  for (swap in seq_len(100L * add)) {
    ratios <- given(chosen)$ratios
    if (max(ratios) < 1 + 1e-6) break
    best <- arrayInd(which.max(ratios), dim(ratios))
    chosen[best[1L]] <- best[2L]
  }
  list(sites = sort(chosen), entropy = log_det_inverse(covariance[chosen, chosen, drop = FALSE])$log / 2)
}

# The kernel risk ratio of areal counts, with Monte Carlo tests of its height, slope and curvature.

kernel_shapes <- c("peak", "ridge", "saddle", "valley", "hole", "slope", "flat", "sparse")

fit_kernel_ratio <- function(problem) {
  check_cluster_size(problem$areas, 4000L, "areas", problem$model)
  xy <- cluster_sites(problem)$xy
  gaps <- lapply(1:2, function(j) outer(xy[, j], xy[, j], "-"))
  control <- with_cluster_defaults(problem, simulations = 499L)
  bandwidths <- sort(unique(control[["bandwidths"]] %||% kernel_bandwidths(gaps)))
  null <- kernel_null(problem)
  counts <- cbind(null$y, stats::rmultinom(control$simulations, sum(null$y), null$expected))
  kernel_at <- function(h) exp(-0.5 * (gaps[[1L]]^2 + gaps[[2L]]^2) / h^2)
  scores <- lapply(bandwidths, function(h) kernel_scores(problem, null, kernel_at(h)))
  best <- which.max(vapply(scores, sum, 0, na.rm = TRUE))
  features <- lapply(bandwidths, function(h) {
    own <- kernel_features(kernel_at(h), lapply(gaps, `/`, h), counts, null$expected, h)
    cbind(area = problem$id, bandwidth = h, own)
  })
  p <- features[[best]]$p.value[problem$area]
  c(null$fields, list(
    heading = paste("A kernel risk ratio with a bandwidth of", signif(bandwidths[best], 3L)),
    summary.fitted.values = kernel_risks(problem, null, kernel_at(bandwidths[best])), bandwidth = bandwidths[best],
    membership = data.frame(cluster = as.integer(p <= 0.05), p.value = p), features = do.call(rbind, features),
    cpo = list(cpo = exp(scores[[best]]), log.cpo = scores[[best]])
  ))
}

# From half the usual distance between neighbours to an eighth of the map's width.
kernel_bandwidths <- function(gaps) {
  distances <- sqrt(gaps[[1L]]^2 + gaps[[2L]]^2)
  if (max(distances) == 0) abort("data", "All areas have the same coordinates. Check `coords`.")
  near <- stats::median(apply(replace(distances, distances == 0, Inf), 1L, min))
  signif(exp(seq(log(near / 2), log(max(max(distances) / 8, 2 * near)), length.out = 6L)), 3L)
}

# A Poisson regression without clusters: each row's `rate`, and each area's count and expected count.
kernel_null <- function(problem) {
  seen <- problem$observed
  if (sum(problem$y[seen]) < 1 || sum(problem$y[seen]) > 2e9) {
    abort("data", "The \"kernel\" model needs from 1 to 2e9 cases in all.")
  }
  x <- cbind(1, problem$x)
  offset <- log(problem$size[seen])
  fit <- stats::glm.fit(x[seen, , drop = FALSE], problem$y[seen], offset = offset, family = stats::poisson())
  rate <- exp(drop(x %*% fit$coefficients))
  by_area <- function(values) vapply(split_by(values[seen], as.integer(problem$area[seen]), problem$areas), sum, 0)
  covariance <- chol2inv(qr.R(fit$qr))[-1L, -1L, drop = FALSE] / tcrossprod(problem$spread)
  fields <- estimated_result(
    stats::setNames(fit$coefficients[-1L] / problem$spread, colnames(problem$x)), NULL, if (ncol(problem$x)) covariance,
    list(method = "kernel smoothing", converged = fit$converged, advice = "Drop a covariate."),
    quantiles = problem$quantiles
  )
  list(rate = rate, y = by_area(problem$y), expected = by_area(problem$size * rate), fields = fields)
}

# Each row's log density when its area is left out. Half a case keeps the prediction from zero.
kernel_scores <- function(problem, null, kernel) {
  diag(kernel) <- 0
  ratio <- drop(kernel %*% null$y + 0.5) / drop(kernel %*% null$expected + 0.5)
  stats::dpois(problem$y, problem$size * null$rate * ratio[problem$area], log = TRUE)
}

# The intervals are those of a gamma distribution with the ratio's mean and Poisson variance.
kernel_risks <- function(problem, null, kernel) {
  total <- drop(kernel %*% null$expected)
  mean <- null$rate * (drop(kernel %*% null$y) / total)[problem$area]
  sd <- null$rate * (sqrt(drop(kernel^2 %*% null$y)) / total)[problem$area]
  points <- vapply(problem$quantiles, function(p) {
    ifelse(sd > 0, suppressWarnings(stats::qgamma(p, (mean / sd)^2, mean / sd^2)), mean)
  }, mean)
  table <- unname(cbind(mean, sd, matrix(points, length(mean))))
  summary_table(table, summary_columns(problem$quantiles), cluster_row_names(problem))
}

# The ratio and its derivatives, in units of the bandwidth, for every column of `counts`. `u` are the scaled gaps.
kernel_derivatives <- function(kernel, u, counts, expected) {
  total <- pmax(drop(kernel %*% expected), 1e-300)
  share <- function(weights) list(counts = weights %*% counts / total, expected = drop(weights %*% expected) / total)
  ratio <- share(kernel)$counts
  first <- lapply(u, function(u) share(-u * kernel))
  slopes <- lapply(first, function(own) own$counts - ratio * own$expected)
  bend <- function(a, b) {
    own <- share((u[[a]] * u[[b]] - (a == b)) * kernel)
    own$counts - slopes[[a]] * first[[b]]$expected - slopes[[b]] * first[[a]]$expected - ratio * own$expected
  }
  list(ratio = ratio, slopes = slopes, bends = Map(bend, c(1L, 2L, 1L), c(1L, 2L, 2L)))
}

# The first column of `counts` is the data, and the others are simulated without clusters.
kernel_features <- function(kernel, u, counts, expected, bandwidth) {
  surface <- kernel_derivatives(kernel, u, counts, expected)
  sparse <- drop(kernel %*% expected) < 5
  # The data count as one more simulation, in the scale and in the limit for the whole map. That makes the level exact.
  noise <- function(x) rowMeans(x^2) + 1e-20
  limit <- function(x) stats::quantile(apply(x * !sparse, 2L, max), 0.95, names = FALSE, type = 1L)
  steepness <- Reduce(`+`, lapply(surface$slopes, function(slope) slope^2 / noise(slope)))
  bends <- surface$bends
  spread <- sqrt(noise(bends[[1L]]) + noise(bends[[2L]]) + 2 * noise(bends[[3L]]))
  middle <- (bends[[1L]] + bends[[2L]]) / 2 / spread
  radius <- sqrt((bends[[1L]] - bends[[2L]])^2 / 4 + bends[[3L]]^2) / spread
  eigenvalues <- (middle[, 1L] + outer(radius[, 1L], c(-1, 1))) / max(limit(abs(middle) + radius), 1e-9)
  # On a line there is one curvature, which stands for both.
  if (all(u[[1L]] == 0) || all(u[[2L]] == 0)) eigenvalues[] <- rowSums(eigenvalues)
  sloping <- !sparse & steepness[, 1L] > limit(steepness)
  signs <- paste(rowSums(eigenvalues < -1 - 1e-9), rowSums(eigenvalues > 1 + 1e-9))
  shape <- kernel_shapes[match(signs, c("2 0", "1 0", "1 1", "0 1", "0 2"))]
  shape <- ifelse(sparse, "sparse", ifelse(is.na(shape), ifelse(sloping, "slope", "flat"), shape))
  data.frame(
    ratio = surface$ratio[, 1L], p.value = rowMeans(surface$ratio >= surface$ratio[, 1L] * (1 - 1e-12)),
    slope.x = surface$slopes[[1L]][, 1L] / bandwidth, slope.y = surface$slopes[[2L]][, 1L] / bandwidth, sloping,
    shape = factor(shape, kernel_shapes)
  )
}

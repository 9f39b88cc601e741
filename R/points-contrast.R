# Second-order summaries of a pattern, and fits that match them by minimum contrast.

# The Poisson regression of the cells' counts: its `effects`, and each cell's `rate`.
point_trend <- function(layout, count = layout$count) {
  used <- layout$exposure > 0
  offset <- log(layout$exposure[used]) + layout$offset[used]
  fit <- suppressWarnings(stats::glm.fit(
    layout$x[used, , drop = FALSE], count[used], offset = offset, family = stats::poisson()
  ))
  list(effects = fit$coefficients, rate = exp(layout$offset + c(layout$x %*% fit$coefficients)))
}

# `K` and the pair correlation `g` at the distances `r`, relative to the `means` of the cells. A pair's weight is one
# over the integral of the intensity times its own translate, which in a homogeneous pattern is the translation
# correction.
second_order <- function(layout, xy, means, r) {
  # Random thinning leaves both functions as they are.
  if (nrow(xy) > 4000L) xy <- xy[with_own_seed(1L, sample.int(nrow(xy), 4000L)), ]
  n <- nrow(xy)
  half <- 0.15 * sqrt(layout$window$area / max(n, 1))
  pairs <- engine("geostatistics/pairs", list(places = t(xy), cutoff = max(r) + half))
  overlap <- translate_overlap(layout, means / sum(means), xy[pairs$i, , drop = FALSE] - xy[pairs$j, , drop = FALSE])
  sorted <- order(pairs$distance)
  distance <- pairs$distance[sorted]
  weight <- 2 / (n * (n - 1) * overlap[sorted])
  within <- function(r, power) c(0, cumsum(weight * distance^power))[findInterval(r, distance) + 1L]
  near <- function(power) within(r + half, power) - within(r - half, power)
  # Epanechnikov's kernel is a quadratic in the distance.
  smooth <- 0.75 / half * (near(0) - (near(2) - 2 * r * near(1) + r^2 * near(0)) / half^2)
  list(K = within(r, 0), g = pmax(smooth, 0) / (2 * pi * r), half = half)
}

translate_overlap <- function(layout, shares, lags) {
  size <- layout$grid$size
  padded <- matrix(0, stats::nextn(2L * size[1L] + 2L), stats::nextn(2L * size[2L] + 2L))
  padded[seq_len(size[1L]), seq_len(size[2L])] <- whole_grid(layout, shares)
  table <- Re(stats::fft(Mod(stats::fft(padded))^2, inverse = TRUE)) / length(padded) / prod(layout$grid$step)
  lags <- sweep(lags, 2L, layout$grid$step, "/")
  low <- floor(lags)
  total <- 0
  for (i in 0:1) {
    for (j in 0:1) {
      share <- abs(1 - i - lags[, 1L] + low[, 1L]) * abs(1 - j - lags[, 2L] + low[, 2L])
      total <- total + share * table[cbind((low[, 1L] + i) %% nrow(table), (low[, 2L] + j) %% ncol(table)) + 1]
    }
  }
  pmax(total, 1e-6 * table[1L])
}

# A model's pair correlation. Its `parameters` are the intensity of centres, or the field's variance, and a scale.
pair_correlation <- function(model, parameters, r, shape = 1) {
  z <- r / (2 * parameters[2L])
  lens <- function(z) 2 * (acos(z) - z * sqrt(1 - z^2)) / pi
  switch(model,
    thomas = 1 + exp(-z^2) / (4 * pi * parameters[2L]^2 * parameters[1L]),
    matern = 1 + lens(pmin(z, 1)) / (pi * parameters[2L]^2 * parameters[1L]),
    lgcp = exp(parameters[1L] * exp(-(2 * z)^shape))
  )
}

contrast_reach <- function(layout) min(diff(layout$window$box), sqrt(layout$window$area)) / 4

# Returns the `parameters`, whether they are `interior` to the search, and the `observed` and `fitted` statistic at `r`.
minimum_contrast <- function(layout, xy, means, model, options) {
  step <- (options$distances[2L] %||% contrast_reach(layout)) / 256
  r <- step * (1:256)
  summary <- second_order(layout, xy, means, r)
  observed <- summary[[options$statistic]]
  logged <- model == "lgcp" && options$statistic == "g"
  used <- r >= (options$distances[1L] %||% if (options$statistic == "g") min(summary$half, max(r) / 2) else 0) &
    (observed > 0 | !logged)
  transform <- if (logged) log else function(x) x^(options$power %||% if (options$statistic == "K") 0.25 else 0.5)
  curve <- function(logs) {
    if (options$statistic == "g") return(pair_correlation(model, exp(logs), r, options$shape))
    cumsum(2 * pi * (r - step / 2) * step * pair_correlation(model, exp(logs), r - step / 2, options$shape))
  }
  unit <- if (options$statistic == "K") max(r)^2 else 1
  target <- transform(observed[used] / unit)
  loss <- function(logs) log(sum((transform(curve(logs)[used] / unit) - target)^2) + 1e-300)
  limits <- log(cbind(
    if (model == "lgcp") c(0.01, 20) else c(0.2, 20 * nrow(xy) + 1) / layout$window$area, c(step, 4 * max(r))
  ))
  starts <- as.matrix(expand.grid(
    seq(limits[1L], limits[2L], length.out = 9L), seq(limits[3L], limits[4L], length.out = 9L)
  ))
  best <- stats::nlminb(starts[which.min(apply(starts, 1L, loss)), ], loss, lower = limits[1L, ], upper = limits[2L, ])
  list(
    parameters = unname(exp(best$par)), interior = all(best$par > limits[1L, ] + 1e-3 & best$par < limits[2L, ] - 1e-3),
    curves = data.frame(r, observed, fitted = curve(best$par))[used, ]
  )
}

# Starting values for the sampler.
cluster_guess <- function(layout, disc) {
  events <- nrow(layout$xy)
  side <- sqrt(layout$window$area)
  if (events < 10L) return(list(scale = 0.05 * side, size = 2))
  means <- layout$exposure * point_trend(layout)$rate
  found <- minimum_contrast(
    layout, layout$xy, means, if (disc) "matern" else "thomas", list(statistic = "K")
  )$parameters
  list(
    scale = min(found[2L], side * if (disc) 0.2 else 0.1),
    size = min(max(0.7 * events / (found[1L] * side^2), 2), events)
  )
}

check_contrast_options <- function(options, model) {
  options$statistic <- match_choice(options$statistic, c("K", "g"), "control.points$statistic")
  if (!is.null(positive_option(options, "power")) && model == "lgcp" && options$statistic == "g") {
    abort("argument", "This contrast is of the log of g, so it takes no `control.points$power`.")
  }
  if (isTRUE(positive_option(options, "shape") > 2)) abort("argument", "`control.points$shape` can be at most 2.")
  check_contrast_distances(options$distances)
  check_count(options$simulations, "control.points$simulations", 0L, 1e5)
  options
}

check_contrast_distances <- function(ends) {
  valid <- is.numeric(ends) && length(ends) == 2L && all(is.finite(ends) & ends >= 0) && ends[1L] < 0.98 * ends[2L]
  if (!is.null(ends) && !valid) {
    abort("argument", "`control.points$distances` must be the least and the greatest distance to compare.")
  }
}

fit_contrast <- function(args, options) {
  options <- check_contrast_options(options, args$model)
  layout <- event_layout(args, options)
  refuse_terms(layout)
  if (nrow(layout$xy) < 10L) {
    abort("data", "Minimum contrast needs 10 points or more. Use the model's default `method`.")
  }
  warn_coincident(layout$xy)
  estimate <- function(xy) contrast_estimates(layout, xy, args$model, options)
  found <- estimate(layout$xy)
  fit <- list(.layout = layout, .moments = c(found, list(model = args$model, shape = options$shape)))
  replicates <- lapply(seq_len(options$simulations), function(k) {
    xy <- moment_pattern(fit, layout)$xy
    if (nrow(xy) < 10L) return(NULL)
    own <- estimate(xy)
    c(own$fixed, log(own$hyper))
  })
  replicates <- do.call(rbind, replicates)
  slopes <- c(rep(1, length(found$fixed)), found$hyper)
  diagnostics <- list(
    method = "minimum contrast", converged = found$interior,
    advice = "An estimate is at its limit: the points may not be clustered at these `control.points$distances`."
  )
  covariance <- if (NROW(replicates) > 2L) stats::cov(replicates) * outer(slopes, slopes)
  fit <- c(fit, estimated_result(found$fixed, found$hyper, covariance, diagnostics, TRUE))
  c(fit, list(contrast = found$curves, summary.fitted.values = data.frame(mean = found$rate / layout$average)))
}

contrast_estimates <- function(layout, xy, model, options) {
  trend <- point_trend(layout, tabulate(grid_position(layout$grid, xy), length(layout$count)))
  found <- minimum_contrast(layout, xy, layout$exposure * trend$rate, model, options)
  fixed <- trend$effects
  if (model == "lgcp") {
    fixed[1L] <- fixed[1L] - found$parameters[1L] / 2
    hyper <- stats::setNames(found$parameters, c("Variance of the field", "Scale of the field"))
  } else {
    size <- nrow(xy) / sum(layout$exposure * exp(layout$offset)) / found$parameters[1L]
    names <- c("Intensity of centres", if (model == "matern") "Cluster radius" else "Cluster stdev", "Cluster size")
    hyper <- stats::setNames(c(found$parameters, size), names)
  }
  c(found, trend, list(fixed = fixed, hyper = hyper))
}

# L(r) - r and g, and with border correction the empty-space function F, the nearest-neighbour function G, and J.
pattern_functions <- function(layout, xy, r, near) {
  if (nrow(xy) < 2L) return(matrix(NA_real_, length(r), 5L))
  moments <- second_order(layout, xy, layout$exposure * exp(layout$offset), r)
  reduced <- function(from, gaps) {
    border <- window_border_distance(layout$window, from)
    vapply(near, function(d) mean(gaps[border >= d] <= d), 0)
  }
  probes <- layout$grid$centroid
  empty <- reduced(probes, sqrt(rowSums((probes - xy[nearest_place(probes, xy), ])^2)))
  neighbour <- reduced(xy, nearest_distances(xy))
  cbind(
    `L(r) - r` = sqrt(moments$K / pi) - r, `g(r)` = ifelse(r < moments$half, NA, moments$g), `F(r)` = empty,
    `G(r)` = neighbour, `J(r)` = ifelse(empty < 0.9, (1 - neighbour) / (1 - empty), NA)
  )
}

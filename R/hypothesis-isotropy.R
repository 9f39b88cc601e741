# Tests of isotropy: of a field on a grid, at uniform sites or at any sites, and of a point pattern.

unit_bearings <- cbind(cospi(c(0, 0.5, 0.25, 0.75)), sinpi(c(0, 0.5, 0.25, 0.75)))

# By default the first lag is set against the second, the third against the fourth, and so on.
isotropy_contrast <- function(lags, contrasts) {
  count <- nrow(lags)
  if (is.null(contrasts)) {
    if (count %% 2L) abort("argument", "`lags` are compared two by two. Give an even number, or `contrasts`.")
    contrasts <- kronecker(diag(count / 2), t(c(1, -1)))
  }
  if (!are_finite_numbers(contrasts) || !identical(ncol(contrasts), count)) {
    abort("argument", "`contrasts` must be a matrix with a column for each of the ", count, " lags.")
  }
  spans <- sqrt(rowSums(lags^2))
  alike <- outer(spans, spans, function(a, b) abs(a - b) <= 0.01 * pmax(a, b))
  if (any(spans == 0) || any(abs(contrasts %*% alike) > 1e-8)) {
    abort("argument", "Isotropy compares `lags` of equal, positive length, such as (1, 0) with (0, 1). Reorder them.")
  }
  linear_contrast(contrasts, displacement_labels(lags))
}

isotropy_design <- function(field, options) {
  if (ncol(field$y) > 1L || field$periods > 1L) {
    abort("unsupported", "The test of isotropy takes one response at one time. Test one period, or the sites' means.")
  }
  seen <- !is.na(field$residuals)
  xy <- site_plane(field$points, "The test of isotropy")[field$site[seen], , drop = FALSE]
  if (nrow(xy) < 30L) abort("data", "The test of isotropy needs 30 sites or more, and is reliable from some hundreds.")
  domain <- site_domain(xy)
  square <- all(domain$steps > 0) && abs(domain$steps[1L] / domain$steps[2L] - 1) < 0.01
  method <- match_choice(
    options$method %||% if (square) "grid" else "general", c("grid", "uniform", "general"), "method"
  )
  if (method == "grid" && !square) {
    abort("data", "The sites are not on a square grid. Use `method = \"general\"`, or rows and columns as `coords`.")
  }
  if (method != "general") refuse_unused(options["replicates"], "to this `method`")
  if (method == "grid") refuse_unused(options["bandwidth"], "on a grid")
  spacing <- if (square) domain$steps[1L] else site_spacing(xy, domain)
  usual <- if (method == "general") 3 * unit_bearings else cbind(c(1, 0, 1, -1), c(0, 1, 1, 1))
  lags <- read_displacements(options$lags %||% (spacing * usual))
  contrast <- isotropy_contrast(lags, options$contrasts)
  build <- if (method == "general") bootstrap_isotropy else windowed_isotropy
  design <- build(xy, field$residuals[seen], lags, domain, spacing, replace(options, "method", method))
  design$fields$lags <- data.frame(
    c(list(east = lags[, 1L], north = lags[, 2L], estimate = design$estimate), design$np)
  )
  c(design, list(contrast = contrast))
}

windowed_isotropy <- function(xy, z, lags, domain, spacing, options) {
  grid <- options$method == "grid"
  radius <- options$bandwidth %||% (spacing * if (grid) 0.05 else 0.7)
  pairs <- displaced_pairs(xy, lags, radius)
  advice <- if (grid) "Give `lags` in whole steps of the grid." else "Widen `bandwidth`."
  counts <- check_lag_pairs(pairs$moment, displacement_labels(lags), 10L, advice)
  pairs$value <- (z[pairs$i] - z[pairs$j])^2 / 2
  terms <- pair_terms(pairs, xy)
  variance <- function(block) {
    windows <- site_windows(xy, block, domain)
    moving <- window_moments(terms, windows)
    if (!grid) return(structure(moving$variance, windows = moving$means))
    # Small windows lose many pairs at their edges, so pairs set the scale, and not areas.
    share <- sqrt(colMeans(moving$counts) / counts)
    structure(moving$spread * outer(share, share) / (1 - windows$share), windows = moving$means)
  }
  list(
    estimate = term_means(terms), variance = variance, np = list(np = counts),
    block = max(usual_block(xy, domain), max(abs(lags)) + 2 * spacing),
    round = if (grid) function(block) spacing * round(block / spacing),
    method = paste("Test of isotropy", if (grid) "on a grid" else "at uniformly scattered sites"),
    fields = list(bandwidth = if (!grid) radius)
  )
}

bootstrap_isotropy <- function(xy, z, lags, domain, spacing, options) {
  n <- nrow(xy)
  width <- rep_len(options$bandwidth %||% (sqrt(2) * apply(xy, 2L, stats::sd) * (n * (n - 1))^-0.2), 2L)
  check_lag_pairs(displaced_pairs(xy, lags, min(width))$moment, displacement_labels(lags), 10L, "Widen `bandwidth`.")
  covariances <- function(sets) {
    sites <- t(do.call(rbind, lapply(sets, function(set) cbind(set$xy, z[set$rows]))))
    ends <- cumsum(vapply(sets, function(set) length(set$rows), 0))
    t(engine("geostatistics/displacements", list(sites = sites, ends = ends, lags = t(lags), bandwidth = width)))
  }
  variance <- function(block) {
    windows <- site_windows(xy, block, domain)
    members <- window_members(xy, windows)
    draw <- function(k) tile_windows(xy, windows, domain, members)
    replicates <- seq_len(options$replicates %||% 200L)
    batches <- split(replicates, replicates %/% ceiling(2e6 / n))
    scatter(stats::na.omit(do.call(rbind, lapply(batches, function(batch) covariances(lapply(batch, draw))))))
  }
  list(
    estimate = c(covariances(list(list(xy = xy, rows = seq_len(n))))), variance = variance,
    block = min(2 * max(sqrt(rowSums(lags^2))), min(diff(domain$box)) / 4),
    method = "Test of isotropy by the block bootstrap", fields = list(bandwidth = width)
  )
}

# The moments are the pattern's second-order intensity, from a disc kernel.
pattern_isotropy_design <- function(pattern, options) {
  xy <- pattern$xy
  domain <- site_domain(xy, pattern$window)
  lags <- read_displacements(options$lags %||% (0.6 * site_spacing(xy, domain) * unit_bearings[c(1L, 3L, 2L, 4L), ]))
  contrast <- isotropy_contrast(lags, options$contrasts %||% if (nrow(lags) > 1L) cbind(1, -diag(nrow(lags) - 1L)))
  sides <- c(diff(domain$box))
  windows_of <- function(block) site_windows(xy, block * sides / sqrt(prod(sides)), domain)
  block <- 0.8 * nrow(xy)^-0.25 * sqrt(domain$area)
  reach <- max(sqrt(rowSums(lags^2)))
  radius <- options$bandwidth %||% (2 / 3 * reach)
  if (identical(radius, "auto")) radius <- pattern_bandwidth(xy, lags, domain, windows_of(block), reach)
  whole <- pair_intensity(xy, lags, radius, domain)
  counts <- check_lag_pairs(whole$pairs$moment, displacement_labels(lags), 10L, "Widen `bandwidth`.")
  variance <- function(block) {
    windows <- windows_of(block)
    scaled <- window_intensity(whole$pairs, xy, windows, nrow(lags), 0.5) / (pi * radius)
    if (nrow(scaled) <= nrow(lags)) abort("data", "Too few windows fit inside `window`. Shorten `block`.")
    scatter(scaled) / ((1 - windows$share) * domain$area * radius^2)
  }
  table <- data.frame(east = lags[, 1L], north = lags[, 2L], estimate = whole$estimate, np = counts)
  list(
    estimate = whole$estimate, contrast = contrast, variance = variance, block = block,
    method = "Test of isotropy of a point pattern", fields = list(bandwidth = radius, lags = table)
  )
}

# The area that a rectangle shares with itself when moved by each pair's displacement.
shifted_overlap <- function(pairs, xy, sides) {
  (sides[1L] - abs(xy[pairs$i, 1L] - xy[pairs$j, 1L])) * (sides[2L] - abs(xy[pairs$i, 2L] - xy[pairs$j, 2L]))
}

pair_intensity <- function(xy, lags, radius, domain) {
  pairs <- displaced_pairs(xy, lags, radius)
  overlap <- if (is.null(domain$window)) {
    shifted_overlap(pairs, xy, c(diff(domain$box)))
  } else {
    cells <- window_grid(domain$window, 40000L)
    kept <- function(lag) sum(cells$area[window_contains(domain$window, sweep(cells$centroid, 2L, lag, "+"))])
    apply(lags, 1L, kept)[pairs$moment]
  }
  sums <- vapply(split(1 / overlap, factor(pairs$moment, seq_len(nrow(lags)))), sum, 0, USE.NAMES = FALSE)
  list(pairs = pairs, estimate = sums / (pi * radius^2))
}

# Each window's sum over pairs of their overlap to the `power` -1 or -1/2.
window_intensity <- function(pairs, xy, windows, moments, power) {
  weights <- pmax(shifted_overlap(pairs, xy, windows$size), 1e-6 * prod(windows$size))^-power
  window_sums(pair_terms(pairs, xy), windows, weights, moments)
}

# The radius at which windows best reproduce the whole pattern's estimate, rescaled from their area to its.
pattern_bandwidth <- function(xy, lags, domain, windows, reach) {
  candidates <- reach * 2^seq(-2, 1, 0.25)
  local <- lapply(candidates, function(radius) {
    window_intensity(displaced_pairs(xy, lags, radius), xy, windows, nrow(lags), 1) / (pi * radius^2)
  })
  radius <- 2 / 3 * reach
  for (round in 1:5) {
    pilot <- pair_intensity(xy, lags, radius, domain)$estimate
    radius <- candidates[which.min(vapply(local, function(own) mean((t(own) - pilot)^2), 0))] * windows$share^(1 / 6)
  }
  min(radius, 0.99 * reach)
}

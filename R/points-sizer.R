# Significant slope and curvature of the risk, over a range of bandwidths (Chaudhuri and Marron 1999; Godtliebsen,
# Marron and Chaudhuri 2002).
#
# The derivatives are those of the ratio of smoothed cases to smoothed reference, so neither the window's edge nor the
# population's shape makes a feature. Each test is simultaneous over places, by the expected number of excursions.

curvature_classes <- c("sparse", "none", "hole", "valley", "saddle", "ridge", "peak")

slope_classes <- c("sparse", "flat", "falling", "rising")

# The fewest points that a kernel must cover for a normal approximation.
least_covered <- 5

fit_sizer <- function(args, options) {
  interval_tails(options$level, "control.points$level")
  layout <- event_layout(replace(args, "time", list(NULL)), replace(options, "bandwidth", list(NULL)))
  data <- smoothing_data(layout)
  widest <- max(sqrt(layout$window$area) / 6, 2 * data$grid$step)
  usual <- signif(exp(seq(log(max(widest / 8, data$grid$step)), log(widest), length.out = 6L)), 2L)
  bandwidths <- check_bandwidths(options$bandwidth %||% usual, data$grid, 100L)
  features <- lapply(bandwidths, spatial_features, data, options$level)
  fit <- kernel_result(layout, data, reference_bandwidth(data))
  fit$features <- cbind(
    `rownames<-`(layout$cells[rep(seq_along(layout$count), length(bandwidths)), ], NULL), do.call(rbind, features)
  )
  fit$peaks <- fit$features[fit$features$summit, c(names(layout$cells), "bandwidth", "risk")]
  peaks <- tabulate(match(fit$peaks$bandwidth, bandwidths), length(bandwidths))
  fit$.notes <- paste0(
    "Significant peaks, by bandwidth: ", paste(peaks, "at", signif(bandwidths, 3L), collapse = ", "), "."
  )
  if (!is.null(args$time)) fit$temporal <- temporal_features(args, layout, options)
  fit
}

# The smoothed ratio, the `covered` number of points, and for each derivative its `value`; `covariance()` gives that of
# two derivatives, in a column for constant risk and one for the data as they are.
ratio_derivatives <- function(data, bandwidth) {
  orders <- list(c(0L, 0L), c(1L, 0L), c(0L, 1L), c(2L, 0L), c(1L, 1L), c(0L, 2L))
  kernels <- lapply(orders, axis_kernels, grid = data$grid, bandwidth = bandwidth)
  cells <- data$grid$index
  smooth <- function(values) do.call(cbind, lapply(kernels, function(kernel) smooth_cells(kernel, values)[cells]))
  above <- smooth(data$cases)
  below <- smooth(data$reference)
  e <- below / below[, 1L]
  centred <- function(k) cbind(-e[, k], outer(rep(1, length(cells)), 2:6 == k))
  # The quotient rule, as weights on the kernel's derivatives.
  weights <- list(x = centred(2L), y = centred(3L))
  weights$xx <- centred(4L) - 2 * e[, 2L] * weights$x
  weights$xy <- centred(5L) - e[, 2L] * weights$y - e[, 3L] * weights$x
  weights$yy <- centred(6L) - 2 * e[, 3L] * weights$y
  ratio <- above[, 1L] / below[, 1L]
  products <- matrix(list(), 6L, 6L)
  for (m in 1:6) {
    for (n in 1:m) {
      sums <- lapply(
        data[c("cases", "reference")],
        function(values) smooth_cells(Map(`*`, kernels[[m]], kernels[[n]]), values)[cells]
      )
      null <- ratio * (sums$reference + data$controlled * sums$cases)
      products[[m, n]] <- products[[n, m]] <- cbind(null, sums$cases + data$controlled * ratio^2 * sums$reference)
    }
  }
  covariance <- function(a, b) {
    Reduce(
      `+`, Map(function(m, n) weights[[a]][, m] * weights[[b]][, n] * products[[m, n]], row(products), col(products))
    )
  }
  list(
    risk = ratio * sum(data$reference) / sum(data$cases), value = lapply(weights, function(own) rowSums(own * above)),
    covariance = covariance, below = below[, 1L],
    covered = pmin(above[, 1L], if (data$controlled) below[, 1L] else Inf) >= least_covered & below[, 1L] > 0
  )
}

spatial_features <- function(bandwidth, data, level) {
  own <- ratio_derivatives(data, bandwidth)
  d <- own$value
  v <- lapply(
    list(x = c("x", "x"), y = c("y", "y"), xy = c("x", "y")), function(pair) own$covariance(pair[1L], pair[2L])
  )
  steepness <- (d$x^2 * v$y + d$y^2 * v$x - 2 * d$x * d$y * v$xy) / (v$x * v$y - v$xy^2)
  # These three are equal in the open, but not beside an edge.
  spread <- pmax(own$covariance("xx", "xx") / 3, own$covariance("xy", "xy"), own$covariance("yy", "yy") / 3)
  eigenvalues <- ((d$xx + d$yy) / 2 + outer(sqrt((d$xx - d$yy)^2 / 4 + d$xy^2), c(-1, 1))) /
    sqrt(pmax(spread[, 1L], spread[, 2L], 0))
  resels <- sum(data$grid$area[own$covered]) / (2 * pi * bandwidth^2)
  limit <- function(tail, roughness) {
    excess <- function(u) log(tail(u)) + 2 * log1p(sqrt(-2 * log(tail(u)) * roughness * resels)) - log(level)
    if (excess(1) < 0) 1 else stats::uniroot(excess, c(1, 30))$root
  }
  sloped <- own$covered & pmin(steepness[, 1L], steepness[, 2L]) > limit(function(u) exp(-u^2 / 2), 1)^2
  signs <- sign(eigenvalues) * (abs(eigenvalues) > limit(eigenvalue_tail, 1.5))
  class <- c("peak", "ridge", "none", "valley", "hole")[rowSums(signs) + 3]
  class[which(signs[, 1L] * signs[, 2L] < 0)] <- "saddle"
  class[!own$covered | is.na(class)] <- "sparse"
  per_unit <- sum(data$reference) / sum(data$cases) / own$below / bandwidth
  data.frame(
    bandwidth, risk = own$risk, slope.x = d$x * per_unit, slope.y = d$y * per_unit, sloped = sloped %in% TRUE,
    curvature = factor(class, curvature_classes), summit = highest_in_region(data$grid, class == "peak", own$risk)
  )
}

# Under constant risk, the larger standardised eigenvalue is |N(0, 2)| plus a Rayleigh variate.
eigenvalue_tail <- function(u) {
  2 * stats::pnorm(-u / sqrt(2)) + 2 / sqrt(3) * exp(-u^2 / 6) *
    (stats::pnorm(u / sqrt(6)) - stats::pnorm(-2 * u / sqrt(6)))
}

# Marks the cell with the greatest value in each connected region of `chosen` cells.
highest_in_region <- function(grid, chosen, values) {
  ranks <- ifelse(chosen, rank(values, ties.method = "first"), 0)
  at <- arrayInd(grid$index[chosen], grid$size) + 1L
  best <- replace(matrix(0, grid$size[1L] + 2L, grid$size[2L] + 2L), at, ranks[chosen])
  shifts <- as.matrix(expand.grid(-1:1, -1:1))
  repeat {
    spread <- do.call(pmax, lapply(1:9, function(k) best[at + rep(shifts[k, ], each = nrow(at))]))
    if (all(spread == best[at])) break
    best[at] <- spread
  }
  replace(chosen, chosen, best[at] == ranks[chosen])
}

# The one-dimensional map of the events' times.
temporal_features <- function(args, layout, options) {
  times <- point_times(pattern_table(args$data), args$time)
  breaks <- period_breaks(times, options)
  check_count(options$periods, "control.points$periods", 20L)
  step <- diff(breaks[1:2])
  bin <- function(times) cbind(tabulate(findInterval(times, breaks, all.inside = TRUE), options$periods))
  data <- list(
    grid = list(axes = list(breaks[-1L] - step / 2, 0), index = seq_len(options$periods)),
    cases = bin(times[layout$rows]),
    reference = if (layout$controlled) bin(times[-layout$rows]) else cbind(rep(1, options$periods)),
    controlled = layout$controlled
  )
  # A narrower kernel would see the rounding of the times.
  least <- max(2 * step, time_resolution(times))
  bandwidths <- exp(seq(log(least), log(max(step * options$periods / 4, 2 * least)), length.out = 15L))
  rows <- lapply(bandwidths, function(bandwidth) {
    own <- ratio_derivatives(data, bandwidth)
    variance <- own$covariance("x", "x")
    z <- own$value$x / sqrt(pmax(variance[, 1L], variance[, 2L], 0))
    crossings <- sum(own$covered) * step * sqrt(1.5) / (2 * pi * bandwidth)
    significant <- 2 * (stats::pnorm(-abs(z)) + crossings * exp(-z^2 / 2)) < options$level
    slope <- ifelse(own$covered & !is.na(z), ifelse(significant, ifelse(z > 0, "rising", "falling"), "flat"), "sparse")
    data.frame(time = data$grid$axes[[1L]], bandwidth, risk = own$risk, slope = factor(slope, slope_classes))
  })
  do.call(rbind, rows)
}

# Paths, with rows of NA between them, that climb the slope for as long as it is significant.
streamline_paths <- function(grid, features) {
  stride <- max(round(features$bandwidth[1L] / min(grid$step) * 0.7), 2)
  xy <- grid$xy[features$sloped & rowSums(arrayInd(grid$index, grid$size) %% stride) == 0, , drop = FALSE]
  trail <- array(NA_real_, c(41L, nrow(xy), 2L))
  for (step in 1:40) {
    place <- floor(sweep(sweep(xy, 2L, vapply(grid$breaks, min, 0)), 2L, grid$step, "/"))
    cell <- match(
      ifelse(place[, 1L] %in% (seq_len(grid$size[1L]) - 1), 1 + place %*% c(1, grid$size[1L]), NA), grid$index
    )
    xy[!features$sloped[cell] %in% TRUE, ] <- NA
    trail[step, , ] <- xy
    slope <- cbind(features$slope.x[cell], features$slope.y[cell])
    xy <- xy + 0.5 * min(grid$step) * slope / sqrt(rowSums(slope^2))
  }
  matrix(trail, ncol = 2L)
}

# The parts of contours where the slope is significant. One that closes rings a cluster.
contour_paths <- function(grid, features) {
  risk <- replace(grid$share * NA, grid$index, features$risk)
  lines <- grDevices::contourLines(grid$axes[[1L]], grid$axes[[2L]], risk, nlevels = 12L)
  do.call(rbind, lapply(lines, function(line) {
    xy <- cbind(line$x, line$y)
    xy[!features$sloped[grid_position(grid, xy)], ] <- NA
    rbind(xy, NA)
  }))
}

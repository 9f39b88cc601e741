# Turns a marginal's few points into a smooth density, and that into a fine grid for integration.

# The checked points in increasing order, without the tails that hold no mass.
marginal_points <- function(marginal) {
  if (is.matrix(marginal) && ncol(marginal) == 2L) marginal <- list(x = marginal[, 1L], y = marginal[, 2L])
  x <- if (is.list(marginal)) marginal[["x"]]
  y <- if (is.list(marginal)) marginal[["y"]]
  if (!is.numeric(x) || !is.numeric(y) || length(x) != length(y)) {
    abort(
      "argument", "`marginal` must be a numeric matrix with two columns, or a list of `x` and `y` of equal length. ",
      "From a list of marginals, take one with [[ ]]."
    )
  }
  bad <- which(!is.na(y) & (!is.finite(x) | is.infinite(y) | y < 0))
  if (length(bad)) {
    abort("argument", "`marginal` needs finite values and densities of 0 or more; see ", name_rows(bad), ".")
  }
  kept <- which(!is.na(y))
  if (is.unsorted(x[kept], strictly = TRUE)) {
    kept <- kept[order(x[kept])]
    kept <- kept[!duplicated(x[kept])]
  }
  x <- as.double(x[kept])
  y <- as.double(y[kept])
  mass <- y * (c(diff(x), 0) + c(0, diff(x)))
  heavy <- which(mass > 1e-18 * max(mass, 0))
  if (length(heavy) < 3L) abort("argument", "`marginal` needs at least three distinct points with positive density.")
  kept <- heavy[1L]:heavy[length(heavy)]
  list(x = x[kept], log_y = log(pmax(y[kept], 1e-6 * min(y[heavy]))), mass = mass[kept])
}

# Scales on which a skewed density may be smoother, each for values within its bounds.
marginal_axes <- list(
  list(lower = -Inf, upper = Inf, to = identity, from = identity, slope = function(u) 1),
  list(lower = 0, upper = Inf, to = log, from = exp, slope = exp),
  list(lower = -Inf, upper = 0, to = function(x) -log(-x), from = function(u) -exp(-u), slope = function(u) exp(-u)),
  list(lower = 0, upper = 1, to = function(x) stats::qlogis(x), from = function(u) stats::plogis(u),
       slope = function(u) stats::dlogis(u)),
  list(lower = -1, upper = 1, to = atanh, from = tanh, slope = function(u) 1 / cosh(u)^2)
)

# The scale on which every other point best predicts the rest.
choose_axis <- function(points) {
  x <- points$x
  n <- length(x)
  out <- seq.int(2L, n - 1L, by = 2L)
  errors <- vapply(marginal_axes, function(axis) {
    if (x[1L] <= axis$lower || x[n] >= axis$upper) return(Inf)
    u <- axis$to(x)
    if (is.unsorted(u, strictly = TRUE)) return(Inf)
    guess <- stats::spline(u[-out], points$log_y[-out], xout = u[out], ties = "ordered")$y
    sum(points$mass[out] * abs(guess - points$log_y[out]))
  }, 1)
  marginal_axes[[which.min(errors)]]
}

# Returns the knots `x` and `u`, the `axis` that links them, and `log_density` as a function of u.
marginal_spline <- function(marginal) {
  points <- marginal_points(marginal)
  axis <- choose_axis(points)
  u <- axis$to(points$x)
  log_y <- points$log_y
  n <- length(u)
  log_density <- stats::splinefun(u, log_y, ties = "ordered")
  # A spline rings beside a cliff or a gap, and exp() would turn that into mass.
  if (any(log_density((u[-1L] + u[-n]) / 2) > pmax(log_y[-1L], log_y[-n]) + 0.25)) {
    log_density <- stats::approxfun(u, log_y, rule = 2L, ties = "ordered")
  }
  list(x = points$x, u = u, axis = axis, log_density = log_density)
}

spline_log_density <- function(spline, x) {
  result <- ifelse(is.na(x), NA_real_, -Inf)
  inside <- which(x >= spline$x[1L] & x <= spline$x[length(spline$x)])
  result[inside] <- spline$log_density(spline$axis$to(x[inside]))
  as.vector(result)
}

# About `len` points that split every interval between knots alike, with the trapezoid rule's weights and sums.
marginal_grid <- function(spline, len = 2048L) {
  knots <- length(spline$u)
  parts <- max(2, ceiling(len / (knots - 1L)))
  step <- rep(diff(spline$u) / parts, each = parts)
  u <- c(rep(spline$u[-knots], each = parts) + step * (seq_len(parts) - 1L), spline$u[knots])
  n <- length(u)
  density <- exp(spline$log_density(u)) * spline$axis$slope(u)
  cdf <- c(0, cumsum(step * (density[-1L] + density[-n]) / 2))
  x <- c(spline$x[1L], spline$axis$from(u[-c(1L, n)]), spline$x[knots])
  list(x = cummax(x), cdf = cdf / cdf[n], total = cdf[n], weight = density * (c(step, 0) + c(0, step)) / (2 * cdf[n]))
}

grid_quantile <- function(grid, p) {
  cell <- findInterval(p, grid$cdf, left.open = TRUE, all.inside = TRUE)
  share <- (p - grid$cdf[cell]) / pmax(grid$cdf[cell + 1L] - grid$cdf[cell], .Machine$double.xmin)
  as.vector(grid$x[cell] + share * (grid$x[cell + 1L] - grid$x[cell]))
}

# The minimum of `f`, refined around the best of the increasing candidates `x`.
refine_minimum <- function(f, x) {
  best <- which.min(f(x))
  ends <- x[c(max(best - 1L, 1L), min(best + 1L, length(x)))]
  if (ends[1L] == ends[2L]) return(x[best])
  between <- function(t) ends[1L] + diff(ends) * t
  found <- between(stats::optimize(function(t) f(between(t)), c(0, 1), tol = 1e-6)$minimum)
  if (f(found) < f(x[best])) found else x[best]
}

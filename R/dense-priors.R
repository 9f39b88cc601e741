# What a dense Gaussian process takes from the data: its priors and starting values.

# For each range and standard deviation: a bound, the prior probability beyond it, and a starting value.
dense_priors <- function(term, model, info, index, context) {
  options <- term$options
  nugget <- options[["nugget"]] %||% FALSE
  check_flag(nugget, "nugget")
  if (!nugget && !is.null(options[["prior.nugget"]])) {
    abort("argument", "In ", term$label, ": `prior.nugget` needs `nugget = TRUE`.")
  }
  given <- Filter(length, options[names(options) %in% paste0("prior.", c("range", "time.range", "sigma", "nugget"))])
  given <- Map(tail_statement, given, names(given))
  range <- function(name, extent, start) c(given[[name]] %||% c(extent / 20, 0.05), start)
  weights <- term_weights(term, index, context)
  parts <- if (model == "lmc") info$nodes$layer[index] else 0 * index
  scales <- vapply(sort(unique(parts)), function(part) {
    sqrt(effect_variance(list(index = replace(index, parts != part, NA), weights = weights), context))
  }, 0)
  deviations <- function(name, share) {
    vapply(scales, function(s) c(given[[name]] %||% c(3 * s, 0.05), share * s), numeric(3L))
  }
  diameter <- site_diameter(info$points)
  reach <- if (dense_covariance(term) %in% c("matern", "spherical")) 0.35 else 0.15
  priors <- list(
    range = range("prior.range", diameter, reach * diameter), sigma = deviations("prior.sigma", 0.7),
    nugget = if (nugget) deviations("prior.nugget", 0.3), priors = !all(is.na(vapply(given, `[`, 0, 2L)))
  )
  if (!model %in% c("gneiting", "advective")) return(priors)
  times <- unique(info$nodes$layer)
  step <- stats::median(diff(times))
  c(priors, list(step = step, duration = range("prior.time.range", min(diff(base::range(times)), 10 * step), 2 * step)))
}

# The engine's two parameters of anisotropy: NA to estimate them, or NULL for none.
anisotropy_stretch <- function(anisotropy, label) {
  if (isFALSE(anisotropy %||% FALSE)) return(NULL)
  if (isTRUE(anisotropy)) return(c(NA_real_, NA_real_))
  if (!is.numeric(anisotropy) || length(anisotropy) != 2L || !all(is.finite(anisotropy), anisotropy[2L] >= 1)) {
    abort(
      "argument", "In ", label, ": `anisotropy` must be TRUE, FALSE, or the bearing of the longest range and its ",
      "ratio to the shortest, such as c(45, 2)."
    )
  }
  log(anisotropy[2L]) * c(-cospi(anisotropy[1L] / 90), sinpi(anisotropy[1L] / 90))
}

# The bearing and the ratio, from a normal distribution with the moments of the two stretches.
summarise_anisotropy <- function(name, fit) {
  at <- match(paste("Stretch along", c("x", "the diagonal"), "for", name), rownames(fit$internal.summary.hyperpar))
  if (anyNA(at)) return(NULL)
  table <- fit$internal.summary.hyperpar[at, ]
  rho <- fit$misc$cor.intern[at[1L], at[2L]] %||% 0
  z <- as.matrix(expand.grid(rep(list(stats::qnorm(stats::ppoints(60L))), 2L)))
  stretch <- table$mean + table$sd * rbind(z[, 1L], rho * z[, 1L] + sqrt(1 - rho^2) * z[, 2L])
  bearing <- function(a, b) (atan2(b, -a) * 90 / pi) %% 180
  lowest <- bearing(table$mean[1L], table$mean[2L]) - 90
  draws <- rbind(lowest + (bearing(stretch[1L, ], stretch[2L, ]) - lowest) %% 180, exp(sqrt(colSums(stretch^2))))
  `rownames<-`(summarise_draws(draws, fit$.args$quantiles), paste(c("Bearing", "Ratio"), "for", name))
}

# R-INLA's prior for Gaussian noise peaks at a standard deviation of 0.007, in any units. A dense field, or one on a
# fine mesh, can pass through every response, so that peak would hold most of the posterior. Terms that choose their
# own priors give the noise that of a nugget instead.
dense_noise_priors <- function(families, terms) {
  chooses <- function(term) identical(term$info$levels, "points") || length(term$info$chosen) > 0L
  if (!any(vapply(terms, chooses, NA))) return(families)
  lapply(families, function(family) {
    spread <- stats::sd(family$y, na.rm = TRUE)
    given <- unlist(lapply(c(list(family$options), family$options[["hyper"]]), names))
    plain <- fold_family(family$name) %in% c("gaussian", "normal") && !any(c("prior", "param") %in% given)
    if (plain && isTRUE(spread > 0)) family$options[c("prior", "param")] <- list("pc.prec", c(3 * spread, 0.05))
    family
  })
}

# The prior median and the start of the drift's `speed`, and its `direction`.
drift_start <- function(term, dense, index, context) {
  direction <- term$options[["direction"]]
  if (!is.null(direction) && (!is_one_number(direction) || isTRUE(term$options[["separable"]]))) {
    abort("argument", "In ", term$label, ": `direction` must be one bearing in degrees, and needs `separable = FALSE`.")
  }
  if (isTRUE(term$options[["separable"]])) return(NULL)
  xy <- cbind(dense$places, 0)[, 1:2]
  typical <- point_diameter(xy) / (2 * dense$step)
  on_line <- ncol(dense$places) == 1L
  grid <- expand.grid(
    direction = direction %||% if (on_line) c(90, 270) else seq(0, 350, 10), speed = typical * 2^seq(-3, 3, 0.25)
  )
  y <- if (!context$projected) response_values(context$families) else NA * index
  scores <- stats::qnorm(rank(y, na.last = "keep") / (sum(!is.na(y)) + 1))
  z <- c(tapply(scores, factor(index, seq_len(nrow(xy))), mean, na.rm = TRUE))
  # The first 300 nodes, with at most 50 from one time, keep the search cheap.
  used <- utils::head(which(is.finite(z) & sequence(rle(dense$times)$lengths) <= 50L), 300L)
  best <- list(direction = grid$direction[1L], speed = typical)
  if (length(used) > 2L) best <- likeliest_drift(grid, xy[used, ], dense$times[used] / dense$step, z[used], dense)
  list(direction = best$direction, aimed = !is.null(direction) || on_line, speed = c(typical, best$speed))
}

# The likelihood has many peaks in the drift. The rows of `grid` are screened by how their asymmetry matches that of the
# whitened scores `z`, and the best are compared by a Gaussian likelihood. `times` count in steps.
likeliest_drift <- function(grid, xy, times, z, dense) {
  lags <- outer(times, times, "-")
  symmetric <- exp(-as.matrix(stats::dist(xy)) / dense$range[3L]) / (1 + abs(lags) / 2) + diag(0.1, length(z))
  white <- solve(symmetric, z)
  pairs <- which(lags > 0 & lags < 3.01, arr.ind = TRUE)
  pairs <- pairs[unique(round(seq(1, nrow(pairs), length.out = min(nrow(pairs), 4000L)))), , drop = FALSE]
  delays <- xy %*% t(cbind(sinpi(grid$direction / 180), cospi(grid$direction / 180)) / (grid$speed * dense$step))
  tent <- function(late) pmax(1 - abs(late) / 2, 0)
  apart <- delays[pairs[, 1L], , drop = FALSE] - delays[pairs[, 2L], , drop = FALSE]
  asymmetry <- tent(lags[pairs] - apart) - tent(lags[pairs] + apart)
  match <- crossprod(asymmetry, white[pairs[, 1L]] * white[pairs[, 2L]]) / sqrt(colSums(asymmetry^2) + 1)
  deviance <- function(k) {
    root <- chol(symmetric + tent(lags - outer(delays[, k], delays[, k], "-")))
    length(z) * log(sum(backsolve(root, z, transpose = TRUE)^2) + 1e-12) + 2 * sum(log(diag(root)))
  }
  best <- utils::head(order(-match), 40L)
  grid[best[which.min(vapply(best, deviance, 0))], ]
}

# What a dense Gaussian process takes from the data: its priors and starting values.

# For each range and standard deviation: a bound, the prior probability beyond it, and a starting value.
dense_priors <- function(term, model, info, index, context) {
  options <- term$options
  nugget <- options[["nugget"]] %||% FALSE
  check_flag(nugget, "nugget")
  if (!nugget && !is.null(options[["prior.nugget"]])) {
    abort("argument", "In ", term$label, ": `prior.nugget` needs `nugget = TRUE`.")
  }
  given <- Filter(length, options[intersect(paste0("prior.", c("range", "time.range", "sigma", "nugget")), names(options))])
  given <- Map(tail_statement, given, names(given))
  range <- function(name, extent, start) c(given[[name]] %||% c(extent / 20, 0.05), start)
  weights <- term_weights(term, index, context)
  parts <- if (model == "lmc") info$nodes$layer[index] else 0 * index
  scales <- vapply(sort(unique(parts)), function(part) {
    sqrt(effect_variance(list(index = replace(index, parts != part, NA), weights = weights), context))
  }, 0)
  deviations <- function(name, share) vapply(scales, function(s) c(given[[name]] %||% c(3 * s, 0.05), share * s), numeric(3L))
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
      "argument", "In ", label, ": `anisotropy` must be TRUE, FALSE, or the bearing of the longest range and its ratio ",
      "to the shortest, such as c(45, 2)."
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

# The prior median and the start of the drift's `speed`, and its `direction`. The likelihood has many peaks in them, so
# the search starts where the asymmetry of the covariance best matches that of the responses.
drift_start <- function(term, dense, index, context) {
  direction <- term$options[["direction"]]
  if (!is.null(direction) && (!is_one_number(direction) || isTRUE(term$options[["separable"]]))) {
    abort("argument", "In ", term$label, ": `direction` must be one bearing in degrees, and needs `separable = FALSE`.")
  }
  xy <- cbind(dense$places, 0)[, 1:2]
  typical <- point_diameter(xy) / (2 * dense$step)
  on_line <- ncol(dense$places) == 1L
  grid <- expand.grid(
    direction = direction %||% if (on_line) c(90, 270) else seq(90, 440, 10), speed = typical * 2^seq(-3, 3, 0.25)
  )
  pairs <- lagged_pairs(xy, dense, index, context)
  tent <- function(late) pmax(1 - abs(late) / (2 * dense$step), 0)
  match <- function(direction, speed) {
    delay <- drop(pairs$h %*% c(sinpi(direction / 180), cospi(direction / 180))) / speed
    asymmetry <- tent(pairs$u - delay) - tent(pairs$u + delay)
    sum(asymmetry * pairs$product) / sqrt(sum(asymmetry^2) + 1)
  }
  scores <- mapply(match, grid$direction, grid$speed)
  best <- grid[which.max(scores - 1e-3 * log(grid$speed / typical)^2), ]
  list(direction = direction %||% (best$direction %% 360), aimed = !is.null(direction) || on_line, speed = c(typical, best$speed))
}

# Up to 5,000 pairs of nodes within three steps in time: their lags, and the product of their standardised responses.
lagged_pairs <- function(xy, dense, index, context) {
  y <- if (!context$projected) rank(response_values(context$families), na.last = "keep") else NA * index
  z <- c(tapply((y - mean(y, na.rm = TRUE)) / stats::sd(y, na.rm = TRUE), factor(index, seq_len(nrow(xy))), mean))
  z[!is.finite(z)] <- 0
  times <- dense$times
  from <- findInterval(times, times) + 1L
  counts <- findInterval(times + 3.01 * dense$step, times) - from + 1L
  kept <- utils::head(which(counts > 0L)[order(sin(which(counts > 0L)))], max(5000 / mean(counts), 1))
  earlier <- rep(kept, counts[kept])
  later <- sequence(counts[kept], from[kept])
  list(
    h = xy[later, , drop = FALSE] - xy[earlier, , drop = FALSE], u = times[later] - times[earlier],
    product = z[later] * z[earlier]
  )
}

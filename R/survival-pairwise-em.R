# EM steps for the pairwise likelihood. Its parameters are the log jumps, the coefficients and `theta`.

# The steps stop when they are small, which on this flat likelihood is often well short of its maximum.
pairwise_em_climb <- function(x, risk, spec, clusters, plan) {
  expect <- jump_evaluator("pair_moments", spec, plan)
  effects <- length(risk$times) + seq_len(ncol(spec$x))
  watched <- function(x) c(x[effects], exp(utils::tail(x, 2L)))
  for (iteration in seq_len(plan$fit$iter)) {
    moments <- expect(x)
    sites <- moments$sites[, spec$site, drop = FALSE]
    # Each row counts once for each of its pairs.
    weighted <- list(event = spec$event * sites[1L, ], offset = spec$offset + log(pmax(sites[2L, ], 1e-300)))
    cox <- engine(
      "survival/penalised", c(replace(risk$spec, names(weighted), weighted), list(theta = c(0, 0), start = x[effects]))
    )
    before <- watched(x)
    x <- c(log(cox$jumps), cox$mode, pair_covariance_step(moments$pairs, x[length(x)], clusters))
    converged <- all(abs(watched(x) - before) <= 5e-4 * abs(before))
    if (converged) break
  }
  list(estimate = x, at = jump_evaluator("pairwise", spec, plan)(x), converged = converged, iterations = iteration)
}

# The `theta` that best fits the pairs' expected squares and products. A pair at one point has just one frailty.
pair_covariance_step <- function(pairs, log_range, clusters) {
  shared <- pairs[1L, ] == 0
  distances <- unique(pairs[1L, !shared])
  weighted <- pairs[2L, ] * cbind(1, pairs[3L, ], pairs[4L, ])
  sums <- rowsum(weighted[!shared, , drop = FALSE], match(pairs[1L, !shared], distances))
  count <- sum(pairs[2L, ] * (2 - shared))
  fixed <- sum(weighted[shared, 2L]) / 2
  profile <- function(log_range) {
    rho <- exp(-(distances / exp(log_range))^clusters$spec$power)
    rest <- pmax(1 - rho^2, 1e-12)
    variance <- (fixed + sum((sums[, 2L] - 2 * rho * sums[, 3L]) / rest)) / count
    c(log_sd = log(variance) / 2, loss = count * log(variance) + sum(sums[, 1L] * log(rest)))
  }
  if (length(distances)) {
    ends <- c(max(log_range - 1, clusters$lower[2L]), min(log_range + 1, clusters$upper[2L]))
    best <- stats::optimize(function(x) profile(x)[["loss"]], ends, tol = 1e-6)
    # Once the range is too short to matter, every value fits as well, and it should stay put.
    if (best$objective < profile(log_range)[["loss"]] - 1e-12 * count) log_range <- best$minimum
  }
  c(min(max(profile(log_range)[["log_sd"]], clusters$lower[1L]), clusters$upper[1L]), log_range)
}

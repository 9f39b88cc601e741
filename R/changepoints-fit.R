# Fits the space-time autoregression of lagom_changepoints() by reweighted least squares.
#
# A group holds its data and its current estimates. Tables are stations by times, and `B` is `I - rho W`.

gstar_group <- function(sites, w, network, seasons, lags) {
  y <- network$y[sites, , drop = FALSE]
  used <- colSums(!is.na(y)) > 0L & seq_len(ncol(y)) > lags & !is.na(seasons$index)
  kept <- which(tabulate(seasons$index[used], length(seasons$start)) >= 5L)
  if (!length(kept)) abort("data", "No season has values at 5 or more times. Make `season` longer.")
  season <- match(seasons$index, kept)
  # A station without a row has no covariates; its own average stands in.
  x <- lapply(stats::setNames(nm = colnames(network$x)), function(name) {
    table <- station_matrix(network$stations, network$x[, name])[sites, , drop = FALSE]
    ifelse(is.na(table), rowMeans(table, na.rm = TRUE), table)
  })
  used <- used & !is.na(season)
  spread <- stats::sd(y[, used], na.rm = TRUE)
  if (spread <= 1e-12 * max(abs(y), na.rm = TRUE)) abort("data", "The response does not vary.")
  list(
    sites = sites, y = y, x = x, w = w, roots = eigen(w, only.values = TRUE)$values, used = used, kept = kept,
    season = season, sine = sinpi(seasons$angle), cosine = cospi(seasons$angle), level = rowMeans(y, na.rm = TRUE),
    seen = !is.na(y[, used]), spread = spread, rho = 0, sigma = spread, gamma = numeric(lags), b2 = 0,
    c = numeric(length(x)), b = cbind(rep(mean(y, na.rm = TRUE), length(kept)), 0), weight = 1
  )
}

gstar_whitener <- function(group, rho = group$rho) diag(nrow(group$w)) - rho * group$w

# Runs through the times, filling the gaps. Outside the fitted seasons a station reverts to its own mean.
gstar_filter <- function(group) {
  curve <- group$b[group$season, 1L] + group$b[group$season, 2L] * group$sine + group$b2 * group$cosine
  mean <- Reduce(`+`, Map(`*`, group$x, group$c), matrix(curve, nrow(group$y), length(curve), byrow = TRUE))
  mean[, is.na(curve)] <- group$level * (1 - sum(group$gamma))
  b <- gstar_whitener(group)
  group$state <- fill_network(
    group$y, mean, crossprod(b), lags = group$gamma, before = group$level, whitener = b, counted = as.double(group$used)
  )
  if (!all(is.finite(group$state$values))) {
    abort("numerical", "The autoregression grows without bound across the gaps. Lower `lags`, or model the trend.")
  }
  group
}

# Renews `sigma`, the weights and `rho` from the filled values.
gstar_reweigh <- function(group, bend) {
  state <- group$state
  r <- (state$values - state$mean)[, group$used]
  around <- group$w %*% r
  e <- r - group$rho * around
  # Filling shrinks the errors near a gap; this restores their common variance.
  standard <- e / sqrt(pmax(1 - state$hidden[, group$used], 1e-12))
  group$sigma <- if (is.finite(bend)) {
    stats::median(abs(standard[group$seen])) / stats::qnorm(0.75)
  } else {
    sqrt(sum(e^2) / sum(group$seen))
  }
  if (group$sigma <= 1e-9 * group$spread) {
    abort("data", "The model fits half of the values or more exactly, so the errors have no scale. Are they constant?")
  }
  group$standard <- standard / group$sigma
  group$weight <- pmin(bend / abs(group$standard), 1)
  # Huber's score has this mean product with the error, where that of least squares has one.
  consistency <- if (is.finite(bend)) mean((group$weight * group$standard^2)[group$seen]) else 1
  spill <- group$w %*% state$total
  linear <- sum(group$weight * r * around) / group$sigma^2 + consistency * sum(diag(spill))
  square <- sum(group$weight * around^2) / group$sigma^2 + consistency * sum(spill * group$w)
  loss <- function(rho) {
    rho^2 * square / 2 - rho * linear - consistency * ncol(r) * sum(log(Mod(1 - rho * group$roots)))
  }
  group$rho <- stats::optimize(loss, c(-0.999, 0.999), tol = 1e-9)$minimum
  group
}

# The normal equations of `c`, `b2`, `gamma` and last the response, with the seasons' `b0` and `b1` eliminated. `whiten`
# turns a table into the scale of the errors. `fits` are the `b0` and `b1` of every column.
gstar_equations <- function(group, whiten, weight) {
  used <- which(group$used)
  values <- group$state$values
  # Centred values keep the cross-products accurate; gstar_update() undoes that.
  centre <- mean(group$level)
  lagged <- lapply(c(seq_along(group$gamma), 0L), function(h) values[, used - h] - centre)
  one <- whiten(matrix(1, nrow(values), length(used)))
  cosine <- one * rep(group$cosine[used], each = nrow(values))
  tables <- c(lapply(group$x, function(x) whiten(x[, used])), list(cosine), lapply(lagged, whiten))
  by_season <- function(days, power) rowsum(days * group$sine[used]^power, group$season[used])
  own <- lapply(0:2, function(power) c(by_season(colSums(weight * one^2), power)))
  inverse <- cbind(own[[3L]], -own[[2L]], own[[1L]]) / (own[[1L]] * own[[3L]] - own[[2L]]^2)
  sums <- lapply(0:1, by_season, days = vapply(tables, function(x) colSums(weight * one * x), numeric(length(used))))
  fits <- lapply(1:2, function(k) inverse[, k] * sums[[1L]] + inverse[, k + 1L] * sums[[2L]])
  whole <- crossprod(vapply(tables, c, numeric(length(one))) * sqrt(c(weight)))
  list(
    normal = whole - crossprod(sums[[1L]], fits[[1L]]) - crossprod(sums[[2L]], fits[[2L]]), size = diag(whole),
    fits = fits, variances = inverse[, c(1L, 3L), drop = FALSE], centre = centre
  )
}

# Joins the groups' equations, which share `c`. `at` gives each group's places among the coefficients.
gstar_solve <- function(equations, shared) {
  last <- nrow(equations[[1L]]$normal)
  own <- last - 1L - length(shared)
  at <- lapply(seq_along(equations), function(k) c(seq_along(shared), length(shared) + (k - 1L) * own + seq_len(own)))
  normal <- diag(0, max(unlist(at)))
  right <- size <- numeric(nrow(normal))
  for (k in seq_along(at)) {
    normal[at[[k]], at[[k]]] <- normal[at[[k]], at[[k]]] + equations[[k]]$normal[-last, -last]
    right[at[[k]]] <- right[at[[k]]] + equations[[k]]$normal[-last, last]
    size[at[[k]]] <- size[at[[k]]] + equations[[k]]$size[-last]
  }
  scale <- tcrossprod(sqrt(pmax(size, 1e-300)))
  root <- suppressWarnings(chol(normal / scale + diag(1e-13, nrow(normal)), pivot = TRUE, tol = 1e-11))
  rank <- attr(root, "rank")
  if (rank < nrow(normal)) {
    name <- c(shared, rep("cosine or lag", nrow(normal)))[attr(root, "pivot")[rank + 1L]]
    abort(
      "data", "The effect `", name, "` cannot be told from the others, the seasons and the groups. Simplify `formula`."
    )
  }
  covariance <- solve(normal / scale) / scale
  list(coefficients = c(covariance %*% right), covariance = covariance, at = at)
}

# Goes the share `pace` of the way to the new coefficients.
gstar_update <- function(group, equations, coefficients, pace) {
  old <- group[c("c", "b2", "gamma", "b")]
  shared <- length(group$c)
  group$c <- coefficients[seq_len(shared)]
  group$b2 <- coefficients[shared + 1L]
  group$gamma <- coefficients[shared + 1L + seq_along(group$gamma)]
  group$b <- do.call(cbind, lapply(equations$fits, `%*%`, c(-coefficients, 1)))
  group$b[, 1L] <- group$b[, 1L] + equations$centre * (1 - sum(group$gamma))
  replace(group, names(old), Map(function(from, to) from + pace * (to - from), old, group[names(old)]))
}

# The estimates' covariance comes from the observed values alone: each column is filled in as the residuals are.
gstar_errors <- function(groups, bend) {
  equations <- lapply(groups, function(group) {
    b <- gstar_whitener(group)
    whiten <- function(x) b %*% fill_network(replace(x, !group$seen, NA), 0 * x, crossprod(b))$values
    u <- group$standard[group$seen]
    gstar_equations(group, whiten, mean(abs(u) <= bend)^2 / mean(pmin(abs(u), bend)^2) / group$sigma^2)
  })
  # What the other coefficients add moves all seasons alike, so it is kept apart from the seasons' own noise.
  solved <- gstar_solve(equations, names(groups[[1L]]$x))
  groups <- Map(function(group, own, at) {
    last <- length(at) + 1L
    own$fits[[1L]][, last - seq_along(group$gamma)] <- own$fits[[1L]][, last - seq_along(group$gamma)] + own$centre
    slopes <- lapply(own$fits, function(fit) fit[, -last, drop = FALSE])
    common <- do.call(cbind, lapply(slopes, function(slope) rowSums(slope %*% solved$covariance[at, at] * slope)))
    c(group, list(noise = sqrt(own$variances), sd = sqrt(own$variances + common)))
  }, groups, equations, solved$at)
  list(groups = groups, covariance = solved$covariance)
}

fit_gstar <- function(groups, bend) {
  groups <- lapply(groups, gstar_filter)
  change <- function(new, old) {
    max(abs(new$state$mean - old$state$mean)[, new$used] / new$sigma, abs(new$rho - old$rho))
  }
  pace <- 1
  moves <- c(Inf, Inf)
  for (iteration in seq_len(500L)) {
    old <- groups
    equations <- lapply(groups, function(group) {
      b <- gstar_whitener(group)
      gstar_equations(group, function(x) b %*% x, group$weight / group$sigma^2)
    })
    solved <- gstar_solve(equations, names(groups[[1L]]$x))
    groups <- Map(function(group, own, at) {
      gstar_reweigh(gstar_filter(gstar_update(group, own, solved$coefficients[at], pace)), bend)
    }, groups, equations, solved$at)
    moves <- c(max(unlist(Map(change, groups, old))) / pace, moves)
    converged <- moves[1L] < 1e-4
    if (converged) break
    # Long gaps in a persistent series feed the estimates back into their own lags, and full steps then cycle.
    if (moves[1L] > 0.95 * moves[3L]) pace <- max(pace / 2, 0.25)
  }
  errors <- gstar_errors(lapply(groups, gstar_filter), bend)
  c(errors, list(coefficients = solved$coefficients, converged = converged, iterations = iteration))
}

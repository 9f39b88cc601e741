# The M-step of Monte Carlo EM, its start at the Laplace maximum, and what is computed once at the end.
#
# The search runs in coordinates `u` of about unit scale. The fixed effects are orthogonalised. A variance is its
# starting value times u^2, so that zero is an ordinary maximum. Other hyperparameters move on their internal scale.

# The step of central differences in `u`.
mcem_step <- 0.01
# Draws come in this many batches, whose means give Monte Carlo errors.
mcem_batches <- 20L

mcem_problem <- function(spec, threads) {
  call <- function(task, ...) engine(paste0("mcem/", task), list(model = spec, ...), threads)
  about <- call("describe")
  labels <- as.character(about$labels)
  if (!length(c(labels, spec$fixed$names))) abort("argument", "Every parameter is fixed. Release one, or use lagom().")
  seen <- !is.nan(about$starts)
  x <- matrix(as.double(spec$fixed$x), length(seen))[seen, , drop = FALSE]
  decomposed <- qr(x)
  if (decomposed$rank < ncol(x)) {
    name <- spec$fixed$names[decomposed$pivot[decomposed$rank + 1L]]
    abort("improper", "`", name, "` is collinear with the other fixed effects. Drop it.")
  }
  spread <- if (about$located) sqrt(mean(qr.resid(decomposed, about$starts[seen])^2)) else 1
  if (!isTRUE(spread > 0)) abort("data", "The fixed effects fit the response exactly, which leaves no variance.")
  # A variance is exp(theta / power).
  power <- 0.5 * grepl("^(Nugget s|S)tdev for ", labels) - startsWith(labels, "Precision for ")
  initial <- replace(as.double(about$initial), power < 0 & !about$given, 1 - 2 * log(spread))
  limit <- c(rep(Inf, ncol(x)), ifelse(power != 0, 1e3, ifelse(startsWith(labels, "Range for "), log(300), 12)))
  list(
    call = call, about = about, labels = labels, effects = ncol(x), limit = limit, power = power, initial = initial,
    centre = qr.coef(decomposed, about$starts[seen]), squared = c(logical(ncol(x)), power != 0),
    basis = if (ncol(x)) spread * sqrt(nrow(x)) * backsolve(qr.R(decomposed), diag(ncol(x))) else diag(0),
    ranges = ncol(x) + which(startsWith(labels, "Range for "))
  )
}

# The engine's parameters for each column of `u`.
mcem_points <- function(problem, u) {
  u <- as.matrix(u)
  effects <- seq_len(nrow(u)) <= problem$effects
  hyper <- u[!effects, , drop = FALSE]
  squared <- problem$power != 0
  hyper[squared, ] <- problem$power[squared] * log(hyper[squared, ]^2 + 1e-6)
  rbind(problem$centre + problem$basis %*% u[effects, , drop = FALSE], problem$initial + hyper)
}

# The complete-data log likelihood, with a row for each draw of `sample` and a column for each column of `u`. Without
# draws it is the Laplace log likelihood.
mcem_values <- function(problem, u, sample) {
  found <- problem$call("expand", points = mcem_points(problem, u), start = sample$mode, z = sample[["z"]])
  remainder <- matrix(if (length(found$remainder)) found$remainder else 0 * found$laplace, ncol = NCOL(u))
  structure(sweep(remainder, 2L, found$laplace, `+`), mode = found$mode, laplace = found$laplace)
}

# Each draw's complete-data `scores`, and from the first `most` draws the mean complete-data `information`.
mcem_derivatives <- function(problem, u, sample, most) {
  d <- length(u)
  axes <- diag(mcem_step, d)
  values <- mcem_values(problem, u + cbind(axes, -axes, 0), sample)
  up <- values[, seq_len(d), drop = FALSE]
  down <- values[, d + seq_len(d), drop = FALSE]
  some <- seq_len(min(most, nrow(values)))
  centre <- mean(values[some, 2L * d + 1L])
  bends <- colMeans((up + down)[some, , drop = FALSE]) - 2 * centre
  second <- diag(bends, d)
  pairs <- which(upper.tri(second), arr.ind = TRUE)
  if (nrow(pairs)) {
    both <- axes[, pairs[, 1L], drop = FALSE] + axes[, pairs[, 2L], drop = FALSE]
    sample$z <- sample$z[, some, drop = FALSE]
    corners <- rowSums(matrix(colMeans(mcem_values(problem, u + cbind(both, -both), sample)), ncol = 2L))
    second[pairs] <- second[pairs[, 2:1, drop = FALSE]] <- (corners - 2 * centre - bends[pairs[, 1L]] -
      bends[pairs[, 2L]]) / 2
  }
  if (!all(is.finite(values), is.finite(second))) {
    abort("numerical", "The likelihood cannot be differentiated here. Try other `initial` values, or use lagom().")
  }
  scores <- (up - down) / (2 * mcem_step)
  batches <- rowsum(scores, ceiling(mcem_batches * seq_len(nrow(scores)) / nrow(scores))) * mcem_batches / nrow(scores)
  list(
    scores = scores, information = -second / mcem_step^2, noise = stats::cov(batches) / mcem_batches,
    values = values[, 2L * d + 1L], laplace = attr(values, "laplace")[2L * d + 1L]
  )
}

# The likelihood can have several peaks in a range, so a small model starts from three.
laplace_maximum <- function(problem) {
  last <- NULL
  objective <- function(u) {
    value <- mcem_values(problem, u, last)
    if (is.finite(value)) last <<- list(mode = attr(value, "mode"))
    if (is.finite(value)) -c(value) else Inf
  }
  gradient <- function(u) {
    axes <- diag(mcem_step / 10, length(u))
    values <- matrix(mcem_values(problem, u + cbind(axes, -axes), last), ncol = 2L)
    slopes <- (values[, 2L] - values[, 1L]) / (2 * axes[1L])
    replace(slopes, !is.finite(slopes), 0)
  }
  climb <- function(shift) {
    start <- replace(as.double(problem$squared), problem$ranges, shift)
    limit <- problem$limit
    stats::nlminb(start, objective, gradient, lower = -limit, upper = limit, control = list(rel.tol = 1e-8))
  }
  found <- lapply(if (length(problem$ranges) && sum(problem$about$sizes) <= 300) c(0, -1, 1) else 0, climb)
  best <- found[[which.min(vapply(found, `[[`, 0, "objective"))]]
  list(u = best$par, log.likelihood = -best$objective)
}

mcem_sample <- function(problem, u, count, mode = NULL, effects = FALSE) {
  count <- mcem_batches * ceiling(count / mcem_batches)
  point <- mcem_points(problem, u)
  problem$call("sample", points = point, count = count, start = mode, seed = draw_seed(), effects = effects)
}

# One Newton step on the expected complete-data log likelihood, halved until that rises. Its `gain` and the part of it
# that is Monte Carlo `noise` are squared lengths, in standard errors.
mcem_advance <- function(problem, u, sample) {
  found <- mcem_derivatives(problem, u, sample, 200L)
  score <- colMeans(found$scores)
  free <- abs(u) < problem$limit | u * score < 0
  parts <- eigen(found$information * outer(free, free), symmetric = TRUE)
  inverse <- outer(free, free) * parts$vectors %*% (t(parts$vectors) / pmax(abs(parts$values), 0.02))
  step <- drop(inverse %*% score)
  result <- list(u = u, gain = sum(step * score), noise = sum(inverse * found$noise))
  for (size in 2^-(0:7) / max(1, abs(step) / pmax(abs(u) * problem$squared, 1))) {
    moved <- pmin(pmax(u + size * step, -problem$limit), problem$limit)
    rise <- mean(mcem_values(problem, moved, sample)) - mean(found$values)
    if (isTRUE(rise > 0)) return(replace(result, "u", list(moved)))
  }
  result
}

# Iterates until the mean score is within Monte Carlo error of zero, with more draws until that error is small.
mcem_iterate <- function(problem, start, control, verbose) {
  # A variance of exactly zero is a stationary point, even where the likelihood rises from it.
  u <- ifelse(problem$squared, pmax(abs(start), 0.1), start)
  path <- list(start)
  draws <- integer()
  count <- control$draws
  sample <- NULL
  repeat {
    sample <- mcem_sample(problem, u, count, sample$mode)
    moved <- mcem_advance(problem, u, sample)
    path <- c(path, list(u <- moved$u))
    draws <- c(draws, ncol(sample$z))
    if (verbose) message(sprintf("Iteration %d: %d draws, a step of %.3f", length(draws), count, sqrt(moved$gain)))
    settled <- moved$gain < 3 * moved$noise + 1e-4
    converged <- settled && (moved$noise < length(u) * control$tolerance^2 || count >= control$max.draws)
    if (converged || length(draws) >= control$iter) break
    if (settled) count <- min(3 * count, control$max.draws)
  }
  list(u = u, path = do.call(cbind, path), draws = draws, converged = converged, mode = sample$mode)
}

# The log mean of exp(remainder) under the Laplace approximation, with its standard error, by bridge sampling (Meng and
# Wong 1996). `given` are remainders at draws given the data, and `plain` at as many from the approximation.
bridge_correction <- function(given, plain) {
  estimate <- stats::median(c(given, plain))
  for (round in seq_len(100L)) {
    parts <- list(stats::plogis(plain - estimate), stats::plogis(estimate - given))
    estimate <- estimate + log(mean(parts[[1L]]) / mean(parts[[2L]]))
  }
  relative <- function(x) stats::var(colMeans(matrix(x / mean(x), ncol = mcem_batches))) / mcem_batches
  c(estimate, sqrt(relative(parts[[1L]]) + relative(parts[[2L]])))
}

# Louis's observed information, and from it the `covariance` of `u` and its Monte Carlo `error`. Parameters that are
# `held` at zero or have no curvature count as known.
louis_covariance <- function(problem, u, found) {
  information <- found$information - stats::cov(found$scores)
  curvature <- diag(information)
  held <- abs(u) >= problem$limit | curvature < 0.01 | (problem$squared & u^2 * curvature < 0.01)
  own <- information[!held, !held, drop = FALSE]
  identified <- any(!held) && min(eigen(stats::cov2cor(own), TRUE, TRUE)$values) > 1e-3
  covariance <- 0 * information
  covariance[!held, !held] <- if (identified) solve(own) else NA
  list(covariance = covariance, error = covariance %*% found$noise %*% covariance, held = held, identified = identified)
}

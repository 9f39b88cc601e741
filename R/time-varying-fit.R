# Maximises the time-varying model's composite likelihood, and finds its standard errors.
#
# `theta` holds the logs of `sigma` and `a`; `gamma`, `beta`, `delta` and `nugget`; and the coefficients `alpha1`...
# and `nu1`... of the log curves on their orthonormal bases. The response is in units of its spread.

varying_smoothness <- c(0.02, 30)

varying_internal <- function(fixed, spread) {
  maps <- list(sigma = function(x) log(x / spread), a = log, nugget = function(x) x / spread^2, alpha = log, nu = log)
  values <- vapply(names(fixed), function(name) (maps[[name]] %||% identity)(fixed[[name]]), 0)
  stats::setNames(values, sub("^(alpha|nu)$", "\\11", names(fixed)))
}

curve_positions <- function(theta, name) grep(paste0("^", name, "[0-9]"), names(theta))

curve_values <- function(theta, bases) {
  sapply(
    c("alpha", "nu"), simplify = FALSE, function(name) exp(c(bases[[name]] %*% theta[curve_positions(theta, name)]))
  )
}

# A row for each pair of times: the covariance is `amplitude * Matern(rate * distance | smoothness)`.
varying_pairs <- function(theta, problem, curves = curve_values(theta, problem$bases), centre = mean(curves$alpha)) {
  lag <- abs(outer(problem$t, problem$t, "-"))
  both <- function(x) outer(x, x, "+") / 2
  decay <- log1p(exp(theta[["a"]]) * lag^(2 * theta[["gamma"]]))
  psi <- problem$bernstein
  growth <- if (is.null(psi)) expm1(theta[["beta"]] * decay) else psi(c(lag^2)) - psi(0)
  q <- growth / centre^2 + both(curves$alpha^-2)
  nu <- both(curves$nu)
  shrinkage <- ncol(problem$places) * (both(log(curves$alpha)) + log(q) / 2) + theta[["delta"]] * decay
  cbind(c(exp(2 * theta[["sigma"]] + lgamma(nu) - both(lgamma(curves$nu)) - shrinkage)), c(q^-0.5), c(nu))
}

# With the derivatives in the `free` parameters. The pairs are cheap closed forms, so differences do for theirs.
varying_spec <- function(theta, problem, free = logical(length(theta)), ...) {
  slope <- function(j) {
    step <- 1e-6 * (seq_along(theta) == j)
    c(t(varying_pairs(theta + step, problem) - varying_pairs(theta - step, problem))) / 2e-6
  }
  list(
    places = problem$places, period = problem$period, periods = length(problem$t), y = problem$z,
    blocks = problem$blocks,
    pairs = varying_pairs(theta, problem, ...), nugget = theta[["nugget"]],
    nugget.slopes = as.double(names(theta)[free] == "nugget"),
    jacobian = t(vapply(which(free), slope, numeric(3L * length(problem$t)^2)))
  )
}

# The `value`, `score` and `information`, or NULL where the parameters give no covariance.
varying_likelihood <- function(theta, problem, free) {
  curves <- curve_values(theta, problem$bases)
  inside <- curves$nu >= 0.999 * varying_smoothness[1L] & curves$nu <= 1.001 * varying_smoothness[2L]
  if (!isTRUE(all(inside, abs(log(curves$alpha)) < 100))) return(NULL)
  spec <- varying_spec(theta, problem, free)
  out <- tryCatch(engine("varying/likelihood", spec, problem$threads), lagom_error_numerical = function(e) NULL)
  if (all(is.finite(unlist(out)))) out
}

varying_bounds <- function(theta) {
  ends <- rbind(a = c(-15, 25), gamma = c(0.01, 1), beta = 0:1, delta = c(0, 50), nugget = c(0, Inf))
  if (length(curve_positions(theta, "nu")) == 1L) ends <- rbind(ends, nu1 = log(varying_smoothness))
  rbind(ends, c(-Inf, Inf))[match(names(theta), rownames(ends), nrow(ends) + 1L), ]
}

# Newton steps on the average information, within the bounds and a trust region. Returns `theta`, the `value`, and which
# parameters are `inside`: free, and off their bounds.
maximise_varying <- function(problem, theta, free, tolerance = 1e-3) {
  ends <- varying_bounds(theta)[free, , drop = FALSE]
  at <- varying_likelihood(theta, problem, free) %||%
    abort("numerical", "The covariance is singular, as when sites nearly coincide. Estimate a `nugget`, or lower `nu`.")
  damping <- 1e-3
  history <- rep(-Inf, 5L)
  for (iteration in seq_len(150L)) {
    x <- theta[free]
    moving <- !(x <= ends[, 1L] & at$score <= 0) & !(x >= ends[, 2L] & at$score >= 0)
    gain <- sum(at$score * varying_step(at, 1e-4, moving)) / 2
    # Along a flat ridge, steps go on for ever and gain nothing that matters.
    crawling <- gain < 50 * tolerance && at$value - history[5L] < 10 * tolerance
    if (any(gain < tolerance, crawling, damping > 1e10)) break
    history <- c(at$value, history[-5L])
    step <- varying_step(at, damping, moving, ends - x)
    trial <- replace(theta, free, pmin(pmax(x + step, ends[, 1L]), ends[, 2L]))
    after <- varying_likelihood(trial, problem, free)
    promised <- sum(step * (at$score - at$information %*% step / 2))
    kept <- ((after$value %||% -Inf) - at$value) / max(promised, 1e-300)
    damping <- if (kept > 0.6) damping / 5 else if (kept < 0.25) max(8 * damping, 0.1) else damping
    if (kept > 0) {
      theta <- trial
      at <- after
    }
  }
  inside <- replace(free, free, theta[free] > ends[, 1L] & theta[free] < ends[, 2L])
  list(theta = theta, value = at$value, inside = inside, iterations = iteration, converged = gain < 50 * tolerance)
}

# A damped Newton step. A parameter that would leave its `room` goes to the bound, and the others are solved for again.
varying_step <- function(at, damping, moving, room = NULL) {
  step <- numeric(length(moving))
  while (any(moving)) {
    curvature <- at$information[moving, moving, drop = FALSE]
    pull <- (at$score - at$information %*% replace(step, moving, 0))[moving]
    step[moving] <- solve(curvature + diag(damping + 1e-10 * diag(curvature), sum(moving)), pull, tol = 0)
    if (is.null(room)) break
    share <- ifelse(moving & step != 0, ifelse(step < 0, room[, 1L], room[, 2L]) / step, Inf)
    first <- which.min(share)
    if (share[first] >= 1) break
    step[first] <- room[first, 1L + (step[first] > 0)] * (1 + 1e-12)
    moving[first] <- FALSE
  }
  step
}

# The fields at some `periods`, taken as independent and alike, with at most 500 sites of each.
spatial_problem <- function(problem, periods) {
  rows <- lapply(periods, function(period) evenly_among(which(problem$period == period), 500L))
  all <- unlist(rows)
  list(
    places = problem$places[all, , drop = FALSE], period = rep(1L, length(all)), t = 0, z = problem$z[all],
    bases = list(alpha = matrix(1), nu = matrix(1)), threads = problem$threads,
    blocks = lapply(rows, function(own) list(rows = match(own, all), weight = 1))
  )
}

# A start for the decay in time, from the correlation between each site's successive values.
varying_decay <- function(problem) {
  order <- order(problem$site, problem$period)
  same <- which(diff(problem$site[order]) == 0L)
  correlation <- min(max(mean(problem$z[order][same] * problem$z[order][same + 1L]), 0.1, na.rm = TRUE), 0.9)
  log((1 / correlation - 1) / stats::median(diff(problem$t)))
}

# Fits one Matern to all times, then each time's own `alpha` and `nu`, and regresses their logs on the curves.
varying_start <- function(problem, fixed) {
  extent <- sqrt(sum(diff(apply(problem$places, 2L, range))^2))
  theta <- c(
    sigma = -0.05, a = varying_decay(problem), gamma = 0.5, beta = 0.5, delta = 0.5, nugget = 0.1,
    alpha1 = log(8 / extent), nu1 = log(0.7)
  )
  theta[names(fixed)] <- fixed
  among <- function(names) names(theta) %in% setdiff(names, names(fixed))
  periods <- evenly_among(which(tabulate(problem$period) >= min(8L, max(tabulate(problem$period)))), 60L)
  pooled <- spatial_problem(problem, evenly_among(periods, 12L))
  theta <- maximise_varying(pooled, theta, among(c("sigma", "nugget", "alpha1", "nu1")), 0.1)$theta
  single <- function(period) {
    maximise_varying(spatial_problem(problem, period), theta, among(c("alpha1", "nu1")), 0.01)$theta
  }
  own <- t(vapply(periods, single, theta))
  curves <- lapply(c(alpha = "alpha", nu = "nu"), function(name) {
    centre <- theta[[paste0(name, 1L)]]
    x <- problem$bases[[name]][periods, , drop = FALSE]
    # Single times are noisy, so their pull is bounded and shrunk.
    gaps <- pmin(pmax(own[, paste0(name, 1L)] - centre, -0.5), 0.5)
    slopes <- c(solve(crossprod(x) + diag(5, ncol(x)), crossprod(x, gaps)))
    if (name == "nu" && ncol(x) > 1L) centre <- min(max(centre, log(0.2)), log(3))
    stats::setNames(c(centre, slopes[-1L]), paste0(name, seq_len(ncol(x))))
  })
  theta <- c(theta[1:6], curves$alpha, curves$nu)
  by_time <- data.frame(period = periods, alpha = exp(own[, "alpha1"]), nu = exp(own[, "nu1"]), row.names = NULL)
  list(theta = theta, free = !names(theta) %in% names(fixed), by.time = by_time)
}

# The covariances of `theta`, which is zero for parameters that are not `inside`, and of the trend's coefficients.
varying_sandwich <- function(model, inside) {
  problem <- model$problem
  x <- model$x[model$seen, , drop = FALSE]
  weights <- if (ncol(x)) t(backsolve(qr.R(qr(x)), t(qr.Q(qr(x))))) else x
  exact <- length(problem$z) <= 1000L || identical(lapply(problem$blocks, `[[`, "weight"), list(1))
  spec <- c(
    varying_spec(model$theta, problem, inside), list(x = weights, simulations = if (!exact) 200L, seed = draw_seed())
  )
  out <- engine("varying/sandwich", spec, problem$threads)
  theta <- matrix(0, length(inside), length(inside))
  # Scaled to a unit diagonal, so that only real redundancy makes it singular.
  scales <- tcrossprod(diag(out$H)^-0.5)
  bread <- tryCatch(chol2inv(chol(out$H * scales)) * scales, error = function(e) out$H * NA)
  theta[inside, inside] <- bread %*% out$J %*% bread
  list(theta = theta, trend = out$trend * model$spread^2)
}

# The parameters as users read them.
varying_reported <- function(theta, model) {
  curve <- function(name) {
    own <- model$curves[[name]]
    values <- c(own$turn %*% theta[curve_positions(theta, name)])
    if (length(values) == 1L) stats::setNames(exp(values), name) else stats::setNames(
      values, paste0("log ", name, ": ", own$names)
    )
  }
  values <- c(
    sigma = exp(theta[["sigma"]]) * model$spread, a = exp(theta[["a"]]), theta[c("gamma", "beta", "delta")],
    `beta d/2 + delta` = theta[["beta"]] * ncol(model$problem$places) / 2 + theta[["delta"]],
    nugget = theta[["nugget"]] * model$spread^2, curve("alpha"), curve("nu")
  )
  if (is.null(model$problem$bernstein)) values else values[!startsWith(names(values), "beta")]
}

varying_result <- function(model, found, sandwich) {
  theta <- found$theta
  hyper <- varying_reported(theta, model)
  slope <- function(j) (varying_reported(theta + 1e-7 * (seq_along(theta) == j), model) - hyper) / 1e-7
  slopes <- vapply(seq_along(theta), slope, hyper)
  covariance <- if (!is.null(sandwich)) as.matrix(
    Matrix::bdiag(sandwich$trend, slopes %*% sandwich$theta %*% t(slopes))
  )
  if (!is.null(covariance)) diag(covariance)[which(diag(covariance) == 0)] <- NA
  blocks <- length(model$problem$blocks)
  diagnostics <- list(
    method = if (blocks > 1L) paste("composite likelihood over", blocks, "blocks") else "maximum likelihood",
    converged = found$converged, iterations = found$iterations,
    advice = "Hold a parameter in `fixed`, such as `nu` or `a`, or lower the degree of `curves`."
  )
  positive <- names(hyper) %in% c("sigma", "a", "alpha", "nu") | (names(hyper) == "nugget" & hyper > 0)
  values <- sum(vapply(model$problem$blocks, function(block) block$weight * length(block$rows), 0))
  loose <- !is.null(sandwich) && !isTRUE(sandwich$theta[2L, 2L] < 25)
  c(estimated_result(model$coefficients, hyper, covariance, diagnostics, positive), list(
    .notes = if (loose) "The data cannot tell `a` from the other parameters in time. Hold it in `fixed`.",
    summary.curves = varying_curve_table(model, sandwich$theta),
    log.composite = found$value - values * log(model$spread)
  ))
}

varying_curve_table <- function(model, covariance) {
  table <- function(name) {
    own <- curve_positions(model$theta, name)
    x <- model$problem$bases[[name]]
    error <- if (is.null(covariance)) NA_real_ else sqrt(pmax(rowSums((x %*% covariance[own, own]) * x), 0))
    centre <- c(x %*% model$theta[own])
    reach <- stats::qnorm(0.975) * error
    stats::setNames(exp(data.frame(centre, centre - reach, centre + reach)), paste0(name, c("", ".lower", ".upper")))
  }
  data.frame(time = model$stations$times[model$periods], t = model$problem$t, table("alpha"), table("nu"))
}

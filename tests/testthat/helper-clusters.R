# Small maps, exact enumerations and the joint-distribution test of the cluster samplers.

six_sites <- data.frame(
  area = 1:6, at = c(0, 1, 2.3, 3.9, 6, 8.7), y = c(2, 3, 14, 12, 4, 5), E = c(4, 4, 5, 5, 4, 6),
  x = c(0.3, -1, 1.2, 0.1, -0.4, 0.9)
)
six_path <- data.frame(from = 1:5, to = 2:6)

# A square with one diagonal, and a tail.
kite_map <- local({
  w <- matrix(0, 5L, 5L)
  w[cbind(c(1, 2, 3, 4, 1, 4), c(2, 3, 4, 1, 3, 5))] <- 1
  w + t(w)
})

standardised <- function(x) (x - mean(x)) / sqrt(mean((x - mean(x))^2))

# One chain, for which the tests judge the error themselves.
short_clusters <- function(..., iter = 200, warmup = 100) {
  chains <- list(chains = 1, iter = iter, warmup = warmup)
  suppressWarnings(lagom_clusters(..., control.mcmc = chains), classes = "lagom_warning_convergence")
}

count_chances <- function(fit, counts) vapply(counts, function(k) sum(fit$count$probability[fit$count$count == k]), 0)

gamma_marginal <- function(y, e, a = 1, b = a) a * log(b) - lgamma(a) + lgamma(a + y) - (a + y) * log(b + e)

normalised <- function(logs) exp(logs - max(logs)) / sum(exp(logs - max(logs)))

# Each set of centres on the line of six sites: its `size`, `tiles` (a column each) and log `prior`.
six_tilings <- function() {
  sets <- unlist(lapply(1:6, utils::combn, x = 6, simplify = FALSE), recursive = FALSE)
  tiles <- vapply(sets, function(set) max.col(-abs(outer(six_sites$at, six_sites$at[set], "-"))), integer(6L))
  list(size = lengths(sets), tiles = tiles, prior = -lchoose(6, lengths(sets)))
}

# Every split of a map into a background (0) and connected clusters: `labels` (a column each), `size` and `diameters`.
connected_partitions <- function(w) {
  n <- nrow(w)
  labels <- matrix(0:1, 1L)
  for (area in 2:n) {
    extend <- function(own) rbind(matrix(own, area - 1L, max(own) + 2L), 0:(max(own) + 1L))
    labels <- do.call(cbind, apply(labels, 2L, extend, simplify = FALSE))
  }
  reach <- function(w, steps) Reduce(`%*%`, rep(list(w + diag(nrow(w))), steps), diag(nrow(w))) > 0
  steps <- Reduce(`+`, lapply(0:n, function(k) !reach(w, k)))
  clusters <- apply(labels, 2L, function(own) split(which(own > 0L), own[own > 0L]), simplify = FALSE)
  whole <- vapply(clusters, function(sets) all(vapply(sets, function(s) all(reach(w[s, s, drop = FALSE], n)), NA)), NA)
  kept <- whole & colSums(labels == 0L) > 0L
  diameters <- lapply(clusters[kept], function(sets) vapply(sets, function(s) max(steps[s, s]), 0))
  list(labels = unname(labels[, kept]), size = lengths(diameters), diameters = diameters)
}

# `simulate()` draws parameters from the prior and then counts. It returns the `y`, their `risk` and the `trace` of the
# true values. Averaged over that joint distribution, any function of parameters and data equals its posterior mean.
expect_joint_distribution <- function(task, spec, simulate, times, warmup = 30L, iter = 20L) {
  settings <- list(chains = 1L, iter = iter, warmup = warmup, thin = 1L)
  gaps <- replicate(times, {
    truth <- simulate()
    run <- lagom:::run_sampler(task, replace(spec, "y", list(truth$y)), settings, 1L)
    describe <- function(risk, trace) {
      misfit <- (truth$y - spec$size * risk)^2 / (spec$size * risk + 1)
      values <- rbind(log(risk[1L, ]), risk[1L, ] == risk[2L, ], log1p(colSums(misfit)), trace)
      c(rowMeans(values), rowMeans(abs(values)))
    }
    traces <- do.call(rbind, run$trace[names(truth$trace)])
    describe(run$store$risk, traces) - describe(cbind(truth$risk), cbind(unlist(truth$trace)))
  })
  testthat::expect_lt(max(abs(rowMeans(gaps)) / (apply(gaps, 1L, stats::sd) + 1e-9)) * sqrt(times), 3.6)
}

# The problem that lagom_clusters() reads from these arguments, on the kite.
kite_problem <- function(formula, data, model, ...) {
  args <- list(formula = formula, data = data, graph = kite_map, family = "poisson", model = model, control = list(...))
  rows <- list(E = quote(E), Ntrials = NULL, offset = NULL, scale = NULL, weights = NULL)
  lagom:::read_cluster_problem(args, list(rows = rows, env = globalenv(), inla = FALSE, call = quote(fit())))
}

stick_test_spec <- function(formula, d, kernel, varying) {
  control <- list(
    classes = 3, kernel = kernel, varying = varying, alpha = c(0.5, 3), phi = c(0.5, 2), shape = c(12, 3),
    rate = c(8, 2), coefficient.sd = 1
  )
  lagom:::stick_spec(kite_problem(formula, d, "stick-breaking", varying = varying), control, 1)
}

kite_panel <- transform(expand.grid(area = 1:5, year = 1:3), y = 1, E = 6, x = standardised(sin(1:15)))

# The root of the covariance of a field on the kite that sums to zero.
kite_root <- function(rho) {
  basis <- qr.Q(qr(rep(1, 5L)), complete = TRUE)[, -1L]
  basis %*% backsolve(chol(crossprod(basis, (diag(rowSums(kite_map)) - rho * kite_map) %*% basis)), diag(4L))
}

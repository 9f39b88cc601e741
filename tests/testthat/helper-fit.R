# Dense references and small data sets for the tests of fits.

inla.setOption(num.threads = 1)

# A `hyper` list that holds the hyperparameters at these internal values.
held <- function(...) lapply(c(...), function(value) list(initial = value, fixed = TRUE))

laplacian_of <- function(w) diag(rowSums(w)) - w

walk_of <- function(n, order) crossprod(diff(diag(n), differences = order))

ar1_of <- function(n, rho) solve(rho^abs(outer(seq_len(n), seq_len(n), "-")))

correlation_of <- function(internal) 2 * stats::plogis(internal) - 1

incidence <- function(index, size = max(index)) outer(index, seq_len(size), "==") + 0

nonzero_eigenvalues <- function(q) {
  values <- eigen(q, symmetric = TRUE, only.values = TRUE)$values
  values[values > 1e-10 * values[1L]]
}

scaled_structure <- function(q) q * exp(mean(log(diag(MASS::ginv(q)))))

lattice_map <- function(rows, columns) (as.matrix(stats::dist(expand.grid(seq_len(rows), seq_len(columns)))) == 1) + 0

connected_map <- unname(lattice_map(2, 3))

# Pieces of four and three areas, and the island 8.
broken_map <- as.matrix(Matrix::bdiag(lattice_map(2, 2), lattice_map(1, 3), 0))

# The exact posterior of y ~ N(z x, 1 / noise) for x with precision `q` on the set `a x = e`. Unless `log_det` and
# `rank` say otherwise, the prior is normalised over the directions that it penalises within that set.
dense_posterior <- function(y, z, q, a = NULL, e = numeric(NROW(a)), noise = 2, log_det = NULL, rank = NULL) {
  basis <- if (is.null(a)) diag(ncol(z)) else MASS::Null(t(a))
  start <- if (is.null(a)) numeric(ncol(z)) else drop(MASS::ginv(a) %*% e)
  full <- q + crossprod(z, noise * z)
  precision <- crossprod(basis, full %*% basis)
  covariance <- basis %*% solve(precision, t(basis))
  mean <- start + drop(covariance %*% (crossprod(z, noise * y) - full %*% start))
  spectrum <- nonzero_eigenvalues(crossprod(basis, q %*% basis))
  if (is.null(log_det)) log_det <- sum(log(spectrum))
  if (is.null(rank)) rank <- length(spectrum)
  volume <- log_det + (ncol(basis) - rank) * log(2 * pi) - c(determinant(precision)$modulus)
  fit <- sum(stats::dnorm(y, z %*% mean, noise^-0.5, log = TRUE))
  list(
    mean = mean, sd = sqrt(pmax(diag(covariance), 0)), covariance = covariance,
    mlik = fit + (volume - sum(mean * q %*% mean)) / 2
  )
}

# A Gaussian fit whose noise precision is known to be 2.
known_noise <- function(formula, data, ..., fitter = lagom) {
  fitter(formula, data = data, control.family = list(hyper = held(prec = log(2))), ...)
}

expect_near <- function(actual, expected, within) {
  testthat::expect_length(actual, length(expected))
  testthat::expect_lt(max(abs(actual - expected)), within, label = paste("The error of", deparse1(substitute(actual))))
}

expect_exact <- function(fit, exact, mlik = TRUE) {
  nodes <- do.call(rbind, c(lapply(fit$summary.random, `[`, -1L), list(fit$summary.fixed)))
  expect_near(nodes$mean, exact$mean, 1e-6)
  expect_near(nodes$sd, exact$sd, 1e-6)
  if (mlik) expect_near(fit$mlik[1L], exact$mlik, 1e-4)
}

# Noisy observations of each of `size` levels, in shuffled order.
noisy_levels <- function(size, times = 2L) {
  set.seed(size)
  i <- sample(rep(seq_len(size), times))
  data.frame(i = i, y = sin(i) + stats::rnorm(length(i)))
}

# Counts on a map, with area running fastest.
count_panel <- function(areas = 6L, periods = 5L) {
  set.seed(areas + periods)
  d <- expand.grid(area = seq_len(areas), time = seq_len(periods))
  d$cell <- seq_len(nrow(d))
  d$expected <- stats::runif(nrow(d), 30, 90)
  d$y <- stats::rpois(nrow(d), d$expected * exp(sin(d$area) / 3 + d$time / 10 + cos(d$area * d$time / 2) / 3))
  d
}

log_posterior <- function(fit, theta) lagom:::engine("objective", list(model = fit$.model$spec, theta = theta))

expect_exact_gradient <- function(formula, data, ...) {
  fit <- lagom(formula, data = data, graph = connected_map, control.inla = list(int.strategy = "eb"), ...)
  theta <- seq(1.5, 0.5, length.out = fit$nhyper)
  slope <- function(j) {
    step <- 1e-4 * (seq_along(theta) == j)
    (log_posterior(fit, theta + step)$value - log_posterior(fit, theta - step)$value) / 2e-4
  }
  testthat::expect_equal(log_posterior(fit, theta)$gradient, vapply(seq_along(theta), slope, 0),
    tolerance = 1e-5, label = deparse1(formula)
  )
}

expect_refusal <- function(code, kind, pattern) {
  testthat::expect_error(code, pattern, class = paste0("lagom_error_", kind))
}

# A file of the reference data, which may lie beside the checkout.
shared_csv <- function(...) {
  path <- testthat::test_path("..", "..", "..", "shared", "data", ...)
  testthat::skip_if_not(file.exists(path), "The reference data are not beside the checkout.")
  utils::read.csv(path)
}

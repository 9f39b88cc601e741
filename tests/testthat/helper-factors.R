# Dense versions of the factor model's kernels, and data for it.

se_kernel <- function(r, range) exp(-r^2 / (2 * range^2))

periodic_kernel <- function(r, period, smooth) exp(-2 * sinpi(r / period)^2 / smooth^2)

compact_kernel <- function(r, cut, j = 3) {
  h <- pmin(r / cut, 1)
  (1 - h)^(j + 2) * ((j^2 + 4 * j + 3) * h^2 + (3 * j + 6) * h + 3) / 3
}

# Two modes of variation, with a share of the cells `missing`.
two_modes <- function(sites = 15L, times = 40L, missing = 0.5, sd = 0.2) {
  set.seed(sites + times)
  d <- data.frame(x = stats::runif(sites), y = stats::runif(sites), time = rep(seq_len(times), each = sites))
  d$truth <- sin(3 * d$x) * sin(d$time / 5) + 2 * (d$y - 0.5) * cos(d$time / 2)
  d$full <- d$truth + stats::rnorm(nrow(d), sd = sd)
  d$value <- ifelse(stats::runif(nrow(d)) < missing, NA, d$full)
  d
}

# The engine's specification, and the problem behind it.
factor_spec <- function(formula, data, factors = NULL, model = "gp", ...) {
  options <- lagom:::gpfa_options(model, ...)
  problem <- lagom:::gpfa_problem(formula, data, factors, lagom:::read_stations(data, regular = FALSE), options)
  c(lagom:::gpfa_spec(problem, options), list(problem = problem))
}

# A side whose first block has random pseudo-data, with none at its third input.
with_pseudo_data <- function(side) {
  size <- length(side$blocks[[1L]]$members)
  roots <- lapply(seq_len(ncol(side$inputs)), function(n) matrix(stats::rnorm(2 * size^2), size) * (n != 3L))
  side$blocks[[1L]]$u <- matrix(vapply(roots, tcrossprod, numeric(size^2)), size^2)
  side$blocks[[1L]]$z <- matrix(vapply(roots, rowSums, numeric(size)), size)
  side
}

# The same regression by dense algebra, given each component's covariance.
dense_regression <- function(block, covariances) {
  size <- length(covariances)
  count <- ncol(block$z)
  k <- as.matrix(Matrix::bdiag(covariances))
  u <- 0 * k
  at <- function(n) n + count * (seq_len(size) - 1L)
  for (n in seq_len(count)) u[at(n), at(n)] <- block$u[, n]
  inner <- diag(nrow(k)) + k %*% u
  v <- solve(inner, k)
  z <- c(t(block$z))
  list(
    value = (sum(z * v %*% z) - determinant(inner)$modulus[[1L]]) / 2, mean = t(matrix(v %*% z, count)),
    covariance = vapply(seq_len(count), function(n) c(v[at(n), at(n)]), numeric(size^2))
  )
}

factor_objective <- function(side) lagom:::engine("factors/objective", side)

# Maps and dense precisions for the directional, DAGAR and SAR terms.

# nolint start: object_usage_linter.
# A 4 by 3 lattice with jittered centres and one diagonal, and its rows in another order than its areas.
skew_map <- function() {
  set.seed(9)
  xy <- as.matrix(expand.grid(east = 1:4, north = 1:3)) + stats::runif(24L, -0.2, 0.2)
  w <- unname(lattice_map(4, 3))
  w[1L, 6L] <- w[6L, 1L] <- 1
  rising <- outer(xy[, 1L], xy[, 1L], "-") * outer(xy[, 2L], xy[, 2L], "-") > 0
  i <- sample(12L)
  list(w = w, xy = xy, classes = list(w * rising, w * !rising), d = data.frame(i, xy[i, ], y = stats::rnorm(12L)))
}

dcar_of <- function(classes, delta) diag(rowSums(Reduce(`+`, classes))) - Reduce(`+`, Map(`*`, classes, delta))

dagar_of <- function(w, rho, order = seq_len(nrow(w))) {
  earlier <- w * outer(order(order), order(order), ">")
  spread <- 1 + (rowSums(earlier) - 1) * rho^2
  root <- diag(nrow(w)) - earlier * rho / spread
  crossprod(root, spread / (1 - rho^2) * root)
}

sar_of <- function(w, rho) crossprod(diag(nrow(w)) - rho * w)

expect_precision <- function(formula, d, q, ...) {
  expect_exact(known_noise(formula, d, ...), dense_posterior(d$y, incidence(d$i, nrow(q)), q))
}
# nolint end

unit_box <- c(0, 1, 0, 1)

# A short run on a coarse grid, which need not converge.
quick_points <- function(formula, data, model, ..., window = unit_box, options = list(), iter = 200L) {
  suppressWarnings(classes = "lagom_warning_convergence", lagom_points(
    formula, data, window, model, ..., control.points = utils::modifyList(list(cells = 256), options),
    control.mcmc = if (length(iter)) list(chains = 1L, iter = iter, warmup = min(iter, 300L))
  ))
}

square_cells <- function(n) sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 1, ymax = 1)), n = n)

uniform_points <- function(n) data.frame(x = stats::runif(n), y = stats::runif(n))

points_about <- function(n, x, y, sd) data.frame(x = stats::rnorm(n, x, sd), y = stats::rnorm(n, y, sd))

# Clusters of 40 and 30 points, in rows 1 to 70, then 60 of background.
planted_points <- function() {
  rbind(points_about(40, 0.25, 0.7, 0.03), points_about(30, 0.7, 0.3, 0.03), uniform_points(60))
}

one_chain <- function(task, spec, iter, warmup = 100L, thin = 1L) {
  run_sampler(task, spec, list(chains = 1L, iter = iter, warmup = warmup, thin = thin), 1L)
}

# Simulation-based calibration. `replicate` returns the `truth` and a matrix of `draws` with a row for each quantity.
# The truth's randomised ranks must be uniform in their mean and in their spread.
expect_calibrated <- function(replicate, times) {
  ranks <- vapply(seq_len(times), function(k) {
    own <- replicate()
    below <- rowSums(own$draws < own$truth) + stats::runif(length(own$truth)) * (rowSums(own$draws == own$truth) + 1)
    list(below / (ncol(own$draws) + 1))
  }, list(1))
  ranks <- do.call(rbind, ranks)
  testthat::expect_lt(max(abs(colMeans(ranks) - 0.5)) * sqrt(12 * times), 3.5)
  testthat::expect_lt(max(abs(colMeans((ranks - 0.5)^2) - 1 / 12)) * sqrt(180 * times), 3.5)
}

small_grid <- function(nx = 7, ny = 6) {
  set.seed(3)
  grid <- expand.grid(x = seq_len(nx), y = seq_len(ny))
  grid$w <- stats::rnorm(nrow(grid))
  grid$z <- sin(grid$x / 2) + cos(grid$y) + grid$w + stats::rnorm(nrow(grid), sd = 0.7)
  grid
}

# The covariance of a fit's model, written out.
dense_lattice <- function(grid, model, weights, hyper) {
  dx <- abs(outer(grid$x, grid$x, "-"))
  dy <- abs(outer(grid$y, grid$y, "-"))
  b <- rep_len(hyper[-length(hyper)], 2L)
  d <- sqrt(dx^2 + dy^2)
  g <- if (weights == "distance") ifelse(d > 0 & d <= 3, b[1L] / d, 0) else (d == 1) * ifelse(dx == 1, b[1L], b[2L])
  inverse <- solve(diag(nrow(grid)) - g)
  hyper[length(hyper)] * switch(model,
    car = inverse, sar = tcrossprod(inverse), geometric = b[1L]^dx * b[2L]^dy / prod(1 - b^2)
  )
}

test_that("the wheat yields give the published likelihoods", {
  wheat <- package_data("wheat", "spData")
  fits <- lapply(c("none", "equal", "axes"), function(w) lagom_lattice(yield ~ 1, wheat, weights = w, longlat = FALSE))
  table <- do.call(anova, fits)
  expect_near(table$logLik, c(-318.83, -243.91, -232.16), 0.006)
  expect_near(table$Chisq[-1L], c(149.84, 23.5), 0.03)
  expect_near(fits[[2L]]$summary.hyperpar$mean, c(0.2385, 0.1321), 1e-4)
  expect_near(fits[[3L]]$summary.hyperpar$mean, c(0.1139, 0.3641, 0.1208), 1e-4)
  other <- lagom_lattice(yield ~ 1, wheat, "sar", "axes", longlat = FALSE)
  expect_true(is.na(anova(fits[[2L]], other)$Chisq[2L]))
})

test_that("estimates, errors and predictions are those of dense algebra, with gaps and holes", {
  whole <- small_grid()
  ragged <- whole[sample(42L, 38L), ]
  ragged$z[c(2, 9, 10)] <- NA
  cases <- list(c("car", "axes"), c("sar", "equal"), c("sar", "axes"), c("geometric", "axes"), c("car", "distance"))
  for (grid in list(whole, ragged)) for (case in cases) {
    fit <- lagom_lattice(z ~ w, grid, case[1L], case[2L])
    seen <- which(!is.na(grid$z))
    density <- function(theta) {
      root <- chol(dense_lattice(grid, case[1L], case[2L], theta[-(1:2)])[seen, seen])
      gaps <- backsolve(root, (grid$z - theta[1L] - theta[2L] * grid$w)[seen], transpose = TRUE)
      sum(stats::dnorm(gaps, log = TRUE)) - sum(log(diag(root)))
    }
    best <- c(coef(fit), fit$summary.hyperpar$mean)
    errors <- sqrt(diag(fit$covariance))
    expect_near(c(logLik(fit)), density(best), 1e-8)
    slopes <- apply(diag(1e-4 * errors), 1L, function(step) density(best + step) - density(best - step)) / 2e-4
    expect_near(slopes, 0 * best, 5e-3)
    curvature <- stats::optimHess(best, density, control = list(ndeps = 1e-3 * errors))
    expect_near(sqrt(diag(solve(-curvature)))[-(1:2)] / errors[-(1:2)], rep(1, length(best) - 2L), 0.01)
    covariance <- dense_lattice(grid, case[1L], case[2L], best[-(1:2)])
    x <- cbind(1, grid$w)
    expect_near(vcov(fit), solve(crossprod(x[seen, ], solve(covariance[seen, seen], x[seen, ]))), 1e-8)
    trend <- c(x %*% coef(fit))
    exact <- vapply(seq_len(nrow(grid)), function(i) {
      rest <- setdiff(seen, i)
      weights <- solve(covariance[rest, rest], covariance[rest, i])
      c(trend[i] + sum(weights * (grid$z - trend)[rest]), sqrt(covariance[i, i] - sum(weights * covariance[rest, i])))
    }, numeric(2L))
    expect_near(as.matrix(predict(fit)), t(exact), 1e-8)
  }
  expect_near(stats::cov(t(simulate(fit, 4000, seed = 1))), covariance, 0.1 * max(covariance))
  expect_equal(predict(fit, grid[1:3, ], "trend")$mean, trend[1:3])
})

test_that("a graph, sf points and other units give the grid's fit", {
  grid <- small_grid()
  fit <- lagom_lattice(z ~ w, grid)
  grid$cell <- seq_len(42L)
  adjacency <- 1 * (unname(as.matrix(stats::dist(grid[1:2]))) == 1)
  graphed <- lagom_lattice(z ~ w, grid[42:1, -(1:2)], graph = adjacency, area = "cell")
  expect_equal(graphed$summary.hyperpar, fit$summary.hyperpar, tolerance = 1e-4)
  scaled <- lagom_lattice(I(1e6 * z + 1e9) ~ I(w + 1e5), transform(grid, x = 0.1 * x + 5e5, y = 30 * y))
  expect_equal(scaled$summary.hyperpar$mean, fit$summary.hyperpar$mean * c(1, 1e12), tolerance = 1e-4)
  fixed <- lagom_lattice(z ~ w, grid, weights = "distance")
  free <- update(fixed, power = NA)
  expect_gt(anova(fixed, free)$Chisq[2L], 0)
  expect_equal(logLik(update(fixed, power = free$summary.hyperpar$mean[2L]))[1L], logLik(free)[1L], tolerance = 1e-6)
  set.seed(1)
  expect_near(
    update(fit, errors = "bootstrap", replicates = 40)$summary.fixed$sd[2L] / fit$summary.fixed$sd[2L], 1, 0.3
  )
  skip_if_not_installed("sf")
  expect_equal(logLik(lagom_lattice(z ~ w, sf::st_as_sf(grid, coords = 1:2))), logLik(fit))
})

test_that("on a line the geometric process is an AR(1)", {
  series <- data.frame(year = 1:98, level = c(datasets::LakeHuron))
  fit <- lagom_lattice(level ~ 1, series, "geometric", "equal", coords = "year")
  peer <- stats::arima(series$level, c(1, 0, 0))
  expect_near(c(fit$summary.hyperpar$mean, logLik(fit)), c(coef(peer)[1L], peer$sigma2, peer$loglik), 1e-3)
})

test_that("dependence inflates the variance of a CAR's mean as published", {
  lattice <- lagom_lattice(z ~ 1, small_grid(30, 30))$.lattice
  inflation <- vapply(c(0.05, 0.1, 0.2), function(weight) {
    mean(as.vector(Matrix::solve(lattice_process(lattice)$at(weight)$precision, rep(1, 900))))
  }, 0)
  expect_near(inflation, c(1.24, 1.63, 4.60), 0.005)
})

test_that("the liver cancer table gives the published pseudo-likelihood fit", {
  # Each county is the centre of a cross, whose arms lack neighbours and so are only conditioned on.
  counts <- c(113, 200, 153, 60, 14, 524, 554, 296, 77, 12)
  ones <- rep(c(0:4, 0:4), counts)
  at <- seq_along(ones) - 1
  crosses <- data.frame(
    x = c(outer(3 * (at %% 45), c(0, 1, -1, 0, 0), "+")), y = c(outer(3 * (at %/% 45), c(0, 0, 0, 1, -1), "+")),
    high = c(rep(rep(c(TRUE, FALSE), each = 5L), counts), outer(ones, 1:4, ">="))
  )
  fit <- lagom_lattice(high ~ 1, crosses, "autologistic")
  expect_near(c(coef(fit), fit$summary.hyperpar$mean), c(-0.3224, 0.1056), 1e-4)
  expect_equal(fit$counts$observed, counts[1:5])
  expect_near(fit$goodness$statistic[1L], 68.4, 0.05)
  expect_near(fit$goodness$statistic[2L], 0.59, 0.005)
})

binary_grid <- function(nx, ny) {
  grid <- small_grid(nx, ny)
  replace(grid, "z", list(ifelse(grid$z - 0.7 * grid$w + stats::rnorm(nx * ny) > 0, 1, -1)))
}

test_that("pseudo-likelihood and coding are logistic regressions under each rule for edges", {
  grid <- binary_grid(14, 12)
  grid$z[40] <- NA
  adjacency <- 1 * (as.matrix(stats::dist(grid[1:2])) == 1)
  absent <- c(4 - adjacency %*% !is.na(grid$z))
  for (edges in c("drop", "mean", "free")) {
    grid$S <- c(adjacency %*% replace(grid$z, 40, 0)) + absent * (edges == "mean") * mean(grid$z, na.rm = TRUE)
    half <- function(rows) coef(stats::glm(z > 0 ~ w + S, "binomial", grid[rows & (edges != "drop" | !absent), ])) / 2
    estimate <- function(method) {
      fit <- lagom_lattice(z ~ w, grid, "autologistic", method = method, edges = edges, errors = "subsampling")
      c(coef(fit), fit$summary.hyperpar$mean)
    }
    black <- (grid$x + grid$y) %% 2 == 0
    expect_near(estimate("pseudo"), half(TRUE), 1e-6)
    expect_near(estimate("coding"), (half(black) + half(!black)) / 2, 1e-6)
  }
})

# The statistics of every state of `sites`, given the other signs, less those of the data.
enumerated_gaps <- function(grid, sites) {
  adjacency <- 1 * (as.matrix(stats::dist(grid[1:2])) == 1)
  states <- rbind(grid$z[sites], as.matrix(expand.grid(rep(list(c(-1, 1)), length(sites)))))
  pairs <- rowSums((states %*% adjacency[sites, sites]) * states) / 2 +
    states %*% (adjacency[sites, -sites, drop = FALSE] %*% grid$z[-sites])
  statistics <- cbind(states %*% cbind(1, grid$w[sites]), pairs)
  sweep(statistics[-1L, ], 2L, statistics[1L, ])
}

enumerated_fit <- function(gaps) {
  loss <- function(theta) sum(vapply(gaps, function(gap) log(sum(exp(gap %*% theta))), 0))
  stats::nlm(loss, numeric(3L), hessian = TRUE, gradtol = 1e-8, stepmax = 1)
}

test_that("block pseudo-likelihoods agree with enumeration", {
  grid <- binary_grid(8, 7)
  for (group in c(5, 9, 13)) {
    fit <- lagom_lattice(z ~ w, grid, "autologistic", method = "block", group = group, edges = "free", block = 2)
    distances <- as.matrix(stats::dist(grid[1:2]))
    members <- lapply(seq_len(56L), function(i) which(distances[i, ] <= c(1, 1.5, 2)[(group - 1) / 4]))
    exact <- enumerated_fit(lapply(members[lengths(members) == group], enumerated_gaps, grid = grid))
    expect_near(c(coef(fit), fit$summary.hyperpar$mean), exact$estimate, 1e-4)
  }
})

test_that("the Gibbs sampler and the Monte Carlo likelihood agree with enumeration", {
  grid <- binary_grid(6, 6)
  inner <- which(grid$x %in% 2:5 & grid$y %in% 2:5)
  gaps <- enumerated_gaps(grid, inner)
  exact <- enumerated_fit(list(gaps))
  set.seed(1)
  fit <- lagom_lattice(z ~ w, grid, "autologistic", method = "ml", replicates = 20000)
  errors <- sqrt(diag(solve(exact$hessian)))
  theta <- c(coef(fit), fit$summary.hyperpar$mean)
  expect_near(theta / errors, exact$estimate / errors, 0.04)
  expect_near(sqrt(diag(fit$covariance)) / errors, rep(1, 3L), 0.05)
  draws <- as.matrix(simulate(fit, 5000))
  expect_true(all(draws[-inner, ] == grid$z[-inner]))
  ones <- (gaps[, 1L] + sum(grid$z[inner])) / 2 + 8
  law <- c(rowsum(exp(gaps %*% theta), round(ones)))
  expect_near(stats::ecdf(colSums(draws[inner, ] > 0))(0:16), cumsum(law) / sum(law), 1.63 / sqrt(5000))
})

test_that("subsampling and the bootstrap give the estimates' true spread", {
  set.seed(2)
  grid <- transform(expand.grid(x = 1:50, y = 1:50), z = stats::rbinom(2500, 1, 0.5))
  # Without dependence n Var is 1 for the intercept and 1 / 2 for the weight; a logistic regression would say 1 / 4.
  for (errors in c("bootstrap", "subsampling")) {
    fit <- lagom_lattice(z ~ 1, grid, "autologistic", errors = errors)
    expect_near(sqrt(48^2 * diag(fit$covariance) / c(1, 0.5)), c(1, 1), 0.25)
  }
})

test_that("lattice models plot, and refuse what they cannot fit", {
  grid <- small_grid()
  fit <- lagom_lattice(z ~ 1, grid)
  binary <- lagom_lattice(factor(z) ~ 1, binary_grid(12, 12), "autologistic", replicates = 20)
  expect_s3_class(simulate(binary)$sim_1, "factor")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_equal(plot(fit, engine = "base")$value, c(grid$z, fitted(fit)))
  expect_setequal(plot(binary, "fit", engine = "base")$series, c("Expected", "Observed"))
  expect_refusal(lagom_lattice(z ~ 1, transform(grid, x = x + w)), "data", "regular grid")
  expect_refusal(lagom_lattice(z ~ 1, grid[c(1:42, 5), ]), "data", "Rows 5 and 43")
  expect_refusal(lagom_lattice(z ~ w + I(2 * w), grid), "data", "collinear")
  expect_refusal(lagom_lattice(z ~ 1, grid, "autologistic"), "data", "two values")
  expect_refusal(lagom_lattice(w > 0 ~ w, grid, "autologistic"), "data", "perfectly")
  expect_refusal(lagom_lattice(z ~ 1, grid, edges = "drop"), "unsupported", "edges")
  expect_refusal(lagom_lattice(z ~ 1, grid, graph = 1 - diag(3)), "graph", "3 areas")
  expect_refusal(logLik(binary), "unsupported", "unknown constant")
  expect_refusal(anova(fit, lagom_lattice(w ~ 1, grid)), "data", "different responses")
  expect_refusal(predict(fit, grid), "unsupported", "NA")
})

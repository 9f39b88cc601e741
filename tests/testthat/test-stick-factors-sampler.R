test_that("without data the sampler has the prior's exact moments", {
  set.seed(1)
  data <- two_trends(1:2)
  data <- data[data$y == 1L, ]
  path <- data.frame(from = 1:4, to = 2:5)
  for (options in list(list(), list(components = 30), list(spatial = FALSE))) {
    priors <- list(kappa = 2, tau = c(4e6, 1e6))
    fit <- do.call(
      stick_fit, c(list(z ~ 0, data, 1L, area = "area", graph = path, shrinkage = FALSE, priors = priors), options)
    )
    spec <- stick_spec(fit)
    spec$y[] <- NA
    store <- stick_run(spec, 16000L, 2L)$store
    s <- 2 * stick_correlation(spec$space, 0.99)
    b <- 1 / 4 + asin(s[1L, c(2L, 5L)] / sqrt((1 + s[1L]) * (1 + diag(s)[c(2L, 5L)]))) / (2 * pi)
    for (k in 1:2) {
      other <- c(2L, 5L)[k]
      expect_near(mean(store$labels[1L, ] == store$labels[other, ]), b[k] / (1 - b[k]), 0.03)
      expect_near(mean(store$loadings[1L, ] * store$loadings[other, ]), b[k] / (1 - b[k]) / 4, 0.02)
    }
    expect_near(tabulate(store$labels, 3L) / length(store$labels), 2^-(1:3), 0.04)
    expect_near(mean(store$loadings^2), 1 / 4, 0.02)
  }
})

test_that("the sampler is calibrated", {
  set.seed(2)
  for (spec in stick_calibration_specs()) expect_lt(max(abs(stick_calibration(spec, 80L, 100L))), 3.6)
})

test_that("a binomial intercept has its exact posterior", {
  set.seed(3)
  data <- expand.grid(x = 1:2, y = 0, time = 1:2)
  data[c("z", "n")] <- list(c(0, 1, 0, 2), c(1, 40, 3, 25))
  priors <- list(beta = c(0, 2), tau = c(1e10, 1), upsilon = c(100, 1))
  fit <- stick_fit(z ~ 1, data, 1L, family = "binomial", Ntrials = n, priors = priors, iter = 10L)
  draws <- 2 * stick_run(stick_spec(fit), 12000L, 2L)$trace$beta
  grid <- seq(-8, 2, by = 0.01)
  weights <- proportions(dnorm(grid, 0, 2) * dbinom(3, 69, plogis(grid)))
  centre <- sum(weights * grid)
  expect_near(c(mean(draws), sd(draws)), c(centre, sqrt(sum(weights * (grid - centre)^2))), 0.04)
})

test_that("factors at new times follow the dense conditional law", {
  set.seed(4)
  for (autoregressive in c(FALSE, TRUE)) {
    model <- list(k = 2L, locations = c(1, 2, 6), autoregressive = autoregressive)
    upsilon <- matrix(c(2, 0.8, 0.8, 1), 2L)
    psi <- if (autoregressive) -0.8 else 0.3
    posterior <- list(
      psi = psi, upsilon = array(upsilon, c(2L, 2L, 1L)), eta = array(c(1, 2, -1, 0, 1, 3), c(3L, 2L, 1L))
    )
    at <- c(-1, 3, 5, 7, 9)
    draws <- matrix(lagom:::psbp_factors_at(model, posterior, at, rep(1L, 10000L)), 10L)
    lags <- as.matrix(dist(c(model$locations, at)))
    h <- if (autoregressive) psi^lags else exp(-psi * lags)
    carry <- h[-(1:3), 1:3] %*% solve(h[1:3, 1:3])
    expect_near(rowMeans(draws), c(carry %*% posterior$eta[, , 1L]), 0.05)
    expect_near(c(cov(t(draws))), c(upsilon %x% (h[-(1:3), -(1:3)] - carry %*% h[1:3, -(1:3)])), 0.08)
  }
})

test_that("fields at a new site follow the dense conditional law", {
  set.seed(5)
  all <- as.matrix(dist(c(0, 1, 3, 1.4)))
  kappa <- matrix(c(2, -0.9, -0.9, 1), 2L)
  field <- c(1, 2, -1, 0, -2, 1)
  draws <- lagom:::psbp_krige(
    list(outcomes = 1:2, spatial = TRUE, sites = 3L), matrix(rep(field, 10000L), 3L),
    list(own = all[1:3, 1:3], cross = all[1:3, 4L, drop = FALSE]), 0.5, kappa
  )
  s <- kappa %x% exp(-0.5 * all)
  new <- c(4L, 8L)
  carry <- s[new, -new] %*% solve(s[-new, -new])
  expect_near(rowMeans(draws), c(carry %*% field), 0.03)
  expect_near(c(cov(t(draws))), c(s[new, new] - carry %*% s[-new, new]), 0.03)
})

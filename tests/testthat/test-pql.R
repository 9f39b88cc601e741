pql_panel <- function(spread = 0.3) {
  set.seed(11)
  d <- expand.grid(area = 1:10, year = 1:6, expected = 30)
  d$x <- rnorm(60)
  d$y <- rpois(60, 30 * exp(0.1 * d$x + spread * sin(d$area * pi / 5) + rnorm(10, sd = 0.1)[d$area] + d$year %% 3 / 8))
  d
}

# Fisher scoring on the marginal covariance of the working response, with dense matrices.
dense_pql <- function(y, expected, x, covariances) {
  eta <- log((y + 0.5) / expected)
  variances <- rep(0.05, length(covariances))
  for (round in 1:60) {
    mu <- expected * exp(eta)
    z <- eta + (y - mu) / mu
    inverse <- solve(diag(1 / mu) + Reduce(`+`, Map(`*`, covariances, variances)))
    fixed <- solve(t(x) %*% inverse %*% x)
    p <- inverse - inverse %*% x %*% fixed %*% t(x) %*% inverse
    pv <- lapply(covariances, function(v) p %*% v)
    pairs <- function(f) outer(seq_along(pv), seq_along(pv), Vectorize(function(j, k) f(pv[[j]] %*% pv[[k]])))
    fisher <- pairs(function(m) sum(diag(m)) / 2)
    variances <- variances + solve(fisher, vapply(pv, function(m) c(z %*% m %*% p %*% z) - sum(diag(m)), 0) / 2) / 2
    eta <- c(z - p %*% z / mu)
  }
  list(
    variances = variances, se = sqrt(diag(solve(pairs(function(m) c(z %*% m %*% p %*% z)) - fisher))), eta = eta,
    beta = c(fixed %*% t(x) %*% inverse %*% z), beta.se = sqrt(diag(fixed)), eta.sd = sqrt(1 / mu - diag(p) / mu^2)
  )
}

test_that("PQL agrees with dense algebra", {
  skip_if_not_installed("MASS")
  d <- pql_panel()
  d$y <- d$y + rpois(60, 12 * (d$area %% 2 == 0 & d$year > 3))
  ring <- data.frame(from = 1:10, to = c(2:10, 1))
  fit <- lagom_pql(y ~ x + f(area, model = "car") + f(year, model = "rw1") + st(area, year, type = "IV"), d,
    E = expected, graph = ring
  )
  space <- MASS::ginv(crossprod(diag(10) - diag(10)[c(2:10, 1), ]))[d$area, d$area]
  time <- MASS::ginv(crossprod(diff(diag(6))))[d$year, d$year]
  dense <- dense_pql(d$y, 30, cbind(1, d$x), list(space, time, space * time))
  expect_equal(fit$components$estimate, dense$variances, tolerance = 1e-3)
  expect_equal(fit$components$se, dense$se, tolerance = 1e-3)
  expect_equal(fit$summary.fixed$mean, dense$beta, tolerance = 1e-4)
  expect_equal(fit$summary.fixed$sd, dense$beta.se, tolerance = 1e-3)
  expect_equal(fit$summary.linear.predictor$mean, dense$eta, tolerance = 1e-4)
  expect_equal(fit$summary.linear.predictor$sd, dense$eta.sd, tolerance = 1e-3)
  expect_equal(predict(fit, d[1:3, ])$mean, dense$eta[1:3], tolerance = 1e-4)
  expect_output(print(summary(fit)), "quasi-likelihood.*Variance for area:year")
  expect_true(all(lagom_check(fit)$ok))
  far <- lagom_pql(y ~ x + f(area, model = "car", initial = 13) + f(year, model = "rw1", initial = -4) +
    st(area, year, type = "IV"), d, E = expected, graph = ring)
  expect_equal(far$components, fit$components, tolerance = 1e-3)
})

test_that("a variance of zero leaves the model without that term", {
  d <- data.frame(y = rep(c(9, 10, 11, 10), 6), g = rep(1:6, each = 4), x = rep(1:4, 6), n = 25)
  fit <- expect_silent(lagom_pql(y ~ x + f(g), d, family = "binomial", Ntrials = n))
  plain <- summary(glm(cbind(y, n - y) ~ x, binomial, d))$coefficients
  expect_true(fit$components$boundary)
  expect_lt(fit$components$estimate, 1e-5)
  expect_identical(fit$components$se, NA_real_)
  expect_equal(fit$summary.fixed$mean, unname(plain[, 1]), tolerance = 1e-5)
  expect_equal(fit$summary.fixed$sd, unname(plain[, 2]), tolerance = 1e-4)
  expect_equal(coef(update(fit, . ~ x)), plain[, 1], tolerance = 1e-6)
})

test_that("PQL re-estimates on update, and refuses what it cannot honour", {
  d <- pql_panel()
  fit <- lagom_pql(y ~ f(area), d, E = expected)
  other <- pql_panel(0.8)
  expect_equal(update(fit, data = other)$components, lagom_pql(y ~ f(area), other, E = expected)$components)
  expect_error(update(fit, method = "mcmc"), "`method`", class = "lagom_error_unsupported")
  expect_error(lagom_pql(y ~ f(area), d, family = "gaussian"), "`family`", class = "lagom_error_argument")
  prior <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))
  expect_error(lagom_pql(y ~ f(area, hyper = prior), d), "no priors", class = "lagom_error_unsupported")
  d$twin <- d$area
  expect_warning(lagom_pql(y ~ f(area) + f(twin), d, E = expected), "identify", class = "lagom_warning_convergence")
})

test_that("PQL's risks for Spain are within 0.01 of nested Laplace's", {
  counts <- shared_csv("spain-breast", "counts.csv")
  edges <- shared_csv("spain-breast", "edges.csv")
  formula <- deaths ~ f(area, model = "leroux") + f(year, model = "rw1") + st(area, year, type = "IV")
  pql <- lagom_pql(formula, counts, E = expected, graph = edges)
  laplace <- lagom(formula, "poisson", data = counts, E = expected, graph = edges)
  expect_lt(max(abs(fitted(pql) - fitted(laplace))), 0.01)
})

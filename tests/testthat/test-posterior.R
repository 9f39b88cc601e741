skip_if_not_installed("MASS")

criteria <- list(dic = TRUE, waic = TRUE, cpo = TRUE, po = TRUE)
d <- transform(noisy_levels(6, 3), x = cos(seq_along(i)))
z <- cbind(incidence(d$i), 1, d$x)
q <- as.matrix(Matrix::bdiag(3 * walk_of(6, 1), 0, 0.001))
sums <- t(rep(1:0, c(6, 2)))
exact <- dense_posterior(d$y, z, q, sums)
smooth <- y ~ x + f(i, model = "rw1", hyper = held(prec = log(3)))

test_that("the criteria of a Gaussian model are exact", {
  fit <- known_noise(smooth, d, control.compute = criteria)
  residual <- d$y - drop(z %*% exact$mean)
  variance <- rowSums(z %*% exact$covariance * z)
  expect_near(fit$summary.linear.predictor$sd, sqrt(variance), 1e-8)
  expect_near(c(fit$dic$p.eff, fit$neffp[1]), rep(2 * sum(variance), 2), 1e-4)
  expect_near(fit$dic$dic, -2 * sum(dnorm(residual, 0, sqrt(0.5), log = TRUE)) + 4 * sum(variance), 1e-4)
  density <- dnorm(residual, 0, sqrt(0.5 + variance))
  expect_near(fit$po$po, density, 1e-5)
  expect_near(fit$waic$waic, 2 * sum(4 * residual^2 * variance + 2 * variance^2 - log(density)), 1e-3)
  left_out <- vapply(seq_along(d$y), function(k) {
    rest <- dense_posterior(d$y[-k], z[-k, ], q, sums)
    c(sum(z[k, ] * rest$mean), sqrt(0.5 + z[k, ] %*% rest$covariance %*% z[k, ]))
  }, numeric(2))
  expect_near(fit$cpo$cpo, dnorm(d$y, left_out[1, ], left_out[2, ]), 1e-4)
  expect_near(fit$cpo$pit, pnorm(d$y, left_out[1, ], left_out[2, ]), 1e-4)
  expect_equal(fit$cpo$failure, numeric(18))
})

test_that("CPO and PIT integrate over the hyperparameters", {
  fit <- lagom(dist ~ speed, data = cars, control.fixed = list(prec = 0), control.compute = criteria)
  ols <- lm(dist ~ speed, cars)
  scale <- influence(ols)$sigma * sqrt(47 / 49 / (1 - hatvalues(ols)))
  standardised <- residuals(ols) / (1 - hatvalues(ols)) / scale
  expect_near(log(fit$cpo$cpo), log(dt(standardised, 49) / scale), 0.03)
  expect_near(fit$cpo$pit, pt(standardised, 49), 1e-3)
})

test_that("the criteria of counts agree with their conjugate forms", {
  y <- c(12, 7, 15, 9, 20, 11, 8, 13)
  fit <- lagom(y ~ 1, "poisson", control.compute = criteria)
  expect_near(log(fit$cpo$cpo), dnbinom(y, sum(y) - y, 7 / 8, log = TRUE), 0.03)
  expect_near(fit$cpo$pit, pnbinom(y, sum(y) - y, 7 / 8), 0.003)
  log_density <- outer(y, qgamma(ppoints(2e4), sum(y), 8), dpois, log = TRUE)
  expect_near(fit$dic$mean.deviance, -2 * sum(rowMeans(log_density)), 0.02)
  expect_near(fit$waic$waic, 2 * sum(apply(log_density, 1, var) - log(rowMeans(exp(log_density)))), 0.05)
  fit <- lagom(y ~ 1, "binomial", Ntrials = 40, control.compute = criteria)
  predictive <- function(k, y) exp(lchoose(40, k) + lbeta(95 - y + k, 225 + y - k) - lbeta(95 - y, 185 + y))
  expect_near(log(fit$cpo$cpo), log(predictive(y, y)), 0.02)
  expect_near(fit$cpo$pit, vapply(y, function(y) sum(predictive(0:y, y)), 0), 0.003)
  fit <- lagom(y ~ 1, "nbinomial",
    control.family = list(hyper = held(size = log(5))), control.compute = criteria,
    control.fixed = list(mean.intercept = log(12), prec.intercept = 1e8)
  )
  expect_near(c(fit$cpo$cpo, fit$cpo$pit), c(dnbinom(y, 5, mu = 12), pnbinom(y, 5, mu = 12)), 1e-5)
})

test_that("linear combinations are exact", {
  b <- rbind(c(1, -1, 0, 0, 0, 0, 0, 2), c(0, 0, 1, 0, 0, 0, 1, 0), c(sums))
  combinations <- inla.make.lincombs(i = b[1:2, 1:6], "(Intercept)" = b[1:2, 7], x = b[1:2, 8])
  fit <- known_noise(smooth, d, lincomb = combinations, control.inla = list(lincomb.derived.correlation.matrix = TRUE))
  covariance <- b[1:2, ] %*% exact$covariance %*% t(b[1:2, ])
  expect_near(fit$summary.lincomb.derived$mean, b[1:2, ] %*% exact$mean, 1e-7)
  expect_near(fit$summary.lincomb.derived$sd, sqrt(diag(covariance)), 1e-7)
  expect_near(fit$misc$lincomb.derived.correlation.matrix, cov2cor(covariance), 1e-7)
  total <- known_noise(smooth, d, lincomb = inla.make.lincomb(i = b[3, 1:6]))$summary.lincomb.derived
  expect_near(unlist(total[2:7]), numeric(6), 1e-6)
  row <- known_noise(smooth, d, lincomb = inla.make.lincomb(Predictor = c(NA, 1)))
  expect_near(unlist(row$summary.lincomb.derived[2:3]), unlist(row$summary.linear.predictor[2, 1:2]), 1e-7)
})

test_that("joint draws have the exact moments and keep the constraints", {
  fit <- known_noise(smooth, d)
  set.seed(1)
  draws <- inla.posterior.sample(4000, fit)
  latent <- vapply(draws, function(draw) draw$latent[, 1], numeric(26))
  expect_equal(rownames(latent)[c(1, 19, 25, 26)], c("Predictor:1", "i:1", "(Intercept):1", "x:1"))
  x <- latent[19:26, ]
  expect_near((rowMeans(x) - exact$mean) / exact$sd, numeric(8), 0.06)
  expect_near((cov(t(x)) - exact$covariance) / tcrossprod(exact$sd), numeric(64), 0.08)
  expect_near(c(sums %*% x, latent[1:18, ] - z %*% x), numeric(19 * 4000), 1e-9)
  expect_equal(c(inla.posterior.sample.eval(function() Intercept + i[2], draws)), x[7, ] + x[2, ])
  some <- inla.posterior.sample(3, fit, selection = list(i = c(2, 5), x = 1), seed = 4)
  expect_equal(some[[3]]$latent, inla.posterior.sample(3, fit, seed = 4)[[3]]$latent[c(20, 23, 26), , drop = FALSE])
})

test_that("each integration strategy agrees with brute force", {
  set.seed(2)
  d <- data.frame(i = rep(1:40, 4), y = rnorm(40) + rnorm(160))
  grid <- expand.grid(noise = seq(-1, 1, 0.02), effect = seq(-2.5, 2, 0.02))
  means <- tapply(d$y, d$i, mean)
  variance <- exp(-grid$effect) + exp(-grid$noise) / 4
  log_prior <- rowSums(log(5e-5) + grid - 5e-5 * exp(grid))
  joint <- log_prior - 80 * log(2 * pi) + 60 * grid$noise - exp(grid$noise) * sum((d$y - means[d$i])^2) / 2 -
    20 * log(4 * variance) - sum(means^2) / (2 * variance)
  weights <- exp(joint) / sum(exp(joint))
  centre <- colSums(weights * grid)
  spread <- sqrt(colSums(weights * grid^2) - centre^2)
  shrinkage <- exp(-grid$effect) / variance
  sds <- sqrt(sum(weights * shrinkage * exp(-grid$noise)) / 4 + means^2 * cov.wt(cbind(shrinkage), weights)$cov[1])
  # Only "grid" sums the marginals of the hyperparameters; the others fit half normals, which moves their means.
  cases <- list(list("grid", 0.01, 0.01), list("auto", 0.05, 0.1), list("ccd", 0.05, 0.1), list("eb", 0.1, 0.1))
  for (case in cases) {
    fit <- lagom(y ~ 0 + f(i), data = d, control.inla = list(int.strategy = case[[1]]))
    expect_near((fit$internal.summary.hyperpar$mean - centre) / spread, c(0, 0), case[[3]])
    expect_near(fit$internal.summary.hyperpar$sd / spread, c(1, 1), case[[2]])
    expect_near(fit$summary.random$i$sd / sds, rep(1, 40), case[[2]])
    expect_near(fit$mlik[1], log(sum(exp(joint)) * 0.02^2), case[[2]])
  }
  fit <- inla.hyperpar(fit)
  expect_near((fit$internal.summary.hyperpar$mean - centre) / spread, c(0, 0), 0.005)
  draws <- inla.hyperpar.sample(4000, fit)
  expect_equal(colnames(draws), c("Precision for the Gaussian observations", "Precision for i"))
  expect_near((colMeans(log(draws)) - centre) / spread, c(0, 0), 0.06)
  expect_near(cor(log(draws)), cov.wt(grid, weights, cor = TRUE)$cor, 0.06)
  points <- vapply(inla.posterior.sample(2000, fit, intern = TRUE), `[[`, numeric(2), "hyperpar")
  expect_near((rowMeans(points) - centre) / spread, c(0, 0), 0.08)
})

set.seed(1)
n <- 400
d <- data.frame(x = rnorm(n), g = gl(4, n / 4), e = runif(n, 20, 60), o = runif(n) / 2, w = rep(1:2, n / 2))
d$count <- rnbinom(n, mu = d$e * exp(d$o + d$x / 3), size = 4)
d$hits <- rbinom(n, 30, plogis(d$x / 2))
d$y <- d$x + as.integer(d$g) + rnorm(n)
flat <- list(prec = 0)

expect_like_glm <- function(fit, reference) {
  table <- stats::coef(summary(reference))
  testthat::expect_equal(fit$names.fixed, rownames(table))
  testthat::expect_lt(max(abs(fit$summary.fixed$mean - table[, 1]) / table[, 2]), 0.05)
  testthat::expect_lt(max(abs(fit$summary.fixed$sd / table[, 2] - 1)), 0.02)
}

test_that("each family and link agrees with maximum likelihood on plenty of data", {
  fit <- lagom(count ~ x + g, "poisson", data = d, E = e, offset = o, weights = w, control.fixed = flat)
  reference <- glm(count ~ x + g + offset(o + log(e)), poisson, d, weights = w)
  expect_like_glm(fit, reference)
  expect_near(fit$mode$x, coef(reference), 1e-5)
  expect_near(fit$summary.fitted.values$mean * d$e / fitted(reference), rep(1, n), 1e-3)
  for (link in c("logit", "probit", "cloglog")) {
    fit <- lagom(hits ~ x, "binomial", data = d, Ntrials = 30, control.family = list(control.link = list(model = link)))
    reference <- glm(cbind(hits, 30 - hits) ~ x, binomial(link), d)
    expect_like_glm(fit, reference)
    expect_near(fit$summary.fitted.values$mean, fitted(reference), 1e-3)
  }
  expect_like_glm(lagom(y ~ x + g, data = d, scale = w), lm(y ~ x + g, d, weights = w))
  skip_if_not_installed("MASS")
  fit <- lagom(count ~ x + offset(o), "nbinomial", data = d, E = e)
  reference <- MASS::glm.nb(count ~ x + offset(o + log(e)), d)
  expect_like_glm(fit, reference)
  expect_near(fit$summary.hyperpar$mean, reference$theta, 0.2 * reference$SE.theta)
})

test_that("a linear model has its Student and gamma posterior", {
  fit <- lagom(dist ~ speed, data = cars, control.fixed = flat)
  ols <- lm(dist ~ speed, cars)
  shape <- 1 + 48 / 2
  rate <- 5e-5 + deviance(ols) / 2
  unscaled <- summary(ols)$cov.unscaled
  scale <- sqrt(diag(unscaled) * rate / shape)
  expect_near((fit$summary.fixed$`0.975quant` - coef(ols)) / scale, rep(qt(0.975, 2 * shape), 2), 0.01)
  expect_near(unlist(fit$summary.hyperpar[3:5]) / qgamma(c(0.025, 0.5, 0.975), shape, rate), rep(1, 3), 0.005)
  expect_near(fit$mlik[1], log(5e-5 * det(unscaled)^0.5) - 24 * log(2 * pi) + lgamma(shape) - shape * log(rate), 0.005)
})

test_that("small counts get the mean and skewness of their exact posterior", {
  few <- data.frame(y = c(3, 0, 4, 2), e = c(1, 2, 3, 1))
  fit <- lagom(y ~ 1, "poisson", data = few, E = e)
  expect_near(fit$summary.fixed$mean, digamma(9) - log(7), 0.005)
  expect_near(unlist(fit$summary.fixed[3:5]), log(qgamma(c(0.025, 0.5, 0.975), 9, 7)), 0.025)
  expect_near(fit$mlik[1], sum(few$y * log(few$e) - lfactorial(few$y)) + lgamma(9) - 9 * log(7), 0.015)
  plain <- update(fit, control.inla = list(strategy = "gaussian", control.vb = list(enable = FALSE)))
  expect_near(unlist(plain$summary.fixed[1:3]), c(log(9 / 7), 1 / 3, qnorm(0.025, log(9 / 7), 1 / 3)), 1e-3)
  fit <- lagom(y ~ 1, "binomial", data = few, Ntrials = 10)
  quantiles <- unlist(fit$summary.fitted.values[1, 3:5])
  # A tenth of the beta posterior's standard deviation.
  expect_near(quantiles, qbeta(c(0.025, 0.5, 0.975), 9, 31), 0.1 * sqrt(9 * 31 / 41) / 40)
})

test_that("weights repeat rows, and rows without a response or exposure add nothing", {
  weighted <- lagom(count ~ x, "nbinomial", data = d, E = e, weights = w)
  repeated <- lagom(count ~ x, "nbinomial", data = d[rep(1:n, d$w), ], E = e)
  fields <- c("summary.fixed", "summary.hyperpar", "mlik")
  expect_equal(weighted[fields], repeated[fields], tolerance = 1e-4)
  d$count[1:3] <- c(NA, NA, 0)
  d$e[2:3] <- c(NA, 0)
  fit <- lagom(count ~ x, "poisson", data = d, E = e, control.compute = list(dic = TRUE, cpo = TRUE))
  without <- update(fit, data = d[-(1:3), ])
  expect_equal(fit[fields], without[fields], tolerance = 1e-6)
  expect_equal(fit$dic$dic, without$dic$dic, tolerance = 1e-6)
  expect_equal(fit$cpo$cpo[1:2], c(NA_real_, NA))
  expect_near(fit$summary.linear.predictor$mean[1], sum(fit$summary.fixed$mean * c(1, d$x[1])), 1e-8)
})

test_that("fixed effects follow R's formula syntax", {
  d <- transform(d, rank = ordered(g), text = letters[g], flag = x > 0)
  d$m <- cbind(a = d$o, b = d$e)
  d$`odd name` <- d$o
  formulas <- list(
    y ~ x * g, y ~ 0 + g, y ~ g - 1 + x, y ~ -1 + x, y ~ g / x, y ~ (x + o + e)^2, y ~ poly(x, 2) + I(o^2) + log(e),
    y ~ rank, y ~ text + flag, y ~ m, y ~ factor(w):x, exp(y / 9) ~ `odd name`, y ~ x + offset(o) + offset(e),
    y ~ splines::ns(x, 3), y ~ x * g - x:g, y ~ offset(o), scale(y) ~ scale(x), y ~ m[, 1], y ~ d$x, y ~ cut(x, 3)
  )
  for (formula in formulas) {
    fit <- known_noise(formula, d, control.fixed = flat)
    expect_equal(setNames(fit$summary.fixed$mean, fit$names.fixed), coef(lm(formula, d)), tolerance = 1e-6)
  }
  fit <- lagom(y ~ ., data = d[c("y", "x", "g")], contrasts = list(g = "contr.sum"), control.fixed = flat)
  expect_near(fit$summary.fixed$mean, coef(lm(y ~ x + g, d, contrasts = list(g = "contr.sum"))), 1e-6)
  for (formula in list(y ~ f(g) - 1 + x, y ~ -1 + f(g) + x, y ~ x + (f(g) + 0), y ~ f(g) + x + o - o - 1)) {
    expect_equal(lagom(formula, data = d)$names.fixed, "x")
  }
})

test_that("control.fixed sets priors by name", {
  control <- list(
    mean = list(x = 2, default = 1), prec = list(o = 50, default = 9), mean.intercept = -1, prec.intercept = 4
  )
  fit <- known_noise(y ~ x + o + e, d[1:9, ], control.fixed = c(control, correlation.matrix = TRUE, cdf = 0))
  x <- model.matrix(~ x + o + e, d[1:9, ])
  mean <- c(-1, 2, 1, 1)
  exact <- dense_posterior(d$y[1:9] - drop(x %*% mean), x, diag(c(4, 9, 50, 9)))
  exact$mean <- exact$mean + mean
  expect_exact(fit, exact)
  expect_near(fit$summary.fixed$`0cdf`, pnorm(0, exact$mean, exact$sd), 1e-4)
  expect_near(fit$misc$lincomb.derived.correlation.matrix, cov2cor(exact$covariance), 1e-6)
  fit <- lagom(y ~ g, data = d, control.fixed = list(expand.factor.strategy = "inla", remove.names = "g2"))
  expect_equal(fit$names.fixed, c("(Intercept)", "g1", "g3", "g4"))
})

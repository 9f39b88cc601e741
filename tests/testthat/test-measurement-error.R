set.seed(3)
x <- rnorm(80, 1)
d <- data.frame(w = x + rnorm(80, sd = 0.5), y = 1.5 * x + rnorm(80, sd = 0.7), s = runif(80, 0.5, 2))
d$count <- rpois(80, exp(1.5 + 0.6 * x))
log_normal <- function(y, mean, covariance) {
  -(c(determinant(2 * pi * covariance)$modulus) + sum((y - mean) * solve(covariance, y - mean))) / 2
}

test_that("classical error matches the joint normal of response and covariate", {
  hyper <- held(beta = -1.3, prec.u = log(4), mean.x = 0.8, prec.x = log(0.9))
  fit <- known_noise(y ~ -1 + f(w, model = "mec", values = w, scale = s, hyper = hyper), d)
  precision <- 0.9 + 4 * d$s + 2 * 1.3^2
  expect_near(fit$summary.random$w$mean, -1.3 * (0.9 * 0.8 + 4 * d$s * d$w - 2 * 1.3 * d$y) / precision, 1e-6)
  expect_near(fit$summary.random$w$sd, 1.3 / sqrt(precision), 1e-6)
  z <- rbind(-1.3 * diag(80), diag(80))
  joint <- log_normal(c(d$y, d$w), 0.8 * rowSums(z), tcrossprod(z) / 0.9 + diag(c(rep(0.5, 80), 0.25 / d$s)))
  expect_near(fit$mlik[1], joint, 1e-6)
})

test_that("Berkson error matches dense algebra, with one x for equal w, and can be copied", {
  tied <- transform(d, w = round(w), again = rev(round(w)))
  fit <- known_noise(y ~ -1 + f(w, model = "meb", hyper = held(beta = 2, prec.u = 1)) + f(again, copy = "w"), tied)
  values <- sort(unique(tied$w))
  z <- incidence(match(tied$w, values)) + incidence(match(tied$again, values))
  exact <- dense_posterior(d$y - z %*% (2 * values), z, diag(length(values)) * exp(1) / 4)
  expect_near(fit$summary.random$w$mean, 2 * values + exact$mean, 1e-5)
  expect_near(fit$summary.random$w$sd, exact$sd, 1e-5)
  expect_near(fit$mlik[1], exact$mlik, 1e-3)
})

test_that("gradients are exact, and MCMC agrees", {
  free <- function(mean) list(param = c(20, 20 / mean), initial = log(mean), fixed = FALSE)
  hyper <- list(prec.u = free(4), mean.x = list(fixed = FALSE), prec.x = free(1))
  classical <- lagom(count ~ f(w, model = "mec", hyper = hyper), "poisson", data = d)
  expect_identical(rownames(classical$summary.hyperpar), paste("MEC", c("beta", "prec_u", "mean_x", "prec_x"), "for w"))
  berkson <- lagom(count ~ f(w, model = "meb", range = c(0, 3), hyper = hyper[1]), "poisson", data = d)
  for (fit in list(classical, berkson)) {
    expect_slopes_of(fit)
    expect_sampler_agrees(fit)
  }
  draws <- predict(classical, d[1:3, ], draws = 2000)
  expect_near(rowMeans(draws), fitted(classical, "link")[1:3], 0.03)
  expect_refusal(predict(classical, data.frame(w = 9)), "data", "measurement error")
})

test_that("unusable covariates and options are refused", {
  expect_refusal(lagom(y ~ f(w, model = "mec", scale = 1:3), data = d), "argument", "each of the 80 values")
  expect_refusal(lagom(y ~ f(w, model = "meb", initial = 0), data = d), "argument", "cannot be 0")
  expect_refusal(lagom(y ~ f(w, model = "meb", replicate = count), data = d), "unsupported", "no `group`")
  expect_refusal(lagom(y ~ f(w, model = "meb", constr = TRUE), data = d), "unsupported", "`constr`")
  expect_refusal(lagom(y ~ f(factor(w > 0), model = "meb"), data = d), "data", "must be numeric")
})

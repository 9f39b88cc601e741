# A first-order autoregression, with a twist that each test chooses.
autoregression <- function(cmd = c("graph", "Q", "mu", "initial", "log.norm.const", "log.prior", "quit"),
                           theta = NULL) {
  n <- parent.env(environment())$n
  twist <- parent.env(environment())$twist
  if (is.null(theta)) theta <- c(1, 1)
  rho <- tanh(theta[2L] / 2)
  innovation <- exp(theta[1L]) / (1 - rho^2)
  q <- diag(innovation * c(1, rep(1 + rho^2, n - 2), 1))
  q[abs(row(q) - col(q)) == 1] <- -innovation * rho
  usual <- switch(match.arg(cmd),
    graph = q, Q = q, mu = numeric(), initial = c(1, 1),
    log.norm.const = n / 2 * log(innovation / (2 * pi)) + log(1 - rho^2) / 2,
    log.prior = stats::dgamma(exp(theta[1L]), 1, 1, log = TRUE) + theta[1L] + stats::dnorm(theta[2L], log = TRUE)
  )
  if (cmd %in% names(twist)) twist[[cmd]](usual, theta) else usual
}

d <- noisy_levels(20L, 3L)
defined <- function(...) inla.rgeneric.define(autoregression, compile = FALSE, n = 20, twist = list(...))
fit_of <- function(model, ...) known_noise(y ~ -1 + f(i, model = model), d, ...)
none <- function(...) numeric()
own <- list(prec = list(param = c(1, 1), initial = 1), rho = list(param = c(0, 1), initial = 1))

test_that("a function that describes ar1 gives the fit of ar1, in every form of answer", {
  builtin <- known_noise(y ~ -1 + f(i, model = "ar1", hyper = own), d)
  models <- list(
    defined(), defined(log.norm.const = none), defined(Q = function(q, ...) q[q != 0 & lower.tri(q, TRUE)]),
    defined(Q = function(q, ...) inla.as.sparse(q * upper.tri(q, TRUE))),
    defined(graph = function(q, ...) q != 0 & lower.tri(q)),
    defined(Q = function(q, ...) Matrix::Matrix(q, sparse = TRUE))
  )
  for (model in models) {
    fit <- fit_of(model)
    expect_identical(rownames(fit$summary.hyperpar), c("Theta1 for i", "Theta2 for i"))
    expect_near(fit$summary.hyperpar$mean, builtin$internal.summary.hyperpar$mean, 5e-3)
    expect_near(fit$summary.random$i$mean, builtin$summary.random$i$mean, 1e-3)
    expect_near(log_posterior(fit, c(0.4, 0.7))$value, log_posterior(builtin, c(0.4, 0.7))$value, 1e-8)
  }
})

test_that("means, constraints and replicates match the dense marginal likelihood", {
  theta <- c(0.4, 0.7)
  shifted <- function(usual, theta) theta[2L] * cos(1:20)
  d$copy <- rep(1:2, 30L)
  expect_marginal <- function(fit, z, mean, covariance) {
    total <- z %*% covariance %*% t(z) + diag(0.5, nrow(z))
    gap <- d$y - z %*% mean
    dense <- -(c(determinant(2 * pi * total)$modulus) + sum(gap * solve(total, gap))) / 2
    prior <- theta[1L] - exp(theta[1L]) + stats::dnorm(theta[2L], log = TRUE)
    expect_near(log_posterior(fit, theta)$value, dense + prior, 1e-7)
    expect_term_gradient(fit)
  }
  mean <- shifted(NULL, theta)
  covariance <- solve(exp(theta[1L]) * ar1_of(20L, correlation_of(theta[2L])))
  for (model in list(defined(mu = shifted), defined(mu = shifted, log.norm.const = none))) {
    expect_marginal(fit_of(model), incidence(d$i), mean, covariance)
    fit <- known_noise(y ~ -1 + f(i, model = model, replicate = copy), d)
    expect_marginal(fit, incidence(d$i + 20 * (d$copy - 1), 40L), rep(mean, 2L), diag(2) %x% covariance)
  }
  gain <- rowSums(covariance) / sum(covariance)
  fit <- known_noise(y ~ -1 + f(i, model = model, extraconstr = list(A = t(rep(1, 20)), e = 3)), d)
  expect_marginal(fit, incidence(d$i), mean + gain * (3 - sum(mean)), covariance - sum(covariance) * tcrossprod(gain))
  expect_refusal(known_noise(y ~ f(i, model = model, group = copy), d), "unsupported", "mean is not zero")
})

test_that("both methods agree, whatever the number of threads, and a stored fit still works", {
  model <- defined(mu = function(usual, theta) rep(theta[2L], 20L))
  fit <- fit_of(model)
  expect_sampler_agrees(fit, "rgeneric", iter = 600L)
  fields <- c("summary.random", "summary.hyperpar", "mlik")
  expect_identical(fit_of(model, num.threads = 3)[fields], fit[fields])
  sampled <- function(threads) {
    set.seed(1)
    short <- list(chains = 2, iter = 30, warmup = 30)
    suppressWarnings(fit_of(model, method = "mcmc", control.mcmc = short, num.threads = threads))
  }
  expect_identical(sampled(1)[fields], sampled(2)[fields])
  stored <- unserialize(serialize(fit, NULL))
  expect_identical(inla.posterior.sample(3, stored, seed = 1), inla.posterior.sample(3, fit, seed = 1))
  expect_near(predict(stored, d, type = "link")$mean, fit$summary.linear.predictor$mean, 1e-6)
})

test_that("a faulty function gives a classed error, and leaves the engine usable", {
  later <- function(change) function(usual, theta) if (theta[1L] %in% c(1, 0.5)) usual else change(usual)
  for (threads in 1:2) {
    refused <- function(pattern, ...) expect_refusal(fit_of(defined(...), num.threads = threads), "argument", pattern)
    refused("\"Q\" at theta.*100% broken", Q = later(function(q) stop("100% broken")))
    refused("\"log.prior\".*broken", log.prior = later(function(x) stop("broken")))
    refused("graph must hold", Q = later(function(q) q + 0.01))
    refused("20 rows", Q = later(function(q) q[-1L, -1L]))
    refused("not numbers", Q = later(function(q) "text"))
    refused("one number", log.norm.const = later(function(x) 1:2))
  }
  refused("symmetric", Q = function(q, ...) q * (1 + lower.tri(q)))
  refused("20 numbers", mu = function(...) 1:3)
  refused("not positive definite", Q = function(q, ...) -q, log.norm.const = none)
  expect_refusal(defined(graph = none), "argument", "square matrix")
  expect_refusal(inla.rgeneric.define(autoregression, FALSE, TRUE, FALSE, 3), "argument", "needs a name")
  expect_refusal(known_noise(y ~ f(i, model = defined(), hyper = own), d), "unsupported", "hyper")
  expect_refusal(known_noise(y ~ f(i, model = "rgeneric"), d), "argument", "inla.rgeneric.define")
})

test_that("the function may call the engine, and is told to quit", {
  quits <- 0
  model <- defined(initial = function(usual, ...) {
    lagom(dist ~ speed, data = cars)
    usual
  }, quit = function(...) quits <<- quits + 1)
  expect_identical(fit_of(model)$mlik, fit_of(defined())$mlik)
  expect_gt(quits, 0)
})

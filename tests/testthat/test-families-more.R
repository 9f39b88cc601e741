criteria <- list(dic = TRUE, waic = TRUE, cpo = TRUE)

# The chains are short, so they may warn of their effective size; the comparison allows for their error.
sample_again <- function(fit, iter = 800L) {
  withCallingHandlers(
    update(fit, method = "mcmc", control.mcmc = list(chains = 2L, iter = iter, warmup = 200L)),
    lagom_warning_convergence = function(w) invokeRestart("muffleWarning")
  )
}

expect_methods_agree <- function(fit, within = c(0.15, 0.15, 0.25, 0.35), ...) {
  sampled <- sample_again(fit, ...)
  gaps <- family_gaps(fit, sampled)
  testthat::expect_true(all(gaps < within), label = paste(fit$.args$family, toString(round(gaps, 2L))))
  invisible(sampled)
}

# The family's hyperparameters at the mode, on the user's scale.
modal_hyperparameters <- function(fit, family) {
  theta <- unname(fit$mode$theta[seq_along(family_cases[[family]]$h)])
  labels <- rownames(fit$summary.hyperpar)[seq_along(theta)]
  switch(family,
    T = exp(theta) + c(0, 2),
    gev = c(exp(theta[1L]), theta[2L]),
    tweedie = c(1 + plogis(theta[1L]), exp(theta[2L])),
    ifelse(grepl("^zero-prob|betabinomial", labels), plogis(theta), exp(theta))
  )
}

for (family in names(family_cases)) {
  test_that(paste(family, "has its density, and Laplace and MCMC agree"), {
    # A shape that the data barely bound has a long tail, which only the full grid follows.
    long <- family %in% c("T", "zeroinflatednbinomial1", paste0("zeroinflatedbetabinomial", 0:1))
    strategy <- list(int.strategy = if (long) "grid" else "auto")
    fit <- family_fit(family, groups = 8L, control.compute = criteria, control.inla = strategy)
    d <- fit$.args$data
    exact <- family_cases[[family]]$density(d$y, fitted(fit, "link"), modal_hyperparameters(fit, family), d)
    expect_near(plug_in(fit)$log.likelihood, exact, 1e-8)
    sampled <- expect_methods_agree(fit)
    expect_near(c(fit$dic$dic, fit$waic$waic), c(sampled$dic$dic, sampled$waic$waic), 3)
    expect_near(fit$cpo$pit, sampled$cpo$pit, 0.05)
    ahead <- predict(fit, d[1:2, ], type = "observation")
    expect_near(ahead$mean, fitted(fit, "observation")[1:2], 1e-8)
  })
}

test_that("gradients are exact where curvatures are negative", {
  for (family in c("T", "gev", "zeroinflatednbinomial1", "tweedie")) {
    fit <- family_fit(family, groups = 6L, control.inla = list(int.strategy = "eb"))
    theta <- fit$mode$theta + 0.05
    slope <- function(j) {
      step <- 1e-4 * (seq_along(theta) == j)
      (log_posterior(fit, theta + step)$value - log_posterior(fit, theta - step)$value) / 2e-4
    }
    expect_near(log_posterior(fit, theta)$gradient, vapply(seq_along(theta), slope, 0), 1e-4)
  }
})

test_that("likelihoods that are not log-concave agree with MCMC in hard cases", {
  outliers <- function(y) y + replace(0 * y, c(3, 25, 47, 48, 90), c(8, -10, 15, 15, 30))
  fit <- family_fit("T", 40L, 3L, change = outliers)
  expect_equal(fit$diagnostics$approximation, "expectation propagation")
  expect_methods_agree(fit, c(0.2, 0.2, 0.3, 0.35), iter = 1500L)
  expect_methods_agree(family_fit("zeroinflatedpoisson1", 100L, 1L), iter = 1500L)
  expect_methods_agree(family_fit("gev", h = c(4, -0.35)), iter = 1500L)
  expect_methods_agree(family_fit("gev", h = c(4, 0.5)))
})

test_that("Newton's method leaves a saddle between two peaks", {
  y <- c(-5, 5)
  fit <- lagom(y ~ 1, "T", control.family = list(hyper = held(prec = 0, dof = 0)), control.inla = list(correct = FALSE))
  peak <- optimise(function(x) sum(dt((y - x) * sqrt(3), 3, log = TRUE)), c(1, 6), maximum = TRUE)$maximum
  expect_near(abs(fit$mode$x), peak, 1e-3)
})

test_that("location families do not depend on the response's units", {
  for (family in c("T", "gev")) {
    standardised <- function(unit) {
      d <- data.frame(y = cars$dist * unit, x = cars$speed)
      prior <- list(hyper = list(prec = list(param = c(1, 5e-5 * unit^2))))
      fit <- lagom(y ~ x, family, data = d, control.fixed = list(prec = 0), control.family = prior)
      unlist(fit$summary.fixed[c("mean", "sd")]) / unit
    }
    expect_near(standardised(1e-4) / standardised(1e4), rep(1, 4L), 0.005)
  }
})

test_that("pc.dof has its tail statement, and is exponential in the distance from the normal", {
  # A response without weight leaves the prior.
  d <- data.frame(y = c(0, 1), w = 1e-12)
  prior <- list(hyper = c(held(prec = 0), list(dof = list(param = c(10, 0.3)))))
  fit <- lagom(y ~ 1, "T", data = d, weights = w, control.family = prior, control.fixed = list(prec.intercept = 1))
  density <- Vectorize(function(theta) exp(log_posterior(fit, theta)$value))
  distance <- function(dof) {
    unit <- sqrt(1 - 2 / dof)
    log_t <- function(x) dt(x / unit, dof, log = TRUE) - log(unit)
    sqrt(2 * integrate(function(x) exp(log_t(x)) * (log_t(x) - dnorm(x, log = TRUE)), -Inf, Inf, rel.tol = 1e-9)$value)
  }
  for (dof in c(4, 10, 80)) {
    expect_near(integrate(density, -25, log(dof - 2))$value, 0.3^(distance(dof) / distance(10)), 1e-3)
  }
})

test_that("responses and options that a family cannot take are refused", {
  d <- data.frame(y = c(0.5, 0, 0.2), n = c(1, 0, 7))
  expect_refusal(lagom(y ~ 1, "gamma", data = d), "data", "must be positive.*row 2")
  expect_refusal(lagom(y ~ 1, "lognormal", data = d), "data", "must be positive.*row 2")
  expect_refusal(lagom(y ~ 1, "beta", data = d), "data", "strictly between 0 and 1.*row 2")
  expect_refusal(lagom(-y ~ 1, "tweedie", data = d), "data", "not be negative.*row 1")
  expect_refusal(lagom(y ~ 1, "zeroinflatedpoisson0", data = d), "data", "whole number")
  expect_refusal(lagom(y ~ 1, "T", data = d, E = 2), "unsupported", "`E`")
  expect_refusal(lagom(n ~ 1, "cenpoisson", data = d), "argument", "cenpoisson.I")
  censoring <- function(...) lagom(n ~ 1, "cenpoisson", data = d, control.family = list(cenpoisson.I = c(...)))
  expect_refusal(censoring(4, 1), "argument", "order")
  # With every count censored down to zero, nothing bounds the intercept.
  expect_refusal(censoring(0, 7), "improper", "grows without limit")
  expect_refusal(lagom(n ~ 1, "cenpoisson2", data = d), "argument", "inla.mdata")
  expect_refusal(lagom(inla.mdata(n, 3, c(4, 2, 4)) ~ 1, "cenpoisson2", data = d), "data", "`high`.*row 2")
})

# The log prior is read off the log posterior, as its difference from that under a flat prior.
log_prior_of <- function(model, key, prior, param = NULL, graph = connected_map, group = NULL) {
  d <- noisy_levels(nrow(graph))
  d$g <- rep(1:4, length.out = nrow(d))
  objective <- function(settings) {
    hyper <- stats::setNames(list(settings), key)
    fixed_precision <- if (key != "prec") held(prec = 0)
    if (is.null(group) && model != "nbinomial") hyper <- c(fixed_precision, hyper)
    formula <- if (is.null(group)) {
      y ~ 0 + f(i, model = model, hyper = hyper)
    } else {
      y ~ 0 + f(i, hyper = fixed_precision, group = g, control.group = list(model = group, hyper = hyper))
    }
    mode <- list(theta = 0.5, fixed = TRUE)
    fit <- if (model == "nbinomial") {
      lagom(i ~ 1, model, data = d, control.family = list(hyper = hyper), control.mode = mode)
    } else {
      known_noise(formula, d, graph = graph, control.mode = mode)
    }
    function(theta) vapply(theta, function(at) log_posterior(fit, at)$value, 0)
  }
  given <- objective(list(prior = prior, param = param))
  flat <- objective(list(prior = "flat"))
  function(theta) given(theta) - flat(theta)
}

mass <- function(log_prior, from, to) {
  stats::integrate(function(theta) exp(log_prior(theta)), from, to, rel.tol = 1e-4)$value
}

theta <- c(-2, -0.3, 1, 3)

test_that("the standard priors have their densities, Jacobian included", {
  gamma <- dgamma(exp(theta), 2, 0.5, log = TRUE) + theta
  expect_near(log_prior_of("iid", "prec", "loggamma", c(2, 0.5))(theta), gamma, 1e-8)
  expect_near(log_prior_of("iid", "prec", "loggamma", c(-0.5, 0))(theta), -theta / 2, 1e-8)
  expect_near(log_prior_of("iid", "prec", "normal", c(1, 4))(theta), dnorm(theta, 1, 0.5, log = TRUE), 1e-8)
  sd <- exp(-theta / 2)
  expect_near(log_prior_of("iid", "prec", "logtnormal", c(0, 4))(theta), log(dnorm(sd, 0, 0.5) * sd), 1e-8)
  expect_near(log_prior_of("iid", "prec", "pc.prec", c(2, 0.1))(theta), log(dexp(sd, log(10) / 2) * sd / 2), 1e-8)
  beta <- log(dbeta(plogis(theta), 4, 2) * dlogis(theta))
  expect_near(log_prior_of("leroux", "lambda", "logitbeta", c(4, 2))(theta), beta, 1e-8)
  expect_near(log_prior_of("ar1", "rho", "betacorrelation", c(4, 2))(theta), beta, 1e-8)
})

test_that("expression and table priors give the density that they state", {
  cauchy <- "expression: sigma = exp(-theta / 2); d = log(2 / pi) - log(1 + sigma^2); return(d + log(sigma / 2));"
  sd <- exp(-theta / 2)
  expect_near(log_prior_of("iid", "prec", cauchy)(theta), log(dcauchy(sd) * sd), 1e-8)
  knots <- seq(-6, 6, 0.25)
  table <- paste(c("table:", knots, dlogis(knots, log = TRUE)), collapse = " ")
  expect_near(log_prior_of("iid", "prec", table)(theta), dlogis(theta, log = TRUE), 1e-4)
})

test_that("the PC priors of correlations integrate to one and meet their tail statements", {
  internal <- qlogis((1 + 0.6) / 2)
  prior <- log_prior_of("ar1", "rho", "pc.cor0", c(0.6, 0.1))
  expect_near(c(mass(prior, -internal, 0), mass(prior, internal, 18)), c(0.45, 0.05), 1e-3)
  prior <- log_prior_of("ar1", "rho", "pc.cor1", c(0.6, 0.8))
  expect_near(c(mass(prior, -15, internal), mass(prior, internal, 18)), c(0.2, 0.8), 2e-3)
  prior <- log_prior_of("iid", "rho", "pc.cor0", c(0.6, 0.1), group = "exchangeablepos")
  expect_near(c(mass(prior, -15, qlogis(0.6)), mass(prior, qlogis(0.6), 18)), c(0.9, 0.1), 1e-3)
  # Four exchangeable groups have rho = (exp(theta) - 1) / (exp(theta) + 3).
  prior <- log_prior_of("iid", "rho", "pc.cor0", c(0.6, 0.1), group = "exchangeable")
  expect_near(mass(prior, -15, 0) + mass(prior, 0, 18), 1, 1e-3)
  expect_near(mass(prior, log(2.8 / 0.4), 18), 0.1, 1e-3)
  prior <- log_prior_of("iid", "rho", "pc.cor1", c(0.6, 0.8), group = "exchangeable")
  expect_near(c(mass(prior, -15, log(7)), mass(prior, log(7), 18)), c(0.2, 0.8), 2e-3)
})

test_that("the PC prior of the negative binomial size is exponential in its distance", {
  distance <- function(theta) sqrt(2 * (theta - digamma(exp(theta))))
  prior <- log_prior_of("nbinomial", "size", "pc.mgamma", 7)
  expect_near(c(mass(prior, -3, 2), mass(prior, 2, 9)), diff(exp(-7 * distance(c(-3, 2, 9)))), 1e-5)
})

test_that("the PC prior of bym2 matches dense eigenvalues", {
  skip_if_not_installed("MASS")
  r <- laplacian_of(broken_map)
  cases <- list(
    list(lattice_map(4, 5), scaled_structure(laplacian_of(lattice_map(4, 5)))),
    list(broken_map, as.matrix(Matrix::bdiag(scaled_structure(r[1:4, 1:4]), scaled_structure(r[5:7, 5:7]), 1)))
  )
  for (case in cases) {
    excess <- eigen(MASS::ginv(case[[2]]), symmetric = TRUE)$values - 1
    distance <- Vectorize(function(theta) sqrt(sum(plogis(theta) * excess - log1p(plogis(theta) * excess))))
    rate <- -log(1 / 3) / distance(0)
    slope <- (distance(theta + 1e-5) - distance(theta - 1e-5)) / 2e-5
    exact <- log(dexp(distance(theta), rate) * slope / pexp(distance(12), rate))
    prior <- log_prior_of("bym2", "phi", "pc", c(0.5, 2 / 3), graph = unname(case[[1]]))
    expect_near(prior(theta), exact, 0.005)
    # The tail statement holds before the prior is cut off at logit 12.
    below <- 2 / 3 / pexp(distance(12), rate)
    expect_near(c(mass(prior, -15, 0), mass(prior, 0, 16)), c(below, 1 - below), 0.005)
  }
})

test_that("the shorthands and the keys of hyper mean the same", {
  d <- noisy_levels(6, 5)
  reference <- lagom(y ~ f(i, hyper = list(prec = list(prior = "loggamma", param = c(2, 0.5)))), data = d)
  formulas <- list(
    y ~ f(i, prior = "loggamma", param = c(2, 0.5)), y ~ f(i, param = c(2, 0.5)),
    y ~ f(i, hyper = list(theta = list(param = c(2, 0.5)))), y ~ f(i, hyper = list(theta1 = list(param = c(2, 0.5))))
  )
  for (formula in formulas) expect_identical(lagom(formula, data = d)$summary.hyperpar, reference$summary.hyperpar)
})

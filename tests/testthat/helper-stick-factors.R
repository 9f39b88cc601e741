# Data and shortcuts for the stick-breaking factor model.

# Short chains, whose warnings about convergence are beside the point.
stick_fit <- function(formula, data, factors = 2L, ..., iter = 400L, chains = 1L) {
  suppressWarnings(classes = "lagom_warning_convergence", lagom::lagom_factors(
    formula, data, "stick-breaking", factors, ...,
    control.mcmc = list(chains = chains, iter = iter, warmup = min(iter, 300L))
  ))
}

# The east falls, and the west rises slowly.
two_trends <- function(times = 1:10) {
  data <- expand.grid(x = 1:5, y = 1:4, time = times)
  data$area <- data$x + 5L * (data$y - 1L)
  data$truth <- ifelse(data$x > 3, -0.5, 0.1) * data$time
  data$z <- data$truth + stats::rnorm(nrow(data), sd = 0.3)
  data
}

# The engine's own input, which tests change in ways that users may not.
stick_spec <- function(fit) lagom:::psbp_spec(fit$.model)

stick_run <- function(spec, iter, thin, warmup = 100L) {
  lagom:::run_sampler("stick_factors/sample", spec, list(chains = 1L, iter = iter, warmup = warmup, thin = thin), 1L)
}

# One draw from the prior of a specification, by dense algebra: the responses `y`, and the quantities to rank.
stick_prior_draw <- function(spec) {
  priors <- spec$priors
  k <- spec$factors
  between <- function(ends) stats::runif(1L, min(ends), max(ends))
  wishart <- function(law, size) solve(stats::rWishart(1L, law[1L], diag(1 / law[2L], size))[, , 1L])
  normal <- function(covariance) c(stats::rnorm(nrow(covariance)) %*% chol(covariance))
  rho <- between(priors$rho)
  psi <- between(priors$psi)
  kappa <- wishart(priors$kappa, length(spec$families))
  space <- kappa %x% stick_correlation(spec$space, rho)
  tau <- stats::rgamma(k, priors$tau[1L], priors$tau[2L])
  if (spec$shrinkage) tau <- cumprod(stats::rgamma(k, priors$tau[pmin(seq_len(k), 2L)]))
  column <- function(tau) {
    if (is.null(spec$components)) return(normal(space))
    size <- min(spec$components, 30)
    taken <- replicate(size - 1L, normal(space) + stats::rnorm(nrow(space)) > 0)
    stats::rnorm(size, sd = 1 / sqrt(tau))[max.col(cbind(taken, TRUE), "first")]
  }
  lambda <- vapply(tau, column, numeric(nrow(space)))
  lags <- as.matrix(stats::dist(cumsum(c(0, spec$gaps))))
  upsilon <- wishart(priors$upsilon, k)
  eta <- matrix(normal(upsilon %x% if (spec$autoregressive) psi^lags else exp(-psi * lags)), ncol = k)
  beta <- stats::rnorm(ncol(spec$x))
  family <- rep(spec$families, each = nrow(space) / length(spec$families))
  scale <- priors$sigma2[2L] * if (spec$learned) stats::rchisq(1L, 1) else 1
  sigma2 <- ifelse(family %in% c("gaussian", "tobit"), scale / stats::rgamma(length(family), priors$sigma2[1L]), 1)
  mean <- tcrossprod(eta, lambda) + c(spec$x %*% beta) + spec$offset
  y <- mean + stats::rnorm(length(mean)) * sqrt(sigma2)[col(mean)]
  y[, family == "tobit"] <- pmax(y[, family == "tobit"], 0)
  y[, family == "probit"] <- y[, family == "probit"] > 0
  y[, family == "binomial"] <- matrix(
    stats::rbinom(y, spec$trials, stats::plogis(mean)), nrow(y)
  )[, family == "binomial"]
  list(y = replace(y, is.na(spec$y), NA), truth = stick_quantities(
    psi, rho, kappa, beta, sigma2, lambda, eta, solve(upsilon), tau
  ))
}

stick_correlation <- function(space, rho) {
  if (is.null(space$degrees)) return(exp(-rho * space$distances))
  precision <- diag(space$degrees)
  precision[cbind(c(space$from, space$to), c(space$to, space$from))] <- -rho
  solve(precision)
}

stick_quantities <- function(psi, rho, kappa, beta, sigma2, lambda, eta, precision, tau) {
  product <- tcrossprod(eta, lambda)
  c(
    psi = psi, rho = rho, kappa = kappa[1L], kappa.last = rev(kappa)[min(2L, length(kappa))], beta = beta[1L],
    sigma2 = sigma2[1L], first = product[1L], last = product[length(product)], size = mean(product^2),
    loading = abs(lambda[1L]), precision = precision[1L], tau = tau[length(tau)]
  )
}

# Simulation-based calibration: for each quantity, the z scores of the mean and the spread of the truth's rank.
stick_calibration <- function(spec, replicates, iter = 200L) {
  ranks <- replicate(replicates, {
    drawn <- stick_prior_draw(spec)
    store <- stick_run(replace(spec, "y", list(drawn$y)), iter, iter %/% 10L)$store
    draws <- vapply(1:10, function(s) {
      shaped <- function(x) matrix(x[, s], ncol = spec$factors)
      stick_quantities(
        store$rates[1L, s], store$rates[2L, s], store$kappa[, s], store$beta[, s], store$sigma2[, s],
        shaped(store$loadings), shaped(store$factors), store$precision[, s], store$tau[, s]
      )
    }, drawn$truth)
    (rowSums(draws < drawn$truth) + stats::runif(nrow(draws))) / 11
  })
  if (is.null(spec$components)) ranks <- ranks[rownames(ranks) != "tau", ]
  sqrt(replicates) * cbind(
    mean = (rowMeans(ranks) - 0.5) * sqrt(12), spread = (rowMeans((ranks - 0.5)^2) - 1 / 12) * sqrt(180)
  )
}

# Small models that between them use every step of the sampler.
stick_calibration_specs <- function() {
  data <- expand.grid(area = 1:4, time = c(1, 2, 4, 5), kind = c("a", "b"))
  data <- cbind(
    data, x = c(0, 1, 1.5, 3)[data$area], y = 0, w = stats::rnorm(32L), z = rep(c(0, 1, 1), length.out = 32L)
  )
  data$z[3L] <- NA
  path <- data.frame(from = 1:3, to = 2:4)
  priors <- list(kappa = c(5, 6), upsilon = c(6, 3), rho = c(0.1, 0.95), beta = c(0, 0.5))
  spec <- function(data, more, ...) {
    stick_spec(stick_fit(z ~ 0 + w, data, scale = FALSE, priors = c(priors, more), iter = 10L, ...))
  }
  noise <- list(sigma2 = c(4, 4))
  list(
    areas = spec(
      data, c(noise, list(tau = c(4, 3))), area = "area", graph = path, outcome = "kind",
      family = c(a = "tobit", b = "binomial"), Ntrials = 3
    ),
    points = spec(
      data, c(noise, list(tau = c(4, 4))), outcome = "kind", family = c(a = "gaussian", b = "probit"), components = 3,
      shrinkage = FALSE, time.model = "ar1"
    ),
    gaussian = spec(data[1:16, ], NULL, loadings = "gaussian")
  )
}

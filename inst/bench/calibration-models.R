# Simulation-based calibration (Talts et al. 2018). Each model draws its parameters from their priors by dense algebra,
# simulates data, and returns lagom()'s arguments with the true values of some variables. If a sampler is right, the
# rank of each true value among its posterior draws is uniform.

calibration_map <- unname(as.matrix(stats::dist(expand.grid(1:2, 1:3))) == 1) + 0
calibration_laplacian <- diag(rowSums(calibration_map)) - calibration_map

draw_intrinsic <- function(structure) {
  spectrum <- eigen(structure, symmetric = TRUE)
  kept <- spectrum$values > 1e-9
  drop(spectrum$vectors[, kept] %*% (stats::rnorm(sum(kept)) / sqrt(spectrum$values[kept])))
}

# The PC prior with P(sd > u) = 0.05.
draw_sd <- function(u) stats::rexp(1L, -log(0.05) / u)
sd_prior <- function(u) list(prior = "pc.prec", param = c(u, 0.05))

calibration_models <- list(
  type4 = function() {
    walk <- crossprod(diff(diag(4L)))
    sds <- replicate(3L, draw_sd(1.5))
    level <- stats::rnorm(1L, 0, 0.5)
    d <- expand.grid(area = 1:6, year = 1:4)
    cell <- sds[3L] * draw_intrinsic(kronecker(walk, calibration_laplacian))
    space <- sds[1L] * draw_intrinsic(calibration_laplacian)
    eta <- level + space[d$area] + sds[2L] * draw_intrinsic(walk)[d$year] + cell
    d$y <- stats::rpois(24L, 3 * exp(eta))
    prior <- list(prec = sd_prior(1.5))
    formula <- y ~ f(area, model = "car", hyper = prior) + f(year, model = "rw1", hyper = prior) +
      st(area, year, type = "IV", hyper = prior)
    list(
      call = list(formula, "poisson", data = d, E = 3, graph = calibration_map),
      truth = c(
        "(Intercept)" = level, "area:year[8]" = cell[8L],
        stats::setNames(sds^-2, paste("Precision for", c("area", "year", "area:year")))
      )
    )
  },
  bym2 = function() {
    sd <- draw_sd(2)
    phi <- stats::rbeta(1L, 2, 2)
    level <- stats::rnorm(1L, 0, 0.5)
    scale <- exp(mean(log(diag(solve(calibration_laplacian + 1 / 6)) - 1 / 6)))
    total <- sd * (sqrt(1 - phi) * stats::rnorm(6L) + sqrt(phi) * draw_intrinsic(scale * calibration_laplacian))
    d <- data.frame(area = 1:6, y = stats::rpois(6L, 4 * exp(level + total)))
    prior <- list(prec = sd_prior(2), phi = list(prior = "logitbeta", param = c(2, 2)))
    list(
      call = list(y ~ f(area, model = "bym2", hyper = prior), "poisson", data = d, E = 4, graph = calibration_map),
      truth = c("(Intercept)" = level, "area[2]" = total[2L], "Precision for area" = sd^-2, "Phi for area" = phi)
    )
  },
  binary = function() {
    sd <- draw_sd(5)
    effects <- stats::rnorm(2L, 0, 0.5)
    family <- stats::rnorm(15L, 0, sd)
    d <- data.frame(family = rep(1:15, 3L), x = stats::rnorm(45L))
    d$y <- stats::rbinom(45L, 1L, stats::plogis(effects[1L] + effects[2L] * d$x + family[d$family]))
    prior <- list(prec = sd_prior(5))
    list(
      call = list(y ~ x + f(family, hyper = prior), "binomial", data = d),
      truth = c("(Intercept)" = effects[1L], x = effects[2L], "family[1]" = family[1L], "Precision for family" = sd^-2)
    )
  },
  gaussian = function() {
    sds <- replicate(2L, draw_sd(2))
    level <- stats::rnorm(1L, 0, 0.5)
    trend <- sds[2L] * draw_intrinsic(crossprod(diff(diag(10L))))
    d <- data.frame(year = 1:10, y = stats::rnorm(10L, level + trend, sds[1L]))
    prior <- list(prec = sd_prior(2))
    list(
      call = list(y ~ f(year, model = "rw1", hyper = prior), data = d, control.family = list(hyper = prior)),
      truth = c(
        "(Intercept)" = level, "year[3]" = trend[3L],
        stats::setNames(sds^-2, paste("Precision for", c("the Gaussian observations", "year")))
      )
    )
  }
)

# The share of the posterior below each true value, for one simulated data set.
calibration_ranks <- function(model, sampler, iter = 200L, thin = 5L) {
  simulated <- model()
  settings <- list(
    control.fixed = list(prec = 4, prec.intercept = 4), method = "mcmc",
    control.mcmc = list(chains = 1L, warmup = 100L, iter = iter, thin = thin, sampler = sampler)
  )
  # Such short chains warn of their effective size.
  fit <- withCallingHandlers(
    do.call(lagom::lagom, c(simulated$call, settings)),
    lagom_warning_convergence = function(w) invokeRestart("muffleWarning")
  )
  draws <- unclass(posterior::as_draws_array(fit))[, 1L, names(simulated$truth)]
  (colSums(sweep(draws, 2L, simulated$truth) < 0) + stats::runif(ncol(draws))) / (nrow(draws) + 1)
}

# For each variable, a p-value that is small if its ranks are off centre or have the wrong spread.
calibration_p_values <- function(ranks) {
  scores <- stats::qnorm(ranks)
  n <- nrow(scores)
  spread <- stats::pchisq(colSums(scores^2), n)
  pmin(1, 4 * pmin(stats::pnorm(-abs(colSums(scores)) / sqrt(n)), spread, 1 - spread))
}

# For each family: a way to simulate it, and its log density by a formula of its own. `h` holds the hyperparameters on
# the user's scale, and `d` the data. `columns` names the arguments that the family reads from them.

family_case <- function(h, draw, density, columns = NULL, ...) {
  list(h = h, draw = draw, density = density, columns = columns, control = list(...))
}

dbetabinomial <- function(y, n, p, rho) {
  size <- 1 / rho - 1
  choose(n, y) * beta(y + p * size, n - y + (1 - p) * size) / beta(p * size, (1 - p) * size)
}

# Draws counts by inverting the probabilities `mass(y, eta, h, d)`.
count_case <- function(h, mass, columns, density = function(...) log(mass(...)), ...) {
  draw <- function(eta, h, d) {
    vapply(seq_along(eta), function(i) sample(0:150, 1L, prob = mass(0:150, eta[i], h, d[i, ])), 0)
  }
  family_case(h, draw, density, columns, ...)
}

count_masses <- list(
  poisson = function(y, eta, h, d) stats::dpois(y, d$E * exp(eta)),
  nbinomial = function(y, eta, h, d) stats::dnbinom(y, h[1L], mu = d$E * exp(eta)),
  binomial = function(y, eta, h, d) stats::dbinom(y, d$Ntrials, stats::plogis(eta)),
  betabinomial = function(y, eta, h, d) {
    (y <= d$Ntrials) * dbetabinomial(pmin(y, d$Ntrials), d$Ntrials, stats::plogis(eta), h[1L])
  }
)

inflated_case <- function(base, type) {
  g <- count_masses[[base]]
  force(type)
  mass <- function(y, eta, h, d) {
    p <- h[length(h)]
    p * (y == 0) + (1 - p) * g(y, eta, h, d) * if (type == 0) (y > 0) / (1 - g(0, eta, h, d)) else 1
  }
  h <- c(switch(base, nbinomial = 3, betabinomial = 0.15), 0.3)
  count_case(h, mass, if (base %in% c("poisson", "nbinomial")) "E" else "Ntrials")
}

censored_density <- function(y, mean, low, high) {
  log(ifelse(y >= low & y <= high, stats::ppois(high, mean) - stats::ppois(low - 1, mean), stats::dpois(y, mean)))
}

tweedie_parts <- function(eta, h, d) {
  phi <- h[2L] / d$scale
  list(
    count = exp(eta * (2 - h[1L])) / (phi * (2 - h[1L])), shape = (2 - h[1L]) / (h[1L] - 1),
    unit = phi * (h[1L] - 1) * exp(eta * (h[1L] - 1))
  )
}

family_cases <- list(
  T = family_case(
    c(4, 4), function(eta, h, d) eta + stats::rt(length(eta), h[2L]) * sqrt((1 - 2 / h[2L]) / (h[1L] * d$scale)),
    function(y, eta, h, d) {
      unit <- sqrt((1 - 2 / h[2L]) / (h[1L] * d$scale))
      stats::dt((y - eta) / unit, h[2L], log = TRUE) - log(unit)
    }, "scale"
  ),
  gamma = family_case(
    3, function(eta, h, d) stats::rgamma(length(eta), h * d$scale, h * d$scale / exp(eta)),
    function(y, eta, h, d) stats::dgamma(y, h * d$scale, h * d$scale / exp(eta), log = TRUE), "scale"
  ),
  beta = family_case(
    8, function(eta, h, d) {
      stats::rbeta(length(eta), stats::plogis(eta) * h * d$scale, stats::plogis(-eta) * h * d$scale)
    }, function(y, eta, h, d) {
      stats::dbeta(y, stats::plogis(eta) * h * d$scale, stats::plogis(-eta) * h * d$scale, log = TRUE)
    }, "scale"
  ),
  lognormal = family_case(
    4, function(eta, h, d) stats::rlnorm(length(eta), eta, (h * d$scale)^-0.5),
    function(y, eta, h, d) stats::dlnorm(y, eta, (h * d$scale)^-0.5, log = TRUE), "scale"
  ),
  exponential = family_case(
    NULL, function(eta, h, d) stats::rexp(length(eta), exp(eta)),
    function(y, eta, h, d) stats::dexp(y, exp(eta), log = TRUE)
  ),
  gev = family_case(
    c(4, 0.15), function(eta, h, d) eta + (stats::rexp(length(eta))^-h[2L] - 1) / (h[2L] * sqrt(h[1L] * d$scale)),
    function(y, eta, h, d) {
      t <- (1 + h[2L] * sqrt(h[1L] * d$scale) * (y - eta))^(-1 / h[2L])
      log(sqrt(h[1L] * d$scale) * t^(1 + h[2L]) * exp(-t))
    }, "scale"
  ),
  tweedie = family_case(
    c(1.5, 1), function(eta, h, d) {
      parts <- tweedie_parts(eta, h, d)
      stats::rgamma(length(eta), stats::rpois(length(eta), parts$count) * parts$shape, scale = parts$unit)
    }, function(y, eta, h, d) {
      parts <- tweedie_parts(eta, h, d)
      term <- function(k) stats::dpois(k, parts$count) * stats::dgamma(y, k * parts$shape, scale = parts$unit)
      ifelse(y == 0, -parts$count, log(rowSums(vapply(1:300, term, y))))
    }, "scale"
  ),
  xpoisson = family_case(
    NULL, function(eta, h, d) stats::rpois(length(eta), d$E * exp(eta)) + 0.25,
    function(y, eta, h, d) y * (log(d$E) + eta) - d$E * exp(eta) - lfactorial(floor(y)), "E"
  ),
  betabinomial = count_case(0.15, count_masses$betabinomial, "Ntrials"),
  gpoisson = count_case(0.5, function(y, eta, h, d) {
    mean <- d$E * exp(eta)
    exp(log(mean) + (y - 1) * log(mean + h * y) - y * log1p(h) - lfactorial(y) - (mean + h * y) / (1 + h))
  }, "E"),
  cenpoisson = count_case(NULL, count_masses$poisson, "E", function(y, eta, h, d) {
    censored_density(y, d$E * exp(eta), 1, 4)
  }, cenpoisson.I = c(1, 4)),
  cenpoisson2 = count_case(NULL, count_masses$poisson, "E", function(y, eta, h, d) {
    censored_density(y, d$E * exp(eta), d$low, d$high)
  })
)
for (base in names(count_masses)) {
  family_cases[paste0("zeroinflated", base, 0:1)] <- lapply(0:1, inflated_case, base = base)
}

# Fits `groups` clusters of `size` rows, with a covariate and a random intercept. `h` are the true hyperparameters.
family_fit <- function(family, groups = 12L, size = 10L, h = case$h, change = identity, ...) {
  case <- family_cases[[family]]
  set.seed(11)
  n <- groups * size
  d <- data.frame(
    x = stats::rnorm(n), g = rep(seq_len(groups), each = size), E = stats::runif(n, 2, 4),
    Ntrials = sample(5:15, n, TRUE), scale = sample(c(1, 2), n, TRUE),
    low = rep_len(c(0, 2, 5, Inf), n), high = rep_len(c(2, 4, Inf, Inf), n)
  )
  d$y <- change(case$draw(0.2 + 0.4 * d$x + stats::rnorm(groups, sd = 0.5)[d$g], h, d))
  formula <- y ~ x + f(g, hyper = list(prec = list(prior = "pc.prec", param = c(1, 0.05))))
  if (family == "cenpoisson2") formula[[2L]] <- quote(inla.mdata(y, low, high))
  columns <- sapply(case$columns, as.name, simplify = FALSE)
  do.call(lagom, c(list(formula, family, data = d, control.family = case$control, ...), columns))
}

# The largest gap between two fits' means, in standard deviations, and between the logs of those deviations.
family_gaps <- function(fit, sampled) {
  gaps <- function(a, b) c(max(abs(a$mean - b$mean) / b$sd), max(abs(log(a$sd / b$sd))))
  nodes <- function(fit) do.call(rbind, lapply(c(list(fit$summary.fixed), fit$summary.random), `[`, c("mean", "sd")))
  hyper <- gaps(fit$internal.summary.hyperpar, sampled$internal.summary.hyperpar)
  stats::setNames(c(gaps(nodes(fit), nodes(sampled)), hyper), c("mean", "sd", "hyper.mean", "hyper.sd"))
}

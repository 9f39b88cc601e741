# Clusters that are each a regular grid on a square of side 36, with half of the times censored (Phan 2018).
clustered_times <- function(clusters = 3L, side = 7L, sd = 0.5, range = 10, limit = 0.474) {
  axis <- seq(0, 36, length.out = side)
  d <- expand.grid(east = axis, north = axis, cell = seq_len(clusters))
  root <- chol(exp(-as.matrix(stats::dist(d[d$cell == 1L, 1:2])) / range))
  z <- sd * c(crossprod(root, matrix(stats::rnorm(nrow(d)), side^2)))
  d$x <- stats::runif(nrow(d), -1, 1)
  death <- sqrt(stats::rexp(nrow(d)) / (14 * exp(0.6 * d$x + z)))
  limit <- stats::runif(nrow(d), 0, limit)
  cbind(d, time = pmin(death, limit), died = as.double(death < limit))
}

# Each of these draws parameters from their priors and data from the model, fits them, and returns the share of the
# posterior draws that lie below each true value. The shares are uniform if the sampler is right.
calibration_shares <- function(fit, fixed, hyper, frailties) {
  sample <- fit$.survival$sample
  draws <- fit$.draws$parameters[seq_along(c(fixed, hyper)), ]
  first <- lapply(sample$frailties, function(term) term[1L, ])
  c(rowMeans(draws < c(fixed, hyper)), frailty = mapply(function(own, true) mean(own < true), first, frailties))
}

short_chain <- list(chains = 1L, iter = 250L, warmup = 80L)

tight_precision <- list(prec = list(prior = "loggamma", param = c(4, 2)))

# A tree of depth 2, on a map with a path of four areas and an island.
tree_calibration <- function(model, family = "loglogistic", chain = short_chain) {
  map <- as.matrix(Matrix::bdiag(1 * (abs(outer(1:4, 1:4, "-")) == 1), 0))
  structure <- eigen(diag(pmax(rowSums(map), 1)) - map)
  true <- list(beta = stats::rnorm(1L, 0, 0.5), eta = stats::rnorm(1L, 0, 0.5), alpha = stats::rlnorm(1L, 0, 0.25))
  true[c("c", "sd")] <- list(stats::rgamma(1L, 5, 10), stats::rgamma(1L, 4, 2)^-0.5)
  frailties <- true$sd * drop(structure$vectors[, 1:4] %*% (stats::rnorm(4L) / sqrt(structure$values[1:4])))
  d <- data.frame(area = rep(1:5, 6L))
  d$x <- stats::rnorm(30L, 0, 0.5) + (d$area - 3) / 2
  ratio <- exp(true$beta * d$x + frailties[d$area])
  u <- stats::runif(30L)
  survival <- switch(model, ph = u^(1 / ratio), aft = u, po = u / (u + ratio * (1 - u)))
  shares <- stats::rbeta(2L, 4 * true$c, 4 * true$c)
  tail <- stats::approx(c(0, 1 - shares[2L], 1, 2 - shares[1L], 2) / 2, 0:4 / 4, survival)$y
  z <- if (family == "weibull") log(-log(tail)) else -stats::qlogis(tail)
  death <- exp((z - true$eta) / true$alpha) / if (model == "aft") ratio else 1
  limit <- stats::rexp(30L, 0.1)
  d[c("time", "died")] <- list(pmin(death, limit), death < limit)
  fit <- suppressWarnings(classes = "lagom_warning_convergence", lagom_survival(
    inla.surv(time, died) ~ x + f(area, model = "car", hyper = tight_precision), d, model, graph = map,
    control.hazard = list(centre = FALSE, family = family, depth = 2, concentration = c(5, 10), prec = c(4, 16)),
    control.fixed = list(prec = 4), control.mcmc = chain
  ))
  calibration_shares(fit, true$beta, unlist(true[-1L]), frailties[1L])
}

gamma_calibration <- function(chain = short_chain) {
  true <- list(beta = stats::rnorm(1L, 0, 0.5), levels = stats::rnorm(2L, 0, 0.5), precisions = stats::rgamma(2L, 4, 2))
  d <- data.frame(family = rep(1:15, each = 3L), village = rep(1:5, each = 9L))
  d$x <- stats::rnorm(45L, 0, 0.5) + (d$village - 3) / 2
  frailties <- Map(function(n, precision) stats::rgamma(n, precision, precision), c(15L, 5L), true$precisions)
  hazard <- stats::rexp(45L) / (exp(true$beta * d$x) * frailties[[1L]][d$family] * frailties[[2L]][d$village])
  rates <- exp(true$levels)
  death <- ifelse(hazard < rates[1L] / 2, hazard / rates[1L], 0.5 + (hazard - rates[1L] / 2) / rates[2L])
  d[c("time", "died")] <- list(pmin(death, 2), death < 2)
  fit <- suppressWarnings(classes = "lagom_warning_convergence", lagom_survival(
    inla.surv(time, died) ~ x + f(family, model = "gamma", hyper = tight_precision) +
      f(village, model = "gamma", hyper = tight_precision),
    d, control.hazard = list(cutpoints = c(0.5, 2), prec = 4), control.fixed = list(prec = 4), control.mcmc = chain
  ))
  levels <- rowMeans(fit$.survival$sample$baseline < true$levels)
  c(calibration_shares(fit, true$beta, 1 / true$precisions, log(vapply(frailties, `[`, 0, 1L))), level = levels)
}

# The largest z-score among the means and the mean squares of the shares, which have a row for each quantity.
calibration_score <- function(shares) {
  gaps <- shares - 0.5
  sqrt(ncol(shares)) * max(abs(rowMeans(gaps)) * sqrt(12), abs(rowMeans(gaps^2) - 1 / 12) * sqrt(180))
}

# Nested frailties with a piecewise, discrete or log-normal baseline: maximum likelihood, and the gamma sampler.

# The marginal likelihood as a function of the levels and coefficients, the log of the errors' standard deviation if
# there is one, and the frailties' standard deviations.
nested_likelihood <- function(study, intervals, terms, plan) {
  rows <- intervals$rows
  size <- length(intervals$law$labels) + ncol(study$x)
  normal <- rows$response == "normal"
  if (length(terms)) terms[[1L]][c("index", "parent")] <- list(terms[[1L]]$index[rows$subject], NULL)
  spec <- c(rows, frailty_specs(terms), list(
    x = study$x, subjects = nrow(study$x), gamma = "gamma" %in% plan$kinds, nodes = plan$fit$nodes
  ))
  # What makes it the log density of the times themselves.
  timed <- rows$y == 1 & rows$response %in% c("poisson", "normal")
  constant <- -sum(rows$offset[timed] - study$offset[rows$subject[timed]])
  function(theta, information = FALSE) {
    own <- list(
      theta = theta[seq_len(size)], log.sd = if (normal) theta[size + 1L], spread = theta[-seq_len(size + normal)],
      information = information
    )
    at <- engine("survival/marginal", c(spec, own), plan$threads)
    at$value <- at$value + constant
    at$score <- c(at$score, if (normal) at$spread[3L], at$spread[seq_along(terms)])
    at
  }
}

nested_mode_without_frailty <- function(study, intervals, plan) {
  rows <- intervals$rows
  bins <- length(intervals$law$labels)
  by_bin <- function(values) vapply(split(values, factor(rows$bin, seq_len(bins))), sum, 0, USE.NAMES = FALSE)
  normal <- rows$response == "normal"
  levels <- if (normal) -mean(rows$offset) else log((by_bin(rows$y) + 0.5) / pmax(by_bin(exp(rows$offset)), 1e-8))
  start <- c(levels, numeric(ncol(study$x)), if (normal) log(max(stats::sd(rows$offset), 1e-3, na.rm = TRUE)))
  priors <- lapply(survival_priors(plan, bins), c, if (normal) 0)
  likelihood <- nested_likelihood(study, intervals, list(), plan)
  evaluate <- function(theta) {
    at <- likelihood(theta)
    gaps <- theta - priors$mean
    list(value = at$value - sum(priors$prec * gaps^2) / 2, score = at$score - priors$prec * gaps)
  }
  rough <- pad_information(likelihood(start, TRUE)$information, if (normal) sum(study$event))
  mode <- whitened_maximum(evaluate, start, rough + diag(priors$prec, length(start)))
  effects <- bins + seq_len(ncol(study$x))
  check_bounded_effects(mode$covariance[effects, effects, drop = FALSE], study$x, plan)
  mode
}

pad_information <- function(information, more) {
  whole <- diag(c(diag(information), more), nrow(information) + length(more))
  replace(whole, row(whole) <= nrow(information) & col(whole) <= nrow(information), information)
}

nested_mode <- function(study, intervals, terms, plan, plain) {
  likelihood <- nested_likelihood(study, intervals, terms, plan)
  theta <- c(plain$estimate, rep(0.5, length(terms)))
  spread <- length(plain$estimate) + seq_along(terms)
  normal <- intervals$rows$response == "normal"
  if (normal) theta[spread] <- 0.5 * exp(theta[spread[1L] - 1L])
  sizes <- vapply(terms, `[[`, 0L, "size")
  path <- numeric()
  for (step in seq_len(if (plan$method == "em") 10L else 0L)) {
    at <- likelihood(theta, TRUE)
    path[step] <- at$value
    theta <- gamma_em_step(theta, at, spread, sizes)
  }
  more <- c(if (normal) sum(study$event), pmin(sizes, sum(study$event)) / (4 * theta[spread]^2 + 0.1)^normal / 2)
  c(whitened_maximum(likelihood, theta, pad_information(likelihood(theta, TRUE)$information, more)), list(path = path))
}

# A Newton step of the Poisson regression on the expected frailties, and the exact step for each variance.
gamma_em_step <- function(theta, at, spread, sizes) {
  gap <- function(precision) log(precision) - digamma(precision)
  # By Fisher's identity, the score holds the mean of b - log(b) - 1.
  targets <- gap(theta[spread]^-2) + at$score[spread] * theta[spread]^3 / (2 * sizes)
  solve_for <- function(target) stats::uniroot(function(x) gap(x) - target, c(0.4, 1.1) / target, tol = 1e-10)$root
  root <- inverse_root(at$information)
  c(theta[-spread] + drop(root %*% crossprod(root, at$score[-spread])), vapply(targets, solve_for, 0)^-0.5)
}

fit_nested_frailties <- function(study, plan) {
  intervals <- interval_rows(study, plan)
  terms <- study$terms
  plain <- nested_mode_without_frailty(study, intervals, plan)
  subsets <- list(1L, 2L, 1:2)[seq_len(2^length(terms) - 1)]
  modes <- c(list(plain), lapply(subsets, function(own) nested_mode(study, intervals, terms[own], plan, plain)))
  points <- lapply(modes, nested_point, intervals$law, ncol(study$x))
  mode <- modes[[length(modes)]]
  point <- points[[length(modes)]]
  signs <- ifelse(point$order > length(plain$estimate), sign(mode$estimate[point$order]), 1)
  moments <- unname(mode$at[c("inner", "outer")[seq_along(terms)]])
  list(
    law = intervals$law, point = point, moments = moments,
    covariance = mode$covariance[point$order, point$order, drop = FALSE] * outer(signs, signs),
    diagnostics = c(mode[c("converged", "iterations")], list(
      method = if (plan$method == "em") "EM and quasi-Newton steps" else "maximum likelihood", em.path = mode$path,
      advice = if ("iid" %in% plan$kinds) "Raise `control.fit$nodes`, or use \"mcmc\"." else "Use \"mcmc\"."
    )),
    fields = list(
      log.likelihood = mode$at$value,
      submodels = submodel_table(
        study, c(list(list()), lapply(subsets, function(own) terms[own])), points,
        vapply(modes, function(mode) mode$at$value, 0)
      )
    )
  )
}

# `order` lists the positions of the baseline's parameters, the coefficients, and the frailties' standard deviations.
nested_point <- function(mode, law, effects) {
  bins <- length(law$labels)
  baseline <- c(seq_len(bins), if (law$kind == "lognormal") bins + effects + 1L)
  own <- seq_len(length(baseline) + effects)
  spread <- abs(mode$estimate[-own])
  c(split_parameters(mode$estimate[own], baseline), list(
    spread = as.matrix(spread * (spread > 1e-3)), order = c(baseline, setdiff(seq_along(mode$estimate), baseline))
  ))
}

sample_gamma_frailties <- function(study, plan) {
  settings <- sampler_settings(plan$mcmc, warmup = 300L)
  intervals <- interval_rows(study, plan)
  cuts <- intervals$law$cutpoints
  levels <- seq_along(cuts[-1L])
  place <- function(times) {
    bin <- pmax(findInterval(times, cuts, left.open = TRUE), 1L)
    list(bin = bin, part = times - cuts[bin])
  }
  start <- nested_mode_without_frailty(study, intervals, plan)$estimate
  spec <- c(study[c("event", "x", "offset")], survival_priors(plan, length(levels)), frailty_specs(study$terms), list(
    widths = diff(cuts), entry = place(study$entry), exit = place(study$time), start = start,
    ridges = list(parameters = numeric(), frailties = numeric())
  ))
  if (length(study$terms) == 2L) {
    level <- as.double(seq_along(start) %in% levels)
    spec$ridges <- frailty_ridges(study$x, study$terms[[2L]], level, which(level == 0))
  }
  run <- run_sampler("survival/gibbs", spec, settings, plan$threads, plan$verbose)
  gather_frailty_draws(run, intervals$law, levels, study$terms)
}

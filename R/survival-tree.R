# Polya-tree baselines and their parametric limits.
#
# Every fitter of lagom_survival() returns the baseline's `law`, and its parameters as a list of matrices with a column
# for each draw: `baseline`, `fixed`, `spread` (each frailty's standard deviation), `range`, and `frailties`, by term.
# A Bayesian fit has `sample` and the chains' `trace`; any other has the `point` estimate and a `covariance`.

tree_law <- function(plan) {
  list(
    kind = "tree", model = plan$model, family = plan$hazard$family %||% plan$baseline, depth = plan$hazard$depth %||% 0L
  )
}

# The mode without frailties, of `eta`, `alpha` and the coefficients.
parametric_mode <- function(study, plan) {
  pieces <- study_pieces(study)
  x <- study$x[pieces$row, , drop = FALSE]
  priors <- survival_priors(plan, 2L)
  logs <- log(study$time) + if (plan$model == "aft") study$offset else 0
  if (priors$prec[2L] == 0) check_tied_events(study)
  evaluate <- function(theta) {
    if (theta[2L] <= 0) return(list(value = -Inf, score = 0 * theta))
    rows <- parametric_scores(tree_law(plan), theta, pieces, x, study$offset[pieces$row])
    gaps <- replace(theta, 2L, log(theta[2L])) - priors$mean
    pull <- priors$prec * gaps / replace(rep(1, length(theta)), 2L, theta[2L])
    list(value = rows$value - sum(priors$prec * gaps^2) / 2, score = colSums(rows$scores) - pull)
  }
  alpha <- 1 / max(stats::sd(logs), 1e-3, na.rm = TRUE)
  top <- max(logs)
  start <- c(log(sum(study$event) / sum(exp(alpha * (logs - top)))) - alpha * top, alpha, numeric(ncol(x)))
  slopes <- cbind(1, logs, study$x * if (plan$model == "aft") alpha else 1)
  rough <- crossprod(slopes) * mean(study$event) + diag(priors$prec + replace(0 * start, 2L, alpha^-2))
  mode <- whitened_maximum(evaluate, start, rough)
  check_bounded_effects(mode$covariance[-(1:2), -(1:2), drop = FALSE], study$x, plan)
  mode
}

# The log likelihood, and each piece's score by differences in `eta` and in its predictor.
parametric_scores <- function(law, theta, pieces, x, offset) {
  predictor <- drop(x %*% theta[-(1:2)]) + offset
  at <- function(level, shift) {
    values <- engine("survival/law", c(replace(law, "depth", 0L), list(
      parameters = theta[1:2] + c(level, 0), log.time = pieces$log.time, predictor = predictor + shift
    )), 1L)
    replace(values$log.survival * (1 + 2 * pmin(pieces$status, 0)), event, values$log.density[event])
  }
  event <- pieces$status == 1
  by_level <- (at(1e-5, 0) - at(-1e-5, 0)) / 2e-5
  accelerated <- law$model == "aft"
  by_predictor <- if (accelerated) theta[2L] * by_level else (at(0, 1e-5) - at(0, -1e-5)) / 2e-5
  by_shape <- by_level * (pieces$log.time + accelerated * predictor) + event / theta[2L]
  list(value = sum(at(0, 0)), scores = cbind(by_level, by_shape, x * by_predictor, deparse.level = 0L))
}

fit_parametric_times <- function(study, plan) {
  mode <- parametric_mode(study, plan)
  list(
    law = tree_law(plan), point = split_parameters(mode$estimate, 1:2), covariance = mode$covariance,
    diagnostics = c(list(method = "maximum likelihood"), mode[c("converged", "iterations")]),
    fields = list(log.likelihood = mode$at$value)
  )
}

# The rows at `baseline` are the baseline's, and the others the coefficients.
split_parameters <- function(values, baseline) {
  values <- as.matrix(values)
  list(baseline = values[baseline, , drop = FALSE], fixed = values[-baseline, , drop = FALSE])
}

fit_polya_tree <- function(study, plan) {
  law <- tree_law(plan)
  iter <- if (length(study$terms)) 2500L else 1600L
  settings <- sampler_settings(plan$mcmc, iter = iter, warmup = if (law$depth) 800L else 500L)
  mode <- parametric_mode(study, plan)
  if (law$depth) check_tied_events(study, 2^law$depth)
  pieces <- study_pieces(study)
  concentration <- plan$hazard$concentration %||% c(1, 1)
  levels <- floor(log2(seq_len(max(2^law$depth - 2, 0)) + 1)) + 1
  # A logit's precision: from its prior, and from the events in its part of the tree.
  shares <- 1 / (concentration[1L] / concentration[2L] * levels^2 / 2 + sum(study$event) / 2^(levels + 1))
  first <- seq_along(mode$estimate)
  covariance <- diag(c(first, shares))
  covariance[first, first] <- mode$covariance
  spec <- c(law, pieces, survival_priors(plan, 2L), list(
    rows = length(study$time), x = study$x[pieces$row, ], offset = study$offset[pieces$row],
    concentration = concentration, start = c(mode$estimate, 0 * shares), covariance = covariance
  ))
  if (length(study$terms)) spec <- c(spec, area_frailty_spec(study, spec))
  run <- run_sampler("survival/tree", spec, settings, plan$threads, plan$verbose)
  result <- gather_frailty_draws(run, law, c(1:2, length(first) + seq_along(shares)), study$terms)
  if (law$depth) result$trace$concentration <- run$trace$concentration
  result
}

area_frailty_spec <- function(study, spec) {
  term <- study$terms[[1L]]
  islands <- list(nnbs = integer(term$size), piece = seq_len(term$size))
  graph <- if (term$model == "car") graph_spec(term$graph) else islands
  level <- replace(0 * spec$start, 1L, switch(spec$model, ph = 1, aft = spec$start[2L], po = -1))
  list(
    inner = c(replace(frailty_spec(term), "index", list(term$index[spec$row])), graph),
    ridges = frailty_ridges(study$x, term, level, 2L + seq_len(ncol(study$x)), graph$piece)
  )
}

gather_frailty_draws <- function(run, law, baseline, terms) {
  parts <- function(draws) c(split_parameters(draws$parameters, baseline), list(spread = draws$precision^-0.5))
  frailties <- unname(run$store[c("inner", "outer")[seq_along(terms)]])
  list(law = law, run = run, trace = parts(run$trace), sample = c(parts(run$store), list(frailties = frailties)))
}

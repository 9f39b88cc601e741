# The Cox model with normal frailties: penalised partial likelihood, Monte Carlo EM and pairwise likelihood.
#
# `theta` is the logs of the frailties' standard deviation and range. Independent frailties hold the second at zero.

most_dense_frailties <- 4000L
least_log_spread <- log(1e-3)

fit_breslow <- function(study, plan) {
  term <- if (length(study$terms)) study$terms[[1L]]
  counted <- if (plan$method == "pairwise") paired_rows(study, term, plan) else TRUE
  risk <- risk_set_spec(study, counted)
  plain <- engine(
    "survival/penalised", c(risk$spec, list(theta = c(0, 0), start = numeric(ncol(study$x)), knot = risk$knot))
  )
  effects <- max(risk$knot) + seq_len(ncol(study$x))
  check_bounded_effects(plain$covariance[effects, effects, drop = FALSE], study$x, plan)
  if (plan$method != "ppl" && length(risk$times) > most_dense_frailties) {
    abort(
      "limit", "This method takes at most 4000 distinct event times. Round them, or use `baseline = \"piecewise\"`."
    )
  }
  fit <- switch(if (is.null(term)) "none" else plan$method,
    none = c(
      penalised_estimate(plain, risk, 0L), list(converged = TRUE, fields = list(log.likelihood = plain$laplace))
    ),
    pairwise = pairwise_frailty_fit(study, risk, term, plan, plain),
    penalised_frailty_fit(study, risk, term, plan, plain)
  )
  breslow_result(fit, risk, term, plan, max(study$time))
}

# Only the events of the `counted` rows give the baseline a jump. Its uncertainty is kept between at most 200 knots.
risk_set_spec <- function(study, counted) {
  event <- study$event * counted
  times <- sort(unique(study$time[event == 1]))
  events <- tabulate(match(study$time[event == 1], times), length(times))
  knot <- ceiling(cumsum(events) / ceiling(sum(events) / 200))
  list(times = times, events = events, knot = match(knot, unique(knot)), spec = c(study[c("x", "offset")], list(
    event = event, times = length(times), first = findInterval(study$entry, times) + 1L,
    last = findInterval(study$time, times) + 1L
  )))
}

# The term's sites and clusters for the engine, with the `lower` and `upper` bounds of `theta` and the ranges to start
# from. `by_row` makes each row a site of its own.
frailty_cluster_spec <- function(term, plan, by_row = FALSE) {
  sites <- if (by_row) sort(term$index) else seq_len(term$size)
  spec <- list(site = if (by_row) order(order(term$index)) else term$index, power = 1L + (term$model == "gaussian"))
  if (term$model == "iid") {
    sizes <- rle(sites)$lengths
    if (sum(as.double(sizes)^2) > 2e7) abort("limit", "The groups hold over 10 million pairs. Use `method = \"ppl\"`.")
    spec[c("sizes", "distances")] <- list(sizes, numeric(sum(sizes^2)))
    return(list(spec = spec, lower = c(least_log_spread, 0), upper = c(log(10), 0), starts = 1))
  }
  blocks <- cluster_distances(term, sites)
  scales <- distance_scales(blocks)
  spec[c("sizes", "distances")] <- list(vapply(blocks, nrow, 0L), unlist(blocks))
  bounds <- c(scales[["nearest"]] / 20, scales[["width"]] * 20)
  starts <- plan$fit$range %||% unique(c(scales[["nearest"]], scales[["median"]] * c(if (term$size <= 500L) 1 / 3, 1)))
  list(
    spec = spec, lower = c(least_log_spread, log(bounds[1L])), upper = log(c(10, bounds[2L])), scales = scales,
    starts = pmin(pmax(starts, bounds[1L]), bounds[2L])
  )
}

distance_scales <- function(blocks) {
  apart <- unlist(lapply(blocks, function(block) block[block > 0]))
  nearest <- unlist(lapply(blocks, function(block) apply(replace(block, block == 0, Inf), 1L, min)))
  c(nearest = stats::median(nearest[is.finite(nearest)]), median = stats::median(apart), width = max(apart))
}

# The best of the fits from each start, with the `table` of all. `objective` gives a fit's height.
climb_from_starts <- function(clusters, sd, climb, objective) {
  fits <- lapply(clusters$starts, function(range) climb(log(c(sd, range))))
  table <- do.call(rbind, Map(sensitivity_row, fits, clusters$starts, vapply(fits, objective, 0)))
  c(fits[[order(!table$converged, -table$objective)[1L]]], list(table = table))
}

sensitivity_row <- function(fit, start, objective) {
  theta <- exp(utils::tail(fit$estimate, 2L))
  data.frame(start, sd = theta[1L], range = theta[2L], objective, fit[c("iterations", "converged")])
}

# The search of the penalised likelihood, with the function that it evaluates.
penalised_search <- function(risk, clusters, plan, plain) {
  sites <- sum(clusters$spec$sizes)
  if (sites > most_dense_frailties) {
    abort("limit", "This method takes at most 4000 frailties, not ", sites, ". Use `baseline = \"piecewise\"`.")
  }
  mode <- c(numeric(sites), plain$mode)
  evaluate <- function(theta, knot = NULL) {
    at <- engine("survival/penalised", c(risk$spec, clusters$spec, list(theta = theta, start = mode, knot = knot)))
    mode <<- at$mode
    at
  }
  climb <- function(start) bounded_climb(evaluate, start, clusters$lower, clusters$upper, 1e-5, plan$fit$iter, TRUE)
  c(climb_from_starts(clusters, plan$fit$sd, climb, function(fit) fit$at$laplace), list(evaluate = evaluate))
}

# `covariance` is that of the baseline's log increments, the coefficients and `theta`.
penalised_estimate <- function(at, risk, sites, hyper = matrix(0, 0L, 0L)) {
  shares <- at$jumps / rowsum(at$jumps, risk$knot)[risk$knot]
  covariance <- at$covariance
  knots <- seq_len(max(risk$knot))
  diag(covariance)[knots] <- diag(covariance)[knots] + rowsum(shares^2 / risk$events, risk$knot)
  z <- at$mode[seq_len(sites)]
  list(
    jumps = at$jumps, beta = at$mode[seq_along(at$mode) > sites], moments = rbind(z, z^2 + at$variances),
    covariance = as.matrix(Matrix::bdiag(covariance, hyper))
  )
}

penalised_frailty_fit <- function(study, risk, term, plan, plain) {
  clusters <- frailty_cluster_spec(term, plan)
  search <- penalised_search(risk, clusters, plan, plain)
  hyper <- penalised_covariance(search, free_frailty_parameters(search$estimate, clusters))
  fit <- penalised_estimate(search$evaluate(search$estimate, risk$knot), risk, term$size, hyper)
  fit <- c(fit, search[c("converged", "iterations")], list(theta = search$estimate, clusters = clusters))
  fit$fields <- list(
    log.likelihood = search$at$laplace, submodels = breslow_submodels(study, risk, term, plan, plain, search),
    sensitivity = if (term$model != "iid") search$table
  )
  if (plan$method == "mcem") monte_carlo_frailty_fit(fit, risk, plan) else fit
}

# A parameter on its bound has no standard error, and without a variance there is no range.
free_frailty_parameters <- function(theta, clusters) {
  theta > clusters$lower + 0.01 & theta < clusters$upper - 0.01 & theta[1L] > least_log_spread + 2
}

# From second differences of the Laplace approximation or, where that is not concave, the search's own curvature.
penalised_covariance <- function(search, free) {
  covariance <- matrix(0, 2L, 2L)
  if (!any(free)) return(covariance)
  bend <- function(step) {
    sides <- vapply(c(-0.05, 0.05), function(size) search$evaluate(search$estimate + size * step)$laplace, 0)
    (2 * search$at$laplace - sum(sides)) / 0.05^2
  }
  information <- diag(apply(diag(2L)[, free, drop = FALSE], 2L, bend), sum(free))
  if (all(free)) information[2:3] <- (bend(c(1, 1)) - sum(information)) / 2
  if (min(eigen(information, TRUE)$values) <= 0) information <- search$at$information[free, free, drop = FALSE]
  replace(covariance, outer(free, free, "&"), tcrossprod(inverse_root(information)))
}

breslow_submodels <- function(study, risk, term, plan, plain, search) {
  searches <- list(search)
  terms <- list(list(term))
  if (term$model != "iid") {
    terms <- c(list(list(replace(term, "model", "iid"))), terms)
    searches <- c(list(penalised_search(risk, frailty_cluster_spec(terms[[1L]][[1L]], plan), plan, plain)), searches)
  }
  points <- Map(function(own, terms) {
    c(list(fixed = as.matrix(own$at$mode[-seq_len(term$size)])), frailty_theta_point(own$estimate, terms[[1L]]))
  }, searches, terms)
  heights <- c(plain$laplace, vapply(searches, function(own) own$at$laplace, 0))
  submodel_table(study, c(list(list()), terms), c(list(list(fixed = as.matrix(plain$mode))), points), heights)
}

frailty_theta_point <- function(theta, term) {
  spread <- if (theta[1L] > least_log_spread + 2) exp(theta[1L]) else 0
  list(spread = as.matrix(spread), range = if (term$model != "iid") as.matrix(exp(theta[2L])))
}

breslow_result <- function(fit, risk, term, plan, end) {
  increments <- c(rowsum(fit$jumps, risk$knot))
  point <- list(baseline = as.matrix(log(increments)), fixed = as.matrix(fit$beta))
  covariance <- fit$covariance
  if (!is.null(term)) {
    point <- c(point, frailty_theta_point(fit$theta, term))
    scale <- c(rep(1, nrow(covariance) - 2L), point$spread, point$range)
    covariance <- covariance[seq_along(scale), seq_along(scale)] * outer(scale, scale)
    warn_of_range(point, fit$clusters$scales, term)
    if (plan$method == "pairwise" && point$spread == 0) {
      warn(
        "data", "In ", term$label, ": the pairwise likelihood is highest without frailties, as it often is with few ",
        "clusters even when there are some. Compare `method = \"ppl\"`."
      )
    }
  }
  before <- c(0, cumsum(increments))[risk$knot]
  law <- list(
    kind = "breslow", times = risk$times, end = end, knot = risk$knot,
    share = pmin((cumsum(fit$jumps) - before) / increments[risk$knot], 1)
  )
  methods <- c(ppl = "penalised partial likelihood", mcem = "Monte Carlo EM", pairwise = "pairwise likelihood")
  list(
    law = law, point = point, covariance = covariance,
    moments = if (!is.null(term)) list(fit$moments * (point$spread[1L] > 0)),
    diagnostics = list(
      method = if (is.null(term)) "partial likelihood" else methods[[plan$method]], converged = fit$converged,
      iterations = fit$iterations,
      advice = paste0(
        "Raise `control.fit$", if (plan$method == "mcem") "draws" else "iter", "`, or try another method."
      )
    ),
    fields = c(fit$fields, list(cumulative.hazard = data.frame(time = risk$times, hazard = cumsum(fit$jumps))))
  )
}

warn_of_range <- function(point, scales, term) {
  if (is.null(point$range) || point$spread == 0) return(invisible())
  short <- point$range < scales[["nearest"]] / 4
  if (!short && point$range <= scales[["width"]]) return(invisible())
  warn(
    "data", "In ", term$label, ": the range, ", signif(point$range, 3L), ", is ",
    if (short) "far below the distance between neighbours" else "beyond the width of the clusters",
    ", so the data say little about it. One independent frailty for each ", if (short) "point" else "cluster",
    " would do as well."
  )
}

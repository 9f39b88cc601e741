# The Cox fits that treat the baseline's jumps as parameters: Monte Carlo EM and the pairwise likelihood.
#
# Their parameters are the log jumps, the coefficients and `theta`.

jump_evaluator <- function(task, spec, plan) {
  function(x, ...) {
    own <- list(parameters = utils::head(x, -2L), theta = utils::tail(x, 2L))
    engine(paste0("survival/", task), c(list(...), own, spec), plan$threads)
  }
}

# The estimate, and `influence()`, which turns scores into changes of the log increments, coefficients and `theta`.
jump_estimate <- function(search, risk, clusters) {
  jumps <- seq_along(risk$times)
  x <- search$estimate
  theta <- utils::tail(x, 2L)
  free <- c(rep(TRUE, length(x) - 2L), free_frailty_parameters(theta, clusters))
  shares <- exp(x[jumps]) / rowsum(exp(x[jumps]), risk$knot)[risk$knot]
  others <- length(x) - length(jumps)
  summary <- as.matrix(Matrix::bdiag(Matrix::sparseMatrix(jumps, risk$knot, x = shares), diag(others)))
  solved <- damped_solve(search$at$information[free, free, drop = FALSE], summary[free, , drop = FALSE])
  c(search[c("converged", "iterations")], list(
    jumps = exp(x[jumps]), beta = utils::head(x[-jumps], -2L), theta = theta, clusters = clusters, summary = summary,
    influence = function(scores) crossprod(solved, scores[free, , drop = FALSE])
  ))
}

monte_carlo_frailty_fit <- function(start, risk, plan) {
  clusters <- start$clusters
  if (as.double(max(clusters$spec$sizes)) * plan$fit$draws > 2e7) {
    abort("limit", "The draws of the largest cluster would need too much memory. Lower `control.fit$draws`.")
  }
  # The same random numbers at every step make the steps settle.
  spec <- c(risk$spec, clusters$spec, list(draws = plan$fit$draws, seed = draw_seed()))
  x <- c(log(start$jumps), start$beta, pmax(start$theta, c(log(0.1), -Inf)))
  tolerance <- 10 / plan$fit$draws
  search <- bounded_climb(
    jump_evaluator("monte_carlo", spec, plan), x, clusters$lower, clusters$upper, tolerance, plan$fit$iter
  )
  fit <- jump_estimate(search, risk, clusters)
  errors <- sqrt(rowSums(fit$influence(search$at$scores)^2))[-seq_len(max(risk$knot))]
  sandwich <- stats::setNames(
    errors * c(rep(1, length(fit$beta)), exp(fit$theta)), c(colnames(risk$spec$x), "SD", "Range")
  )
  fields <- start$fields[c("submodels", "sensitivity")]
  fields$sandwich <- if (is.null(clusters$scales)) utils::head(sandwich, -1L) else sandwich
  c(fit, list(covariance = fit$influence(fit$summary), moments = search$at$moments, fields = fields))
}

# Whether each row is in some pair.
paired_rows <- function(study, term, plan) {
  if (any(study$entry > 0)) {
    abort("unsupported", "The pairwise likelihood cannot take late entries. Use `method = \"ppl\"` or \"mcem\".")
  }
  paired <- tabulate(term$index, term$size) > 1L
  if (term$model != "iid") {
    near <- function(block) rowSums(block <= (plan$fit$cutoff %||% Inf)) > 1L
    paired <- paired | unlist(lapply(cluster_distances(term), near))
  }
  if (!any(paired[term$index] & study$event == 1)) {
    abort("data", "In ", term$label, ": no event is in a pair of rows. Raise any `cutoff`, or use `method = \"ppl\"`.")
  }
  paired[term$index]
}

pairwise_frailty_fit <- function(study, risk, term, plan, plain) {
  clusters <- frailty_cluster_spec(term, plan, by_row = TRUE)
  options <- plan$fit
  spec <- c(risk$spec, clusters$spec, options[intersect(c("nodes", "cutoff", "balanced"), names(options))])
  evaluate <- jump_evaluator("pairwise", spec, plan)
  climb <- function(x, ...) {
    bounded_climb(function(x) evaluate(x, ...), x, clusters$lower, clusters$upper, 1e-5, options$iter)
  }
  first <- if (options$em) function(x) pairwise_em_climb(x, risk, spec, clusters, plan) else climb
  search <- climb_from_starts(
    clusters, options$sd, function(theta) first(c(log(plain$jumps), plain$mode, theta)), function(fit) fit$at$value
  )
  nodes <- min(2L * options$nodes + 1L, 64L)
  finer <- climb(search$estimate, nodes = nodes)
  fit <- jump_estimate(search, risk, clusters)
  table <- rbind(search$table, sensitivity_row(finer, exp(fit$theta[2L]), finer$at$value))
  table$nodes <- c(rep(options$nodes, nrow(search$table)), nodes)
  censoring <- censoring_draws(study, risk, options$bootstrap)
  scores <- jump_evaluator("bootstrap", spec, plan)(search$estimate, censoring = censoring, seed = draw_seed())
  by_site <- c(replace(risk$spec, "event", list(study$event)), frailty_cluster_spec(term, plan)$spec)
  moments <- jump_evaluator("monte_carlo", by_site, plan)(search$estimate, draws = 1000L, seed = draw_seed())$moments
  c(fit, list(
    covariance = tcrossprod(fit$influence(scores)) / options$bootstrap, moments = moments,
    fields = list(sensitivity = table[setdiff(names(table), if (term$model == "iid") c("start", "range"))])
  ))
}

# Each row's censoring time in each bootstrap sample, as a position among the event times. A censored row keeps its own.
# For an event it is drawn from the Kaplan-Meier estimate of the censoring times beyond that event.
censoring_draws <- function(study, risk, count) {
  if (as.double(count) * length(study$time) > 1e8) abort("limit", "Lower `control.fit$bootstrap` for so many rows.")
  steps <- risk_table(study$time, 1 - study$event)
  staying <- c(1, cumprod(1 - steps$hazard))
  level <- staying[findInterval(study$time, steps$time, left.open = TRUE) + 1L]
  level <- level * stats::runif(count * length(level))
  drawn <- c(steps$time, Inf)[findInterval(-level, -staying)]
  findInterval(ifelse(rep(study$event, count) == 1, drawn, study$time), risk$times) + 1L
}

# The distinct times of the events, and the share of those at risk that each takes.
risk_table <- function(time, event, entry = 0 * time) {
  times <- sort(unique(time[event == 1]))
  below <- function(x) findInterval(times, sort(x), left.open = TRUE)
  list(time = times, hazard = tabulate(match(time[event == 1], times), length(times)) / (below(entry) - below(time)))
}

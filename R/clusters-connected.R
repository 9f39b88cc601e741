# A background and connected clusters.

fit_connected <- function(problem) {
  check_cluster_size(problem$areas, 12000L, "areas", problem$model)
  if (!ncol(problem$x)) refuse_cluster_options(problem, "coefficient.sd", "without covariates")
  perimeter <- problem$control[["perimeter"]] %||% if (is.null(problem$control[["penalty"]])) 5 else 0
  control <- with_cluster_defaults(
    problem, background = c(1, 1), cluster = c(1, 1), coefficient.sd = 10, perimeter = perimeter,
    dominant = perimeter > 0
  )
  centre <- cluster_centre(problem)
  spec <- connected_spec(problem, control, centre)
  searched <- !is.null(control[["window"]])
  spec$temperatures <- control[["temperatures"]]
  run <- if (searched) {
    search_partitions(problem, spec, control)
  } else {
    run_cluster_sampler(problem, "connected", spec, temperatures = control[["temperatures"]] %||% 6)
  }
  hyper <- rbind(Clusters = c(run$trace$count), `Background risk` = centre * c(run$trace$hyper))
  fields <- sampled_clusters(problem, run, hyper, run$trace$effects, centre * run$store$risk)
  if (searched) fields$diagnostics <- run$diagnostics
  labels <- area_label_draws(problem, fields$.labels)
  clusters <- clusters_by_risk(likely_clusters(labels, problem$map)[problem$area], fields$summary.fitted.values$mean)
  c(fields, list(
    heading = "A background and connected clusters", .notes = c(centre_note(centre), run$note),
    membership = data.frame(cluster = clusters, probability = rowMeans(fields$.labels > 0L)),
    leading = leading_partitions(labels, problem$id)
  ))
}

# The run of a stochastic search: one chain of independent draws from the partitions that it kept.
search_partitions <- function(problem, spec, control) {
  check_cluster_size(problem$areas, 600L, "areas with a `window`", problem$model)
  if (ncol(problem$x)) refuse_cluster_options(problem, "window", "with covariates")
  if (length(problem$control.mcmc)) refuse_cluster_options(problem, "window", "with `control.mcmc`")
  refuse_cluster_options(problem, "temperatures", "with a `window`")
  settings <- chain_settings(list(), chains = 1L, iter = 4000L, warmup = 0L)
  spec <- c(spec, list(window = control$window, search.seed = draw_seed(), mcmc = sampler_plan(settings)))
  found <- engine("clusters/connected", spec, problem$threads, problem$verbose)
  c(thin_cluster_draws(shape_run(found$draws, settings), length(problem$y)), list(
    note = paste("The search kept", as_labels(found$kept), "partitions."),
    diagnostics = list(
      method = "stochastic search", converged = found$complete == 1, partitions = found$kept, thin = 1L,
      advice = "The search was still finding partitions. Narrow `window`, or remove it to sample the whole posterior."
    )
  ))
}

connected_spec <- function(problem, control, centre) {
  precision <- control$coefficient.sd^-2
  x <- problem$x[problem$observed, , drop = FALSE]
  weights <- problem$y[problem$observed] + 0.1
  x <- sweep(x, 2L, colSums(weights * x) / sum(weights))
  root <- if (ncol(x)) backsolve(chol(crossprod(x, weights * x) + diag(precision, ncol(x))), diag(ncol(x)))
  c(cluster_spec(problem, centre), control[c("background", "cluster", "perimeter")], list(
    dominant = as.double(isTRUE(control[["dominant"]])), graph = problem$map, penalty = control[["penalty"]],
    precision = precision, directions = root %||% numeric()
  ))
}

# Joins neighbours that are probably in one cluster. Areas that are probably in the background get zero.
likely_clusters <- function(labels, map) {
  labels[is.na(labels)] <- 0L
  links <- graph_links(list(n = nrow(labels), nnbs = map$nnbs, nbs = map$nbs))
  from <- labels[links$from, , drop = FALSE]
  joined <- rowMeans(from > 0L & from == labels[links$to, , drop = FALSE]) > 0.5
  graph_components(links$from[joined], links$to[joined], nrow(labels))$id * (rowMeans(labels > 0L) > 0.5)
}

# The partitions that were sampled most often.
leading_partitions <- function(labels, id, most = 10L) {
  labels[is.na(labels)] <- 0L
  keys <- apply(labels, 2L, function(own) {
    inside <- which(own > 0L)
    paste(inside, match(own[inside], own[inside]), collapse = " ")
  })
  times <- tabulate(match(keys, keys), length(keys))
  top <- utils::head(order(-times), min(most, sum(times > 0L)))
  describe <- function(draw) {
    own <- labels[, draw]
    paste(vapply(split(as_labels(id)[own > 0L], own[own > 0L]), toString, ""), collapse = " | ")
  }
  data.frame(probability = times[top] / length(keys), clusters = vapply(top, describe, ""))
}

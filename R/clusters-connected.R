# A background and connected clusters.

fit_connected <- function(problem) {
  check_cluster_size(problem$areas, 12000L, "areas", problem$model)
  if (!ncol(problem$x)) refuse_cluster_options(problem, "coefficient.sd", "without covariates")
  perimeter <- if (is.null(problem$control[["penalty"]])) 4 else 0
  control <- with_cluster_defaults(
    problem, background = c(1, 1), cluster = c(1, 1), coefficient.sd = 10, perimeter = perimeter
  )
  centre <- cluster_centre(problem)
  run <- run_cluster_sampler(problem, "connected", connected_spec(problem, control, centre))
  hyper <- rbind(Clusters = c(run$trace$count), `Background risk` = centre * c(run$trace$hyper))
  fields <- sampled_clusters(problem, run, hyper, run$trace$effects, centre * run$store$risk)
  labels <- area_label_draws(problem, fields$.labels)
  clusters <- clusters_by_risk(likely_clusters(labels, problem$map)[problem$area], fields$summary.fitted.values$mean)
  c(fields, list(
    heading = "A background and connected clusters", .notes = centre_note(centre),
    membership = data.frame(cluster = clusters, probability = rowMeans(fields$.labels > 0L)),
    leading = leading_partitions(labels, problem$id)
  ))
}

connected_spec <- function(problem, control, centre) {
  precision <- control$coefficient.sd^-2
  x <- problem$x[problem$observed, , drop = FALSE]
  weights <- problem$y[problem$observed] + 0.1
  x <- sweep(x, 2L, colSums(weights * x) / sum(weights))
  root <- if (ncol(x)) backsolve(chol(crossprod(x, weights * x) + diag(precision, ncol(x))), diag(ncol(x)))
  c(cluster_spec(problem, centre), control[c("background", "cluster", "perimeter")], list(
    graph = problem$map, penalty = control[["penalty"]], precision = precision, directions = root %||% numeric()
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

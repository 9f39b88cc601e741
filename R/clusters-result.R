# The result fields that the sampled cluster models share.

# Draws of the rows are thinned to about this many values, but to no fewer than 1000 draws.
most_cluster_values <- 2e6

# The arguments in `...` replace the usual defaults of the chains.
run_cluster_sampler <- function(problem, task, spec, ...) {
  settings <- sampler_settings(problem$control.mcmc, ...)
  run <- run_sampler(paste0("clusters/", task), spec, settings, problem$threads, problem$verbose)
  every <- max(sum(run$stored) %/% max(1000, most_cluster_values / length(problem$y)), 1)
  kept <- (sequence(run$stored) - 1L) %% every == 0
  run$store <- lapply(run$store, function(draws) draws[, kept, drop = FALSE])
  run$stored <- ceiling(run$stored / every)
  storage.mode(run$store$label) <- "integer"
  run
}

# `hyper` are named draws of positive parameters, `effects` those of the standardised covariates, and `risks` those of
# the rows on their own scale. `noise` is the posterior mean of a Gaussian variance.
sampled_clusters <- function(problem, run, hyper, effects, risks, noise = NULL) {
  if (length(problem$spread)) effects <- `rownames<-`(effects / problem$spread, colnames(problem$x))
  fields <- sampled_result(run, if (length(problem$spread)) effects, hyper, FALSE, quantiles = problem$quantiles)
  fitted <- draw_fields(risks, cluster_row_names(problem), FALSE, run$stored, problem$quantiles)
  worst <- function(j) sort(unname(fitted$convergence[, j]), decreasing = j == 1L)[1L]
  facts <- c("rhat", "ess.bulk", "ess.tail")
  fields$diagnostics[facts] <- Map(c, fields$diagnostics[facts], risks = lapply(1:3, worst))
  c(fields, list(
    summary.fitted.values = fitted$summary, marginals.fitted.values = fitted$marginals,
    count = cluster_count(run$trace$count), mspe = cluster_mspe(problem, risks, noise),
    .risks = unname(risks), .labels = run$store$label
  ))
}

cluster_row_names <- function(problem) {
  rows <- length(problem$y)
  sprintf("fitted.Predictor.%0*d", nchar(rows), seq_len(rows))
}

cluster_count <- function(counts) {
  seen <- sort(unique(c(counts)))
  data.frame(count = as.integer(seen), probability = tabulate(match(counts, seen), length(seen)) / length(counts))
}

cluster_mspe <- function(problem, risks, noise) {
  size <- problem$size
  means <- if (problem$family == "gaussian") risks else size * risks
  variances <- switch(problem$family,
    poisson = rowMeans(means), binomial = rowMeans(means * (1 - risks)), gaussian = noise / size
  )
  mean((rowMeans((problem$y - means)^2) + variances)[problem$observed])
}

# The draws of each area's label; NA for an area without rows.
area_label_draws <- function(problem, labels) labels[match(seq_len(problem$areas), problem$area), , drop = FALSE]

# Renumbers `clusters` by their mean risk, and keeps zero.
clusters_by_risk <- function(clusters, risks) {
  means <- tapply(risks[clusters > 0L], clusters[clusters > 0L], mean)
  match(clusters, as.integer(names(sort(means))), nomatch = 0L)
}

centre_note <- function(centre) if (centre != 1) paste0("Priors of risks are centred on ", signif(centre, 3L), ".")

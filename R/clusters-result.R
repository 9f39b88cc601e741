# The result fields that the sampled cluster models share.

# Draws of the rows are thinned to about this many values, but to no fewer than 1000 draws.
most_cluster_values <- 2e6

# Chains are lengthened to at most this many iterations times rows.
most_cluster_work <- 2.4e6

# The arguments in `...` replace the usual defaults of the chains. Unless the user set their length, chains that have
# not converged are run again: with `temperatures`, if that is more than one, and then longer and thinned.
run_cluster_sampler <- function(problem, task, spec, ..., temperatures = 1) {
  settings <- sampler_settings(problem$control.mcmc, ...)
  rows <- length(problem$y)
  budget <- if (is.null(problem$control.mcmc[["iter"]])) min(24, most_cluster_work %/% rows %/% settings$iter) else 1
  times <- 1
  repeat {
    plan <- replace(settings, c("iter", "thin"), lapply(settings[c("iter", "thin")], `*`, times))
    plan$warmup <- problem$control.mcmc[["warmup"]] %||% round(settings$warmup * sqrt(times))
    run <- run_sampler(paste0("clusters/", task), spec, plan, problem$threads, problem$verbose)
    run <- thin_cluster_draws(run, rows)
    rungs <- spec[["temperatures"]] %||% 1
    longest <- budget %/% rungs
    shortfall <- if (2 * times <= longest && run$iter == plan$iter) cluster_shortfall(run, task) else 0
    if (shortfall <= 1) return(run)
    if (all(rungs < temperatures, temperatures <= budget, shortfall > 3, times == 1)) {
      spec$temperatures <- temperatures
    } else {
      times <- min(ceiling(2 * times * shortfall), longest)
    }
  }
}

# By what factor the chains are too short to pass the checks of a fit. R-hat's excess falls about as their length grows.
cluster_shortfall <- function(run, task) {
  judged <- run$trace[c("deviance", "effects", if (task != "stick") c("count", "hyper"))]
  facts <- rbind(
    draw_fields(do.call(rbind, judged), lengths = run$kept)$convergence,
    draw_fields(run$store$risk, lengths = run$stored)$convergence
  )
  max((facts[, 1L] - 1) / 0.05, 100 / facts[, 2:3], 0, na.rm = TRUE)
}

thin_cluster_draws <- function(run, rows) {
  every <- max(sum(run$stored) %/% max(1000, most_cluster_values / rows), 1)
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
    .risks = unname(risks), .labels = run$store$label, .noise = c(run$store[["noise"]])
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

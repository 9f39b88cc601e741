# Co-clustering, and regions with a common trend, from the stick-breaking factor model.

most_clustered_cells <- 5000L

psbp_with_regions <- function(fit) {
  model <- fit$.model
  fit$.weights <- lapply(seq_len(model$k), psbp_chain_weights, model = model, posterior = fit$posterior)
  shares <- c(table(fit$posterior$chain)) / length(fit$posterior$chain)
  fit$weights <- lapply(fit$.weights, function(chains) Reduce(`+`, Map(`*`, chains, shares)))
  if (model$cells > most_clustered_cells) return(fit)
  fit$factors$informative <- vapply(seq_len(model$k), function(j) {
    shares <- psbp_together(fit, j)
    diag(shares) <- 0.5
    min(shares) < 0.2 && max(shares) > 0.8
  }, NA)
  fit$.decrease <- psbp_decrease(fit)
  fit$regions <- psbp_regions(fit)
  fit
}

# Each chain's mean weights of one factor. A stick that was not held takes half of what is left, on average.
psbp_chain_weights <- function(model, posterior, j) {
  column <- model$ranks[j, ]
  sticks <- pmin(posterior$held, model$components - 1)
  width <- max(psbp_ranked(model, posterior$held, j))
  of_draw <- function(s) {
    own <- seq_len(sticks[column[s], s])
    taken <- matrix(0.5, model$cells, width)
    taken[, own] <- stats::pnorm(posterior$alpha[[s]][, sum(sticks[seq_len(column[s] - 1L), s]) + own])
    if (width == model$components) taken[, width] <- 1
    left <- 1
    for (l in seq_len(width)) left <- left - (taken[, l] <- left * taken[, l])
    taken
  }
  lapply(unname(split(seq_along(column), posterior$chain)), function(draws) {
    Reduce(function(total, s) total + of_draw(s), draws, 0) / length(draws)
  })
}

psbp_together <- function(fit, j) {
  labels <- psbp_ranked(fit$.model, fit$posterior$labels, j)
  engine("stick_factors/together", list(labels = t(labels), draws = ncol(labels)), 1L)
}

# Each cell's mean p-value for a falling trend, over predictive draws at the rows that it has.
psbp_decrease <- function(fit) {
  rows <- fit$.model$rows
  draws <- evenly_among(seq_along(fit$posterior$chain), 200L)
  state <- psbp_state(fit, rows, draws)
  cells <- split(seq_along(rows$cell), factor(rows$cell, seq_len(fit$.model$cells)))
  vapply(cells, function(own) {
    if (length(own) < 3L) return(NA_real_)
    mean(psbp_slopes(psbp_row_draws(fit$.model, state, rows, own, "observation") / rows$trials[own], rows$at[own])$p)
  }, 0, USE.NAMES = FALSE)
}

psbp_regions <- function(fit, groups = NULL, method = "weights", factors = NULL) {
  model <- fit$.model
  factors <- factors %||% which(fit$factors$informative)
  columns <- lapply(factors, function(j) {
    if (method == "weights") return(do.call(cbind, fit$.weights[[j]]))
    psbp_together(fit, j)[, evenly_among(seq_len(model$cells), 200L)]
  })
  x <- do.call(cbind, c(list(numeric(model$cells)), columns))
  distinct <- nrow(unique(round(x, 8L)))
  most <- max(min(distinct, model$cells - 1L), 1L)
  if (isTRUE(groups > most)) {
    abort("argument", "`groups` can be at most ", most, " here. Ask for fewer, or name more `factors`.")
  }
  gap <- if (is.null(groups) && most > 1L) gap_statistic(x, min(most, 8L))
  groups <- groups %||% if (is.null(gap)) 1L else which(c(-diff(gap$gap) >= -gap$se[-1L], TRUE))[1L]
  found <- quiet_kmeans(x, groups, 25L)
  region <- match(found$cluster, order(-found$size))
  decrease <- vapply(split(fit$.decrease, region), mean, 0, na.rm = TRUE, USE.NAMES = FALSE)
  list(
    cells = cbind(psbp_cell_labels(model), region = region, p.decrease = fit$.decrease),
    summary = data.frame(region = seq_len(groups), cells = tabulate(region), p.decrease = decrease),
    explained = if (groups > 1L) found$betweenss / found$totss else 0, gap = gap, factors = factors
  )
}

# A start that has not settled is harmless among several.
quiet_kmeans <- function(x, groups, starts) suppressWarnings(stats::kmeans(x, groups, 30L, starts))

# Tibshirani, Walther and Hastie's gap, against uniform points in the box of the principal components.
gap_statistic <- function(x, most, references = 20L) {
  x <- stats::prcomp(x[evenly_among(seq_len(nrow(x)), 500L), , drop = FALSE], rank. = 20L)$x
  counts <- seq_len(max(min(most, nrow(unique(round(x, 8L))), nrow(x) - 1L), 1L))
  spread <- function(x, starts) vapply(counts, function(k) log(quiet_kmeans(x, k, starts)$tot.withinss + 1e-12), 0)
  uniform <- function() apply(x, 2L, function(own) stats::runif(length(own), min(own), max(own)))
  null <- matrix(replicate(references, spread(uniform(), 2L)), length(counts))
  data.frame(
    groups = counts, gap = rowMeans(null) - spread(x, 10L), se = apply(null, 1L, stats::sd) * sqrt(1 + 1 / references)
  )
}

psbp_clustering <- function(fit, type, groups, method, factors) {
  model <- fit$.model
  if (!model$mixture) abort("unsupported", "Gaussian loadings have no clusters. Fit with `loadings = \"mixture\"`.")
  if (is.null(fit$regions)) abort("limit", "Clustering needs at most ", most_clustered_cells, " places times outcomes.")
  psbp_check_factors(model, factors)
  if (type == "coclustering") {
    refuse_unused(list(groups = groups, method = method), "to co-clustering")
    factors <- factors %||% seq_len(model$k)
    return(stats::setNames(lapply(factors, psbp_together, fit = fit), paste("factor", factors)))
  }
  if (!length(c(groups, method, factors))) return(fit$regions)
  if (!is.null(groups)) check_count(groups, "groups")
  psbp_regions(fit, groups, match_choice(method %||% "weights", c("weights", "coclustering"), "method"), factors)
}

psbp_check_factors <- function(model, factors) {
  if (!is.null(factors) && !(are_finite_numbers(factors) && all(factors %in% seq_len(model$k)))) {
    abort("argument", "`factors` must be whole numbers from 1 to ", model$k, ".")
  }
}

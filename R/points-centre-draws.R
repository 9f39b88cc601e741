# From the draws of hidden centres to parameters, rates and membership.

# The engine's parameters are the level, the background, five for each set, and the standardised effects.
set_rows <- function(k) stats::setNames(2L + 5L * (k - 1L) + 1:5, c("count", "intensity", "weight", "space", "time"))

centre_effects <- function(parameters, spec) {
  effects <- parameters[2L + 5L * length(spec$sets) + seq_along(spec$spread), , drop = FALSE] / spec$spread
  `rownames<-`(effects, names(spec$spread))
}

centre_traces <- function(parameters, spec, sets, layout) {
  free <- function(parameter) length(c(parameter$gamma, parameter$bounds)) > 0L
  describe <- function(set, k, type) {
    unit <- set$unit %||% 1
    own <- parameters[set_rows(k), , drop = FALSE] * c(1, unit, 1 / unit, 1, 1)
    rownames(own) <- if (spec$conditional) {
      paste(c("Number of centres", "Intensity of centres", "Weight", "Spatial stdev", "Temporal stdev"), "for", type)
    } else {
      c("Number of centres", "Intensity of centres", "Cluster size", if (set$disc) "Cluster radius" else "Cluster stdev", "")
    }
    own[c(TRUE, free(set$intensity), free(set$weight), free(set$space), free(set$time)), , drop = FALSE]
  }
  hyper <- do.call(rbind, unname(Map(describe, sets, seq_along(sets), names(sets))))
  if (free(spec$background)) hyper <- rbind(hyper, Background = parameters[2L, ])
  list(hyper = hyper, fixed = if (length(spec$spread)) centre_effects(parameters, spec))
}

# Some of the stored draws: each one's `level`, `background`, `effects` and parameters of the `first` set, and a
# `table` of their centres in order.
centre_draws <- function(run, spec, sets, cells) {
  kept <- retained_draws(ncol(run$store$parameters), cells)
  parameters <- run$store$parameters[, kept, drop = FALSE]
  tables <- lapply(seq_along(sets), function(k) {
    centres <- ragged_draws(run$store[[paste0("centres", k)]], kept, c("x", "y", "t"))
    own <- t(parameters[set_rows(k)[3:5], centres$draw, drop = FALSE])
    own <- `colnames<-`(replace(own, is.na(own), 0), c("weight", "space", "time"))
    data.frame(centres, type = rep(names(sets)[k], nrow(centres)), own)
  })
  table <- do.call(rbind, tables)
  effects <- centre_effects(parameters, spec)
  list(
    table = `rownames<-`(table[order(table$draw), ], NULL), disc = isTRUE(sets[[1L]]$disc), types = names(sets),
    level = parameters[1L, ], background = parameters[2L, ],
    first = `rownames<-`(parameters[set_rows(1L), , drop = FALSE], names(set_rows(1L))),
    effects = rbind(-c(spec$middle %*% effects) + numeric(length(kept)), effects)
  )
}

centre_task <- function(task, table, draws, disc, support, ...) {
  centres <- t(as.matrix(table[c("x", "y", "t", "weight", "space", "time")]))
  engine(task, c(support, list(centres = as.double(centres), draw = table$draw, draws = draws, disc = disc, ...)))
}

# The clusters' part of the bracket at `places`, or its mean in each cell, with a column for each draw.
cluster_sums <- function(fit, places = NULL, types = fit$.centres$types) {
  layout <- fit$.layout
  draws <- fit$.centres
  gridded <- is.null(places) && is.null(layout$areas)
  support <- if (gridded) list(grid = engine_grid(layout)) else centre_support(layout, places)
  sums <- centre_task("points/surface", draws$table[draws$table$type %in% types, ], length(draws$level), draws$disc, support)
  if (gridded) sums[cell_index(layout), , drop = FALSE] else sums
}

centre_rates <- function(fit, places = NULL) {
  draws <- fit$.centres
  design <- places %||% fit$.layout
  sums <- cluster_sums(fit, places)
  rates <- (sums + rep(draws$background, each = nrow(sums))) * rep(draws$level, each = nrow(sums))
  rates * exp(design$offset + if (ncol(design$x) > 1L) design$x %*% draws$effects else 0)
}

# The probability that an event at each place belongs to a cluster, with a column for each type.
cluster_shares <- function(fit, places = NULL) {
  sums <- lapply(stats::setNames(nm = fit$.centres$types), cluster_sums, fit = fit, places = places)
  total <- Reduce(`+`, sums) + rep(fit$.centres$background, each = nrow(sums[[1L]]))
  do.call(cbind, lapply(sums, function(own) rowMeans(own / pmax(total, .Machine$double.xmin))))
}

# A draw of each observation's parent, or zero for the background, with a column for each draw.
centre_parents <- function(fit) {
  draws <- fit$.centres
  support <- centre_support(fit$.layout)
  centre_task("points/parents", draws$table, length(draws$level), draws$disc, support, background = draws$background, seed = 1)
}

centre_membership <- function(fit) {
  layout <- fit$.layout
  shares <- cluster_shares(fit, if (is.null(layout$areas)) layout[c("xy", "times")])
  table <- data.frame(probability = rowSums(shares), cluster = typical_partition(centre_parents(fit)), row.names = layout$rows)
  table$cluster[table$probability < 0.5] <- 0L
  table$cluster <- labels_by_size(table$cluster)
  if (ncol(shares) > 1L) cbind(table, shares) else table
}

# The posterior intensity of the centres that have a place, smoothed over one cell.
centre_intensity <- function(fit, xy) {
  table <- fit$.centres$table
  table <- table[table$type != "time", ]
  table[c("draw", "weight", "space", "time")] <- lapply(c(1, 1 / length(fit$.centres$level), max(fit$.layout$grid$step), 0), rep, nrow(table))
  c(centre_task("points/surface", table, 1L, FALSE, centre_support(fit$.layout, list(xy = xy))))
}

# For each of `sources` (in columns), the probability of a centre within each of `distances`.
source_curves <- function(table, draws, sources, distances) {
  table <- table[table$type != "time", ]
  apply(sources, 2L, function(source) {
    gaps <- sqrt((table$x - source[1L])^2 + (table$y - source[2L])^2)
    findInterval(distances, sort(as.double(tapply(gaps, table$draw, min)))) / draws
  })
}

# The centres of a shorter fit to as many events, scattered over the population alone.
null_centres <- function(fit) {
  layout <- fit$.layout
  trend <- layout$exposure * exp(layout$offset + c(layout$x %*% rowMeans(fit$.centres$effects)))
  layout$count <- c(stats::rmultinom(1L, sum(layout$count, na.rm = TRUE), trend))
  if (is.null(layout$areas)) layout[c("xy", "times")] <- scatter_counts(layout, layout$count)[c("xy", "times")]
  sets <- stats::setNames(fit$.spec$sets, fit$.centres$types)
  spec <- centre_spec(layout, sets, fit$.spec$background, fit$.spec$conditional)
  settings <- list(chains = 1L, iter = min(fit$diagnostics$iter, 1000L), warmup = fit$diagnostics$warmup, thin = 1L)
  centre_draws(run_sampler("points/centres", spec, settings), spec, sets, 1L)
}

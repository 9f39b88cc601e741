# From the draws of hidden centres to parameters, rates and membership.

# The engine's parameters are the level, the background, five for each set, and the standardised effects.
set_rows <- function(k) stats::setNames(2L + 5L * (k - 1L) + 1:5, c("count", "intensity", "weight", "space", "time"))

centre_effects <- function(parameters, spec) {
  effects <- parameters[2L + 5L * length(spec$sets) + seq_along(spec$spread), , drop = FALSE] / spec$spread
  `rownames<-`(effects, names(spec$spread))
}

centre_traces <- function(parameters, spec, sets, layout) {
  describe <- function(set, k, type) {
    unit <- set$unit %||% 1
    own <- parameters[set_rows(k), , drop = FALSE] * c(1, unit, 1 / unit, 1, 1)
    rownames(own) <- if (spec$conditional) {
      paste(c("Number of centres", "Intensity of centres", "Weight", "Spatial stdev", "Temporal stdev"), "for", type)
    } else {
      c(
        "Number of centres", "Intensity of centres", "Cluster size",
        if (set$disc) "Cluster radius" else "Cluster stdev", ""
      )
    }
    own[c(TRUE, vapply(set[c("intensity", "weight", "space", "time")], has_prior, NA)), , drop = FALSE]
  }
  hyper <- do.call(rbind, unname(Map(describe, sets, seq_along(sets), names(sets))))
  if (has_prior(spec$background)) hyper <- rbind(hyper, Background = parameters[2L, ])
  list(hyper = hyper, fixed = if (length(spec$spread)) centre_effects(parameters, spec))
}

# The centres of the `kept` draws, in order, with their kernels' parameters.
centre_table <- function(run, types, kept) {
  tables <- lapply(seq_along(types), function(k) {
    centres <- ragged_draws(run$store[[paste0("centres", k)]], kept, c("x", "y", "t"))
    own <- t(run$store$parameters[set_rows(k)[3:5], kept[centres$draw], drop = FALSE])
    own <- `colnames<-`(replace(own, is.na(own), 0), c("weight", "space", "time"))
    data.frame(centres, type = rep(types[k], nrow(centres)), own)
  })
  table <- do.call(rbind, tables)
  `rownames<-`(table[order(table$draw), ], NULL)
}

# The places of the centres, which may be rare, in as many `draws` as about 50,000 of them fill.
centre_places <- function(run, types) {
  counts <- run$store$parameters[2L + 5L * seq_along(types) - 4L, , drop = FALSE]
  kept <- spaced_positions(ncol(counts), max(5e4 / mean(colSums(counts)), 100))
  list(table = centre_table(run, types, kept)[c("draw", "type", "x", "y", "t")], draws = length(kept))
}

# The draws that make surfaces: each one's `level`, `background`, `effects` and parameters of the `first` set, and a
# `table` of their centres.
centre_draws <- function(run, spec, sets, cells) {
  kept <- retained_draws(ncol(run$store$parameters), cells)
  parameters <- run$store$parameters[, kept, drop = FALSE]
  effects <- centre_effects(parameters, spec)
  list(
    table = centre_table(run, names(sets), kept), places = centre_places(run, names(sets)), types = names(sets),
    disc = isTRUE(sets[[1L]]$disc), level = parameters[1L, ], background = parameters[2L, ],
    first = `rownames<-`(parameters[set_rows(1L), , drop = FALSE], names(set_rows(1L))),
    effects = rbind(-colSums(spec$middle * effects), effects)
  )
}

number_inside <- function(places, window) {
  inside <- window_contains(window, cbind(places$table$x, places$table$y))
  number_table(rbind(tabulate(places$table$draw[inside], places$draws)), "window")
}

# In the data's coordinates, with NA for those that a type of centre lacks.
reported_centres <- function(table, layout) {
  times <- if (!is.null(layout$time)) replace(table$t, table$type == "space", NA)
  places <- place_table(layout, list(xy = cbind(table$x, table$y), times = times))
  places[table$type == "time", 1:2] <- NA
  cbind(table[c("draw", "type")], places)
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
  sums <- centre_task(
    "points/surface", draws$table[draws$table$type %in% types, ], length(draws$level), draws$disc, support
  )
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
  centre_task(
    "points/parents", draws$table, length(draws$level), draws$disc, support, background = draws$background, seed = 1
  )
}

centre_membership <- function(fit) {
  layout <- fit$.layout
  shares <- cluster_shares(fit, if (is.null(layout$areas)) layout[c("xy", "times")])
  draws <- fit$.centres
  centres <- draws$table[draws$table$draw == typical_draw(centre_parents(fit)), ]
  # Each observation goes to its likeliest centre in that draw.
  best <- parent <- numeric(nrow(shares))
  for (own in split(seq_len(nrow(centres)), seq_len(nrow(centres)) %/% 200L)) {
    alone <- replace(centres[own, ], "draw", list(seq_along(own)))
    pulls <- cbind(best, centre_task("points/surface", alone, length(own), draws$disc, centre_support(layout)))
    chosen <- max.col(pulls, "first")
    best <- pulls[cbind(seq_along(best), chosen)]
    parent[chosen > 1L] <- own[chosen[chosen > 1L] - 1L]
  }
  probability <- rowSums(shares)
  table <- data.frame(probability, cluster = labels_by_size(parent * (probability > 0.5)), row.names = layout$rows)
  if (ncol(shares) > 1L) cbind(table, shares) else table
}

# The posterior intensity of the centres that have a place, smoothed over one cell.
centre_intensity <- function(fit, xy) {
  places <- fit$.centres$places
  table <- places$table[places$table$type != "time", ]
  kernel <- c(draw = 1, weight = 1 / places$draws, space = max(fit$.layout$grid$step), time = 0)
  table[names(kernel)] <- lapply(kernel, rep, nrow(table))
  c(centre_task("points/surface", table, 1L, FALSE, centre_support(fit$.layout, list(xy = xy))))
}

# For each of `sources` (in columns), the probability of a centre within each of `distances`.
source_curves <- function(places, sources, distances) {
  table <- places$table[places$table$type != "time", ]
  apply(sources, 2L, function(source) {
    gaps <- sqrt((table$x - source[1L])^2 + (table$y - source[2L])^2)
    findInterval(distances, sort(as.double(tapply(gaps, table$draw, min)))) / places$draws
  })
}

# The centres of one chain fitted to as many events, scattered over the population alone.
null_centres <- function(fit) {
  layout <- fit$.layout
  trend <- layout$exposure * exp(layout$offset + c(layout$x %*% rowMeans(fit$.centres$effects)))
  layout$count <- c(stats::rmultinom(1L, sum(layout$count, na.rm = TRUE), trend))
  if (is.null(layout$areas)) layout[c("xy", "times")] <- scatter_counts(layout, layout$count)[c("xy", "times")]
  sets <- stats::setNames(fit$.spec$sets, fit$.centres$types)
  spec <- centre_spec(layout, sets, fit$.spec$background, fit$.spec$conditional)
  settings <- c(list(chains = 1L), fit$diagnostics[c("iter", "warmup", "thin")])
  centre_places(run_sampler("points/centres", spec, settings), names(sets))
}

# Voronoi tiles with a rate each, or with one of two rates.

fit_tiles <- function(args, options) {
  layout <- event_layout(args, options)
  refuse_terms(layout, covariates = TRUE)
  spec <- tile_spec(layout, options, args$model == "segmentation")
  settings <- sampler_settings(args$control.mcmc, iter = 1000L, warmup = 500L)
  run <- run_sampler("points/voronoi", spec, settings, args$threads, args$verbose)
  hyper <- rbind(
    `Number of tiles` = if (!spec$fixed) c(run$trace$count),
    `Low rate` = if (!is.null(spec$odds)) run$trace$levels[1L, ],
    `High rate` = if (!is.null(spec$odds)) colSums(run$trace$levels)
  )
  fit <- sampled_result(run, NULL, hyper, rownames(hyper) != "Number of tiles")
  kept <- retained_draws(sum(run$stored), length(layout$count))
  fit[c(".layout", ".tiles")] <- list(layout, ragged_draws(run$store$tiles, kept, c("x", "y", "rate", "high")))
  if (is.null(spec$odds)) {
    fit$.tiles$high <- fit$.tiles$rate > sum(layout$count) / sum(layout$exposure * exp(layout$offset))
  }
  fit$number <- number_table(run$trace$count, "tiles")
  tiles <- event_tiles(fit)
  probability <- tile_chances(fit, tiles)
  cluster <- if (is.null(spec$odds)) labels_by_size(tiles[, typical_draw(tiles)]) else as.integer(probability > 0.5)
  fit$membership <- data.frame(probability, cluster, row.names = layout$rows)
  fit
}

tile_spec <- function(layout, options, two_levels) {
  grid <- layout$grid
  exposure <- layout$exposure * exp(layout$offset)
  tiles <- tile_count(options)
  prior <- centre_parameter(options, "rate", c(1, sum(exposure) / sum(layout$count)), 0)$gamma
  if (is.null(prior)) abort("argument", "`control.points$rate` must be the shape and rate of a gamma prior.")
  if (two_levels && !(is_one_number(options$high) && options$high > 0 && options$high < 1)) {
    abort("argument", "`control.points$high` must be one number between 0 and 1.")
  }
  # The engine skips whole blocks of neighbouring cells.
  at <- arrayInd(grid$index, grid$size)
  order <- order((at[, 2L] - 1L) %/% 8L, at[, 1L])
  list(
    grid = engine_grid(layout), inside = grid$index, cells = rbind(t(grid$centroid), layout$count, exposure)[, order],
    tiles = tiles, fixed = !is.null(options$tiles), gamma = prior, odds = if (two_levels) stats::qlogis(options$high),
    moves = 40L + 2L * ceiling(tiles)
  )
}

# Their number, or its mean.
tile_count <- function(options) {
  if (!is.null(options$tiles) && !is.null(options$mean.tiles)) {
    abort("argument", "Give `control.points$tiles` or `control.points$mean.tiles`, not both.")
  }
  if (!is.null(options$tiles)) check_count(options$tiles, "control.points$tiles", most = 5000)
  tiles <- options$tiles %||% positive_option(options, "mean.tiles") %||% 20
  if (tiles > 5000) abort("limit", "`control.points$mean.tiles` can be at most 5000.")
  tiles
}

# Each place's row of `.tiles`, with a column for each draw.
place_tiles <- function(fit, xy) {
  tiles <- fit$.tiles
  engine(
    "points/nearest", list(places = t(xy), generators = rbind(tiles$x, tiles$y), ends = cumsum(tabulate(tiles$draw)))
  )
}

event_tiles <- function(fit) place_tiles(fit, fit$.layout$grid$centroid[fit$.layout$cell, , drop = FALSE])

tile_chances <- function(fit, tiles) rowMeans(matrix(fit$.tiles$high[tiles], nrow(tiles)))

tile_rates <- function(fit, places = NULL) {
  tiles <- place_tiles(fit, places$xy %||% fit$.layout$grid$centroid)
  matrix(fit$.tiles$rate[tiles], nrow(tiles)) * exp((places %||% fit$.layout)$offset)
}

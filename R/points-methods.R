#' Predict from a point pattern, and simulate new ones
#'
#' `predict()` gives the intensity, risk or cluster membership of a [lagom_points()] fit at any places. `simulate()`
#' draws new patterns, in the window or beyond it.
#'
#' | `type` | Gives | Models |
#' |---|---|---|
#' | `"intensity"` | Points per unit of area, and of time | Those of points |
#' | `"risk"` | The intensity relative to a constant rate in the population; for counts, the mean over `E` | All |
#' | `"exceedance"` | The probability that the risk exceeds `threshold` | All but smoothers and minimum contrast |
#' | `"cluster"` | The probability that a point there is in a cluster, or a high tile | Centres and tiles |
#' | `"centres"` | The posterior intensity of the centres, smoothed over one cell | Centres |
#' | `"together"` | The probability that each two of the data's points share a centre or tile | Centres and tiles |
#'
#' Models of centres and tiles are summarised from up to 1,000 evenly spaced draws. Smoothers give the values of the
#' cell that holds each place, and `NA` outside the window, as does the intensity where controls stand for the
#' population. Minimum contrast fits only the mean intensity. [lagom_exceedance()] is the same as `type = "exceedance"`.
#'
#' @param object A fit from [lagom_points()].
#' @param newdata Places in any form that `data` can take, with the column of times if the model has one. Covariates
#'   that it lacks are looked up. By default, the rows of `object$cells`.
#' @param type Text: what to predict; see Details. By default `"intensity"`, or `"risk"` for counts.
#' @param threshold One positive number: the relative risk to exceed.
#' @param draws A whole number: return this many joint draws of the intensity or risk instead of a summary.
#' @param quantiles Numbers between 0 and 1: the quantiles of the summary.
#' @param nsim A whole number: how many patterns.
#' @param seed A whole number: the seed of these patterns. By default they follow [set.seed()].
#' @param window The region in which to simulate, in any form that [lagom_points()] takes. It must lie within the box
#'   round the fit's window and its `control.points$extent`.
#' @param conditional `TRUE` to keep a posterior draw of the centres, tiles or field, which is the default. `FALSE` to
#'   draw new centres or a new field with the posterior's parameters, as minimum contrast always does.
#' @param ... Unused.
#' @return `predict()` returns a data frame with the columns `mean`, `sd` and the quantiles, or with `draws` a matrix
#'   with a column for each. Probabilities and the intensity of centres are a vector, and `"together"` a matrix.
#'   `simulate()` returns a list of data frames of points, or for counts a data frame with a column for each simulation.
#' @examples
#' set.seed(1)
#' trees <- data.frame(
#'   x = rep(runif(6), 10) + rnorm(60, sd = 0.03), y = rep(runif(6), 10) + rnorm(60, sd = 0.03)
#' )
#' fit <- lagom_points(
#'   ~ 1, trees, "box", "thomas",
#'   control.points = list(cells = 900), control.mcmc = list(chains = 2, iter = 300, warmup = 100)
#' )
#' predict(fit, trees[1:3, ])
#' predict(fit, data.frame(x = 0.5, y = 0.5), "exceedance", threshold = 2)
#' sapply(simulate(fit, 5), nrow)
#' @method predict lagom_points
#' @export
predict.lagom_points <- function(object, newdata = NULL, type = NULL, threshold = 1, draws = NULL,
                                 quantiles = c(0.025, 0.5, 0.975), ...) {
  check_no_dots("predict()", ...)
  type <- point_prediction_type(object, type)
  surface <- type %in% c("intensity", "risk")
  idle <- c(
    threshold = !missing(threshold) && type != "exceedance", draws = !is.null(draws) && !surface,
    quantiles = !missing(quantiles) && (!surface || !is.null(draws)), newdata = !is.null(newdata) && type == "together"
  )
  if (any(idle)) abort("argument", "`", names(which(idle))[1L], "` has no use in this prediction. Remove it.")
  if (!is_posterior(object) && (!is.null(draws) || !missing(quantiles))) {
    abort("unsupported", "This fit has no posterior, so it takes no `draws` or `quantiles`.")
  }
  if (!is.null(draws)) check_count(draws, "draws")
  places <- if (!is.null(newdata)) new_places(object$.layout, newdata)
  switch(type,
    exceedance = point_exceedance(object, places, threshold),
    cluster = cluster_chances(object, places),
    centres = centre_intensity(object, (places %||% fitted_places(object$.layout))$xy),
    together = together_matrix(
      if (is.null(object$.tiles)) centre_parents(object) else event_tiles(object), object$.layout$rows
    ),
    point_surface(object, places, type, draws, check_quantiles(quantiles))
  )
}

is_posterior <- function(fit) length(c(fit$.centres, fit$.tiles, fit$.field)) > 0L

point_types <- function(fit) {
  c(
    if (is.null(fit$.layout$areas)) "intensity", "risk", if (is_posterior(fit)) "exceedance",
    if (!is.null(fit$membership)) c("cluster", "together"), if (any(fit$.centres$types != "time")) "centres"
  )
}

point_prediction_type <- function(fit, type) match_choice(type %||% point_types(fit), point_types(fit), "type")

fitted_places <- function(layout) if (is.null(layout$areas)) cell_places(layout) else layout

# The retained draws of the rate at `places`, or in the cells.
point_rates <- function(fit, places = NULL) {
  if (is.null(fit$.tiles)) centre_rates(fit, places) else tile_rates(fit, places)
}

# Applies `summarise` to the draws of the rates, for a few thousand places at a time.
by_place_batch <- function(fit, places, summarise, rates = point_rates) {
  rows <- seq_len(NROW(places$xy))
  if (length(rows) <= 5000L) return(summarise(rates(fit, places)))
  places$offset <- rep_len(places$offset, length(rows))
  parts <- lapply(unname(split(rows, (rows - 1L) %/% 5000L)), function(own) {
    summarise(rates(
      fit, lapply(places, function(part) if (is.null(dim(part))) part[own] else part[own, , drop = FALSE])
    ))
  })
  if (is.null(dim(parts[[1L]]))) unlist(parts) else do.call(rbind, parts)
}

rate_draws <- function(fit, places, count) {
  if (count * length(places$xy %||% fit$.layout$count) > 4e8) {
    abort("limit", "That is too many values. Ask for fewer draws.")
  }
  if (!is.null(fit$.field)) return(field_prediction(fit, places, draws = count))
  if (!is_posterior(fit)) {
    rates <- estimated_risks(fit, places)$mean * fit$.layout$average
    return(matrix(rates, length(rates), count))
  }
  stored <- max(length(fit$.centres$level), fit$.tiles$draw)
  chosen <- sample.int(stored, count, count > stored)
  by_place_batch(fit, places, function(rates) rates[, chosen, drop = FALSE])
}

estimated_risks <- function(fit, places) {
  layout <- fit$.layout
  if (is.null(places)) return(fit$summary.fitted.values)
  if (!is.null(fit$.moments)) {
    return(data.frame(mean = exp(places$offset + c(places$x %*% fit$.moments$effects)) / layout$average))
  }
  `rownames<-`(fit$summary.fitted.values[at_cells(layout, seq_along(layout$count), places), ], NULL)
}

point_surface <- function(fit, places, type, draws, quantiles) {
  layout <- fit$.layout
  factor <- 1 / layout$average
  if (type == "intensity") factor <- if (is.null(places)) c(layout$density) else density_at(layout, places)
  if (!is.null(draws)) return(rate_draws(fit, places, draws) * factor)
  if (!is_posterior(fit) || (is.null(places) && identical(quantiles, c(0.025, 0.5, 0.975)))) {
    table <- estimated_risks(fit, places)
    factor <- factor * layout$average
  } else if (is.null(fit$.field)) {
    table <- by_place_batch(fit, places, function(rates) summarise_draws(rates, quantiles))
  } else {
    table <- field_prediction(fit, places, quantiles = quantiles)
  }
  scaled <- setdiff(names(table), "p.value")
  replace(table, scaled, lapply(table[scaled], `*`, factor))
}

point_exceedance <- function(fit, places, threshold) {
  check_positive(threshold, "threshold")
  cut <- threshold * fit$.layout$average
  if (!is.null(fit$.field)) return(lagom_exceedance(fit$latent, cut, newdata = field_rows(fit, places)))
  by_place_batch(fit, places, function(rates) rowMeans(rates > cut))
}

cluster_chances <- function(fit, places) {
  if (is.null(fit$.tiles)) return(by_place_batch(fit, places, rowSums, cluster_shares))
  by_place_batch(fit, places, identity, function(fit, places) {
    tile_chances(fit, place_tiles(fit, places$xy %||% fit$.layout$grid$centroid))
  })
}

# What lagom_exceedance() does with such a fit.
points_exceedance <- function(fit, threshold, type, newdata) {
  if (match_choice(type, c("response", "link"), "type") == "link" && is_one_number(threshold)) {
    threshold <- exp(threshold)
  }
  if (!is_posterior(fit)) abort("unsupported", "This fit has no posterior. Kernel estimates have a `p.value` instead.")
  predict.lagom_points(fit, newdata, "exceedance", threshold)
}

# New patterns from a fit of lagom_points().

#' @rdname predict.lagom_points
#' @method simulate lagom_points
#' @importFrom stats simulate
#' @export
simulate.lagom_points <- function(object, nsim = 1, seed = NULL, window = NULL, conditional = NULL, ...) {
  check_no_dots("simulate()", ...)
  check_count(nsim, "nsim", most = 1e5)
  if (!is.null(seed) && !(is_one_number(seed) && is_whole(seed))) abort("argument", "`seed` must be one whole number.")
  if (!is.null(seed)) return(with_own_seed(seed, simulate.lagom_points(object, nsim, NULL, window, conditional)))
  layout <- if (is.null(window)) object$.layout else layout_within(object$.layout, window)
  conditional <- check_conditional(object, conditional)
  if (is.null(layout$areas)) {
    return(lapply(new_patterns(object, layout, nsim, conditional), place_table, layout = layout))
  }
  means <- rate_draws(object, NULL, nsim) * replace(layout$exposure, is.na(layout$count), NA)
  counts <- matrix(suppressWarnings(stats::rpois(length(means), means)), ncol = nsim)
  stats::setNames(as.data.frame(counts), paste0("sim_", seq_len(nsim)))
}

check_conditional <- function(object, conditional) {
  conditional <- conditional %||% is.null(object$.moments)
  check_flag(conditional, "conditional")
  if (conditional && !is.null(object$.moments)) {
    abort("argument", "Minimum contrast fits no centres or field to condition on.")
  }
  if (!conditional && !can_renew(object)) {
    abort(
      "unsupported", "`conditional = FALSE` is for the cluster processes, and the Cox process with its default field."
    )
  }
  conditional
}

can_renew <- function(fit) {
  fit$model %in% c("thomas", "matern") || !is.null(fit$.moments) || isTRUE(fit$.field$renewable)
}

# The layout of another window, with no events.
layout_within <- function(layout, window) {
  if (!is.null(layout$areas) || layout$controlled) {
    abort(
      "unsupported", "With counts or controls, the population is known only where it was observed. Remove `window`."
    )
  }
  window <- plane_window(window_rings(window, layout$frame), layout$frame)
  check_modelled(layout, window_edges(window)[, 1:2], "`window`", FALSE)
  layout[c("window", "grid")] <- list(window, window_grid(window, length(layout$grid$index)))
  places <- described_places(layout, cell_places(layout))
  layout$volume <- rep_len(layout$grid$area, nrow(places$xy)) * period_length(layout)
  layout$density <- density_at(layout, places)
  replace(
    layout, c("exposure", "x", "offset", "places"),
    list(layout$density * layout$volume, places$x, places$offset, places)
  )
}

# A list of `count` sets of planar places.
new_patterns <- function(fit, layout, count, conditional) {
  if (!is.null(fit$.moments)) return(lapply(seq_len(count), function(k) moment_pattern(fit, layout)))
  if (fit$model %in% c("thomas", "matern")) {
    return(lapply(sample.int(length(fit$.centres$level), count, TRUE), cluster_pattern, fit, layout, conditional))
  }
  rates <- if (conditional) rate_draws(fit, layout$places, count) else renewed_rates(fit, layout, count)
  lapply(seq_len(count), function(k) poisson_pattern(layout, rates[, k]))
}

poisson_pattern <- function(layout, rates) {
  means <- replace(layout$exposure * rates, layout$exposure == 0 | is.na(rates), 0)
  check_pattern_size(sum(means))
  scatter_counts(layout, stats::rpois(length(means), means))
}

check_pattern_size <- function(expected) {
  if (!isTRUE(expected <= 2e7)) abort("limit", "A simulated pattern would need over 20 million points. Check the fit.")
}

# Each centre has `trend` times its kernel as the intensity of its offspring.
offspring <- function(layout, centres, trend, scale, disc) {
  trend <- trend * layout$density
  check_pattern_size(nrow(centres) * max(trend))
  parents <- centres[rep(seq_len(nrow(centres)), stats::rpois(nrow(centres), max(trend))), , drop = FALSE]
  n <- nrow(parents)
  angle <- stats::runif(n, 0, 2)
  xy <- parents + scale * sqrt(if (disc) stats::runif(n) else 2 * stats::rexp(n)) * cbind(cospi(angle), sinpi(angle))
  xy <- xy[window_contains(layout$window, xy), , drop = FALSE]
  unname(xy[stats::runif(nrow(xy)) * max(trend) < trend[grid_position(layout$grid, xy)], , drop = FALSE])
}

cluster_pattern <- function(draw, fit, layout, conditional) {
  draws <- fit$.centres
  set <- fit$.spec$sets[[1L]]
  own <- draws$first[, draw]
  centres <- if (conditional) {
    as.matrix(draws$table[draws$table$draw == draw, c("x", "y")])
  } else {
    prior_centres(fit$.spec, own[["intensity"]])
  }
  trend <- exp(layout$offset + c(layout$x %*% draws$effects[, draw]))
  background <- poisson_pattern(layout, draws$background[draw] * trend)$xy
  list(xy = rbind(background, offspring(layout, centres, own[["weight"]] * trend, own[["space"]], set$disc)))
}

# Centres that repel each other come from the sampler, with no data.
prior_centres <- function(spec, intensity) {
  set <- spec$sets[[1L]]
  box <- rbind(set$low, set$high)[, 1:2]
  if (set$interaction == 1) {
    return(rbind(
      if (!is.null(set$known)) t(set$known)[, 1:2], box_uniform(box, stats::rpois(1L, intensity * prod(diff(box))))
    ))
  }
  spec[c("events", "prior.only", "background")] <- list(numeric(), TRUE, list(value = 1))
  run <- run_sampler("points/centres", spec, list(chains = 1L, iter = 2L, warmup = 100L, thin = 1L), 1L)
  as.matrix(ragged_draws(run$store$centres1, 2L, c("x", "y", "t"))[c("x", "y")])
}

moment_pattern <- function(fit, layout) {
  own <- fit$.moments
  rate <- exp(layout$offset + c(layout$x %*% own$effects))
  scale <- own$parameters[2L]
  if (own$model == "lgcp") {
    field <- stationary_field(layout$grid, function(d) exp(-(d / scale)^own$shape))
    return(poisson_pattern(layout, rate * exp(sqrt(own$parameters[1L]) * field - own$parameters[1L] / 2)))
  }
  box <- layout$window$box + c(-1, 1) * scale * if (own$model == "matern") 1 else 4
  centres <- box_uniform(box, stats::rpois(1L, own$parameters[1L] * prod(diff(box))))
  list(xy = offspring(layout, centres, rate / own$parameters[1L], scale, own$model == "matern"))
}

# A field of variance one on the cells, by embedding the grid in a torus. The torus grows until its negative eigenvalues
# are negligible, or it is eight times as wide; those that remain are dropped.
stationary_field <- function(grid, correlation) {
  for (times in c(2L, 4L, 8L)) {
    size <- stats::nextn(times * grid$size)
    lags <- lapply(1:2, function(j) pmin(0:(size[j] - 1L), size[j]:1) * grid$step[j])
    values <- Re(stats::fft(correlation(sqrt(outer(lags[[1L]]^2, lags[[2L]]^2, "+")))))
    if (sum(pmin(values, 0)) > -1e-3 * sum(values) || prod(size) > 2e5) break
  }
  noise <- stats::fft(matrix(stats::rnorm(prod(size)), size[1L]))
  field <- Re(stats::fft(sqrt(pmax(values, 0)) * noise, inverse = TRUE)) / prod(size)
  field[arrayInd(grid$index, grid$size)]
}

centre_set <- function(...) {
  utils::modifyList(list(
    low = c(-0.1, -0.1, 0), high = c(1.1, 1.1, 0), intensity = list(value = 3), interaction = 1, range = c(1, 1),
    weight = list(value = 4, gamma = c(4, 1)), space = list(value = 0.1, bounds = c(0.05, 0.2))
  ), list(...))
}

# The unit square in two halves and two periods, in which the covariate and the population differ.
small_grid <- list(origin = c(0, 0, 0), step = c(0.5, 1, 0.5), size = c(2, 1, 2))
small_exposure <- c(1, 0.5, 0.7, 1)
small_design <- c(-1, 1, 1, 0)
small_cell <- function(events) 1 + (events[1L, ] > 0.5) + 2 * (events[3L, ] > 0.5)

uniform_places <- function(n, low = 0, high = 1) matrix(stats::runif(3 * n, low, high), 3L)

# A draw from a set's prior, with repulsion by rejection.
prior_set <- function(set) {
  draw <- function(one) {
    if (!is.null(one$gamma)) return(stats::rgamma(1L, one$gamma[1L], one$gamma[2L]))
    if (!is.null(one$bounds)) exp(stats::runif(1L, log(one$bounds[1L]), log(one$bounds[2L]))) else one$value %||% NA
  }
  values <- vapply(c("intensity", "weight", "space", "time"), function(name) draw(set[[name]]), 0)
  widths <- set$high - set$low
  repeat {
    centres <- uniform_places(stats::rpois(1L, values[[1L]] * prod(widths[widths > 0])), set$low, set$high)
    close <- sum(stats::dist(t(centres / set$range[c(1L, 1L, 2L)])) <= 1)
    if (stats::runif(1L) < set$interaction^close) {
      return(list(values = c(count = ncol(centres), values), centres = centres))
    }
  }
}

# The offspring of such a draw, where `rate` multiplies the intensity.
set_offspring <- function(own, rate, disc = FALSE) {
  values <- own$values
  sizes <- stats::rpois(values[["count"]], rate * values[["weight"]])
  events <- own$centres[, rep(seq_along(sizes), sizes), drop = FALSE]
  n <- ncol(events)
  angle <- stats::runif(n, 0, 2)
  steps <- if (disc) t(sqrt(stats::runif(n)) * cbind(cospi(angle), sinpi(angle))) else stats::rnorm(2 * n)
  events[1:2, ] <- if (is.na(values[["space"]])) stats::runif(2 * n) else events[1:2, ] + values[["space"]] * steps
  events[3L, ] <- if (is.na(values[["time"]])) stats::runif(n) else stats::rnorm(n, events[3L, ], values[["time"]])
  events
}

thinned_events <- function(events, effect) {
  events <- events[, colSums(events > 0 & events < 1) == 3L, drop = FALSE]
  chances <- small_exposure * exp(small_design * effect - abs(effect))
  events[, stats::runif(ncol(events)) < chances[small_cell(events)], drop = FALSE]
}

event_spec <- function(events, sets, ...) {
  list(
    events = events, sets = sets, grid = small_grid, exposure = small_exposure, design = small_design, precision = 4,
    sums = sum(small_design[small_cell(events)]), ...
  )
}

hidden_sets <- function() {
  scale <- list(value = 0.15, bounds = c(0.1, 0.3))
  set <- function(high, ...) {
    centre_set(
      low = numeric(3), high = high, intensity = list(value = 1.5), interaction = 0.3, range = c(0.3, 0.3),
      weight = list(value = 0.5, gamma = c(3, 6)), ...
    )
  }
  list(
    set(c(1, 1, 0), space = scale), set(c(0, 0, 1), space = NULL, time = scale),
    set(c(1, 1, 1), space = scale, time = scale)
  )
}

test_that("without the likelihood, centres follow their prior", {
  set.seed(1)
  events <- uniform_places(10) / 3
  prior <- function(sets) {
    spec <- event_spec(events, sets, background = list(value = 1), prior.only = TRUE)
    one_chain("points/centres", spec, 6000L)$trace$parameters
  }
  draws <- prior(list(centre_set()))
  expect_near(tabulate(draws[3L, ] + 1, 10L) / 6000, stats::dpois(0:9, 3 * 1.44), 0.02)
  expect_near(c(mean(draws[5L, ]) / 4, mean(log(draws[6L, ])) / log(0.1), stats::sd(draws[8L, ]) * 2), rep(1, 3L), 0.05)
  draws <- prior(list(centre_set(disc = TRUE, intensity = list(value = 1, gamma = c(4, 2)))))
  expect_near(tabulate(draws[3L, ] + 1, 10L) / 6000, stats::dnbinom(0:9, 4, 2 / 3.44), 0.025)
  draws <- prior(hidden_sets())
  for (k in 1:3) {
    set <- hidden_sets()[[k]]
    exact <- replicate(2500L, prior_set(set)$values[[1L]])
    expect_near(tabulate(draws[5L * k - 2L, ] + 1, 5L) / 6000, tabulate(exact + 1, 5L) / 2500, 0.035)
  }
})

test_that("the cluster processes are calibrated", {
  set.seed(2)
  for (disc in c(FALSE, TRUE)) {
    set <- if (disc) {
      centre_set(disc = TRUE, interaction = 0.3, range = c(0.3, 1))
    } else {
      centre_set(intensity = list(value = 1, gamma = c(4, 2)))
    }
    expect_calibrated(times = 120L, function() {
      own <- prior_set(set)
      effect <- stats::rnorm(1L, sd = 0.5)
      background <- stats::rgamma(1L, 3, 0.5)
      rate <- exp(abs(effect))
      events <- thinned_events(
        cbind(set_offspring(own, rate, disc), uniform_places(stats::rpois(1L, rate * background))), effect
      )
      spec <- event_spec(events, list(set), background = list(value = 5, gamma = c(3, 0.5)))
      # Ranks need independent draws, and the points at a disc's rim slow its radius.
      thin <- if (disc) 40L else 8L
      draws <- one_chain("points/centres", spec, 10L * thin, 5L * thin, thin)$trace$parameters
      list(truth = c(background, own$values[1:4], effect), draws = draws[c(2:6, 8L), ])
    })
  }
})

test_that("the hidden-centre model is calibrated, for events and for counts", {
  set.seed(3)
  sets <- hidden_sets()
  judged <- c(3L, 5L, 6L, 8L, 10L, 12L, 13L, 15:18)
  nodes <- as.matrix(expand.grid(1:4 / 4 - 0.125, 1:2 / 2 - 0.25))
  rows <- expand.grid(area = 1:4, period = 1:3)
  counted <- list(
    areas = 4, nodes = rbind(t(nodes), 0.5), owner = rep(1:4, 2L), periods = rbind(0:2, 1:3) / 3, area = rows$area,
    period = rows$period, sets = sets, exposure = 1 + rows$area / 4, design = sin(1:12), precision = 4
  )
  row_means <- function(own) {
    each <- apply(own$centres, 2L, function(centre) {
      near <- stats::dnorm(nodes[, 1L], centre[1L], own$values[["space"]]) *
        stats::dnorm(nodes[, 2L], centre[2L], own$values[["space"]])
      factors <- list(
        rowMeans(matrix(near, 4L))[rows$area],
        3 * diff(stats::pnorm(0:3 / 3, centre[3L], own$values[["time"]]))[rows$period]
      )
      Reduce(`*`, Filter(Negate(anyNA), factors))
    })
    own$values[["weight"]] * rowSums(matrix(each, 12L))
  }
  for (counts in c(FALSE, TRUE)) {
    expect_calibrated(times = 100L, function() {
      truth <- lapply(sets, prior_set)
      effect <- stats::rnorm(1L, sd = 0.5)
      if (counts) {
        means <- counted$exposure * exp(effect * counted$design) * (1 + Reduce(`+`, lapply(truth, row_means)))
        y <- c(stats::rmultinom(1L, 40L, means))
        spec <- c(counted, list(counts = y, sums = sum(y * counted$design)))
      } else {
        events <- do.call(cbind, c(lapply(truth, set_offspring, 600), list(uniform_places(stats::rpois(1L, 600)))))
        events <- thinned_events(events, effect)
        spec <- event_spec(events[, sample.int(ncol(events), 25L)], sets)
      }
      draws <- one_chain(
        "points/centres", c(spec, list(conditional = TRUE, background = list(value = 1))), 100L, 30L, 5L
      )
      list(
        truth = c(1, 1, unlist(lapply(truth, `[[`, "values")), effect)[judged], draws = draws$trace$parameters[judged, ]
      )
    })
  }
})

tile_case <- function(two_levels, ...) {
  layout <- event_layout(
    list(formula = ~1, data = cbind(0.1, 0.1), window = cbind(c(0, 1, 0), c(0, 0, 1))), list(cells = 100)
  )
  list(
    layout = layout,
    spec = replace(tile_spec(layout, list(rate = c(2, 0.05), high = 0.3, ...), two_levels), "moves", 12L)
  )
}

test_that("without the likelihood, tiles follow their prior", {
  set.seed(4)
  for (two_levels in c(FALSE, TRUE)) {
    run <- one_chain("points/voronoi", c(tile_case(two_levels, mean.tiles = 2.5)$spec, prior.only = TRUE), 6000L)
    expect_near(tabulate(run$trace$count, 7L) / 6000, stats::dpois(1:7, 2.5) / (1 - exp(-2.5)), 0.025)
    tiles <- ragged_draws(run$store$tiles, 1:6000, c("x", "y", "rate", "high"))
    expect_near(mean(tiles$rate) / if (two_levels) 52 else 40, 1, 0.05)
  }
})

test_that("the partitions are calibrated", {
  set.seed(5)
  for (two_levels in c(FALSE, TRUE)) {
    case <- tile_case(two_levels, mean.tiles = 4)
    grid <- case$layout$grid
    cells <- case$spec$cells
    rates_at <- function(tiles) {
      tiles$rate[max.col(-outer(cells[1L, ], tiles$x, "-")^2 - outer(cells[2L, ], tiles$y, "-")^2, "first")]
    }
    expect_calibrated(times = 120L, function() {
      count <- stats::qpois(stats::runif(1L, exp(-4), 1), 4)
      xy <- grid$xy[sample.int(nrow(grid$xy), count, TRUE), , drop = FALSE] +
        box_uniform(rbind(-grid$step, grid$step) / 2, count)
      levels <- stats::rgamma(2L, 2, 0.05)
      rate <- if (two_levels) levels[1L] + levels[2L] * (stats::runif(count) < 0.3) else stats::rgamma(count, 2, 0.05)
      rates <- rates_at(list(x = xy[, 1L], y = xy[, 2L], rate = rate))
      cells[3L, ] <- stats::rpois(ncol(cells), rates * cells[4L, ])
      run <- one_chain("points/voronoi", replace(case$spec, "cells", list(cells)), 100L, 30L, 5L)
      tiles <- split(ragged_draws(run$store$tiles, 1:20, c("x", "y", "rate", "high")), ~draw)
      describe <- function(rates) c(rates[c(1L, 70L)], sum(cells[3L, ] * log(rates) - rates * cells[4L, ]))
      draws <- vapply(tiles, function(own) describe(rates_at(own)), numeric(3L))
      # The sampler's running totals give the same likelihood as a direct count.
      stopifnot(max(abs(draws[3L, ] + run$trace$deviance / 2)) < 1e-8)
      list(truth = c(count, describe(rates)), draws = rbind(run$trace$count, draws))
    })
  }
})

test_that("kernels integrate exactly over cells", {
  grid <- list(origin = c(0, 0, 0), step = c(0.25, 0.2, 1), size = c(4, 5, 1))
  fine <- expand.grid(x = (1:800 - 0.5) / 800, y = (1:800 - 0.5) / 800)
  cell <- 1 + fine$x %/% 0.25 + 4 * fine$y %/% 0.2
  squares <- (fine$x - 0.8)^2 + (fine$y - 0.33)^2
  for (disc in c(FALSE, TRUE)) {
    means <- engine(
      "points/surface", list(grid = grid, centres = c(0.8, 0.33, 0, 2, 0.3, 0), draw = 1, draws = 1, disc = disc)
    )
    values <- 2 * if (disc) (squares <= 0.09) / (pi * 0.09) else exp(-squares / 0.18) / (2 * pi * 0.09)
    expect_near(c(means), c(rowsum(values, cell)) / 32000, if (disc) 0.005 else 1e-5)
  }
})

test_that("the redwood seedlings give the reference run's figures", {
  trees <- shared_csv("redwood", "redwood.csv")
  set.seed(6)
  area <- pi * 0.061^2
  options <- list(scale = 0.061, background = 10, size = 183.06 * area, intensity = 1, interaction = 0, range = 0.03)
  fit <- quick_points(~1, trees, "matern", options = options, iter = 3000L)
  number <- fit$summary.hyperpar["Number of centres", ]
  expect_near(c(number$mean, number$sd), c(12.6, 1.42), 0.25)
  expect_near(sum(1 - fit$membership$probability), 16.3, 0.6)
  expect_gte(
    min(vapply(split(fit$centres[c("x", "y")], fit$centres$draw), function(own) min(stats::dist(own)), 0)), 0.03
  )
})

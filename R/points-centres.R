# Clusters about hidden centres: the Thomas and Matern processes, and the space-time model.

fit_cluster_process <- function(args, options) {
  layout <- with_extent(event_layout(args, options), options$extent)
  warn_coincident(layout$xy)
  disc <- args$model == "matern"
  side <- sqrt(layout$window$area)
  events <- length(layout$rows)
  guess <- cluster_guess(layout, disc)
  exposure <- sum(layout$exposure * exp(layout$offset))
  # The size of a cluster of sqrt(n) events, where the population has its mean density.
  size <- sqrt(events) * layout$window$area / exposure
  space <- centre_parameter(options, "scale", side * c(0.002, 0.25) * (1 + disc), guess$scale, "bounds")
  margin <- positive_option(options, "margin", zero = TRUE) %||% cluster_margin(space, disc, side)
  set <- c(strauss_prior(options, c(1, layout$window$area / sqrt(events))), list(
    disc = disc, low = c(layout$extent$box[1L, ] - margin, 0), high = c(layout$extent$box[2L, ] + margin, 0),
    weight = centre_parameter(options, "size", c(2, 2 / size), guess$size * layout$window$area / exposure),
    space = space,
    range = c(positive_option(options, "range") %||% 1, 1), known = known_centres(options$sources, layout)
  ))
  if (set$interaction < 1 && is.null(options$range)) abort("argument", "`control.points$interaction` needs a `range`.")
  if (set$interaction == 1 && !is.null(options$range)) {
    abort("argument", "`control.points$range` needs an `interaction`.")
  }
  background <- centre_parameter(
    options, "background", c(1, 2 * exposure / events), 0.3 * events / exposure, zero = TRUE
  )
  fit <- sample_centres(layout, list(space = set), background, args, options)
  scale <- if (nrow(fit$.centres$table)) stats::median(fit$.centres$table$space) else space$value
  fit$.checks <- verdict(
    "margin", margin / scale, margin >= scale * if (disc) 0.8 else 2,
    sprintf("Centres were allowed up to %.3g beyond the window, for clusters of scale %.3g.", margin, scale),
    "Raise `control.points$margin`."
  )
  fit
}

# How far beyond the window centres may lie. A scale that is sampled may outgrow its first guess.
cluster_margin <- function(scale, disc, side) {
  if (is.null(scale$bounds)) scale$value * if (disc) 1 else 4 else max(scale$value * if (disc) 1.5 else 4, 0.05 * side)
}

fit_hidden_centres <- function(args, options) {
  options$cells <- options$cells %||% if (is.null(args$time)) 4096L else 1024L
  if (!args$counts) {
    layout <- event_layout(args, options)
    if (is.null(args$time)) warn_coincident(layout$xy) else warn_coarse_times(layout)
  } else {
    check_count(options$nodes, "control.points$nodes", most = 1000)
    layout <- count_layout(args, options, options$nodes)
  }
  all <- if (is.null(args$time)) "space" else c("space", "time", "space-time")
  types <- intersect(all, match_choices(options$types %||% all, all, "control.points$types"))
  if (!is.null(options$sources) && !"space" %in% types) {
    abort("argument", "`control.points$sources` are centres in space. Add \"space\" to `control.points$types`.")
  }
  sets <- lapply(stats::setNames(nm = types), hidden_set, layout, options)
  sample_centres(layout, sets, list(value = 1), args, options, conditional = TRUE)
}

warn_coarse_times <- function(layout) {
  if (!anyDuplicated(layout$times) || time_resolution(layout$times) < 0.025 * diff(range(layout$breaks))) {
    return(invisible())
  }
  warn(
    "data", "`", layout$time, "` takes few values, so each looks like a cluster in time. If the times were rounded, ",
    "jitter them, or give counts with `E`."
  )
}

# The options are for space and time scaled to a range of one; `unit` is the volume of that cube.
hidden_set <- function(type, layout, options) {
  axes <- c(type != "time", type != "time", type != "space")
  corners <- cbind(layout$window$box, range(layout$breaks %||% 0:1))
  spans <- c(max(diff(layout$window$box)), diff(corners[, 3L]))
  unit <- prod(spans[c(1L, 1L, 2L)][axes])
  rescale <- function(parameter, by) {
    Map(`*`, parameter, list(value = by, bounds = by, gamma = c(1, 1 / by))[names(parameter)])
  }
  scale <- centre_parameter(options, "scale", NULL, 0.08, "bounds")
  prior <- strauss_prior(options, NULL)
  list(
    intensity = rescale(prior$intensity, 1 / unit), interaction = prior$interaction, unit = unit,
    range = positive_option(options, "range") * spans, low = corners[1L, ] * axes, high = corners[2L, ] * axes,
    weight = rescale(centre_parameter(options, "weight", NULL, 0.2^sum(axes)), unit),
    space = if (axes[1L]) rescale(scale, spans[1L]), time = if (axes[3L]) rescale(scale, spans[2L]),
    known = if (type == "space") known_centres(options$sources, layout)
  )
}

# One number holds a parameter fixed. Two give its prior, of the `kind` "gamma" or "bounds".
centre_parameter <- function(options, name, default, start, kind = "gamma", zero = FALSE) {
  given <- options[[name]] %||% default
  if (zero && is_one_number(given) && given == 0) return(list(value = 0))
  check_centre_parameter(given, name, kind)
  if (length(given) == 1L) return(list(value = given))
  limits <- if (kind == "bounds") given else pmax(stats::qgamma(c(1e-4, 0.99), given[1L], given[2L]), 1e-100)
  stats::setNames(list(min(max(start, limits[1L]), limits[2L]), given), c("value", kind))
}

check_centre_parameter <- function(given, name, kind) {
  valid <- is.numeric(given) && length(given) %in% 1:2 && all(is.finite(given) & given > 0)
  if (!valid || (kind == "bounds" && is.unsorted(given, strictly = TRUE))) {
    abort(
      "argument", "`control.points$", name, "` must be one positive number, to hold it fixed, or ",
      if (kind == "gamma") "the shape and rate of a gamma prior." else "a lower and an upper bound."
    )
  }
}

has_prior <- function(parameter) length(c(parameter$gamma, parameter$bounds)) > 0L

strauss_prior <- function(options, default) {
  interaction <- options$interaction
  if (!is_one_number(interaction) || interaction < 0 || interaction > 1) {
    abort("argument", "`control.points$interaction` must be one number from 0 to 1.")
  }
  intensity <- centre_parameter(options, "intensity", default, 0)
  if (interaction < 1 && !is.null(intensity$gamma)) {
    abort("argument", "Centres that repel each other need a fixed `control.points$intensity`. Give one number.")
  }
  list(intensity = intensity, interaction = interaction)
}

known_centres <- function(sources, layout, argument = "control.points$sources") {
  if (is.null(sources)) return(NULL)
  if (is.numeric(sources) && is.null(dim(sources))) sources <- rbind(sources)
  points <- if (is.data.frame(sources)) {
    data_points(sources, surface_columns(sources, layout), NULL, layout$frame, argument)
  } else {
    read_points(sources, argument, like = layout$frame)
  }
  rbind(t(pattern_plane(points$xy, layout$frame)), 0)
}

# What the engine evaluates kernels at: the given places, or else the observations.
centre_support <- function(layout, places = NULL) {
  if (is.null(places) && !is.null(layout$areas)) return(layout$areas)
  places <- places %||% layout
  list(events = rbind(t(places$xy), places$times %||% numeric(nrow(places$xy))))
}

# The engine sees standardised covariates, so that one prior suits them all.
centre_spec <- function(layout, sets, background, conditional) {
  refuse_terms(layout)
  x <- layout$x[, -1L, drop = FALSE]
  share <- layout$exposure / sum(layout$exposure)
  middle <- colSums(x * share)
  spread <- sqrt(colSums(sweep(x, 2L, middle)^2 * share))
  x <- scale(x, middle, spread)
  count <- replace(layout$count, is.na(layout$count), 0)
  # Few points leave the scale vague, so it has further to travel; they also make each round cheap.
  rounds <- min(ceiling(500 / sum(count)), if (conditional) 2 else 6)
  spec <- c(centre_support(layout), list(
    sets = unname(sets), background = background, conditional = conditional, precision = 0.01, rounds = rounds,
    sums = colSums(x * count), middle = middle, spread = spread
  ))
  exposure <- layout$exposure * exp(layout$offset)
  if (!is.null(layout$areas)) return(c(spec, list(counts = count, exposure = exposure, design = t(x))))
  grid <- engine_grid(layout)
  exposure <- c(whole_grid(layout, exposure / prod(grid$step)))
  if (!ncol(x) && diff(range(exposure)) <= 1e-9 * max(exposure)) {
    whole <- list(origin = grid$origin, step = grid$step * grid$size, size = rep(1, 3L))
    return(c(spec, list(exposure = exposure[1L], grid = whole)))
  }
  design <- matrix(0, ncol(x), length(exposure))
  design[, cell_index(layout)] <- t(x)
  c(spec, list(exposure = exposure, design = design, grid = grid))
}

sample_centres <- function(layout, sets, background, args, options, conditional = FALSE) {
  for (set in sets) {
    widths <- set$high - set$low
    mean <- if (is.null(set$intensity$gamma)) set$intensity$value else set$intensity$gamma[1L] / set$intensity$gamma[2L]
    if (mean * prod(widths[widths > 0]) > 1e5) {
      abort("limit", "The prior expects over 100,000 centres. Lower `control.points$intensity`, `margin` or `extent`.")
    }
  }
  spec <- centre_spec(layout, sets, background, conditional)
  settings <- sampler_settings(args$control.mcmc, iter = 2000L, warmup = 500L)
  run <- run_sampler("points/centres", spec, settings, args$threads, args$verbose)
  draws <- centre_draws(run, spec, sets, length(layout$count))
  traces <- centre_traces(run$trace$parameters, spec, sets, layout)
  fit <- sampled_result(run, traces$fixed, traces$hyper, !grepl("^Number", rownames(traces$hyper)))
  fit[c(".layout", ".centres", ".spec")] <- list(layout, draws, spec)
  counts <- traces$hyper[grepl("^Number", rownames(traces$hyper)), , drop = FALSE]
  fit$number <- number_table(counts, names(sets))
  if (!conditional) fit$number <- rbind(replace(fit$number, "type", "all"), number_inside(draws$places, layout$window))
  fit$centres <- reported_centres(draws$places$table, layout)
  fit$membership <- centre_membership(fit)
  if (conditional) fit$bic <- hidden_bic(run, spec, sets, counts, layout)
  fit
}

# Clark and Lawson's criterion; larger is better. Each centre counts as many parameters as it has coordinates.
hidden_bic <- function(run, spec, sets, counts, layout) {
  observed <- which(layout$count > 0)
  constant <- sum((layout$count * (layout$offset + log(layout$density %||% layout$exposure)))[observed])
  free <- function(set) sum(vapply(set[c("weight", "space", "time")], has_prior, NA))
  coordinates <- vapply(sets, function(set) sum(set$high > set$low), 0)
  parameters <- length(spec$sums) + sum(vapply(sets, free, 0)) + sum(coordinates * rowMeans(counts))
  observations <- if (is.null(layout$areas)) length(layout$rows) else sum(!is.na(layout$count))
  2 * constant - mean(run$trace$deviance) - parameters * log(observations)
}

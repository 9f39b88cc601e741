# From the data and options of a factor model to the engine's specification.
#
# A side is all the patterns, all the series, or the local field: its `inputs`, with a column for each point, and its
# `components`, of which a constant one is NULL.

gpfa_most_exact <- 600L

gpfa_problem <- function(formula, data, factors, stations, options) {
  trend <- read_trend(formula, data)
  if (is.matrix(trend$y)) abort("unsupported", "The response must be one column.")
  seen <- which(!is.na(trend$y))
  given <- evaluate_column(options$weights, as.data.frame(data), environment(formula), "weights")
  weights <- gpfa_weights(given, data, baseenv(), seen)
  problem <- c(options[c("model", "site.means", "noise")], list(
    formula = formula, response = trend$response, trend = trend, stations = stations, site = stations$site[seen],
    period = stations$period[seen], weights = weights / mean(weights), typical.weight = mean(weights),
    row.weights = given, weighting = options$weights, weighted.by = intersect(all.vars(options$weights), names(data))
  ))
  problem <- c(problem, gpfa_standardise(trend, seen, problem$site, options$site.means))
  inputs <- list(space = engine_places(stations$points)$places, time = rbind(stations$locations))
  problem$factors <- gpfa_count(factors, options, min(vapply(inputs, ncol, 0L)))
  problem$sides <- gpfa_sides(problem, inputs, options)
  problem
}

# The response less its least-squares fit, in units of `scale`, and a design `x` with orthonormal columns.
gpfa_standardise <- function(trend, seen, site, site_means) {
  y <- (trend$y - trend$offset)[seen]
  x <- as.matrix(trend$x)[seen, , drop = FALSE]
  parts <- qr(x)
  if (parts$rank < ncol(x)) {
    lost <- colnames(x)[parts$pivot[parts$rank + 1L]]
    abort("data", "The effect `", lost, "` is determined by the others, where there are data. Remove it.")
  }
  left <- trend_residuals(y, x, trend$response)
  size <- function(values) max(abs(left)) * sqrt(mean((values / max(abs(left)))^2))
  anomalies <- if (site_means) left - stats::ave(left, site) else left
  if (size(anomalies) < 1e-8 * size(left)) anomalies <- left
  scale <- size(anomalies)
  unmix <- if (ncol(x)) backsolve(qr.R(parts), diag(sqrt(length(y)), ncol(x))) else matrix(0, 0L, 0L)
  list(
    y = left / scale, anomalies = anomalies / scale, scale = scale, x = x %*% unmix, unmix = unmix,
    least.squares = if (ncol(x)) qr.coef(parts, y) else numeric(), spread.of.means = size(left - anomalies) / scale
  )
}

gpfa_count <- function(factors, options, points) {
  listed <- lengths(Filter(is.list, options[c("temporal", "spatial")]))
  factors <- factors %||% if (length(listed)) max(listed) else min(10L, points)
  check_count(factors, "factors", most = 500)
  wrong <- names(listed)[listed != factors]
  if (length(wrong)) abort("argument", "`", wrong[1L], "` must be one kernel, or a list of ", factors, ".")
  as.integer(factors)
}

gpfa_sides <- function(problem, inputs, options) {
  count <- problem$factors
  size <- count + problem$site.means
  kernels <- lapply(c(space = "spatial", time = "temporal"), function(argument) {
    given <- options[[argument]]
    if (!is.null(given)) lapply(if (is.list(given)) unname(given) else rep(list(given), count), gpfa_terms, argument)
  })
  constant <- lapply(kernels, function(own) if (is.null(own)) logical(count) else !lengths(own))
  if (any(constant$space & constant$time)) {
    abort("argument", "A component has `~ 1` in both `spatial` and `temporal`. Use an intercept instead.")
  }
  sides <- lapply(c(space = "space", time = "time"), function(name) {
    side <- gpfa_side(inputs[[name]], name == "time", size, options)
    carries <- name == "space" | constant$space
    counts <- gpfa_inducing_counts(options$inducing[[name]], count, name)
    side$components[seq_len(count)] <- lapply(seq_len(count), function(d) {
      if (!constant[[name]][d]) gpfa_process(side, kernels[[name]][[d]], d, carries[d], counts[d], problem, options)
    })
    side
  })
  if (problem$site.means) sides$space$components[[size]] <- gpfa_site_means(sides$space, problem)
  if (!is.null(options$local)) sides$local <- gpfa_local(inputs, problem, options)
  check_gpfa_size(sides, options)
  sides
}

gpfa_side <- function(inputs, timed, size, options) {
  extents <- apply(inputs, 1L, function(own) diff(range(own)))
  span <- if (any(extents > 0)) sqrt(sum(extents^2)) else 1
  count <- ncol(inputs)
  step <- if (timed && count > 1L) stats::median(diff(inputs[1L, ])) else span / count^(1 / min(nrow(inputs), 2L))
  list(
    inputs = unname(inputs), dimensions = nrow(inputs), timed = as.integer(timed), factors = size,
    joint = options$joint, components = vector("list", size), span = span, step = abs(step),
    vague = if (options$method == "mcmc") 1.5 else Inf
  )
}

gpfa_inducing_counts <- function(given, count, name) {
  if (is.null(given)) return(rep(NA_real_, count))
  if (!is.numeric(given) || !length(given) %in% c(1L, count) || !isTRUE(all(given >= 1 & given == floor(given)))) {
    abort("argument", "`inducing$", name, "` must be a whole number or Inf, or one for each of ", count, " components.")
  }
  rep_len(given, count)
}

# Component `d` of a side. Without `terms` it has the default kernel, and without a number of `inducing` points the
# default number.
gpfa_process <- function(side, terms, d, carries, inducing, problem, options) {
  if (problem$model == "pca") return(gpfa_white(side, 1))
  size <- ncol(side$inputs)
  if (is.na(inducing)) inducing <- gpfa_usual_inducing(side, terms, options$method)
  later <- (d - 1) / max(problem$factors - 1, 1)
  range <- if (side$timed) min(4 * side$step, side$span / 4) else side$span / 4 / 3^later
  longest <- if (all(side$timed > 0, is.null(terms), size > gpfa_most_exact)) 200 * side$step else 100 * side$span
  usual <- if (inducing <= size) ~ se() else if (side$timed) ~ compact() + white() else ~ se() + white()
  terms <- terms %||% gpfa_terms(usual, "")
  component <- gpfa_build(side, terms, if (carries) 1 / sqrt(problem$factors), problem$scale, range, longest)
  if (side$dimensions > 1L && "periodic" %in% component$shape) {
    abort("unsupported", "A periodic kernel is valid only along a line. Remove it from `spatial`.")
  }
  if (inducing > size) component else gpfa_with_inducing(component, side, inducing, options$control$move.inducing)
}

gpfa_with_inducing <- function(component, side, inducing, moving) {
  if ("white" %in% component$shape) {
    abort("unsupported", "Inducing points cannot carry `white()`. Remove it, or set that `inducing` to Inf.")
  }
  stride <- if (moving) 0.3 * side$span / inducing^(1 / min(side$dimensions, 2L))
  c(component, list(inducing = gpfa_spread_points(side$inputs, inducing), stride = stride))
}

gpfa_usual_inducing <- function(side, terms, method) {
  sparse <- if (is.null(terms)) side$timed > 0 else gpfa_all_hold(terms, c("compact", "white"))
  if (ncol(side$inputs) <= gpfa_most_exact || sparse || method == "mcmc") Inf else 300
}

gpfa_build <- function(side, terms, amplitude, scale, range, longest) {
  axis <- list(span = side$span, step = side$step, range = range, longest = longest)
  lengths <- lapply(do.call(c, lapply(terms, `[[`, "leaves")), gpfa_lengths, axis)
  multiples <- gpfa_multiples(terms, amplitude, scale, if (side$timed) "temporal" else "spatial")
  gpfa_component(terms, do.call(rbind, c(list(multiples), lengths)), if (side$timed) 1L else 2L, side$vague)
}

gpfa_white <- function(side, variance) {
  gpfa_build(side, gpfa_terms(~ fixed(variance) * white(), ""), 1, 1, NA, NA)
}

gpfa_site_means <- function(side, problem) {
  spread <- max(problem$spread.of.means, 0.05)
  if (problem$model == "pca") return(gpfa_white(side, 1000 * max(spread, 1)^2))
  # Inducing points would lose each site's own part, so many sites get a sparse kernel instead.
  if (ncol(side$inputs) > gpfa_most_exact) {
    return(gpfa_build(side, gpfa_terms(~ compact() + white(), ""), spread, 1, side$step / 2, 4 * side$step))
  }
  gpfa_build(side, gpfa_terms(~ se() + white(), ""), spread, 1, side$span / 5, 100 * side$span)
}

gpfa_local <- function(inputs, problem, options) {
  for (name in c("time", "space")) check_positive(options$local[[name]], paste0("local$", name))
  reach <- c(options$local[["time"]], options$local[["space"]])
  points <- rbind(inputs$time[, problem$period], inputs$space[, problem$site, drop = FALSE])
  side <- gpfa_side(points, TRUE, 1L, options)
  terms <- gpfa_terms(~ compact() * compact(), "")
  cuts <- gpfa_parameter(c("cut.time", "cut.space"), 0.9 * reach, Inf, reach / 100, reach)
  side$components[[1L]] <- gpfa_component(terms, rbind(gpfa_multiples(terms, 0.3, 1, ""), cuts), 1:2, side$vague)
  side
}

# `count` of the inputs, each as far as can be from those before it.
gpfa_spread_points <- function(inputs, count) {
  chosen <- sample.int(ncol(inputs), 1L)
  gaps <- Inf
  for (k in seq_len(count - 1L)) {
    gaps <- pmin(gaps, colSums((inputs - inputs[, chosen[k]])^2))
    chosen[k + 1L] <- which.max(gaps)
  }
  c(inputs[, chosen])
}

check_gpfa_size <- function(sides, options) {
  components <- do.call(c, lapply(unname(sides), `[[`, "components"))
  if (options$control$move.inducing && !length(unlist(lapply(components, `[[`, "inducing")))) {
    abort("argument", "`control.variational$move.inducing` needs `inducing` points.")
  }
  stored <- vapply(sides, function(side) {
    size <- ncol(side$inputs)
    if (options$method == "mcmc" && size > 1000L) {
      abort("limit", "The sampler takes at most 1000 sites, times and, with `local`, values. Use the variational fit.")
    }
    widths <- vapply(side$components, gpfa_width, 0, side)
    if (options$model == "pca") widths <- 0
    if ((if (side$joint) sum(widths) else max(widths)) > 6000) {
      abort("limit", "One update would span over 6000 points. Use fewer `inducing` points, or `joint = FALSE`.")
    }
    size * (4 * sum(widths) + 6 * side$factors^(1 + side$joint))
  }, 0)
  check_station_memory(sum(stored), "Use fewer `factors` or `inducing` points.")
}

# The order of a component's dense matrices.
gpfa_width <- function(component, side) {
  if (length(component$inducing)) return(length(component$inducing) / side$dimensions)
  sparse <- all(seq_len(component$terms %||% 0L) %in% component$term[component$shape %in% c("compact", "white")])
  if (is.null(component) || (sparse && (!side$joint || side$factors == 1L))) 0 else ncol(side$inputs)
}

gpfa_varying <- function(side) lengths(side$components) > 0L

# The members of each block. Site means, which are last, are updated first, since they can dwarf the rest.
gpfa_blocks <- function(side, site_means = FALSE) {
  members <- which(gpfa_varying(side))
  if (side$joint) return(if (length(members)) list(members))
  as.list(members[order(!(site_means & members == side$factors))])
}

gpfa_side_spec <- function(side, blocks) {
  blocks <- lapply(blocks, function(members) list(members = members, components = side$components[members]))
  c(side[c("inputs", "dimensions", "timed", "factors", "joint")], list(blocks = blocks))
}

gpfa_spec <- function(problem, options) {
  noise <- problem$noise
  group <- switch(noise$by, common = rep(1L, length(problem$y)), site = problem$site, time = problem$period)
  known <- !is.null(noise$sd)
  sides <- lapply(problem$sides, function(side) gpfa_side_spec(side, gpfa_blocks(side, problem$site.means)))
  c(sides, problem[c("y", "x", "site", "period")], options$control[c("sweeps", "hold", "tolerance")], list(
    effects = ncol(problem$x), has_local = !is.null(sides$local),
    principal = if (problem$model == "pca") problem$factors else 0L,
    noise = list(
      group = group, weights = problem$weights, shape = noise$prior[1L], rate = noise$prior[2L], known = known,
      groups = switch(noise$by, common = 1L, site = ncol(sides$space$inputs), time = ncol(sides$time$inputs)),
      precision = if (known) problem$typical.weight * (problem$scale / noise$sd)^2 else 5,
      pooled = noise$pooled, df = noise$df
    )
  ))
}

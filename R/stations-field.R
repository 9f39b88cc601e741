# Fits the station models whose field is independent or autoregressive in time: "gp", "ar" and "gpp".

most_station_knots <- 4000L

fit_station_field <- function(input, covariance = "exponential", transform = "none", segment = NULL, knots = NULL,
                              start = "stationary", prior = NULL, fixed = NULL, method = "laplace", control.mcmc = NULL,
                              num.threads = NULL) {
  method <- match_choice(method, c("laplace", "mcmc"), "method")
  if (method != "mcmc" && length(control.mcmc)) abort("argument", "`control.mcmc` needs `method = \"mcmc\"`.")
  settings <- if (method == "mcmc") sampler_settings(control.mcmc, warmup = 150L)
  model <- station_rows(input, transform, regular = input$model != "gp", repeats = !is.null(segment))
  model$covariance <- match_choice(covariance, covariance_names, "covariance")
  model$start <- match_choice(start, c("stationary", "shared", "separate"), "start")
  model$threads <- if (!is.null(num.threads)) thread_count(num.threads)
  model$segments <- station_segments(input$data, segment)
  model$knots <- station_knots(model, knots)
  model$full.rank <- !anyNA(fitted_sites(model$stations$points, model$knots))
  layout <- station_layout(model)
  model <- with_field_design(model, layout)
  problem <- site_field_problem(model, layout, prior, fixed)

  # Many observations make the posterior nearly normal, so that a few points suffice where each is dear.
  size <- nrow(model$knots$xy)
  work <- size * (sum(layout$lengths) * size^2 + 10 * length(model$z))
  count <- min(max(3e9 / work, if (length(model$z) > 2e4) 32 else 100), 400)
  posterior <- station_posterior(problem, count, settings)
  model$points <- prediction_points(problem, posterior$theta, posterior$cell)
  values <- station_values(problem$parameters, posterior$theta, posterior$cell)
  fields <- posterior$fields
  fields$summary.range <- station_range(values, model$covariance)
  fields$.tables <- list(`Effective range` = fields$summary.range)
  large <- work + length(model$z) * size^2 > 3e9
  moments <- site_field_moments(model, site_field_targets(model, NULL), if (large) posterior$mode else model$points)
  finish_station_fit("lagom_stations", fields, model, moments, input, site_field_title(model))
}

site_field_title <- function(model) {
  kind <- switch(model$model,
    gp = "Gaussian process, independent in time", ar = "Autoregressive Gaussian process",
    gpp = paste("Autoregressive predictive process on", nrow(model$knots$xy), "knots")
  )
  paste0(kind, ", with ", model$covariance, " covariance")
}

# The `labels` of the segments, and each row's `number` among them. `known` are those of a fit.
station_segments <- function(data, column, known = NULL, argument = "data") {
  if (is.null(column)) return(list(labels = "1", number = rep(1L, nrow(data))))
  if (!is_one_text(column) || !column %in% names(data)) {
    abort("argument", "`segment` must name a column of `", argument, "`, as text.")
  }
  x <- data[[column]]
  if (anyNA(x)) abort("data", "`", column, "` is missing in ", name_rows(which(is.na(x))), ". Fill in or remove them.")
  labels <- union(known, as_labels(sort(unique(x), method = "radix")))
  list(column = column, labels = labels, number = match(as_labels(x), labels))
}

station_knots <- function(model, knots) {
  sites <- model$stations$points
  knots <- knots %||% if (model$model == "gpp") 100L else nrow(sites$xy)
  counted <- is.null(dim(knots)) && is.numeric(knots) && length(knots) == 1L
  if (counted) check_count(knots, "knots", least = 2L)
  if (!counted) knots <- distinct_sites(read_points(knots, "knots", like = sites))$points
  size <- if (counted) min(knots, nrow(sites$xy)) else nrow(knots$xy)
  if (!size) abort("argument", "`knots` holds no points.")
  if (size > most_station_knots) {
    abort(
      "limit", "A dense field on ", size, " points is too large; the limit is ", most_station_knots,
      ". Use `model = \"gpp\"` with fewer `knots`, or the sparse f(model = \"matern\") of lagom()."
    )
  }
  if (counted) spread_sites(sites, size) else knots
}

# The sites nearest to the centres of `count` clusters, which start far apart.
spread_sites <- function(sites, count) {
  if (count == nrow(sites$xy)) return(sites)
  plane <- t(planar_coordinates(sites))
  squares <- function(to) colSums((plane - to)^2)
  chosen <- which.min(squares(rowMeans(plane)))
  apart <- squares(plane[, chosen])
  while (length(chosen) < count) {
    chosen <- c(chosen, which.max(apart))
    apart <- pmin(apart, squares(plane[, chosen[length(chosen)]]))
  }
  centres <- suppressWarnings(stats::kmeans(t(plane), t(plane[, chosen, drop = FALSE]), 30L))$centers
  near <- unique(apply(centres, 1L, function(centre) which.min(squares(centre))))
  replace(sites, "xy", list(sites$xy[utils::head(union(near, chosen), count), , drop = FALSE]))
}

# Lays the segments end to end: their `lengths`, and the `step` of each fitted row and of each `new` one.
station_layout <- function(model, segment = NULL, period = NULL) {
  fitted <- seq_along(model$z)
  segment <- c(model$segments$number, segment)
  period <- c(model$stations$period, period)
  if (model$model == "gp") {
    key <- period + as.double(max(period)) * segment
    step <- match(key, sort(unique(key)))
    lengths <- max(step)
  } else {
    ends <- vapply(split(period, segment), range, c(0, 0))
    lengths <- unname(ends[2L, ] - ends[1L, ] + 1)
    step <- unname((cumsum(lengths) - ends[2L, ])[segment]) + period
  }
  size <- nrow(model$knots$xy)
  check_station_memory(
    nrow(model$stations$points$xy) * (4 * sum(lengths) * (ncol(model$x) + 1) + 6 * size) + (2 * sum(lengths) + 8) * size^2,
    "Use fewer times, or `model = \"gpp\"` with fewer `knots`."
  )
  list(lengths = lengths, step = step[fitted], new = step[-fitted])
}

# Adds the matrix `back` that makes the covariates orthogonal, the least-squares fit, and what each covariate `follows`.
with_field_design <- function(model, layout) {
  site <- model$stations$site
  cell <- site + as.double(max(site)) * layout$step
  twice <- anyDuplicated(cell)
  if (twice) {
    abort("data", "Rows ", match(cell[twice], cell), " and ", twice, " have the same site, segment and time. Remove one.")
  }
  if (model$model != "gp" && max(layout$lengths) < 2L) {
    abort("data", "An autoregression needs at least two times in a segment. Use `model = \"gp\"`.")
  }
  seen <- !is.na(model$z)
  model$back <- orthogonalising(model$x[seen, , drop = FALSE])
  x <- model$x %*% model$back
  model$least <- c(crossprod(x[seen, , drop = FALSE], model$z[seen])) / sum(seen)
  model$spread <- residual_spread(model$z - x %*% model$least, model$z, ncol(x))
  model$levels <- if (model$model == "ar" && model$start != "stationary") length(layout$lengths) else 0L
  if (model$model == "ar") {
    constant <- function(x, group) all(abs(x - x[match(group, group)]) <= 1e-10 * max(abs(x)))
    follows <- function(x) c("site", "step", "both")[which.max(c(constant(x, site), constant(x, layout$step), TRUE))]
    model$follows <- apply(model$x, 2L, follows)
  }
  model
}

# The covariates `x` of rows, as sites by steps by orthogonal covariates. In "ar" a cell without a row is filled in if
# it can be, and the cells `needed` must have a whole history; the means of the starts follow as further covariates.
station_covariates <- function(model, x, site, step, lengths, needed) {
  size <- c(max(site), sum(lengths))
  table <- matrix(if (model$model == "ar") NA_real_ else 0, prod(size), ncol(x))
  for (j in which(model$follows != "both")) {
    group <- if (model$follows[j] == "site") cbind(site, 1L) else cbind(1L, step)
    known <- matrix(NA_real_, if (model$follows[j] == "site") size[1L] else 1L, if (model$follows[j] == "site") 1L else size[2L])
    known[group] <- x[, j]
    table[, j] <- rep(known, each = if (model$follows[j] == "site") 1L else size[1L])
  }
  table[site + size[1L] * (step - 1), ] <- x
  if (anyNA(table)) check_history(array(table, c(size, ncol(x))), lengths, needed, colnames(model$x))
  table[is.na(table)] <- 0
  firsts <- (cumsum(lengths) - lengths + 1)[seq_len(model$levels)]
  levels <- outer(rep(seq_len(size[2L]), each = size[1L]), firsts, "==")
  array(c(table %*% model$back, levels), c(size, ncol(x) + model$levels))
}

check_history <- function(table, lengths, needed, names) {
  absent <- lagged_rows(is.na(table), lengths, 1, 1, needed) > 0
  if (!any(absent)) return(invisible())
  abort(
    "data", "The \"ar\" model needs `", names[colSums(absent) > 0][1L], "` at every earlier step of a site, which ",
    name_rows(needed[rowSums(absent) > 0, "row"]), " lack. Add rows for those times (a response may be NA), or use ",
    "`model = \"gpp\"`."
  )
}

# Passes a table through the recursion, and returns its rows at the `site` and `step` of `cells`.
lagged_rows <- function(table, lengths, rho, carry, cells) {
  starts <- sequence(lengths) == 1L
  rows <- split(seq_len(nrow(cells)), factor(cells[, "step"], seq_along(starts)))
  out <- matrix(0, nrow(cells), dim(table)[3L])
  for (t in seq_len(max(cells[, "step"]))) {
    now <- matrix(table[, t, ], nrow(table))
    state <- if (starts[t]) now * rep(carry, each = nrow(now)) else rho * state + now
    out[rows[[t]], ] <- state[cells[rows[[t]], "site"], ]
  }
  out
}

site_field_spec <- function(model, layout) {
  stations <- model$stations
  y <- matrix(NA_real_, nrow(stations$points$xy), sum(layout$lengths))
  y[cbind(stations$site, layout$step)] <- model$z
  needed <- cbind(site = stations$site, step = layout$step, row = seq_along(model$z))
  list(
    y = y, x = station_covariates(model, model$x, stations$site, layout$step, layout$lengths, needed),
    lengths = layout$lengths, sites = stations$points$xy, knots = model$knots$xy, longlat = stations$points$longlat,
    lagged = model$model == "ar", covariance = model$covariance
  )
}

# What the engine reads for each column of `values`; see Table::point().
site_field_points <- function(model, values, segments, centre) {
  row <- function(name, otherwise) if (name %in% rownames(values)) values[name, ] else rep(otherwise, ncol(values))
  rows <- function(x, count) matrix(rep(x, each = count), count, ncol(values))
  rho <- row("rho", 0)
  sill <- values["sill", ]
  stationary <- model$start == "stationary"
  initial <- values[startsWith(rownames(values), "initial"), , drop = FALSE]
  first <- if (stationary) {
    rows(sill / (1 - rho^2), segments)
  } else {
    initial[rep_len(seq_len(nrow(initial)), segments), , drop = FALSE] * rows(rho^2, segments) + rows(sill, segments)
  }
  carry <- rbind(rows(if (stationary) 1 / (1 - rho) else 1, ncol(model$x)), rows(rho, model$levels))
  list(carry = carry, all = rbind(values["nugget", ], sill, values["decay", ], rho, row("smoothness", 1), first, carry, centre))
}

site_field_problem <- function(model, layout, prior, fixed) {
  spec <- site_field_spec(model, layout)
  extent <- station_extent(model$stations$points)
  initial <- switch(model$start, shared = "initial", separate = paste0("initial.", model$segments$labels))
  defaults <- c(
    station_priors(model$spread, extent), if (model$model != "gp") list(rho = c(lower = -1, upper = 1)),
    if (model$covariance %in% c("matern", "stable")) list(smoothness = c(lower = 0.1, upper = 2)),
    lapply(stats::setNames(nm = initial), function(name) c(scale = model$spread))
  )
  parameters <- station_parameters(defaults, prior, fixed)
  # The engine knows each covariance's limit.
  for (most in c(fixed[["smoothness"]], prior[["smoothness"]][["upper"]])) correlation_at(1, model$covariance, most)
  level <- c(mean(model$z, na.rm = TRUE), stats::sd(model$z, na.rm = TRUE))
  back <- as.matrix(Matrix::bdiag(model$back, diag(model$levels)))
  rownames(back) <- c(colnames(model$x), paste0("(Start ", model$segments$labels, ")")[seq_len(model$levels)])
  threads <- model$threads %||% thread_count(NULL)
  likelihood <- function(values) {
    kept <- if (spec$lagged) 1 - values["rho", ] else rep(1, ncol(values))
    centre <- rbind(model$least %o% kept, matrix(level[1L], model$levels, ncol(values)))
    points <- site_field_points(model, values, length(layout$lengths), centre)$all
    c(engine("stations/likelihood", c(spec, list(points = points)), threads), list(centre = centre))
  }
  list(
    parameters = parameters, likelihood = likelihood, starts = site_field_starts(model, layout, extent, initial),
    coefficients = orthogonal_prior(back, prior[["beta"]], model$levels, level)
  )
}

site_field_starts <- function(model, layout, extent, initial) {
  residuals <- matrix(NA_real_, max(model$stations$site), sum(layout$lengths))
  residuals[cbind(model$stations$site, layout$step)] <- model$z - model$x %*% (model$back %*% model$least)
  lagged <- mean(residuals[, -1L] * residuals[, -ncol(residuals)], na.rm = TRUE) / model$spread^2
  rho <- if (model$model == "gp" || is.na(lagged)) 0 else max(min(lagged, 0.95), -0.9)
  tried <- expand.grid(nugget = c(0.05, 0.3), decay = c(1, 4, 16) / extent)
  starts <- rbind(
    nugget = tried$nugget * model$spread^2, sill = (1 - tried$nugget) * (1 - rho^2) * model$spread^2,
    decay = tried$decay, rho = rho, smoothness = 0.7
  )
  rbind(starts, matrix(model$spread^2, length(initial), nrow(tried), dimnames = list(initial, NULL)))
}

# The largest distance between sites, which the corners of their hull attain.
station_extent <- function(points) {
  plane <- planar_coordinates(points)
  outer <- if (ncol(plane) == 2L) grDevices::chull(plane) else c(apply(plane, 2L, which.min), apply(plane, 2L, which.max))
  max(point_distances(replace(points, "xy", list(points$xy[outer, , drop = FALSE]))))
}

station_range <- function(values, covariance) {
  reach <- function(nu) stats::uniroot(function(u) correlation_at(u, covariance, nu) - exp(-3), c(0, 4), extendInt = "downX", tol = 1e-9)$root
  nu <- if ("smoothness" %in% rownames(values)) values["smoothness", ]
  u <- if (length(unique(nu)) < 2L) {
    reach(nu[1L])
  } else {
    at <- exp(seq(log(min(nu)), log(max(nu)), length.out = 12L))
    exp(stats::spline(log(at), log(vapply(pmin(at, max(nu)), reach, 0)), xout = log(nu))$y)
  }
  `rownames<-`(summarise_draws(rbind(u / values["decay", ]), c(0.025, 0.5, 0.975)), "range")
}

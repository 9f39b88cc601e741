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
  model$start <- match_choice(start, c("stationary", "shared", "separate", if (model$model == "ar") "sites"), "start")
  model$threads <- if (!is.null(num.threads)) thread_count(num.threads)
  model$segments <- station_segments(input$data, segment)
  model$levels <- length(start_labels(model))
  if (model$start == "sites" && model$levels > 500L) {
    abort("limit", "`start = \"sites\"` allows 500 pairs of a site and a segment. Use `start = \"separate\"`.")
  }
  model$knots <- station_knots(model, knots)
  model$full.rank <- !anyNA(fitted_sites(model$stations$points, model$knots))
  layout <- station_layout(model)
  model <- with_field_design(model, layout)
  problem <- site_field_problem(model, layout, prior, fixed)

  # Many observations make the posterior nearly normal, so that a few points suffice where each is dear.
  size <- nrow(model$knots$xy)
  work <- size * (sum(layout$lengths) * (size + 2 * model$levels)^2 + 10 * length(model$z))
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

# Adds the matrix `back` that makes the covariates orthogonal, the least-squares fit, and what each covariate `follows`.
with_field_design <- function(model, layout) {
  site <- model$stations$site
  cell <- site + as.double(max(site)) * layout$step
  twice <- anyDuplicated(cell)
  if (twice) {
    abort("data", "Rows ", match(cell[twice], cell), " and ", twice, " share a site, segment and time. Remove one.")
  }
  if (model$model != "gp" && max(layout$lengths) < 2L) {
    abort("data", "An autoregression needs at least two times in a segment. Use `model = \"gp\"`.")
  }
  seen <- !is.na(model$z)
  model$back <- orthogonalising(model$x[seen, , drop = FALSE])
  x <- model$x %*% model$back
  model$least <- c(crossprod(x[seen, , drop = FALSE], model$z[seen])) / sum(seen)
  model$spread <- residual_spread(model$z - x %*% model$least, model$z, ncol(x))
  model$start.prior <- c(mean(model$z, na.rm = TRUE), stats::sd(model$z, na.rm = TRUE))
  if (model$model == "ar") {
    constant <- function(x, group) all(abs(x - x[match(group, group)]) <= 1e-10 * max(abs(x)))
    follows <- function(x) c("site", "step", "both")[which.max(c(constant(x, site), constant(x, layout$step), TRUE))]
    model$follows <- apply(model$x, 2L, follows)
  }
  model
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
  scalars <- rbind(values["nugget", ], sill, values["decay", ], rho, row("smoothness", 1))
  list(carry = carry, all = rbind(scalars, first, carry, centre))
}

site_field_problem <- function(model, layout, prior, fixed) {
  spec <- site_field_spec(model, layout)
  extent <- station_extent(model$stations$points)
  initial <- switch(model$start, shared = "initial", sites = , separate = paste0("initial.", model$segments$labels))
  defaults <- c(
    station_priors(model$spread, extent), if (model$model != "gp") list(rho = c(lower = -1, upper = 1)),
    if (model$covariance %in% c("matern", "stable")) list(smoothness = c(lower = 0.1, upper = 2)),
    lapply(stats::setNames(nm = initial), function(name) c(scale = model$spread))
  )
  parameters <- station_parameters(defaults, prior, fixed)
  # The engine knows each covariance's limit.
  for (most in c(fixed[["smoothness"]], prior[["smoothness"]][["upper"]])) correlation_at(1, model$covariance, most)
  back <- stacked_blocks(list(model$back, diag(model$levels)))
  rownames(back) <- c(colnames(model$x), start_labels(model))
  threads <- model$threads %||% thread_count(NULL)
  likelihood <- function(values) {
    kept <- if (spec$lagged) 1 - values["rho", ] else rep(1, ncol(values))
    centre <- rbind(model$least %o% kept, matrix(model$start.prior[1L], model$levels, ncol(values)))
    points <- site_field_points(model, values, length(layout$lengths), centre)$all
    c(engine("stations/likelihood", c(spec, list(points = points)), threads), list(centre = centre))
  }
  list(
    parameters = parameters, likelihood = likelihood,
    starts = site_field_starts(model, layout, extent, initial, if (model$model == "gp") 0 else fixed[["rho"]][1L]),
    coefficients = orthogonal_prior(back, prior[["beta"]], model$levels, model$start.prior)
  )
}

site_field_starts <- function(model, layout, extent, initial, rho) {
  residuals <- matrix(NA_real_, max(model$stations$site), sum(layout$lengths))
  residuals[cbind(model$stations$site, layout$step)] <- model$z - model$x %*% (model$back %*% model$least)
  lagged <- mean(residuals[, -1L] * residuals[, -ncol(residuals)], na.rm = TRUE) / model$spread^2
  rho <- rho %||% if (is.na(lagged)) 0 else max(min(lagged, 0.95), -0.9)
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
  ends <- c(apply(plane, 2L, which.min), apply(plane, 2L, which.max))
  outer <- if (ncol(plane) == 2L) grDevices::chull(plane) else ends
  max(point_distances(replace(points, "xy", list(points$xy[outer, , drop = FALSE]))))
}

station_range <- function(values, covariance) {
  reach <- function(nu) {
    excess <- function(u) correlation_at(u, covariance, nu) - exp(-3)
    stats::uniroot(excess, c(0, 4), extendInt = "downX", tol = 1e-9)$root
  }
  nu <- if ("smoothness" %in% rownames(values)) values["smoothness", ]
  u <- if (length(unique(nu)) < 2L) {
    reach(nu[1L])
  } else {
    at <- exp(seq(log(min(nu)), log(max(nu)), length.out = 12L))
    exp(stats::spline(log(at), log(vapply(pmin(at, max(nu)), reach, 0)), xout = log(nu))$y)
  }
  `rownames<-`(summarise_draws(rbind(u / values["decay", ]), c(0.025, 0.5, 0.975)), "range")
}

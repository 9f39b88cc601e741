# Fits the gradient models at points. Predictions mix over a few `nodes`, values of the hyperparameters.

fit_point_gradients <- function(input) {
  model <- point_gradient_model(input)
  regression <- gradient_regression(model)
  rates <- c("phi.s", if (model$name == "nonseparable") "phi.t")
  known <- c("sigma2", "tau2", rates)
  model$priors <- gradient_priors(input$priors, known, regression$typical, model$locations, site_extents(model$planar))
  model$effects <- standard_effects(regression, model$priors$beta)
  model$spec <- point_gradient_spec(model, input$threads)
  size <- length(model$spec$y)
  method <- input$method %||% if (sum(model$censored) > 0.2 * size) "mcmc" else "laplace"
  if (method == "laplace") check_no_chains(input)
  settings <- sampler_settings(input$control.mcmc, iter = 500L, warmup = 100L)
  density <- function(theta) engine("gradients/density", c(model$spec, list(theta = theta)), input$threads)
  peak <- point_gradient_peak(density, regression$typical, model$priors[rates])
  count <- c(100L, 40L, 20L, 10L)[1L + sum(size > c(150L, 400L, 2000L))]
  fields <- if (method == "mcmc") {
    sample_point_gradients(model, peak, settings, count, input$threads)
  } else {
    approximate_point_gradients(model, peak, density, count)
  }
  complete_point_gradients(fields, model, input$threads)
}

point_gradient_model <- function(input) {
  name <- match_choice(input$model %||% "nonseparable", c("nonseparable", "independent"), "model")
  if (inherits(input$data, "sf") && inherits(sf::st_geometry(input$data), c("sfc_POLYGON", "sfc_MULTIPOLYGON"))) {
    abort("argument", "`data` holds polygons. Name the column of their areas in `area`.")
  }
  model <- gradient_model(input, input$data)
  if (name == "nonseparable") check_several_times(model)
  sites <- distinct_sites(data_points(input$data, input$coords, input$longlat))
  if (ncol(sites$points$xy) != 2L || nrow(sites$points$xy) < 3L) {
    abort("data", "Gradients in space need two coordinates, and three or more sites.")
  }
  limit <- detection_limits(input$limit, input$data, length(model$y))
  model$censored <- (model$y <= limit) %in% TRUE
  model$y[model$censored] <- limit[model$censored]
  if (all(model$censored | is.na(model$y))) abort("data", "Every response is at or below `limit`. Check its scale.")
  model$rows$place <- sites$site
  title <- c(nonseparable = "Non-separable process in space and time", independent = "Independent Matern fields")
  sizes <- sprintf(
    "%d observations at %d sites and %d times", sum(!is.na(model$y)), max(sites$site), length(model$times)
  )
  censored <- if (any(model$censored)) paste0(", of which ", sum(model$censored), " are censored")
  c(model, list(
    name = name, points = sites$points, planar = planar_coordinates(sites$points),
    heading = c(title[[name]], paste0(sizes, censored))
  ))
}

detection_limits <- function(limit, data, rows) {
  values <- if (is_one_text(limit)) as.data.frame(data)[[limit]] else limit %||% NA_real_
  if (!is.numeric(values) || !length(values) %in% c(1L, rows) || any(values == Inf, na.rm = TRUE)) {
    abort("argument", "`limit` must be one number, or the name of a numeric column of `data`.")
  }
  rep_len(values, rows)
}

# The sites' extent, and the median distance to a neighbour among at most 200 of them.
site_extents <- function(xy) {
  nearest <- function(i) sqrt(min((xy[-i, 1L] - xy[i, 1L])^2 + (xy[-i, 2L] - xy[i, 2L])^2))
  some <- unique(round(seq(1, nrow(xy), length.out = 200L)))
  c(sqrt(sum(diff(apply(xy, 2L, range))^2)), stats::median(vapply(some, nearest, 0)))
}

point_gradient_spec <- function(model, threads) {
  rows <- model$rows
  used <- c(which(!is.na(model$y) & !model$censored), which(model$censored))
  advice <- "Fit part of the data, or use the sparse f(model = \"matern\") in lagom()."
  if (length(used) > 10000L) abort("limit", "The dense model allows 10,000 responses. ", advice)
  check_station_memory((4 + 2 * threads) * length(used)^2, advice)
  list(
    places = cbind(model$planar[rows$place, , drop = FALSE], rows$at)[used, , drop = FALSE], priors = model$priors,
    y = c(model$y - rows$offset - rows$x %*% model$effects$centre)[used], observed = length(used) - sum(model$censored),
    x = rows$x[used, , drop = FALSE] %*% model$effects$basis
  )
}

# The `mode` of the log variances and the rates' logits, and the principal `axes` there, one standard deviation long.
point_gradient_peak <- function(density, typical, rates) {
  logits <- lapply(rates, function(ends) stats::qlogis((ends[2L] / ends[1L])^c(-0.7, -0.45, -0.2)))
  starts <- t(as.matrix(expand.grid(c(list(log(typical), log(typical / 5)), logits))))
  size <- nrow(starts)
  slope <- function(theta) {
    values <- density(theta + cbind(0, diag(1e-4, size)))
    replace((values[1L] - values[-1L]) / 1e-4, !is.finite(values[-1L]), 0)
  }
  heights <- density(starts)
  if (!any(is.finite(heights))) abort("numerical", "The covariance is singular at every start. Narrow `priors$beta`.")
  start <- unname(starts[, which.max(heights)])
  # The search's tolerance is relative, so it must not see the units of the response.
  level <- max(heights) - 100
  found <- stats::nlminb(
    start, function(theta) level - density(theta), slope, lower = start - 25, upper = start + 25,
    control = list(rel.tol = 1e-6, iter.max = 60L)
  )
  shape <- local_quadratic(density, found$par)
  parts <- eigen(shape$curvature, symmetric = TRUE)
  axes <- parts$vectors %*% diag(pmax(parts$values, 0.05)^-0.5)
  converged <- all(parts$values > 0) && sum(crossprod(axes, shape$slope)^2) < 0.25
  list(mode = found$par, axes = axes, height = level - found$objective, converged = converged)
}

local_quadratic <- function(density, theta, step = 0.05) {
  size <- length(theta)
  pairs <- which(upper.tri(diag(size), diag = TRUE), arr.ind = TRUE)
  moves <- step * pmin(diag(size)[, pairs[, 1L]] + diag(size)[, pairs[, 2L]], 1)
  values <- density(theta + cbind(0, moves, -moves))
  if (!all(is.finite(values))) abort("numerical", "The data have almost no noise. Bound it with `priors$tau2`.")
  sides <- matrix(values[-1L] - values[1L], ncol = 2L)
  bends <- matrix(0, size, size)
  bends[pairs] <- bends[pairs[, 2:1]] <- -rowSums(sides) / step^2
  curvature <- (bends - outer(diag(bends), diag(bends), `+`)) / 2
  diag(curvature) <- diag(bends)
  list(curvature = curvature, slope = ((sides[, 1L] - sides[, 2L]) / (2 * step))[pairs[, 1L] == pairs[, 2L]])
}

# The quantile function of the density along one axis, from the signed root of its fall, which is nearly straight.
axis_quantiles <- function(axis, peak, density) {
  z <- c(1.2, 2.5, 4.5)
  falls <- matrix(peak$height - density(peak$mode + axis %o% c(-z, z)), ncol = 2L)
  roots <- apply(sqrt(2 * pmin(pmax(falls, 0), 100)), 2L, cummax)
  root <- stats::splinefun(c(-rev(z), 0, z), c(-rev(roots[, 1L]), 0, roots[, 2L]), method = "monoH.FC")
  edges <- seq(-10, 10, by = 0.02)
  mass <- c(0, cumsum(exp(-0.5 * root(edges[-1L] - 0.01)^2)))
  function(p) stats::approx(mass / max(mass), edges, p, ties = "ordered")$y
}

approximate_point_gradients <- function(model, peak, density, count) {
  quantiles <- apply(peak$axes, 2L, axis_quantiles, peak, density, simplify = FALSE)
  # A Latin hypercube in mirrored pairs, so that even a few nodes have the right centre.
  draw <- function(count) {
    shares <- function() {
      half <- (sample.int(count / 2L) - 0.5) / count
      half <- abs(stats::rbinom(length(half), 1L, 0.5) - half)
      c(half, 1 - half)
    }
    theta <- peak$mode + peak$axes %*% t(vapply(quantiles, function(quantile) quantile(shares()), numeric(count)))
    rates <- model$priors[point_hyper_names(model)[-(1:2)]]
    for (k in seq_along(rates)) theta[k + 2L, ] <- rates[[k]][1L] + diff(rates[[k]]) * stats::plogis(theta[k + 2L, ])
    theta[1:2, ] <- exp(theta[1:2, ])
    theta
  }
  hyper <- draw_fields(draw(10000L), point_hyper_names(model), TRUE)
  list(
    summary.hyperpar = hyper$summary, marginals.hyperpar = hyper$marginals, nodes = draw(count),
    diagnostics = list(method = "laplace", converged = peak$converged, advice = "Use `method = \"mcmc\"`.")
  )
}

point_hyper_names <- function(model) setdiff(names(model$priors), "beta")

sample_point_gradients <- function(model, peak, settings, count, threads) {
  spec <- c(model$spec, list(centre = peak$mode, covariance = tcrossprod(peak$axes)))
  run <- run_sampler("gradients/points", spec, settings, threads)
  hyper <- `rownames<-`(run$trace$hyper, point_hyper_names(model))
  nodes <- run$store$states[, round(seq(1, sum(run$stored), length.out = count)), drop = FALSE]
  c(sampled_result(run, user_effects(model, run$trace$beta), hyper, positive = TRUE), list(nodes = nodes))
}

# Each column of `nodes` holds the hyperparameters, and then any censored responses that go with them.
complete_point_gradients <- function(fields, model, threads) {
  own <- seq_along(point_hyper_names(model))
  nodes <- fields$nodes
  fields$nodes <- NULL
  each <- most_gradient_draws %/% ncol(nodes)
  node <- function(values) list(theta = values[own], start = if (length(values) > length(own)) values[-own])
  model$spec[c("nodes", "each")] <- list(apply(nodes, 2L, node, simplify = FALSE), each)
  draws <- matrix(
    engine("gradients/complete", c(model$spec, list(seed = draw_seed())), threads), ncol = each * ncol(nodes)
  )
  fixed <- seq_len(nrow(draws)) <= ncol(model$rows$x)
  model$spec$hidden <- draws[!fixed, ]
  model$hyper <- `rownames<-`(nodes[own, rep(seq_len(ncol(nodes)), each = each)], point_hyper_names(model))
  model$tau2 <- model$hyper["tau2", , drop = FALSE]
  if (is.null(fields$summary.fixed)) {
    beta <- user_effects(model, draws[fixed, , drop = FALSE])
    described <- draw_fields(beta, rownames(beta))
    fields[c("summary.fixed", "marginals.fixed", ".covariance")] <- list(
      described$summary, described$marginals, stats::cov(t(beta))
    )
  }
  c(fields, list(.model = model))
}

# The `draws` and `mean` of one derivative, or the draws of the norm of two, averaged within each `group` of rows.
# Each derivative has that of the trend, as its design `x` and `offset`.
point_field <- function(model, rows, group, derivatives, threads) {
  planar <- if (is.null(rows$points)) model$planar else planar_coordinates(rows$points, model$points)
  known <- unlist(lapply(derivatives, function(own) own$offset + own$x %*% model$effects$centre))
  targets <- list(
    places = planar[rows$place[match(seq_len(max(group)), group)], , drop = FALSE], counts = tabulate(group),
    times = rows$at[order(group)],
    derivatives = lapply(derivatives, function(own) replace(own, "x", list(own$x %*% model$effects$basis)))
  )
  out <- engine("gradients/surface", c(model$spec, list(targets = targets, seed = draw_seed())), threads)
  draws <- out$draws + known
  if (length(derivatives) == 1L) return(list(draws = draws, mean = out$mean + known))
  first <- seq_len(max(group))
  list(draws = sqrt(draws[first, , drop = FALSE]^2 + draws[-first, , drop = FALSE]^2))
}

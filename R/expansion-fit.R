# Fits a dimension expansion: starting values, the path of penalties, and cross-validation.
#
# The engine works with a mean distance and a mean semivariance of one, so that no setting depends on the units.

# Returns the variogram's `model` and `phi`, the stations' `points`, planar `xy` and hidden `z`, and the `lambda` used.
expand_dimensions <- function(points, semivariances, options) {
  check_network_size(points, 4L)
  xy <- planar_coordinates(points)
  options <- expansion_options(options, xy)
  problem <- expansion_problem(xy, semivariances, options)
  stationary <- stationary_expansion(problem)
  start <- expansion_start(problem, options$dimensions)
  lambdas <- if (is.null(options$lambda)) default_lambdas(problem, start, stationary) else options$lambda / problem$unit
  path <- expansion_path(problem, start, stationary, lambdas)
  cv <- if (length(lambdas) > 1L) {
    data.frame(
      lambda = lambdas * problem$unit, rmse = problem$height * expansion_errors(problem, path, options$folds),
      dimensions = vapply(path, function(fit) ncol(fit$z), 0L)
    )
  }
  # Of equal errors, the simplest model is taken.
  best <- if (is.null(cv)) 1L else max(which(cv$rmse <= min(cv$rmse) * (1 + 1e-6)))
  fit <- path[[best]]
  list(
    model = options$model, phi = c(nugget = problem$height, sill = problem$height, range = problem$length) * fit$phi,
    points = points, xy = xy, z = `colnames<-`(fit$z * problem$length, sprintf("z%d", seq_len(ncol(fit$z)))),
    lambda = lambdas[best] * problem$unit, loss = fit$loss * problem$unit * problem$length, cv = cv,
    converged = as.logical(fit$converged), rounds = fit$rounds
  )
}

expansion_options <- function(options, xy) {
  options$lambda <- check_lambdas(options$lambda)
  room <- if (options$model == "spherical") 3L - ncol(xy) else nrow(xy) - 1L
  options$dimensions <- options$dimensions %||% min(room, 3L)
  check_count(options$dimensions, "dimensions", 0L, 10L)
  if (options$dimensions > room) {
    abort("argument", "`dimensions` can be at most ", room, " for this model and these stations.")
  }
  if (length(options$lambda) == 1L) refuse_unused(options["folds"], "with one `lambda`")
  options$folds <- options$folds %||% if (nrow(xy) > 30L) 10L else nrow(xy)
  check_count(options$folds, "folds", 2L, nrow(xy))
  if (nrow(xy) - ceiling(nrow(xy) / options$folds) < 3L) abort("argument", "`folds` leaves too few stations. Raise it.")
  options
}

check_lambdas <- function(lambda) {
  if (is.null(lambda)) return(NULL)
  if (!is.numeric(lambda) || !length(lambda) || !isTRUE(all(lambda >= 0))) {
    abort("argument", "`lambda` must hold numbers, 0 or more.")
  }
  sort(unique(lambda))
}

# `unit` turns the engine's lambda into the user's.
expansion_problem <- function(xy, semivariances, options) {
  diag(semivariances) <- NA
  lonely <- which(rowSums(!is.na(semivariances)) < 3L)
  if (length(lonely)) {
    abort("data", "Too few pairs: station ", lonely[1L], " shares 3 or more times with fewer than 3 others. Remove it.")
  }
  if (options$method == "gls" && sum(is.na(semivariances)) > nrow(xy)) {
    abort("data", "`method = \"gls\"` needs every pair of stations to share 3 or more times. Use \"wls\".")
  }
  distances <- plane_distances(xy)
  span <- mean(distances[upper.tri(distances)])
  height <- mean(semivariances, na.rm = TRUE)
  if (height <= 0) abort("data", "The stations do not differ from one another, so there is no variogram to fit.")
  spec <- c(options[c("model", "method", "penalty")], list(
    size = nrow(xy), distances = distances / span, semivariances = semivariances / height,
    longest = 100 * max(distances) / span, tolerance = 1e-5
  ))
  unit <- (if (options$method == "ols") height^2 else 1) / span
  list(spec = spec, xy = xy / span, length = span, height = height, unit = unit, threads = options$threads)
}

expansion_job <- function(fit, lambda, sites = seq_len(nrow(fit$z))) {
  list(phi = fit$phi, z = fit$z[sites, , drop = FALSE], lambda = if (ncol(fit$z)) lambda else 0, sites = sites)
}

# `...` replaces settings of the problem.
run_expansions <- function(problem, jobs, ...) {
  spec <- utils::modifyList(problem$spec, list(...))
  fits <- engine("network/expand", c(spec, list(jobs = jobs)), problem$threads)
  Map(function(fit, job) {
    fit$z <- active_dimensions(matrix(fit$z, length(job$sites)), spec$penalty)
    c(fit, job["lambda"])
  }, fits, jobs)
}

# The group penalty is least on principal axes. What it has shrunk to almost nothing is then set to zero.
active_dimensions <- function(z, penalty) {
  if (!ncol(z)) return(z)
  if (penalty == "group") {
    axes <- svd(scale(z, scale = FALSE))
    z <- sweep(axes$u, 2L, axes$d * apply(axes$u, 2L, function(u) sign(u[which.max(abs(u))])), "*")
  } else {
    z[abs(z) < 1e-4] <- 0
  }
  z[, colMeans(z^2) > 1e-6, drop = FALSE]
}

least_objective <- function(fits) fits[[which.min(vapply(fits, `[[`, 0, "objective"))]]

stationary_expansion <- function(problem) {
  none <- matrix(0, problem$spec$size, 0L)
  starts <- lapply(c(0.3, 1, 3), function(range) list(phi = c(0.1, 0.9 * max(range, 1), range), z = none))
  least_objective(run_expansions(problem, lapply(starts, expansion_job, 0)))
}

# No column can grow from zero, so the path begins with a nearly free fit. Its starts are the classical scalings of
# what distance leaves unexplained under several ranges, and small random values.
expansion_start <- function(problem, dimensions) {
  size <- problem$spec$size
  g <- problem$spec$semivariances
  g[is.na(g)] <- 1
  start <- function(range, noise) {
    sill <- 1.05 * max(g) * max(range, 1)
    implied <- range * (-log1p(-g / sill))^(if (problem$spec$model == "gaussian") 0.5 else 1)
    squares <- `diag<-`(implied^2 - problem$spec$distances^2, 0)
    axes <- eigen(-scale(t(scale(squares, scale = FALSE)), scale = FALSE) / 2, symmetric = TRUE)
    kept <- seq_len(dimensions)
    z <- axes$vectors[, kept, drop = FALSE] * rep(sqrt(pmax(axes$values[kept], 0.01)), each = size)
    list(phi = c(0.02, sill, range), z = if (noise) 0 * z + stats::rnorm(length(z), sd = noise) else z)
  }
  starts <- Map(start, c(1, 2, 4, 2, 2, 2), c(0, 0, 0, 0.1, 0.2, 0.4))
  jobs <- lapply(starts, expansion_job, 1e-5 * size^1.5)
  least_objective(run_expansions(problem, jobs, method = "ols", penalty = "group", tolerance = 1e-4))
}

# At the top of the grid, the start's penalty equals the stationary model's whole loss.
default_lambdas <- function(problem, start, stationary) {
  if (!ncol(start$z)) return(Inf)
  size <- if (problem$spec$penalty == "group") sum(sqrt(colSums(start$z^2))) else sum(abs(start$z))
  c(stationary$loss / size * 10^seq(-3.5, 0, by = 0.5), Inf)
}

# The stationary model is a local minimum for every lambda, and is taken where it is the lower.
expansion_path <- function(problem, start, stationary, lambdas) {
  jobs <- lapply(lambdas[is.finite(lambdas)], expansion_job, fit = start)
  fits <- if (length(jobs)) run_expansions(problem, jobs)
  better <- function(fit) if (ncol(fit$z) && fit$objective < stationary$objective) fit else stationary
  c(lapply(fits, better), if (any(is.infinite(lambdas))) list(stationary))
}

# For each fit, the error in the semivariances between stations left out and the rest.
expansion_errors <- function(problem, path, folds) {
  sites <- seq_len(problem$spec$size)
  held <- split(sites, if (folds < length(sites)) sample(rep_len(seq_len(folds), length(sites))) else sites)
  errors <- function(fit, out) {
    known <- problem$xy[-out, , drop = FALSE]
    new <- problem$xy[out, , drop = FALSE]
    distances <- plane_distances(cbind(new, thin_plate(known, fit$z, new)), cbind(known, fit$z))
    problem$spec$semivariances[out, -out] - expanded_semivariance(c(fit, problem$spec["model"]), distances)
  }
  vapply(path, function(fit) {
    jobs <- lapply(unname(held), function(out) expansion_job(fit, fit$lambda, sites[-out]))
    sqrt(mean(unlist(Map(errors, run_expansions(problem, jobs, tolerance = 1e-3), held))^2, na.rm = TRUE))
  }, 0)
}

expanded_semivariance <- function(expansion, distances) {
  h <- distances / expansion$phi[[3L]]
  rise <- switch(expansion$model,
    exponential = -expm1(-h), gaussian = -expm1(-h^2), spherical = 1.5 * pmin(h, 1) - 0.5 * pmin(h, 1)^3
  )
  expansion$phi[[1L]] * (distances > 0) + expansion$phi[[2L]] * rise
}

# The planar and hidden coordinates of any points. Those of fitted stations are returned exactly.
expanded_coordinates <- function(expansion, points) {
  xy <- planar_coordinates(points, expansion$points)
  places <- cbind(xy, thin_plate(expansion$xy, expansion$z, xy))
  site <- station_at_places(expansion$points, points)
  places[!is.na(site), ] <- cbind(expansion$xy, expansion$z)[site[!is.na(site)], ]
  `colnames<-`(places, c(colnames(xy) %||% sprintf("x%d", seq_len(ncol(xy))), colnames(expansion$z)))
}

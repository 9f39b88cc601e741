# Voronoi partition models: where their centres may lie, their covariates and splines, and their summaries.

fit_voronoi <- function(problem) {
  check_cluster_size(problem$areas, 12000L, "areas", problem$model)
  regression <- problem$family == "gaussian" || ncol(problem$x) > 0L
  control <- voronoi_options(problem, regression)
  sites <- cluster_sites(problem)
  columns <- voronoi_columns(problem, control)
  units <- voronoi_units(problem)
  spec <- c(
    cluster_spec(problem, if (problem$family == "poisson") units$scale else 1, columns$x),
    voronoi_space(problem, sites, control$centres), control[c("most", "shape", "variance", "noise")],
    list(sets = columns$sets), units[c("base", "offset")]
  )
  if (problem$family == "gaussian") spec$y <- (problem$y - units$shift) / units$scale
  run <- run_cluster_sampler(problem, "voronoi", spec)
  if (problem$family == "gaussian") run <- in_gaussian_units(run, units$scale, sum(problem$observed))
  hyper <- rbind(run$trace$count, if (regression || length(control$shape) == 2L) run$trace$hyper)
  rownames(hyper) <- c("Tiles", if (regression) "SD within tiles" else "Shape of the levels")[seq_len(nrow(hyper))]
  linear <- if (regression) run$trace$effects[seq_along(problem$spread), , drop = FALSE]
  risks <- units$shift + units$scale * run$store$risk
  fields <- sampled_clusters(problem, run, hyper, linear, risks, mean(run$trace$hyper^2))
  c(fields, if (regression) voronoi_covariates(problem, columns, run$trace$effects), list(
    heading = paste("A Voronoi partition, by", if (is.null(sites)) "steps in the graph" else "distance"),
    membership = central_partition(problem, fields), .sizes = sites$sizes,
    .notes = if (problem$family == "poisson") centre_note(units$scale)
  ))
}

voronoi_options <- function(problem, regression) {
  if (regression) refuse_cluster_options(problem, "shape", "with covariates or a Gaussian response")
  if (!regression) refuse_cluster_options(problem, c("variance", "noise"), "for counts without covariates")
  if (!ncol(problem$x)) refuse_cluster_options(problem, c("select", "splines"), "without covariates")
  gaussian <- problem$family == "gaussian"
  if (gaussian) refuse_cluster_options(problem, "centre", "with a Gaussian response")
  with_cluster_defaults(
    problem, centres = "sites", most = problem$areas, shape = 1, select = FALSE,
    variance = if (gaussian) 10 else 2.5^2, noise = rep(if (gaussian) 0.01 else 1e-5, 2L)
  )
}

# Fitted values are `shift + scale *` the engine's. `base` and `offset` centre the prior of a count's level.
voronoi_units <- function(problem) {
  units <- list(shift = 0, scale = 1, base = c(1, 1), offset = 0)
  if (problem$family == "poisson") return(replace(units, "scale", cluster_centre(problem)))
  y <- (problem$y - problem$shift)[problem$observed]
  if (problem$family == "gaussian") {
    if (!isTRUE(stats::sd(y) > 0)) abort("data", "The response is constant, so there is nothing to partition.")
    return(replace(units, c("shift", "scale"), list(problem$shift + mean(y), stats::sd(y))))
  }
  p <- problem$control[["centre"]] %||% ((sum(y) + 0.5) / (sum(problem$size[problem$observed]) + 1))
  if (p >= 1) abort("argument", "`control.clusters$centre` must be a probability for a binomial response.")
  replace(units, c("base", "offset"), list(c(p, 1 - p) / min(p, 1 - p), stats::qlogis(p)))
}

in_gaussian_units <- function(run, scale, observations) {
  run$trace[c("hyper", "effects")] <- lapply(run$trace[c("hyper", "effects")], `*`, scale)
  run$store$noise <- scale * run$store$noise
  run$trace$deviance <- run$trace$deviance + 2 * observations * log(scale)
  run$pointwise[, c(1L, 3L, 4L)] <- run$pointwise[, c(1L, 3L, 4L)] - log(scale)
  run
}

voronoi_space <- function(problem, sites, centres) {
  if (is.null(sites)) {
    if (centres == "region") abort("argument", "`centres = \"region\"` needs `coords` or polygons.")
    return(list(graph = problem$map))
  }
  middle <- colMeans(sites$xy)
  extent <- max(abs(t(sites$xy) - middle))
  if (extent == 0) abort("data", "All areas have the same coordinates. Check `coords`.")
  places <- if (centres == "sites") sites$xy else region_places(sites, min(max(4L * problem$areas, 2500L), 16000L))
  list(sites = (t(sites$xy) - middle) / extent, places = (t(places) - middle) / extent)
}

# A fine grid within the polygons, or over the box that holds the sites.
region_places <- function(sites, count) {
  if (is.null(sites$polygons)) return(covering_grid(sites, count)$xy)
  box <- matrix(sf::st_bbox(sites$polygons), 2L, byrow = TRUE)
  filled <- max(sum(sites$sizes) / prod(box[2L, ] - box[1L, ]), 0.02)
  grid <- covering_grid(list(xy = box), count / filled)$xy
  inside <- lengths(sf::st_intersects(sf::st_as_sf(as.data.frame(grid), coords = 1:2), sites$polygons)) > 0L
  if (!any(inside)) abort("data", "The polygons cover too little of their box. Use `centres = \"sites\"`.")
  planar_coordinates(replace(sites$points, "xy", list(grid[inside, , drop = FALSE])), sites$points)
}

# The covariates, then the centred hinges of each spline. `owner` is each column's covariate, and the columns of one of
# the `sets` share a prior on how many of them are in.
voronoi_columns <- function(problem, control) {
  x <- problem$x
  owner <- seq_len(ncol(x))
  sets <- rep(as.double(control$select), ncol(x))
  for (name in control[["splines"]]) {
    k <- match(name, colnames(problem$x))
    if (is.na(k)) abort("argument", "`splines` must name covariates among ", enumerate(names(problem$spread)), ".")
    seen <- x[problem$observed, k]
    knots <- setdiff(stats::quantile(seen, 1:11 / 12, type = 1L), range(seen))
    if (!length(knots)) abort("data", "`", name, "` has too few distinct values for a spline.")
    hinges <- pmax(outer(x[, k], knots, "-"), 0)
    x <- cbind(x, sweep(hinges, 2L, colMeans(hinges[problem$observed, , drop = FALSE])))
    owner <- c(owner, rep(k, length(knots)))
    sets <- c(sets, rep(k + 1, length(knots)))
  }
  list(x = x, owner = owner, sets = sets)
}

# Each spline's centred curve, and the probability that each covariate is in the model.
voronoi_covariates <- function(problem, columns, draws) {
  names <- stats::setNames(seq_along(problem$spread), colnames(problem$x))
  own_draws <- function(k) draws[columns$owner == k, , drop = FALSE]
  curve <- function(k) {
    sorted <- order(problem$x[, k])
    sorted <- sorted[!duplicated(problem$x[sorted, k])]
    rows <- sorted[unique(round(seq(1, length(sorted), length.out = 100L)))]
    values <- columns$x[rows, columns$owner == k, drop = FALSE] %*% own_draws(k)
    with_id(summarise_draws(values, problem$quantiles), problem$centres[[k]] + problem$spread[[k]] * problem$x[rows, k])
  }
  list(
    summary.random = lapply(names[tabulate(columns$owner, length(names)) > 1L], curve),
    inclusion = if (any(columns$sets > 0)) vapply(names, function(k) mean(colSums(own_draws(k) != 0) > 0), 0)
  )
}

# The sampled partition that is closest to the others, in the number of pairs of areas on which they disagree.
central_partition <- function(problem, fields) {
  first <- which(!duplicated(problem$area))
  spaced <- function(count) unique(round(seq(1, ncol(fields$.labels), length.out = count)))
  labels <- fields$.labels[first, spaced(200L), drop = FALSE]
  tiles <- label_incidence(labels)
  shared <- function(k) Matrix::crossprod(label_incidence(labels[, k, drop = FALSE]), tiles)
  loss <- function(k) sum(tabulate(labels[, k])^2) - 2 * sum(shared(k)^2) / ncol(labels)
  candidates <- seq(1L, ncol(labels), 2L)
  best <- candidates[which.min(vapply(candidates, loss, 0))]
  cluster <- labels[, best]
  company <- Matrix::rowSums(tiles * shared(best)[cluster, , drop = FALSE]) / ncol(labels) / tabulate(cluster)[cluster]
  own <- match(problem$area, problem$area[first])
  data.frame(cluster = clusters_by_risk(cluster[own], fields$summary.fitted.values$mean), probability = company[own])
}

# A sparse matrix with a column for each cluster of each draw. The background, label zero, is in none.
label_incidence <- function(labels) {
  inside <- which(labels > 0L)
  sizes <- apply(labels, 2L, max)
  columns <- labels[inside] + (cumsum(sizes) - sizes)[col(labels)[inside]]
  Matrix::sparseMatrix(row(labels)[inside], columns, x = 1, dims = c(nrow(labels), max(sum(sizes), 1L)))
}

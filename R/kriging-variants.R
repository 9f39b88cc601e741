# Predictors that build on kriging: local models, inverse distance, and means over regions.

check_plain_field <- function(task, option) {
  if (task$field$dated || ncol(task$field$y) > 1L) {
    abort("unsupported", "`", option, "` is for one response without times. Remove it.")
  }
}

observed_points <- function(task) points_at(task$field$points, task$stacked$site)

# Each neighbourhood gets its own nugget, sills and ranges, by maximum likelihood from the overall model.
krige_refitting <- function(task, variogram) {
  check_plain_field(task, "refit")
  if (task$neighbours < 20L || task$neighbours == length(task$stacked$y)) {
    abort("argument", "`refit` needs `neighbours`: at least 20, and fewer than all sites.")
  }
  model <- variogram_model(variogram)
  near <- nearest_sites(observed_points(task), task$targets$points, task$neighbours)
  scaled <- grep("^(nugget|sill|range)", names(model$values))
  found <- list(mean = numeric(ncol(near)), variance = numeric(ncol(near)), multiplier = numeric(ncol(near)))
  for (rows in split(seq_len(ncol(near)), apply(near, 2L, paste, collapse = " "))) {
    own <- task
    own$stacked <- lapply(task$stacked, take_rows, near[, rows[1L]])
    own$targets$points <- points_at(task$targets$points, rows)
    own$targets$x <- take_rows(task$targets$x, rows)
    own$targets$offset <- rep_len(task$targets$offset, ncol(near))[rows]
    local <- function(x) utils::modifyList(model, list(values = Map(`*`, model$values[scaled], exp(x))))
    groups <- list(members = seq_len(task$neighbours), ends = task$neighbours)
    deviance <- function(x) -(gaussian_profile(local(x), own$field, own$stacked, groups, TRUE)$value %||% -Inf)
    best <- stats::nlminb(numeric(length(scaled)), deviance, lower = -5, upper = 5, control = list(rel.tol = 1e-6))
    found <- Map(replace, found, list(rows), krige_with(own, local(best$par))[names(found)])
  }
  found
}

inverse_distance <- function(task, model, power) {
  check_plain_field(task, "power")
  check_positive(power, "power")
  if (ncol(task$stacked$x) != 1L || any(task$stacked$x != 1)) {
    abort("unsupported", "Inverse distances assume a constant, unknown mean, as in `y ~ 1`.")
  }
  check_weights_size(max(nrow(task$targets$x), length(task$stacked$y)), length(task$stacked$y))
  distances <- point_distances(task$targets$points, observed_points(task))
  least <- apply(distances, 1L, min)
  weights <- (least / distances)^power
  weights[distances == 0] <- 1
  if (task$neighbours < ncol(weights)) {
    near <- nearest_sites(observed_points(task), task$targets$points, task$neighbours)
    weights <- weights * replace(0 * weights, cbind(c(col(near)), c(near)), 1)
  }
  weights <- weights / rowSums(weights)
  cross <- semivariance_between(task, model, task$targets$points, observed_points(task))
  list(
    mean = c(weights %*% task$stacked$y) + task$targets$offset, weights = weights,
    variance = error_variance(task, model, weights, cross, 0)
  )
}

semivariance_between <- function(task, model, from, to) {
  stretch <- function(points) isotropic_points(model, points, task$field$points)
  model_semivariance(model, point_distances(stretch(from), stretch(to)))
}

# Of any linear predictor, given the targets' mean semivariances to the sites, `cross`, and `within` themselves.
error_variance <- function(task, model, weights, cross, within) {
  sites <- observed_points(task)
  among <- rowSums((weights %*% semivariance_between(task, model, sites, sites)) * weights)
  pmax(2 * rowSums(weights * cross) - among - within + total_sill(model) * (1 - rowSums(weights))^2, 0)
}

average_regions <- function(task, model, found, region) {
  check_plain_field(task, "region")
  if (!is.atomic(region) || length(region) != length(found$mean) || anyNA(region)) {
    abort("argument", "`region` must have a label for each of the ", length(found$mean), " rows of `newdata`.")
  }
  check_weights_size(length(task$stacked$y), length(task$stacked$y))
  groups <- split(seq_along(region), region, drop = TRUE)
  average <- function(x) do.call(rbind, lapply(groups, function(rows) colMeans(take_rows(as.matrix(x), rows))))
  within <- vapply(groups, function(rows) {
    own <- points_at(task$targets$points, rows)
    total <- function(part) sum(semivariance_between(task, model, points_at(own, part), own))
    sum(vapply(split(seq_along(rows), seq_along(rows) %/% 200L), total, 0)) / length(rows)^2
  }, 0)
  weights <- average(found$weights)
  cross <- average(semivariance_between(task, model, task$targets$points, observed_points(task)))
  list(
    mean = c(average(found$mean)), variance = error_variance(task, model, weights, cross, within), weights = weights,
    names = names(groups)
  )
}

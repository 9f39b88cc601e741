# The Gaussian likelihood of measurements under a variogram model.

# Every observed value as one row: its `site`, `period`, `variable`, trend `x` and `y`. Each variable has its own trend.
stack_measurements <- function(field) {
  at <- which(!is.na(field$y), arr.ind = TRUE)
  rows <- at[, 1L]
  stacked <- list(site = field$site[rows], period = field$period[rows], variable = unname(at[, 2L]), y = field$y[at])
  place <- distinct_sites(field$points)$site[stacked$site]
  key <- place + as.double(max(place)) * (stacked$period + field$periods * stacked$variable)
  twice <- anyDuplicated(key)
  if (twice) {
    abort(
      "data", "Rows ", rows[match(key[twice], key)], " and ", rows[twice], " are at one place, which kriging and ",
      "likelihoods cannot take. Average them, name their `time`, or use lagom() with a Matern term."
    )
  }
  c(stacked, list(x = variable_trend(field$x[rows, , drop = FALSE], stacked$variable, ncol(field$y))))
}

variable_trend <- function(x, variable, count) do.call(cbind, lapply(seq_len(count), function(v) x * (variable == v)))

# The part of a spec that the likelihood and kriging share.
gaussian_spec <- function(model, field, stacked) {
  points <- isotropic_points(model, field$points)
  list(
    model = engine_covariance(model, points$longlat), table = cbind(stacked$x, stacked$y),
    sites = engine_sites(points_at(points, stacked$site), if (field$dated) stacked$period, stacked$variable)
  )
}

engine_sites <- function(points, times, variable) {
  c(engine_places(points)[1:2], list(times = times, variable = variable))
}

# The distance over which the correlation falls as much as in one step of time.
model_speed <- function(model) {
  if (is.null(model$values$time.range)) 1e6 * model$values$range else model$values$range / model$values$time.range
}

# All values as one group, or overlapping windows that hold each value about four times.
likelihood_groups <- function(model, field, stacked, neighbours) {
  n <- length(stacked$y)
  if (is.null(neighbours) || neighbours >= n) {
    if (n > most_dense_values) {
      abort("limit", "A full likelihood takes up to 4,000 values, not ", n, ". Set `neighbours`, say to 50.")
    }
    return(list(members = seq_len(n), ends = n))
  }
  xy <- t(engine_places(points_at(field$points, stacked$site))$places)
  places <- list(xy = cbind(xy, if (field$dated) model_speed(model) * stacked$period), longlat = FALSE)
  centres <- unique(round(seq(1, n, length.out = min(n, ceiling(4 * n / neighbours)))))
  members <- nearest_sites(places, points_at(places, centres), neighbours)
  list(members = c(members), ends = neighbours * seq_along(centres))
}

# The log likelihood and the trend's `coefficients` that maximise it; NULL if the covariance is singular.
gaussian_profile <- function(model, field, stacked, groups, restricted = FALSE) {
  sums <- engine("geostatistics/likelihood", c(gaussian_spec(model, field, stacked), groups))
  if (is.null(sums)) return(NULL)
  p <- ncol(stacked$x)
  root <- tryCatch(chol(sums$products), error = function(e) NULL)
  if (is.null(root)) return(NULL)
  count <- length(groups$members) - if (restricted) p else 0
  deviance <- count * log(2 * pi) + sums$log.determinant + root[p + 1L, p + 1L]^2 +
    if (restricted) 2 * sum(log(diag(root)[seq_len(p)])) else 0
  list(value = -deviance / 2, coefficients = if (p) backsolve(root, root[, p + 1L], k = p) else numeric())
}

maximise_likelihood <- function(space, variogram, fitting) {
  field <- attr(variogram, "field")
  if (!has_sill(space$model(space$start))) check_constant_trend(field$x)
  stacked <- stack_measurements(field)
  # Residuals keep the cross products well conditioned, and leave the likelihood as it is.
  stacked$y <- field$residuals[!is.na(field$y)]
  start <- space$start
  if (length(start) && sum(variogram$dist > 0) >= length(start)) {
    rough <- least_squares_fit(space, variogram, TRUE)$par
    start <- ifelse(space$owner == "nugget" & space$lower == 0, pmax(rough, 0.02), rough)
  }
  groups <- likelihood_groups(space$model(start), field, stacked, fitting$neighbours)
  if (length(groups$ends) > 1L && fitting$method == "reml") {
    abort("unsupported", "Local windows have no restricted likelihood. Use `method = \"ml\"`.")
  }
  criterion <- function(model) {
    -(gaussian_profile(model, field, stacked, groups, fitting$method == "reml")$value %||% NA)
  }
  scores <- vapply(list(start, space$start), function(x) criterion(space$model(x)), 0)
  found <- search_models(space, criterion, list(if (isTRUE(scores[1L] < scores[2L])) start else space$start))
  c(found, list(facts = list(local = length(groups$ends) > 1L, count = length(stacked$y), trend = ncol(stacked$x))))
}

check_constant_trend <- function(x) {
  if (!ncol(x) || max(abs(qr.resid(qr(x), rep(1, nrow(x))))) > 1e-8) {
    abort("unsupported", "A model without a sill needs an unknown mean. Keep the intercept in `formula`.")
  }
}

generalised_residuals <- function(model, field) {
  stacked <- stack_measurements(field)
  groups <- likelihood_groups(model, field, stacked, if (length(stacked$y) > most_dense_values) 200L)
  profile <- gaussian_profile(model, field, stacked, groups) %||%
    abort("numerical", "The sites' covariance matrix is singular. Free the nugget, or use `trend = \"ols\"`.")
  replace(field$y, !is.na(field$y), stacked$y - stacked$x %*% profile$coefficients)
}

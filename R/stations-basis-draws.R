# Joint draws from the temporal-basis model, given all its data and its parameters.

# Like site_field_draws(). The coefficient fields are drawn at the stations and kriged to the places, and then so is
# what they leave at each time.
basis_draws <- function(model, targets, type, count, reduce = identity) {
  places <- nrow(targets$places$xy)
  if (places > 5000L) abort("limit", "Joint draws allow 5,000 places. Use fewer, or a summary.")
  size <- dim(model$own)
  check_station_memory(
    3 * count * (length(targets$place) + (size[1L] + places) * size[2L]) + 5 * places^2,
    "Ask for fewer `draws` or rows."
  )
  basis <- extended_basis(model, max(targets$period))
  left <- model$panel - tcrossprod(basis_means(model, model$covariates, model$alpha), model$basis)
  normals <- matrix(stats::rnorm(prod(size, count)), ncol = count)
  spec <- c(panel_spec(model, left), list(points = model$theta, normals = normals))
  stacked <- engine("stations/coefficients", spec, threads = 1L)
  fields <- lapply(seq_len(size[2L]), function(j) stacked[(j - 1L) * size[1L] + seq_len(size[1L]), , drop = FALSE])
  theta <- matrix(model$theta, 3L)
  apart <- list(
    stations = model$distances, across = point_distances(model$stations$points, targets$places),
    places = point_distances(targets$places)
  )
  curves <- basis[targets$period, , drop = FALSE]
  x <- rowSums(basis_means(model, targets$x, model$alpha) * curves) + targets$offset
  for (j in seq_along(fields)) {
    own <- kriged_field_draws(fields[[j]], theta[, j + 1L], apart, seq_len(size[1L]), seq_len(places), lasting = TRUE)
    x <- x + curves[, j] * own[targets$place, , drop = FALSE]
  }
  for (rows in split(seq_along(targets$place), targets$period)) {
    t <- targets$period[rows[1L]]
    values <- if (t <= ncol(left)) left[, t] else rep(NA_real_, size[1L])
    seen <- which(!is.na(values))
    residuals <- (values - Reduce(`+`, Map(`*`, fields, basis[t, ])))[seen, , drop = FALSE]
    used <- unique(targets$place[rows])
    own <- kriged_field_draws(residuals, theta[, 1L], apart, seen, used, lasting = FALSE)
    x[rows, ] <- x[rows, ] + own[match(targets$place[rows], used), ]
  }
  reduce(station_outcomes(unname(x), model, type, theta[1L, 1L]))
}

# Draws of an exponential field at `places`, given each column of its `values` at `stations`. `theta` is its nugget,
# sill and decay. A `lasting` nugget belongs to the field; any other is measurement error.
kriged_field_draws <- function(values, theta, apart, stations, places, lasting) {
  covariance <- function(d, nugget) theta[2L] * exp(-theta[3L] * d) + nugget * theta[1L] * (d == 0)
  left <- covariance(apart$places[places, places, drop = FALSE], lasting)
  mean <- 0
  if (length(stations)) {
    root <- chol(covariance(apart$stations[stations, stations, drop = FALSE], TRUE))
    white <- backsolve(root, covariance(apart$across[stations, places, drop = FALSE], lasting), transpose = TRUE)
    mean <- crossprod(backsolve(root, white), values)
    left <- left - crossprod(white)
  }
  # At a station nothing may be left, so a trace of variance keeps the matrix factorable.
  root <- chol(left + diag(1e-9 * sum(theta[1:2]), length(places)))
  mean + crossprod(root, matrix(stats::rnorm(length(places) * ncol(values)), length(places)))
}

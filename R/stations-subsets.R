# Predictions of the temporal-basis model from subsets of its data, and their scores.

#' @rdname station_basis
#' @method predict lagom_basis
#' @export
predict.lagom_basis <- function(object, newdata = NULL, type = c("response", "link", "observation", "imputed"),
                                neighbours = Inf, window = Inf, centre = c("covariates", "station"), leave.out = FALSE,
                                quantiles = c(0.025, 0.5, 0.975), draws = NULL, aggregate = NULL, ...) {
  check_no_dots("predict() of the temporal-basis model", ...)
  type <- station_type(type, newdata)
  if (!identical(neighbours, Inf)) check_count(neighbours, "neighbours", least = 0L)
  if (!identical(window, Inf)) check_count(window, "window", least = 0L)
  centre <- match_choice(centre, c("covariates", "station"), "centre")
  check_flag(leave.out, "leave.out")
  quantiles <- summary_quantiles(quantiles, draws, !missing(quantiles))
  model <- object$.model
  targets <- station_newdata(model, newdata)
  if (!is.null(draws) || !is.null(aggregate)) {
    if (any(neighbours < Inf, window < Inf, centre != "covariates", leave.out)) {
      abort("argument", "Draws use all the data. Remove `neighbours`, `window`, `centre` and `leave.out`.")
    }
    draw <- function(count, reduce = identity) basis_draws(model, targets, type, count, reduce)
    targets$segments <- list(number = 1L)
    return(if (is.null(aggregate)) draw(draws) else aggregate_stations(draw, targets, aggregate, draws, quantiles))
  }
  predictor <- if (leave.out) left_out_moments else subset_moments
  moments <- predictor(model, targets, neighbours, window, centre)
  back <- station_transforms[[if (type == "link") "none" else model$transform]][[2L]]
  cbind(station_summary(moments, type, model$transform, quantiles, model$y), baseline = back(moments$baseline))
}

# Like site_field_moments(), with the `baseline` that the mean alone gives.
subset_moments <- function(model, targets, neighbours, window, centre) {
  size <- 3 * nrow(model$panel) * nrow(targets$places$xy) + 4 * max(targets$period)
  check_station_memory(size * ncol(model$basis), "Predict fewer places or times at once.")
  basis <- extended_basis(model, max(targets$period))
  means <- basis_means(model, model$covariates, model$alpha)
  own <- basis_means(model, targets$x, model$alpha)
  if (centre == "station") {
    known <- !is.na(model$own[, 1L])
    means[known, ] <- model$own[known, ]
    site <- fitted_sites(targets$places, model$stations$points)[targets$place]
    rows <- which(known[site])
    own[rows, ] <- model$own[site[rows], ]
  }
  baseline <- rowSums(own * basis[targets$period, , drop = FALSE]) + targets$offset
  across <- point_distances(model$stations$points, targets$places)
  spec <- c(
    panel_spec(model, model$panel - tcrossprod(means, model$basis), basis),
    chosen_subsets(model$panel, across, targets, neighbours, window),
    list(points = model$theta, across = across, place = targets$place, time = targets$period)
  )
  out <- engine("stations/subsets", spec, model$threads %||% thread_count(NULL))
  list(mean = baseline + out$mean, variance = out$variance, nugget = model$theta[[1L]], baseline = baseline)
}

# The distinct `sets` of stations, and each row's `set` and run of times.
chosen_subsets <- function(panel, across, targets, neighbours, window) {
  last <- ncol(panel)
  usable <- which(rowSums(!is.na(panel)) > 0)
  nearest <- function(place) sort(usable[order(across[usable, place])[seq_len(neighbours)]])
  own <- if (neighbours >= length(usable)) rep(list(usable), ncol(across)) else lapply(seq_len(ncol(across)), nearest)
  sets <- unique(c(list(integer()), own))
  future <- targets$period > last
  from <- pmax(pmin(targets$period, last + 1) - window, 1)
  to <- pmin(targets$period + window, last)
  set <- match(own, sets)[targets$place]
  empty <- set == 1L | (future & window == 0)
  list(
    sets = lapply(sets, function(stations) list(stations = stations)), set = replace(set, empty, 1L),
    from = replace(from, empty, 1), to = replace(to, empty, 1)
  )
}

# Rows at a fitted station are predicted from a model that lacks its data.
left_out_moments <- function(model, targets, neighbours, window, centre) {
  site <- fitted_sites(targets$places, model$stations$points)[targets$place]
  groups <- split(seq_along(site), replace(site, is.na(site), 0L))
  parts <- Map(function(rows, station) {
    used <- unique(targets$place[rows])
    own <- list(
      places = replace(targets$places, "xy", list(targets$places$xy[used, , drop = FALSE])),
      place = match(targets$place[rows], used), period = targets$period[rows], x = targets$x[rows, , drop = FALSE],
      offset = if (length(targets$offset) > 1L) targets$offset[rows] else targets$offset
    )
    subset_moments(if (station) without_station(model, station) else model, own, neighbours, window, centre)
  }, groups, as.integer(names(groups)))
  at <- order(unlist(groups, use.names = FALSE))
  gather <- function(name) unlist(lapply(parts, `[[`, name), use.names = FALSE)[at]
  c(lapply(stats::setNames(nm = c("mean", "variance", "baseline")), gather), list(nugget = model$theta[[1L]]))
}

without_station <- function(model, station) {
  model$panel[station, ] <- model$own[station, ] <- NA
  if (model$method == "stepwise") return(replace(model, "alpha", list(regress_coefficients(model, model$own))))
  problem <- basis_likelihood(model, model$panel, model$alpha, model$beta)
  parts <- problem$likelihood(cbind(model$theta))
  found <- integrate_coefficients(parts$products, c(parts$centre), problem$coefficients)
  replace(model, "alpha", list(c(problem$coefficients$back %*% found$mean)))
}

#' @rdname station_basis
#' @method lagom_scores lagom_basis
#' @export
lagom_scores.lagom_basis <- function(object, observed, # nolint: object_name_linter.
                                     point = c("median", "mean"), level = 0.95, by = NULL,
                                     neighbours = Inf, window = Inf, ...) {
  if (missing(observed)) abort("argument", "`observed` must give the held-out rows.")
  if (!is.numeric(neighbours) || !is.numeric(window) || !length(neighbours) || !length(window)) {
    abort("argument", "`neighbours` and `window` must hold whole numbers, or Inf.")
  }
  labelled <- function(predictor, neighbours, window, scores) data.frame(predictor, neighbours, window, scores)
  score <- function(neighbours, window, predictor = "subset") {
    options <- c(list(neighbours = neighbours, window = window), list(...))
    if (predictor == "mean") options$draws <- NULL
    scores <- do.call(function(...) lagom_scores.default(object, observed, point, level, by, ...), options)
    labelled(predictor, neighbours, window, scores)
  }
  tried <- expand.grid(neighbours = neighbours, window = window)
  rows <- c(Map(score, tried$neighbours, tried$window), list(score(0, 0, "mean")))
  copies <- nearest_copies(object$.model, observed)
  values <- replace(held_out_response(object, observed), is.na(copies), NA)
  if (!all(is.na(values))) {
    rows <- c(rows, list(labelled("nearest", 1, 0, lagom_scores(copies, values, by = column_or_values(by, observed)))))
  }
  do.call(rbind, rows)
}

# The response at the nearest other station, at each row's time.
nearest_copies <- function(model, newdata) {
  targets <- station_newdata(model, newdata)
  across <- point_distances(model$stations$points, targets$places)
  across[across == 0 | rowSums(!is.na(model$panel)) == 0] <- Inf
  period <- replace(targets$period, targets$period > ncol(model$panel), NA)
  station_matrix(model$stations, model$y)[cbind(apply(across, 2L, which.min)[targets$place], period)]
}

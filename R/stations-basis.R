#' The temporal-basis model for stations
#'
#' `lagom_stations(model = "basis")` describes each station's series by a few shared curves, whose coefficients vary
#' smoothly in space. It suits long seasonal records, such as monthly rainfall.
#'
#' The model is `y(s, t) = sum_j beta_j(s) f_j(t) + e(s, t)`. Each coefficient field `beta_j` is Gaussian with the mean
#' `x_j(s)' alpha_j`, where the covariates of `formula` must be constant within a station. `e` is independent in time.
#' Each of these fields has its own covariance `sill * exp(-decay * distance)` and `nugget`. The curves, and so the
#' fields, are named `level` (a constant), `sin1`, `cos1` and so on, and `trend1` and so on; `e` is `residual`.
#'
#' A trend is a leading singular vector of what the level and seasons leave at each station, with the gaps filled in. It
#' is smoothed, has unit variance and a positive mean loading, and is then treated as known. In the future it repeats
#' its last `period`, or without one stays at its last value.
#'
#' @section Options:
#' These go in the `...` of [lagom_stations()], with `transform` and `num.threads` as there.
#' * `period`: a number, the steps in a seasonal cycle. By default a year, if the times are dates that span two years.
#' * `harmonics`: a whole number, the pairs of sines and cosines; 1 if there is a period.
#' * `trends`: a whole number, 1 by default. `df`: a number, the degrees of freedom of their smoothing splines; by
#'   default a twelfth of the number of steps, within 4 and 100. `Inf` leaves them unsmoothed.
#' * `select`: `TRUE` to choose each field's terms by the BIC of regressions of the stations' own coefficients, among
#'   all subsets of the formula's terms that keep the main effects of their interactions. Or a list of formulas by
#'   field, such as `list(sin1 = ~ lat)`; other fields keep every term.
#' * `method`: text. `"laplace"` finds the posterior mode from the exact likelihood, gaps included. It reports a skewed
#'   normal approximation there, and `alpha` given the mode. `"stepwise"` regresses each station on the curves, then
#'   those coefficients on the covariates, and fits variograms to both sets of residuals by weighted least squares.
#' * `prior`, `fixed`: as in [lagom_stations()], by kind (`nugget`) or by field (`nugget.level`). The default scales
#'   come from the stepwise fit. `fixed = list(nugget = 0)` removes the nuggets, and is the one use that `"stepwise"`
#'   has.
#' * `bootstrap`, `block`: whole numbers, for the standard errors of `"stepwise"`: 200 resamples of runs of `block`
#'   steps, by default one period. They reflect the noise in time, but not the choice of stations.
#'
#' @section Prediction from subsets:
#' `predict()` gives the best linear predictor `E(y*) + Cov(y*, y) Var(y)^-1 (y - E(y))` and its variance, where `y` is
#' the data at the nearest `neighbours` within a `window` of time. The parameters always come from all the data, and are
#' treated as known. The nugget of `e` is measurement error, so only `type = "observation"` includes it. Joint `draws`,
#' and an `aggregate` such as a year's total, use all the data.
#'
#' `lagom_scores()` takes several values of `neighbours` and `window`, and scores each pair. It adds two baselines: the
#' mean alone, and for fitted times a copy of the nearest other station, on the rows where that has a value.
#'
#' @param object A fit of this model.
#' @param newdata,type,quantiles,draws,aggregate As in [predict.lagom_stations()].
#' @param neighbours A whole number or `Inf`: how many of the nearest stations to use. With 0 the mean stands alone.
#' @param window A whole number or `Inf`: the steps to use on each side of a fitted time, or before a forecast.
#' @param centre Text: where `E(y)` comes from. `"covariates"` is the model's own mean. `"station"` takes each known
#'   station's least-squares curve, as Nowak and Welsh do; the variance then ignores the error in those curves.
#' @param leave.out `TRUE` to predict each fitted station without its own data, with `alpha` estimated again.
#' @param observed,point,level,by As in [lagom_scores()].
#' @param ... For `lagom_scores()`, options of `predict()`. Otherwise unused.
#' @return The fit has the fields of [lagom_stations()], and the curves `basis`, the stations' least-squares
#'   `station.coefficients`, the empirical `variograms`, and with `select = TRUE` the table `bic`. A prediction has the
#'   further column `baseline`, the median that the mean alone gives.
#' @references Nowak, G. and Welsh, A. H. (2020). Improved prediction for a spatio-temporal model. *Environmental and
#'   Ecological Statistics* 27.
#' @examples
#' set.seed(1)
#' rain <- data.frame(x = runif(12), y = runif(12), time = rep(1:36, each = 12))
#' storms <- t(chol(exp(-as.matrix(dist(rain[1:12, 1:2]))))) %*% matrix(rnorm(432), 12)
#' rain$wet <- 3 + rain$x + (1 + rain$y) * sinpi(rain$time / 6) + c(storms) + rnorm(432, sd = 0.2)
#' fit <- lagom_stations(wet ~ x + y, rain, model = "basis", period = 12, trends = 0)
#' predict(fit, data.frame(x = 0.5, y = 0.5, time = 36:37))
#' lagom_scores(fit, rain, leave.out = TRUE, neighbours = c(2, 8), window = 0)[1:6]
#' @name station_basis
NULL

fit_station_basis <- function(input, period = NULL, harmonics = NULL, trends = 1L, df = NULL, select = FALSE,
                              transform = "none", prior = NULL, fixed = NULL, method = "laplace", bootstrap = NULL,
                              block = NULL, num.threads = NULL) {
  method <- match_choice(method, c("laplace", "stepwise"), "method")
  check_basis_method(method, prior, fixed, bootstrap, block)
  model <- with_station_panel(station_rows(input, transform, regular = TRUE))
  model$threads <- if (!is.null(num.threads)) thread_count(num.threads)
  model$period <- seasonal_period(period, model$stations$times)
  model$basis <- temporal_basis(model$panel, model$period, harmonics, trends, df)
  check_station_memory(8 * (nrow(model$panel) * ncol(model$basis))^2, "Use fewer `harmonics` or `trends`.")
  model$own <- station_regressions(model$panel, model$basis)
  chosen <- choose_field_covariates(model, input$data, select)
  model[c("columns", "owner")] <- list(unlist(chosen$columns), rep(seq_along(chosen$columns), lengths(chosen$columns)))
  model$nugget <- !identical(as.double(fixed[["nugget"]]), 0)
  steps <- stepwise_fitter(model)
  first <- steps(model$own, rep(1, nrow(model$basis)))
  fields <- switch(method,
    laplace = basis_posterior(model, first, prior, fixed),
    stepwise = bootstrap_steps(model, steps, first, bootstrap, block)
  )
  model[c("method", "theta", "alpha", "beta")] <- list(method, fields$mode, fields$summary.fixed$mean, prior[["beta"]])
  fields[c("basis", "station.coefficients", "variograms")] <- list(model$basis, model$own, first$variograms)
  fields$bic <- chosen$bic
  moments <- subset_moments(model, station_newdata(model, NULL), Inf, Inf, "covariates")
  title <- paste("Temporal-basis model with the curves", toString(colnames(model$basis)))
  finish_station_fit(c("lagom_basis", "lagom_stations"), fields, model, moments, input, title)
}

check_basis_method <- function(method, prior, fixed, bootstrap, block) {
  if (length(fixed) && !is.list(fixed)) abort("argument", "`fixed` must be a list with names.")
  if (method == "laplace" && length(c(bootstrap, block))) {
    abort("argument", "`bootstrap` and `block` need `method = \"stepwise\"`.")
  }
  if (method == "stepwise" && (length(prior) || (length(fixed) && !isTRUE(all.equal(fixed, list(nugget = 0)))))) {
    abort("argument", "The stepwise fit takes no `prior`, and of `fixed` only `list(nugget = 0)`. Use \"laplace\".")
  }
}

# Adds the `panel` of stations by times, the stations' `covariates`, and their `distances`.
with_station_panel <- function(model) {
  stations <- model$stations
  count <- nrow(stations$points$xy)
  if (count < 5L) abort("data", "The temporal-basis model needs at least 5 stations; `data` has ", count, ".")
  if (count > 1000L) abort("limit", "The temporal-basis model allows 1,000 stations. Use `model = \"gpp\"`.")
  model$covariates <- model$x[match(seq_len(count), stations$site), , drop = FALSE]
  apart <- abs(model$x - model$covariates[stations$site, , drop = FALSE])
  moving <- which(apply(apart, 2L, max) > 1e-10 * apply(abs(model$x), 2L, max))
  if (length(moving)) {
    abort("data", "`", names(moving)[1L], "` changes within a station, which this model cannot use. Remove it.")
  }
  model[c("panel", "distances")] <- list(station_matrix(stations, model$z), point_distances(stations$points))
  model
}

seasonal_period <- function(period, times) {
  if (!is.null(period)) {
    if (!is_one_number(period) || period <= 2) abort("argument", "`period` must be one number of steps, above 2.")
    return(period)
  }
  if (!inherits(times, c("Date", "POSIXct"))) return(NULL)
  days <- as.double(difftime(max(times), min(times), units = "days"))
  period <- 365.25 * (length(times) - 1) / days
  if (days < 690 || period < 2.5) NULL else if (period < 13) round(period) else period
}

seasonal_curves <- function(steps, period, harmonics) {
  angles <- 2 * steps %o% seq_len(harmonics) / (period %||% 1)
  curves <- cbind(1, cbind(sinpi(angles), cospi(angles))[, order(rep(seq_len(harmonics), 2L)), drop = FALSE])
  `colnames<-`(curves, c("level", sprintf("%s%d", c("sin", "cos"), rep(seq_len(harmonics), each = 2L))))
}

check_curves <- function(steps, period, harmonics, trends, df) {
  if (harmonics && 2 * harmonics >= (period %||% 0)) {
    abort("argument", "`harmonics` needs a `period` more than twice as large.")
  }
  if (steps < 2 * harmonics + trends + 5) abort("data", "The ", steps, " times are too few for so many curves.")
  valid <- is.numeric(df) && isTRUE(trends & df >= 2 & (df < steps | df == Inf))
  if (!is.null(df) && !valid) {
    abort("argument", "`df` needs `trends`, and must be Inf, or at least 2 and below the ", steps, " steps.")
  }
}

temporal_basis <- function(panel, period, harmonics, trends, df) {
  harmonics <- harmonics %||% length(period)
  check_count(harmonics, "harmonics", least = 0L, most = 10)
  check_count(trends, "trends", least = 0L, most = min(10, nrow(panel) - 1L))
  steps <- ncol(panel)
  check_curves(steps, period, harmonics, trends, df)
  seasons <- seasonal_curves(seq_len(steps), period, harmonics)
  if (!trends) return(seasons)
  left <- panel - tcrossprod(station_regressions(panel, seasons), seasons)
  basis <- cbind(seasons, smooth_trends(left, trends, df %||% min(max(steps / 12, 4), 100)))
  if (qr(basis)$rank < ncol(basis)) abort("argument", "The smoothed trends coincide. Raise `df`, or lower `trends`.")
  basis
}

# The gaps take the values that the leading singular vectors give them, by alternating least squares.
smooth_trends <- function(left, count, df) {
  gaps <- is.na(left)
  left[gaps] <- 0
  loadings <- svd(left, nu = count, nv = 0L)$u
  for (round in seq_len(if (any(gaps)) 30L else 0L)) {
    curves <- crossprod(left, loadings)
    left[gaps] <- tcrossprod(loadings, curves)[gaps]
    loadings <- svd(left %*% curves, nv = 0L)$u
  }
  curves <- crossprod(left, sweep(loadings, 2L, ifelse(colMeans(loadings) < 0, -1, 1), "*"))
  if (any(apply(curves, 2L, stats::sd) < 1e-10)) abort("data", "The seasons leave no trend to find. Lower `trends`.")
  times <- which(colSums(!gaps) > 0)
  smooth <- function(curve) {
    spline <- stats::smooth.spline(times, curve[times], df = df, nknots = min(length(times), ceiling(3 * df) + 4))
    stats::predict(spline, seq_along(curve))$y
  }
  if (is.finite(df)) curves <- apply(curves, 2L, smooth)
  matrix(scale(curves), ncol = count, dimnames = list(NULL, paste0("trend", seq_len(count))))
}

# The curves at steps 1 to `last`, which may lie past the data.
extended_basis <- function(model, last) {
  steps <- seq_len(max(last, nrow(model$basis)))
  lag <- min(round(model$period %||% 1), nrow(model$basis))
  basis <- model$basis[steps - lag * pmax(ceiling((steps - nrow(model$basis)) / lag), 0), , drop = FALSE]
  seasons <- seasonal_curves(steps, model$period, sum(startsWith(colnames(basis), "sin")))
  basis[, colnames(seasons)] <- seasons
  basis
}

panel_spec <- function(model, panel, basis = model$basis) {
  list(y = panel, stations = nrow(panel), basis = t(basis), functions = ncol(basis), distances = model$distances)
}

# All of a problem but its parameters and starts; see station_density().
basis_likelihood <- function(model, panel, alpha, beta) {
  x <- model$covariates[, model$columns, drop = FALSE]
  seen <- rowSums(!is.na(panel)) > 0
  parts <- lapply(split(seq_along(model$owner), model$owner), function(own) orthogonalising(x[seen, own, drop = FALSE]))
  back <- `rownames<-`(stacked_blocks(parts), basis_effect_labels(model))
  left <- panel - tcrossprod(basis_means(model, model$covariates, alpha), model$basis)
  spec <- c(panel_spec(model, left), list(x = x %*% back, owner = model$owner))
  threads <- model$threads %||% thread_count(NULL)
  likelihood <- function(values) {
    # The engine shares its pass over the data among neighbouring points with the same residual field.
    at <- order(values[1L, ], values[2L, ], values[3L, ])
    out <- engine("stations/basis", c(spec, list(points = values[, at])), threads)
    list(
      log.determinant = out$log.determinant[order(at)], products = out$products[, order(at), drop = FALSE],
      centre = matrix(backsolve(back, alpha), length(alpha), length(at))
    )
  }
  list(likelihood = likelihood, coefficients = orthogonal_prior(back, beta))
}

basis_effect_labels <- function(model) {
  paste0(colnames(model$basis)[model$owner], ":", colnames(model$covariates)[model$columns])
}

# The mean of each coefficient field at places with the covariates `x`.
basis_means <- function(model, x, alpha) {
  x[, model$columns, drop = FALSE] %*% (alpha * outer(model$owner, seq_len(ncol(model$basis)), "=="))
}

basis_posterior <- function(model, first, prior, fixed) {
  theta <- matrix(first$theta, 3L)
  total <- theta[1L, ] + theta[2L, ]
  extent <- max(model$distances)
  defaults <- do.call(c, lapply(sqrt(total), station_priors, extent))
  names(defaults) <- names(first$theta)
  if (any(lengths(fixed) > 1L)) {
    abort("argument", "In the temporal-basis model, `fixed` takes one value for each parameter.")
  }
  problem <- basis_likelihood(model, model$panel, first$alpha, prior[["beta"]])
  problem$parameters <- station_parameters(defaults, prior, fixed, zero = "nugget")
  inside <- rbind(pmax(theta[1L, ], 0.05 * total), pmax(theta[2L, ], 0.1 * total), pmin(theta[3L, ], 20 / extent))
  problem$starts <- matrix(inside, dimnames = list(names(defaults), NULL))
  station_posterior(problem, count = 0L)$fields
}

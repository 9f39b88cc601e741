# Prediction from a variogram model.

#' Kriging
#'
#' Predicts from the data and model of a [lagom_variogram()], taking the model as known. A variogram without a model
#' gets the exponential. To carry the uncertainty of the parameters too, fit a Matern term with [lagom()].
#'
#' The formula `y ~ 1` gives ordinary kriging, covariates give universal kriging, and a known `mean` simple kriging.
#' Several responses are cokriged, and data with times are kriged in space and time. Predictions are of a new
#' measurement, nugget included, and so reproduce the data at their own sites. The variogram of a fit predicts its
#' residuals.
#'
#' @param object A result of [lagom_variogram()].
#' @param newdata `sf` points or a data frame, with the coordinates, any time, and the covariates. By default, a grid
#'   over the sites.
#' @param neighbours A whole number: use only this many nearest values. By default all up to 4,000, and else 64.
#' @param mean Numbers: the known mean of each response, or the known coefficients of its trend.
#' @param variable Text: the response to predict; by default the first.
#' @param shifted `TRUE` to cokrige with the other responses shifted to this one's mean, and all weights adding to one.
#' @param lognormal Text. If the response is a logarithm, `"unbiased"` and `"least-squares"` give those predictors of
#'   the value itself, `exp(y + v / 2 - m)` and `exp(y + v / 2 - 2 m)`, with `v` the variance and `m` the multiplier.
#' @param refit `TRUE` to fit the model again to the `neighbours` of each target, for a field that is not stationary.
#' @param power One number: weight by this power of inverse distance instead. The model still gives the error.
#' @param region A vector with a label for each row of `newdata`, or the name of such a column: predict the mean over
#'   each label's rows. Times the region's area, that is its total.
#' @param quantiles Numbers between 0 and 1.
#' @param error Text: the distribution behind the quantiles. `"t"` has the trend's residual degrees of freedom, and
#'   `"unimodal"` gives bounds that hold for any unimodal error.
#' @param weights `TRUE` to attach the matrix `weights`, of targets by observed values, as an attribute.
#' @param x A result of `predict()`.
#' @param engine Text: `"ggplot2"`, the default where installed, or `"base"`.
#' @param ... Unused.
#' @return A data frame with a row for each target or region: the prediction `mean`, its error's `sd`, and the
#'   quantiles. The default grid adds its coordinates. `plot()` maps `mean` and `sd`.
#' @examplesIf requireNamespace("sp", quietly = TRUE)
#' data(meuse, meuse.grid, package = "sp")
#' variogram <- lagom_variogram(log(zinc) ~ sqrt(dist), meuse, model = "exponential")
#' surface <- predict(variogram, meuse.grid)
#' plot(surface, engine = "base")
#' predict(variogram, meuse.grid, region = meuse.grid$soil)
#' @name kriging
#' @method predict lagom_variogram
#' @export
predict.lagom_variogram <- function(object, newdata = NULL, neighbours = NULL, mean = NULL, variable = NULL,
                                    shifted = FALSE, lognormal = c("no", "unbiased", "least-squares"), refit = FALSE,
                                    power = NULL, region = NULL, quantiles = c(0.025, 0.5, 0.975),
                                    error = c("normal", "t", "unimodal"), weights = FALSE, ...) {
  check_no_dots("predict()", ...)
  for (name in c("shifted", "refit", "weights")) check_flag(get(name), name)
  lognormal <- match_choice(lognormal, c("no", "unbiased", "least-squares"), "lognormal")
  error <- match_choice(error, c("normal", "t", "unimodal"), "error")
  quantiles <- check_quantiles(quantiles)
  field <- attr(object, "field") %||% abort("argument", "`object` has lost its data. Use the whole variogram.")
  model <- attr(object, "model") %||%
    attr(fit_variogram(object, list(method = "wls", trend = "ols", anisotropy = FALSE)), "model")
  region <- column_or_values(region, newdata)
  task <- kriging_task(field, kriging_targets(field, newdata, variable), model, mean, shifted)
  task$neighbours <- kriging_neighbours(neighbours, length(task$stacked$y))
  if (lognormal != "no") refuse_unused(list(power = power, region = region), "with `lognormal`")
  if (refit) refuse_unused(list(power = power, region = region, weights = if (weights) TRUE), "with `refit`")
  found <- if (refit) {
    krige_refitting(task, object)
  } else if (is.null(power)) {
    krige_with(task, model, weights || !is.null(region))
  } else {
    inverse_distance(task, model, power)
  }
  if (!is.null(region)) found <- average_regions(task, model, found, region)
  df <- length(task$stacked$y) - ncol(task$stacked$x)
  table <- kriging_table(found, error_quantiles(quantiles, error, df), quantiles, lognormal)
  if (is.null(newdata) && is.null(region)) table <- cbind(task$targets$points$xy, table)
  structure(
    table,
    class = c("lagom_kriging", "data.frame"), weights = if (weights) found$weights,
    places = if (is.null(region)) c(task$targets[c("points", "period")], list(sites = field$points$xy))
  )
}

kriging_neighbours <- function(neighbours, count) {
  if (is.null(neighbours)) return(if (count > most_dense_values) 64L else count)
  check_count(neighbours, "neighbours")
  if (min(neighbours, count) > 15000) abort("limit", "`neighbours` can be at most 15,000. A hundred is nearly as good.")
  min(neighbours, count)
}

kriging_targets <- function(field, newdata, variable) {
  names <- colnames(field$y)
  variable <- match(match_choice(variable %||% names[1L], names, "variable"), names)
  if (is.null(newdata)) {
    if (field$dated) abort("argument", "`newdata` must give the places and times to predict.")
    points <- covering_grid(field$points)
    newdata <- as.data.frame(points$xy)
    absent <- setdiff(all.vars(field$recipe$terms), c(names(newdata), ls(field$env)))
    if (length(absent)) abort("argument", "`newdata` must give the places to predict, with `", absent[1L], "`.")
  } else {
    if (inherits(newdata, "sfc")) newdata <- sf::st_sf(geometry = newdata)
    points <- new_points(newdata, field$points)
    if (length(field$axes)) newdata[field$axes] <- as.data.frame(points$xy)[field$axes]
  }
  if (!nrow(points$xy)) abort("data", "`newdata` has no rows.")
  trend <- new_trend(field$recipe, newdata, field$env)
  list(
    points = points, x = as.matrix(trend$x), offset = trend$offset %||% 0, variable = variable,
    period = if (field$dated) new_periods(field, newdata)
  )
}

# The times of `newdata` in the data's steps, which need not be whole.
new_periods <- function(field, newdata) {
  new <- as.data.frame(newdata)[[field$time]] %||% abort("data", "`newdata` has no column `", field$time, "`.")
  if (is.character(field$times)) {
    at <- match(as_labels(new), field$times)
    if (anyNA(at)) {
      abort("data", "`", field$time, "` is not among the data's times in ", name_rows(which(is.na(at))), ".")
    }
    return(at)
  }
  station_times(new, field$time, FALSE)
  both <- station_times(c(field$times, as_times(new, field$time)), field$time, FALSE)
  at <- both$locations[both$period]
  own <- seq_len(field$periods)
  1 + (at[-own] - at[1L]) / if (field$periods > 1L) (at[field$periods] - at[1L]) / (field$periods - 1) else 1
}

# The data and targets, with whatever is known of the trend taken out and kept as the targets' `offset`.
kriging_task <- function(field, targets, model, mean, shifted) {
  stacked <- stack_measurements(field)
  variables <- ncol(field$y)
  targets$x <- variable_trend(targets$x, targets$variable, variables)
  if (shifted) {
    refuse_unused(list(mean = mean), "with `shifted`")
    if (any(variables == 1L, ncol(field$x) != 1L, field$x != 1)) {
      abort("unsupported", "`shifted` is for several responses with constant means, as in `cbind(a, b) ~ 1`.")
    }
    mean <- colMeans(field$y, na.rm = TRUE)
  }
  if (!is.null(mean)) {
    if (!is.numeric(mean) || length(mean) != ncol(stacked$x) || !all(is.finite(mean))) {
      abort("argument", "`mean` must hold ", ncol(stacked$x), " number(s): each response's mean or coefficients.")
    }
    stacked$y <- stacked$y - c(stacked$x %*% mean)
    targets$offset <- targets$offset + c(targets$x %*% mean)
    stacked$x <- matrix(1, nrow(stacked$x), as.integer(shifted))
    targets$x <- matrix(1, nrow(targets$x), as.integer(shifted))
  }
  if (!has_sill(model)) check_constant_trend(stacked$x)
  list(field = field, stacked = stacked, targets = targets)
}

check_weights_size <- function(targets, values) {
  if (as.double(targets) * values > 5e7) {
    abort("limit", "That needs a matrix of ", targets, " by ", values, " numbers. Predict fewer rows at a time.")
  }
}

krige_with <- function(task, model, weights = FALSE) {
  targets <- task$targets
  count <- nrow(targets$x)
  if (weights) check_weights_size(count, length(task$stacked$y))
  places <- isotropic_points(model, targets$points, task$field$points)
  # Orthonormal covariates give the same predictions, and keep raw coordinates from ruining the equations.
  if (ncol(targets$x)) {
    basis <- qr(task$stacked$x)
    if (basis$rank < ncol(targets$x)) abort("data", "The covariates of `formula` are collinear. Remove one.")
    task$stacked$x <- qr.Q(basis)
    targets$x <- t(backsolve(qr.R(basis), t(targets$x), transpose = TRUE))
  }
  out <- engine("geostatistics/krige", c(gaussian_spec(model, task$field, task$stacked), list(
    targets = engine_sites(places, targets$period, rep(targets$variable, count)), x = targets$x,
    neighbours = task$neighbours, speed = model_speed(model), weights = weights
  )))
  list(
    mean = out[1L, ] + targets$offset, variance = out[2L, ], multiplier = out[3L, ],
    weights = if (weights) t(out[-(1:3), , drop = FALSE])
  )
}

# The multiples of the error's sd at each probability. The unimodal bound is Vysochanskij and Petunin's.
error_quantiles <- function(quantiles, error, df) {
  tails <- 2 * pmin(quantiles, 1 - quantiles)
  switch(error,
    normal = stats::qnorm(quantiles), t = stats::qt(quantiles, df),
    unimodal = sign(quantiles - 0.5) * sqrt(ifelse(tails <= 1 / 6, 4 / (9 * tails), 4 / (3 * tails + 1)))
  )
}

kriging_table <- function(found, multiples, quantiles, lognormal) {
  centre <- found$mean
  spread <- sqrt(found$variance)
  ends <- centre + outer(spread, multiples)
  if (lognormal != "no") {
    spread <- exp(centre + found$variance / 2) * sqrt(expm1(found$variance))
    centre <- exp(centre + found$variance / 2 - found$multiplier * if (lognormal == "unbiased") 1 else 2)
    ends <- exp(ends)
  }
  summary_table(unname(cbind(centre, spread, ends)), summary_columns(quantiles), found$names)
}

#' @rdname kriging
#' @method plot lagom_kriging
#' @export
plot.lagom_kriging <- function(x, ..., engine = NULL) {
  check_no_dots("plot()", ...)
  places <- attr(x, "places")
  if (!identical(nrow(places$points$xy), nrow(x)) || length(unique(places$period)) > 1L) {
    abort("argument", "Only a whole prediction at points, for one time, can be mapped. Predict just those rows.")
  }
  figure <- new_surface(places$points, list(Prediction = x$mean, `Standard error` = x$sd), sites = places$sites)
  draw_figure(figure, plot_engine(engine))
}

#' Predict from and plot a Monte Carlo EM fit
#'
#' The predictor of the field at a new site is simple kriging of the effects' conditional means,
#' \eqn{c' V^{-1} E[b \mid y]}, which has the least mean square error. Its variance is the kriging variance plus
#' \eqn{c' V^{-1} Var[b \mid y] V^{-1} c}. Both take the estimates as known. A new site has a nugget of its own, and
#' probabilities and rates are summarised from the whole distribution of the predictor.
#'
#' | `type` | Shows | Options |
#' |---|---|---|
#' | `"path"` | Each parameter by iteration, from the Laplace maximum at 0 | |
#' | `"surface"` | Maps of the field, its standard deviation, and the response-scale mean | `newdata` |
#' | `"variogram"` | The variogram of the predicted effects, which shrinkage keeps below the fitted one | |
#' | `"monte.carlo"` | Both expected log densities in `repeats` of the E-step (50) | `repeats`, `draws` |
#'
#' A surface covers the sites, or the points of `newdata`. It has the response-scale mean if `newdata` is given, or if
#' the model has nothing but an intercept and the field.
#'
#' @inheritParams predict.lagom
#' @param object,x A fit from [lagom_mcem()].
#' @param type Text: for `predict()`, `"link"`, `"response"` or `"observation"`; for `plot()`, see Details.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @param ... Options of the picture, by name.
#' @return `predict()` returns what [predict.lagom()] does, and `plot()` what [plot.lagom()] does. `logLik()` gives the
#'   log likelihood, for [AIC()].
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(30), y = runif(30))
#' sites$count <- rpois(30, exp(2 + sin(5 * sites$x) * cos(3 * sites$y)))
#' fit <- lagom_mcem(count ~ f(cbind(x, y), model = "exponential"), sites)
#' predict(fit, data.frame(x = 0.5, y = 0.5), type = "observation")
#' plot(fit, "variogram", engine = "base")
#' AIC(fit)
#' @method predict lagom_mcem
#' @export
predict.lagom_mcem <- function(object, newdata = NULL, type = c("link", "response", "observation"), draws = NULL,
                               quantiles = c(0.025, 0.5, 0.975), ...) {
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("link", "response", "observation"), "type")
  quantiles <- summary_quantiles(quantiles, draws, !missing(quantiles))
  predict_rows(object, newdata, type, draws, quantiles, NULL, mcem_draws, mcem_marginals)
}

# The fitted rows, in the form of new_rows().
mcem_own_rows <- function(fit) {
  kept <- lapply(unname(fit$.model$layout$terms), function(at) list(places = seq_along(at)))
  list(model = fit$.model$spec, extended = fit$.model$spec, kept = kept)
}

mcem_marginals <- function(fit, rows = NULL) {
  rows <- points_apart(rows %||% mcem_own_rows(fit))
  check_dense_rows(rows)
  found <- predict_step("kriged", rows, fit$.estimate[c("theta", "latent")])
  c(lapply(found[c("mean", "sd")], as.matrix), list(
    skewness = found$skewness, weights = 1, theta = as.matrix(fit$.estimate$theta)
  ))
}

mcem_draws <- function(fit, n, rows = NULL) {
  rows <- rows %||% mcem_own_rows(fit)
  check_joint_draws(rows, n)
  latent <- fit$.estimate$latent
  theta <- matrix(fit$.estimate$theta, length(fit$.estimate$theta), n)
  settings <- list(
    nodes = seq_len(nrow(latent)), count = n, seed = draw_seed(), theta = theta,
    latent = latent[, rep_len(sample.int(ncol(latent)), n)]
  )
  values <- predict_step("draws", rows, settings)
  list(mean = values, skewness = numeric(nrow(values)), weights = rep(1 / n, n), theta = theta)
}

#' @rdname predict.lagom_mcem
#' @method logLik lagom_mcem
#' @importFrom stats logLik
#' @export
logLik.lagom_mcem <- function(object, ...) {
  check_no_dots("logLik()", ...)
  structure(
    object$log.likelihood[["estimate"]],
    df = length(object$.estimate$point), nobs = sum(!is.na(object$.model$spec$families[[1L]]$y)), class = "logLik"
  )
}

#' @rdname predict.lagom_mcem
#' @method plot lagom_mcem
#' @export
plot.lagom_mcem <- function(x, type = "path", ..., engine = NULL) {
  builders <- list(
    path = mcem_path_figure, surface = mcem_surface_figure, variogram = mcem_variogram_figure,
    monte.carlo = mcem_spread_figure
  )
  plot_figures(x, type, builders, engine, ...)
}

mcem_path_figure <- function(fit) {
  trace <- function(name) lapply(c("line", "point"), marks, panel = name, series = "", fit$path[[1L]], fit$path[[name]])
  new_chart(lapply(names(fit$path)[-(1:2)], trace), "Iteration")
}

mcem_spread_figure <- function(fit, repeats = 50L, draws = max(fit$path$draws)) {
  check_count(repeats, "repeats", 2L, 1e4)
  check_count(draws, "draws", 4L, floor(5e7 / nrow(fit$.estimate$latent)))
  spec <- list(model = fit$.model$spec, points = fit$.estimate$point, count = draws, effects = TRUE)
  once <- function(k) vapply(engine("mcem/sample", c(spec, list(seed = draw_seed())))$effects[-1L], mean, 0)
  means <- vapply(seq_len(repeats), once, numeric(2L))
  panels <- c("Mean of log f(y | b)", "Mean of log f(b)")
  new_chart(list(
    marks(panels[row(means)], "point", "", col(means), means), marks(panels, "level", "", y = rowMeans(means))
  ), "Repeat of the E-step")
}

# The place among the terms of the first field of one variable in space.
mcem_field <- function(fit) {
  plain <- function(info) info$model == "gp" && !length(info$groups) && !length(info$copies)
  Position(plain, fit$.model$terms, nomatch = NULL) %||%
    abort("unsupported", "This plot needs a \"gp\" term without `group` or `replicate`.")
}

mcem_surface_figure <- function(fit, newdata = NULL) {
  k <- mcem_field(fit)
  info <- fit$.model$terms[[k]]
  if (ncol(info$points$xy) != 2L) abort("unsupported", "A map needs two coordinates.")
  spec <- fit$.model$spec
  points <- hull_grid(info$points, grid_size(info))
  if (!is.null(newdata)) points$xy <- new_coordinates(spec$terms[[k]], info, new_context(fit, newdata))
  field <- mcem_marginals(fit, term_rows(fit, spec$terms[[k]]$name, points$xy, NULL))
  values <- list("Field" = c(field$mean), "Standard deviation" = c(field$sd))
  if (!is.null(newdata)) {
    values[["Mean response"]] <- stats::predict(fit, newdata, "response")$mean
  } else if (length(spec$terms) == 1L && all(spec$fixed$x == 1, spec$offset == 0, is.null(spec$terms[[1L]]$weights))) {
    field$mean <- field$mean + sum(fit$summary.fixed$mean)
    values[["Mean response"]] <- summarise_predictors(field, fit$.model$links, numeric())$mean
  }
  new_surface(points, values, sites = info$points$xy)
}

mcem_variogram_figure <- function(fit) {
  k <- mcem_field(fit)
  spec <- fit$.model$spec$terms[[k]]
  points <- fit$.model$terms[[k]]$points
  effects <- data.frame(points$xy, effect = fit$summary.random[[k]]$mean)
  table <- lagom_variogram(effect ~ 1, effects, coords = names(effects)[-ncol(effects)], longlat = points$longlat)
  if (!is.null(spec$options$dense$stretch)) abort("unsupported", "This plot is for an isotropic field.")
  hypers <- predict_step("hypers", list(model = fit$.model$spec))
  own <- exp(replace(hypers$initial, hypers$free == 1, fit$.estimate$theta)[hypers$term == k])
  covariance <- spec$options$covariance
  steepness <- if (covariance == "matern") sqrt(8 * (spec$options$smoothness %||% 1)) else 1
  at <- seq(0, max(table$dist), length.out = 100L)
  correlation <- correlation_at(steepness * at / own[1L], covariance, spec$options$smoothness)
  new_chart(list(
    marks("", "line", "Fitted", at, sum(own[-1L]^2) - own[2L]^2 * correlation),
    marks("", "point", "Predicted effects", table$dist, table$gamma), marks("", "level", "", y = 0)
  ), "Distance", "Semivariance")
}

#' Predict from a factor model
#'
#' Reconstructs or forecasts values at any places and times, or gives the patterns and series there.
#'
#' Means and standard deviations are those of the fitted posterior, from up to 400 draws if it was sampled. Quantiles
#' treat it as normal. Principal components know nothing of a site or time without data, and give its prior there.
#'
#' @param object A fit from [lagom_factors()], with `model = "gp"` or `"pca"`.
#' @param newdata A data frame or sf points with coordinates, times and covariates. Patterns need only the
#'   coordinates, and series only the times. By default, the fitted rows, sites or times.
#' @param type Text: `"response"` for the value without noise, `"observation"` for a new measurement, `"patterns"` or
#'   `"series"`. With a noise variance for each site or time, a measurement at a new one needs
#'   `noise.prior = "pooled"`.
#' @param quantiles Numbers between 0 and 1.
#' @param rotated `TRUE` for the patterns or series of the rotated components.
#' @param weights For observations, positive numbers: the rows' weights. By default the fit's `weights` are evaluated
#'   in `newdata`.
#' @param ... Unused.
#' @return A data frame with the `mean`, `sd` and quantiles of each row, which [lagom_scores()] accepts. Patterns and
#'   series have a line for each `row` and `component`. `residuals()` gives the responses less the fitted means.
#' @examples
#' set.seed(1)
#' field <- data.frame(x = runif(15), y = runif(15), time = rep(1:30, each = 15))
#' field$value <- sin(3 * field$x) * sin(field$time / 4) + rnorm(450, sd = 0.2)
#' fit <- lagom_factors(value ~ 1, field, factors = 2)
#' predict(fit, data.frame(x = 0.5, y = 0.5, time = 30:32), type = "observation")
#' predict(fit, data.frame(time = 31), type = "series", rotated = TRUE)
#' @method predict lagom_factors
#' @export
predict.lagom_factors <- function(object, newdata = NULL, type = c("response", "observation", "patterns", "series"),
                                  quantiles = c(0.025, 0.5, 0.975), rotated = FALSE, weights = NULL, ...) {
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("response", "observation", "patterns", "series"), "type")
  quantiles <- check_quantiles(quantiles)
  check_flag(rotated, "rotated")
  model <- object$.model
  if (!is.null(newdata) && !NROW(newdata)) abort("data", "`newdata` has no rows.")
  if (type != "observation") refuse_unused(list(weights = weights), "unless `type = \"observation\"`")
  if (type %in% c("patterns", "series")) return(gpfa_predict_side(object, newdata, type, rotated, quantiles))
  refuse_unused(list(rotated = if (rotated) TRUE), "to values")
  targets <- gpfa_targets(model, newdata)
  moments <- gpfa_predictions(model, targets)
  if (type == "observation") {
    moments$variance <- moments$variance + gpfa_noise_variance(model, targets, newdata, weights)
  }
  gpfa_normal_table(moments$mean, sqrt(moments$variance), quantiles)
}

#' @rdname predict.lagom_factors
#' @method residuals lagom_factors
#' @export
residuals.lagom_factors <- function(object, ...) {
  check_no_dots("residuals()", ...)
  object$.model$trend$y - object$summary.fitted.values$mean
}

gpfa_normal_table <- function(mean, sd, quantiles) {
  summary_table(unname(cbind(mean, sd, mean + outer(sd, stats::qnorm(quantiles)))), summary_columns(quantiles))
}

check_gpfa_rotation <- function(fit, rotated) {
  check_flag(rotated, "rotated")
  if (rotated && is.null(fit$rotated)) abort("argument", "No series varies, so set `rotated = FALSE`.")
}

gpfa_predict_side <- function(fit, newdata, type, rotated, quantiles) {
  check_gpfa_rotation(fit, rotated)
  model <- fit$.model
  name <- if (type == "patterns") "space" else "time"
  locate <- if (type == "patterns") gpfa_new_sites else gpfa_new_times
  found <- if (is.null(newdata)) list(at = seq_len(ncol(model$sides[[name]]$inputs))) else locate(model, newdata)
  shown <- gpfa_shown(model, name, gpfa_views(model, rotated), rotated, found$new)
  data.frame(
    row = seq_along(found$at), component = rep(colnames(shown$mean), each = length(found$at)),
    gpfa_normal_table(c(shown$mean[found$at, ]), c(shown$sd[found$at, ]), quantiles), check.names = FALSE
  )
}

# The `new` inputs among `points`, and each point's place `at` among the `fitted` inputs followed by those.
gpfa_locate <- function(fitted, points) {
  all <- distinct_sites(list(xy = t(cbind(fitted, points))))
  known <- all$site[seq_len(ncol(fitted))]
  new <- setdiff(all$site, known)
  list(at = match(all$site[-seq_along(known)], c(known, new)), new = t(all$points$xy[new, , drop = FALSE]))
}

gpfa_new_sites <- function(model, newdata) {
  gpfa_locate(model$sides$space$inputs, engine_places(new_points(newdata, model$stations$points))$places)
}

gpfa_new_times <- function(model, newdata) {
  stations <- model$stations
  if (!stations$time %in% names(newdata)) abort("data", "`newdata` lacks the column of times, `", stations$time, "`.")
  given <- newdata[[stations$time]]
  at <- new_station_periods(stations, given, regular = FALSE)
  known <- seq_along(stations$times)
  if (max(at) <= length(known)) return(list(at = at))
  if (is.character(stations$times)) {
    abort("data", "The fit cannot place new labels of `", stations$time, "`. Give it numbers or dates.")
  }
  all <- unique(c(stations$times, as_times(given, stations$time)))
  list(at = at, new = rbind(if (is.numeric(all)) all[-known] else gpfa_place_dates(all, stations$locations)))
}

# The locations of the `dates` that follow the fitted ones. New dates can change the calendar's step, so they are
# placed relative to the fitted dates.
gpfa_place_dates <- function(dates, locations) {
  known <- seq_along(locations)
  line <- time_axis(sort(dates))$locations[rank(dates)]
  if (length(known) == 1L) return(line[-1L] - line[1L] + locations)
  inside <- pmin(pmax(line[-known], line[1L]), line[length(known)])
  slope <- diff(range(locations)) / diff(range(line[known]))
  stats::approx(line[known], locations, inside)$y + slope * (line[-known] - inside)
}

# Where the rows lie on each side, and their design `x` and `offset`.
gpfa_targets <- function(model, newdata) {
  targets <- if (is.null(newdata)) {
    c(
      list(space = list(at = model$stations$site), time = list(at = model$stations$period)),
      model$trend[c("x", "offset")]
    )
  } else {
    sides <- list(space = gpfa_new_sites(model, newdata), time = gpfa_new_times(model, newdata))
    c(sides, new_trend(model$trend$recipe, newdata, environment(model$formula))[c("x", "offset")])
  }
  if (!is.null(model$sides$local)) {
    points <- function(name) cbind(model$sides[[name]]$inputs, targets[[name]]$new)[, targets[[name]]$at, drop = FALSE]
    targets$local <- gpfa_locate(model$sides$local$inputs, rbind(points("time"), points("space")))
  }
  targets
}

# A state's moments on one side, at its inputs and then at the `new` ones.
gpfa_extend <- function(model, state, name, new) {
  fitted <- state[[name]]
  if (!length(new)) return(fitted[c("mean", "covariance")])
  side <- model$sides[[name]]
  for (d in which(gpfa_varying(side))) side$components[[d]][names(fitted$components[[d]])] <- fitted$components[[d]]
  drawn <- is.null(fitted$blocks)
  if (drawn) side$joint <- FALSE
  spec <- gpfa_side_spec(side, gpfa_blocks(side, model$site.means))
  # A draw is known exactly, up to the jitter of its kernel.
  pseudo <- fitted$blocks %||% lapply(spec$blocks, function(block) {
    precision <- 1e8 * exp(-2 * block$components[[1L]]$theta[1L])
    list(z = precision * fitted$mean[block$members, ], u = rep(precision, ncol(fitted$mean)))
  })
  spec[c("blocks", "targets")] <- list(Map(c, spec$blocks, pseudo), new)
  Map(cbind, fitted[c("mean", "covariance")], engine("factors/extend", spec))
}

gpfa_predictions <- function(model, targets) {
  x <- as.matrix(targets$x)
  design <- x %*% model$unmix
  mixed <- gpfa_mix(length(model$states), function(k) {
    state <- model$states[[k]]
    sides <- lapply(stats::setNames(nm = names(model$sides)), function(name) {
      gpfa_extend(model, state, name, targets[[name]]$new)
    })
    own <- engine("factors/combine", c(sides[c("space", "time")], list(
      factors = nrow(sides$space$mean), width = nrow(sides$space$covariance), site = targets$space$at,
      period = targets$time$at
    )), 1L)
    local <- lapply(sides$local, `[`, targets$local$at)
    covariance <- matrix(state$beta_covariance %||% 0, ncol(x), ncol(x))
    list(
      mean = own$mean + c(design %*% state$beta) + (local$mean %||% 0),
      variance = own$variance + rowSums(design %*% covariance * design) + (local$covariance %||% 0)
    )
  })
  list(
    mean = c(x %*% model$least.squares) + targets$offset + model$scale * mixed$mean,
    variance = model$scale^2 * mixed$variance
  )
}

gpfa_noise_variance <- function(model, targets, newdata, weights) {
  noise <- model$noise
  rows <- data.frame(row = seq_along(targets$space$at))
  group <- switch(noise$by, common = 1L, site = targets$space$at, time = targets$time$at)
  unknown <- which(!group %in% noise$seen)
  if (length(unknown) && !noise$pooled) {
    abort(
      "data", "The noise is unknown in ", name_rows(unknown), ", whose ", noise$by, " has no data. Refit with ",
      "`noise.prior = \"pooled\"`, or use `type = \"response\"`."
    )
  }
  variance <- gpfa_mix(length(model$states), function(k) {
    state <- model$states[[k]]
    list(
      mean = 0, variance = gpfa_sd_of(model, replace(state$levels[group], unknown, state$prior[1L] / state$prior[2L]))^2
    )
  })$variance
  weights <- gpfa_weights(weights %||% gpfa_new_weights(model, newdata), rows, baseenv())
  variance / weights * if (is.null(noise$df)) 1 else noise$df / (noise$df - 2)
}

gpfa_new_weights <- function(model, newdata) {
  if (is.null(newdata) || is.null(model$weighting)) return(model$row.weights)
  if (!length(model$weighted.by) || !all(model$weighted.by %in% names(newdata))) {
    abort("argument", "The fit has weights. Give `weights` for these rows, or the columns that they use in `newdata`.")
  }
  gpfa_weights(model$weighting, newdata, environment(model$formula))
}

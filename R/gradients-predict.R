#' Gradients and predictions at any time and place
#'
#' Gives the posterior of the process of a [lagom_gradients()] fit, or of its rates of change. A clear gradient in space
#' with no mixed gradient points to a fixed feature, such as terrain; a mixed one points to a cause that moves.
#'
#' Gradients are in units of the response per unit of time, of distance, or of both. If the data are monthly totals or
#' means, a prediction stands for a month-long window centred on its time. Outside the Gaussian family everything is on
#' the scale of the link.
#'
#' The `mean` is exact given the fit's draws, and does not depend on the seed. On areas the draws are joint over all
#' rows. At points each row is drawn apart, given one of 10 to 100 values of the hyperparameters, so use `average` to
#' combine times.
#'
#' @param object A fit from [lagom_gradients()].
#' @param newdata A data frame or sf points, with areas or coordinates, times, and any covariates that the trend needs.
#'   By default `"gradient"` takes every fitted place halfway between the fitted times, `"process"` every place at those
#'   times, and the others the fitted rows.
#' @param type Text: the `"gradient"` of the process, the `"process"`, the `"link"` (trend plus process), a new
#'   `"observation"`, or the `"lags"` at which the correlation falls to `correlation`.
#' @param along The gradient's direction. Areas have only `"time"`. Points also have `"x"` and `"y"`, the mixed
#'   `"x:time"` and `"y:time"`, the size of the `"steepest"` slope, or two numbers that point along a slope.
#' @param times A vector of times, each of which is crossed with every row of `newdata`, or with every fitted place.
#' @param average `TRUE` to average over each place's times, such as every step from August to September.
#' @param trend `TRUE` to add the gradient of the trend, where the formula is a smooth function of the numeric columns
#'   of time and of planar coordinates. Other covariates count as constant.
#' @param draws A whole number: return this many draws instead of a summary, up to the number that the fit keeps.
#' @param quantiles Numbers between 0 and 1: the quantiles of the summary.
#' @param correlation One number between 0 and 1, for `"lags"`.
#' @param ... Unused.
#' @return A data frame with the place, the time, and the `mean`, `sd` and quantiles. A signed gradient also has `sign`:
#'   1 or -1 where the outermost quantiles exclude zero, and otherwise 0. With `draws`, a matrix with a column for each.
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(15), y = runif(15), time = rep(1:5, each = 15))
#' sites$z <- 3 * sin(3 * sites$x + sites$time / 2) + rnorm(75, sd = 0.3)
#' fit <- lagom_gradients(z ~ 1, sites)
#' town <- data.frame(x = 0.5, y = 0.5)
#' predict(fit, town, times = 1:5, along = "x:time")
#' predict(fit, town, times = 2:4, average = TRUE)
#' predict(fit, type = "lags", correlation = 0.5)
#' @method predict lagom_gradients
#' @export
predict.lagom_gradients <- function(object, newdata = NULL, type = c(
  "gradient", "process", "link", "observation", "lags"
),
                                    along = "time", times = NULL, average = FALSE, trend = FALSE, draws = NULL,
                                    quantiles = c(0.025, 0.5, 0.975), correlation = 0.05, ...) {
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("gradient", "process", "link", "observation", "lags"), "type")
  model <- object$.model
  check_gradient_request(model, type, names(match.call()), average, trend)
  quantiles <- check_quantiles(quantiles)
  if (type == "lags") return(summarise_named(gradient_lags(model, correlation), quantiles))
  kept <- ncol(model$hyper)
  if (!is.null(draws)) check_count(draws, "draws", most = kept)
  rows <- gradient_rows(model, newdata, times, type)
  group <- if (average) match(rows$place, unique(rows$place)) else seq_along(rows$place)
  check_station_memory(6 * max(group) * kept, "Predict fewer rows at a time.")
  values <- gradient_values(model, rows, gradient_derivatives(model, rows, type, along, trend), group)
  if (type == "observation") {
    values$draws <- values$draws + stats::rnorm(length(values$draws), sd = sqrt(noise_draws(model, rows)))
  }
  if (!is.null(draws)) return(values$draws[, round(seq(1, kept, length.out = draws)), drop = FALSE])
  table <- gradient_summary(values, quantiles)
  if (type == "gradient" && !identical(along, "steepest") && length(quantiles) > 1L) {
    table$sign <- (table[[2L + which.min(quantiles)]] > 0) - (table[[2L + which.max(quantiles)]] < 0)
  }
  labels <- gradient_labels(model, rows)
  if (average) labels <- labels[!duplicated(group), names(labels) != model$time, drop = FALSE]
  data.frame(labels, table, check.names = FALSE, row.names = NULL)
}

check_gradient_request <- function(model, type, given, average, trend) {
  check_flag(average, "average")
  check_flag(trend, "trend")
  unused <- c(
    if (type != "gradient") c("along", "trend"), if (type == "observation") "average",
    if (type == "lags") c("newdata", "times", "average", "draws") else "correlation"
  )
  unused <- intersect(given, unused)
  if (length(unused)) abort("argument", "`", unused[1L], "` has no use with type \"", type, "\". Remove it.")
  if (all(c("draws", "quantiles") %in% given)) abort("argument", "Give `quantiles` or `draws`, not both.")
  if (type == "observation" && !model$gaussian) abort("unsupported", "Only Gaussian fits predict an \"observation\".")
}

gradient_lags <- function(model, correlation) {
  interval_tails(correlation, "correlation")
  if (!"sigma2" %in% rownames(model$hyper)) abort("unsupported", "The model \"", model$name, "\" has no correlation.")
  correlation_lags(model$hyper, correlation)
}

# The rows to predict: each one's `place` and location `at` in time, any new `points`, and the `data` for the trend.
gradient_rows <- function(model, newdata, times, type) {
  if (all(is.null(newdata), is.null(times), type %in% c("link", "observation"))) return(model$rows)
  rows <- gradient_places(model, newdata)
  if (is.null(times) && model$time %in% names(newdata)) {
    rows$at <- gradient_locations(model, newdata[[model$time]], model$time)
    return(c(rows, list(data = as.data.frame(newdata))))
  }
  at <- if (is.null(times)) default_locations(model, type) else gradient_locations(model, times, "times")
  if (!length(at)) abort("argument", "`times` is empty.")
  source <- rep(seq_along(rows$place), length(at))
  rows[c("place", "at")] <- list(rows$place[source], rep(at, each = length(rows$place)))
  rows$data <- gradient_labels(model, rows)
  others <- setdiff(names(newdata), names(rows$data))
  if (length(others)) rows$data[others] <- as.data.frame(newdata)[source, others, drop = FALSE]
  rows
}

default_locations <- function(model, type) {
  at <- model$locations
  if (type == "gradient" && model$name != "independent") at[-1L] - diff(at) / 2 else at
}

gradient_places <- function(model, newdata) {
  if (is.null(newdata)) return(list(place = seq_len(NROW(model$planar %||% model$id))))
  if (!is.data.frame(newdata) || !nrow(newdata)) abort("argument", "`newdata` must be a data frame with some rows.")
  if (is.null(model$area)) {
    sites <- distinct_sites(new_points(newdata, model$points))
    return(list(place = sites$site, points = sites$points))
  }
  if (!model$area %in% names(newdata)) abort("data", "`newdata` lacks the column of areas, `", model$area, "`.")
  list(place = gradient_areas(model, newdata[[model$area]], "newdata"))
}

gradient_areas <- function(model, x, argument) {
  known <- as_labels(model$id)
  place <- match(as_labels(x), known)
  if (is.numeric(x) && anyNA(as_number(known))) place <- match(x, seq_along(known))
  if (anyNA(x) || !length(x)) abort("data", "`", argument, "` must name an area in every row.")
  if (anyNA(place)) {
    abort(
      "graph", "`", argument, "` has areas that the fit lacks: ", describe_unmatched(as_labels(x)[is.na(place)], known)
    )
  }
  place
}

gradient_labels <- function(model, rows) {
  labels <- if (is.null(model$area)) {
    as.data.frame((rows$points %||% model$points)$xy[rows$place, , drop = FALSE], row.names = FALSE)
  } else {
    stats::setNames(data.frame(model$id[rows$place]), model$area)
  }
  labels[[model$time]] <- gradient_times(model, rows$at)
  labels
}

# One derivative, or two for the steepest slope: `along` a unit vector in space, `in.time`, both or neither. Each has
# the matching derivative of the trend, as `x` and `offset`.
gradient_derivatives <- function(model, rows, type, along, trend) {
  nothing <- list(x = matrix(0, length(rows$place), ncol(model$rows$x)), offset = 0)
  if (type == "process") return(list(nothing))
  if (type != "gradient") return(
    list(if (is.null(rows$data)) rows[c("x", "offset")] else gradient_trend(model, rows$data))
  )
  lapply(gradient_directions(model, along), function(own) {
    c(own, if (trend) trend_derivative(model, rows$data, own) else nothing)
  })
}

gradient_directions <- function(model, along) {
  axes <- list(x = list(along = c(1, 0)), y = list(along = c(0, 1)))
  choices <- c(lapply(axes, list), list(steepest = unname(axes)))
  if (model$name == "nonseparable") {
    mixed <- lapply(axes, function(axis) list(c(axis, in.time = TRUE)))
    choices <- c(choices, stats::setNames(mixed, c("x:time", "y:time")))
  }
  in_time <- if (model$name != "independent") list(time = list(list(in.time = TRUE)))
  choices <- c(in_time, if (is.null(model$area)) choices)
  if (is_one_text(along) && along %in% names(choices)) return(choices[[along]])
  pointing <- all(is.null(model$area), is.numeric(along), length(along) == 2L) && all(is.finite(along), any(along != 0))
  if (!pointing) {
    abort(
      "argument", "For this model `along` must be ", if (is.null(model$area)) "two numbers, or one of ",
      enumerate(names(choices), 6L, quote = TRUE), "."
    )
  }
  list(list(along = along / sqrt(sum(along^2))))
}

gradient_trend <- function(model, data) new_trend(model$recipe, data, model$env)[c("x", "offset")]

# Central differences of the trend, in the columns of coordinates, of time, or of both.
trend_derivative <- function(model, data, derivative) {
  columns <- model$points$columns
  in_space <- !is.null(derivative$along)
  in_time <- isTRUE(derivative$in.time)
  if ((in_space && (is.null(columns) || model$points$longlat)) || (in_time && !is.numeric(model$times))) {
    abort("unsupported", "`trend` needs times that are numbers, and for space plain columns of planar coordinates.")
  }
  difference <- function(f, columns, direction, step) {
    force(f)
    function(data) {
      moved <- function(by) f(replace(data, columns, Map(`+`, data[columns], by * direction)))
      Map(function(up, down) (up - down) / (2 * step), moved(step), moved(-step))
    }
  }
  f <- function(data) gradient_trend(model, data)
  if (in_time) f <- difference(f, model$time, 1, 1e-4 * min(diff(model$locations)))
  if (in_space) f <- difference(f, columns, derivative$along, 1e-4 * site_extents(model$planar)[2L])
  f(data)
}

gradient_means <- function(x, group) unname(rowsum(x, group)) / tabulate(group)

# The `draws` and `mean` of the derivatives of trend and process together, averaged within each `group` of rows.
gradient_values <- function(model, rows, derivatives = list(rows[c("x", "offset")]), group = seq_along(rows$place),
                            threads = thread_count(NULL)) {
  derivatives <- lapply(derivatives, function(own) {
    both <- gradient_means(cbind(own$offset, own$x, 0), group)
    replace(own, c("offset", "x"), list(both[, 1L], both[, -c(1L, ncol(both)), drop = FALSE]))
  })
  if (is.null(model$area)) return(point_field(model, rows, group, derivatives, threads))
  own <- derivatives[[1L]]
  field <- areal_field(model, rows, group, isTRUE(own$in.time), threads)
  if (any(own$x != 0)) field$draws <- field$draws + own$x %*% model$beta
  list(draws = field$draws + own$offset, mean = field$mean + own$offset + c(own$x %*% rowMeans(model$beta)))
}

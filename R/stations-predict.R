#' Predict from a station model
#'
#' Predicts at any places and times: a surface, a forecast, or both. Places are matched to the fitted sites by their
#' coordinates. Times must lie on the fit's grid, and not before its start, except in the model `"gp"`.
#'
#' Means and variances are exact given the hyperparameters, and include the uncertainty of the coefficients. They are
#' averaged over a few points that match the mean and covariance of the hyperparameters' posterior. Summaries treat the
#' result as normal on the model's scale, and do not depend on the seed. Draws are joint over all rows, follow
#' [set.seed()], and are brought back to the response's scale one by one. They allow 5,000 places, or any number
#' in a `"gpp"` model with fewer knots than sites.
#'
#' In the model `"ar"` a place needs its covariates at every step up to the one predicted; see [lagom_stations()].
#'
#' @param object A fit from [lagom_stations()].
#' @param newdata A data frame or sf points, with coordinates, time, covariates and any segment. By default, the fitted
#'   rows.
#' @param type Text: `"response"` for the value without noise, on the response's scale; `"link"` for the same on the
#'   model's scale; `"observation"` for a new measurement; or `"imputed"` for the fitted rows' responses, gaps filled
#'   in.
#' @param draws A whole number: return this many joint draws instead of a summary.
#' @param quantiles Numbers between 0 and 1: the quantiles of the summary.
#' @param aggregate A function, such as `mean`, that reduces one place's values in one segment, in order of time, to a
#'   number. It is applied to each draw, 1000 by default, and the draws of single steps are not kept.
#' @param ... Unused.
#' @return A data frame with a row for each row of `newdata`, and the columns `mean`, `sd` and the quantiles. With
#'   `draws`, a matrix with a column for each. With `aggregate` there is a row for each place and segment, in order of
#'   appearance, and a summary starts with their coordinates and segment. `residuals()` gives the responses less the
#'   fitted means.
#' @examples
#' set.seed(1)
#' daily <- data.frame(x = runif(12), y = runif(12), time = rep(1:20, each = 12))
#' daily$ozone <- (7 + sin(3 * daily$x + daily$time) + rnorm(240, sd = 0.3))^2
#' fit <- lagom_stations(ozone ~ 1, daily, transform = "sqrt")
#' town <- data.frame(x = 0.4, y = 0.6, time = 1:20)
#' head(predict(fit, town, type = "observation"))
#'
#' # The fourth-highest day of the season.
#' predict(fit, town, aggregate = function(x) sort(x, decreasing = TRUE)[4])
#' @method predict lagom_stations
#' @export
predict.lagom_stations <- function(object, newdata = NULL, type = c("response", "link", "observation", "imputed"),
                                   draws = NULL, quantiles = c(0.025, 0.5, 0.975), aggregate = NULL, ...) {
  check_no_dots("predict()", ...)
  type <- station_type(type, newdata)
  quantiles <- summary_quantiles(quantiles, draws, !missing(quantiles))
  model <- object$.model
  targets <- site_field_targets(model, newdata)
  if (!is.null(aggregate)) {
    draw <- function(count, reduce) site_field_draws(model, targets, type, count, joint = !is.null(draws), reduce)
    return(aggregate_stations(draw, targets, aggregate, draws, quantiles))
  }
  if (is.null(draws)) {
    return(station_summary(site_field_moments(model, targets), type, model$transform, quantiles, model$y))
  }
  check_station_memory(3 * draws * length(targets$place), "Ask for fewer `draws` or rows, or use `aggregate`.")
  site_field_draws(model, targets, type, draws, joint = TRUE)
}

#' @rdname predict.lagom_stations
#' @method residuals lagom_stations
#' @export
residuals.lagom_stations <- function(object, ...) {
  check_no_dots("residuals()", ...)
  object$.model$y - object$summary.fitted.values$mean
}

station_type <- function(type, newdata) {
  type <- match_choice(type, c("response", "link", "observation", "imputed"), "type")
  if (type == "imputed" && !is.null(newdata)) abort("argument", "\"imputed\" is for the fitted rows. Remove `newdata`.")
  type
}

# The rows to predict: their `places`, and each row's `place` among them, `period`, covariates `x` and `offset`.
station_newdata <- function(model, newdata) {
  stations <- model$stations
  if (is.null(newdata)) {
    return(c(list(places = stations$points, place = stations$site), stations["period"], model[c("x", "offset")]))
  }
  if (!NROW(newdata)) abort("data", "`newdata` has no rows.")
  places <- distinct_sites(new_points(newdata, stations$points))
  if (!stations$time %in% names(newdata)) abort("data", "`newdata` lacks the column of times, `", stations$time, "`.")
  period <- new_station_periods(stations, newdata[[stations$time]], regular = model$model != "gp")
  trend <- new_trend(model$recipe, newdata, environment(model$formula))
  list(places = places$points, place = places$site, period = period, x = trend$x, offset = trend$offset)
}

# Places times among the fit's periods. Without a `regular` grid, new ones are just numbered on.
new_station_periods <- function(stations, x, regular) {
  name <- stations$time
  times <- stations$times
  if (anyNA(x)) abort("data", "`", name, "` is missing in ", name_rows(which(is.na(x))), " of `newdata`.")
  x <- if (is.character(times)) as_labels(x) else as_times(x, name)
  if (!is.character(times) && (!identical(oldClass(x), oldClass(times)) || !all(is.finite(x)))) {
    abort("data", "`", name, "` of `newdata` must be finite and of the fit's class, ", class(times)[1L], ".")
  }
  all <- unique(c(times, x))
  if (!regular || length(all) == length(times)) return(match(x, all))
  if (is.character(times)) abort("data", "The fit cannot place new labels of `", name, "`. Give it numbers or dates.")
  sorted <- sort(all)
  locations <- if (is.numeric(all)) all else time_axis(sorted)$locations[match(all, sorted)]
  steps <- ((locations - locations[1L]) / (locations[2L] - locations[1L]))[match(x, all)]
  off <- which(abs(steps - round(steps)) > 1e-6 * pmax(steps, 1) | steps < -0.5)
  if (length(off)) {
    abort("data", "`", name, "` is before the fit's start, or between its steps, in ", name_rows(off), " of `newdata`.")
  }
  round(steps) + 1
}

# Adds the engine's `spec`, in which the segments run on to the last row, and `design()` for a point's rho and carry.
site_field_targets <- function(model, newdata) {
  targets <- station_newdata(model, newdata)
  known <- model$segments
  segments <- if (is.null(newdata)) known else station_segments(newdata, known$column, known$labels, "newdata")
  if (model$model != "gp") check_new_segments(model, segments, targets$period)
  layout <- station_layout(model, segments$number, targets$period)
  spec <- c(site_field_spec(model, layout), list(
    places = targets$places$xy, place = targets$place, step = layout$new, remainder = model$full.rank
  ))
  design <- if (model$model == "ar") lagged_design(model, targets, layout) else function(...) targets$x %*% model$back
  starts <- unknown_starts(model, targets, segments$number, layout)
  c(targets, list(spec = spec, design = design, segments = segments, starts = starts))
}

check_new_segments <- function(model, segments, period) {
  starts <- vapply(split(model$stations$period, model$segments$number), min, 0)
  early <- which(period < starts[segments$number])
  if (length(early)) abort("data", "`newdata` is before the start of its segment in ", name_rows(early), ".")
  if (length(segments$labels) > length(starts) && model$start != "stationary") {
    abort("data", "A new segment, such as ", segments$labels[length(starts) + 1L], ", needs `start = \"stationary\"`.")
  }
}

# For each place, the fitted site with its coordinates, or NA.
fitted_sites <- function(places, sites) {
  site <- distinct_sites(list(xy = rbind(sites$xy, places$xy)))$site[-seq_len(nrow(sites$xy))]
  replace(site, site > nrow(sites$xy), NA)
}

# The fitted rows supply the history of fitted sites, and the covariates that follow time.
lagged_design <- function(model, targets, layout) {
  count <- max(model$stations$site)
  site <- fitted_sites(targets$places, model$stations$points)
  site[is.na(site)] <- count + seq_len(sum(is.na(site)))
  width <- ncol(model$x) + model$levels
  check_station_memory(5 * max(site) * sum(layout$lengths) * width, "Predict fewer places at a time.")
  cells <- cbind(site = site[targets$place], step = layout$new, row = seq_along(layout$new))
  table <- station_covariates(
    model, rbind(model$x, targets$x), c(model$stations$site, cells[, "site"]), c(layout$step, layout$new),
    layout$lengths, cells
  )
  function(rho, carry) lagged_rows(table, layout$lengths, rho, carry, cells)
}

# Runs a task of the backward pass at the `k`th of some points.
site_field_task <- function(task, model, targets, points, k, ...) {
  values <- points$values[, k, drop = FALSE]
  own <- site_field_points(model, values, length(targets$spec$lengths), points$mean[, k, drop = FALSE])
  design <- targets$design(values["rho", ], own$carry)
  engine(task, c(targets$spec, list(points = own$all, root = points$roots[[k]], design = design, ...)), threads = 1L)
}

# The `mean` and `variance` of the rows without noise, on the model's scale, and the `nugget`.
site_field_moments <- function(model, targets, points = model$points) {
  mean <- squares <- variance <- 0
  for (k in seq_along(points$log)) {
    own <- site_field_task("stations/moments", model, targets, points, k)
    share <- start_shares(targets, points$values[, k])
    own$mean <- own$mean + share * model$start.prior[1L]
    gap <- own$mean - mean
    mean <- mean + gap / k
    squares <- squares + gap * (own$mean - mean)
    variance <- variance + own$variance + (share * model$start.prior[2L])^2
  }
  list(mean = mean + targets$offset, variance = (variance + squares) / k, nugget = mean(points$values["nugget", ]))
}

# Draws come in batches, each of which `reduce` may shrink before the next is made.
site_field_draws <- function(model, targets, type, count, joint, reduce = identity) {
  if (joint && targets$spec$remainder && nrow(targets$places$xy) > 5000L) {
    abort("limit", "Joint draws allow 5,000 places. Use fewer, a summary, or \"gpp\" with fewer knots than sites.")
  }
  points <- model$points
  point <- sample.int(length(points$log))[rep_len(seq_along(points$log), count)]
  batch <- (seq_len(count) - 1L) %/% (length(points$log) * max(5e6 %/% length(targets$place), 1))
  batches <- split(seq_len(count), list(point, batch), drop = TRUE)
  parts <- lapply(unname(batches), function(columns) {
    k <- point[columns[1L]]
    x <- site_field_task(
      "stations/draws", model, targets, points, k, draws = length(columns), seed = draw_seed(), joint = joint
    )
    x <- x + targets$offset + start_draws(model, targets, points$values[, k], length(columns))
    reduce(station_outcomes(x, model, type, points$values["nugget", k]))
  })
  do.call(cbind, parts)[, order(unlist(batches)), drop = FALSE]
}

# Turns draws without noise, on the model's scale, into those of `type`.
station_outcomes <- function(x, model, type, nugget) {
  if (type %in% c("observation", "imputed")) x <- x + stats::rnorm(length(x), sd = sqrt(nugget))
  if (type != "link") x[] <- station_transforms[[model$transform]][[2L]](x)
  if (type == "imputed") x[!is.na(model$y), ] <- model$y[!is.na(model$y)]
  x
}

# `draw(count, reduce)` makes the draws.
aggregate_stations <- function(draw, targets, aggregate, draws, quantiles) {
  if (!is.function(aggregate)) abort("argument", "`aggregate` must be a function, such as `mean`.")
  key <- targets$place + as.double(max(targets$place)) * targets$segments$number
  ordered <- order(targets$period)
  groups <- unname(split(ordered, match(key, unique(key))[ordered]))
  one <- function(values) {
    value <- aggregate(values)
    if (!is_one_number(value)) {
      abort("argument", "`aggregate` must return one finite number for each place and segment.")
    }
    value
  }
  reduce <- function(x) do.call(rbind, lapply(groups, function(rows) apply(x[rows, , drop = FALSE], 2L, one)))
  values <- draw(draws %||% 1000L, reduce)
  if (!is.null(draws)) return(values)
  first <- !duplicated(key)
  labels <- as.data.frame(targets$places$xy[targets$place[first], , drop = FALSE])
  labels[targets$segments$column] <- targets$segments$labels[targets$segments$number[first]]
  cbind(labels, summarise_draws(values, quantiles))
}

# The summary of a normal law on the model's scale, brought back to that of `type`. `y` are the fitted responses.
station_summary <- function(moments, type, transform, quantiles, y = NULL) {
  if (type == "link") transform <- "none"
  centre <- moments$mean
  spread <- sqrt(pmax(moments$variance, 0) + if (type %in% c("observation", "imputed")) moments$nugget else 0)
  levels <- station_transforms[[transform]][[2L]](c(centre + spread %o% stats::qnorm(quantiles)))
  values <- cbind(transformed_moments(centre, spread, transform), matrix(levels, length(centre)))
  if (type == "imputed") values[!is.na(y), ] <- y[!is.na(y)] %o% c(1, 0, rep(1, length(quantiles)))
  summary_table(unname(values), summary_columns(quantiles))
}

# The mean and standard deviation of a normal variate after the map back.
transformed_moments <- function(m, s, transform) {
  v <- s^2
  if (transform == "sqrt") {
    # Negative roots count as zero, so these are moments of a censored normal.
    z <- m / pmax(s, .Machine$double.xmin)
    mean <- (m^2 + v) * stats::pnorm(z) + m * s * stats::dnorm(z)
    fourth <- (m^4 + 6 * m^2 * v + 3 * v^2) * stats::pnorm(z) + m * s * (m^2 + 5 * v) * stats::dnorm(z)
    return(cbind(mean, sqrt(pmax(fourth - mean^2, 0))))
  }
  switch(transform,
    none = cbind(m, s), log = exp(m + v / 2) * cbind(1, sqrt(expm1(v))),
    cuberoot = cbind(m^3 + 3 * m * v, sqrt(9 * m^4 * v + 36 * m^2 * v^2 + 15 * v^3))
  )
}

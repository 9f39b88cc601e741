#' Predict from and plot a staircase model
#'
#' Predicts at stations and at new places, or ranks sets of candidate places as new stations.
#'
#' A gap in a station's record is predicted from the stations that have a value at that time. Observed values are
#' returned as they are. Given the completed stations, `u` new places follow a matrix-t law on `delta0 - u + 1` degrees
#' of freedom, where `delta0 = max(mean(delta), u + min(delta))`; so the tails depend a little on how many are asked
#' for. The table has exact means. Where stations are missing, its standard deviations average 400 completions of their
#' records, and its quantiles are those of a t law with the same moments.
#'
#' A design's entropy is half the log determinant of its part of the new places' scale matrix, `Lambda0`. It cannot be
#' compared between fits, or between sets of candidates. All sets are tried if there are up to some tens of millions.
#' Otherwise sites are added one by one, and then exchanged for as long as that gains.
#'
#' @inheritParams predict.lagom_expansion
#' @param object,x A fit from [lagom_staircase()].
#' @param newdata `sf` points or a data frame with the coordinates, time, covariates and any class; by default the
#'   fitted rows. For a design, the coordinates of at most 3,000 candidates.
#' @param type Text. For `predict()`, `"observation"` or `"design"`. For `plot()`: the completed `"series"`; the
#'   `"pattern"` of values; the `"trace"` of the search; or `"variogram"`, `"hidden"` or `"cv"`, as for
#'   [plot.lagom_expansion()].
#' @param draws A whole number: return this many joint draws in place of the table.
#' @param add A whole number: how many stations a design adds.
#' @param ... For the `"series"` plot, `stations`: their numbers, by default the four with the fewest values.
#' @return A data frame of `mean`, `sd` and quantiles, or a matrix with a column for each draw; [lagom_scores()] accepts
#'   both. Designs are a data frame of rows of `newdata` and their `entropy`: the ten best if the search was `exact`,
#'   and else one. `plot()` returns what [plot.lagom()] does.
#' @examples
#' set.seed(1)
#' records <- data.frame(
#'   x = 1:3, y = 0, time = rep(1:60, each = 3), value = rep(rnorm(60), each = 3) + rnorm(180) / 3
#' )
#' fit <- lagom_staircase(value ~ 1, records[records$x > 1 | records$time > 20, ])
#' predict(fit, data.frame(x = 1, y = 0, time = 1:3))
#' plot(fit, stations = 3, engine = "base")
#' @method predict lagom_staircase
#' @export
predict.lagom_staircase <- function(object, newdata = NULL, type = c("observation", "design"),
                                    quantiles = c(0.025, 0.5, 0.975), draws = NULL, add = NULL, ...) {
  check_no_dots("predict()", ...)
  model <- object$.staircase
  given <- list(quantiles = if (!missing(quantiles)) TRUE, draws = draws)
  if (match_choice(type, c("observation", "design"), "type") == "design") {
    refuse_unused(given, "to a design")
    return(staircase_designs(model, newdata, add))
  }
  refuse_unused(list(add = add), "without `type = \"design\"`")
  targets <- network_targets(object$.network, newdata)
  task <- staircase_task(model, targets, newdata)
  if (is.null(draws)) return(staircase_table(model, task, check_quantiles(quantiles), targets$offset))
  refuse_unused(given[1L], "with `draws`")
  check_count(draws, "draws", most = floor(2.5 * most_stored_values / length(task$time)))
  staircase_draws(model, task, draws) + targets$offset
}

# The values `y` and design `x` of the times asked for, and the `new` places with their `class`. Each row has a `time`
# among those, and a `column` among the stations followed by the new places.
staircase_task <- function(model, targets, newdata) {
  periods <- unique(targets$period)
  time <- match(targets$period, periods)
  fitted <- match(periods, model$periods)
  x <- time_design(targets$x, time)
  slack <- rep(1e-6 * apply(abs(model$x), 2L, max), each = nrow(x))
  changed <- which(rowSums(abs(x - model$x[fitted, , drop = FALSE]) > slack) > 0)
  if (length(changed)) {
    abort(
      "data", "The covariates in ", name_rows(match(changed, time)), " of `newdata` are not those fitted at that time."
    )
  }
  new <- which(is.na(targets$site))
  class <- rep(1L, length(new))
  if (length(new) && !is.null(model$column)) {
    labels <- network_column(newdata, model$column, "class", "newdata")
    class <- match(as.character(value_within(labels, targets$place, model$column, "place")[new]), levels(model$class))
    if (anyNA(class)) abort("data", "`", model$column, "` must be one of ", enumerate(levels(model$class)), ".")
  }
  list(
    y = model$y[, fitted, drop = FALSE], x = x, time = time, new = points_at(targets$places, new), class = class,
    column = replace(targets$site, new, nrow(model$y) + seq_along(new))[targets$place]
  )
}

# Given completed stations: their `departures` from the prior mean, and the `mean` at the new places, both by times.
ungauged_mean <- function(model, law, task, completed) {
  departures <- completed - t(task$x %*% model$hyper$B0[, as.integer(model$class), drop = FALSE])
  prior <- t(task$x %*% model$hyper$B0[, task$class, drop = FALSE])
  list(departures = departures, mean = prior + crossprod(law$tau, departures))
}

staircase_table <- function(model, task, quantiles, offset = 0) {
  law <- if (length(task$class)) ungauged_law(model, task$new, FALSE)
  moments <- function(completed, task) {
    if (is.null(law)) return(list(mean = completed, variance = 0 * completed))
    new <- ungauged_mean(model, law, task, completed)
    leverage <- rowSums(task$x %*% model$hyper$F.inverse * task$x) + colSums(law$h %*% new$departures * new$departures)
    list(
      mean = rbind(completed, new$mean), variance = rbind(0 * completed, outer(law$scale, 1 + leverage) / (law$df - 2))
    )
  }
  found <- moments(complete_staircase(model$posterior, task$y, task$x), task)
  open <- which(colSums(is.na(task$y)) > 0L)
  if (length(open)) {
    part <- replace(task, c("y", "x"), list(task$y[, open, drop = FALSE], task$x[open, , drop = FALSE]))
    total <- 0
    for (k in seq_len(400L)) {
      drawn <- moments(draw_staircase(model$blocks, part$y, part$x), part)
      total <- total + drawn$variance + (drawn$mean - found$mean[, open])^2
    }
    found$variance[, open] <- total / 400
  }
  df <- rep(law$df %||% Inf, nrow(found$mean))
  for (block in model$blocks) df[block$own] <- block$df - length(block$own) + 1
  cell <- cbind(task$column, task$time)
  network_table(found$mean[cell] + offset, found$variance[cell], quantiles, df[task$column])
}

staircase_draws <- function(model, task, count) {
  law <- if (length(task$class)) ungauged_law(model, task$new, TRUE)
  normal <- function(rows) matrix(stats::rnorm(rows * length(task$class)), rows)
  if (!is.null(law)) {
    roots <- lapply(law[c("scale", "h")], chol)
    spread <- eigen(model$hyper$F.inverse, symmetric = TRUE)
    trend <- task$x %*% sweep(spread$vectors, 2L, sqrt(pmax(spread$values, 0)), "*")
  }
  one <- function(k) {
    values <- draw_staircase(model$blocks, task$y, task$x)
    if (!is.null(law)) {
      new <- ungauged_mean(model, law, task, values)
      noise <- normal(ncol(values)) + trend %*% normal(ncol(trend)) +
        crossprod(roots$h %*% new$departures, normal(nrow(values)))
      values <- rbind(values, new$mean + t(noise %*% inverse_wishart_root(roots$scale, law$delta)))
    }
    values[cbind(task$column, task$time)]
  }
  matrix(vapply(seq_len(count), one, numeric(length(task$time))), ncol = count)
}

#' @rdname predict.lagom_staircase
#' @method plot lagom_staircase
#' @export
plot.lagom_staircase <- function(x, type = "series", ..., engine = NULL) {
  builders <- list(series = staircase_series_figure, pattern = staircase_pattern_figure, trace = staircase_trace_figure)
  plot_figures(x, type, c(builders, expansion_figures()), engine, ...)
}

# By default, the four stations with the highest `priority`.
plotted_stations <- function(stations, priority) {
  stations <- stations %||% utils::head(order(-priority), 4L)
  if (!are_finite_numbers(stations) || !all(stations %in% seq_along(priority))) {
    abort("argument", "`stations` must hold numbers from 1 to ", length(priority), ".")
  }
  unique(stations)
}

staircase_series_figure <- function(fit, stations = NULL) {
  model <- fit$.staircase
  times <- seq_along(model$periods)
  stations <- plotted_stations(stations, rowSums(is.na(model$y)))
  task <- c(model[c("y", "x")], list(time = rep(times, length(stations)), column = rep(stations, each = length(times))))
  table <- staircase_table(model, task, c(0.025, 0.975))
  panel <- paste("Station", task$column)
  gap <- is.na(model$y[cbind(task$column, task$time)])
  points <- marks(panel, "point", ifelse(gap, "Predicted", "Observed"), task$time, table$mean)
  ranges <- marks(panel, "range", "Predicted", task$time, lower = table[[3L]], upper = table[[4L]])[gap, ]
  axis <- period_axis(fit$.network$stations$times[model$periods])
  new_chart(list(points, ranges), "Time", deparse1(fit$formula[[2L]]), axis = axis, first = "Observed")
}

staircase_pattern_figure <- function(fit) {
  model <- fit$.staircase
  seen <- which(!is.na(model$y[order(fit$block), ]), arr.ind = TRUE)
  axis <- period_axis(fit$.network$stations$times[model$periods])
  new_chart(marks("", "point", "Observed", seen[, 2L], seen[, 1L]), "Time", "Stations, newest first", axis = axis)
}

staircase_trace_figure <- function(fit) {
  new_chart(marks("", "line", "Objective", seq_along(fit$trace), fit$trace), "Step", "Objective")
}

# Kriging, held-out scores and plots for the time-varying model.

#' @rdname time_varying
#' @method predict lagom_time_varying
#' @export
predict.lagom_time_varying <- function(object, newdata = NULL, type = c("response", "observation"),
                                       quantiles = c(0.025, 0.5, 0.975), window = NULL, ...) {
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("response", "observation"), "type")
  quantiles <- check_quantiles(quantiles)
  if (!is.null(window) && !(is.numeric(window) && length(window) == 2L && all(is_whole(window), window >= 0:1))) {
    abort("argument", "`window` must be two whole numbers, such as c(6, 36).")
  }
  model <- object$.model
  targets <- varying_targets(model, newdata)
  times <- unique(targets$t)
  if (any(times < 0 | times > 1) && max(vapply(model$problem$bases, ncol, 0L)) > 1L) {
    warn("data", "Some times lie outside the fitted ones, where the curves of `alpha` and `nu` can run away.")
  }
  windows <- lapply(times, varying_window, model$problem, window)
  keys <- paste(vapply(windows, paste, "", collapse = " "), (seq_along(times) - 1L) %/% 200L)
  mean <- variance <- numeric(length(targets$t))
  for (rows in split(seq_along(targets$t), match(keys, keys)[match(targets$t, times)])) {
    periods <- windows[[match(targets$t[rows[1L]], times)]]
    out <- varying_krige(model, periods, targets$places[rows, , drop = FALSE], targets$t[rows])
    mean[rows] <- out$mean
    variance[rows] <- out$variance
  }
  moments <- list(
    mean = c(targets$offset + targets$x %*% model$coefficients) + model$spread * mean,
    variance = model$spread^2 * variance, nugget = model$spread^2 * model$theta[["nugget"]]
  )
  station_summary(moments, type, "none", quantiles)
}

# The rows' planar `places`, rescaled times `t`, design `x` and `offset`.
varying_targets <- function(model, newdata) {
  stations <- model$stations
  if (is.null(newdata)) {
    places <- planar_coordinates(stations$points)[stations$site, , drop = FALSE]
    at <- stations$locations[stations$period]
  } else {
    places <- planar_coordinates(new_points(newdata, stations$points), stations$points)
    if (!stations$time %in% names(newdata)) abort("data", "`newdata` lacks the column of times, `", stations$time, "`.")
    if (!nrow(places)) abort("data", "`newdata` has no rows.")
    at <- gradient_locations(stations, newdata[[stations$time]], stations$time)
  }
  trend <- if (is.null(newdata)) model else new_trend(model$recipe, newdata, environment(model$formula))
  c(trend[c("x", "offset")], list(places = places, t = (at - model$ends[1L]) / diff(model$ends)))
}

# The fitted periods from which to predict the time `t`.
varying_window <- function(t, problem, window) {
  count <- length(problem$t)
  if (is.null(window) && length(problem$z) <= 3000L) return(seq_len(count))
  reach <- window %||% c(6, 36)
  nearest <- which.min(abs(problem$t - t))
  near <- which(abs(seq_len(count) - nearest) <= if (t < 0 || t > 1) reach[2L] - 1 else reach[1L])
  if (!is.null(window)) return(near)
  near <- near[order(abs(near - nearest))]
  sort(near[c(TRUE, cumsum(tabulate(problem$period)[near])[-1L] <= 5000L)])
}

varying_krige <- function(model, periods, places, t) {
  problem <- model$problem
  rows <- which(problem$period %in% periods)
  check_station_memory(2 * length(rows)^2, "Use a smaller `window`.")
  times <- unique(c(problem$t[periods], t))
  bases <- lapply(model$curves, function(own) new_trend(own$recipe, data.frame(t = times), own$env)$x %*% own$turn)
  curves <- curve_values(model$theta, bases)
  curves$nu <- pmin(pmax(curves$nu, varying_smoothness[1L]), varying_smoothness[2L])
  curves$alpha <- pmin(pmax(curves$alpha, 1e-50), 1e50)
  joined <- list(
    places = rbind(problem$places[rows, , drop = FALSE], places), t = times, z = problem$z[rows],
    period = match(c(problem$t[problem$period[rows]], t), times), bernstein = problem$bernstein
  )
  centre <- mean(curve_values(model$theta, problem$bases)$alpha)
  engine("varying/krige", varying_spec(model$theta, joined, curves = curves, centre = centre))
}

# The held-out rows' responses, their predictions, and whether each is interpolated or forecast.
varying_held_out <- function(fit, data, ...) {
  observed <- held_out_response(fit, data)
  table <- stats::predict(fit, data, "observation", ...)
  kind <- ifelse(varying_targets(fit$.model, data)$t > 1, "forecast", "interpolation")
  list(observed = observed, table = table[c("mean", "sd")], kind = kind, z = (observed - table$mean) / table$sd)
}

interval_levels <- (seq_len(1000L) - 0.5) / 1000

# The share of the standard scores `z` inside the central interval of each level.
interval_coverage <- function(z) stats::ecdf(abs(z))(stats::qnorm((1 + interval_levels) / 2))

#' @rdname time_varying
#' @method lagom_scores lagom_time_varying
#' @export
lagom_scores.lagom_time_varying <- function(object, observed, # nolint: object_name_linter, object_length_linter.
                                            point = c("median", "mean"), level = 0.95, by = NULL, ...) {
  if (missing(observed)) abort("argument", "`observed` must give the held-out rows.")
  held <- varying_held_out(object, observed, ...)
  by <- column_or_values(by, observed) %||% held$kind
  scores <- lagom_scores(held$table, held$observed, point, level, by)
  extra <- function(k) {
    rows <- which(by == scores$group[k] & !is.na(held$observed))
    excess <- interval_coverage(held$z[rows]) - interval_levels
    c(
      log.score = mean(log(held$table$sd[rows]) - stats::dnorm(held$z[rows], log = TRUE)),
      G = 1 - mean(pmax(excess, -2 * excess))
    )
  }
  cbind(scores, t(vapply(seq_len(nrow(scores)), extra, numeric(2L))))
}

#' @rdname time_varying
#' @method plot lagom_time_varying
#' @export
plot.lagom_time_varying <- function(x, type = "curves", ..., engine = NULL) {
  builders <- list(
    curves = varying_curves_figure, temporal = varying_temporal_figure, coverage = varying_coverage_figure
  )
  plot_figures(x, type, builders, engine, ...)
}

varying_curves_figure <- function(fit) {
  table <- fit$summary.curves
  line <- trend_line(list(table$time), fit$.model$stations$time)
  at <- line$at[[1L]]
  panel <- function(name, title) {
    ends <- table[paste0(name, c(".lower", ".upper"))]
    list(
      if (all(is.finite(unlist(ends)))) marks(title, "band", "Curve", at, lower = ends[[1L]], upper = ends[[2L]]),
      marks(title, "line", "Curve", at, table[[name]]),
      marks(title, "point", "Single times", at[match(fit$by.time$time, table$time)], fit$by.time[[name]])
    )
  }
  parts <- list(panel("alpha", "Inverse range alpha"), panel("nu", "Smoothness nu"))
  new_chart(parts, fit$.model$stations$time, axis = line$axis, log = TRUE)
}

varying_temporal_figure <- function(fit) {
  model <- fit$.model
  t <- model$problem$t
  shown <- evenly_among(seq_along(t), 100L)
  values <- matrix(varying_pairs(model$theta, model$problem)[, 1L], length(t))[shown, shown] * model$spread^2
  points <- list(xy = as.matrix(expand.grid(seq_along(shown), seq_along(shown))))
  new_surface(points, list(`Covariance at one site; times run right and up` = c(values)))
}

varying_coverage_figure <- function(fit, newdata = NULL, window = NULL) {
  if (is.null(newdata)) abort("argument", "The coverage plot needs the held-out rows as `newdata`.")
  held <- varying_held_out(fit, newdata, window = window)
  seen <- which(!is.na(held$z))
  shown <- seq(5L, 995L, by = 10L)
  levels <- interval_levels[shown]
  parts <- lapply(split(seen, held$kind[seen]), function(rows) {
    kind <- held$kind[rows[1L]]
    list(
      marks("Coverage", "line", kind, levels, interval_coverage(held$z[rows])[shown]),
      marks("Mean width", "line", kind, levels, 2 * stats::qnorm((1 + levels) / 2) * mean(held$table$sd[rows]))
    )
  })
  new_chart(c(parts, list(marks("Coverage", "line", "ideal", 0:1, 0:1))), "Level of the central interval")
}

# The stages of a calibration: threshold, regression, and each time's covariance.

wet_threshold <- function(table) {
  wet <- table$gauge > 0
  if (all(wet)) return(-Inf)
  if (!any(wet)) return(Inf)
  # A proxy that separates wet from dry has no finite slope, but the ratio still lies between the two.
  line <- suppressWarnings(stats::glm.fit(cbind(1, table$proxy), wet, family = stats::binomial()))$coefficients
  if (!isTRUE(line[2L] > 0)) {
    abort(
      "data", "A larger proxy does not make a positive measurement more likely. Check the data, or give `threshold`."
    )
  }
  -line[[1L]] / line[[2L]]
}

# The `root`, and a column of `coefficients` and a residual `variance` for each season.
root_regression <- function(table, season, root) {
  groups <- split(table, season)
  poor <- vapply(groups, function(own) nrow(own) < 5L || min(lengths(lapply(own, unique))) < 2L, NA)
  if (any(poor)) {
    abort(
      "data", "There must be 5 or more varying measurements above the threshold",
      if (length(groups) > 1L) c(" in the season \"", names(groups)[poor][1L], "\". Join it to another"), "."
    )
  }
  fit <- function(k) lapply(groups, function(own) stats::lm.fit(cbind(1, own$proxy^(1 / k)), own$gauge^(1 / k)))
  normality <- function(k) {
    residuals <- unlist(lapply(fit(k), function(own) own$residuals / stats::sd(own$residuals)), use.names = FALSE)
    residuals <- sort(residuals)[seq(1, length(residuals), length.out = min(length(residuals), 5000L))]
    if (anyNA(residuals)) 1 else stats::shapiro.test(residuals)$statistic
  }
  root <- root %||% unname(which.max(vapply(1:6, normality, 0)))
  fits <- fit(root)
  list(
    root = root, coefficients = unname(vapply(fits, `[[`, numeric(2L), "coefficients")),
    variance = unname(vapply(fits, function(own) sum(own$residuals^2) / own$df.residual, 0))
  )
}

proxy_line <- function(state, proxy, period) {
  line <- state$regression$coefficients[, as.integer(state$season[period]), drop = FALSE]
  line[1L, ] + line[2L, ] * proxy^(1 / state$regression$root)
}

# The fitted variogram of the residuals of these `rows` of the gauges, which share a time; NULL if they are too few.
residual_field <- function(rows, state, support, fitting) {
  gauges <- state$gauges
  points <- points_at(gauges$points, rows)
  if (length(rows) < 10L || max(distinct_sites(points)$site) < 10L) return(NULL)
  proxy <- gauges$proxy[rows]
  measured <- gauges$table$gauge[rows]^(1 / state$regression$root)
  if (support == "cells") {
    points <- points_at(state$points, c(gauges$near[, rows]))
    proxy <- state$values[gauges$near[, rows]]
    measured <- rep(measured, each = state$cells)
  }
  sites <- distinct_sites(points)
  residuals <- c(
    rowsum(measured - proxy_line(state, proxy, gauges$period[rows[1L]]), sites$site)
  ) / tabulate(sites$site)
  if (stats::sd(residuals) <= 1e-8 * max(measured)) return(NULL)
  places <- point_frame(sites$points)
  # A range or smoothness at its limit is usual in one time's few gauges, and still predicts well.
  suppressWarnings(classes = "lagom_warning_convergence", lagom_variogram(
    `environment<-`(residual ~ 1, baseenv()), cbind(places, residual = residuals), coords = names(places),
    longlat = points$longlat, model = fitting$model, fixed = fitting$fixed, method = "ml",
    neighbours = fitting$neighbours
  ))
}

point_frame <- function(points) stats::setNames(as.data.frame(points$xy), c("x", "y", "z")[seq_len(ncol(points$xy))])

# The covariance of one season's least squares, for these `rows` of the gauges. Times that have no model of their own
# count their gauges as independent. Each time's mean residual is one more error that its gauges share.
line_covariance <- function(rows, state) {
  gauges <- state$gauges
  design <- function(rows) cbind(1, gauges$proxy[rows]^(1 / state$regression$root))
  middles <- lapply(split(rows, gauges$period[rows]), function(own) {
    period <- gauges$period[own[1L]]
    x <- design(own)
    model <- attr(state$fields[[period]], "model")
    if (is.null(model)) return(state$regression$variance[state$season[period]] * crossprod(x))
    distances <- point_distances(isotropic_points(model, points_at(gauges$points, own)))
    level <- mean(gauges$table$gauge[own]^(1 / state$regression$root) - proxy_line(state, gauges$proxy[own], period))
    crossprod(x, (total_sill(model) + level^2 - model_semivariance(model, distances)) %*% x)
  })
  outer <- chol2inv(qr.R(qr(design(rows))))
  outer %*% Reduce(`+`, middles) %*% outer
}

calibration_result <- function(state, wet, validation) {
  seasons <- levels(state$season)
  suffix <- if (length(seasons) > 1L) paste0(" (", seasons, ")") else ""
  lines <- stats::setNames(c(state$regression$coefficients), c(outer(c("Intercept", "Slope"), suffix, paste0)))
  covariance <- Matrix::bdiag(lapply(split(which(wet), state$season[state$gauges$period[wet]]), line_covariance, state))
  diagnostics <- list(method = "threshold regression and kriging", converged = TRUE)
  kriged <- which(lengths(state$fields) > 0L)
  covariances <- data.frame(time = state$times[kriged], do.call(rbind, lapply(state$fields[kriged], stats::coef)))
  scores <- if (!is.null(validation)) calibration_scores(state, read_gauges(state, validation, "validation"))
  notes <- c(
    paste0("Root ", state$regression$root, "; threshold ", toString(paste0(signif(state$threshold, 3L), suffix)), "."),
    paste(length(kriged), "of", length(state$times), "times have enough gauges to be kriged.")
  )
  c(estimated_result(lines, NULL, covariance, diagnostics), list(
    root = state$regression$root, threshold = state$threshold, covariances = covariances, validation = scores,
    .state = state, .notes = notes, .tables = list(`Scores on the held-out gauges` = scores)
  ))
}

calibration_scores <- function(state, held) {
  found <- calibrated_values(state, held)
  errors <- cbind(Proxy = held$proxy, Regression = found$regression, Calibrated = found$mean) - held$table$gauge
  totals <- rowsum(held$table$gauge, held$period)
  spread <- if (length(totals) > 1L) sum((totals - mean(totals))^2) else NA
  data.frame(
    bias = 100 * colSums(errors) / sum(totals), efficiency = 1 - colSums(rowsum(errors, held$period)^2) / spread,
    mse = colMeans(errors^2)
  )
}

# E X^k for a normal X. It is a polynomial in the variance, which may be negative here.
normal_moment <- function(mean, variance, k) {
  moments <- list(0, 1)
  for (order in seq_len(k)) {
    moments <- list(moments[[2L]], mean * moments[[2L]] + (order - 1) * variance * moments[[1L]])
  }
  moments[[2L]]
}

# For each target, the `centre` and `variance` of its root, and on its own scale the `mean`, `sd` and the `regression`.
calibrated_values <- function(state, targets) {
  k <- state$regression$root
  season <- state$season[targets$period]
  wet <- targets$proxy > unname(state$threshold)[season]
  centre <- line <- wet * proxy_line(state, targets$proxy, targets$period)
  variance <- wet * state$regression$variance[season]
  mean <- regression <- normal_moment(pmax(line, 0), variance, k)
  for (rows in split(which(wet), targets$period[wet])) {
    variogram <- state$fields[[targets$period[rows[1L]]]]
    if (is.null(variogram)) next
    field <- attr(variogram, "field")
    model <- attr(variogram, "model")
    task <- kriging_task(
      field, kriging_targets(field, point_frame(points_at(targets$points, rows)), NULL), model, NULL, FALSE
    )
    task$neighbours <- kriging_neighbours(if (nrow(field$y) > 500L) 64L, nrow(field$y))
    found <- krige_with(task, model)
    centre[rows] <- line[rows] + found$mean
    variance[rows] <- pmax(found$variance, 0)
    # The kriged residual varies less than the true one, by v - 2 m.
    moment <- function(less) normal_moment(pmax(line[rows], 0), total_sill(model) - less, k)
    mean[rows] <- pmax(pmax(centre[rows], 0)^k + moment(0) - moment(found$variance - 2 * found$multiplier), 0)
  }
  spread <- normal_moment(pmax(centre, 0), variance, 2L * k) - normal_moment(pmax(centre, 0), variance, k)^2
  list(centre = centre, variance = variance, mean = mean, sd = sqrt(pmax(spread, 0)), regression = regression)
}

#' @rdname lagom_calibration
#' @param object,x A result of `lagom_calibration()`.
#' @param newdata Points in the form of `data`, at times of the proxy. By default its own rows.
#' @param quantiles Numbers between 0 and 1.
#' @param ... For the map, `period`: one of the times, by default that with the largest total at the gauges.
#' @return `predict()` returns a data frame with the `mean`, `sd` and quantiles of a measurement at each row.
#' @method predict lagom_calibration
#' @export
predict.lagom_calibration <- function(object, newdata = NULL, quantiles = c(0.025, 0.5, 0.975), ...) {
  check_no_dots("predict()", ...)
  quantiles <- check_quantiles(quantiles)
  state <- object$.state
  targets <- if (is.null(newdata)) {
    proxy_cells(state, seq_along(state$times))
  } else {
    proxy_targets(state, newdata, "newdata")
  }
  found <- calibrated_values(state, targets)
  ends <- pmax(found$centre + outer(sqrt(found$variance), stats::qnorm(quantiles)), 0)^object$root
  values <- unname(cbind(found$mean, found$sd, ends))
  if (is.null(newdata)) values <- values[match(seq_along(state$values), unlist(state$rows)), , drop = FALSE]
  summary_table(values, summary_columns(quantiles))
}

proxy_cells <- function(state, periods) {
  rows <- state$rows[periods]
  proxy_means(state, list(points = points_at(state$points, unlist(rows)), period = rep(periods, lengths(rows))))
}

#' @rdname lagom_calibration
#' @param type Text: `"map"` for the proxy beside its calibration at one time, or `"regression"` for the gauges against
#'   the proxy, both as roots.
#' @param engine Text: `"ggplot2"`, the default where installed, or `"base"`.
#' @method plot lagom_calibration
#' @export
plot.lagom_calibration <- function(x, type = "map", ..., engine = NULL) {
  plot_figures(x, type, list(map = calibration_map, regression = calibration_line_figure), engine, ...)
}

calibration_map <- function(fit, period = NULL) {
  state <- fit$.state
  gauges <- state$gauges
  totals <- vapply(split_by(gauges$table$gauge, gauges$period, length(state$times)), sum, 0)
  at <- if (is.null(period)) which.max(totals) else match(time_keys(data.frame(period), "period", "..."), state$times)
  if (length(at) != 1L || is.na(at)) abort("argument", "`period` must be one of ", enumerate(state$times), ".")
  cells <- proxy_cells(state, at)
  values <- list(state$values[state$rows[[at]]], calibrated_values(state, cells)$mean)
  names(values) <- paste0(c(state$names[2L], "Calibrated"), if (!is.null(state$time)) paste(",", state$times[at]))
  new_surface(cells$points, values, shared = TRUE, sites = gauges$points$xy[gauges$period == at, , drop = FALSE])
}

calibration_line_figure <- function(fit) {
  state <- fit$.state
  gauges <- state$gauges
  parts <- lapply(split(seq_along(gauges$period), state$season[gauges$period]), function(rows) {
    period <- gauges$period[rows[1L]]
    panel <- if (nlevels(state$season) > 1L) as.character(state$season[period]) else ""
    roots <- gauges$table[rows, ]^(1 / fit$root)
    ends <- c(max(state$threshold[state$season[period]], min(gauges$proxy[rows])), max(gauges$proxy[rows]))
    list(
      marks(panel, "point", "Gauges", roots$proxy, roots$gauge),
      marks(panel, "line", "Regression, from the threshold", ends^(1 / fit$root), proxy_line(state, ends, period))
    )
  })
  labels <- paste0(state$names, if (fit$root > 1L) paste0("^(1/", fit$root, ")"))
  new_chart(parts, labels[2L], labels[1L], shared = TRUE)
}

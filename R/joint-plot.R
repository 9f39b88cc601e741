#' Plot a joint model
#'
#' Draws the baseline probability of the event, some subjects' trajectories, or forecasts of survival, with 95% bands.
#'
#' @param x A fit from [lagom_joint()].
#' @param type Text: `"baseline"`, `"trajectories"` or `"survival"`.
#' @param ... For trajectories, `subjects`: a vector of up to 8 of the fit's subjects, by default the first 4. For
#'   survival, the arguments of [predict.lagom_joint()], with `horizon` the furthest one; each subject gets a panel, and
#'   each time in `at` a curve.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @return As for [plot.lagom()].
#' @examples
#' set.seed(1)
#' visits <- expand.grid(time = 0:7, id = 1:40)
#' level <- rnorm(40)[visits$id]
#' visits$marker <- level + rnorm(320, sd = 0.3)
#' visits$died <- rbinom(320, 1, plogis(-2.5 + level))
#' visits <- visits[ave(visits$died, visits$id, FUN = cumsum) == visits$died, ]
#' fit <- lagom_joint(marker ~ 1, died ~ 1, visits, id = "id", time = "time", random = ~1)
#' plot(fit, "trajectories")
#' plot(
#'   fit, "survival", newdata = data.frame(id = 1, time = 0:3, marker = 1), horizon = 4, at = c(0, 3)
#' )
#' @method plot lagom_joint
#' @export
plot.lagom_joint <- function(x, type = c("baseline", "trajectories", "survival"), ..., engine = NULL) {
  check_joint(x, "x")
  builders <- list(baseline = baseline_figure, trajectories = trajectory_figure, survival = forecast_figure)
  draw_figure(builders[[match_choice(type, names(builders), "type")]](x, ...), plot_engine(engine))
}

baseline_figure <- function(joint, ...) {
  check_no_dots("The \"baseline\" plot", ...)
  baseline <- joint$summary.baseline
  new_chart(band_marks("", "Baseline", baseline$period, baseline), "Period", "Probability of the event")
}

trajectory_figure <- function(joint, subjects = NULL, ...) {
  check_no_dots("The \"trajectories\" plot", ...)
  request <- joint$.joint$request
  visits <- read_visits(joint$.joint$data, request, "data")
  subjects <- subjects %||% utils::head(visits$id, 4L)
  if (!length(subjects) %in% seq_along(chart_colours) || !all(subjects %in% visits$id)) {
    abort(
      "argument", "`subjects` must be up to ", length(chart_colours), " values of `", request$id,
      "` in the fit's data."
    )
  }
  shown <- which(visits$id[visits$subject] %in% subjects)
  series <- as_labels(visits$id[visits$subject[shown]])
  measured <- joint_design(request, visits$data, visits$subject, joint$.joint$recipes)$y
  parts <- Map(function(name, y, fitted) {
    points <- marks(name, "point", series, visits$time[shown], y[shown])
    rbind(band_marks(name, series, visits$time[shown], fitted[visits$row[shown], ]), points[!is.na(points$y), ])
  }, names(measured), measured, joint$summary.trajectories)
  new_chart(parts, request$time)
}

forecast_figure <- function(joint, newdata, horizon = 12L, draws = 200L, ...) {
  check_count(horizon, "horizon", most = 1e5)
  check_count(draws, "draws", least = 20L)
  forecasts <- stats::predict(joint, newdata, horizon = seq_len(horizon), draws = draws, ...)
  starts <- forecasts[forecasts$horizon == 1L, ]
  starts[-(1:3)] <- 1
  starts$horizon <- 0
  forecasts <- rbind(starts, forecasts)
  parts <- band_marks(as_labels(forecasts$id), paste("From", forecasts$at), forecasts$at + forecasts$horizon, forecasts)
  new_chart(parts, joint$.joint$request$time, "Survival", shared = TRUE)
}

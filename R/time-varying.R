#' A covariance whose range and smoothness change over time
#'
#' `lagom_stations(model = "time-varying")` fits a linear trend by least squares, and to what is left a Gaussian process
#' that is Matern at each time, with an inverse range `alpha(t)` and a smoothness `nu(t)`. It maximises a composite
#' likelihood, so there are no priors. Sites may be missing at any time, and times may be uneven.
#'
#' @section Model:
#' Time is rescaled so that the data run from `t = 0` to 1. At a distance `h` in `d` dimensions,
#' \deqn{C = \sigma^2 \frac{\Gamma(\nu_{12})}{\sqrt{\Gamma(\nu_1) \Gamma(\nu_2)}} (\alpha_1 \alpha_2 q)^{-d/2}
#'   B^{-\delta} M(h q^{-1/2} \mid \nu_{12}),}
#' \deqn{B = a |t_1 - t_2|^{2 \gamma} + 1, \quad q = (B^\beta - 1) / \bar\alpha^2 + (\alpha_1^{-2} + \alpha_2^{-2}) /
#' 2,} where \eqn{M} is the Matern correlation, \eqn{\nu_{12}} the mean of the two smoothnesses, and \eqn{\bar\alpha}
#' the mean of `alpha(t)` over the fitted times. `gamma` and the interaction `beta` lie between 0 and 1, `delta` between
#' 0 and 50, and `nu(t)` between 0.02 and 30. The data fix `beta d / 2 + delta` better than either term, so that sum is
#' reported too. Degrees are projected to kilometres. The gain over constant curves can be slight, above all in
#' forecasts, so compare held-out scores.
#'
#' @section Options:
#' These follow `model` in the call of [lagom_stations()].
#' * `covariance`: text. `"varying"`; `"gneiting"`, with constant `alpha` and `nu`; or `"separable"`, with `beta = 0`
#'   too.
#' * `curves`: what `log(alpha)` and `log(nu)` are linear in. A polynomial's degree, 2 by default; a formula in `t`,
#'   such as `~ splines::ns(t, 4)`; or a list of those, named `alpha` and `nu`.
#' * `nugget`: `TRUE`, the default, to estimate a variance of independent noise.
#' * `fixed`: a list of values to hold: any of `sigma`, `a`, `gamma`, `beta`, `delta` and `nugget`, or a constant
#'   `alpha` or `nu`.
#' * `bernstein`: a Bernstein function `psi`, such as `log1p`; `psi((t1 - t2)^2) - psi(0)` then replaces `B^beta - 1`.
#' * `blocks`: a list of whole numbers. The sites are split at random into `sites` groups, `site.repeats` times over,
#'   and the times into `times` groups, `time.repeats` times over. Each group is a block, with all its times or all its
#'   sites, and half the sum of the blocks' log likelihoods is maximised. Fewer groups are more efficient and slower. By
#'   default up to 1,000 values get the full likelihood, and more get blocks of about 400, from 2 splits of the sites
#'   and 1 of the times.
#' * `se`: `FALSE` to skip the standard errors.
#' * `num.threads`: a whole number of threads, over which the blocks are shared.
#'
#' @section Result:
#' A [lagom_fit] of class `lagom_time_varying`. `summary.curves` has `alpha` and `nu` at each time with 95% intervals,
#' `by.time` their estimates from up to 60 single times, and `log.composite` the maximum, which is no basis for AIC.
#'
#' Standard errors are the sandwich `H^-1 J H^-1`, since blocks overlap. They are exact for up to 1,000 values or one
#' block. Otherwise they come from 200 simulated data sets, in which each value depends on at least the 2,000 before it.
#' A parameter that is fixed or on a bound has none. At most 1,000 distinct times are allowed.
#'
#' @section Prediction:
#' `predict()` is simple kriging, which takes the estimates as known. It warns outside the fitted times, where the
#' curves can run away. `lagom_scores()` keeps interpolation and forecasts apart, and adds the mean `log.score` and `G`,
#' which is 1 if central intervals of every level cover as they should, and counts too little coverage double.
#'
#' `plot()` draws the `"curves"` over the single times' estimates, the `"temporal"` covariance at one site, or the
#' `"coverage"` and mean width of the intervals against their level, for the held-out rows in `newdata`.
#'
#' @param object,x A fit of this model.
#' @param newdata A data frame or sf points, with coordinates, times and covariates. By default, the fitted rows.
#' @param type Text. For `predict()`, the `"response"` without noise or a new `"observation"`. For `plot()`, the
#'   picture.
#' @param quantiles Numbers between 0 and 1: the quantiles of the summary.
#' @param window Two whole numbers: how many fitted times to use on each side when interpolating, and how many of the
#'   last when forecasting. By default all are used for up to 3,000 values; otherwise `c(6, 36)`, cut to 5,000 values.
#' @param observed,point,level,by As in [lagom_scores()].
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @param ... For `lagom_scores()`, `window`. For the coverage plot, `newdata` and `window`.
#' @return `predict()` gives a data frame of the `mean`, `sd` and quantiles. See also [lagom_scores()] and
#'   [plot.lagom()].
#' @references Qadir, G. A. and Sun, Y. (2022). Modeling and predicting spatio-temporal dynamics of PM2.5 concentrations
#'   through time-evolving covariance models. arXiv:2202.12121.
#' @examples
#' set.seed(1)
#' daily <- data.frame(x = runif(20), y = runif(20), time = rep(1:8, each = 20))
#' rough <- as.matrix(dist(cbind(daily$x * 3, daily$y * 3, daily$time / 4)))
#' daily$z <- c(rnorm(160) %*% chol(exp(-rough)))
#' held <- seq(5, 160, by = 20)
#' fit <- lagom_stations(
#'   z ~ 1, daily[-held, ], model = "time-varying", curves = list(alpha = 1, nu = 0)
#' )
#' summary(fit)
#' lagom_scores(fit, daily[held, ])
#' plot(fit, engine = "base")
#' @name time_varying
NULL

fit_time_varying <- function(formula, data, time, coords, longlat, call, ..., covariance = "varying", curves = NULL,
                             nugget = TRUE, fixed = list(), bernstein = NULL, blocks = list(), se = TRUE,
                             num.threads = NULL) {
  started <- proc.time()
  check_no_dots("The model \"time-varying\"", ...)
  check_flag(nugget, "nugget")
  check_flag(se, "se")
  covariance <- match_choice(covariance, c("varying", "gneiting", "separable"), "covariance")
  input <- list(formula = formula, data = data, time = time, coords = coords, longlat = longlat)
  model <- varying_model(station_rows(input, "none", regular = FALSE), thread_count(num.threads))
  fixed <- varying_fixed(fixed, covariance, nugget, bernstein)
  model$curves <- varying_curves(curves, covariance, fixed, model$problem$t)
  problem <- c(model$problem, list(
    bases = lapply(model$curves, `[[`, "x"), bernstein = bernstein, blocks = varying_blocks(blocks, model$problem)
  ))
  start <- varying_start(problem, varying_internal(fixed, model$spread))
  found <- maximise_varying(problem, start$theta, start$free)
  model[c("problem", "theta")] <- list(problem, found$theta)
  fields <- varying_result(model, found, if (se) varying_sandwich(model, found$inside))
  fields$by.time <- data.frame(time = model$stations$times[model$periods[start$by.time$period]], start$by.time[-1L])
  fields[c("formula", ".model")] <- list(model$formula, model)
  titles <- c(varying = "Time-varying Matern", gneiting = "Gneiting-Matern", separable = "Separable Matern")
  sizes <- sprintf("%d observations at %d sites and %d times", length(problem$z), max(problem$site), length(problem$t))
  heading <- c(paste(titles[[covariance]], "covariance"), sizes)
  new_fit("lagom_time_varying", fields, call, heading, started)
}

# Adds the trend's `coefficients` and the `problem`: the residuals `z` in order of time, in units of their `spread`.
varying_model <- function(model, threads) {
  stations <- model$stations
  seen <- which(!is.na(model$z))
  seen <- seen[order(stations$period[seen], stations$site[seen])]
  periods <- unique(stations$period[seen])
  sites <- unique(stations$site[seen])
  if (length(periods) < 3L || length(sites) < 3L) {
    abort("data", "The model needs responses at three sites and three times.")
  }
  if (length(periods) > 1000L) abort("limit", "The model allows 1,000 distinct times. Round `", stations$time, "`.")
  regression <- gradient_regression(list(y = model$z, gaussian = TRUE, rows = list(x = model$x, offset = 0)))
  model[c("coefficients", "spread", "seen", "periods", "ends")] <- list(
    regression$coefficients, sqrt(regression$typical), seen, periods, range(stations$locations[periods])
  )
  model$problem <- list(
    places = planar_coordinates(stations$points)[stations$site[seen], , drop = FALSE], threads = threads,
    site = match(stations$site[seen], sites), period = match(stations$period[seen], periods),
    t = (stations$locations[periods] - model$ends[1L]) / diff(model$ends),
    z = c(model$z - model$x %*% model$coefficients)[seen] / model$spread
  )
  model
}

check_varying_list <- function(x, known, argument) {
  if (!is.list(x) || !all((if (length(x)) names(x) %||% "") %in% known)) {
    abort("argument", "`", argument, "` must be a list with names among ", enumerate(known, 8L), ".")
  }
  check_once(names(x), paste0("`", argument, "`"))
}

check_varying_fixed <- function(fixed) {
  limits <- list(
    sigma = c(1e-300, Inf), a = c(1e-300, Inf), gamma = c(0.01, 1), beta = 0:1, delta = c(0, 50), nugget = c(0, Inf),
    alpha = c(1e-300, Inf), nu = varying_smoothness
  )
  check_varying_list(fixed, names(limits), "fixed")
  for (name in names(fixed)) {
    ends <- limits[[name]]
    if (!is_one_number(fixed[[name]]) || fixed[[name]] < ends[1L] || fixed[[name]] > ends[2L]) {
      range <- if (is.finite(ends[2L])) c("number from ", ends[1L], " to ", ends[2L]) else "positive number"
      abort("argument", "`fixed$", name, "` must be one ", range, ".")
    }
  }
}

# Adds the values that the other options imply.
varying_fixed <- function(fixed, covariance, nugget, bernstein) {
  check_varying_fixed(fixed)
  if (!is.null(bernstein)) check_bernstein(bernstein, covariance)
  implied <- c(if (covariance == "separable" || !is.null(bernstein)) list(beta = 0), if (!nugget) list(nugget = 0))
  check_once(c(names(fixed), names(implied)), "`fixed` and the other options")
  c(fixed, implied)
}

check_bernstein <- function(psi, covariance) {
  values <- if (is.function(psi) && covariance != "separable") psi(seq(0, 1, by = 0.05))
  rising <- is.numeric(values) && length(values) == 21L && all(is.finite(values), diff(values) >= 0)
  if (!rising || any(diff(values, differences = 2L) > 1e-9 * max(abs(values)))) {
    abort("argument", "`bernstein` must be a vectorised, rising, concave function, and the covariance not separable.")
  }
}

# For `alpha` and `nu`: the `recipe` of the curve's design, and the `turn` that makes its columns the orthonormal `x`.
varying_curves <- function(curves, covariance, fixed, t) {
  if (!is.null(curves) && covariance != "varying") abort("argument", "`curves` needs `covariance = \"varying\"`.")
  if (is.list(curves)) {
    check_varying_list(curves, c("alpha", "nu"), "curves")
    check_once(c(names(curves), names(fixed)), "`curves` and `fixed`")
  }
  sapply(c("alpha", "nu"), simplify = FALSE, function(name) {
    own <- if (is.list(curves)) curves[[name]] else curves
    varying_curve(if (name %in% names(fixed) || covariance != "varying") 0 else own %||% 2, t)
  })
}

varying_curve <- function(curve, t) {
  if (!inherits(curve, "formula")) {
    check_count(curve, "curves", least = 0L, most = 10L)
    curve <- stats::reformulate(
      c("1", sub("I(t^1)", "t", sprintf("I(t^%d)", seq_len(curve)), fixed = TRUE)), env = baseenv()
    )
  }
  env <- slim_environment(list(curve), list(t = t), environment(curve))
  formula <- stats::as.formula(call("~", quote(zero), curve[[2L]]), env)
  design <- if (length(curve) == 2L) read_trend(formula, data.frame(t = t, zero = 0))
  parts <- if (identical(colnames(design$x)[1L], "(Intercept)")) qr(design$x)
  if (is.null(parts) || parts$rank < ncol(design$x)) {
    abort("argument", "Each of `curves` must be one-sided, with an intercept, and fewer terms than there are times.")
  }
  upper <- qr.R(parts)
  turn <- backsolve(upper * sign(diag(upper)), diag(sqrt(length(t)), ncol(upper)))
  list(recipe = design$recipe, env = env, turn = turn, x = design$x %*% turn, names = colnames(design$x))
}

# Each block's `rows` and `weight`. Blocks that coincide are merged.
varying_blocks <- function(given, problem) {
  size <- length(problem$z)
  counts <- c(sites = max(problem$site), times = length(problem$t))
  usual <- if (size <= 1000L) c(1, 1) else pmax(pmin(round(size / 400), counts %/% c(4, 1)), 1)
  plan <- list(sites = usual[[1L]], times = usual[[2L]], site.repeats = if (size > 1000L) 2 else 1, time.repeats = 1)
  check_varying_list(given, names(plan), "blocks")
  plan <- utils::modifyList(plan, given)
  if (identical(as.double(c(plan$sites, plan$times)), as.double(counts))) {
    abort("argument", "Blocks of single sites and single times cannot see space and time together. Use fewer groups.")
  }
  most <- c(counts, site.repeats = 1000, time.repeats = 1000)
  for (name in names(plan)) check_count(plan[[name]], paste0("blocks$", name), most = most[[name]])
  partition <- function(index, groups) {
    unname(split(seq_len(size), rep_len(seq_len(groups), max(index))[sample.int(max(index))][index]))
  }
  all <- c(
    do.call(c, replicate(plan$site.repeats, partition(problem$site, plan$sites), simplify = FALSE)),
    do.call(c, replicate(plan$time.repeats, partition(problem$period, plan$times), simplify = FALSE))
  )
  check_station_memory(20 * problem$threads * max(lengths(all))^2, "Use more groups in `blocks`.")
  keys <- vapply(all, paste, "", collapse = " ")
  Map(
    function(rows, count) list(rows = rows, weight = count / 2), all[!duplicated(keys)],
    tabulate(match(keys, unique(keys)))
  )
}

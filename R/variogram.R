# Sample variograms: the table of lags.

#' Sample variograms and their models
#'
#' Estimates the semivariogram, half the variance of the difference between two values, by distance and optionally by
#' direction, lag in time and pair of variables. With a `model` it also fits one, which [kriging] then predicts from.
#'
#' The trend in `formula` is removed by least squares. A class of distance includes its upper end, and the first
#' starts at zero, as in gstat. Degrees give great-circle kilometres.
#'
#' @section Estimators:
#' With `d` the difference within each of `N` pairs, `"moment"` is `mean(d^2) / 2` and `"robust"` is
#' `mean(sqrt(abs(d)))^4 / (2 * (0.457 + 0.494 / N))`. `"kernel"` weights `d^2 / 2` by a Gaussian kernel about the
#' middle of each class. `"covariance"` is the mean product of the residuals. Several responses, as in `cbind(a, b) ~
#' 1`, add the cross-variograms or cross-covariances.
#'
#' @section Models:
#' The semivariogram at a positive distance `r` is `nugget + sill * (1 - rho(u))`, with `u = r / range`:
#'
#' | `model` | `rho(u)` |
#' |---|---|
#' | `"exponential"`, `"gaussian"` | `exp(-u)`, `exp(-u^2)` |
#' | `"spherical"` | `1 - 1.5 u + 0.5 u^3` up to `u = 1` |
#' | `"matern"` | `u^s K_s(u) / (2^(s - 1) Gamma(s))`, with `s` the `smoothness` |
#' | `"stable"` | `exp(-u^s)`, `0 < s <= 2` |
#' | `"tent"` | `1 - u` up to `u = 1`; on a line only |
#' | `"power"`, `"log"` | No sill: `1 - u^s` with `0 < s < 2`, and `1 - log(u)` |
#'
#' Several names are added up, with the parameters `sill2`, `range2` and so on. With several responses each sill and the
#' nugget are matrices, which is the linear model of coregionalisation. With `anisotropy`, `range` holds along the
#' bearing `angle`, and is `ratio` times shorter across it. In time the covariance is Gneiting's: with
#' `p = 1 + (lag / time.range)^(2 time.power)`, sills are divided by `p` and ranges multiplied by `p^(interaction / 2)`;
#' `interaction = 0` is separable.
#'
#' @section Fitting:
#' `"wls"` minimises `sum(np * (gamma / model - 1)^2)` and `"ols"` the plain squares. `"gls"` uses the covariance of the
#' estimates under the model (up to 1,500 sites), and `"subsampling"` their covariance over moving windows.
#' `"empirical"` maximises the empirical likelihood of those windows. These three take one variable in space, and few
#' classes. `"ml"` and `"reml"` maximise the Gaussian likelihood of up to 4,000 values, or with `neighbours` the sum
#' over local windows of any number.
#'
#' @param formula A formula such as `log(zinc) ~ 1`, or any fit with [residuals()] for each row of `data`. A logical
#'   response gives the indicator variogram. With `sf` points, `x` and `y` in the trend are their coordinates.
#' @param data `sf` points, or a data frame with coordinates. A fit of [lagom()] brings its own.
#' @param breaks Increasing numbers: the ends of the classes of distance. By default, 15 up to a third of the diagonal.
#' @param coords A formula such as `~ x + y`, or text: the columns of coordinates, if they have other names than those
#'   or `lon` and `lat`.
#' @param longlat `TRUE` or `FALSE`: whether the coordinates are degrees. By default their system or names decide.
#' @param time Text: the column of regular times. By default `time` or `date`, where sites repeat.
#' @param time.lags Whole numbers of time steps; by default 0 to 3, or 0 for several responses.
#' @param estimator Text: see Estimators.
#' @param directions Numbers: bearings in degrees, clockwise from north.
#' @param tolerance One number: the degrees to each side of a bearing. By default the directions share the half circle.
#' @param bandwidth One number: the kernel's standard deviation; by default half a class.
#' @param model Text: see Models. Or gstat's `vgm()`, whose values are taken as they are.
#' @param fixed A named list of parameters to hold, such as `list(nugget = 0)`.
#' @param anisotropy `TRUE` to fit geometric anisotropy.
#' @param method Text: see Fitting.
#' @param neighbours A whole number: the size of the local windows of a likelihood.
#' @param block One number: the side of the moving windows, in units of distance.
#' @param trend Text: `"gls"` alternates between the model and the trend by generalised least squares.
#' @param min.pairs A whole number: classes with fewer pairs are left out.
#' @return A data frame of class `lagom_variogram` with gstat's columns: `np` pairs at the mean distance `dist` give the
#'   estimate `gamma`. Where they apply, it also has `dir.hor`, `timelag`, `id`, and the model's `fitted` value.
#'   [coef()] gives the parameters, and [summary()] adds the practical range, where 95% of the sill is reached.
#' @references Sherman, M. (2011). *Spatial Statistics and Spatio-Temporal Data*. Wiley.
#' @seealso [kriging], [plot.lagom_variogram()], [lagom_test()].
#' @examplesIf requireNamespace("sp", quietly = TRUE)
#' data(meuse, package = "sp")
#' variogram <- lagom_variogram(log(zinc) ~ 1, meuse, breaks = seq(0, 1500, 100), model = "spherical")
#' summary(variogram)
#' plot(variogram, engine = "base")
#' @export
lagom_variogram <- function(formula, data, breaks = NULL, coords = NULL, longlat = NULL, time = NULL, time.lags = NULL,
                            estimator = c("moment", "robust", "kernel", "covariance"), directions = NULL,
                            tolerance = NULL, bandwidth = NULL, model = NULL, fixed = NULL, anisotropy = FALSE,
                            method = c("wls", "ols", "gls", "subsampling", "empirical", "ml", "reml"),
                            neighbours = NULL, block = NULL, trend = c("ols", "gls"), min.pairs = 1L) {
  if (missing(data)) data <- data_of_fit(formula)
  field <- read_measurements(formula, data, coords, longlat, time)
  check_flag(anisotropy, "anisotropy")
  check_count(min.pairs, "min.pairs")
  lags <- list(
    breaks = distance_breaks(breaks, field$points), min.pairs = min.pairs,
    estimator = match_choice(estimator, c("moment", "robust", "kernel", "covariance"), "estimator"),
    time = variogram_time_lags(time.lags, field)
  )
  if (anisotropy && is.null(directions)) directions <- c(0, 45, 90, 135)
  lags <- c(lags, lag_bearings(directions, tolerance), lag_kernel(lags, bandwidth, field))
  fitting <- list(
    model = model, fixed = fixed, anisotropy = anisotropy, neighbours = neighbours, block = block,
    method = match_choice(method, c("wls", "ols", "gls", "subsampling", "empirical", "ml", "reml"), "method"),
    trend = match_choice(trend, c("ols", "gls"), "trend")
  )
  wanted <- any(lengths(fitting[c("model", "fixed", "neighbours", "block")]), anisotropy, !missing(method))
  variogram <- variogram_table(field, lags)
  if (wanted || fitting$trend == "gls") return(fit_variogram(variogram, fitting))
  if (!nrow(variogram)) refuse_few_pairs(1L, variogram)
  variogram
}

refuse_few_pairs <- function(needed, variogram) {
  abort(
    "data", "There are too few pairs: ", nrow(variogram), " classes of distance have ",
    attr(variogram, "lags")$min.pairs, " or more, and ", needed, " must. Widen `breaks`, or lower `min.pairs`."
  )
}

distance_breaks <- function(breaks, points) {
  if (is.null(breaks)) {
    diagonal <- max(point_distances(replace(points, "xy", list(apply(points$xy, 2L, range)))))
    if (points$longlat) diagonal <- sqrt(sum(diff(apply(planar_coordinates(points), 2L, range))^2))
    if (diagonal == 0) abort("data", "All rows of `data` are at one place. A variogram needs several.")
    return(seq(0, 0.33333 * diagonal, length.out = 16L))
  }
  if (!are_finite_numbers(breaks) || any(diff(breaks) <= 0, breaks < 0, !length(breaks) %in% 2:1e4)) {
    abort("argument", "`breaks` must be two or more increasing distances, such as `seq(0, 1000, 100)`.")
  }
  unique(c(0, as.double(breaks)))
}

variogram_time_lags <- function(lags, field) {
  if (!field$dated) refuse_unused(list(time.lags = lags), "without `time`")
  several <- ncol(field$y) > 1L
  lags <- check_whole_lags(lags %||% if (several) 0 else 0:min(3, field$periods - 1), "time.lags", field$periods, 0L)
  if (several && any(lags > 0)) abort("unsupported", "Several responses take only `time.lags = 0`.")
  lags
}

lag_bearings <- function(directions, tolerance) {
  if (is.null(directions)) return(refuse_unused(list(tolerance = tolerance), "without `directions`"))
  if (!are_finite_numbers(directions)) {
    abort("argument", "`directions` must be bearings in degrees, such as `c(0, 45, 90, 135)`.")
  }
  tolerance <- tolerance %||% (90 / length(directions))
  if (!is_one_number(tolerance) || tolerance <= 0 || tolerance > 90) {
    abort("argument", "`tolerance` must be one number of degrees, above 0 and up to 90.")
  }
  list(directions = as.double(directions), tolerance = tolerance)
}

lag_kernel <- function(lags, bandwidth, field) {
  if (lags$estimator == "robust" && ncol(field$y) > 1L) {
    abort("unsupported", "The robust estimator has no cross-variograms. Give one response, or another `estimator`.")
  }
  if (lags$estimator != "kernel") return(refuse_unused(list(bandwidth = bandwidth), "to this `estimator`"))
  if (!is.null(bandwidth)) check_positive(bandwidth, "bandwidth")
  list(bandwidth = bandwidth %||% (stats::median(diff(lags$breaks)) / 2))
}

variogram_table <- function(field, lags) {
  names <- colnames(field$y)
  sets <- expand.grid(timelag = lags$time, b = seq_along(names), a = seq_along(names))
  sets <- sets[sets$a <= sets$b, ]
  parts <- Map(function(timelag, a, b) {
    rows <- lag_estimates(field, lags, timelag, a, b)
    if (field$dated) rows$timelag <- rep(timelag, nrow(rows))
    if (length(names) > 1L) rows$id <- rep(variable_pair(names, a, b), nrow(rows))
    rows[rows$np >= lags$min.pairs, ]
  }, sets$timelag, sets$a, sets$b)
  table <- do.call(rbind, c(unname(parts), make.row.names = FALSE))
  structure(
    table[names(table) != "class"],
    class = c("lagom_variogram", "data.frame"), field = field, lags = lags, classes = table$class
  )
}

variable_pair <- function(names, a, b) ifelse(a == b, names[a], paste(names[a], names[b], sep = "."))

lag_estimates <- function(field, lags, timelag, a, b) {
  steps <- seq_len(field$periods - timelag)
  first <- residual_series(field, a)[steps, , drop = FALSE]
  second <- residual_series(field, b)[steps + timelag, , drop = FALSE]
  statistic <- switch(lags$estimator, robust = "root", covariance = "product", if (a == b) "square" else "cross")
  # Pairs at one place form a class of their own.
  breaks <- c(if (is.null(lags$bandwidth)) 0, lags$breaks)
  spec <- c(engine_places(field$points), lags[intersect(c("directions", "tolerance", "bandwidth"), names(lags))], list(
    breaks = breaks, periods = length(steps), first = first, second = second, statistic = statistic,
    ordered = timelag > 0 || (a != b && statistic == "product"),
    plane = if (!is.null(lags$directions)) t(site_plane(field$points, "A directional variogram"))
  ))
  sums <- engine("geostatistics/lags", spec)
  classes <- seq_len(ncol(sums))
  bearings <- rep(lags$directions, each = length(breaks) - 1L)
  if (timelag > 0 || statistic == "product") {
    own <- switch(statistic, root = sqrt(abs(first - second)), product = first * second, (first - second)^2)
    copies <- max(length(lags$directions), 1L)
    sums <- cbind(matrix(c(rep(sum(!is.na(own)), 2L), 0, sum(own, na.rm = TRUE)), 4L, copies), sums)
    classes <- c(integer(copies), classes)
    bearings <- c(lags$directions, bearings)
  }
  mean <- sums[4L, ] / sums[1L, ]
  gamma <- switch(statistic, root = mean^4 / (2 * (0.457 + 0.494 / sums[2L, ])), product = mean, mean / 2)
  rows <- data.frame(np = sums[2L, ], dist = sums[3L, ] / sums[1L, ], gamma = gamma, class = classes)
  if (is.null(bearings)) rows else cbind(rows, dir.hor = bearings)[order(match(bearings, lags$directions)), ]
}

# lagom_test(): its arguments, and its result.

# The options that each hypothesis takes, beyond the data's.
hypothesis_options <- list(
  isotropy = c("method", "lags", "contrasts", "bandwidth", "block", "replicates", "window"),
  symmetry = c("lags", "time.lags", "pairs", "site", "bandwidth", "block"),
  separability = c("method", "lags", "time.lags", "pairs", "site", "bandwidth", "block"),
  taylor = c("velocity", "time.lags", "bandwidth", "block"),
  `cross-symmetry` = c("lags", "time.lags", "pairs", "site", "bandwidth", "block"),
  intrinsic = c("lags", "time.lags", "pairs", "site", "bandwidth", "block"),
  coregionalisation = c("order", "lags", "time.lags", "pairs", "site", "bandwidth", "block"),
  randomness = c("method", "order", "window"),
  fit = "replicates"
)

#' Test what a covariance model assumes
#'
#' Tests isotropy, symmetry, separability and related assumptions, on data or on a fit's residuals, without a model for
#' the covariance.
#'
#' Each test estimates covariances `C(h, u)` at a few lags `h` in space and `u` in time, and forms contrasts that are
#' zero under the hypothesis. Their covariance comes from overlapping blocks of the data, and the Wald statistic is
#' referred to chi-squared. The data must be stationary, so remove trend and season in `formula`; each station's own
#' mean is removed for you. Short lags give most power. With much data a trivial departure is significant, so look at
#' the contrasts too.
#'
#' | `hypothesis` | Contrast | Data |
#' |---|---|---|
#' | `"isotropy"` | Lags of equal length | One time, or a point pattern |
#' | `"symmetry"` | `C(h, u) - C(h, -u)` | Stations at 200 times or so |
#' | `"separability"` | `C(h, u) / C(h, 0) - C(0, u) / C(0, 0)` | The same. Asymmetry rules it out |
#' | `"taylor"` | `C(0, u) - C(velocity * u, 0)` | The same |
#' | `"cross-symmetry"` | `C_ab(h, u) - C_ba(h, u)` | `cbind(a, b)`, with or without times |
#' | `"intrinsic"` | `C_ab(h1) rho(h2) - C_ab(h2) rho(h1)`; `rho` is the mean correlation | The same, correlated |
#' | `"coregionalisation"` | That, after `order - 1` responses are regressed out of the rest | The same |
#' | `"randomness"` | Nearest-neighbour distances, against a Poisson process | A point pattern |
#' | `"fit"` | Their mean, against simulations | A spatstat `ppm()` or `kppm()` |
#'
#' @section Methods:
#' Isotropy has three. `"grid"`, the default on a square grid, compares semivariograms over moving windows. `"uniform"`
#' does so with a disc kernel, for evenly scattered sites. `"general"`, the default elsewhere, compares kernel
#' covariances under a block bootstrap, so [set.seed()] fixes it. For a point pattern the test compares the intensity of
#' pairs; it has little power against inhibition.
#'
#' Separability also has `"likelihood"`, the likelihood ratio for Gneiting's interaction (see [lagom_variogram()]), for
#' up to 1,500 values. Randomness has `"mean"`, Donnelly's test, where a positive `z` means inhibition, and `"minimum"`,
#' which takes the `order`th smallest distance and is upset by rounding. For K functions and for fitting cluster or
#' Strauss processes, use spatstat.
#'
#' @inheritParams lagom_variogram
#' @param formula A formula such as `value ~ 1`, or any fit with [residuals()] for each row of `data`. For a point
#'   pattern, `~ 1` or the pattern itself.
#' @param data `sf` points, a data frame with coordinates, or a spatstat pattern.
#' @param hypothesis Text: see the table.
#' @param method Text: see Methods.
#' @param lags The lags in space: a matrix with a row (east, north) for each, in kilometres if the data are in degrees.
#'   Except for isotropy, also a vector of distances. By default, those between near neighbours. Isotropy and
#'   coregionalisation compare them two by two.
#' @param time.lags Whole numbers of time steps. By default 1 and 2; 1 for cross-symmetry; 0 for coregionalisation.
#' @param pairs A matrix or data frame of two stations in each row, upstream first, in place of `lags`. Rows that share
#'   the label in a third column are pooled.
#' @param site Text: the column that names the stations of `pairs`.
#' @param contrasts For isotropy, a matrix with a row for each contrast and a column for each lag.
#' @param velocity Two numbers: the distances east and north in one time step. Given a matrix of them, the best is
#'   reported, and `velocities` holds each one's p-value.
#' @param order A whole number: the fields of a coregionalisation, by default 2; or see Methods.
#' @param block Numbers: lengths of the blocks in time steps, or their sides in units of distance. The first is
#'   reported. The default follows the data's size and correlation, and adds a shorter and a longer one.
#' @param bandwidth One number: how far a pair may be from a lag. A point pattern also takes `"auto"`.
#' @param replicates A whole number: the bootstrap's replicates (200), or a fit's simulations (99).
#' @param window The region of a point pattern, as in [lagom_points()].
#' @return An `htest` of class `lagom_test`. Beside `statistic`, `parameter` and `p.value` it holds the data frames
#'   `contrasts`, with standard errors, `lags`, with the estimates, and `blocks`, with the p-value at each size. Tests
#'   by moving windows in space add `p.subsampling`, which does not rely on chi-squared. Coregionalisation adds
#'   `orders`, with each response taken first. `summary()` prints these, and `plot()` draws the contrasts with 95%
#'   intervals, or with `type = "blocks"` or `"velocities"` those p-values.
#' @references Sherman, M. (2011). *Spatial Statistics and Spatio-Temporal Data*. Wiley.
#' @seealso `vignette("covariance")`, [lagom_variogram()], [lagom_resample()].
#' @examples
#' # A field that drifts east by one station in each step.
#' set.seed(1)
#' series <- arima.sim(list(ar = 0.5), 305)
#' flow <- expand.grid(time = 1:300, x = 1:5, y = 1:2)
#' flow$value <- series[flow$time - flow$x + 5] + rnorm(3000)
#' test <- lagom_test(value ~ 1, flow, hypothesis = "symmetry")
#' summary(test)
#' plot(test, engine = "base")
#' @export
lagom_test <- function(formula, data, hypothesis, coords = NULL, longlat = NULL, time = NULL, method = NULL,
                       lags = NULL, time.lags = NULL, pairs = NULL, site = NULL, contrasts = NULL, velocity = NULL,
                       order = NULL, block = NULL, bandwidth = NULL, replicates = NULL, window = NULL) {
  if (missing(hypothesis)) hypothesis <- NA
  if (identical(hypothesis, "coregionalization")) hypothesis <- "coregionalisation"
  hypothesis <- match_choice(hypothesis, names(hypothesis_options), "hypothesis")
  options <- mget(unique(unlist(hypothesis_options)))
  refuse_unused(options[setdiff(names(options), hypothesis_options[[hypothesis]])], paste("to the test of", hypothesis))
  given <- Filter(Negate(is.null), as.list(match.call())[c("formula", "data")])
  name <- paste(vapply(given, abbreviate_code, ""), collapse = " in ")
  if (missing(formula)) formula <- ~1
  if (missing(data)) data <- data_of_fit(formula)
  bare <- inherits(formula, "formula") && length(formula) == 2L
  patterned <- bare || (is.null(data) && inherits(formula, c("ppp", "sfc", "data.frame", "matrix", "Spatial")))
  check_test_options(options, patterned)
  result <- if (hypothesis == "fit") {
    refuse_unused(list(data = data, coords = coords, longlat = longlat, time = time), "to a fitted pattern")
    pattern_fit_test(formula, replicates %||% 99L)
  } else if (patterned) {
    refuse_unused(list(time = time, covariates = if (bare && !identical(formula[[2L]], 1)) TRUE), "to a point pattern")
    pattern_test(read_pattern(if (bare) data else formula, window, coords, longlat), hypothesis, options)
  } else {
    if (!is.null(site)) options$site <- station_names(data, site)
    field_test(read_measurements(formula, data, coords, longlat, time), hypothesis, options)
  }
  structure(c(Filter(Negate(is.null), result), list(data.name = name)), class = c("lagom_test", "htest"))
}

check_test_options <- function(options, patterned) {
  if (!is.null(options$order)) check_count(options$order, "order")
  if (!is.null(options$replicates)) check_count(options$replicates, "replicates", 19L, 1e5)
  if (!is.null(options$bandwidth) && !(patterned && identical(options$bandwidth, "auto"))) {
    check_positive(options$bandwidth, "bandwidth")
  }
  block <- options$block
  if (!is.null(block) && !(are_finite_numbers(block) && all(block > 0))) {
    abort("argument", "`block` must hold positive numbers.")
  }
}

station_names <- function(data, site) {
  if (!is_one_text(site) || !site %in% names(data)) abort("argument", "`site` must name a column of `data`, as text.")
  as.data.frame(data)[[site]]
}

pattern_test <- function(pattern, hypothesis, options) {
  if (hypothesis == "randomness") return(randomness_test(pattern, options))
  if (hypothesis != "isotropy") abort("argument", "The test of ", hypothesis, " needs values, as in `value ~ 1`.")
  refuse_unused(options[c("method", "replicates")], "to a point pattern")
  contrast_test(pattern_isotropy_design(pattern, options), options$block)
}

field_test <- function(field, hypothesis, options) {
  if (hypothesis == "randomness") abort("argument", "Randomness concerns a point pattern. Use the formula `~ 1`.")
  refuse_unused(options["window"], "to values at sites")
  if (hypothesis == "separability") {
    method <- match_choice(options$method %||% "contrasts", c("contrasts", "likelihood"), "method")
    if (method == "likelihood") {
      refuse_unused(options[names(options) != "method"], "to the likelihood ratio")
      return(likelihood_separability(field))
    }
  }
  switch(hypothesis,
    isotropy = contrast_test(isotropy_design(field, options), options$block),
    taylor = taylor_test(field, options),
    `cross-symmetry` = contrast_test(cross_symmetry_design(field, options), options$block),
    intrinsic = coregionalisation_test(field, options),
    coregionalisation = coregionalisation_test(field, replace(options, "order", options$order %||% 2L)),
    contrast_test(space_time_design(field, options, hypothesis), options$block)
  )
}

#' @rdname lagom_test
#' @param object,x A result of `lagom_test()`.
#' @param ... Unused.
#' @method summary lagom_test
#' @export
summary.lagom_test <- function(object, ...) {
  check_no_dots("summary()", ...)
  structure(object, class = c("summary.lagom_test", "htest"))
}

#' @rdname lagom_test
#' @method print summary.lagom_test
#' @export
print.summary.lagom_test <- function(x, ...) {
  NextMethod()
  tables <- c(contrasts = "Contrasts", blocks = "By size of block", orders = "By the response taken first")
  for (name in intersect(names(tables), names(x))) {
    writeLines(paste0(tables[[name]], ":"))
    print(x[[name]], digits = 3L, row.names = FALSE)
  }
  invisible(x)
}

#' @rdname lagom_test
#' @param type Text: `"contrasts"`, `"blocks"` or `"velocities"`.
#' @param engine Text: `"ggplot2"`, the default where installed, or `"base"`.
#' @method plot lagom_test
#' @export
plot.lagom_test <- function(x, type = "contrasts", ..., engine = NULL) {
  builders <- list(contrasts = contrasts_figure, blocks = blocks_figure, velocities = velocities_figure)
  plot_figures(x, type, builders, engine, ...)
}

contrasts_figure <- function(test) {
  table <- test$contrasts
  at <- seq_len(nrow(table))
  reach <- stats::qnorm(0.975) * table$se
  # The empty bars leave room for the outer labels.
  new_chart(list(
    marks(test$method, "bar", "", at, lower = 0, upper = 0, width = 0.8),
    marks(test$method, "range", "", at, lower = table$estimate - reach, upper = table$estimate + reach),
    marks(test$method, "point", "", at, table$estimate), marks(test$method, "level", "", y = 0)
  ), ylab = "Contrast", axis = list(at = at, labels = gsub(", (?![^(]*\\))", "\n", table$contrast, perl = TRUE)))
}

blocks_figure <- function(test) {
  table <- test$blocks %||% abort("argument", "This test uses no blocks.")
  points <- marks(test$method, "point", "", table$block, table$p.value)
  new_chart(list(points, marks(test$method, "level", "", y = 0.05)), "Size of block", "p-value")
}

velocities_figure <- function(test) {
  table <- test$velocities %||% abort("argument", "Give the test of Taylor's hypothesis a matrix as `velocity`.")
  new_surface(list(xy = as.matrix(table[1:2])), list(`p-value by velocity` = table$p.value), sites = cbind(0, 0))
}

#' A continuous risk surface from area counts
#'
#' Estimates risk on a fine lattice of pixels from counts in areas, so that the map does not jump at their borders and
#' small and large areas are treated alike.
#'
#' The count in area \eqn{i} is Poisson with mean \eqn{E_i R_i}, where
#' \deqn{R_i = \exp(z_i'\beta) \sum_j w_{ij} \exp(x_j)}
#' and the weights \eqn{w_{ij}} of its pixels sum to one. Risks are averaged, not their logs, so the model stays the
#' same when areas are merged. The field \eqn{x} has mean zero and standard deviation `sigma`. It is Markov, with a 5
#' by 5 neighbourhood, fitted to a correlation function that falls to about 0.05 at the distance `range`. The fixed
#' effects have the prior N(0, 1000), for columns scaled to a root mean square of one. `y ~ 0` leaves out the level.
#'
#' @section Methods:
#' `"laplace"` integrates over `sigma` and `range` on a grid. At each point it takes the Gaussian that maximises the
#' variational bound, since the mode ignores that an area's risk grows with the variance among its pixels. `"mcmc"` is
#' exact. It moves the hyperparameters together with the whole field, in coordinates that the approximation whitens, and
#' costs a factorisation for each iteration. Use it to check a fit with few cases in each area, or a `sigma` above 0.5.
#' With a `sigma` of 0.8 and a range no longer than an area, the approximation still serves the areas, but a pixel's
#' mean can be off by 0.2 standard deviations, and its exceedance by 0.1.
#'
#' @section Limits:
#' The lattice's edges reflect, which raises the variance at a distance `d` from one by the correlation at `2 d`. Widen
#' the `border` if the range is long beside it. The imitation of the correlation is within about 0.01 for the
#' exponential up to a range of 40 pixels, and about 0.05 otherwise. Its worst error over the prior's ranges is
#' `diagnostics$correlation.error`. Counts in areas say little about ranges shorter than the areas, or of risk within
#' one. Covariates belong to areas, and do not enter the surface.
#'
#' @param formula A formula: the counts, and any fixed effects and `offset()`. A count that is `NA` is predicted.
#' @param data A data frame with a row for each area, which may be sf polygons.
#' @param E Numbers, looked up in `data`: the expected counts.
#' @param map sf polygons in the order of the rows, by default those of `data`. Or a matrix that gives each pixel's row
#'   of `data`, or `NA`; its first index runs east and its second north, as in [graphics::image()].
#' @param pixels A whole number: about how many pixels to lay over polygons, border included. By default 25 for each
#'   area, but from 2,500 to 40,000. A pixel belongs to the area that holds its centre; an area that holds none shares
#'   the pixel that it lies in.
#' @param border One number: the width of the strip around the map, as a share of the map's side.
#' @param population The density of people within areas, by default even: a function of the vectors `x` and `y` in the
#'   map's coordinates, or a matrix like `map`.
#' @param covariance Text: `"exponential"`, `"matern"`, `"gaussian"`, `"spherical"` or `"stable"`.
#' @param smoothness One number: that of `"matern"`, or the power of `"stable"`.
#' @param sigma Two numbers, `u` and `p`, for an exponential prior with `P(sigma > u) = p`; or one, to fix it.
#' @param range Two numbers, between which its log is uniform; or one, to fix it. They are in the map's units, or in
#'   kilometres for degrees, and must be from 1 to 1,024 pixels. By default, from two pixels to the lattice's diagonal.
#' @param threshold One number: the relative risk whose probability of being exceeded is reported.
#' @param method Text: `"laplace"` or `"mcmc"`.
#' @param control.mcmc A list of `chains` (4), `iter` (500), `warmup` (100) and `thin` (1).
#' @param quantiles,num.threads,verbose As in [lagom()].
#' @param x,object A fit from `lagom_surface()`.
#' @param newdata sf points, or a data frame of `x` and `y` in the map's coordinates.
#' @param type Text: `"risk"`, `"sd"` or `"exceedance"` for a map; `"areas"` for the risks beside the raw ratios; or,
#'   after MCMC, `"trace"`.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @param ... Unused.
#' @return A [lagom_fit], with `dic` and `waic`, and
#' * `surface`: a data frame with the centre `x`, `y` of each pixel in an area, the summary of its relative risk (with
#'   the intercept), and its `exceedance`;
#' * `summary.fitted.values`: the same summary for each area, and its raw `ratio` of observed to expected;
#' * `lattice`: its `size` across and up, and the `side` of a pixel;
#' * `diagnostics`: also the `fill` of the Cholesky factor, as a multiple of the prior's triangle.
#'
#' `predict()` returns the rows of `surface` for the pixels that the points lie in, with `NA` outside the areas.
#' @references
#' Rue, H. and Follestad, T. (2003). Gaussian Markov random field models with applications in spatial statistics.
#' Preprint Statistics 5/2003, NTNU.
#'
#' Rue, H. and Tjelmeland, H. (2002). Fitting Gaussian Markov random fields to Gaussian fields. *Scandinavian Journal of
#' Statistics*, 29, 31-49.
#' @examplesIf requireNamespace("sf", quietly = TRUE)
#' counties <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
#' counties$expected <- lagom_expected(SID74 ~ 1, counties, population = BIR74)
#' fit <- lagom_surface(SID74 ~ 1, counties, E = expected, pixels = 700)
#' summary(fit)
#' plot(fit, engine = "base")
#' predict(fit, data.frame(x = -78.6, y = 35.8))
#' @export
lagom_surface <- function(formula, data, E = NULL, map = data, pixels = NULL, border = 0.1, population = NULL,
                          covariance = "exponential", smoothness = NULL, sigma = c(1, 0.01), range = NULL,
                          threshold = 1, method = "laplace", control.mcmc = list(), quantiles = c(0.025, 0.5, 0.975),
                          num.threads = NULL, verbose = FALSE) {
  started <- proc.time()
  if (missing(formula) || missing(data)) abort("argument", "lagom_surface() needs `formula` and `data`.")
  method <- match_choice(method, c("laplace", "mcmc"), "method")
  covariance <- match_choice(covariance, covariance_names, "covariance")
  settings <- sampler_settings(control.mcmc, iter = 500L, warmup = 100L)
  if (method != "mcmc" && length(control.mcmc)) abort("argument", "`control.mcmc` needs `method = \"mcmc\"`.")
  check_positive(threshold, "threshold")
  check_flag(verbose, "verbose")
  quantiles <- as.double(check_quantiles(quantiles))
  trend <- read_trend(formula, data)
  counts <- surface_counts(trend, evaluate_column(substitute(E), data, parent.frame(), "E"))
  lattice <- surface_lattice(map, length(counts$y), pixels, border, population)
  prior <- surface_prior(sigma, range, lattice)
  stencils <- fit_stencils(prior$limits / lattice$side, covariance, smoothness)
  spec <- c(counts[c("y", "E", "x", "intercept")], lattice[c("cover", "shown")], prior, list(
    columns = lattice$size[1L], rows = lattice$size[2L], stencils = stencils$coefficients, ridge = 1e-3
  ))
  wanted <- list(counts = counts, prior = prior, threshold = threshold, quantiles = quantiles)
  fields <- if (method == "mcmc") {
    sampled_surface(run_sampler("surface/mcmc", spec, settings, thread_count(num.threads), verbose), wanted)
  } else {
    integrated_surface(engine("surface/laplace", spec, thread_count(num.threads), verbose), wanted)
  }
  fields$surface <- data.frame(lattice$points$xy, fields$surface, check.names = FALSE, row.names = NULL)
  fields$summary.fitted.values$ratio <- ifelse(counts$E > 0, counts$y / counts$given, NA)
  fields$diagnostics$correlation.error <- stencils$error
  fields$lattice <- c(lattice[c("size", "side", "points")], list(threshold = threshold))
  heading <- c(
    paste("A risk surface with", covariance, "correlation:", deparse1(formula)),
    sprintf("%d areas on %d by %d pixels of side %.3g", length(counts$y), spec$columns, spec$rows, lattice$side)
  )
  new_fit("lagom_surface", fields, match.call(), heading, started)
}

# Missing counts have `y` and `E` zero. The offset joins `E`, and `scales` are those of the columns of `x`.
surface_counts <- function(trend, expected) {
  y <- trend$y
  if (is.matrix(y)) abort("argument", "The response must be one column of counts.")
  bad <- which(y < 0 | y != round(y))
  if (length(bad)) abort("data", "`", trend$response, "` must hold counts, but does not in ", name_rows(bad), ".")
  given <- check_amounts(read_row_argument(expected %||% 1, "E", length(y)), length(y), "E", allow_na = TRUE)
  bad <- which(!is.na(y) & (is.na(given) | (given == 0 & y > 0)))
  if (length(bad)) abort("data", "`E` must be positive where there is a count; correct ", name_rows(bad), ".")
  seen <- !is.na(y) & given > 0
  if (!any(y[seen] > 0)) abort("data", "`", trend$response, "` has no cases, so there is no risk to map.")
  if (qr(trend$x[seen, , drop = FALSE])$rank < ncol(trend$x)) {
    abort("data", "The fixed effects are collinear in the areas that have counts. Drop some.")
  }
  scales <- sqrt(colMeans(trend$x^2))
  list(
    y = ifelse(seen, y, 0), E = ifelse(seen, given * exp(trend$offset), 0), given = given, scales = scales,
    offset = trend$offset, x = unname(sweep(trend$x, 2L, scales, `/`)), intercept = "(Intercept)" %in% names(scales)
  )
}

surface_prior <- function(sigma, range, lattice) {
  is_positive <- function(x) is.numeric(x) && length(x) %in% 1:2 && all(is.finite(x) & x > 0)
  if (!is_positive(sigma) || isTRUE(sigma[2L] >= 1)) {
    abort("argument", "`sigma` must be one positive number, or a bound and the probability of exceeding it.")
  }
  range <- range %||% (lattice$side * c(2, min(max(sqrt(sum(lattice$size^2)), 4), max(stencil_ladder))))
  allowed <- lattice$side * stencil_ladder[c(1L, length(stencil_ladder))]
  if (!is_positive(range) || is.unsorted(range, strictly = TRUE) || any(range < allowed[1L] | range > allowed[2L])) {
    abort(
      "argument", "`range` must be one number, or two that increase, from ", signif(allowed[1L], 3L), " to ",
      signif(allowed[2L], 3L), ". For others, change the number of pixels."
    )
  }
  free <- lengths(list(sigma, range)) == 2L
  rate <- if (free[1L]) -log(sigma[2L]) / sigma[1L] else 0
  start <- c(log(if (rate) min(0.3, 1 / rate) else sigma), 0)
  list(limits = rep_len(range, 2L), rate = rate, free = free, start = start)
}

#' @rdname lagom_surface
#' @method predict lagom_surface
#' @export
predict.lagom_surface <- function(object, newdata = NULL, ...) {
  check_no_dots("predict()", ...)
  if (is.null(newdata)) return(object$surface)
  fitted <- object$lattice$points
  xy <- data_points(newdata, like = fitted, argument = "newdata")$xy
  steps <- function(xy, k) round((xy[, k] - fitted$xy[1L, k]) / fitted$step[k])
  pixel <- function(xy) paste(steps(xy, 1L), steps(xy, 2L))
  `rownames<-`(object$surface[match(pixel(xy), pixel(fitted$xy)), ], NULL)
}

#' @rdname lagom_surface
#' @method plot lagom_surface
#' @export
plot.lagom_surface <- function(x, type = "risk", ..., engine = NULL) {
  map <- function(values, title, scale = NULL) {
    new_surface(x$lattice$points, stats::setNames(list(values), title), scale = scale)
  }
  builders <- list(
    risk = function(x) map(x$surface$mean, "Relative risk", risk_scale(x$surface$mean)),
    sd = function(x) map(x$surface$sd, "Standard deviation of the relative risk"),
    exceedance = function(x) map(x$surface$exceedance, paste0("P(risk > ", x$lattice$threshold, ")"), exceedance_scale),
    areas = function(x) {
      table <- x$summary.fitted.values[order(x$summary.fitted.values$mean), ]
      estimates <- interval_marks("Areas, ranked", table)
      raw <- marks("Areas, ranked", "point", "Observed / expected", seq_len(nrow(table)), table$ratio)
      new_chart(list(estimates[estimates$kind != "level", ], raw[!is.na(raw$y), ]), ylab = "Relative risk")
    },
    trace = own_trace_figure
  )
  plot_figures(x, type, builders, engine, ...)
}

#' Factor analysis in space and time
#'
#' Writes values at sites and times as a sum of spatial patterns, each multiplied by its own time series. It fills
#' gaps, predicts at new places and times, and finds the leading modes of variation. Neither sites nor times need lie
#' on a grid, and the covariance need not be stationary or separable.
#'
#' At site `l` and time `t`, `y = x'beta + sum_d a_d(l) s_d(t) + e`, with normal noise `e`.
#'
#' | `model` | Patterns `a_d` and series `s_d` |
#' |---|---|
#' | `"gp"` | Gaussian processes, each with a kernel of its own; see [factor_kernels] |
#' | `"pca"` | Independent normals: Bayesian principal components, or with `noise = "site"` factor analysis |
#' | `"stick-breaking"` | Loadings that cluster the sites; see [stick_breaking_factors] for its options and results |
#'
#' The rest of this page concerns `"gp"` and `"pca"`. Each series has prior variance one, and its pattern carries the
#' amplitude. An amplitude that falls to zero switches its component off, so `factors` is an upper bound. Signs are
#' arbitrary, and components with like kernels can mix: read the rotated components.
#'
#' # Options
#'
#' | Option | Value |
#' |---|---|
#' | `temporal`, `spatial` | `"gp"` only: a kernel, or a list with one for each component; see [factor_kernels] |
#' | `inducing` | `"gp"` only: `list(space = , time = )`, numbers of inducing points, for all components or each |
#' | `joint` | `"gp"` only: `TRUE` keeps the dependence between components; `FALSE` by default |
#' | `local` | `"gp"` only: `c(space = , time = )` adds a space-time process that reaches at most that far |
#' | `site.means` | `TRUE`, the default, adds a pattern whose series is fixed at one |
#' | `noise` | Text: one variance (`"common"`), or one for each `"site"` or `"time"` |
#' | `noise.prior` | Each precision's gamma shape and rate, or `"pooled"` to estimate them across sites or times |
#' | `noise.sd` | One positive number: the noise's standard deviation, if it is known |
#' | `weights` | Positive numbers, evaluated in `data`, that multiply the precisions, such as `cospi(lat / 180)` |
#' | `df` | One number above 2: Student's t noise with these degrees of freedom, which resists outliers |
#' | `method` | Text: `"variational"`, or `"mcmc"` for a Gibbs sampler that starts from the variational fit |
#' | `control.variational` | A list; see below |
#' | `control.mcmc`, `num.threads` | As in [lagom()] |
#'
#' `control.variational` takes `sweeps` (at most 1000); `tolerance` (5e-5), the gain of the bound for each observation
#' and sweep below which the fit stops; `hold` (5), the first sweeps, which leave kernels and noise as they start;
#' `starts` (1), the number of fits, of which the highest bound is kept; `start`, a matrix of times by factors from
#' which the first fit's series start; and `move.inducing` (`FALSE`), to optimise the inducing points too.
#'
#' # Priors
#'
#' They apply to the response less its least-squares trend, divided by its root mean square (about the site means, if
#' there are any), so no fit depends on the units. Noise precisions, and in `"pca"` the precision of each pattern, are
#' Gamma(0.001, 0.001). Fixed effects, and the site means of `"pca"`, have variance 1000. Kernel parameters maximise the
#' bound; the sampler gives them log-normal priors about their starting values, with standard deviation 1.5.
#'
#' # Accuracy and cost
#'
#' The variational fit settles on one mode, treats patterns, series and fixed effects as independent, and fixes the
#' kernels. Its intervals are therefore too narrow, those of the fixed effects most of all. `method = "mcmc"` shows by
#' how much, on up to 1000 sites and 1000 times. It takes no inducing points. Without `joint` it mixes slowly where
#' components overlap, as a very slow series does with the site means.
#'
#' A sweep is linear in the number of observations. To that each component adds `n^3` for `n` sites or times, `m^2 n`
#' with `m` inducing points, or about `n` with a compact kernel in time. With `joint`, `n` or `m` is summed over the
#' components, and may be 6000 at most. Beyond 600 sites or times, kernels that are not compact get 300 inducing points
#' by default, spread evenly over the inputs. `Inf` asks for none.
#'
#' @param formula A formula: the response and any fixed effects, such as `value ~ 1`. The response may have `NA`.
#' @param data A data frame or sf points, with a row for each site and time.
#' @param model Text: `"gp"`, `"pca"` or `"stick-breaking"`.
#' @param factors A whole number of components. For `"gp"` and `"pca"` it is by default the number of kernels given,
#'   or else up to 10.
#' @param time Text: the column of times; by default `time` or `date`.
#' @param coords The columns of coordinates, as text or as `~ x + y`. By default the geometry, or columns with usual
#'   names.
#' @param longlat `TRUE` if coordinates are degrees. Distances are then chords of the Earth in kilometres, on which
#'   every kernel is valid. By default the coordinate system or the columns' names decide.
#' @param ... Options of the model, by name; see Options.
#' @return A [lagom_fit] of class `lagom_factors`, with [predict()][predict.lagom_factors] and `plot()` methods, and:
#'   * `patterns`, `series`: the matrices `mean` and `sd`, with a row for each of the `sites` or `times`.
#'   * `components`: each one's `amplitude`, the `variance` in time that it explains, that as a `share` of the data's
#'     variance about the trend and site means, and whether it is `active`.
#'   * `rotated`: `patterns`, `series` and `components` after rotation to centred, uncorrelated series of variance one
#'     and orthogonal patterns, in order of variance.
#'   * `kernels`: every kernel parameter. `noise.sd`: the noise at weight one, or with `df` its scale.
#'   * `elbo`: the lower bound on the log marginal likelihood after each sweep, with any log prior of the kernels.
#'   * `summary.fitted.values`: the `mean` and `sd` of each row without noise, gaps included.
#' @references Luttinen, J. and Ilin, A. (2009). Variational Gaussian-process factor analysis for modeling
#'   spatio-temporal data. Advances in Neural Information Processing Systems 22.
#' @examples
#' set.seed(1)
#' field <- data.frame(x = runif(25), y = runif(25), time = rep(1:60, each = 25))
#' field$value <- with(
#'   field, sin(3 * x) * sin(time / 5) + (y - 0.5) * cos(time / 2)
#' ) + rnorm(1500, sd = 0.2)
#' held <- runif(1500) < 0.8
#' fit <- lagom_factors(value ~ 1, field[!held, ], factors = 3)
#' summary(fit)
#' plot(fit, "series", engine = "base")
#' lagom_scores(fit, field[held, ])
#' @export
lagom_factors <- function(formula, data, model = c("gp", "pca", "stick-breaking"), factors = NULL, time = NULL,
                          coords = NULL, longlat = NULL, ...) {
  call <- match.call()
  model <- match_choice(model, c("gp", "pca", "stick-breaking"), "model")
  if (missing(formula) || missing(data)) abort("argument", "lagom_factors() needs a `formula` and `data`.")
  if (model == "stick-breaking") {
    return(fit_stick_breaking_factors(formula, data, factors, time, coords, longlat, call, ...))
  }
  started <- proc.time()
  options <- gpfa_options(model, ...)
  problem <- gpfa_problem(formula, data, factors, read_stations(data, time, coords, longlat, regular = FALSE), options)
  spec <- gpfa_spec(problem, options)
  best <- gpfa_optimise(problem, spec, options)
  run <- if (options$method == "mcmc") {
    spec[c("start", "sample")] <- list(best$start, TRUE)
    run_sampler("factors/fit", c(spec, gpfa_site_effects(problem)), options$mcmc, options$threads)
  }
  new_fit("lagom_factors", gpfa_result(problem, best, run), call, gpfa_heading(problem), started)
}

# The fit with the highest bound, among the starts.
gpfa_optimise <- function(problem, spec, options) {
  control <- options$control
  best <- NULL
  for (k in seq_len(control$starts)) {
    spec$start <- gpfa_start(problem, if (k == 1L) control[["start"]], leading = k == 1L && is.null(options$temporal))
    fit <- c(engine("factors/fit", spec, options$threads), list(start = spec$start))
    if (is.null(best) || utils::tail(fit$bounds, 1L) > utils::tail(best$bounds, 1L)) best <- fit
  }
  best
}

# A row for each series, which the engine smooths with its kernel: noise, or the data's `leading` directions.
gpfa_start <- function(problem, given, leading) {
  size <- c(length(problem$stations$times), problem$factors)
  start <- given %||% matrix(stats::rnorm(prod(size)), size[1L])
  if (!are_finite_numbers(start) || !identical(as.double(dim(start)), as.double(size))) {
    abort("argument", "`control.variational$start` must be a finite matrix, ", size[1L], " times by ", size[2L], ".")
  }
  if (is.null(given) && leading && size[2L] <= size[1L]) {
    table <- Matrix::sparseMatrix(
      problem$site, problem$period, x = problem$anomalies, dims = c(nrow(problem$stations$points$xy), size[1L])
    )
    for (step in 1:8) start <- qr.Q(qr(as.matrix(Matrix::crossprod(table, table %*% start)), tol = 0))
  }
  start <- rbind(t(start), if (problem$site.means) 0)
  start[!gpfa_varying(problem$sides$space), ] <- 0
  start
}

# The effects that are constant within sites. The sampler moves them together with the site means.
gpfa_site_effects <- function(problem) {
  x <- as.matrix(problem$trend$x)
  site <- problem$stations$site
  values <- x[!duplicated(site), , drop = FALSE]
  constant <- colSums(x != values[site, , drop = FALSE]) == 0
  if (!problem$site.means || !any(constant)) return(NULL)
  list(site_effects = values[, constant], site_coefficients = backsolve(problem$unmix, diag(ncol(x)))[, constant])
}

gpfa_heading <- function(problem) {
  name <- c(gp = "Gaussian-process factor analysis", pca = "Bayesian principal components")[[problem$model]]
  sprintf(
    "%s of %s: %d values at %d sites and %d times", name, problem$response, length(problem$y),
    nrow(problem$stations$points$xy), length(problem$stations$times)
  )
}

#' Space-time models for monitoring stations
#'
#' Fits a Gaussian response that is measured at fixed sites over time, with any pattern of gaps. The fit predicts at new
#' places, forecasts, and fills in the gaps; see [predict.lagom_stations()] and [lagom_scores()].
#'
#' Let `z[t]` be the responses at step `t`, after any `transform`, and `X[t]` their covariates. The noise `e[t]` is
#' independent with variance `nugget`. The innovations `h[t]` are independent in time, with covariance `sill * S`, where
#' `S` is the correlation at `decay * distance`.
#'
#' | `model` | Definition |
#' |---|---|
#' | `"gp"` | `z[t] = X[t] beta + h[t] + e[t]` |
#' | `"ar"` | `z[t] = o[t] + e[t]` and `o[t] = rho o[t-1] + X[t] beta + h[t]` |
#' | `"gpp"` | `z[t] = X[t] beta + A w[t] + e[t]` and `w[t] = rho w[t-1] + h[t]` on knots; `A` kriges to the sites |
#' | `"basis"` | Seasonal and smooth curves whose coefficients vary in space; see [station_basis] |
#' | `"time-varying"` | A covariance that changes over time; see [time_varying] |
#'
#' In `"ar"` the covariates pass through the recursion, so a lasting change has the effect `beta / (1 - rho)`, and every
#' site needs its covariates at every step. Those that depend on the site alone, or on the time alone, are filled in;
#' for others give rows with a missing response. For a trend plus an autoregressive field, use `"gpp"` with a knot at
#' every site, which is its default up to 100 sites. A new place then has the variance that the knots miss, as in the
#' other models. With fewer knots the field has no such part, and what they miss goes into the nugget.
#'
#' @section Options:
#' The models `"gp"`, `"ar"` and `"gpp"` take these in `...`:
#' * `covariance`: text. `"exponential"`, `exp(-u)`; `"gaussian"`, `exp(-u^2)`; `"spherical"`, which ends at `u = 1`;
#'   `"matern"`, `u^nu K(u, nu) / (2^(nu - 1) gamma(nu))`; or `"stable"`, `exp(-u^nu)`. `nu` is the `smoothness`.
#' * `transform`: text, `"none"`, `"sqrt"`, `"cuberoot"` or `"log"`. The model is fitted on that scale, and predictions
#'   are brought back.
#' * `segment`: text, the column of independent stretches of time, such as summers. They may differ in length.
#' * `knots`: for `"gpp"`, their number, or their places as sf points or a matrix. By default 100 well-spread sites.
#' * `start`: text, the law of the state before a segment. `"stationary"` is the default. `"shared"` gives it the
#'   covariance `initial * S`, and `"separate"` one such variance for each segment. In `"ar"` it then also has a mean
#'   for each segment, whose normal prior has the response's mean and variance. `"sites"` is `"separate"` with such a
#'   mean for each site, numbered in order of appearance. The data then say little of `initial`, and a new place, whose
#'   mean keeps its prior, is uncertain in the first steps.
#' * `prior`: a list, by parameter; see Priors.
#' * `fixed`: a list of values by parameter, such as `list(smoothness = 1.5)`. Several values are a uniform prior on
#'   them.
#' * `method`: text, `"laplace"` or `"mcmc"`, with `control.mcmc = list(chains, iter, warmup, thin)`.
#' * `num.threads`: a whole number.
#'
#' @section Priors:
#' The defaults follow the units of the data. `s` is the residual standard deviation of least squares, and `D` the
#' largest distance between sites, which is in kilometres for longitudes and latitudes.
#'
#' | Parameter | Default | Other forms |
#' |---|---|---|
#' | `beta` | Flat | `c(mean = , sd = )` |
#' | `nugget`, `sill`, `initial` | `c(scale = s)`: the root is gamma, shape 2, mean `s` | Those of `decay` |
#' | `decay` | `c(median = 3 / D, sdlog = 1.5)`: log-normal | `c(shape = , rate = )`, `c(lower = , upper = )` |
#' | `rho` | `c(lower = -1, upper = 1)`: uniform | `c(mean = , sd = )`, truncated |
#' | `smoothness` | `c(lower = 0.1, upper = 2)` | |
#'
#' `c(shape = , rate = )` is a gamma prior on the decay, or on the inverse of a variance.
#'
#' @section Computation:
#' The fields and coefficients are integrated out exactly, at the cost of one Cholesky factor of the sites, or knots,
#' for each step. `"laplace"` finds the mode of the hyperparameters and weighs 32 to 400 points around it, or 2,000 in a
#' small model whose posterior is far from normal. It draws no random numbers. `diagnostics$efficiency` is the points'
#' effective share; a low one means that the tails are roughly measured. `"mcmc"` is an independence sampler that starts
#' from the same approximation and tunes it in warm-up. It takes about ten times as long, and an interrupt keeps no
#' draws. Beyond a few hundred sites use `"gpp"`; more than 4,000 sites, or knots, are refused.
#'
#' @param formula A formula with the response and fixed effects. The response may be `NA`; covariates may not.
#' @param data A data frame or sf points, with a row for each site and time, in any order. Rows with the same
#'   coordinates belong to one site.
#' @param time Text: the column of times, as numbers, dates or an ordered factor; by default `time` or `date`. Except in
#'   `"gp"`, they must lie on a regular grid, in which steps may be absent.
#' @param coords Text or a formula such as `~ x + y`: the columns of coordinates, unless `data` is sf. By default `x`
#'   and `y`, or the longitude and latitude.
#' @param longlat `TRUE` if the coordinates are degrees. By default their coordinate system or names decide.
#' @param model Text: the model; see Details.
#' @param ... Options of the model, by name.
#' @return A [lagom_fit] of class `lagom_stations`, with `summary.fixed`, `summary.hyperpar`, their marginals, the
#'   hyperparameters' `mode`, and:
#' * `summary.range`: the distance at which the correlation has fallen to `exp(-3)`, about 0.05.
#' * `summary.fitted.values`: each row's value without noise, on the response's scale. Large fits take it at the mode.
#' * `pmcc`: the predictive model choice criterion on the model's scale, as its `fit`, `penalty` and `total`.
#' @references Bakar, K. S. and Sahu, S. K. (2015). spTimer: spatio-temporal Bayesian modeling using R. *Journal of
#'   Statistical Software* 63(15).
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(15), y = runif(15))
#' shocks <- t(chol(exp(-2 * as.matrix(dist(sites))))) %*% matrix(rnorm(15 * 30), 15)
#' field <- t(stats::filter(t(shocks), 0.6, "recursive"))
#' daily <- data.frame(
#'   sites, time = rep(1:30, each = 15), level = 10 + c(field) + rnorm(450, sd = 0.3)
#' )
#' held <- daily$x %in% sites$x[1:3]
#'
#' fit <- lagom_stations(level ~ 1, daily[!held, ], model = "ar")
#' summary(fit)
#' lagom_scores(fit, daily[held, ])
#' predict(fit, data.frame(x = 0.5, y = 0.5, time = 30:32))
#' @export
lagom_stations <- function(formula, data, time = NULL, coords = NULL, longlat = NULL,
                           model = c("gp", "ar", "gpp", "basis", "time-varying"), ...) {
  call <- match.call()
  model <- match_choice(model, c("gp", "ar", "gpp", "basis", "time-varying"), "model")
  if (model == "time-varying") return(fit_time_varying(formula, data, time, coords, longlat, call, ...))
  fitter <- if (model == "basis") fit_station_basis else fit_station_field
  known <- setdiff(names(formals(fitter))[-1L], c(if (model != "gpp") "knots", if (model == "gp") "start"))
  unknown <- setdiff(if (...length()) ...names() %||% "", known)
  if (length(unknown)) {
    abort(
      "unsupported", "The model \"", model, "\" has no option `", if (nzchar(unknown[1L])) unknown[1L] else "(unnamed)",
      "`. It takes ", enumerate(known, 15L), "."
    )
  }
  input <- list(formula = formula, data = data, time = time, coords = coords, longlat = longlat, model = model)
  fitter(c(input, list(call = call, started = proc.time())), ...)
}

# Each has the map to the model's scale, and the map back.
station_transforms <- list(
  none = list(identity, identity), sqrt = list(sqrt, function(x) pmax(x, 0)^2),
  cuberoot = list(function(x) sign(x) * abs(x)^(1 / 3), function(x) x^3), log = list(log, exp)
)

# What every station model keeps of its data. `z` is the response on the model's scale, less any offset.
station_rows <- function(input, transform, regular, repeats = FALSE) {
  transform <- match_choice(transform, names(station_transforms), "transform")
  trend <- read_trend(input$formula, input$data)
  if (is.matrix(trend$y)) abort("data", "The response `", trend$response, "` must be one column.")
  bad <- which(switch(transform, sqrt = trend$y < 0, log = trend$y <= 0, FALSE))
  if (length(bad)) {
    abort("data", "`", trend$response, "` has no ", transform, " in ", name_rows(bad), ". Choose another `transform`.")
  }
  stations <- read_stations(input$data, input$time, input$coords, input$longlat, regular, repeats)
  if (nrow(stations$points$xy) < 2L) abort("data", "`data` has only one site. For one series, use lagom().")
  formula <- input$formula
  environment(formula) <- slim_environment(list(formula), input$data, environment(formula))
  z <- station_transforms[[transform]][[1L]](trend$y) - trend$offset
  c(trend, list(z = z, stations = stations, transform = transform, formula = formula, model = input$model))
}

check_station_memory <- function(values, advice) {
  limit <- options_in_force$memory.limit %||% machine_memory()
  if (8e-9 * values > limit) {
    sizes <- signif(c(8e-9 * values, limit), 2L)
    abort("limit", "This needs about ", sizes[1L], " GB, and the limit is ", sizes[2L], " GB. ", advice)
  }
}

# The residual standard deviation, which sets the scale of priors and starts.
residual_spread <- function(residuals, z, size) {
  spread <- sqrt(sum(residuals^2, na.rm = TRUE) / max(sum(!is.na(residuals)) - size, 1))
  if (spread <= 1e-10 * max(abs(z), na.rm = TRUE)) {
    abort("data", "The trend fits the response exactly, so nothing is left to model. Add data, or remove effects.")
  }
  spread
}

# Adds the fitted values and the criterion, from the rows' `moments` on the model's scale.
finish_station_fit <- function(class, fields, model, moments, input, title) {
  seen <- !is.na(model$z)
  pmcc <- c(
    fit = sum((moments$mean - model$offset - model$z)[seen]^2), penalty = sum(moments$variance[seen] + moments$nugget)
  )
  fields$pmcc <- c(pmcc, total = sum(pmcc))
  fields$.notes <- c(fields$.notes, sprintf("PMCC: %.2f (fit %.2f, penalty %.2f)", sum(pmcc), pmcc[1L], pmcc[2L]))
  fields$summary.fitted.values <- station_summary(moments, "response", model$transform, c(0.025, 0.5, 0.975))
  fields[c("formula", ".model")] <- list(model$formula, model)
  sizes <- sprintf(
    "%d observations at %d sites and %d times", sum(seen), nrow(model$stations$points$xy),
    length(unique(model$stations$period))
  )
  scale <- if (model$transform != "none") paste0(", on the ", model$transform, " scale")
  new_fit(class, fields, input$call, c(title, paste0(sizes, scale)), input$started)
}

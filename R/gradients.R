#' Rates of change in time and space
#'
#' Fits a differentiable Gaussian process `Z` to what the covariates leave over, `y = x'beta + Z + e`, on areas or at
#' points and in continuous time. [predict()][predict.lagom_gradients] then gives its gradients at any time and place.
#' A sharp change hints at a missing covariate, or at an event that needs action.
#'
#' @section Models on areas:
#' Name the column of areas in `area`. With adjacency `W` and neighbour counts `D`,
#' \deqn{Cov\{Z(t), Z(t + h)\} = (1 + \phi |h|) e^{-\phi |h|} \; T (D - \alpha W)^{-1} T,}
#' where `T` is diagonal with entries `sigma_i`. Times may be uneven and cells may be missing. No area may be an island.
#'
#' | `model` | `Z` |
#' |---|---|
#' | `"car"` (default) | As above, with one variance `sigma2` |
#' | `"hcar"` | `sigma_i = sqrt(sigma2) exp(u_i)`, with `u_i ~ N(0, gamma2)` summing to zero. Spares volatile areas |
#' | `"none"` | Zero |
#' | `"lines"`, `"car.lines"` | A straight line for each area, with independent or CAR levels and slopes |
#'
#' The last three are for comparison; rank fits with [lagom_battery()]. Each area has its own noise variance `tau2`
#' unless `noise = "shared"`. The sampler integrates `Z` out of its moves, at a cost that is linear in the times and
#' cubic in the areas, of which it allows 1,000. `"car"` with shared noise is fitted by [lagom()]'s sparse Laplace
#' method instead, which suits large maps and takes any `family`. Its term is `f(model = "smoothcar")`, whose nodes are
#' every area's value and then every area's slope, time by time; it is meant to be reached through this function.
#'
#' The outlier score `Q_i = n_i r_i' R^-1 r_i` measures the part `r_i` of an area's standardised series that its `n_i`
#' neighbours do not predict; `R` is the correlation in time. Its prior is chi-square, with a degree of freedom for each
#' time. An area is flagged if its 95% interval lies above that of the other areas pooled. A large `sigma_i` with an
#' ordinary `Q_i` is volatility alone.
#'
#' @section Models at points:
#' Leave `area` out. For a distance `h` and a lag `d`, `"nonseparable"` (the default) has
#' \deqn{Cov = \sigma^2 A^{-1} (1 + r) e^{-r}, \quad A = 1 + \phi_t^2 d^2, \quad r = \phi_s h / \sqrt{A}.}
#' `"independent"` has unrelated fields at each time, and so only spatial gradients. Degrees are projected to kilometres
#' east and north of the sites' centre. The covariance is dense: time grows with the cube of the rows, of which 10,000
#' are allowed. For more, use `f(model = "matern")` in [lagom()].
#'
#' `Z` and `beta` are integrated out exactly. `"laplace"` approximates the posterior of the rest by its profiles along
#' the principal axes at its mode, and the chance that the censored values lie below their limits by matching moments.
#' It is the default unless over a fifth of the rows are censored. `"mcmc"` is exact, and factors the covariance twice
#' in each iteration.
#'
#' @section Priors:
#' The defaults follow the data's units. Below, `s` is the residual standard deviation of least squares.
#'
#' | Element of `priors` | Two numbers | Default |
#' |---|---|---|
#' | `beta` | The mean and sd of every coefficient | Practically flat |
#' | `sigma2`, `tau2` | An inverse gamma's shape and scale | Shape 2, with a scale that is `s^2` times a chi-square(1) |
#' | `gamma2` | The same | `c(2, 1)` |
#' | `alpha` | A beta's shapes | `c(1.8, 0.2)` |
#' | `phi`, `phi.t` | The ends of a uniform | From 0.1 over the span of times to 9.5 over their median gap |
#' | `phi.s` | The same | From 0.1 over the sites' extent to 9.5 over the median distance to a neighbour |
#'
#' The variances' default is a half-t prior on the standard deviation, and lets the areas' `tau2` share their scale. For
#' the lines, `sigma2` is the prior of both variances, with time in standard deviations.
#'
#' @section Suppressed counts:
#' With `suppressed = c(1, 4)`, an `NA` in the response's first variable is a count from 1 to 4 that was withheld. Each
#' gets its expected value under a Poisson rate for its area, found by iteration. The counts of rows that share an area
#' and a time, such as the days of a month, are then summed, and the response is computed from the sums, as in
#' `I(1e5 * count / population)`. This ignores the uncertainty of the filling; `family = "cenpoisson"` keeps it.
#'
#' @param formula A formula with fixed effects and offsets. `NA` in the response is a gap.
#' @param data A data frame, or `sf` polygons or points, with a row for each place and time.
#' @param area,time Text: the columns of areas and of times. Times are numbers, dates or ordered labels. Dates count in
#'   their own period, so that the gradients of monthly data are per month.
#' @param graph The areas' neighbours, in any form that [lagom_graph()] reads; by default the polygons of `data`.
#' @param coords,longlat The points' columns, as text or as `~ x + y`, and whether they are degrees.
#' @param model,noise Text; see the sections on the models. `noise` is `"area"` or `"shared"`.
#' @param limit For points: a detection limit on the response's scale, as one number or the name of a column. A response
#'   at or below it is known only to be so. `NA` means no limit.
#' @param suppressed For areas: two whole numbers, the least and the greatest count that is withheld.
#' @param method Text: `"laplace"` or `"mcmc"`.
#' @param priors A named list; see Priors.
#' @param control.mcmc A list; see [lagom_fit].
#' @param num.threads A whole number of threads.
#' @param ... For the Laplace method on areas: `family`, `E`, `Ntrials`, `scale` and `control.family`, as in [lagom()].
#'   `scale = population` makes the noise variance `tau2 / population`.
#' @return A [lagom_fit] of class `lagom_gradients`, which keeps up to 1,000 draws of the field. It also has:
#'   * `summary.fitted.values`, `dic`, `waic`, and for Gaussian data `dss`, the Dawid-Sebastiani score
#'     `sum((y - m)^2 / v + log(v))` of the uncensored rows' replicates. Smaller is better.
#'   * `summary.derived`: the share `sigma2 / (sigma2 + tau2)`, with the areas' mean `tau2`, and the lags at which the
#'     correlation is 0.05.
#'   * `summary.areas`: a table for each of `tau`, `sigma`, the neighbours' `weight` `sqrt(sigma2) / sigma_i`, the
#'     effective number of `neighbours` and `Q`, where the model has them; and `outliers`, the flagged areas.
#'   * `filled`: with `suppressed`, each row's count after filling.
#' @references Quick, H. S. (2013). Spatiotemporal Gradient Modeling with Applications. PhD thesis, University of
#'   Minnesota.
#' @seealso [predict.lagom_gradients()], [plot.lagom_gradients()]
#' @examples
#' set.seed(1)
#' chain <- data.frame(from = 1:5, to = 2:6)
#' rates <- expand.grid(district = 1:6, month = 1:20)
#' rates$rate <- 5 + rates$district * sin(rates$month / 2) + rnorm(120, sd = 0.5)
#' fit <- lagom_gradients(rate ~ 1, rates, area = "district", time = "month", graph = chain)
#' summary(fit)
#' predict(fit, times = 6.5)
#'
#' sites <- data.frame(x = runif(15), y = runif(15), time = rep(1:5, each = 15))
#' sites$z <- 3 * sin(3 * sites$x + sites$time / 2) + rnorm(75, sd = 0.3)
#' surface <- lagom_gradients(z ~ 1, sites, limit = -2.9)
#' predict(surface, data.frame(x = 0.5, y = 0.5, time = 3), along = "x")
#' @export
lagom_gradients <- function(formula, data, area = NULL, time = NULL, graph = NULL, coords = NULL, longlat = NULL,
                            model = NULL, noise = NULL, limit = NULL, suppressed = NULL, method = NULL,
                            priors = list(), control.mcmc = list(), num.threads = NULL, ...) {
  started <- proc.time()
  if (missing(formula) || missing(data)) abort("argument", "Give both `formula` and `data`.")
  if (!is.data.frame(data) && !inherits(data, "Spatial")) abort("argument", "`data` must be a data frame or sf.")
  split_formula(formula)
  input <- mget(setdiff(names(formals(lagom_gradients)), "..."))
  input$passed <- evaluate_column(substitute(list(...)), as.data.frame(data), parent.frame(), "...")
  check_gradient_options(input)
  if (!is.null(method)) input$method <- match_choice(method, c("laplace", "mcmc"), "method")
  input[c("time", "threads")] <- list(time_column(data, time), thread_count(num.threads))
  environment(input$formula) <- slim_environment(list(formula), data, environment(formula))
  fields <- if (is.null(area)) fit_point_gradients(input) else fit_areal_gradients(input)
  fields$formula <- input$formula
  new_fit("lagom_gradients", finish_gradients(fields, input$threads), match.call(), fields$.model$heading, started)
}

check_gradient_options <- function(input) {
  on_areas <- !is.null(input$area)
  passed <- if (length(input$passed)) names(input$passed) %||% ""
  unknown <- setdiff(passed, c("family", "E", "Ntrials", "scale", "control.family"))
  if (length(unknown)) abort("unsupported", "lagom_gradients() has no option `", unknown[1L], "`.")
  given <- c(names(Filter(Negate(is.null), input)), passed)
  others <- if (on_areas) c("coords", "longlat", "limit") else c("graph", "noise", "suppressed", passed)
  wrong <- intersect(given, others)
  if (length(wrong)) {
    fix <- if (on_areas) "points. Remove it, or `area`." else "areas. Remove it, or name their column in `area`."
    abort("argument", "`", wrong[1L], "` is for data on ", fix)
  }
}

check_no_chains <- function(input) {
  if (length(input$control.mcmc)) abort("argument", "`control.mcmc` needs `method = \"mcmc\"`. Set it, or remove this.")
}

# Adds what every model reports from its stored draws.
finish_gradients <- function(fields, threads) {
  model <- fields$.model
  fitted <- gradient_values(model, model$rows, threads = threads)
  fields$summary.fitted.values <- gradient_summary(fitted, c(0.025, 0.5, 0.975))
  if (model$gaussian) {
    criteria <- gradient_criteria(model, fitted)
    fields[names(criteria)] <- criteria
    fields$.notes <- sprintf("Dawid-Sebastiani score: %.2f", criteria$dss)
  }
  hyper <- model$hyper
  if ("sigma2" %in% rownames(hyper)) {
    share <- if (model$gaussian) rbind(`Share of the process` = 1 / (1 + colMeans(model$tau2) / hyper["sigma2", ]))
    fields$summary.derived <- summarise_named(rbind(share, correlation_lags(hyper, 0.05)))
    fields$.tables <- list(Derived = fields$summary.derived)
  }
  outliers <- if (length(fields$outliers)) paste0("Outlying areas: ", enumerate(fields$outliers, 10L), ".")
  fields$.notes <- c(fields$.notes, outliers, pressed_rates(hyper, model$priors))
  fields
}

summarise_named <- function(draws, quantiles = c(0.025, 0.5, 0.975)) {
  `rownames<-`(gradient_summary(list(draws = draws), quantiles), rownames(draws))
}

# The exact `mean`, where there is one, replaces that of the `draws`.
gradient_summary <- function(values, quantiles) {
  table <- draw_fields(unname(values$draws), quantiles = quantiles)$summary[summary_columns(quantiles)]
  table$mean <- values$mean %||% table$mean
  table
}

# The lags at which the correlation falls to `level`: in time at one place, and in space at one time.
correlation_lags <- function(hyper, level) {
  matern <- stats::uniroot(function(u) log1p(u) - u - log(level), c(0, 800), tol = 1e-12)$root
  reach <- c(phi = matern, phi.s = matern, phi.t = sqrt(1 / level - 1))
  rates <- intersect(names(reach), rownames(hyper))
  labels <- paste(ifelse(rates == "phi.s", "Distance", "Time"), "to a correlation of", level)
  `rownames<-`(reach[rates] / hyper[rates, , drop = FALSE], labels)
}

pressed_rates <- function(hyper, priors) {
  pressed <- Filter(function(name) {
    ends <- stats::quantile(hyper[name, ], c(0.05, 0.95), names = FALSE)
    ends[1L] < 1.05 * priors[[name]][1L] || ends[2L] > priors[[name]][2L] / 1.1
  }, intersect(c("phi", "phi.s", "phi.t"), rownames(hyper)))
  sprintf("%s reaches an end of its prior, so the gradients depend on `priors$%s`.", pressed, pressed)
}

# DIC plugs in the posterior means of the fitted values and of the noise variances.
gradient_criteria <- function(model, fitted) {
  y <- model$y
  below <- which(model$censored)
  density <- function(mean, variance) {
    z <- as.matrix((y - mean) / sqrt(variance))
    values <- -0.5 * (z^2 + log(2 * pi * variance))
    values[below, ] <- stats::pnorm(z[below, ], log.p = TRUE)
    values
  }
  noise <- noise_draws(model, model$rows)
  each <- density(fitted$draws, noise)
  centre <- rowMeans(each)
  spread <- function(x, centre) rowSums((x - centre)^2) / (ncol(x) - 1L)
  pointwise <- cbind(centre, spread(each, centre), centre + log(rowMeans(exp(pmin(each - centre, 700)))), NA, NA)
  run <- list(pointwise = unname(pointwise), trace = list(deviance = -2 * colSums(each, na.rm = TRUE)))
  variance <- spread(fitted$draws, fitted$mean) + rowMeans(noise)
  dss <- sum(((y - fitted$mean)^2 / variance + log(variance))[!model$censored], na.rm = TRUE)
  c(sampled_criteria(run, c(density(fitted$mean, rowMeans(noise))))[c("dic", "waic")], list(dss = dss))
}

# The noise variance of each of `rows` in each draw.
noise_draws <- function(model, rows) {
  own <- if (nrow(model$tau2) > 1L) rows$place else rep(1L, length(rows$place))
  unname(model$tau2[own, , drop = FALSE]) / (rows$precision %||% 1)
}

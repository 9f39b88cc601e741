#' Factor analysis with clustered spatial loadings
#'
#' `lagom_factors(model = "stick-breaking")` explains series at many places by a few common factors. Each factor's
#' loadings take a few distinct values, and neighbouring places tend to share one. The fit gives forecasts, predictions
#' at new sites, and regions with a common trend. Places are points, or areas with a graph; times may be uneven.
#'
#' @section Model:
#' A *cell* `c` is one outcome at one place. At time `t` its predictor is
#' `offset + x' beta + sum_j lambda_j(c) eta_j(t)`, over `k` factors.
#'
#' * The factors are normal with covariance `H(psi) %x% Upsilon`. Times `d` apart have correlation `exp(-psi d)`, or
#'   `psi^d` with `time.model = "ar1"`, where `d` counts whole steps. Dates count in their own period, such as months.
#' * `lambda_j(c)` is the atom `theta_jl` with probability
#'   `w_jl(c) = pnorm(alpha_jl(c)) prod_{r < l} (1 - pnorm(alpha_jr(c)))`.
#' * Each `alpha_jl` is normal with covariance `kappa %x% F(rho)`, where `kappa` links the outcomes. For areas, `F` is
#'   the inverse of `D - rho W`, a proper CAR. For points it is `exp(-rho distance)`, in kilometres for degrees.
#' * Atoms are `N(0, 1 / tau_j)` with `tau_j = delta_1 ... delta_j`, so later factors shrink away and `factors` is an
#'   upper bound.
#'
#' | `family` | Response |
#' |---|---|
#' | `"gaussian"` | Normal about the predictor, with a variance `sigma2` for each cell |
#' | `"tobit"` | The same, but recorded as zero where it would be negative |
#' | `"probit"` | 0 or 1, with a probit link |
#' | `"binomial"` | Successes in `Ntrials`, with a logit link |
#'
#' The paper's variants are M2, `spatial = FALSE`; M3, `shrinkage = FALSE`; M4, `loadings = "gaussian"`; and M5, which
#' is M4 with `spatial = FALSE`.
#'
#' @section Priors:
#' With `scale = TRUE` they apply after each normal or tobit outcome is divided by its standard deviation about the
#' trend. One number in place of two fixes `kappa`, `rho` or `psi`.
#'
#' | `priors$` | Two numbers | Default |
#' |---|---|---|
#' | `tau` | Shapes of `delta_1` and of the later `delta`, which are gamma with rate 1 | 1, 20 |
#' | | Without shrinkage, the shape and rate of each `tau_j` | 1, 1 |
#' | `sigma2` | Inverse gamma shape and scale | Shape 2; each outcome learns its scale, from a chi-square on 1 df |
#' | `kappa`, `upsilon` | Inverse Wishart degrees of freedom, and scale as a multiple of `I` | Dimension + 1, 1 |
#' | `rho` | Uniform bounds | Areas: fixed at 0.99. Points: as `psi`, by distance |
#' | `psi` | Uniform bounds | From correlation 0.95 across all times to 0.01 across the least gap; AR(1): -1, 1 |
#' | `psi.shapes` | Beta shapes, in place of the uniform | 1, 1 |
#' | `beta` | Mean and sd, in the data's units | Vague about least squares; with `scale = FALSE`, 0 and `sqrt(1000)` |
#'
#' @section Regions:
#' A factor is *informative* if two cells share its atom with probability below 0.2, and two others with probability
#' above 0.8. The cells are grouped by k-means on the posterior mean weights `w_jl(c)` of these factors, and the gap
#' statistic picks up to 8 groups. Each chain gives its own columns of weights, as chains may order the atoms
#' differently. [predict.lagom_stick_factors()] has a method that does not depend on that order.
#'
#' @section Limits:
#' Loadings and factors are not identified: compare fits by fitted values, predictions and co-clustering. For the
#' summaries, each chain's factors are ranked by the variance of `lambda_j eta_j`, and loadings are scaled to a mean
#' square of one. With little noise the posterior has many modes, and chains may settle in different ones. The fit then
#' warns; pooled predictions average over those modes, but not with their posterior weights.
#'
#' Every area needs a neighbour. Points are limited to 2,000 cells, and their cost grows with the cube of that number.
#' Regions and co-clustering need at most 5,000 cells. Binomial responses use Polya-Gamma variates whose series is cut
#' after six or more terms, with the rest matched in mean and variance.
#'
#' @param formula,data,time,coords,longlat As in [lagom_factors()]. `data` has a row for each place, time and outcome.
#'   Rows may be absent, and responses `NA`.
#' @param factors A whole number: the most factors, 6 by default.
#' @param area,graph For areas: text, the column that names them, and their graph in any form that [lagom_graph()]
#'   takes. Without `graph`, `data` must be `sf` polygons.
#' @param outcome Text: the column that says which outcome a row measures, if there are several. They share the fixed
#'   effects, so put that column in `formula` too.
#' @param family Text: one family, or a vector named by outcome.
#' @param Ntrials Whole numbers, or the column that holds them: the binomial trials, 1 by default.
#' @param loadings Text: `"mixture"`, or `"gaussian"` for columns that are themselves `N(0, kappa %x% F)`.
#' @param components A whole number: the atoms of each mixture, whose last takes all that is left. Infinite by default.
#' @param spatial,shrinkage,scale `TRUE` or `FALSE`. With `spatial = FALSE`, `F` is the identity.
#' @param time.model Text: `"exponential"` or `"ar1"`.
#' @param priors A named list; see Priors.
#' @param control.mcmc A list, as in [lagom_fit]. By default 4 chains of 10,000 (25,000 for up to 50 cells) after
#'   2,000 of warm-up, each thinned to about 250 draws.
#' @param num.threads,verbose As in [lagom()].
#' @return A [lagom_fit] of class `lagom_stick_factors`, with `waic`, `dic`, `cpo` and these fields:
#'
#' | Field | Holds |
#' |---|---|
#' | `summary.fitted.values`, `summary.linear.predictor` | Each row's `mean` and `sd` |
#' | `summary.factors`, `summary.loadings`, `summary.noise` | Factors by time; loadings and `sigma2` by cell |
#' | `factors` | Each one's `share` of variance, occupied `atoms`, `tau`, and the `slope` in time with its `p.value` |
#' | `weights` | For each factor, the mean `w_jl(c)`, with a row for each cell |
#' | `regions` | `cells` with their `region`; a `summary`; `explained`, between over total sum of squares; the `gap` |
#' | `loss` | The posterior predictive loss: `fit`, `penalty` and their `total` |
#' | `posterior` | Up to 1,000 draws of every parameter, on the priors' scale, along the last dimension |
#' | `diagnostics$geweke` | Geweke's z, by parameter and chain |
#'
#' `p.decrease`, for cells and regions, averages the one-sided p-value for a negative slope of predictive draws on time.
#' These p-values describe the fit, and do not allow for autocorrelation. For areas, `posterior` leaves out the sticks
#' `alpha` beyond 200 cells.
#' @references Berchuck, Janko, Medeiros, Pan and Mukherjee. Bayesian non-parametric factor analysis for longitudinal
#'   spatial surfaces. *Bayesian Analysis*. \doi{10.1214/20-BA1253}
#' @seealso [predict.lagom_stick_factors()], [plot.lagom_stick_factors()]
#' @examples
#' set.seed(1)
#' visits <- expand.grid(x = 1:5, y = 1:4, time = 1:10)
#' visits$z <- ifelse(visits$x > 3, -0.5, 0.1) * visits$time + rnorm(200, sd = 0.4)
#' fit <- lagom_factors(z ~ 1, visits,
#'   model = "stick-breaking", factors = 1,
#'   control.mcmc = list(chains = 2, iter = 3000, warmup = 500, thin = 10)
#' )
#' fit$regions$summary
#' head(predict(fit, times = 11))
#' plot(fit, "regions", engine = "base")
#' @name stick_breaking_factors
NULL

fit_stick_breaking_factors <- function(formula, data, factors = NULL, time = NULL, coords = NULL, longlat = NULL,
                                       call = NULL, ..., area = NULL, graph = NULL, outcome = NULL, family = "gaussian",
                                       Ntrials = NULL, # nolint: object_name_linter.
                                       loadings = "mixture", components = NULL, spatial = TRUE, shrinkage = NULL,
                                       time.model = "exponential", scale = TRUE, priors = list(),
                                       control.mcmc = list(), num.threads = NULL, verbose = FALSE) {
  started <- proc.time()
  check_no_dots("The stick-breaking model", ...)
  check_flag(verbose, "verbose")
  variant <- psbp_variant(factors, loadings, components, spatial, shrinkage, time.model, scale)
  model <- c(variant, psbp_layout(formula, data, time, coords, longlat, area, graph, outcome))
  model <- psbp_response(model, data, family, substitute(Ntrials))
  model$priors <- psbp_priors(model, priors)
  model <- psbp_standardised(model)
  settings <- psbp_settings(control.mcmc, model$cells)
  run <- run_sampler("stick_factors/sample", psbp_spec(model), settings, thread_count(num.threads), verbose)
  fields <- c(psbp_result(model, run), list(formula = formula))
  new_fit("lagom_stick_factors", fields, call, psbp_heading(model), started)
}

# Idle factors slow the mixing of rho and kappa, so small problems run longer. Each chain keeps about 250 draws.
psbp_settings <- function(control, cells) {
  iter <- sampler_settings(control, iter = if (cells <= 50L) 25000L else 10000L)$iter
  sampler_settings(control, iter = iter, warmup = 2000L, thin = max(iter %/% 250L, 1L))
}

psbp_variant <- function(factors, loadings, components, spatial, shrinkage, time.model, scale) {
  factors <- factors %||% 6L
  check_count(factors, "factors", most = 30)
  mixture <- match_choice(loadings, c("mixture", "gaussian"), "loadings") == "mixture"
  if (!mixture) refuse_unused(list(components = components, shrinkage = shrinkage), "to Gaussian loadings")
  components <- components %||% Inf
  if (!identical(components, Inf)) check_count(components, "components", least = 2L)
  flags <- list(spatial = spatial, shrinkage = shrinkage %||% mixture, scale = scale)
  for (name in names(flags)) check_flag(flags[[name]], name)
  c(flags, list(
    k = as.integer(factors), mixture = mixture, components = components,
    autoregressive = match_choice(time.model, c("exponential", "ar1"), "time.model") == "ar1"
  ))
}

psbp_heading <- function(model) {
  c(
    sprintf(
      "Factor analysis with %s%s loadings: up to %d factor%s, %s", if (model$spatial) "spatial " else "",
      if (model$mixture) "stick-breaking" else "Gaussian", model$k, if (model$k > 1L) "s" else "",
      paste(unique(model$families), collapse = " and ")
    ),
    sprintf(
      "%d observations at %d %s and %d times", sum(!is.na(model$y)), model$sites,
      if (is.null(model$area)) "sites" else "areas", length(model$locations)
    )
  )
}

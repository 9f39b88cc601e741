#' Survival models with spatial and nested frailties
#'
#' Fits times to an event, which may be censored on the right and may start late, with a flexible baseline and with
#' frailties for areas, for points, or for families within communities.
#'
#' With the risk `r`, which is `exp(x'beta + frailty)`, and a baseline survival function `S0`:
#'
#' | `model` | Survival | `exp(beta)` | A positive `beta` or frailty means |
#' |---|---|---|---|
#' | `"ph"` | `S0(t)^r` | Hazard ratio | Shorter times |
#' | `"aft"` | `S0(r * t)` | Acceleration factor | Shorter times |
#' | `"po"` | Odds of `r` times those of `S0(t)` | Survival odds ratio | Longer times |
#'
#' The baseline takes the place of an intercept. The first method listed is the default.
#'
#' | `baseline` | `model` | Frailties | `method` |
#' |---|---|---|---|
#' | `"polya-tree"`, `"loglogistic"`, `"weibull"` | All | One `iid` or `car` | `"mcmc"` |
#' | `"loglogistic"`, `"weibull"` | All | None | `"mcmc"`, `"ml"` |
#' | `"breslow"` | `"ph"` | One `iid`, `exponential` or `gaussian` | `"ppl"`, `"mcem"`, `"pairwise"` |
#' | `"piecewise"` | `"ph"` | None, or one or two `gamma` | `"mcmc"`, `"em"` |
#' | `"piecewise"`, `"discrete"`, `"lognormal"` | See below | One or two `iid` | `"laplace"`, `"mcmc"`, `"ml"` |
#' | The same | | One `car`, `exponential` or `gaussian` | `"laplace"`, `"mcmc"` |
#' | `"discrete"` | `"ph"`, `"po"` | One or two `iid` | Also `"mql"`, `"pql"` |
#'
#' @section Baselines:
#' `"loglogistic"` is `S0(t) = 1 / (1 + exp(eta) * t^alpha)`, and `"weibull"` is `exp(-exp(eta) * t^alpha)`.
#' `"polya-tree"` cuts one of these into `2^depth` cells of equal probability and reweights them. The first split is
#' even, and a split at level `k` sends a `Beta(c * k^2, c * k^2)` share to the left. `"breslow"` is the Cox model's
#' step function, with Breslow's rule for ties. `"piecewise"` has a constant hazard in each interval, and takes `"ph"`.
#'
#' `"discrete"` models the chance of the event in each interval, given survival to its start: with a complementary
#' log-log link for `"ph"`, and a logit for `"po"`. Under both, a positive `beta` means shorter times. A censored
#' subject counts only in the intervals that it completed. `"lognormal"` takes `"aft"`: the log time is normal with mean
#' `-(level + x'beta + frailty)`, so without censoring it is the multilevel Gaussian model of log times.
#'
#' `control.hazard` takes:
#' * `centre`: `TRUE` to put the baseline at the mean of the offset and of each covariate, or at the lower of its two
#'   values, and not at zero. This changes the model of a tree. It is the default except for `"piecewise"`,
#'   `"discrete"` and `"lognormal"`.
#' * For a tree, `family`: `"loglogistic"` (the default) or `"weibull"`; `depth`: 2 to 8, by default 4; and
#'   `concentration`: the shape and rate of the gamma prior of `c`, by default 5 and 1.
#' * For intervals, `cutpoints`: increasing numbers, to which 0 and the last time are added; or `n.intervals`: a whole
#'   number of intervals with equally many events. By default there is one for every 10 events, up to 15, except that
#'   `"discrete"` has one for each event time if there are at most 30.
#' * `mean`, `prec`: numbers, normal priors for `eta` and `log(alpha)`, or for the levels. By default, the priors of
#'   `eta`, `alpha` and the levels are flat.
#'
#' @section Frailties:
#' * `f(group)`: independent and normal.
#' * `f(area, model = "car")`: an unscaled intrinsic CAR, which sums to zero on each connected part of the graph. An
#'   island's frailty is independent, with the same precision.
#' * `f(group, model = "gamma")`: its exponential is gamma with mean one. Its precision is one over its variance.
#' * `f(cbind(x, y), model = "exponential", replicate = cluster)`: normal, with correlation `exp(-distance / range)`
#'   within a cluster and none between clusters; `"gaussian"` squares the ratio. Rows at one point of a cluster share a
#'   frailty. The points may be an `sf` geometry. `longlat = TRUE` declares degrees, and the range is then in km.
#'
#' Two terms must be nested. The prior of a precision is `hyper = list(prec = list(prior, param))`, with `"loggamma"` or
#' `"pc.prec"` as in [priors]. The default is `loggamma(0.1, 0.1)` for `iid` and `car`, and otherwise
#' `pc.prec(2, 0.05)`, which allows small variances. A log range has a `"normal"` prior, set in `hyper$range`, which by
#' default has precision 1 and is centred on a third of the median distance within clusters. Frailties are reported on
#' the log scale. Their distribution is not conditioned on survival to a late entry.
#'
#' @section Methods and their limits:
#' * `"mcmc"`. A tree's likelihood jumps as `eta` and `alpha` move, so with thousands of events those two mix slowly.
#'   Its DIC is unstable for the same reason: prefer `lpml`.
#' * `"laplace"`, and `"mcmc"` beside it in the table, use the engines of [lagom()]. Under `"laplace"`, `cpo` is
#'   approximated to second order, as in WAIC.
#' * `"em"` maximises the exact likelihood by EM steps, finished by quasi-Newton steps. `"ml"` uses adaptive quadrature
#'   with `control.fit$nodes` nodes (15) at each level.
#' * `"mql"` and `"pql"` are marginal and penalised quasi-likelihood: iterated generalised least squares on the response
#'   linearised about the fixed effects, or about those and the frailties. `control.fit$order = 2` adds the quadratic
#'   term's mean, and `control.fit$iter` (200) limits the steps. They shrink effects and variances when families are
#'   small, and have no likelihood: use them to compare with other work, and otherwise `"ml"`. With large variances,
#'   `"pql"` of order 2 can diverge, which is an error.
#' * `"ppl"` maximises the penalised partial likelihood and its Laplace approximation, for at most 4,000 frailties.
#' * `"mcem"` is Monte Carlo EM from that estimate, with Louis's acceleration and standard errors, and
#'   `control.fit$draws` draws (2000) in each step.
#' * `"pairwise"` maximises the sum of the log likelihoods of the pairs of rows within clusters, and cannot take late
#'   entries. In `control.fit`, `nodes` (7) is the size of its quadrature, `cutoff` leaves out pairs that are further
#'   apart, `balanced = TRUE` stops large clusters from dominating, and `bootstrap` (100) is the number of simulated
#'   data sets behind its standard errors. It estimates the frailties' standard deviation much less precisely than the
#'   other two, and often as zero. `em = TRUE` takes the EM steps of Phan (2018) in the place of Newton's, and stops
#'   when no coefficient, standard deviation or range changes by 0.05%. That is often well short of the maximum, so the
#'   estimates vary less but lean towards their start; the last row of `sensitivity` has the maximum. `"pairwise"` and
#'   `"mcem"` take at most 4,000 distinct event times.
#'
#' For the last three, `control.fit$sd` (0.7) is the starting standard deviation, `control.fit$range` gives starting
#' ranges, of which the best fit is kept, and `control.fit$iter` is the most iterations (100, or 1,000 with `em`). With
#' few clusters the range is poorly determined, and its standard error is a rough guide.
#'
#' @param formula A formula with a response made by [inla.surv()] or [survival::Surv()], and [f()] terms for frailties.
#'   A row whose time is `NA` is left out. For covariates that change, give one row for each spell.
#' @param data A data frame.
#' @param model,baseline,method Text; see Details. The default baseline is `"polya-tree"`, or `"breslow"` for frailties
#'   at points, or `"piecewise"` for gamma or nested ones. A method that has only one baseline implies it.
#' @param graph The areas' neighbours, in any form that [lagom_graph()] takes.
#' @param control.hazard,control.fit Lists; see the sections on baselines and methods.
#' @param control.fixed A list with `mean` and `prec`, as in [lagom()]: the coefficients' priors, flat by default.
#' @param control.mcmc A list with `chains`, `iter`, `warmup` and `thin`.
#' @param na.covariates,num.threads,verbose As in [lagom()].
#' @return A [lagom_fit] of class `lagom_survival`. Beside `summary.fixed`, `summary.hyperpar` and `summary.random`:
#' * `ratios`: `exp(beta)`. `summary.baseline`: the baseline's parameters, for covariates at `centre`.
#' * `dependence`: Kendall's tau for one gamma frailty; for nested normal ones, the correlations within each level.
#' * Bayesian fits: `lpml`, the sum of the logs of `cpo`, with `dic` and `waic`. All are of the rows' densities given
#'   their frailties, so [lagom_battery()] can rank any fits of the same rows, except `"discrete"` against the others.
#' * Fits with a likelihood: `log.likelihood`, and `submodels`, which compares the fit with those that have simpler
#'   frailties. Its p-values are halved, since a variance of zero is on the boundary.
#' * `"breslow"`: `cumulative.hazard`; `sensitivity`, the fits from each starting range and with more nodes. For
#'   `"mcem"`, that and `submodels` are those of `"ppl"`, and `sandwich` has standard errors from the clusters' scores,
#'   which need many clusters.
#' @references
#' Zhao, L., Hanson, T. E. and Carlin, B. P. (2009). Mixtures of Polya trees for flexible spatial frailty survival
#' modelling. *Biometrika*, 96.
#'
#' Phan, T. H. (2018). *Spatial Survival Models for Analysis of Exocytotic Events on Human beta-cells Recorded by TIRF
#' Imaging*. PhD thesis, University of Padova.
#'
#' Manda, S. O. M. (1998). *A Nested Random Effects Model Analysis of Child Survival in Malawi*. PhD thesis, University
#' of Waikato.
#' @seealso [predict.lagom_survival()] for curves, maps and residuals; [survival_families] for interval censoring and
#'   for other terms.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' set.seed(1)
#' infections <- lagom_survival(
#'   survival::Surv(tstart, tstop, status) ~
#'     treat + f(center, model = "gamma") + f(id, model = "gamma"),
#'   data = survival::cgd, control.mcmc = list(chains = 2)
#' )
#' summary(infections)
#' update(infections, method = "em", control.mcmc = NULL)$submodels
#'
#' lagom_survival(
#'   inla.surv(time, status) ~ rx + f(litter), survival::rats, baseline = "breslow"
#' )$ratios
#' @export
lagom_survival <- function(formula, data, model = c("ph", "aft", "po"), baseline = NULL, method = NULL, graph = NULL,
                           control.hazard = list(), control.fixed = list(), control.mcmc = list(), control.fit = list(),
                           na.covariates = "error", num.threads = NULL, verbose = FALSE) {
  started <- proc.time()
  if (missing(formula) || missing(data)) abort("argument", "`formula` and `data` are both needed.")
  check_flag(verbose, "verbose")
  study <- read_study(formula, data, graph, match_choice(na.covariates, c("error", "zero"), "na.covariates"))
  plan <- survival_plan(study$terms, if (!missing(model)) model, baseline, method)
  plan <- c(plan, survival_controls(plan, study, control.hazard, control.fixed, control.mcmc, control.fit))
  plan[c("threads", "verbose")] <- list(thread_count(num.threads), verbose)
  study <- centre_study(study, plan$hazard$centre)
  fitter <- switch(plan$route,
    tree = fit_polya_tree, parametric = fit_parametric_times, gibbs = sample_gamma_frailties,
    marginal = fit_nested_frailties, latent = fit_latent_frailties, cox = fit_breslow, quasi = fit_quasi_frailties
  )
  fields <- survival_fields(fitter(study, plan), study, plan)
  new_fit("lagom_survival", fields, match.call(), survival_heading(formula, study, plan), started)
}

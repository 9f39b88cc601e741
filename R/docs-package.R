#' @section Where to start:
#' * [lagom()] fits a model, and [lagom_result] describes what it returns.
#' * [families], [f()], [st()] and [priors] list the parts of a model.
#' * [lagom_graph()] reads a map, and [lagom_expected()] computes expected counts.
#' * [inla()] runs a script that was written for R-INLA.
#' * [lagom_conditions] lists the classes of errors and warnings.
#' @section Other tasks:
#' * Values at points: the terms [matern] and [gaussian_processes], [lagom_stations()] and [lagom_variogram()].
#' * Clusters: [lagom_clusters()] for areal counts, and [lagom_points()] for point patterns.
#' * Times to an event: [survival_families], [lagom_survival()] and [lagom_joint()].
#' * Doubts about a covariance: [lagom_test()], then [lagom_factors()] or [lagom_expansion()].
#' @aliases lagom-package NULL
#' @keywords internal
"_PACKAGE"

#' Priors of hyperparameters
#'
#' A prior is set by `hyper = list(key = list(prior = , param = ))` in [f()], [st()] or `control.family`. Giving `param`
#' alone keeps the default prior's family. Below, `theta` is the hyperparameter on its internal scale.
#'
#' | `prior` | `param` | Meaning |
#' |---|---|---|
#' | `loggamma` | shape, rate | `exp(theta)` is gamma. Improper choices are allowed. |
#' | `normal`, `gaussian` | mean, precision | `theta` is normal. |
#' | `logtnormal` | mean, precision | The standard deviation `exp(-theta / 2)` is normal, cut off at zero. |
#' | `uniform.sd` | upper | The standard deviation `exp(-theta / 2)` is uniform from zero to `upper`. |
#' | `psi.beta` | a, b | The noise's variance over the first term's is beta; see [areal_terms]. |
#' | `logitbeta`, `betacorrelation` | a, b | `plogis(theta)` is beta. |
#' | `pc.prec` | u, alpha | `exp(-theta / 2)` is exponential, and exceeds `u` with probability `alpha`. |
#' | `pc.range`, `pc.range1d` | u, alpha | A Matern range `exp(theta)` is below `u` with probability `alpha`. |
#' | `pc.cor0` | u, alpha | Shrinks a correlation to 0, with `P(abs(rho) > u) = alpha`. |
#' | `pc.cor1` | u, alpha | Shrinks a correlation to 1, with `P(rho > u) = alpha`. |
#' | `pc` | u, alpha | Shrinks the `phi` of `bym2` to 0; see below. |
#' | `pc.alphaw` | rate | Shrinks a Weibull shape to 1, the exponential distribution. |
#' | `pc.dof` | u, alpha | Shrinks Student's t to the normal, with `P(dof < u) = alpha`. |
#' | `pc.mgamma` | rate | Shrinks a negative binomial to the Poisson. `pc.gamma` is the same for `-theta`. |
#' | `wishart1d` to `wishart5d`, `wishartkd` | r, R | The precision of correlated effects is Wishart; see [f()]. |
#' | `mvnorm` | means, precision matrix | This `theta` and those after it are jointly normal. |
#' | `flat` | | Constant in `theta`, and improper. |
#'
#' The rate of `pc` is set so that `P(phi < u) = alpha` on an unbounded scale. The prior then fades out beyond logit
#' 12, where R-INLA ends it, and is renormalised, which leaves `P(phi < u)` somewhat above `alpha`.
#'
#' `"expression: ..."` gives the log density of `theta`, Jacobian included, as assignments separated by `;` and a final
#' `return()`. The one name that is read without being assigned stands for `theta`. The text is parsed by the package
#' and never run as R code.
#'
#' `"table: ..."` lists values of `theta`, then as many log densities. It is interpolated by a spline, and falls
#' steeply outside its range.
#'
#' An improper prior under which the posterior has no peak is an error. A peak that is only local cannot be detected.
#' @examples
#' flat_sd <- list(prec = list(prior = "expression: return(-log_precision / 2)"))
#' lagom(weight ~ f(feed, hyper = flat_sd), data = chickwts)$summary.hyperpar
#' @name priors
NULL

#' Likelihood families
#'
#' The `family` of [lagom()], in which case and dots do not matter. Below, `eta` is the linear predictor.
#'
#' | `family` | Distribution | Links | Hyperparameter and default prior |
#' |---|---|---|---|
#' | `gaussian`, `normal` | mean `eta`, precision `scale * tau` | identity | `prec`: `loggamma(1, 5e-5)` |
#' | `cengaussian` | `gaussian` with limits; see [censored_gaussian] | identity | `prec` as above |
#' | `poisson` | mean `E * exp(eta)` | log | |
#' | `binomial` | successes in `Ntrials` | logit, probit, cloglog | |
#' | `nbinomial` | mean `mu = E * exp(eta)`, variance `mu + mu^2 / size` | log | `size`: `pc.mgamma(7)` |
#' | `T` | t about `eta`, variance `1 / (scale * tau)` | identity | `prec` as above; `dof`: `pc.dof(15, 0.5)` |
#' | `lognormal` | `log(y)` has mean `eta`, precision `scale * tau` | identity | `prec` as above |
#' | `gev` | extreme values; see below | identity | `prec` as above; `tail`: `normal(0, 25)` |
#' | `gamma` | mean `exp(eta)`, shape `scale * phi` | log | `prec`: `loggamma(1, 0.01)` |
#' | `exponential` | rate `exp(eta)` | log | |
#' | `beta` | mean `mu`, shapes that sum to `scale * phi` | as `binomial` | `phi`: `loggamma(1, 0.1)` |
#' | `betabinomial` | `Ntrials` trials with correlation `rho` | as `binomial` | `rho`: `normal(0, 0.4)` |
#' | `tweedie` | mean `mu`, variance `phi * mu^p / scale` | log | `p`: `normal(0, 100)`; `phi`: `loggamma(100, 100)` |
#' | `gpoisson` | mean `E * exp(eta)`; see below | log | `phi`: `loggamma(1, 1)`; `p`: `normal(1, 100)`, fixed at 1 |
#' | `xpoisson` | `poisson` for responses that need not be whole | log | |
#' | `cenpoisson`, `cenpoisson2` | `poisson` with censored counts; see below | log | |
#'
#' `E`, `Ntrials` and `scale` are 1 unless given, and an error for a family that does not use them. Fitted values
#' include the offset, but not `E` or `Ntrials`. A row with no cases and `E = 0` adds nothing to the likelihood.
#'
#' `control.family` takes `link` and `hyper` (see [priors]); on the internal scale `dof` is `log(dof - 2)`,
#' `rho` and `prob` are logits, Tweedie's `p` is `qlogis(p - 1)`, `tail` and the `p` of `gpoisson` are themselves, and
#' the others are logs. For `nbinomial`, `variant = 1` multiplies the size by `E`, and `variant = 2` by `scale`.
#'
#' `control.family = list(nugget = FALSE)` takes a `gaussian` response to be the predictor itself, which needs a term
#' with an effect for each row. The noise is then fixed at a millionth of the responses' variance. Compare such fits by
#' `eaic`, `cpo` or `mlik`, since `dic` and `waic` measure only that noise.
#'
#' The variance of `gpoisson` with mean `mu` is `mu * (1 + phi * mu^(p - 1))^2`. The default priors of `tweedie` hold
#' `p` near 1.5 and `phi` near 1; widen them unless that is known.
#'
#' @section Extra zeros:
#' `zeroinflatedpoisson1`, `zeroinflatednbinomial1`, `zeroinflatedbinomial1` and `zeroinflatedbetabinomial1` give zero
#' with probability `prob`, and otherwise follow the family in their name. The same names ending in `0` are hurdle
#' models, in which that family is conditioned on a positive count. `prob` follows the family's own hyperparameter, and
#' has the prior `normal(-1, 0.2)`. Fitted values are those of the family in the name; the mean of the response is
#' `fitted(fit, "observation")`.
#'
#' @section Censored counts:
#' With `cenpoisson` and `control.family = list(cenpoisson.I = c(low, high))`, a response from `low` to `high` says only
#' that the count lies in that range; give a suppressed count any value in it. `high` may be `Inf`. `cenpoisson2` takes
#' a range for each row, from the response `inla.mdata(y, low, high)`, where `low = Inf` censors nothing. The PIT of a
#' censored row is the middle of its range's probability, and predictions are of uncensored counts.
#'
#' @section Extreme values:
#' The distribution function of `gev` is `exp(-(1 + tail * sqrt(scale * tau) * (y - eta))^(-1 / tail))`, with `tail`
#' above -1. R-INLA's internal scale for it is `tail / gev.scale.xi`; here that option is accepted, and has nothing to
#' change. Priors and `initial` are for `tail` itself in both.
#'
#' @section Likelihoods that are not log-concave:
#' Under `T`, `gev`, the beta families and those with extra zeros, the posterior can have several peaks, above all when
#' an effect rests on one or two rows. The Laplace method describes the peak that it reaches, and stops with an error
#' if it reaches none. Check such a model with [lagom_check()] and `method = "mcmc"`.
#'
#' A shape that the data barely bound, such as `dof`, has a longer tail than its default marginal shows;
#' `control.inla = list(int.strategy = "grid")` follows it. A hurdle model whose positive counts are all 1 says nothing
#' of their mean, and needs a proper prior for the intercept.
#' @seealso [survival_families] for censored times, and for `weibull` and `loglogistic`.
#' @examples
#' lagom(breaks ~ wool + tension, family = "nbinomial", data = warpbreaks)$summary.hyperpar
#' @name families
NULL

#' @section Where to start:
#' * [lagom()] fits a model, and [lagom_result] describes what it returns.
#' * [families], [f()], [st()] and [priors] list the parts of a model.
#' * [lagom_graph()] reads a map, and [lagom_expected()] computes expected counts.
#' * [inla()] runs a script that was written for R-INLA.
#' * [lagom_conditions] lists the classes of errors and warnings.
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
#' | `logitbeta`, `betacorrelation` | a, b | `plogis(theta)` is beta. |
#' | `pc.prec` | u, alpha | `exp(-theta / 2)` is exponential, and exceeds `u` with probability `alpha`. |
#' | `pc.cor0` | u, alpha | Shrinks a correlation to 0, with `P(abs(rho) > u) = alpha`. |
#' | `pc.cor1` | u, alpha | Shrinks a correlation to 1, with `P(rho > u) = alpha`. |
#' | `pc` | u, alpha | Shrinks the `phi` of `bym2` to 0; see below. |
#' | `pc.alphaw` | rate | Shrinks a Weibull shape to 1, the exponential distribution. |
#' | `pc.mgamma` | rate | Shrinks a negative binomial to the Poisson. `pc.gamma` is the same for `-theta`. |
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
#' | `poisson` | mean `E * exp(eta)` | log | |
#' | `binomial` | successes in `Ntrials` | logit, probit, cloglog | |
#' | `nbinomial` | mean `mu = E * exp(eta)`, variance `mu + mu^2 / size` | log | `size`: `pc.mgamma(7)` |
#'
#' `E`, `Ntrials` and `scale` are 1 unless given, and an error for a family that does not use them. Fitted values
#' include the offset, but not `E` or `Ntrials`. A row with no cases and `E = 0` adds nothing to the likelihood.
#'
#' `control.family` takes `link` and `hyper` (see [priors]); both hyperparameters are logs on the internal scale. For
#' `nbinomial`, `variant = 1` multiplies the size by `E`, and `variant = 2` by `scale`.
#' @examples
#' lagom(breaks ~ wool + tension, family = "nbinomial", data = warpbreaks)$summary.hyperpar
#' @name families
NULL

#' The cluster models for areal counts
#'
#' The models of [lagom_clusters()], with the options that each takes in `control.clusters`. Gamma distributions have a
#' shape and a rate. Priors of coefficients are for covariates scaled to unit variance; results are in the data's units.
#'
#' Priors of Poisson risks are in units of `centre`. That is 1 if the counts sum to between half and twice the sum of
#' `E`, and otherwise the overall rate, so that `E` may also be a population.
#'
#' @section Stick-breaking:
#' A row in class `j` of `K` is Poisson with mean `E * theta[j]`. It is in that class with probability
#' `B[j] * prod(1 - B[k], k < j)`, where `B[j] = q[j] * p[j]`, `B[K] = 1` and `q = softmax(h / phi)`. Each class has its
#' own copy `h[j]` of the formula's right-hand side, with its own hyperparameters, so terms and covariates act only on
#' the weights. `p[j]` is `Beta(1, alpha)`, and `theta[j]` is `Gamma(shape, rate)`.
#'
#' `f(area)` is an intrinsic CAR with a `Gamma(0.5, 0.0005)` precision, and `f(year)` is `"ar1pos"`. Other areal,
#' temporal and unstructured models of [f()] and [st()] can be named, with their `hyper`, if their prior is proper on
#' their constraints. `h` has an intercept if it has covariates or no term.
#'
#' | Option | Default | Meaning |
#' |---|---|---|
#' | `classes` | 7 | `K`. Refit with more to see that the results hold. |
#' | `alpha`, `phi` | `c(0.3, 10)`, `c(0, 10)` | The limits of a uniform prior, or one fixed value. |
#' | `shape`, `rate` | `c(0.001, 0.001)`, `c(1, 0.1)` | A gamma prior, or one fixed value. |
#' | `kernel` | `"softmax"` | Or `"logistic"`, for `q[j] = plogis(h[j] / phi)`. |
#' | `coefficient.sd` | 10 | Of the normal priors of the intercept and coefficients. |
#' | `varying` | `"none"` | `"shared"` or `"separate"` lets every coefficient vary by area; see below. |
#' | `kernel.offset` | | A matrix with a column for each class, added to `h`. |
#'
#' Varying coefficients replace `f(area)`. Their deviations sum to zero and have a proper multivariate CAR prior, with
#' an identity Wishart precision between the coefficients and a uniform `rho`, either shared or one for each.
#'
#' With the softmax the last class is a background that holds a share of every row, so its size does not show that `K`
#' is too small. Classes are ranked by risk among the occupied ones in each draw. `membership` holds each row's
#' commonest rank with its probability, and `classes` counts those ranks by area. `summary.fixed` is the mean slope of
#' the log of a row's expected risk between the first and last deciles of each covariate. `marginal.waic` is WAIC with
#' the classes summed out.
#'
#' Convergence is judged on the risks, the deviance and those slopes. Where thousands of large counts vary smoothly,
#' many sets of levels fit about equally well and chains move between them slowly. The fit then warns of the worst
#' row, though most agree; raise `iter` and `thin` together. The limit is 50,000 rows.
#'
#' @section Voronoi partitions:
#' The number of centres is uniform from 1 to `most`, and each area joins its nearest centre. Without covariates, a
#' tile's risk is `Gamma(shape, shape)`; a binomial probability is beta, with mean `centre` (by default the overall
#' proportion) and `shape` as its smaller parameter.
#'
#' With covariates, each row's log risk or log odds is normal about its tile's level plus `x'beta`, with variance `s^2`.
#' Levels and coefficients are `N(0, variance * s^2)`, and `1 / s^2` is gamma. A Gaussian response, once centred and
#' scaled to unit variance, follows that regression itself.
#'
#' | Option | Default | Meaning |
#' |---|---|---|
#' | `centres` | `"sites"` | Distinct areas; or `"region"`, a fine grid over the polygons or the box of `coords`. |
#' | `most` | the number of areas | The most centres. |
#' | `shape` | 1 | One value, or the limits of a prior that is uniform in its log. |
#' | `variance` | 6.25; Gaussian 10 | The variance of levels and coefficients over `s^2`. |
#' | `noise` | `c(1e-5, 1e-5)`; Gaussian `c(0.01, 0.01)` | The prior of `1 / s^2`. |
#' | `select` | `FALSE` | Whether covariates may drop out. Any number of them is equally likely. |
#' | `splines` | | Covariates whose line may bend at up to 11 quantiles. Any number of bends is equally likely. |
#'
#' `inclusion` gives the probability that each covariate is in. `summary.random` holds each spline's centred curve, and
#' `summary.fixed` its slope below the first knot. `membership` is the sampled partition that is closest to the others;
#' `probability` is the mean share of a row's cluster that lies in its tile. The limit is 12,000 areas.
#'
#' @section Connected clusters:
#' The areas form a background, which is not empty, and clusters that are each connected in the graph. Each has one
#' gamma risk, which covariates multiply by `exp(x'beta)`. A cluster multiplies the prior by `exp(-S)`, where `S`
#' depends on the greatest number of steps `s` between two of its areas. By default `S = log(D + 1) + log(n[s])`: `D` is
#' the diameter of the graph, `n[0]` the number of areas, `n[1]` the number of cliques, and
#' `n[s] = (s - 1)! * n[0] * (n[1] / n[0])^s`. The sampler targets the whole posterior.
#'
#' That formula counts far too few large clusters, so on its own it fills a map with ragged clusters of ordinary risk. A
#' cluster with `s >= 2` therefore pays at least `S[0] + perimeter * L / d - 2.5 * log(L) - 1`, which counts outlines
#' of its length. `L` is the number of links that leave it, and `d` the mean number of neighbours, but at least 4.
#' Nor may a cluster have more areas than the background, which it would otherwise tend to replace.
#'
#' | Option | Default | Meaning |
#' |---|---|---|
#' | `background`, `cluster` | `c(1, 1)` | The gamma priors of the risks. |
#' | `penalty` | as above | `S` for `s` = 0, 1, ...; the last value holds from there on. |
#' | `perimeter` | 5; 0 with `penalty` | Zero leaves the penalty by diameter alone. |
#' | `dominant` | `perimeter > 0` | Whether the background must be at least as large as each cluster. |
#' | `temperatures` | 1; 6 if that mixes badly | Each chain swaps with copies whose likelihood is flatter. |
#' | `window` | | Search, as below, in place of sampling. Gangnon and Clayton use 1000. |
#' | `coefficient.sd` | 10 | Of the normal priors of the coefficients. |
#'
#' In `membership`, `probability` is that of being in any cluster, high or low. `cluster` is 0 where that is at most a
#' half, and otherwise joins neighbours that are probably together. `leading` lists the partitions that were sampled
#' most. The limit is 12,000 areas. Where risks differ many times over, as when `E` is left out, chains can settle on
#' different backgrounds even with `temperatures`, and the fit warns. Check `E`, or use `"voronoi"`.
#'
#' With a `window`, random paths of merges look for the partitions whose posterior is within that factor of the best,
#' until 40 fresh starts in a row find no more. Results are 4,000 independent draws from those. This drops the mass of
#' the many poorer partitions, and so overstates certainty. It takes no covariates, and at most 600 areas.
#'
#' @section Nonparametric mixture:
#' Areas are independent, and each has one of a few levels: a Poisson risk, times `exp(x'beta)`, or a Gaussian mean with
#' the known precision `scale`, plus `x'beta`. Vertex exchange and EM find the mixing distribution of greatest
#' likelihood; `diagnostics$gradient` is 1 there. Levels are then merged down to `components`, or else to the number
#' that is commonest in `bootstrap` (100) resamples of the areas.
#'
#' `count` is that bootstrap distribution, which also gives the standard errors of `beta`. `levels` has the estimates,
#' and `loglik` the log likelihood. Risks, exceedance probabilities and `membership` take the estimates as known, and
#' so understate the uncertainty. The criteria add one effective parameter for each estimate.
#'
#' @section The smoothers:
#' `"smooth"` gives the log risk an intercept, the default terms of the stick-breaking model, and independent effects of
#' the areas, the periods and their cells, whose standard deviations are uniform up to 20.
#'
#' `"kernel"` divides a Gaussian kernel smooth of the counts by that of their expectations, after a Poisson regression
#' on the covariates. Of the `bandwidths` (six by default, in the units of the coordinates, or km for degrees), the one
#' that best predicts left-out areas gives the risks. `membership$p.value` is pointwise, against `simulations` (499) of
#' the same total without clusters. `features` has every bandwidth's ratio, slope and `shape`: a `"peak"`, `"ridge"`,
#' `"saddle"`, `"valley"`, `"hole"` or `"slope"` that is significant at 5% over the whole map, else `"flat"`, or
#' `"sparse"` under five expected cases. There is no posterior, and so no exceedance. The limit is 4,000 areas.
#'
#' @references
#' Hossain, M. M., Lawson, A. B., Cai, B., Choi, J., Liu, J. and Kirby, R. S. (2012). Space-time stick-breaking
#' processes for small area disease cluster estimation. *Environmental and Ecological Statistics*.
#'
#' Lawson, A. B. and Denison, D. G. T., editors (2002). *Spatial Cluster Modelling*. Chapman and Hall/CRC. Chapters 1,
#' 2, 7 (Ferreira, Denison and Holmes), 8 (Gangnon and Clayton) and 13 (Schlattmann, Gallinat and Bohning).
#' @examples
#' set.seed(1)
#' wards <- data.frame(expected = 20, cases = rpois(60, 20 * rep(c(1, 2), c(45, 15))))
#' fit <- lagom_clusters(
#'   cases ~ 1, wards, expected, model = "mixture", control.clusters = list(components = 2)
#' )
#' fit$levels
#' @name cluster_models
NULL

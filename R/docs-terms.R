#' Latent terms
#'
#' `f(index, weights, model = "iid", ...)` adds a random effect or a smooth to the formula of [lagom()]. It is read from
#' the formula and is not a function. Its arguments are evaluated in `data`, then in the formula's environment.
#'
#' Each row gets the effect at its `index`, times its `weights` if given. A row whose index is `NA` gets nothing. Two
#' terms cannot share an index: copy the column.
#'
#' @section Models:
#' `R` is the graph's neighbour counts minus its adjacency, `I` the identity, and `C` the term's `Cmatrix`.
#'
#' | `model` | Precision | `constr` | Hyperparameters and default [priors] |
#' |---|---|---|---|
#' | `iid` | `tau I` | off | `prec` |
#' | `rw1` | increments have variance `gap / tau` | on | `prec` |
#' | `rw2` | `tau` on second differences, weighted for uneven gaps | on | `prec` |
#' | `ar1` | stationary, with marginal precision `tau` | off | `prec`; `rho`: `normal(0, 0.15)` |
#' | `ar1pos` | `ar1` with `0 < rho < 1`; `tau` is the innovations' | off | `prec`: `uniform.sd(20)`; `rho`: uniform |
#' | `ar` | the same, with `order` lags | off | `prec`: `pc.prec(3, 0.01)`; `pacf1`, ...: `pc.cor0`, see below |
#' | `ou` | marginal `tau`, correlation `exp(-phi gap)` | off | `prec`; `phi`, on the log scale: `normal(0, 0.2)` |
#' | `seasonal` | `tau` on each sum of `season.length` successive values | off | `prec` |
#' | `rw2d` | `tau` on the second differences of an `nrow` by `ncol` lattice | on | `prec` |
#' | `iid1d` | `tau I` | off | `prec`: `wishart1d(2, 1e-4)` |
#' | `iid2d` to `iid5d`, `iidkd` | `W %x% I`, see below | off | jointly Wishart |
#' | `z` | `Z u`, where `u` has precision `tau C` | off | `prec` |
#' | `matern` | a field on coordinates; see [matern] | off | `range`, `sigma`: chosen from the data |
#' | `gp`, `gneiting`, `advective`, `lmc` | dense; see [gaussian_processes] | | chosen from the data |
#' | an object | from [inla.spde2.pcmatern()], its relatives or [inla.rgeneric.define()] | off | the object's own |
#' | `car`, `besag` | `tau R` | on | `prec` |
#' | `bym` | an `iid` plus a `car` effect | on | `prec.unstruct`, `prec.spatial`: `loggamma(1, 5e-4)` |
#' | `bym2` | see below | on | `prec`: `pc.prec(1, 0.01)`; `phi`: `pc(0.5, 0.5)` |
#' | `besagproper` | `tau (R + d I)` | off | `prec`: `loggamma(1, 5e-4)`; `diag`: `loggamma(1, 1)` |
#' | `besagproper2` | `tau (lambda R + (1 - lambda) I)` | off | `prec` as above; `lambda`: `normal(0, 0.45)` |
#' | `leroux` | the same | on | `prec`; `lambda`: `logitbeta(1, 1)` |
#' | `dcar`, `dagar`, `sar` | see [areal_terms] | off | `prec`: `loggamma(0.001, 0.001)`; the rest uniform |
#' | `smoothcar` | a CAR field that is smooth in time, with its slopes; see [lagom_gradients()] | off | as there |
#' | `generic0` | `tau C` | off | `prec` |
#' | `generic1` | `tau (I - beta C / max(eigenvalues))` | off | `prec`; `beta`: `normal(0, 0.1)` |
#' | `mec`, `meb` | a covariate's effect; see [measurement_error] | | `beta`, `prec.u`; for `mec`, `mean.x`, `prec.x` |
#' | `linear` | a fixed effect | | none; `mean.linear` (0) and `prec.linear` (0.001) set its prior |
#'
#' A `prec` has the prior `loggamma(1, 5e-5)` unless stated. The internal scale is the log for precisions and `diag`,
#' the logit for `phi`, `lambda` and `beta`, and `log((1 + rho) / (1 - rho))` for `rho`.
#'
#' `bym2` is `(sqrt(1 - phi) v + sqrt(phi) u) / sqrt(tau)`, with `v` standard normal and `u` a scaled `car` effect. Both
#' `bym` and `bym2` report two rows for each area: first the total effects, then the spatial parts.
#'
#' `ar` has up to 10 partial autocorrelations, each on the scale of `rho`. Their priors are `pc.cor0(0.5, alpha)`, with
#' `alpha` falling from 0.5 by 0.1 a lag to 0.1. Giving `pacf1` the prior `mvnorm`, with `param` the means and then the
#' precision matrix, sets them jointly.
#'
#' The nodes of `rw2d` run down each column in turn. Its edges are free; `cyclic = TRUE` joins them, and `bvalue = 0`
#' takes the field to be zero beyond them. `scale.model` applies to `rw2d` and `seasonal` as to a walk.
#'
#' The index of `z` is a row of the matrix `Z`. It reports `Z u` and then `u`; `C` is the identity by default, and
#' `constr` makes `u` sum to zero. Up to 500 rows the two parts are tied exactly. Beyond that, or if `precision` is
#' given, they are tied with that precision (`1e8`), which suits a predictor of order one and a `Z` that is not nearly
#' collinear. Otherwise pass `Z` as `control.predictor$A`.
#'
#' @section Correlated effects:
#' `iid2d` to `iid5d`, and `iidkd` with an `order` up to 24, give each of `m` units `k` effects with the precision
#' matrix `W`. They need `n = k m`, and effect `j` of unit `i` is node `(j - 1) m + i`. `constr` makes each of the `k`
#' effects sum to zero.
#'
#' The hyperparameters of `iid2d` are the marginal precisions `prec1` and `prec2` and the correlation `cor`; the larger
#' models have `prec3`, `cor12`, `cor13` and so on. Those of `iidkd` are the log diagonal of `W`'s lower Cholesky
#' factor, and then its other entries by columns. Prefer it beyond two effects: every value of these gives a valid `W`.
#' With few units and many effects, the Laplace marginals of the hyperparameters are too narrow; check them by MCMC.
#'
#' The prior is Wishart, proportional to `det(W)^((r - k - 1) / 2) exp(-tr(W R) / 2)`. It is set on the first
#' hyperparameter, with `param` holding `r`, the diagonal of `R`, and its upper triangle by rows. By default `R` is the
#' identity, and `r` is 4, 7, 11 and 16 for `wishart2d` to `wishart5d`, and 30 for `wishartkd`.
#'
#' @section Options:
#' An option that the model does not use is an error.
#' * `hyper`: a list by key (or `theta1`, `theta2`) of lists with `prior`, `param`, `initial` (on the internal scale)
#'   and `fixed`. Those four may also be given to `f()` directly, as vectors over the hyperparameters in order.
#' * `graph`: the map, in any form that [lagom_graph()] reads. By default, that of the call.
#' * `Cmatrix`: a symmetric matrix, dense or sparse.
#' * `values`: every level, observed or not. `n` is short for `values = 1:n`.
#' * `constr`: `TRUE` to make the effect sum to zero. A `car`, `bym` or `bym2` effect does so in each piece of its map,
#'   unless `adjust.for.con.comp = FALSE`.
#' * `extraconstr = list(A, e)`: the further constraints `A x = e`. Redundant rows are dropped.
#' * `rankdef`: how many directions the precision leaves unpenalised or the constraints remove. For `generic0` the
#'   default counts only the constraints, so give it when `Cmatrix` has a larger null space.
#' * `scale.model`: `TRUE` to scale a walk, `car` or `bym` so that its variances have geometric mean one.
#' * `knots`: for `rw1` and `rw2`, a number of equally spaced nodes that span a covariate. The effect is linear between
#'   them, so the values need no binning, and gaps are counted in knots, so the prior does not depend on their units.
#' * `cyclic`: `TRUE` to join the ends of a walk or `ar1`.
#' * `diagonal`: a number added to the diagonal of the precision.
#' * `replicate`, `nrep`: each row's copy, and the number of copies. Copies are independent and share hyperparameters.
#' * `group`, `ngroup`, `control.group`: the same for dependent copies; see below.
#' * `copy`: the name of another term, to use a multiple of its effects in place of a `model`; see [copy].
#' * `cdf`: points at which to report each effect's distribution function.
#'
#' @section Groups:
#' The precision is the Kronecker product of the group model's and the term's. Each copy keeps the term's constraints,
#' and results list one copy after another. `control.group` takes `model`, `hyper`, and where they apply `cyclic`,
#' `graph` and `scale.model` (on by default).
#'
#' | `model` | Hyperparameter |
#' |---|---|
#' | `exchangeable` (default) | `rho = (exp(theta) - 1) / (exp(theta) + ngroup - 1)`: `normal(0, 0.2)` |
#' | `exchangeablepos` | `rho`, on the logit scale: `pc.cor0(0.5, 0.5)` |
#' | `ar1` | `rho`: `normal(0, 0.15)` |
#' | `ar`, with `order` | `pacf1`, ... as for the term; `prec`, fixed at 1 |
#' | `rw1`, `rw2`, `besag`, `iid` | `prec`, fixed at 1 |
#'
#' @section Conventions:
#' * A constraint on a proper term lowers only the exponent of its precision `tau`, as in R-INLA. The prior is not
#'   renormalised for the other hyperparameters, or for a non-zero `e`.
#' * There is no default ridge: `diagonal` is 0. If the posterior then has a flat direction, terms that are constrained
#'   or grouped by an intrinsic model get `diagonal = 1e-4`, with a warning. If it is still flat, that is an error.
#' * An island of an unscaled `car` term has precision `1e-4`. In a scaled term it has precision `tau`.
#' * Walks count gaps in the index's own units. Bin nearly equal values with [inla.group()].
#' @seealso [st()], [priors], [families]
#' @examples
#' pc <- list(prec = list(prior = "pc.prec", param = c(20, 0.01)))
#' lagom(dist ~ f(speed, model = "rw2", scale.model = TRUE, hyper = pc), data = cars)$summary.hyperpar
#' @name f
NULL

#' Space-time interactions
#'
#' `st(area, time, type, ...)` adds one of Knorr-Held's interactions to the formula of [lagom()], and derives its
#' structure, rank and constraints. Like [f()], it is read from the formula and is not a function.
#'
#' With `Rs` the structure of an intrinsic CAR and `Rt` that of a random walk, the precision is `tau` times:
#'
#' | `type` | Structure | Sums to zero |
#' |---|---|---|
#' | `"I"` | the identity | overall |
#' | `"II"` | `Rt %x% I` | over time, in each area |
#' | `"III"` | `I %x% Rs` | over each piece of the map, in each period |
#' | `"IV"` | `Rt %x% Rs` | both ways |
#'
#' `type = "nonseparable"` is a proper CAR in space and time, which takes none of their options; see [areal_terms].
#'
#' The term is reported as `area:time`, under its variables' names, with one row for each area and period and area
#' running fastest. The data's rows may come in any order, and cells without data are predicted. Gaps in regular periods
#' are filled, for a walk on the same variable too. An island has no neighbour to borrow from, so it gets an
#' independent series.
#'
#' @section Options:
#' * `time.model`: `"rw1"` (default) or `"rw2"`.
#' * `space`: `"car"`, also called `"besag"`.
#' * `constraints`: `"sums"` (default), or `"full"` to remove the whole null space, which with `"rw2"` includes each
#'   area's linear trend. Type II with `"rw2"` needs `"full"` beside an `rw2` main effect: the two share a trend.
#' * `values`: every period, such as future ones to forecast. A walk on the same variable gets them too.
#' * `graph`: by default the call's, or else that of the `f()` term on the same areas.
#' * `hyper` (key `prec`, with the prior `loggamma(1, 5e-5)`), `scale.model`, `diagonal`, `cdf`: as in [f()].
#' @references Knorr-Held, L. (2000). Bayesian modelling of inseparable space-time variation in disease risk.
#' *Statistics in Medicine*, 19, 2555-2567.
#' @examples
#' counts <- expand.grid(area = 1:6, year = 2001:2005)
#' counts$cases <- rpois(30, 50 * exp(sin(counts$area * counts$year) / 3))
#' chain <- data.frame(from = 1:5, to = 2:6)
#' fit <- lagom(
#'   cases ~ f(area, model = "car") + f(year, model = "rw1") + st(area, year, type = "IV"),
#'   family = "poisson", data = counts, graph = chain
#' )
#' matrix(fit$summary.random$`area:year`$mean, nrow = 6)
#' @name st
NULL

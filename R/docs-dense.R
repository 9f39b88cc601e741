#' Exact Gaussian processes
#'
#' These terms of [lagom()] and [lagom_mcem()] are given by a covariance function, with no mesh and no approximation.
#' Their priors are chosen from the data. The index is `sf` points, `cbind(x, y)`, or one or three coordinates, read as
#' for [matern]. Sites may repeat. [predict.lagom()] takes new sites and times, and `plot(fit, "surface")` maps the
#' field.
#'
#' | Term | Field |
#' |---|---|
#' | `f(geometry, model = "gp", covariance = "exponential")` | In space |
#' | `f(geometry, model = "gneiting", time = day)` | In space and time, not separable |
#' | `f(geometry, model = "advective", time = day)` | The same, with a part that drifts |
#' | `f(geometry, model = "lmc", variable = metal)` | Several variables, coregionalised |
#'
#' @section In space:
#' At distance `h` the covariance is `Stdev^2 R(h / Range)`. Each `covariance` but `"matern"` is also a name of `model`.
#'
#' | `covariance` | `R(u)` |
#' |---|---|
#' | `"exponential"`, the default | `exp(-u)` |
#' | `"gaussian"` | `exp(-u^2)` |
#' | `"spherical"` | `1 - 1.5 u + 0.5 u^3` up to `u = 1`, and then 0 |
#' | `"stable"` | `exp(-u^s)`, with the `smoothness` `s` in (0, 2]; 1 by default |
#' | `"matern"` | `v^s K_s(v) / (2^(s - 1) Gamma(s))` at `v = sqrt(8 s) u`; `s` is 1 by default |
#'
#' The Matern range is thus that of `model = "matern"`, and `sqrt(8 s)` times that of [lagom_variogram()].
#'
#' With degrees, distances are kilometres along great circles. A field that is smoother than the exponential is not
#' valid along them, and uses chords, which are shorter by 0.1% at 1,000 km. With `time` or `anisotropy` the sites are
#' projected about their middle, and must lie within 50 degrees of it.
#'
#' @section In space and time:
#' With `p = 1 + |u / T|^(2 alpha)` at a lag `u` in time, `"gneiting"` has the covariance
#' `Stdev^2 R(h / (Range p^(beta / 2))) / p`. At `beta = 0` it is separable, and `separable = TRUE` fits that case.
#'
#' `"advective"` gives the share `1 - lambda` of its variance to that field. The rest has the correlation
#' `max(0, 1 - |h1 / v - u| / (2 step))`, where `h1` is the lag along the drift, `v` is its speed, and `step` the median
#' gap between the times of the data. So a site is most like the past of the sites upstream. Here `separable = TRUE`
#' sets `lambda` to zero too. The likelihood has kinks in the speed and direction, so their intervals are rough, and it
#' has many peaks: the search starts from the drift that best suits the first 300 nodes.
#'
#' `time` holds numbers, dates, which count in days, or an ordered factor. Times may be irregular, and sites may move.
#' For a long series, cut it into blocks, and give the time within a block as `time` and the block as `replicate`.
#'
#' | Key in `hyper` | Label | Internal scale | Default prior |
#' |---|---|---|---|
#' | `time.range` | `Time range`, `T` | log | `P(T < min(span / 20, step / 2)) = 0.05`, or `prior.time.range` |
#' | `alpha` | `Time smoothness` | logit | Beta(2, 2) |
#' | `beta` | `Interaction` | logit | Uniform |
#' | `lambda` | `Advected share` | logit | Beta(1, 2) |
#' | `speed` | `Speed` | log | Normal, with sd 1 about half the diameter in one step |
#' | `direction` | `Direction`, a bearing | logit, on the circle | Uniform; the option `direction = 90` fixes it east |
#'
#' @section Several variables:
#' `"lmc"` takes long data, in which `variable` says which of 2 to 5 variables each row measures; they need not share
#' sites. The fields are `A w`, where `A` is lower triangular and the `w` are independent with variance 1 and
#' correlation `R`. So each variable is a regression on the earlier ones plus a field of its own, and their order
#' matters.
#'
#' With `order = r`, the fields from the `r`th on share one range. By default each has its own, and `separable = TRUE`
#' is order 1, the intrinsic correlation model. The keys are `range1`, ..., `sigma1`, ..., `nugget1`, ..., and `rho12`,
#' `rho13`, `rho23`, ...: correlations at one site given the variables before the first of the two, on the scale of an
#' `ar1`'s. Their prior is uniform on correlation matrices. Give each variable its own intercept in the formula, and its
#' own noise by several families or by `nugget = TRUE`.
#'
#' @section Options:
#' * `prior.range`, `prior.sigma`, `longlat`: as for [matern], with the same defaults. `c(value, NA)` fixes a parameter.
#'   Each variable's default follows its own rows.
#' * `nugget`: `TRUE` adds variation that no two sites share, with `prior.nugget` like `prior.sigma`. Rows at one site
#'   share it, and over time it has the correlation `1 / p`. Leave it out for one Gaussian response at each site, whose
#'   noise is the nugget.
#' * `anisotropy`: `TRUE` to estimate geometric anisotropy, or `c(bearing, ratio)` to fix the direction of the longest
#'   range, in degrees clockwise from north, and its ratio to the shortest. `Range` is the geometric mean of the two.
#'   The hyperparameters `stretch1` and `stretch2` are `-log(ratio) cos(2 bearing)` and `log(ratio) sin(2 bearing)`,
#'   each `normal(0, 2)`. In [lagom()], `fit$summary.anisotropy` gives the bearing and the ratio.
#' * `group`, `replicate`, `initial` and `hyper`, with the keys `range`, `sigma` and `nugget` on the log scale: as in
#'   [f()]. A second unnamed argument makes the field a coefficient that varies over space.
#'
#' Beside these terms, a Gaussian response's noise has the default prior `pc.prec(3 s, 0.05)`, for its standard
#' deviation `s`. The usual default would have the field pass through every response.
#'
#' @section Limits:
#' The cost grows with the cube of the number of nodes: distinct sites, or pairs of a site and a time or variable.
#' Beyond about 1,000, prefer the sparse [matern]; a model that would not fit in memory is refused. Summaries at new
#' points cost in proportion to their number, and joint draws with its cube. These terms take no constraints and cannot
#' be copied. Each variance is raised by a share of `1e-8`, which keeps smooth fields invertible.
#'
#' `summary.random` has a row for each node, and `fit$misc$gp` says where each lies.
#' @references
#' Gneiting, T. (2002). Nonseparable, stationary covariance functions for space-time data. *Journal of the American
#' Statistical Association*, 97, 590-600.
#'
#' Sherman, M. (2011). *Spatial Statistics and Spatio-Temporal Data*. Wiley.
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(40), y = runif(40))
#' sites$cases <- rpois(40, exp(2 + sin(5 * sites$x) * cos(4 * sites$y)))
#' fit <- lagom(cases ~ f(cbind(x, y), model = "exponential"), "poisson", data = sites)
#' fit$summary.hyperpar
#' predict(fit, data.frame(x = c(0.3, 0.9), y = 0.1), type = "response")
#'
#' # Is the covariance separable?
#' days <- merge(sites[1:8, 1:2], data.frame(day = 1:6))
#' days$z <- sin(3 * days$x + days$day / 2) + rnorm(48, sd = 0.2)
#' full <- lagom(z ~ f(cbind(x, y), model = "gneiting", time = day), data = days)
#' plain <- lagom(z ~ f(cbind(x, y), model = "gneiting", time = day, separable = TRUE), data = days)
#' full$mlik[1] - plain$mlik[1]
#' predict(full, data.frame(x = 0.5, y = 0.5, day = 6:8))
#' @name gaussian_processes
#' @aliases gp gneiting advective lmc
NULL

#' The models of lagom_points()
#'
#' The formula, priors and options of each model of [lagom_points()]. Options go in `control.points`. Below, `pop` is
#' the population's density (1 without one), `z` the covariates, `n` the number of points and `A` the window's area.
#' Every model takes `cells`: one number, or the numbers across and up. A parameter marked (p) is held fixed by one
#' number, and given a prior by two: a gamma shape and rate, or for `scale` the bounds of a prior that is uniform on its
#' log.
#'
#' @section Log-Gaussian Cox process:
#' The intensity is `pop exp(z'b + field)`. The cells' counts go to [lagom()] with a [matern] field and its default
#' priors.
#' * `field`: a list of further arguments of [f()], such as `prior.range`, `prior.sigma` and `max.edge`. `alpha = 1.5`
#'   approximates an exponential correlation. With a few hundred cells, `model = "exponential"` or `"stable"` is exact.
#' * `control.fixed`: the priors of `b`, as in [lagom()].
#' * `extent`: a region beyond the window in which to predict, in any form that `window` takes.
#'
#' To see whether the grid is fine enough, refit with four times the cells.
#'
#' @section Cluster processes:
#' The intensity is `pop exp(z'b) (background + size sum K(s - centre))`. `K` is a Gaussian density with the standard
#' deviation `scale` (`"thomas"`), or uniform on a disc with the radius `scale` (`"matern"`). Covariates are centred on
#' their mean in the population, and each standardised effect has the prior `N(0, 10^2)`. The centres have a Strauss
#' prior on a box round the window, and are sampled by births, deaths and shifts.
#'
#' | Option | Is | Default |
#' |---|---|---|
#' | `background` (p) | The rate of points outside clusters; may be 0 | Exponential; mean half the overall rate |
#' | `size` (p) | The mean number in a cluster, where `pop` is 1 | Shape 2, with a mean of `sqrt(n)` points |
#' | `scale` (p) | See above | From 0.002 to 0.25 times `sqrt(A)`; twice that for a radius |
#' | `intensity` (p) | The centres' intensity | Exponential with mean `sqrt(n) / A` |
#' | `interaction`, `range` | The prior's factor for each pair of centres within `range` | 1; below 1, fix `intensity` |
#' | `margin` | How far the box reaches beyond the window and any `extent` | 4 standard deviations, or 1 to 1.5 radii |
#' | `sources` | Known centres, as `c(x, y)`, a matrix, a data frame or `sf` points | None |
#'
#' The number of centres counts those in the margin, and not the known ones; `fit$number` also has all in the window.
#' Without real clusters, many small or wide
#' ones imitate the background; their parameters then follow the priors and mix slowly, though the risks are reliable.
#'
#' @section Minimum contrast:
#' `method = "contrast"` fits the trend by Poisson regression, and then matches the K function or the pair correlation
#' `g`. The cluster processes have Poisson centres and no background. The Cox process has the covariance
#' `variance exp(-(r / scale)^shape)`. Both functions have the translation correction, and use at most 4,000 points.
#' In a small pattern, Ripley's isotropic correction or another `power` can move the estimates by a quarter.
#' `fit$contrast` holds the observed and the fitted curve.
#' * `statistic`: `"K"`, the default, or `"g"`. `power`: the power at which they are compared, by default 0.25 for K and
#'   0.5 for g. The Cox process compares the log of g.
#' * `distances`: the least and greatest to compare, on which the estimates depend. By default up to a quarter of the
#'   side.
#' * `shape`: above 0 and at most 2; 1 by default.
#' * `simulations`: how many simulated patterns give the standard errors; 49 by default.
#'
#' @section Hidden centres in space and time:
#' The intensity is proportional to `pop exp(z'b) (1 + a1 sum K1(s - c1) + a2 sum K2(t - c2) + a3 sum K3((s, t) - c3))`:
#' lasting clusters, region-wide episodes, and local outbreaks. Each `K` is a Gaussian density with its own standard
#' deviations. The likelihood is conditional on the total. A count's mean is its `E` times the mean of that risk over
#' its area and period. Each time is the middle of a period as long as the usual gap between times.
#'
#' The options and the reported weights are for space and time scaled to a range of one; standard deviations are
#' reported in the data's units.
#' * `types`: any of `"space"`, `"time"` and `"space-time"`. By default all, or without `time` the first.
#' * `weight` (p): each `a`, by default `c(1, 1)`. `scale` (p): each standard deviation, by default `c(0.01, 0.3)`.
#' * `intensity` (p), `interaction`, `range`: each type's Strauss prior; 3, 0.2 and 0.1. `sources`: as above.
#' * `period`: the start and end of the study, by default the range of the points' times. `periods`: how many steps the
#'   grid has in time; 12.
#' * `separable`: `FALSE` to smooth the controls jointly in space and time, and not each margin alone.
#' * `nodes`: about how many quadrature points each polygon gets; 16. With 1, each is a point.
#'
#' `fit$bic` is twice the mean log likelihood, less the mean number of parameters times the log of the number of
#' observations; larger is better. `fit$membership` has a column for each type. A type without real clusters mixes
#' slowly, as above; leave it out of `types` if the `bic` is no worse.
#'
#' @section Voronoi tiles:
#' The generators of the tiles are uniform in the window, and each cell belongs to the nearest. In `"voronoi"` the tiles
#' have independent gamma rates, and a tile is high if its rate is above the overall one. In `"segmentation"` a tile has
#' a low rate or, with the probability `high` (0.5), that plus another; both are gamma. Neither takes covariates.
#' * `mean.tiles`: the Poisson mean of their number, which is at least 1; 20 by default. `tiles` fixes it instead.
#' * `rate`: the gamma shape and rate. By default it is exponential, with the overall rate as its mean.
#'
#' With thousands of points and sharp edges, the chains settle on different tilings of one surface. R-hat then warns
#' about the number of tiles long after the risks agree.
#'
#' @section Spectral Poisson model:
#' A count has the mean `E exp(z'b + g w + noise)`. `w` is constant in each cell: a Matern field of variance one and
#' correlation `exp(-theta d)`, plus independent variation of variance `s2_e`. The noise has the variance `s2_eta`. The
#' field is fitted on a mesh, in place of Wikle's Fourier basis, and `summary.spectral` gives those four parameters.
#' Only sites that share a cell can tell the two variances apart. Predictions at new places leave out the noise.
#' * `prior.cell`, `prior.noise`: `c(u, p)` for a probability `p` that the standard deviation exceeds `u`; by default
#'   `c(1, 0.05)` for `g sqrt(s2_e)` and `c(2, 0.05)` for the noise.
#' * `field`, `control.fixed`, `extent`: as for the Cox process.
#'
#' @section Smoothers:
#' `"kernel"` divides the smoothed cases by the smoothed controls, population or window. Its `bandwidth`, the Gaussian
#' kernel's standard deviation, is a number, `"cv"` for cross-validation, or by default Scott's rule. The test of
#' constant risk relabels cases and controls, or scatters the cases over the population, in 499 `simulations`. It gives
#' the overall `p.value`, and a column of pointwise ones in `summary.fitted.values`. They are too small after `"cv"`.
#'
#' `"sizer"` tests the slope and curvature of that ratio at each `bandwidth`, by default six. Each test has a `level`
#' of at most 0.05 over the whole map. Places where the kernel covers under five points are sparse. `fit$features` has a
#' row for each cell and bandwidth, and `fit$peaks` the top of each significant peak. With `time`, `fit$temporal` says
#' where the rate rises and falls, in 200 `periods` of the `period`; a cluster is a rise and then a fall.
#' @references Byers, S. D. and Raftery, A. E.; Clark, A. B. and Lawson, A. B.; van Lieshout, M. N. M. and Baddeley, A.
#' J.; Moller, J. and Waagepetersen, R. P.; and Wikle, C. K.: chapters 6, 14, 4, 3 and 11 of Lawson, A. B. and Denison,
#' D. G. T., editors (2002). *Spatial Cluster Modelling*. Chapman and Hall/CRC.
#' @name point_models
NULL

#' Several likelihoods in one model
#'
#' Give [lagom()] a vector as `family` to model several outcomes with one latent field. Each row belongs to one family.
#'
#' * The response is a matrix with a column for each family, or a list of vectors and [inla.surv()] objects. Each has
#'   every row, and is `NA` in the rows of the others.
#' * `control.family` is a list of lists, in the same order. The labels of the second family's hyperparameters end in
#'   `[2]`, and so on. `dic$family` gives each row's family.
#' * `E`, `Ntrials` and `scale` reach the families that use them, and may be `NA` in the rows of the others. One that no
#'   family uses is an error.
#' * A row without a response belongs to the family that `control.predictor$link` numbers. Otherwise its fitted value is
#'   on the link scale, and its predicted observation is `NA`. For new rows, give [predict.lagom()] a `family`.
#'
#' A covariate or index that is `NA` in a family's rows does not act on them; for covariates, [lagom()] needs
#' `na.covariates = "zero"`. Outcomes share an effect by sharing its index, or through a [copy].
#'
#' [lagom_simulation()], and the plots of rows and of predictive checks, need a fit with one family.
#' @examples
#' site <- rep(1:12, 4)
#' effect <- rnorm(12, sd = 0.5)[site]
#' none <- rep(NA, 48)
#' both <- list(
#'   y = cbind(c(rpois(48, 20 * exp(effect)), none), c(none, rnorm(48, 2 * effect, 0.3))),
#'   outcome = factor(rep(c("count", "score"), each = 48)), own = c(site, none), shared = c(none, site)
#' )
#' fit <- lagom(y ~ -1 + outcome + f(own) +
#'   f(shared, copy = "own", hyper = list(beta = list(fixed = FALSE))),
#'   family = c("poisson", "gaussian"), data = both
#' )
#' fit$summary.hyperpar
#' @name likelihoods
NULL

#' Copies of a term
#'
#' `f(index, weights, copy = "name")` adds `beta` times the effects of the term whose index is `name`, at this term's
#' own `index` and `weights`. The copy has the levels of its source. If the source has a `group` or `replicate`, the
#' copy needs one too. A term can be copied several times. In the results, copies follow the other terms.
#'
#' @section Options:
#' * `hyper`, with the key `beta`, or its shorthands. `beta` is fixed at 1; with `fixed = FALSE` it is estimated, under
#'   the prior `normal(1, 10)`. `initial = 0` means zero, where R-INLA reads it as a request for the default.
#' * `range = c(low, high)`: bounds on `beta`, whose internal scale is then the logit of its place in the range, or
#'   `log(beta - low)` if `high` is `Inf`. The prior and `initial` are on that scale.
#' * `same.as`: the name of another copy, whose `beta` this one uses.
#' * `precision`: that of the noise by which the copy differs from `beta` times its source. By default the noise in the
#'   predictor has a standard deviation of 0.0003, times that of the response if it is Gaussian.
#' * `cdf`: as in [f()].
#'
#' The search for the mode does not converge if `beta` is beyond 80 in size. Rescale the response or the weights.
#' @seealso [f()], [likelihoods]
#' @examples
#' # A random intercept and a correlated slope for each of 50 chicks.
#' chicks <- transform(
#'   ChickWeight, id = as.integer(Chick), slope = as.integer(Chick) + 50, week = Time / 7
#' )
#' fit <- lagom(
#'   log(weight) ~ week + f(id, model = "iid2d", n = 100) + f(slope, week, copy = "id"), data = chicks
#' )
#' fit$summary.hyperpar
#' @name copy
NULL

#' Covariates measured with error
#'
#' `f(w, model = "mec")` and `f(w, model = "meb")` add `beta x` to the predictor, where the covariate `x` is known only
#' through `w`. Rows with equal `w` share one `x`, and the effect that is reported is `beta x`.
#'
#' With classical error (`mec`), `w = x + u` and `x` is normal with mean `mean.x` and precision `prec.x`. With Berkson
#' error (`meb`), `x = w + u`. In both, `u` is normal with precision `scale * prec.u`.
#'
#' | `model` | Key | Internal scale | Default prior | By default |
#' |---|---|---|---|---|
#' | both | `beta` | itself | `normal(1, 0.001)` | estimated |
#' | `mec` | `prec.u` | log | `loggamma(1, 1e-4)` | fixed at 1e4 |
#' | `mec` | `mean.x` | itself | `normal(0, 1e-4)` | fixed at 0 |
#' | `mec` | `prec.x` | log | `loggamma(1, 1e4)` | fixed at 1e-4 |
#' | `meb` | `prec.u` | log | `loggamma(1, 1e-4)` | estimated |
#'
#' @section Options:
#' * `scale`: one positive number, or one for each distinct `w`: in the order of `values`, or else in increasing order.
#' * `values`, `hyper` and its shorthands, `cdf`: as in [f()].
#' * `range`: bounds on `beta`, as for a [copy].
#'
#' Where the data say little of the sign of `beta`, its posterior can have a peak on either side of zero; `range` can
#' exclude one. Rescale `w` if `beta` would be beyond 80 in size, where the search for the mode does not converge.
#'
#' The marginal likelihood of a `mec` model includes the density of `w`. New values of `w` cannot be given to
#' [predict.lagom()]; add them to the data with a missing response.
#' @references Muff, S., Riebler, A., Held, L., Rue, H. and Saner, P. (2015). Bayesian analysis of measurement error
#' models using integrated nested Laplace approximations. *Journal of the Royal Statistical Society C*, 64, 231-252.
#' @examples
#' x <- rnorm(200)
#' noisy <- data.frame(w = x + rnorm(200, sd = 0.5), y = 2 * x + rnorm(200))
#' known <- list(prec.u = list(initial = log(4)), prec.x = list(initial = 0))
#' lagom(y ~ f(w, model = "mec", hyper = known), data = noisy)$summary.hyperpar
#' @name measurement_error
#' @aliases mec meb
NULL

#' A design matrix between the predictor and the responses
#'
#' With `control.predictor = list(A = A)`, the formula describes a predictor `eta` with one element for each column of
#' `A`, and the responses see `A %*% eta`. `A` is a numeric matrix, dense or sparse, with one row for each response. The
#' `data` are then a list whose covariates and indices have the length of `eta`; [inla.stack()] builds both.
#'
#' `E`, `Ntrials`, `scale`, `weights`, `offset` and `control.predictor$link` have a value for each response. An
#' `offset()` in the formula is part of `eta`.
#'
#' The summaries of the predictor and of the fitted values list `A %*% eta` first, as `APredictor`, and then `eta`, as
#' `Predictor`, which has no link. [inla.posterior.sample()] and `lincomb` use the same two names. The criteria,
#' [fitted()], [residuals()] and [predict()] have one value for each response.
#'
#' To predict, add rows to `A` and give them a missing response: `newdata` is refused. So are the functions that read
#' the responses' covariates: [lagom_aggregate()], [lagom_variance()], [lagom_simulation()], and maps and trends.
#' @examples
#' basis <- pmax(1 - abs(outer(cars$speed, seq(0, 25, 5), "-")) / 5, 0)
#' prior <- list(prec = list(prior = "pc.prec", param = c(50, 0.01)))
#' fit <- lagom(dist ~ -1 + f(knot, model = "rw1", constr = FALSE, hyper = prior),
#'   data = list(dist = cars$dist, knot = 1:6), control.predictor = list(A = basis)
#' )
#' fit$summary.random$knot
#' @name projection
NULL

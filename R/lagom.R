#' Fit a latent Gaussian model
#'
#' `lagom()` fits a Bayesian model with fixed effects and [f()] and [st()] terms, by nested Laplace approximation or
#' [mcmc]. It takes the arguments of R-INLA's `inla()`, with the same meanings and default priors, and returns the same
#' fields.
#'
#' An option that would change the result but is not supported is an error. One that only concerns R-INLA's machinery
#' (`inla.call`, `keep`, `safe`, the tuning of its optimiser) is accepted and has no effect.
#'
#' @section `inla()` and `lagom()`:
#' `inla()` lets an R-INLA script run with only its `library()` line changed. It keeps these habits of R-INLA:
#'
#' | | `inla()` | `lagom()` |
#' |---|---|---|
#' | NA in a covariate or offset | counts as 0 | an error, unless `na.covariates = "zero"` |
#' | Fitted value where the response is NA | link scale unless `link` is given | response scale |
#' | `mlik` with intrinsic terms | lacks the structure matrix's determinant | includes it |
#' | Gaps in the index of an `ar1` term | closed, with a warning | kept as periods without data |
#'
#' @section Method:
#' Given the hyperparameters, the latent field is approximated by a Gaussian at its mode, within its constraints. The
#' hyperparameters' mode is found with exact gradients, and they are integrated out numerically. Each marginal is a
#' mixture over the integration points, corrected for its mean (van Niekerk and Rue 2024) and for its skewness (the
#' simplified Laplace expansion of Rue, Martino and Chopin 2009, evaluated at the mode).
#'
#' Every fit estimates its own error from the next term of the Laplace expansion. On sparse binary or count data that
#' term can move a hyperparameter by several standard deviations. Where it exceeds 0.2, or the likelihood is far from
#' quadratic over the predictors' spread, the fit switches to expectation propagation with its own next-order term
#' (Opper, Paquet and Winther 2013), and then differs from R-INLA's. [lagom_check()] says whether what is left is small
#' enough.
#'
#' @param formula A formula: the response, then R's usual fixed effects and `offset()`, plus [f()] and [st()] terms.
#'   Variables are looked up in `data`, then in the formula's environment. Rows whose response is `NA` are predicted.
#' @param family Text: one of the [families], or several; see [likelihoods].
#' @param contrasts A list of contrasts for factors, as in [stats::model.matrix()].
#' @param data A data frame (of any class, `sf` included) or a list.
#' @param quantiles Numbers between 0 and 1: the quantiles to report.
#' @param E,Ntrials,scale Numbers, one in all or one for each row, looked up in `data`: expected counts, binomial
#'   trials, and factors on a Gaussian precision. See [families].
#' @param offset,weights Numbers, given in the same way: a known part of the linear predictor, and a multiplier of each
#'   row's log likelihood.
#' @param verbose `TRUE` to print progress.
#' @param lincomb Linear combinations from [inla.make.lincomb()] or [inla.make.lincombs()].
#' @param control.compute A list of switches. `dic`, `waic`, `cpo` (with PIT) and `po` are off by default; `mlik`,
#'   `hyperpar` and `return.marginals` are on. `return.marginals.predictor` builds the marginals of the predictor at
#'   once rather than on access. `config` is accepted, but every fit can be sampled from.
#' @param control.predictor A list. `link`: the family's number, for the rows without a response whose fitted value
#'   should be on the response scale, and `NA` for the others. `cdf`: points at which to report the linear predictor's
#'   distribution function. `compute` is accepted, but predictors are always computed.
#'   `A`: a matrix that the predictor is multiplied by; see [projection].
#' @param control.family A list: `link` (or `control.link$model`), `variant`, and `hyper` or its shorthands as in [f()].
#'   With several families, a list of such lists.
#' @param control.inla A list.
#'   * `int.strategy`: `"eb"` (the mode alone), `"grid"`, `"ccd"` (a central composite design), or `"auto"`, which is
#'     a grid for up to two hyperparameters and `"ccd"` for more.
#'   * `dz` and `diff.logdens`: the grid's step in standard deviations (0.75; 1.25 for `"auto"` in two dimensions), and
#'     the fall of the log density at which it ends (6).
#'   * `interpolator`: how the hyperparameters' own marginals are made. `"gridsum"` sums over the grid. `"ccd"` fits two
#'     half normals along each principal axis, as R-INLA does, which shortens long tails. `"auto"` is `"gridsum"` for
#'     one hyperparameter or with `int.strategy = "grid"`, and `"ccd"` otherwise.
#'   * `strategy`: `"gaussian"` drops the correction for skewness. `"auto"` and `"simplified.laplace"` compute it from
#'     all rows for fixed effects and small models, and from neighbouring rows otherwise. `"laplace"` always uses all
#'     rows.
#'   * `correct`: `TRUE` or `FALSE` to force expectation propagation on or off; by default it is used where needed.
#'   * `control.vb = list(enable = FALSE)` drops the correction of the mean.
#'   * `lincomb.derived.correlation.matrix = TRUE` puts the combinations' correlation matrix in `misc`.
#' @param control.fixed A list. `mean` (0) and `prec` (0.001) set the normal priors of the fixed effects, as one number
#'   or a list by name with a `default`; `mean.intercept` (0) and `prec.intercept` (0, flat) set the intercept's.
#'   `expand.factor.strategy = "inla"` gives every factor level a column, `remove.names` drops columns, `cdf` adds
#'   distribution functions, and `correlation.matrix = TRUE` puts the effects' correlation matrix in `misc`.
#' @param control.mode A list. `theta` (numbers on the internal scale) or `result` (an earlier fit) starts the search
#'   for the hyperparameters' mode. `restart = FALSE` takes that start as the mode; `fixed = TRUE` also conditions on
#'   it.
#' @param control.expert A list of R-INLA's machinery options.
#' @param num.threads A whole number, or text such as `"4:1"`; see [inla.setOption()]. No result depends on it.
#' @param ... For `inla()`, the arguments of `lagom()`. For `lagom()`, R-INLA's machinery arguments.
#' @param graph The map of every term that has no `graph` of its own, in any form that [lagom_graph()] reads. If there
#'   is none, it is taken from the polygons of an `sf` data frame.
#' @param method Text: `"laplace"`, or `"mcmc"` to sample the exact posterior.
#' @param control.mcmc A list, used with `method = "mcmc"`: `chains`, `iter`, `warmup`, `thin`, `sampler` and more; see
#'   [mcmc].
#' @param na.covariates Text: `"error"`, or `"zero"` to count missing covariates, weights of terms and offsets as 0.
#' @param control.hazard A list, used with `family = "coxph"`: the baseline hazard's model; see [survival_families].
#' @return A list of class `c("lagom", "inla")`, described in [lagom_result].
#' @references
#' Rue, H., Martino, S. and Chopin, N. (2009). Approximate Bayesian inference for latent Gaussian models by using
#' integrated nested Laplace approximations. *Journal of the Royal Statistical Society B*, 71, 319-392.
#'
#' van Niekerk, J. and Rue, H. (2024). Low-rank variational Bayes correction to the Laplace method. *Journal of Machine
#' Learning Research*, 25(62), 1-25.
#' @seealso [families], [f()], [st()] and [priors] for the models; [lagom_conditions] for the errors.
#' @examples
#' # Twelve areas in a ring, over eight years.
#' set.seed(1)
#' ring <- data.frame(from = 1:12, to = c(2:12, 1))
#' counts <- expand.grid(area = 1:12, year = 2011:2018)
#' counts$expected <- 40
#' counts$deaths <- rpois(96, 40 * exp(0.3 * sin(counts$area / 2) + 0.05 * (counts$year - 2014)))
#'
#' fit <- lagom(
#'   deaths ~ f(area, model = "car") + f(year, model = "rw1") + st(area, year, type = "IV"),
#'   family = "poisson", E = expected, data = counts, graph = ring, control.compute = list(dic = TRUE)
#' )
#' summary(fit)
#' head(fit$summary.fitted.values)
#' @export
lagom <- function(formula, family = "gaussian", contrasts = NULL, data = NULL, quantiles = c(0.025, 0.5, 0.975),
                  E = NULL, offset = NULL, scale = NULL, weights = NULL, Ntrials = NULL, verbose = NULL,
                  lincomb = NULL, control.compute = list(), control.predictor = list(), control.family = list(),
                  control.inla = list(), control.fixed = list(), control.mode = list(), control.expert = list(),
                  num.threads = NULL, ..., graph = NULL, method = "laplace", control.mcmc = list(),
                  na.covariates = "error", control.hazard = list()) {
  dots <- list(...)
  request <- dots[[".request"]] %||% list(call = match.call(), env = parent.frame(), inla = FALSE)
  dots$.request <- NULL
  check_control(dots, "lagom()")
  if (missing(formula)) abort("argument", "`formula` is missing.")
  if (request$inla && missing(na.covariates)) na.covariates <- "zero"
  here <- environment()
  # Code that names no column of the data is the caller's to evaluate, wherever it was written.
  request$rows <- sapply(row_arguments, simplify = FALSE, function(name) {
    code <- eval(call("substitute", as.name(name)), here)
    if (is.null(code) || any(free_names(code) %in% names(data))) return(code)
    tryCatch(here[[name]], error = function(e) evaluate_column(code, data, environment(formula), name))
  })
  # Through a wrapper's dots, the code was written beside the formula rather than in the calling frame.
  variables <- setdiff(unlist(lapply(Filter(is.language, request$rows), free_names)), names(data))
  if (!all(vapply(variables, exists, NA, envir = request$env))) request$env <- environment(formula) %||% request$env
  others <- setdiff(names(formals(lagom)), c("...", row_arguments))
  fit_request(sapply(others, get, envir = here, simplify = FALSE), request)
}

#' @rdname lagom
#' @export
inla <- function(...) {
  call <- match.call(lagom, sys.call(), envir = parent.frame())
  lagom(..., .request = list(call = call, env = parent.frame(), inla = TRUE))
}

fit_request <- function(args, request) {
  if (isTRUE(request[["pql"]])) return(fit_pql(args, request))
  started <- proc.time()[["elapsed"]]
  args$method <- match_choice(args$method, c("laplace", "mcmc"), "method")
  chains <- mcmc_settings(args$control.mcmc)
  args$na.covariates <- match_choice(args$na.covariates, c("error", "zero"), "na.covariates")
  expanded <- expand_cox(args, request)
  args <- expanded$args
  request <- expanded$request
  args$quantiles <- check_quantiles(args$quantiles %||% numeric())
  verbose <- read_switch(args$verbose, options_in_force$verbose, "verbose")
  controls <- read_controls(args)
  model <- compile_model(args, request, controls)
  control <- engine_control(controls, args$quantiles)
  control$unlinked <- unlinked_rows(model$spec, controls$predictor$link, request$inla)
  correlated <- read_switch(
    controls$inla$lincomb.derived.correlation.matrix, FALSE, "lincomb.derived.correlation.matrix"
  )
  lincomb <- project_lincomb(lincomb_spec(args$lincomb, correlated), model$spec)
  spec <- list(model = model$spec, control = control, lincomb = lincomb)

  compiled <- proc.time()[["elapsed"]]
  call_engine <- function(task, spec) {
    engine(task, spec, thread_count(args$num.threads), verbose, options_in_force$inla.timeout)
  }
  raw <- switch(args$method,
    mcmc = run_chains(spec, chains, request[["run"]], call_engine),
    laplace = call_engine("laplace", spec)
  )
  fitted <- proc.time()[["elapsed"]]
  fit <- build_result(raw, spec, model, args, controls)
  fit[c("call", ".args", ".request")] <- remember_request(args, request, model$rows)
  times <- diff(c(started, compiled, fitted, proc.time()[["elapsed"]]))
  fit$cpu.used <- c(Pre = times[1L], Running = times[2L], Post = times[3L], Total = sum(times))
  if (!is.null(raw[["warning"]])) warn("data", raw[["warning"]])
  warn_of_coarse_meshes(fit)
  fit <- with_dense_fields(fit)
  if (args$method == "mcmc") {
    fit <- add_chains(fit, raw)
  } else if (!is.null(raw$approximation$warning)) {
    warn("convergence", raw$approximation$warning)
  }
  fit <- structure(fit, class = c("lagom", "inla"))
  warn_psi_limit(fit)
  noiseless_criteria(fit)
}

# What update() needs, cut loose from the caller's environment.
remember_request <- function(args, request, rows) {
  # A model frame holds the environment of its formula.
  if (!is.null(attr(args$data, "terms"))) attr(args$data, "terms") <- NULL
  environment(args$formula) <- slim_environment(
    list(args$formula), args$data, environment(args$formula) %||% request$env
  )
  args$control.mode <- lapply(args$control.mode, function(x) {
    if (inherits(x, "inla")) structure(x["mode"], class = "inla") else x
  })
  call <- request$call
  # do.call() puts whole objects in a call.
  if (is.function(call[[1L]])) call[[1L]] <- as.name(if (request$inla) "inla" else "lagom")
  if (inherits(call$formula, "formula")) call$formula <- args$formula
  kept <- list(
    rows = request$rows, env = slim_environment(Filter(is.language, request$rows), args$data, request$env),
    inla = request$inla
  )
  kept$cox <- request[["cox"]]
  list(call, c(args, rows), kept)
}

#' Refit a model with changes
#'
#' Refits from what the fit has stored, so it works on a fit that was saved in another R session.
#'
#' @param object A fit from [lagom()].
#' @param formula. A formula with the changes, as in [stats::update.formula()].
#' @param ... Arguments of [lagom()] to replace.
#' @return The new fit.
#' @examples
#' fit <- lagom(dist ~ 1, data = cars)
#' update(fit, . ~ . + speed, control.compute = list(waic = TRUE))$waic$waic
#' @method update lagom
#' @export
update.lagom <- function(object, formula., ...) {
  check_fit(object, "object")
  changes <- as.list(substitute(list(...)))[-1L]
  if (length(changes) && !all(nzchar(names(changes) %||% ""))) abort("argument", "Name each argument to update.")
  args <- object$.args[setdiff(names(object$.args), row_arguments)]
  request <- c(object$.request, list(call = object$call))
  if (is_cox(object) && (!missing(formula.) || any(names(changes) %in% c("data", "family", "control.hazard")))) {
    collapsed <- collapse_cox(args, request)
    args <- collapsed$args
    request <- collapsed$request
  }
  by_row <- names(changes) %in% row_arguments
  values <- stats::setNames(lapply(which(!by_row), function(k) ...elt(k)), names(changes)[!by_row])
  known <- names(values) %in% names(formals(lagom))
  check_control(values[!known], "lagom()")
  args[names(values)[known]] <- values[known]
  request$rows[names(changes)[by_row]] <- changes[by_row]
  request$env <- merge_environments(request$env, slim_environment(changes[by_row], args$data, parent.frame()))
  # A checkpoint belongs to the model that wrote it.
  if (!"control.mcmc" %in% names(changes)) args$control.mcmc[["checkpoint"]] <- NULL
  request$call[names(changes)] <- changes
  if (!missing(formula.)) {
    if (!inherits(formula., "formula")) abort("argument", "`formula.` must be a formula, such as . ~ . + x.")
    env <- merge_environments(
      environment(args$formula), slim_environment(list(formula.), args$data, environment(formula.))
    )
    args$formula <- `environment<-`(stats::update.formula(args$formula, formula.), env)
    request$call$formula <- args$formula
  }
  fit_request(args, request)
}

merge_environments <- function(old, new) {
  list2env(as.list(new, all.names = TRUE), list2env(as.list(old, all.names = TRUE), parent = parent.env(old)))
}

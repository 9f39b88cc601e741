#' Joint model of repeated measurements and an event
#'
#' Fits several normal outcomes, measured period by period, together with the chance that an event ends each period.
#' The outcomes' subject-level effects are correlated, and each outcome's true value enters the log odds of the event
#' (Medina-Olivares and others 2023).
#'
#' In the row of subject `i` at time `s`, outcome `m` is normal with mean \eqn{\eta_m = x_m' \beta_m + d_m' U_i}. The
#' event comes in the period that follows, from `s` to `s + 1`, with log odds
#' \eqn{a_{s+1} + z' \gamma + \sum_m \lambda_m \eta_m}. The baseline `a` is a second-order random walk, which sums to
#' zero if `event` has an intercept. `U` is normal with a Wishart prior on its precision.
#'
#' In any formula, `previous(x, k)` is the subject's `x` from `k` periods earlier, or its first value before that.
#'
#' @param outcomes A formula, or a list of them: each outcome with its fixed effects. An outcome may be `NA`. With
#'   `list()`, the model is that of the event alone, a benchmark in which measurements can be plain covariates.
#' @param event A formula: the column that is 1 in a subject's last row if the event followed it and 0 otherwise, with
#'   its fixed effects.
#' @param data A data frame with a row for each subject and each time at which it was still followed.
#' @param id,time Text: the columns that hold the subject, and the time as a whole number of periods from 0. A subject
#'   may enter late, but may not skip a period: give such a row `NA` outcomes.
#' @param random A one-sided formula, or a list with one for each outcome: the subject-level effects. By default, an
#'   intercept and a slope in `time`.
#' @param association Text: whether the event depends on each outcome's whole `"predictor"`, or on its `"random"` part.
#' @param correlated `FALSE` to make the effects of different outcomes independent.
#' @param priors A list with any of:
#'   * `fixed`: a positive number, the precision of the normal priors of all fixed effects; 0.01.
#'   * `association`, `error` and `baseline`: lists with `prior`, `param`, `initial` or `fixed`, as in [f()]'s `hyper`,
#'     for each \eqn{\lambda}, each outcome's precision, and the walk's. The defaults are `normal(0, 0.01)`,
#'     `loggamma(1, 5e-5)` and `pc.prec(1, 0.01)`, the last on an unscaled walk.
#'   * `df` and `scale`: the Wishart density of a precision `Q` of `p` effects is proportional to
#'     `det(Q)^((df - p - 1) / 2) * exp(-sum(scale * diag(Q)) / 2)`. `df` is a number, `p * (p + 1) / 2 + 1` by default.
#'     `scale` is 1, or positive numbers, one for each effect. It pulls each variance towards `scale / df`, so lower it
#'     for effects as small as slopes per period often are.
#' @param ... Passed to [lagom()]: `method`, `control.inla`, `control.mcmc`, `control.compute`, `control.mode`,
#'   `num.threads` or `verbose`. Two outcomes have 15 hyperparameters, and integrating over them takes nearly all of the
#'   time and memory. `control.inla = list(int.strategy = "eb")` skips that, at the price of intervals that are too
#'   short for the event's intercept and baseline.
#' @return A list of class `lagom_joint`:
#' * `summary.fixed`: the fixed effects, named as in `"y: time"`.
#' * `summary.hyperpar`: each \eqn{\lambda}, and the precisions of the errors and of the baseline.
#' * `summary.effects`: the marginal precisions and the correlations of the subject-level effects.
#' * `marginals`: the marginals of all of those, by name.
#' * `summary.baseline`: the probability of the event in each `period`, with everything else at zero.
#' * `summary.subjects`: each subject's effects.
#' * `summary.trajectories`: for each outcome, its predictor in each row of `data`.
#' * `fit`: the stacked model's [lagom()] fit.
#' @references
#' Medina-Olivares, V., Lindgren, F., Calabrese, R. and Crook, J. (2023). Joint models of multivariate longitudinal
#' outcomes and discrete survival data with INLA. *European Journal of Operational Research*, 310, 860-873.
#' @seealso [predict.lagom_joint()] for forecasts, [lagom_joint_accuracy()] and [plot.lagom_joint()].
#' @examples
#' set.seed(1)
#' visits <- expand.grid(time = 0:9, id = 1:80)
#' level <- rnorm(80)[visits$id] + rnorm(80, sd = 0.3)[visits$id] * visits$time
#' visits$marker <- level + rnorm(800, sd = 0.3)
#' visits$died <- rbinom(800, 1, plogis(-3 + 0.7 * level))
#' visits <- visits[ave(visits$died, visits$id, FUN = cumsum) == visits$died, ]
#'
#' fit <- lagom_joint(marker ~ time, died ~ 1, visits, id = "id", time = "time")
#' fit
#' predict(fit, data.frame(id = "new", time = 0:3, marker = c(0.2, 0.5, 0.6, 1.1)), horizon = 1:3)
#' lagom_joint_accuracy(fit, at = 2:4, horizon = 3)$summary
#' @export
lagom_joint <- function(outcomes, event, data, id, time, random = NULL, association = c("predictor", "random"),
                        correlated = TRUE, priors = list(), ...) {
  absent <- c(
    outcomes = missing(outcomes), event = missing(event), data = missing(data), id = missing(id), time = missing(time)
  )
  if (any(absent)) abort("argument", "`", names(which(absent))[1L], "` is missing.")
  check_flag(correlated, "correlated")
  passed <- c("method", "control.inla", "control.mcmc", "control.compute", "control.mode", "num.threads", "verbose")
  unknown <- setdiff(if (...length()) ...names() %||% "", passed)
  if (length(unknown)) {
    abort("unsupported", "lagom_joint() has no option `", unknown[1L], "`. ", suggest(unknown[1L], passed))
  }
  columns <- list(id = id, time = time)
  check_visit_columns(data, columns, "data")
  request <- c(columns, joint_formulas(outcomes, event, random, time, data), list(
    association = match_choice(association, c("predictor", "random"), "association"), correlated = correlated,
    priors = check_control(priors, "priors"), options = list(...)
  ))
  fit_joint(request, as.data.frame(data))
}

joint_formulas <- function(outcomes, event, random, time, data) {
  read <- function(formulas, argument, length) {
    if (inherits(formulas, "formula")) formulas <- list(formulas)
    if (!is.list(formulas) || !all(vapply(formulas, function(x) inherits(x, "formula") && length(x) == length, NA))) {
      abort("argument", "`", argument, "` must hold formulas ", if (length == 3L) "with" else "without", " a response.")
    }
    lapply(unname(formulas), function(formula) {
      right <- formula[[length]]
      if (holds_term(right) || any(c("offset", ".", "|") %in% all.names(right))) {
        abort("unsupported", "`", argument, "` takes only named fixed effects. Subject-level effects go in `random`.")
      }
      `environment<-`(formula, slim_environment(list(formula), data, environment(formula)))
    })
  }
  outcomes <- read(outcomes, "outcomes", 3L)
  event <- read(list(event), "event", 3L)
  names(outcomes) <- vapply(outcomes, function(formula) index_name(formula[[2L]]), "")
  names(event) <- index_name(event[[1L]][[2L]])
  check_once(c(names(outcomes), names(event)), "`outcomes` and `event`")
  if (!length(outcomes) && !is.null(random)) abort("argument", "`random` needs `outcomes`.")
  random <- read(random %||% stats::as.formula(call("~", as.name(time)), baseenv()), "random", 2L)
  if (!length(random) %in% c(1L, length(outcomes))) {
    abort("argument", "`random` must be one formula, or one for each outcome.")
  }
  list(outcomes = outcomes, event = event, random = rep_len(random, length(outcomes)))
}

fit_joint <- function(request, data) {
  visits <- read_visits(data, request, "data")
  design <- joint_design(request, visits$data, visits$subject)
  design$event <- read_events(request, visits)
  if (!any(design$event == 1)) abort("data", "`", names(request$event), "` has no events, so there is nothing to fit.")
  stack <- stack_joint(request, design, visits)
  fit <- do.call(lagom, c(stack$arguments, request$options))
  fit$call <- quote(lagom_joint())
  model <- c(stack$layout, list(request = request, data = data, recipes = design$recipes))
  joint <- structure(list(fit = fit, .joint = model), class = "lagom_joint")
  structure(c(joint_summaries(joint, design, visits), joint), class = "lagom_joint")
}

check_joint <- function(object, argument) {
  if (!inherits(object, "lagom_joint")) abort("argument", "`", argument, "` must be a fit made by lagom_joint().")
  check_fit(object$fit, argument)
}

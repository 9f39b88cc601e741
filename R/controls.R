# The `control.*` lists. Each option is used, or concerns only R-INLA's machinery, or is refused unless it has
# the value that switches it off.

control_options <- list(
  control.compute = list(
    used = c(
      "dic", "waic", "cpo", "po", "mlik", "config", "hyperpar", "return.marginals", "return.marginals.predictor"
    ),
    machinery = c("openmp.strategy", "smtp", "internal.opt", "save.memory"),
    off = list(q = FALSE, graph = FALSE, residuals = FALSE, control.gcpo = list(enable = FALSE))
  ),
  control.predictor = list(used = c("compute", "link", "cdf", "A"), machinery = "precision"),
  control.fixed = list(
    used = c(
      "mean", "prec", "mean.intercept", "prec.intercept", "expand.factor.strategy", "correlation.matrix",
      "remove.names", "cdf"
    ),
    off = list(compute = TRUE)
  ),
  control.inla = list(
    used = c(
      "strategy", "int.strategy", "interpolator", "correct", "dz", "diff.logdens", "control.vb",
      "lincomb.derived.correlation.matrix"
    ),
    machinery = c(
      "h", "tolerance", "tolerance.f", "tolerance.g", "tolerance.x", "tolerance.step", "restart", "optimiser",
      "verbose", "reordering", "fast", "npoints", "cutoff", "print.joint.hyper", "skip.configurations",
      "adjust.weights", "adaptive.max", "huge", "step.len", "step.factor", "stencil", "cmin", "b.strategy",
      "numint.maxfeval", "numint.relerr", "numint.abserr", "global.node.factor", "global.node.degree", "stupid.search",
      "stupid.search.max.iter", "stupid.search.factor", "num.gradient", "num.hessian", "optimise.strategy",
      "use.directions", "constr.marginal.diagonal", "parallel.linesearch", "compute.initial.values"
    ),
    off = list(diagonal = 0, force.diagonal = FALSE, lincomb.derived.only = TRUE)
  ),
  control.vb = list(
    used = "enable", machinery = c("verbose", "iter.max", "emergency", "f.enable.limit"), off = list(strategy = "mean")
  ),
  control.mode = list(used = c("result", "theta", "restart", "fixed"), machinery = "x"),
  control.mcmc = list(used = c("chains", "iter", "warmup", "thin", "sampler", "checkpoint", "checkpoint.seconds")),
  control.hazard = list(
    used = c(
      "model", "n.intervals", "cutpoints", "strata.name", "hyper", "prior", "param", "initial", "fixed", "constr",
      "diagonal", "scale.model"
    )
  ),
  priors = list(used = c("fixed", "association", "error", "baseline", "df", "scale")),
  control.link = list(used = "model"),
  control.expert = list(
    machinery = c(
      "disable.gaussian.check", "opt.solve", "opt.storage", "opt.num.threads", "memory.alignment", "blas.num.threads"
    )
  ),
  `lagom()` = list(
    machinery = c(
      "inla.call", "inla.arg", "inla.mode", "keep", "working.directory", "silent", "safe", "debug", "blas.num.threads",
      "control.lincomb", "control.pardiso", "control.stiles", "control.taucs", "control.numa", ".parent.frame"
    ),
    off = list(only.hyperparam = FALSE)
  )
)

# Returns the options that are used, with every one of them present so that `$` cannot match a prefix.
check_control <- function(control, name) {
  known <- control_options[[name]]
  used <- stats::setNames(vector("list", length(known$used)), known$used)
  if (!length(control)) return(used)
  if (!is.list(control) || is.null(names(control)) || !all(nzchar(names(control)))) {
    abort("argument", "The options of `", name, "` must be a list in which each has a name.")
  }
  check_once(names(control), paste0("`", name, "`"))
  for (option in setdiff(names(control), c(known$used, known$machinery))) {
    check_switched_off(control[[option]], option, name)
  }
  given <- intersect(names(control), known$used)
  used[given] <- control[given]
  used
}

check_switched_off <- function(value, option, name) {
  known <- control_options[[name]]
  if (!length(value) || isTRUE(all.equal(value, known$off[[option]]))) return(invisible())
  choices <- if (name == "lagom()") names(formals(lagom)) else known$used
  abort(
    "unsupported", "`", option, "` is not a supported option of `", name, "`. ",
    if (length(choices) && !option %in% names(known$off)) suggest(option, choices) else "Remove it."
  )
}

read_controls <- function(args) {
  lists <- c("compute", "predictor", "fixed", "inla", "mode", "expert")
  controls <- lapply(paste0("control.", lists), function(name) check_control(args[[name]], name))
  names(controls) <- lists
  defaults <- c(
    dic = FALSE, waic = FALSE, cpo = FALSE, po = FALSE, mlik = TRUE, config = FALSE, hyperpar = TRUE,
    return.marginals = TRUE, return.marginals.predictor = FALSE
  )
  for (name in names(defaults)) {
    controls$compute[[name]] <- read_switch(controls$compute[[name]], defaults[[name]], "control.compute$", name)
  }
  controls
}

# R-INLA takes 0 and 1 for switches too.
read_switch <- function(value, default, ...) {
  if (is.null(value)) return(default)
  if (is_one_number(value) && value %in% 0:1) value <- value == 1
  check_flag(value, paste0(...))
  value
}

check_quantiles <- function(quantiles) {
  if (!is.numeric(quantiles) || anyNA(quantiles) || any(quantiles <= 0 | quantiles >= 1)) {
    abort("argument", "`quantiles` must hold probabilities strictly between 0 and 1.")
  }
  sort(unique(quantiles))
}

starting_theta <- function(mode) {
  if (!is.null(mode$result) && !inherits(mode$result, "inla")) {
    abort("argument", "`control.mode$result` must be an earlier fit.")
  }
  theta <- mode$theta %||% mode$result$mode$theta
  if (!is.null(theta) && !(is.numeric(theta) && all(is.finite(theta)))) {
    abort("argument", "`control.mode$theta` must hold a finite number for each hyperparameter that is not fixed.")
  }
  theta
}

# The settings that the engine reads.
engine_control <- function(controls, quantiles) {
  mode <- controls$mode
  held <- read_switch(mode$fixed, FALSE, "control.mode$fixed")
  correct <- check_control(controls$inla$control.vb, "control.vb")$enable
  theta <- starting_theta(mode)
  list(
    quantiles = quantiles,
    strategy = controls$inla$strategy,
    int.strategy = if (held) "eb" else controls$inla$int.strategy,
    interpolator = controls$inla$interpolator,
    dz = controls$inla$dz,
    diff.logdens = controls$inla$diff.logdens,
    correct.mean = identical(correct, "auto") || read_switch(correct, TRUE, "control.vb$enable"),
    correct = if (!identical(controls$inla$correct, "auto")) read_switch(controls$inla$correct, NULL, "correct"),
    theta = theta,
    restart = !held && (is.null(theta) || read_switch(mode$restart, TRUE, "control.mode$restart")),
    deviance = controls$compute$dic || controls$compute$waic || controls$compute$po,
    cpo = controls$compute$cpo
  )
}

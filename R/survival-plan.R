# Chooses how lagom_survival() fits a model, and reads the options of that choice.

baseline_models <- list(
  `polya-tree` = c("ph", "aft", "po"), loglogistic = c("ph", "aft", "po"), weibull = c("ph", "aft", "po"),
  breslow = "ph", piecewise = "ph", discrete = c("ph", "po"), lognormal = "aft"
)

point_frailties <- c("exponential", "gaussian")

survival_methods <- c("mcmc", "laplace", "ml", "em", "ppl", "mcem", "pairwise", "mql", "pql")

usual_baseline <- function(kinds, method) {
  if (any(method %in% c("mql", "pql"))) return("discrete")
  if (any(length(kinds) > 1L, "gamma" %in% kinds, method %in% "em")) return("piecewise")
  if (any(kinds %in% point_frailties, method %in% c("ppl", "mcem", "pairwise"))) "breslow" else "polya-tree"
}

survival_plan <- function(terms, model, baseline, method) {
  kinds <- vapply(terms, `[[`, "", "model")
  if (!is.null(method)) method <- match_choice(method, survival_methods, "method")
  baseline <- match_choice(baseline %||% usual_baseline(kinds, method), names(baseline_models), "baseline")
  models <- baseline_models[[baseline]]
  model <- match_choice(model %||% models[1L], c("ph", "aft", "po"), "model")
  if (!model %in% models) {
    abort("unsupported", "The baseline \"", baseline, "\" takes `model` ", enumerate(models, quote = TRUE), " only.")
  }
  routes <- survival_routes(baseline, kinds)
  if (!length(routes)) {
    able <- Filter(function(other) length(survival_routes(other, kinds)), names(baseline_models))
    abort(
      "unsupported", "The baseline \"", baseline, "\" cannot take the frailties ", enumerate(kinds, quote = TRUE), ". ",
      if (length(able)) c("Use `baseline` ", enumerate(able, 7L, TRUE), ".") else "See ?survival_families for lagom()."
    )
  }
  method <- method %||% names(routes)[1L]
  if (!method %in% names(routes)) {
    able <- Filter(function(other) method %in% names(survival_routes(other, kinds)), names(baseline_models))
    abort(
      "argument", "With the baseline \"", baseline, "\" and these frailties, `method` must be one of ",
      enumerate(names(routes), 7L, TRUE), ".",
      if (length(able)) c(" For \"", method, "\", use `baseline` ", enumerate(able, 7L, TRUE), ".")
    )
  }
  list(
    model = model, baseline = baseline, method = method, route = routes[[method]], kinds = kinds,
    bayesian = method %in% c("mcmc", "laplace")
  )
}

# The fitter of each method that can take these frailties, the default first.
survival_routes <- function(baseline, kinds) {
  all_of <- function(...) all(kinds %in% c(...))
  one_of <- function(...) all(all_of(...), length(kinds) <= 1L)
  if (baseline == "breslow") {
    return(c(ppl = "cox", mcem = "cox", pairwise = "cox")[one_of("iid", point_frailties) & c(TRUE, rep(!all_of(), 2L))])
  }
  if (baseline %in% c("polya-tree", "loglogistic", "weibull")) {
    return(c(mcmc = "tree", ml = "parametric")[c(one_of("iid", "car"), baseline != "polya-tree" & all_of())])
  }
  if (baseline == "piecewise" && all_of("gamma")) return(c(mcmc = "gibbs", em = "marginal", ml = "marginal"))
  latent <- all_of("iid") | one_of("car", point_frailties)
  quasi <- baseline == "discrete" & all_of("iid") & !all_of()
  routes <- c(laplace = "latent", mcmc = "latent", ml = "marginal", mql = "quasi", pql = "quasi")
  routes[c(latent, latent, all_of("iid"), quasi, quasi)]
}

survival_controls <- function(plan, study, hazard, fixed, mcmc, fit) {
  read <- function(given, defaults, name) survival_options(given, defaults, name, plan)
  own <- Find(function(term) term$has_prior, study$terms)
  if (!plan$bayesian && !is.null(own)) {
    abort("unsupported", "In ", own$label, ": the method \"", plan$method, "\" has no priors. Remove `hyper`.")
  }
  if (plan$method != "mcmc") read(mcmc, list(), "control.mcmc")
  fixed <- read(fixed, if (plan$bayesian) list(mean = 0, prec = 0), "control.fixed")
  if (is.list(fixed$prec) || !is.null(names(fixed$prec))) {
    if (all(nzchar(names(fixed$prec))) && !"default" %in% names(fixed$prec)) fixed$prec <- c(fixed$prec, default = 0)
  }
  list(
    hazard = check_hazard_options(read(hazard, hazard_defaults(plan), "control.hazard")),
    fixed = fixed_priors(as.character(colnames(study$x)), if (plan$bayesian) fixed else list(prec = 0)),
    fit = check_fit_options(read(fit, fit_defaults(plan, fit), "control.fit")), mcmc = mcmc
  )
}

survival_options <- function(given, defaults, name, plan) {
  if (length(given) && (!is.list(given) || !all(nzchar(names(given) %||% "")))) {
    abort("argument", "The options of `", name, "` must be a list in which each has a name.")
  }
  check_once(names(given), paste0("`", name, "`"))
  unknown <- setdiff(names(given), names(defaults))
  if (length(unknown)) {
    abort(
      "unsupported", "`", name, "$", unknown[1L], "` is not an option of this model with the baseline \"",
      plan$baseline, "\" and the method \"", plan$method, "\". ",
      if (length(defaults)) c("It takes ", enumerate(names(defaults), 10L), ".") else "Remove it."
    )
  }
  given <- Filter(Negate(is.null), given)
  replace(as.list(defaults), names(given), given)
}

hazard_defaults <- function(plan) {
  stepped <- plan$baseline %in% c("piecewise", "discrete")
  c(
    list(centre = !stepped && plan$baseline != "lognormal"), if (plan$bayesian) list(mean = 0, prec = 0),
    if (plan$baseline == "polya-tree") list(family = "loglogistic", depth = 4L, concentration = c(5, 1)),
    if (stepped) list(cutpoints = NULL, n.intervals = NULL)
  )
}

fit_defaults <- function(plan, given) {
  steps <- if (is.list(given) && isTRUE(given[["em"]])) 1000L else 100L
  at_points <- any(plan$kinds %in% point_frailties)
  c(
    if (plan$method == "ml" && "iid" %in% plan$kinds) list(nodes = 15L),
    if (plan$route == "cox" && length(plan$kinds)) c(list(iter = steps, sd = 0.7), if (at_points) list(range = NULL)),
    if (plan$route == "quasi") list(iter = 200L, order = 1L),
    if (plan$method == "mcem") list(draws = 2000L),
    if (plan$method == "pairwise") {
      c(list(nodes = 7L, balanced = FALSE, bootstrap = 100L, em = FALSE), if (at_points) list(cutoff = NULL))
    }
  )
}

# `sizes` are the lengths that it may have. NULL passes.
check_positive_option <- function(value, argument, sizes, what) {
  if (is.null(value) || (is.numeric(value) && length(value) %in% sizes && all(is.finite(value) & value > 0))) return()
  abort("argument", "`", argument, "` must be ", what, ".")
}

check_hazard_options <- function(options) {
  check_flag(options$centre, "control.hazard$centre")
  if (is.null(options$depth)) return(options)
  check_count(options$depth, "control.hazard$depth", 2L, 8L)
  check_positive_option(options$concentration, "control.hazard$concentration", 2L, "a positive shape and rate")
  options$family <- match_choice(options$family, c("loglogistic", "weibull"), "control.hazard$family")
  options
}

check_fit_options <- function(options) {
  limits <- list(nodes = c(5L, 60L), iter = c(1L, 1e5), draws = c(100L, 1e5), bootstrap = c(10L, 1e4), order = 1:2)
  for (name in intersect(names(limits), names(options))) {
    check_count(options[[name]], paste0("control.fit$", name), limits[[name]][1L], limits[[name]][2L])
  }
  for (name in c("balanced", "em")) check_flag(options[[name]] %||% FALSE, paste0("control.fit$", name))
  if (!is.null(options$sd) && !(is_one_number(options$sd) && options$sd >= 0.05 && options$sd <= 5)) {
    abort("argument", "`control.fit$sd` must be one number from 0.05 to 5.")
  }
  check_positive_option(options$range, "control.fit$range", 1:20, "up to 20 positive numbers")
  check_positive_option(options$cutoff, "control.fit$cutoff", 1L, "one positive number")
  options
}

# The normal priors of the baseline's `size` parameters, and then of the coefficients.
survival_priors <- function(plan, size) {
  lapply(c(mean = "mean", prec = "prec"), function(name) {
    own <- plan$hazard[[name]] %||% 0
    if (!is.numeric(own) || !length(own) %in% c(1L, size) || !all(is.finite(own) & (name == "mean" | own >= 0))) {
      abort(
        "argument", "`control.hazard$", name, "` must be one finite number or ", size, " of them",
        if (name == "prec") ", not negative", "."
      )
    }
    c(rep_len(own, size), plan$fixed[[name]])
  })
}

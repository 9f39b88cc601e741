# The family "coxph": a piecewise-constant hazard, fitted as Poisson counts in each subject's intervals of time.

#' Expand survival data for a Cox model
#'
#' `family = "coxph"` does this by itself; see [survival_families]. Call `inla.coxph()` to use the expanded rows in a
#' larger model.
#'
#' @param formula A formula whose response is made by [inla.surv()] or [survival::Surv()].
#' @param data A data frame or a list.
#' @param control.hazard A list, as described in [survival_families].
#' @return A list of the Poisson model's `formula`, `family`, `data` and `E`; `data.list`, which holds the cut points as
#'   `baseline.hazard.values`; and `expand.df`, the row of `data` from which each new row came.
#' @examples
#' spells <- data.frame(time = c(2, 5, 9), died = c(1, 0, 1), dose = 1:3)
#' inla.coxph(inla.surv(time, died) ~ dose, spells, list(n.intervals = 3))$data
#' @export
inla.coxph <- function(formula, data, control.hazard = list()) {
  if (missing(formula) || missing(data)) abort("argument", "`formula` and `data` are both needed.")
  cox <- cox_model(formula, data, control.hazard, parent.frame())
  others <- as.list(cox$data)[setdiff(names(cox$data), cox$by_row)]
  list(
    formula = cox$formula, data = if (is.data.frame(cox$data)) cox$data else list2DF(cox$data[cox$by_row]),
    data.list = c(list(baseline.hazard.values = cox$cutpoints), others),
    family = "poisson", E = cox$data$E..coxph, expand.df = cox$subject
  )
}

# Turns the arguments of a Cox model into those of its Poisson model, and leaves any others as they are.
expand_cox <- function(args, request) {
  family <- args$family
  check_survival_formula(args$formula, family)
  if (!is.character(family) || !"coxph" %in% fold_family(family)) {
    if (length(args$control.hazard)) abort("argument", "`control.hazard` is for `family = \"coxph\"`. Remove it.")
    return(list(args = args, request = request))
  }
  if (length(family) > 1L) {
    abort("unsupported", "\"coxph\" cannot be one of several families. Expand its rows with inla.coxph() first.")
  }
  given <- Filter(Negate(is.null), request$rows)
  cox <- cox_model(args$formula, args$data, args$control.hazard, request$env, given)
  check_subjects(args, request, names(given), max(cox$subject))
  # What update() needs to expand other data.
  request$cox <- c(
    cox[c("cutpoints", "subject")], list(response = args$formula[[2L]], rows = request$rows),
    args[c("data", "control.hazard")]
  )
  attr(request$cox$data, "terms") <- NULL
  request$cox$env <- slim_environment(list(args$formula), args$data, environment(args$formula) %||% request$env)
  for (name in names(given)) {
    if (is.language(given[[name]]) || length(given[[name]]) == 1L) next
    request$rows[[name]] <- check_rows(given[[name]], name, max(cox$subject))[cox$subject]
  }
  request$rows$E <- quote(E..coxph)
  # R-INLA's users look for the cut points among the data.
  listed <- request$inla && !inherits(cox$data, "sf")
  args$data <- if (listed) c(as.list(cox$data), list(baseline.hazard.values = cox$cutpoints)) else cox$data
  args[c("formula", "family", "control.hazard")] <- list(cox$formula, "poisson", list())
  list(args = args, request = request)
}

# The survival package's special terms would otherwise pass for covariates.
check_survival_formula <- function(formula, family) {
  if (!is.character(family) || !any(is_survival_family(family) | fold_family(family) %in% "coxph")) return(invisible())
  fixes <- c(
    strata = "`control.hazard$strata.name` with \"coxph\" in lagom()", cluster = "f(group) for a frailty",
    frailty = "f(group)", pspline = "f(x, model = \"rw2\")", tt = "one row for each spell, with `truncation`"
  )
  fixed <- split_formula(formula)$fixed
  special <- intersect(names(fixes), setdiff(all.names(fixed), all.vars(fixed)))[1L]
  if (!is.na(special)) abort("unsupported", special, "() is not supported in a formula. Use ", fixes[[special]], ".")
}

# The fixed effects are built once from the subjects' own rows, so that an error names the rows that the user knows.
check_subjects <- function(args, request, given, rows) {
  unused <- c(setdiff(given, c("offset", "weights")), if ("A" %in% names(args$control.predictor)) "A")
  if (length(unused)) abort("unsupported", "`", unused[1L], "` is not an option of the family \"coxph\". Remove it.")
  parts <- split_formula(args$formula)
  if (any(startsWith(all.vars(parts$fixed), "baseline.hazard"))) return(invisible())
  context <- list(
    data = args$data, env = environment(args$formula) %||% request$env, rows = rows, na = args$na.covariates,
    inla = request$inla
  )
  fixed_design(parts$fixed, parts$response, context, NULL, list())
}

# The inverse of expand_cox().
collapse_cox <- function(args, request) {
  cox <- request$cox
  parts <- split_formula(args$formula)
  terms <- Filter(function(term) !identical(term[[2L]], quote(baseline.hazard)), parts$terms)
  code <- call("~", cox$response, Reduce(function(sum, term) call("+", sum, term), terms, parts$fixed))
  formula <- stats::as.formula(code, merge_environments(environment(args$formula), cox$env))
  args[c("formula", "family", "data", "control.hazard")] <- list(formula, "coxph", cox$data, cox$control.hazard)
  request$rows <- cox$rows
  request$cox <- NULL
  list(args = args, request = request)
}

# `codes` are further expressions with a value for each subject.
cox_model <- function(formula, data, control, env, codes = list()) {
  control <- check_control(control, "control.hazard")
  parts <- split_formula(formula)
  if (!is.null(data) && !is.list(data) && !is.environment(data)) {
    abort("argument", "`data` must be a data frame or a list, not ", class(data)[1L], ".")
  }
  if (is.environment(data)) data <- as.list(data)
  home <- environment(formula) %||% env
  y <- read_response(parts$response, data, home)
  if (is.null(attr(y, "columns")$event)) {
    abort("argument", "The family \"coxph\" needs a response made by inla.surv() or survival::Surv().")
  }
  if ("." %in% all.names(parts$fixed)) formula <- stats::formula(stats::terms(formula, data = data))
  cutpoints <- hazard_cutpoints(control, as.vector(y))
  spells <- split_spells(y, cutpoints)
  term <- baseline_term(control, data)
  parts <- split_formula(formula)
  indices <- lapply(c(parts$terms, term), function(call) {
    arguments <- as.list(call)[-1L]
    arguments[(names(arguments) %||% "") %in% c("", "area", "time", "group", "replicate")]
  })
  variables <- function(codes) unique(unlist(lapply(codes, all.vars)))
  data <- with_row_variables(data, variables(c(parts$fixed, unlist(indices))), home, length(y))
  data <- with_row_variables(data, variables(Filter(is.language, codes)), env, length(y))
  by_row <- names(data)[vapply(data, NROW, 0L) == length(y)]
  if (!is.data.frame(data)) {
    # A graph or a set of values may have as many rows as there are subjects.
    by_row <- setdiff(by_row, setdiff(variables(parts$terms), variables(c(parts$fixed, unlist(indices)))))
  }
  data <- repeat_rows(data, by_row, spells$expand..coxph, length(y))
  data[names(spells)] <- spells
  home <- list2env(list(baseline.hazard.values = cutpoints), parent = home)
  list(
    formula = stats::as.formula(call("~", quote(y..coxph), call("+", formula[[3L]], term)), home), data = data,
    by_row = union(by_row, names(spells)), cutpoints = cutpoints, subject = spells$expand..coxph
  )
}

# Brings into `data` those of `names` that lie in `env` and have a value for each row.
with_row_variables <- function(data, names, env, rows) {
  for (name in setdiff(names, c(names(data), "baseline.hazard"))) {
    value <- get0(name, env)
    if (!is.function(value) && !is.null(value) && NROW(value) == rows) data[[name]] <- value
  }
  data %||% list()
}

repeat_rows <- function(data, columns, at, rows) {
  take <- function(x) if (length(dim(x)) == 2L) x[at, , drop = FALSE] else x[at]
  if (is.data.frame(data)) check_rows(data, "data", rows)
  if (inherits(data, "sf")) return(`rownames<-`(take(data), NULL))
  expanded <- replace(as.list(data), columns, lapply(as.list(data)[columns], take))
  if (!is.data.frame(data)) return(expanded)
  structure(expanded[columns], class = "data.frame", row.names = c(NA, -length(at)))
}

hazard_cutpoints <- function(control, time) {
  if (!any(time > 0, na.rm = TRUE)) abort("data", "The family \"coxph\" needs at least one positive time.")
  cutpoints <- control$cutpoints
  if (is.null(cutpoints)) {
    count <- control$n.intervals %||% 15L
    check_count(count, "control.hazard$n.intervals", most = 1e4)
    return(seq(0, max(time, na.rm = TRUE), length.out = count + 1L))
  }
  if (!is.null(control$n.intervals)) abort("argument", "Give `control.hazard` `cutpoints` or `n.intervals`, not both.")
  valid <- is.numeric(cutpoints) && all(is.finite(cutpoints)) && !is.unsorted(cutpoints, strictly = TRUE)
  if (!valid || !isTRUE(cutpoints[1L] == 0) || max(cutpoints) < max(time, na.rm = TRUE)) {
    abort(
      "argument", "`control.hazard$cutpoints` must increase from 0 to at least the last time, ",
      format(max(time, na.rm = TRUE)), "."
    )
  }
  as.double(cutpoints)
}

# One row for each interval in which a subject was at risk. Every subject has at least one.
split_spells <- function(y, cutpoints) {
  columns <- attr(y, "columns")
  time <- as.vector(y)
  check_right_censored(time, columns, "\"coxph\"", "a parametric family such as \"weibullsurv\"")
  event <- replace(columns$event, is.na(time), NA)
  time[is.na(time)] <- cutpoints[2L]
  last <- pmax(findInterval(time, cutpoints, left.open = TRUE), 1L)
  first <- pmin(findInterval(columns$truncation, cutpoints), last)
  if (sum(last - first + 1) > 5e7) abort("limit", "The Cox model would have over 50 million rows. Use fewer intervals.")
  subject <- rep(seq_along(time), last - first + 1L)
  bin <- sequence(last - first + 1L, first)
  list(
    y..coxph = event[subject] * (bin == last[subject]),
    E..coxph = pmin(time[subject], cutpoints[bin + 1L]) - pmax(columns$truncation[subject], cutpoints[bin]),
    expand..coxph = subject, baseline.hazard = cutpoints[bin], baseline.hazard.idx = bin,
    baseline.hazard.time = cutpoints[bin], baseline.hazard.length = diff(cutpoints)[bin]
  )
}

check_right_censored <- function(time, columns, model, instead) {
  odd <- which(!is.na(time) & columns$event > 1)
  if (length(odd)) {
    abort(
      "unsupported", model, " takes only events and right-censored times, but `event` is ", columns$event[odd[1L]],
      " in ", name_rows(odd), ". Use ", instead, "."
    )
  }
  instant <- which(columns$event == 1 & time == columns$truncation)
  if (length(instant)) {
    abort(
      "data", "An event comes with no time at risk in ", name_rows(instant),
      ". Give it a small positive duration, or set the time to NA."
    )
  }
}

baseline_term <- function(control, data) {
  model <- match_choice(control$model %||% "rw1", c("rw1", "rw2", "iid"), "control.hazard$model")
  strata <- control$strata.name
  if (!is.null(strata)) {
    if (!is.character(strata) || length(strata) != 1L || !strata %in% names(data)) {
      abort("argument", "`control.hazard$strata.name` must name one column of `data`.")
    }
    if (anyNA(data[[strata]])) {
      abort(
        "data", "`", strata, "` is missing in ", name_rows(which(is.na(data[[strata]]))), ". Give every row a stratum."
      )
    }
    strata <- list(replicate = as.name(strata))
  }
  control$constr <- control$constr %||% TRUE
  control[c("model", "values")] <- list(model, quote(baseline.hazard.values))
  options <- Filter(length, control[setdiff(names(control), c("n.intervals", "cutpoints", "strata.name"))])
  as.call(c(quote(f), quote(baseline.hazard), options, strata))
}

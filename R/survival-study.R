# The data of lagom_survival(): the rows that have time at risk, their covariates, and their frailties.

read_study <- function(formula, data, graph, na) {
  parts <- split_formula(formula)
  check_survival_formula(formula, "coxph")
  if (!is.data.frame(data)) abort("argument", "`data` must be a data frame, not ", class(data)[1L], ".")
  if (!nrow(data)) abort("data", "`data` has no rows.")
  context <- replace(trend_context(data, environment(formula)), "na", na)
  study <- read_spells(read_response(parts$response, context$data, context$env), nrow(data))
  design <- survival_design(parts, context)
  x <- design$x[study$rows, colnames(design$x) != "(Intercept)", drop = FALSE]
  check_survival_design(x)
  c(study, list(
    x = x, offset = rep_len(design$offset, nrow(data))[study$rows], recipe = design$recipe, na = na,
    terms = read_frailties(parts$terms, data, context, graph, study$rows),
    env = slim_environment(list(formula[[3L]]), data, context$env)
  ))
}

# As in coxph(), the baseline is the intercept even after `0 +`. A factor's unused levels have no effects.
survival_design <- function(parts, context) {
  used <- if ("." %in% all.vars(parts$fixed)) names(context$data) else all.vars(parts$fixed)
  for (name in intersect(used, names(context$data))) {
    x <- context$data[[name]]
    if (is.factor(x) && length(unique(x)) > 1L && !all(levels(x) %in% x)) context$data[[name]] <- droplevels(x)
  }
  fixed <- if (identical(parts$fixed, 1)) 1 else call("+", parts$fixed, 1)
  fixed_design(fixed, parts$response, context, NULL, list())
}

read_spells <- function(y, total) {
  columns <- attr(y, "columns")
  if (is.null(columns$event)) abort("argument", "The response must be made by inla.surv() or survival::Surv().")
  if (length(y) != total) abort("data", "The response has ", length(y), " values, but `data` has ", total, " rows.")
  time <- as.vector(y)
  check_right_censored(time, columns, "lagom_survival()", "lagom() with a family such as \"weibullsurv\"")
  rows <- which(time > columns$truncation)
  if (!any(columns$event[rows] == 1)) {
    abort("data", "Every time is censored or missing, so nothing can be estimated. Check how the events are coded.")
  }
  list(time = time[rows], entry = columns$truncation[rows], event = columns$event[rows], rows = rows, total = total)
}

check_survival_design <- function(x) {
  factored <- qr(sweep(x, 2L, colMeans(x)))
  redundant <- colnames(x)[utils::tail(factored$pivot, ncol(x) - factored$rank)]
  if (length(redundant)) {
    abort(
      "improper", "`", redundant[1L], "` is constant, or a combination of other covariates and the baseline. ",
      "Remove it, or merge the factor's levels."
    )
  }
}

# For baselines with a density. Without `cells`, the data must give it a shape; a tree's cells can chase heavy ties.
check_tied_events <- function(study, cells = NULL) {
  distinct <- length(unique(study$time[study$event == 1]))
  if (is.null(cells) && distinct < 2L) {
    abort("improper", "All events are at one time, so the baseline has no shape. Use `baseline = \"discrete\"`.")
  }
  if (isTRUE(distinct <= cells) && sum(study$event) > 3 * distinct) {
    warn(
      "data", "The events fall on only ", distinct, " times, and the tree's ", cells, " cells may fit the gaps ",
      "between them. For grouped times, use `baseline = \"discrete\"`."
    )
  }
}

centre_study <- function(study, centre) {
  x <- study$x
  # Codes such as 1 and 2 would otherwise put the baseline in a group that does not exist.
  middle <- function(j) if (length(unique(x[, j])) > 2L) mean(x[, j]) else min(x[, j])
  study$centre <- stats::setNames(centre * vapply(seq_len(ncol(x)), middle, 0), colnames(x))
  study$level <- centre * mean(study$offset)
  study$x <- sweep(x, 2L, study$centre)
  study$offset <- study$offset - study$level
  study
}

# The cut points of a piecewise or discrete baseline, from zero.
study_cutpoints <- function(study, plan) {
  options <- plan$hazard
  discrete <- plan$baseline == "discrete"
  events <- study$time[study$event == 1]
  if (!is.null(options$cutpoints)) return(given_cutpoints(options, max(if (discrete) events else study$time)))
  count <- options$n.intervals %||% min(max(length(events) %/% 10L, 1L), 15L)
  check_count(count, "control.hazard$n.intervals", most = 500L)
  ends <- unique(stats::quantile(events, seq_len(count) / count, names = FALSE, type = 1L))
  if (!discrete) return(c(0, ends[-length(ends)], max(study$time)))
  if (is.null(options$n.intervals) && length(unique(events)) <= 30L) ends <- sort(unique(events))
  # An interval that nobody survives says nothing about the covariates.
  survived <- any(study$time >= max(ends) & study$event == 0)
  c(0, if (survived || length(ends) == 1L) ends else ends[-length(ends)])
}

given_cutpoints <- function(options, last) {
  cuts <- options$cutpoints
  if (!is.null(options$n.intervals)) abort("argument", "Give `control.hazard` `cutpoints` or `n.intervals`, not both.")
  if (!is.numeric(cuts) || !all(length(cuts) <= 500L, is.finite(cuts) & cuts >= 0) || any(diff(cuts) <= 0)) {
    abort("argument", "`control.hazard$cutpoints` must be up to 500 finite numbers that increase and are not negative.")
  }
  unique(c(0, cuts, if (all(cuts < last)) last))
}

# The `law` of a baseline that has a level for each interval, and its `rows`: one for each subject and interval.
interval_rows <- function(study, plan) {
  if (plan$baseline == "lognormal") {
    check_tied_events(study)
    pieces <- study_pieces(study)
    rows <- list(
      subject = pieces$row, bin = rep(1L, length(pieces$row)), y = pieces$status, offset = pieces$log.time,
      response = "normal"
    )
    law <- list(kind = "lognormal", labels = "Level")
  } else {
    cuts <- study_cutpoints(study, plan)
    ends <- format_each(signif(cuts, 6L))
    labels <- make.unique(paste0("(", ends[-length(ends)], ", ", ends[-1L], "]"))
    law <- list(kind = plan$baseline, model = plan$model, cutpoints = cuts, end = max(cuts), labels = labels)
    rows <- (if (plan$baseline == "discrete") discrete_rows else poisson_rows)(study, law)
    check_intervals(rows, law, plan)
  }
  rows$offset <- rows$offset + study$offset[rows$subject]
  list(law = law, rows = rows)
}

# A term for each exit, and for each late entry one with a `status` of -1.
study_pieces <- function(study) {
  late <- which(study$entry > 0)
  list(
    row = c(seq_along(study$time), late), log.time = log(c(study$time, study$entry[late])),
    status = c(study$event, rep(-1, length(late)))
  )
}

poisson_rows <- function(study, law) {
  columns <- list(event = study$event * (study$time <= law$end), truncation = study$entry)
  spells <- split_spells(structure(pmin(study$time, law$end), columns = columns), law$cutpoints)
  list(
    subject = spells$expand..coxph, bin = spells$baseline.hazard.idx, y = spells$y..coxph,
    offset = log(pmax(spells$E..coxph, 0)), response = "poisson"
  )
}

discrete_rows <- function(study, law) {
  odd <- which(!study$entry %in% law$cutpoints & study$entry < law$end)
  if (length(odd)) {
    abort(
      "data", "With a discrete baseline, a late entry must be at a cut point, but is not in ",
      name_rows(study$rows[odd]), ". Round it, or set `control.hazard$cutpoints`."
    )
  }
  rows <- poisson_rows(study, law)
  counted <- which(is.finite(rows$offset) & (rows$y == 1 | study$time[rows$subject] >= law$cutpoints[rows$bin + 1L]))
  response <- if (law$model == "po") "logit" else "cloglog"
  c(lapply(rows[c("subject", "bin", "y")], `[`, counted), list(offset = 0, response = response))
}

check_intervals <- function(rows, law, plan) {
  size <- length(law$labels)
  events <- tabulate(rows$bin[rows$y == 1], size)
  all_end <- law$kind == "discrete" & events == tabulate(rows$bin, size)
  bad <- which((events == 0 | all_end) & survival_priors(plan, size)$prec[seq_len(size)] == 0)[1L]
  if (is.na(bad)) return(invisible())
  abort(
    "improper", "The interval ", law$labels[bad], " has no ", if (events[bad]) "survivors" else "events",
    ", so its level has no estimate. Choose other `control.hazard$cutpoints`",
    if (plan$bayesian) ", or give the levels a prior with `control.hazard$prec`", "."
  )
}

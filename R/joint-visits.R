# The rows of a joint model: one for each subject and period, checked, sorted and turned into design matrices.

check_visit_columns <- function(data, request, argument) {
  if (!is.data.frame(data) || !nrow(data)) abort("argument", "`", argument, "` must be a data frame with rows.")
  for (role in c("id", "time")) {
    name <- request[[role]]
    if (!is.character(name) || length(name) != 1L) {
      abort("argument", "`", role, "` must be the name of a column, as text.")
    }
    if (!name %in% names(data)) abort("data", "`", argument, "` has no column `", name, "`. Add it.")
    if (anyNA(data[[name]])) {
      abort(
        "data", "`", name, "` is missing in ", name_rows(which(is.na(data[[name]]))), ". Fill in or drop those rows."
      )
    }
  }
}

# Returns the sorted `data`, the `row` that each came from, its `subject` and `time`, and each subject's `id`, `first`
# row and `last` row.
read_visits <- function(data, request, argument) {
  check_visit_columns(data, request, argument)
  time <- as_numbers(data[[request$time]], request$time)
  odd <- which(!is_whole(time) | time < 0 | time > 1e5)
  if (length(odd)) {
    abort(
      "data", "`", request$time, "` must count whole periods from 0, but it is ", time[odd[1L]], " in ", name_rows(odd),
      ". Divide it by the length of a period, and round down."
    )
  }
  id <- unique(data[[request$id]])
  subject <- match(data[[request$id]], id)
  row <- order(subject, time)
  subject <- subject[row]
  time <- time[row]
  broken <- which(diff(subject) == 0 & diff(time) != 1)[1L]
  if (!is.na(broken)) {
    abort(
      "data", "Subject ", as_labels(id[subject[broken]]), " goes from time ", time[broken], " to ", time[broken + 1L],
      " in ", name_rows(row[broken + 0:1]),
      ". Give it exactly one row for each period, with NA where nothing was measured."
    )
  }
  list(
    data = as.data.frame(data)[row, , drop = FALSE], row = row, subject = subject, time = time, id = id,
    first = which(!duplicated(subject)), last = which(!duplicated(subject, fromLast = TRUE))
  )
}

read_events <- function(request, visits) {
  formula <- request$event[[1L]]
  name <- names(request$event)
  event <- as_numbers(evaluate_column(formula[[2L]], visits$data, environment(formula), "event"), name)
  odd <- which(!check_rows(event, name, length(visits$row)) %in% 0:1)
  if (length(odd)) {
    abort("data", "`", name, "` must be 0 or 1, but it is ", event[odd[1L]], " in ", name_rows(visits$row[odd]), ".")
  }
  early <- setdiff(which(event == 1), visits$last)
  if (length(early)) {
    abort(
      "data", "`", name, "` is 1 in ", name_rows(visits$row[early]),
      ", but later rows follow. Drop the rows after an event."
    )
  }
  event
}

# For sorted rows: the outcomes `y`, and the matrices of their `fixed` and `random` effects and of the event's `risk`
# factors. `recipes` make the same columns as in the fit.
joint_design <- function(request, data, subject, recipes = NULL) {
  first <- match(subject, subject)
  previous <- function(x, k = 1) {
    check_count(k, "k", least = 0L)
    x[pmax(seq_along(x) - k, first)]
  }
  scope <- function(formula) list2env(list(previous = previous), parent = environment(formula))
  build <- function(formula, recipe) {
    context <- list(data = data, env = scope(formula), rows = nrow(data), na = "error", inla = FALSE)
    check_covariates(formula[[length(formula)]], request, data)
    if (!is.null(recipe)) return(apply_recipe(recipe, context))
    fixed_design(formula[[length(formula)]], quote(.response), context, NULL, list())
  }
  formulas <- list(fixed = request$outcomes, random = request$random, risk = request$event)
  built <- sapply(names(formulas), simplify = FALSE, function(part) {
    lapply(seq_along(formulas[[part]]), function(m) build(formulas[[part]][[m]], recipes[[part]][[m]]))
  })
  y <- Map(function(formula, name) {
    y <- as_numbers(evaluate_column(formula[[2L]], data, scope(formula), "outcomes"), name)
    if (any(is.infinite(y))) {
      abort("data", "`", name, "` is infinite for subject ", visit_label(request, data, is.infinite(y)), ".")
    }
    check_rows(y, name, nrow(data))
  }, request$outcomes, names(request$outcomes))
  part <- function(field) lapply(built, lapply, `[[`, field)
  x <- part("x")
  list(y = y, fixed = x$fixed, random = x$random, risk = x$risk[[1L]], recipes = part("recipe"))
}

# The rows are no longer in the user's order, so a gap is reported by subject and time.
check_covariates <- function(code, request, data) {
  for (name in intersect(all.vars(code), names(data))) {
    lacking <- !stats::complete.cases(data[[name]])
    if (any(lacking)) {
      abort(
        "data", "`", name, "` is missing for subject ", visit_label(request, data, lacking),
        ". Fill it in, or drop the subject."
      )
    }
  }
}

visit_label <- function(request, data, chosen) {
  k <- which(chosen)[1L]
  paste(as_labels(data[[request$id]][k]), "at time", data[[request$time]][k])
}

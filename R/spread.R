#' Run many fits on several processes or machines
#'
#' These functions run their work under the plan of the 'future' package, if one is set. `future::plan("multisession")`,
#' a cluster, or a scheduler's plan from 'future.batchtools' is all that changes. The workers need lagom installed.
#'
#' | Function | One task is |
#' |---|---|
#' | [lagom_battery()] | A model |
#' | [lagom_cv()] | A fold |
#' | [lagom_sensitivity()] | A fit under another prior |
#' | [lagom_simulation()] | A simulated data set |
#' | [lagom_partition()] | A region of the map, sent with only its own rows and graph |
#' | [lagom()] with `method = "mcmc"` | A chain after warm-up, unless the run has a checkpoint; see [mcmc] |
#'
#' * Results do not depend on the plan: each fit gets its seed before any starts.
#' * Each worker uses the cores that `future::availableCores()` gives it, which is one on a shared machine.
#' * A fit that fails, or whose worker dies, raises a warning of class `lagom_warning_task`, and the result holds the
#'   others. If all fail, the error has class `lagom_error_task`. Both conditions hold each part or its error in
#'   `results`.
#'
#' @examplesIf requireNamespace("future", quietly = TRUE)
#' \donttest{
#' fit <- lagom(weight ~ Time + f(Chick), data = ChickWeight)
#' old <- future::plan("multisession", workers = 2)
#' lagom_cv(fit, by = "Diet")
#' future::plan(old)
#' }
#' @name lagom_parallel
NULL

# lapply() under the plan in force. The element of a task that failed is its error; `noun` names the tasks in messages.
spread <- function(tasks, fun, noun = "task") {
  seeds <- sample.int(.Machine$integer.max, length(tasks), replace = TRUE)
  outcomes <- if (has_workers()) run_futures(tasks, fun, seeds) else Map(run_task, tasks, list(fun), seeds)
  labels <- paste0(noun, " ", if (is.null(names(tasks))) seq_along(tasks) else paste0("\"", names(tasks), "\""))
  for (k in seq_along(tasks)) {
    for (condition in outcomes[[k]]$warnings) {
      condition$message <- paste0("In ", labels[k], ": ", conditionMessage(condition))
      warning(condition)
    }
  }
  results <- stats::setNames(lapply(outcomes, `[[`, "value"), names(tasks))
  report_failures(results, labels, noun)
  results
}

# No plan can have been set without loading the package.
has_workers <- function() isNamespaceLoaded("future") && !inherits(future::plan(), "sequential")

has_failed <- function(results) vapply(results, inherits, NA, "error")

report_failures <- function(results, labels, noun) {
  failed <- which(has_failed(results))
  if (!length(failed)) return(invisible())
  fatal <- length(failed) == length(results)
  condition <- lagom_condition(if (fatal) "error" else "warning", "task", list(
    if (fatal) c("Every ", noun, " failed. "),
    if (!fatal) c(length(failed), " of ", length(results), " failed, and the rest are kept. "),
    "In ", labels[failed[1L]], ": ", conditionMessage(results[[failed[1L]]])
  ))
  condition$results <- results
  if (fatal) stop(condition) else warning(condition)
}

run_task <- function(task, fun, seed) {
  warnings <- list()
  keep <- function(condition) {
    warnings[[length(warnings) + 1L]] <<- condition
    invokeRestart("muffleWarning")
  }
  value <- tryCatch(withCallingHandlers(with_own_seed(seed, fun(task)), warning = keep), error = identity)
  list(value = value, warnings = warnings)
}

# Workers have a generator of their own kind, so the kind is set with the seed.
with_own_seed <- function(seed, code) {
  with_seed(1L, {
    set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")
    code
  })
}

run_on_worker <- function(task, fun, seed, options) {
  options$num.threads <- min(as.integer(future::availableCores()), default_threads())
  old <- do.call(inla.setOption, options)
  on.exit({
    list2env(old, options_in_force)
    machine$worker <- NULL
  })
  machine$worker <- TRUE
  run_task(task, fun, seed)
}

# Starts a task only when a worker is free, so that a dead worker is noticed in the task that it was running.
run_futures <- function(tasks, fun, seeds) {
  options <- mget(c("scale.model.default", "inla.timeout"), options_in_force)
  outcomes <- vector("list", length(tasks))
  running <- list()
  lost <- FALSE
  guard <- function(k, code) {
    tryCatch(code, error = function(e) {
      outcomes[[k]] <<- list(value = lost_worker(e))
      lost <<- TRUE
      NULL
    })
  }
  collect <- function(job) {
    if (isFALSE(guard(job$k, future::resolved(job$future)))) return(TRUE)
    if (is.null(outcomes[[job$k]])) guard(job$k, outcomes[[job$k]] <<- future::value(job$future))
    FALSE
  }
  wait_for <- function(most) {
    while (length(running <<- Filter(collect, running)) > most * !lost) Sys.sleep(0.01)
    # A dead worker would be handed the next task. Local ones can be replaced, once the others have finished.
    if (lost && inherits(future::plan(), "multisession")) restart_plan()
    lost <<- FALSE
  }
  for (k in seq_along(tasks)) {
    wait_for(min(future::nbrOfWorkers(), length(tasks)) - 1)
    globals <- list(run = run_on_worker, arguments = list(tasks[[k]], fun, seeds[k], options))
    code <- quote(do.call(run, arguments, quote = TRUE))
    started <- guard(k, future::future(code, substitute = FALSE, globals = globals, seed = NULL))
    if (!is.null(started)) running <- c(running, list(list(k = k, future = started)))
  }
  wait_for(0)
  outcomes
}

restart_plan <- function() {
  plans <- future::plan("list")
  future::plan("sequential")
  future::plan(plans)
}

lost_worker <- function(error) {
  lagom_condition("error", "task", list(
    "Its worker died or could not be reached, which often means too little memory. Set the plan again, with fewer ",
    "workers if need be. The future package said: ", conditionMessage(error)
  ))
}

# update() with values instead of code, and with a worker's own number of threads.
refit <- function(fit, ..., formula = NULL) {
  if (!is.null(formula)) fit$.args$formula <- fit$call$formula <- formula
  if (isTRUE(machine$worker)) fit$.args["num.threads"] <- list(NULL)
  do.call(stats::update, list(fit, ...))
}

# What refit() needs, which is much less to send to a worker than a whole fit.
refit_request <- function(fit) {
  structure(unclass(fit)[c("call", ".args", ".request", "format.version")], class = class(fit))
}

with_criteria <- function(fit, ...) utils::modifyList(as.list(fit$.args$control.compute), list(...))

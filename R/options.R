options_in_force <- list2env(parent = emptyenv(), list(
  num.threads = NULL, verbose = FALSE, scale.model.default = FALSE, inla.timeout = 0, memory.limit = NULL
))

# Options of R-INLA's own machinery, which change no result.
machinery_options <- c(
  "inla.call", "inla.arg", "inla.mode", "blas.num.threads", "smtp", "safe", "keep", "save.memory", "internal.opt",
  "working.directory", "silent", "debug", "show.warning.graph.file", "short.summary", "malloc.lib", "mkl", "numa",
  "pardiso.license", "fmesher.call", "fmesher.arg", "fmesher.timeout", "fmesher.evolution", "fmesher.evolution.warn",
  "fmesher.evolution.verbosity", "disable.values.warning"
)

#' Global options
#'
#' Sets and reads the defaults of [lagom()], under R-INLA's names.
#'
#' * `num.threads`: a whole number, or R-INLA's text form `"4:1"`, which counts as the product. The default is the
#'   number of cores, up to 16. No result depends on it.
#' * `verbose`: `TRUE` to print progress from the start. Otherwise an interactive fit reports after three seconds.
#' * `scale.model.default`: `TRUE` to scale intrinsic terms that do not say `scale.model` themselves.
#' * `inla.timeout`: the seconds after which a fit stops with an error; 0 for no limit.
#' * `memory.limit`: the GB beyond which a model is refused before it is factored. By default, the machine's memory.
#'
#' Options that only concern R-INLA's machinery, such as `inla.call`, `safe` and `smtp`, are kept and have no effect.
#'
#' @param ... Options as `name = value`, or one name and one value.
#' @param option Text: the names of options. By default, all that are set.
#' @return `inla.setOption()` returns the previous values, invisibly, as a list. `inla.getOption()` returns one value,
#'   or a list of several.
#' @examples
#' old <- inla.setOption(num.threads = 2)
#' inla.getOption("num.threads")
#' do.call(inla.setOption, old)
#' @export
inla.setOption <- function(...) {
  given <- list(...)
  if (is.null(names(given)) && length(given) == 2L && is.character(given[[1L]])) {
    given <- stats::setNames(given[2L], given[[1L]][1L])
  }
  check_option_names(names(given) %||% rep("", length(given)))
  check_option_values(given)
  old <- mget(as.character(names(given)), options_in_force, ifnotfound = list(NULL))
  list2env(given, options_in_force)
  invisible(old)
}

#' @rdname inla.setOption
#' @export
inla.getOption <- function(option = NULL) {
  option <- option %||% ls(options_in_force)
  check_option_names(option)
  values <- mget(option, options_in_force, ifnotfound = list(NULL))
  if ("num.threads" %in% option) values$num.threads <- values$num.threads %||% paste0(default_threads(), ":1")
  if (length(option) == 1L) values[[1L]] else values
}

check_option_values <- function(given) {
  if (!is.null(given[["num.threads"]])) thread_count(given[["num.threads"]])
  for (name in intersect(names(given), c("verbose", "scale.model.default"))) check_flag(given[[name]], name)
  if ("inla.timeout" %in% names(given) && !(is_one_number(given$inla.timeout) && given$inla.timeout >= 0)) {
    abort("argument", "`inla.timeout` must be a number of seconds, or 0 for no limit.")
  }
  limit <- given[["memory.limit"]] %||% 1
  if (!is_one_number(limit) || limit <= 0) abort("argument", "`memory.limit` must be a positive number of GB.")
}

check_option_names <- function(names) {
  known <- union(ls(options_in_force), machinery_options)
  unknown <- setdiff(names, known)
  if (length(unknown)) abort("unsupported", "There is no option \"", unknown[1L], "\". ", suggest(unknown[1L], known))
}

suggest <- function(name, known) {
  paste0("The nearest is \"", known[which.min(utils::adist(name, known, ignore.case = TRUE))], "\".")
}

#' Define a latent term by an R function
#'
#' Wraps a function that gives a precision matrix, for use as `f(index, model = object)`. It follows R-INLA's protocol,
#' and works with both methods of [lagom()].
#'
#' `model(cmd, theta)` is called with one of these commands:
#' * `"graph"`: a matrix that is not zero wherever the precision can ever be.
#' * `"Q"`: the precision at `theta`, dense or sparse. One triangle is enough. So is a plain vector of the values of the
#'   graph's lower triangle, by columns.
#' * `"mu"`: the mean, or `numeric(0)` for zero.
#' * `"initial"`: the starting `theta`, whose elements are reported as `Theta1 for index` and so on.
#' * `"log.norm.const"`: `log(det(Q)) / 2 - n * log(2 * pi) / 2`. With `numeric(0)` it is computed by sparse
#'   factorisation, within the term's constraints.
#' * `"log.prior"`: the log prior density of `theta`.
#' * `"quit"`: sent after each computation. Its value is ignored.
#'
#' `theta` is `NULL` for `"graph"`, `"initial"` and `"quit"`. The function must accept every real `theta`, be smooth in
#' it, and depend on nothing that changes. A value that is not finite rules that `theta` out. An error, or an entry of
#' the precision outside the graph, stops the fit with a `lagom_error_argument`.
#'
#' The function runs on R's own thread, so more threads do not speed it up, and its derivatives are central differences.
#' A stored fit keeps the function and what was passed in `...`, but not the global variables or attached packages that
#' it uses. The term takes `constr`, `extraconstr`, `diagonal`, `rankdef`, `values`, `replicate` and, if its mean is
#' zero, `group`.
#'
#' @param model A function of `cmd` and `theta`.
#' @param debug `TRUE` to report each call.
#' @param compile `TRUE` to byte-compile the function.
#' @param optimize `TRUE` or `FALSE`; accepted for R-INLA's scripts. A plain vector from `"Q"` is understood either way.
#' @param ... Named values, which the function sees as variables. After them it looks in the global environment.
#' @return An object of class `inla.rgeneric`.
#' @examples
#' independent <- function(cmd, theta) {
#'   switch(cmd,
#'     graph = diag(n), Q = exp(theta) * diag(n), initial = 0,
#'     log.prior = dnorm(theta, log = TRUE), numeric()
#'   )
#' }
#' model <- inla.rgeneric.define(independent, n = 6)
#' lagom(count ~ f(spray, model = model), family = "poisson", data = InsectSprays)$summary.hyperpar
#' @export
inla.rgeneric.define <- function(model = NULL, debug = FALSE, compile = TRUE, optimize = FALSE, ...) {
  if (!is.function(model) || is.primitive(model)) abort("argument", "`model` must be a function of `cmd` and `theta`.")
  for (name in c("debug", "compile", "optimize")) check_flag(get(name), name)
  values <- list(...)
  if (sum(nzchar(names(values))) < length(values)) abort("argument", "Every value in `...` needs a name.")
  check_once(names(values), "`...`")
  environment(model) <- list2env(values, parent = globalenv())
  if (compile) model <- compiler::cmpfun(model)
  if (debug) attr(model, "debug") <- TRUE
  rgeneric <- structure(list(definition = model, debug = debug, optimize = optimize), class = "inla.rgeneric.f")
  size <- nrow(defined_matrix(model, "graph", NULL, "inla.rgeneric.define()"))
  structure(list(f = list(model = "rgeneric", n = size, rgeneric = rgeneric)), class = "inla.rgeneric")
}

# The options of a term, with a `model` that is an object replaced by its name and its parts.
unpack_model <- function(options, label) {
  model <- options[["model"]]
  if (inherits(model, c("inla.spde", "inla.spde2"))) {
    check_spde(model, "model")
    return(replace(options, c("model", "spde"), list("spde2", model)))
  }
  if (!inherits(model, "inla.rgeneric")) return(options)
  replace(options, c("model", "definition"), list("rgeneric", model$f$rgeneric$definition))
}

ask_definition <- function(definition, cmd, theta) {
  if (isTRUE(attr(definition, "debug"))) message("rgeneric: ", cmd, " ", toString(signif(as.double(theta), 6L)))
  do.call(definition, list(cmd = cmd, theta = if (length(theta)) theta))
}

describe_failure <- function(error, cmd, theta) {
  at <- if (length(theta)) paste0(" at theta = (", toString(signif(theta, 4L)), ")")
  paste0("the rgeneric function failed on \"", cmd, "\"", at, ": ", conditionMessage(error))
}

defined_value <- function(definition, cmd, theta, label) {
  tryCatch(ask_definition(definition, cmd, theta), error = function(e) {
    abort("argument", "In ", label, ": ", describe_failure(e, cmd, theta))
  })
}

is_any_matrix <- function(x) inherits(x, "Matrix") || (is.matrix(x) && (is.numeric(x) || is.logical(x)))

defined_matrix <- function(definition, cmd, theta, label) {
  x <- defined_value(definition, cmd, theta, label)
  if (!is_any_matrix(x) || nrow(x) != ncol(x) || !nrow(x)) {
    abort("argument", "In ", label, ": \"", cmd, "\" must give a square matrix.")
  }
  x
}

# The number of nodes. Only one triangle is read during a fit, so symmetry is checked here.
defined_size <- function(definition, label) {
  if (!is.function(definition)) abort("argument", "In ", label, ": `model` must come from inla.rgeneric.define().")
  precision <- defined_value(definition, "Q", defined_value(definition, "initial", NULL, label), label)
  if (is_any_matrix(precision)) {
    tryCatch(symmetric_spec(precision, label), lagom_error = function(e) {
      abort("argument", sub("`Cmatrix`", "\"Q\" at the initial values", conditionMessage(e), fixed = TRUE))
    })
  }
  nrow(defined_matrix(definition, "graph", NULL, label))
}

# Answers a request of the engine's with numbers, the text of an error, or NULL after an interrupt.
answer_engine <- function(definition, cmd, theta) {
  tryCatch(
    flat_answer(ask_definition(definition, cmd, theta), cmd),
    error = function(e) enc2utf8(describe_failure(e, cmd, theta)), interrupt = function(e) NULL
  )
}

# A matrix becomes its size and the triplets of its upper triangle; the values of one alone follow a size of -1.
flat_answer <- function(x, cmd) {
  force(x)
  if (cmd == "quit") return(numeric())
  if (!cmd %in% c("graph", "Q") || !is_any_matrix(x)) {
    if (inherits(x, "Matrix")) x <- as.matrix(x)
    if (length(x) && !is.numeric(x)) abort("argument", "it gave ", class(x)[1L], ", not numbers.")
    return(c(if (cmd == "Q") -1, as.double(x)))
  }
  flat_matrix(x, both = cmd == "graph")
}

# The lower triangle is read if `both` are wanted, or if the upper one is empty.
flat_matrix <- function(x, both) {
  if (is.matrix(x)) {
    at <- which(x != 0 | is.na(x))
    entries <- list(i = (at - 1L) %% nrow(x) + 1L, j = (at - 1L) %/% nrow(x) + 1L, x = x[at])
  } else {
    if (!inherits(x, c("dgCMatrix", "dgTMatrix", "dsCMatrix"))) x <- as_general_sparse(x)
    columns <- if (inherits(x, "dgTMatrix")) x@j + 1L else rep.int(seq_len(ncol(x)), diff(x@p))
    entries <- list(i = x@i + 1L, j = columns, x = x@x)
  }
  keep <- both | entries$i <= entries$j | !any(entries$i < entries$j & !entries$x %in% 0)
  upper <- c(pmin.int(entries$i, entries$j)[keep], pmax.int(entries$i, entries$j)[keep], entries$x[keep])
  as.double(c(if (nrow(x) == ncol(x)) nrow(x) else 0, upper))
}

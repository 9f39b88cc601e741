# Splits a formula into its response, its fixed effects and its f() and st() terms.

split_formula <- function(formula) {
  if (!inherits(formula, "formula") || length(formula) != 3L) {
    abort("argument", "`formula` must be a formula with a response, such as y ~ x + f(area).")
  }
  terms <- list()
  # Returns what is left of `e` without its terms, or NULL.
  strip <- function(e) {
    if (is_term_call(e)) {
      terms[[length(terms) + 1L]] <<- e
      return(NULL)
    }
    operator <- if (is.call(e) && is.name(e[[1L]])) as.character(e[[1L]]) else ""
    if (operator == "(" && holds_term(e)) return(strip(e[[2L]]))
    if (length(e) == 3L && (operator == "+" || (operator == "-" && !holds_term(e[[3L]])))) {
      left <- strip(e[[2L]])
      right <- strip(e[[3L]])
      return(if (is.null(right)) left else call(operator, left %||% 1, right))
    }
    if (holds_term(e)) {
      abort(
        "argument", "f() and st() can only be added to a formula, not used as in `", abbreviate_code(e),
        "`. To multiply a term by a covariate, write f(index, covariate)."
      )
    }
    e
  }
  fixed <- strip(formula[[3L]]) %||% 1
  list(response = formula[[2L]], fixed = fixed, terms = terms)
}

term_function <- function(call) {
  name <- call[[1L]]
  if (is.call(name) && identical(name[[1L]], quote(`::`))) name <- name[[3L]]
  if (is.name(name)) as.character(name) else ""
}

is_term_call <- function(e) is.call(e) && term_function(e) %in% c("f", "st")

holds_term <- function(e) is.call(e) && (is_term_call(e) || any(vapply(as.list(e)[-1L], holds_term, NA)))

abbreviate_code <- function(e, width = 70L) {
  text <- paste(trimws(deparse(e, nlines = 3L)), collapse = " ")
  if (nchar(text) > width) paste0(substr(text, 1L, width - 3L), "...") else text
}

# The name under which an index is reported: a column's own name, without backticks.
index_name <- function(e) if (is.name(e)) as.character(e) else deparse1(e)

# An environment with only what `expressions` take from `env`, so that a saved fit does not carry the rest of it.
slim_environment <- function(expressions, data, env) {
  top <- topenv(env)
  slim <- new.env(parent = top)
  wanted <- setdiff(unique(unlist(lapply(expressions, all.names))), names(data))
  while (!identical(env, top) && !identical(env, emptyenv())) {
    for (name in intersect(wanted, names(env))) {
      # An argument that is missing, or whose default fails, cannot have been used.
      try(assign(name, get(name, envir = env), envir = slim), silent = TRUE)
    }
    wanted <- setdiff(wanted, names(env))
    env <- parent.env(env)
  }
  # Global variables are not saved with a fit, and may change after it.
  for (name in intersect(wanted, names(globalenv()))) assign(name, get(name, envir = globalenv()), envir = slim)
  slim
}

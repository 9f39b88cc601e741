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
    operator <- if (is.call(e)) term_function(e) else ""
    if (operator == "(" && holds_term(e)) return(strip(e[[2L]]))
    if (joins_effects(e, operator)) {
      left <- strip(e[[2L]])
      right <- strip(e[[3L]])
      return(if (is.null(right)) left else call(operator, left %||% 1, right))
    }
    check_fixed_effect(e)
  }
  fixed <- strip(formula[[3L]]) %||% 1
  list(response = formula[[2L]], fixed = fixed, terms = terms)
}

joins_effects <- function(e, operator) {
  length(e) == 3L && (operator == "+" || (operator == "-" && !holds_term(e[[3L]])))
}

check_fixed_effect <- function(e) {
  if (holds_term(e)) {
    abort(
      "argument", "f() and st() can only be added to a formula, not used as in `", abbreviate_code(e),
      "`. To multiply a term by a covariate, write f(index, covariate)."
    )
  }
  # model.matrix() would read lme4's bar as a logical or.
  inner <- if (is.call(e) && term_function(e) == "(") e[[2L]] else e
  if (is.call(inner) && term_function(inner) %in% c("|", "||")) {
    abort(
      "unsupported", "`", abbreviate_code(e), "` is not supported. Write f(group) for a random intercept, ",
      "f(group, covariate) for a random slope, or I(a | b) for a logical or."
    )
  }
  e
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

# all.vars(), without the names that follow `$` or `@`.
free_names <- function(e) {
  if (!is.call(e)) return(if (is.name(e)) as.character(e))
  parts <- as.list(e)[-1L]
  if (identical(e[[1L]], quote(`$`)) || identical(e[[1L]], quote(`@`))) parts <- parts[1L]
  setdiff(unlist(lapply(parts, free_names)), "")
}

# The name under which an index is reported: a column's own name, without backticks.
index_name <- function(e) if (is.name(e)) as.character(e) else deparse1(e)

# An environment with only what `expressions` take from `env`, so that a saved fit does not carry the rest of it.
slim_environment <- function(expressions, data, env) {
  slim <- new.env(parent = topenv(env))
  copy_variables(setdiff(unlist(lapply(expressions, all.names)), names(data)), env, slim, new.env())
  slim
}

copy_variables <- function(wanted, env, slim, memo) {
  copy <- function(name, from) assign(name, slim_value(get(name, envir = from), memo), envir = slim)
  while (!identical(env, parent.env(slim)) && !identical(env, emptyenv())) {
    # An argument that is missing, or whose default fails, cannot have been used.
    for (name in intersect(wanted, names(env))) try(copy(name, env), silent = TRUE)
    wanted <- setdiff(wanted, names(env))
    env <- parent.env(env)
  }
  # Global variables are not saved with a fit, and may change after it.
  for (name in intersect(wanted, names(globalenv()))) copy(name, globalenv())
}

# The user's own functions hold an environment too. `memo` pairs each with its copy, since they may call each other.
slim_value <- function(value, memo) {
  if (!is.function(value) || is.object(value) || is.primitive(value) || isNamespace(environment(value))) return(value)
  known <- Find(function(pair) identical(pair$original, value), memo$pairs)
  if (!is.null(known)) return(known$copy)
  copy <- `environment<-`(utils::removeSource(value), new.env(parent = topenv(environment(value))))
  memo$pairs <- c(memo$pairs, list(list(original = value, copy = copy)))
  wanted <- unlist(lapply(c(formals(value), body(value)), all.names))
  copy_variables(setdiff(wanted, names(formals(value))), environment(value), environment(copy), memo)
  copy
}

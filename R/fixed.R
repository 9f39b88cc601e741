# Fixed effects: their design matrix and their normal priors.

# Returns the matrix `x`, the formula's `offset`, and the `recipe` that makes the same columns from other data.
fixed_design <- function(rhs, response, context, contrasts, control) {
  if (identical(rhs, 1) && !length(c(contrasts, control$remove.names, control$expand.factor.strategy))) {
    return(apply_recipe(list(), context))
  }
  formula <- structure(call("~", response, rhs), class = "formula", .Environment = context$env)
  terms <- in_fixed_effects(stats::terms(formula, data = if ("." %in% all.names(rhs)) context$data))
  strategy <- match_choice(
    control$expand.factor.strategy %||% "model.matrix", c("model.matrix", "inla"), "expand.factor.strategy"
  )
  recipe <- list(
    terms = stats::delete.response(terms), contrasts = contrasts, all_levels = strategy == "inla",
    removed = control$remove.names
  )
  variables <- vapply(as.list(attr(recipe$terms, "variables"))[-1L], index_name, "")
  if (length(contrasts) && (!is.list(contrasts) || !all((names(contrasts) %||% "") %in% variables))) {
    abort("argument", "`contrasts` must be a list named by the factors among the fixed effects.")
  }
  if (length(contrasts) && recipe$all_levels) {
    abort("argument", "`expand.factor.strategy = \"inla\"` leaves no use for `contrasts`. Remove one of them.")
  }
  apply_recipe(recipe, context)
}

remove_columns <- function(x, removed) {
  unknown <- setdiff(removed, colnames(x))
  if (length(unknown)) refuse_effect("remove.names", unknown[1L], colnames(x))
  x[, !colnames(x) %in% removed, drop = FALSE]
}

refuse_effect <- function(option, name, effects) {
  abort("argument", "`control.fixed$", option, "` names ", name, ", but the effects are ", enumerate(effects, 10L), ".")
}

apply_recipe <- function(recipe, context) {
  terms <- recipe$terms
  if (length(attr(terms, "variables")) <= 1L) {
    columns <- if (!identical(attr(terms, "intercept"), 0L)) "(Intercept)"
    x <- matrix(1, context$rows, length(columns), dimnames = list(NULL, columns))
    recipe <- list(terms = strip_environment(terms), removed = recipe$removed)
    return(list(x = remove_columns(x, recipe$removed), offset = 0, recipe = recipe))
  }
  environment(terms) <- context$env
  frame <- in_fixed_effects(
    stats::model.frame(terms, context$data, na.action = NULL, xlev = recipe$levels),
    blame_text_columns(attr(terms, "variables"), context$data, context$env)
  )
  check_frame(frame, attr(terms, "variables"), context)
  categories <- names(frame)[vapply(frame, function(x) is.factor(x) || is.character(x), NA)]
  levels <- lapply(frame[categories], function(x) levels(as.factor(x)))
  contrasts <- recipe$contrasts
  if (recipe$all_levels) contrasts <- lapply(levels, stats::contr.treatment, contrasts = FALSE)
  x <- in_fixed_effects(stats::model.matrix(terms, frame, contrasts))
  recipe$terms <- strip_environment(attr(frame, "terms"))
  recipe[c("levels", "contrasts")] <- list(levels, attr(x, "contrasts"))
  x <- remove_columns(x, recipe$removed)
  x[is.na(x)] <- 0
  rownames(x) <- NULL
  offsets <- lapply(frame[attr(terms, "offset")], function(offset) replace(offset, is.na(offset), 0))
  list(x = x, offset = Reduce(`+`, offsets, 0), recipe = recipe)
}

strip_environment <- function(terms) if (!is.null(terms)) `environment<-`(terms, baseenv())

check_frame <- function(frame, variables, context) {
  for (k in seq_along(frame)) {
    name <- names(frame)[k]
    x <- check_rows(frame[[k]], name, context$rows)
    if (is.name(variables[[k + 1L]])) refuse_numbers_as_text(x, name, strict = is.character(x) && !context$inla)
    if (anyNA(x) && context$na == "error") {
      refuse_missing(name, which(!stats::complete.cases(x)), is.null(context$trend))
    }
    if (is.numeric(x) && any(is.infinite(x))) complete_covariate(rowSums(abs(as.matrix(x))), name, "zero")
  }
}

# `explain` is evaluated only on failure, and may raise a more exact error.
in_fixed_effects <- function(code, explain = NULL) {
  tryCatch(code, error = function(e) {
    force(explain)
    abort("data", "The fixed effects cannot be built: ", conditionMessage(e), ".")
  })
}

# Each setting is one number, or a list by name with an optional `default`.
fixed_priors <- function(names, control) {
  intercept <- names == "(Intercept)"
  resolve <- function(option, default) {
    given <- control[[option]] %||% default
    values <- unlist(given)
    if (!is.numeric(values) || length(values) != length(given) || !all(is.finite(values))) {
      abort("argument", "`control.fixed$", option, "` must be a finite number, or a named list of them.")
    }
    keys <- names(given) %||% rep("", length(given))
    keys[keys == ""] <- "default"
    unknown <- c(setdiff(keys, c(names, "default")), if (anyDuplicated(keys)) "more than one default")
    if (length(unknown)) refuse_effect(option, unknown[1L], names)
    own <- control[[paste0(option, ".intercept")]] %||% 0
    if (!is_one_number(own)) abort("argument", "`control.fixed$", option, ".intercept` must be a finite number.")
    result <- ifelse(intercept, own, if ("default" %in% keys) values[keys == "default"] else default)
    named <- match(names, keys)
    as.double(replace(result, !is.na(named), values[named[!is.na(named)]]))
  }
  priors <- list(mean = resolve("mean", 0), prec = resolve("prec", 0.001))
  if (any(priors$prec < 0)) abort("argument", "The precisions in `control.fixed` cannot be negative.")
  priors
}

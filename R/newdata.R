# Describes new rows to the engine, from the expressions that a fit has stored.

# Returns the fit's `model`, the `extended` one whose rows are those of `newdata`, and the places in it that are
# `kept` for the fit's nodes. The family's own columns, such as `E`, are read only if `observed`.
new_rows <- function(fit, newdata, observed = FALSE, family = NULL) {
  check_no_projection(fit, "`newdata`")
  context <- new_context(fit, newdata)
  terms <- extend_terms(fit, context)
  fixed <- new_fixed(fit, context)
  offset <- new_row_argument(fit, "offset", context)
  if (!is.null(offset)) offset <- complete_covariate(offset, "offset", context$na)
  join_rows(fit, context, terms, fixed$x, fixed$offset + offset %||% 0, observed, family)
}

# The result of new_rows(), from the extended `terms` and the fixed effects' columns `x`.
join_rows <- function(fit, context, terms, x, offset, observed, family) {
  extended <- spec <- fit$.model$spec
  extended$offset <- as.double(rep_len(offset, context$rows))
  extended$weights <- NULL
  extended$normalise <- FALSE
  # These rows have no response, and a model without one needs proper priors.
  extended$fixed[c("x", "prec")] <- list(x, spec$fixed$prec + 1)
  # New rows have no response, so the engine would refuse a flat prior. It does not read these priors otherwise.
  extended$fixed$prec[] <- 1
  extended$terms <- unname(lapply(terms, `[[`, "spec"))
  extended$families <- lapply(assign_families(spec$families, family, context$rows), new_family, fit, context, observed)
  list(model = spec, extended = extended, kept = unname(lapply(terms, `[`, "places")))
}

new_context <- function(fit, newdata) {
  if (inherits(newdata, c("sfc", "Spatial"))) newdata <- sf::st_as_sf(newdata)
  if (!is.list(newdata)) abort("argument", "`newdata` must be a data frame or a list, not ", class(newdata)[1L], ".")
  rows <- if (is.data.frame(newdata)) nrow(newdata) else unique(vapply(newdata, NROW, 0L))
  if (length(rows) != 1L || rows == 0L) {
    abort("argument", "`newdata` must have at least one row, and the same number of rows in every column.")
  }
  list(
    data = newdata, env = environment(fit$.args$formula), rows = rows, na = fit$.args$na.covariates,
    inla = fit$.request$inla, fitted = fit$.args$data, fitted.rows = length(fit$.model$spec$offset)
  )
}

# The variables of `code` that had a value for each row of the fit. `newdata` must hold them all: otherwise the fit's
# own values would be found in the formula's environment.
row_variables <- function(code, context) {
  by_row <- function(name) {
    value <- if (name %in% names(context$fitted)) context$fitted[[name]] else get0(name, context$env)
    !is.function(value) && NROW(value) == context$fitted.rows
  }
  variables <- Filter(by_row, all.vars(code))
  lacking <- setdiff(variables, names(context$data))
  if (length(lacking)) {
    abort(
      "data", "`newdata` has no column `", lacking[1L], "`, which the model uses",
      if (!is.name(code)) c(" in `", abbreviate_code(code), "`"), ". Add it."
    )
  }
  variables
}

# `counts$expected` stands for the column `expected`.
without_frames <- function(code, columns) {
  if (!is.call(code)) return(code)
  if (identical(code[[1L]], quote(`$`)) && as.character(code[[3L]]) %in% columns) return(as.name(code[[3L]]))
  for (k in seq_along(code)[-1L]) if (is.call(code[[k]])) code[[k]] <- without_frames(code[[k]], columns)
  code
}

# The values of `code` in the `new` rows and, where they can be had, in the `old` ones. Code such as
# `as.integer(factor(area))` depends on the whole column, so it sees the fitted rows too, and must not change them.
evaluate_both <- function(code, context) {
  evaluate <- function(code, data) evaluate_column(code, data, context$env, "newdata")
  old <- tryCatch(evaluate(code, context$fitted), lagom_error = function(e) NULL)
  code <- without_frames(code, names(context$data))
  variables <- row_variables(code, context)
  before <- lapply(variables, function(name) eval(as.name(name), context$fitted, context$env))
  if (is.name(code) || !length(variables) || !all(vapply(before, function(x) is.atomic(x) && is.null(dim(x)), NA))) {
    return(list(new = recycle_new(evaluate(code, context$data), code, context$rows), old = old))
  }
  if (term_function(code) == "inla.group") return(list(new = rebin(code, old, context), old = old))
  joined <- Map(join_values, stats::setNames(before, variables), as.list(context$data)[variables])
  both <- evaluate(code, joined)
  fitted <- seq_len(context$fitted.rows)
  part <- function(at) if (NCOL(both) > 1L) both[at, , drop = FALSE] else both[at]
  if (!identical(as_labels(part(fitted)), as_labels(old))) {
    abort(
      "data", "`newdata` changes what `", abbreviate_code(code), "` means in the fitted rows. ",
      "Make it a column of the data and of `newdata`, and refit."
    )
  }
  list(new = part(-fitted), old = old)
}

recycle_new <- function(x, code, rows) {
  if (length(x) == 1L) x <- rep(x, rows)
  if (NROW(x) != rows) {
    abort("data", "`", abbreviate_code(code), "` has ", NROW(x), " values, but `newdata` has ", rows, " rows.")
  }
  x
}

join_values <- function(old, new) {
  if (!is.factor(old) && !is.factor(new)) return(c(old, new))
  labels <- c(as_labels(old), as_labels(new))
  if (is.factor(old)) factor(labels, union(as_labels(levels(old)), sorted_labels(labels))) else labels
}

# A value within the fitted range falls in the bin of its nearest fitted value; one outside it stands for itself.
rebin <- function(code, bins, context) {
  call <- match.call(inla.group, code)
  x <- evaluate_both(call$x, context)
  sorted <- order(x$old, na.last = NA)
  known <- x$old[sorted]
  nearest <- bins[sorted][findInterval(x$new, (known[-1L] + known[-length(known)]) / 2) + 1L]
  outside <- x$new < known[1L] | x$new > known[length(known)]
  ifelse(outside & !isTRUE(eval(call$idx.only, context$env)), x$new, nearest)
}

new_numbers <- function(code, context) {
  name <- index_name(code)
  read_row_argument(evaluate_both(code, context)$new, name, context$rows)
}

new_covariate <- function(code, context) complete_covariate(new_numbers(code, context), index_name(code), context$na)

new_fixed <- function(fit, context) {
  recipe <- fit$.model$recipe
  for (code in as.list(attr(recipe$terms, "variables"))[-1L]) row_variables(code, context)
  fixed <- apply_recipe(recipe, context)
  for (name in names(fit$.model$linear)) {
    columns <- lapply(fit$.model$linear[[name]]$expressions$columns, new_covariate, context)
    fixed$x <- cbind(fixed$x, matrix(Reduce(`*`, columns), dimnames = list(NULL, name)))
  }
  odd <- setdiff(fit$.model$spec$fixed$names, colnames(fixed$x))
  if (length(odd)) {
    abort("data", "`newdata` does not give the effect `", odd[1L], "`. Give its columns the types that the data had.")
  }
  fixed
}

# `E`, `Ntrials`, `scale` or `offset`: by the fit's own code, else from the column with the argument's name.
new_row_argument <- function(fit, name, context) {
  given <- fit$.request$rows[[name]]
  if (is.null(given)) return(NULL)
  code <- without_frames(if (is.language(given)) given else fit$call[[name]], names(context$data))
  named <- any(all.vars(code) %in% names(context$data))
  if (!named && name %in% names(context$data)) return(read_row_argument(context$data[[name]], name, context$rows))
  if (!named && !is.language(given)) {
    if (length(given) == 1L) return(read_row_argument(given, name, context$rows))
    abort("data", "The fit was given `", name, "` as a vector. Add a column `", name, "` to `newdata`.")
  }
  context$env <- fit$.request$env
  new_numbers(code, context)
}

family_columns <- c("E", "Ntrials", "scale")

new_family <- function(family, fit, context, observed) {
  fitted <- family
  family$y <- rep(NA_real_, context$rows)
  family$options[response_columns(family)] <- list(family$y)
  for (name in family_columns) {
    if (is.null(family$options[[name]])) next
    x <- if (observed) new_row_argument(fit, name, context) else rep(1, context$rows)
    if (!is.null(family[["own"]])) x[!family$own | (is.na(x) & !takes_column(fitted, name))] <- 1
    bad <- which(!is.finite(x) | x < 0 | (name == "Ntrials" & !is_whole(x)) | (name == "scale" & x == 0))
    if (length(bad)) {
      abort("data", "`", name, "` is ", x[bad[1L]], " in `newdata` (", name_rows(bad), "). Correct it.")
    }
    family$options[[name]] <- x
  }
  family
}

# Turns the formulas of a composition's parts into one formula on stacked rows, in which each part has all rows in turn.

# Returns the `blocks` of fixed effects, the `terms` as calls on stacked `columns`, and those columns' `values`. A block
# or column has the `parts` that it enters, and keeps what is needed to make it again from new data.
dirichlet_design <- function(formula, shared, parts, context) {
  sides <- split_parts(formula[[3L]])
  if (!length(sides) %in% c(1L, length(parts))) {
    abort(
      "argument", "`formula` has ", length(sides), " right sides, but the response has ", length(parts),
      " parts. Give one for each part, or one for all."
    )
  }
  if (!is.null(shared) && !(inherits(shared, "formula") && length(shared) == 2L)) {
    abort("argument", "`shared` must be a one-sided formula, such as ~ f(site).")
  }
  sides <- c(rep_len(sides, length(parts)), if (!is.null(shared)) list(shared[[2L]]))
  context$graphs <- new.env(parent = emptyenv())
  blocks <- terms <- list()
  for (k in seq_along(sides)) {
    own <- k <= length(parts)
    side <- split_formula(structure(call("~", formula[[2L]], sides[[k]]), class = "formula"))
    # Shared factors get contrasts, since the parts have the intercepts.
    if (!own) side$fixed <- call("+", side$fixed, 1)
    control <- if (!own) list(remove.names = "(Intercept)")
    block <- list(name = if (own) parts[k] else "shared", parts = if (own) k else seq_along(parts))
    blocks[[k]] <- c(block, fixed_design(side$fixed, formula[[2L]], context, NULL, control))
    terms <- c(terms, lapply(side$terms, part_term, if (own) k, parts, context))
  }
  columns <- do.call(c, lapply(terms, `[[`, "columns"))
  columns <- columns[!duplicated(names(columns))]
  list(
    blocks = blocks, terms = lapply(terms, `[[`, "call"), rows = context$rows, parts = length(parts),
    columns = lapply(columns, `[`, c("code", "parts", "needed")), values = lapply(columns, `[[`, "value")
  )
}

split_parts <- function(e) if (is.call(e) && term_function(e) == "|") c(split_parts(e[[2L]]), e[[3L]]) else list(e)

# `own` is the number of the term's part, or NULL for a shared term.
part_term <- function(call, own, parts, context) {
  term <- evaluate_term(call, context)
  options <- term$options
  chosen <- term_parts(term, own, parts)
  prefix <- if (length(chosen) < length(parts)) paste0(parts[chosen], ".", collapse = "") else ""
  by_row <- intersect(c("group", "replicate"), names(options))
  codes <- c(term$expressions$columns, term$expressions[by_row])
  values <- c(term$columns, options[by_row])
  labels <- vapply(codes, index_name, "", USE.NAMES = FALSE)
  # Once stacked, a missing covariate or weight could not be told from a part that the term does not enter.
  needed <- c(term$model %in% c("linear", "mec", "meb"), term$model != "st")[seq_along(term$columns)]
  columns <- Map(function(code, value, label, needed) {
    if (needed) value <- complete_covariate(read_row_argument(value, label, context$rows), label, context$na)
    list(code = code, value = check_rows(value, label, context$rows), parts = chosen, needed = needed)
  }, codes, values, labels, c(needed, logical(length(by_row))))
  names(columns) <- paste0(prefix, labels)
  # The stacked rows have no polygons.
  if (inherits(context$data, "sf") && is.null(context$graph) && needs_graph(term)) {
    options$graph <- graph_of(term, term$columns[[1L]], context)
  }
  symbols <- lapply(names(columns), as.name)
  options[by_row] <- symbols[-seq_along(term$columns)]
  options$parts <- NULL
  if (term$model != "st") options$model <- term$model
  list(call = as.call(c(as.name(term_function(call)), symbols[seq_along(term$columns)], options)), columns = columns)
}

needs_graph <- function(term) {
  if (term$model == "st") return(any(toupper(term$options[["type"]]) %in% c("III", "IV", "3", "4")))
  term$model != "copy" && describe_model(term)$levels == "graph"
}

term_parts <- function(term, own, parts) {
  given <- term$options[["parts"]]
  if (is.null(given)) return(own %||% seq_along(parts))
  if (!is.null(own)) abort("argument", "In ", term$label, ": `parts` is for the terms of `shared`. Move it there.")
  chosen <- match(given, if (is.numeric(given)) seq_along(parts) else parts)
  if (!length(chosen) || anyNA(chosen)) {
    abort("argument", "In ", term$label, ": `parts` must name or number some of ", enumerate(parts, 10L, TRUE), ".")
  }
  sort(unique(chosen))
}

# The variables of the stacked formula. A term's columns are NA in the parts that it does not enter.
stack_data <- function(design) {
  spread <- function(x, parts) {
    x[ifelse(rep(seq_len(design$parts) %in% parts, each = design$rows), seq_len(design$rows), NA)]
  }
  numbers <- function(x, parts) c(outer(rep_len(x, design$rows), seq_len(design$parts) %in% parts))
  effects <- lapply(design$blocks, function(block) {
    columns <- lapply(seq_len(ncol(block$x)), function(j) numbers(block$x[, j], block$parts))
    stats::setNames(columns, sprintf("%s:%s", block$name, colnames(block$x)))
  })
  offsets <- lapply(design$blocks, function(block) numbers(block$offset, block$parts))
  c(
    do.call(c, effects), Map(function(x, column) spread(x, column$parts), design$values, design$columns),
    list(.offset = Reduce(`+`, offsets))
  )
}

# Coefficients become linear terms, which keep their names as they are.
stack_model <- function(design, control) {
  data <- stack_data(design)
  effects <- as.character(unlist(lapply(design$blocks, function(block) colnames(block$x))))
  names <- names(data)[seq_along(effects)]
  priors <- part_priors(names, effects, control)
  linear <- lapply(seq_along(names), function(k) {
    call("f", as.name(names[k]), model = "linear", mean.linear = priors$mean[k], prec.linear = priors$prec[k])
  })
  # A balanced sum keeps the call shallow, however many coefficients there are.
  add <- function(terms) {
    half <- seq_len(length(terms) %/% 2L)
    if (length(half)) call("+", add(terms[half]), add(terms[-half])) else terms[[1L]]
  }
  right <- add(c(quote(0 + offset(.offset)), linear, design$terms))
  list(formula = stats::as.formula(call("~", quote(.log.share), right), asNamespace("stats")), data = data)
}

# `names` are the coefficients' own, and `effects` the same without their part.
part_priors <- function(names, effects, control) {
  control <- Filter(length, check_control(control, "control.fixed"))
  other <- setdiff(names(control), c("mean", "prec", "mean.intercept", "prec.intercept"))
  if (length(other)) {
    abort("unsupported", "`control.fixed$", other[1L], "` is not an option of lagom_dirichlet(). Remove it.")
  }
  prec <- as.list(control[["prec"]])
  if (!length(prec) || !any((names(prec) %||% "") %in% c("", "default"))) control$prec <- c(prec, default = 1e-4)
  control$prec.intercept <- control[["prec.intercept"]] %||% 1e-4
  lapply(c(mean = "mean", prec = "prec"), function(option) {
    keys <- ifelse(names %in% names(control[[option]]), names, effects)
    settings <- control[intersect(paste0(option, c("", ".intercept")), names(control))]
    fixed_priors(c(keys, effects), settings)[[option]][seq_along(keys)]
  })
}

# The model of the stacked predictors of the compositions `at`. They need no family, so the simplest stands in.
predictor_spec <- function(fit, at = seq_len(nrow(fit$y))) {
  spec <- subset_rows(fit$.stacked$.model$spec, part_rows(fit, at))
  spec$A <- NULL
  spec$families <- list(list(name = "poisson", y = numeric(length(spec$offset)), options = list()))
  spec
}

# The result of new_rows() for the stacked predictors of `newdata`.
new_part_rows <- function(fit, newdata) {
  plain <- fit$.stacked
  plain$.model$spec <- predictor_spec(fit)
  context <- new_context(plain, newdata)
  context[c("env", "na", "fitted", "fitted.rows")] <-
    list(environment(fit$.args$formula), fit$.args$na.covariates, fit$.args$data, nrow(fit$y))
  blocks <- lapply(fit$.blocks, function(block) {
    for (code in as.list(attr(block$recipe$terms, "variables"))[-1L]) row_variables(code, context)
    c(block[c("name", "parts")], apply_recipe(block$recipe, context))
  })
  values <- lapply(fit$.columns, function(column) {
    if (column$needed) new_covariate(column$code, context) else evaluate_both(column$code, context)$new
  })
  design <- list(blocks = blocks, columns = fit$.columns, values = values, rows = context$rows, parts = ncol(fit$y))
  new_rows(plain, stack_data(design))
}

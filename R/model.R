# Compiles a call into the model that the engine fits.

# `args` are the evaluated arguments of lagom(); `request$rows` holds the code of those with a value for each row.
compile_model <- function(args, request, controls) {
  parts <- split_formula(args$formula)
  if (!is.null(args$data) && !is.list(args$data) && !is.environment(args$data)) {
    abort("argument", "`data` must be a data frame or a list, not ", class(args$data)[1L], ".")
  }
  context <- list(
    data = args$data, env = environment(args$formula) %||% request$env, graph = args$graph,
    na = args$na.covariates, inla = request$inla
  )
  responses <- read_responses(parts$response, context, args$family)
  count <- length(responses[[1L]])
  a <- read_projection(controls$predictor$A, count)
  context[c("rows", "projected")] <- list(a$width %||% count, !is.null(a))
  rows <- Map(function(code, name) {
    read_row_argument(evaluate_column(code, context$data, request$env, name), name, count)
  }, request$rows, row_arguments)
  context$families <- family_specs(args$family, args$control.family, responses, rows, controls$predictor$link)

  fixed <- fixed_design(parts$fixed, parts$response, context, args$contrasts, controls$fixed)
  priors <- fixed_priors(colnames(fixed$x) %||% character(), controls$fixed)
  terms <- read_terms(parts$terms, context)
  linear <- vapply(terms, function(term) is.null(term$spec), NA)
  for (name in names(terms)[linear]) {
    if (name %in% colnames(fixed$x)) {
      abort("argument", "`", name, "` is both a fixed effect and a linear term. Drop one.")
    }
    fixed$x <- cbind(fixed$x, matrix(terms[[name]]$x, dimnames = list(NULL, name)))
    priors <- Map(c, priors, terms[[name]]$prior)
  }
  offset <- if (is.null(rows$offset)) 0 else complete_covariate(rows$offset, "offset", context$na)
  spec <- list(
    offset = numeric(context$rows) + as.double(fixed$offset), weights = rows$weights,
    families = dense_noise_priors(context$families, terms),
    fixed = c(list(names = colnames(fixed$x), x = fixed$x), priors),
    terms = unname(lapply(terms[!linear], `[[`, "spec")),
    scale.model = options_in_force$scale.model.default, normalise = !request$inla
  )
  if (is.null(a)) spec$offset <- spec$offset + offset else spec <- project_spec(spec, a, offset)
  list(
    spec = spec, matrix = fixed$x,
    terms = lapply(terms[!linear], `[[`, "info"), linear = lapply(terms[linear], `[[`, "info"),
    recipe = fixed$recipe, rows = rows
  )
}

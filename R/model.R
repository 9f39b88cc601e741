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
  y <- read_response(parts$response, context$data, context$env)
  context$rows <- length(y)
  rows <- Map(function(code, name) {
    read_row_argument(evaluate_column(code, context$data, request$env, name), name, length(y))
  }, request$rows, row_arguments)

  fixed <- fixed_design(parts$fixed, parts$response, context, args$contrasts, controls$fixed)
  priors <- fixed_priors(colnames(fixed$x) %||% character(), controls$fixed)
  terms <- read_terms(parts$terms, context)
  linear <- vapply(terms, function(term) is.null(term$spec), NA)
  for (name in names(terms)[linear]) {
    if (name %in% colnames(fixed$x)) abort("argument", "`", name, "` is both a fixed effect and a linear term. Drop one.")
    fixed$x <- cbind(fixed$x, matrix(terms[[name]]$x, dimnames = list(NULL, name)))
    priors <- Map(c, priors, terms[[name]]$prior)
  }
  offset <- fixed$offset + if (is.null(rows$offset)) numeric(length(y)) else complete_covariate(rows$offset, "offset", context$na)
  list(
    spec = list(
      offset = as.double(offset), weights = rows$weights,
      families = list(family_spec(args$family, args$control.family, y, rows)),
      fixed = c(list(names = colnames(fixed$x), x = fixed$x), priors),
      terms = unname(lapply(terms[!linear], `[[`, "spec")),
      scale.model = options_in_force$scale.model.default, normalise = !request$inla
    ),
    terms = lapply(terms[!linear], `[[`, "info"), linear = lapply(terms[linear], `[[`, "info"),
    recipe = fixed$recipe, rows = rows
  )
}

# The rows whose fitted value stays on the link scale: for inla(), those without a response or a `link`.
unlinked_rows <- function(y, link, inla) {
  if (is.null(link)) return(if (inla) which(is.na(y)))
  if (!(is.numeric(link) || all(is.na(link))) || !length(link) %in% c(1L, length(y)) || !all(link %in% c(1, NA))) {
    abort("argument", "`control.predictor$link` must be a family's number, or one such number or NA for each row.")
  }
  which(is.na(y) & is.na(link))
}

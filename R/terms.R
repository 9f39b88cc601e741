# Evaluates f() and st() calls into the engine's description of a term.
#
# R resolves what depends on R objects: indices, graphs and matrices. Every other option goes to the engine as it
# was given, and the engine refuses those that the model does not use.

# Returns one list for each term: its `spec` for the engine, and the `info` that labels its results.
read_terms <- function(calls, context) {
  terms <- name_site_terms(lapply(calls, evaluate_term, context))
  names <- vapply(terms, `[[`, "", "name")
  if (anyDuplicated(names)) {
    name <- names[anyDuplicated(names)]
    abort(
      "argument", "Two terms use `", name, "`. Copy the column, as in data$", name, "2 <- data$", name,
      ", for one of them."
    )
  }
  context$terms <- order_terms(stats::setNames(terms, names))
  context$graphs <- new.env(parent = emptyenv())
  built <- stats::setNames(list(), character())
  for (term in context$terms) {
    built[[term$name]] <- switch(term$model,
      st = interaction_term(term, context),
      copy = copy_term(term, built, context),
      indexed_term(term, context)
    )
  }
  built
}

# The options that have a value for each row.
row_options <- c("group", "replicate", "time", "variable")

# `columns` are the unnamed arguments, evaluated; `options` the named ones.
evaluate_term <- function(call, context) {
  kind <- term_function(call)
  arguments <- as.list(call)[-1L]
  roles <- argument_roles(call, kind)
  keys <- roles$keys
  unnamed <- roles$unnamed
  variables <- vapply(arguments[unnamed], index_name, "", USE.NAMES = FALSE)
  label <- paste0(kind, "(", paste(variables, collapse = ", "), ")")
  values <- lapply(arguments, evaluate_column, context$data, context$env, label)
  options <- unpack_model(stats::setNames(values[-unnamed], keys[-unnamed]), label)
  model <- if (kind == "st") "st" else options[["model"]] %||% if (is.null(options[["copy"]])) "iid" else "copy"
  if (!is.character(model) || length(model) != 1L || (kind == "f" && model %in% c("st", NA))) {
    abort("unsupported", "In ", label, ": `model` must be the name of one model, such as \"iid\".")
  }
  if (kind == "f") options$model <- NULL
  list(
    name = if (kind == "st") paste(variables, collapse = ":") else variables[1L], label = label, model = model,
    variables = variables, columns = unname(values[unnamed]), options = options,
    expressions = c(list(columns = unname(arguments[unnamed])), arguments[-unnamed][keys[-unnamed] %in% row_options])
  )
}

# The name of each argument of a term, and the positions of those that are its columns.
argument_roles <- function(call, kind) {
  arguments <- as.list(call)[-1L]
  keys <- names(arguments) %||% rep("", length(arguments))
  if (kind == "st") {
    keys[keys == ""] <- c(setdiff(c("area", "time", "type"), keys), rep("", length(keys)))[seq_len(sum(keys == ""))]
    unnamed <- match(c("area", "time"), keys)
  } else {
    unnamed <- which(keys == "")
  }
  if (anyNA(unnamed) || !length(unnamed) %in% 1:2 || any(keys[-unnamed] == "")) {
    usage <- if (kind == "st") "an area and a time" else "an index and, optionally, weights"
    abort("argument", "`", abbreviate_code(call), "` must have ", usage, ". Name its other arguments.")
  }
  check_once(keys[-unnamed], abbreviate_code(call))
  list(keys = keys, unnamed = unnamed)
}

# The model's own name and the kind of its levels, asked of the engine once.
describe_model <- function(term) {
  if (term$model == "linear") return(list(name = "linear", levels = "none"))
  key <- paste0("model ", term$model)
  if (is.null(machine[[key]])) {
    machine[[key]] <- tryCatch(engine("catalogue", list(model = term$model), 1L), lagom_error = function(e) {
      abort("unsupported", "In ", term$label, ": ", sub("^The", "the", conditionMessage(e)))
    })
  }
  machine[[key]]
}

indexed_term <- function(term, context) {
  model <- describe_model(term)
  if (model$name == "linear") return(linear_term(term, context))
  term <- with_class_graph(term)
  if (!is.null(term$options[["knots"]])) model$levels <- "knots"
  if (model$name == "spde2") model$levels <- if (is_coordinates(term$columns[[1L]])) "mesh" else "vertices"
  options <- if (model$levels == "nodes") numbered_options(model$name, term$options, term$label) else term$options
  x <- check_rows(term$columns[[1L]], term$name, context$rows)
  # Scripts often give the independent half of a BYM model its map too, which then lists its areas.
  if (model$name == "iid" && !is.null(options[["graph"]])) model$levels <- "graph"
  if (model$levels == "graph") {
    graph <- graph_of(term, x, context)
    options$graph <- if (model$name != "iid") graph_spec(graph)
  } else if (model$levels == "matrix") {
    options$Cmatrix <- symmetric_spec(options[["Cmatrix"]], term$label)
  }
  levels <- term_levels(model$levels, x, term, options, graph, context)
  options <- levels[["options"]] %||% options
  if (model$levels == "graph") options <- areal_options(model$name, options, term, graph, levels, context)
  options$extraconstr <- constraint_spec(options[["extraconstr"]], term$label)
  copies <- read_copies(term, context)
  weights <- term_weights(term, levels$index, context)
  read_here <- c(
    "values", "n", "group", "ngroup", "control.group", "replicate", "nrep", "graph.file", "cdf", "vb.correct", "debug",
    "knots"
  )
  list(
    spec = c(copies$spec, list(
      basis = levels[["basis"]],
      name = term$name, call = term$label, model = model$name, size = length(levels$id), index = levels$index,
      locations = levels$locations, weights = weights, options = options[!names(options) %in% read_here]
    )),
    info = c(copies$info, term[c("variables", "expressions")], levels[["info"]], list(
      model = model$name, levels = model$levels, id = levels$id, cdf = options[["cdf"]]
    ))
  )
}

# `kind` says where the levels come from; `graph` is read only for areas. Levels may bring the term's `basis`, its
# `options` as the engine reads them, and more `info`.
term_levels <- function(kind, x, term, options, graph, context) {
  if (!is.null(options[["n"]])) check_count(options[["n"]], "n", most = 1e7)
  values <- options[["values"]] %||% if (kind != "graph") seq_len(options[["n"]] %||% 0L)
  if (!length(values)) values <- NULL
  shared <- any(vapply(context$terms, function(other) other$model == "st" && other$variables[2L] == term$name, NA))
  levels <- switch(kind,
    labels = label_levels(x, values, term$name),
    line = line_levels(x, values %||% if (shared) shared_values(term$name, context), term$name, fill = shared),
    steps = step_levels(x, values, term$name, fill = !context$inla),
    knots = knot_levels(x, term),
    graph = if (is.null(values)) match_areas(x, graph, term$name) else positional_levels(x, values, graph$n, term$name),
    nodes = positional_levels(x, options[["values"]], options[["n"]], term$name),
    mesh = mesh_levels(term, options, context),
    points = dense_levels(term, options, context),
    vertices = vertex_levels(term, options),
    measured = measured_levels(term, x, options[["values"]], context),
    matrix = positional_levels(x, values, options$Cmatrix$size, term$name)
  )
  if (!is.null(options[["n"]]) && options[["n"]] != length(levels$id)) {
    abort(
      "argument", "In ", term$label, ": `n` is ", options[["n"]], ", but the term has ", length(levels$id), " levels."
    )
  }
  levels
}

term_weights <- function(term, index, context) {
  if (length(term$columns) < 2L) return(NULL)
  given <- read_row_argument(term$columns[[2L]], term$variables[2L], context$rows)
  complete_covariate(replace(given, is.na(index), 0), term$variables[2L], context$na)
}

linear_term <- function(term, context) {
  options <- term$options
  unknown <- setdiff(names(options), c("mean.linear", "prec.linear"))
  if (length(unknown)) abort("unsupported", "In ", term$label, ": `", unknown[1L], "` is not an option of \"linear\".")
  prior <- c(options[["mean.linear"]] %||% 0, options[["prec.linear"]] %||% 0.001)
  if (!is.numeric(prior) || length(prior) != 2L || !all(is.finite(prior)) || prior[2L] < 0) {
    abort("argument", "In ", term$label, ": `mean.linear` and `prec.linear` must be numbers, the second not negative.")
  }
  read <- function(x, name) complete_covariate(read_row_argument(x, name, context$rows), name, context$na)
  list(
    x = Reduce(`*`, Map(read, term$columns, term$variables)), prior = prior, info = term[c("variables", "expressions")]
  )
}

read_copies <- function(term, context) {
  options <- term$options
  spec <- info <- list()
  for (pair in list(c("control.group", "group"), c("ngroup", "group"), c("nrep", "replicate"))) {
    if (length(options[[pair[1L]]]) && is.null(options[[pair[2L]]])) {
      abort("argument", "In ", term$label, ": `", pair[1L], "` needs `", pair[2L], "` as well.")
    }
  }
  if (!is.null(options[["group"]])) {
    groups <- read_groups(term, context)
    spec <- list(group = groups$index, groups = length(groups$id), control.group = groups$control)
    info$groups <- groups$id
  }
  if (!is.null(options[["replicate"]])) {
    x <- check_rows(options[["replicate"]], "replicate", context$rows)
    levels <- copy_levels(x, options[["nrep"]], "replicate", ordered = FALSE)
    spec[c("replicate", "copies")] <- list(levels$index, length(levels$id))
    info$copies <- levels$id
  }
  list(spec = spec, info = info)
}

read_groups <- function(term, context) {
  options <- term$options
  control <- options[["control.group"]]
  if (length(control) && !is.list(control)) abort("argument", "In ", term$label, ": `control.group` must be a list.")
  x <- check_rows(options[["group"]], "group", context$rows)
  if (is.null(control[["graph"]])) {
    ordered <- isTRUE(tolower(control[["model"]]) %in% c("ar1", "ar", "rw1", "rw2"))
    levels <- copy_levels(x, options[["ngroup"]], "group", ordered)
  } else {
    graph <- lagom_graph(control[["graph"]])
    levels <- match_areas(x, graph, "group")
    if (!identical(as.double(options[["ngroup"]] %||% graph$n), as.double(graph$n))) {
      abort("argument", "In ", term$label, ": `ngroup` must be the size of the groups' graph, ", graph$n, ".")
    }
    control$graph <- graph_spec(graph)
  }
  c(levels, list(control = control))
}

interaction_term <- function(term, context) {
  options <- term$options
  area <- check_rows(term$columns[[1L]], term$variables[1L], context$rows)
  time <- check_rows(term$columns[[2L]], term$variables[2L], context$rows)
  if (is.numeric(options[["type"]])) options$type <- as.character(options$type)
  if (isTRUE(tolower(options[["type"]]) == "nonseparable")) options <- with_scaled_rate(options, context)
  in_space <- isTRUE(toupper(options[["type"]]) %in% c("III", "IV", "3", "4", "NONSEPARABLE"))
  graph <- graph_of(term, area, context, needed = in_space)
  variable <- term$variables[1L]
  areas <- if (is.null(graph)) label_levels(area, NULL, variable) else match_areas(area, graph, variable)
  periods <- line_levels(time, shared_values(term$variables[2L], context), term$variables[2L], fill = TRUE)
  options$graph <- if (in_space) graph_spec(graph)
  list(
    spec = list(
      name = term$name, call = term$label, model = "st", size = as.double(length(areas$id)) * length(periods$id),
      index = (periods$index - 1) * length(areas$id) + areas$index, locations = periods$locations,
      options = options[!names(options) %in% c("values", "cdf")]
    ),
    info = c(term[c("variables", "expressions")], list(
      model = "st", levels = "cells", type = options[["type"]], id = areas$id, groups = periods$id,
      cdf = options[["cdf"]]
    ))
  )
}

# An interaction and the main effect of its time have the same periods: the `values` of either.
shared_values <- function(variable, context) {
  for (term in context$terms) {
    on_time <- term$variables[if (term$model == "st") 2L else 1L] == variable
    if (on_time && !is.null(term$options[["values"]])) return(term$options[["values"]])
  }
  NULL
}

# A term's own graph, else the call's, else (for an interaction) its main effect's, else the polygons of the data.
graph_of <- function(term, index, context, needed = TRUE) {
  variable <- term$variables[1L]
  own <- term$options[["graph"]] %||% term$options[["graph.file"]]
  if (!is.null(own)) return(term_graph(own, NULL, index, variable))
  if (is.null(context$graphs[[variable]])) {
    graph <- context$graph %||% if (term$model == "st") context$terms[[variable]]$options[["graph"]]
    if (is.null(graph) && !needed) return(NULL)
    assign(variable, term_graph(graph, context$data, index, variable), envir = context$graphs)
  }
  context$graphs[[variable]]
}

graph_spec <- function(graph) list(nnbs = graph$nnbs, nbs = unlist(graph$nbs, use.names = FALSE), piece = graph$cc$id)

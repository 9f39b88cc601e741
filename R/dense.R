# Dense Gaussian processes as terms. A node is a site, or a site in one layer: a time or a variable.

# The option that gives each model's layers.
layer_options <- c(gneiting = "time", advective = "time", lmc = "variable")

# The levels of such a term, with the `options` and `info` that go with them; see term_levels().
dense_levels <- function(term, options, context) {
  model <- describe_model(term)$name
  refused <- intersect(c("values", "n"), names(options))
  if (length(refused)) {
    abort("unsupported", "In ", term$label, ": `", refused[1L], "` is not an option here. Predict new points.")
  }
  sites <- term_sites(term, context)
  if (nrow(sites$points$xy) < 2L) abort("data", "In ", term$label, ": every row is at one place, so there is no field.")
  layers <- term_layers(term, model, sites$index, context)
  nodes <- dense_nodes(sites$index, layers$value, sorted = TRUE)
  check_dense_size(c(read_copies(term, context)$spec, list(call = term$label, size = length(nodes$site))))
  info <- list(points = sites$points, layers = layers$labels, nodes = nodes[c("site", "layer")])
  info$flat <- !is.null(options[["time"]]) || !isFALSE(options[["anisotropy"]] %||% FALSE)
  if (info$flat && spans_globe(sites$points)) {
    abort("unsupported", "In ", term$label, ": the sites span too much of the globe for `time` or `anisotropy`. ",
      "Fit a region, or use an isotropic \"gp\" with `group`.")
  }
  dense <- c(node_places(model, info, sites$points, info$nodes), dense_priors(term, model, info, nodes$index, context))
  dense$stretch <- anisotropy_stretch(options[["anisotropy"]], term$label)
  if (model == "advective") dense <- c(dense, drift_start(term, dense, nodes$index, context))
  read_here <- c(
    "longlat", "nugget", "anisotropy", "prior.range", "prior.sigma", "prior.nugget",
    switch(model, gneiting = , advective = c("time", "prior.time.range"), lmc = "variable"),
    if (model == "advective") "direction"
  )
  options <- options[!names(options) %in% read_here]
  options[c("covariance", "dense")] <- list(dense_covariance(term), dense)
  list(index = nodes$index, id = seq_along(nodes$site), options = options, info = info)
}

dense_covariance <- function(term) {
  given <- term$options[["covariance"]]
  if (!is.null(given)) given <- match_choice(given, covariance_names, "covariance")
  named <- intersect(gsub("[._ ]", "", tolower(term$model)), covariance_names)
  if (length(union(named, given)) > 1L) {
    abort("argument", "In ", term$label, ": `covariance` contradicts `model`. Use `model = \"gp\"`.")
  }
  c(named, given, "exponential")[1L]
}

# Each row's layer as a number, and the `labels` of the distinct ones.
term_layers <- function(term, model, site, context) {
  option <- unname(layer_options[model])
  if (is.na(option)) return(list(value = 0 * site))
  x <- term$options[[option]] %||% abort("argument", "In ", term$label, ": \"", model, "\" needs `", option, "`.")
  name <- index_name(term$expressions[[option]])
  x <- check_rows(x, name, context$rows)
  if (!is.atomic(x) || NCOL(x) > 1L) abort("data", "`", name, "` must be a vector.")
  x <- if (option == "time") as_times(x, name) else x
  labels <- if (is.factor(x) && option == "time") factor(levels(x), levels(x)) else unique(x[!is.na(site)])
  labels <- if (is.character(labels)) sorted_labels(labels) else sort(labels)
  if (option == "time" && length(labels) < 2L) {
    abort("data", "In ", term$label, ": every row is at one time. Use `model = \"gp\"`.")
  }
  list(value = layer_values(x, option, labels, name, site), labels = labels)
}

# Dates count in days, and variables and labelled periods by their place among the `labels`.
layer_values <- function(x, option, labels, name, site) {
  absent <- which(!is.na(site) & (is.na(x) | is.infinite(unclass(x))))
  if (length(absent)) abort("data", "`", name, "` is missing or infinite in ", name_rows(absent), ". Fill it in.")
  if (option == "time" && !is.factor(labels)) {
    x <- as_times(x, name)
    if (is.factor(x) || is.numeric(x) != is.numeric(labels)) {
      abort("data", "`", name, "` must hold ", if (is.numeric(labels)) "numbers" else "dates", ", as the data did.")
    }
    return(as.double(x) / if (inherits(x, "POSIXct")) 86400 else 1)
  }
  value <- match(as_labels(x), as_labels(labels))
  lost <- which(is.na(value) & !is.na(site))
  if (length(lost)) {
    abort("data", "`", name, "` has values that the fit lacks: ", enumerate(unique(as_labels(x[lost]))), ".")
  }
  value
}

# The distinct pairs of `site` and `layer`, after the `known` ones, and each row's `index` among them.
dense_nodes <- function(site, layer, known = NULL, sorted = FALSE) {
  site <- c(known$site, site)
  layer <- c(known$layer, layer)
  key <- site + as.double(length(site)) * match(layer, layer)
  first <- which(!duplicated(key) & !is.na(site))
  if (sorted) first <- first[order(layer[first], site[first])]
  list(site = site[first], layer = layer[first], index = match(key, key[first])[seq_along(key) > length(known$site)])
}

# Where the engine finds the `nodes`, whose sites are among `points`.
node_places <- function(model, info, points, nodes) {
  xy <- if (info$flat) planar_coordinates(points, info$points) else points$xy
  places <- list(places = unname(xy[nodes$site, , drop = FALSE]), longlat = points$longlat && !info$flat)
  c(places, switch(model,
    gneiting = , advective = list(times = nodes$layer),
    lmc = list(variables = nodes$layer, names = as_labels(info$layers))
  ))
}

# The axis of new rows, and the `options` that place its nodes; see extend_axis().
extend_dense <- function(code, spec, info, context) {
  sites <- new_sites(code, spec, info, context)
  option <- unname(layer_options[info$model])
  layer <- 0 * sites$index
  if (!is.na(option)) {
    code <- info$expressions[[option]]
    layer <- layer_values(evaluate_both(code, context)$new, option, info$layers, index_name(code), sites$index)
  }
  nodes <- dense_nodes(sites$index, layer, info$nodes)
  places <- c(node_places(info$model, info, sites$points, nodes), list(fitted = length(info$id)))
  spec$options$dense[names(places)] <- places
  list(index = nodes$index, kept = info$id, size = length(nodes$site), options = spec$options)
}

# For the marginals of new `rows`, the new nodes of a dense term need not be related to each other.
points_apart <- function(rows) {
  for (k in seq_along(rows$extended$terms)) {
    fitted <- rows$extended$terms[[k]]$options[["dense"]]$fitted
    if (!is.null(fitted)) rows$extended$terms[[k]]$options$dense$joint <- fitted
  }
  rows
}

# As predictor_marginals(), from only as many points of the hyperparameters as a map needs.
rough_marginals <- function(fit, rows) {
  if (is_sampled(fit)) {
    return(with_own_seed(1L, predictor_draws(fit, min(summary_draws(fit), 500L), points_apart(rows))))
  }
  posterior <- fit$.posterior
  count <- length(posterior$weights)
  if (count <= 16L) return(predictor_marginals(fit, rows))
  times <- tabulate(findInterval((1:16 - 0.5) / 16, cumsum(posterior$weights)) + 1L, count)
  keep <- function(x) matrix(x, ncol = count)[, times > 0L, drop = FALSE]
  moments <- c("mean", "sd")
  for (part in c("nodes", "predictors")) posterior[[part]][moments] <- lapply(posterior[[part]][moments], keep)
  posterior[c("theta", "weights")] <- list(keep(posterior$theta), times[times > 0L] / 16)
  predictor_marginals(replace(fit, ".posterior", list(posterior)), rows)
}

check_dense_rows <- function(rows) {
  for (term in rows$extended$terms) if (!is.null(term$options[["dense"]]$fitted)) check_dense_size(term)
}

# The bytes are those of each entry of the precision: once in the model, and again for each thread.
check_dense_size <- function(spec) {
  dense <- spec$options[["dense"]]
  joint <- as.double(dense$joint %||% spec$size)
  copies <- (2 * (spec[["groups"]] %||% 1) - 1) * (spec[["copies"]] %||% 1)
  needed <- 1e-9 * joint * (spec$size - joint / 2) * copies * (80 + 100 * thread_count(NULL))
  limit <- options_in_force$memory.limit %||% machine_memory()
  if (needed <= limit) return(invisible())
  abort(
    "limit", "In ", spec$call, ": a dense field at ", as_labels(spec$size), " points would need about ",
    signif(needed, 2L), " GB of memory, and the limit is ", signif(limit, 2L), " GB. ",
    if (is.null(dense)) "Use" else "Predict fewer points at a time, or use",
    " the sparse `model = \"matern\"`, with `group` for time."
  )
}

# Adds `misc$gp`, which says where each node lies, and `summary.anisotropy`.
with_dense_fields <- function(fit) {
  terms <- Filter(function(info) identical(info$levels, "points"), fit$.model$terms)
  if (!length(terms)) return(fit)
  fit$misc$gp <- lapply(terms, function(info) {
    table <- data.frame(ID = info$id, info$points$xy[info$nodes$site, , drop = FALSE])
    option <- unname(layer_options[info$model])
    if (is.na(option)) return(table)
    values <- layer_values(info$layers, option, info$layers, option, 1L)
    replace(table, option, list(info$layers[match(info$nodes$layer, values)]))
  })
  fit$summary.anisotropy <- do.call(rbind, lapply(names(terms), summarise_anisotropy, fit))
  fit
}

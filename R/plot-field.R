# plot(fit, "surface"): maps of a term on coordinates, or of predictions at new points.

surface_figure <- function(fit, term = NULL, newdata = NULL, periods = NULL, which = NULL) {
  fields <- Filter(function(info) NCOL(field_sites(info)$xy) == 2L, fit$.model$terms)
  if (!length(fields)) {
    abort("argument", "The fit has no field in two dimensions, such as f(geometry, model = \"matern\").")
  }
  name <- match_choice(term %||% names(fields), names(fields), "term")
  mapped <- if (is.null(newdata)) field_on_grid(fit, name, periods) else predicted_points(fit, name, newdata, periods)
  panels <- length(mapped$labels)
  which <- choose_parts(which %||% c("mean", if (panels < 2L) "sd"), c("mean", "sd"))
  cells <- list(factor(mapped$site, seq_len(nrow(mapped$points$xy))), factor(mapped$panel, seq_len(max(panels, 1L))))
  values <- do.call(cbind, lapply(which, function(column) tapply(mapped$table[[column]], cells, mean)))
  titles <- paste0(if (is.null(newdata)) paste0(name, ": "), rep(which, each = max(panels, 1L)))
  colnames(values) <- paste0(titles, if (panels) paste0(", ", mapped$labels))
  sites <- fit$.model$terms[[name]]$points$xy
  new_surface(
    mapped$points, as.data.frame(values), shared = length(which) == 1L, sites = if (NROW(sites) <= 500L) sites
  )
}

# The sites of a term, or for one on numbered vertices those of its mesh's inner zone.
field_sites <- function(info) {
  mesh <- info$mesh
  if (!is.null(info$points) || is.null(mesh) || mesh_dimension(mesh) == 1L) return(info$points)
  inner <- if (length(mesh$segm$int$idx)) c(mesh$segm$int$idx) else seq_len(mesh$n)
  list(xy = mesh_degrees(mesh)[inner, ], longlat = mesh$manifold == "S2" || !is.null(mesh$centre))
}

# The `table` of summaries has a row for each `site` among the `points`, in each `panel`.
field_on_grid <- function(fit, name, periods) {
  info <- fit$.model$terms[[name]]
  grid <- hull_grid(field_sites(info), grid_size(info))
  if (!is.null(info$mesh)) grid$xy <- grid$xy[locate_points(info$mesh, mesh_points(info$mesh, grid$xy))$ok, ]
  if (sum(lengths(info[c("groups", "copies", "layers")]) > 0L) > 1L) {
    abort("unsupported", "Give `newdata` to map a group of one replicate.")
  }
  labels <- shown_periods(info$groups %||% info$copies %||% info$layers, periods)
  site <- rep(seq_len(nrow(grid$xy)), max(length(labels), 1L))
  panel <- rep(seq_len(max(length(labels), 1L)), each = nrow(grid$xy))
  rows <- term_rows(fit, name, grid$xy[site, ], labels[panel])
  marginals <- if (info$levels == "points") rough_marginals else predictor_marginals
  table <- summarise_predictors(marginals(fit, rows), "identity", 0.5)
  list(points = grid, site = site, panel = panel, labels = as_labels(labels), table = table)
}

predicted_points <- function(fit, name, newdata, periods) {
  info <- fit$.model$terms[[name]]
  table <- stats::predict(fit, newdata, type = "response")
  context <- new_context(fit, newdata)
  if (is.null(info$points)) abort("unsupported", "`newdata` can be mapped only for a term whose index is coordinates.")
  sites <- new_sites(info$expressions$columns[[1L]], list(), info, context)
  used <- sort(unique(sites$index))
  sites$points$xy <- sites$points$xy[used, , drop = FALSE]
  code <- Find(Negate(is.null), info$expressions[row_options])
  period <- if (!is.null(code)) evaluate_both(code, context)$new
  labels <- as_labels(shown_periods(sort(unique(period)), periods))
  panel <- if (length(labels)) match(as_labels(period), labels) else rep(1L, context$rows)
  list(points = sites$points, site = match(sites$index, used), panel = panel, labels = labels, table = table)
}

# Those of `known` that were asked for, or else up to six that are evenly spread.
shown_periods <- function(known, periods) {
  if (is.null(periods)) return(known[unique(round(seq(1, length(known), length.out = min(length(known), 6L))))])
  at <- match(as_labels(unique(periods)), as_labels(known))
  if (!length(at) || anyNA(at)) {
    abort("argument", "`periods` must be among the term's groups or replicates: ", enumerate(as_labels(known)), ".")
  }
  known[at]
}

# Each point costs a dense term the square of its nodes. Several panels are small, and need fewer.
grid_size <- function(info) {
  if (info$levels != "points") return(5000L)
  if (length(c(info$groups, info$copies))) 900 else max(min(4e5 / length(info$id), 3600), 900)
}

# A grid over the convex hull of the points, and a little beyond.
hull_grid <- function(points, count = 5000L) {
  ring <- convex_ring(points$xy, -0.02, 32L)$loc
  grid <- covering_grid(replace(points, "xy", list(ring)), count)
  following <- ring[c(2:32, 1L), ] - ring
  inside <- !points$longlat | (abs(grid$xy[, 2L]) <= 90 & abs(grid$xy[, 1L]) <= 360)
  for (k in 1:32) {
    inside <- inside & drop(sweep(grid$xy, 2L, ring[k, ]) %*% c(-following[k, 2L], following[k, 1L])) >= 0
  }
  replace(grid, "xy", list(grid$xy[inside, ]))
}

# As new_rows(), for rows that hold only this term, at the points `xy` and in these groups or replicates.
term_rows <- function(fit, name, xy, copies) {
  context <- new_context(fit, c(list(.at = xy), if (length(copies)) list(.copy = copies)))
  extend <- function(spec, info, size) {
    if (spec$name != name) return(list(spec = subset_term(spec, rep(NA_integer_, nrow(xy))), places = seq_len(size)))
    info$expressions <- list(columns = list(quote(.at)))
    info$expressions[row_options] <- list(quote(.copy))
    if (!is.null(info$mesh)) info[c("levels", "points")] <- list("mesh", field_sites(info))
    if (is.null(spec$basis) && !is.null(info$mesh)) info$points$xy <- info$points$xy[0L, ]
    extend_term(spec, info, size, context)
  }
  spec <- fit$.model$spec
  terms <- Map(extend, spec$terms, fit$.model$terms, lengths(fit$.model$layout$terms))
  rows <- join_rows(fit, context, terms, matrix(0, nrow(xy), length(spec$fixed$names)), 0, FALSE, NULL)
  rows$extended$A <- NULL
  rows
}

# Finds the areas and the periods of a fit's rows among its terms.
#
# An axis has the variable's `name`, each row's `index` into the levels `id` and, for areas with neighbours, a `graph`.

# Returns lists of `areas` and of `periods` axes, by variable. An interaction's axes come first.
map_and_time <- function(fit) {
  axes <- unlist(Map(term_axes, fit$.model$spec$terms, fit$.model$terms), recursive = FALSE, use.names = FALSE)
  axes <- as.list(axes)[order(!vapply(axes, `[[`, NA, "crossed"), vapply(axes, function(axis) is.null(axis$graph), NA))]
  names(axes) <- vapply(axes, `[[`, "", "name")
  distinct <- function(role) {
    own <- Filter(function(axis) axis$role == role, axes)
    # An interaction without spatial structure has no graph, but its main effect may.
    lapply(own[!duplicated(names(own))], function(axis) {
      Find(function(other) other$name == axis$name && !is.null(other$graph), own) %||% axis
    })
  }
  list(areas = distinct("area"), periods = distinct("period"))
}

term_axes <- function(spec, info) {
  axis <- function(role, name, index, id, graph = NULL, crossed = FALSE) {
    list(list(role = role, name = name, index = index, id = id, graph = graph, crossed = crossed))
  }
  if (info$levels == "cells") {
    cells <- split_cells(spec$index, length(info$id))
    return(c(
      axis("area", info$variables[1L], cells$area, info$id, spec$options$graph, TRUE),
      axis("period", info$variables[2L], cells$period, info$groups, crossed = TRUE)
    ))
  }
  # A walk over irregular values is a smooth of a covariate.
  timed <- info$levels == "steps" || (info$levels == "line" && !is.null(lattice_steps(spec$locations)))
  group <- if (length(info$groups)) index_name(info$expressions$group)
  c(
    if (info$levels == "graph") axis("area", info$variables[1L], spec$index, info$id, spec$options$graph),
    if (timed) axis("period", info$variables[1L], spec$index, info$id),
    switch(group_kind(spec),
      graph = axis("area", group, spec[["group"]], info$groups, spec$control.group$graph),
      steps = axis("period", group, spec[["group"]], info$groups, crossed = TRUE)
    )
  )
}

# The model's one axis in the `role` "area" or "period".
only_axis <- function(fit, role, argument) {
  axes <- map_and_time(fit)[[paste0(role, "s")]]
  if (length(axes) == 1L || isTRUE(axes[1L][[1L]]$crossed)) return(axes[[1L]])
  abort(
    "argument", "The model has ", if (length(axes)) c("several (", enumerate(names(axes)), ")") else "no",
    " terms for the ", role, ". Give the name of a column as `", argument, "`."
  )
}

# The column of `data` called `name`, where "area" and "period" also stand for the model's own.
grouping_column <- function(fit, name, data, argument) {
  if (!name %in% names(data) && name %in% c("area", "period")) {
    axis <- only_axis(fit, name, argument)
    if (identical(data, fit$.args$data) && !axis$name %in% names(data)) return(axis$id[axis$index])
    name <- axis$name
  }
  if (!name %in% names(data)) abort("argument", "`", argument, "` names \"", name, "\", which is not a column.")
  data[[name]]
}

# `by` is the names of columns, a list of vectors, or one vector. Returns each row's `index` into the sorted `groups`.
row_groups <- function(fit, by, data, rows, argument = "by") {
  if (is.character(by) && (length(by) != rows || all(by %in% names(data)))) {
    by <- sapply(by, grouping_column, fit = fit, data = data, argument = argument, simplify = FALSE)
  }
  by <- if (is.list(by)) as.list(by) else if (is.null(by)) list() else list(group = by)
  if (!all(vapply(by, function(x) is.atomic(x) && length(x) == rows && !anyNA(x), NA))) {
    abort("argument", "`", argument, "` must name columns, or give a group (not NA) for each of the ", rows, " rows.")
  }
  names(by) <- replace(names(by) %||% character(length(by)), !nzchar(names(by) %||% character(length(by))), "group")
  key <- rep(1, rows)
  for (x in rev(by)) {
    levels <- label_levels(x, NULL, argument)
    key <- (key - 1) * length(levels$id) + levels$index
    key <- match(key, sort(unique(key)))
  }
  list(index = key, groups = list2DF(lapply(by, `[`, match(seq_len(max(key)), key)), max(key)))
}

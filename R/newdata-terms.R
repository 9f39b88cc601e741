# Extends a fitted term to the levels that new rows ask for.
#
# An axis is one index of a term: its levels, groups or replicates, or an interaction's areas or periods. Extending it
# gives each new row's `index`, the new `size` and `locations`, and the places that are `kept` for the fitted levels.

# Returns the term's `spec` for the new rows, and the `places` in it of the `size` fitted nodes.
extend_term <- function(spec, info, size, context) {
  if (info$levels == "cells") return(extend_interaction(spec, info, context))
  columns <- info$expressions$columns
  kind <- if (isTRUE(as.logical(spec$options$cyclic))) "cycle" else info$levels
  levels <- switch(kind,
    mesh = extend_mesh(columns[[1L]], spec, info, context),
    points = extend_dense(columns[[1L]], spec, info, context),
    extend_axis(columns[[1L]], spec$index, info$id, kind, spec$locations, context)
  )
  groups <- extend_axis(info$expressions$group, spec[["group"]], info$groups, group_kind(spec), NULL, context)
  copies <- extend_axis(info$expressions$replicate, spec$replicate, info$copies, "labels", NULL, context)
  # A term such as BYM has several blocks of nodes on the same levels.
  blocks <- size / length(levels$kept) / length(groups$kept) / length(copies$kept)
  places <- nested_places(list(levels, list(kept = seq_len(blocks), size = blocks), groups, copies))

  spec$options <- levels[["options"]] %||% spec$options
  if (levels$size > length(info$id)) spec$options[c("extraconstr", "rankdef")] <- NULL
  spec[c("size", "index", "locations")] <- list(levels$size, levels$index, levels$locations)
  if (length(info$groups)) spec[c("group", "groups")] <- list(groups$index, groups$size)
  if (length(info$copies)) spec[c("replicate", "copies")] <- list(copies$index, copies$size)
  spec$basis <- levels[["basis"]]
  spec$weights <- new_weights(info, levels$index, context)
  list(spec = spec, places = places)
}

new_weights <- function(info, index, context) {
  if (length(info$expressions$columns) < 2L) return(NULL)
  weights <- replace(new_numbers(info$expressions$columns[[2L]], context), is.na(index), 0)
  complete_covariate(weights, info$variables[2L], context$na)
}

extend_interaction <- function(spec, info, context) {
  columns <- info$expressions$columns
  cells <- split_cells(spec$index, length(info$id))
  kind <- if (is.null(spec$options$graph)) "labels" else "graph"
  areas <- extend_axis(columns[[1L]], cells$area, info$id, kind, NULL, context)
  periods <- extend_axis(columns[[2L]], cells$period, info$groups, "line", spec$locations, context)
  spec$size <- as.double(areas$size) * periods$size
  spec$index <- (periods$index - 1) * areas$size + areas$index
  spec$locations <- periods$locations
  list(spec = spec, places = nested_places(list(areas, periods)))
}

split_cells <- function(index, areas) list(area = (index - 1) %% areas + 1, period = (index - 1) %/% areas + 1)

group_kind <- function(spec) {
  control <- spec$control.group
  if (!is.null(control[["graph"]])) return("graph")
  if (isTRUE(as.logical(control[["cyclic"]]))) return("cycle")
  if (isTRUE(control[["model"]] %in% c("ar1", "ar", "rw1", "rw2"))) "steps" else "labels"
}

# The first axis runs fastest.
nested_places <- function(axes) {
  places <- stride <- 1
  for (axis in axes) {
    places <- c(outer(places, (axis$kept - 1) * stride, `+`))
    stride <- stride * axis$size
  }
  places
}

# `fitted` is the fit's own index into its levels `id`.
extend_axis <- function(code, fitted, id, kind, locations, context) {
  if (is.null(id)) return(list(kept = 1L, size = 1L))
  if (kind == "knots") return(extend_knots(code, id, context))
  name <- index_name(code)
  values <- evaluate_both(code, context)
  x <- values$new
  if (!is.atomic(x)) abort("data", "`", name, "` in `newdata` must be a vector, not ", class(x)[1L], ".")
  axis <- list(index = known_levels(x, values$old, fitted, id), kept = seq_along(id), size = length(id))
  axis$locations <- locations
  unknown <- is.na(axis$index) & !is.na(x)
  if (!any(unknown)) return(axis)
  if (kind %in% c("line", "steps")) return(extend_line(axis, x, unknown, id, kind, name))
  labels <- as_labels(x[unknown])
  if (kind != "labels") refuse_levels(labels, id, kind, name)
  axis$index[unknown] <- length(id) + match(labels, sorted_labels(labels))
  axis$size <- length(id) + length(unique(labels))
  axis
}

# A value means what it meant in the fitted rows, since a factor may have been matched to a graph by position.
known_levels <- function(x, old, fitted, id) {
  find <- function(x, table) {
    table <- unique_labels(table)
    distinct <- unique(x)
    table$first[match(unique_labels(distinct)$labels, table$labels, incomparables = NA)][match(x, distinct)]
  }
  index <- if (length(old) == length(fitted)) fitted[find(x, old)] else rep(NA, length(x))
  by_position <- is.factor(old) && nlevels(old) == length(id) && all(as.integer(old) == fitted, na.rm = TRUE)
  if (by_position && anyNA(index)) index[is.na(index)] <- find(x[is.na(index)], levels(old))
  if (anyNA(index)) index[is.na(index)] <- find(x[is.na(index)], id)
  index
}

unique_labels <- function(x) {
  first <- which(!duplicated(x))
  list(first = first, labels = as_labels(x[first]))
}

refuse_levels <- function(labels, id, kind, name) {
  if (kind == "graph") {
    abort(
      "graph", "`", name, "` in `newdata` has areas that are not in the fit's graph: ",
      if (is.numeric(id)) c(enumerate(unique(labels)), ".") else describe_unmatched(labels, as_labels(id))
    )
  }
  abort(
    "data", "`", name, "` in `newdata` has values that are not among the term's levels: ", enumerate(unique(labels)),
    ". A ", switch(kind,
      cycle = "cyclic term", nodes = , vertices = "term with numbered nodes",
      measured = "covariate with measurement error", "term with a `Cmatrix`"
    ),
    " cannot take new ones."
  )
}

# Periods that lie between the fit's and the new ones are added too, since a forecast passes through them.
extend_line <- function(axis, x, unknown, id, kind, name) {
  old <- if (kind == "steps") seq_along(id) else axis$locations
  distinct <- unique(x[unknown])
  new <- place_on_line(distinct, id, old, name)
  step <- if (length(old) > 1L) min(diff(old)) else 1
  regular <- all(diff(old) < step * (1 + 1e-6))
  steps <- (new - old[1L]) / step
  on_lattice <- regular & abs(steps - round(steps)) < 1e-6
  if (kind == "steps" && !all(on_lattice)) {
    abort(
      "data", "`", name, "` in `newdata` has values that fall between the model's equally spaced periods: ",
      enumerate(as_labels(distinct[!on_lattice])), ". Use whole periods, or refit with a random walk."
    )
  }
  reach <- if (any(on_lattice)) range(round(steps[on_lattice]), 0, length(old) - 1)
  if (length(reach) && diff(reach) > 20 * length(old) + 1000) {
    abort("limit", "`", name, "` in `newdata` is ", as_labels(diff(reach)), " periods from the data. Check its units.")
  }
  # The engine refuses locations that nearly coincide.
  close <- 1e-5 * diff(range(old, new))
  locations <- add_locations(old, if (length(reach)) old[1L] + step * seq(reach[1L], reach[2L]), close)
  locations <- add_locations(locations, new, close)
  kept <- match(old, locations)
  index <- replace(kept[axis$index], unknown, nearest_location(new, locations)[match(x[unknown], distinct)])
  list(index = index, kept = kept, size = length(locations), locations = locations)
}

# Where new times lie, on the line that has the levels `id` at `locations`.
place_on_line <- function(x, id, locations, name) {
  if (is.character(id) || is.factor(id)) {
    times <- c(as_labels(id), as_labels(x))
    if (is.factor(x) && all(times %in% levels(x))) times <- factor(times, levels(x), ordered = is.ordered(x))
  } else {
    x <- as_times(x, name)
    if (is.numeric(x) != is.numeric(id) || is.factor(x)) {
      wanted <- if (is.numeric(id)) "numbers" else "dates"
      abort("data", "`", name, "` in `newdata` must hold ", wanted, ", as the data did.")
    }
    times <- c(id, x)
  }
  line <- line_levels(times, NULL, name)
  at <- line$locations[line$index]
  known <- at[seq_along(id)]
  at <- at[-seq_along(id)]
  if (is.unsorted(known)) {
    abort("data", "Make `", name, "` in `newdata` an ordered factor that has the fitted periods among its levels.")
  }
  if (length(id) == 1L) return(locations + at - known)
  inside <- pmin(pmax(at, known[1L]), known[length(id)])
  stats::approx(known, locations, inside)$y + (at - inside) * stats::median(diff(locations) / diff(known))
}

nearest_location <- function(x, locations) findInterval(x, (locations[-1L] + locations[-length(locations)]) / 2) + 1L

add_locations <- function(locations, new, close) {
  new <- sort(new[abs(new - locations[nearest_location(new, locations)]) > close])
  last <- -Inf
  for (k in seq_along(new)) if (new[k] - last > close) last <- new[k] else new[k] <- NA
  sort(c(locations, new))
}

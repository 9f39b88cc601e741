# What maps and trends need to know of each row: its area, its period and its weight.

# The code of the area and of the time, with the `info` of the term that each came from.
plot_axes <- function(fit, area, time) {
  terms <- fit$.model$terms
  of_kind <- function(kinds) Filter(function(info) info$levels %in% kinds, terms)
  column <- function(info, k) list(code = info$expressions$columns[[k]], info = info)
  areas <- lapply(c(of_kind("cells"), of_kind("graph"), of_kind(c("matrix", "labels"))), column, 1L)
  grouped <- Filter(function(info) !is.null(info$expressions$group), terms)
  times <- c(
    lapply(of_kind("cells"), column, 2L), lapply(grouped, function(info) list(code = info$expressions$group)),
    lapply(of_kind(c("line", "steps")), column, 1L)
  )
  area <- named_axis(area, areas, "area") %||% if (length(areas)) areas[[1L]]
  if (isFALSE(time)) return(list(area = area))
  # A walk that is irregular or constant within areas, such as one in deprivation, is not time.
  is_time <- function(axis) {
    index_name(axis$code) %in% names(map_and_time(fit)$periods) &&
      (is.null(area) || anyDuplicated(unique(data.frame(on_rows(fit, area), on_rows(fit, axis)))[[1L]]))
  }
  list(area = area, time = named_axis(time, times, "time") %||% Find(is_time, times))
}

named_axis <- function(name, known, argument) {
  if (is.null(name)) return(NULL)
  if (!is_one_text(name)) {
    abort("argument", "`", argument, "` must be the name of a column, as text.")
  }
  Find(function(axis) identical(axis$code, as.name(name)), known) %||% list(code = as.name(name))
}

on_rows <- function(fit, axis, newdata = NULL) {
  values <- evaluate_column(axis$code, newdata %||% fit$.args$data, environment(fit$.args$formula), "plot()")
  check_rows(values, index_name(axis$code), nrow(newdata) %||% length(fit$.model$spec$offset))
}

# Areas under the names that the results use, whether the data hold those or positions.
area_labels <- function(x, info) {
  labels <- as_labels(x)
  if (!isTRUE(info$levels %in% c("graph", "cells")) || all(labels %in% c(as_labels(info$id), NA))) return(labels)
  graph <- list(n = length(info$id), names = if (is.character(info$id)) info$id)
  as_labels(info$id)[match_areas(x, graph, info$variables[1L])$index]
}

row_weights <- function(fit, newdata = NULL) {
  name <- Find(function(name) !is.null(fit$.args[[name]]), c("E", "Ntrials"))
  rows <- nrow(newdata) %||% length(fit$.model$spec$offset)
  if (is.null(name)) return(rep(1, rows))
  if (is.null(newdata)) return(replace(fit$.args[[name]], is.na(fit$.args[[name]]), 1))
  code <- fit$.request$rows[[name]]
  # Risks can be predicted without expected counts.
  given <- if (is.language(code) && all(all.vars(code) %in% names(newdata))) eval(code, newdata, fit$.request$env)
  if (is.numeric(given) && length(given) == rows && !anyNA(given)) given else rep(1, rows)
}

# The weighted mean of the rows of `values` in each of the cells 1, 2, ...
cell_means <- function(values, cell, weights) {
  weights <- pmax(weights, 1e-12)
  rowsum(values * weights, cell) / rowsum(weights, cell)[, 1L]
}

# Joint draws of each cell's weighted mean, over the chosen `rows`.
cell_draws <- function(fit, newdata, rows, cell, draws) {
  weights <- row_weights(fit, newdata)[rows]
  if (inherits(fit, "lagom_clusters")) return(cell_means(stats::predict(fit, "draws", rows), cell, weights))
  in_batches(fit, draws, length(rows), function(n) cell_means(response_draws(fit, newdata, rows, n), cell, weights))
}

response_draws <- function(fit, newdata, rows, draws) {
  if (!is.null(newdata)) return(stats::predict(fit, newdata[rows, , drop = FALSE], type = "response", draws = draws))
  inverse_link(joint_draws(fit, draws, rows)$latent, row_links(fit)[rows])
}

is_relative_risk <- function(fit) all(fit$.model$links == "log") && !is.null(fit$.args$E)

fitted_label <- function(fit) if (is_relative_risk(fit)) "Relative risk" else "Fitted value"

check_plot_newdata <- function(newdata) {
  if (!is.null(newdata) && !(is.data.frame(newdata) && nrow(newdata))) {
    abort("argument", "`newdata` must be a data frame with rows.")
  }
}

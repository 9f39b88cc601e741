# The two sides of a stack. A table has `data`, a list of vectors and matrices with `nrow` rows each, and an `index`
# that lists the rows of each tag.

# Without `rows`, the longest variable sets their number.
stack_table <- function(x, rows, argument, tag) {
  if (!is.list(x) || !length(x)) abort("argument", "`", argument, "` must be a named list or a data frame.")
  unpack <- function(k) if (is.data.frame(x[[k]])) as.list(x[[k]]) else as.list(x)[k]
  if (any(vapply(x, is_compound_response, NA))) {
    abort("unsupported", "`", argument, "` holds a compound response. Stack its columns and join them in the formula.")
  }
  columns <- do.call(c, lapply(seq_along(x), unpack))
  if (!all(nzchar(names(columns) %||% "")) || anyDuplicated(names(columns))) {
    abort("argument", "Each variable in `", argument, "` needs a name of its own.")
  }
  rows <- rows %||% max(vapply(columns, NROW, 0L))
  data <- Map(stack_variable, columns, sprintf("`%s` in `%s`", names(columns), argument), rows)
  list(data = data, nrow = rows, index = stats::setNames(list(seq_len(rows)), tag))
}

stack_variable <- function(x, label, rows) {
  if (inherits(x, "Matrix")) x <- as.matrix(x)
  if (!is.atomic(x) || is.null(x) || length(dim(x)) > 2L) abort("argument", label, " must be a vector or a matrix.")
  if (!NROW(x) %in% c(1L, rows)) abort("data", label, " has ", NROW(x), " rows, but `A` calls for ", rows, ".")
  if (NCOL(x) == 1L) dim(x) <- NULL
  take_rows(x, rep_len(seq_len(NROW(x)), rows))
}

take_rows <- function(x, rows) if (is.matrix(x)) unname(x[rows, , drop = FALSE]) else unname(x[rows])

bind_tables <- function(tables) {
  tables <- unname(tables)
  counts <- vapply(tables, `[[`, 0L, "nrow")
  names <- unique(unlist(lapply(tables, function(table) names(table$data))))
  bind <- function(name) bind_variable(lapply(tables, function(table) table$data[[name]]), counts, name)
  index <- Map(function(table, before) lapply(table$index, `+`, before), tables, cumsum(counts) - counts)
  list(data = lapply(stats::setNames(nm = names), bind), nrow = sum(counts), index = do.call(c, index))
}

# A part that is absent, or a vector of NA, takes the shape and class of the others.
bind_variable <- function(parts, counts, name) {
  blank <- vapply(parts, function(x) is.null(x) || (is.logical(x) && !is.matrix(x) && all(is.na(x))), NA)
  if (all(blank)) return(rep(NA, sum(counts)))
  model <- parts[!blank][[1L]]
  parts[blank] <- lapply(counts[blank], function(n) take_rows(model, rep(NA_integer_, n)))
  if (any(vapply(parts, NCOL, 0L) != NCOL(model)) || any(vapply(parts, is_text, NA) != is_text(model))) {
    abort("data", "`", name, "` differs in type or in its number of columns between the parts of the stack.")
  }
  if (any(vapply(parts, is.factor, NA))) parts <- lapply(parts, as.factor)
  do.call(if (is.matrix(model)) rbind else c, parts)
}

first_equal_rows <- function(columns) {
  class <- rep(1, NROW(columns[[1L]]))
  for (x in columns) {
    for (k in seq_len(NCOL(x))) {
      values <- if (is.matrix(x)) x[, k] else x
      joint <- (class - 1) * length(class) + match(values, values)
      class <- match(joint, joint)
    }
  }
  class
}

# Walks on equally spaced `knots`, between which the effect is interpolated. Each row has its own row of a basis.

knot_levels <- function(x, term) {
  options <- term$options
  clash <- intersect(c("values", "n", "cyclic"), names(options))
  if (!tolower(term$model) %in% c("rw1", "rw2") || length(clash)) {
    abort("argument", "In ", term$label, ": `knots` is for \"rw1\" and \"rw2\", without `values`, `n` or `cyclic`.")
  }
  check_count(options[["knots"]], "knots", least = 3L, most = 1e4)
  x <- as_numbers(x, term$name)
  ends <- if (!all(is.na(x))) range(x, na.rm = TRUE)
  if (any(is.infinite(x)) || !isTRUE(ends[2L] > ends[1L])) {
    abort("data", "`", term$name, "` must hold finite numbers, not all the same, to be spanned by `knots`.")
  }
  id <- seq(ends[1L], ends[2L], length.out = options[["knots"]])
  c(knot_basis(knot_places(x, id), length(id)), list(id = id))
}

knot_places <- function(x, id) 1 + round((length(id) - 1) * (x - id[1L]) / (id[length(id)] - id[1L]), 9L)

# The axis for new rows, with as many more knots at either end as they need.
extend_knots <- function(code, id, context) {
  places <- knot_places(new_numbers(code, context), id)
  ends <- c(floor(min(places, 1, na.rm = TRUE)), ceiling(max(places, length(id), na.rm = TRUE)))
  if (diff(ends) > 5 * length(id)) {
    abort("limit", "`", index_name(code), "` in `newdata` is too far from the fitted values. Check its units.")
  }
  size <- diff(ends) + 1
  c(knot_basis(places - ends[1L] + 1, size), list(kept = seq_along(id) - ends[1L] + 1, size = size))
}

knot_basis <- function(places, size) {
  rows <- which(!is.na(places))
  below <- pmin(floor(places[rows]), size - 1)
  share <- places[rows] - below
  list(
    index = replace(seq_along(places), is.na(places), NA), locations = seq_len(size),
    basis = list(i = c(rows, rows), j = c(below, below + 1), x = c(1 - share, share), rows = length(places))
  )
}

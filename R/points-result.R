# What the fits of lagom_points() share: retained draws, criteria, and partitions that do not depend on labels.

# Evenly spaced positions of the draws from which surfaces are made.
retained_draws <- function(stored, cells) spaced_positions(stored, max(min(4e6 / cells, 1000), 100))

spaced_positions <- function(size, most) unique(round(seq(1, size, length.out = min(size, most))))

# A data frame with a row for each item of the `kept` draws, which may differ in their numbers of items.
ragged_draws <- function(store, kept, columns) {
  items <- if (is.matrix(store)) lapply(kept, function(k) store[, k]) else store[kept]
  values <- matrix(as.double(unlist(items)), ncol = length(columns), byrow = TRUE, dimnames = list(NULL, columns))
  data.frame(draw = rep(seq_along(kept), lengths(items) / length(columns)), values)
}

# The posterior of each row of `counts`.
number_table <- function(counts, types) {
  tables <- lapply(seq_along(types), function(k) {
    number <- seq(min(counts[k, ]), max(counts[k, ]))
    data.frame(type = types[k], number, probability = tabulate(counts[k, ] - number[1L] + 1L) / ncol(counts))
  })
  do.call(rbind, tables)
}

# Adds the risks and the criteria, from draws of the rate in each cell.
with_sampled_risks <- function(fit, rates) {
  layout <- fit$.layout
  fit$summary.fitted.values <- summarise_draws(rates / layout$average, c(0.025, 0.5, 0.975))
  used <- layout$exposure > 0
  count <- layout$count[used]
  log_likelihood <- function(means) {
    values <- -as.matrix(means)
    some <- count > 0
    values[some, ] <- values[some, ] + count[some] * log(pmax(-values[some, ], 1e-300)) - lgamma(count[some] + 1)
    values
  }
  means <- rates[used, , drop = FALSE] * layout$exposure[used]
  values <- log_likelihood(means)
  middle <- rowMeans(values)
  up <- exp(pmax(pmin(values - middle, 300), -300))
  down <- rowMeans(1 / up)
  pointwise <- matrix(NA_real_, length(used), 5L)
  pointwise[used, ] <- cbind(
    middle, rowSums((values - middle)^2) / (ncol(values) - 1), middle + log(rowMeans(up)), middle - log(down),
    down^2 / rowMeans(1 / up^2)
  )
  run <- list(pointwise = pointwise, trace = list(deviance = -2 * colSums(values)))
  plug_in <- replace(pointwise[, 1L], used, log_likelihood(rowMeans(means)))
  replace(fit, c("dic", "waic", "cpo"), sampled_criteria(run, plug_in))
}

# Of up to 40 partitions, the column that disagrees with the others about the fewest pairs (Binder's loss).
# The label zero is the background, whose members are each alone.
typical_draw <- function(labels) {
  tried <- spaced_positions(ncol(labels), 40L)
  labels <- labels[, tried, drop = FALSE]
  base <- max(labels) + 1
  shared <- function(a, b) {
    keys <- (labels[, a] + base * labels[, b])[labels[, a] > 0 & labels[, b] > 0]
    sum(choose(tabulate(match(keys, keys)), 2))
  }
  pairs <- which(upper.tri(diag(ncol(labels)), diag = TRUE), arr.ind = TRUE)
  agreed <- diag(ncol(labels))
  agreed[pairs] <- agreed[pairs[, 2:1]] <- mapply(shared, pairs[, 1L], pairs[, 2L])
  tried[which.min(diag(agreed) - 2 * rowMeans(agreed))]
}

# Numbers the clusters from the largest, and keeps zero.
labels_by_size <- function(labels) {
  distinct <- unique(labels[labels > 0])
  sizes <- tabulate(match(labels, distinct), length(distinct))
  match(labels, distinct[order(-sizes)], nomatch = 0L)
}

# The probability that each two observations have one label, other than zero.
together_matrix <- function(labels, names) {
  if (nrow(labels) > 5000L) abort("limit", "`type = \"together\"` is for at most 5,000 points.")
  member <- which(labels > 0, arr.ind = TRUE)
  keys <- labels[member] + (max(labels) + 1) * member[, 2L]
  groups <- Matrix::sparseMatrix(member[, 1L], match(keys, keys), x = 1, dims = c(nrow(labels), max(length(keys), 1L)))
  together <- as.matrix(Matrix::tcrossprod(groups)) / ncol(labels)
  diag(together) <- 1
  `dimnames<-`(together, list(names, names))
}

# Places for `counts` events in each cell, uniform in its part of the window.
scatter_counts <- function(layout, counts) {
  grid <- layout$grid
  cell <- rep(seq_along(counts), counts) - 1L
  own <- cell %% nrow(grid$xy) + 1L
  xy <- grid$centroid[own, , drop = FALSE]
  left <- seq_along(own)
  # A sliver of a cell may keep its centroid.
  for (attempt in 1:50) {
    if (!length(left)) break
    tried <- grid$xy[own[left], , drop = FALSE] + box_uniform(rbind(-grid$step, grid$step) / 2, length(left))
    inside <- window_contains(layout$window, tried)
    xy[left[inside], ] <- tried[inside, ]
    left <- left[!inside]
  }
  period <- cell %/% nrow(grid$xy) + stats::runif(length(cell))
  list(xy = xy, times = if (!is.null(layout$breaks)) layout$breaks[1L] + period_length(layout) * period)
}

# The geometry of a window (see pattern.R): what it contains, uniform draws, and quadrature.

# A row for each edge: x and y of its start, then of its end.
window_edges <- function(window) do.call(rbind, lapply(window$rings, ring_edges))

# The boundary as one path, with rows of NA between its rings.
window_outline <- function(window) do.call(rbind, lapply(window$rings, function(ring) rbind(ring, ring[1L, ], NA)))

# The boundary counts as inside.
window_contains <- function(window, xy) {
  slack <- (if (window$rectangle) 1e-9 else 1e-6) * max(diff(window$box))
  inside <- rowSums(sweep(xy, 2L, window$box[1L, ] - slack) >= 0 & sweep(xy, 2L, window$box[2L, ] + slack) <= 0) == 2L
  if (window$rectangle || !any(inside)) return(inside)
  # Each edge meets only the points that are level with it.
  edges <- window_edges(window)
  sorted <- order(xy[, 2L])
  first <- findInterval(pmin(edges[, 2L], edges[, 4L]) - slack, xy[sorted, 2L])
  counts <- findInterval(pmax(edges[, 2L], edges[, 4L]) + slack, xy[sorted, 2L]) - first
  point <- sorted[sequence(counts, first + 1L)]
  edges <- edges[rep(seq_along(counts), counts), , drop = FALSE]
  x <- xy[point, 1L]
  y <- xy[point, 2L]
  crosses <- (edges[, 2L] > y) != (edges[, 4L] > y) &
    x < edges[, 1L] + (y - edges[, 2L]) / (edges[, 4L] - edges[, 2L]) * (edges[, 3L] - edges[, 1L])
  touches <- edge_distance(edges, x, y) <= slack
  tabulate(point[crosses], nrow(xy)) %% 2L == 1L | tabulate(point[touches], nrow(xy)) > 0L
}

edge_distance <- function(edges, x, y) {
  dx <- edges[, 3L] - edges[, 1L]
  dy <- edges[, 4L] - edges[, 2L]
  x <- x - edges[, 1L]
  y <- y - edges[, 2L]
  along <- pmin(pmax((x * dx + y * dy) / pmax(dx^2 + dy^2, .Machine$double.xmin), 0), 1)
  sqrt((x - along * dx)^2 + (y - along * dy)^2)
}

# From each point to the boundary.
window_border_distance <- function(window, xy) {
  edges <- window_edges(window)
  if (nrow(edges) > nrow(xy)) {
    return(vapply(seq_len(nrow(xy)), function(i) min(edge_distance(edges, xy[i, 1L], xy[i, 2L])), 0))
  }
  nearer <- function(least, k) pmin(least, edge_distance(edges[k, , drop = FALSE], xy[, 1L], xy[, 2L]))
  Reduce(nearer, seq_len(nrow(edges)), Inf)
}

box_uniform <- function(box, n) {
  cbind(x = stats::runif(n, box[1L, 1L], box[2L, 1L]), y = stats::runif(n, box[1L, 2L], box[2L, 2L]))
}

# `n` independent uniform points.
window_uniform <- function(window, n) {
  if (window$rectangle) return(box_uniform(window$box, n))
  xy <- box_uniform(window$box, 0L)
  while (nrow(xy) < n) {
    more <- box_uniform(window$box, min(10 + ceiling(1.2 * (n - nrow(xy)) * prod(diff(window$box)) / window$area), 1e6))
    xy <- rbind(xy, more[window_contains(window, more), , drop = FALSE])
  }
  xy[seq_len(n), , drop = FALSE]
}

# Quadrature on a regular grid. `cells` is about how many should meet the window, or the numbers across and up.
# Returns the grid's `size`, `step`, `breaks` and `axes` (mid points) and the matrix `share` of each cell in the window;
# then, for the cells that meet it, their `index` in that matrix, middle `xy`, and the exact `area` and `centroid` of
# the part inside.
window_grid <- function(window, cells = 4096L) {
  spans <- c(diff(window$box))
  side <- sqrt(max(window$area, prod(spans) / 50) / cells[1L])
  size <- as.integer(if (length(cells) == 2L) cells else pmax(round(spans / side), 1))
  step <- spans / size
  breaks <- lapply(1:2, function(j) window$box[1L, j] + step[j] * (0:size[j]))
  axes <- lapply(1:2, function(j) breaks[[j]][-1L] - step[j] / 2)
  edges <- sweep(sweep(window_edges(window), 2L, window$box[1L, c(1L, 2L, 1L, 2L)]), 2L, c(step, step), "/")
  moments <- cell_moments(edges, size)
  index <- which(moments$area > 1e-9)
  at <- arrayInd(index, size)
  xy <- cbind(x = axes[[1L]][at[, 1L]], y = axes[[2L]][at[, 2L]])
  within <- cbind(moments$x[index], moments$y[index]) / moments$area[index] - 0.5
  list(
    size = size, step = step, breaks = breaks, axes = axes, share = moments$area, index = index, xy = xy,
    area = moments$area[index] * prod(step), centroid = xy + sweep(within, 2L, step, "*")
  )
}

# The area and first moments of a polygon in each unit cell, by Green's theorem. A piece of boundary within one cell
# counts for the part of that cell to its left, and for the whole width of the cells further left.
cell_moments <- function(edges, size) {
  cuts <- lapply(1:2, function(j) {
    first <- floor(pmin(edges[, j], edges[, j + 2L]))
    counts <- pmax(ceiling(pmax(edges[, j], edges[, j + 2L])) - first - 1, 0)
    edge <- rep(seq_along(counts), counts)
    cbind(edge, (sequence(counts, first + 1) - edges[edge, j]) / (edges[edge, j + 2L] - edges[edge, j]))
  })
  cuts <- rbind(cuts[[1L]], cuts[[2L]], cbind(seq_len(nrow(edges)), 0), cbind(seq_len(nrow(edges)), 1))
  cuts <- cuts[order(cuts[, 1L], cuts[, 2L]), ]
  places <- edges[cuts[, 1L], 1:2] * (1 - cuts[, 2L]) + edges[cuts[, 1L], 3:4] * cuts[, 2L]
  starts <- which(diff(cuts[, 1L]) == 0)
  middle <- (places[starts + 1L, , drop = FALSE] + places[starts, , drop = FALSE]) / 2
  dx <- diff(places[, 1L])[starts]
  dy <- diff(places[, 2L])[starts]
  corner <- pmax(pmin(floor(middle), rep(size - 1, each = nrow(middle))), 0)
  x <- middle[, 1L] - corner[, 1L]
  y <- middle[, 2L] - corner[, 2L]
  cell <- 1 + corner[, 1L] + size[1L] * corner[, 2L]
  total <- function(values) replace(matrix(0, size[1L], size[2L]), sort(unique(cell)), rowsum(values, cell))
  moment <- function(own, whole) {
    whole <- total(whole)
    total(own) + rep(colSums(whole), each = size[1L]) - c(apply(whole, 2L, cumsum))
  }
  list(
    area = moment(x * dy, dy), x = moment((x^2 + dx^2 / 12) * dy / 2, dy / 2),
    y = moment((x * y + dx * dy / 12) * dy, y * dy)
  )
}

# Each point's position among the cells of `grid` that meet the window. A point on the boundary may fall in an empty
# cell, and goes to the nearest.
grid_position <- function(grid, xy) {
  along <- function(j) findInterval(xy[, j], grid$breaks[[j]], all.inside = TRUE)
  found <- match(along(1L) + grid$size[1L] * (along(2L) - 1L), grid$index)
  for (i in which(is.na(found))) found[i] <- which.min(colSums((t(grid$xy) - xy[i, ])^2))
  found
}

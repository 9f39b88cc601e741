# Windows that move over a plane or along a line, and the variance of means that they give.

# The step of each column of `xy` if its rows fill much of a regular grid; otherwise zeros.
grid_steps <- function(xy) {
  if (ncol(xy) == 2L) return(grid_cell(xy) %||% c(0, 0))
  gaps <- diff(sort(unique(xy[, 1L])))
  steps <- gaps / min(gaps, Inf)
  if (length(gaps) && all(abs(steps - round(steps)) < 1e-6) && mean(steps) < 5) min(gaps) else 0
}

# The region that the sites stand for: its `box`, `area`, and a `window` (see pattern.R) unless it fills the box.
site_domain <- function(xy, window = NULL) {
  steps <- if (is.null(window)) grid_steps(xy) else c(0, 0)
  box <- window$box %||% (apply(xy, 2L, range) + outer(c(-0.5, 0.5), steps))
  area <- prod(diff(box))
  if (area == 0) abort("data", "The sites lie on a line, but this needs them spread over a plane.")
  if (is.null(window) && ncol(xy) == 2L) {
    window <- new_window(window_rings("hull", list(xy = xy)))
    if (window$area > 0.8 * prod(diff(window$box))) window <- NULL
  }
  if (!is.null(window)) area <- window$area
  if (all(steps > 0)) area <- nrow(unique(xy)) * prod(steps)
  list(box = box, steps = steps, area = area, window = if (!isTRUE(window$rectangle)) window)
}

site_spacing <- function(xy, domain = site_domain(xy)) (domain$area / nrow(xy))^(1 / ncol(xy))

# In sites, the side of a window is the root of the domain's side.
usual_block <- function(xy, domain = site_domain(xy)) {
  side <- nrow(xy)^(1 / 4)
  site_spacing(xy, domain) * if (all(domain$steps > 0)) max(floor(side), 2) else 1.1 * side
}

# The least error in a mean's variance, for a series with the correlation `rho` from step to step.
usual_time_block <- function(rho, periods, disjoint = FALSE) {
  rho <- min(abs(rho), 0.99)
  round((2 * rho / (1 - rho^2))^(2 / 3) * (if (disjoint) periods else 1.5 * periods)^(1 / 3))
}

# Windows with the sides `size`, on the `origins` of each axis; `kept` are those within the domain, and `share` is the
# part of it that one covers. Without `overlap`, they move by one step of a grid, or by a fifth of their side.
site_windows <- function(xy, block, domain = site_domain(xy), overlap = NULL) {
  gridded <- all(domain$steps > 0)
  whole <- function(x) if (gridded) pmax(round(x / domain$steps), 1) * domain$steps else x
  size <- whole(rep_len(block, ncol(xy)))
  room <- c(diff(domain$box)) - size
  share <- prod(size) / domain$area
  if (any(room < 0) || share > 0.5) {
    abort(
      "data", "Windows of side ", signif(block[1L], 3L), " cover over half of the data. Shorten `block` or the lags."
    )
  }
  step <- if (!is.null(overlap)) size * (1 - overlap) else if (gridded) domain$steps else size / 5
  step <- whole(pmax(step, room / if (ncol(xy) == 1L) 1e6 else 300))
  origins <- lapply(seq_along(size), function(j) {
    count <- floor(room[j] / step[j] + 1e-9)
    domain$box[1L, j] + (if (gridded) 0 else (room[j] - count * step[j]) / 2) + step[j] * (0:count)
  })
  corners <- as.matrix(expand.grid(origins))
  kept <- rep(TRUE, nrow(corners))
  for (inset in if (!is.null(domain$window)) list(c(0.1, 0.1), c(0.1, 0.9), c(0.9, 0.1), c(0.9, 0.9))) {
    kept <- kept & window_contains(domain$window, sweep(corners, 2L, inset * size, "+"))
  }
  list(origins = origins, size = size, corners = corners[kept, , drop = FALSE], kept = kept, share = share)
}

time_windows <- function(periods, block) site_windows(matrix(seq_len(periods)), block)

# Terms are parts of means: each adds `value` to the sum of its `moment`, and `count` to the number summed. It belongs
# to the windows that hold its whole box, from `low` to `high`.
pair_terms <- function(pairs, xy) {
  ends <- lapply(pairs[c("i", "j")], function(sites) xy[sites, , drop = FALSE])
  list(
    moment = pairs$moment, value = pairs$value, count = rep(1, nrow(pairs)), low = pmin(ends$i, ends$j),
    high = pmax(ends$i, ends$j)
  )
}

# Sums of `values` as a matrix of windows by moments. A term's windows are a rectangle of origins, so it is entered at
# the corners of that, and running sums do the rest.
window_sums <- function(terms, windows, values, moments = max(terms$moment)) {
  sizes <- c(lengths(windows$origins), 1L)[1:2]
  ends <- lapply(1:2, function(j) {
    if (j > length(windows$size)) return(cbind(rep(0L, length(values)), 1L))
    at <- windows$origins[[j]]
    cbind(findInterval(terms$high[, j] - windows$size[j], at, left.open = TRUE), findInterval(terms$low[, j], at))
  })
  inside <- ends[[1L]][, 1L] < ends[[1L]][, 2L] & ends[[2L]][, 1L] < ends[[2L]][, 2L]
  cell <- 1 + ends[[1L]][inside, c(1L, 2L, 1L, 2L)] +
    (sizes[1L] + 1) * (ends[[2L]][inside, c(1L, 1L, 2L, 2L)] + (sizes[2L] + 1) * (terms$moment[inside] - 1))
  sums <- array(0, c(sizes + 1L, moments))
  if (any(inside)) sums[sort(unique(c(cell)))] <- rowsum(c(outer(values[inside], c(1, -1, -1, 1))), c(cell))
  sums[] <- apply(matrix(sums, sizes[1L] + 1L), 2L, cumsum)
  for (k in seq_len(sizes[2L])[-1L]) sums[, k, ] <- sums[, k, ] + sums[, k - 1L, ]
  matrix(sums[seq_len(sizes[1L]), seq_len(sizes[2L]), ], prod(sizes))[windows$kept, , drop = FALSE]
}

term_means <- function(terms) c(rowsum(terms$value, terms$moment) / rowsum(terms$count, terms$moment))

# The windows' `means` and `counts`, their covariance `spread`, and the `variance` of the whole domain's means.
window_moments <- function(terms, windows) {
  counts <- window_sums(terms, windows, terms$count)
  full <- rowSums(counts < 0.5) == 0
  if (sum(full) < max(ncol(counts) + 1L, 0.1 * length(full))) {
    abort(
      "data", "Only ", sum(full), " of ", length(full), " windows have pairs at every lag, which is too few. ",
      "Use shorter or fewer lags, or another `block`."
    )
  }
  means <- (window_sums(terms, windows, terms$value) / counts)[full, , drop = FALSE]
  spread <- scatter(means)
  list(means = means, counts = counts[full, , drop = FALSE], spread = spread, variance = spread * window_scale(windows))
}

scatter <- function(rows) crossprod(sweep(rows, 2L, colMeans(rows))) / nrow(rows)

window_scale <- function(windows) windows$share / (1 - windows$share)

# The Cholesky factor of a covariance matrix, or NULL if it is singular to working precision.
stable_root <- function(variance) {
  root <- if (all(is.finite(variance))) tryCatch(chol(variance), error = function(e) NULL)
  if (!is.null(root) && all(diag(root)^2 > 1e-9 * diag(variance))) root
}

# One replicate of the block bootstrap: each tile of the domain takes the sites of a window drawn at random. Returns
# their `rows` and new places `xy`. `members` are the rows in each window.
tile_windows <- function(xy, windows, domain, members) {
  axes <- lapply(seq_along(windows$size), function(j) {
    seq(domain$box[1L, j], domain$box[2L, j] - 1e-9 * windows$size[j], windows$size[j])
  })
  tiles <- as.matrix(expand.grid(axes))
  drawn <- sample.int(length(members), nrow(tiles), replace = TRUE)
  rows <- unlist(members[drawn])
  shift <- tiles - windows$corners[drawn, , drop = FALSE]
  moved <- xy[rows, , drop = FALSE] + shift[rep(seq_along(drawn), lengths(members)[drawn]), , drop = FALSE]
  inside <- colSums(t(moved) > domain$box[2L, ]) == 0
  if (!is.null(domain$window)) inside <- inside & window_contains(domain$window, moved)
  list(rows = rows[inside], xy = moved[inside, , drop = FALSE])
}

window_members <- function(xy, windows) {
  if (!nrow(windows$corners)) abort("data", "No window fits inside the region of the sites. Shorten `block`.")
  if (nrow(windows$corners) * windows$share * nrow(xy) > 2e8) {
    abort("limit", "There are too many windows. Lower `overlap`.")
  }
  order <- order(xy[, 1L])
  first <- findInterval(windows$corners[, 1L], xy[order, 1L], left.open = TRUE)
  last <- findInterval(windows$corners[, 1L] + windows$size[1L], xy[order, 1L])
  lapply(seq_along(first), function(k) {
    rows <- order[first[k] + seq_len(last[k] - first[k])]
    across <- if (ncol(xy) == 2L) xy[rows, 2L] - windows$corners[k, 2L]
    sort(if (is.null(across)) rows else rows[across >= 0 & across <= windows$size[2L]])
  })
}

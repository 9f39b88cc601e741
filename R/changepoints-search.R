# Searches the seasons' coefficients for shifts in mean.

# `seasons` is the fit's table of them, and `persistence` is `1 - sum(gamma)` in the treated group.
search_seasons <- function(table, seasons, penalty, persistence) {
  parts <- split(table, factor(table$group, unique(table$group)))
  common <- Reduce(intersect, lapply(parts, `[[`, "season"))
  if (length(common) < 4L) {
    abort(
      "data", "A change needs 4 seasons with data in every group, but there are ", length(common), ". Shorten `season`."
    )
  }
  found <- lapply(c("0", "1"), function(k) {
    column <- function(name) {
      vapply(parts, function(part) part[[name]][match(common, part$season)], numeric(length(common)))
    }
    b <- column(paste0("b", k))
    estimate <- if (ncol(b) == 2L) b[, 2L] - b[, 1L] else without_cycle(b[, 1L], seasons$cycle[common])
    series <- data.frame(
      series = paste0(if (ncol(b) == 2L) "d" else "b", k), season = common, start = seasons$start[common],
      estimate = estimate, sd = sqrt(rowSums(column(paste0("noise", k))^2))
    )
    segment_series(series, penalty %||% (3 * log(length(common))), persistence)
  })
  lapply(c(changes = "changes", series = "series"), function(name) do.call(rbind, lapply(found, `[[`, name)))
}

without_cycle <- function(x, cycle) {
  if (is.null(cycle) || min(table(cycle)) < 2L) x else x - stats::ave(x, cycle) + mean(x)
}

segment_series <- function(series, penalty, persistence) {
  # A season with few values has wild coefficients, and must not pass for a change.
  weights <- pmax(series$sd, stats::mad(diff(series$estimate)) / sqrt(2))^-2
  first <- pelt_changes(series$estimate, weights, penalty)
  segment <- findInterval(seq_len(nrow(series)), first) + 1L
  sizes <- c(rowsum(weights, segment))
  series$segment <- (c(rowsum(weights * series$estimate, segment)) / sizes)[segment]
  changes <- series[first, c("series", "season", "start")]
  changes$shift <- series$segment[first] - series$segment[first - 1L]
  changes$sd <- sqrt(1 / sizes[-1L] + 1 / sizes[-length(sizes)])
  changes$effect <- changes$shift / persistence
  list(changes = `rownames<-`(changes, NULL), series = series)
}

# The first position of every segment but the first, in the partition with the least penalised, weighted squares.
pelt_changes <- function(x, weights, penalty, shortest = 2L) {
  sums <- c(0, cumsum(weights * (x - stats::median(x))))
  sizes <- c(0, cumsum(weights))
  # Entry `s` concerns the values before position `s`. The sum of the squares themselves is the same for every
  # partition.
  best <- c(0, rep(Inf, length(x)))
  from <- integer(length(best))
  expires <- rep(Inf, length(best))
  starts <- integer()
  for (end in seq(shortest + 1L, length(best))) {
    starts <- c(starts[expires[starts] > end], end - shortest)
    costs <- best[starts] - (sums[end] - sums[starts])^2 / (sizes[end] - sizes[starts])
    best[end] <- min(costs) + penalty
    from[end] <- starts[which.min(costs)]
    # A start that is beaten here stays beaten, once `end` can itself start a segment.
    beaten <- starts[costs > best[end]]
    expires[beaten] <- pmin(expires[beaten], end + shortest)
  }
  first <- from[length(best)]
  while (first[1L] > 1L) first <- c(from[first[1L]], first)
  first[-1L]
}

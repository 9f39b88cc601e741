# The one test behind lagom_test(): whether contrasts of second-order moments are zero.

# A `design` holds the moments' `estimate`; `contrast`, which turns them into named contrasts; `variance`, which gives
# their covariance for a size of block; the usual `block`; the `method`'s name; and any further `fields` of the result.
# The first of `blocks` is reported, and the others show how much it matters.
contrast_test <- function(design, blocks = NULL) {
  contrasts <- design$contrast(design$estimate)
  if (!all(is.finite(contrasts))) abort("data", "A covariance that the contrasts divide by is zero. Use shorter lags.")
  slopes <- contrast_slopes(design$contrast, design$estimate)
  at_block <- function(block) {
    variance <- design$variance(block)
    found <- wald_statistic(contrasts, slopes %*% variance %*% t(slopes))
    c(found, list(block = block, windows = attr(variance, "windows")))
  }
  tried <- blocks %||% unique((design$round %||% identity)(design$block * c(1, 0.75, 1.5)))
  optional <- function(block) tryCatch(at_block(block), lagom_error = function(e) NULL)
  main <- at_block(tried[1L])
  found <- c(list(main), Filter(Negate(is.null), lapply(tried[-1L], if (is.null(blocks)) optional else at_block)))
  column <- function(name) vapply(found, `[[`, 0, name)
  result <- list(
    statistic = c(`X-squared` = main$statistic), parameter = c(df = length(contrasts)), p.value = main$p.value,
    method = design$method, block = main$block,
    contrasts = data.frame(contrast = names(contrasts), estimate = unname(contrasts), se = main$se),
    blocks = data.frame(block = column("block"), statistic = column("statistic"), p.value = column("p.value"))
  )
  if (!is.null(main$windows)) result$p.subsampling <- subsampled_p_value(main, slopes)
  c(result, design$fields)
}

wald_statistic <- function(contrasts, variance) {
  root <- stable_root(variance) %||% abort(
    "numerical", "The covariance of the ", length(contrasts), " contrasts is singular, so they cannot be tested ",
    "together. Drop repeated lags or pairs, use fewer, or shorten `block`."
  )
  statistic <- sum(backsolve(root, contrasts, transpose = TRUE)^2)
  list(
    statistic = statistic, p.value = stats::pchisq(statistic, length(contrasts), lower.tail = FALSE),
    se = sqrt(diag(variance))
  )
}

# The Jacobian, by complex steps, which are exact for the rational functions that contrasts are.
contrast_slopes <- function(contrast, estimate) {
  step <- 1e-20 * max(abs(estimate))
  slope <- function(k) Im(contrast(estimate + 1i * step * (seq_along(estimate) == k))) / step
  matrix(unlist(lapply(seq_along(estimate), slope)), ncol = length(estimate))
}

# The share of windows whose own statistic, about the windows' mean, is as large.
subsampled_p_value <- function(main, slopes) {
  own <- main$windows %*% t(slopes)
  mean(stats::mahalanobis(own, colMeans(own), scatter(own)) >= main$statistic)
}

linear_contrast <- function(matrix, labels) {
  names <- apply(matrix, 1L, function(row) {
    used <- row != 0
    signs <- ifelse(row[used] < 0, "- ", "+ ")
    sizes <- ifelse(abs(row[used]) == 1, "", paste0(signif(abs(row[used]), 3L), " "))
    sub("^\\+ ", "", paste0(signs, sizes, labels[used], collapse = " "))
  })
  function(moments) stats::setNames(c(matrix %*% moments), names)
}

# Stops unless each of the lags, by their `labels`, has pairs. `moment` is each pair's lag.
check_lag_pairs <- function(moment, labels, least, advice) {
  counts <- tabulate(moment, length(labels))
  few <- which(counts < least)[1L]
  if (!is.na(few)) {
    abort(
      "data", "There are too few pairs at the lag ", labels[few], ": ", counts[few], ", where ", least, " are needed. ",
      advice
    )
  }
  counts
}

read_displacements <- function(lags, argument = "lags") {
  if (is.data.frame(lags)) lags <- as.matrix(lags)
  if (!are_finite_numbers(lags) || !identical(ncol(lags), 2L)) {
    abort(
      "argument", "`", argument, "` must be a matrix with a row (east, north) for each, as `rbind(c(1, 0), c(0, 1))`."
    )
  }
  unname(lags)
}

displacement_labels <- function(lags) sprintf("(%s, %s)", signif(lags[, 1L], 3L), signif(lags[, 2L], 3L))

# The ordered pairs of `xy` whose displacement from `i` to `j` is within `radius` of a row of `lags`, their `moment`.
displaced_pairs <- function(xy, lags, radius) {
  pairs <- close_pairs(list(xy = xy, longlat = FALSE), max(sqrt(rowSums(lags^2))) + radius)
  from <- c(pairs$i, pairs$j)
  to <- c(pairs$j, pairs$i)
  east <- xy[to, 1L] - xy[from, 1L]
  north <- xy[to, 2L] - xy[from, 2L]
  near <- lapply(seq_len(nrow(lags)), function(k) which((east - lags[k, 1L])^2 + (north - lags[k, 2L])^2 <= radius^2))
  data.frame(i = from[unlist(near)], j = to[unlist(near)], moment = rep(seq_along(near), lengths(near)))
}

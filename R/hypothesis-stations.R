# Tests of symmetry, separability, Taylor's hypothesis and coregionalisation.

# Each variable's residuals as periods by sites. Given time, they are centred on each site's own mean.
centred_series <- function(field) {
  if (field$periods > 1L && field$periods < 20L) {
    abort("data", "There are ", field$periods, " times. This test needs 20 or more, and is reliable from 200.")
  }
  series <- lapply(seq_len(ncol(field$y)), residual_series, field = field)
  centre <- function(z) if (nrow(z) > 1L) sweep(z, 2L, colMeans(z, na.rm = TRUE)) else z - mean(z, na.rm = TRUE)
  stats::setNames(lapply(series, centre), colnames(field$y))
}

# `wanted` has a row for each covariance of variable `a` at a site with variable `b` a `class` of pairs away and `lag`
# steps later. Class 0 is the site itself, and a negative class is turned round. Variances come from blocks of time, or
# without times from windows in space.
covariance_design <- function(field, series, classes, wanted) {
  xy <- if (field$periods == 1L) site_plane(field$points, "A test without times")
  parts <- lapply(seq_len(nrow(wanted)), function(k) product_terms(series, classes, wanted[k, ], xy, k))
  terms <- lapply(stats::setNames(nm = names(parts[[1L]])), function(name) {
    do.call(if (name %in% c("low", "high")) rbind else c, lapply(parts, `[[`, name))
  })
  counts <- vapply(parts, function(part) sum(part$count), 0)
  labels <- c("0", classes$labels)[abs(wanted$class) + 1L]
  check_lag_pairs(rep(seq_along(counts), pmin(counts, 10)), labels, 10L, "Choose sites whose records overlap.")
  table <- data.frame(lag = labels, timelag = wanted$lag * ifelse(wanted$class < 0, -1, 1))
  if (length(series) > 1L) table$id <- variable_pair(names(series), wanted$a, wanted$b)
  design <- list(
    estimate = term_means(terms), fields = list(lags = cbind(table, estimate = term_means(terms), np = counts))
  )
  if (!is.null(xy)) {
    variance <- function(block) window_moments(terms, site_windows(xy, block))$variance
    reach <- stats::quantile(terms$high - terms$low, 0.95, names = FALSE)
    return(c(design, list(variance = variance, block = max(usual_block(xy), 2.5 * reach))))
  }
  variance <- function(block) {
    if (block <= max(wanted$lag)) abort("argument", "`block` must be longer than the longest of `time.lags`.")
    windows <- time_windows(field$periods, block)
    window_moments(terms, windows)$spread * windows$share
  }
  rho <- mean(vapply(series, function(z) mean(z[-1L, ] * z[-nrow(z), ], na.rm = TRUE) / mean(z^2, na.rm = TRUE), 0))
  block <- max(min(usual_time_block(rho, field$periods), field$periods %/% 4L), 3 * max(wanted$lag), 2)
  c(design, list(variance = variance, block = block, round = round))
}

product_terms <- function(series, classes, wanted, xy, moment) {
  own <- classes$class == abs(wanted$class)
  ends <- if (wanted$class == 0) rep(list(seq_len(ncol(series[[1L]]))), 2L) else list(classes$i[own], classes$j[own])
  if (wanted$class < 0) ends <- rev(ends)
  steps <- seq_len(nrow(series[[1L]]) - wanted$lag)
  products <- series[[wanted$a]][steps, ends[[1L]], drop = FALSE] *
    series[[wanted$b]][steps + wanted$lag, ends[[2L]], drop = FALSE]
  if (!is.null(xy)) {
    pairs <- data.frame(i = ends[[1L]], j = ends[[2L]], value = c(products), moment = moment)
    return(pair_terms(pairs[!is.na(pairs$value), ], xy))
  }
  list(
    moment = rep(moment, length(steps)), value = rowSums(products, na.rm = TRUE), count = rowSums(!is.na(products)),
    low = matrix(steps), high = matrix(steps + wanted$lag)
  )
}

# `contrast` is written in terms of a function `covariance(class, lag, a, b)`. It is run once to learn which moments it
# asks for, and from then on reads their values.
asking_design <- function(field, series, classes, contrast, method) {
  wanted <- NULL
  key <- function(asked) do.call(paste, asked)
  contrast(function(class, lag, a = 1L, b = 1L) {
    asked <- data.frame(class = class, lag = lag, a = a, b = b)
    wanted <<- unique(rbind(wanted, asked))
    rep(1, nrow(asked))
  })
  known <- key(wanted)
  reading <- function(moments) {
    contrast(function(class, lag, a = 1L, b = 1L) moments[match(paste(class, lag, a, b), known)])
  }
  c(covariance_design(field, series, classes, wanted), list(contrast = reading, method = method))
}

check_space_time <- function(field, options, hypothesis) {
  if (field$periods == 1L) {
    abort("argument", "The test of ", hypothesis, " needs several times. Name their column in `time`.")
  }
  if (ncol(field$y) > 1L) abort("unsupported", "The test of ", hypothesis, " takes one response.")
  check_whole_lags(options$time.lags %||% 1:2, "time.lags", field$periods, 1L)
}

space_time_design <- function(field, options, hypothesis) {
  lags <- check_space_time(field, options, hypothesis)
  classes <- station_classes(field, options)
  at <- expand.grid(lag = lags, class = seq_along(classes$labels))
  names <- paste0(classes$labels[at$class], ", lag ", at$lag)
  contrast <- function(covariance) {
    stats::setNames(nm = names, switch(hypothesis,
      symmetry = covariance(at$class, at$lag) - covariance(-at$class, at$lag),
      separability = covariance(at$class, at$lag) / covariance(at$class, 0) - covariance(0, at$lag) / covariance(0, 0)
    ))
  }
  method <- paste("Test of", if (hypothesis == "symmetry") "full symmetry" else hypothesis, "in space and time")
  asking_design(field, centred_series(field), classes, contrast, method)
}

# For several velocities, the one that fits best is reported.
taylor_test <- function(field, options) {
  lags <- check_space_time(field, options, "Taylor's hypothesis")
  velocity <- options$velocity %||% abort("argument", "Give `velocity`: the distances east and north in one time step.")
  velocity <- read_displacements(if (is.null(dim(velocity))) t(velocity) else velocity, "velocity")
  series <- centred_series(field)
  one <- function(k) {
    classes <- station_classes(field, list(lags = outer(lags, velocity[k, ]), bandwidth = options$bandwidth))
    contrast <- function(covariance) {
      stats::setNames(covariance(0, lags) - covariance(seq_along(lags), 0), paste("lag", lags, "-", classes$labels))
    }
    contrast_test(asking_design(field, series, classes, contrast, "Test of Taylor's hypothesis"), options$block)
  }
  if (nrow(velocity) == 1L) return(c(one(1L), list(velocity = c(velocity))))
  tests <- lapply(seq_len(nrow(velocity)), function(k) tryCatch(one(k), lagom_error_data = function(e) NULL))
  p <- vapply(tests, function(test) test$p.value %||% NA_real_, 0)
  best <- which.min(vapply(tests, function(test) test$statistic %||% Inf, 0))
  c(tests[[best]] %||% one(1L), list(
    velocity = velocity[best, ], velocities = data.frame(east = velocity[, 1L], north = velocity[, 2L], p.value = p)
  ))
}

check_several_responses <- function(field, least, what) {
  if (ncol(field$y) < least) {
    abort("argument", what, " needs ", least, " or more responses, as in `cbind(a, b, c) ~ 1`.")
  }
}

cross_symmetry_design <- function(field, options) {
  check_several_responses(field, 2L, "The test of cross-symmetry")
  lags <- check_whole_lags(options$time.lags %||% min(field$periods - 1L, 1L), "time.lags", field$periods, 0L)
  classes <- station_classes(field, options)
  at <- expand.grid(
    lag = lags, class = seq_along(classes$labels), a = seq_len(ncol(field$y)), b = seq_len(ncol(field$y))
  )
  at <- at[at$a < at$b, ]
  names <- paste0(variable_pair(colnames(field$y), at$a, at$b), ", ", classes$labels[at$class], ", lag ", at$lag)
  contrast <- function(covariance) {
    stats::setNames(covariance(at$class, at$lag, at$a, at$b) - covariance(at$class, at$lag, at$b, at$a), names)
  }
  asking_design(field, centred_series(field), classes, contrast, "Test of symmetric cross-covariances")
}

# Order one is intrinsic correlation. Each further order regresses one variable out of the rest, and since the choice
# matters, each is tried first in turn.
coregionalisation_test <- function(field, options) {
  order <- options$order %||% 1L
  check_several_responses(field, order + 1L, paste("Testing a coregionalisation of order", order))
  lags <- check_whole_lags(options$time.lags %||% 0L, "time.lags", field$periods, 0L)
  classes <- station_classes(field, options, rings = TRUE)
  if (length(classes$labels) %% 2L) {
    abort("argument", "This test compares spatial lags two by two. Give an even number of `lags` or `pairs`.")
  }
  series <- centred_series(field)
  method <- if (order == 1L) "Test of intrinsic correlation" else paste("Test of a coregionalisation of order", order)
  tests <- lapply(if (order == 1L) 1L else seq_along(series), function(first) {
    rest <- Reduce(function(left, k) regress_out_first(left), seq_len(order - 1L), c(series[first], series[-first]))
    contrast <- intrinsic_contrast(names(rest), classes$labels, lags)
    contrast_test(asking_design(field, rest, classes, contrast, method), options$block)
  })
  orders <- if (order > 1L) data.frame(first = names(series), p.value = vapply(tests, `[[`, 0, "p.value"))
  c(tests[[1L]], list(orders = orders))
}

regress_out_first <- function(series) {
  first <- series[[1L]]
  lapply(series[-1L], function(z) z - first * mean(z * first, na.rm = TRUE) / mean(first^2, na.rm = TRUE))
}

# Contrasts of each variable with itself would add power, but double the test's size on 200 periods.
intrinsic_contrast <- function(variables, labels, lags) {
  p <- length(variables)
  at <- expand.grid(a = seq_len(p), b = seq_len(p), class = seq(1L, length(labels), 2L), lag = lags)
  at <- at[at$a < at$b, ]
  names <- sprintf(
    "%s, %s with %s, lag %g", variable_pair(variables, at$a, at$b), labels[at$class], labels[at$class + 1L], at$lag
  )
  function(covariance) {
    both <- function(class) (covariance(class, at$lag, at$a, at$b) + covariance(class, at$lag, at$b, at$a)) / 2
    own <- function(v, class) covariance(class, at$lag, v, v) / covariance(0, 0, v, v)
    rho <- function(class) Reduce(`+`, lapply(seq_len(p), own, class)) / p
    stats::setNames(both(at$class) * rho(at$class + 1L) - both(at$class + 1L) * rho(at$class), names)
  }
}

# Twice the gain in log likelihood from Gneiting's interaction. Its null value is on the boundary, which halves p.
likelihood_separability <- function(field) {
  check_space_time(field, list(time.lags = 1L), "separability")
  if (sum(!is.na(field$y)) > 1500L) {
    abort("limit", "The likelihood ratio takes up to 1,500 values. Use `method = \"contrasts\"`.")
  }
  lags <- list(breaks = 2 * distance_breaks(NULL, field$points), min.pairs = 1L, estimator = "moment")
  table <- variogram_table(field, c(lags, list(time = variogram_time_lags(NULL, field))))
  fit <- function(fixed) fit_variogram_once(table, list(fixed = fixed, method = "ml", anisotropy = FALSE))
  free <- fit(NULL)
  statistic <- max(2 * (fit(list(interaction = 0))$criterion - free$criterion), 0)
  list(
    statistic = c(LR = statistic),
    p.value = if (statistic < 1e-6) 1 else stats::pchisq(statistic, 1, lower.tail = FALSE) / 2,
    estimate = c(interaction = free$values$interaction), method = "Likelihood ratio test of separability",
    contrasts = data.frame(
      contrast = "interaction", estimate = free$values$interaction,
      se = if (statistic >= 1e-6) free$values$interaction / sqrt(statistic) else NA
    )
  )
}

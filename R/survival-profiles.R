# The new rows of a survival model, and draws of their predictors.
#
# Profiles are `x`, `offset`, and for each term a data frame of `levels`: the fitted `index`, or else the `key` of a new
# level, and for points their `cluster` and coordinates.

read_profiles <- function(study, newdata, argument) {
  if (is.null(newdata)) {
    levels <- lapply(study$terms, function(term) frailty_levels(term, term$index))
    return(c(study[c("x", "offset")], list(levels = levels)))
  }
  if (!is.data.frame(newdata) || !nrow(newdata)) abort("argument", "`", argument, "` must be a data frame with rows.")
  context <- replace(trend_context(newdata, study$env), "na", study$na)
  x <- apply_recipe(study$recipe, context)
  if (!all(colnames(study$x) %in% colnames(x$x))) {
    abort("data", "The covariates of `", argument, "` must be of the same types as in the fit.")
  }
  column <- function(code) {
    check_rows(evaluate_column(code, context$data, context$env, argument), index_name(code), nrow(newdata))
  }
  list(
    x = sweep(x$x[, colnames(study$x), drop = FALSE], 2L, study$centre),
    offset = rep_len(x$offset, nrow(newdata)) - study$level,
    levels = lapply(study$terms, function(term) {
      if (is.null(term$points)) new_groups(term, column) else new_frailty_sites(term, column)
    })
  )
}

frailty_levels <- function(term, index, key = NA, cluster = NA, xy = term$points$xy[index, , drop = FALSE]) {
  levels <- data.frame(index = index, key = ifelse(is.na(index), key, NA), cluster = cluster)
  levels$xy <- unname(xy)
  levels
}

new_groups <- function(term, column) {
  x <- column(term$expressions$columns[[1L]])
  if (term$model == "car" && !all(is.na(x))) return(frailty_levels(term, match_areas(x, term$graph, term$name)$index))
  frailty_levels(term, match(as_labels(x), as_labels(term$id)), as_labels(x))
}

new_frailty_sites <- function(term, column) {
  given <- column(term$expressions$columns[[1L]])
  if (is.logical(given)) given[] <- as.double(given)
  xy <- read_points(given, term$name, like = term$points, missing = TRUE)$xy
  cluster <- as_labels(if (is.null(term$expressions$replicate)) 1L else column(term$expressions$replicate))
  key <- function(cluster, xy) paste(cluster, apply(xy, 1L, paste, collapse = " "))
  keys <- replace(key(cluster, xy), is.na(cluster) | !stats::complete.cases(xy), NA)
  index <- match(keys, key(as_labels(term$clusters)[term$cluster], term$points$xy))
  frailty_levels(term, index, keys, match(cluster, as_labels(term$clusters)), xy)
}

join_profiles <- function(profiles, reference) {
  if (!nrow(reference$x) %in% c(1L, nrow(profiles$x))) {
    abort("argument", "`reference` must have one row, or one for each of the ", nrow(profiles$x), " rows to predict.")
  }
  list(
    x = rbind(profiles$x, reference$x), offset = c(profiles$offset, reference$offset),
    levels = Map(rbind, profiles$levels, reference$levels)
  )
}

# Draws of the parameters: a Bayesian fit's own, or else from the normal approximation, without the frailties.
survival_draws <- function(fit, count = NULL) {
  model <- fit$.survival
  if (!is.null(model$sample)) {
    kept <- ncol(model$sample$baseline)
    if (isTRUE(count > kept)) abort("limit", "The fit keeps ", kept, " draws for predictions. Ask for no more.")
    return(thin_frailty_draws(model$sample, count %||% kept))
  }
  count <- count %||% 1000L
  point <- model$point
  scale <- sqrt(pmax(diag(model$covariance), 1e-300))
  parts <- eigen(model$covariance / outer(scale, scale), symmetric = TRUE)
  noise <- matrix(stats::rnorm(length(scale) * count), ncol = count)
  shifts <- scale * parts$vectors %*% (sqrt(pmax(parts$values, 0)) * crossprod(parts$vectors, noise))
  own <- seq_along(point$baseline)
  # An increment rests on few events, and is nearer to a gamma variable than to a log-normal one.
  if (model$law$kind == "breslow") shifts[own, ] <- 3 * log(pmax(1 - scale[own]^2 / 9 + shifts[own, ] / 3, 1e-3))
  values <- split_parameters(c(point$baseline, point$fixed) + shifts, own)
  if (model$law$kind == "tree") values$baseline[2L, ] <- abs(values$baseline[2L, ])
  c(values, lapply(Filter(length, point[c("spread", "range")]), function(x) x[, rep(1L, count), drop = FALSE]))
}

# A function that gives the predictors of some profiles, with a column for each draw.
profile_predictors <- function(fit, values, profiles) {
  frailties <- lapply(seq_along(profiles$levels), function(k) {
    levels <- profiles$levels[[k]]
    known <- unique(stats::na.omit(levels$index))
    new <- levels[!duplicated(levels$key) & !is.na(levels$key), ]
    draws <- rbind(fitted_frailty_draws(fit, values, k, known), new_frailty_draws(fit, values, k, new), 0)
    at <- ifelse(is.na(levels$key), match(levels$index, known), length(known) + match(levels$key, new$key))
    list(draws = draws, at = replace(at, is.na(at), nrow(draws)))
  })
  function(rows) {
    own <- lapply(frailties, function(term) term$draws[term$at[rows], , drop = FALSE])
    Reduce(`+`, own, profiles$x[rows, , drop = FALSE] %*% values$fixed + profiles$offset[rows])
  }
}

fitted_frailty_draws <- function(fit, values, k, levels) {
  if (!is.null(values$frailties)) return(values$frailties[[k]][levels, , drop = FALSE])
  table <- fit$summary.random[[k]][levels, ]
  count <- ncol(values$baseline)
  matrix(stats::rnorm(length(levels) * count, table$mean, table$sd), length(levels), count)
}

new_frailty_draws <- function(fit, values, k, new) {
  term <- fit$.survival$study$terms[[k]]
  count <- ncol(values$baseline)
  spread <- matrix(rep(values$spread[k, ], each = nrow(new)), nrow(new), count)
  mean <- 0 * spread
  for (cluster in unique(stats::na.omit(new$cluster))) {
    own <- which(new$cluster == cluster)
    kriged <- krige_frailties(fit, values, which(term$cluster == cluster), new$xy[own, , drop = FALSE])
    mean[own, ] <- kriged$mean
    spread[own, ] <- kriged$sd
  }
  if (isTRUE(values$plug_in)) return(mean)
  if (term$model != "gamma") return(mean + spread * stats::rnorm(length(spread)))
  precision <- 1 / (spread^2 + 1e-10)
  mean + log(pmax(stats::rgamma(length(spread), precision, precision), 1e-300))
}

# The mean and standard deviation at new points, given the fitted `sites`. Draws are grouped by range, in up to 20 sets.
krige_frailties <- function(fit, values, sites, xy) {
  term <- fit$.survival$study$terms[[1L]]
  table <- fit$summary.random[[1L]][sites, ]
  points <- site_points(term, sites)
  within <- point_distances(points)
  across <- point_distances(points, replace(points, "xy", list(xy)))
  ranges <- c(values$range)
  mean <- sd <- matrix(0, nrow(xy), length(ranges))
  for (set in split(seq_along(ranges), ceiling(20 * rank(ranges) / length(ranges)))) {
    correlation <- function(distances) frailty_correlation(term$model, distances, stats::median(ranges[set]))
    weights <- solve(correlation(within) + diag(1e-6, length(sites)), correlation(across))
    variance <- outer(pmax(1 - colSums(weights * correlation(across)), 0), values$spread[1L, set]^2)
    drawn <- values$frailties[[1L]][sites, set, drop = FALSE]
    mean[, set] <- crossprod(weights, drawn %||% table$mean)
    # Without joint draws, the errors of neighbouring frailties are taken to move together.
    sd[, set] <- sqrt(variance + if (is.null(drawn)) c(crossprod(weights, table$sd))^2 else 0)
  }
  list(mean = mean, sd = sd)
}

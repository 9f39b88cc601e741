# The posterior of rows' linear predictors, as marginals or as joint draws, for either method.
#
# `rows` is the result of new_rows(), or NULL for the fitted rows. Marginals are mixtures: `mean` and `sd` have a column
# for each of the `weights`, and so has `theta`. Draws take the same form, without `sd`.

# The most draws of an MCMC fit that a summary reads.
summary_draws <- function(fit) min(ncol(fit$.posterior$draws$nodes), 4000L)

predict_step <- function(step, ...) engine("predict", c(list(step = step), ...))

predictor_marginals <- function(fit, rows = NULL) {
  rows <- points_apart(rows)
  if (is_sampled(fit)) return(with_own_seed(1L, predictor_draws(fit, summary_draws(fit), rows)))
  posterior <- fit$.posterior
  shared <- list(weights = posterior$weights, theta = matrix(posterior$theta, fit$nhyper, length(posterior$weights)))
  if (is.null(rows)) return(c(posterior$predictors[c("mean", "sd", "skewness")], shared))
  # A row that repeats a fitted one takes its marginal, at no cost.
  twins <- fitted_twins(rows)
  result <- mixture_part(posterior$predictors, NULL, twins)[c("mean", "sd", "skewness")]
  result$mean <- result$mean + rows$extended$offset - rows$model$offset[twins]
  others <- which(is.na(twins))
  if (length(others)) {
    check_dense_rows(rows)
    rows$extended <- subset_rows(rows$extended, others)
    settings <- list(
      mean = posterior$nodes$mean, skewed = any(posterior$predictors$skewness != 0),
      propagated = (fit$diagnostics$approximation %||% "Laplace") != "Laplace"
    )
    computed <- predict_step("moments", rows, shared, settings)
    result$mean[others, ] <- computed$mean
    result$sd[others, ] <- computed$sd
    result$skewness[others] <- computed$skewness
  }
  c(result, shared)
}

predictor_draws <- function(fit, n, rows = NULL) {
  fitted <- length(fit$.model$spec$offset)
  if (is.null(rows)) {
    draws <- joint_draws(fit, n, seq_len(fitted))
  } else {
    check_joint_draws(rows, n)
    nodes <- union(1, predict_step("needed", rows))
    draws <- joint_draws(fit, n, fitted + nodes)
    settings <- list(nodes = nodes, count = n, seed = draw_seed())
    draws$latent <- predict_step("draws", rows, draws[c("theta", "latent")], settings)
  }
  list(mean = draws$latent, skewness = numeric(nrow(draws$latent)), weights = rep(1 / n, n), theta = draws$theta)
}

check_joint_draws <- function(rows, n) {
  if (as.double(n) * length(rows$extended$offset) > 1e9) {
    abort("limit", n, " draws of ", length(rows$extended$offset), " rows would need over 8 GB. Take fewer of either.")
  }
  check_dense_rows(rows)
}

# Binds the columns that `fun` makes of each batch of `n` draws, so that `width` values a draw need not fit in memory
# all at once. An MCMC fit holds its draws already, and would give the same ones to every batch.
in_batches <- function(fit, n, width, fun) {
  most <- if (is_sampled(fit)) n else max(floor(5e7 / width), 1)
  do.call(cbind, lapply(lengths(split(seq_len(n), (seq_len(n) - 1L) %/% most), use.names = FALSE), fun))
}

# For each row of a term, the node that it loads on, among the term's `size`.
term_nodes <- function(spec, size) {
  groups <- spec[["groups"]] %||% 1
  copy <- ((spec[["replicate"]] %||% 1) - 1) * groups + (spec[["group"]] %||% 1) - 1
  spec$index + copy * size / groups / (spec[["copies"]] %||% 1)
}

# A number for each row that tells its loadings on a term from any others, when the term's nodes are at `places`.
loading_keys <- function(spec, places) {
  marks <- sin(places)
  if (is.null(spec$basis)) return(marks[term_nodes(spec, length(places))])
  as.vector(term_loadings(replace(spec, "weights", NULL), length(places)) %*% marks)
}

# For each new row, a fitted row with the same loadings, or NA.
fitted_twins <- function(rows) {
  old <- rows$model
  new <- rows$extended
  pairs <- lapply(seq_along(old$fixed$names), function(j) list(old$fixed$x[, j], new$fixed$x[, j]))
  for (k in seq_along(old$terms)) {
    places <- rows$kept[[k]]$places
    extent <- function(spec) spec$size * (spec[["groups"]] %||% 1) * (spec[["copies"]] %||% 1)
    size <- length(places) / extent(old$terms[[k]]) * extent(new$terms[[k]])
    pairs <- c(pairs, list(list(loading_keys(old$terms[[k]], places), loading_keys(new$terms[[k]], seq_len(size)))))
    if (!is.null(old$terms[[k]]$weights)) pairs <- c(pairs, list(list(old$terms[[k]]$weights, new$terms[[k]]$weights)))
  }
  fitted <- seq_along(old$offset)
  class <- rep(1, length(fitted) + length(new$offset))
  for (pair in pairs) {
    values <- unlist(pair, use.names = FALSE)
    joint <- (class - 1) * length(class) + match(values, values)
    class <- match(joint, joint)
  }
  replace(class, class > length(fitted), NA)[-fitted]
}

subset_families <- function(families, at) {
  lapply(families, function(family) {
    family$y <- family$y[at]
    family$own <- family[["own"]][at]
    given <- c(intersect(family_columns, names(family$options)), response_columns(family))
    family$options[given] <- lapply(family$options[given], `[`, at)
    family
  })
}

subset_rows <- function(spec, at) {
  spec$offset <- spec$offset[at]
  spec$fixed$x <- spec$fixed$x[at, , drop = FALSE]
  spec$families <- subset_families(spec$families, at)
  spec$terms <- lapply(spec$terms, subset_term, at)
  spec
}

subset_term <- function(term, at) {
  by_row <- intersect(c("index", "weights", "group", "replicate"), names(term))
  replace(term, by_row, lapply(term[by_row], `[`, at))
}

# The smallest model of these rows' observations.
family_model <- function(families, weights = NULL) {
  rows <- length(families[[1L]]$y)
  fixed <- list(names = "(Intercept)", x = rep(1, rows), mean = 0, prec = 1)
  # That prior refers to a term, and no step reads priors.
  families <- rapply(families, function(text) sub(psi_prior, "loggamma", text, TRUE), "character", how = "replace")
  list(offset = numeric(rows), weights = weights, families = families, fixed = fixed)
}

family_hyper_count <- function(families) sum(predict_step("hypers", list(model = family_model(families)))$free)

# Runs a step that concerns observations. It needs only their family, whose hyperparameters come first.
response_step <- function(step, families, predictors, ..., weights = NULL) {
  predictors$theta <- predictors$theta[seq_len(family_hyper_count(families)), , drop = FALSE]
  values <- predict_step(step, list(model = family_model(families, weights), ...), predictors)
  values[is.na(row_families(families)), ] <- NA
  values
}

# `eta` has a row for each of `links`.
inverse_link <- function(eta, links) {
  for (link in unique(links)) eta[links == link, ] <- stats::make.link(link)$linkinv(eta[links == link, ])
  eta
}

summary_columns <- function(quantiles) c("mean", "sd", sprintf("%squant", format_each(quantiles)))

# `draws` has a row for each quantity.
summarise_draws <- function(draws, quantiles) {
  centre <- rowMeans(draws)
  spread <- sqrt(rowSums((draws - centre)^2) / max(ncol(draws) - 1L, 1L))
  levels <- matrix(apply(draws, 1L, stats::quantile, quantiles, names = FALSE), nrow(draws), byrow = TRUE)
  summary_table(unname(cbind(centre, spread, levels)), summary_columns(quantiles))
}

summarise_predictors <- function(predictors, links, quantiles) {
  if (is.null(predictors[["sd"]])) return(summarise_draws(inverse_link(predictors$mean, links), quantiles))
  values <- predict_step("summary", predictors, list(link = links, quantiles = quantiles))
  summary_table(values, summary_columns(quantiles))
}

# What leaving `newdata` out of a method means.
optional_rows <- function(fit, newdata, observed = FALSE) if (!is.null(newdata)) new_rows(fit, newdata, observed)

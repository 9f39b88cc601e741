# Turns the draws of the stick-breaking factor model into result fields.

psbp_result <- function(model, run) {
  rows <- model$rows
  unit <- model$units[rows$outcome]
  posterior <- psbp_posterior(model, run)
  hyper <- psbp_hyperparameters(model, run$trace)
  fields <- sampled_result(
    run, if (ncol(rows$x)) user_effects(model, run$trace$beta), hyper$draws, hyper$positive,
    psbp_plug_in(model, run$average$predictor$mean, rowMeans(posterior$sigma2))
  )
  for (name in c("dic", "waic", "cpo")) {
    fields[[name]] <- lapply(fields[[name]], function(x) if (length(x) > 1L) x[rows$entry] else x)
  }
  fields$diagnostics$geweke <- apply(own_draws(fields), 3:2, geweke_score)
  on_rows <- function(moments) data.frame(lapply(moments, `[`, rows$entry))
  model$ranks <- psbp_ranks(posterior)
  fit <- c(fields, psbp_factor_summaries(model, posterior), list(
    summary.fitted.values = on_rows(run$average$fitted),
    summary.linear.predictor = on_rows(run$average$predictor) * unit,
    summary.noise = psbp_noise_summary(model, posterior), posterior = posterior, .model = model,
    loss = psbp_loss(model, on_rows(run$average$fitted), run$average$variance$mean[rows$entry])
  ))
  if (model$mixture) fit <- psbp_with_regions(fit)
  # Only prediction at new sites needs the sticks, which are most of a fit's size.
  if (!is.null(model$area) && model$cells > 200L) fit$posterior$alpha <- NULL
  fit$.notes <- psbp_notes(fit)
  fit
}

psbp_posterior <- function(model, run) {
  kept <- evenly_among(seq_len(sum(run$stored)), 1000L)
  store <- lapply(run$store, function(x) if (is.list(x)) x[kept] else x[, kept, drop = FALSE])
  cube <- function(x, rows, columns) array(x, c(rows, columns, length(kept)))
  ragged <- function(x) if (is.list(x)) x else lapply(seq_along(kept), function(s) x[, s])
  k <- model$k
  upsilon <- apply(store$precision, 2L, function(x) chol2inv(chol(matrix(x, k))))
  common <- list(
    chain = rep(seq_along(run$stored), run$stored)[kept], beta = user_effects(model, store$beta),
    lambda = cube(store$loadings, model$cells, k), eta = cube(store$factors, length(model$locations), k),
    upsilon = cube(upsilon, k, k), psi = store$rates[1L, ], rho = store$rates[2L, ],
    kappa = cube(store$kappa, length(model$outcomes), length(model$outcomes)),
    sigma2 = store$sigma2, sigma2.scale = store$noise.scale
  )
  if (!model$mixture) return(common)
  c(common, list(
    tau = store$tau, labels = cube(as.integer(store$labels), model$cells, k), held = store$held,
    theta = ragged(store$atoms), alpha = lapply(ragged(store$fields), matrix, model$cells)
  ))
}

# The parameters that are free and identified, in the data's units.
psbp_hyperparameters <- function(model, trace) {
  size <- length(model$outcomes)
  pairs <- which(upper.tri(diag(size), diag = TRUE), arr.ind = TRUE)
  tags <- if (size > 1L) paste0("[", model$outcomes[pairs[, 1L]], ",", model$outcomes[pairs[, 2L]], "]") else ""
  diagonal <- pairs[, 1L] == pairs[, 2L]
  draws <- rbind(
    trace$noise * model$units^2, trace$rates, trace$kappa[pairs[, 1L] + size * (pairs[, 2L] - 1L), , drop = FALSE]
  )
  rownames(draws) <- c(
    paste0("typical sigma2", if (size > 1L) paste0("[", model$outcomes, "]")), "psi", "rho", paste0("kappa", tags)
  )
  free <- lengths(model$priors[c("psi", "rho", "kappa")]) == 2L
  shown <- c(model$noisy, free[1:2], rep(free[3L] && model$mixture, nrow(pairs)))
  positive <- c(rep(TRUE, size), !model$autoregressive, is.null(model$area), diagonal)
  list(draws = draws[shown, , drop = FALSE], positive = positive[shown])
}

# The log likelihood of each entry of the grid, at one predictor `eta` and the cells' variances.
psbp_plug_in <- function(model, eta, sigma2) {
  rows <- model$rows
  unit <- model$units[rows$outcome]
  eta <- eta[rows$entry] * unit
  sd <- sqrt(sigma2[rows$cell]) * unit
  y <- model$y
  family <- model$families[rows$outcome]
  logs <- stats::dnorm(y, eta, sd, log = TRUE)
  signed <- which(family == "probit" | (family == "tobit" & y == 0))
  logs[signed] <- stats::pnorm((ifelse(y > 0, eta, -eta) / sd)[signed], log.p = TRUE)
  counts <- which(family == "binomial")
  logs[counts] <- stats::dbinom(y[counts], rows$trials[counts], stats::plogis(eta[counts]), log = TRUE)
  c(psbp_grid(model, logs, NA_real_))
}

psbp_loss <- function(model, fitted, variance) {
  n <- model$rows$trials
  seen <- !is.na(model$y)
  parts <- c(fit = sum((model$y - n * fitted$mean)[seen]^2), penalty = sum((n * variance + (n * fitted$sd)^2)[seen]))
  c(parts, total = sum(parts))
}

# Compares the first tenth of a chain with its last half.
geweke_score <- function(x) {
  parts <- list(utils::head(x, length(x) %/% 10L), utils::tail(x, length(x) %/% 2L))
  if (length(x) < 100L || !isTRUE(all(vapply(parts, stats::var, 0) > 0))) return(NA_real_)
  error <- vapply(parts, function(part) {
    series <- stats::ar(part / stats::sd(x))
    series$var.pred / (1 - sum(series$ar))^2 / length(part)
  }, 0)
  (mean(parts[[1L]]) - mean(parts[[2L]])) / stats::sd(x) / sqrt(sum(error))
}

# The variance of `lambda_j eta_j` over the grid, by column and draw.
psbp_contributions <- function(posterior) {
  pmax(
    colMeans(posterior$lambda^2) * colMeans(posterior$eta^2) - (colMeans(posterior$lambda) * colMeans(posterior$eta))^2,
    0
  )
}

# For each draw, the columns from the greatest contribution in its chain to the least.
psbp_ranks <- function(posterior) {
  totals <- rowsum(t(psbp_contributions(posterior)), posterior$chain)
  matrix(apply(-totals, 1L, order), ncol(totals))[, match(posterior$chain, rownames(totals)), drop = FALSE]
}

# The draws of the factor of rank `j`, from an array whose last two dimensions are columns and draws.
psbp_ranked <- function(model, x, j) {
  matrix(x, ncol = length(model$ranks))[, model$ranks[j, ] + model$k * (seq_len(ncol(model$ranks)) - 1L), drop = FALSE]
}

# Loadings with a mean square of one and a common sign, and the factor that goes with them.
psbp_aligned <- function(model, posterior, j) {
  lambda <- psbp_ranked(model, posterior$lambda, j)
  size <- sqrt(colMeans(lambda^2))
  lambda <- sweep(lambda, 2L, size, `/`)
  reference <- lambda[, 1L]
  for (pass in 1:5) reference <- lambda %*% ifelse(crossprod(lambda, reference) < 0, -1, 1)
  sign <- ifelse(c(crossprod(lambda, reference)) * sum(reference) < 0, -1, 1)
  unit <- if (length(model$units) == 1L) model$units else 1
  list(
    lambda = sweep(lambda, 2L, sign, `*`),
    eta = sweep(psbp_ranked(model, posterior$eta, j), 2L, sign * size * unit, `*`)
  )
}

# The least squares `slope` on `at` of each column of `y`, and the lower tail `p` of its t statistic.
psbp_slopes <- function(y, at) {
  at <- at - mean(at)
  slope <- c(crossprod(at, y)) / sum(at^2)
  if (length(at) < 3L) return(list(slope = slope, p = NA_real_ * slope))
  squares <- colSums((sweep(y, 2L, colMeans(y)) - outer(at, slope))^2)
  statistic <- ifelse(squares == 0 & slope == 0, 0, slope / sqrt(squares / (length(at) - 2L) / sum(at^2)))
  list(slope = slope, p = stats::pt(statistic, length(at) - 2L))
}

psbp_factor_summaries <- function(model, posterior) {
  ranks <- seq_len(model$k)
  aligned <- lapply(ranks, psbp_aligned, model = model, posterior = posterior)
  table <- function(part, labels) {
    own <- function(j) cbind(factor = j, labels, summarise_draws(aligned[[j]][[part]], c(0.025, 0.5, 0.975)))
    do.call(rbind, lapply(ranks, own))
  }
  series <- table("eta", stats::setNames(data.frame(model$times), model$time))
  trend <- psbp_slopes(matrix(series$mean, ncol = model$k), model$locations)
  average <- function(x) vapply(ranks, function(j) mean(psbp_ranked(model, x, j)), 0)
  variance <- average(psbp_contributions(posterior))
  factors <- data.frame(factor = ranks, share = variance / sum(variance), slope = trend$slope)
  factors$p.value <- 2 * pmin(trend$p, 1 - trend$p)
  if (model$mixture) {
    factors$atoms <- average(apply(posterior$labels, 2:3, function(labels) length(unique(labels))))
    factors$tau <- average(posterior$tau)
  }
  list(summary.factors = series, summary.loadings = table("lambda", psbp_cell_labels(model)), factors = factors)
}

psbp_noise_summary <- function(model, posterior) {
  cells <- which(rep(model$noisy, each = model$sites))
  if (!length(cells)) return(NULL)
  draws <- posterior$sigma2[cells, , drop = FALSE] * rep(model$units^2, each = model$sites)[cells]
  cbind(psbp_cell_labels(model, cells), summarise_draws(draws, c(0.025, 0.5, 0.975)))
}

psbp_notes <- function(fit) {
  sizes <- fit$regions$summary$cells
  c(
    paste0("Factors' shares of variance: ", paste0(round(100 * fit$factors$share), "%", collapse = ", "), "."),
    if (length(sizes) == 1L) "No regions with distinct trends were found.",
    if (length(sizes) > 1L) {
      sprintf(
        "%d regions, of sizes %s, hold %.0f%% of the variation in the weights.", length(sizes), toString(sizes),
        100 * fit$regions$explained
      )
    },
    sprintf("Posterior predictive loss: %.4g.", fit$loss[["total"]])
  )
}

# What a Dirichlet fit computes from joint draws of its predictors. These have a column for each draw, and the rows of
# each part in turn.

# The sum over the parts, with a row for each composition.
part_sums <- function(x, parts) unname(rowsum(x, rep(seq_len(NROW(x) / parts), parts), reorder = FALSE))

# Scales `exp(logs)` to add to one over the parts, without overflow.
close_parts <- function(logs, parts) {
  rows <- seq_len(nrow(logs) / parts)
  top <- Reduce(pmax, lapply(seq_len(parts) - 1L, function(k) logs[rows + k * length(rows), , drop = FALSE]))
  amounts <- exp(logs - top[rep(rows, parts), , drop = FALSE])
  amounts / part_sums(amounts, parts)[rep(rows, parts), , drop = FALSE]
}

# On the log scale, since the gamma variate of a tiny shape underflows.
draw_compositions <- function(eta, parts) {
  shapes <- exp(pmin(pmax(eta, -700), 700))
  close_parts(log(stats::rgamma(length(shapes), shapes + 1)) + log(stats::runif(length(shapes))) / shapes, parts)
}

dirichlet_log_density <- function(y, eta) {
  shapes <- exp(eta)
  lgamma(part_sums(shapes, ncol(y))) + part_sums((shapes - 1) * c(log(y)) - lgamma(shapes), ncol(y))
}

# The posterior means of the log shapes, as a matrix like `y`.
mean_predictors <- function(fit) do.call(cbind, lapply(fit$summary.linear.predictor, `[[`, "mean"))

# The fitted shares and the `wanted` criteria. Batches of rows bound the memory.
composition_fields <- function(fit, wanted) {
  y <- fit$y
  rows <- seq_len(nrow(y))
  inner <- fit$.stacked
  nodes <- length(inner$.model$spec$offset) + seq_along(inner$mode$x)
  nodes <- with_own_seed(1L, joint_draws(inner, fit$.args$draws, nodes, threads = inner$.args$num.threads)$latent)
  batches <- lapply(split(rows, (rows - 1L) %/% max(2e6 %/% (ncol(y) * fit$.args$draws), 1)), function(at) {
    spec <- replace(predictor_spec(fit, at), "normalise", FALSE)
    eta <- engine("expand", list(model = spec, nodes = nodes, rows = seq_along(spec$offset)))
    list(
      shares = by_part(summarise_draws(close_parts(eta, ncol(y)), inner$.args$quantiles), colnames(y)),
      scores = if (length(wanted)) row_scores(dirichlet_log_density(y[at, , drop = FALSE], eta))
    )
  })
  bind <- function(pick) do.call(rbind, unname(lapply(batches, pick)))
  shares <- sapply(colnames(y), function(part) bind(function(batch) batch$shares[[part]]), simplify = FALSE)
  c(
    list(summary.fitted.values = shares),
    if (length(wanted)) composition_criteria(fit, bind(function(batch) batch$scores))[wanted]
  )
}

# `l` holds draws of each row's log density.
row_scores <- function(l) {
  top <- apply(l, 1L, max)
  bottom <- apply(l, 1L, min)
  inverse <- exp(bottom - l)
  data.frame(
    mean = rowMeans(l), variance = rowSums((l - rowMeans(l))^2) / (ncol(l) - 1),
    log.mean = top + log(rowMeans(exp(l - top))), log.cpo = bottom - log(rowMeans(inverse)),
    efficiency = rowMeans(inverse)^2 / rowMeans(inverse^2)
  )
}

composition_criteria <- function(fit, scores) {
  total <- function(x) sum(x, na.rm = TRUE)
  plug_in <- -2 * c(dirichlet_log_density(fit$y, matrix(mean_predictors(fit))))
  size <- -2 * scores$mean - plug_in
  waic <- 2 * (scores$variance - scores$log.mean)
  list(
    dic = list(
      dic = total(plug_in + 2 * size), p.eff = total(size), mean.deviance = total(plug_in + size),
      deviance.mean = total(plug_in), local.dic = plug_in + 2 * size, local.p.eff = size
    ),
    waic = list(waic = total(waic), p.eff = total(scores$variance), local.waic = waic, local.p.eff = scores$variance),
    # A harmonic mean is unreliable once a few draws carry it.
    cpo = list(cpo = exp(scores$log.cpo), failure = as.double(scores$efficiency < 0.1))
  )
}

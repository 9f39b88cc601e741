# Integrates over a station model's hyperparameters, by weighted points or by sampling, and labels the result.

# Evenly spread standard normals in mirrored pairs, with an exactly unit covariance.
spread_normals <- function(d, count) {
  if (!d) return(matrix(0, 0L, count))
  primes <- Filter(function(k) all(k %% seq_len(floor(sqrt(k)))[-1L] > 0), seq(2, 10 * d + 10))[seq_len(d)]
  z <- stats::qnorm((sqrt(primes) %o% seq_len(max(ceiling(count / 2), 2L * d)) + 0.5) %% 1)
  z <- backsolve(chol(tcrossprod(z) / ncol(z)), z, transpose = TRUE)
  cbind(z, -z)
}

# Weighs about `count` points of one proposal; with none, the mode stands alone. The `theta` that describe the
# hyperparameters are many more points of the proposal, moved and scaled as the weights moved and scaled the few.
weigh_proposal <- function(part, problem, count) {
  d <- length(part$mode)
  alone <- !d || !count
  z <- if (alone) matrix(0, d, 1L) else spread_normals(d, max(count * part$share, 16))
  few <- proposed_points(part, z)
  found <- station_density(problem, few$theta, part$cell)
  logs <- found$log + colSums(z^2) / 2 + few$volume
  weights <- weights_from_logs(logs)
  theta <- proposed_points(part, spread_normals(d, 4000L))$theta
  if (!alone) {
    before <- rowMeans(few$theta)
    after <- c(few$theta %*% weights)
    ratio <- sqrt(c((few$theta - after)^2 %*% weights) / rowMeans((few$theta - before)^2))
    theta <- after + ratio * (theta - before)
  }
  weighed_part(part, found, logs, theta)
}

# For a posterior that is far from normal: many points of a Student law, which are resampled for `theta`.
weigh_tails <- function(part, problem) {
  d <- length(part$mode)
  z <- spread_normals(d + 1L, max(2000 * part$share, 100))
  z <- z[-1L, , drop = FALSE] * rep(1.2 * sqrt(4 / stats::qchisq(stats::pnorm(z[1L, ]), 4)), each = d)
  many <- proposed_points(part, z)
  found <- station_density(problem, many$theta, part$cell)
  logs <- found$log + (4 + d) / 2 * log1p(colSums(z^2) / (4 * 1.2^2)) + many$volume
  at <- findInterval(stats::ppoints(4000L), cumsum(weights_from_logs(logs))) + 1L
  weighed_part(part, found, logs, many$theta[, at, drop = FALSE])
}

weighed_part <- function(part, found, logs, theta) {
  weights <- weights_from_logs(logs)
  c(found[c("mean", "roots")], list(
    weights = weights, theta = theta, cell = part$cell, evidence = max(logs) + log(mean(exp(logs - max(logs)))),
    efficiency = 1 / sum(weights^2) / length(weights)
  ))
}

# Where points are cheap, as a `count` of 400 says, uneven weights call for a second look at the tails.
laplace_stations <- function(problem, proposals, count) {
  proposals <- Filter(function(part) part$share > 1e-4, proposals)
  parts <- lapply(proposals, weigh_proposal, problem, count)
  gather <- function(name) lapply(parts, `[[`, name)
  pooled <- function(name) sum(weights_from_logs(unlist(gather("evidence"))) * unlist(gather(name)))
  second <- count >= 400 && pooled("efficiency") < 0.75
  if (second) parts <- lapply(proposals, weigh_tails, problem)
  shares <- weights_from_logs(unlist(gather("evidence")))
  sizes <- diff(round(4000 * cumsum(c(0, shares))))
  thinned <- function(theta, size) theta[, seq(1, 4000, length.out = size), drop = FALSE]
  theta <- do.call(cbind, Map(thinned, gather("theta"), sizes))
  cell <- rep(unlist(gather("cell")), sizes)
  hyper <- varying_values(problem$parameters, theta, cell)
  tables <- draw_fields(hyper, rownames(hyper), rownames(hyper) != "rho")
  weights <- unlist(Map(`*`, gather("weights"), shares))
  means <- do.call(cbind, gather("mean"))
  fields <- coefficient_mixture(problem$coefficients$back, means, do.call(c, gather("roots")), weights)
  fields[c("summary.hyperpar", "marginals.hyperpar")] <- list(tables$summary, tables$marginals)
  fields$diagnostics <- list(
    method = "laplace", efficiency = if (count) pooled("efficiency"),
    converged = all(vapply(proposals, `[[`, NA, "converged")) && pooled("efficiency") > (if (second) 0.04 else 0.15),
    advice = paste0("Fix a hyperparameter or tighten its prior", if (count) ", or use `method = \"mcmc\"`", ".")
  )
  list(fields = fields, theta = theta, cell = cell)
}

varying_values <- function(parameters, theta, cell) {
  station_values(parameters, theta, cell)[parameters$varying, , drop = FALSE]
}

coefficient_mixture <- function(back, means, roots, weights) {
  kept <- weights > 1e-12
  means <- back %*% means[, kept, drop = FALSE]
  covariances <- lapply(roots[kept], function(root) tcrossprod(back %*% root))
  weights <- proportions(weights[kept])
  sds <- matrix(vapply(covariances, function(v) sqrt(diag(v)), back[, 1L]), nrow(back))
  mixture <- list(mean = means, sd = sds, skewness = numeric(nrow(back)), weights = weights)
  apart <- means - c(means %*% weights)
  list(
    summary.fixed = `rownames<-`(summarise_predictors(mixture, "identity", c(0.025, 0.5, 0.975)), rownames(back)),
    marginals.fixed = marginal_list(mixture, rownames(back)),
    .covariance = Reduce(`+`, Map(`*`, covariances, weights)) + apart %*% (weights * t(apart))
  )
}

# `count` independent proposals, with the `log` of their weights. They are Student with five degrees of freedom, and a
# fifth of them are twice as wide, to reach along the curved ridges that small data sets leave.
independent_proposals <- function(problem, proposals, count) {
  d <- length(problem$parameters$free)
  shares <- vapply(proposals, `[[`, 0, "share")
  cell <- sample.int(length(shares), count, replace = TRUE, prob = shares)
  widths <- sqrt(5 / stats::rchisq(count, 5)) * sample(1:2, count, replace = TRUE, prob = c(0.8, 0.2))
  theta <- z <- matrix(stats::rnorm(d * count), d, count) * rep(widths, each = d)
  student <- function(width) (1 + colSums(z^2) / (5 * width^2))^(-(5 + d) / 2) / width^d
  log_proposal <- log(shares[cell] * (0.8 * student(1) + 0.2 * student(2)))
  for (k in unique(cell)) {
    own <- proposed_points(proposals[[k]], z[, cell == k, drop = FALSE])
    theta[, cell == k] <- own$theta
    log_proposal[cell == k] <- log_proposal[cell == k] - own$volume
  }
  found <- station_density(problem, theta, cell)
  c(list(theta = theta, cell = cell, log = found$log - log_proposal), found[c("mean", "roots")])
}

# Moves each proposal to the weighted moments of the warm-up's points, where those are enough.
adapt_proposal <- function(part, tried) {
  own <- tried$cell == part$cell & is.finite(tried$log)
  weights <- if (any(own)) weights_from_logs(tried$log[own]) else 1
  if (!length(part$mode) || 1 / sum(weights^2) < 20 * length(part$mode)) return(part)
  moments <- stats::cov.wt(t(tried$theta[, own, drop = FALSE]), weights)
  replace(part, c("mode", "root", "low", "high"), list(moments$center, 0.9 * t(chol(moments$cov)), 1, 1))
}

# The proposal that each iteration of an independence chain ends at.
independence_chain <- function(logs) {
  levels <- logs + stats::rexp(length(logs))
  Reduce(function(now, k) if (levels[k] >= logs[now]) k else now, seq_along(logs), accumulate = TRUE)
}

# Proposals do not depend on the state, so a whole run is evaluated in one batch, on all threads.
mcmc_stations <- function(problem, proposals, settings) {
  if (settings$warmup) {
    tried <- independent_proposals(problem, proposals, settings$chains * settings$warmup)
    proposals <- lapply(proposals, adapt_proposal, tried)
  }
  length <- settings$iter + min(settings$warmup, 25L)
  tried <- independent_proposals(problem, proposals, settings$chains * length)
  chains <- apply(matrix(seq_along(tried$log), length), 2L, function(own) own[independence_chain(tried$log[own])])
  kept <- c(chains[seq(length - settings$iter + settings$thin, length, by = settings$thin), ])
  draw <- function(k) c(tried$mean[, k] + tried$roots[[k]] %*% stats::rnorm(nrow(tried$mean)))
  beta <- vapply(kept, draw, tried$mean[, 1L])
  run <- list(
    kept = rep(length(kept) / settings$chains, settings$chains), iter = settings$iter, settings = settings,
    acceptance = c(hyperparameters = mean(diff(chains) != 0L))
  )
  theta <- tried$theta[, kept, drop = FALSE]
  hyper <- varying_values(problem$parameters, theta, tried$cell[kept])
  fixed <- problem$coefficients$back %*% matrix(beta, ncol = length(kept))
  list(fields = sampled_result(run, fixed, hyper, rownames(hyper) != "rho"), theta = theta, cell = tried$cell[kept])
}

# Equally weighted points that predictions average over: a pair on each axis, which match the posterior's mean and
# covariance, or evenly spaced draws where a grid spreads it over several cells.
prediction_points <- function(problem, theta, cell) {
  d <- nrow(theta)
  if (!d || length(unique(cell)) > 1L) {
    at <- order(cell)[ceiling(length(cell) * (if (all(cell == cell[1L])) 1 else stats::ppoints(20L)))]
    return(station_density(problem, theta[, at, drop = FALSE], cell[at]))
  }
  axes <- eigen(stats::cov(t(theta)), symmetric = TRUE)
  root <- axes$vectors %*% (sqrt(d * pmax(axes$values, 0)) * t(axes$vectors))
  points <- station_density(problem, rowMeans(theta) + cbind(root, -root), cell[1L])
  if (all(is.finite(points$log))) points else station_density(problem, cbind(rowMeans(theta)), cell[1L])
}

# Returns the result `fields`, the `mode`, and the draws `theta` and `cell`. `settings` are those of a sampler, if any.
station_posterior <- function(problem, count, settings = NULL) {
  proposals <- station_proposals(problem)
  out <- if (is.null(settings)) {
    laplace_stations(problem, proposals, count)
  } else {
    mcmc_stations(problem, proposals, settings)
  }
  best <- proposals[[which.max(vapply(proposals, `[[`, 0, "share"))]]
  out$mode <- station_density(problem, cbind(best$mode), best$cell)
  held <- setdiff(problem$parameters$names, problem$parameters$varying)
  out$fields$mode <- out$mode$values[, 1L]
  out$fields$.notes <- if (length(held)) paste("Fixed:", toString(paste(held, "=", signif(out$fields$mode[held], 4L))))
  out
}

# Marginal and penalised quasi-likelihood for the discrete baseline with one or two nested normal frailties.

fit_quasi_frailties <- function(study, plan) {
  intervals <- interval_rows(study, plan)
  rows <- intervals$rows
  size <- length(intervals$law$labels)
  levels <- Matrix::sparseMatrix(seq_along(rows$bin), rows$bin, x = 1, dims = c(length(rows$bin), size))
  # Centred, since a covariate far from zero would make the normal equations singular.
  means <- colMeans(study$x)
  design <- cbind(levels, sweep(study$x, 2L, means)[rows$subject, , drop = FALSE])
  uncentre <- diag(ncol(design))
  uncentre[seq_len(size), -seq_len(size)] <- rep(-means, each = size)
  start <- backsolve(uncentre, nested_mode_without_frailty(study, intervals, plan)$estimate)
  fit <- iterate_quasi_likelihood(rows, design, study$terms, start, plan)
  spread <- sqrt(fit$variances[seq_along(study$terms)])
  covariance <- Matrix::bdiag(uncentre %*% tcrossprod(fit$covariance, uncentre), quasi_spread_covariance(fit, spread))
  methods <- c(mql = "marginal quasi-likelihood", pql = "penalised quasi-likelihood")
  list(
    law = intervals$law, covariance = as.matrix(covariance), moments = fit$moments[seq_along(spread)],
    point = c(split_parameters(uncentre %*% fit$fixed, seq_len(size)), list(spread = as.matrix(spread))),
    diagnostics = c(fit[c("converged", "iterations")], list(
      method = paste(methods[[plan$method]], "of order", plan$fit$order),
      advice = "Raise `control.fit$iter`, or use `method = \"ml\"`."
    ))
  )
}

iterate_quasi_likelihood <- function(rows, design, terms, start, plan) {
  family <- terms[[1L]]$index[rows$subject]
  nested <- length(terms) == 2L
  parent <- if (nested) terms[[2L]]$parent else rep(1L, terms[[1L]]$size)
  member <- function(index, size) Matrix::sparseMatrix(index, seq_along(index), x = 1, dims = c(size, length(index)))
  groups <- list(
    families = member(family, length(parent)), communities = member(parent, terms[[length(terms)]]$size),
    parent = parent
  )
  fit <- list(fixed = start, variances = c(0, 0), shift = numeric(length(parent)), doubt = numeric(length(parent)))
  moving <- c("fixed", "shift", "doubt")
  penalised <- plan$method == "pql"
  for (iteration in seq_len(plan$fit$iter)) {
    known <- as.vector(design %*% fit$fixed) + penalised * fit$shift[family]
    doubt <- (plan$fit$order == 2L) * if (penalised) fit$doubt[family] else sum(fit$variances)
    working <- quasi_response(rows, known, doubt)
    evaluate <- three_level_likelihood(design, working$response, working$weight, groups)
    best <- stats::nlminb(
      fit$variances, function(v) -evaluate(v)$value, function(v) -evaluate(v)$score, lower = 0,
      upper = c(100, 100 * nested)
    )
    last <- fit
    fit <- c(evaluate(best$par), list(variances = best$par))
    moves <- c((fit$fixed - last$fixed) / sqrt(diag(fit$covariance)), fit$variances - last$variances)
    converged <- max(abs(c(moves, fit$shift - last$shift))) < 1e-4
    if (converged) break
    if (any(fit$variances > 99)) abort("numerical", "The quasi-likelihood diverged. Use `method = \"ml\"`.")
    # The quadratic term moves with the predictor, and whole steps can overshoot.
    if (plan$fit$order == 2L) fit[moving] <- Map(function(new, old) (new + old) / 2, fit[moving], last[moving])
  }
  c(fit, list(converged = converged, iterations = iteration, evaluate = evaluate))
}

# The response linearised about the predictor `known`. `doubt` is the variance of what that leaves out, whose quadratic
# term shifts the mean.
quasi_response <- function(rows, known, doubt) {
  link <- stats::make.link(rows$response)
  predictor <- known + rows$offset
  chance <- link$linkinv(predictor)
  slope <- link$mu.eta(predictor)
  bend <- if (rows$response == "logit") 1 - 2 * chance else 1 - exp(pmin(predictor, 4))
  list(response = known + (rows$y - chance) / slope - bend * doubt / 2, weight = slope^2 / (chance * (1 - chance)))
}

# The Gaussian model whose errors have the precisions `weight`, as a function of the variances of the families and the
# communities. `shift` and `doubt` are the mean and variance of the sum of each family's two frailties.
three_level_likelihood <- function(design, response, weight, groups) {
  both <- cbind(design, response)
  last <- ncol(both)
  squares <- as.matrix(Matrix::crossprod(both, weight * both))
  sums <- as.matrix(groups$families %*% (weight * both))
  weights <- as.vector(groups$families %*% weight)
  function(variances) {
    kept <- 1 / (1 + variances[1L] * weights)
    pooled <- as.matrix(groups$communities %*% (kept * sums))
    precisions <- as.vector(groups$communities %*% (kept * weights))
    left <- 1 / (1 + variances[2L] * precisions)
    form <- squares - variances[1L] * crossprod(sums, kept * sums) - variances[2L] * crossprod(pooled, left * pooled)
    covariance <- tcrossprod(inverse_root(form[-last, -last, drop = FALSE]))
    residual <- c(-covariance %*% form[-last, last], 1)
    pull <- left * drop(pooled %*% residual)
    outer <- variances[2L] * rbind(pull, left)
    above <- outer[, groups$parent, drop = FALSE]
    own <- kept * (drop(sums %*% residual) - weights * above[1L, ])
    bends <- kept * weights * (1 - kept * weights * above[2L, ])
    inner <- variances[1L] * rbind(own, 1 - variances[1L] * bends)
    list(
      value = (sum(log(kept), log(left)) - sum(residual * form %*% residual)) / 2,
      score = c(sum(own^2 - bends), sum(pull^2 - left * precisions)) / 2, fixed = -residual[-last],
      covariance = covariance, shift = inner[1L, ] + above[1L, ], doubt = variances[1L] * kept + kept^2 * above[2L, ],
      moments = lapply(list(inner, outer), function(x) rbind(x[1L, ], x[1L, ]^2 + x[2L, ]))
    )
  }
}

# From the curvature of the last working model. A variance of zero has no standard error.
quasi_spread_covariance <- function(fit, spread) {
  free <- which(spread > 0)
  covariance <- matrix(0, length(spread), length(spread))
  if (!length(free)) return(covariance)
  information <- matrix(vapply(free, function(k) {
    (fit$evaluate(fit$variances)$score - fit$evaluate(fit$variances + 1e-5 * (1:2 == k))$score)[free] / 1e-5
  }, spread[free]), length(free))
  covariance[free, free] <- tcrossprod(inverse_root((information + t(information)) / 2) / (2 * spread[free]))
  covariance
}

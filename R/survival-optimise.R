# The optimisers of lagom_survival(). `evaluate` returns the `score` at a point, with its `value` if there is one.

# Quasi-Newton steps, then Newton's with a numerical Hessian. Both are in coordinates that the rough `information`
# whitens, so that the units of the covariates do not matter.
whitened_maximum <- function(evaluate, start, information) {
  root <- inverse_root(information)
  last <- NULL
  at <- function(u) {
    if (!identical(u, last$u)) last <<- c(evaluate(start + drop(root %*% u)), list(u = u))
    last
  }
  slope <- function(u) drop(crossprod(root, at(u)$score))
  height <- at(0 * start)$value
  loss <- function(u) if (all(is.finite(c(at(u)$value, at(u)$score)))) height - at(u)$value - 1 else Inf
  if (!is.finite(loss(0 * start))) {
    abort("numerical", "The likelihood is not finite. Look for extreme times or offsets.")
  }
  search <- stats::nlminb(0 * start, loss, function(u) -slope(u), control = list(rel.tol = 1e-8, eval.max = 400L))
  u <- search$par
  curvature <- vapply(seq_along(u), function(j) {
    step <- 1e-3 * (seq_along(u) == j)
    (slope(u - step) - slope(u + step)) / 2e-3
  }, u)
  spread <- inverse_root(as.matrix(curvature + t(curvature)) / 2, scaled = FALSE)
  for (k in 1:20) {
    scaled <- drop(crossprod(spread, slope(u)))
    moved <- u + drop(spread %*% scaled)
    if (sum(scaled^2) < 1e-10 || loss(moved) > loss(u) + 0.01) break
    u <- moved
  }
  list(
    estimate = start + drop(root %*% u), covariance = tcrossprod(root %*% spread), at = at(u),
    converged = sum(scaled^2) < 1e-4, iterations = search$iterations + k
  )
}

# A square root of the inverse. A direction without information gets a huge variance.
inverse_root <- function(information, scaled = TRUE) {
  if (!all(is.finite(information))) {
    abort(
      "numerical", "The likelihood has no finite curvature. There may be too few events for the parameters, or a ",
      "covariate may be far from zero: set `control.hazard$centre = TRUE`."
    )
  }
  scale <- if (scaled) sqrt(pmax(abs(diag(information)), 1e-200)) else rep(1, nrow(information))
  parts <- eigen(information / outer(scale, scale), symmetric = TRUE)
  sweep(parts$vectors / scale, 2L, sqrt(pmax(abs(parts$values), 1e-12)), "/")
}

# `covariance` is that of the coefficients.
check_bounded_effects <- function(covariance, x, plan) {
  reach <- sqrt(abs(diag(covariance))) * apply(x, 2L, stats::sd)
  loose <- which(!reach < 30 & plan$fixed$prec == 0)
  if (!length(loose)) return(invisible())
  abort(
    "improper", "The data do not bound the effect of `", colnames(x)[loose[which.max(reach[loose])]],
    "`, as when one of its groups has no events. Merge that group or remove the covariate",
    if (plan$bayesian) ", or give it a prior with `control.fixed$prec`", "."
  )
}

# Newton's method, where `evaluate` also gives the `information`. The last two parameters are a frailty's, which stay
# between `lower` and `upper`. With `secant`, the information is only a first guess, which the steps then correct.
bounded_climb <- function(evaluate, start, lower, upper, tolerance, most, secant = FALSE) {
  x <- start
  at <- evaluate(x)
  for (iteration in 0:most) {
    step <- bounded_step(at, utils::tail(x, 2L), lower, upper)
    converged <- attr(step, "gain") < tolerance
    if (converged || iteration == most) break
    trial <- shortened_step(evaluate, x, c(step), at)
    if (is.null(trial)) break
    if (secant) trial$at$information <- secant_information(at$information, trial$x - x, at$score - trial$at$score)
    x <- trial$x
    at <- trial$at
  }
  list(estimate = x, at = at, converged = converged, iterations = iteration)
}

# The BFGS update, damped so that it stays positive (Powell 1978).
secant_information <- function(information, step, change) {
  expected <- drop(information %*% step)
  bend <- sum(step * expected)
  if (bend <= 0) return(information)
  share <- if (sum(step * change) < 0.1 * bend) 0.9 * bend / (bend - sum(step * change)) else 1
  change <- share * change + (1 - share) * expected
  information - tcrossprod(expected) / bend + tcrossprod(change) / sum(step * change)
}

# Without a value to compare, a step is too long if the slope at its end points well back.
shortened_step <- function(evaluate, x, step, at) {
  for (share in 2^-(0:8)) {
    trial <- tryCatch(
      evaluate(x + share * step), lagom_error_numerical = function(e) NULL, lagom_error_improper = function(e) NULL
    )
    if (is.null(trial) || !all(is.finite(c(trial$score, trial$information)))) next
    gained <- if (is.null(at$value)) sum((trial$score + at$score / 2) * step) else trial$value - at$value
    if (isTRUE(gained > 0)) return(list(x = x + share * step, at = trial))
  }
  NULL
}

# The other parameters are profiled out. The frailty's then move by at most one along each principal direction, since
# their likelihood is often flat or not concave.
bounded_step <- function(at, theta, lower, upper) {
  own <- length(at$score) - 1:0
  cross <- at$information[-own, own, drop = FALSE]
  solved <- damped_solve(at$information[-own, -own, drop = FALSE], cbind(at$score[-own], cross))
  score <- at$score[own] - drop(crossprod(cross, solved[, 1L]))
  information <- at$information[own, own] - crossprod(cross, solved[, -1L, drop = FALSE])
  leaving <- function(direction) (theta <= lower + 1e-8 & direction <= 0) | (theta >= upper - 1e-8 & direction >= 0)
  within <- function(free) {
    if (!any(free)) return(c(0, 0))
    parts <- eigen(information[free, free, drop = FALSE], symmetric = TRUE)
    along <- drop(crossprod(parts$vectors, score[free]))
    replace(c(0, 0), free, parts$vectors %*% (along / pmax(abs(parts$values), abs(along), 1e-8)))
  }
  step <- within(!leaving(score))
  if (any(leaving(step) & step != 0)) step <- within(!leaving(score) & !leaving(step))
  gain <- sum(score * step, at$score[-own] * solved[, 1L])
  step <- step * min(1, ((ifelse(step > 0, upper, lower) - theta) / step)[step != 0])
  structure(c(solved %*% c(1, -step), step), gain = gain)
}

# Monte Carlo error can leave an information matrix just short of positive definite.
damped_solve <- function(information, b) {
  if (!nrow(b)) return(b)
  for (ridge in c(0, 10^(-3:3))) {
    factor <- tryCatch(chol(information + diag(ridge * abs(diag(information)), nrow(b))), error = function(e) NULL)
    if (!is.null(factor)) return(backsolve(factor, backsolve(factor, b, transpose = TRUE)))
  }
  abort("numerical", "The information matrix is singular. Try `method = \"ppl\"`.")
}

# nolint start: object_name_linter.
#' General finite element models, and their precision
#'
#' `inla.spde2.generic()` defines a field for `f(index, model = object)` by three sparse matrices.
#' `inla.spde.precision()`, also called `inla.spde2.precision()`, evaluates the precision of such a field or of one from
#' [inla.spde2.matern()].
#'
#' The precision is `D0 (D1 M0 D1 + D2 D1 M1 + t(M1) D1 D2 + M2) D0`. The diagonals of `D0` and `D1` are
#' `exp(B0 (1, theta))` and `exp(B1 (1, theta))`. With `x = B2 (1, theta)`, that of `D2` is `cos(pi plogis(x))`,
#' `2 exp(x) - 1` or `x`, by `transform`. The prior of `theta` is normal.
#'
#' @param M0,M1,M2 Square matrices of one size, dense or sparse. `M0` and `M2` are symmetric.
#' @param B0,B1,B2 Matrices with one row or one for each node, and one column or one more than `theta` has elements.
#' @param theta.mu,theta.Q The prior mean of `theta`, and its precision as a number, a diagonal or a matrix.
#' @param transform Text: `"logit"`, `"log"` or `"identity"`.
#' @param theta.initial Numbers: where the search starts.
#' @param fixed `TRUE` or `FALSE` for each element of `theta`. The prior is conditioned on those that are fixed, and the
#'   others are numbered from 1.
#' @param theta.fixed Numbers: the values of those.
#' @param BLC A matrix of combinations of `(1, theta)`, which [inla.spde.result()] reports. By default, `theta`.
#' @param spde A model from this function, [inla.spde2.matern()] or [inla.spde2.pcmatern()].
#' @param theta Numbers: its hyperparameters on their internal scale, which for `inla.spde2.pcmatern()` are the logs of
#'   the range and the standard deviation.
#' @return An `inla.spde2`, as from [inla.spde2.matern()]; or a sparse matrix.
#' @examples
#' mesh <- inla.mesh.1d(seq(0, 20, by = 0.1))
#' spde <- inla.spde2.pcmatern(mesh, prior.range = c(1, 0.05), prior.sigma = c(5, 0.05))
#' q <- inla.spde.precision(spde, theta = log(c(4, 3)))
#' sqrt(solve(as.matrix(q))[101, 101])
#'
#' # A spline whose smoothness changes along the line.
#' knots <- inla.mesh.1d(4:25, boundary = "free")
#' fem <- inla.mesh.fem(knots)
#' adaptive <- inla.spde2.generic(
#'   M0 = 0 * fem$g2, M1 = 0 * fem$g2, M2 = fem$g2, B0 = cbind(0, 1, (4:25 - 15) / 200), B1 = 0,
#'   B2 = 0,
#'   theta.mu = c(0, 0), theta.Q = c(0.5, 1), transform = "identity"
#' )
#' lagom(dist ~ -1 + f(I(speed - 3), model = adaptive, diagonal = 1e-6), data = cars)$summary.hyperpar
#' @export
inla.spde2.generic <- function(M0, M1, M2, B0, B1, B2, theta.mu, theta.Q, transform = c("logit", "log", "identity"),
                               theta.initial = theta.mu, fixed = rep(FALSE, length(theta.mu)),
                               theta.fixed = theta.initial[fixed], BLC = NULL) {
  m <- list(M0 = M0, M1 = M1, M2 = M2)
  for (name in names(m)) check_element_matrix(m[[name]], name, NROW(M0))
  prior <- normal_theta(theta.mu, theta.Q, c("theta.mu", "theta.Q"))
  count <- length(theta.mu)
  if (!is.logical(fixed) || length(fixed) != count || anyNA(fixed)) {
    abort("argument", "`fixed` must be TRUE or FALSE for each element of `theta.mu`.")
  }
  prior$theta.initial <- theta_values(theta.initial, count, "theta.initial")
  theta.fixed <- theta_values(theta.fixed, sum(fixed), "theta.fixed")
  BLC <- BLC %||% `rownames<-`(cbind(numeric(count), diag(count)), sprintf("theta.%d", seq_len(count)))
  b <- list(B0 = B0, B1 = B1, B2 = B2, BLC = BLC)
  b <- Map(coefficient_matrix, b, c(rep(nrow(M0), 3L), NROW(BLC)), count, names(b))
  b <- lapply(b, function(x) {
    cbind(x[, c(TRUE, fixed), drop = FALSE] %*% c(1, theta.fixed), x[, c(FALSE, !fixed), drop = FALSE])
  })
  transform <- match_choice(transform, c("logit", "log", "identity"), "transform")
  new_spde("generic", c(m, b, condition_theta(prior, fixed, theta.fixed), list(transform = transform, squared = FALSE)))
}
# nolint end

#' @rdname inla.spde2.generic
#' @export
inla.spde.precision <- function(spde, theta = NULL) {
  check_spde(spde, "spde")
  parts <- spde$param.inla
  theta <- theta_values(theta, spde$n.theta, "theta")
  sums <- lapply(parts[c("B0", "B1", "B2")], function(b) rep_len(drop(b %*% c(1, theta)), spde$n.spde))
  d2 <- switch(parts$transform, logit = cospi(stats::plogis(sums$B2)), log = 2 * exp(sums$B2) - 1, sums$B2)
  both_sides <- function(d, m) d * Matrix::t(d * m)
  cross <- d2 * exp(sums$B1) * parts$M1
  both_sides(exp(sums$B0), both_sides(exp(sums$B1), parts$M0) + cross + Matrix::t(cross) + parts$M2)
}

#' @rdname inla.spde2.generic
#' @export
inla.spde2.precision <- inla.spde.precision

# `squared` in `parts` says that the precision is `K C^-1 K` with `C` diagonal, so that `K` gives its determinant.
new_spde <- function(model, parts) {
  parts[c("M0", "M1", "M2")] <- lapply(parts[c("M0", "M1", "M2")], as_general_sparse)
  n <- nrow(parts$M0)
  structure(
    list(
      model = model, n.spde = n, n.theta = ncol(parts$B0) - 1L, param.inla = parts, f = list(model = "spde2", n = n)
    ),
    class = c("inla.spde2", "inla.spde", "inla.model.class")
  )
}

# R-INLA's own objects keep their priors elsewhere.
check_spde <- function(spde, argument) {
  if (!inherits(spde, "inla.spde2") || is.null(spde$param.inla$squared) || !is.null(spde$f$hyper.default)) {
    abort("argument", "`", argument, "` must be made by this package's inla.spde2.matern() or a relative.")
  }
}

check_element_matrix <- function(x, name, size) {
  triplets(x, name, "the model")
  if (!size || any(dim(x) != size)) abort("argument", "`", name, "` must be square, with as many rows as `M0`.")
  if (name != "M1" && max(abs(x - Matrix::t(x))) > 1e-8 * max(abs(x))) {
    abort("argument", "`", name, "` must be symmetric.")
  }
}

theta_values <- function(x, count, argument) {
  if (length(x) != count || (count && !(is.numeric(x) && all(is.finite(x))))) {
    abort("argument", "`", argument, "` must be ", count, " finite numbers.")
  }
  as.double(x)
}

# A matrix with one row or `rows`, and a column for the constant and for each of `count` hyperparameters.
coefficient_matrix <- function(b, rows, count, name) {
  if (is.null(dim(b)) && length(b)) b <- if (length(b) == count + 1L) t(b) else cbind(b)
  if (!is.null(b)) b <- as.matrix(b)
  if (!is.numeric(b) || !all(is.finite(b), nrow(b) %in% c(1L, rows), ncol(b) %in% c(1L, count + 1L))) {
    abort(
      "argument", "`", name, "` must hold finite numbers in 1 or ", rows, " rows, and 1 or ", count + 1L, " columns."
    )
  }
  cbind(b, matrix(0, nrow(b), count + 1L - ncol(b)))
}

normal_theta <- function(mean, precision, names) {
  count <- length(mean)
  mean <- theta_values(mean, count, names[1L])
  q <- if (count) as.matrix(precision) else diag(0)
  if (is.numeric(q) && length(q) %in% c(1L, count)) q <- diag(c(q), count)
  if (count && !(all(dim(q) == count) && isSymmetric(unname(q)) && is.matrix(try(chol(q), silent = TRUE)))) {
    abort("argument", "`", names[2L], "` must be positive: one number, or a diagonal or a matrix of size ", count, ".")
  }
  list(theta.mu = mean, theta.Q = q, theta.initial = mean)
}

condition_theta <- function(prior, fixed, values) {
  q <- prior$theta.Q[!fixed, !fixed, drop = FALSE]
  pull <- prior$theta.Q[!fixed, fixed, drop = FALSE] %*% (values - prior$theta.mu[fixed])
  mean <- prior$theta.mu[!fixed] - if (length(q)) drop(solve(q, pull)) else 0
  list(theta.mu = mean, theta.Q = q, theta.initial = prior$theta.initial[!fixed])
}

# The options of a term, with the model as the engine reads it and with its constraints.
spde_options <- function(spde, options, label) {
  parts <- spde$param.inla
  constraints <- list(spde$f$extraconstr, options[["extraconstr"]])
  if (length(constraints[[1L]])) {
    if (!(constraint_spec(constraints[[2L]], label)$columns %||% spde$n.spde) == spde$n.spde) {
      abort(
        "argument", "In ", label, ": `extraconstr$A` must have a column for each of the ", spde$n.spde, " vertices."
      )
    }
    options$extraconstr <- join_constraints(constraints)
  }
  kept <- intersect(
    c("B0", "B1", "B2", "transform", "squared", "prior.range", "prior.sigma", "dimension"), names(parts)
  )
  options$spde <- c(
    Map(triplets, parts[c("M0", "M1", "M2")], "model", label), parts[kept],
    list(initial = parts$theta.initial, normal = c(parts$theta.mu, parts$theta.Q))
  )
  options
}

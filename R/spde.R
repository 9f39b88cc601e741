# nolint start: object_name_linter.
#' Matern fields on a mesh
#'
#' Define a field for `f(index, model = object)`, with the arguments and default priors of R-INLA. The index numbers the
#' vertices, as [inla.spde.make.index()] does. It may instead be `sf` points or `cbind(x, y)`, in which case no stack is
#' needed and [predict.lagom()] takes new points. For a mesh and priors that are chosen from the data, see [matern].
#'
#' The field solves `(kappa^2 - Laplacian)^(alpha / 2) (tau x) = white noise` in `d` dimensions. It has the Matern
#' correlation with smoothness `nu = alpha - d / 2`, which is about 0.14 at `range = sqrt(8 nu) / kappa`, and the
#' variance `sigma^2 = gamma(nu) / (gamma(alpha) (4 pi)^(d / 2) kappa^(2 nu) tau^2)`. With the matrices of
#' [inla.mesh.fem()], the precision at `alpha = 2` is `tau^2 (kappa^4 c0 + 2 kappa^2 g1 + g2)`. A fractional `alpha` is
#' approximated by the neighbouring whole powers, and needs a stationary field.
#'
#' `inla.spde2.pcmatern()` has the hyperparameters `log(range)` and `log(sigma)`, reported as `Range` and `Stdev`. Their
#' priors penalise complexity: `range^(-d / 2)` and `sigma` are exponential.
#'
#' `inla.spde2.matern()` has `log(tau) = B.tau (1, theta)` and `log(kappa) = B.kappa (1, theta)`, with `theta` normal
#' and reported as `Theta1`, `Theta2` and so on. [inla.spde.result()] gives the range and variance. Where `nu` is below
#' 0.5, these nominal values and the default prior take it as 0.5.
#'
#' The term takes `group`, `replicate`, `constr`, `extraconstr`, `diagonal` and `hyper` as in [f()]. Under constraints
#' the prior is that of the field given them.
#'
#' @param mesh A mesh from [inla.mesh.2d()], [inla.mesh.1d()] or fmesher.
#' @param alpha A number above 0, up to 2. For `inla.spde2.pcmatern()` it must be above `d / 2`.
#' @param constr `TRUE` to make the field integrate to zero over the mesh.
#' @param extraconstr.int,extraconstr Lists of a matrix `A` and a vector `e`: the constraints `A c1 x = e` on integrals,
#'   and `A x = e` on the vertices.
#' @param fractional.method Text: `"parsimonious"` fits the spectrum over all frequencies, and `"null"` at zero.
#' @param B.tau,B.kappa Matrices with a column for the constant and one for each element of `theta`. They have one row,
#'   or for a field that is not stationary one for each vertex; see [inla.mesh.basis()].
#' @param prior.variance.nominal,prior.range.nominal,prior.tau,prior.kappa Positive numbers at which to centre the prior
#'   of `theta`. The range is by default a fifth of the mesh's width; `prior.tau` and `prior.kappa` take precedence.
#' @param theta.prior.mean Numbers: the prior mean of `theta`, in place of those.
#' @param theta.prior.prec Its precision: a number, a diagonal or a matrix.
#' @param prior.range,prior.sigma Two numbers each, `c(u, p)`: `P(range < u) = p`, and `P(sigma > u) = p`. Where `p` is
#'   `NA`, the parameter is fixed at `u`.
#' @param ... Unused. R-INLA's `param` and `n.iid.group` are refused.
#' @return An `inla.spde2`: a list with the numbers of vertices `n.spde` and of hyperparameters `n.theta`, the `mesh`,
#'   and the matrices in `param.inla`.
#' @references
#' Lindgren, F., Rue, H. and Lindstrom, J. (2011). An explicit link between Gaussian fields and Gaussian Markov random
#' fields: the stochastic partial differential equation approach. *Journal of the Royal Statistical Society B*, 73,
#' 423-498.
#'
#' Fuglstad, G.-A., Simpson, D., Lindgren, F. and Rue, H. (2019). Constructing priors that penalize the complexity of
#' Gaussian random fields. *Journal of the American Statistical Association*, 114, 445-452.
#' @seealso [inla.spde2.generic()], [inla.spde.make.A()], [inla.mesh.projector()]
#' @examples
#' set.seed(1)
#' sites <- cbind(runif(80), runif(80))
#' y <- sin(5 * sites[, 1]) + cos(4 * sites[, 2]) + rnorm(80, sd = 0.3)
#' mesh <- inla.mesh.2d(sites, max.edge = c(0.15, 0.4), cutoff = 0.07, offset = c(0.1, 0.5))
#' spde <- inla.spde2.pcmatern(mesh, prior.range = c(0.1, 0.05), prior.sigma = c(3, 0.05))
#' stack <- inla.stack(
#'   data = list(y = y), A = list(inla.spde.make.A(mesh, sites), 1),
#'   effects = list(inla.spde.make.index("field", spde$n.spde), list(level = rep(1, 80)))
#' )
#' fit <- inla(
#'   y ~ -1 + level + f(field, model = spde),
#'   data = inla.stack.data(stack), control.predictor = list(A = inla.stack.A(stack))
#' )
#' fit$summary.hyperpar
#'
#' # The same model, without the stack.
#' lagom(y ~ f(sites, model = spde))$summary.hyperpar
#' @export
inla.spde2.matern <- function(mesh, alpha = 2, ..., constr = FALSE, extraconstr.int = NULL, extraconstr = NULL,
                              fractional.method = "parsimonious", B.tau = matrix(c(0, 1, 0), 1L),
                              B.kappa = matrix(c(0, 0, 1), 1L), prior.variance.nominal = 1, prior.range.nominal = NULL,
                              prior.tau = NULL, prior.kappa = NULL, theta.prior.mean = NULL, theta.prior.prec = 0.1) {
  check_no_dots("inla.spde2.matern()", ...)
  shape <- matern_shape(mesh, alpha, least = 0.5)
  count <- max(ncol(rbind(B.tau)), ncol(rbind(B.kappa)), 1L) - 1L
  b <- list(B.tau = B.tau, B.kappa = B.kappa)
  b <- Map(coefficient_matrix, b, mesh_size(mesh), count, names(b))
  if (is.null(theta.prior.mean)) {
    width <- if (shape$d == 1L) diff(mesh$interval) else max(diff(apply(mesh$loc, 2L, range)))
    log_kappa <- log_positive(prior.kappa, "prior.kappa") %||%
      (shape$log_reach - log_positive(prior.range.nominal %||% (0.2 * width), "prior.range.nominal"))
    log_tau <- log_positive(prior.tau, "prior.tau") %||%
      (shape$log_sd - shape$nu * log_kappa - log_positive(prior.variance.nominal, "prior.variance.nominal") / 2)
    theta.prior.mean <- centred_theta(b, log_tau, log_kappa)
  }
  if (length(theta.prior.mean) == 1L) theta.prior.mean <- rep(theta.prior.mean, count)
  if (length(theta.prior.mean) != count) abort("argument", "`theta.prior.mean` must have ", count, " elements.")
  prior <- normal_theta(theta.prior.mean, theta.prior.prec %||% 0.1, c("theta.prior.mean", "theta.prior.prec"))
  matern_model(mesh, shape, b, prior, fractional.method, list(constr, extraconstr.int, extraconstr))
}
# nolint end

#' @rdname inla.spde2.matern
#' @export
inla.spde2.pcmatern <- function(mesh, alpha = 2, ..., constr = FALSE, extraconstr.int = NULL, extraconstr = NULL,
                                fractional.method = "parsimonious", prior.range = NULL, prior.sigma = NULL) {
  check_no_dots("inla.spde2.pcmatern()", ...)
  shape <- matern_shape(mesh, alpha, least = 0)
  if (shape$nu <= 0) abort("argument", "`alpha` must be above ", shape$d / 2, " for the field to have a variance.")
  prior <- list(prior.range = prior.range, prior.sigma = prior.sigma)
  prior <- Map(tail_statement, prior, names(prior))
  # The search starts on the likely side of each statement.
  start <- function(statement, side) log(statement[1L]) + if (is.na(statement[2L])) 0 else side
  prior <- c(prior, list(theta.initial = c(start(prior[[1L]], 1), start(prior[[2L]], -1)), dimension = shape$d))
  b <- list(
    B.tau = cbind(shape$log_sd - shape$nu * shape$log_reach, shape$nu, -1), B.kappa = cbind(shape$log_reach, -1, 0)
  )
  spde <- matern_model(mesh, shape, b, prior, fractional.method, list(constr, extraconstr.int, extraconstr))
  replace(spde, "model", "pcmatern")
}

# `log_reach` is the log of kappa times the range, and `log_sd` that of sigma where kappa and tau are 1.
matern_shape <- function(mesh, alpha, least) {
  d <- mesh_dimension(mesh)
  if (!is_one_number(alpha) || alpha <= 0 || alpha > 2) abort("argument", "`alpha` must be above 0 and at most 2.")
  nu <- max(alpha - d / 2, least)
  log_sd <- if (nu > 0) (lgamma(nu) - lgamma(nu + d / 2) - d / 2 * log(4 * pi)) / 2
  list(d = d, alpha = alpha, nu = nu, log_reach = log(8 * nu) / 2, log_sd = log_sd)
}

log_positive <- function(x, argument) {
  if (is.null(x)) return(NULL)
  check_positive(x, argument)
  log(x)
}

tail_statement <- function(x, argument) {
  pair <- is.numeric(x) && length(x) == 2L
  if (!pair || !all(is.finite(x[1L]), x[1L] > 0, is.na(x[2L]) | abs(x[2L] - 0.5) < 0.5)) {
    abort(
      "argument", "`", argument, "` must be a positive value and a probability, such as c(1, 0.05), or a value and NA."
    )
  }
  as.double(x)
}

# The theta that comes nearest to these values at every vertex. An element that they do not settle is zero.
centred_theta <- function(b, log_tau, log_kappa) {
  b <- same_rows(b)
  both <- do.call(rbind, b)
  if (ncol(both) == 1L) return(numeric())
  theta <- qr.coef(qr(both[, -1L, drop = FALSE]), rep(c(log_tau, log_kappa), each = nrow(b[[1L]])) - both[, 1L])
  unname(replace(theta, is.na(theta), 0))
}

same_rows <- function(matrices) {
  rows <- max(vapply(matrices, nrow, 0L))
  lapply(matrices, function(b) b[rep_len(seq_len(nrow(b)), rows), , drop = FALSE])
}

matern_model <- function(mesh, shape, b, prior, method, constraints) {
  b <- same_rows(b)
  alpha <- shape$alpha
  if (!is_whole(alpha) && nrow(b$B.tau) > 1L) {
    abort("unsupported", "A field that is not stationary needs `alpha` 1 or 2.")
  }
  weights <- spectrum_weights(alpha, match_choice(method, c("parsimonious", "null"), "fractional.method"))
  fem <- inla.mesh.fem(mesh)
  quadratic <- shape$d == 1L && mesh$degree == 2L
  mass <- if (quadratic) fem$c1 else fem$c0
  power <- ceiling(alpha)
  operator <- list(
    M0 = weights[1L] * mass, M1 = (power == 2L) * weights[2L] / 2 * fem$g1,
    M2 = weights[power + 1L] * if (power == 2L) fem$g2 else fem$g1,
    B0 = b$B.tau + (alpha - power) * b$B.kappa, B1 = power * b$B.kappa,
    B2 = cbind(1, 0 * b$B.tau[1L, -1L, drop = FALSE]),
    transform = "identity", squared = alpha == 2 && !quadratic && !any(mesh$boundary == "free"),
    BLC = nominal_combinations(b, shape)
  )
  if (all(power == 1L, "free" %in% mesh$boundary, !quadratic)) {
    abort("unsupported", "A free end needs `alpha` above 1, or a mesh of degree 2.")
  }
  spde <- new_spde("matern", c(operator, prior))
  spde$f$extraconstr <- do.call(field_constraints, c(list(fem$c1), constraints))
  replace(spde, "mesh", list(mesh))
}

# The coefficients of the polynomial in u that stands for (1 + u)^alpha. The parsimonious one is the least-squares fit
# in 1 / (1 + u), from the authors' reply to the discussion of Lindgren, Rue and Lindstrom (2011).
spectrum_weights <- function(alpha, method) {
  powers <- 0:ceiling(alpha)
  if (is_whole(alpha) || method == "null") return(choose(alpha, powers))
  top <- 2 * ceiling(alpha) + alpha %% 1
  fitted <- solve(1 / (top - outer(powers, powers, "+")), 1 / (top - alpha - powers))
  drop(outer(powers, powers, function(k, n) choose(n, k)) %*% fitted)
}

# The rows that take (1, theta) to theta, and to the logs of tau, kappa, the variance and the range.
nominal_combinations <- function(b, shape) {
  count <- ncol(b$B.tau) - 1L
  shift <- function(b, by) `[<-`(b, , 1L, b[, 1L] + by)
  parts <- list(
    theta = cbind(numeric(count), diag(count)), tau = b$B.tau, kappa = b$B.kappa,
    variance.nominal = 2 * shift(-b$B.tau - shape$nu * b$B.kappa, shape$log_sd),
    range.nominal = shift(-b$B.kappa, shape$log_reach)
  )
  rows <- vapply(parts, nrow, 0L)
  `dimnames<-`(do.call(rbind, parts[rows > 0L]), list(paste(rep(names(parts), rows), sequence(rows), sep = "."), NULL))
}

field_constraints <- function(mass, constr, integrals, vertices) {
  check_flag(constr, "constr")
  for (given in list(integrals, vertices)) {
    if (!(constraint_spec(given, "the model")$columns %||% ncol(mass)) == ncol(mass)) {
      abort("argument", "The `A` of a constraint must have a column for each of the ", ncol(mass), " vertices.")
    }
  }
  if (!is.null(integrals)) integrals$A <- integrals$A %*% mass
  join_constraints(list(if (constr) list(A = t(Matrix::colSums(mass)) / sum(mass), e = 0), integrals, vertices))
}

join_constraints <- function(parts) {
  parts <- Filter(function(part) length(part$e), parts)
  if (length(parts)) list(A = do.call(rbind, lapply(parts, `[[`, "A")), e = unlist(lapply(parts, `[[`, "e")))
}

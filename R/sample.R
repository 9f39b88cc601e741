#' Draw from the joint posterior
#'
#' `inla.posterior.sample()` draws an integration point, and then the latent field from its Gaussian approximation
#' there. Constraints hold exactly in every draw. `inla.hyperpar.sample()` draws the hyperparameters alone, from their
#' marginals joined by a Gaussian copula. Both follow [set.seed()], whatever the number of threads. From an MCMC
#' fit, both take its stored draws, evenly spaced.
#'
#' @param n A whole number: how many draws.
#' @param result A fit from [lagom()]. It need not have been made with `config = TRUE`.
#' @param selection A named list that keeps only some elements: for each of `Predictor`, a term or a fixed effect, the
#'   positions to keep, 0 for all, or negative positions to drop.
#' @param intern `TRUE` for hyperparameters on their internal scale.
#' @param use.improved.mean `TRUE`; draws always have the corrected mean.
#' @param skew.corr `TRUE` to give each node the skewness of its marginal. Constraints then hold only approximately.
#' @param add.names `FALSE` to name the rows of the first draw only.
#' @param seed A whole number: if not 0, the seed of these draws. R's own random stream is then left as it was.
#' @param num.threads As in [lagom()].
#' @param parallel.configs,verbose,improve.marginals `TRUE` or `FALSE`; accepted for R-INLA's scripts.
#' @param fun A function with no arguments that sees each draw's `Predictor`, terms, fixed effects (the intercept as
#'   `Intercept`) and `theta` as variables; or text, naming some of those.
#' @param samples The result of `inla.posterior.sample()`.
#' @param return.matrix `FALSE` to get a list.
#' @param ... Passed to `fun`.
#' @return `inla.posterior.sample()` returns a list of draws, each with `hyperpar` and a one-column matrix `latent`,
#'   whose rows are the predictors, the terms and the fixed effects. `inla.posterior.sample.eval()` returns a matrix
#'   with one column for each draw, and `inla.hyperpar.sample()` one with a row for each.
#' @examples
#' fit <- lagom(dist ~ speed, data = cars)
#' draws <- inla.posterior.sample(200, fit)
#' quantile(inla.posterior.sample.eval(function() Intercept + 20 * speed, draws))
#' summary(inla.hyperpar.sample(200, fit)^-0.5)
#' @export
inla.posterior.sample <- function(n = 1L, result, selection = list(), intern = FALSE, use.improved.mean = TRUE,
                                  skew.corr = FALSE, add.names = TRUE, seed = 0L, num.threads = NULL,
                                  parallel.configs = TRUE, verbose = FALSE) {
  check_count(n, "n")
  check_fit(result, "result")
  for (name in c("intern", "skew.corr", "add.names", "parallel.configs", "verbose")) check_flag(get(name), name)
  if (!isTRUE(use.improved.mean)) {
    abort(
      "unsupported", "`use.improved.mean` must be TRUE. For uncorrected means, refit with `control.vb` switched off."
    )
  }
  if (!is_one_number(seed) || !is_whole(seed)) abort("argument", "`seed` must be one whole number.")
  contents <- select_contents(draw_contents(result), selection)
  draws <- with_seed(seed, joint_draws(result, n, unlist(contents, use.names = FALSE), skew.corr, num.threads))
  theta <- label_hyperpar(t(draws$theta), result, intern)
  first <- vapply(draw_contents(result), `[`, 0, 1L)[names(contents)]
  names <- paste0(
    rep(names(contents), lengths(contents)), ":", unlist(Map(function(at, first) at - first + 1, contents, first))
  )
  one <- function(k) {
    list(
      hyperpar = theta[k, ], latent = matrix(draws$latent[, k], dimnames = if (add.names || k == 1L) list(names, NULL))
    )
  }
  sizes <- lengths(contents, use.names = FALSE)
  structure(
    lapply(seq_len(n), one), .contents = list(tag = names(contents), start = cumsum(sizes) - sizes + 1L, length = sizes)
  )
}

# The rows of a whole draw that belong to the predictor, to each term and to each fixed effect.
draw_contents <- function(fit) {
  rows <- length(fit$.model$spec$offset)
  counts <- predictor_counts(fit$.model$spec)
  predictors <- split(seq_len(rows), rep(names(counts), counts))[names(counts)]
  c(predictors, lapply(c(fit$.model$layout$terms, as.list(fit$.model$layout$fixed)), `+`, rows))
}

select_contents <- function(contents, selection) {
  if (!length(selection)) return(contents)
  unknown <- setdiff(names(selection) %||% "", names(contents))
  if (length(unknown)) {
    abort("argument", "`selection` names \"", unknown[1L], "\". Choose from: ", enumerate(names(contents), 10L), ".")
  }
  contents <- contents[names(contents) %in% names(selection)]
  Map(function(rows, keep, name) {
    if (!is.numeric(keep) || !all(is_whole(keep) & abs(keep) <= length(rows)) || length(unique(sign(keep))) != 1L) {
      abort("argument", "`selection$", name, "` must be positions from 1 to ", length(rows), ", their negatives, or 0.")
    }
    if (keep[1L] == 0) rows else rows[sort(unique(keep))]
  }, contents, selection[names(contents)], names(contents))
}

# Returns `theta` (internal scale) and the chosen `rows` of `latent`, each with one column for each draw.
joint_draws <- function(fit, n, rows, skewed = FALSE, threads = NULL) {
  posterior <- fit$.posterior
  if (as.double(n) * length(rows) > 1e9) {
    abort("limit", n, " draws of ", length(rows), " values would need over 8 GB. Take fewer draws, or use `selection`.")
  }
  if (is_sampled(fit)) return(stored_draws(fit, n, rows))
  points <- sample.int(length(posterior$weights), n, replace = TRUE, prob = posterior$weights)
  spec <- list(
    model = fit$.model$spec, theta = posterior$theta, mean = posterior$nodes$mean, seed = draw_seed(), rows = rows,
    counts = tabulate(points, length(posterior$weights)), skewness = if (skewed) posterior$nodes$skewness,
    propagated = fit$diagnostics$approximation != "Laplace"
  )
  latent <- engine("sample", spec, thread_count(threads))
  theta <- matrix(posterior$theta, fit$nhyper, length(posterior$weights))
  list(theta = theta[, points, drop = FALSE], latent = latent[, order(order(points)), drop = FALSE])
}

with_seed <- function(seed, code) {
  if (seed == 0) return(code)
  old <- globalenv()$.Random.seed
  on.exit(
    if (is.null(old)) rm(".Random.seed", envir = globalenv()) else assign(".Random.seed", old, envir = globalenv())
  )
  set.seed(seed)
  code
}

# `theta` has a column for each hyperparameter, on the internal scale.
label_hyperpar <- function(theta, fit, intern) {
  for (j in if (!intern) seq_len(ncol(theta))) {
    transform <- fit$.posterior$transforms[[j]]
    theta[, j] <- switch(transform$kind,
      identity = theta[, j],
      exp = exp(theta[, j]),
      interval = transform$lower +
        if (is.finite(transform$upper)) {
          (transform$upper - transform$lower) * stats::plogis(theta[, j])
        } else {
          exp(theta[, j])
        },
      scaled.exp = exp(transform$rate * theta[, j]),
      logistic = transform$lower + (1 - transform$lower) * stats::plogis(theta[, j] - transform$shift)
    )
  }
  colnames(theta) <- if (intern) fit$mode$theta.tags else rownames(fit$summary.hyperpar)
  theta
}

#' @rdname inla.posterior.sample
#' @export
inla.posterior.sample.eval <- function(fun, samples, return.matrix = TRUE, ...) {
  contents <- attr(samples, ".contents")
  if (is.null(contents)) abort("argument", "`samples` must be the result of inla.posterior.sample().")
  check_flag(return.matrix, "return.matrix")
  if (!is.function(fun) && !(is.character(fun) && all(fun %in% c(contents$tag, "Intercept", "theta")))) {
    abort("argument", "`fun` must be a function, or names among: ", enumerate(c(contents$tag, "theta"), 10L), ".")
  }
  tags <- factor(rep(contents$tag, contents$length), contents$tag)
  values <- lapply(samples, function(draw) {
    parts <- c(split(draw$latent[, 1L, drop = TRUE], tags), list(theta = draw$hyperpar))
    parts <- lapply(c(parts, list(Intercept = parts[["(Intercept)"]])), unname)
    if (is.character(fun)) return(unlist(parts[fun], use.names = FALSE))
    environment(fun) <- list2env(parts, parent = environment(fun))
    fun(...)
  })
  if (!return.matrix) return(values)
  result <- matrix(unlist(values), ncol = length(values))
  dimnames(result) <- list(
    names(values[[1L]]) %||% paste0("fun[", seq_len(nrow(result)), "]"), paste0("sample:", seq_along(values))
  )
  result
}

#' @rdname inla.posterior.sample
#' @export
inla.hyperpar.sample <- function(n, result, intern = FALSE, improve.marginals = FALSE) {
  check_count(n, "n")
  check_fit(result, "result")
  check_flag(intern, "intern")
  check_flag(improve.marginals, "improve.marginals")
  marginals <- result$internal.marginals.hyperpar
  if (!length(marginals)) abort("argument", "The fit has no marginals of hyperparameters to draw from.")
  theta <- if (is_sampled(result)) {
    t(result$.posterior$draws$theta[, round(seq(1, ncol(result$.posterior$draws$theta), length.out = n))])
  } else {
    shares <- stats::pnorm(matrix(stats::rnorm(n * length(marginals)), n) %*% chol(result$misc$cor.intern))
    vapply(seq_along(marginals), function(j) inla.qmarginal(shares[, j], marginals[[j]]), numeric(n))
  }
  theta <- label_hyperpar(matrix(theta, n), result, intern)
  rownames(theta) <- paste0("sample:", seq_len(n))
  theta
}

#' Refine the marginals of the hyperparameters
#'
#' Refits with the hyperparameters on a fine grid, which follows long tails and curved ridges that the default
#' for two or more hyperparameters smooths over.
#'
#' @param result A fit from [lagom()].
#' @param dz,diff.logdens Positive numbers: the grid's step in standard deviations, and the fall of the log density at
#'   which it ends.
#' @param ... Other arguments of [lagom()] to replace.
#' @return The refitted model.
#' @examples
#' inla.hyperpar(lagom(dist ~ speed, data = cars))$summary.hyperpar
#' @export
inla.hyperpar <- function(result, dz = 0.75, diff.logdens = 10, ...) {
  check_fit(result, "result")
  control <- utils::modifyList(
    as.list(result$.args$control.inla), list(int.strategy = "grid", dz = dz, diff.logdens = diff.logdens)
  )
  stats::update(result, control.inla = control, control.mode = list(theta = unname(result$mode$theta)), ...)
}

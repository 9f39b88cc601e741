#' Draws for the posterior, coda and loo packages
#'
#' These methods give a fit's draws in other packages' formats. Variables are named as the rows of `summary.fixed` and
#' `summary.hyperpar`, and then `term[i]`. A Laplace fit gives one chain of independent draws from its approximation.
#'
#' @param x A fit from [lagom()].
#' @param ndraws A whole number: how many draws to take from a Laplace fit; 1000 by default, and 4000 for `loo()`.
#' @param terms `FALSE` for the fixed effects and hyperparameters alone. If an MCMC fit was too large to store every
#'   field, the default gives all iterations of those and of a few nodes of each term, and `TRUE` gives all nodes at
#'   the iterations that were stored.
#' @param ... For `loo()`, passed to [loo::loo()]. Otherwise unused.
#' @return A `draws` object, an `mcmc.list`, or a `loo` object.
#' @examples
#' fit <- lagom(dist ~ speed, data = cars, method = "mcmc")
#' if (requireNamespace("posterior", quietly = TRUE)) {
#'   posterior::summarise_draws(posterior::as_draws_array(fit))
#' }
#' if (requireNamespace("loo", quietly = TRUE)) loo::loo(fit)
#' @name as_draws.lagom
#' @rawNamespace S3method(posterior::as_draws, lagom)
#' @rawNamespace S3method(posterior::as_draws_array, lagom, as_draws.lagom)
#' @rawNamespace S3method(posterior::as_draws_df, lagom)
#' @rawNamespace S3method(posterior::as_draws_matrix, lagom)
#' @rawNamespace S3method(posterior::as_draws_list, lagom)
#' @rawNamespace S3method(posterior::as_draws_rvars, lagom)
#' @rawNamespace S3method(coda::as.mcmc.list, lagom)
#' @rawNamespace S3method(loo::loo, lagom)
#' @method as_draws lagom
as_draws.lagom <- function(x, ndraws = NULL, terms = NULL, ...) { # nolint: object_name_linter.
  check_no_dots("as_draws()", ...)
  draws <- draws_array(x, ndraws, terms)
  dimnames(draws)[1:2] <- lapply(dim(draws)[1:2], seq_len)
  class(draws) <- c("draws_array", "draws", "array")
  draws
}

# nolint start: object_name_linter.
as_draws_df.lagom <- function(x, ...) posterior::as_draws_df(as_draws.lagom(x, ...))

as_draws_matrix.lagom <- function(x, ...) posterior::as_draws_matrix(as_draws.lagom(x, ...))

as_draws_list.lagom <- function(x, ...) posterior::as_draws_list(as_draws.lagom(x, ...))

as_draws_rvars.lagom <- function(x, ...) posterior::as_draws_rvars(as_draws.lagom(x, ...))
# nolint end

#' @rdname as_draws.lagom
#' @method as.mcmc.list lagom
as.mcmc.list.lagom <- function(x, ndraws = NULL, terms = NULL, ...) {
  check_no_dots("as.mcmc.list()", ...)
  draws <- draws_array(x, ndraws, terms)
  thin <- x$diagnostics[["thin"]] %||% 1L
  if (isTRUE(terms) && is_sampled(x)) thin <- thin * max(chain_values(x$.posterior$run, "interval"))
  coda_chains(draws, thin)
}

coda_chains <- function(draws, thin) {
  chain <- function(k) matrix(draws[, k, ], nrow(draws), dimnames = list(NULL, dimnames(draws)[[3L]]))
  coda::mcmc.list(lapply(seq_len(ncol(draws)), function(k) coda::mcmc(chain(k), thin = thin)))
}

#' @rdname as_draws.lagom
#' @method loo lagom
loo.lagom <- function(x, ndraws = NULL, ...) {
  count <- draw_count(x, ndraws, 4000L) %||% ncol(x$.posterior$draws$nodes)
  draws <- joint_draws(x, count, seq_along(x$.model$spec$offset))
  values <- t(engine("log_likelihood", list(model = x$.model$spec, theta = draws$theta, eta = draws$latent)))
  sizes <- if (is_sampled(x)) stored_counts(x$.posterior$run)
  efficiency <- if (length(unique(sizes)) == 1L) {
    loo::relative_eff(exp(values), chain_id = rep(seq_along(sizes), sizes))
  } else {
    rep(1, ncol(values))
  }
  loo::loo(values, r_eff = efficiency, ...)
}

is_sampled <- function(fit) fit$diagnostics$method == "mcmc"

stored_counts <- function(run) ceiling(chain_values(run, "kept") / chain_values(run, "interval"))

# NULL for an MCMC fit, which has the draws that it has.
draw_count <- function(fit, ndraws, default) {
  check_fit(fit, "x")
  if (is.null(ndraws)) return(if (!is_sampled(fit)) default)
  if (is_sampled(fit)) abort("argument", "`ndraws` is for Laplace fits. Thin the draws of an MCMC fit afterwards.")
  check_count(ndraws, "ndraws")
  ndraws
}

# In the engine's order: the terms, then the fixed effects.
node_names <- function(fit) {
  sizes <- lengths(fit$.model$layout$terms)
  c(sprintf("%s[%d]", rep(names(sizes), sizes), sequence(sizes)), fit$names.fixed)
}

# The fixed effects and hyperparameters, as iterations by chains by variables.
parameter_draws <- function(fit) draws_array(fit, NULL, terms = FALSE)

draws_array <- function(fit, ndraws, terms) {
  ndraws <- draw_count(fit, ndraws, 1000L)
  if (!is.null(terms)) check_flag(terms, "terms")
  effects <- unname(fit$.model$layout$fixed)
  nodes <- c(effects, if (!isFALSE(terms)) unlist(fit$.model$layout$terms, use.names = FALSE))
  parts <- if (is_sampled(fit)) chain_draws(fit, nodes, isTRUE(terms)) else independent_draws(fit, ndraws, nodes)
  names <- node_names(fit)[parts$nodes]
  before <- seq_along(effects)
  draws <- cbind(parts$values[, before, drop = FALSE], label_hyperpar(parts$theta, fit, FALSE))
  draws <- cbind(draws, parts$values[, setdiff(seq_along(names), before), drop = FALSE])
  variables <- append(names, rownames(fit$summary.hyperpar), length(effects))
  dim(draws) <- c(nrow(draws) / parts$chains, parts$chains, ncol(draws))
  dimnames(draws) <- list(iteration = NULL, chain = NULL, variable = variables)
  draws
}

# `theta` and `values` have a row for each draw. Chains that an interrupt left unequal are cut to the shortest.
chain_draws <- function(fit, nodes, whole) {
  run <- fit$.posterior$run
  draws <- fit$.posterior$draws
  intervals <- chain_values(run, "interval")
  traced <- all(nodes %in% draws$watched) || (!whole && any(intervals > 1))
  counts <- if (traced) chain_values(run, "kept") else stored_counts(run)
  chains <- which(counts > 0)
  at <- c(outer(seq_len(min(counts[chains])), (cumsum(counts) - counts)[chains], `+`))
  if (traced) {
    nodes <- intersect(nodes, draws$watched)
    trace <- matrix(unlist(lapply(run$state$chains, `[[`, "trace")), fit$nhyper + length(draws$watched))
    trace <- t(trace[, at, drop = FALSE])
    theta <- trace[, seq_len(fit$nhyper), drop = FALSE]
    values <- trace[, fit$nhyper + match(nodes, draws$watched), drop = FALSE]
  } else {
    theta <- t(draws$theta[, at, drop = FALSE])
    values <- t(draws$nodes[nodes, at, drop = FALSE])
  }
  list(theta = theta, values = values, nodes = nodes, chains = length(chains))
}

# Joint draws put the hyperparameters on the few integration points. Each keeps its rank and takes its value from the
# marginal instead.
independent_draws <- function(fit, n, nodes) {
  draws <- joint_draws(fit, n, length(fit$.model$spec$offset) + nodes)
  theta <- t(draws$theta)
  for (j in seq_along(fit$internal.marginals.hyperpar)) {
    share <- (rank(theta[, j], ties.method = "random") - stats::runif(n)) / n
    theta[, j] <- inla.qmarginal(share, fit$internal.marginals.hyperpar[[j]])
  }
  list(theta = theta, values = t(draws$latent), nodes = nodes, chains = 1L)
}

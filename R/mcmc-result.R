# What an MCMC fit holds beyond the fields of a Laplace fit.

# Adds the draws and the facts about the chains to a fit.
add_chains <- function(fit, raw) {
  run <- raw$run
  names <- c(rownames(fit$summary.hyperpar), node_names(fit)[raw$watched])
  traces <- lapply(run$state$chains, function(chain) matrix(chain$trace, length(names)))
  stored <- Map(function(trace, interval) {
    trace[seq_len(fit$nhyper), (seq_len(ncol(trace)) - 1L) %% interval == 0L, drop = FALSE]
  }, traces, chain_values(run, "interval"))
  fit$.posterior$draws <- list(theta = do.call(cbind, stored), nodes = run$state$fields, watched = raw$watched)
  run$state$fields <- NULL
  fit$.posterior$run <- run

  effects <- fit$nhyper + seq_along(fit$names.fixed)
  order <- c(effects, setdiff(seq_along(names), effects))
  convergence <- replace(raw$convergence, is.nan(raw$convergence), NA)
  statistic <- function(j) stats::setNames(convergence[, j], names)[order]
  tally <- vapply(run$state$chains, `[[`, numeric(5L), "tally")
  hamiltonian <- run$state$sampler == "nuts"
  facts <- list(
    sampler = run$state$sampler, chains = run$settings$chains, warmup = run$settings$warmup, thin = run$settings$thin,
    iter = max(min(chain_values(run, "iteration")) - run$settings$warmup, 0),
    rhat = statistic(1L), ess.bulk = statistic(2L), ess.tail = statistic(3L),
    acceptance = tally[2L, ] / tally[1L, ], divergences = tally[5L, ],
    hamiltonian = if (hamiltonian) {
      list(step = run$state$step, acceptance = tally[3L, ] / tally[1L, ], steps = tally[4L, ] / tally[1L, ])
    }
  )
  fit$diagnostics[names(facts)] <- facts
  poor <- mixing_checks(fit, least = 100)
  poor <- poor[!poor$ok, ]
  fit$ok <- fit$diagnostics$converged <- !nrow(poor)
  if (facts$iter < run$settings$iter) {
    warn(
      "convergence", "The run was cut short after ", facts$iter, " of ", run$settings$iter,
      " iterations. The fit holds the draws so far; lagom_extend(fit) completes it."
    )
  } else if (nrow(poor)) {
    warn("convergence", "The chains mixed poorly. ", paste(poor$finding, collapse = " "), " ", poor$next.step[1L])
  }
  fit
}

# The stored draws of an MCMC fit, in the form of joint_draws().
stored_draws <- function(fit, n, rows) {
  draws <- fit$.posterior$draws
  at <- round(seq(1, ncol(draws$nodes), length.out = n))
  spec <- list(model = replace(fit$.model$spec, "normalise", FALSE), nodes = draws$nodes[, at], rows = rows)
  list(theta = draws$theta[, at, drop = FALSE], latent = engine("expand", spec))
}

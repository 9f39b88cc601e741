#' Exact inference by MCMC
#'
#' `lagom(..., method = "mcmc")` samples the posterior of any model that the Laplace engine fits, and returns the same
#' fields, computed from the draws. `lagom_extend()` continues the chains of such a fit.
#'
#' @section Options:
#' `control.mcmc` is a list.
#' * `chains` (4), `iter` (1000 iterations for each chain after warm-up), `warmup` (400) and `thin` (1): whole numbers.
#' * `sampler`: `"auto"`, `"block"` or `"nuts"`.
#' * `checkpoint`: the path of a file in which the run is saved as it goes. If the file exists, the same call resumes
#'   from it, and gives the draws that an unbroken run would have given. A file from another model is refused.
#' * `checkpoint.seconds` (60): the longest time between two checkpoints.
#'
#' [set.seed()] fixes the draws, whatever the number of threads. An interrupt ends the run with a warning, and returns
#' a fit from the draws so far. Under a plan of the 'future' package, a run without a checkpoint sends its chains to
#' the workers after warm-up; see [lagom_parallel].
#'
#' @section Samplers:
#' A Laplace fit comes first. It gives a proposal for the hyperparameters, which warm-up refines, and a Gaussian
#' approximation of the field that follows them at the cost of one factorisation. Every draw meets the constraints.
#' * `"block"` proposes hyperparameters and a whole new field, and accepts both or neither (Knorr-Held and Rue 2002).
#'   It is the cheapest while the field is nearly Gaussian. Proposals lean away from the current state, so effective
#'   sizes can exceed the number of draws.
#' * `"nuts"` moves the field by the No-U-Turn sampler, in coordinates that the approximation whitens, and then moves
#'   the hyperparameters with those coordinates held. It serves large fields and sparse or binary data.
#' * `"auto"` tries both during warm-up, and keeps the one with more effective draws for its operations. With a Gaussian
#'   likelihood it integrates the field out, and is reported as `"collapsed"`.
#'
#' Chains start from hyperparameters that are half as wide again as the Laplace posterior. They may all miss a distant
#' second mode; [lagom_check()] looks for one.
#'
#' @section Results:
#' `fit$diagnostics` holds the `sampler`, each chain's `acceptance` rate and `divergences`, and the rank-normalised
#' `rhat`, `ess.bulk` and `ess.tail` (Vehtari et al. 2021) of every fixed effect and hyperparameter and of up to twelve
#' nodes of each term. `mlik`, `neffp` and `mode` are those of the Laplace fit.
#'
#' Means, standard deviations and criteria are summed as the chains run. Whole fields are stored up to 40 million values
#' (320 MB); beyond that only every second, fourth... field is. If that leaves fewer than 2,000, the quantiles of terms
#' and predictors come from their mean, variance and skewness.
#'
#' @param fit A fit made with `method = "mcmc"`.
#' @param iter A whole number: the iterations to add to each chain. By default an interrupted run is completed, and a
#'   complete one is doubled.
#' @return A fit with the draws that one longer run would have given.
#' @references
#' Knorr-Held, L. and Rue, H. (2002). On block updating in Markov random field models for disease mapping.
#' *Scandinavian Journal of Statistics*, 29, 597-614.
#'
#' Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Buerkner, P.-C. (2021). Rank-normalization, folding, and
#' localization. *Bayesian Analysis*, 16, 667-718.
#' @seealso [as_draws.lagom()] for the draws, [lagom_compare()] to set them beside a Laplace fit.
#' @examples
#' set.seed(1)
#' fit <- lagom(
#'   count ~ f(spray, model = "iid"), family = "poisson", data = InsectSprays, method = "mcmc"
#' )
#' fit$diagnostics$ess.bulk[1:2]
#' lagom_extend(fit, 1000)$diagnostics$ess.bulk[1:2]
#' @name mcmc
#' @export
lagom_extend <- function(fit, iter = NULL) {
  check_fit(fit, "fit")
  run <- fit$.posterior$run
  if (is.null(run)) abort("argument", "`fit` has no chains to extend. Use update(fit, method = \"mcmc\").")
  planned <- run$settings$iter
  done <- fit$diagnostics$iter
  if (!is.null(iter)) check_count(iter, "iter")
  args <- fit$.args[setdiff(names(fit$.args), row_arguments)]
  args$control.mcmc$iter <- if (is.null(iter) && done < planned) planned else done + (iter %||% done)
  run$state$fields <- fit$.posterior$draws$nodes
  fit_request(args, c(fit$.request, list(call = fit$call, run = run)))
}

most_stored_values <- 4e7

mcmc_settings <- function(control) {
  control <- check_control(control, "control.mcmc")
  sampler <- match_choice(control$sampler %||% "auto", c("auto", "block", "nuts"), "control.mcmc$sampler")
  c(chain_settings(control), list(sampler = sampler), checkpoint_settings(control))
}

chain_settings <- function(control, chains = 4L, iter = 1000L, warmup = 400L, thin = 1L) {
  settings <- list(chains = chains, iter = iter, warmup = warmup, thin = thin)
  for (name in names(settings)) {
    value <- control[[name]] %||% settings[[name]]
    check_count(value, paste0("control.mcmc$", name), as.integer(name != "warmup"), if (name == "chains") 1000 else 1e8)
    settings[[name]] <- as.integer(value)
  }
  if (settings$iter %/% settings$thin < 2L) abort("argument", "`control.mcmc$iter` must be at least twice `thin`.")
  settings
}

# Returns the engine's summaries, with the `run` that they describe. `run` is an earlier one to continue.
run_chains <- function(spec, settings, run, call_engine) {
  identity <- c(spec, settings[c("chains", "warmup", "thin", "sampler")])
  run <- run %||% read_checkpoint(settings$checkpoint, identity, settings) %||% list(seed = draw_seed())
  plan <- c(settings[c("chains", "iter", "warmup", "thin", "sampler")], list(
    seed = run$seed, storage = most_stored_values, unlinked = spec$control$unlinked
  ))
  advance <- function(...) {
    out <- call_engine("mcmc", c(spec, list(mcmc = utils::modifyList(plan, list(...)), state = run$state)))
    run <<- list(seed = run$seed, approximation = run$approximation %||% out$approximation, state = out$state)
    out
  }
  if (is.null(settings$checkpoint) && has_workers()) {
    # Warm-up pools the chains, so it runs here.
    out <- advance(iter = 0L, summarise = FALSE)
    if (!out$interrupted) run$state <- spread_chains(spec, plan, run$state)
  } else {
    # The first checkpoints come soon, so that a short run that is killed has one too.
    seconds <- if (!is.null(settings$checkpoint)) min(0.5, settings$pause)
    repeat {
      out <- advance(seconds = seconds)
      if (!is.null(settings$checkpoint)) suspendInterrupts(write_checkpoint(settings$checkpoint, identity, run))
      if (!is.null(out$summary) || out$interrupted) break
      seconds <- min(2 * seconds, settings$pause)
    }
  }
  if (is.null(out$summary)) {
    if (sum(chain_values(run, "kept")) < 2) resume_interrupt()
    out <- advance(finish = TRUE)
  }
  c(out$summary, list(approximation = run$approximation, run = c(run, list(settings = settings))))
}

# Samples each chain as a task of its own. A chain whose worker dies stays where it was.
spread_chains <- function(spec, plan, state) {
  owner <- rep(seq_along(state$chains), stored_counts(list(state = state)))
  parts <- lapply(seq_along(state$chains), function(k) {
    replace(state, c("chains", "fields"), list(state$chains[k], state$fields[, owner == k, drop = FALSE]))
  })
  tasks <- lapply(parts, function(part) c(spec, list(mcmc = c(plan, list(summarise = FALSE)), state = part)))
  done <- with_seed(1L, spread(tasks, sample_chain, "chain"))
  parts[!has_failed(done)] <- done[!has_failed(done)]
  state$chains <- lapply(parts, function(part) part$chains[[1L]])
  state$fields <- do.call(cbind, lapply(parts, `[[`, "fields"))
  state
}

sample_chain <- function(spec) engine("mcmc", spec)$state

chain_values <- function(run, name) vapply(run$state$chains, `[[`, 0, name)

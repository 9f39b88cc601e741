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
#' a fit from the draws so far.
#'
#' @section Samplers:
#' A Laplace fit comes first. It gives a proposal for the hyperparameters, which warm-up refines, and a Gaussian
#' approximation of the field that follows them at the cost of one factorisation. Constraints hold exactly in every draw.
#' * `"block"` proposes hyperparameters and a whole new field, and accepts both or neither (Knorr-Held and Rue 2002).
#'   It is the cheapest while the field is nearly Gaussian.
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
#' fit <- lagom(count ~ f(spray, model = "iid"), family = "poisson", data = InsectSprays, method = "mcmc")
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
  settings <- list(chains = 4L, iter = 1000L, warmup = 400L, thin = 1L)
  for (name in names(settings)) {
    value <- control[[name]] %||% settings[[name]]
    check_count(value, paste0("control.mcmc$", name), if (name == "warmup") 0L else 1L, if (name == "chains") 1000 else 1e8)
    settings[[name]] <- as.integer(value)
  }
  if (settings$iter %/% settings$thin < 2L) abort("argument", "`control.mcmc$iter` must be at least twice `thin`.")
  path <- control$checkpoint
  if (!is.null(path) && !(is.character(path) && length(path) == 1L && dir.exists(dirname(path)) && !dir.exists(path))) {
    abort("argument", "`control.mcmc$checkpoint` must be the path of a file in a folder that exists.")
  }
  pause <- control$checkpoint.seconds %||% 60
  if (!is_one_number(pause) || pause <= 0) abort("argument", "`control.mcmc$checkpoint.seconds` must be positive.")
  sampler <- match_choice(control$sampler %||% "auto", c("auto", "block", "nuts"), "control.mcmc$sampler")
  c(settings, list(sampler = sampler, checkpoint = path, pause = pause))
}

# Returns the engine's summaries, with the `run` that they describe. `run` is an earlier one to continue.
run_chains <- function(spec, settings, run, call_engine) {
  identity <- c(spec, settings[c("chains", "warmup", "thin", "sampler")])
  run <- run %||% read_checkpoint(settings$checkpoint, identity, settings) %||% list(seed = draw_seed())
  plan <- c(settings[c("chains", "iter", "warmup", "thin", "sampler")], list(
    seed = run$seed, storage = most_stored_values, unlinked = spec$control$unlinked
  ))
  # The first checkpoints come soon, so that a short run that is killed has one too.
  seconds <- if (!is.null(settings$checkpoint)) min(0.5, settings$pause)
  repeat {
    out <- call_engine("mcmc", c(spec, list(mcmc = c(plan, list(seconds = seconds)), state = run$state)))
    run <- list(seed = run$seed, approximation = run$approximation %||% out$approximation, state = out$state)
    if (!is.null(settings$checkpoint)) suspendInterrupts(write_checkpoint(settings$checkpoint, identity, run))
    if (!is.null(out$summary) || out$interrupted) break
    seconds <- min(2 * seconds, settings$pause)
  }
  if (is.null(out$summary)) {
    if (sum(chain_values(run, "kept")) < 2) resume_interrupt()
    out <- call_engine("mcmc", c(spec, list(mcmc = c(plan, list(finish = TRUE)), state = run$state)))
  }
  c(out$summary, list(approximation = run$approximation, run = c(run, list(settings = settings))))
}

chain_values <- function(run, name) vapply(run$state$chains, `[[`, 0, name)

write_checkpoint <- function(path, identity, run) {
  partial <- paste0(path, ".partial")
  saved <- structure(list(format.version = format_version, identity = identity, run = run), class = "lagom_checkpoint")
  # Renaming is atomic, so a kill leaves either the old checkpoint or the new one.
  written <- tryCatch(
    is.null(saveRDS(saved, partial, compress = FALSE)) && file.rename(partial, path),
    warning = function(w) FALSE, error = function(e) FALSE
  )
  if (!written) warn("data", "The checkpoint \"", path, "\" could not be written, so the run goes on without it.")
}

read_checkpoint <- function(path, identity, settings) {
  if (is.null(path) || !isTRUE(file.size(path) > 0)) return(NULL)
  saved <- tryCatch(readRDS(path), error = function(e) NULL)
  refuse <- function(...) abort("argument", "The checkpoint \"", path, "\" ", ..., ". Remove it, or give another path.")
  if (!inherits(saved, "lagom_checkpoint")) refuse("is not a checkpoint of lagom's, or is damaged")
  if (saved$format.version > format_version) refuse("was written by a newer version of lagom")
  if (!isTRUE(all.equal(saved$identity, identity, tolerance = 0))) refuse("belongs to another model, data or settings")
  if (max(chain_values(saved$run, "iteration")) > settings$warmup + settings$iter) refuse("holds more than `iter` iterations")
  saved$run
}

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
  statistic <- function(j) stats::setNames(replace(raw$convergence[, j], is.nan(raw$convergence[, j]), NA), names)[order]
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
      "convergence", "The run was interrupted after ", facts$iter, " of ", run$settings$iter,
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

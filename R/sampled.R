# Runs a model's own sampler on the shared chain runner, and turns its draws into result fields.

# `control.mcmc` of such a model. The arguments in `...` replace the usual defaults.
sampler_settings <- function(control, ...) {
  refused <- setdiff(names(control), c("chains", "iter", "warmup", "thin"))
  if (length(refused)) {
    abort("unsupported", "`control.mcmc$", refused[1L], "` is not an option here. Use chains, iter, warmup and thin.")
  }
  chain_settings(check_control(control, "control.mcmc"), ...)
}

# Returns the engine's record of the chains, laid end to end:
# * `trace` and `store`: by name, a matrix with a column for each draw, or a list where the draws differ in length.
# * `kept` and `stored`: how many of those each chain has.
# * `average`: by name, the `mean` and `sd`.
# * `pointwise`, for sampled_criteria(), and the `acceptance` rate of each move.
run_sampler <- function(task, spec, settings, threads = thread_count(NULL), verbose = FALSE) {
  spec$mcmc <- sampler_plan(settings)
  shape_run(engine(task, spec, threads, verbose), settings)
}

sampler_plan <- function(settings) c(settings, list(seed = draw_seed(), storage = most_stored_values / 2))

shape_run <- function(out, settings) {
  shape <- function(series) {
    sizes <- series$lengths
    if (all(sizes == sizes[1L])) return(matrix(series$values, sizes[1L], length(sizes)))
    unname(split(series$values, factor(rep(seq_along(sizes), sizes), seq_along(sizes))))
  }
  run <- c(out$log, list(iter = out$iter, acceptance = unlist(out$acceptance), settings = settings))
  run[c("trace", "store")] <- lapply(run[c("trace", "store")], lapply, shape)
  if (run$iter < settings$iter) {
    warn("convergence", "The run was cut short after ", run$iter, " of ", settings$iter, " iterations.")
  }
  run
}

# The `summary` and `marginals` of draws that have a row for each quantity, and the `draws` under their `names`.
# `positive` rows get densities that respect that. Given the `lengths` of the chains, there is `convergence` too.
draw_fields <- function(draws, names = NULL, positive = FALSE, lengths = NULL, quantiles = c(0.025, 0.5, 0.975)) {
  if (!NROW(draws)) return(list(summary = data.frame()))
  links <- rep_len(ifelse(positive, "log", "identity"), nrow(draws))
  groups <- split(seq_along(links), links)
  parts <- Map(function(rows, link) {
    own <- draws[rows, , drop = FALSE]
    if (link == "log") own <- log(pmax(own, .Machine$double.xmin))
    engine("summarise", list(draws = own, rows = length(rows), link = link, quantiles = quantiles, lengths = lengths))
  }, groups, names(groups))
  gather <- function(part) do.call(rbind, lapply(unname(parts), part))[order(unlist(groups)), , drop = FALSE]
  mixture <- list(
    mean = gather(function(x) x$marginals$mean), sd = gather(function(x) x$marginals$sd),
    skewness = numeric(nrow(draws)), weights = parts[[1L]]$weights, link = links
  )
  convergence <- gather(function(x) x$convergence)
  list(
    summary = summary_table(gather(function(x) x$marginals$summary), c(summary_columns(quantiles), "mode"), names),
    marginals = marginal_list(mixture, names %||% paste0("index.", seq_along(links))),
    convergence = `rownames<-`(replace(convergence, is.nan(convergence), NA), names),
    draws = `rownames<-`(draws, names)
  )
}

# `waic`, `cpo` and `dic` from a run whose sampler reported the log likelihood. `plug_in` is each row's log likelihood
# at the posterior mean; without it, DIC's penalty is half the variance of the deviance.
sampled_criteria <- function(run, plug_in = NULL) {
  if (is.null(run$pointwise)) return(NULL)
  rows <- replace(run$pointwise, is.nan(run$pointwise), NA)
  total <- function(x) sum(x, na.rm = TRUE)
  deviance <- c(run$trace$deviance)
  penalty <- if (is.null(plug_in)) stats::var(deviance) / 2 else 2 * total(plug_in - rows[, 1L])
  local <- 2 * (rows[, 2L] - rows[, 3L])
  list(
    dic = list(
      dic = mean(deviance) + penalty, p.eff = penalty, mean.deviance = mean(deviance),
      deviance.mean = mean(deviance) - penalty, local.dic = if (!is.null(plug_in)) 2 * plug_in - 4 * rows[, 1L]
    ),
    waic = list(waic = total(local), p.eff = total(rows[, 2L]), local.waic = local, local.p.eff = rows[, 2L]),
    cpo = list(cpo = exp(rows[, 4L]), log.cpo = rows[, 4L], failure = as.double(rows[, 5L] < 0.01))
  )
}

# The fields of a sampled fit, for new_fit(). `fixed` and `hyper` are traces with named rows; `positive` says which rows
# of `hyper` are. Both are judged for convergence, with the deviance.
sampled_result <- function(run, fixed = NULL, hyper = NULL, positive = FALSE, plug_in = NULL,
                           quantiles = c(0.025, 0.5, 0.975)) {
  describe <- function(draws, positive) draw_fields(draws, rownames(draws), positive, run$kept, quantiles)
  deviance <- if (!is.null(run$trace$deviance)) rbind(deviance = c(run$trace$deviance))
  parts <- list(fixed = describe(fixed, FALSE), hyper = describe(hyper, positive), describe(deviance, FALSE))
  gather <- function(name) do.call(rbind, lapply(unname(parts), `[[`, name))
  convergence <- gather("convergence")
  statistic <- function(j) stats::setNames(convergence[, j], rownames(convergence))
  c(sampled_criteria(run, plug_in), list(
    summary.fixed = parts$fixed$summary, marginals.fixed = parts$fixed$marginals,
    summary.hyperpar = parts$hyper$summary, marginals.hyperpar = parts$hyper$marginals,
    diagnostics = c(run$settings[c("chains", "warmup", "thin")], list(
      method = "mcmc", iter = run$iter, rhat = statistic(1L), ess.bulk = statistic(2L), ess.tail = statistic(3L),
      acceptance = run$acceptance
    )),
    .covariance = if (NROW(fixed)) stats::cov(t(fixed)),
    .draws = list(parameters = gather("draws"), kept = run$kept)
  ))
}

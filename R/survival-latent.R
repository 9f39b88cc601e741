# Normal frailties with a piecewise, discrete or log-normal baseline, by the engines of lagom().

fit_latent_frailties <- function(study, plan) {
  intervals <- interval_rows(study, plan)
  bins <- length(intervals$law$labels)
  # This refuses an effect that the data do not bound, by its name.
  nested_mode_without_frailty(study, intervals, plan)
  fit <- fit_latent_rows(study, intervals, plan)
  count <- if (!is_sampled(fit)) latent_draw_count(study, 4000L)
  # A Laplace fit should not depend on the seed.
  draws <- with_own_seed(1L, draws_array(fit, count, TRUE))
  values <- t(matrix(draws, prod(dim(draws)[1:2])))
  sample <- latent_sample(values, study, bins, fit$nhyper, plan$baseline == "lognormal")
  run <- list(kept = rep(nrow(draws), ncol(draws)), iter = nrow(draws))
  if (is_sampled(fit)) {
    run[c("iter", "settings")] <- list(fit$diagnostics$iter, fit$diagnostics[c("chains", "warmup", "thin")])
  }
  result <- list(law = intervals$law, run = run, trace = sample, sample = sample)
  result$run$pointwise <- pointwise_summaries(study, intervals$law, sample)
  result$run$trace$deviance <- attr(result$run$pointwise, "deviance")
  if (is_sampled(fit)) return(result)
  # A harmonic mean needs exact tails, which a normal approximation lacks. This is its second-order expansion.
  rows <- result$run$pointwise
  result$run$pointwise[, 4:5] <- cbind(rows[, 3L] - rows[, 2L], rows[, 2L] < 1)
  c(result, list(fields = laplace_frailty_fields(fit, study, bins)))
}

latent_draw_count <- function(study, most) as.integer(max(min(most, 1e7 / length(study$time)), 200))

fit_latent_rows <- function(study, intervals, plan) {
  rows <- intervals$rows
  bins <- length(intervals$law$labels)
  data <- list(y = rows$y, offset = rows$offset, sign = 1)
  if (rows$response == "normal") {
    rows[c("subject", "bin")] <- list(seq_along(study$time), rep(1L, length(study$time)))
    data <- list(y = inla.surv(study$time, study$event, truncation = study$entry), offset = -study$offset, sign = -1)
  }
  design <- data$sign * cbind(diag(bins)[rows$bin, , drop = FALSE], study$x[rows$subject, , drop = FALSE])
  effects <- paste0("effect", seq_len(ncol(design)))
  data[effects] <- lapply(seq_along(effects), function(j) design[, j])
  data$sign <- rep(data$sign, nrow(design))
  levels <- sprintf("level%d", seq_along(study$terms))
  data[levels] <- lapply(study$terms, function(term) term$index[rows$subject])
  terms <- c(lapply(effects, as.name), Map(latent_frailty_call, study$terms, levels), quote(offset(offset)))
  formula <- stats::as.formula(call("~", quote(y), Reduce(function(a, b) call("+", a, b), terms, 0)), topenv())
  binary <- rows$response %in% c("logit", "cloglog")
  if (plan$method == "mcmc") sampler_settings(plan$mcmc)
  # The fit's own verdict is raised later, under the user's names.
  suppressWarnings(classes = "lagom_warning_convergence", lagom(
    formula, if (binary) "binomial" else if (rows$response == "normal") "lognormalsurv" else "poisson", data = data,
    control.family = if (binary) list(link = rows$response), method = plan$method, control.mcmc = plan$mcmc,
    control.fixed = lapply(survival_priors(plan, bins), function(x) as.list(stats::setNames(x, effects))),
    num.threads = plan$threads, verbose = plan$verbose
  ))
}

latent_frailty_call <- function(term, name) {
  options <- switch(term$model,
    iid = list(n = term$size, hyper = term$prior),
    car = c(island_car_options(term$graph), list(hyper = term$prior)),
    list(model = clustered_process(term))
  )
  as.call(c(quote(f), as.name(name), quote(sign), options))
}

# An island's frailty is independent, where an unscaled "car" would leave it without a prior.
island_car_options <- function(graph) {
  map <- graph_spec(graph)
  size <- length(map$nnbs)
  links <- Matrix::sparseMatrix(rep(seq_len(size), map$nnbs), as.integer(map$nbs), x = 1, dims = c(size, size))
  parts <- unique(map$piece[map$nnbs > 0L])
  list(
    model = "generic0", Cmatrix = Matrix::Diagonal(x = pmax(map$nnbs, 1)) - links,
    extraconstr = if (length(parts)) list(A = 1 * outer(parts, map$piece, "=="), e = 0 * parts)
  )
}

# A term whose parameters are its log precision and its log range.
clustered_process <- function(term) {
  blocks <- cluster_distances(term)
  range <- term$prior$range$param %||% c(log(distance_scales(blocks)[["median"]] / 3), 1)
  definition <- function(cmd, theta) {
    factors <- function() {
      lapply(
        term$blocks, function(block) chol(term$correlation(term$model, block, exp(theta[2L])) + diag(1e-6, nrow(block)))
      )
    }
    switch(cmd,
      graph = Matrix::bdiag(lapply(term$blocks, function(block) block + 1)),
      Q = exp(theta[1L]) * Matrix::bdiag(lapply(factors(), chol2inv)),
      initial = c(1, term$range[1L]),
      log.norm.const = term$size * (theta[1L] - log(2 * pi)) / 2 - sum(log(unlist(lapply(factors(), diag)))),
      log.prior = stats::dnorm(theta[2L], term$range[1L], term$range[2L]^-0.5, log = TRUE) + if (is.null(term$shape)) {
        log(term$rate / 2) - theta[1L] / 2 - term$rate * exp(-theta[1L] / 2)
      } else {
        stats::dgamma(exp(theta[1L]), term$shape, term$rate, log = TRUE) + theta[1L]
      },
      numeric()
    )
  }
  own <- c(
    frailty_spec(term), list(blocks = blocks, range = range, model = term$model, correlation = frailty_correlation)
  )
  inla.rgeneric.define(definition, term = own)
}

# `values` has rows for the levels and coefficients, the hyperparameters, and each term's frailties.
latent_sample <- function(values, study, bins, hypers, normal) {
  sizes <- c(bins + ncol(study$x), normal, hypers - normal, vapply(study$terms, `[[`, 0L, "size"))
  parts <- lapply(seq_along(sizes), function(k) values[rep(seq_along(sizes), sizes) == k, , drop = FALSE])
  sample <- c(split_parameters(parts[[1L]], seq_len(bins)), list(spread = parts[[3L]]^-0.5, frailties = parts[-(1:3)]))
  sample$baseline <- rbind(sample$baseline, -log(parts[[2L]]) / 2)
  if (length(study$terms) && study$terms[[1L]]$model %in% point_frailties) {
    sample[c("spread", "range")] <- list(
      exp(-parts[[3L]][1L, , drop = FALSE] / 2), exp(parts[[3L]][2L, , drop = FALSE])
    )
  }
  sample
}

# What the samplers report of each row's log likelihood, for sampled_criteria().
pointwise_summaries <- function(study, law, sample) {
  draws <- ncol(sample$baseline)
  blocks <- split(seq_along(study$time), ceiling(seq_along(study$time) * as.double(draws) / 1e6))
  log_mean <- function(x, centre) log(rowMeans(exp(pmin(x - centre, 600)))) + centre
  parts <- lapply(unname(blocks), function(rows) {
    logs <- study_values(study, law, sample, rows)$log.likelihood
    mean <- rowMeans(logs)
    down <- log_mean(-logs, -mean)
    share <- exp(2 * down - log_mean(-2 * logs, -2 * mean))
    list(cbind(mean, rowSums((logs - mean)^2) / (draws - 1), log_mean(logs, mean), -down, share), -2 * colSums(logs))
  })
  structure(unname(do.call(rbind, lapply(parts, `[[`, 1L))), deviance = Reduce(`+`, lapply(parts, `[[`, 2L)))
}

# The engine's own marginals are more exact than summaries of its draws.
laplace_frailty_fields <- function(fit, study, bins) {
  names <- colnames(study$x)
  effects <- bins + seq_along(names)
  table <- fit$summary.fixed[effects, setdiff(names(fit$summary.fixed), "kld")]
  checks <- approximation_checks(fit)[-1L, ]
  checks$next.step[!checks$ok] <- "Use `method = \"mcmc\"`."
  labels <- c(rep("the baseline", bins), names, vapply(study$terms, `[[`, "", "name"))
  inner <- c(fit$names.fixed, sprintf("level%d", seq_along(study$terms)))
  for (k in rev(seq_along(inner))) checks$finding <- sub(inner[k], labels[k], checks$finding, fixed = TRUE)
  advice <- "Give the frailties a tighter prior, or use `method = \"mcmc\"`."
  list(
    summary.fixed = `rownames<-`(table, names), .draws = NULL, .checks = checks,
    marginals.fixed = stats::setNames(lapply(effects, function(k) fit$marginals.fixed[[k]]), names),
    diagnostics = list(method = "laplace", converged = fit$diagnostics$converged, advice = advice)
  )
}

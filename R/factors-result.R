# The result of a factor model.
#
# The posterior is a list of states: one from the variational fit, or one for each stored draw. A state has the
# standardised `beta`, the noise's precisions `levels`, and for each side the `mean`, `covariance` and `components`.

gpfa_result <- function(problem, best, run) {
  model <- problem[setdiff(names(problem), c("y", "x", "anomalies", "weights"))]
  model$states <- if (is.null(run)) list(gpfa_fitted_state(model, best$state)) else gpfa_drawn_states(model, run)
  model$noise$seen <- switch(model$noise$by, common = 1L, site = unique(model$site), time = unique(model$period))
  fields <- if (is.null(run)) gpfa_estimates(model, best) else gpfa_sampled(model, run, length(problem$y))
  kernels <- gpfa_kernel_table(model)
  raw <- gpfa_decomposition(model, rotated = FALSE)
  amplitudes <- kernels[kernels$parameter == "amplitude" & kernels$side != "local", ]
  amplitudes <- amplitudes$value[order(match(amplitudes$component, gpfa_labels(model)))]
  sizes <- sqrt(colMeans(raw$patterns$mean^2) * colMeans(raw$series$mean^2))
  noise <- gpfa_noise_sd(model)
  raw$components <- cbind(amplitude = amplitudes, raw$components, active = sizes > 0.01 * min(noise, na.rm = TRUE))
  elbo <- best$bounds - length(problem$y) * log(model$scale)
  fitted <- gpfa_predictions(model, gpfa_targets(model, NULL))
  c(fields, raw, list(
    rotated = gpfa_decomposition(model, rotated = TRUE), kernels = kernels, noise.sd = noise,
    elbo = elbo, sites = model$stations$points$xy,
    times = model$stations$times, formula = model$formula, .model = model,
    summary.fitted.values = data.frame(mean = fitted$mean, sd = sqrt(fitted$variance)),
    .tables = list(`Active components` = gpfa_overview(raw$components, kernels)),
    .notes = gpfa_notes(raw$components, if (is.null(run)) elbo)
  ))
}

gpfa_labels <- function(model) c(paste0("factor", seq_len(model$factors)), if (model$site.means) "site.means")

gpfa_fitted_state <- function(model, state) {
  for (name in names(model$sides)) {
    side <- model$sides[[name]]
    blocks <- state[[name]]$blocks
    components <- vector("list", side$factors)
    components[unlist(gpfa_blocks(side, model$site.means))] <- do.call(c, lapply(blocks, `[[`, "components"))
    state[[name]][c("components", "blocks")] <- list(components, lapply(blocks, `[`, c("z", "u")))
  }
  state
}

# Splits the sampler's vector of parameters.
gpfa_unpack <- function(model, values) {
  used <- 0L
  take <- function(count) values[(used <<- used + count) - count + seq_len(count)]
  state <- lapply(model$sides, function(side) {
    components <- vector("list", side$factors)
    for (d in unlist(gpfa_blocks(side, model$site.means))) {
      components[[d]] <- list(theta = take(length(side$components[[d]]$theta)))
    }
    list(components = components)
  })
  state$beta <- take(ncol(model$unmix))
  state$levels <- take(length(values) - used)
  state
}

gpfa_drawn_states <- function(model, run) {
  stored <- ncol(run$store$parameters)
  lapply(unique(round(seq(1, stored, length.out = min(stored, 400L)))), function(k) {
    state <- gpfa_unpack(model, run$store$parameters[, k])
    for (name in names(model$sides)) {
      mean <- matrix(run$store[[name]][, k], model$sides[[name]]$factors)
      state[[name]][c("mean", "covariance")] <- list(mean, 0 * mean)
    }
    state
  })
}

gpfa_effects <- function(model, beta) {
  `rownames<-`(model$least.squares + model$scale * model$unmix %*% beta, colnames(model$trend$x))
}

gpfa_sd_of <- function(model, levels) model$scale * sqrt(model$typical.weight / levels)

# NA where a site or time has no data, unless the prior is pooled.
gpfa_noise_sd <- function(model) {
  sds <- Reduce(`+`, lapply(model$states, function(state) gpfa_sd_of(model, state$levels))) / length(model$states)
  if (!model$noise$pooled) sds[-model$noise$seen] <- NA
  sds
}

gpfa_noise_label <- function(model) {
  if (model$noise$by == "common") "Noise sd" else paste0("Noise sd (geometric mean over ", model$noise$by, "s)")
}

gpfa_estimates <- function(model, best) {
  state <- model$states[[1L]]
  effects <- gpfa_effects(model, state$beta)
  size <- length(effects)
  noise <- if (is.null(model$noise$sd)) exp(mean(log(gpfa_sd_of(model, state$levels[model$noise$seen]))))
  covariance <- diag(c(numeric(size), noise^2 / (2 * length(model$site))), size + length(noise))
  covariance[seq_len(size), seq_len(size)] <-
    model$scale^2 * model$unmix %*% matrix(state$beta_covariance, size, size) %*% t(model$unmix)
  diagnostics <- list(
    method = "variational Bayes", converged = as.logical(best$converged), iterations = length(best$bounds),
    advice = "Raise `sweeps` in `control.variational`, or use fewer `factors`."
  )
  names(noise) <- if (length(noise)) gpfa_noise_label(model)
  estimated_result(stats::setNames(c(effects), rownames(effects)), noise, covariance, diagnostics, positive = TRUE)
}

gpfa_sampled <- function(model, run, count) {
  trace <- run$trace$parameters
  rows <- gpfa_unpack(model, seq_len(nrow(trace)))
  noise <- exp(colMeans(log(gpfa_sd_of(model, trace[rows$levels[model$noise$seen], , drop = FALSE]))))
  kernels <- gpfa_kernel_values(model, rows, function(at) trace[at, , drop = FALSE])
  # Principal components can rotate, so their amplitudes have no labels to keep.
  kernels <- kernels[model$model == "gp" & apply(kernels, 1L, stats::sd) > 0, , drop = FALSE]
  hyper <- rbind(if (is.null(model$noise$sd)) `rownames<-`(rbind(noise), gpfa_noise_label(model)), kernels)
  # The likelihood was that of the standardised response.
  run$trace$deviance <- run$trace$deviance + 2 * count * log(model$scale)
  run$pointwise[, c(1L, 3L, 4L)] <- run$pointwise[, c(1L, 3L, 4L)] - log(model$scale)
  sampled_result(run, gpfa_effects(model, trace[rows$beta, , drop = FALSE]), hyper, positive = TRUE)
}

# Kernel parameters on their own scales, in rows named "component side parameter". `read` turns a component's `theta`
# in `state` into a matrix with a row for each of its elements.
gpfa_kernel_values <- function(model, state, read = as.matrix) {
  one <- function(name, d) {
    component <- model$sides[[name]]$components[[d]]
    values <- exp(read(state[[name]]$components[[d]]$theta))
    shares <- 1L + seq_len(component$terms)
    values[shares, ] <- prop.table(values[shares, , drop = FALSE], 2L)
    values[1L, ] <- model$scale * values[1L, ]
    rownames(values) <- paste(if (name == "local") "field" else gpfa_labels(model)[d], name, component$names)
    carries <- name != "time" || !gpfa_varying(model$sides$space)[d]
    values[setdiff(seq_len(nrow(values)), c(if (!carries) 1L, 2L)), , drop = FALSE]
  }
  sides <- lapply(names(model$sides), function(name) lapply(which(gpfa_varying(model$sides[[name]])), one, name = name))
  do.call(rbind, do.call(c, sides))
}

gpfa_kernel_table <- function(model) {
  values <- do.call(cbind, lapply(model$states, gpfa_kernel_values, model = model))
  labels <- do.call(rbind, strsplit(rownames(values), " "))
  data.frame(
    component = labels[, 1L], side = labels[, 2L], parameter = labels[, 3L],
    value = unname(apply(values, 1L, stats::median))
  )
}

# Each active component's amplitude, share and first length in space and in time.
gpfa_overview <- function(components, kernels) {
  lengths <- kernels[!grepl("^(amplitude|share)", kernels$parameter), ]
  first <- function(side) {
    lengths$value[match(paste(rownames(components), side), paste(lengths$component, lengths$side))]
  }
  table <- cbind(components[c("amplitude", "share")], space.length = first("space"), time.length = first("time"))
  table[components$active, colSums(!is.na(table)) > 0, drop = FALSE]
}

gpfa_notes <- function(components, bounds) {
  off <- rownames(components)[!components$active]
  sweeps <- length(bounds)
  c(
    if (length(off)) paste0("Switched off: ", enumerate(off), "."),
    sprintf("Lower bound on the log marginal likelihood: %.2f, after %d sweeps.", bounds[sweeps], sweeps),
    if (sweeps) "Variational intervals are too narrow: they ignore the dependence between the parts of the model."
  )
}

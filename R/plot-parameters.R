# Charts of a fit's parameters: the overview, priors against posteriors, and traces.

most_fixed_panels <- 12L

overview_figure <- function(fit, which = c("fixed", "hyperpar", "random")) {
  which <- choose_parts(which, c("fixed", "hyperpar", "random"))
  crowded <- length(fit$names.fixed) > most_fixed_panels
  densities <- parameter_densities(fit, setdiff(which, if (crowded) "fixed"))
  new_chart(list(
    lapply(densities, function(density) density_marks(density, "Posterior")),
    if (crowded && "fixed" %in% which) interval_marks("Fixed effects, in order", fit$summary.fixed),
    if ("random" %in% which) Map(term_marks, names(fit$summary.random), fit$summary.random, fit$.model$terms)
  ))
}

# For each parameter: its `label`, its `marginal` on the internal scale, and `shown`, the map to the scale of the plot.
parameter_densities <- function(fit, which) {
  fixed <- lapply(if ("fixed" %in% which) fit$names.fixed, function(name) {
    list(label = name, marginal = fit$marginals.fixed[[name]], shown = identity)
  })
  hyper <- lapply(if ("hyperpar" %in% which) seq_along(fit$internal.marginals.hyperpar), function(j) {
    c(hyper_scale(fit, j), list(marginal = fit$internal.marginals.hyperpar[[j]]))
  })
  c(fixed, hyper)
}

hyper_scale <- function(fit, j) {
  label <- rownames(fit$summary.hyperpar)[j]
  if (startsWith(label, "Precision ")) {
    return(list(label = sub("^Precision", "SD", label), shown = function(theta) exp(-theta / 2)))
  }
  list(label = label, shown = function(theta) label_hyperpar(matrix(theta, length(theta), fit$nhyper), fit, FALSE)[, j])
}

# Points that cover the posterior, and `margin` times its width on either side.
density_grid <- function(density, margin = 0) {
  ends <- inla.qmarginal(c(0.001, 0.999), density$marginal)
  seq(ends[1L] - margin * diff(ends), ends[2L] + margin * diff(ends), length.out = 200L)
}

# Moves a density from the internal scale to the one that is shown.
shown_density <- function(density, theta, values) {
  step <- 1e-4 * (theta[2L] - theta[1L])
  slope <- abs(density$shown(theta + step) - density$shown(theta - step)) / (2 * step)
  list(x = density$shown(theta), y = values / slope)
}

density_marks <- function(density, series) {
  theta <- density_grid(density)
  curve <- shown_density(density, theta, inla.dmarginal(theta, density$marginal))
  rbind(
    marks(density$label, "band", series, curve$x, lower = 0, upper = curve$y),
    marks(density$label, "line", series, curve$x, curve$y)
  )
}

term_marks <- function(name, table, info) {
  # The second half of a BYM term is a part of the first.
  if (info$model %in% c("bym", "bym2")) table <- table[(seq_len(nrow(table)) - 1L) %/% length(info$id) %% 2L == 0L, ]
  in_order <- info$levels %in% c("line", "steps", "knots") && nrow(table) == length(info$id)
  if (!in_order) return(interval_marks(paste0(name, ", ranked"), table[order(table$mean), ]))
  if (is.numeric(info$id)) return(interval_marks(name, table, info$id))
  interval_marks(paste0(name, ", in periods from ", format(info$id[1L])), table, seq_len(nrow(table)) - 1L)
}

# A band along `at`, or else a range for each row.
interval_marks <- function(panel, table, at = NULL) {
  # No screen has room for more.
  if (is.null(at)) table$rank <- seq_len(nrow(table))
  if (is.null(at) && nrow(table) > 1000L) table <- table[round(seq(1, nrow(table), length.out = 1000L)), ]
  quantiles <- grep("quant$", names(table))
  ends <- if (length(quantiles) > 1L) table[range(quantiles)] else table$mean + outer(table$sd, c(-1.96, 1.96))
  kinds <- if (is.null(at)) c("range", "point") else c("band", "line")
  rbind(
    marks(panel, kinds[1L], "Posterior", at %||% table$rank, lower = ends[, 1L], upper = ends[, 2L]),
    marks(panel, kinds[2L], "Posterior", at %||% table$rank, table$mean),
    marks(panel, "level", "", y = 0)
  )
}

prior_figure <- function(fit, which = c("fixed", "hyperpar")) {
  which <- choose_parts(which, c("fixed", "hyperpar"))
  densities <- parameter_densities(fit, which)
  grids <- vapply(densities, density_grid, numeric(200L), margin = 0.4)
  fixed <- if ("fixed" %in% which) seq_along(fit$names.fixed)
  hyper <- setdiff(seq_along(densities), fixed)
  normal <- fit$.model$spec$fixed
  proper <- normal$prec[fixed] > 0
  logs <- 0 * grids
  for (k in fixed[proper]) logs[, k] <- stats::dnorm(grids[, k], normal$mean[k], normal$prec[k]^-0.5, log = TRUE)
  if (length(hyper)) {
    priors <- engine("priors", list(model = fit$.model$spec, theta = grids[, hyper]))
    logs[, hyper] <- priors$log.density
    proper <- c(proper, priors$proper == 1)
  }
  parts <- lapply(seq_along(densities), function(k) prior_marks(densities[[k]], grids[, k], logs[, k], proper[k]))
  new_chart(parts, ylab = "Density", first = c("Posterior", "Prior"))
}

prior_marks <- function(density, theta, log_prior, proper) {
  posterior <- density_marks(density, "Posterior")
  if (all(is.na(log_prior))) return(list(posterior))
  peak <- max(posterior$y, na.rm = TRUE)
  prior <- shown_density(density, theta, exp(log_prior - if (proper) 0 else max(log_prior, na.rm = TRUE)))
  # The margins can be long on the scale that is shown, and a prior's spike would flatten the posterior.
  span <- range(posterior$x)
  inside <- is.finite(prior$y) & abs(prior$x - mean(span)) <= 0.8 * diff(span)
  if (!proper) prior$y <- prior$y * 0.25 * peak / max(prior$y[inside])
  kept <- inside & prior$y <= 3 * peak
  series <- if (proper) "Prior" else "Prior, rescaled"
  list(posterior, if (any(kept)) marks(density$label, "line", series, prior$x[kept], prior$y[kept]))
}

trace_figure <- function(fit, which = c("fixed", "hyperpar")) {
  which <- choose_parts(which, c("fixed", "hyperpar"))
  if (!is_sampled(fit)) {
    abort("argument", "Only an MCMC fit has traces. Refit with update(fit, method = \"mcmc\").")
  }
  draws <- parameter_draws(fit)
  names <- dimnames(draws)[[3L]]
  names <- names[ifelse(names %in% fit$names.fixed, "fixed", "hyperpar") %in% which]
  parts <- lapply(names, function(name) {
    values <- draws[, , name, drop = FALSE]
    precision <- !name %in% fit$names.fixed && startsWith(name, "Precision ")
    marks(
      if (precision) sub("^Precision", "SD", name) else name, "line", paste("Chain", slice.index(values, 2L)),
      slice.index(values, 1L), if (precision) values^-0.5 else values
    )
  })
  new_chart(parts, xlab = "Draw")
}

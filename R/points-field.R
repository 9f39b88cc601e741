# The models with a Gaussian field, which lagom() fits: the log-Gaussian Cox process and the spectral Poisson model.

fit_lgcp <- function(args, options) {
  layout <- with_extent(event_layout(args, options), options$extent)
  term <- field_term(layout, options, list(model = "matern"))
  fit <- fit_latent(layout, list(term), args, options)
  plain <- !length(layout$terms) && term$model == "matern" && identical(rownames(fit$summary.hyperpar), matern_labels)
  fit$.field[c("renewable", "smoothness")] <- list(plain, (options$field$alpha %||% 2) - 1)
  fit
}

fit_spectral <- function(args, options) {
  layout <- with_extent(count_layout(args, options), options$extent)
  noise <- function(index, option) {
    prior <- options[[option]]
    if (!is.numeric(prior) || length(prior) != 2L || !isTRUE(all(prior > 0 & prior < c(Inf, 1)))) {
      abort("argument", "`control.points$", option, "` must be c(u, p), for a probability p that the stdev exceeds u.")
    }
    call("f", as.name(index), model = "iid", hyper = list(prec = list(prior = "pc.prec", param = prior)))
  }
  term <- field_term(layout, options, list(model = "matern", alpha = 1.5))
  fit <- fit_latent(layout, list(term, noise("cell", "prior.cell"), noise("observation", "prior.noise")), args, options)
  if (term$model == "matern" && all(matern_labels %in% rownames(fit$summary.hyperpar))) {
    fit$summary.spectral <- spectral_parameters(fit$latent, term$alpha - 1)
    fit$.tables <- list(`In Wikle's parameters` = fit$summary.spectral)
  }
  fit
}

matern_labels <- c("Range for field", "Stdev for field")

spectral_parameters <- function(latent, smoothness) {
  draws <- with_own_seed(1L, inla.hyperpar.sample(4000L, latent))
  g <- draws[, matern_labels[2L]]
  values <- rbind(
    g, s2_eta = 1 / draws[, "Precision for observation"], s2_e = 1 / (draws[, "Precision for cell"] * g^2),
    theta = sqrt(8 * smoothness) / draws[, matern_labels[1L]]
  )
  `rownames<-`(summarise_draws(values, c(0.025, 0.5, 0.975)), rownames(values))
}

field_term <- function(layout, options, defaults) {
  given <- options$field
  if (!is.list(given) || (length(given) && !all(nzchar(names(given) %||% "")))) {
    abort("argument", "`control.points$field` must be a named list of the arguments of f(), such as `prior.range`.")
  }
  if (!identical(given[["model"]] %||% "matern", "matern")) {
    defaults <- list()
  } else if (is.null(given[["mesh"]])) {
    # Without an extent, the mesh need only follow the window.
    ring <- if (is.null(options$extent)) window_edges(layout$window)[, 1:2] else layout$extent$rings[[1L]]
    defaults$domain <- ring[grDevices::chull(ring), ]
  }
  as.call(c(quote(f), quote(field), replace(defaults, names(given), given)))
}

fit_latent <- function(layout, terms, args, options) {
  taken <- intersect(
    c("field", if (args$counts) c("cell", "observation")), all.vars(args$formula[[length(args$formula)]])
  )
  if (length(taken)) {
    abort("argument", "This model has a term of its own named `", taken[1L], "`. Rename the covariate.")
  }
  places <- fitted_places(layout)
  places$table <- if (args$counts) layout$table else covariate_table(layout, places)
  rows <- field_rows(list(.layout = layout), places)
  used <- layout$exposure > 0
  rows[c(".count", ".exposure")] <- list(replace(layout$count, !used, NA), replace(layout$exposure, !used, 1))
  if (args$counts) rows$observation <- seq_len(nrow(rows))
  right <- Reduce(function(left, term) call("+", left, term), c(layout$terms, terms), layout$fixed)
  latent <- do.call("lagom", list(
    stats::as.formula(call("~", quote(.count), right), layout$env), "poisson", data = quote(rows), E = quote(.exposure),
    method = args$method, control.mcmc = args$control.mcmc, control.fixed = options$control.fixed,
    control.compute = list(dic = TRUE, waic = TRUE, cpo = TRUE), num.threads = args$threads, verbose = args$verbose
  ))
  shared <- c(
    paste0(c("summary.", "marginals."), rep(c("fixed", "hyperpar"), each = 2L)), "summary.random", "dic", "waic", "cpo",
    "mlik"
  )
  fit <- c(unclass(latent)[intersect(shared, names(latent))], list(
    latent = latent, .layout = layout, .field = list(renewable = FALSE),
    diagnostics = latent_diagnostics(latent, args$method),
    summary.fitted.values = `rownames<-`(latent$summary.fitted.values[1:5] / layout$average, NULL),
    .covariance = stats::vcov(latent), .checks = mesh_checks(latent)
  ))
  fit$.field$table <- if (args$counts) typical_row(layout, fit$summary.fixed[colnames(layout$x), "mean"])
  fit
}

latent_diagnostics <- function(latent, method) {
  facts <- replace(latent$diagnostics, c("method", "advice"), list(method, "See lagom_check(fit$latent)."))
  if (method == "mcmc") facts else facts[c("method", "converged", "advice")]
}

# The row whose fixed effects are nearest to their mean.
typical_row <- function(layout, effects) {
  trend <- c(layout$x %*% effects) + layout$offset
  layout$table[which.min(abs(trend - stats::weighted.mean(trend, layout$exposure))), , drop = FALSE]
}

# The rows that the latent model needs for `places`. Counts see the field at the middle of their cell.
field_rows <- function(fit, places) {
  if (is.null(places)) return(NULL)
  layout <- fit$.layout
  rows <- places$table %||% fit$.field$table[rep(1L, nrow(places$xy)), , drop = FALSE]
  rows$field <- unname(places$xy)
  if (is.null(layout$areas)) return(rows)
  at <- (t(places$xy) - layout$window$box[1L, ]) / layout$grid$step
  at <- floor(at) - (abs(at - layout$grid$size) < 1e-9)
  rows$field <- unname(t((at + 0.5) * layout$grid$step + layout$window$box[1L, ]))
  rows$cell <- paste(at[1L, ], at[2L, ])
  rows$observation <- NA_integer_
  rows
}

field_prediction <- function(fit, places, ...) {
  stats::predict(fit$latent, field_rows(fit, places), type = "response", ...)
}

# Rates with new fields, each with a posterior draw of its range and variance, about the mean trend.
renewed_rates <- function(fit, layout, count) {
  hyper <- inla.hyperpar.sample(count, fit$latent)[, matern_labels, drop = FALSE]
  smoothness <- fit$.field$smoothness
  vapply(seq_len(count), function(k) {
    correlation <- function(d) correlation_at(sqrt(8 * smoothness) * d / hyper[k, 1L], "matern", smoothness)
    exp(
      layout$offset + c(layout$x %*% fit$summary.fixed$mean) + hyper[k, 2L] * stationary_field(layout$grid, correlation)
    )
  }, layout$offset + numeric(nrow(layout$x)))
}

field_map <- function(fit) {
  rows <- term_rows(fit$latent, "field", unname(fit$.layout$grid$centroid), NULL)
  table <- summarise_predictors(predictor_marginals(fit$latent, rows), "identity", 0.5)
  cell_map(fit$.layout, list(`Mean of the field` = table$mean, `Standard deviation` = table$sd))
}

# The pictures of a lagom_survival() fit.

#' @rdname predict.lagom_survival
#' @method plot lagom_survival
#' @export
plot.lagom_survival <- function(x, type = "overview", ..., engine = NULL) {
  builders <- list(
    overview = survival_overview, frailty = frailty_figure, difference.map = survival_difference_map,
    residuals = cox_snell_figure, histogram = event_histogram, correlation = frailty_correlation_figure,
    variances = frailty_variance_figure, trace = own_trace_figure
  )
  builders[frailty_curve_types] <- lapply(frailty_curve_types, frailty_curve_figure)
  plot_figures(x, type, builders, engine, ...)
}

survival_overview <- function(fit) {
  table <- rbind(fit$summary.fixed, fit$summary.hyperpar)
  marginals <- c(as.list(fit$marginals.fixed), as.list(fit$marginals.hyperpar))
  new_chart(lapply(utils::head(rownames(table)[!is.na(table$mean)], 16L), function(name) {
    if (length(marginals)) {
      return(density_marks(list(label = name, marginal = marginals[[name]], shown = identity), "Posterior"))
    }
    ends <- unlist(table[name, c("0.025quant", "0.975quant")])
    rbind(
      if (all(is.finite(ends))) marks(name, "range", "Estimate", 0, lower = ends[1L], upper = ends[2L]),
      marks(name, "point", "Estimate", 0, table[name, "mean"])
    )
  }), axis = if (!length(marginals)) list(at = 0, labels = ""))
}

frailty_curve_figure <- function(type) {
  function(fit, newdata = NULL, times = NULL, reference = NULL) {
    check_curve_rows(newdata)
    model <- fit$.survival
    if (is.null(times)) {
      times <- prediction_times(model, type, NULL)
      # Both sides of each cut, so that steps are drawn as steps.
      cuts <- c(outer(c(1 - 1e-6, 1 + 1e-6), as.double(model$law$cutpoints[-1L])))
      times <- sort(c(times, cuts[cuts < max(times)]))
    }
    curves <- stats::predict(fit, newdata, type, times, reference)
    labels <- curve_labels(newdata)
    label <- sub("^(.)", "\\U\\1", sub(".", " ", type, fixed = TRUE), perl = TRUE)
    new_chart(band_marks("", labels[curves$row], curves$time, curves), "Time", label, first = labels)
  }
}

# The position of a frailty among the fit's.
chosen_frailty <- function(fit, term) {
  names <- names(fit$summary.random)
  if (!length(names)) abort("argument", "The fit has no frailties.")
  match(match_choice(term %||% names[length(names)], names, "term"), names)
}

frailty_figure <- function(fit, map = NULL, term = NULL) {
  k <- chosen_frailty(fit, term)
  term <- fit$.survival$study$terms[[k]]
  table <- fit$summary.random[[k]]
  if (!is.null(term$points)) {
    if (!is.null(map)) abort("argument", "Frailties at points take no `map`. Remove it.")
    return(new_surface(term$points, frailty_panels(term, table$mean), shared = TRUE))
  }
  if (is.null(map %||% term$polygons)) {
    return(new_chart(interval_marks(term$name, table[order(table$mean), ]), "Rank", "Log frailty"))
  }
  effect <- effect_wording(fit$model, fit$baseline)
  ratios <- exp(table[["0.5quant"]])
  scale <- risk_scale(ratios)
  # Red is for shorter times under every model.
  if (effect$longer) scale$colours <- rev(scale$colours)
  frailty_map(fit, term, map, ratios, scale, sub("ratios", "ratio", sub("factors", "factor", effect$title)))
}

# Clusters that share points each get a panel.
frailty_panels <- function(term, values) {
  if (!anyDuplicated(term$points$xy)) return(list(`Log frailty` = values))
  shown <- seq_len(min(length(term$clusters), most_map_panels))
  if (length(term$clusters) > most_map_panels) message("Mapping the first ", most_map_panels, " clusters.")
  panels <- lapply(shown, function(k) replace(values, term$cluster != k, NA))
  stats::setNames(panels, paste("Log frailty in", as_labels(term$clusters[shown])))
}

frailty_map <- function(fit, term, map, values, scale, title) {
  require_package("sf", "A map")
  map <- map %||% term$polygons %||% abort("argument", "The fit was made without polygons. Give them as `map`.")
  labels <- as_labels(term$id)
  shapes <- map_shapes(map, fit, list(code = term$expressions$columns[[1L]], info = term["id"]), labels)
  new_map(list(shapes = shapes, panels = "", places = match(labels, shapes$labels)), values, scale, title)
}

survival_difference_map <- function(fit, newdata = NULL, time = NULL, map = NULL, term = NULL) {
  k <- chosen_frailty(fit, term)
  study <- fit$.survival$study
  if (!is.data.frame(newdata) || nrow(newdata) != 2L || !is_one_number(time)) {
    abort("argument", "This map needs `newdata`, a data frame with two rows, and `time`, one number.")
  }
  if (!is.null(study$terms[[k]]$points)) abort("unsupported", "This map needs frailties of areas, not of points.")
  size <- study$terms[[k]]$size
  profiles <- read_profiles(
    replace(study, "terms", list(list())), newdata[rep(1:2, each = size), , drop = FALSE], "newdata"
  )
  profiles$levels <- lapply(seq_along(study$terms), function(j) {
    frailty_levels(study$terms[[j]], rep(if (j == k) seq_len(size) else rep(NA, size), 2L))
  })
  time <- prediction_times(fit$.survival, "survival", time)
  values <- summarise_profiles(fit, profiles, size, "survival.difference", time, 0.5)$mean
  frailty_map(fit, study$terms[[k]], map, values, plain_scale(values), paste("Survival difference at", format(time)))
}

cox_snell_figure <- function(fit) {
  study <- fit$.survival$study
  # A row may end before any hazard has built up.
  steps <- risk_table(pmax(stats::residuals(fit)[study$rows], 1e-12), study$event)
  new_chart(list(
    marks("", "line", "Expected", c(0, max(steps$time)), c(0, max(steps$time))),
    marks("", "point", "Nelson-Aalen", steps$time, cumsum(steps$hazard))
  ), "Cox-Snell residual", "Cumulative hazard", first = "Nelson-Aalen")
}

event_histogram <- function(fit) {
  model <- fit$.survival
  study <- model$study
  times <- c(outer(c(0.25, 0.5, 0.75, 1), 0:49, "+")) / 50 * max(prediction_times(model, "density", NULL))
  steps <- risk_table(study$time, study$event, study$entry)
  breaks <- seq(0, max(times), length.out = min(max(sqrt(sum(study$event)), 5), 30) %/% 1 + 1)
  masses <- -diff(c(1, cumprod(1 - steps$hazard))[findInterval(breaks, steps$time) + 1L])
  profiles <- read_profiles(study, NULL, "newdata")
  # Evenly spread rows are enough for the average.
  rows <- round(seq(1, nrow(study$x), length.out = min(nrow(study$x), 2000L)))
  predictor <- profile_predictors(fit, c(model$point, list(plug_in = TRUE)), profiles)(rep(rows, each = length(times)))
  values <- law_values(model$law, model$point$baseline, times, predictor)
  new_chart(list(
    marks(
      "", "bar", "Kaplan-Meier", breaks[-1L] - breaks[2L] / 2, lower = 0, upper = masses / breaks[2L],
      width = breaks[2L]
    ),
    marks("", "line", "Fitted", times, rowMeans(matrix(exp(values$log.hazard - values$cumulative), length(times))))
  ), "Time", "Density")
}

frailty_correlation_figure <- function(fit) {
  model <- fit$.survival
  term <- model$study$terms[[chosen_frailty(fit, NULL)]]
  if (is.null(term$points) || model$point$spread == 0) {
    abort("argument", "Only frailties at points, with a variance above zero, have a correlation by distance.")
  }
  distances <- unlist(lapply(cluster_distances(term), function(block) block[lower.tri(block)]))
  bars <- graphics::hist(distances, 25L, plot = FALSE)
  at <- seq(0, max(distances), length.out = 101L)
  ranges <- fit$summary.hyperpar[paste("Range for", term$name), ]
  curves <- lapply(ranges, function(range) frailty_correlation(term$model, at, range))
  heights <- bars$counts / max(bars$counts)
  new_chart(list(
    marks("", "bar", "Pairs, scaled", bars$mids, lower = 0, upper = heights, width = diff(bars$breaks)),
    if (!anyNA(ranges)) band_marks("", "Correlation", at, curves),
    if (anyNA(ranges)) marks("", "line", "Correlation", at, frailty_correlation(term$model, at, c(model$point$range)))
  ), "Distance", "Correlation", first = "Correlation")
}

frailty_variance_figure <- function(fit) {
  chosen_frailty(fit, NULL)
  model <- fit$.survival
  terms <- model$study$terms
  at <- seq(0.01, 4, length.out = 200L)
  densities <- Map(function(term, sd) {
    density <- if (term$model == "gamma") stats::dgamma(at, sd^-2, sd^-2) else stats::dlnorm(at, 0, sd)
    marks("Density of the frailty", "line", term$name, at, density)
  }, terms, pmax(model$point$spread, 0.01))
  joint <- if (!is.null(model$sample)) frailty_hyperparameters(thin_frailty_draws(model$sample, 1000L), terms)
  title <- paste(rev(names(joint)), collapse = " against ")
  new_chart(list(densities, if (length(joint) == 2L) marks(title, "point", "Draws", joint[[1L]], joint[[2L]])))
}

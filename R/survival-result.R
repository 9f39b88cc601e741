# The result fields of lagom_survival(), from what a fitter returns.

survival_fields <- function(result, study, plan) {
  rownames(result[[if (plan$bayesian) "trace" else "point"]]$fixed) <- colnames(study$x)
  fields <- (if (plan$bayesian) sampled_survival_fields else estimated_survival_fields)(result, study)
  fields[names(result$fields)] <- result$fields
  names(fields$summary.random) <- vapply(study$terms, `[[`, "", "name")
  fields$.survival <- c(fields$.survival, list(study = study, law = result$law))
  fields[c("model", "baseline", "centre")] <- list(plan$model, plan$baseline, study$centre)
  fields$ratios <- exp(fields$summary.fixed[grep("quant$", names(fields$summary.fixed))])
  fields$dependence <- frailty_dependence(fields$.survival$sample %||% fields$.survival$point, study$terms, plan)
  effect <- effect_wording(plan$model, plan$baseline)
  fields$.tables <- stats::setNames(list(fields$ratios), effect$title)
  if (result$law$kind %in% c("piecewise", "discrete")) fields$.tables$`Baseline levels` <- fields$summary.baseline
  fields$.notes <- survival_notes(fields, effect)
  fields
}

# The named hyperparameters, with which are `positive`.
survival_hyperparameters <- function(values, law, terms) {
  baseline <- switch(law$kind,
    tree = list(`Baseline eta` = values$baseline[1L, ], `Baseline alpha` = values$baseline[2L, ]),
    lognormal = list(`Baseline level` = values$baseline[1L, ], `SD of the log times` = exp(values$baseline[2L, ]))
  )
  baseline$`Tree concentration` <- c(values$concentration)
  rows <- do.call(rbind, c(list(), baseline, frailty_hyperparameters(values, terms)))
  list(values = rows, positive = !rownames(rows) %in% c("Baseline eta", "Baseline level"))
}

frailty_hyperparameters <- function(values, terms) {
  unlist(recursive = FALSE, lapply(seq_along(terms), function(k) {
    own <- if (terms[[k]]$model == "gamma") list(Variance = values$spread[k, ]^2) else list(SD = values$spread[k, ])
    if (!is.null(values$range)) own$Range <- ifelse(own$SD > 0, c(values$range), NA)
    stats::setNames(own, paste(names(own), "for", terms[[k]]$name))
  }))
}

baseline_labels <- function(law) {
  switch(law$kind,
    tree = c("eta", "alpha", sprintf("logit of share %d", seq_len(max(2^law$depth - 2, 0)))),
    lognormal = c("level", "log SD"), law$labels
  )
}

sampled_survival_fields <- function(result, study) {
  run <- result$run
  sample <- result$sample
  means <- function(x) as.matrix(rowMeans(x))
  point <- c(lapply(sample[c("baseline", "fixed", "spread")], means), list(frailties = lapply(sample$frailties, means)))
  on_all_rows <- function(x) as.matrix(x)[match(seq_len(study$total), study$rows), , drop = FALSE]
  run$pointwise <- on_all_rows(run$pointwise)
  plug_in <- c(on_all_rows(study_values(study, result$law, point)$log.likelihood))
  hyper <- survival_hyperparameters(result$trace, result$law, study$terms)
  fields <- sampled_result(run, result$trace$fixed, hyper$values, hyper$positive, plug_in)
  random <- lapply(sample$frailties, draw_fields)
  lagged <- function(x) stats::cor(x[-1L], x[-length(x)])
  fields$diagnostics$autocorrelation <- suppressWarnings(apply(fields$.draws$parameters, 1L, lagged))
  c(fields, list(
    summary.baseline = draw_fields(result$trace$baseline, baseline_labels(result$law))$summary,
    summary.random = Map(frailty_table, study$terms, lapply(random, `[[`, "summary")),
    marginals.random = stats::setNames(lapply(random, `[[`, "marginals"), vapply(study$terms, `[[`, "", "name")),
    lpml = sum(fields$cpo$log.cpo, na.rm = TRUE),
    .survival = list(sample = thin_frailty_draws(sample, 2000L), point = point)
  ))
}

# At most `count` evenly spaced draws.
thin_frailty_draws <- function(sample, count) {
  total <- ncol(sample$baseline)
  rapply(
    sample, function(x) x[, round(seq(1, total, length.out = min(count, total))), drop = FALSE], "matrix",
    how = "replace"
  )
}

frailty_table <- function(term, summary) {
  if (is.null(term$points)) return(cbind(ID = term$id, summary))
  cbind(ID = term$id, replicate = term$clusters[term$cluster], as.data.frame(term$points$xy), summary)
}

normal_table <- function(mean, variance, names = NULL) {
  if (!length(mean)) return(data.frame())
  sd <- sqrt(pmax(variance, 0))
  quantiles <- c(0.025, 0.5, 0.975)
  summary_table(unname(cbind(mean, sd, mean + outer(sd, stats::qnorm(quantiles)))), summary_columns(quantiles), names)
}

# The fitter's covariance is that of the baseline, the coefficients, the frailties' standard deviations and the range.
estimated_survival_fields <- function(result, study) {
  point <- result$point
  law <- result$law
  baseline <- seq_along(point$baseline)
  effects <- length(baseline) + seq_along(point$fixed)
  hyper <- survival_hyperparameters(point, law, study$terms)
  values <- if (!is.null(hyper$values)) hyper$values[, 1L]
  own <- switch(law$kind, tree = c(1, 1), lognormal = c(1, values[[2L]]))
  gamma <- vapply(study$terms, function(term) term$model == "gamma", NA)
  slopes <- c(rep(1, length(effects)), own, ifelse(gamma, 2 * c(point$spread), 1), rep(1, length(point$range)))
  at <- c(effects, seq_along(own), seq_len(nrow(result$covariance))[-c(baseline, effects)])
  covariance <- result$covariance[at, at, drop = FALSE] * outer(slopes, slopes)
  # An estimate on its boundary has no standard error.
  diag(covariance)[diag(covariance) == 0 | c(logical(length(effects)), values %in% c(0, NA))] <- NA
  random <- lapply(result$moments, function(moments) normal_table(moments[1L, ], moments[2L, ] - moments[1L, ]^2))
  point$frailties <- lapply(random, function(table) as.matrix(table$mean))
  fixed <- stats::setNames(c(point$fixed), colnames(study$x))
  fields <- estimated_result(fixed, values, covariance, result$diagnostics, c(logical(), hyper$positive))
  if (law$kind != "breslow") {
    fields$summary.baseline <- normal_table(c(point$baseline), diag(result$covariance)[baseline], baseline_labels(law))
  }
  kept <- c(baseline, effects)
  c(fields, list(
    summary.random = Map(frailty_table, study$terms, random),
    .survival = list(point = point, covariance = result$covariance[kept, kept, drop = FALSE])
  ))
}

# Fits with these lists of `terms`, the fullest last. One with a variance fewer is tested against it.
submodel_table <- function(study, terms, points, heights) {
  if (length(terms) < 2L) return(NULL)
  describe <- function(own) {
    paste(vapply(own, function(term) paste0(term$name, " (", term$model, ")"), ""), collapse = " + ")
  }
  hypers <- Map(function(point, own) unlist(frailty_hyperparameters(point, own)), points, terms)
  full <- names(hypers[[length(hypers)]])
  statistic <- pmax(2 * (heights[length(heights)] - heights), 0)
  data.frame(
    frailties = c("none", vapply(terms[-1L], describe, "")), log.likelihood = heights, statistic,
    p.value = ifelse(lengths(hypers) == length(full) - 1L, stats::pchisq(statistic, 1, lower.tail = FALSE) / 2, NA),
    do.call(rbind, Map(function(hyper, point) {
      stats::setNames(c(c(hyper, numeric())[full], point$fixed), c(full, colnames(study$x)))
    }, hypers, points)),
    check.names = FALSE
  )
}

# Medians, if there are draws. For a discrete baseline the correlations are those of the latent times.
frailty_dependence <- function(values, terms, plan) {
  if (identical(plan$kinds, "gamma")) {
    return(c(`Kendall's tau` = stats::median(values$spread^2 / (values$spread^2 + 2))))
  }
  if (!length(terms) || !all(plan$kinds == "iid") || !plan$baseline %in% c("discrete", "lognormal")) return(NULL)
  noise <- if (plan$baseline == "lognormal") exp(2 * values$baseline[2L, ]) else pi^2 / if (plan$model == "po") 3 else 6
  shared <- function(k) colSums(values$spread[k:length(terms), , drop = FALSE]^2)
  correlations <- vapply(seq_along(terms), function(k) stats::median(shared(k) / (shared(1L) + noise)), 0)
  stats::setNames(correlations, paste("Correlation within", vapply(terms, `[[`, "", "name")))
}

effect_wording <- function(model, baseline) {
  if (model == "po" && baseline == "discrete") return(list(title = "Odds ratios of the event", longer = FALSE))
  titles <- c(ph = "Hazard ratios", aft = "Acceleration factors", po = "Survival odds ratios")
  list(title = titles[[model]], longer = model == "po")
}

survival_notes <- function(fields, effect) {
  moved <- fields$centre[fields$centre != 0]
  c(
    paste("A positive coefficient or frailty means", if (effect$longer) "longer" else "shorter", "times to the event."),
    if (length(moved)) paste0("The baseline is at ", enumerate(paste(names(moved), "=", signif(moved, 4L))), "."),
    sprintf("%s: %.3f", names(fields$dependence), fields$dependence),
    sprintf("Log likelihood: %.3f", fields$log.likelihood)
  )
}

survival_heading <- function(formula, study, plan) {
  models <- c(ph = "Proportional hazards", aft = "Accelerated failure time", po = "Proportional odds")
  frailties <- vapply(study$terms, function(term) paste0(term$size, " ", term$model, " frailties for ", term$name), "")
  left <- study$total - length(study$time)
  c(
    paste0(models[[plan$model]], " model with a ", plan$baseline, " baseline"),
    paste("Formula:", abbreviate_code(formula, 200L)),
    paste(collapse = "; ", c(
      paste(length(study$time), "rows with", sum(study$event), "events"), frailties,
      if (left) paste(left, "more rows without time at risk")
    ))
  )
}

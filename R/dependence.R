#' Dependence in space and time
#'
#' Reports the [areal_terms] of a fit on the scales on which they are usually read, and the correlation that is left in
#' its residuals. To choose a structure, call it on a fit with only fixed effects.
#'
#' The criteria are based on the deviance given the fixed effects and hyperparameters, with the latent terms integrated
#' out: exactly for a Gaussian response, and by Laplace's method otherwise. So they differ from `fit$dic`, and compare
#' only with each other. For errors of prediction, use [lagom_cv()]: `by = "future"` for forecasts, or a fold for each
#' row for the leave-one-out mean squared error.
#'
#' @param fit A fit from [lagom()].
#' @param area,time Text: the columns of areas and of periods. By default, those of the model's terms.
#' @param graph The map, in any form that [lagom_graph()] reads. By default, that of the fit.
#' @param coords The areas' centres, as in [areal_terms]. By default, those of the fit's term or polygons.
#' @param level One number: the probability that an interval holds.
#' @param draws A whole number: how many draws give the criteria, or 0 to skip them. Each costs a factorisation. They
#'   and the 4,000 behind `parameters` follow [set.seed()].
#' @param x The result of `lagom_dependence()`.
#' @param type Text: the table to draw, `"directional"`, `"moran"` or `"acf"`. By default, the first that there is.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @param ... Unused.
#' @return A list of class `lagom_dependence`, with those of these data frames that apply.
#' * `parameters`: the mean, standard deviation, quantiles, shortest interval (`hpd.lower`, `hpd.upper`) and probability
#'   of being `positive`. Its rows are each term's variance `sigma2`, its `rho` or its deltas and their differences, the
#'   coefficients `gamma` of its autoregression and their products with `rho`, and the noise variance `tau2` with its
#'   ratio `psi` to `sigma2`. Hyperparameters that are fixed are left out, with what depends on them.
#' * `edges`: the number of pairs of neighbours in each class of a `"dcar"` term.
#' * `criteria`: `mean.deviance`, `p.eff` and `dic`; `eaic` and `ebic`, which add 2 or the log of the number of
#'   responses for each of the `parameters`.
#' * `directional`: the correlation of the Pearson residuals within periods, by `direction` and `distance`, with the
#'   number of `pairs`. It uses at most 1,500 areas.
#' * `moran`: their Moran's `I` between neighbours in each period, with a `z` score.
#' * `acf`: their autocorrelation and partial autocorrelation in each area, by `lag`.
#' @examples
#' set.seed(1)
#' cells <- expand.grid(east = 1:8, north = 1:8)
#' rook <- as.matrix(dist(cells)) == 1
#' cells$area <- 1:64
#' cells$level <- rnorm(8)[cells$north] + rnorm(64, sd = 0.7)
#' plot(
#'   lagom_dependence(
#'     lagom(level ~ 1, data = cells), "area", graph = rook, coords = ~ east + north, draws = 0
#'   )
#' )
#'
#' fit <- lagom(
#'   level ~ f(area, model = "dcar", coords = ~ east + north, rotate = 45), data = cells, graph = rook,
#'   control.family = list(nugget = FALSE)
#' )
#' lagom_dependence(fit)
#' @export
lagom_dependence <- function(fit, area = NULL, time = NULL, graph = NULL, coords = NULL, level = 0.95, draws = 200) {
  check_fit(fit, "fit")
  check_no_projection(fit, "lagom_dependence()")
  check_count(draws, "draws", least = 0L, most = 1e5)
  tails <- interval_tails(level, "level")
  terms <- Filter(is_areal_term, fit$.model$spec$terms)
  classes <- lapply(terms, function(term) {
    own <- term$options[["classes"]]
    if (length(own)) {
      data.frame(term = term$name, class = vapply(own, `[[`, "", "name"), edges = lengths(lapply(own, `[[`, "x")))
    }
  })
  tables <- list(
    parameters = if (length(terms) && fit$nhyper) dependence_table(fit, terms, tails), edges = do.call(rbind, classes),
    criteria = if (draws) as.data.frame(integrated_criteria(fit, draws))
  )
  tables <- c(tables, residual_correlations(fit, area, time, graph, coords))
  structure(Filter(length, tables), class = "lagom_dependence")
}

is_areal_term <- function(spec) {
  spec$model %in% c("dcar", "dagar", "sar") || identical(tolower(spec$options[["type"]]), "nonseparable")
}

dependence_table <- function(fit, terms, tails) {
  theta <- inla.hyperpar.sample(4000L, fit)
  noise <- 1 / theta[, grepl("^Precision for the .*Gaussian observations$", colnames(theta)), drop = FALSE]
  colnames(noise) <- rep("tau2", ncol(noise))
  draws <- do.call(cbind, c(lapply(terms, dependence_draws, theta, noise, length(terms) > 1L), list(noise)))
  if (!ncol(draws)) return(NULL)
  table <- summarise_draws(t(draws), c(tails[1L], 0.5, tails[2L]))
  span <- floor(diff(tails) * nrow(draws))
  shortest <- apply(draws, 2L, function(x) {
    x <- sort(x)
    x[which.min(diff(x, lag = span)) + c(0L, span)]
  })
  table[c("hpd.lower", "hpd.upper", "positive")] <- list(shortest[1L, ], shortest[2L, ], colMeans(draws > 0))
  `rownames<-`(table, colnames(draws))
}

# A column for each quantity of one term. Each part has no columns where it does not apply.
dependence_draws <- function(term, theta, noise, named) {
  suffix <- paste(" for", term$name)
  own <- theta[, endsWith(colnames(theta), suffix), drop = FALSE]
  labels <- substr(colnames(own), 1L, nchar(colnames(own)) - nchar(suffix))
  part <- function(pattern) own[, grepl(pattern, labels), drop = FALSE]
  as_named <- function(x, names) `colnames<-`(x, rep_len(names, ncol(x)))
  variance <- as_named(1 / part("^Precision$"), "sigma2")
  rho <- as_named(part("^Rho$"), "rho")
  delta <- as_named(part("^Delta"), sub("^D", "d", grep("^Delta", labels, value = TRUE)))
  pairs <- which(upper.tri(diag(ncol(delta))), arr.ind = TRUE)
  short <- sub(" .*", "", colnames(delta))
  gaps <- delta[, pairs[, 1L], drop = FALSE] - delta[, pairs[, 2L], drop = FALSE]
  lags <- switch(tolower(term$control.group[["model"]] %||% ""), ar1 = 1L, ar = term$control.group[["order"]], 0L)
  partial <- part("^Group(Rho| PACF[0-9]+)$")
  gamma <- ar_coefficients(partial[, seq_len(if (ncol(partial) == lags) lags else 0L), drop = FALSE])
  gamma <- as_named(gamma, paste0("gamma", seq_len(lags)))
  draws <- cbind(
    variance, rho, delta, as_named(gaps, paste(short[pairs[, 1L]], "-", short[pairs[, 2L]])), gamma,
    if (ncol(rho)) as_named(c(rho) * gamma, paste("rho *", colnames(gamma))),
    if (ncol(noise) == 1L && ncol(variance)) as_named(noise / variance, "psi")
  )
  as_named(draws, paste0(colnames(draws), if (named) suffix))
}

# The Durbin-Levinson recursion, for each row of partial autocorrelations.
ar_coefficients <- function(partial) {
  for (lag in seq_len(ncol(partial))[-1L]) {
    before <- seq_len(lag - 1L)
    partial[, before] <- partial[, before] - partial[, lag] * partial[, rev(before)]
  }
  partial
}

integrated_criteria <- function(fit, draws) {
  spec <- fit$.model$spec
  effects <- seq_along(fit$.model$layout$fixed)
  sample <- joint_draws(fit, draws, c(length(spec$offset) + fit$.model$layout$fixed, 1L))
  beta <- sample$latent[effects, , drop = FALSE]
  bare <- spec
  # With nothing else to integrate, an effect that no row sees keeps the model from being empty.
  bare$fixed <- list(names = "unused", x = matrix(0, length(spec$offset)), mean = 0, prec = 1)
  deviance <- function(beta, theta) {
    bare$offset <- spec$offset + drop(spec$fixed$x %*% beta)
    propagated <- fit$diagnostics$approximation != "Laplace"
    at <- engine("objective", list(model = bare, theta = theta, propagated = isTRUE(propagated)))
    -2 * (at$value - at$log_prior)
  }
  average <- mean(vapply(seq_len(draws), function(k) deviance(beta[, k], sample$theta[, k]), 0))
  centre <- deviance(as.double(fit$summary.fixed$mean), as.double(fit$internal.summary.hyperpar$mean))
  count <- length(effects) + fit$nhyper
  list(
    mean.deviance = average, p.eff = average - centre, dic = 2 * average - centre, parameters = count,
    eaic = average + 2 * count, ebic = average + log(sum(observed_rows(fit))) * count
  )
}

# Without noise, the deviance given the field says nothing of the model.
noiseless_criteria <- function(fit) {
  if (!any(vapply(fit$.model$spec$families, function(family) isTRUE(family[["noiseless"]]), NA))) return(fit)
  if (max(abs(stats::residuals(fit, "pearson")), 0, na.rm = TRUE) > 5) {
    abort("argument", "`nugget = FALSE` needs a term with a node for each response. Add one, or keep the nugget.")
  }
  if (!is.null(fit[["waic"]])) warn("data", "With `nugget = FALSE` there is no WAIC. Use `dic` or `cpo`.")
  fit$waic <- NULL
  # Every row has full leverage, but leaving one out of a Gaussian is exact.
  if (!is.null(fit[["cpo"]]) && !is_sampled(fit)) fit$cpo$failure <- 0 * fit$cpo$failure
  if (is.null(fit[["dic"]])) return(fit)
  criteria <- with_seed(1L, integrated_criteria(fit, 400L))
  fit$dic <- c(criteria[c("dic", "p.eff", "mean.deviance")], deviance.mean = criteria$mean.deviance - criteria$p.eff)
  fit
}

#' @rdname lagom_dependence
#' @method print lagom_dependence
#' @export
print.lagom_dependence <- function(x, ...) {
  titles <- c(parameters = "Parameters", edges = "Pairs of neighbours", criteria = "Criteria, terms integrated out")
  for (name in intersect(names(titles), names(x))) {
    cat(titles[[name]], ":\n", sep = "")
    print(if (name == "criteria") round(x[[name]], 1L) else x[[name]], digits = 3L, row.names = name == "parameters")
  }
  others <- setdiff(names(x), names(titles))
  if (length(others)) cat("Correlations of residuals, for plot(): ", toString(others), "\n", sep = "")
  invisible(x)
}

#' @rdname lagom_dependence
#' @method plot lagom_dependence
#' @export
plot.lagom_dependence <- function(x, type = NULL, ..., engine = NULL) {
  builders <- list(directional = directional_figure, moran = moran_figure, acf = acf_figure)
  builders <- builders[names(builders) %in% names(x)]
  if (!length(builders)) abort("argument", "There is nothing to plot. Give lagom_dependence() `area` and `graph`.")
  plot_figures(x, type %||% names(builders)[1L], builders, engine, ...)
}

# Prediction, simulation, comparison and plots of lattice models.

#' Use a lattice model
#'
#' Predictions and simulations take the estimates as known. To predict a new cell, fit with a row for it whose response
#' is `NA`.
#'
#' @param object,x A result of [lagom_lattice()].
#' @param newdata For `type = "trend"`, a data frame of covariates. By default the fitted rows.
#' @param type Text. `"conditional"` predicts each row from all the other observed values. The autologistic gives its
#'   probability given its neighbours, with absent ones at the mean, or at zero for free edges. `"trend"` is the part in
#'   `formula`. `plot()` takes `"map"`, for the data beside those predictions, and `"fit"`, for one against the other
#'   or, in the autologistic, for the observed and expected shares at each sum of neighbours.
#' @param nsim A whole number: how many fields to draw. The autologistic draws them 20 Gibbs sweeps apart after 500,
#'   and holds the sites that it does not model at their values.
#' @param seed A whole number, or `NULL` to continue R's random stream.
#' @param ... For `anova()`, further Gaussian fits to the same values. Otherwise unused.
#' @param engine Text: `"ggplot2"`, the default where installed, or `"base"`.
#' @return `predict()` returns a data frame of `mean` and `sd`, and `simulate()` one with a column for each field.
#'   `anova()` gives each fit's likelihood ratio against the one before, if that is a special case of it, and its AIC.
#'   The autologistic has neither `logLik()` nor `anova()`.
#' @examples
#' set.seed(1)
#' plots <- expand.grid(x = 1:12, y = 1:10)
#' plots$yield <- sin(plots$x / 2) + cos(plots$y) + rnorm(120, sd = 0.5)
#' plots$yield[c(30, 31)] <- NA
#' fit <- lagom_lattice(yield ~ 1, plots, "geometric")
#' predict(fit)[29:32, ]
#' head(simulate(fit, 2))
#' plot(fit, engine = "base")
#' @method predict lagom_lattice
#' @export
predict.lagom_lattice <- function(object, newdata = NULL, type = c("conditional", "trend"), ...) {
  check_no_dots("predict()", ...)
  lattice <- object$.lattice
  if (match_choice(type, c("conditional", "trend"), "type") == "conditional") {
    if (!is.null(newdata)) {
      abort("unsupported", "`newdata` is for `type = \"trend\"`. To predict new cells, fit them with `NA` responses.")
    }
    return(as.data.frame(lattice_conditionals(lattice, TRUE)))
  }
  if (!is.null(newdata)) {
    if (!is.data.frame(newdata)) abort("argument", "`newdata` must be a data frame.")
    trend <- new_trend(lattice$recipe, newdata, lattice$env)
    lattice[c("basis", "offset")] <- list(as.matrix(trend$x) %*% lattice$unit, trend$offset %||% 0)
  }
  x <- if (length(lattice$unit)) lattice$basis %*% solve(lattice$unit, tol = 0) else lattice$basis
  data.frame(mean = lattice_mean(lattice), sd = sqrt(rowSums((x %*% object$.covariance) * x)))
}

lattice_conditionals <- function(lattice, spread = FALSE) {
  if (lattice$model != "autologistic") return(gaussian_conditionals(lattice, spread))
  p <- autologistic_probability(lattice, c(lattice$coefficients, lattice$hyper))
  list(mean = p, sd = sqrt(p * (1 - p)))
}

# On the scale of the predictions.
lattice_values <- function(lattice) if (lattice$model == "autologistic") (lattice$y + 1) / 2 else lattice$y

#' @rdname predict.lagom_lattice
#' @method fitted lagom_lattice
#' @export
fitted.lagom_lattice <- function(object, ...) {
  check_no_dots("fitted()", ...)
  lattice_conditionals(object$.lattice)$mean
}

#' @rdname predict.lagom_lattice
#' @method residuals lagom_lattice
#' @export
residuals.lagom_lattice <- function(object, type = c("conditional", "trend"), ...) {
  check_no_dots("residuals()", ...)
  lattice <- object$.lattice
  type <- match_choice(type, c("conditional", if (lattice$model != "autologistic" || missing(type)) "trend"), "type")
  lattice_values(lattice) - if (type == "trend") lattice_mean(lattice) else stats::fitted(object)
}

#' @rdname predict.lagom_lattice
#' @method simulate lagom_lattice
#' @export
simulate.lagom_lattice <- function(object, nsim = 1, seed = NULL, ...) {
  check_no_dots("simulate()", ...)
  lattice <- object$.lattice
  check_count(nsim, "nsim", most = ceiling(1e8 / lattice$n))
  if (!is.null(seed)) {
    check_count(seed, "seed", -.Machine$integer.max, .Machine$integer.max)
    return(with_own_seed(seed, simulate.lagom_lattice(object, nsim)))
  }
  columns <- paste0("sim_", seq_len(nsim))
  if (lattice$model != "autologistic") return(summary_table(gaussian_lattice_sampler(lattice)(nsim), columns))
  signs <- autologistic_draws(lattice, c(lattice$coefficients, lattice$hyper), nsim)$fields + 0 * lattice$y
  fields <- summary_table((signs + 3) / 2, columns)
  fields[] <- lapply(fields, function(level) unname(lattice$labels[level]))
  fields
}

#' @rdname predict.lagom_lattice
#' @method logLik lagom_lattice
#' @export
logLik.lagom_lattice <- function(object, ...) {
  check_no_dots("logLik()", ...)
  object$.likelihood %||% abort(
    "unsupported", "The autologistic's likelihood has an unknown constant. Judge it by summary() and its check of fit."
  )
}

#' @rdname predict.lagom_lattice
#' @method anova lagom_lattice
#' @importFrom stats anova
#' @export
anova.lagom_lattice <- function(object, ...) {
  fits <- list(object, ...)
  if (length(fits) < 2L || !all(vapply(fits, inherits, NA, "lagom_lattice"))) {
    abort("argument", "anova() compares two or more results of lagom_lattice(), from the simplest to the largest.")
  }
  likelihoods <- lapply(fits, stats::logLik)
  lattices <- lapply(fits, `[[`, ".lattice")
  if (!all(vapply(lattices, function(own) identical(own$y, lattices[[1L]]$y), NA))) {
    abort("data", "The fits have different responses, so their likelihoods cannot be compared.")
  }
  table <- data.frame(
    Df = vapply(likelihoods, attr, 0, "df"), logLik = unlist(likelihoods), AIC = vapply(likelihoods, stats::AIC, 0),
    row.names = paste0(seq_along(fits), ": ", vapply(lattices, function(own) paste(own$model, own$weights), ""))
  )
  nested <- c(FALSE, mapply(is_nested_lattice, lattices[-length(fits)], lattices[-1L]) & diff(table$Df) > 0)
  table$Chisq <- ifelse(nested, c(NA, 2 * diff(table$logLik)), NA_real_)
  table$`Pr(>Chisq)` <- stats::pchisq(table$Chisq, c(NA, pmax(diff(table$Df), 1)), lower.tail = FALSE)
  heading <- "Likelihood ratios, where a model extends the one before\n"
  structure(table, heading = heading, class = c("anova", "data.frame"))
}

is_nested_lattice <- function(small, large) {
  trend <- cbind(small$basis, small$offset - large$offset)
  spanned <- max(abs(if (ncol(large$basis)) qr.resid(qr(large$basis), trend) else trend)) < 1e-6
  shared <- c("model", "from", "to", "distance", if (!anyNA(large$power)) "power")
  weights <- small$weights == large$weights || (small$weights == "equal" && large$weights == "axes")
  spanned && (small$weights == "none" || (weights && identical(unname(small[shared]), unname(large[shared]))))
}

#' @rdname predict.lagom_lattice
#' @method plot lagom_lattice
#' @export
plot.lagom_lattice <- function(x, type = NULL, ..., engine = NULL) {
  type <- type %||% if (is_mappable_lattice(x$.lattice)) "map" else "fit"
  plot_figures(x, type, list(map = lattice_map, fit = lattice_fit_figure), engine, ...)
}

is_mappable_lattice <- function(lattice) !is.null(lattice$polygons) || identical(ncol(lattice$points$xy), 2L)

lattice_map <- function(fit) {
  lattice <- fit$.lattice
  if (!is_mappable_lattice(lattice)) abort("argument", "A map needs two coordinates or polygons in the fit's `data`.")
  values <- list(Data = lattice_values(lattice), `Given the rest` = stats::fitted(fit))
  if (is.null(lattice$polygons)) return(new_surface(lattice$points, values, shared = TRUE))
  rows <- seq_len(lattice$n)
  cells <- list(
    shapes = list(labels = rows, area = rows, polygons = lattice$polygons), panels = names(values),
    places = seq_len(2L * lattice$n)
  )
  new_map(cells, unlist(values), plain_scale(unlist(values)), lattice$response)
}

lattice_fit_figure <- function(fit) {
  counts <- fit$counts
  name <- fit$.lattice$response
  if (is.null(counts)) {
    mean <- stats::fitted(fit)
    seen <- !is.na(fit$.lattice$y)
    parts <- list(
      marks("", "point", "", mean[seen], fit$.lattice$y[seen]), marks("", "line", "", range(mean), range(mean))
    )
    return(new_chart(parts, "Prediction from the rest", name))
  }
  share <- counts$expected / counts$sites
  reach <- stats::qnorm(0.975) * sqrt(counts$variance) / counts$sites
  new_chart(list(
    marks(name, "band", "Expected", counts$S, lower = pmax(share - reach, 0), upper = pmin(share + reach, 1)),
    marks(name, "line", "Expected", counts$S, share),
    marks(name, "point", "Observed", counts$S, counts$observed / counts$sites)
  ), "Sum of the neighbours' signs", "Share of positive sites", axis = list(at = counts$S, labels = counts$S))
}

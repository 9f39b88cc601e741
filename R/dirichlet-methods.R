#' Predictions, residuals and plots of a Dirichlet fit
#'
#' `predict()` gives the posterior of fitted or new rows, whose terms may have new levels as in [predict.lagom()].
#' `fitted()` gives the posterior mean shares. `plot()` draws the data of three parts in a triangle, over compositions
#' from the posterior predictive distribution. `summary()`, `coef()`, `vcov()`, `confint()`, `nobs()`,
#' [lagom_check()] and `posterior::as_draws()` work as for any fit. `update()` evaluates the fit's call again, with
#' changes.
#'
#' Summaries come from the fit's number of `draws`, and never depend on the seed. Draws and plots follow [set.seed()].
#'
#' @param object,x A fit from [lagom_dirichlet()].
#' @param newdata A data frame or list with the variables of the formulas' right sides. By default, the fitted rows.
#' @param type Text. For `predict()`: `"response"` for the mean shares, `"shape"`, `"link"` for the log shapes,
#'   `"precision"` for the sum of the shapes, or `"observation"` for a new composition. For `residuals()`: `"quantile"`
#'   for each share's normal score in its beta distribution, `"pearson"` or `"response"`. The first two are taken at the
#'   posterior mean of the log shapes.
#' @param draws A whole number. For `predict()`: return this many joint draws instead of a summary. For `plot()`: about
#'   how many predictive compositions to show.
#' @param quantiles Numbers between 0 and 1: the quantiles of the summary.
#' @param parts The names or numbers of three parts. If the fit has more, these are scaled to add to one.
#' @param ... Unused.
#' @return `predict()`: a list with a table of summaries for each part, or with `draws` an array of rows by parts by
#'   draws. For the precision: one table, or a matrix of rows by draws. `fitted()` and `residuals()`: a matrix of rows
#'   by parts. `plot()`: invisibly, the `observed` and `predicted` compositions that it drew.
#' @examples
#' set.seed(1)
#' soil <- data.frame(depth = runif(50))
#' amounts <- matrix(rgamma(150, exp(cbind(2 - soil$depth, 1.5, 0.5 + 2 * soil$depth))), 50)
#' soil[c("sand", "silt", "clay")] <- amounts / rowSums(amounts)
#' fit <- lagom_dirichlet(cbind(sand, silt, clay) ~ depth, soil)
#'
#' predict(fit, data.frame(depth = c(0, 1)), type = "precision")
#' predict(fit, data.frame(depth = 0.5), type = "observation", draws = 3)[1, , ]
#' qqnorm(residuals(fit)[, "clay"])
#' plot(fit)
#' @method predict lagom_dirichlet
#' @export
predict.lagom_dirichlet <- function(object, newdata = NULL,
                                    type = c("response", "shape", "link", "precision", "observation"), draws = NULL,
                                    quantiles = c(0.025, 0.5, 0.975), ...) {
  check_fit(object$.stacked, "object")
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("response", "shape", "link", "precision", "observation"), "type")
  parts <- colnames(object$y)
  rows <- if (!is.null(newdata)) new_part_rows(object, newdata)
  take <- function(n) {
    inner <- object$.stacked
    eta <- if (is.null(rows)) joint_draws(inner, n, part_rows(object))$latent else predictor_draws(inner, n, rows)$mean
    switch(type,
      response = close_parts(eta, length(parts)),
      shape = exp(eta),
      link = eta,
      precision = part_sums(exp(eta), length(parts)),
      observation = draw_compositions(eta, length(parts))
    )
  }
  if (is.null(draws)) {
    table <- summarise_draws(with_own_seed(1L, take(object$.args$draws)), check_quantiles(quantiles))
    return(if (type == "precision") table else by_part(table, parts))
  }
  check_count(draws, "draws")
  if (!missing(quantiles)) abort("argument", "`quantiles` are for a summary. Give them or `draws`, not both.")
  values <- take(draws)
  if (type == "precision") return(values)
  array(values, c(nrow(values) / length(parts), length(parts), draws), list(NULL, parts, NULL))
}

#' @rdname predict.lagom_dirichlet
#' @method fitted lagom_dirichlet
#' @export
fitted.lagom_dirichlet <- function(object, ...) {
  check_no_dots("fitted()", ...)
  do.call(cbind, lapply(object$summary.fitted.values, `[[`, "mean"))
}

#' @rdname predict.lagom_dirichlet
#' @method residuals lagom_dirichlet
#' @export
residuals.lagom_dirichlet <- function(object, type = c("quantile", "pearson", "response"), ...) {
  check_no_dots("residuals()", ...)
  y <- object$y
  shapes <- exp(mean_predictors(object))
  total <- rowSums(shapes)
  # Summing the other parts keeps the digits that one less a share near one would lose.
  others <- function(x) x %*% (1 - diag(ncol(x)))
  score <- function(y, a, b) stats::qnorm(stats::pbeta(y, a, b, log.p = TRUE), log.p = TRUE)
  switch(match_choice(type, c("quantile", "pearson", "response"), "type"),
    quantile = ifelse(y <= 0.5, score(y, shapes, others(shapes)), -score(pmin(others(y), 1), others(shapes), shapes)),
    pearson = (y - shapes / total) * total * sqrt((total + 1) / (shapes * others(shapes))),
    response = y - stats::fitted(object)
  )
}

#' @rdname predict.lagom_dirichlet
#' @method plot lagom_dirichlet
#' @export
plot.lagom_dirichlet <- function(x, parts = 1:3, draws = 3000, ...) {
  check_no_dots("plot()", ...)
  check_count(draws, "draws", most = 1e6)
  names <- colnames(x$y)
  chosen <- match(parts, if (is.numeric(parts)) seq_along(names) else names)
  if (length(chosen) != 3L || anyNA(chosen) || anyDuplicated(chosen)) {
    abort("argument", "A ternary plot needs three `parts`, and the fit has ", enumerate(names, 10L, TRUE), ".")
  }
  rows <- which(!is.na(x$y[, 1L]))
  eta <- joint_draws(x$.stacked, ceiling(draws / length(rows)), c(matrix(part_rows(x, rows), length(rows))[, chosen]))
  # Some parts of a Dirichlet composition, scaled to add to one, are Dirichlet with their own shapes.
  predicted <- array(draw_compositions(eta$latent, 3L), c(length(rows), 3L, ncol(eta$latent)))
  predicted <- matrix(aperm(predicted, c(1L, 3L, 2L)), ncol = 3L, dimnames = list(NULL, names[chosen]))
  observed <- proportions(x$y[rows, chosen, drop = FALSE], 1L)
  draw_ternary(observed, predicted)
  invisible(list(observed = observed, predicted = predicted))
}

draw_ternary <- function(observed, predicted) {
  corners <- cbind(c(0, 1, 0.5), c(0, 0, sqrt(0.75)))
  old <- graphics::par(mar = c(2, 2, 2, 2))
  on.exit(graphics::par(old))
  graphics::plot.new()
  graphics::plot.window(c(-0.05, 1.05), c(-0.05, 0.9), asp = 1)
  for (k in 1:3) {
    for (level in 1:4 / 5) {
      ends <- (1 - level) * corners[-k, ] + level * corners[c(k, k), ]
      graphics::lines(ends, col = "grey88")
      at <- ends[c(1L, 2L, 1L)[k], , drop = FALSE]
      graphics::text(at, format(level), pos = c(1L, 4L, 2L)[k], cex = 0.7, col = "grey40")
    }
  }
  graphics::polygon(corners)
  graphics::points(predicted %*% corners, pch = 16, cex = 0.5, col = "#0072B240")
  graphics::points(observed %*% corners, pch = 21, cex = 0.8, bg = "#E69F00")
  graphics::text(corners, colnames(observed), pos = c(1L, 1L, 3L), xpd = NA)
  graphics::legend("topleft", c("observed", "predicted"), pch = 16, col = c("#E69F00", "#0072B2"), bty = "n")
}

describe_dirichlet <- function(fit) {
  predicted <- sum(is.na(fit$y[, 1L]))
  c(
    describe_fit(replace(fit$.stacked, "cpu.used", fit["cpu.used"]))[1L],
    paste("Formula:", abbreviate_code(fit$.args$formula, 500L)),
    if (!is.null(fit$call$shared)) paste("Shared:", abbreviate_code(fit$call$shared, 500L)),
    paste0(
      "Family: Dirichlet with ", ncol(fit$y), " parts; ", nrow(fit$y), " rows",
      if (predicted) paste0(", ", predicted, " of them predicted")
    ),
    if (fit$zeros) paste0("Rows with a zero: ", fit$zeros, ". All shares were shrunk towards 1/", ncol(fit$y), ".")
  )
}

#' @method print lagom_dirichlet
#' @export
print.lagom_dirichlet <- function(x, ...) {
  writeLines(wrap_lines(c(describe_dirichlet(x), if (!x$diagnostics$converged) not_converged)))
  writeLines("Use summary() for the estimates.")
  invisible(x)
}

#' @method summary lagom_dirichlet
#' @export
summary.lagom_dirichlet <- function(object, ...) {
  summary <- summary(object$.stacked, ...)
  own <- c("call", "dic", "waic", "cpo", "cpu.used")
  summary[own] <- object[own]
  summary$heading <- describe_dirichlet(object)
  summary
}

#' @method coef lagom_dirichlet
#' @export
coef.lagom_dirichlet <- function(object, ...) stats::coef(object$.stacked, ...)

#' @method vcov lagom_dirichlet
#' @export
vcov.lagom_dirichlet <- function(object, ...) stats::vcov(object$.stacked, ...)

#' @method confint lagom_dirichlet
#' @export
confint.lagom_dirichlet <- function(object, parm = NULL, level = 0.95, ...) {
  stats::confint(object$.stacked, parm, level, ...)
}

#' @method nobs lagom_dirichlet
#' @export
nobs.lagom_dirichlet <- function(object, ...) sum(!is.na(object$y[, 1L]))

#' @method formula lagom_dirichlet
#' @export
formula.lagom_dirichlet <- function(x, ...) x$.args$formula

#' @rawNamespace S3method(posterior::as_draws, lagom_dirichlet)
as_draws.lagom_dirichlet <- function(x, ...) posterior::as_draws(x$.stacked, ...) # nolint: object_name_linter.

#' @export
fit_checks.lagom_dirichlet <- function(fit) { # nolint: object_name_linter.
  inner <- fit$.stacked
  checks <- if (is_sampled(inner)) mixing_checks(inner, least = 400) else approximation_checks(inner)
  advice <- c(
    "inla.hyperpar(fit)" = "`control.inla = list(int.strategy = \"grid\")`",
    "lagom_extend(fit)" = "a larger `control.mcmc$iter`"
  )
  for (other in names(advice)) checks$next.step <- sub(other, advice[[other]], checks$next.step, fixed = TRUE)
  failures <- sum(fit[["cpo"]]$failure, na.rm = TRUE)
  rbind(
    # The Laplace method estimates neither of these for a coupled likelihood.
    checks[!checks$check %in% c("approximation", "skewness"), ],
    mode_check(inner),
    if (!is.null(fit[["cpo"]])) {
      finding <- c(failures, " leave-one-out values are unreliable.")
      verdict("cpo", failures, failures == 0, finding, "Refit with each of those rows set to NA.")
    }
  )
}

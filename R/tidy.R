#' Tidy tables of a fit
#'
#' Methods for the generics of the 'generics' package, which 'broom' also exports.
#'
#' @param x A fit from [lagom()].
#' @param effects Text: any of `"fixed"`, `"hyperpar"`, `"sd"` (the precisions as standard deviations) and `"random"`
#'   (every element of every term).
#' @param conf.int `FALSE` to leave out the credible intervals.
#' @param conf.level A number between 0 and 1: the probability inside them.
#' @param data A data frame with the fitted rows. By default, the one that the fit has stored.
#' @param newdata A data frame of rows to predict instead, as in [predict.lagom()].
#' @param type Text: the scale of the predictions, as in [predict.lagom()].
#' @param ... Unused.
#' @return A data frame.
#' * `tidy()` has `effect`, `term`, `estimate`, `std.error`, `conf.low` and `conf.high`. With `"random"`, text columns
#'   label the elements: `area` and `period` for maps, times and interactions, and `level`, `group`, `replicate` and
#'   `part` (the half of a BYM term) as needed.
#' * `glance()` has one row: `nobs`, `method`, `converged`, `p.eff`, `logLik`, `mlik`, `dic`, `waic` and `log.score`
#'   (minus the mean log CPO). Criteria that the fit did not compute are `NA`.
#' * `augment()` adds `.fitted`, `.se.fit`, `.lower` and `.upper` to the data and, for the fitted rows, the response
#'   residual `.resid` and the Pearson residual `.std.resid`.
#' @examplesIf requireNamespace("generics", quietly = TRUE)
#' fit <- lagom(weight ~ Time + f(Chick), data = ChickWeight)
#' generics::tidy(fit, c("fixed", "sd"))
#' generics::glance(fit)
#' head(generics::augment(fit))
#' @exportS3Method generics::tidy
tidy.lagom <- function(x, effects = "fixed", conf.int = TRUE, conf.level = 0.95, ...) {
  check_fit(x, "x")
  check_no_dots("tidy()", ...)
  check_flag(conf.int, "conf.int")
  tails <- interval_tails(conf.level, "conf.level")
  effects <- match_choices(effects, c("fixed", "hyperpar", "sd", "random"), "effects")
  tables <- lapply(effects, function(effect) {
    table <- switch(effect,
      fixed = tidy_summary(x$summary.fixed, x$marginals.fixed, tails),
      hyperpar = tidy_summary(x$summary.hyperpar, x$marginals.hyperpar, tails),
      sd = tidy_summary(standard_deviations(x, tails), NULL, tails),
      random = stack_labelled(lapply(names(x$summary.random), tidy_term, x, tails))
    )
    if (NROW(table)) cbind(effect = effect, table)
  })
  empty <- cbind(effect = character(), tidy_summary(NULL, NULL, tails))
  table <- stack_labelled(c(list(empty), tables))
  first <- c("effect", "term", "area", "period", "level", "group", "replicate", "part", "estimate", "std.error")
  table[c(intersect(first, names(table)), if (conf.int) c("conf.low", "conf.high"))]
}

match_choices <- function(values, choices, argument) {
  if (!is.character(values) || !length(values)) match_choice(NA, choices, argument)
  unique(vapply(values, match_choice, "", choices, argument, USE.NAMES = FALSE))
}

# `marginals` is evaluated only if the summary lacks the quantiles.
tidy_summary <- function(summary, marginals, tails, term = rownames(summary)) {
  columns <- summary_columns(tails)
  if (!NROW(summary)) summary <- as.data.frame(matrix(0, 0L, 4L, dimnames = list(NULL, columns)))
  if (!all(columns %in% names(summary))) {
    summary[columns[3:4]] <- t(vapply(as.list(marginals), function(marginal) inla.qmarginal(tails, marginal), tails))
  }
  values <- stats::setNames(summary[columns], c("estimate", "std.error", "conf.low", "conf.high"))
  data.frame(term = term, values, row.names = NULL)
}

tidy_term <- function(name, fit, tails) {
  info <- fit$.model$terms[[name]]
  at <- fit$.model$layout$terms[[name]]
  marginals <- function() marginal_list(mixture_part(fit$.posterior$nodes, fit$.posterior$weights, at), at)
  group <- group_kind(fit$.model$spec$terms[[match(name, names(fit$.model$terms))]])
  label <- function(kind, otherwise) switch(kind, graph = , cells = "area", line = , steps = "period", otherwise)
  own <- label(info$levels, "level")
  outer <- if (info$levels == "cells") "period" else label(group, "group")
  parts <- length(at) / length(info$id) / max(length(info$groups), 1L) / max(length(info$copies), 1L)
  axes <- list(info$id, if (parts > 1) seq_len(parts), info$groups, info$copies)
  names(axes) <- c(own, "part", if (outer == own) "group" else outer, "replicate")
  labels <- expand.grid(lapply(axes[lengths(axes) > 0L], as_labels), stringsAsFactors = FALSE)
  cbind(tidy_summary(fit$summary.random[[name]], marginals(), tails, name), labels)
}

# rbind() for tables that differ in their text columns.
stack_labelled <- function(tables) {
  tables <- Filter(Negate(is.null), tables)
  columns <- unique(unlist(lapply(tables, names)))
  complete <- function(table) {
    for (name in setdiff(columns, names(table))) table[[name]] <- rep(NA_character_, nrow(table))
    table[columns]
  }
  if (length(tables)) do.call(rbind, c(lapply(tables, complete), make.row.names = FALSE))
}

#' @rdname tidy.lagom
#' @exportS3Method generics::glance
glance.lagom <- function(x, ...) {
  check_fit(x, "x")
  check_no_dots("glance()", ...)
  data.frame(
    nobs = stats::nobs(x), method = x$diagnostics$method, converged = x$diagnostics$converged, p.eff = x$neffp[1L],
    logLik = as.double(stats::logLik(x)), fit_criteria(x)[c("mlik", "dic", "waic", "log.score")]
  )
}

fit_criteria <- function(fit) {
  criteria <- list(
    mean.deviance = fit$dic$mean.deviance, p.dic = fit$dic$p.eff, dic = fit$dic$dic, waic = fit$waic$waic,
    log.score = if (length(fit$cpo$cpo)) -mean(fit$cpo$log.cpo %||% log(fit$cpo$cpo), na.rm = TRUE),
    mlik = fit$mlik[1L]
  )
  as.data.frame(lapply(criteria, `%||%`, NA_real_))
}

#' @rdname tidy.lagom
#' @exportS3Method generics::augment
augment.lagom <- function(x, data = NULL, newdata = NULL, type = "response", conf.level = 0.95, ...) {
  check_fit(x, "x")
  check_no_dots("augment()", ...)
  if (!is.null(data) && !is.null(newdata)) abort("argument", "Give `data` or `newdata`, not both.")
  added <- stats::predict(x, newdata, type, quantiles = interval_tails(conf.level, "conf.level"))
  names(added) <- c(".fitted", ".se.fit", ".lower", ".upper")
  if (is.null(newdata)) added[c(".resid", ".std.resid")] <- list(stats::residuals(x), stats::residuals(x, "pearson"))
  table <- newdata %||% data %||% x$.args$data
  if (!is.data.frame(table) && is.null(data)) {
    columns <- Filter(function(column) is.atomic(column) && length(column) == nrow(added), as.list(table))
    table <- list2DF(columns, nrow(added))
  }
  if (!is.data.frame(table) || nrow(table) != nrow(added)) {
    abort("argument", "`data` must be a data frame with the ", nrow(added), " fitted rows.")
  }
  for (name in names(added)) table[[name]] <- added[[name]]
  table
}

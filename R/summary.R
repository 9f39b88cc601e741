#' Summarise a fit
#'
#' The summary fits an 80-column console, and becomes Markdown tables in a knitted report. To knit it as it looks in the
#' console, write `print(summary(fit))`.
#'
#' Precisions are shown twice: as R-INLA reports them, and as standard deviations. For an MCMC fit, each parameter also
#' has its R-hat and its bulk effective sample size.
#'
#' @param object,x A fit from [lagom()]; for the second `print()` method, its summary.
#' @param digits A whole number: the significant digits to print.
#' @param ... Unused.
#' @return `summary()` returns a list of class `summary.lagom` with the tables `fixed`, `hyperpar` and `sd`,
#'   `random.names` and `random.model` for the terms, and any `lincomb.derived`, `dic`, `waic` and `mlik`.
#' @examples
#' summary(lagom(dist ~ speed, data = cars, control.compute = list(waic = TRUE)))
#' @method summary lagom
#' @export
summary.lagom <- function(object, digits = 3L, ...) {
  check_fit(object, "object")
  check_count(digits, "digits", most = 15)
  check_no_dots("summary()", ...)
  structure(class = "summary.lagom", list(
    call = object$call, heading = describe_fit(object), digits = digits,
    fixed = as.matrix(object$summary.fixed), hyperpar = object$summary.hyperpar, sd = deviation_table(object),
    lincomb.derived = object$summary.lincomb.derived,
    random.names = names(object$summary.random), random.model = object$model.random,
    random.type = vapply(object$.model$terms, function(info) toupper(info$type %||% ""), "", USE.NAMES = FALSE),
    random.size = vapply(object$summary.random, nrow, 0L, USE.NAMES = FALSE),
    dic = object$dic, waic = object$waic, cpo = object$cpo, mlik = object$mlik, neffp = object$neffp,
    cpu.used = object$cpu.used, converged = object$diagnostics$converged,
    mixing = if (is_sampled(object)) object$diagnostics[c("rhat", "ess.bulk", "divergences")]
  ))
}

# Each precision as a standard deviation.
deviation_table <- function(fit) {
  labels <- rownames(fit$summary.hyperpar)
  precisions <- which(startsWith(as.character(labels), "Precision for "))
  quantiles <- fit$.args$quantiles
  names <- sub("^Precision for ", "", labels[precisions])
  if (is_sampled(fit) && length(precisions)) {
    draws <- matrix(parameter_draws(fit)[, , labels[precisions]], ncol = length(precisions))
    return(`rownames<-`(summarise_draws(t(draws)^-0.5, quantiles), names))
  }
  rows <- lapply(fit$internal.marginals.hyperpar[precisions], function(marginal) {
    moments <- inla.emarginal(function(theta) c(exp(-theta / 2), exp(-theta)), marginal)
    limits <- if (length(quantiles)) exp(-inla.qmarginal(1 - quantiles, marginal) / 2)
    c(moments[1L], sqrt(max(moments[2L] - moments[1L]^2, 0)), limits)
  })
  summary_table(do.call(rbind, unname(rows)), summary_columns(quantiles), names)
}

#' @rdname summary.lagom
#' @method print lagom
#' @export
print.lagom <- function(x, ...) {
  writeLines(wrap_lines(c(describe_fit(x), if (!x$diagnostics$converged) not_converged)))
  writeLines("Use summary() for the estimates.")
  invisible(x)
}

#' @rdname summary.lagom
#' @method print summary.lagom
#' @export
print.summary.lagom <- function(x, digits = x$digits, ...) {
  check_count(digits, "digits", most = 15)
  tables <- summary_cells(x, digits)
  writeLines(wrap_lines(x$heading))
  for (title in names(tables)) writeLines(c("", paste0(title, ":"), console_table(tables[[title]])))
  notes <- summary_notes(x)
  if (length(notes)) writeLines(c("", wrap_lines(notes)))
  invisible(x)
}

#' @exportS3Method knitr::knit_print
knit_print.summary.lagom <- function(x, ...) { # nolint: object_name_linter.
  # Only Markdown documents can take Markdown.
  if (!identical(knitr::opts_knit$get("out.format"), "markdown")) return(print(x))
  tables <- summary_cells(x, x$digits)
  paragraph <- function(lines) paste(escape_markdown(lines), collapse = "  \n")
  blocks <- c(paragraph(x$heading), mapply(markdown_table, tables, names(tables)), paragraph(summary_notes(x)))
  knitr::asis_output(paste0("\n", paste(blocks, collapse = "\n\n"), "\n\n"))
}

not_converged <- "The fit did not converge, so these results are unreliable. See lagom_check()."

describe_fit <- function(fit) {
  y <- response_values(fit$.model$spec$families)[data_rows(fit$.model$spec)]
  facts <- fit$diagnostics
  method <- if (is_sampled(fit)) {
    paste0("MCMC: ", facts$chains, " x ", facts$iter, " iterations of the ", facts$sampler, " sampler")
  } else if (inherits(fit, "lagom_pql")) {
    "penalised quasi-likelihood"
  } else {
    "nested Laplace approximation"
  }
  c(
    sprintf("A lagom fit by %s (%.2f s)", method, fit$cpu.used[["Total"]]),
    paste("Formula:", paste(trimws(deparse(fit$.args$formula, 500L, nlines = 2L)), collapse = " ")),
    paste0(
      describe_families(fit), "; ", length(y), " rows",
      if (anyNA(y)) paste0(", ", sum(is.na(y)), " of them predicted")
    )
  )
}

summary_notes <- function(x) {
  with_size <- function(name, value, size) sprintf("%s: %.2f (effective parameters %.2f)", name, value, size)
  c(
    x$notes, with_size("DIC", x$dic$dic, x$dic$p.eff), with_size("WAIC", x$waic$waic, x$waic$p.eff),
    if (!is.null(x$cpo)) sprintf("Sum of log CPO: %.2f", sum(x$cpo$log.cpo %||% log(x$cpo$cpo), na.rm = TRUE)),
    sprintf("Log marginal likelihood: %.2f", x$mlik[1L]),
    if (sum(x$mixing$divergences) > 0) paste("Divergent transitions:", sum(x$mixing$divergences)),
    if (!x$converged) not_converged
  )
}

# The tables as matrices of text, by title.
summary_cells <- function(x, digits) {
  terms <- cbind(model = trimws(paste(x$random.model, x$random.type)), nodes = x$random.size)
  rownames(terms) <- x$random.names
  Filter(NROW, c(list(
    `Fixed effects` = estimate_cells(x$fixed, digits, x$mixing), Terms = if (length(x$random.names)) terms,
    Hyperparameters = estimate_cells(x$hyperpar, digits, x$mixing),
    `Variance components` = component_cells(x[["components"]], digits),
    `Standard deviations` = estimate_cells(x$sd, digits),
    `Linear combinations` = estimate_cells(x$lincomb.derived, digits)
  ), lapply(x$tables, estimate_cells, digits)))
}

estimate_cells <- function(table, digits, mixing = NULL) {
  if (!NROW(table)) return(NULL)
  values <- as.matrix(table[, setdiff(colnames(table), c("ID", "kld", if (length(mixing)) "mode")), drop = FALSE])
  cells <- t(apply(values, 1L, estimate_text, digits))
  columns <- colnames(values)
  quantiles <- endsWith(columns, "quant")
  columns[quantiles] <- paste0(format_each(100 * as_number(sub("quant", "", columns[quantiles]))), "%")
  dimnames(cells) <- list(rownames(table), columns)
  if (!length(mixing)) return(cells)
  at <- rownames(table)
  cbind(cells, Rhat = sprintf("%.2f", mixing$rhat[at]), ESS = sprintf("%.0f", mixing$ess.bulk[at]))
}

# A row shows as many decimals as its standard deviation needs, and more for a value that would round to nothing.
estimate_text <- function(row, digits) {
  decimals_for <- function(size, digits) pmax(digits - 1L - floor(log10(size)), 0L)
  sizes <- abs(row[is.finite(row) & row != 0])
  if (!length(sizes)) return(format(row))
  spread <- if (isTRUE(row["sd"] > 0 && is.finite(row["sd"]))) row[["sd"]] else min(sizes)
  decimals <- decimals_for(spread, digits)
  # A skewed positive parameter can have quantiles far below its standard deviation.
  if (all(row > 0, na.rm = TRUE)) decimals <- pmax(decimals, decimals_for(row, min(digits, 2L)), na.rm = TRUE)
  plain <- decimals <= digits + 4L & abs(row) < 1e8
  ifelse(plain %in% TRUE, sprintf("%.*f", as.integer(decimals), row), sprintf("%.*e", as.integer(digits) - 1L, row))
}

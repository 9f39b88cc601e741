#' Summarise a fit
#'
#' @param object,x A fit from [lagom()]; for the second `print()` method, its summary.
#' @param digits A whole number: the significant digits to print.
#' @param ... Unused.
#' @return `summary()` returns a list of class `summary.lagom` with the tables `fixed` and `hyperpar`, the terms'
#'   `random.names` and `random.model`, and any `lincomb.derived`, `dic`, `waic` and `mlik`.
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
    fixed = as.matrix(object$summary.fixed), hyperpar = object$summary.hyperpar,
    lincomb.derived = object$summary.lincomb.derived,
    random.names = names(object$summary.random), random.model = object$model.random,
    random.size = vapply(object$summary.random, nrow, 0L, USE.NAMES = FALSE),
    dic = object$dic, waic = object$waic, cpo = object$cpo, mlik = object$mlik, neffp = object$neffp,
    cpu.used = object$cpu.used, converged = object$diagnostics$converged
  ))
}

#' @rdname summary.lagom
#' @method print lagom
#' @export
print.lagom <- function(x, ...) {
  writeLines(describe_fit(x))
  if (!x$diagnostics$converged) writeLines("The fit did not converge.")
  writeLines("Use summary() for the estimates.")
  invisible(x)
}

#' @rdname summary.lagom
#' @method print summary.lagom
#' @export
print.summary.lagom <- function(x, digits = x$digits, ...) {
  writeLines(x$heading)
  print_table("Fixed effects", x$fixed, digits)
  if (length(x$random.names)) {
    writeLines(c("", "Terms:", paste0("  ", format(x$random.names), "  ", format(x$random.model), "  ", format(x$random.size), " nodes")))
  }
  print_table("Hyperparameters", x$hyperpar, digits)
  print_table("Linear combinations", x$lincomb.derived, digits)
  with_size <- function(name, value, size) sprintf("%s: %.2f (effective parameters %.2f)", name, value, size)
  writeLines(c(
    "",
    with_size("DIC", x$dic$dic, x$dic$p.eff), with_size("WAIC", x$waic$waic, x$waic$p.eff),
    if (!is.null(x$cpo)) sprintf("Sum of log CPO: %.2f", sum(log(x$cpo$cpo), na.rm = TRUE)),
    sprintf("Log marginal likelihood: %.2f", x$mlik[1L]),
    if (!x$converged) "The fit did not converge, so these results are unreliable."
  ))
  invisible(x)
}

describe_fit <- function(fit) {
  y <- fit$.model$spec$families[[1L]]$y
  formula <- paste(trimws(deparse(fit$.args$formula, nlines = 10L)), collapse = " ")
  c(
    sprintf("A lagom fit by nested Laplace approximation (%.2f s)", fit$cpu.used[["Total"]]),
    strwrap(paste("Formula:", formula), getOption("width") - 1L, exdent = 2L),
    paste0(
      "Family: ", fit$.model$families, " (", fit$.model$links, " link); ", length(y), " rows",
      if (anyNA(y)) paste0(", ", sum(is.na(y)), " of them predicted")
    )
  )
}

# Long labels get a line of their own, so that the numbers stay side by side in a narrow console.
print_table <- function(title, table, digits) {
  if (!NROW(table)) return(invisible())
  values <- as.matrix(table[, setdiff(colnames(table), c("ID", "kld")), drop = FALSE])
  # A row shows as many decimals as its standard deviation or its mean needs.
  row_text <- function(row) {
    size <- min(abs(row[c("mean", "sd")]) * c(10, 1), na.rm = TRUE)
    decimals <- max(digits - 1L - floor(log10(max(size, row[["sd"]] / 100, 1e-300))), 0L)
    if (decimals > 7L || max(abs(row), na.rm = TRUE) >= 1e8) sprintf("%.*e", digits - 1L, row) else sprintf("%.*f", decimals, row)
  }
  cells <- rbind(colnames(values), t(apply(values, 1L, row_text)))
  numbers <- do.call(paste, lapply(seq_len(ncol(cells)), function(j) formatC(cells[, j], width = max(nchar(cells[, j])))))
  labels <- c("", rownames(table))
  room <- max(getOption("width") - 1L - nchar(numbers[1L]), 0L)
  long <- nchar(labels, "width") > room
  padded <- format(replace(labels, long, ""), width = if (any(long)) min(room, 20L) else 0L)
  writeLines(c("", paste0(title, ":"), paste0(ifelse(long, paste0(labels, "\n"), ""), padded, " ", numbers)))
}

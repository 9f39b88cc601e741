#' Plot a fit
#'
#' Draws the marginals of the fixed effects and hyperparameters, and each term's mean with its outer quantiles.
#'
#' @param x A fit from [lagom()].
#' @param which Text: any of `"fixed"`, `"hyperpar"` and `"random"`.
#' @param ... Unused.
#' @return `x`, invisibly.
#' @examples
#' plot(lagom(dist ~ f(speed, model = "rw2", scale.model = TRUE), data = cars))
#' @method plot lagom
#' @export
plot.lagom <- function(x, which = c("fixed", "hyperpar", "random"), ...) {
  check_fit(x, "x")
  check_no_dots("plot()", ...)
  which <- vapply(which, match_choice, "", c("fixed", "hyperpar", "random"), "which")
  densities <- c(if ("fixed" %in% which) x$marginals.fixed, if ("hyperpar" %in% which) x$marginals.hyperpar)
  terms <- if ("random" %in% which) x$summary.random
  panels <- length(densities) + length(terms)
  if (!panels) abort("argument", "The fit has nothing of that kind to plot.")
  old <- graphics::par(mfrow = grDevices::n2mfrow(min(panels, 9L)), mar = c(2.5, 3, 2.5, 1), cex.main = 0.9)
  on.exit(graphics::par(old))
  for (name in names(densities)) {
    marginal <- densities[[name]]
    graphics::plot(marginal, type = "l", main = name, xlab = "", ylab = "", xlim = inla.qmarginal(c(0.001, 0.99), marginal))
  }
  for (name in names(terms)) plot_term(terms[[name]], name, x$.model$terms[[name]]$levels %in% c("line", "steps"))
  invisible(x)
}

plot_term <- function(table, name, ordered) {
  quantiles <- grep("quant$", names(table))
  band <- if (length(quantiles) > 1L) table[range(quantiles)] else list(table$mean - 2 * table$sd, table$mean + 2 * table$sd)
  ordered <- ordered && !anyDuplicated(table$ID)
  at <- if (ordered && !is.character(table$ID)) table$ID else seq_len(nrow(table))
  graphics::plot(at, table$mean, type = "n", ylim = range(band), main = name, xlab = "", ylab = "")
  if (ordered) {
    graphics::polygon(c(at, rev(at)), c(band[[1L]], rev(band[[2L]])), col = "grey85", border = NA)
  } else {
    graphics::segments(at, band[[1L]], at, band[[2L]], col = "grey75")
  }
  graphics::points(at, table$mean, type = if (ordered) "l" else "p", pch = 20L, cex = 0.6)
  graphics::abline(h = 0, lty = 3L)
}

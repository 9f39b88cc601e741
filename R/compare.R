#' Set two fits side by side
#'
#' Compares two posteriors of one model, in posterior standard deviations: a Laplace fit with MCMC, or either with
#' R-INLA or with draws from NIMBLE, JAGS or Stan. Hyperparameters are compared on their internal scale, where means and
#' standard deviations are stable.
#'
#' @param a,b Each a fit from this package or R-INLA, or draws: a coda or posterior object, a matrix or data frame with
#'   a column for each variable, or a list of such matrices. At least one must be a fit.
#' @param names For draws, a named character vector or list that maps the fit's names to theirs. A term's name maps to a
#'   vector's, as in `c(area = "u")` for `u[1]`, `u[2]`... A formula derives a value, as in
#'   `list("Precision for area" = ~ 1 / sigma^2)`. Names that already agree need no entry.
#' @param x The result of `lagom_compare()`.
#' @param ... Unused.
#' @return A data frame of class `lagom_comparison`, with a row for each quantity that both hold: its `variable` and
#'   `part` (`"fixed"`, `"hyperpar"` or a term), both means and standard deviations, their `difference` (`a` minus `b`,
#'   in standard deviations of `b`) and `sd.ratio` (`a` over `b`).
#' @examples
#' fit <- lagom(count ~ f(spray, model = "iid"), family = "poisson", data = InsectSprays)
#' both <- lagom_compare(fit, update(fit, method = "mcmc"))
#' both
#' plot(both)
#' @export
lagom_compare <- function(a, b, names = NULL) {
  fits <- vapply(list(a, b), inherits, NA, c("inla", "lagom_fit"))
  if (!any(fits)) abort("argument", "At least one of `a` and `b` must be a fit from lagom() or R-INLA.")
  if (all(fits) && length(names)) abort("argument", "`names` maps the variables of draws; two fits need none.")
  known <- fit_moments(if (fits[1L]) a else b)
  other <- if (all(fits)) fit_moments(b) else draw_moments(if (fits[1L]) b else a, if (fits[1L]) a else b, known, names)
  shared <- intersect(known$variable, other$variable)
  if (!length(shared)) {
    examples <- enumerate(known$variable, 3L, TRUE)
    abort("argument", "`a` and `b` have no variable in common. For draws, map ", examples, " in `names`.")
  }
  sides <- if (fits[1L]) list(known, other) else list(other, known)
  sides <- lapply(sides, function(side) side[match(shared, side$variable), ])
  table <- data.frame(
    variable = shared, part = known$part[match(shared, known$variable)], mean.a = sides[[1L]]$mean,
    mean.b = sides[[2L]]$mean, sd.a = sides[[1L]]$sd, sd.b = sides[[2L]]$sd
  )
  # Nodes that constraints fix have no spread to compare.
  varies <- pmax(table$sd.a, table$sd.b) > 1e-7 * stats::ave(table$sd.b, table$part)
  table <- table[which(varies | table$part == "fixed"), ]
  table$difference <- (table$mean.a - table$mean.b) / table$sd.b
  table$sd.ratio <- table$sd.a / table$sd.b
  structure(table, class = c("lagom_comparison", "data.frame"), row.names = seq_len(nrow(table)))
}

fit_moments <- function(fit) {
  tables <- c(list(fixed = fit$summary.fixed, hyperpar = fit$internal.summary.hyperpar), fit$summary.random)
  do.call(rbind, lapply(seq_along(tables), function(k) {
    table <- tables[[k]]
    if (!NROW(table)) return(NULL)
    variable <- if (k <= 2L) rownames(table) else sprintf("%s[%d]", names(tables)[k], seq_len(nrow(table)))
    data.frame(variable, part = names(tables)[k], mean = table$mean, sd = table$sd)
  }))
}

draw_columns <- function(draws) {
  if (inherits(draws, c("stanfit", "stanreg"))) draws <- as.matrix(draws)
  if (inherits(draws, "draws")) {
    require_package("posterior", "Comparing these draws")
    draws <- unclass(posterior::as_draws_matrix(draws))
  }
  if (is.data.frame(draws)) draws <- as.matrix(draws[vapply(draws, is.numeric, NA)])
  if (is.list(draws) && all(vapply(draws, is.matrix, NA))) draws <- do.call(rbind, lapply(draws, unclass))
  if (!all(is.matrix(draws), is.numeric(draws), length(colnames(draws)) > 0L)) {
    abort("argument", "Draws must be a coda or posterior object, or a numeric matrix with named columns.")
  }
  draws <- unclass(draws)
  stats::setNames(lapply(seq_len(ncol(draws)), function(j) draws[, j]), colnames(draws))
}

draw_moments <- function(draws, fit, known, map) {
  theirs <- draw_columns(draws)
  hyper <- rownames(fit$summary.hyperpar)
  columns <- theirs
  for (name in names(map) %||% rep("", length(map))) {
    if (!name %in% c(known$variable, hyper, names(fit$summary.random))) {
      nearest <- suggest(name, c(hyper, known$part, fit$names.fixed))
      abort("argument", "`names` maps \"", name, "\", which the fit does not have. ", nearest)
    }
    mapped <- mapped_columns(theirs, name, map[[name]], name %in% names(fit$summary.random))
    columns[names(mapped)] <- mapped
  }
  internal <- rownames(fit$internal.summary.hyperpar)
  for (j in which(hyper %in% names(columns))) columns[[internal[j]]] <- to_internal(columns[[hyper[j]]], fit, j)
  data.frame(variable = names(columns), mean = vapply(columns, mean, 0), sd = vapply(columns, stats::sd, 0))
}

mapped_columns <- function(columns, name, source, is_term) {
  if (inherits(source, "formula")) {
    derived <- evaluate_column(source[[length(source)]], columns, environment(source), "names")
    return(stats::setNames(list(derived), name))
  }
  if (!is_one_text(source)) abort("argument", "Each element of `names` must be one name or a formula.")
  found <- if (is_term) columns[startsWith(names(columns), paste0(source, "["))] else columns[names(columns) == source]
  if (!length(found)) {
    abort("argument", "The draws have no variable \"", source, "\". ", suggest(source, names(columns)))
  }
  if (!is_term) return(stats::setNames(found, name))
  # The first subscript runs fastest, as the area does in an interaction.
  subscripts <- do.call(rbind, strsplit(gsub("[^0-9,]", "", substring(names(found), nchar(source) + 1L)), ","))
  subscripts <- matrix(as.numeric(subscripts), length(found))
  position <- 1 + (subscripts - 1) %*% cumprod(c(1, apply(subscripts, 2L, max)))[seq_len(ncol(subscripts))]
  stats::setNames(found, sprintf("%s[%d]", name, as.integer(position)))
}

# R-INLA's results do not say how a hyperparameter is transformed, but their two marginals are point for point.
to_internal <- function(x, fit, j) {
  logged <- grepl("^log ", rownames(fit$internal.summary.hyperpar)[j], ignore.case = TRUE)
  transform <- fit$.posterior$transforms[[j]] %||% if (logged) list(kind = "exp")
  if (is.null(transform)) {
    shares <- seq(0.001, 0.999, 0.001)
    natural <- inla.qmarginal(shares, fit$marginals.hyperpar[[j]])
    return(stats::approx(natural, inla.qmarginal(shares, fit$internal.marginals.hyperpar[[j]]), x, rule = 2L)$y)
  }
  switch(transform$kind,
    identity = x,
    exp = log(x),
    interval = log(x - transform$lower) - if (is.finite(transform$upper)) log(transform$upper - x) else 0,
    scaled.exp = log(x) / transform$rate,
    logistic = stats::qlogis((x - transform$lower) / (1 - transform$lower)) + transform$shift
  )
}

#' @rdname lagom_compare
#' @method print lagom_comparison
#' @export
print.lagom_comparison <- function(x, ...) {
  if (!all(c("variable", "part", "difference", "sd.ratio") %in% names(x))) return(NextMethod())
  single <- x$part %in% c("fixed", "hyperpar")
  if (any(single)) {
    table <- as.matrix(as.data.frame(x)[single, intersect(c("mean.a", "mean.b", "difference", "sd.ratio"), names(x))])
    rownames(table) <- x$variable[single]
    print(table, digits = 3L)
  }
  for (term in unique(x$part[!single])) {
    own <- x[x$part == term, ]
    writeLines(sprintf(
      "%s (%d nodes): differences up to %.2f sd; sd ratios %.2f to %.2f",
      term, nrow(own), max(abs(own$difference)), min(own$sd.ratio), max(own$sd.ratio)
    ))
  }
  invisible(x)
}

#' @rdname lagom_compare
#' @method plot lagom_comparison
#' @export
plot.lagom_comparison <- function(x, ...) {
  check_no_dots("plot()", ...)
  rows <- ifelse(x$part %in% c("fixed", "hyperpar"), x$variable, x$part)
  labels <- rev(unique(rows))
  margin <- min(max(graphics::strwidth(labels, "inches", 0.8)) + 0.3, graphics::par("fin")[1L] / 2.5)
  old <- graphics::par(mfrow = c(1L, 2L), omi = c(0, margin, 0, 0), mar = c(4, 0.5, 1, 1))
  on.exit(graphics::par(old))
  panel <- function(values, centre, band, title) {
    limits <- range(values, band, finite = TRUE)
    graphics::plot(NA, xlim = limits, ylim = c(0.5, length(labels) + 0.5), yaxt = "n", xlab = title, ylab = "")
    graphics::rect(band[1L], 0, band[2L], length(labels) + 1, col = "grey93", border = NA)
    graphics::abline(h = seq_along(labels), lty = 3L, col = "grey60")
    graphics::abline(v = centre, col = "grey40")
    graphics::points(values, match(rows, labels), pch = 19L, col = grDevices::adjustcolor("#0072B2", 0.6))
    graphics::box()
  }
  panel(x$difference, 0, c(-0.1, 0.1), "Difference, in sd")
  graphics::axis(2L, seq_along(labels), labels, las = 1L, cex.axis = 0.8, xpd = NA)
  panel(x$sd.ratio, 1, c(0.9, 1.1), "Ratio of sd")
  invisible(x)
}

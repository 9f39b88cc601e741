# Printing and plotting variograms.

variogram_model <- function(variogram) {
  attr(variogram, "model") %||% abort("argument", "This variogram has no model. Give lagom_variogram() a `model`.")
}

#' Show a variogram
#'
#' @param x,object A result of [lagom_variogram()].
#' @param type Text. `"variogram"` draws the estimates and any model. `"rose"` marks, for each direction, the distance
#'   at which the estimate reaches `level`; an ellipse shows geometric anisotropy. `"codispersion"` divides the
#'   cross-variogram of two responses by the root of their own; it is flat under intrinsic correlation.
#' @param ... For `type = "rose"`, `level`: one number, by default 80% of the least that all directions reach.
#' @param engine Text: `"ggplot2"`, the default where installed, or `"base"`.
#' @return `summary()` returns a list of the `parameters`, `total.sill` and `practical.range`, or without a model of
#'   the counts alone. `coef()` returns the parameters, as a list if some are matrices. `logLik()` needs a fit by
#'   `"ml"` or `"reml"`. `plot()` returns what [plot.lagom()] does.
#' @examples
#' heights <- data.frame(x = c(row(volcano)), y = c(col(volcano)), z = c(volcano))[seq(1, 5307, 5), ]
#' variogram <- lagom_variogram(
#'   z ~ 1, heights, breaks = seq(0, 20, 2), directions = seq(0, 157.5, 22.5)
#' )
#' plot(variogram, "rose", engine = "base")
#' @method plot lagom_variogram
#' @export
plot.lagom_variogram <- function(x, type = "variogram", ..., engine = NULL) {
  if (is.null(attr(x, "lags"))) return(plot(as.data.frame(x), ...))
  builders <- list(variogram = variogram_figure, rose = rose_figure, codispersion = codispersion_figure)
  plot_figures(x, type, builders, engine, ...)
}

# What distinguishes the rows, other than distance and variables.
lag_series <- function(table) {
  parts <- list(if (!is.null(table$dir.hor)) paste(table$dir.hor, "degrees"), sprintf("lag %g", table$timelag))
  if (any(lengths(parts))) do.call(paste, c(Filter(length, parts), sep = ", ")) else rep("", nrow(table))
}

variogram_figure <- function(variogram) {
  lags <- attr(variogram, "lags")
  model <- attr(variogram, "model")
  names <- colnames(attr(variogram, "field")$y)
  table <- as.data.frame(variogram)
  parts <- list(if (nrow(table)) marks(table$id %||% names, "point", lag_series(table), table$dist, table$gamma))
  if (!is.null(model) && nrow(table)) {
    curves <- table[rep(which(!duplicated(paste(table$id, lag_series(table)))), each = 100L), ]
    curves$dist <- max(table$dist) * seq(1e-3, 1, length.out = 100L)
    fitted <- table_model(model, curves, lags, names)
    parts[[2L]] <- marks(curves$id %||% names, "line", lag_series(curves), curves$dist, fitted)
  }
  floor <- marks(unique(table$id %||% names), "level", "", y = 0)
  ylab <- if (lags$estimator == "covariance") "Covariance" else "Semivariance"
  new_chart(c(parts, list(floor)), distance_label(variogram), ylab)
}

distance_label <- function(variogram) if (attr(variogram, "field")$points$longlat) "Distance (km)" else "Distance"

rose_figure <- function(variogram, level = NULL) {
  table <- as.data.frame(variogram)
  if (length(unique(table$dir.hor)) < 3L || !is.null(table$id) || attr(variogram, "lags")$estimator == "covariance") {
    abort("argument", "A rose needs the semivariogram of one response in three or more `directions`.")
  }
  if (!is.null(table$timelag)) table <- table[table$timelag == min(table$timelag), ]
  rays <- split(table, table$dir.hor)
  highest <- min(vapply(rays, function(ray) max(ray$gamma), 0))
  level <- level %||% (0.8 * highest)
  check_positive(level, "level")
  if (level > highest) {
    abort("argument", "Not every direction reaches `level`. Choose at most ", signif(highest, 3L), ".")
  }
  reach <- vapply(rays, function(ray) {
    last <- which(ray$gamma >= level)[1L] + 0:1
    stats::approx(c(0, ray$gamma)[last], c(0, ray$dist)[last], level)$y
  }, 0)
  turn <- c(as.numeric(names(rays)), as.numeric(names(rays)) + 180) / 180
  xy <- cbind(sinpi(turn), cospi(turn)) * reach
  # The ellipse h'Bh = 1 through the marks, by least squares.
  squares <- cbind(xy[, 1L]^2, 2 * xy[, 1L] * xy[, 2L], xy[, 2L]^2)
  form <- matrix(qr.coef(qr(squares), rep(1, nrow(xy)))[c(1, 2, 2, 3)], 2L)
  axes <- if (!anyNA(form)) eigen(form, symmetric = TRUE)
  title <- "no ellipse"
  outline <- NULL
  if (isTRUE(axes$values[2L] > 0)) {
    circle <- seq(0, 2, length.out = 121L)
    outline <- cbind(cospi(circle), sinpi(circle)) %*% (t(axes$vectors) / sqrt(axes$values))
    angle <- (atan2(axes$vectors[1L, 2L], axes$vectors[2L, 2L]) * 180 / pi) %% 180
    title <- sprintf("angle %.0f, ratio %.2f", angle, sqrt(axes$values[1L] / axes$values[2L]))
  }
  title <- paste0("Distance to ", signif(level, 3L), ": ", title)
  figure <- new_surface(
    list(xy = xy), stats::setNames(list(rep(reach, 2L)), title), sites = cbind(0, 0), outline = outline
  )
  replace(figure, "cell", list(NULL))
}

codispersion_figure <- function(variogram) {
  names <- colnames(attr(variogram, "field")$y)
  if (length(names) < 2L) abort("argument", "Codispersion needs several responses, as in `cbind(a, b) ~ 1`.")
  pairs <- table_variables(variogram, names)
  class <- paste(findInterval(variogram$dist, attr(variogram, "lags")$breaks, left.open = TRUE), variogram$dir.hor)
  own <- function(j) variogram$gamma[match(paste(class, names[pairs[, j]]), paste(class, variogram$id))]
  product <- own(1L) * own(2L)
  cross <- which(pairs[, 1L] != pairs[, 2L] & product > 0)
  ratio <- variogram$gamma[cross] / sqrt(product[cross])
  new_chart(list(
    marks(variogram$id[cross], "point", lag_series(variogram)[cross], variogram$dist[cross], ratio),
    marks(unique(variogram$id[cross]), "level", "", y = 0)
  ), distance_label(variogram), "Codispersion", shared = TRUE)
}

#' @rdname plot.lagom_variogram
#' @method coef lagom_variogram
#' @export
coef.lagom_variogram <- function(object, ...) {
  check_no_dots("coef()", ...)
  values <- variogram_model(object)$values
  names <- colnames(attr(object, "field")$y)
  if (length(names) == 1L) return(unlist(values))
  lapply(values, function(x) if (length(x) > 1L) matrix(x, length(names), dimnames = list(names, names)) else x)
}

#' @rdname plot.lagom_variogram
#' @method logLik lagom_variogram
#' @export
logLik.lagom_variogram <- function(object, ...) {
  check_no_dots("logLik()", ...)
  model <- variogram_model(object)
  if (!isFALSE(model$local)) {
    abort("unsupported", "Only `method = \"ml\"` or \"reml\" without `neighbours` gives a likelihood.")
  }
  structure(-model$criterion, df = model$free + model$trend, nobs = model$count, class = "logLik")
}

#' @rdname plot.lagom_variogram
#' @method summary lagom_variogram
#' @export
summary.lagom_variogram <- function(object, ...) {
  if (is.null(attr(object, "lags"))) return(NextMethod())
  check_no_dots("summary()", ...)
  model <- attr(object, "model")
  counts <- list(estimator = attr(object, "lags")$estimator, classes = nrow(object), pairs = object$np)
  fitted <- if (!is.null(model)) {
    c(model[c("shapes", "method")], list(parameters = stats::coef(object)), if (has_sill(model)) {
      list(total.sill = total_sill(model), practical.range = practical_range(model))
    })
  }
  structure(c(counts, fitted), class = "summary.lagom_variogram")
}

# For each variable, along the major axis.
practical_range <- function(model) {
  sills <- diag(matrix(total_sill(model), sqrt(length(model$values$nugget))))
  far <- 1e3 * max(unlist(model$values[grep("^range", names(model$values))]))
  vapply(seq_along(sills), function(v) {
    gap <- function(distance) model_semivariance(model, distance, pair = c(v, v)) - 0.95 * sills[v]
    if (gap(1e-15 * far) >= 0) 0 else if (gap(far) < 0) Inf else stats::uniroot(gap, c(0, far), tol = 1e-12 * far)$root
  }, 0)
}

#' @rdname plot.lagom_variogram
#' @method print summary.lagom_variogram
#' @export
print.summary.lagom_variogram <- function(x, ...) {
  pairs <- if (x$classes) paste0(" of ", paste(as_labels(range(x$pairs)), collapse = " to "), " pairs")
  writeLines(paste0("Variogram by the ", x$estimator, " estimator: ", x$classes, " classes", pairs))
  if (is.null(x$parameters)) return(invisible(x))
  method <- if (x$method == "fixed") "as given" else paste("fitted by", x$method)
  writeLines(paste0("Model: ", paste(x$shapes, collapse = " + "), ", ", method))
  print(x$parameters, digits = 4L)
  if (length(x$practical.range)) writeLines(paste("Practical range:", toString(signif(x$practical.range, 4L))))
  invisible(x)
}

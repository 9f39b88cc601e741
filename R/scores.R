#' Score predictions against held-out values
#'
#' Scores the predictions of any model: a fit with the rows to predict, a table from `predict()`, draws, or plain
#' numbers. To hold rows out and refit in one call, see [lagom_cv()].
#'
#' With `z` the observed values, `p` the point predictions and `e = p - z`:
#'
#' | Score | Definition |
#' |---|---|
#' | `mse`, `rmse`, `mae` | `mean(e^2)`, its root, and `mean(abs(e))` |
#' | `mape` | `100 mean(abs(e / z))`; `NA` if any `z` is zero |
#' | `bias`, `rbias` | `mean(e)`, and `mean(e) / mean(z)` |
#' | `rmsep` | `sum(e^2) / sum((mean(p) - z)^2)`, the error relative to that of a constant |
#' | `crps` | The mean continuous ranked probability score; lower is better |
#' | `coverage`, `width` | The share of `z` inside the central intervals, and their mean width |
#'
#' Draws give `crps` with no assumption. A table gives it as for a normal law with the table's `mean` and `sd`, so for
#' counts and skewed responses pass a fit with `draws`, such as 2000. A table without the quantiles that `level` needs
#' gets normal intervals too. Rows whose observed value is `NA` are skipped.
#'
#' @param object A fit, whose `predict()` method is asked for new observations. Or predictions with a row for each
#'   observed value: a data frame with `mean` and perhaps `sd` and quantiles, a matrix with a column for each draw, or a
#'   numeric vector.
#' @param observed For a fit, a data frame of held-out rows that includes the response. Otherwise, numbers.
#' @param point Text: the point prediction, `"median"` or `"mean"`. A table without a median gives its mean.
#' @param level One number: the probability of the intervals.
#' @param by A vector with a group for each row, to score each group apart. With a fit it may name a column.
#' @param ... For a fit, options of its `predict()` method. For the temporal-basis model, see [station_basis].
#' @return A data frame with the number of rows scored, `n`, and the scores; one row for each group.
#' @examples
#' held <- seq(2, 50, by = 4)
#' fit <- lagom(dist ~ speed, data = cars[-held, ])
#' lagom_scores(fit, cars[held, ])
#' lagom_scores(predict(lm(dist ~ speed, cars[-held, ]), cars[held, ]), cars$dist[held])
#' @export
lagom_scores <- function(object, observed, point = c("median", "mean"), level = 0.95, by = NULL, ...) {
  UseMethod("lagom_scores")
}

#' @rdname lagom_scores
#' @method lagom_scores default
#' @export
lagom_scores.default <- function(object, observed, point = c("median", "mean"), level = 0.95, by = NULL, ...) {
  point <- match_choice(point, c("median", "mean"), "point")
  tails <- interval_tails(level, "level")
  if (missing(observed)) abort("argument", "`observed` must give the held-out rows or values.")
  if (is_fit(object)) {
    by <- column_or_values(by, observed)
    values <- held_out_response(object, observed)
    object <- predict_held_out(object, observed, c(tails[1L], 0.5, tails[2L]), ...)
    observed <- values
  } else {
    check_no_dots("lagom_scores() without a fit", ...)
  }
  if (!is.numeric(observed) || NCOL(observed) != 1L || any(is.infinite(observed))) {
    abort("argument", "`observed` must hold one finite number, or NA, for each prediction.")
  }
  grouped_scores(scored_rows(checked_predictions(object, length(observed)), as.double(observed), point, tails), by)
}

grouped_scores <- function(rows, by) {
  seen <- !is.na(rows$observed)
  if (!any(seen)) abort("data", "Every observed value is missing, so there is nothing to score.")
  lost <- which(seen & !is.finite(rows$point))
  if (length(lost)) abort("data", "The prediction is missing in ", name_rows(lost), ". Remove them from both sides.")
  if (is.null(by)) return(score_summary(rows[seen, ]))
  if (!is.atomic(by) || length(by) != nrow(rows) || anyNA(by)) {
    abort("argument", "`by` must have a group, and no NA, for each of the ", nrow(rows), " rows.")
  }
  groups <- sort(unique(by[seen]))
  scores <- lapply(split(rows[seen, ], match(by[seen], groups)), score_summary)
  data.frame(group = groups, do.call(rbind, unname(scores)))
}

held_out_response <- function(fit, data) {
  if (!is.list(data) && !inherits(data, "Spatial")) {
    abort("argument", "With a fit, `observed` must be a data frame of the held-out rows.")
  }
  formula <- fit$.args$formula %||% fit[["formula"]] %||% fit$call$formula
  if (!is.call(formula) || length(formula) != 3L) {
    abort("argument", "This fit does not record its response. Give its predictions and the observed values instead.")
  }
  if (isS4(data)) data <- as.data.frame(data)
  if (!any(all.vars(formula[[2L]]) %in% names(data))) {
    abort("data", "`observed` lacks the response `", deparse1(formula[[2L]]), "`. Add it.")
  }
  evaluate_column(formula[[2L]], data, environment(formula) %||% globalenv(), "formula")
}

# Asks for new observations and for the intervals' quantiles, where the fit's method has those options.
predict_held_out <- function(fit, data, quantiles, ...) {
  methods <- lapply(class(fit), utils::getS3method, f = "predict", optional = TRUE)
  method <- Find(is.function, methods) %||% abort("unsupported", "This fit has no predict() method.")
  known <- formals(method)
  wanted <- list(
    type = if (inherits(fit, "lagom") || "observation" %in% as.character(known[["type"]])) "observation",
    quantiles = if ("quantiles" %in% names(known) && !"draws" %in% ...names()) quantiles
  )
  wanted <- wanted[lengths(wanted) > 0L & !names(wanted) %in% ...names()]
  do.call(function(...) stats::predict(fit, data, ...), c(wanted, list(...)))
}

# A data frame with a `mean`, or a matrix of draws.
checked_predictions <- function(x, count) {
  if (is.numeric(x) && NCOL(x) == 1L) x <- data.frame(mean = as.double(x))
  if (is.matrix(x) && "mean" %in% colnames(x)) x <- as.data.frame(x)
  if (!is.numeric(if (is.data.frame(x)) x[["mean"]] else if (is.matrix(x)) x)) {
    abort("argument", "`object` must be a fit, a data frame with a column `mean`, a matrix of draws, or numbers.")
  }
  if (nrow(x) != count) abort("argument", "There are ", nrow(x), " predictions, but ", count, " values in `observed`.")
  x
}

# Each row's point prediction, interval and CRPS.
scored_rows <- function(x, observed, point, tails) {
  levels <- c(tails[1L], 0.5, tails[2L])
  crps <- NULL
  if (is.matrix(x)) {
    if (anyNA(x)) abort("data", "The draws are missing in ", name_rows(which(rowSums(is.na(x)) > 0)), ".")
    crps <- sample_crps(x, observed)
    x <- summarise_draws(x, levels)
  }
  centre <- x[["mean"]]
  spread <- x[["sd"]] %||% NA_real_
  normal <- function(k) if (k == 2L) centre else centre + stats::qnorm(levels[k]) * spread
  at <- function(k) x[[summary_columns(levels)[k + 2L]]] %||% normal(k)
  data.frame(
    observed = observed, point = if (point == "mean") centre else at(2L), lower = at(1L), upper = at(3L),
    crps = crps %||% normal_crps(observed - centre, spread)
  )
}

# E|X - z| - E|X - X'| / 2, with the second term from the order statistics.
sample_crps <- function(draws, observed) {
  weights <- (2 * seq_len(ncol(draws)) - ncol(draws) - 1) / ncol(draws)^2
  rowMeans(abs(draws - observed)) - apply(draws, 1L, function(own) sum(weights * sort(own)))
}

normal_crps <- function(error, sd) {
  z <- error / pmax(sd, .Machine$double.xmin)
  error * (2 * stats::pnorm(z) - 1) + sd * (2 * stats::dnorm(z) - 1 / sqrt(pi))
}

score_summary <- function(rows) {
  z <- rows$observed
  e <- rows$point - z
  scores <- c(
    mse = mean(e^2), rmse = sqrt(mean(e^2)), mae = mean(abs(e)), mape = 100 * mean(abs(e / z)), bias = mean(e),
    rbias = mean(e) / mean(z), rmsep = sum(e^2) / sum((mean(rows$point) - z)^2), crps = mean(rows$crps),
    coverage = mean(z >= rows$lower & z <= rows$upper), width = mean(rows$upper - rows$lower)
  )
  data.frame(n = length(z), as.list(replace(scores, !is.finite(scores), NA)))
}

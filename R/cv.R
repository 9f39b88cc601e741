#' Cross-validate a fit
#'
#' Scores the model's predictions of data that it has not seen. Leave out what you mean to predict: single rows for
#' smoothing, whole areas for a map with holes, and the last periods for a forecast.
#'
#' Single rows are left out by the fit's own approximation (the CPO and PIT of `control.compute`), which gives the log
#' score; rows that it marks as unreliable are refitted, up to 20 of them. Every other scheme refits the whole model,
#' hyperparameters included, with no weight on the rows of each fold, and gives every score. The fits run under the plan
#' of the 'future' package; see [lagom_parallel].
#'
#' @param fit A fit from [lagom()].
#' @param by What is left out together. Text: `"row"`; `"area"` or `"period"`, for the model's own; the names of
#'   columns; or `"future"`, which fits up to a period and predicts those after it. Or a vector with each row's group.
#' @param folds A whole number: deal the rows or groups at random into this many folds, following [set.seed()]. By
#'   default each is a fold of its own. For `"future"`, the number of successive origins, 3 by default.
#' @param horizon A whole number: for `"future"`, how many periods after each origin are scored.
#' @param time Text: for `"future"`, the column with the periods, if the model does not make that clear.
#' @return A list of class `lagom_cv`.
#' * `scores`: a data frame with the number of rows scored, `n`, and their means of two proper scores, for which lower
#'   is better: `log.score` (minus the log predictive density) with its standard error `se`, and `crps` (the continuous
#'   ranked probability score). Then `rmse`, and the `coverage` of 95% predictive intervals. For `"future"` it has a row
#'   for each `horizon`.
#' * `folds`: the same for each fold that was refitted.
#' * `rows`: each prediction, with its `row` of the data, `fold`, `observed` response, predictive `mean`, `sd`, `lower`
#'   and `upper`, its scores, and `pit`, the predictive probability of a response no larger.
#' @examples
#' set.seed(1)
#' counts <- expand.grid(area = 1:12, year = 2011:2018, expected = 40)
#' counts$deaths <- rpois(96, 40 * exp(0.3 * sin(counts$area / 2) + 0.05 * (counts$year - 2014)))
#' fit <- lagom(
#'   deaths ~ f(area) + f(year, model = "rw1"), family = "poisson", E = expected, data = counts
#' )
#' lagom_cv(fit)
#' lagom_cv(fit, by = "area", folds = 4)
#' lagom_cv(fit, by = "future", horizon = 2)
#' @export
lagom_cv <- function(fit, by = "row", folds = NULL, horizon = 1, time = NULL) {
  check_fit(fit, "fit")
  forward <- identical(by, "future")
  if (!is.null(folds)) check_count(folds, "folds", least = if (forward) 1L else 2L)
  check_count(horizon, "horizon")
  if (!forward && (!missing(horizon) || !is.null(time))) {
    abort("argument", "`horizon` and `time` need `by = \"future\"`.")
  }
  if (identical(by, "row") && is.null(folds)) return(cv_result(leave_one_out(fit), "each row", NULL))
  tasks <- if (forward) forward_folds(fit, folds %||% 3L, horizon, time) else group_folds(fit, by, folds)
  scheme <- if (forward) "the future of each origin" else if (is.null(folds)) "each group" else "random folds"
  rows <- score_folds(fit, tasks)
  cv_result(rows, scheme, mean_scores(rows, "fold"))
}

# Each fold lists the rows that are `hidden` from its fit, and those among them that are `scored`.
group_folds <- function(fit, by, folds) {
  observed <- which(observed_rows(fit))
  rows <- length(data_rows(fit$.model$spec))
  groups <- row_groups(fit, if (identical(by, "row")) seq_len(rows) else by, fit$.args$data, rows)
  index <- groups$index[observed]
  present <- sort(unique(index))
  if (length(present) < max(folds, 2L)) {
    abort("argument", "`by` gives ", length(present), " groups with data, too few for ", max(folds, 2L), " folds.")
  }
  if (is.null(folds)) {
    labels <- make.unique(do.call(paste, c(unname(lapply(groups$groups, as_labels)), sep = ":")))
    fold <- factor(index, present, labels[present])
  } else {
    fold <- sample(rep_len(seq_len(folds), length(present)))[match(index, present)]
  }
  lapply(split(observed, fold), function(rows) list(hidden = rows, scored = rows))
}

forward_folds <- function(fit, origins, horizon, time) {
  if (!is.null(time) && !(is.character(time) && length(time) == 1L)) abort("argument", "`time` must name one column.")
  axis <- if (is.null(time)) {
    only_axis(fit, "period", "time")
  } else {
    line_levels(grouping_column(fit, time, fit$.args$data, "time"), NULL, time, fill = TRUE)
  }
  period <- replace(axis$index, !observed_rows(fit), NA)
  present <- sort(unique(period))
  usable <- present[-1L][present[-1L] <= max(present) - horizon]
  usable <- Filter(function(origin) any(present > origin & present <= origin + horizon), usable)
  if (length(usable) < origins) {
    abort(
      "argument", "The ", length(present), " periods with data leave room for ", length(usable),
      " origins. Lower `folds` or `horizon`."
    )
  }
  origins <- utils::tail(usable, origins)
  lapply(stats::setNames(origins, as_labels(axis$id[origins])), function(origin) {
    scored <- which(period > origin & period <= origin + horizon)
    list(hidden = which(period > origin), scored = scored, horizon = period[scored] - origin)
  })
}

score_folds <- function(fit, tasks) {
  request <- refit_request(fit)
  request$.args$control.compute <- with_criteria(fit, dic = FALSE, waic = FALSE, cpo = FALSE, return.marginals = FALSE)
  spec <- fit$.model$spec
  weights <- (spec$weights %||% rep(1, length(spec$offset)))[data_rows(spec)]
  results <- spread(tasks, fold_scorer(request, weights), "fold")
  results <- results[!has_failed(results)]
  data.frame(fold = rep(names(results), vapply(results, nrow, 0L)), do.call(rbind, unname(results)))
}

fold_scorer <- function(request, weights) {
  force(list(request, weights))
  function(fold) {
    fit <- refit(request, weights = replace(weights, fold$hidden, 0))
    predictors <- predictor_marginals(fit)
    part <- mixture_part(predictors, predictors$weights, fold$scored)
    families <- subset_families(fit$.model$spec$families, fold$scored)
    y <- response_values(families)
    values <- response_step("predictive", families, c(part, predictors["theta"]), y = y, quantiles = c(0.025, 0.975))
    scores <- summary_table(values, c("mean", "sd", "lower", "upper", "log.score", "crps", "pit"))
    scores$log.score <- -scores$log.score
    scores$horizon <- fold$horizon
    # Only the log score has a meaning for a censored time.
    censored <- censored_rows(families)
    y[censored] <- scores$crps[censored] <- scores$pit[censored] <- NA
    data.frame(row = fold$scored, observed = y, scores)[!is.na(scores$log.score), ]
  }
}

most_refitted_rows <- 20L

leave_one_out <- function(fit) {
  cpo <- fit$cpo %||% refit(fit, control.compute = with_criteria(fit, cpo = TRUE))$cpo
  scored <- which(!is.na(cpo$cpo))
  rows <- data.frame(
    fold = as.character(scored), row = scored, observed = response_values(fit$.model$spec$families)[scored],
    mean = NA_real_,
    sd = NA_real_, lower = NA_real_, upper = NA_real_, log.score = -log(cpo$cpo[scored]), crps = NA_real_,
    pit = cpo$pit[scored]
  )
  doubtful <- scored[cpo$failure[scored] > 0 | cpo$cpo[scored] == 0]
  if (length(doubtful) > most_refitted_rows) {
    warn("convergence", "Leave-one-out is unreliable in ", name_rows(doubtful), ". Set `folds` to refit instead.")
  } else if (length(doubtful)) {
    exact <- score_folds(fit, lapply(stats::setNames(nm = doubtful), function(row) list(hidden = row, scored = row)))
    rows[match(exact$row, scored), c("log.score", "pit")] <- exact[c("log.score", "pit")]
  }
  rows
}

mean_scores <- function(rows, by = NULL) {
  score <- function(part) {
    data.frame(
      n = nrow(part), log.score = mean(part$log.score), se = stats::sd(part$log.score) / sqrt(nrow(part)),
      crps = mean(part$crps), rmse = sqrt(mean((part$observed - part$mean)^2)),
      coverage = mean(part$observed >= part$lower & part$observed <= part$upper)
    )
  }
  if (is.null(by)) return(score(rows))
  keys <- if (is.numeric(rows[[by]])) sort(unique(rows[[by]])) else unique(rows[[by]])
  scores <- lapply(split(rows, match(rows[[by]], keys)), score)
  cbind(stats::setNames(data.frame(keys), by), do.call(rbind, unname(scores)))
}

cv_result <- function(rows, scheme, folds) {
  rownames(rows) <- NULL
  scores <- mean_scores(rows, if (!is.null(rows$horizon)) "horizon")
  structure(list(scores = scores, folds = folds, rows = rows, scheme = scheme), class = "lagom_cv")
}

#' @method print lagom_cv
#' @export
print.lagom_cv <- function(x, ...) {
  fits <- if (length(x$folds)) c(" (", nrow(x$folds), " fits)")
  cat("Cross-validation, leaving out ", x$scheme, fits, ":\n", sep = "")
  print(Filter(function(column) !all(is.na(column)), x$scores), digits = 4L, row.names = FALSE)
  invisible(x)
}

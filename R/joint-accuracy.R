#' Accuracy of a joint model's forecasts
#'
#' Scores the forecasts of [predict.lagom_joint()] for the subjects at risk at each time, on new subjects or by
#' cross-validation, and compares models.
#'
#' `auc` is the share of pairs in which the subject who had the event within the horizon had the lower forecast of
#' survival, against one who outlasted it. `error` is the mean loss of the forecasts. A subject who was censored within
#' the horizon counts as both an event and a survivor, weighted by its own forecast from the time that it left. The
#' summaries average over `at`, with weights in proportion to the Kaplan-Meier estimate of survival; times without any
#' pair are left out of the summary of `auc`.
#'
#' Models are compared by the Bayesian correlated t-test of their summaries over the folds (Corani and Benavoli 2015).
#'
#' @param fits A fit from [lagom_joint()], or a named list of them.
#' @param at Whole numbers: the times from which to forecast.
#' @param horizon Whole numbers: how many periods ahead.
#' @param newdata A data frame of other subjects, in the form of the fit's data. Without this or `folds`, the fit's own
#'   subjects are scored, which flatters it.
#' @param folds A whole number: refit with each of this many random groups of subjects left out, and score those. The
#'   groups follow [set.seed()], and are the same for every model. The refits follow [lagom_parallel].
#' @param loss Text: `"log"`, `"brier"` or `"absolute"`.
#' @param margin A number, not negative: the difference within which two models count as equivalent.
#' @return A list of data frames:
#' * `times`: `auc` and `error` by `model`, `fold` (with `folds`), `horizon` and `at`, with the number `at.risk`.
#' * `summary`: their summaries by `model` and `horizon`, averaged over any folds.
#' * `folds`: with `folds`, each fold's summaries.
#' * `comparison`: with `folds` and several models, for each pair, horizon and measure, the mean `difference` and the
#'   probabilities that `model` is `better` than, `equivalent` to and `worse` than `against`.
#' @references
#' Corani, G. and Benavoli, A. (2015). A Bayesian approach for comparing cross-validated algorithms on multiple data
#' sets. *Machine Learning*, 100, 285-304.
#' @inherit lagom_joint examples
#' @export
lagom_joint_accuracy <- function(fits, at, horizon, newdata = NULL, folds = NULL, loss = c("log", "brier", "absolute"),
                                 margin = 0.01) {
  if (any(missing(fits), missing(at), missing(horizon))) abort("argument", "`fits`, `at` and `horizon` are all needed.")
  fits <- read_joint_fits(fits)
  if (!is_one_number(margin) || margin < 0) abort("argument", "`margin` must be one number, not negative.")
  settings <- list(
    at = read_periods(at, "at", 0L), horizon = read_periods(horizon, "horizon", 1L),
    loss = match_choice(loss, c("log", "brier", "absolute"), "loss")
  )
  warn_extrapolation(fits[[1L]], max(at) + max(horizon))
  scores <- if (is.null(folds)) {
    lapply(fits, function(fit) score_forecasts(fit, newdata %||% fit$.joint$data, settings))
  } else {
    if (!is.null(newdata)) abort("argument", "Give `newdata` or `folds`, not both.")
    cross_validate_joint(fits, folds, settings)
  }
  tabulate_scores(scores, margin)
}

read_joint_fits <- function(fits) {
  if (inherits(fits, "lagom_joint")) fits <- list(fit = fits)
  if (!is.list(fits) || !length(fits) || !all(nzchar(names(fits) %||% "")) || anyDuplicated(names(fits))) {
    abort("argument", "`fits` must be a fit made by lagom_joint(), or a list of them with different names.")
  }
  lapply(fits, check_joint, "fits")
  fits
}

tabulate_scores <- function(scores, margin) {
  times <- data.frame(model = rep(names(scores), vapply(scores, nrow, 0L)), do.call(rbind, unname(scores)))
  keys <- intersect(c("model", "fold", "horizon"), names(times))
  each <- average_scores(times, keys, times$weight)
  times$weight <- NULL
  if (!"fold" %in% keys) return(list(times = times, summary = each))
  result <- list(times = times, summary = average_scores(each, c("model", "horizon"), rep(1, nrow(each))), folds = each)
  result$comparison <- compare_folds(each, margin)
  result
}

cross_validate_joint <- function(fits, folds, settings) {
  check_count(folds, "folds", least = 2L)
  ids <- lapply(fits, function(fit) fit$.joint$data[[fit$.joint$request$id]])
  subjects <- unique(ids[[1L]])
  if (!all(vapply(ids, setequal, NA, subjects))) abort("argument", "`fits` must all have the same subjects.")
  if (folds > length(subjects)) {
    abort("argument", "`folds` is ", folds, ", but there are ", length(subjects), " subjects.")
  }
  fold <- sample(rep_len(seq_len(folds), length(subjects)))
  Map(function(fit, id) {
    score <- joint_fold_scorer(fit$.joint$request, fit$.joint$data, fold[match(id, subjects)], settings)
    results <- spread(stats::setNames(as.list(seq_len(folds)), seq_len(folds)), score, "fold")
    do.call(rbind, unname(results[!has_failed(results)]))
  }, fits, ids)
}

joint_fold_scorer <- function(request, data, fold, settings) {
  force(list(request, data, fold, settings))
  function(k) {
    # A checkpoint belongs to the fit that wrote it.
    request$options$control.mcmc[["checkpoint"]] <- NULL
    if (isTRUE(machine$worker)) request$options$num.threads <- NULL
    cbind(fold = k, score_forecasts(fit_joint(request, data[fold != k, ]), data[fold == k, ], settings))
  }
}

score_forecasts <- function(joint, data, settings) {
  event <- read_events(joint$.joint$request, read_visits(data, joint$.joint$request, "newdata"))
  visits <- read_new_visits(joint, data)
  entry <- visits$time[visits$first]
  exit <- visits$time[visits$last] + 1
  died <- event[visits$last] == 1
  parameters <- mean_parameters(joint)
  chances <- function(origins, survived, ends) {
    if (!length(origins)) return(ends)
    survival_chances(forecast_cases(joint, visits, origins, ends[, ncol(ends)]), parameters, survived, ends)
  }
  scores <- lapply(settings$at, function(at) {
    origins <- which(visits$time == at)
    who <- visits$subject[origins]
    ends <- at + settings$horizon
    repeated <- function(count) matrix(rep(ends, each = count), count, length(ends))
    forecast <- chances(origins, rep(at, length(who)), repeated(length(who)))
    # The chance that each subject outlasts the horizon, given all that became known of it.
    outlasts <- outer(exit[who] - died[who], ends, `>=`) + 0
    lost <- which(!died[who] & exit[who] < max(ends))
    outlasts[lost, ] <- pmax(outlasts[lost, ], chances(visits$last[who[lost]], exit[who[lost]], repeated(length(lost))))
    measures <- vapply(seq_along(ends), function(k) {
      c(concordance(forecast[, k], outlasts[, k], exit[who]), mean_loss(forecast[, k], outlasts[, k], settings$loss))
    }, numeric(2L))
    data.frame(
      horizon = settings$horizon, at = at, at.risk = length(who), auc = measures[1L, ], error = measures[2L, ],
      weight = kaplan_meier(entry, exit, died, at)
    )
  })
  scores <- do.call(rbind, scores)
  `rownames<-`(scores[order(scores$horizon), ], NULL)
}

# A pair's weight is the chance that its first subject had the event, and that its second, who left later, did not.
concordance <- function(forecast, outlasts, exit) {
  agreeing <- pairs <- 0
  for (time in unique(exit[outlasts < 1])) {
    first <- which(exit == time & outlasts < 1)
    second <- which(exit > time | outlasts == 1)
    second <- second[order(forecast[second])]
    above <- sum(outlasts[second]) - c(0, cumsum(outlasts[second]))
    higher <- function(ties) above[findInterval(forecast[first], forecast[second], left.open = ties) + 1L]
    agreeing <- agreeing + sum((1 - outlasts[first]) * (higher(TRUE) + higher(FALSE)) / 2)
    pairs <- pairs + sum(1 - outlasts[first]) * above[1L]
  }
  if (pairs > 0) agreeing / pairs else NA_real_
}

mean_loss <- function(forecast, outlasts, loss) {
  if (!length(forecast)) return(NA_real_)
  miss <- switch(loss, log = function(p) -log(p), brier = function(p) (1 - p)^2, absolute = function(p) 1 - p)
  part <- function(weight, p) sum((weight * miss(p))[weight > 0])
  (part(outlasts, forecast) + part(1 - outlasts, 1 - forecast)) / length(forecast)
}

kaplan_meier <- function(entry, exit, died, at) {
  times <- unique(exit[died & exit <= at])
  prod(vapply(times, function(time) 1 - sum(died & exit == time) / sum(entry < time & exit >= time), 0))
}

average_scores <- function(scores, keys, weight) {
  key <- do.call(paste, scores[keys])
  group <- match(key, key)
  average <- function(x) {
    known <- !is.na(x) & weight > 0
    means <- c(rowsum(ifelse(known, weight * x, 0), group) / rowsum(weight * known, group))
    replace(means, is.nan(means), NA)
  }
  data.frame(
    scores[!duplicated(group), keys], auc = average(scores$auc), error = average(scores$error), row.names = NULL
  )
}

compare_folds <- function(scores, margin) {
  models <- unique(scores$model)
  pairs <- expand.grid(
    measure = c("auc", "error"), horizon = unique(scores$horizon), against = models, model = models,
    stringsAsFactors = FALSE
  )
  pairs <- pairs[match(pairs$model, models) < match(pairs$against, models), 4:1]
  if (!nrow(pairs)) return(NULL)
  tests <- Map(function(model, against, horizon, measure) {
    by_fold <- function(name) {
      own <- scores[scores$model == name & scores$horizon == horizon, ]
      own[[measure]][match(seq_len(max(scores$fold)), own$fold)]
    }
    gaps <- stats::na.omit(by_fold(model) - by_fold(against))
    c(difference = mean(gaps), correlated_t(if (measure == "auc") gaps else -gaps, margin, max(scores$fold)))
  }, pairs$model, pairs$against, pairs$horizon, pairs$measure)
  data.frame(pairs, do.call(rbind, unname(tests)), row.names = NULL)
}

# `gains` has one value for each fold that could be scored. Folds share most of their data, which widens the posterior.
correlated_t <- function(gains, margin, folds = length(gains)) {
  scale <- max(stats::sd(gains) * sqrt(1 / length(gains) + 1 / (folds - 1)), .Machine$double.xmin)
  below <- stats::pt((c(-margin, margin) - mean(gains)) / scale, max(length(gains) - 1, 1))
  c(better = 1 - below[2L], equivalent = diff(below), worse = below[1L])
}

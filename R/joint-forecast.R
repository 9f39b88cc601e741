#' Forecast a subject's survival from a joint model
#'
#' Gives the probability that a subject who has come through to time `at` has no event in the next `horizon` periods,
#' given its measurements up to and including `at`. Call it again as more measurements arrive.
#'
#' The subject's effects are integrated out, with the other parameters at their posterior means. Covariates keep the
#' values that they have at `at`, and later rows of `newdata` are not looked at. Past the last period of the fit the
#' baseline continues in a straight line, with a warning.
#'
#' @param object A fit from [lagom_joint()].
#' @param newdata A data frame with the subjects' histories, in the form of the fit's data. It needs no event column.
#' @param horizon Whole numbers: how many periods ahead.
#' @param at Whole numbers: the times from which to forecast, each for the subjects that have a row then. By default,
#'   each subject's last time.
#' @param method Text: `"laplace"` for Tierney and Kadane's ratio of two Laplace approximations, or `"eb"` to plug in
#'   the mode of the subject's effects, which is less accurate.
#' @param draws A whole number: repeat the forecast for this many posterior draws of the parameters, and summarise
#'   them. With `int.strategy = "eb"` the hyperparameters do not vary, so the intervals are too short.
#' @param ... Unused.
#' @return A data frame with a row for each subject, `at` and `horizon`, and the probability `survival`. With `draws`,
#'   also their `mean`, `sd` and quantiles.
#' @inherit lagom_joint examples
#' @method predict lagom_joint
#' @export
predict.lagom_joint <- function(object, newdata, horizon = 1, at = NULL, method = c("laplace", "eb"), draws = NULL,
                                ...) {
  check_joint(object, "object")
  check_no_dots("predict()", ...)
  if (missing(newdata)) abort("argument", "`newdata` is missing.")
  method <- match_choice(method, c("laplace", "eb"), "method")
  horizon <- read_periods(horizon, "horizon", 1L)
  if (!is.null(draws)) check_count(draws, "draws", least = 20L)
  visits <- read_new_visits(object, newdata)
  origins <- if (is.null(at)) visits$last else which(visits$time %in% read_periods(at, "at", 0L))
  if (!length(origins)) abort("argument", "No subject of `newdata` has a row at the times in `at`.")
  from <- visits$time[origins]
  warn_extrapolation(object, max(from) + max(horizon))
  cases <- forecast_cases(object, visits, origins, from + max(horizon))
  forecast <- function(parameters) c(t(survival_chances(cases, parameters, from, outer(from, horizon, `+`), method)))
  each <- function(x) rep(x, each = length(horizon))
  result <- data.frame(
    id = each(visits$id[visits$subject[origins]]), at = each(from), horizon = horizon,
    survival = forecast(mean_parameters(object))
  )
  if (is.null(draws)) return(result)
  values <- vapply(drawn_parameters(object, draws), forecast, result$survival)
  cbind(result, summarise_draws(matrix(values, nrow(result)), object$fit$.args$quantiles))
}

read_periods <- function(x, argument, least) {
  if (!is.numeric(x) || !length(x) || !all(is_whole(x) & x >= least & x <= 1e5)) {
    abort("argument", "`", argument, "` must hold whole numbers of periods, ", least, " or more.")
  }
  sort(unique(x))
}

read_new_visits <- function(joint, newdata) {
  request <- joint$.joint$request
  visits <- read_visits(newdata, request, "newdata")
  used <- unlist(lapply(c(request$outcomes, request$random, request$event[[1L]][[3L]]), all.vars))
  lacking <- setdiff(intersect(used, names(joint$.joint$data)), names(newdata))
  if (length(lacking)) abort("data", "`newdata` has no column `", lacking[1L], "`, which the model uses. Add it.")
  visits$data <- visits$data[unique(c(request$id, request$time, intersect(used, names(newdata))))]
  visits
}

warn_extrapolation <- function(joint, period) {
  last <- length(joint$.joint$baseline)
  if (period > last) {
    warn(
      "data", "The forecast reaches period ", period, ", but the fit ends at ", last,
      ". Its baseline is continued in a straight line."
    )
  }
}

# Each case is a subject's history up to a row among `origins`, continued to its time among `ends`. Returns the design
# of all their rows, with each row's `case` and `period`.
forecast_cases <- function(joint, visits, origins, ends) {
  request <- joint$.joint$request
  first <- visits$first[visits$subject[origins]]
  counts <- ends - visits$time[first]
  if (sum(counts) > 2e7) {
    abort("limit", "These forecasts need over 20 million rows. Take fewer subjects or times at once.")
  }
  case <- rep(seq_along(origins), counts)
  row <- sequence(counts, first)
  data <- repeat_rows(visits$data, names(visits$data), pmin(row, origins[case]), length(visits$row))
  data[[request$time]] <- sequence(counts, visits$time[first])
  design <- joint_design(request, data, case, joint$.joint$recipes)
  design$y <- lapply(design$y, replace, row > origins[case], NA)
  c(design, list(case = case, period = data[[request$time]] + 1))
}

# For each case, the chance of no event up to each time in its row of `ends`, given none up to its time in `survived`.
survival_chances <- function(cases, parameters, survived, ends, method = "laplace") {
  model <- subject_model(cases, parameters)
  past <- cases$period <= survived[cases$case]
  now <- later <- subject_modes(model, past)
  chances <- matrix(0, nrow(ends), ncol(ends))
  for (k in seq_len(ncol(ends))) {
    until <- cases$period <= ends[cases$case, k]
    if (method == "eb") {
      chances[, k] <- subject_state(model, until, now$effects)$value - now$value
    } else {
      later <- subject_modes(model, until, later$effects)
      chances[, k] <- later$log_integral - now$log_integral
    }
  }
  # The ratio of two approximations can pass 1.
  exp(pmin(chances, 0))
}

# Given a case's effects `u`, its measurements and prior contribute `u' linear - u' quadratic u / 2`, and the log odds
# of each row are `offset + loading u`. Each case's matrix is one row of `quadratic`.
subject_model <- function(cases, parameters) {
  p <- nrow(parameters$precision)
  count <- max(cases$case)
  baseline <- parameters$baseline
  last <- length(baseline)
  offset <- baseline[pmin(cases$period, last)] + pmax(cases$period - last, 0) * (baseline[last] - baseline[last - 1L]) +
    drop(cases$risk %*% as.double(parameters$risk))
  model <- list(
    case = cases$case, linear = matrix(0, count, p), quadratic = matrix(parameters$precision, count, p^2, byrow = TRUE),
    loading = matrix(0, length(offset), p)
  )
  outcome <- rep(seq_along(cases$random), vapply(cases$random, ncol, 0L))
  for (m in seq_along(cases$y)) {
    own <- which(outcome == m)
    d <- cases$random[[m]]
    mean <- drop(cases$fixed[[m]] %*% as.double(parameters$fixed[[m]]))
    weight <- parameters$error[m] * !is.na(cases$y[[m]])
    model$linear[, own] <- rowsum(d * weight * replace(cases$y[[m]] - mean, weight == 0, 0), cases$case)
    cells <- c(outer(own, (own - 1L) * p, `+`))
    model$quadratic[, cells] <- model$quadratic[, cells] + rowsum(row_products(d) * weight, cases$case)
    model$loading[, own] <- parameters$association[m] * d
    if (parameters$whole) offset <- offset + parameters$association[m] * mean
  }
  c(model, list(offset = offset, products = row_products(model$loading)))
}

# Each row's outer product with itself.
row_products <- function(x) {
  k <- seq_len(ncol(x))
  x[, rep(k, length(k)), drop = FALSE] * x[, rep(k, each = length(k)), drop = FALSE]
}

# The log density of each case's `effects`, if no event came in the rows that are `passed`.
subject_state <- function(model, passed, effects) {
  odds <- model$offset + rowSums(model$loading * effects[model$case, , drop = FALSE])
  spared <- stats::plogis(-odds, log.p = TRUE) * passed
  value <- rowSums(model$linear * effects) - rowSums(model$quadratic * row_products(effects)) / 2
  list(effects = effects, value = value + c(rowsum(spared, model$case)), risk = -expm1(spared))
}

# Newton's method, for all cases at once.
subject_modes <- function(model, passed, start = 0 * model$linear) {
  state <- subject_state(model, passed, start)
  p <- ncol(start)
  if (!p) return(c(state, list(log_integral = state$value)))
  for (iteration in seq_len(200L)) {
    gradient <- model$linear - rowsum(model$loading * state$risk, model$case)
    for (j in seq_len(p)) gradient <- gradient - model$quadratic[, (j - 1L) * p + seq_len(p)] * state$effects[, j]
    solved <- solve_each(model$quadratic + rowsum(model$products * state$risk * (1 - state$risk), model$case), gradient)
    gain <- rowSums(solved$x * gradient)
    if (all(gain < 1e-12)) return(c(state, list(log_integral = state$value - solved$log_determinant / 2)))
    length <- rep(1, nrow(start))
    repeat {
      trial <- subject_state(model, passed, state$effects + length * solved$x)
      worse <- gain > 1e-4 & length > 1e-10 & trial$value < state$value
      if (!any(worse)) break
      length[worse] <- length[worse] / 2
    }
    state <- trial
  }
  abort("numerical", "A subject's effects could not be found. Check `newdata` for extreme measurements.")
}

# Gaussian elimination on many small positive definite systems, each of which is a row of `a` and of `b`.
solve_each <- function(a, b) {
  p <- ncol(b)
  equation <- function(i) (seq_len(p) - 1L) * p + i
  log_determinant <- 0
  for (j in seq_len(p)) {
    pivot <- a[, equation(j)[j]]
    log_determinant <- log_determinant + log(pivot)
    a[, equation(j)] <- a[, equation(j)] / pivot
    b[, j] <- b[, j] / pivot
    for (i in seq_len(p)[-j]) {
      multiple <- a[, equation(i)[j]]
      a[, equation(i)] <- a[, equation(i)] - multiple * a[, equation(j)]
      b[, i] <- b[, i] - multiple * b[, j]
    }
  }
  list(x = unname(b), log_determinant = unname(log_determinant))
}

#' Networks whose stations opened at different times
#'
#' Fits the hierarchical model of Le and Zidek to records that are missing in a staircase. It estimates the values from
#' before each station opened, predicts at places without a station, and chooses where to add stations.
#'
#' With `Y` the table of times by stations, and `X` covariates that all stations share,
#' `Y ~ N(X B, I x Sigma)` and `B ~ N(B0, F^-1 x Sigma)`. Stations that opened together form a block. Block `j` is a
#' regression on the older stations, with coefficients `tau_j` and residual covariance `Gamma_j`:
#' `Gamma_j ~ IW(Lambda_j, delta_j)`, whose mean is `Lambda_j / (delta_j - g_j - 1)` for `g_j` stations, and
#' `tau_j ~ N(tau0_j, H_j x Gamma_j)`. One scale matrix `Lambda` of all stations determines every `Lambda_j` and
#' `tau0_j`, and `H_j` is the inverse of its part for the older stations. `B0` has one column for each `class`.
#'
#' The posterior and the marginal likelihood have closed forms. The hyperparameters maximise that likelihood times a
#' Gamma(2, rate 0.5) prior for each `delta_j`, which is at least `g_j + 2`. The search is quasi-Newton, with exact
#' gradients. Times are taken as independent, and [lagom_check()] reports the residuals' autocorrelation.
#'
#' A block needs more times than there are covariates and stations at least as old. Times must lie on a regular grid;
#' those without any value, such as winters, are skipped. There can be at most 500 stations.
#'
#' @section Other gaps:
#' A stray gap is first filled by the station's own regression on `X`, plus a random error. The times after a station
#' closed are drawn from this model in reverse time. Errors that ignore the other stations weaken the correlations, so
#' all these values are then drawn again from the fitted model `refills` times. The last draw counts as data.
#'
#' @section Places without a station:
#' The prior mean of `Sigma` gives semivariances, to which [lagom_expansion()] fits an exponential variogram `gamma` by
#' weighted least squares; this needs 4 stations. Thin-plate splines interpolate the hidden coordinates and the logs of
#' the variances `v`. Two places have the covariance `(v_i + v_j) / 2 - gamma`. Where that is not positive definite over
#' the network or the places asked for, it is `sqrt(v_i v_j)` times an exponential correlation in the expanded space,
#' whose nugget and range are fitted to the stations' correlations.
#'
#' @inheritParams lagom_expansion
#' @param formula A formula with the response and covariates that depend on time alone.
#' @param class Text: a column that sorts the stations into classes, such as land use, each with its own prior mean.
#' @param lambda,dimensions As in [lagom_expansion()].
#' @param refills A whole number, 0 or more; see "Other gaps".
#' @param validate `TRUE` to refit without each station in turn, at the chosen `lambda`, and predict its record.
#' @return A [lagom_fit], for which see also [predict.lagom_staircase()]. Stations are in order of appearance.
#' * `summary.fixed`: `B0`, without standard errors. `summary.hyperpar`: each `delta_j`, and the variogram.
#' * `blocks`: a data frame of the blocks, newest first, with their `size`, `missing` times and `delta`. `block` gives
#'   each station's.
#' * `hyperparameters`: `B0`, `F.inverse`, `Lambda` and `delta`. `covariance` is the prior mean of `Sigma`.
#' * `mlik`: the log marginal likelihood. `objective` adds the log prior, and `trace` is its path during the search.
#' * `completed`: the response less any offset, as a matrix of times by stations, with posterior means in its gaps.
#' * `autocorrelation`: that of each station's residuals, one step apart.
#' * `hidden`, `dimensions`, `lambda`, `loss`, `cv`, `cloud`: as for [lagom_expansion()].
#' * `validation`: for each station left out, the mean of `abs(draw - y) / abs(y)` over 100 draws as `relative.error`,
#'   the `rmse` of the predictive mean, and the `coverage` of 95% intervals. They are `NA` for the only station of a
#'   class.
#' @references Le, N. D. and Zidek, J. V. (2006). *Statistical Analysis of Environmental Space-Time Processes*.
#'   Springer.
#'
#'   Sun, B. (2019). *Statistical Modeling for Complex Data*. PhD dissertation, York University, Toronto.
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(8), y = runif(8), opened = c(60, 30, 30, 1, 1, 1, 1, 1))
#' noise <- crossprod(chol(exp(-as.matrix(dist(sites[1:2])))), matrix(rnorm(8 * 150), 8))
#' records <- data.frame(sites, time = rep(1:150, each = 8))
#' records$ozone <- 6 + sin(records$time / 24) + c(noise)
#' early <- records$time < records$opened
#' fit <- lagom_staircase(ozone ~ sin(time / 24), records[!early, ], lambda = 0.1)
#' summary(fit)
#' lagom_scores(fit, records[early, ])
#' predict(fit, expand.grid(x = 1:4 / 5, y = 1:4 / 5), type = "design", add = 2)
#' @export
lagom_staircase <- function(formula, data, time = NULL, coords = NULL, longlat = NULL, class = NULL, lambda = NULL,
                            dimensions = NULL, refills = 5L, validate = FALSE, num.threads = NULL) {
  started <- proc.time()
  check_count(refills, "refills", 0L, 1000L)
  check_flag(validate, "validate")
  network <- read_network(formula, data, time, coords, longlat)
  records <- staircase_records(network, data, class)
  options <- list(
    method = "wls", model = "exponential", penalty = "group", lambda = lambda, dimensions = dimensions,
    threads = thread_count(num.threads), refills = refills
  )
  if (nrow(records$y) < 4L) refuse_unused(options[c("lambda", "dimensions")], "with fewer than 4 stations")
  if (validate && nrow(records$y) < 5L) abort("data", "`validate` needs at least 5 stations.")
  model <- fit_staircase_network(records, options)
  fields <- c(staircase_fields(model, network), list(formula = formula, .network = network, .staircase = model))
  if (validate) {
    fields$validation <- validate_staircase(records, replace(options, "lambda", model$expansion$lambda))
    fields$.notes <- c(fields$.notes, sprintf(
      "Mean relative error of stations left out: %.3g.", mean(fields$validation$relative.error, na.rm = TRUE)
    ))
  }
  heading <- sprintf(
    "Staircase model of %d stations in %d block%s, at %d times", nrow(model$y), length(model$blocks),
    if (length(model$blocks) > 1L) "s" else "", ncol(model$y)
  )
  new_fit("lagom_staircase", fields, match.call(), heading, started)
}

# The table `y` and design `x` of the `periods` that have a value, and each station's `class`.
staircase_records <- function(network, data, class) {
  stations <- network$stations
  if (!ncol(network$x)) abort("argument", "`formula` needs an intercept or a covariate.")
  periods <- which(colSums(!is.na(network$y)) > 0L)
  classes <- if (is.null(class)) {
    rep("", nrow(network$y))
  } else {
    value_within(network_column(data, class, "class"), stations$site, class, "station")
  }
  list(
    y = network$y[, periods, drop = FALSE], x = time_design(network$x, stations$period)[periods, , drop = FALSE],
    periods = periods, points = stations$points, class = factor(classes), column = class,
    rows = match(seq_len(nrow(network$y)), stations$site)
  )
}

# A row of covariates for each period.
time_design <- function(x, period) {
  columns <- lapply(seq_len(ncol(x)), function(j) value_within(x[, j], period, colnames(x)[j], "time"))
  `colnames<-`(do.call(cbind, columns), colnames(x))
}

fit_staircase_network <- function(records, options) {
  model <- c(records, fit_filled_staircase(records, options$refills))
  if (nrow(model$y) < 4L) return(model)
  model$expansion <- expand_dimensions(model$points, covariance_semivariances(model$covariance), options)
  model$extension <- staircase_extension(model)
  model
}

staircase_fields <- function(model, network) {
  hyper <- model$hyper
  labels <- colnames(model$x)
  dimnames(hyper$B0) <- list(labels, levels(model$class))
  if (!is.null(model$column)) labels <- c(outer(labels, levels(model$class), paste, sep = ":"))
  sizes <- vapply(model$blocks, function(block) length(block$own), 0L)
  facts <- list(
    method = "empirical Bayes", converged = model$converged && !isFALSE(model$expansion$converged),
    iterations = length(model$trace), advice = "Simplify `formula`, drop the shortest records, or raise `lambda`."
  )
  deltas <- stats::setNames(hyper$delta, paste("delta for block", seq_along(sizes)))
  residuals <- network$y * NA
  residuals[, model$periods] <- model$y - t(model$x %*% model$posterior$coefficients)
  correlations <- lag_one_correlations(residuals)
  typical <- stats::median(correlations, na.rm = TRUE)
  finding <- sprintf("The median autocorrelation of the stations' residuals is %.2f.", typical)
  c(
    estimated_result(stats::setNames(c(hyper$B0), labels), c(deltas, model$expansion$phi), NULL, facts),
    if (!is.null(model$expansion)) expansion_fields(model$expansion, covariance_semivariances(model$covariance)),
    model[c("covariance", "mlik", "objective", "trace")],
    list(
      blocks = data.frame(size = sizes, missing = vapply(model$blocks, `[[`, 0, "missing"), delta = hyper$delta),
      block = rep(seq_along(sizes), sizes)[order(unlist(lapply(model$blocks, `[[`, "own")))], hyperparameters = hyper,
      completed = `rownames<-`(
        t(complete_staircase(model$posterior, model$y, model$x)), as_labels(network$stations$times[model$periods])
      ),
      autocorrelation = correlations, .expansion = model$expansion,
      .notes = c(if (!is.null(model$expansion)) expansion_note(model$expansion), finding),
      .checks = verdict(
        "autocorrelation", typical, !isTRUE(abs(typical) > 0.3), finding,
        "Averages over time are less certain than the draws say. Add covariates, or use lagom_stations()."
      )
    )
  )
}

validate_staircase <- function(records, options) {
  scores <- vapply(seq_len(nrow(records$y)), function(out) {
    if (sum(records$class == records$class[out]) == 1L) return(rep(NA_real_, 3L))
    kept <- which(colSums(!is.na(records$y[-out, ])) > 0L)
    rest <- list(
      y = records$y[-out, kept], x = records$x[kept, , drop = FALSE], points = points_at(records$points, -out),
      class = records$class[-out], rows = records$rows[-out]
    )
    options$dimensions <- if (!is.null(options$dimensions)) min(options$dimensions, nrow(rest$y) - 1L)
    seen <- which(!is.na(records$y[out, ]))
    task <- list(
      y = records$y[-out, seen], x = records$x[seen, , drop = FALSE], time = seq_along(seen),
      column = rep(nrow(records$y), length(seen)), new = points_at(records$points, out),
      class = as.integer(records$class[out])
    )
    model <- fit_staircase_network(rest, options)
    y <- records$y[out, seen]
    table <- staircase_table(model, task, c(0.025, 0.975))
    relative <- (abs(staircase_draws(model, task, 100L) - y) / abs(y))[y != 0, ]
    c(mean(relative), sqrt(mean((table$mean - y)^2)), mean(y >= table[[3L]] & y <= table[[4L]]))
  }, numeric(3L))
  data.frame(records$points$xy, relative.error = scores[1L, ], rmse = scores[2L, ], coverage = scores[3L, ])
}

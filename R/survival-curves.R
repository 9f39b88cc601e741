# Survival, hazard and cumulative hazard curves, from joint draws.

curve_types <- c("survival", "hazard", "cumulative.hazard")

# The number of draws behind a curve's summary.
curve_draws <- 4000L

is_cox <- function(fit) !is.null(fit$.request[["cox"]])

# The numbers of the families that have survival times.
timed_families <- function(fit, what) {
  found <- if (is_cox(fit)) 1L else grep("surv$|^(weibull|loglogistic)$", fit$.model$families)
  if (!length(found)) abort("argument", what, " needs a fit with one of the survival families; see ?survival_families.")
  found
}

# `family` chooses among several.
survival_family <- function(fit, what, family = NULL) {
  found <- timed_families(fit, what)
  if (is.null(family) && length(found) == 1L) return(found)
  if (!is_count(family) || !family %in% found) {
    abort("argument", "`family` must be the number of a survival family: ", enumerate(found), ".")
  }
  family
}

predict_curves <- function(fit, newdata, type, times, draws, quantiles, family = NULL) {
  k <- survival_family(fit, paste0("`type = \"", type, "\"`"), family)
  times <- curve_times(fit, k, times, type)
  count <- draws %||% if (is_sampled(fit)) summary_draws(fit) else curve_draws
  prepare <- function() (if (is_cox(fit)) cox_curves else parametric_curves)(fit, k, newdata, times, count)
  curves <- if (is.null(draws)) with_own_seed(1L, prepare()) else prepare()
  one <- function(j) {
    values <- curves$of(j, type == "hazard")
    if (type == "survival") exp(-values) else values
  }
  if (!is.null(draws)) {
    if (as.double(draws) * length(times) * length(curves$rows) > 1e9) {
      abort("limit", "These draws would need over 8 GB. Take fewer rows, `times` or `draws`.")
    }
    return(do.call(rbind, lapply(seq_along(curves$rows), one)))
  }
  summaries <- do.call(rbind, lapply(seq_along(curves$rows), function(j) as.matrix(summarise_draws(one(j), quantiles))))
  data.frame(row = rep(curves$rows, each = length(times)), time = times, summaries, check.names = FALSE)
}

curve_times <- function(fit, k, times, type) {
  last <- max(fit$.request$cox$cutpoints %||% fit$.model$spec$families[[k]]$y, na.rm = TRUE)
  if (is.null(times)) return(last * seq(if (type == "hazard") 1L else 0L, 50L) / 50)
  check_curve_times(times, type == "hazard")
  if (is_cox(fit) && any(times > last * (1 + 1e-12))) {
    abort(
      "argument", "The baseline hazard ends at ", format(last), ", but `times` reach ", format(max(times)),
      ". Refit with later `control.hazard$cutpoints`, or with a parametric family."
    )
  }
  as.double(times)
}

check_curve_times <- function(times, positive) {
  if (!is.numeric(times) || !length(times) || !all(is.finite(times) & (times > 0 | (times == 0 & !positive)))) {
    abort("argument", "`times` must hold finite numbers that are ", if (positive) "positive." else "not negative.")
  }
}

# Both kinds of curves return their `rows`, and `of(j, hazard)`: the draws of row `j`'s hazard or cumulative hazard,
# with a row for each time.
parametric_curves <- function(fit, k, newdata, times, count) {
  families <- fit$.model$spec$families
  predictors <- predictor_draws(fit, count, if (!is.null(newdata)) new_rows(fit, newdata))
  rows <- if (is.null(newdata)) which(row_families(families) == k) else seq_len(nrow(predictors$mean))
  of <- function(j, hazard) {
    eta <- matrix(predictors$mean[rows[j], ], length(times), count, byrow = TRUE)
    at <- function(event) log_survival(families, k, times, eta, predictors$theta, event)
    if (hazard) exp(at(1) - at(0)) else -at(0)
  }
  list(rows = rows, of = of)
}

# The log survival function of family `k`, or with `event = 1` its log density. `eta` has a row for each of `times`
# and a column for each column of `theta`.
log_survival <- function(families, k, times, eta, theta, event = 0) {
  result <- matrix(ifelse(is.na(times), NA, ifelse(times == 0, 0, -Inf)), length(times), ncol(eta))
  inside <- which(times > 0 & times < Inf)
  if (!length(inside)) return(result)
  families <- lapply(subset_families(families, rep(1L, length(inside))), function(family) {
    family$y[] <- NA
    family$own <- NULL
    family
  })
  families[[k]]$y <- times[inside]
  families[[k]]$options[c("event", "time2", "truncation")] <- list(rep(event, length(inside)), NULL, NULL)
  theta <- theta[seq_len(family_hyper_count(families)), , drop = FALSE]
  result[inside, ] <- engine("log_likelihood", list(model = family_model(families), theta = theta, eta = eta[inside, ]))
  result
}

cox_curves <- function(fit, k, newdata, times, count) {
  cox <- fit$.request$cox
  if (is.null(newdata)) {
    data <- fit$.args$data
    columns <- names(data)[vapply(data, NROW, 0L) == length(cox$subject)]
    newdata <- repeat_rows(as.list(data)[columns], columns, which(!duplicated(cox$subject)))
    if (length(fit$.request$rows$offset) == length(cox$subject)) {
      newdata$offset <- fit$.request$rows$offset[!duplicated(cox$subject)]
    }
  }
  rows <- new_context(fit, newdata)$rows
  bin <- pmin(pmax(findInterval(times, cox$cutpoints, left.open = TRUE), 1L), length(cox$cutpoints) - 1L)
  bins <- seq_len(max(bin))
  crossed <- repeat_rows(as.list(newdata), names(newdata), rep(seq_len(rows), each = length(bins)))
  starts <- rep(cox$cutpoints[bins], rows)
  crossed[paste0("baseline.hazard", c("", ".time", ".idx"))] <- list(starts, starts, rep(bins, rows))
  eta <- predictor_draws(fit, count, new_rows(fit, crossed))$mean
  exposure <- pmax(outer(times, cox$cutpoints[bins + 1L], pmin) - rep(cox$cutpoints[bins], each = length(times)), 0)
  of <- function(j, hazard) {
    rates <- exp(eta[(j - 1L) * length(bins) + bins, , drop = FALSE])
    if (hazard) rates[bin, , drop = FALSE] else exposure %*% rates
  }
  list(rows = seq_len(rows), of = of)
}

# The builder of plot()'s figure for one of the `curve_types`.
curve_figure <- function(type) {
  function(fit, newdata = NULL, times = NULL) {
    survival_family(fit, paste0("The \"", type, "\" plot"))
    check_curve_rows(newdata)
    if (is_cox(fit) && type == "hazard" && is.null(times)) {
      # Both ends of each interval, so that the steps are drawn as steps.
      cutpoints <- fit$.request$cox$cutpoints
      times <- c(rbind(cutpoints[-length(cutpoints)] + 1e-6 * diff(cutpoints), cutpoints[-1L]))
    }
    curves <- predict_curves(fit, newdata, type, times, NULL, c(0.025, 0.5, 0.975))
    labels <- curve_labels(newdata)
    label <- c(survival = "Survival", hazard = "Hazard", cumulative.hazard = "Cumulative hazard")[[type]]
    new_chart(band_marks("", labels[curves$row], curves$time, curves), "Time", label, first = labels)
  }
}

check_curve_rows <- function(newdata) {
  if (!is.data.frame(newdata) || !nrow(newdata) %in% seq_along(chart_colours)) {
    abort("argument", "`newdata` must be a data frame with a row for each curve, at most ", length(chart_colours), ".")
  }
}

# Each row is named by the columns in which the rows differ.
curve_labels <- function(newdata) {
  varying <- Filter(function(x) is.atomic(x) && is.null(dim(x)) && length(unique(x)) > 1L, as.list(newdata))
  if (!length(varying)) return(make.unique(rep("Median", nrow(newdata))))
  values <- Map(function(name, x) paste(name, "=", if (is.numeric(x)) format_each(x) else x), names(varying), varying)
  make.unique(do.call(paste, c(unname(values), sep = ", ")))
}

# A median with its 95% band.
band_marks <- function(panel, series, x, table) {
  rbind(
    marks(panel, "band", series, x, lower = table[["0.025quant"]], upper = table[["0.975quant"]]),
    marks(panel, "line", series, x, table[["0.5quant"]])
  )
}

# Standard errors of any statistic of dependent data.

#' Resample dependent data
#'
#' Estimates the variance of any statistic of a series, a grid or scattered sites, by resampling whole blocks so that
#' the dependence within them is kept. The data must be stationary.
#'
#' | `method` | Replicates | Data |
#' |---|---|---|
#' | `"subsampling"` | The statistic of each window; its variance is scaled from their size to the whole | Any |
#' | `"bootstrap"` | The domain is tiled with windows drawn at random | Any |
#' | `"jackknife"` | Each window is left out in turn | Series and tables |
#' | `"autoregressive"` | An autoregression, of the order that AIC picks, is rerun on resampled residuals | Series |
#' | `"markov"` | Each value follows one whose predecessor was close to the last | Series |
#'
#' For a regression, resample a table of its residuals and add them to the fitted values within `statistic`.
#'
#' @inheritParams lagom_variogram
#' @param data A vector (a series), a `ts` of several series, a matrix (a grid), `sf` points, a data frame with
#'   coordinates or a `time`, or a spatstat pattern.
#' @param statistic A function of a part of `data`, in the same form, that returns numbers. A pattern arrives as a data
#'   frame, with its `window` as an attribute: a matrix of the least and greatest `x` and `y`.
#' @param method Text: see the table.
#' @param block One number: the length of a window in steps, or its side in units of distance. The default is the root
#'   of the domain's side in space, and follows the correlation of a series. `"auto"` finds the best size on parts of
#'   the data, and rescales it to the whole. Windows that are too small understate the variance.
#' @param overlap One number from 0 to below 1: the share that a window has in common with the next. By default they
#'   move by one step, or between scattered sites by a fifth of their side.
#' @param replicates A whole number, for the methods that draw at random; by default 200.
#' @param time Text: a column of regular times. Blocks are then of times, with all their rows. By default `time`
#'   or `date`, where sites repeat or there are none, unless `coords` is given.
#' @return A list of class `lagom_resample`: the `estimate`, its `variance` matrix and `se`, the `replicates`, and the
#'   `block`. It has `summary()`, `vcov()` and `plot()`.
#' @references Sherman, M. (2011). *Spatial Statistics and Spatio-Temporal Data*, chapter 10. Wiley.
#' @examples
#' lagom_resample(LakeHuron, mean)
#' sd(LakeHuron) / sqrt(length(LakeHuron)) # ignores the dependence
#' @export
lagom_resample <- function(data, statistic,
                           method = c("subsampling", "bootstrap", "jackknife", "autoregressive", "markov"),
                           block = NULL, overlap = NULL, replicates = NULL, coords = NULL, longlat = NULL,
                           time = NULL) {
  method <- match_choice(method, c("subsampling", "bootstrap", "jackknife", "autoregressive", "markov"), "method")
  if (!is.function(statistic)) abort("argument", "`statistic` must be a function, such as `mean`.")
  choice <- paste0("to `method = \"", method, "\"`")
  if (method %in% c("subsampling", "jackknife")) refuse_unused(list(replicates = replicates), choice)
  check_count(replicates <- replicates %||% 200L, "replicates", 10L, 1e6)
  if (!is.null(overlap) && !(is_one_number(overlap) && floor(overlap) == 0)) {
    abort("argument", "`overlap` must be one number from 0 to below 1.")
  }
  layout <- resampling_layout(data, coords, longlat, time)
  estimate <- statistic(layout$part(seq_len(nrow(layout$xy)), box = layout$domain$box))
  if (!are_finite_numbers(estimate)) {
    abort("argument", "`statistic` must return finite numbers for the whole of `data`. Does it need `na.rm = TRUE`?")
  }
  measure <- function(cases, part) resampled_values(cases, function(case) statistic(part(case)), length(estimate))
  found <- if (method %in% c("autoregressive", "markov")) {
    refuse_unused(list(block = block, overlap = overlap), choice)
    values <- measure(seq_len(replicates), series_simulator(if (is.null(layout$several)) layout$series, method))
    list(replicates = values, variance = stats::cov(values))
  } else {
    resample_blocks(layout, measure, method, resampling_block(block, layout, measure, overlap), overlap, replicates)
  }
  names <- names(estimate) %||% if (length(estimate) == 1L) "statistic" else paste0("statistic", seq_along(estimate))
  dimnames(found$variance) <- list(names, names)
  fields <- list(estimate = stats::setNames(c(estimate), names), se = sqrt(diag(found$variance)), method = method)
  structure(c(fields, found), class = "lagom_resample")
}

# A row for each of `cases`. Those where the statistic fails are left out, unless they are many.
resampled_values <- function(cases, value, size) {
  reason <- "it is not finite"
  values <- lapply(cases, function(case) {
    tryCatch(as.double(value(case)), error = function(e) {
      reason <<- conditionMessage(e)
      NULL
    })
  })
  good <- lengths(values) == size & vapply(values, function(x) all(is.finite(x)), NA)
  if (sum(good) < max(2, length(good) / 2)) {
    abort(
      "data", "`statistic` has a value in only ", sum(good), " of ", length(good), " parts (", reason,
      "). Change `block`."
    )
  }
  if (mean(good) < 0.9) {
    warn("data", "`statistic` has no value in ", sum(!good), " of ", length(good), " parts, which are left out.")
  }
  do.call(rbind, values[good])
}

resample_blocks <- function(layout, measure, method, block, overlap, replicates) {
  windows <- site_windows(layout$xy, block, layout$domain, overlap)
  members <- window_members(layout$xy, windows)
  if (method == "jackknife" && isTRUE(layout$solid)) {
    abort("unsupported", "A matrix cannot lose a block. Give it as a data frame, or choose another `method`.")
  }
  values <- measure(seq_len(if (method == "bootstrap") replicates else length(members)), function(k) {
    box <- layout$domain$box
    switch(method,
      subsampling = layout$part(members[[k]], box = rbind(windows$corners[k, ], windows$corners[k, ] + windows$size)),
      jackknife = layout$part(setdiff(seq_len(nrow(layout$xy)), members[[k]]), box = box),
      bootstrap = do.call(layout$part, c(tile_windows(layout$xy, windows, layout$domain, members), list(box = box)))
    )
  })
  scale <- switch(method, subsampling = windows$share, jackknife = (1 - windows$share)^2 / windows$share, bootstrap = 1)
  list(replicates = values, variance = scale * scatter(values), block = windows$size[1L])
}

resampling_block <- function(block, layout, measure, overlap) {
  if (!is.null(block) && !identical(block, "auto")) {
    check_positive(block, "block")
    return(block)
  }
  xy <- layout$xy
  usual <- if (ncol(xy) == 2L) {
    usual_block(xy, layout$domain)
  } else {
    count <- length(unique(xy))
    rho <- if (!is.null(layout$series)) stats::acf(layout$series, 1L, plot = FALSE, na.action = stats::na.pass)$acf[2L]
    steps <- usual_time_block(if (isTRUE(is.finite(rho))) rho else 0.5, count, identical(overlap, 0))
    max(min(steps, count %/% 4L), 2) * layout$domain$area / count
  }
  if (is.null(block)) usual else best_block(layout, measure, usual)
}

# Hall, Horowitz and Jing's rule: the size whose estimates on parts of half the side come closest to a pilot from the
# whole, grown at the rate of the best size.
best_block <- function(layout, measure, pilot) {
  xy <- layout$xy
  sides <- c(diff(layout$domain$box))
  parts <- site_windows(xy, sides / if (ncol(xy) == 1L) 4 else 2, layout$domain, 0.5)
  sizes <- pmin(pilot * 2^seq(-1.5, 0.5, 0.5), min(parts$size) / 2)
  sizes <- unique(lapply(sizes, site_windows, xy = xy, domain = layout$domain))
  local <- lapply(sizes, function(windows) {
    values <- resample_blocks(layout, measure, "subsampling", windows$size, NULL, 0L)
    if (nrow(values$replicates) < nrow(windows$corners)) return(NULL)
    box <- list(low = windows$corners, high = sweep(windows$corners, 2L, windows$size * (1 - 1e-9), "+"))
    sums <- function(x) window_sums(c(box, list(moment = rep(1L, length(x)))), parts, x)
    first <- values$replicates[, 1L] - mean(values$replicates[, 1L])
    windows$share * (sums(first^2) / sums(first^0) - (sums(first) / sums(first^0))^2)
  })
  target <- resample_blocks(layout, measure, "subsampling", pilot, NULL, 0L)$variance[1L]
  best <- which.min(vapply(local, function(own) mean((own - target)^2, na.rm = TRUE), 0))
  if (length(best)) sizes[[best]]$size[1L] * parts$share^(-1 / (ncol(xy) + 2)) else pilot
}

# A function that draws a new series.
series_simulator <- function(series, method) {
  if (is.null(series) || anyNA(series)) abort("argument", "`method = \"", method, "\"` takes a vector without gaps.")
  n <- length(series)
  if (method == "markov") {
    width <- stats::bw.nrd0(series)
    step <- function(last, k) {
      gaps <- (series[-n] - last)^2
      series[1L + sample.int(n - 1L, 1L, prob = exp((min(gaps) - gaps) / (2 * width^2)))]
    }
    return(function(k) Reduce(step, seq_len(n - 1L), series[sample.int(n, 1L)], accumulate = TRUE))
  }
  fit <- stats::ar(series)
  noise <- c(scale(stats::na.omit(c(fit$resid)), scale = FALSE))
  function(k) {
    drawn <- stats::filter(sample(noise, n + 500L, replace = TRUE), c(fit$ar, 0), "recursive")
    fit$x.mean + drawn[-seq_len(500L)]
  }
}

#' @rdname lagom_resample
#' @param x,object A result of `lagom_resample()`.
#' @param ... Unused.
#' @method summary lagom_resample
#' @export
summary.lagom_resample <- function(object, ...) {
  check_no_dots("summary()", ...)
  reach <- stats::qnorm(0.975) * object$se
  data.frame(
    estimate = object$estimate, se = object$se, lower = object$estimate - reach, upper = object$estimate + reach
  )
}

#' @rdname lagom_resample
#' @method print lagom_resample
#' @export
print.lagom_resample <- function(x, ...) {
  size <- if (!is.null(x$block)) paste0(", blocks of ", signif(x$block, 4L))
  writeLines(
    paste0("Standard errors and 95% intervals (", x$method, ": ", nrow(x$replicates), " replicates", size, ")")
  )
  print(summary(x), digits = 4L)
  invisible(x)
}

#' @rdname lagom_resample
#' @method vcov lagom_resample
#' @export
vcov.lagom_resample <- function(object, ...) {
  check_no_dots("vcov()", ...)
  object$variance
}

#' @rdname lagom_resample
#' @param engine Text: `"ggplot2"`, the default where installed, or `"base"`.
#' @method plot lagom_resample
#' @export
plot.lagom_resample <- function(x, ..., engine = NULL) {
  check_no_dots("plot()", ...)
  panels <- lapply(seq_len(min(length(x$estimate), 12L)), function(k) {
    curve <- stats::density(x$replicates[, k])
    name <- names(x$estimate)[k]
    list(marks(name, "line", "Replicates", curve$x, curve$y), marks(name, "rule", "All data", x$estimate[k]))
  })
  draw_figure(new_chart(panels, "Statistic", "Density"), plot_engine(engine))
}

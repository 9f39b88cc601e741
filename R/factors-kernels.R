#' Kernels of the factor model
#'
#' The options `temporal` and `spatial` of [lagom_factors()] are one-sided formulas that add and multiply these
#' correlations of the distance `r`.
#'
#' | Kernel | Correlation |
#' |---|---|
#' | `se(range)` | `exp(-r^2 / (2 range^2))` |
#' | `periodic(period, smooth)` | `exp(-2 sin(pi r / period)^2 / smooth^2)`, along a line only |
#' | `quasi.periodic(period, smooth, decay)` | `periodic(period, smooth) * se(decay)` |
#' | `compact(cut)` | `(1 - h)^(j + 2) ((j^2 + 4 j + 3) h^2 + (3 j + 6) h + 3) / 3` for `h = min(r / cut, 1)` |
#' | `white()` | One where `r` is zero, and otherwise zero |
#'
#' `j` is 3 on a line, and 4 in two or three dimensions. A compact kernel is zero beyond `cut`, which makes it fast.
#' Lengths are in the units of the coordinates (kilometres for degrees) or of the times. Dates count in their own
#' step, such as months.
#'
#' Numbers are starting values. All have defaults except `period`, which needs a good one. Write `fixed(12)` to hold a
#' number, or `lognormal(12, 0.1)` for a prior with that median and that standard deviation of the log.
#'
#' A multiple, as in `4 * se()`, is a variance in the squared units of the response. In `temporal` the multiples only
#' set the terms' shares of a variance of one. A product of sums is expanded, and each term gets its own parameters.
#'
#' `~ 1` fixes a pattern or series at one, and its partner then carries the amplitude. With one site and
#' `spatial = ~ 1`, the model is Gaussian-process regression on a sum of series, such as a slow and a fast one.
#'
#' The default is `~ compact() + white()` in time, and `~ se() + white()` in space, or `~ se()` with inducing points.
#' Beyond 600 times, the default's `cut` is at most 200 typical steps.
#'
#' @examples
#' set.seed(1)
#' series <- data.frame(x = 0, y = 0, time = 1:120)
#' series$value <- series$time / 40 + sinpi(series$time / 6) + rnorm(120, sd = 0.3)
#' fit <- lagom_factors(
#'   value ~ 1, series,
#'   spatial = ~1, temporal = list(~ se(60), ~ periodic(fixed(12))), site.means = FALSE
#' )
#' fit$kernels
#' predict(fit, data.frame(x = 0, y = 0, time = 121:123))
#' @name factor_kernels
NULL

gpfa_shapes <- list(
  se = function(range = NULL) list(gpfa_leaf("se", range = range)),
  compact = function(cut = NULL) list(gpfa_leaf("compact", cut = cut)),
  white = function() list(gpfa_leaf("white")),
  periodic = function(period, smooth = 1) list(gpfa_leaf("periodic", period = period, smooth = smooth)),
  quasi.periodic = function(period, smooth = 1, decay = NULL) {
    list(gpfa_leaf("periodic", period = period, smooth = smooth), gpfa_leaf("se", decay = decay))
  }
)

gpfa_leaf <- function(shape, ...) list(shape = shape, numbers = lapply(list(...), gpfa_number))

# A value of NA takes the default, and an `sd` of zero holds it fixed.
gpfa_number <- function(x) {
  if (inherits(x, "gpfa_number")) return(x)
  if (!is.null(x) && !(is_one_number(x) && x > 0)) stop("each parameter must be one positive number")
  structure(list(value = x %||% NA_real_, sd = Inf), class = "gpfa_number")
}

gpfa_vocabulary <- c(gpfa_shapes, list(
  fixed = function(value) replace(gpfa_number(value), "sd", 0),
  lognormal = function(median, sd) replace(gpfa_number(median), "sd", gpfa_number(sd)$value)
))

# A kernel's terms, each with its `leaves` and any `multiple`; NULL for the constant `~ 1`.
gpfa_terms <- function(formula, argument) {
  if (!inherits(formula, "formula") || length(formula) != 2L) {
    abort("argument", "`", argument, "` must be a one-sided formula, such as `~ se()`, or a list of them.")
  }
  if (identical(formula[[2L]], 1)) return(NULL)
  refuse <- function(why) {
    abort("argument", "Cannot read `", deparse1(formula), "` of `", argument, "`: ", why, ". See ?factor_kernels.")
  }
  terms <- tryCatch(gpfa_expand(formula[[2L]], environment(formula)), error = function(e) refuse(conditionMessage(e)))
  if (!all(lengths(lapply(terms, `[[`, "leaves")))) refuse("a term has no kernel")
  terms
}

gpfa_expand <- function(code, env) {
  head <- if (is.call(code)) deparse1(code[[1L]]) else ""
  if (!head %in% c("(", "+", "*")) {
    value <- eval(code, gpfa_vocabulary, env)
    return(list(if (head %in% names(gpfa_shapes)) list(leaves = value) else list(multiple = gpfa_number(value))))
  }
  parts <- lapply(as.list(code)[-1L], gpfa_expand, env)
  if (head != "*") return(do.call(c, parts))
  multiply <- function(b, a) {
    if (length(a$multiple) && length(b$multiple)) stop("a term has two multiples")
    list(leaves = c(a$leaves, b$leaves), multiple = a$multiple %||% b$multiple)
  }
  do.call(c, lapply(parts[[1L]], function(a) lapply(parts[[2L]], multiply, a)))
}

# Whether every term holds one of the `shapes`.
gpfa_all_hold <- function(terms, shapes) {
  all(vapply(terms, function(term) any(vapply(term$leaves, `[[`, "", "shape") %in% shapes), NA))
}

# Rows of a table of log parameters. `stride` is the size of a large change.
gpfa_parameter <- function(name, value, sd, lower, upper, stride = 1) {
  data.frame(
    name = name, theta = log(value), free = stride * (sd > 0), sd = sd, lower = log(pmin(lower, value)),
    upper = log(pmax(upper, value))
  )
}

# The amplitude and the terms' weights. `amplitude` is the default start, or NULL if the kernel's variance is one.
gpfa_multiples <- function(terms, amplitude, scale, argument) {
  given <- lapply(terms, function(term) term$multiple %||% gpfa_number(NULL))
  values <- vapply(given, `[[`, 0, "value")
  sds <- vapply(given, `[[`, 0, "sd")
  single <- length(terms) == 1L
  if (!single && !all(sds == 0) && !all(sds == Inf)) {
    abort("unsupported", "In a sum in `", argument, "`, the multiples take no priors, and are all fixed or all free.")
  }
  if (all(single, is.null(amplitude), !is.na(values))) {
    abort("argument", "A series has variance one. Move the multiple in `temporal` to `spatial`.")
  }
  usual <- ifelse(vapply(terms, function(term) gpfa_all_hold(list(term), "white"), NA), 0.05, 1)
  weights <- ifelse(is.na(values), usual * if (all(is.na(values))) 1 else max(values, na.rm = TRUE), values)
  start <- if (is.null(amplitude)) 1 else if (all(is.na(values))) amplitude else sqrt(sum(weights)) / scale
  rbind(
    gpfa_parameter("amplitude", start, if (is.null(amplitude)) 0 else sds[1L] / 2, 1e-5, 1e3 * max(start, 1)),
    gpfa_parameter(paste0("share", seq_along(terms)), weights / weights[1L], c(0, sds[-1L]), 1e-6, 1e6)
  )
}

# `axis` has the inputs' `span` and typical `step`, and the default `range` and `longest` length of this component.
gpfa_lengths <- function(leaf, axis) {
  rows <- Map(function(name, number) {
    if (name == "smooth") return(gpfa_parameter(name, number$value, number$sd, 0.02, 100))
    value <- number$value
    if (is.na(value)) value <- switch(name, range = axis$range, cut = 4 * axis$range, decay = axis$span / 2)
    # A small change of period shifts the phase much by the end of the record.
    stride <- if (name == "period") min(0.5 * value / axis$span, 1) else 1
    gpfa_parameter(name, value, number$sd, axis$step / 20, axis$longest, stride)
  }, names(leaf$numbers), leaf$numbers)
  do.call(rbind, unname(rows))
}

# A component as the engine takes it. Without a prior of its own, a parameter's has the standard deviation `vague`.
gpfa_component <- function(terms, table, axes, vague) {
  leaves <- lapply(terms, `[[`, "leaves")
  sd <- ifelse(table$sd == Inf, vague, table$sd)
  c(as.list(table[c("theta", "free", "lower", "upper")]), list(
    names = make.unique(table$name), mean = table$theta, precision = ifelse(sd > 0, sd^-2, 0), terms = length(terms),
    term = rep(seq_along(terms), lengths(leaves)), axis = rep_len(axes, sum(lengths(leaves))),
    shape = vapply(do.call(c, leaves), `[[`, "", "shape")
  ))
}

# The hyperparameters of the station models: their priors, their unbounded scales, and the values that fix them.
#
# A name is a kind, such as "sill", perhaps followed by a dot and the field or segment that it belongs to.

# Each form of prior, by the names of its numbers: the `value` at a point of its unbounded scale, the reverse `theta`,
# and the `log_density` on that scale, up to a constant.
station_prior_forms <- list(
  scale = function(p, kind) on_log_scale(function(theta) theta - 2 * exp(theta / 2) / p[["scale"]]),
  `rate shape` = function(p, kind) {
    sign <- if (kind == "decay") 1 else -1
    on_log_scale(function(theta) p[["shape"]] * sign * theta - p[["rate"]] * exp(sign * theta))
  },
  `median sdlog` = function(p, kind) on_log_scale(function(theta) -((theta - log(p[["median"]])) / p[["sdlog"]])^2 / 2),
  `lower upper` = function(p, kind) on_logit_scale(p[["lower"]], p[["upper"]], function(x) 0),
  `mean sd` = function(p, kind) on_logit_scale(-1, 1, function(x) -((x - p[["mean"]]) / p[["sd"]])^2 / 2)
)

on_log_scale <- function(log_density) list(value = exp, theta = log, log_density = log_density)

on_logit_scale <- function(lower, upper, log_density) {
  value <- function(theta) lower + (upper - lower) * stats::plogis(theta)
  list(
    value = value, theta = function(x) stats::qlogis(pmin(pmax((x - lower) / (upper - lower), 0.05), 0.95)),
    log_density = function(theta) log_density(value(theta)) + stats::dlogis(theta, log = TRUE)
  )
}

station_kind <- function(name) sub("[.].*", "", name)

prior_form <- function(numbers) paste(sort(names(numbers) %||% "", method = "radix"), collapse = " ")

check_station_prior <- function(numbers, name, kind = station_kind(name)) {
  positive <- c("rate shape", "median sdlog", "lower upper")
  forms <- switch(kind,
    beta = "mean sd", rho = c("lower upper", "mean sd"), smoothness = "lower upper", decay = positive,
    c("scale", positive)
  )
  if (!is.numeric(numbers) || !all(is.finite(numbers)) || !prior_form(numbers) %in% forms) {
    shown <- paste0("c(", gsub(" ", " = , ", forms), " = )", collapse = " or ")
    abort("argument", "`prior$", name, "` must be ", shown, ", with finite numbers.")
  }
  bounds <- numbers[names(numbers) %in% c("lower", "upper")]
  range <- if (kind == "rho") c(-1, 1) else c(0, Inf)
  wrong <- c(
    numbers[!names(numbers) %in% c("lower", "upper", "mean")] <= 0, bounds < range[1L], bounds > range[2L],
    length(bounds) && bounds[["lower"]] >= bounds[["upper"]]
  )
  if (any(wrong)) abort("argument", "`prior$", name, "` is outside the parameter's range, or has no spread.")
}

# `zero` names the kinds that may be fixed at zero.
check_station_values <- function(values, name, zero) {
  kind <- station_kind(name)
  valid <- function(x) if (kind == "rho") abs(x) < 1 else x > 0 | (x == 0 & kind %in% zero)
  if (!is.numeric(values) || !length(values) || !all(is.finite(values) & valid(values))) {
    abort(
      "argument", "`fixed$", name, "` must hold numbers ", if (kind == "rho") "between -1 and 1." else "above zero."
    )
  }
}

check_station_list <- function(options, argument, known) {
  if (!length(options)) return(invisible())
  if (!is.list(options) || is.null(names(options))) abort("argument", "`", argument, "` must be a list with names.")
  check_once(names(options), paste0("`", argument, "`"))
  unknown <- setdiff(names(options), known)
  if (length(unknown)) {
    abort("argument", "`", argument, "$", unknown[1L], "` is not in this model. It has ", enumerate(known, 12L), ".")
  }
}

# `defaults` holds each hyperparameter's prior, by name. Returns the `names`, the scales of the `free` ones, and the
# `grid` of the others, with a column for each combination of their values.
station_parameters <- function(defaults, prior, fixed, zero = NULL) {
  known <- unique(c(station_kind(names(defaults)), names(defaults)))
  check_station_list(prior, "prior", c("beta", known))
  check_station_list(fixed, "fixed", known)
  for (name in names(prior)) check_station_prior(prior[[name]], name)
  for (name in names(fixed)) check_station_values(fixed[[name]], name, zero)
  find <- function(name, options) options[[name]] %||% options[[station_kind(name)]]
  held <- Filter(length, lapply(stats::setNames(nm = names(defaults)), find, fixed))
  free <- setdiff(names(defaults), names(held))
  idle <- setdiff(names(prior), c("beta", free, station_kind(free)))
  if (length(idle)) abort("argument", "`", idle[1L], "` is fixed, so it can have no prior. Remove one of them.")
  held <- lapply(held, function(values) unique(as.double(values)))
  if (prod(lengths(held)) > 200) abort("limit", "The values in `fixed` can make at most 200 combinations.")
  scales <- lapply(stats::setNames(nm = free), function(name) {
    numbers <- find(name, prior) %||% defaults[[name]]
    station_prior_forms[[prior_form(numbers)]](numbers, station_kind(name))
  })
  grid <- if (length(held)) t(expand.grid(held)) else matrix(0, 0L, 1L)
  varying <- setdiff(names(defaults), names(held)[lengths(held) == 1L])
  list(names = names(defaults), free = scales, grid = grid, varying = varying)
}

# The hyperparameters on their own scales, for columns of `theta` in the given columns of the grid.
station_values <- function(parameters, theta, cell) {
  values <- matrix(0, length(parameters$names), ncol(theta), dimnames = list(parameters$names, NULL))
  for (k in seq_along(parameters$free)) values[names(parameters$free)[k], ] <- parameters$free[[k]]$value(theta[k, ])
  values[rownames(parameters$grid), ] <- parameters$grid[, rep_len(cell, ncol(theta))]
  values
}

# Defaults that follow the units of the data: `spread` is a typical standard deviation, and `extent` a distance.
station_priors <- function(spread, extent) {
  list(nugget = c(scale = spread), sill = c(scale = spread), decay = c(median = 3 / extent, sdlog = 1.5))
}

# The engine works with orthogonal covariates `x %*% back`, whose coefficients are `back`'s inverse times the model's.
orthogonalising <- function(x) {
  if (!ncol(x)) abort("argument", "`formula` needs an intercept or a covariate.")
  parts <- qr(x)
  if (parts$rank < ncol(x)) {
    lost <- colnames(x)[parts$pivot[-seq_len(parts$rank)]]
    abort("data", "The observed rows cannot separate ", enumerate(lost), " from the other effects. Remove it.")
  }
  `rownames<-`(backsolve(qr.R(parts), diag(sqrt(nrow(x)), ncol(x))), colnames(x))
}

# Square blocks down a diagonal. Loading Matrix for this would take longer than a small fit.
stacked_blocks <- function(blocks) {
  block <- rep(seq_along(blocks), vapply(blocks, nrow, 0L))
  replace(diag(0, length(block)), outer(block, block, "=="), unlist(blocks))
}

# The prior of the orthogonal coefficients. The last few, the `levels`, have a normal prior of their own.
orthogonal_prior <- function(back, beta, levels = 0L, level = NULL) {
  sizes <- c(nrow(back) - levels, levels)
  own <- rbind(if (is.null(beta)) c(0, Inf) else beta[c("mean", "sd")], level %||% 0)
  list(precision = crossprod(back / rep(own[, 2L], sizes)), mean = backsolve(back, rep(own[, 1L], sizes)), back = back)
}

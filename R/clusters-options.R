# The options of each cluster model, with the tests that their values must pass.

# `test` is asked only about finite numbers, as many as one of `sizes` or else at least one.
numbers_rule <- function(wanted, sizes = NULL, test = function(x) TRUE) {
  fits <- function(x) is.numeric(x) && all(length(x) > 0L, length(x) %in% (sizes %||% length(x)), is.finite(x))
  list(wanted = wanted, test = function(x) fits(x) && all(test(x)))
}

cluster_option_rules <- function() {
  rule <- function(wanted, test) list(wanted = wanted, test = test)
  whole <- function(least, most) {
    wanted <- paste("one whole number from", least, "to", as_labels(most))
    numbers_rule(wanted, 1L, function(x) is_whole(x) & x >= least & x <= most)
  }
  positive <- function(wanted, sizes) numbers_rule(wanted, sizes, function(x) x >= 1e-12 & x <= 1e12)
  choice <- function(...) rule(paste("one of", enumerate(c(...), quote = TRUE)), function(x) isTRUE(x %in% c(...)))
  limits <- function(zero) {
    numbers_rule("one positive number, or the two increasing limits of its prior", 1:2, function(x) {
      c(x >= 0, x <= 1e12, max(x) > 0, zero | x > 0, diff(x) > 0)
    })
  }
  flag <- rule("TRUE or FALSE", function(x) isTRUE(x) || isFALSE(x))
  one <- positive("one positive number", 1L)
  gamma <- positive("the positive shape and rate of a gamma prior", 2L)
  either <- positive("one positive number, or the shape and rate of its gamma prior", 1:2)
  list(
    `stick-breaking` = list(
      classes = whole(2, 100), kernel = choice("softmax", "logistic"), varying = choice("none", "shared", "separate"),
      alpha = limits(TRUE), phi = limits(TRUE), shape = either, rate = either, coefficient.sd = one, centre = one,
      kernel.offset = numbers_rule("a numeric matrix without NA", test = is.matrix)
    ),
    voronoi = list(
      centres = choice("sites", "region"), most = whole(1, 1e6), shape = limits(FALSE), centre = one, variance = one,
      noise = gamma, select = flag,
      splines = rule("names of covariates", function(x) is.character(x) && !anyNA(x) && !anyDuplicated(x))
    ),
    connected = list(
      background = gamma, cluster = gamma, centre = one, coefficient.sd = one, dominant = flag,
      temperatures = whole(1, 20), window = numbers_rule("a number from 1 to 1e6", 1L, function(x) x >= 1 & x <= 1e6),
      penalty = numbers_rule("finite numbers"), perimeter = numbers_rule("a number, 0 or more", 1L, function(x) x >= 0)
    ),
    mixture = list(components = whole(1, 1000), bootstrap = whole(0, 1e5)),
    kernel = list(bandwidths = positive("up to 50 positive numbers", 1:50), simulations = whole(39, 1e4))
  )
}

cluster_options <- function(control, model) {
  if (!length(control)) return(list())
  if (!is.list(control) || !all(nzchar(names(control) %||% ""))) {
    abort("argument", "`control.clusters` must be a list in which each option has a name.")
  }
  check_once(names(control), "`control.clusters`")
  rules <- cluster_option_rules()[[model]]
  control <- Filter(Negate(is.null), control)
  for (name in names(control)) {
    if (!name %in% names(rules)) {
      known <- if (length(rules)) enumerate(names(rules), 12L) else "none"
      abort("unsupported", "`control.clusters$", name, "` is not an option of \"", model, "\". It takes ", known, ".")
    }
    if (!rules[[name]]$test(control[[name]])) {
      abort("argument", "`control.clusters$", name, "` must be ", rules[[name]]$wanted, ".")
    }
  }
  control
}

# The options that were given, over the `defaults`.
with_cluster_defaults <- function(problem, ...) utils::modifyList(list(...), problem$control)

refuse_cluster_options <- function(problem, options, reason) {
  given <- intersect(options, names(problem$control))
  if (length(given)) abort("argument", "`control.clusters$", given[1L], "` has no use ", reason, ". Remove it.")
}

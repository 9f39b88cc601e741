#' Directional, ordered and simultaneous autoregressions on a map
#'
#' Three proper models for [f()], and one for [st()]. They need no constraint, and work with every family and with both
#' methods. `A` is the adjacency matrix of the graph, and `1 / tau` the variance parameter.
#'
#' | `model` | Precision | Hyperparameters |
#' |---|---|---|
#' | `"dcar"` | `tau (diag(m) - sum_k delta_k W_k)` | `prec`; `delta1`, `delta2`... in (-1, 1) |
#' | `"dagar"` | `tau (I - B)' F (I - B)` | `prec`; `rho` in (0, 1) |
#' | `"sar"` | `tau (I - rho W)' (I - rho W)` | `prec`; `rho` in (-1, 1) |
#'
#' `prec` has the prior `loggamma(0.001, 0.001)`, which is close to `1 / variance`. Where a Gaussian response has a
#' variance below 1, the rate is multiplied by it. The others are uniform: `logitbeta(1, 1)` on the logit of their place
#' in their range. See [priors]. These fields can imitate noise, so give a Gaussian family's precision a prior that
#' suits the response's units, as in the example: its default favours no noise at all.
#'
#' `control.family = list(prior = "psi.beta", param = c(1, 1))` does so in any units. It gives a beta prior to `psi`,
#' the noise's variance over that of the formula's first term, as Ordonez et al. do. That keeps the noise the smaller of
#' the two, but for a margin of a few percent that smooths the limit. The second shape must be at least 1. Where `psi`
#' comes near 1, the Laplace method warns; use `method = "mcmc"`, or a prior without a limit.
#'
#' @section Directional CAR:
#' Each pair of neighbours falls in one class `W_k`, by the direction of the line between their centres, and `m` counts
#' all of an area's neighbours. Every area needs one. `1 / (tau m)` is a conditional variance, so `tau` cannot be
#' compared with that of an `iid` term. A single `rho` would estimate about the mean of the deltas, and miss opposite
#' signs. The deltas' posterior is skewed, and the default marginals of three or more hyperparameters can be 0.2
#' standard deviations off; [inla.hyperpar()] or `method = "mcmc"` refines them.
#' * `directions`: a whole number up to 8, how many equal sectors; 2 by default. They run anticlockwise from east, and
#'   each includes its first border: NE-SW with due E-W, then NW-SE with due N-S. With 1, this is the proper CAR.
#' * `rotate`: one number, the degrees by which to turn the sectors anticlockwise. 45 contrasts N-S with E-W.
#' * `coords`: the centres. Either columns of the data, as `~ x + y` or text; or sf points, a matrix or a data frame
#'   with a row for each area in the graph's order. Columns named like `lon` and `lat` are degrees. By default, the
#'   centroids of the graph's polygons, or else of the data's geometry.
#' * `classes`: in place of all those and `graph`, a named list of symmetric matrices of weights that are not negative.
#'
#' @section DAGAR:
#' Each area is regressed on its `n` neighbours that come before it, with the coefficient
#' `rho / (1 + (n - 1) rho^2)` in `B` and the precision `(1 + (n - 1) rho^2) / (1 - rho^2)` in `F`. On a tree or a
#' lattice in row order, each area has the variance `1 / tau` and `rho` is the correlation between neighbours. Islands
#' are independent. `order` is a vector of all the areas, first to last; by default they follow the graph.
#'
#' @section SAR:
#' With `style = "W"`, the default, `W` is `A` divided by its row sums. With `"B"` it is `A`, and `rho` lies between the
#' reciprocals of its extreme eigenvalues.
#'
#' @section Space and time:
#' `group = time, control.group = list(model = "ar", order = p)` multiplies the covariance by the correlation matrix of
#' a stationary autoregression. Its hyperparameters are partial autocorrelations, and [lagom_dependence()] gives its
#' coefficients. [predict.lagom()] forecasts, and imputes [censored or missing][censored_gaussian] responses.
#' By default the intervals of the four or more hyperparameters are about a tenth too short, and that of the noise up to
#' a quarter; report those of `method = "mcmc"`.
#'
#' `st(area, time, type = "nonseparable")` is a `"dcar"` whose classes join neighbours in one period, successive periods
#' of one area, and neighbours in successive periods. It stands in for the main effects too. Its last period has fewer
#' neighbours than it would in a longer series, so a forecast differs a little from a refit with the future missing.
#'
#' @section No noise:
#' `control.family = list(nugget = FALSE)` makes a Gaussian response the field itself, by fixing the noise at a
#' thousandth of the response's standard deviation. The term then needs one row for each node at most. `dic` is then
#' that of [lagom_dependence()], with the field integrated out, and there is no `waic`.
#' @references
#' Kyung, M. and Ghosh, S. K. (2009). Bayesian inference for directional conditionally autoregressive models.
#' *Bayesian Analysis*, 4, 675-706.
#'
#' Ordonez, J. A., Lin, T.-I., Lachos, V. H. and Castro, L. M. (2025). A unified spatiotemporal framework for modeling
#' censored and missing areal responses. Preprint.
#' @examples
#' set.seed(1)
#' cells <- expand.grid(east = 1:8, north = 1:8)
#' rook <- as.matrix(dist(cells)) == 1
#' cells$area <- 1:64
#' cells$cases <- rpois(64, 30 * exp(rnorm(8, sd = 0.4)[cells$north] + rnorm(64, sd = 0.2)))
#' lagom(
#'   cases ~ f(area, model = "dcar", coords = ~ east + north, rotate = 45), "poisson", data = cells,
#'   graph = rook
#' )$summary.hyperpar
#'
#' # Nine sites over twelve days, with a detection limit of -1.
#' sites <- as.matrix(dist(expand.grid(1:3, 1:3))) == 1
#' air <- expand.grid(site = 1:9, day = 1:12)
#' level <- sin(air$site / 2 + air$day / 2) + rnorm(108, sd = 0.5)
#' air <- transform(air, lower = ifelse(level < -1, NA, level), upper = pmax(level, -1))
#' fit <- lagom(
#'   cbind(lower, upper) ~
#'     f(site, model = "dagar", group = day, control.group = list(model = "ar", order = 1)),
#'   "cengaussian", data = air, graph = sites,
#'   control.family = list(prior = "pc.prec", param = c(1, 0.1))
#' )
#' head(predict(fit, type = "imputed")[level < -1, ])
#' predict(fit, data.frame(site = 5, day = 13:15), type = "observation")
#' @name areal_terms
#' @aliases dcar dagar sar
NULL

# A term with `classes` has their sum as its graph.
with_class_graph <- function(term) {
  classes <- term$options[["classes"]]
  if (is.null(classes) || tolower(term$model) != "dcar") return(term)
  refuse <- function(...) abort("argument", "In ", term$label, ": ", ...)
  clash <- intersect(c("graph", "coords", "directions", "rotate"), names(term$options))
  if (length(clash)) refuse("`classes` leaves no use for `", clash[1L], "`. Remove one of them.")
  alike <- function(x) length(dim(x)) == 2L && all(dim(x) == nrow(classes[[1L]]))
  if (!is.list(classes) || !length(classes) || !all(vapply(classes, alike, NA))) {
    refuse("`classes` must be a list of square matrices of one size.")
  }
  if (length(unique(Filter(length, lapply(classes, rownames)))) > 1L) refuse("`classes` name their areas differently.")
  names <- names(classes) %||% character(length(classes))
  term$options$classes <- unname(Map(class_edges, classes, replace(names, !nzchar(names), "given"), term$label))
  term$options$graph <- lagom_graph(Reduce(`+`, classes))
  term
}

class_edges <- function(x, name, label) {
  entries <- triplets(x, "classes", label)
  if (any(entries$x < 0 | (entries$i == entries$j & entries$x != 0)) || max(abs(x - Matrix::t(x))) > 1e-8 * max(x)) {
    abort("argument", "In ", label, ": each of `classes` must be symmetric, zero on the diagonal and not negative.")
  }
  c(lapply(entries, `[`, entries$i > entries$j & entries$x > 0), list(name = name))
}

# Turns `order` into each area's place in it.
with_places <- function(options, graph, label) {
  if (is.null(options[["order"]])) return(options)
  listed <- match_areas(options[["order"]], graph, "order")$index
  if (length(listed) != graph$n || anyNA(listed) || anyDuplicated(listed)) {
    abort("argument", "In ", label, ": `order` must list each of the ", graph$n, " areas once.")
  }
  c(options[names(options) != "order"], list(places = order(listed)))
}

# The options of a term on a graph, as the engine reads them.
areal_options <- function(model, options, term, graph, levels, context) {
  if (model == "dagar") options <- with_places(options, graph, term$label)
  if (model %in% c("dcar", "dagar", "sar")) options <- with_scaled_rate(options, context)
  if (model != "dcar") return(options)
  if (any(graph$nnbs == 0L)) {
    abort(
      "graph", "In ", term$label, ": \"dcar\" needs a neighbour for every area, but there is none for ",
      enumerate(levels$id[graph$nnbs == 0L]), ". Join them to the map, or use \"dagar\"."
    )
  }
  options$classes <- options[["classes"]] %||% direction_classes(term, graph, levels, context)
  for (class in Filter(function(class) !length(class$x), options$classes)) {
    warn(
      "graph", "In ", term$label, ": no neighbours are in the class ", class$name, ", so its delta keeps its prior. ",
      "Use fewer classes, or `rotate` them."
    )
  }
  options[!names(options) %in% c("coords", "directions", "rotate")]
}

# The rate of the precision's default prior would swamp a Gaussian response in small units.
with_scaled_rate <- function(options, context) {
  hyper <- if (is.list(options[["hyper"]])) options[["hyper"]]
  own <- hyper[!grepl("^(rho|delta|theta[2-9])", names(hyper) %||% character(length(hyper)), ignore.case = TRUE)]
  if (any(c("prior", "param") %in% c(names(options), unlist(lapply(own, names))))) return(options)
  c(options, list(param = 0.001 * c(1, min(effect_variance(list(index = seq_len(context$rows)), context), 1))))
}

direction_classes <- function(term, graph, levels, context) {
  count <- term$options[["directions"]] %||% 2L
  rotate <- term$options[["rotate"]] %||% 0
  check_count(count, "directions", most = 8L)
  if (!is_one_number(rotate)) abort("argument", "In ", term$label, ": `rotate` must be one number of degrees.")
  if (count == 1L) {
    unused <- intersect(c("coords", "rotate"), names(term$options))
    if (length(unused)) abort("argument", "In ", term$label, ": one direction leaves no use for `", unused[1L], "`.")
    return(NULL)
  }
  map <- term$options[["graph"]] %||% context$graph
  centres <- area_centres(term$options[["coords"]], map, context$data, c(levels, list(name = term$name)))
  if (is.null(centres)) {
    abort("argument", "In ", term$label, ": \"dcar\" needs directions. Give `coords`, or a `graph` of sf polygons.")
  }
  links <- graph_links(graph)
  links <- lapply(links, `[`, links$from > links$to)
  steps <- centre_steps(centres, links$from, links$to)
  same <- which(rowSums(steps != 0) == 0)
  if (length(same)) {
    pair <- levels$id[c(links$to[same[1L]], links$from[same[1L]])]
    abort("data", "The neighbours ", pair[1L], " and ", pair[2L], " have one centre. Give `coords` that differ.")
  }
  sector <- direction_sector(steps, count, rotate)
  classes <- lapply(seq_len(count), function(k) {
    own <- sector == k
    list(i = links$from[own], j = links$to[own], x = rep(1, sum(own)), name = sector_names(count, rotate)[k])
  })
  structure(classes, centres = centres)
}

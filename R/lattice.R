# lagom_lattice(): its arguments, and the sites and links of its data.

#' Lattice models by maximum likelihood
#'
#' Fits a conditional or simultaneous autoregression, or the doubly geometric process, to one value at each cell of a
#' grid or area of a map; or the autologistic model to one binary value. There are no priors. For counts, or for a field
#' that is seen with noise, use a term of [lagom()].
#'
#' With `e` the response less the trend in `formula`, and `G` the symmetric matrix of the neighbours' weights:
#'
#' | `model` | Definition | `Variance` is that of |
#' |---|---|---|
#' | `"car"` | `E(e_s)` given the rest is `sum_t G_st e_t` | A value given the rest |
#' | `"sar"` | `(I - G) e` is white noise | That noise |
#' | `"geometric"` | The correlation at lag `(i, j)` is `b1^abs(i) b2^abs(j)` | The innovations of this AR1 x AR1 |
#' | `"autologistic"` | `logit P(z_s = 1)` given the rest is `2 (trend + Weight S_s)` | |
#'
#' On a grid the neighbours are the four nearest cells, and cells without a row do not exist, except in the geometric
#' process. Weights are not divided by the number of neighbours. A row whose response is `NA` is integrated out of a
#' Gaussian likelihood, and predicted.
#'
#' `weights = "equal"` has one weight, `"axes"` one for each coordinate, and `"none"` is independence, so `anova()` of
#' the three tests dependence and isotropy. `"distance"` is `Weight (d / d0)^-power`, with `d0` the shortest distance
#' between neighbours; its sites may be scattered.
#'
#' @section The autologistic model:
#' The response is logical, a factor of two levels, or coded 0 and 1 or -1 and 1. The model codes it as `z = -1` or `1`,
#' and `S` is the sum of `z` over the neighbours, so coefficients are half those of a logistic regression.
#'
#' | `method` | Maximises |
#' |---|---|
#' | `"pseudo"` | The product of each site's probability given the rest |
#' | `"coding"` | That for each colour of a chessboard, and averages. A graph uses colours with a tenth of its sites |
#' | `"block"` | The same product over every cross (`group = 5`), square (9) or diamond (13) of a grid |
#' | `"ml"` | A Monte Carlo likelihood, from Gibbs draws. It is unreliable under strong dependence, and then warns |
#'
#' A pseudo-likelihood's curvature understates the error. So `errors = "bootstrap"` refits Gibbs draws from the fitted
#' model, and `"subsampling"` takes the variance of the estimate, linearised, over moving windows of a grid; it holds
#' even if the model is wrong. The default is the bootstrap, or subsampling on grids of over 5,000 cells.
#'
#' @inheritParams lagom_variogram
#' @param formula A formula of fixed effects, such as `yield ~ 1`.
#' @param data `sf` points or a data frame with coordinates on a regular grid; `sf` polygons; or with `graph` any data
#'   frame. It has one row for each site.
#' @param model Text: see the first table.
#' @param weights Text: see Details. By default `"equal"`, or `"axes"` for the geometric process.
#' @param graph The neighbours, in any form that [lagom_graph()] reads.
#' @param area Text: the column that names each row's area of the graph. By default the rows are in the graph's order.
#' @param power One number for `weights = "distance"`, by default 1; or `NA` to estimate it.
#' @param reach One number: without a graph, the distance within which sites are neighbours under
#'   `weights = "distance"`. By default three times the median distance to the nearest site.
#' @param method Text: see the second table.
#' @param group 5, 9 or 13: the sites in a group of `method = "block"`; by default 5.
#' @param edges Text: what the autologistic does about neighbours that are missing or off the grid. `"drop"`, the
#'   default on a grid, conditions on the sites that lack one. `"mean"` puts the mean of `z` in their place, and
#'   `"free"`, the default on a graph, zero.
#' @param errors Text: the source of standard errors. `"information"` is the default of maximum likelihood, and Gaussian
#'   models also take `"bootstrap"`. For pseudo-likelihoods, see above.
#' @param block One number: the side of the windows of subsampling, in cells. By default twice the root of the grid's.
#' @param replicates A whole number: the draws of the bootstrap (200), or of the Monte Carlo likelihood (2,000).
#' @return A [lagom_fit] of class `lagom_lattice`, with the methods of [predict.lagom_lattice()]. `covariance` is that
#'   of all the estimates. The autologistic adds `counts`, the observed and expected ones at each `S`, and `goodness`,
#'   their chi-squared statistics under independence and under the model. Only those within one colour have a p-value.
#' @references Sherman, M. (2011). *Spatial Statistics and Spatio-Temporal Data*, chapters 4 and 10. Wiley.
#' @examplesIf requireNamespace("spData", quietly = TRUE)
#' data(wheat, package = "spData")
#' one <- lagom_lattice(yield ~ 1, wheat, longlat = FALSE)
#' two <- update(one, weights = "axes")
#' anova(update(one, weights = "none"), one, two)
#' summary(two)
#'
#' set.seed(1)
#' summary(lagom_lattice(yield > 4 ~ 1, wheat, "autologistic", longlat = FALSE, replicates = 50))
#' @export
lagom_lattice <- function(formula, data, model = c("car", "sar", "geometric", "autologistic"), weights = NULL,
                          graph = NULL, area = NULL, coords = NULL, longlat = NULL, power = NULL, reach = NULL,
                          method = NULL, group = NULL, edges = NULL, errors = NULL, block = NULL, replicates = NULL) {
  started <- proc.time()
  model <- match_choice(model, c("car", "sar", "geometric", "autologistic"), "model")
  choices <- switch(model,
    geometric = c("axes", "equal", "none"), autologistic = "equal", c("equal", "axes", "distance", "none")
  )
  weights <- match_choice(weights %||% choices, choices, "weights")
  options <- mget(c("power", "method", "group", "edges", "errors", "block", "replicates"))
  if (weights != "distance") refuse_unused(list(power = power, reach = reach), "to these `weights`")
  if (!is.null(replicates)) check_count(replicates, "replicates", 20L, 1e5)
  trend <- lattice_trend(formula, data, model == "autologistic")
  sites <- lattice_sites(data, graph, area, coords, longlat, weights == "distance", reach)
  if (!length(sites$from)) abort("graph", "No two sites are neighbours. Check `coords`, `graph` or `reach`.")
  if (is.null(sites$cells) && (model == "geometric" || weights == "axes")) {
    abort("unsupported", "The geometric process and `weights = \"axes\"` need a grid, not a graph.")
  }
  lattice <- c(trend, sites, list(model = model, weights = weights, n = length(trend$y)))
  fields <- if (model == "autologistic") fit_autologistic(lattice, options) else fit_gaussian_lattice(lattice, options)
  titles <- c(
    car = "Conditional autoregression", sar = "Simultaneous autoregression", geometric = "Doubly geometric process",
    autologistic = "Autologistic model"
  )
  heading <- sprintf("%s of %s at %d sites (weights: %s)", titles[[model]], trend$response, lattice$n, weights)
  new_fit("lagom_lattice", fields, match.call(), heading, started)
}

# The trend, with an orthonormal `basis` of its columns. Coefficients of the basis times `unit` are those of `x`.
lattice_trend <- function(formula, data, binary) {
  if (!inherits(formula, "formula") || length(formula) != 3L) {
    abort("argument", "`formula` must have a response, as in `yield ~ 1`.")
  }
  if (!is.data.frame(data)) abort("argument", "`data` must be a data frame or an sf object.")
  name <- deparse1(formula[[2L]])
  given <- evaluate_column(formula[[2L]], as.data.frame(data), environment(formula), "formula")
  if (binary && (is.logical(given) || is.factor(given))) formula[[2L]] <- call("as.integer", formula[[2L]])
  trend <- read_trend(formula, data)
  if (is.matrix(trend$y)) abort("unsupported", "A lattice model takes one response.")
  x <- as.matrix(trend$x)
  seen <- !is.na(trend$y)
  if (sum(seen) < ncol(x) + 4L) abort("data", "`", name, "` has too few values for this model.")
  parts <- qr(x[seen, , drop = FALSE])
  if (parts$rank < ncol(x)) {
    abort("data", "`", colnames(x)[parts$pivot[ncol(x)]], "` is collinear with the other covariates. Remove one.")
  }
  unit <- if (ncol(x)) sqrt(sum(seen)) * backsolve(qr.R(parts), diag(ncol(x))) else diag(0)
  rownames(unit) <- colnames(x)
  c(if (binary) binary_signs(trend$y, given, name) else trend["y"], list(
    basis = x %*% unit, unit = unit, offset = rep_len(trend$offset %||% 0, nrow(x)), recipe = trend$recipe,
    env = environment(formula), response = name
  ))
}

# `y` as -1 and 1, and the two `labels` that these have in the data.
binary_signs <- function(y, given, name) {
  values <- sort(unique(y))
  if (length(values) != 2L || (is.numeric(given) && !(values[1L] %in% -1:0 && values[2L] == 1))) {
    abort(
      "data", "The autologistic needs a response with two values, such as 0 and 1, but `", name, "` has ",
      enumerate(sort(unique(given))), "."
    )
  }
  list(y = ifelse(y == values[2L], 1, -1), labels = given[match(values, y)])
}

# The links `from` and `to`, each once. A grid adds the rows' `cells` and the links' `axis`.
lattice_sites <- function(data, graph, area, coords, longlat, spaced, reach) {
  shapes <- if (inherits(data, "sf")) sf::st_geometry(data)
  if (!inherits(shapes, c("sfc_POLYGON", "sfc_MULTIPOLYGON", "sfc_GEOMETRY")) || !is.null(coords)) shapes <- NULL
  if (is.null(graph) && is.null(shapes)) {
    refuse_unused(list(area = area), "without `graph`")
    points <- data_points(data, coords, longlat)
    site <- distinct_sites(points)$site
    twice <- anyDuplicated(site)
    if (twice) abort("data", "Rows ", match(site[twice], site), " and ", twice, " are at one place. Keep one.")
    return(c(if (spaced) links_within(points, reach) else grid_links(points), list(points = points)))
  }
  refuse_unused(list(reach = reach), "to a graph")
  points <- graph_points(data, shapes, coords, longlat, spaced)
  links <- links_of_rows(lagom_graph(graph %||% shapes, names = graph_name_column(graph, area)), data, area)
  c(links, list(points = points, polygons = shapes, distance = if (spaced) link_lengths(points, links)))
}

graph_name_column <- function(graph, area) if (inherits(graph, "sf") && isTRUE(area %in% names(graph))) area

# A graph needs places only for distances. Otherwise they serve the map, if the data have them.
graph_points <- function(data, shapes, coords, longlat, spaced) {
  if (!is.null(shapes)) return(if (spaced) read_points(sf::st_centroid(shapes), "data", longlat))
  if (spaced || length(c(coords, longlat))) return(data_points(data, coords, longlat))
  tryCatch(data_points(data), lagom_error = function(e) NULL)
}

link_lengths <- function(points, links) {
  places <- engine_places(points)$places
  chords <- sqrt(colSums((places[, links$from, drop = FALSE] - places[, links$to, drop = FALSE])^2))
  if (any(chords == 0)) abort("data", "Row ", links$from[chords == 0][1L], " is at the same place as a neighbour.")
  if (points$longlat) 2 * earth_radius_km * asin(pmin(chords / (2 * earth_radius_km), 1)) else chords
}

links_of_rows <- function(graph, data, area) {
  if (is.null(area)) {
    if (graph$n != nrow(data)) {
      abort("graph", "The graph has ", graph$n, " areas and `data` ", nrow(data), " rows. Name their column in `area`.")
    }
    index <- seq_len(graph$n)
  } else {
    if (!is_one_text(area) || !area %in% names(data)) abort("argument", "`area` must name a column of `data`, as text.")
    index <- match_areas(data[[area]], graph, area)$index
    bad <- which(is.na(index) | duplicated(index))
    if (length(bad)) abort("data", "`", area, "` is missing or repeated in ", name_rows(bad), ". Give each area once.")
  }
  links <- lapply(graph_links(graph), match, index)
  lapply(links, `[`, which(links$from < links$to))
}

links_within <- function(points, reach) {
  if (!is.null(reach)) check_positive(reach, "reach")
  reach <- reach %||% (3.000001 * stats::median(nearest_distances(t(engine_places(points)$places))))
  pairs <- close_pairs(points, reach)
  list(from = pairs$i, to = pairs$j, distance = pairs$distance)
}

grid_links <- function(points) {
  xy <- points$xy
  if (ncol(xy) > 2L) abort("unsupported", "A grid has one or two coordinates. Give `graph`.")
  cells <- cbind(apply(xy, 2L, grid_positions), if (ncol(xy) == 1L) 1)
  if (anyNA(cells) || nrow(cells) < 0.02 * prod(apply(cells, 2L, max))) {
    abort(
      "data", "The sites are not on a regular grid. Give rows and columns as `coords`, a `graph`, or ",
      "`weights = \"distance\"`."
    )
  }
  ahead <- c(shifted_cells(cells, c(1, 0)), shifted_cells(cells, c(0, 1)))
  kept <- which(!is.na(ahead))
  list(from = (kept - 1L) %% nrow(xy) + 1L, to = ahead[kept], axis = (kept - 1L) %/% nrow(xy) + 1L, cells = cells)
}

# Whole steps from 1, or NA if the values are not evenly spaced. Rounding errors are no steps.
grid_positions <- function(x) {
  values <- sort(unique(x))
  gaps <- diff(values)
  steps <- gaps / min(gaps[gaps > 1e-7 * sum(gaps)], Inf)
  if (any(abs(steps - round(steps)) > 0.05)) return(NA * x)
  cumsum(c(1, round(steps)))[match(x, values)]
}

# The row whose cell lies `shift` from each row's, or NA.
shifted_cells <- function(cells, shift) {
  stride <- max(cells[, 1L]) + 2 * abs(shift[1L])
  key <- cells[, 1L] + stride * cells[, 2L]
  match(key + shift[1L] + stride * shift[2L], key)
}

lattice_adjacency <- function(lattice, values = 1) {
  ends <- lattice[c("from", "to")]
  Matrix::sparseMatrix(
    c(ends$from, ends$to), c(ends$to, ends$from),
    x = rep_len(as.double(values), 2L * length(ends$from)), dims = rep(lattice$n, 2L)
  )
}

# `estimate` holds the coefficients of the basis, and then the named hyperparameters.
lattice_result <- function(lattice, estimate, covariance, diagnostics) {
  effects <- seq_len(ncol(lattice$basis))
  others <- setdiff(seq_along(estimate), effects)
  unit <- diag(length(estimate))
  unit[effects, effects] <- lattice$unit
  rownames(unit) <- c(rownames(lattice$unit), names(estimate)[others])
  lattice$coefficients <- estimate[effects]
  lattice$hyper <- estimate[others]
  covariance <- unit %*% covariance %*% t(unit)
  estimate <- stats::setNames(c(unit %*% estimate), rownames(unit))
  fields <- estimated_result(
    estimate[effects], estimate[others], covariance, diagnostics, names(estimate)[others] == "Variance"
  )
  c(fields, list(covariance = covariance, .lattice = lattice))
}

lattice_mean <- function(lattice) c(lattice$basis %*% lattice$coefficients) + lattice$offset

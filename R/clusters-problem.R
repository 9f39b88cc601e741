# Reads a call of lagom_clusters() through lagom()'s own compiler, so that both refuse the same input.

# Adds to `args`:
# * `y`, `size` (expected counts, trials or precisions), `observed`, and the `shift` that offsets give a Gaussian mean.
# * Each row's `area`, of `areas` in all with the names `id`, and the engine's form of their graph as `map`.
# * The standardised covariates `x`, with their `spread`.
# * The compiled `spec`, and what a fit keeps for its maps as `stored`.
read_cluster_problem <- function(args, request) {
  formula <- cluster_formula(args)
  settings <- c(list(formula = formula, na.covariates = "error"), args[c("data", "graph", "family")])
  model <- compile_model(settings, request, read_controls(list()))
  spec <- model$spec
  if (length(model$linear)) abort("unsupported", "Write `", names(model$linear)[1L], "` as an ordinary covariate.")
  intercept <- list(names = "level", x = rep(1, length(spec$offset)), mean = 0, prec = 0)
  engine("clusters/check", list(model = replace(spec, c("terms", "fixed"), list(list(), intercept))), 1L)
  problem <- c(args, cluster_responses(spec, model$rows, args$family), cluster_areas(model), list(spec = spec))
  kept <- remember_request(replace(settings, "formula", list(args$formula)), request, model$rows)[[2L]]
  link <- c(poisson = "log", binomial = "logit", gaussian = "identity")[[args$family]]
  stored <- list(.args = kept, .model = list(terms = model$terms, spec = spec[c("offset", "terms")], links = link))
  c(problem, cluster_covariates(model$matrix, problem), list(stored = stored))
}

# The positions among the `terms` of the one for the areas, and of one that is left to be the periods.
cluster_roles <- function(terms) {
  plain <- vapply(terms, function(term) term_function(term) == "f" && length(term) - sum(nzchar(names(term))) == 2L, NA)
  bare <- plain & vapply(terms, function(term) !any(c("model", "copy") %in% names(term)), NA)
  timed <- vapply(terms, function(term) {
    is_one_text(term[["model"]]) &&
      describe_model(list(model = term[["model"]], label = abbreviate_code(term)))$levels %in% c("line", "steps")
  }, NA)
  area <- which(plain & !timed)[1L]
  list(area = area, time = if (any(timed)) NA else setdiff(which(bare), area)[1L])
}

with_terms <- function(formula, terms) {
  formula[[3L]] <- Reduce(function(left, right) call("+", left, right), terms, split_formula(formula)$fixed)
  formula
}

cluster_formula <- function(args) {
  terms <- split_formula(args$formula)$terms
  if (args$model == "stick-breaking") return(with_terms(args$formula, stick_terms(terms, args$control[["varying"]])))
  if (!length(terms)) {
    if (args$model == "connected" || !is.null(args$graph)) {
      abort("argument", "Name the areas of the graph in the formula, as in y ~ f(area).")
    }
    return(args$formula)
  }
  with_terms(args$formula, list(area_only_term(terms, args)))
}

area_only_term <- function(terms, args) {
  term <- terms[[1L]]
  names_only <- c(
    length(terms) == 1L, cluster_roles(terms)$area %in% 1L, names(term) %in% c("", "graph", "model"),
    list(term[["model"]]) %in% list(NULL, "car", "besag")
  )
  if (!all(names_only)) {
    abort(
      "unsupported", "The \"", args$model, "\" model takes one term, f(area), which only names the areas. Write other ",
      "effects as covariates, such as factor(year), or use the \"stick-breaking\" model."
    )
  }
  polygons <- inherits(args$data, "sf") && args$model != "mixture" && !is_sf_points(args$data)
  if (any(args$model == "connected", polygons, !is.null(args$graph), "graph" %in% names(term))) term$model <- "car"
  term
}

is_sf_points <- function(data) inherits(data, "sf") && inherits(sf::st_geometry(data), "sfc_POINT")

cluster_responses <- function(spec, rows, family) {
  y <- spec$families[[1L]]$y
  if (length(y) != length(spec$offset) || spec$families[[1L]]$name != family) {
    abort("unsupported", "A cluster model needs one number in each row as its response.")
  }
  size <- rows[[c(poisson = "E", binomial = "Ntrials", gaussian = "scale")[[family]]]] %||% rep(1, length(y))
  if (family == "binomial" && any(spec$offset != 0)) abort("unsupported", "A binomial cluster model takes no offset.")
  if (family == "poisson") size <- size * exp(spec$offset)
  bad <- which(!is.na(y) & !(is.finite(size) & (size > 0 | y == 0)))
  if (length(bad)) abort("data", "The offset is too large in ", name_rows(bad), ". Give it on the log scale.")
  observed <- !is.na(y) & size > 0
  if (!any(observed)) abort("data", "No row has both a response and a positive size. Check the response and `E`.")
  list(y = y, size = size, observed = observed, shift = spec$offset)
}

cluster_areas <- function(model) {
  terms <- model$spec$terms
  kinds <- vapply(model$terms, `[[`, "", "levels")
  at <- c(which(kinds == "graph"), which(kinds == "labels"))[1L]
  rows <- seq_along(model$spec$offset)
  if (is.na(at)) return(list(area = rows, areas = length(rows), id = rows))
  lost <- which(is.na(terms[[at]]$index))
  if (length(lost)) abort("data", "`", terms[[at]]$name, "` is missing in ", name_rows(lost), ". Fill it in.")
  list(area = terms[[at]]$index, areas = terms[[at]]$size, id = model$terms[[at]]$id, map = terms[[at]]$options$graph)
}

cluster_covariates <- function(matrix, problem) {
  x <- matrix[, colnames(matrix) != "(Intercept)", drop = FALSE]
  seen <- x[problem$observed, , drop = FALSE]
  centres <- colMeans(seen)
  spread <- sqrt(colMeans(sweep(seen, 2L, centres)^2))
  flat <- !is.finite(spread) | spread <= 1e-12 * abs(centres)
  x <- sweep(sweep(x, 2L, centres), 2L, ifelse(flat, Inf, spread), "/")
  basis <- qr(x[problem$observed, , drop = FALSE])
  if (basis$rank < ncol(x)) {
    abort(
      "improper", "`", colnames(x)[basis$pivot[ncol(x)]], "` is constant, or a combination of a constant and other ",
      "covariates, and so cannot be told from the levels of risk. Drop it."
    )
  }
  list(x = x, spread = spread, centres = centres)
}

# The risk that priors are centred on. Expected counts that are far from the counts, or absent, leave 1 meaningless.
cluster_centre <- function(problem) {
  overall <- max(sum(problem$y[problem$observed]), 0.5) / sum(problem$size[problem$observed])
  problem$control[["centre"]] %||% if (overall >= 0.5 && overall <= 2) 1 else overall
}

# What every model's engine reads. Poisson risks reach it in units of `centre`.
cluster_spec <- function(problem, centre = 1, x = problem$x) {
  c(problem[c("family", "y", "area", "areas")], list(size = problem$size * centre, x = unname(x)))
}

check_cluster_size <- function(count, most, what, model) {
  if (count > most) {
    abort("limit", "The \"", model, "\" model takes at most ", as_labels(most), " ", what, ". Fit it in parts.")
  }
}

# The areas' planar coordinates `xy`, and their `polygons` if the coordinates came from those; or NULL.
cluster_sites <- function(problem) {
  if (!is.null(problem$coords) || is_sf_points(problem$data)) return(coordinate_sites(problem))
  polygons <- cluster_polygons(problem)
  if (!is.null(polygons)) return(polygon_sites(polygons, problem$longlat))
  if (any(is.null(problem$map), !is.null(problem$longlat), problem$model != "voronoi")) {
    abort("argument", "Place the areas with `coords`, or give polygons as `graph`.")
  }
}

coordinate_sites <- function(problem) {
  data <- problem$data
  if (inherits(data, "sf") && !is.null(problem$coords)) data <- sf::st_drop_geometry(data)
  points <- data_points(if (is.data.frame(data)) data else as.data.frame(data), problem$coords, problem$longlat)
  if (ncol(points$xy) > 2L) abort("argument", "`coords` must name one column or two.")
  xy <- planar_coordinates(points)
  own <- check_rows(xy, "coords", length(problem$area))[match(seq_len(problem$areas), problem$area), , drop = FALSE]
  if (anyNA(own)) {
    abort("data", "Some areas have no `coords`: ", enumerate(problem$id[is.na(own[, 1L])]), ". Give each a row.")
  }
  moved <- which(rowSums(xy != own[problem$area, , drop = FALSE]) > 0)
  if (length(moved)) abort("data", "`coords` differ within an area in ", name_rows(moved), ". Give each one place.")
  list(xy = unname(cbind(own, 0)[, 1:2, drop = FALSE]))
}

# The `polygons` of the map with the `area` of each, or NULL.
cluster_polygons <- function(problem) {
  fit <- problem$stored
  axis <- plot_axes(fit, NULL, FALSE)$area
  if (is.null(axis)) {
    if (!inherits(problem$data, "sf")) return(NULL)
    return(list(polygons = sf::st_geometry(problem$data), area = problem$area))
  }
  map <- tryCatch(own_polygons(fit, axis), lagom_error_argument = function(e) NULL)
  if (is.null(map)) return(NULL)
  shapes <- map_shapes(map, fit, axis, as_labels(problem$id))
  area <- match(shapes$labels, as_labels(problem$id))[shapes$area]
  list(polygons = shapes$polygons[!is.na(area)], area = area[!is.na(area)])
}

polygon_sites <- function(shapes, longlat) {
  flat <- sf::st_set_crs(shapes$polygons, NA)
  sizes <- pmax(as.double(sf::st_area(flat)), 1e-300)
  xy <- cell_means(unname(sf::st_coordinates(sf::st_centroid(flat))), shapes$area, sizes / max(sizes))
  degrees <- sf::st_is_longlat(shapes$polygons)
  if (!is.null(longlat) && isTRUE(longlat != degrees)) {
    abort("argument", "`longlat` contradicts the coordinate system of the polygons. Remove it.")
  }
  points <- read_points(xy, "graph", longlat %||% isTRUE(degrees))
  sizes <- c(rowsum(sizes, shapes$area))
  list(xy = unname(planar_coordinates(points)), polygons = flat, points = points, sizes = sizes)
}

#' A Matern field in one line
#'
#' `f(geometry, model = "matern")` adds a smooth spatial field to the formula of [lagom()], and chooses its mesh and its
#' priors from the data. The index is `sf` points, `cbind(x, y)`, or numbers or dates for a field on a line. Sites may
#' repeat. [predict.lagom()] takes new points or a grid, and `plot(fit, "surface")` maps the field.
#'
#' The field is that of [inla.spde2.pcmatern()]. It has the standard deviation `Stdev`, and at distance `h` the
#' correlation `u K_1(u)` with `u = sqrt(8) h / Range`, which is 0.14 at `Range`. With
#' `group = day, control.group = list(model = "ar1")` it is a separable space-time field, which can be forecast. A
#' second unnamed argument makes it a coefficient that varies over space. Further terms on the same coordinates are
#' named by their weights, group or replicate, as `geometry:day`.
#'
#' @section Units:
#' Lengths are in the units of the coordinates, unless those are degrees: `sf` points with a geographic coordinate
#' system, columns named like `lon` and `lat`, or any with `longlat = TRUE`. Then the field lies on the globe, and
#' `Range`, `max.edge` and `prior.range` are in kilometres. New `sf` points are transformed to the system of the data.
#'
#' @section Options:
#' `D` is the diameter of the sites and the `domain`.
#' * `prior.range`: two numbers, `c(u, p)` for `P(Range < u) = p`. By default, `c(D / 20, 0.05)`.
#' * `prior.sigma`: the same for `P(Stdev > u) = p`. By default `c(3 s, 0.05)`, where `s` is the standard deviation of a
#'   Gaussian or Student response and otherwise 1, over the root mean square of any weights. In either, `p = NA` fixes
#'   the parameter at `u`.
#' * `max.edge`: one number, the longest edge near the data. By default it gives about eight vertices for each site,
#'   between 600 and 2,500 in all; with many groups, as few as 120.
#' * `domain`: `sf` polygons, or points in the form of the index, that the fine part of the mesh must cover too.
#' * `mesh`: a mesh to use instead, in the coordinates of the index; see [inla.mesh.2d()].
#' * `alpha`: a number up to 2, the default; the smoothness is `alpha - 1`, or on a line `alpha - 0.5`.
#' * `constr`: `TRUE` to make the field average zero over the sites.
#' * `longlat`: `TRUE` or `FALSE`, whether plain coordinates are degrees.
#' * `group`, `replicate`, `extraconstr`, `diagonal`, `initial` and `hyper`, with the keys `range` and `sigma` on the
#'   log scale: as in [f()].
#'
#' Beside this term, a Gaussian response's noise has the default prior `pc.prec(3 s, 0.05)`. The usual default would
#' have the field pass through every response.
#'
#' @section Limits:
#' With `group` the cost grows with the cube of the vertices, however few the sites. Up to about 200 sites that recur,
#' `model = "gp", covariance = "matern"` is the same field without a mesh, and is exact and much faster; see
#' [gaussian_processes], and [lagom_stations()] for a Gaussian response.
#'
#' The mesh is fine over the convex hull of the sites, and coarse to `0.4 D` beyond their bounding box. A point outside
#' it is an error, as is a missing coordinate unless `na.covariates = "zero"`. Variation finer than the mesh is taken
#' for noise, which makes intervals between the sites a little too narrow. A fit warns if `Range` is under two edges,
#' and [lagom_check()] reports the ratio. The field's variance is too large where `Range` exceeds about `D`, since the
#' boundary then matters.
#'
#' `summary.random` has a row for each vertex. `fit$misc$matern` holds each such term's `mesh`, `max.edge` and priors,
#' and the typical `edge` at the sites.
#' @references Lindgren, F., Rue, H. and Lindstrom, J. (2011). An explicit link between Gaussian fields and Gaussian
#' Markov random fields. *Journal of the Royal Statistical Society B*, 73, 423-498.
#' @examples
#' set.seed(1)
#' sites <- data.frame(x = runif(60), y = runif(60))
#' sites$cases <- rpois(60, exp(2 + sin(5 * sites$x) * cos(4 * sites$y)))
#' fit <- lagom(cases ~ f(cbind(x, y), model = "matern"), "poisson", data = sites)
#' fit$summary.hyperpar
#' predict(fit, data.frame(x = c(0.3, 0.9), y = 0.1), type = "response")
#' plot(fit, "surface", engine = "base")
#' @name matern
NULL

matern_options <- c("prior.range", "prior.sigma", "max.edge", "domain", "mesh", "alpha", "constr")

# The levels of a term on a mesh whose index is coordinates, with the `options`, `basis` and `info` that go with them.
mesh_levels <- function(term, options, context) {
  if (any(c("values", "n") %in% names(options))) {
    abort("unsupported", "In ", term$label, ": a mesh sets the nodes, so there is no use for `values` or `n`.")
  }
  spde <- if (describe_model(term)$name == "spde2") model_object(term)
  mesh <- if (is.null(spde)) options[["mesh"]] else spde$mesh
  if (!is.null(spde) && is.null(mesh)) {
    abort("argument", "In ", term$label, ": the model has no mesh to place points on.")
  }
  sites <- term_sites(term, context, like = mesh_frame(mesh, term$columns[[1L]]))
  chosen <- if (is.null(spde)) choose_field(term, sites, context)
  mesh <- mesh %||% chosen$mesh
  basis <- site_basis(mesh, sites, term$variables[1L])
  if (is.null(spde)) {
    spde <- chosen_model(chosen, sites$points$longlat, basis, options)
    options <- options[!names(options) %in% matern_options]
  }
  options$longlat <- NULL
  list(
    index = sites$index, id = seq_len(spde$n.spde), basis = basis_triplets(basis),
    options = spde_options(spde, options, term$label),
    info = list(points = sites$points, mesh = mesh, chosen = chosen[-1L], combinations = spde$param.inla$BLC)
  )
}

# The levels of a term whose model is an object, and whose index numbers the vertices.
vertex_levels <- function(term, options) {
  spde <- model_object(term)
  c(positional_levels(term$columns[[1L]], options[["values"]], spde$n.spde, term$name), list(
    options = spde_options(spde, options, term$label), info = list(mesh = spde$mesh, combinations = spde$param.inla$BLC)
  ))
}

model_object <- function(term) {
  if (!inherits(term$options[["spde"]], "inla.spde2")) {
    abort(
      "argument", "In ", term$label, ": give the result of inla.spde2.matern() or a relative as `model`, not its name."
    )
  }
  term$options[["spde"]]
}

# An empty set of points in the coordinate system of a planar mesh, for sf points to be transformed to.
mesh_frame <- function(mesh, x) {
  crs <- if (!is.null(mesh) && mesh_dimension(mesh) == 2L && mesh$manifold == "R2") known_crs(mesh$crs)
  if (!is.null(crs) && is_geometry(x)) list(xy = matrix(0, 0L, 2L), longlat = isTRUE(sf::st_is_longlat(crs)), crs = crs)
}

site_basis <- function(mesh, sites, name) {
  xy <- sites$points$xy
  on_line <- mesh_dimension(mesh) == 1L
  if (!on_line && mesh$manifold == "S2" && ncol(xy) == 2L && !sites$points$longlat) {
    abort("argument", "The mesh is on a sphere, so `", name, "` must be degrees. If it is, set `longlat = TRUE`.")
  }
  found <- locate_points(mesh, mesh_points(mesh, xy, name))
  if (on_line && !mesh$cyclic) found$ok <- xy >= mesh$interval[1L] & xy <= mesh$interval[2L]
  outside <- which(!found$ok[sites$index])
  if (length(outside)) {
    abort(
      "data", "`", name, "` is outside the mesh in ", name_rows(outside), ". Check the coordinates and their units, ",
      "or fit with a `domain` or a mesh that covers them."
    )
  }
  found$A
}

# The `mesh`, `max.edge` and priors of a term, as given or else from the data.
choose_field <- function(term, sites, context) {
  options <- term$options
  mesh <- options[["mesh"]]
  unused <- if (!is.null(mesh)) intersect(c("max.edge", "domain"), names(options))
  if (length(unused)) abort("argument", "In ", term$label, ": `mesh` leaves no use for `", unused[1L], "`.")
  if (is.null(mesh) && ncol(sites$points$xy) > 2L) {
    abort("unsupported", "In ", term$label, ": a mesh has one or two coordinates. For time, use `group`.")
  }
  covered <- sites$points
  covered$xy <- rbind(covered$xy, domain_points(options[["domain"]], covered))
  diameter <- site_diameter(covered)
  if (diameter == 0) abort("data", "In ", term$label, ": every row is at one place, so there is no field to estimate.")
  if (is.null(mesh)) {
    log_positive(options[["max.edge"]], "max.edge")
    copies <- read_copies(term, context)$spec
    budget <- vertex_budget(nrow(sites$points$xy), copies[["groups"]] %||% 1, copies[["copies"]] %||% 1)
    mesh <- automatic_mesh(sites$points, covered, diameter, options[["max.edge"]], budget)
  }
  scale <- sqrt(effect_variance(list(index = sites$index, weights = term_weights(term, sites$index, context)), context))
  list(
    mesh = mesh, max.edge = mesh$max.edge, edge = longest_edge(mesh, sites, term$variables[1L]),
    prior.range = options[["prior.range"]] %||% c(diameter / 20, 0.05),
    prior.sigma = options[["prior.sigma"]] %||% c(3 * scale, 0.05)
  )
}

domain_points <- function(domain, like) {
  if (is.null(domain)) return(NULL)
  if (is_geometry(domain)) {
    domain <- as_sfc(domain, "domain")
    corners <- as.data.frame(sf::st_coordinates(sf::st_cast(domain[!sf::st_is_empty(domain)]))[, 1:2, drop = FALSE])
    domain <- sf::st_as_sf(corners, coords = 1:2, crs = sf::st_crs(domain))
  }
  points <- index_points(domain, "domain", like = like)
  check_points(points, "domain", like, FALSE)
  points$xy
}

chosen_model <- function(chosen, longlat, basis, options) {
  constr <- options[["constr"]] %||% FALSE
  check_flag(constr, "constr")
  inla.spde2.pcmatern(
    if (longlat) earth_mesh(chosen$mesh) else chosen$mesh, options[["alpha"]] %||% 2,
    prior.range = chosen$prior.range, prior.sigma = chosen$prior.sigma,
    extraconstr = if (constr) list(A = t(Matrix::colMeans(basis)), e = 0)
  )
}

# The axis of new rows; see extend_axis().
extend_mesh <- function(code, spec, info, context) {
  sites <- new_sites(code, spec, info, context)
  basis <- basis_triplets(site_basis(info$mesh, sites, index_name(code)))
  list(index = sites$index, kept = info$id, size = length(info$id), basis = basis)
}

# What each one-line term chose, or NULL.
chosen_fields <- function(terms) {
  terms <- Filter(function(info) length(info$chosen), terms)
  if (length(terms)) list(matern = lapply(terms, function(info) c(info["mesh"], info$chosen)))
}

# One verdict for each such term whose range is estimated.
mesh_checks <- function(fit) {
  judge <- function(chosen, name) {
    row <- match(paste("log(Range) for", name), rownames(fit$internal.summary.hyperpar))
    if (is.na(row)) return(NULL)
    ratio <- exp(fit$internal.summary.hyperpar$mean[row]) / chosen$edge
    finding <- c("The range of `", name, "` is ", sprintf("%.1f", ratio), " times its mesh's typical edge.")
    fix <- paste0("The mesh misses finer variation: refit with `max.edge = ", signif(ratio * chosen$edge / 4, 2L), "`.")
    verdict("mesh", ratio, ratio >= 2, finding, fix)
  }
  do.call(rbind, unname(Map(judge, fit$misc$matern, names(fit$misc$matern))))
}

warn_of_coarse_meshes <- function(fit) {
  checks <- mesh_checks(fit)
  for (k in which(!as.logical(checks$ok))) warn("data", checks$finding[k], " ", checks$next.step[k])
}

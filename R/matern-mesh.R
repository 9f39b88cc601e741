# The mesh of a one-line Matern term.

# As shares of the diameter: how far the fine zone reaches beyond the points, and the coarse one beyond their box.
fine_margin <- 0.04
coarse_margin <- 0.4

# In kilometres for degrees. Off a plane it is the diagonal of the bounding box.
site_diameter <- function(points) {
  if (ncol(points$xy) == 2L && !spans_globe(points)) return(point_diameter(planar_coordinates(points)))
  xy <- if (points$longlat) on_sphere(points$xy) else points$xy
  sqrt(sum(diff(apply(rbind(xy, xy), 2L, range))^2))
}

# Whether a point is over 50 degrees from the middle, so that a plane would stretch the mesh too far.
spans_globe <- function(points) {
  if (!points$longlat) return(FALSE)
  xyz <- on_sphere(points$xy) / earth_radius_km
  centre <- colMeans(xyz)
  min(xyz %*% centre) <= cospi(50 / 180) * sqrt(sum(centre^2)) + 1e-9
}

# The factor of a grouped field costs about the cube of its vertices for each group.
vertex_budget <- function(sites, groups, replicates) {
  affordable <- if (groups > 1) 1000 / groups^0.45 else 2500
  max(min(max(8 * sites, 600), affordable, 2e5 / replicates / groups), 120)
}

# `covered` holds the sites and the domain. The result carries its `max.edge`.
automatic_mesh <- function(sites, covered, diameter, edge, budget) {
  if (ncol(sites$xy) == 1L) return(automatic_knots(range(covered$xy), edge %||% (diameter / min(budget, 500))))
  if (spans_globe(covered)) {
    # A globe with one cut has 12 vertices, and edges of up to 1.32 radii once they are cut and raised to the sphere.
    cuts <- if (is.null(edge)) round(sqrt(budget / 5)) else ceiling(1.32 * earth_radius_km / edge)
    if (cuts > 400) abort("limit", "`max.edge` is too small for a mesh of the globe. It is in kilometres.")
    return(replace(globe_mesh(cuts), "max.edge", 1.32 * earth_radius_km / cuts))
  }
  xy <- planar_coordinates(covered)
  inner <- convex_ring(xy, fine_margin * diameter, 16L)
  # The mesher's lattice has 1.8 vertices in the square of an edge, and the sites add some.
  edge <- edge %||% sqrt(2.4 * ring_area(inner$loc) / budget)
  box <- covered
  box$xy <- as.matrix(expand.grid(lapply(1:2, function(j) range(covered$xy[, j]))))
  # Across the date line, the box of the degrees goes round the globe.
  corners <- if (!covered$longlat || diff(range(covered$xy[, 1L])) < 180) planar_coordinates(box, covered)
  outer <- convex_ring(rbind(xy, corners), coarse_margin * diameter, 16L)
  coarse <- max(edge, diameter / if (budget < 400) 3 else 5)
  cutoff <- min(edge * if (nrow(sites$xy) > budget / 3) 0.6 else 0.35, diameter / 10)
  mesh <- triangulate_zones(
    planar_coordinates(sites, covered), list(inner = inner, outer = outer), c(edge, coarse), 21, cutoff, sites$crs
  )
  if (sites$longlat) mesh[c("centre", "crs")] <- list(middle_degrees(covered$xy), NULL)
  replace(mesh, "max.edge", edge)
}

middle_degrees <- function(xy) mesh_degrees(list(manifold = "S2", loc = t(colMeans(on_sphere(xy)))))

# Even knots over the data, and steps that grow by a tenth for twice as far again on either side.
automatic_knots <- function(ends, edge) {
  steps <- ceiling(diff(ends) / edge)
  if (steps > 1e6) abort("limit", "`max.edge` would give over a million knots. It is in the units of the index.")
  beyond <- cumsum(diff(ends) / steps * 1.1^(1:200))
  beyond <- beyond[seq_len(sum(beyond < 2 * diff(ends)) + 1L)]
  mesh <- inla.mesh.1d(c(ends[1L] - beyond, seq(ends[1L], ends[2L], length.out = steps + 1L), ends[2L] + beyond))
  replace(mesh, "max.edge", edge)
}

# The same triangles on the Earth, in kilometres.
earth_mesh <- function(mesh) replace(mesh, c("manifold", "loc"), list("S2", on_sphere(mesh_degrees(mesh))))

# The median, over the sites, of the longest edge of the element that holds each.
longest_edge <- function(mesh, sites, name) {
  # This refuses sites outside the mesh.
  site_basis(mesh, sites, name)
  xy <- sites$points$xy
  if (mesh_dimension(mesh) == 1L) return(stats::median(diff(mesh$loc)[findInterval(xy, mesh$loc, all.inside = TRUE)]))
  edges <- triangle_edges(mesh$graph$tv[locate_points(mesh, mesh_points(mesh, xy))$t, , drop = FALSE])
  loc <- if (sites$points$longlat) earth_mesh(mesh)$loc else mesh$loc
  spans <- matrix(sqrt(rowSums((loc[edges[, 1L], ] - loc[edges[, 2L], ])^2)), ncol = 3L)
  stats::median(pmax(spans[, 1L], spans[, 2L], spans[, 3L]))
}

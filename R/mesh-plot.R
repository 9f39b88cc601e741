#' Draw or print a mesh
#'
#' Draws the edges of a mesh, with its boundaries in bold, in base graphics. A sphere is drawn by longitude and
#' latitude.
#'
#' @param x A mesh from [inla.mesh.2d()] or fmesher; for `lines()`, an [inla.mesh.segment()].
#' @param add `TRUE` to draw over the current plot.
#' @param edge.color A colour for the edges.
#' @param draw.segments,draw.vertices `TRUE` or `FALSE`: whether to draw the boundaries, and the vertices.
#' @param asp A number: the ratio of the axes' scales.
#' @param ... Arguments of [plot.default()], such as `main` and `xlim`; for `lines()`, of [segments()].
#' @return `x`, invisibly.
#' @examples
#' sites <- cbind(runif(30), runif(30))
#' hull <- inla.nonconvex.hull(sites)
#' plot(inla.mesh.2d(boundary = hull, max.edge = c(0.1, 0.3)), main = "Two zones")
#' lines(hull, col = "red")
#' @method plot inla.mesh
#' @export
plot.inla.mesh <- function(x, add = FALSE, edge.color = "grey60", draw.segments = TRUE, draw.vertices = FALSE, asp = 1,
                           ...) {
  for (name in c("add", "draw.segments", "draw.vertices")) check_flag(get(name), name)
  round <- x$manifold == "S2"
  xy <- if (round) mesh_degrees(x) else x$loc[, 1:2]
  draw <- function(idx, ...) {
    if (round) idx <- idx[abs(xy[idx[, 1L], 1L] - xy[idx[, 2L], 1L]) < 180, , drop = FALSE]
    lines.inla.mesh.segment(list(loc = xy, idx = idx), ...)
  }
  if (!add) {
    blank <- list(x = xy, type = "n", asp = asp, axes = FALSE, xlab = "", ylab = "")
    do.call(graphics::plot.default, utils::modifyList(blank, list(...)))
  }
  edges <- triangle_edges(x$graph$tv)
  draw(unique(cbind(pmin(edges[, 1L], edges[, 2L]), pmax(edges[, 1L], edges[, 2L]))), col = edge.color, lwd = 0.6)
  if (draw.segments) {
    draw(x$segm$int$idx, col = chart_colours[1L], lwd = 2)
    draw(x$segm$bnd$idx, lwd = 2)
  }
  if (draw.vertices) graphics::points(xy, pch = 20L, cex = 0.6)
  invisible(x)
}

#' @rdname plot.inla.mesh
#' @method lines inla.mesh.segment
#' @importFrom graphics lines
#' @export
lines.inla.mesh.segment <- function(x, ...) {
  if (is.null(x$loc)) abort("argument", "`x` has no coordinates of its own. Plot its mesh.")
  at <- function(end, axis) x$loc[x$idx[, end], axis]
  if (length(x$idx)) graphics::segments(at(1L, 1L), at(1L, 2L), at(2L, 1L), at(2L, 2L), ...)
  invisible(x)
}

#' @rdname plot.inla.mesh
#' @method print inla.mesh
#' @export
print.inla.mesh <- function(x, ...) {
  edges <- triangle_edges(x$graph$tv)
  spans <- signif(range(sqrt(rowSums((x$loc[edges[, 1L], ] - x$loc[edges[, 2L], ])^2))), 3L)
  cat(
    "A mesh ", if (x$manifold == "S2") "on a sphere" else "in a plane", ": ", x$n, " vertices, ", nrow(x$graph$tv),
    " triangles, edges from ", spans[1L], " to ", spans[2L], ".\n",
    sep = ""
  )
  invisible(x)
}

# The longitude and latitude of the vertices, for a mesh on a sphere or one made for degrees.
mesh_degrees <- function(mesh) {
  loc <- mesh$loc
  if (!is.null(mesh$centre)) return(pattern_places(loc[, 1:2], list(xy = mesh$centre, longlat = TRUE)))
  if (mesh$manifold == "R2") return(loc[, 1:2])
  cbind(atan2(loc[, 2L], loc[, 1L]), atan2(loc[, 3L], sqrt(loc[, 1L]^2 + loc[, 2L]^2))) * 180 / pi
}

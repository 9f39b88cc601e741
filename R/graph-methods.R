#' Look at a graph
#'
#' `print()` and `summary()` report a graph's size, components and islands, which is where a faulty map usually shows.
#' `plot()` draws it.
#'
#' @param x,object A graph from [lagom_graph()]; for the last `print()` method, its summary.
#' @param y Where to draw the areas: a numeric matrix or data frame with two columns, or `sf` geometries, with one row
#'   for each area in the graph's order. By default the layout comes from the links.
#' @param labels `TRUE` or `FALSE`: write each area's name or number?
#' @param ... For `plot()`, graphical parameters for the areas' points and the title. Otherwise unused.
#' @return `summary()` returns a list with the numbers of areas (`n`), components (`ncc`) and linked pairs (`edges`), a
#'   table of the numbers of neighbours (`nnbs`), the components' `sizes` and the `islands`. `plot()` returns the
#'   coordinates, invisibly.
#' @examples
#' graph <- lagom_graph(data.frame(from = c(1, 1, 2, 3), to = c(2, 3, 3, 4)), n = 5)
#' summary(graph)
#' plot(graph)
#' @export
plot.lagom_graph <- function(x, y = NULL, labels = x$n <= 60L, ...) {
  check_flag(labels, "labels")
  outlines <- if (inherits(y, c("sf", "sfc"))) {
    require_package("sf", "Drawing a graph on a map")
    sf::st_set_crs(sf::st_geometry(y), NA)
  }
  if (!is.null(outlines)) y <- sf::st_coordinates(sf::st_centroid(outlines))[, 1:2, drop = FALSE]
  if (is.data.frame(y)) y <- as.matrix(y)
  if (is.null(y)) y <- graph_layout(x)
  if (!is.numeric(y) || !identical(dim(y), c(x$n, 2L)) || !all(is.finite(y))) {
    abort("argument", "`y` must give two finite coordinates, or a geometry, for each of the ", x$n, " areas.")
  }
  frame <- if (is.null(outlines)) y else matrix(sf::st_bbox(outlines), 2L, byrow = TRUE)
  style <- list(pch = 19, cex = min(1, 8 / sqrt(x$n)), asp = 1, axes = FALSE, xlab = "", ylab = "")
  style <- c(style, list(xlim = range(frame[, 1L]), ylim = range(frame[, 2L])))
  links <- graph_links(x)
  from <- links$from[links$from < links$to]
  to <- links$to[links$from < links$to]
  behind <- function() {
    if (!is.null(outlines)) plot(outlines, border = "grey85", add = TRUE)
    graphics::segments(y[from, 1L], y[from, 2L], y[to, 1L], y[to, 2L], col = "grey50")
  }
  do.call(plot, c(list(y, panel.first = as.call(list(behind))), utils::modifyList(style, list(...))))
  if (labels) graphics::text(y, labels = graph_labels(x), pos = 3L, cex = 0.7, xpd = NA)
  invisible(y)
}

#' @rdname plot.lagom_graph
#' @method print lagom_graph
#' @export
print.lagom_graph <- function(x, ...) {
  cat(describe_graph(summary.lagom_graph(x)), sep = "\n")
  if (!is.null(x$names)) cat("Names: ", enumerate(x$names), "\n", sep = "")
  invisible(x)
}

#' @rdname plot.lagom_graph
#' @method summary lagom_graph
#' @export
summary.lagom_graph <- function(object, ...) {
  structure(
    list(
      n = object$n, ncc = object$cc$n, nnbs = table(object$nnbs), edges = sum(object$nnbs) %/% 2L,
      sizes = lengths(object$cc$nodes), islands = graph_labels(object)[object$nnbs == 0L]
    ),
    class = "summary.lagom_graph"
  )
}

#' @rdname plot.lagom_graph
#' @method print summary.lagom_graph
#' @export
print.summary.lagom_graph <- function(x, ...) {
  cat(describe_graph(x), "Areas by number of neighbours:", sep = "\n")
  print(c(x$nnbs))
  invisible(x)
}

graph_labels <- function(graph) if (is.null(graph$names)) seq_len(graph$n) else graph$names

describe_graph <- function(x) {
  count <- function(n, noun) paste0(n, " ", noun, if (n != 1L) "s")
  c(
    paste0("Graph of ", count(x$n, "area"), " with ", count(x$edges, "link"), " in ", count(x$ncc, "component")),
    if (x$ncc > 1L) paste("Component sizes:", enumerate(sort(x$sizes, decreasing = TRUE))),
    if (length(x$islands)) paste("Islands:", enumerate(x$islands))
  )
}

# Lays out each component alone, then packs them in rows, largest first.
graph_layout <- function(graph) {
  xy <- matrix(0, graph$n, 2L)
  corner <- c(0, 0)
  height <- 0
  for (nodes in graph$cc$nodes[order(-lengths(graph$cc$nodes))]) {
    part <- if (length(nodes) < 3L) cbind(seq_along(nodes), 0) else component_layout(graph, nodes)
    part <- sweep(part, 2L, apply(part, 2L, min))
    if (corner[1L] > 2 * sqrt(graph$n)) {
      corner <- c(0, corner[2L] + height + 1)
      height <- 0
    }
    xy[nodes, ] <- sweep(part, 2L, corner, "+")
    corner[1L] <- corner[1L] + max(part[, 1L]) + 1
    height <- max(height, part[, 2L])
  }
  xy
}

# Scaling of the path lengths to a few far-apart areas (pivot MDS), so that the cost is linear in the map's size.
component_layout <- function(graph, nodes) {
  steps <- matrix(0, length(nodes), min(length(nodes), 30L))
  nearest <- rep(Inf, length(nodes))
  for (k in seq_len(ncol(steps))) {
    distance <- rep(NA_real_, graph$n)
    front <- nodes[which.max(nearest)]
    step <- 0
    while (length(front)) {
      distance[front] <- step
      step <- step + 1
      front <- unique(unlist(graph$nbs[front]))
      front <- front[is.na(distance[front])]
    }
    steps[, k] <- distance[nodes]
    nearest <- pmin(nearest, steps[, k])
  }
  axes <- svd(scale(steps^2 - rowMeans(steps^2), scale = FALSE), nu = 2L, nv = 0L)
  xy <- sweep(axes$u, 2L, sqrt(axes$d[1:2]), "*")
  xy * max(steps) / diff(range(xy[, 1L]))
}

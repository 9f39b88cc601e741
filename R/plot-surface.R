# Maps of values at points or on a grid, as data, and how both graphics engines draw them.

# `values` is a named list, or a data frame, with one number for each of the `points` (see read_points()); each is a
# panel. Points that fill a regular grid are drawn as cells. With `shared`, the panels have one scale of colour, which
# `scale` (its `breaks` and `colours`, and any `labels` of classes) may fix. `sites` is a matrix of places to mark, and
# `outline` one of a path, with rows of NA between its pieces.
new_surface <- function(points, values, shared = FALSE, scale = NULL, sites = NULL, outline = NULL) {
  xy <- points$xy
  if (ncol(xy) != 2L) abort("unsupported", "A map needs two coordinates.")
  if (!any(is.finite(unlist(values)))) abort("argument", "There is nothing to map: every value is missing.")
  panels <- lapply(values, function(value) {
    own <- scale %||% surface_scale(if (shared) unlist(values) else value)
    c(own, list(colour = own$colours[findInterval(value, own$breaks) + 1L]))
  })
  data <- data.frame(
    panel = factor(rep(names(values), each = nrow(xy)), names(values)), x = xy[, 1L], y = xy[, 2L],
    value = unlist(values, use.names = FALSE), colour = unlist(lapply(panels, `[[`, "colour"), use.names = FALSE)
  )
  stretch <- if (isTRUE(points$longlat)) 1 / cospi(mean(range(xy[, 2L])) / 180) else 1
  cell <- grid_cell(xy)
  corners <- lapply(c(-0.5, 0.5), function(side) sweep(xy, 2L, side * (cell %||% 0)))
  limits <- apply(do.call(rbind, c(corners, list(sites, outline))), 2L, range, na.rm = TRUE)
  list(
    data = data[!is.na(data$value), ], scales = lapply(panels, function(own) own[names(own) != "colour"]), cell = cell,
    sites = sites, outline = outline, stretch = stretch, limits = limits
  )
}

surface_scale <- function(values) {
  values <- values[is.finite(values)]
  plain_scale(if (length(values)) values else 0)
}

# The width and height of a cell, if the points fill much of a regular grid.
grid_cell <- function(xy) {
  gaps <- lapply(1:2, function(j) diff(sort(unique(signif(xy[, j], 10L)))))
  if (min(lengths(gaps)) < 2L || nrow(xy) < 0.2 * prod(lengths(gaps) + 1L)) return(NULL)
  even <- vapply(gaps, function(gap) all(abs(gap / min(gap) - round(gap / min(gap))) < 0.02), NA)
  if (all(even)) vapply(gaps, min, 0)
}

# About `count` points on a regular grid over the bounding box of `points`, which they are then read like.
covering_grid <- function(points, count = 2500L) {
  box <- apply(points$xy, 2L, range)
  spans <- pmax(box[2L, ] - box[1L, ], 1e-3 * max(box[2L, ] - box[1L, ]), 1e-12)
  sizes <- pmax(round(spans / (prod(spans) / count)^(1 / length(spans))), 2L)
  axes <- lapply(seq_along(spans), function(j) seq(box[1L, j], box[1L, j] + spans[j], length.out = sizes[j]))
  replace(points, "xy", list(`dimnames<-`(as.matrix(expand.grid(axes)), list(NULL, colnames(points$xy)))))
}

# The rectangles and labels of a panel's key, to the right of its map.
surface_key <- function(figure, panel) {
  scale <- figure$scales[[panel]]
  box <- unname(figure$limits)
  width <- max(diff(box[, 1L]), 0.5 * figure$stretch * diff(box[, 2L]))
  edges <- seq(box[1L, 2L], box[2L, 2L], length.out = length(scale$colours) + 1L)
  data.frame(
    panel = factor(panel, levels(figure$data$panel)), left = box[2L, 1L] + 0.04 * width,
    right = box[2L, 1L] + 0.08 * width, end = box[2L, 1L] + 0.24 * width, bottom = edges[-length(edges)],
    top = edges[-1L], colour = scale$colours, label = paste0(" ", scale$labels %||% c(axis_labels(scale$breaks), "")),
    at = edges[-1L] - if (is.null(scale$labels)) 0 else diff(edges) / 2
  )
}

surface_aspect <- function(figure) figure$stretch * diff(figure$limits[, 2L]) / (1.24 * diff(figure$limits[, 1L]))

base_surface <- function(figure) {
  old <- graphics::par(no.readonly = TRUE)
  on.exit(graphics::par(old))
  panels <- split(figure$data, figure$data$panel)
  graphics::par(mfrow = panel_grid(length(panels), surface_aspect(figure)), mar = c(0.4, 0.4, 1.6, 0.4), cex = 0.8)
  for (name in names(panels)) {
    own <- panels[[name]]
    key <- surface_key(figure, name)
    graphics::plot.new()
    graphics::plot.window(c(figure$limits[1L, 1L], key$end[1L]), figure$limits[, 2L], asp = figure$stretch)
    if (is.null(figure$cell)) {
      graphics::points(own$x, own$y, pch = 16L, col = own$colour, cex = 1.3)
    } else {
      dx <- figure$cell[1L] / 2
      dy <- figure$cell[2L] / 2
      graphics::rect(own$x - dx, own$y - dy, own$x + dx, own$y + dy, col = own$colour, border = NA)
    }
    if (length(figure$outline)) graphics::lines(figure$outline, col = "grey30")
    if (length(figure$sites)) graphics::points(figure$sites, pch = 21L, bg = "white", cex = 0.6)
    graphics::rect(key$left, key$bottom, key$right, key$top, col = key$colour, border = NA)
    graphics::text(key$right, key$at, key$label, adj = 0, xpd = NA)
    graphics::title(name, font.main = 1L, cex.main = 1.1)
  }
}

# The key is drawn by hand, since ggplot2 gives all panels one scale.
ggplot_surface <- function(figure) {
  keys <- do.call(rbind, lapply(names(figure$scales), surface_key, figure = figure))
  places <- function(xy) data.frame(x = xy[, 1L], y = xy[, 2L])
  at <- columns_aes(x = "x", y = "y")
  boxes <- columns_aes(xmin = "left", xmax = "right", ymin = "bottom", ymax = "top", fill = "colour")
  ggplot2::ggplot(figure$data) + list(
    if (is.null(figure$cell)) {
      ggplot2::geom_point(columns_aes(x = "x", y = "y", colour = "colour"), size = 2)
    } else {
      cells <- columns_aes(x = "x", y = "y", fill = "colour")
      ggplot2::geom_tile(cells, width = figure$cell[1L], height = figure$cell[2L])
    },
    if (length(figure$outline)) ggplot2::geom_path(at, places(figure$outline), colour = "grey30", na.rm = TRUE),
    if (length(figure$sites)) ggplot2::geom_point(at, places(figure$sites), shape = 21L, fill = "white", size = 0.9),
    ggplot2::geom_rect(boxes, keys),
    ggplot2::geom_text(columns_aes(x = "right", y = "at", label = "label"), keys, hjust = 0, size = 2.8),
    ggplot2::expand_limits(x = keys$end[1L]),
    ggplot2::scale_fill_identity(),
    ggplot2::scale_colour_identity(),
    ggplot2::facet_wrap("panel", ncol = panel_grid(length(figure$scales), surface_aspect(figure))[2L]),
    ggplot2::coord_fixed(figure$stretch, clip = "off"),
    ggplot2::theme_void(),
    ggplot2::theme(strip.text = ggplot2::element_text(size = 10, margin = ggplot2::margin(2, 0, 2, 0)))
  )
}

# Draws charts and maps with base graphics.

# Rows and columns for panels of this height-to-width ratio, so that they are as large as the device allows.
panel_grid <- function(count, aspect = 0.75) {
  device <- grDevices::dev.size()
  columns <- seq_len(count)
  rows <- ceiling(count / columns)
  best <- which.max(pmin(device[1L] / columns, device[2L] / rows / aspect))
  c(rows[best], ceiling(count / rows[best]))
}

# Draws over the whole page, margins included.
page_legend <- function(where, ...) {
  graphics::par(fig = c(0, 1, 0, 1), oma = rep(0, 4L), mar = rep(0, 4L), new = TRUE, cex = 0.85)
  graphics::plot.new()
  graphics::legend(where, ..., bty = "n")
}

base_chart <- function(figure) {
  old <- graphics::par(no.readonly = TRUE)
  on.exit(graphics::par(old))
  panels <- split(figure$data, figure$data$panel)
  keyed <- length(figure$colours) > 1L
  # More would leave no room inside their margins.
  for (page in split(panels, (seq_along(panels) - 1L) %/% 16L)) {
    graphics::par(
      mfrow = panel_grid(length(page)), mar = c(1 + label_lines(figure), 3.2, 2.4, 0.8), mgp = c(2, 0.5, 0),
      tcl = -0.25, las = 1L,
      oma = c(1.3 * length(figure$xlab) + 1.8 * keyed, 1.3 * length(figure$ylab), 0, 0), cex = 0.8
    )
    for (panel in page) base_panel(panel, figure)
    if (length(figure$xlab)) graphics::mtext(figure$xlab, 1L, outer = TRUE, cex = 0.85)
    if (length(figure$ylab)) graphics::mtext(figure$ylab, 2L, outer = TRUE, cex = 0.85, las = 0L)
    if (keyed) page_legend("bottom", legend = names(figure$colours), col = figure$colours, lwd = 2, horiz = TRUE)
  }
}

label_lines <- function(figure) max(lengths(strsplit(as.character(figure$axis$labels), "\n", fixed = TRUE)), 1L)

base_panel <- function(panel, figure) {
  extent <- if (figure$shared) figure$data else panel
  graphics::plot.new()
  graphics::plot.window(
    range(extent$x, extent$x - extent$width / 2, extent$x + extent$width / 2, finite = TRUE),
    range(extent[c("y", "lower", "upper")], finite = TRUE),
    log = if (figure$log) "y" else ""
  )
  labels <- figure$axis$labels %||% TRUE
  graphics::axis(1L, at = figure$axis$at, labels = labels, col = "grey60", padj = 0.8 * (label_lines(figure) > 1L))
  graphics::axis(2L, graphics::axTicks(2L), axis_labels(graphics::axTicks(2L)), col = "grey60")
  graphics::box(col = "grey60")
  graphics::title(wrap_titles(panel$panel[1L]), font.main = 1L, cex.main = 1, line = 0.5)
  for (part in split(panel, list(panel$series, factor(panel$kind, mark_kinds)), drop = TRUE)) {
    colour <- if (nzchar(part$series[1L])) figure$colours[part$series[1L]] else "grey50"
    pale <- grDevices::adjustcolor(colour, 0.25)
    switch(part$kind[1L],
      band = graphics::polygon(c(part$x, rev(part$x)), c(part$lower, rev(part$upper)), col = pale, border = NA),
      bar = graphics::rect(part$x - part$width / 2, 0, part$x + part$width / 2, part$upper, col = pale, border = NA),
      level = graphics::abline(h = part$y, lty = 3L, col = "grey40"),
      range = graphics::segments(part$x, part$lower, part$x, part$upper, col = pale, lwd = 1.5),
      line = graphics::lines(part$x, part$y, col = colour, lwd = if (nrow(part) > 200L) 0.6 else 1.6),
      point = graphics::points(part$x, part$y, col = colour, pch = 16L, cex = 0.6),
      rule = graphics::abline(v = part$x, col = colour, lwd = 2)
    )
  }
}

base_map <- function(figure) {
  old <- graphics::par(no.readonly = TRUE)
  on.exit(graphics::par(old))
  panels <- split(figure$data, figure$data$panel)
  colours <- c(rev(figure$colours), if (anyNA(figure$data$class)) c(`No data` = no_data_colour))
  key <- max(graphics::strwidth(c(names(colours), figure$title), "inches", cex = 0.85)) + 0.5
  graphics::par(mfrow = panel_grid(length(panels), figure$aspect), mar = c(0.2, 0.2, 1.4, 0.2), omi = c(0, 0, 0, key))
  graphics::par(cex = 0.8)
  for (panel in panels) {
    fill <- replace(figure$colours[panel$class], is.na(panel$class), no_data_colour)
    plot(figure$polygons[panel$polygon], col = fill, border = figure$border, lwd = 0.3)
    graphics::title(as.character(panel$panel[1L]), font.main = 1L, cex.main = 1.1)
  }
  page_legend("right", legend = names(colours), fill = colours, border = "grey60", title = figure$title, title.adj = 0)
}

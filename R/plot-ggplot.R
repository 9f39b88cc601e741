# Draws charts and maps with ggplot2.

# aes() from columns given as text, since bare names look like undefined variables to R CMD check.
columns_aes <- function(...) do.call(ggplot2::aes, lapply(list(...), str2lang))

ggplot_chart <- function(figure) {
  layer <- function(kind) {
    rows <- figure$data[figure$data$kind == kind, ]
    dense <- nrow(rows) > 200L * nrow(unique(rows[c("panel", "series")]))
    area <- columns_aes(x = "x", ymin = "lower", ymax = "upper", fill = "series")
    path <- columns_aes(x = "x", y = "y", colour = "series")
    bars <- columns_aes(xmin = "x - width / 2", xmax = "x + width / 2", ymin = "lower", ymax = "upper", fill = "series")
    ranges <- columns_aes(x = "x", ymin = "lower", ymax = "upper", colour = "series")
    switch(kind,
      band = ggplot2::geom_ribbon(area, rows, alpha = 0.25),
      bar = ggplot2::geom_rect(bars, rows, alpha = 0.25),
      level = ggplot2::geom_hline(columns_aes(yintercept = "y"), rows, linetype = 3L, colour = "grey40"),
      range = ggplot2::geom_linerange(ranges, rows, alpha = 0.25, show.legend = FALSE),
      line = ggplot2::geom_line(path, rows, linewidth = if (dense) 0.2 else 0.6),
      point = ggplot2::geom_point(path, rows, size = 0.7),
      rule = ggplot2::geom_vline(columns_aes(xintercept = "x", colour = "series"), rows, key_glyph = "path")
    )
  }
  titled <- any(nzchar(levels(figure$data$panel)))
  columns <- panel_grid(nlevels(figure$data$panel))[2L]
  scales <- if (figure$shared) "fixed" else "free"
  ggplot2::ggplot(figure$data) + lapply(intersect(mark_kinds, figure$data$kind), layer) + list(
    if (titled) ggplot2::facet_wrap("panel", NULL, columns, scales, labeller = ggplot2::as_labeller(wrap_titles)),
    if (figure$log) ggplot2::scale_y_log10(labels = axis_labels),
    ggplot2::scale_x_continuous(
      breaks = figure$axis$at %||% function(limits) pretty(limits, 3L), labels = figure$axis$labels %||% axis_labels
    ),
    ggplot2::scale_colour_manual(values = figure$colours, breaks = names(figure$colours), name = NULL),
    ggplot2::scale_fill_manual(values = figure$colours, guide = "none"),
    ggplot2::guides(x = ggplot2::guide_axis(check.overlap = TRUE)),
    ggplot2::labs(x = figure$xlab, y = figure$ylab),
    ggplot2::theme_minimal(),
    ggplot2::theme(
      legend.position = if (length(figure$colours) > 1L) "bottom" else "none",
      panel.grid.minor = ggplot2::element_blank(), panel.spacing = ggplot2::unit(1, "lines")
    )
  )
}

ggplot_map <- function(figure) {
  data <- sf::st_sf(figure$data, geometry = figure$polygons[figure$data$polygon])
  ggplot2::ggplot(data) + list(
    ggplot2::geom_sf(columns_aes(fill = "class"), colour = figure$border, linewidth = 0.1, show.legend = TRUE),
    ggplot2::facet_wrap("panel", ncol = panel_grid(nlevels(data$panel), figure$aspect)[2L]),
    ggplot2::scale_fill_manual(
      values = figure$colours, name = figure$title, na.value = no_data_colour,
      limits = c(if (anyNA(data$class)) NA, names(figure$colours)),
      labels = function(classes) replace(classes, is.na(classes), "No data"),
      guide = ggplot2::guide_legend(reverse = TRUE)
    ),
    ggplot2::coord_sf(datum = NA),
    ggplot2::theme_void(),
    ggplot2::theme(
      strip.text = ggplot2::element_text(size = 10, margin = ggplot2::margin(2, 0, 2, 0)),
      plot.margin = ggplot2::margin(4, 8, 4, 4)
    )
  )
}

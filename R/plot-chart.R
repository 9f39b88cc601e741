# Charts as data, so that both graphics engines draw the same picture.

# Okabe and Ito's colours, which stay distinct under colour blindness.
chart_colours <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

# In the order in which they are drawn. A band, bar or range spans `lower` to `upper`; a rule is vertical, at `x`, and a
# level horizontal, at `y`.
mark_kinds <- c("band", "bar", "level", "range", "line", "point", "rule")

marks <- function(panel, kind, series, x = NA, y = NA, lower = NA, upper = NA, width = NA) {
  numbers <- lapply(list(x = x, y = y, lower = lower, upper = upper, width = width), as.double)
  data.frame(panel = panel, kind = kind, series = series, numbers)
}

# `parts` is a list of marks, or of such lists. With `shared`, all panels have the same axes. `axis` gives the `at` and
# `labels` of the x axis, where its numbers would not do; `log` concerns the y axis. The series in `first` take the
# first colours.
new_chart <- function(parts, xlab = NULL, ylab = NULL, shared = FALSE, axis = NULL, log = FALSE, first = NULL) {
  stack <- function(part) if (is.data.frame(part)) part else do.call(rbind, lapply(unname(part), stack))
  data <- stack(parts)
  if (!NROW(data)) abort("argument", "The fit has nothing of that kind to plot.")
  data$panel <- factor(data$panel, unique(data$panel))
  # Marks without a series take the first colour if they are alone, and are grey beside others.
  if (!any(nzchar(data$series))) data$series <- " "
  series <- intersect(c(first, data$series), setdiff(data$series, ""))
  colours <- stats::setNames(rep_len(chart_colours, length(series)), series)
  list(data = data, colours = colours, xlab = xlab, ylab = ylab, shared = shared, axis = axis, log = log)
}

# Long titles would be cut off at the edge of their panel.
wrap_titles <- function(titles, width = 30L) {
  vapply(as.character(titles), function(title) paste(strwrap(title, width), collapse = "\n"), "", USE.NAMES = FALSE)
}

choose_parts <- function(which, choices) {
  if (!is.character(which) || !length(which)) abort("argument", "`which` must be text, such as \"hyperpar\".")
  vapply(which, match_choice, "", choices, "which")
}

# A log axis would otherwise read 1e-02, 1e+00.
axis_labels <- function(at) format(at, trim = TRUE, drop0trailing = TRUE, scientific = 3L)

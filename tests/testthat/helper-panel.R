# Six areas on a 3 x 2 grid over six years, with a graph that names them.
panel_areas <- c("01", "02", "03", "10", "11", "12")

panel_graph <- function(names = panel_areas) {
  lagom_graph(data.frame(from = c(1, 2, 4, 5, 1, 2, 3), to = c(2, 3, 5, 6, 4, 5, 6)), names = names)
}

panel_map <- function() {
  frame <- sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 3, ymax = 2))
  sf::st_sf(area = panel_areas, geometry = sf::st_make_grid(frame, n = c(3, 2)))
}

panel_counts <- function() {
  counts <- expand.grid(area = panel_areas, year = 2001:2006, stringsAsFactors = FALSE, KEEP.OUT.ATTRS = FALSE)
  counts$expected <- rep(c(40, 60, 80), 12)
  log_risk <- c(-0.5, -0.2, 0, 0.1, 0.2, 0.5) + 0.08 * (counts$year - 2003.5) + 0.2 * sin(1:36)
  counts$deaths <- round(counts$expected * exp(log_risk))
  counts
}

fit_panel <- function(data = panel_counts(), graph = panel_graph(), ...) {
  wide <- list(prec = list(prior = "pc.prec", param = c(1, 0.01))) # nolint: object_usage_linter.
  formula <- deaths ~ f(area, model = "car", hyper = wide) + f(year, model = "rw1", hyper = wide) +
    st(area, year, type = "IV", hyper = wide)
  lagom(formula, family = "poisson", E = data$expected, data = data, graph = graph, ...)
}

panel_risks <- function(...) fit_panel(...)$summary.fitted.values$mean

# Starts a new R process that sees the same libraries.
start_r <- function(code) {
  script <- tempfile(fileext = ".R")
  writeLines(c(paste0(".libPaths(", deparse1(.libPaths()), ")"), "library(lagom)", deparse(code)), script)
  processx::process$new(file.path(R.home("bin"), "Rscript"), script, stdout = "|", stderr = "2>&1")
}

run_r <- function(code, seconds = 120) {
  process <- start_r(code)
  on.exit(process$kill_tree())
  process$wait(1000 * seconds)
  if (process$is_alive()) stop("The R process did not end.")
  output <- process$read_all_output_lines()
  if (process$get_exit_status() != 0L) stop(paste(output, collapse = "\n"))
  output
}

# What the benchmarks share: arguments, data, fresh processes and tables.

suppressMessages({
  library(Matrix)
  library(lagom)
})
options(width = 160L)

# Arguments are written name=value, with commas between several values. `data=` with no value simulates.
read_settings <- function(...) {
  settings <- list(data = if (dir.exists("../shared/data")) "../shared/data" else character(), ...)
  for (argument in commandArgs(trailingOnly = TRUE)) {
    name <- sub("=.*", "", argument)
    if (!grepl("=", argument) || !name %in% names(settings)) {
      stop("Write arguments as name=value, with a name among: ", toString(names(settings)), call. = FALSE)
    }
    value <- strsplit(sub("^[^=]*=", "", argument), ",")[[1L]]
    settings[[name]] <- if (is.numeric(settings[[name]])) as.numeric(value) else value
  }
  settings
}

pc <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))

knorr_held <- function(type = "IV") {
  formula <- bquote(
    deaths ~ f(area, model = "car", hyper = .(pc)) + f(year, model = "rw1", hyper = .(pc)) +
      st(area, year, type = .(type), hyper = .(pc))
  )
  eval(formula, globalenv())
}

# A panel is `counts`, sorted by year and then area, and the adjacency matrix `map`.
fit_panel <- function(panel, type = "IV", control.compute = list(dic = TRUE, waic = TRUE), ...) {
  lagom(
    knorr_held(type), "poisson",
    data = panel$counts, E = panel$counts$expected, graph = panel$map, control.compute = control.compute, ...
  )
}

adjacency <- function(from, to, n) sparseMatrix(c(from, to), c(to, from), x = 1, dims = c(n, n))

# The data set `name` under `folder`, without its islands; or a simulated one of the same size.
load_panel <- function(folder, name) {
  if (!length(folder)) {
    sizes <- list(`spain-lung` = c(7906, 25, 0.6), `spain-breast` = c(50, 21, 80))[[name]]
    return(simulate_panel(sizes[1L], sizes[2L], sizes[3L]))
  }
  read <- function(file) utils::read.csv(list.files(file.path(folder, name), file, full.names = TRUE))
  if (!dir.exists(file.path(folder, name))) stop("There is no folder ", file.path(folder, name), call. = FALSE)
  counts <- read("^counts")
  edges <- read("^edges")
  panel <- list(
    counts = counts[order(counts$year, counts$area), ], map = adjacency(edges$from, edges$to, max(counts$area)),
    region = if (name == "spain-lung") read("^areas")$region, source = name
  )
  keep_areas(panel, which(rowSums(panel$map) > 0))
}

# A lattice with one random diagonal in each square has six neighbours for each area, as real maps do.
simulate_panel <- function(areas, years, typical) {
  set.seed(1)
  side <- ceiling(sqrt(areas))
  at <- seq_len(areas)
  inner <- at[at %% side != 0]
  flip <- stats::runif(length(inner)) < 0.5
  from <- c(inner, at, inner + flip)
  to <- c(inner + 1, at + side, inner + side + !flip)
  east <- (at - 1) %% side / side
  north <- (at - 1) %/% side / side
  counts <- expand.grid(area = at, year = seq_len(years))
  time <- counts$year / years
  counts$expected <- typical * exp(stats::rnorm(areas, sd = if (typical < 1) 1.5 else 0.8))
  wander <- apply(matrix(stats::rnorm(areas * years, sd = 0.015), years), 2L, cumsum)
  log_risk <- 0.2 * sin(7 * east) * cos(5 * north) + stats::rnorm(areas, sd = 0.08) + 0.1 * sin(4 * time) +
    0.15 * cos(6 * east + 4 * north + 3 * time) + c(t(wander))
  counts$deaths <- stats::rpois(nrow(counts), counts$expected * exp(log_risk))
  list(counts = counts, map = adjacency(from[to <= areas], to[to <= areas], areas), source = "simulated")
}

keep_areas <- function(panel, areas) {
  panel$counts <- panel$counts[panel$counts$area %in% areas, ]
  panel$counts$area <- match(panel$counts$area, areas)
  panel$map <- panel$map[areas, areas]
  panel$region <- panel$region[areas]
  panel
}

# A connected `share` of the map, grown from one area.
map_share <- function(panel, share) {
  n <- nrow(panel$map)
  steps <- lagom:::graph_steps(lagom_graph(panel$map), n %/% 2L)$steps
  keep_areas(panel, sort(order(steps)[seq_len(round(share * n))]))
}

# Fits in a new R process, so that its peak memory is the fit's own. Returns one row of a table.
measure_fit <- function(here, panel, ...) {
  file <- tempfile(fileext = ".rds")
  on.exit(unlink(file))
  saveRDS(list(panel, ...), file, compress = FALSE)
  code <- "a <- commandArgs(TRUE); source(a[1]); saveRDS(do.call(describe_run, readRDS(a[2])), a[2])"
  status <- system2(file.path(R.home("bin"), "Rscript"), shQuote(c("-e", code, file.path(here, "common.R"), file)))
  if (status != 0L) stop("The fit failed.", call. = FALSE)
  readRDS(file)
}

describe_run <- function(panel, type, threads) {
  seconds <- system.time(fit <- fit_panel(panel, type, num.threads = threads))[["elapsed"]]
  peak <- if (file.exists("/proc/self/status")) grep("^VmHWM", readLines("/proc/self/status"), value = TRUE) else NA
  system <- fit$diagnostics$system
  data.frame(
    type = type, areas = nrow(panel$map), cells = nrow(panel$counts), constraints = system$constraints,
    threads = threads, seconds = seconds, peak.GB = as.numeric(gsub("\\D", "", peak)) / 2^20,
    factor.Gflop = system$flops / 1e9, factor.GB = 8 * system$nonzeros / 2^30, converged = fit$diagnostics$converged,
    dic = sprintf("%.1f", fit$dic$dic)
  )
}

rms <- function(x) sqrt(mean(x^2))

show_table <- function(title, rows) {
  cat("\n", title, "\n", sep = "")
  print(if (is.data.frame(rows)) rows else do.call(rbind, rows), digits = 3L, row.names = FALSE)
}

# What a partitioned fit loses against the single fit of the same Type IV model.
#
#   Rscript inst/bench/partition.R [data=folder] [within=Galicia] [regions=4] [borders=0,1,2] [workers=1]
#
# `within` names autonomous communities; leave it empty for all of Spain. A simulated map has the size of Galicia
# or of Spain.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(within = "Galicia", regions = 4, borders = 0:2, workers = 1)
panel <- load_panel(settings$data, "spain-lung")
if (length(settings$within)) {
  stopifnot(is.null(panel$region) || all(settings$within %in% panel$region))
  chosen <- which(panel$region %in% settings$within)
  panel <- if (length(chosen)) keep_areas(panel, chosen) else simulate_panel(312, 25, 2)
}
if (settings$workers > 1) future::plan("multisession", workers = settings$workers)

seconds <- system.time(single <- fit_panel(panel, control.compute = list(dic = TRUE, waic = TRUE, cpo = TRUE)))
risk <- single$summary.fitted.values
scores <- function(fit) c(dic = fit$dic$dic, waic = fit$waic$waic, cpo = -2 * sum(log(fit$cpo$cpo), na.rm = TRUE))
is_high <- function(fit) lagom_exceedance(fit) > 0.9

rows <- lapply(settings$borders, function(border) {
  parts <- lagom_partition(
    knorr_held(), panel$counts,
    family = "poisson", E = expected, graph = panel$map, regions = settings$regions, border = border
  )
  gap <- (parts$summary.fitted.values$mean - risk$mean) / risk$sd
  region <- as.integer(parts$region[seq_len(nrow(panel$map))])
  links <- which(panel$map != 0, arr.ind = TRUE)
  at_cut <- panel$counts$area %in% links[region[links[, 1L]] != region[links[, 2L]], 1L]
  data.frame(
    border, seconds = parts$cpu.used[["Total"]], largest.part = max(parts$parts$areas + parts$parts$border),
    rms = rms(gap), at.cut = rms(gap[at_cut]), inside = rms(gap[!at_cut]), worst = max(abs(gap)),
    sd.ratio = stats::median(parts$summary.fitted.values$sd / risk$sd),
    changed.percent = 100 * mean(is_high(parts) != is_high(single)), t(scores(parts) - scores(single))
  )
})
cat(sprintf(
  "%s: %d areas in %d regions. The single fit takes %.1f s, with DIC %.1f and P(risk > 1) > 0.9 in %.1f%% of cells.\n",
  panel$source, nrow(panel$map), settings$regions, seconds[["elapsed"]], single$dic$dic, 100 * mean(is_high(single))
))
show_table("Differences from the single fit; those of risks are in its posterior standard deviations", rows)

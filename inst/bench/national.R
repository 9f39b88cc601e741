# How the time and memory of a Type IV fit grow with the map, and what a second thread gives.
#
#   Rscript inst/bench/national.R [data=folder] [shares=0.1,0.333,1] [threads=2] [single=1]
#
# `shares` of the map are fitted on `threads`, and those in `single` on one thread. Either list may be empty.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(shares = c(0.1, 1 / 3, 1), threads = 2, single = 1)
panel <- load_panel(settings$data, "spain-lung")

run <- function(share, threads) cbind(share, measure_fit(here, map_share(panel, share), "IV", threads))
runs <- do.call(rbind, c(lapply(settings$shares, run, settings$threads), lapply(settings$single, run, 1)))
show_table(paste("Type IV,", panel$source), runs)

several <- runs[seq_along(settings$shares), ]
if (nrow(several) > 1L) {
  sizes <- several[c("seconds", "factor.Gflop", "peak.GB", "factor.GB")]
  show_table("As multiples of the first", data.frame(share = several$share, lapply(sizes, function(x) x / x[1L])))
}
pairs <- merge(several, runs[length(settings$shares) + seq_along(settings$single), ], "areas")
if (nrow(pairs)) {
  speed <- data.frame(share = pairs$share.x, threads = pairs$threads.x, speed.up = pairs$seconds.y / pairs$seconds.x)
  show_table("Against one thread", speed)
}

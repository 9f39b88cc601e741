# A long panel: weekly influenza in the 140 districts of surveillance::fluBYBW, or a simulated panel of that size if
# the package is missing or with simulate=1.
#
#   Rscript inst/bench/panel.R [weeks=416] [types=II,IV] [threads=2] [simulate=0]

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(weeks = 416, types = c("II", "IV"), threads = 2, simulate = 0)

influenza <- function(weeks) {
  flu <- get(utils::data("fluBYBW", package = "surveillance", envir = environment()))
  cases <- flu@observed[seq_len(weeks), ]
  counts <- expand.grid(area = seq_len(ncol(cases)), year = seq_len(weeks))
  counts$deaths <- c(t(cases))
  counts$expected <- flu@populationFrac[1L, ] * mean(rowSums(cases))
  list(counts = counts, map = unname(flu@neighbourhood == 1) + 0, source = "fluBYBW")
}

real <- !settings$simulate && requireNamespace("surveillance", quietly = TRUE)
panel <- if (real) influenza(settings$weeks) else simulate_panel(140, settings$weeks, 0.2)
runs <- lapply(settings$types, function(type) measure_fit(here, panel, type, settings$threads))
show_table(paste0(panel$source, ", ", settings$weeks, " weeks"), runs)

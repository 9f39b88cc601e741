# Simulation-based calibration of every sampler, at a size that detects small errors.
#
#   Rscript inst/bench/calibration.R [data sets for each model and sampler, 1000]

library(lagom)
here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "calibration-models.R"))
count <- as.integer(c(commandArgs(trailingOnly = TRUE), 1000L)[1L])

set.seed(1)
runs <- rbind(
  expand.grid(model = c("type4", "bym2", "binary"), sampler = c("block", "nuts"), stringsAsFactors = FALSE),
  data.frame(model = "gaussian", sampler = "auto")
)
p_values <- Map(function(model, sampler) {
  ranks <- t(replicate(count, calibration_ranks(calibration_models[[model]], sampler, iter = 1000L, thin = 20L)))
  p <- calibration_p_values(ranks)
  inside <- mean(ranks > 0.05 & ranks < 0.95)
  cat(sprintf("%-9s %-6s least p %.3f; 90%% intervals cover %.1f%%\n", model, sampler, min(p), 100 * inside))
  p
}, runs$model, runs$sampler)
calibrated <- min(unlist(p_values)) > 0.01 / length(unlist(p_values))
cat(if (calibrated) "calibrated\n" else "NOT calibrated\n")
quit(status = as.integer(!calibrated))

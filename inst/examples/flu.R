# Influenza in the 140 districts of Bavaria and Baden-Wuerttemberg, 2001 to 2008: a Type IV model and its risk map.
# Usage: Rscript flu.R [folder for the map]

library(lagom)

folder <- c(commandArgs(trailingOnly = TRUE), ".")[1]
dir.create(folder, recursive = TRUE, showWarnings = FALSE)

suppressPackageStartupMessages(library(surveillance))
data(fluBYBW)
districts <- sf::st_as_sf(fluBYBW@map)

# Each winter's wave peaks after New Year, so calendar years keep the waves apart.
cases <- rowsum(observed(fluBYBW), year(fluBYBW))
flu <- expand.grid(year = as.integer(rownames(cases)), district = colnames(cases), stringsAsFactors = FALSE)
flu$cases <- c(cases)

# A risk of 1 is the whole region's rate over all years.
flu$expected <- population(fluBYBW)[1, flu$district] * sum(cases) / nrow(cases)

pc <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))
fit <- lagom(
  cases ~ f(district, model = "bym2") + f(year, model = "rw1", scale.model = TRUE, hyper = pc) +
    st(district, year, type = "IV", scale.model = TRUE, hyper = pc),
  family = "poisson", E = expected, data = flu, graph = neighbourhood(fluBYBW),
  control.compute = list(dic = TRUE, waic = TRUE)
)
print(summary(fit))

path <- file.path(folder, "flu-risk.png")
png(path, width = 1800, height = 1300, res = 150)
plot(fit, "risk", map = districts)
invisible(dev.off())
cat("The risk map is in", path, "\n")

# Lattice models and the calibration of a proxy: standard errors against the true spread, held-out scores, and times.
#
#   Rscript inst/bench/lattice.R [runs=200] [side=500] [checks=errors,subsampling,calibration,speed]

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(runs = 200, side = 500, checks = c("errors", "subsampling", "calibration", "speed"))

# nolint start: object_usage_linter. It does not see common.R.
# `runs` autologistic fields with no trend, each as a grid.
binary_fields <- function(side, weight, runs) {
  grid <- expand.grid(x = seq_len(side), y = seq_len(side))
  grid$z <- sample(c(-1, 1), side^2, replace = TRUE)
  fit <- lagom_lattice(z ~ 1, grid, "autologistic", edges = "free", errors = "subsampling")
  fit$.lattice[c("coefficients", "hyper")] <- list(0, weight)
  lapply(simulate(fit, runs), function(z) `[<-`(grid, "z", value = z))
}

check_errors <- function() {
  fields <- binary_fields(40, 0.25, settings$runs)
  cases <- list(
    pseudo = list(replicates = 40), `pseudo, subsampling` = list(errors = "subsampling"),
    `coding, subsampling` = list(method = "coding", errors = "subsampling"),
    `block of 9, subsampling` = list(method = "block", group = 9, errors = "subsampling"),
    ml = list(method = "ml", replicates = 300)
  )
  show_table("The autologistic's weight, 0.25, on 40 x 40 cells", Map(function(name, options) {
    found <- vapply(fields, function(grid) {
      unlist(do.call(lagom_lattice, c(list(z ~ 1, grid, "autologistic"), options))$summary.hyperpar[1:2])
    }, numeric(2L))
    covered <- abs(found[1L, ] - 0.25) < 1.96 * found[2L, ]
    data.frame(name, mean = mean(found[1L, ]), sd = sd(found[1L, ]), se = mean(found[2L, ]), coverage = mean(covered))
  }, names(cases), cases))
}

check_subsampling <- function() {
  variances <- vapply(binary_fields(settings$side, 0.1, ceiling(settings$runs / 4)), function(grid) {
    fit <- lagom_lattice(z ~ 1, grid, "autologistic", block = round(settings$side / 5))
    sum(fit$counts$sites) * fit$summary.hyperpar$sd^2
  }, 0)
  show_table("n Var(weight) by subsampling, at a weight of 0.1", data.frame(
    source = c("lagom", "published"), target = 0.4817, mean = c(mean(variances), 0.497),
    variance = c(var(variances), 0.0095)
  ))
}

# The radar has a bias, smooth errors and rough ones.
check_calibration <- function() {
  cells <- expand.grid(x = 1:30, y = 1:30)
  root <- chol(exp(-as.matrix(dist(cells)) / 10))
  field <- function() c(crossprod(root, rnorm(900)))
  radar <- do.call(rbind, lapply(1:12, function(time) {
    truth <- 1.2 + 0.7 * field()
    echo <- 0.8 * truth + 0.25 * field() + rnorm(900, sd = 0.1)
    data.frame(cells, time, rain = pmax(truth, 0)^3, echo = pmax(echo, 0)^3)
  }))
  site <- rep(sample(900), 12)
  for (support in c("gauges", "cells")) {
    fit <- lagom_calibration(
      rain ~ echo, radar[site <= 50, ], radar, support = support, validation = radar[site > 600, ]
    )
    title <- sprintf("Residuals at the %s: root %d, %.1f s", support, fit$root, fit$cpu.used)
    show_table(title, cbind(predictor = rownames(fit$validation), fit$validation))
  }
}

check_speed <- function() {
  grid <- expand.grid(x = seq_len(settings$side), y = seq_len(settings$side))
  grid$z <- sin(grid$x / 3) * cos(grid$y / 5) + rnorm(nrow(grid))
  show_table(paste("Seconds for", nrow(grid), "cells"), lapply(c("car", "sar", "geometric"), function(model) {
    fits <- lapply(list(grid, grid[-5L, ]), lagom_lattice, formula = z ~ 1, model = model, weights = "axes")
    data.frame(
      model, rectangle = fits[[1L]]$cpu.used, with.hole = fits[[2L]]$cpu.used, ok = fits[[1L]]$ok & fits[[2L]]$ok
    )
  }))
}
# nolint end

set.seed(1)
for (check in settings$checks) get(paste0("check_", check))()

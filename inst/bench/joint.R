# The slow checks of lagom_joint(), against Medina-Olivares and others (2023). Run from the package's root:
#
#   Rscript inst/bench/joint.R [checks=simulation,coverage,pbc] [subjects=500,1500] [replicates=40]

source("inst/bench/common.R")
source("tests/testthat/helper-survival.R")
settings <- read_settings(checks = c("simulation", "coverage", "pbc"), subjects = c(500, 1500), replicates = 40)

truth <- c(-1, 1, -0.5, 0.5, -0.5, 25, 25, 4, 25, 4, 25, -0.3, 0.3, 0.3, 0.3, 0.3, -0.3)
published_sd <- list(
  `500` = c(0.02, 0.02, 0.06, 0.04, 0.04, 0.33, 0.30, 0.27, 1.60, 0.24, 1.61, rep(0.04, 6L)),
  `1500` = c(0.01, 0.01, 0.03, 0.02, 0.02, 0.18, 0.19, 0.15, 0.81, 0.13, 0.81, rep(0.02, 6L))
)

fit_simulated <- function(d, ...) lagom_joint(list(y1 ~ 1, y2 ~ 1), x ~ z, d, "id", "s", ...)

# The event's intercept and the baseline's precision have no true value.
estimates <- function(fit) rbind(fit$summary.fixed[-3L, ], fit$summary.hyperpar[1:4, ], fit$summary.effects)

timed <- function(label, code) {
  time <- system.time(code)
  cat(sprintf("\n%s: %.1f s, %.1f s of CPU\n", label, time[["elapsed"]], sum(time[1:2])))
  code
}

for (subjects in if ("simulation" %in% settings$checks) settings$subjects) {
  set.seed(subjects)
  d <- simulate_visits(subjects)
  fit <- timed(sprintf("%d subjects, %d rows, %d events", subjects, nrow(d), sum(d$x)), fit_simulated(d))
  published <- published_sd[[as.character(subjects)]]
  print(cbind(truth, estimates(fit)[1:2], published.sd = c(published, NA)[seq_along(truth)]), digits = 3L)
  print(timed("Accuracy", lagom_joint_accuracy(fit, 12:24, 12, simulate_visits(subjects)))$summary)
}

if ("coverage" %in% settings$checks) {
  set.seed(1)
  covered <- timed("Coverage of 95% intervals, 250 subjects", replicate(settings$replicates, {
    table <- estimates(fit_simulated(simulate_visits(250L), control.inla = list(int.strategy = "eb")))
    stats::setNames(table[["0.025quant"]] < truth & truth < table[["0.975quant"]], rownames(table))
  }))
  print(cbind(coverage = c(rowMeans(covered), all = mean(covered))), digits = 3L)
}

# Yearly periods, each with the measurements of its first visit.
yearly_pbc <- function() {
  visits <- survival::pbcseq
  visits$year <- floor(visits$day / 365.25)
  patients <- visits[!duplicated(visits$id), ]
  years <- ceiling(patients$futime / 365.25)
  d <- data.frame(id = rep(patients$id, years), year = sequence(years) - 1, age = rep((patients$age - 50) / 10, years))
  d$died <- rep(patients$status == 2, years) & !duplicated(d$id, fromLast = TRUE)
  cbind(d, visits[match(paste(d$id, d$year), paste(visits$id, visits$year)), c("bili", "albumin")])
}

if ("pbc" %in% settings$checks) {
  d <- yearly_pbc()
  fit_pbc <- function(...) lagom_joint(list(log(bili) ~ year, albumin ~ year), died ~ age, d, "id", "year", ...)
  table <- function(fit) rbind(fit$summary.fixed, fit$summary.hyperpar[1:4, ], fit$summary.effects)[1:2]
  laplace <- table(timed(sprintf("Cirrhosis, %d deaths, by Laplace", sum(d$died)), fit_pbc()))
  set.seed(1)
  sampled <- table(timed("By MCMC", fit_pbc(method = "mcmc", control.mcmc = list(chains = 2, iter = 2500))))
  gaps <- data.frame(shift = (laplace$mean - sampled$mean) / sampled$sd, ratio = laplace$sd / sampled$sd)
  print(cbind(laplace, mcmc = sampled, gaps), digits = 3L)
}

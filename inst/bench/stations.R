# The station models against the published studies of Bakar and Sahu (2015) and Nowak and Welsh (2020).
#
#   Rscript inst/bench/stations.R [parts=scale,simulation,times,ozone,rainfall] [side=55] [days=365] [replicates=25]
#
# `scale` fits the predictive process to side^2 sites over `days`: 1,104,125 values by default, within 4 GB. It runs
# first, so that the peak memory is its own. `simulation` repeats smaller designs, with 400 sites for the predictive
# process. `ozone` and `rainfall` need the reference data.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(
  parts = c("scale", "simulation", "times", "ozone", "rainfall"), side = 55, days = 365, replicates = 25, threads = 2
)
inla.setOption(num.threads = settings$threads)
beta <- c(5, 2, 1, 0.5)

square <- function(side) {
  at <- seq(0, 1000, length.out = side)
  as.matrix(expand.grid(x = at, y = at))
}

# The published design: 5% of the values are missing, and 10% of the sites are `held` out.
simulate_stations <- function(model, side, days, sill) {
  sites <- square(side)
  knots <- if (model == "gpp") square(10) else sites
  near <- function(a, b) exp(-0.003 * sqrt(outer(a[, 1], b[, 1], "-")^2 + outer(a[, 2], b[, 2], "-")^2))
  root <- t(chol(near(knots, knots)))
  rows <- data.frame(x = sites[, 1], y = sites[, 2], time = rep(seq_len(days), each = side^2))
  rows[c("a", "b", "c")] <- stats::rnorm(3 * nrow(rows))
  trend <- matrix(cbind(1, rows$a, rows$b, rows$c) %*% beta, side^2)
  field <- sqrt(sill) * root %*% matrix(stats::rnorm(nrow(knots) * days), nrow(knots))
  state <- 5 * (model == "ar") + sqrt(0.5) * root %*% stats::rnorm(nrow(knots))
  for (t in seq_len(days * (model != "gp"))) {
    field[, t] <- state <- 0.2 * state + field[, t] + if (model == "ar") trend[, t] else 0
  }
  if (model == "gpp") field <- near(sites, knots) %*% solve(near(knots, knots), field)
  rows$z <- c(field + trend * (model != "ar")) + stats::rnorm(nrow(rows), sd = 0.1)
  rows$z[stats::runif(nrow(rows)) < 0.05] <- NA
  rows$held <- seq_len(side^2) %in% sample(side^2, round(side^2 / 10))
  rows
}

fit_design <- function(rows, model, ...) {
  options <- list(start = if (model != "gp") "shared", knots = if (model == "gpp") square(10))
  fit <- function(...) lagom_stations(z ~ a + b + c, rows, model = model, ...)
  do.call(fit, c(Filter(length, options), list(...)))
}

against_truth <- function(fit, sill) {
  truth <- c(beta, nugget = 0.01, sill = sill, decay = 0.003, rho = 0.2)
  table <- rbind(fit$summary.fixed[1:4, 1:5], utils::head(fit$summary.hyperpar[1:5], 4L))
  truth <- truth[seq_len(nrow(table))]
  data.frame(
    parameter = rownames(table), truth, median = table[, "0.5quant"], sd = table$sd,
    covered = table[, "0.025quant"] < truth & truth < table[, "0.975quant"]
  )
}

scale_test <- function() {
  rows <- simulate_stations("gpp", settings$side, settings$days, 0.5)
  seconds <- system.time(fit <- fit_design(rows, "gpp"))
  show_table("Predictive process", against_truth(fit, 0.5))
  status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM"
  peak <- as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE))) / 2^20
  show_table("Scale (target: 4 GB)", data.frame(
    values = nrow(rows), seconds = seconds[["elapsed"]], cpu = sum(seconds[1:2]), peak.GB = peak, converged = fit$ok
  ))
  if (isTRUE(peak > 4)) stop("The fit took more than 4 GB.", call. = FALSE)
}

simulation_study <- function() {
  for (model in c("gp", "ar", "gpp")) {
    runs <- lapply(stats::runif(settings$replicates), function(sill) {
      rows <- simulate_stations(model, if (model == "gpp") 20 else 12, settings$days, sill)
      fit <- fit_design(rows[!rows$held, ], model)
      held <- lagom_scores(fit, rows[rows$held, ])$coverage
      cbind(against_truth(fit, sill), held.out.coverage = held, seconds = fit$cpu.used[["Total"]])
    })
    means <- Reduce(`+`, lapply(runs, function(run) as.matrix(run[-1L]))) / length(runs)
    show_table(paste("Means over the replicates:", model), data.frame(parameter = runs[[1L]]$parameter, means))
  }
  show_table("Intercept by the ratio of sill to nugget", lapply(c(1, 10, 15), function(ratio) {
    fit <- fit_design(simulate_stations("gp", 12, settings$days, 0.01 * ratio), "gp")
    data.frame(ratio, against_truth(fit, 0.01 * ratio)[1L, ])
  }))
}

small_times <- function() {
  show_table("Seconds for 49 sites", Map(function(days, published) {
    rows <- simulate_stations("gp", 7, days, 0.5)
    seconds <- function(...) fit_design(rows, "gp", ...)$cpu.used[["Total"]]
    data.frame(days, published, laplace = seconds(), mcmc = seconds(method = "mcmc"))
  }, c(5, 10, 20, 60), c(10, 12, 16, 40)))
}

reference <- function(...) utils::read.csv(file.path(settings$data, ...))

ozone_study <- function() {
  ozone <- reference("ny-ozone", "ny_ozone.csv")
  ozone$time <- 31 * (ozone$Month - 7) + ozone$Day
  ozone <- ozone[ozone$time <= 60, ]
  held <- ozone$s.index %in% c(8, 11, 12, 14, 18, 21, 24, 28)
  gamma <- c(shape = 2, rate = 1)
  rows <- lapply(c("laplace", "mcmc"), function(method) {
    fit <- lagom_stations(
      o8hrmax ~ cMAXTMP + WDSP + RH, ozone[!held, ],
      transform = "sqrt", prior = list(nugget = gamma, sill = gamma, decay = gamma), method = method
    )
    data.frame(method, lagom_scores(fit, ozone[held, ])[2:8], pmcc = fit$pmcc[["total"]], seconds = fit$cpu.used)
  })
  published <- list("published", 43.32, 6.582, 5.080, 11.86, 0.635, 0.0136, 0.262, 885.07, 6.4)
  show_table("New York ozone (target: MSE of 43.4 at most)", rbind(do.call(rbind, rows), published))
}

rainfall_study <- function() {
  rain <- reference("mdb-rainfall", "mdb_rainfall.csv")
  rain <- rain[rain$date >= "1923-01-01" & rain$date <= "2005-02-01", ]
  gauges <- reference("mdb-rainfall", "mdb_stations.csv")
  rows <- data.frame(
    gauges[c("lon", "lat", "elev_m")], date = rep(as.Date(rain$date), each = 78),
    root = c(t(rain[gauges$station]))^(1 / 3)
  )
  last <- rows$date > as.Date("2004-02-01")
  for (method in c("stepwise", "laplace")) {
    fit <- function(data) lagom_stations(root ~ lon + lat + elev_m, data, model = "basis", df = 80, method = method)
    fits <- list(all = fit(rows), early = fit(rows[!last, ]))
    score <- function(task, neighbours, window, published) {
      found <- lagom_scores(
        if (task == "space") fits$all else fits$early, if (task == "space") rows else rows[last, ],
        neighbours = neighbours, window = window, leave.out = task != "time",
        centre = if (task == "time") "station" else "covariates"
      )
      data.frame(task, found[c("predictor", "neighbours", "window", "rmse", "coverage")], published)
    }
    show_table(paste("Murray-Darling rainfall:", method, "(target in space: 0.56 at most)"), list(
      score("time", c(1, Inf), c(48, Inf), c(0.9103, 0.9113, 0.9190, NA, 0.9190)),
      score("space", c(5, 15), 0, c(NA, 0.553, 1.0828, 0.6478)),
      score("space", 5, Inf, c(0.5588, 1.0828, 0.6478))[1L, ],
      score("both", c(1, Inf), c(48, Inf), c(0.9537, 0.9515, 0.9554, NA, 0.9555))
    ))
  }
}

parts <- list(scale = scale_test, simulation = simulation_study, times = small_times)
if (length(settings$data)) parts <- c(parts, ozone = ozone_study, rainfall = rainfall_study)
for (part in intersect(names(parts), settings$parts)) {
  set.seed(1)
  parts[[part]]()
}

# Gaussian-process factor analysis against its principal components, and its time per sweep.
#
#   Rscript inst/bench/factors.R [parts=simulation,sst,scaling] [hidden=0.9,0.2] [factors=10] [times=250,500,1000,2000]

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
settings <- read_settings(
  parts = c("simulation", "sst", "scaling"), hidden = c(0.9, 0.2), factors = 10, times = c(250, 500, 1000, 2000)
)

# nolint start: object_usage_linter. It does not see common.R.
cpu_seconds <- function(code) sum(system.time(code)[1:2])

held_out_row <- function(label, fit, held, weights = rep(1, nrow(held))) {
  predictions <- predict(fit, held, "observation")
  data.frame(
    model = label, rmse = sqrt(stats::weighted.mean((predictions$mean - held$value)^2, weights)),
    coverage = lagom_scores(predictions, held$value)$coverage, active = sum(fit$components$active),
    sweeps = length(fit$elbo), converged = fit$ok, seconds = fit$cpu.used[["Total"]]
  )
}

# The design of Luttinen and Ilin (2009), whose kernel parameters are not published.
simulation <- function() {
  set.seed(1)
  sites <- data.frame(x = stats::runif(30L, 0, 2), y = stats::runif(30L))
  lag <- abs(outer(1:200, 1:200, "-"))
  h <- pmin(lag / 8, 1)
  se <- function(r, range) exp(-r^2 / (2 * range^2))
  draw <- function(k) c(crossprod(chol(k + diag(1e-8, nrow(k))), stats::rnorm(nrow(k))))
  cycle <- exp(-2 * sinpi(lag / 20)^2) * se(lag, 200)
  series <- vapply(list(se(lag, 40), cycle, se(lag, 5), (1 - h)^5 * (8 * h^2 + 5 * h + 1)), draw, numeric(200L))
  patterns <- vapply(c(0.8, 0.5, 0.3, 0.1), function(r) 3.8 * draw(se(as.matrix(stats::dist(sites)), r)), numeric(30L))
  d <- data.frame(sites, time = rep(1:200, each = 30L), value = c(tcrossprod(patterns, series)) + stats::rnorm(6000L))
  gap <- 101:150
  seen <- sample(which(!d$time %in% gap), 452L)
  train <- replace(d, "value", list(replace(d$value, -seen, NA)))
  fit <- lagom_factors(
    value ~ 0, train,
    temporal = list(~ se(35), ~ quasi.periodic(20.2, 1.2, 150), ~ se(6), ~ compact(7)),
    spatial = list(~ se(0.7), ~ se(0.6), ~ se(0.4), ~ se(0.15)), joint = TRUE, site.means = FALSE,
    control.variational = list(starts = 3)
  )
  principal <- lagom_factors(value ~ 0, train, "pca", 4, site.means = FALSE)
  show_table("Simulation, 452 values: principal components are expected to keep two, and predict far worse", list(
    held_out_row("gp", fit, d[-seen, ]), held_out_row("pca", principal, d[-seen, ])
  ))
  agreement <- function(a, b) abs(diag(stats::cor(a, b)))
  show_table("Correlations with the truth: the first two series should bridge the gap", data.frame(
    component = c("slow", "quasi-periodic", "short", "compact"), pattern = agreement(fit$patterns$mean, patterns),
    series = agreement(fit$series$mean[-gap, ], series[-gap, ]), sd.outside = colMeans(fit$series$sd[-gap, ]),
    sd.in.gap = colMeans(fit$series$sd[gap, ])
  ))
}

sst <- function() {
  if (!length(settings$data)) return(cat("\nThe sea-surface temperatures need data=.\n"))
  wide <- utils::read.csv(file.path(settings$data, "pacific-sst", "sst_anomalies.csv"))
  values <- as.matrix(wide[-(1:2)])
  d <- data.frame(lon = wide$lon, lat = wide$lat, time = c(col(values)), value = c(values))
  nino <- colMeans(values[abs(wide$lat) <= 5 & wide$lon >= 190 & wide$lon <= 240, ])
  eofs <- svd(values - rowMeans(values), 0L, 1L)
  cat("\nComplete data: EOFs explain", round(100 * prop.table(eofs$d^2)[1:4], 1L), "% (expected 38.8 9.2 8.5 4.0);\n")
  cat("the first has correlation", round(abs(stats::cor(eofs$v, nino)), 3L), "with the El Nino index (0.955).\n")
  for (hidden in settings$hidden) {
    set.seed(1)
    held <- stats::runif(nrow(d)) < hidden
    rows <- lapply(c("gp", "pca"), function(model) {
      fit <- lagom_factors(value ~ 1, d[!held, ], model, settings$factors, weights = cospi(lat / 180))
      row <- held_out_row(model, fit, d[held, ], cospi(d$lat[held] / 180))
      cbind(row, nino = abs(stats::cor(fit$rotated$series$mean[, 1L], nino)))
    })
    show_table(
      sprintf("Pacific temperatures, %g%% hidden: gp should have the lower weighted error", 100 * hidden), rows
    )
  }
}

# The record grows at 200 sites, with half of the cells observed. Two runs of different length cancel the set-up.
scaling <- function() {
  rows <- lapply(settings$times, function(times) {
    set.seed(1)
    d <- data.frame(x = stats::runif(200L), y = stats::runif(200L), time = rep(seq_len(times), each = 200L))
    for (k in 1:4) {
      series <- stats::arima.sim(list(ar = 0.8), times)[d$time]
      d$value <- (if (k == 1L) stats::rnorm(nrow(d)) else d$value) + sin(2 * k * d$x + k) * cos(k * d$y) * series
    }
    d <- d[stats::runif(nrow(d)) < 0.5, ]
    run <- function(sweeps) {
      control <- list(sweeps = sweeps, tolerance = 1e-300)
      cpu_seconds(
        suppressWarnings(lagom_factors(value ~ 1, d, factors = 4, control.variational = control, num.threads = 1))
      )
    }
    if (times == settings$times[1L]) run(2)
    data.frame(times = times, observations = nrow(d), ms.per.sweep = 1000 * (run(66) - run(6)) / 60)
  })
  rows <- do.call(rbind, rows)
  show_table("Time per sweep", transform(rows, ns.per.observation = 1e6 * rows$ms.per.sweep / rows$observations))
  slope <- stats::coef(stats::lm(log(ms.per.sweep) ~ log(observations), rows))[[2L]]
  cat("It grows as the observations to the power", round(slope, 2L), "(target: at most 1).\n")
}
# nolint end

parts <- list(simulation = simulation, sst = sst, scaling = scaling)
for (part in settings$parts) parts[[match.arg(part, names(parts))]]()

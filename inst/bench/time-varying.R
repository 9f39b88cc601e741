# The simulation of Qadir and Sun (2022) for lagom_stations(model = "time-varying").
#   Rscript inst/bench/time-varying.R [cases=1,2,3,4] [sets=100] [side=25] [repeats=15] [se=0]
# A smaller `side` keeps the grid's spacing. With se=1 it also reports the mean standard errors.

source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
settings <- read_settings(cases = 1:4, sets = 100, side = 25, repeats = 15, se = 0)

cases <- list(
  list(alpha = function(t) 20 - 5 * sinpi(t), nu = function(t) 0.5 + sinpi(t)),
  list(alpha = function(t) 25 - 10 * t, nu = function(t) 0.5 + t),
  list(alpha = function(t) 20 - 10 * plogis(10 * t - 5), nu = function(t) 0.5 + plogis(10 * t - 5)),
  list(alpha = function(t) 20 + 0 * t, nu = function(t) 1 + 0 * t)
)
shown <- list(
  varying = c("sigma", "gamma", "beta", "delta"), gneiting = c("alpha", "nu", "beta"),
  separable = c("alpha", "nu", "delta")
)
published <- rbind(
  c(0.99, 0.60, 0.75, 0.17, 15.16, 0.94, 0.79, 25.90, 1.40, 1.05),
  c(0.99, 0.60, 0.79, 0.16, 18.12, 0.76, 0.86, 32.64, 1.23, 1.03),
  c(1.00, 0.60, 0.83, 0.10, 11.35, 0.56, 0.90, 18.52, 0.73, 1.03),
  c(0.99, 0.60, 0.75, 0.17, 20.51, 1.03, 0.78, 38.65, 1.83, 1.00)
)
axis <- (seq_len(settings$side) - 1) / 24
grid <- expand.grid(x = axis, y = axis, time = 0:20 / 20)
sites <- settings$side^2

covariance_root <- function(case) {
  t <- 0:20 / 20
  theta <- c(sigma = 0, a = log(10), gamma = 0.6, beta = 0.8, delta = 0.1, nugget = 0)
  problem <- list(places = as.matrix(grid[1:2]), period = match(grid$time, t), t = t)
  chol(lagom:::engine("varying/matrix", lagom:::varying_spec(theta, problem, curves = lapply(case, function(f) f(t)))))
}

# The fit rescales its own times, 0 to 0.9, onto 0 to 1, so `a = 10` holds there only with gamma at its true value.
one_fit <- function(covariance, data, held, degree) {
  fit <- lagom_stations(
    z ~ 0, data[!held, ], model = "time-varying", covariance = covariance, curves = if (covariance == "varying") degree,
    nugget = FALSE, fixed = list(a = 10 * 0.9^1.2), se = settings$se > 0,
    blocks = list(sites = max(round(0.8 * sites / 25), 1), site.repeats = settings$repeats, times = 19)
  )
  scores <- suppressWarnings(lagom_scores(fit, data[held, ]), classes = "lagom_warning_data")
  list(
    estimates = fit$summary.hyperpar[shown[[covariance]], c("mean", "sd")],
    scores = data.frame(
      covariance, scores[c("group", "rmse", "crps", "log.score", "G")], seconds = fit$cpu.used[["Total"]]
    )
  )
}

for (k in settings$cases) {
  set.seed(k)
  root <- covariance_root(cases[[k]])
  runs <- replicate(settings$sets, simplify = FALSE, {
    held <- grid$time > 0.91 | seq_len(sites) %in% sample.int(sites, round(0.2 * sites))
    lapply(names(shown), one_fit, cbind(grid, z = c(rnorm(nrow(grid)) %*% root)), held, if (k == 3) 3 else 2)
  })
  column <- function(name) sapply(runs, function(run) unlist(lapply(run, function(fit) fit$estimates[[name]])))
  show_table(paste("Case", k), data.frame(
    covariance = rep(names(shown), lengths(shown)), parameter = unlist(shown), mean = rowMeans(column("mean")),
    published = published[k, ], sd = apply(column("mean"), 1L, sd), se = rowMeans(column("sd"), na.rm = TRUE)
  ))
  scores <- do.call(rbind, lapply(unlist(runs, recursive = FALSE), `[[`, "scores"))
  show_table("Held-out scores", aggregate(scores[-(1:2)], scores[1:2], mean))
}

# The simulations and the speed of lagom_gradients(), beside the figures of Quick (2013).
#   Rscript inst/bench/gradients.R [parts=areal,points,censored,speed] [sets=100] [iter=1000] [chains=4] [sites=100]
# The areal parts need the packages maps and sf, for California's counties.

source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
settings <- read_settings(
  parts = c("areal", "points", "censored", "speed"), sets = 100, iter = 1000, chains = 4, sites = 100
)
chains <- list(chains = settings$chains, iter = settings$iter, warmup = min(settings$iter, 400))

quietly <- function(code) suppressWarnings(code, classes = "lagom_warning_convergence")
covers <- function(table, truth) 100 * mean(table[["0.025quant"]] <= truth & truth <= table[["0.975quant"]])
interval <- function(row) sprintf("%.2f (%.2f, %.2f)", row[["0.5quant"]], row[["0.025quant"]], row[["0.975quant"]])

california <- function() {
  counties <- sf::st_set_crs(sf::st_as_sf(maps::map("county", "california", fill = TRUE, plot = FALSE)), NA)
  as.matrix(inla.graph2matrix(lagom_graph(sf::st_geometry(counties)))) != 0 & !diag(nrow(counties))
}

car_draws <- function(map, columns) {
  backsolve(chol(diag(rowSums(map)) - 0.9 * map), matrix(rnorm(nrow(map) * columns), nrow(map)))
}

process_draw <- function(map, times, sigma) {
  lag <- as.matrix(dist(times))
  sigma * car_draws(map, length(times)) %*% chol((1 + lag) * exp(-lag))
}

fit_areas <- function(map, truth, tau2, model, control = chains) {
  data <- data.frame(area = c(row(truth)), time = c(col(truth)), y = c(truth) + rnorm(length(truth), sd = sqrt(tau2)))
  quietly(lagom_gradients(y ~ 1, data, "area", graph = 1 * map, model = model, control.mcmc = control))
}

from_model <- function(map, model) {
  u <- if (model == "hcar") rnorm(nrow(map), sd = 0.5) else 0
  z <- process_draw(map, 1:50, sqrt(18) * exp(u - mean(u)))
  tau2 <- 1 / rgamma(nrow(map), 3, 2)
  fit <- fit_areas(map, 5 + z, tau2, model)
  hyper <- fit$summary.hyperpar
  c(
    beta = covers(fit$summary.fixed, 5), Z = covers(predict(fit, type = "process"), c(z)),
    sigma2 = covers(hyper["sigma2", ], 18), tau = covers(fit$summary.areas$tau, sqrt(tau2)),
    phi = covers(hyper["phi", ], 1), alpha = covers(hyper["alpha", ], 0.9),
    phi.bias = 100 * (hyper["phi", "0.5quant"] - 1), alpha.bias = 100 * (hyper["alpha", "0.5quant"] / 0.9 - 1),
    outliers = length(fit$outliers), pooled.Q = mean(fit$summary.areas$Q$mean)
  )
}

waves <- function(x, times) {
  turn <- rbind(sin(times / 2), cos(times / 2))
  list(mean = x %*% turn, slope = x %*% (turn[2:1, ] * c(0.5, -0.5)))
}

from_waves <- function(map, x, odd) {
  fit <- fit_areas(map, 5 + waves(x, 1:50)$mean, runif(nrow(map), 0.5, 2), "car")
  gradient <- covers(predict(fit), c(waves(x, 1:49 + 0.5)$slope))
  x[odd, 1L] <- x[odd, 1L] + 12
  truth <- waves(x, 1:50)$mean
  tau2 <- 1 / rgamma(nrow(map), 3, 2)
  fits <- lapply(c(A = "car", B = "hcar"), fit_areas, map = map, truth = truth, tau2 = tau2)
  own <- which(row(truth) == odd)
  phase <- x / sqrt(rowSums(x^2))
  unlike <- which.max(rowSums(map) * rowSums((phase - map %*% phase / rowSums(map))^2))
  c(
    gradient = gradient, Z.B = covers(fits$B$summary.fitted.values, c(truth)),
    extreme = vapply(fits, function(fit) covers(fit$summary.fitted.values[own, ], truth[own]), 0),
    Q.rank.B = rank(-fits$B$summary.areas$Q$mean)[unlike],
    tau.under = 100 * mean(fits$B$summary.areas$tau[["0.975quant"]] < sqrt(tau2))
  )
}

report <- function(title, one, published) {
  ours <- rowMeans(replicate(settings$sets, one()))
  table <- data.frame(figure = names(ours), lagom = ours, published = published[names(ours)])
  show_table(title, table) # nolint: object_usage_linter.
}

point_simulation <- function(limit) {
  set.seed(2)
  level <- function(at) 5 * (sinpi(3 * at$x) + cospi(3 * at$y) * cospi(at$time / 7))
  data <- data.frame(x = runif(settings$sites), y = runif(settings$sites), time = rep(1:15, each = settings$sites))
  data$z <- level(data) + rnorm(nrow(data))
  seconds <- system.time(fit <- lagom_gradients(z ~ 1, data, limit = limit, method = "laplace"))[["elapsed"]]
  grid <- expand.grid(x = 1:10 / 10 - 0.05, y = 1:10 / 10 - 0.05, time = 1:15)
  x <- grid$x
  y <- grid$y
  time <- grid$time
  truths <- list(
    x = 15 * pi * cospi(3 * x), y = -15 * pi * sinpi(3 * y) * cospi(time / 7),
    time = -5 * pi / 7 * cospi(3 * y) * sinpi(time / 7), `x:time` = 0 * x,
    `y:time` = 15 * pi^2 / 7 * sinpi(3 * y) * sinpi(time / 7)
  )
  tables <- sapply(names(truths), function(along) predict(fit, grid, along = along), simplify = FALSE)
  data.frame(
    figure = c("tau2", "Z coverage", "gradient coverage", "flagged x:time", "seconds"),
    lagom = c(
      interval(fit$summary.hyperpar["tau2", ]), round(covers(fit$summary.fitted.values, level(data)), 1L),
      round(mean(unlist(Map(covers, tables, truths))), 1L), sum(tables[["x:time"]]$sign != 0), round(seconds, 1L)
    ),
    published = c(if (is.null(limit)) "0.94 (0.87, 1.02)" else "0.95 (0.85, 1.06)", 97, 99, 0, NA)
  )
}

if ("areal" %in% settings$parts) {
  set.seed(1)
  map <- california()
  x <- 3 * scale(car_draws(map, 2L))
  report("Data from the CAR process: coverage and bias in percent", function() from_model(map, "car"), c(
    beta = 95, Z = 95.5, sigma2 = 87, tau = 90, phi.bias = 8, alpha.bias = -5
  ))
  report("Data from the heteroscedastic process", function() from_model(map, "hcar"), c(
    Z = 94.8, tau = 96, phi.bias = 14, alpha.bias = -4, outliers = 0, pooled.Q = 52.05
  ))
  report("Waves, with simulated covariates", function() from_waves(map, x, which.max(x[, 1L])), c(
    gradient = 98.3, Z.B = 92.8, extreme.A = 32, extreme.B = 85, Q.rank.B = 1, tau.under = 18
  ))
}
if ("points" %in% settings$parts) show_table("Points", point_simulation(NULL))
if ("censored" %in% settings$parts) show_table("Points, censored at zero", point_simulation(0))
if ("speed" %in% settings$parts) {
  set.seed(3)
  map <- california()
  rows <- Map(function(times, draws, published) {
    control <- list(chains = settings$chains, iter = draws * settings$iter / 1000 / settings$chains)
    fit <- fit_areas(map, 9 + process_draw(map, seq_len(times), sqrt(21)), 3, "hcar", control)
    data.frame(
      cells = nrow(map) * times, draws = control$iter * settings$chains, seconds = fit$cpu.used[["Total"]],
      least.ess = min(fit$diagnostics$ess.bulk), published
    )
  }, c(50, 216), c(3000, 10000), c("900 s for 3000", "36000 s for 10000"))
  show_table("Speed of the heteroscedastic model", rows)
}

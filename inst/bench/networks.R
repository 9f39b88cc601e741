# Dimension expansion, staircase networks and robust change points, beside the figures of Sun (2019).
#
#   Rscript inst/bench/networks.R [parts=expansion,staircase,changepoints] [repeats=100] [size=1]
#
# Run it from the root of the checkout. `size` scales the years of the change-point networks. The Ontario and Pittsburgh
# data are not at hand, so networks of their sizes are simulated.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
source(file.path(here, "..", "..", "tests", "testthat", "helper-network.R"))
settings <- read_settings(parts = c("expansion", "staircase", "changepoints"), repeats = 100, size = 1)
read_data <- function(...) utils::read.csv(file.path(settings$data, ...))
spread_of <- function(x) sprintf("%.3g (%.2g)", mean(x), stats::sd(x))
set.seed(1)

if ("expansion" %in% settings$parts) {
  published <- list(`10` = c(8.84, 2.26, 1.58), `15` = c(9.36, 2.06, 1.61), `50` = c(120.41, 17.96, NA))
  methods <- c("ols", "wls", "gls")
  title <- "Squared error of the learned distances, mean (sd); only the order is comparable"
  show_table(title, lapply(names(published), function(n) {
    errors <- replicate(settings$repeats, {
      sites <- dome_sites(as.integer(n))
      rows <- network_rows(sites[1:2], gaussian_records(dome_covariance(sites), 1000L))
      vapply(methods, function(method) {
        fit <- lagom_expansion(value ~ 1, rows, lambda = 1e-4, dimensions = 1, method = method)
        sum((stats::dist(predict(fit, type = "coordinates")) - stats::dist(sites))^2)
      }, 0)
    })
    data.frame(n, method = methods, error = apply(errors, 1L, spread_of), published = published[[n]])
  }))
  sites <- dome_sites(40L)
  rows <- network_rows(sites[1:2], gaussian_records(dome_covariance(sites), 1000L))
  held <- rep(1:40 > 30, 1000L)
  title <- "30 stations, lambda by cross-validation (published: one dimension); 10 new sites"
  show_table(title, lapply(methods, function(method) {
    fit <- lagom_expansion(value ~ 1, rows[!held, ], method = method)
    data.frame(
      method, seconds = fit$cpu.used, dimensions = fit$dimensions,
      first.share = sum(fit$hidden[, 1L]^2) / sum(fit$hidden^2),
      lagom_scores(fit, rows[held, ])[c("crps", "coverage")]
    )
  }))
  if (length(settings$data)) {
    solar <- function(method, lambda, dimensions, reference) {
      fit <- lagom_expansion(
        ~1, read_data("bc-solar", "stations.csv"), covariance = read_data("bc-solar", "covariance.csv"),
        method = method, lambda = lambda, dimensions = dimensions
      )
      squares <- sum((fit$cloud$gamma - fit$cloud$fitted)^2)
      data.frame(method, lambda = fit$lambda, dimensions = fit$dimensions, squares, reference)
    }
    show_table("Solar radiation: sum of squared residuals", Map(
      solar, c("ols", "ols", "ols", methods), list(0, 0, 0, NULL, NULL, NULL), c(0, 1, 2, 3, 3, 3),
      c(373.4, 15.2, 10.8, 12.09, 11.45, 10.21)
    ))
    show_table("The same with two dimensions and a light penalty", Map(solar, methods, 1e-5, 2, c(12.09, 11.45, 10.21)))
  }
}

if ("staircase" %in% settings$parts) {
  if (length(settings$data)) {
    ozone <- ozone_staircase(
      read_data("ny-ozone-staircase", "ozone.csv"), read_data("ny-ozone-staircase", "stations.csv")
    )
    fit <- lagom_staircase(value ~ sinpi(2 * time / 183) + cospi(2 * time / 183), ozone, validate = TRUE)
    show_table("New York ozone", data.frame(objective = sprintf("%.3f", fit$objective), EM = "-1480.329"))
    show_table("Each station left out", fit$validation)
  }
  sites <- cbind(dome_sites(25L), missing = rep(c(854, 610, 488, 366, 318, 244, 0), c(1, 2, 1, 3, 1, 1, 16)))
  rows <- network_rows(sites, gaussian_records(dome_covariance(sites[1:3]), 1586L))
  rows <- transform(rows, value = value + 6 + sinpi(2 * time / 122), year = factor((time - 1) %/% 122))
  early <- rows$time <= rows$missing
  fit <- lagom_staircase(value ~ sinpi(2 * time / 122) + cospi(2 * time / 122) + year, rows[!early, ])
  grid <- expand.grid(x = seq(-0.7, 0.7, length.out = 10L), y = seq(-0.7, 0.7, length.out = 10L))
  show_table("25 stations at 1,586 times: seconds, and the coverage of backcasts", data.frame(
    fit = fit$cpu.used, converged = fit$ok, steps = length(fit$trace),
    design.3.of.100 = system.time(predict(fit, grid, "design", add = 3))[["elapsed"]],
    backcast = system.time(scores <- lagom_scores(fit, rows[early, ]))[["elapsed"]], coverage = scores$coverage
  ))
}

if ("changepoints" %in% settings$parts) {
  losses <- c("huber", "squares")
  fit_both <- function(rows, ...) {
    lapply(losses, function(loss) lagom_changepoints(value ~ type, rows, ..., season = 91, loss = loss))
  }
  parameters <- function(fit) c(coef(fit), fit$summary.hyperpar$mean, fit$seasons$b0, fit$seasons$b1)
  apart <- function(a, b) sqrt(sum((parameters(a) - parameters(b))^2))
  cases <- list(
    ozone = list(
      stations = 27L, years = 23, missing = 0.394, hit = 8L, days = 9L, factor = 1.5, changes = c(40, 80),
      variances = c(0.5, 1.6), published = c(0.2704, 0.4392)
    ),
    pm2.5 = list(
      stations = 37L, years = 14, missing = 0.075, hit = 17L, days = 10L, factor = 2, changes = c(20, 40),
      variances = c(0.75, 1.1), published = c(0.0322, 0.3128)
    )
  )
  for (name in names(cases)) {
    case <- cases[[name]]
    seasons <- round(4 * case$years * settings$size)
    after <- round(case$changes * settings$size)
    simulate <- function(...) {
      rows <- simulate_gstar(case$stations, seasons, 91L, types = 6L, ...)
      rows[stats::runif(nrow(rows)) > case$missing, ]
    }
    rows <- simulate()
    clean <- fit_both(rows)
    shifts <- replicate(settings$repeats, {
      days <- sample(max(rows$time) - case$days, 1L) + seq_len(case$days)
      wild <- rows$x %in% sample(unique(rows$x), case$hit) & rows$time %in% days
      unlist(Map(apart, fit_both(transform(rows, value = value * ifelse(wild, case$factor, 1))), clean))
    })
    show_table(paste0(name, ": shift of the parameters under outliers"), data.frame(
      loss = losses, shift = apply(shifts, 1L, spread_of), published = case$published,
      clean.apart = apart(clean[[1L]], clean[[2L]]), seconds = vapply(clean, `[[`, 0, "cpu.used")
    ))
    shifted <- function(rows, variance) {
      s <- stats::sd(rows$value)
      steps <- rows$treated * findInterval(rows$time, 91 * after + 1)
      transform(rows, value = value + stats::rnorm(nrow(rows), steps * s, sqrt(steps * variance * s)))
    }
    noisy <- function(variance) function() shifted(simulate(), variance)
    scenarios <- c(
      lapply(stats::setNames(case$variances, paste("v =", case$variances)), noisy),
      list(`t errors` = function() shifted(simulate(noise = function(n) stats::rt(n, 3)), 0), `no change` = simulate)
    )
    title <- paste0(name, ": share of runs that find both changes in d0, and a false one")
    show_table(title, lapply(names(scenarios), function(label) {
      true <- if (label != "no change") after + 1
      judge <- function(fit) {
        found <- fit$changes$season[fit$changes$series == "d0"]
        c(if (length(true)) all(true %in% found) else NA, any(!found %in% true))
      }
      run <- function() unlist(lapply(fit_both(scenarios[[label]](), group = "treated"), judge))
      rates <- rowMeans(replicate(settings$repeats, run()))
      data.frame(scenario = label, loss = losses, both = rates[c(1L, 3L)], false = rates[c(2L, 4L)])
    }))
  }
}

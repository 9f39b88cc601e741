# Dense Gaussian processes and Monte Carlo EM: published fits, interval coverage and speed.
#
#   Rscript inst/bench/dense.R [replicates=100] [blocks=48] [sites=250,500,1000] [parts=rot,lattice,wind,speed]

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(
  replicates = 100, blocks = 48, sites = c(250, 500, 1000), parts = c("rot", "lattice", "wind", "speed")
)
set.seed(1)

# The intercept and any slope, the nugget, the partial sill and the range.
in_published_order <- function(fit) rbind(fit$summary.fixed, fit$summary.hyperpar[3:1, ])

root_rot <- function() {
  roots <- utils::read.csv(file.path(settings$data, "rhizoctonia", "rhizoctonia.csv"))
  formula <- Infected ~ f(cbind(Xcoord, Ycoord), model = "spherical", nugget = TRUE)
  fit <- lagom_mcem(formula, roots, "binomial", Ntrials = roots$Total)
  table <- in_published_order(fit)
  show_table("Root rot by Monte Carlo EM, beside the maximum by importance sampling and Zhang (2002)", data.frame(
    parameter = c("intercept", "nugget", "partial sill", "range"), estimate = table$mean,
    maximum = c(-1.718, 0.468, 0.106, 148.8), published = c(-1.6152, 0.3451, 0.1754, 145.11), se = table$sd,
    laplace.se = c(0.097, 0.127, 0.117, 46)
  ))
  cat(sprintf(
    "Log likelihood %.3f (-399.96), Laplace maximum %.3f (-400.270), %d iterations, %.1f s\n",
    logLik(fit), fit$laplace$log.likelihood, fit$diagnostics$iterations, fit$cpu.used[["Total"]]
  ))
  bayes <- lagom(formula, "binomial", data = roots, Ntrials = roots$Total)
  sampled <- stats::update(bayes, method = "mcmc")
  medians <- function(fit) rbind(fit$summary.fixed[1:5], fit$summary.hyperpar[1:5])$`0.5quant`
  show_table("Its posterior medians", data.frame(
    parameter = c("intercept", "range", "stdev", "nugget stdev"), laplace = medians(bayes), mcmc = medians(sampled)
  ))
}

# The standard errors that the information would give if the effects were observed exactly, which counts cannot better.
# Zhang's standard deviations lie far below them, so they are not those of converged estimates.
ideal_errors <- function(plots) {
  apart <- as.matrix(stats::dist(plots))
  near <- exp(-apart / 5)
  precision <- solve(2 * near + diag(0.5, nrow(plots)))
  slopes <- list(precision, precision %*% near, precision %*% (2 * near * apart / 25))
  information <- outer(1:3, 1:3, Vectorize(function(a, b) sum(slopes[[a]] * t(slopes[[b]])) / 2))
  x <- cbind(1, plots$i)
  sqrt(c(diag(solve(crossprod(x, precision %*% x))), diag(solve(information))))
}

lattice <- function() {
  plots <- expand.grid(i = 1:15, j = 1:15)
  truth <- c(-2, 0.15, 0.5, 2, 5)
  root <- chol(2 * exp(-as.matrix(stats::dist(plots)) / 5) + diag(0.5, 225L))
  fits <- replicate(settings$replicates, simplify = FALSE, {
    plots$y <- stats::rbinom(225L, 10, stats::plogis(-2 + 0.15 * plots$i + drop(stats::rnorm(225L) %*% root)))
    lagom_mcem(y ~ i + f(cbind(i, j), model = "exponential", nugget = TRUE), plots, "binomial", Ntrials = 10)
  })
  each <- function(name) vapply(fits, function(fit) in_published_order(fit)[[name]], truth)
  show_table(paste("Zhang's simulation,", settings$replicates, "replicates"), data.frame(
    parameter = c("intercept", "slope", "nugget", "partial sill", "range"), truth,
    bias = rowMeans(each("mean")) - truth, published.bias = c(0.035, -0.026, 0.063, -0.231, -1.02),
    sd = apply(each("mean"), 1L, stats::sd),
    published.sd = c(0.176, 0.04, 0.066, 0.337, 1.067), ideal.se = ideal_errors(plots),
    se = rowMeans(each("sd"), na.rm = TRUE), without.se = rowMeans(is.na(each("sd"))),
    coverage = rowMeans(each("0.025quant") < truth & each("0.975quant") > truth, na.rm = TRUE)
  ))
  facts <- function(fit) {
    ess <- 2000 * mean(fit$summary.random[[1L]]$ess) / fit$diagnostics$draws
    c(unlist(fit$diagnostics[c("converged", "iterations", "acceptance")]), ess = ess, seconds = fit$cpu.used[["Total"]])
  }
  cat("Means (the published single-site sampler accepts 0.45 to 0.58, with an ESS of 950 per 2000):\n")
  print(rowMeans(sapply(fits, facts)), digits = 3L)
}

# Blocks of 15 days are taken as independent replicates.
irish_wind <- function() {
  utils::data("wind", package = "gstat", envir = environment())
  places <- subset(get("wind.loc"), get("Code") != "ROS")
  degrees <- function(x) as.numeric(sp::char2dms(as.character(x)))
  speeds <- sqrt(as.matrix(get("wind")[1:3652, as.character(places$Code)]))
  angles <- 2 * pi * outer(1:3652, 1:3) / 365.25
  season <- qr.fitted(qr(cbind(1, sin(angles), cos(angles))), rowMeans(speeds))
  days <- c(outer(1:15, round(seq(0, 3637, length.out = settings$blocks)), "+"))
  long <- data.frame(
    z = c(t(scale(speeds - season, scale = FALSE)[days, ])), lon = degrees(places$Longitude),
    lat = degrees(places$Latitude), day = rep(1:15, each = 11L), block = rep(seq_len(settings$blocks), each = 165L)
  )
  describe <- function(name, ...) {
    term <- bquote(f(cbind(lon, lat), time = day, replicate = block, nugget = TRUE, ..(list(...))), splice = TRUE)
    fit <- lagom(eval(call("~", quote(z), term)), data = long, control.inla = list(int.strategy = "eb"))
    at <- function(label) fit$summary.hyperpar[paste(label, "for cbind(lon, lat)"), "0.5quant"]
    data.frame(
      model = name, log.evidence = fit$mlik[2L], beta = at("Interaction"), lambda = at("Advected share"),
      speed = at("Speed"), converged = fit$ok, seconds = fit$cpu.used[["Total"]]
    )
  }
  show_table("Irish wind (moment fits to ten years give beta 0.681 and lambda 0.0573)", list(
    describe("separable", model = "gneiting", separable = TRUE), describe("gneiting", model = "gneiting"),
    describe("advective", model = "advective", direction = 90)
  ))
}

speed <- function() {
  show_table("An exponential field with Poisson counts", lapply(settings$sites, function(n) {
    sites <- data.frame(x = stats::runif(n + 500), y = stats::runif(n + 500))
    sites$count <- stats::rpois(n + 500, exp(2 + sin(6 * sites$x) * cos(4 * sites$y)))
    fit <- lagom(count ~ f(cbind(x, y), model = "exponential"), "poisson", data = sites[seq_len(n), ])
    predicting <- system.time(stats::predict(fit, sites[-seq_len(n), ]))[["elapsed"]]
    data.frame(sites = n, fit.seconds = fit$cpu.used[["Total"]], predict.500.seconds = predicting)
  }))
}

parts <- list(rot = if (length(settings$data)) root_rot, lattice = lattice, wind = irish_wind, speed = speed)
for (part in Filter(is.function, parts[settings$parts])) part()

# The published and simulated checks of lagom_points() that are too slow for the tests.
#
#   Rscript inst/bench/points.R [data=../shared/data] [size=1] [checks=redwood,leukaemia,band,cox,level]
#
# `size` scales the lengths of the chains and the numbers of replicates.

here <- dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(size = 1, checks = c("redwood", "leukaemia", "band", "cox", "level"))
square <- c(0, 1, 0, 1)
scaled <- function(count) max(round(count * settings$size), 2)
chains <- function(iter) list(chains = 2L, iter = scaled(iter), warmup = 300L)
uniform <- function(n) data.frame(x = stats::runif(n), y = stats::runif(n))

# nolint start: object_usage_linter.
# The published maximum is of a likelihood estimated from 100 draws at (10, 183.06). About three of those carry the
# weight, so it stops short of the true one. This is its median over many such sets.
redwood_short_mle <- function(trees, centres, radius) {
  probes <- expand.grid(x = (1:60 - 0.5) / 60, y = (1:60 - 0.5) / 60)
  covers <- function(at, own) rowSums(outer(at$x, own$x, "-")^2 + outer(at$y, own$y, "-")^2 <= radius^2)
  sets <- split(centres[c("x", "y")], centres$draw)
  sets <- sets[round(seq(1, length(sets), length.out = 1000L))]
  counts <- vapply(sets, function(own) c(mean(covers(probes, own)), covers(trees, own)), numeric(63L))
  estimate <- function(counts) {
    loglik <- function(p) colSums(log(p[1L] + p[2L] * counts[-1L, ])) - p[1L] - p[2L] * counts[1L, ]
    start <- c(10, 183.06)
    exp(stats::optim(log(start), function(logs) -log(mean(exp(loglik(exp(logs)) - loglik(start)))))$par)
  }
  apply(replicate(40L, estimate(counts[, sample(1000L, 100L)])), 1L, stats::median)
}

check_redwood <- function() {
  trees <- utils::read.csv(file.path(settings$data, "redwood", "redwood.csv"))
  radius <- 0.061
  disc <- pi * radius^2
  fit <- function(background, size) {
    options <- list(scale = radius, background = background, size = size, intensity = 1, interaction = 0, range = 0.03)
    lagom_points(~1, trees, square, "matern", control.points = options, control.mcmc = chains(10000))
  }
  fixed <- fit(10, 183.06 * disc)
  number <- fixed$summary.hyperpar["Number of centres", ]
  background <- sum(1 - fixed$membership$probability)
  # The EM step imputes the points outside the window, in the centres' box grown by the radius.
  grown <- (1 + 2 * radius) * (1 + 6 * radius) + disc
  unseen <- 183.06 * disc * number$mean - (sum(predict(fixed)$mean) / nrow(fixed$cells) - 10)
  step <- c((background + 10 * (grown - 1)) / grown, (62 - background + unseen) / (disc * number$mean))
  # The likelihood is the posterior over the prior. It has another mode without clusters, which these priors avoid.
  draws <- fit(c(6, 0.3), c(6, 1.5))$.draws$parameters[c("Background", "Cluster size"), ]
  density <- MASS::kde2d(draws[1L, ], draws[2L, ], h = apply(draws, 1L, stats::sd), n = 100L)
  likelihood <- density$z / outer(stats::dgamma(density$x, 6, 0.3), stats::dgamma(density$y, 6, 1.5))
  top <- arrayInd(which.max(likelihood * (density$z > 0.2 * max(density$z))), dim(density$z))
  # The published contrasts differ by the edge correction and the power: with Ripley's correction and the power 0.5,
  # spatstat gives 26.9 and 0.034, and 27.3 and 0.064. With ours, it gives our estimates.
  contrast <- function(model) lagom_points(~1, trees, square, model, method = "contrast")$summary.hyperpar$mean[1:2]
  show_table("Redwood seedlings", data.frame(
    quantity = c(
      "mean centres", "sd of centres", "background points", "EM background", "EM height", "MLE background",
      "MLE height", "100-draw MLE background", "100-draw MLE height",
      "Thomas intensity", "Thomas stdev", "Matern intensity", "Matern radius"
    ),
    lagom = c(
      number$mean, number$sd, background, step, density$x[top[1L]], density$y[top[2L]] / disc,
      redwood_short_mle(trees, fixed$centres, radius), contrast("thomas"), contrast("matern")
    ),
    reference = c(12.6, 1.42, 16.3, 15.12, 311.61, 19.65, 354.15, 19.65, 354.15, 25.6, 0.042, 29, 0.061)
  ))
}

check_leukaemia <- function() {
  tracts <- sf::st_read(system.file("shapes", "NY8_utm18.shp", package = "spData"), quiet = TRUE)
  sites <- utils::read.csv(file.path(settings$data, "ny-leukemia", "sites.csv"))
  shapes <- sf::st_buffer(sf::st_geometry(tracts) / 145000, 0)
  to_map <- stats::lm(sf::st_coordinates(sf::st_centroid(shapes)) ~ X + Y, tracts)
  sources <- stats::predict(to_map, data.frame(X = sites$x_km, Y = sites$y_km))
  cases <- do.call(
    c,
    Map(function(shape, n) if (n) sf::st_sample(sf::st_sfc(shape), n), shapes, floor(tracts$Cases))[tracts$Cases >= 1]
  )
  options <- list(
    background = 5.2e-4, scale = 0.01, size = 0.23 * 5.2e-4 * 2 * pi * 0.01^2, intensity = 0.5, interaction = 0.1,
    range = 0.1, cells = 16000
  )
  people <- sf::st_sf(people = tracts$POP8, geometry = shapes)
  fit <- lagom_points(
    ~1, cases, shapes, "thomas", population = people, control.points = options, control.mcmc = chains(40000)
  )
  grDevices::pdf(NULL)
  curves <- plot(fit, "source", sources = sources, engine = "base")
  curves <- curves[abs(curves$x - 0.03) == min(abs(curves$x - 0.03)), ]
  show_table("New York leukaemia: a centre within 4 km of each waste site (published: only the first)", data.frame(
    site = sites$name, probability = curves$y[curves$kind == "line"], null.maximum = curves$upper[curves$kind == "band"]
  ))
}

check_band <- function() {
  in_band <- function(points) abs(points$y - 0.5 - 0.2 * sinpi(2 * points$x)) < 0.1
  extra <- uniform(4500)
  points <- rbind(uniform(500), extra[in_band(extra), ])
  fit <- lagom_points(
    ~1, points, square, "segmentation", control.points = list(tiles = 100), control.mcmc = chains(2000)
  )
  high <- fit$membership$cluster == 1
  show_table("A band ten times as dense as its clutter (the published rates are not stated)", data.frame(
    detected = mean(high[in_band(points)]), published = 0.97, false = mean(high[!in_band(points)]),
    published.false = 0.042
  ))
}

check_cox <- function() {
  grid <- lagom:::window_grid(lagom:::new_window(list(lagom:::box_ring(cbind(0:1, 0:1)))), 4096L)
  replicate_fit <- function(k) {
    rates <- exp(6 + lagom:::stationary_field(grid, function(d) exp(-d / 0.14)))
    cells <- rep(seq_along(rates), stats::rpois(4096L, rates / 4096))
    points <- grid$xy[cells, ] + (as.matrix(uniform(length(cells))) - 0.5) / 64
    fit <- lagom_points(~1, points, square, control.points = list(field = list(alpha = 1.5)))
    bounds <- predict(fit)
    contrast <- lagom_points(
      ~1, points, square, method = "contrast", control.points = list(statistic = "g", simulations = 0)
    )
    c(
      fit$summary.hyperpar$mean / 2:1, contrast$summary.hyperpar$mean[2:1]^c(1, 0.5),
      mean(rates > bounds$`0.025quant` & rates < bounds$`0.975quant`), fit$cpu.used
    )
  }
  show_table("A log-Gaussian Cox process with an exponential correlation", data.frame(
    quantity = c("scale", "stdev", "scale by contrast", "stdev by contrast", "coverage of the intensity", "seconds"),
    mean = rowMeans(vapply(seq_len(scaled(20)), replicate_fit, numeric(6L))), truth = c(0.14, 1, 0.14, 1, 0.95, NA)
  ))
}

check_level <- function() {
  alarms <- function(k) {
    points <- cbind(uniform(1000), t = stats::runif(1000), case = 1:1000 <= 400)
    formula <- if (k %% 2L) ~1 else case ~ 1
    sizer <- lagom_points(formula, points, square, "sizer", time = "t", control.points = list(cells = 1024))
    share <- function(table, found) mean(tapply(found, table$bandwidth, any))
    kernel <- lagom_points(formula, points, square, "kernel", control.points = list(cells = 256, simulations = 99))
    c(
      slope = share(sizer$features, sizer$features$sloped),
      curvature = share(sizer$features, !sizer$features$curvature %in% c("none", "sparse")),
      time = share(sizer$temporal, sizer$temporal$slope %in% c("rising", "falling")), kernel = kernel$p.value <= 0.05
    )
  }
  rates <- rowMeans(vapply(seq_len(scaled(400)), alarms, numeric(4L)))
  show_table("False alarms under constant risk", data.frame(test = names(rates), rate = rates, level = 0.05))
}

# nolint end

for (check in settings$checks) {
  set.seed(1)
  if (length(settings$data) || !check %in% c("redwood", "leukaemia")) get(paste0("check_", check))()
}

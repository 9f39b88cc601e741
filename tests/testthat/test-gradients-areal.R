map <- gradient_lattice(2L)
graph <- graph_spec(lagom_graph(map))

smooth_car_formula <- function(times, hyper = list()) {
  y ~ 0 + f(
    node, model = "smoothcar", n = 12 * length(times), graph = graph, times = times, phi.bounds = c(0.5, 1.5),
    hyper = hyper
  )
}

test_that("the sparse form gives the published weights and variance of a gradient", {
  held <- lapply(c(prec = 0, alpha = 1, phi = 0), function(value) list(initial = value, fixed = TRUE))
  z <- matrix(sin(1:18), 6L)
  data <- data.frame(y = c(z), node = c(outer(1:6, 12 * c(0, 2, 3), "+")))
  exact <- list(hyper = list(prec = list(initial = 22, fixed = TRUE)))
  fit <- lagom(smooth_car_formula(c(1, 1.5, 2, 3), held), data = data, control.family = exact)
  slopes <- fit$summary.random$node[18L + 1:6, ]
  expect_near(slopes$mean, c(z %*% c(-1.178519, 1.247258, -0.104501)), 2e-6)
  expect_near(slopes$sd^2, 0.299322 * diag(areal_covariance(map, 1, stats::plogis(1))), 1e-6)
})

test_that("the sparse form has the dense marginal likelihood and an exact gradient", {
  set.seed(1)
  times <- c(0, 0.1, 1, 3.5)
  data <- data.frame(y = stats::rnorm(24L), node = c(outer(1:6, 12 * 0:3, "+")))
  held <- lapply(c(prec = -0.5, alpha = 1, phi = 1), function(value) list(initial = value, fixed = TRUE))
  noise <- list(hyper = list(prec = list(initial = 0, fixed = TRUE)))
  fit <- lagom(smooth_car_formula(times, held), data = data, control.family = noise)
  root <- chol(diag(24L) + kronecker(
    smooth_correlation(times, times, 0.5 + stats::plogis(1)), areal_covariance(map, exp(0.25), stats::plogis(1))
  ))
  expect_near(
    fit$mlik[1L], sum(stats::dnorm(backsolve(root, data$y, transpose = TRUE), log = TRUE) - log(diag(root))), 1e-6
  )
  suppressWarnings(expect_exact_gradient(smooth_car_formula(times), data))
})

test_that("curves between the times, their averages and the outlier scores match dense algebra", {
  set.seed(2)
  times <- c(0, 0.7, 2)
  targets <- c(-0.5, 0.2, 0.4, 0.7, 2.6)
  sigma <- seq(1, 2, length.out = 6L)
  states <- matrix(stats::rnorm(36L), 6L)
  spec <- list(
    graph = graph, times = times, states = rep(states, 4000L), sigma = rep(sigma, 4000L), phi = rep(1.3, 4000L),
    alpha = rep(0.8, 4000L)
  )
  slopes <- function(group) {
    engine("gradients/curves", c(spec, list(
      targets = targets, area = rep(2L, 5L), target = 1:5, group = group, weight = 1 / tabulate(group)[group],
      groups = max(group), slope = TRUE, seed = 1
    )))
  }
  lag <- outer(c(rep(times, each = 2L), targets), c(rep(times, each = 2L), targets), "-")
  order <- c(rep(0:1, 3L), rep(1L, 5L))
  joint <- exp(-1.3 * abs(lag)) * ifelse(
    outer(order, order, "+") == 1L, -1.69 * lag * outer(order, order, "-"),
    ifelse(order == 0L, 1, 0) * (1 + 1.3 * abs(lag)) + order * 1.69 * (1 - 1.3 * abs(lag))
  )
  weights <- solve(joint[1:6, 1:6], joint[1:6, 7:11])
  left <- (joint[7:11, 7:11] - crossprod(weights, joint[1:6, 7:11])) * areal_covariance(map, sigma, 0.8)[2L, 2L]
  each <- slopes(1:5)
  expect_near(each$mean, c(states[2L, ] %*% weights), 1e-10)
  expect_near(stats::cov(t(each$draws)), left, 0.06 * max(left))
  expect_near(slopes(c(1, 2, 2, 1, 2))$draws[2L, ], colMeans(each$draws[c(2L, 3L, 5L), ]), 1e-12)

  own <- (diag(6L) - 0.8 * map / rowSums(map)) %*% (states[, c(1L, 3L, 5L)] / sigma)
  scores <- rowSums(map) * rowSums((own %*% solve(smooth_correlation(times, times, 1.3))) * own)
  expect_near(engine("gradients/outliers", spec)[, 1L], scores, 1e-9)
})

test_that("the areal samplers pass simulation-based calibration", {
  set.seed(3)
  for (model in c("car", "hcar", "lines")) expect_uniform_gradient_ranks(replicate(120L, areal_ranks(model, map)), 25L)
})

set.seed(4)
panel <- simulate_areal(map, c(1:12, 14, 17))[-5L, ]
panel$y[9L] <- NA
sampled <- short_gradients(y ~ w, panel, "area", graph = map, noise = "shared", iter = 2000L)

test_that("the sampler and the Laplace method agree", {
  approximate <- lagom_gradients(y ~ w, panel, "area", graph = map, noise = "shared")
  expect_identical(approximate$diagnostics$method, "laplace")
  gap <- function(a, b) (a[["0.5quant"]] - b[["0.5quant"]]) / b$sd
  expect_lt(max(abs(gap(approximate$summary.hyperpar, sampled$summary.hyperpar))), 0.3)
  expect_lt(max(abs(gap(approximate$summary.fixed, sampled$summary.fixed))), 0.15)
  expect_lt(max(abs(gap(predict(approximate), predict(sampled)))), 0.3)
  expect_near(mean(predict(approximate)$sd / predict(sampled)$sd), 1, 0.05)
})

test_that("a mean gradient is the finite difference of the mean process", {
  at <- c(0.3, 4.5, 13.1, 18)
  level <- function(times) predict(sampled, type = "process", times = times)$mean
  slopes <- predict(sampled, times = at)
  expect_near(slopes$mean, (level(at + 1e-4) - level(at - 1e-4)) / 2e-4, 1e-6)
  expect_identical(slopes$sign, (slopes[["0.025quant"]] > 0) - (slopes[["0.975quant"]] < 0))
  expect_near(predict(sampled, times = at, average = TRUE)$mean, c(tapply(slopes$mean, slopes$area, mean)), 1e-10)
  expect_identical(unique(predict(sampled)$time), c(1:11 + 0.5, 13, 15.5))
  expect_near(predict(sampled, panel, "link")$mean, fitted(sampled), 1e-10)
})

test_that("the criteria follow their definitions", {
  model <- sampled$.model
  seen <- !is.na(panel$y)
  means <- predict(sampled, type = "link", draws = 1000L)[seen, ]
  deviance <- function(mean, tau2) -2 * sum(stats::dnorm(panel$y[seen], mean, sqrt(tau2), log = TRUE))
  average <- mean(vapply(1:1000, function(k) deviance(means[, k], model$tau2[k]), 0))
  expect_near(sampled$dic$dic, 2 * average - deviance(rowMeans(means), mean(model$tau2)), 1e-6)
  replicates <- predict(sampled, type = "observation")[seen, ]
  expect_near(sampled$dss, sum(((panel$y[seen] - replicates$mean) / replicates$sd)^2 + 2 * log(replicates$sd)), 2)
  lag <- predict(sampled, type = "lags", correlation = 0.3)[["0.5quant"]]
  expect_near(c(smooth_correlation(0, lag, stats::median(model$hyper["phi", ]))), 0.3, 1e-3)
})

test_that("the heteroscedastic model finds a volatile area, and one scale calls it an outlier", {
  set.seed(5)
  wide <- gradient_lattice(4L)
  data <- simulate_areal(wide, 1:40, sigma = replace(rep(1, 12L), 5L, 6), tau2 = 0.05)
  fit <- function(model) short_gradients(y ~ w, data, "area", graph = wide, model = model, noise = "shared")
  expect_identical(fit("car")$outliers, 5L)
  own <- fit("hcar")
  expect_identical(which.max(own$summary.areas$sigma$mean), 5L)
  expect_identical(which.min(own$summary.areas$weight$mean), 5L)
  expect_length(own$outliers, 0L)
})

test_that("the comparison models reduce to least squares", {
  set.seed(6)
  data <- transform(panel, y = 3 * w + area * (1 + time / 2) + stats::rnorm(length(w), sd = 0.1))
  for (model in c("lines", "car.lines")) {
    fit <- short_gradients(y ~ w, data, "area", graph = map, model = model)
    expect_near(predict(fit, times = 3)$mean, 1:6 / 2, 0.03)
    expect_near(fitted(fit), unname(fitted(lm(y ~ w + factor(area) * time, data))), 0.05)
  }
  none <- short_gradients(y ~ w, panel, "area", graph = map, model = "none", noise = "shared", iter = 2000L)
  expect_near(none$summary.fixed$mean, unname(coef(lm(y ~ w, panel))), 0.02)
  expect_near(none$dic$p.eff, 3, 0.4)
  expect_identical(lagom_battery(list(none = none, car = sampled), criterion = "dic")$table$model, c("car", "none"))
})

test_that("results do not depend on the units, the threads or the kind of time", {
  fit <- function(data, ...) {
    set.seed(7)
    short_gradients(y ~ w, data, "area", graph = map, chains = 2L, iter = 20L, warmup = 10L, ...)
  }
  plain <- fit(panel, num.threads = 1L)
  expect_identical(fit(panel, num.threads = 2L)$summary.hyperpar, plain$summary.hyperpar)
  expect_near(predict(fit(transform(panel, y = 1e6 * y, time = 100 * time)))$mean, 1e4 * predict(plain)$mean, 1)
  months <- predict(fit(transform(panel, time = seq(as.Date("2020-01-01"), by = "month", length.out = 17L)[time])))
  expect_near(months$mean, predict(plain)$mean, 1e-6)
  expect_identical(format(months$time[1L]), "2020-01-16")
})

test_that("counts go through the Laplace method", {
  set.seed(8)
  counts <- transform(simulate_areal(map, 1:15, sigma = 0.6, phi = 0.5), expected = 200)
  counts$cases <- stats::rpois(90L, 200 * exp(counts$z))
  fit <- lagom_gradients(cases ~ 1, counts, "area", graph = map, family = "poisson", E = expected)
  expect_lt(sqrt(mean((fitted(fit) - counts$z)^2)), 0.08)
  expect_true(is.finite(fit$dic$dic))
  expect_refusal(predict(fit, type = "observation"), "unsupported", "Only Gaussian")
})

test_that("suppressed counts are filled in and summed", {
  expect_near(hidden_count(1, 1:4), 1.560976, 1e-6)
  expect_near(hidden_count(2.8999, 1:4), 2.5, 1e-4)
  set.seed(9)
  days <- expand.grid(area = 1:6, day = 1:60)
  days <- transform(days, count = stats::rpois(360L, area), time = (day - 1) %/% 10, people = 50)
  withheld <- days$count %in% 1:4
  data <- transform(days, count = replace(count, withheld, NA))
  fit <- short_gradients(I(count / people) ~ 1, data, "area", graph = map, suppressed = c(1, 4), iter = 20L)
  expect_identical(fit$filled[!withheld], as.double(days$count[!withheld]))
  rates <- stats::ave(fit$filled, days$area)
  expect_near(fit$filled[withheld], vapply(rates[withheld], hidden_count, 0, 1:4), 0.03)
  expect_near(fit$.model$y, c(tapply(fit$filled, days[c("area", "time")], sum)) / 50, 1e-12)
  expect_refusal(lagom_gradients(count ~ day, data, "area", graph = map, suppressed = c(1, 4)), "data", "`day` differs")
})

test_that("bad areal input is refused", {
  fit <- function(..., data = panel, graph = map) lagom_gradients(y ~ w, data, "area", graph = graph, ...)
  expect_refusal(fit(graph = as.matrix(Matrix::bdiag(map, 0))), "graph", "no islands, but has 7")
  expect_refusal(fit(data = panel[c(1L, 1:20), ]), "data", "Rows 1 and 2")
  expect_refusal(fit(data = panel[1:5, ]), "data", "two or more")
  expect_refusal(fit(data = transform(panel, w = 1)), "improper", "cannot tell w")
  expect_refusal(fit(model = "hcar", method = "laplace"), "unsupported", "Laplace")
  expect_refusal(fit(family = "poisson", method = "mcmc"), "unsupported", "`family` needs")
  expect_refusal(fit(noise = "shared", control.mcmc = list(iter = 9)), "argument", "control.mcmc")
  expect_refusal(fit(limit = 0), "argument", "`limit` is for data on points")
  expect_refusal(fit(priors = list(gamma2 = 1:2)), "unsupported", "gamma2")
  expect_refusal(fit(priors = list(phi = 2:1)), "argument", "in order")
  expect_refusal(fit(colour = 1), "unsupported", "colour")
  expect_refusal(predict(sampled, along = "x"), "argument", "\"time\"")
  expect_refusal(predict(sampled, data.frame(area = 9)), "graph", "lacks")
  expect_refusal(predict(sampled, type = "process", trend = TRUE), "argument", "no use")
})

test_that("areal fits are drawn as curves and maps", {
  skip_if_not_installed("sf")
  squares <- sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 3, ymax = 2)), n = 3:2)
  steep <- transform(panel, y = y + 3 * area * time)
  fit <- short_gradients(y ~ w, sf::st_sf(steep, geometry = squares[panel$area]), "area", model = "hcar", iter = 100L)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  set.seed(1)
  drawn <- plot(fit, "map", times = c(2.5, 6.5), engine = "base")
  set.seed(1)
  table <- predict(fit, times = c(2.5, 6.5))
  expect_identical(drawn$value, ifelse(table$sign == 0L, NA, table[["0.5quant"]]))
  expect_identical(plot(fit, "areas", which = "sigma", engine = "base")$value, fit$summary.areas$sigma[["0.5quant"]])
  expect_identical(levels(plot(fit, places = 2, engine = "base")$panel), c("2: process", "2: gradient"))
  expect_identical(plot(fit, "outliers", engine = "base")$lower[1:6], fit$summary.areas$Q[["0.025quant"]])
})

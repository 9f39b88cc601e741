set.seed(1)
visits <- two_trends(c(1:6, 8, 10, 11))
past <- visits[visits$time < 11 & seq_len(nrow(visits)) != 27L, ]
fitted_points <- stick_fit(z ~ 1, past, chains = 2L)

test_that("the surface and its regions are recovered", {
  fit <- fitted_points
  expect_lt(sqrt(mean((fitted(fit) - past$truth)^2)), 0.15)
  expect_near(median(fit$summary.noise$mean), 0.09, 0.03)
  expect_gt(fit$factors$share[1L], 0.9)
  expect_lt(fit$factors$p.value[1L], 0.001)
  east <- fit$regions$cells$x > 3
  expect_equal(fit$regions$cells$region, 1L + east)
  expect_equal(predict(fit, type = "regions", method = "coclustering", groups = 2)$cells$region, 1L + east)
  expect_true(all(fit$regions$summary$p.decrease * c(-1, 1) < c(-0.8, 0.01)))
  expect_near(rowSums(fit$weights[[1L]]), rep(1, 20L), 0.1)
  labels <- lagom:::psbp_ranked(fit$.model, fit$posterior$labels, 1L)
  expect_equal(predict(fit, type = "coclustering")[[1L]][2L, ], colMeans(t(labels) == labels[2L, ]))
})

test_that("criteria and summaries agree with the draws", {
  fit <- fitted_points
  means <- predict(fit, type = "link", draws = length(fit$posterior$chain))
  expect_equal(rowMeans(means), fit$summary.linear.predictor$mean)
  variances <- fit$posterior$sigma2[past$area, ] * fit$.model$units^2
  logs <- dnorm(past$z, means, sqrt(variances), log = TRUE)
  expect_equal(fit$waic$local.waic, 2 * (apply(logs, 1L, var) - log(rowMeans(exp(logs)))))
  plug_in <- sum(dnorm(past$z, rowMeans(means), sqrt(rowMeans(variances)), log = TRUE))
  expect_equal(fit$dic$p.eff, 2 * (plug_in - sum(rowMeans(logs))))
  expect_equal(fit$loss[["total"]], sum((past$z - rowMeans(means))^2, rowMeans(variances), apply(means, 1L, var)))
  line <- summary(lm(mean ~ time, fit$summary.factors, factor == 2L))$coefficients
  expect_equal(unlist(fit$factors[2L, c("slope", "p.value")], use.names = FALSE), unname(line[2L, c(1L, 4L)]))
  expect_output(print(summary(fit)), "2 regions")
  skip_if_not_installed("coda")
  chain <- as.numeric(arima.sim(list(ar = 0.5), 4000L)) + seq(0, 0.5, length.out = 4000L)
  expect_near(lagom:::geweke_score(chain), unname(coda::geweke.diag(chain)$z), 0.1)
})

test_that("forecasts and new sites are predicted and scored", {
  set.seed(2)
  fit <- unserialize(serialize(fitted_points, NULL))
  future <- visits[visits$time == 11, ]
  scores <- lagom_scores(fit, future)
  expect_lt(scores$rmse, 0.8)
  expect_gt(scores$coverage, 0.8)
  expect_near(lagom_scores(fit, future, draws = 800)$crps, scores$crps, 0.05)
  expect_near(predict(fit, times = 11)$mean, predict(fit, future)$mean, 0.25)
  between <- predict(fit, data.frame(x = c(1.2, 4.8, 5), y = 2, time = 10))
  expect_near(between[["0.5quant"]], c(1, -5, -5), 0.4)
  expect_gt(between$sd[2L], between$sd[3L])
})

test_that("results do not depend on the threads or the units", {
  fit <- function(formula, threads) {
    set.seed(3)
    stick_fit(formula, past, iter = 20L, chains = 2L, num.threads = threads)
  }
  one <- fit(z ~ time, 1)
  expect_identical(fit(z ~ time, 2)$posterior, one$posterior)
  expect_equal(fitted(fit(I(1024 * z) ~ time, 1)), 1024 * fitted(one), tolerance = 1e-6)
})

test_that("areas take several outcomes with their own families", {
  set.seed(4)
  data <- rbind(cbind(past, kind = "count", n = 30), cbind(past, kind = "level", n = NA))
  counted <- data$kind == "count"
  data$z <- ifelse(counted, rbinom(nrow(data), 30, plogis(data$truth / 2)), pmax(100 * data$z + 300, 0))
  fit <- stick_fit(
    z ~ kind, data, area = "area", graph = lattice_map(5L, 4L), outcome = "kind", Ntrials = n,
    family = c(level = "tobit", count = "binomial")
  )
  expect_lt(sqrt(mean((fitted(fit) - plogis(data$truth / 2))[counted]^2)), 0.04)
  expect_lt(sqrt(mean((fitted(fit) - pmax(100 * data$truth + 300, 0))[!counted]^2)), 20)
  expect_equal(predict(fit, data)$mean, fitted(fit))
  draws <- predict(fit, data, "observation", draws = 20)
  expect_true(all(draws[counted, ] %in% 0:30) && min(draws[!counted, ]) == 0)
})

test_that("sf points, dates and Gaussian loadings work", {
  skip_if_not_installed("sf")
  set.seed(5)
  data <- transform(visits, time = as.Date("2020-01-01") + 7 * time)
  data <- sf::st_as_sf(data, coords = c("x", "y"), crs = 4326)
  fit <- stick_fit(z ~ 1, data[data$area != 9L, ], loadings = "gaussian", time.model = "ar1")
  held <- sf::st_transform(data[data$area == 9L, ], 3857)
  expect_gt(cor(predict(fit, held)$mean, held$truth), 0.9)
  expect_equal(nrow(predict(fit, times = as.Date("2020-03-25"))), 19L)
  expect_refusal(predict(fit, times = as.Date("2020-03-26")), "data", "whole steps")
  expect_refusal(predict(fit, type = "regions"), "unsupported", "no clusters")
})

test_that("every plot is drawn", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("factors", "loadings", "regions", "trends", "fitted", "sd", "coclustering", "trace")) {
    expect_gt(nrow(plot(fitted_points, type, engine = "base")), 0L)
  }
  skip_if_not_installed("sf")
  map <- sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 5, ymax = 4)), n = c(5L, 4L))
  set.seed(6)
  fit <- stick_fit(z ~ 1, past, 1L, area = "area", graph = map)
  expect_equal(as.integer(plot(fit, "regions", engine = "base")$class), fit$regions$cells$region)
})

test_that("bad input is refused", {
  refused <- function(kind, pattern, ..., data = past) expect_refusal(stick_fit(z ~ 1, data, ...), kind, pattern)
  refused("data", "same place", data = past[c(1L, seq_len(nrow(past))), ])
  refused("data", "two or more values", data = past[past$time == 1, ])
  refused("data", "zero or more", family = "tobit")
  refused("data", "0 or 1", family = "probit")
  refused("argument", "`family`", family = "poisson")
  refused("unsupported", "`Ntrials`", Ntrials = 3)
  refused("unsupported", "`components`", loadings = "gaussian", components = 5)
  refused("unsupported", "priors\\$rho", spatial = FALSE, priors = list(rho = 1))
  refused("argument", "priors\\$psi", priors = list(psi = c(2, 1)))
  refused("argument", "priors\\$upsilon", priors = list(upsilon = c(1, 1)))
  refused("unsupported", "`inducing`", inducing = 3)
  refused("argument", "`area`", graph = lattice_map(5L, 4L))
  island <- lattice_map(5L, 4L)
  island[20L, ] <- island[, 20L] <- 0
  suppressWarnings(refused("graph", "neighbour.*20", area = "area", graph = island))
  expect_refusal(predict(fitted_points, past[c("x", "y")]), "data", "time")
  expect_refusal(predict(fitted_points, groups = 2), "unsupported", "`groups`")
  expect_refusal(predict(fitted_points, type = "regions", groups = 50), "argument", "at most")
})

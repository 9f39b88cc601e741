test_that("the cluster processes find planted clusters, in any units", {
  set.seed(1)
  points <- planted_points()
  fit <- quick_points(~1, points, "thomas")
  expect_near(fit$summary.hyperpar["Cluster stdev", "mean"], 0.03, 0.006)
  expect_gt(mean(fit$membership$cluster == rep(c(1, 2, 0), c(40, 30, 60))), 0.9)
  together <- predict(fit, type = "together")
  expect_gt(mean(together[1:40, 1:40]), 0.8)
  expect_lt(max(together[1:40, 41:70]), 0.01)
  places <- data.frame(x = c(0.25, 0.9), y = c(0.7, 0.9))
  expect_near(lagom_exceedance(fit, 5, newdata = places), c(1, 0), 0.02)
  expect_near(predict(fit, places, "cluster"), c(1, 0), 0.05)
  expect_near(sum(predict(fit)$mean) / 256, 130, 8)
  expect_equal(predict(fit, places, "risk")$mean, predict(fit, places)$mean / 130)
  expect_near(sum(predict(fit, type = "centres")) / 256, mean(table(fit$centres$draw)), 1)
  expect_near(mean(vapply(simulate(fit, 40), nrow, 0L)), 130, 10)
  large <- quick_points(~1, points * 1e4 + 5e6, "matern", window = unit_box * 1e4 + 5e6)
  expect_near(large$summary.hyperpar["Cluster radius", "mean"], 700, 200)
  expect_gt(mean(large$membership$cluster == fit$membership$cluster), 0.9)
})

test_that("the seed fixes a fit whatever the threads", {
  points <- with_seed(1L, planted_points())
  for (model in c("thomas", "voronoi")) {
    fits <- lapply(1:2, function(threads) {
      with_seed(2L, suppressWarnings(lagom_points(
        ~1, points, unit_box, model, control.points = list(cells = 64), control.mcmc = list(iter = 10, warmup = 10),
        num.threads = threads
      )))
    })
    expect_identical(
      fits[[1L]][c("summary.fitted.values", "membership")], fits[[2L]][c("summary.fitted.values", "membership")]
    )
  }
})

test_that("with known centres alone, the posterior is the closed form", {
  set.seed(2)
  points <- points_about(30, 0.5, 0.5, 0.05)
  options <- list(
    sources = c(0.5, 0.5), background = 0, scale = 0.1, size = c(2, 0.1), intensity = 1e-9, extent = c(0, 2, 0, 1)
  )
  fit <- quick_points(~1, points, "thomas", options = options, iter = 1000L, population = function(x, y) 1 + x)
  # The population's mean under the kernel is 1.5.
  expect_near(unlist(fit$summary.hyperpar["Cluster size", c("mean", "sd")]), c(32, sqrt(32)) / 1.6, 0.4)
  expect_near(predict(fit, data.frame(x = 0.6, y = 0.5))$mean / (1.6 * 20 * exp(-0.5) / (2 * pi * 0.01)), 1, 0.03)
  expect_length(simulate(fit, 2, window = c(1, 2, 0, 1)), 2L)
  expect_refusal(predict(fit, data.frame(x = 3, y = 0)), "data", "beyond the region")
})

test_that("one tile is the gamma posterior, with the criteria of its Poisson counts", {
  set.seed(3)
  fit <- quick_points(
    ~1, uniform_points(80), "voronoi", options = list(tiles = 1, rate = c(2, 0.5), cells = 16), iter = 1000L
  )
  expect_near(unlist(predict(fit)[1L, 1:2]), c(82, sqrt(82)) / 1.5, 0.5)
  y <- fit$cells$count
  expect_near(fit$cpo$log.cpo, stats::dnbinom(y, 82 - y, 1 - 1 / 24, log = TRUE), 0.05)
})

test_that("tiles follow a sharp edge, and rank above a smoother", {
  set.seed(4)
  points <- rbind(transform(uniform_points(400), x = x / 2), uniform_points(100))
  fits <- lapply(c(voronoi = "voronoi", segmentation = "segmentation"), quick_points, formula = ~1, data = points)
  expect_near(fits$segmentation$summary.hyperpar[c("Low rate", "High rate"), "mean"] / c(100, 900), c(1, 1), 0.25)
  expect_gt(mean(fits$segmentation$membership$cluster == (points$x < 0.5)), 0.97)
  expect_near(predict(fits$voronoi, data.frame(x = c(0.4, 0.7), y = 0.5))$mean / c(900, 100), c(1, 1), 0.35)
  fits$kernel <- quick_points(~1, points, "kernel", options = list(simulations = 0), iter = NULL)
  expect_identical(lagom_battery(fits, criterion = "log.score")$table$model[3L], "kernel")
})

test_that("the hidden-centre model finds a cluster of each type", {
  set.seed(5)
  events <- rbind(uniform_points(260), points_about(50, 0.25, 0.7, 0.04), points_about(40, 0.7, 0.3, 0.04))
  events$day <- as.Date("2020-01-01") + c(stats::rnorm(60, 30, 2), stats::runif(250, 0, 100), stats::rnorm(40, 70, 3))
  fit <- quick_points(~1, events, "hidden", time = "day", options = list(cells = 64))
  types <- colMeans(
    fit$membership[c(1:40, 261:300, 311:350), c("time", "space", "space-time")] * diag(3)[rep(1:3, each = 40), ]
  ) * 3
  expect_gt(min(types), 0.6)
  expect_s3_class(fit$centres$day, "Date")
  risks <- predict(fit, data.frame(x = 0.7, y = 0.3, day = as.Date("2020-01-01") + c(70, 50)), "risk")$mean
  expect_gt(risks[1L] / risks[2L], 50)
  without <- quick_points(~1, events, "hidden", time = "day", options = list(cells = 64, types = c("space", "time")))
  expect_gt(fit$bic, without$bic + 20)
})

test_that("the hidden-centre model takes counts in polygons", {
  skip_if_not_installed("sf")
  set.seed(6)
  squares <- square_cells(5L)
  counts <- sf::st_sf(
    expand.grid(area = 1:25, year = 1:4, e = 30), z = stats::rnorm(100), geometry = squares[rep(1:25, 4L)]
  )
  risk <- exp(0.2 * counts$z) * (1 + 2 * (counts$area == 7))
  counts$cases <- replace(stats::rpois(100, 30 * risk), 32L, NA)
  fit <- quick_points(cases ~ z, counts, "hidden", window = NULL, time = "year", E = e)
  expect_near(fit$summary.fixed["z", "mean"], 0.2, 0.06)
  expect_near(fitted(fit) / risk, rep(1, 100), 0.25)
  expect_identical(which(fit$membership$cluster > 0), which(counts$area == 7))
  expect_identical(dim(simulate(fit, 2)), c(100L, 2L))
  expect_identical(nrow(predict(fit, counts[1:3, ])), 3L)
})

test_that("a Cox process with a negligible field is Poisson regression", {
  set.seed(7)
  points <- transform(uniform_points(300), x = sqrt(x))
  options <- list(field = list(prior.sigma = c(1e-3, NA), prior.range = c(0.5, NA), max.edge = 0.2))
  fit <- quick_points(
    ~height, points, "lgcp", covariates = list(height = function(x, y) 2 * x), options = options, iter = NULL
  )
  reference <- stats::glm(count ~ I(2 * x), stats::poisson, fit$cells, offset = rep(-log(256), 256))
  expect_near(unname(coef(fit)), unname(coef(reference)), 0.02)
  expect_near(predict(fit, data.frame(x = 0.5, y = 0.1))$mean / exp(sum(coef(reference))), 1, 0.02)
  expect_near(lagom_exceedance(fit, newdata = data.frame(x = c(0.1, 0.9), y = 0.5)), c(0, 1), 1e-3)
})

test_that("a Cox process finds clusters, and is ranked beside the others", {
  set.seed(8)
  points <- planted_points()
  fit <- quick_points(~1, points, "lgcp", iter = NULL, options = list(field = list(max.edge = 0.08)))
  expect_gt(min(predict(fit, data.frame(x = c(0.25, 0.7), y = c(0.7, 0.3)), "exceedance", threshold = 4)), 0.95)
  flat <- quick_points(~1, points, "voronoi", options = list(tiles = 1))
  ranks <- lagom_battery(list(flat = flat, field = fit, thomas = quick_points(~1, points, "thomas")))
  expect_identical(ranks$table$model, c("thomas", "field", "flat"))
  expect_length(simulate(fit, 2, conditional = FALSE), 2L)
})

test_that("the spectral model separates the field from overdispersion", {
  set.seed(9)
  sites <- uniform_points(100)[rep(1:100, 3L), ]
  field <- c(crossprod(chol(exp(-4 * as.matrix(stats::dist(sites[1:100, ])))), stats::rnorm(100)))
  sites$birds <- stats::rpois(300, exp(2 + field + stats::rnorm(300, sd = 0.5)))
  fit <- quick_points(birds ~ 1, sites, "spectral", options = list(cells = 2500), iter = NULL)
  limits <- fit$summary.spectral[c("g", "s2_eta", "theta"), c("0.025quant", "0.975quant")]
  expect_true(all(limits[[1L]] < c(1, 0.25, 4) & c(1, 0.25, 4) < limits[[2L]]))
  expect_gt(stats::cor(log(predict(fit, sites[1:100, ])$mean), field), 0.85)
})

test_that("the K function and minimum contrast agree with spatstat", {
  skip_if_not_installed("spatstat.model")
  set.seed(10)
  pattern <- spatstat.random::rThomas(20, 0.04, 8)
  layout <- event_layout(list(formula = ~1, data = pattern), list(cells = 256))
  r <- 0:250 / 1000
  reference <- spatstat.explore::Kest(pattern, r = r, correction = "translate")
  expect_near(second_order(layout, layout$xy, layout$exposure, r[-1L])$K, reference$trans[-1L], 1e-10)
  peers <- list(
    thomas = spatstat.model::thomas.estK, matern = spatstat.model::matclust.estK, lgcp = spatstat.model::lgcp.estK
  )
  for (model in names(peers)) {
    fit <- lagom_points(
      ~1, pattern, model = model, method = "contrast", control.points = list(simulations = 0, cells = 256)
    )
    peer <- peers[[model]](reference, c(if (model == "lgcp") c(var = 1) else c(kappa = 20), scale = 0.05))$clustpar
    expect_near(fit$summary.hyperpar$mean[1:2] / peer, c(1, 1), 0.02)
  }
})

test_that("simulated patterns have their model's pair correlation", {
  set.seed(11)
  layout <- event_layout(list(formula = ~1, data = uniform_points(5), window = unit_box), list(cells = 2500))
  for (model in c("thomas", "matern", "lgcp")) {
    parameters <- if (model == "lgcp") c(1, 0.05) else c(100, if (model == "matern") 0.06 else 0.03)
    fit <- list(.moments = list(model = model, parameters = parameters, effects = log(400), shape = 1))
    # With the true intensity in place of its estimate, there is no bias from the ratio.
    estimate <- function(xy) second_order(layout, xy, layout$exposure, c(0.03, 0.06))$g * choose(nrow(xy), 2) / 8e4
    g <- replicate(80L, estimate(moment_pattern(fit, layout)$xy))
    expect_near(rowMeans(g) / pair_correlation(model, parameters, c(0.03, 0.06)), c(1, 1), 0.08)
  }
})

test_that("the kernel risk is a ratio of kernel sums, and its test finds a cluster", {
  set.seed(12)
  points <- rbind(points_about(25, 0.3, 0.6, 0.04), uniform_points(400))
  points$case <- seq_len(425) <= 125
  fit <- quick_points(
    case ~ 1, points, "kernel", options = list(bandwidth = 0.1, cells = 1600, simulations = 99), iter = NULL
  )
  weights <- exp(-((points$x - 0.3125)^2 + (points$y - 0.6125)^2) / 0.02)
  found <- predict(fit, data.frame(x = 0.3125, y = 0.6125), "risk")
  expect_near(found$mean / (mean(weights[1:125]) / mean(weights[-(1:125)])), 1, 0.03)
  expect_lte(found$p.value, 0.02)
  flat <- quick_points(case ~ 1, points[-(1:25), ], "kernel", options = list(simulations = 99), iter = NULL)
  expect_gt(flat$p.value, 0.05)
})

test_that("scale space has the ratio's derivatives, and finds the planted peaks", {
  set.seed(13)
  points <- rbind(points_about(150, 0.25, 0.7, 0.04), points_about(150, 0.7, 0.3, 0.04), uniform_points(400))
  points$t <- c(stats::rnorm(150, 5, 0.3), stats::runif(550, 0, 10))
  fit <- quick_points(~1, points, "sizer", time = "t", options = list(bandwidth = 0.07, cells = 1024), iter = NULL)
  expect_near(as.matrix(fit$peaks[c("x", "y")]), rbind(c(0.7, 0.3), c(0.25, 0.7)), 0.035)
  narrow <- fit$temporal[fit$temporal$bandwidth < 0.5, ]
  expect_near(tapply(narrow$time, narrow$slope, mean)[c("rising", "falling")], c(4.5, 5.5), 0.25)
  data <- smoothing_data(fit$.layout)
  own <- ratio_derivatives(data, 0.1)
  ratio <- function(x, y) {
    weights <- exp(-colSums((t(data$grid$xy) - data$grid$xy[35L, ] - 1e-4 * c(x, y))^2) / 0.02)
    sum(weights * data$cases) / sum(weights * data$reference)
  }
  differences <- c(
    (ratio(1, 0) - ratio(-1, 0)) / 2e-3, (ratio(0, 1) - 2 * ratio(0, 0) + ratio(0, -1)) / 1e-6,
    (ratio(1, 1) + ratio(-1, -1) - ratio(1, -1) - ratio(-1, 1)) / 4e-6
  )
  expect_near(vapply(own$value[c("x", "yy", "xy")], `[`, 0, 35L) / own$below[35L], differences, 0.01)
  expect_near(eigenvalue_tail(4), mean(abs(stats::rnorm(1e5, sd = sqrt(2))) + sqrt(2 * stats::rexp(1e5)) > 4), 0.003)
})

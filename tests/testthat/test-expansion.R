set.seed(1)
dome <- dome_sites(14L)
dome_values <- gaussian_records(dome_covariance(dome), 400L)
dome_rows <- network_rows(dome[1:2], dome_values + seq_len(14L) / 10)

test_that("an exact covariance gives back the hidden distances and the variogram", {
  distances <- as.matrix(dist(dome))
  h <- pmin(distances / 3, 1)
  shapes <- list(exponential = exp(-distances / 3), gaussian = exp(-h^2), spherical = 1 - 1.5 * h + 0.5 * h^3)
  for (model in names(shapes)) {
    for (method in c("ols", "wls", "gls")) {
      covariance <- 2 * shapes[[model]] + diag(0.1, 14L)
      fit <- lagom_expansion(~1, dome, covariance = covariance, lambda = 1e-5, model = model, method = method)
      expect_near(c(dist(predict(fit, type = "coordinates"))), c(dist(dome)), 0.02)
      expect_near(c(predict(fit, type = "covariance")), c(covariance), 0.05)
      expect_true(fit$ok)
    }
  }
})

test_that("each fit is a stationary point of its loss, written out densely", {
  for (choice in list(c("ols", "group"), c("wls", "group"), c("gls", "group"), c("wls", "lasso"))) {
    fit <- lagom_expansion(value ~ 1, dome_rows, lambda = 0.02, method = choice[1L], penalty = choice[2L])
    i <- fit$cloud$i
    j <- fit$cloud$j
    expect_equal(fit$cloud$gamma, apply(dome_values[i, ] - dome_values[j, ], 1L, var) * 399 / 800)
    g <- predict(fit, type = "semivariance")
    v <- switch(
      choice[1L], ols = diag(91L), wls = diag(fit$cloud$fitted^2), (g[j, i] + g[i, j] - g[i, i] - g[j, j])^2 / 2
    )
    weights <- solve(v)
    phi <- fit$summary.hyperpar$mean
    loss <- function(z, sill = phi[2L]) {
      r <- fit$cloud$gamma - phi[1L] - sill * (1 - exp(-as.matrix(dist(cbind(dome[1:2], z)))[cbind(i, j)] / phi[3L]))
      sum(r * weights %*% r)
    }
    total <- function(z) loss(z) + 0.02 * if (choice[2L] == "group") sum(sqrt(colSums(z^2))) else sum(abs(z))
    z <- fit$hidden
    expect_equal(fit$loss, loss(z), tolerance = 1e-3)
    slopes <- vapply(which(z != 0), function(k) {
      (total(replace(z, k, z[k] + 1e-6)) - total(replace(z, k, z[k] - 1e-6))) / 2e-6
    }, 0)
    expect_lt(max(abs(slopes)), 2e-3)
    expect_lt(loss(z), min(loss(z, phi[2L] * 1.002), loss(z, phi[2L] / 1.002)))
  }
})

test_that("cross-validation finds the hidden height, in any units and on any threads", {
  set.seed(2)
  fit <- lagom_expansion(value ~ 1, dome_rows, num.threads = 1)
  expect_gt(abs(cor(fit$hidden[, 1L], dome$height)), 0.9)
  expect_identical(fit$lambda, fit$cv$lambda[which.min(fit$cv$rmse)])
  expect_identical(fit$cv$dimensions[9L], 0L)
  set.seed(2)
  other <- lagom_expansion(I(value / 1e4) ~ 1, transform(dome_rows, x = 1e5 * x + 4e6, y = 1e5 * y), num.threads = 2)
  expect_equal(other$cloud$fitted * 1e8, fit$cloud$fitted, tolerance = 1e-2)
  expect_identical(lagom_expansion(value ~ 1, dome_rows, lambda = 100)$dimensions, 0L)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("variogram", "hidden", "cv")) expect_gt(nrow(plot(fit, type, engine = "base")), 9L)
})

test_that("the solar network needs two dimensions, with the mountain furthest out", {
  stations <- shared_csv("bc-solar", "stations.csv")
  covariance <- shared_csv("bc-solar", "covariance.csv")
  solar <- function(...) lagom_expansion(~1, stations, covariance = covariance, method = "ols", ...)
  set.seed(1)
  expect_near(solar(lambda = Inf)$loss, 373.4, 0.2)
  fit <- solar(lambda = 0.02)
  expect_near(fit$cloud$gamma[fit$cloud$i == 1L & fit$cloud$j %in% c(2L, 5L)], c(5.9948, 14.5387), 1e-4)
  expect_identical(fit$dimensions, 2L)
  expect_near(fit$loss, 11.5, 1.5)
  expect_identical(which.max(rowSums(fit$hidden^2)), 1L)
})

test_that("the thin-plate spline agrees with mgcv, and copes with stations in a line", {
  new <- cbind(x = c(0.1, -0.3), y = c(0.2, 0.4))
  line <- cbind(1:5, 2 * (1:5))
  expect_near(c(thin_plate(line, sin(1:5), cbind(2.5, 5))), splinefun(1:5, sin(1:5), "natural")(2.5), 1e-6)
  skip_if_not_installed("mgcv")
  peer <- mgcv::gam(height ~ s(x, y, k = 14L, fx = TRUE), data = dome, scale = 1)
  expect_near(c(thin_plate(as.matrix(dome[1:2]), dome$height, new)), c(predict(peer, as.data.frame(new))), 1e-5)
})

test_that("predictions are ordinary kriging in the expanded space, and beat the stationary model", {
  set.seed(3)
  held <- sample(nrow(dome_rows), 500L)
  rows <- transform(dome_rows, wind = rnorm(5600L))
  rows$value <- rows$value + 2 * rows$wind
  fit <- lagom_expansion(value ~ wind, rows[-held, ], lambda = 0.05)
  expect_near(coef(fit)[["wind"]], 2, 0.05)
  scores <- lagom_scores(fit, rows[held, ])
  expect_near(scores$coverage, 0.95, 0.04)
  expect_lt(scores$crps, lagom_scores(lagom_expansion(value ~ wind, rows[-held, ], lambda = Inf), rows[held, ])$crps)
  expect_near(predict(fit)$mean, rows$value[-held], 1e-6)

  fit <- lagom_expansion(value ~ 1, dome_rows, lambda = 0.05)
  target <- data.frame(x = 0.1, y = 0.2, time = 7)
  covariance <- predict(fit, rbind(dome[1:2], target[1:2]), "covariance")
  weights <- solve(rbind(cbind(covariance[-15L, -15L], 1), c(rep(1, 14L), 0)), c(covariance[-15L, 15L], 1))[-15L]
  expect_near(predict(fit, target)$mean, sum(weights * dome_rows$value[dome_rows$time == 7]), 1e-6)
  expect_gt(predict(fit, transform(target, time = 401))$sd, predict(fit, target)$sd)
  term <- solve(predict(fit, type = "covariance"))
  latent <- lagom(value ~ f(site, model = "generic0", Cmatrix = term), data = cbind(dome_rows[1:28, ], site = 1:14))
  expect_identical(nrow(latent$summary.random$site), 14L)
  skip_if_not_installed("sf")
  points <- function(x) sf::st_as_sf(x, coords = c("x", "y"))
  same <- lagom_expansion(value ~ 1, points(dome_rows), lambda = 0.05)
  expect_equal(predict(same, points(target)), predict(fit, target), tolerance = 1e-2)
})

test_that("bad input to an expansion is refused", {
  expand <- function(data = dome_rows, ...) lagom_expansion(value ~ 1, data, ...)
  expect_refusal(expand(transform(dome_rows, time = sqrt(time))), "data", "regular grid")
  expect_refusal(expand(dome_rows[dome_rows$x %in% dome$x[1:3], ]), "data", "at least 4 stations")
  expect_refusal(expand(dome_rows[1:28, ]), "data", "fewer than 3 values")
  expect_refusal(expand(transform(dome_rows, value = x)), "data", "does not vary")
  early <- dome_rows$time <= 200
  expect_refusal(expand(dome_rows[early == (dome_rows$x == dome$x[1L]), ]), "data", "Too few pairs")
  apart <- dome_rows[!(early & dome_rows$x == dome$x[1L]) & !(!early & dome_rows$x == dome$x[2L]), ]
  expect_refusal(expand(apart, method = "gls"), "data", "every pair")
  expect_identical(nrow(expand(apart, lambda = 0.1)$cloud), 90L)
  expect_refusal(expand(lambda = -1), "argument", "lambda")
  expect_refusal(expand(lambda = 1, folds = 3), "unsupported", "folds")
  expect_refusal(expand(model = "spherical", dimensions = 2), "argument", "at most 1")
  expect_refusal(lagom_expansion(~1, dome, covariance = diag(3)), "argument", "14 by 14")
  expect_refusal(lagom_expansion(~1, dome, covariance = -diag(14)), "argument", "semi-definite")
  expect_refusal(predict(lagom_expansion(~1, dome, covariance = diag(14), lambda = 1)), "unsupported", "no values")
})

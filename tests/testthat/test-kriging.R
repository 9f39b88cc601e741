test_that("the published kriging examples reproduce", {
  pair <- data.frame(x = c(0, 15), y = 0, z = c(4.525, 2.412))
  along <- (13^2 - 3^2 + 15^2) / 30
  target <- data.frame(x = along, y = sqrt(13^2 - along^2))
  model <- lagom_variogram(z ~ 1, pair, fixed = list(nugget = 0, sill = 0.5, range = 5))
  found <- predict(model, target, weights = TRUE)
  expect_near(c(attr(found, "weights"), found$mean, found$sd^2), c(0.2503, 0.7497, 2.941, 0.392), 6e-4)
  expect_near(predict(model, target, lognormal = "unbiased")$mean, 20.70, 0.01)
  expect_near(predict(model, target, lognormal = "least-squares")$mean, 18.60, 0.01)
  expect_near((predict(model, target, error = "unimodal")$`0.975quant` - found$mean) / found$sd, 2.98, 0.005)

  cross <- data.frame(x = c(2, -2, 0, 0) / 3, y = c(0, 0, 2, -2) / 3, z = 1:4)
  origin <- data.frame(x = 0, y = 0)
  results <- sapply(c(1, 2, 4, 6), function(k) {
    known <- list(nugget = 0, sill = 1, range = 1, angle = 90, ratio = sqrt(k))
    model <- lagom_variogram(z ~ 1, cross, model = "gaussian", fixed = known)
    best <- predict(model, origin, weights = TRUE)
    c(attr(best, "weights")[1], best$sd^2, predict(model, origin, power = 2)$sd^2)
  })
  published <- rbind(
    c(0.25, 0.4205, 0.4977, 0.5159), c(0.2154, 0.2877, 0.3021, 0.3011), c(0.2154, 0.3542, 0.5152, 0.5827)
  )
  expect_near(results, published, 1e-4)
})

test_that("kriging is gstat's", {
  skip_if_not_installed("gstat")
  meuse <- package_data("meuse", "sp")
  grid <- package_data("meuse.grid", "sp")[seq(1, 3103, 40), ]
  grid$x <- grid$x + 0.123
  same <- function(formula, model, ours = list(), ...) {
    theirs <- gstat::krige(formula, ~ x + y, meuse, grid, model, debug.level = 0, ...)
    found <- do.call(predict, c(list(lagom_variogram(formula, meuse, model = model), grid), ours))
    expect_near(c(found$mean, found$sd^2), c(theirs$var1.pred, theirs$var1.var), 1e-6)
  }
  model <- gstat::vgm(0.6, "Sph", 900, 0.05)
  same(log(zinc) ~ 1, model)
  same(log(zinc) ~ sqrt(dist) + x, model)
  same(log(zinc) ~ 1, model, list(mean = 6), beta = 6)
  same(log(zinc) ~ 1, model, list(neighbours = 12), nmax = 12)
  same(log(zinc) ~ 1, gstat::vgm(0.6, "Exp", 500, 0.05, anis = c(40, 0.4)))
  same(log(zinc) ~ 1, gstat::vgm(0.01, "Pow", 0.6))
  variogram <- lagom_variogram(log(zinc) ~ 1, meuse, model = model)
  theirs <- gstat::idw(log(zinc) ~ 1, ~ x + y, meuse, grid, idp = 1, nmax = 9, debug.level = 0)
  expect_equal(predict(variogram, grid, power = 1, neighbours = 9)$mean, theirs$var1.pred)
  expect_equal(predict(variogram, meuse)$mean, log(meuse$zinc))

  smooth <- gstat::vgm(0.6, "Exp", 500)
  cells <- expand.grid(x = c(-50, 0, 50), y = c(-50, 50))
  theirs <- gstat::krige(log(zinc) ~ 1, ~ x + y, meuse, grid[9, ], smooth, block = cells, debug.level = 0)
  inside <- data.frame(x = grid$x[9] + cells$x, y = grid$y[9] + cells$y)
  found <- predict(lagom_variogram(log(zinc) ~ 1, meuse, model = smooth), inside, region = rep("a", 6))
  expect_near(c(found$mean, found$sd^2), c(theirs$var1.pred, theirs$var1.var), 1e-6)
})

test_that("cokriging and kriging in time solve their equations", {
  set.seed(1)
  solve_by_hand <- function(covariance, x, y) {
    n <- length(y)
    system <- rbind(cbind(covariance[1:n, 1:n], x[1:n, ]), cbind(t(x[1:n, , drop = FALSE]), diag(0, ncol(x))))
    right <- c(covariance[1:n, n + 1], x[n + 1, ])
    solution <- solve(system, right)
    c(sum(solution[1:n] * y), covariance[n + 1, n + 1] - sum(solution * right))
  }
  sites <- data.frame(x = runif(13), y = runif(13), a = c(rnorm(6), rep(NA, 7)), b = rnorm(13, 5))
  known <- list(nugget = diag(c(0.1, 0.2)), sill = matrix(c(1, 0.7, 0.7, 2), 2), range = 0.4)
  model <- lagom_variogram(cbind(a, b) ~ 1, sites[1:12, ], fixed = known)
  at <- c(1:6, 1:12, 13)
  variable <- rep(c(1, 2, 1), c(6, 12, 1))
  distance <- as.matrix(dist(sites[at, 1:2]))
  covariance <- known$sill[variable, variable] * exp(-distance / 0.4) + known$nugget[variable, variable] *
    (distance == 0)
  values <- c(sites$a[1:6], sites$b[1:12])
  found <- predict(model, sites[13, ])
  expect_equal(c(found$mean, found$sd^2), solve_by_hand(covariance, diag(2)[variable, ], values))
  found <- predict(model, sites[13, ], shifted = TRUE)
  moved <- values + (variable[-19] == 2) * (mean(values[1:6]) - mean(values[-(1:6)]))
  expect_equal(c(found$mean, found$sd^2), solve_by_hand(covariance, matrix(1, 19), moved))

  table <- long_table(as.matrix(sites[1:4, 1:2]), z = matrix(rnorm(20), 5))
  table <- rbind(table, data.frame(x = 0.5, y = 0.5, time = 7, z = NA))
  p <- 1 + (abs(outer(table$time, table$time, "-")) / 2)^1.6
  covariance <- exp(-as.matrix(dist(table[1:2])) / (0.4 * p^0.3)) / p
  table$time <- as.Date("2020-01-01") + 7 * table$time
  known <- list(nugget = 0, sill = 1, range = 0.4, time.range = 2, time.power = 0.8, interaction = 0.6)
  found <- predict(lagom_variogram(z ~ 1, table[1:20, ], fixed = known), table[21, ])
  expect_equal(c(found$mean, found$sd^2), solve_by_hand(covariance, matrix(1, 21), table$z[1:20]))
})

test_that("refitting follows a variance that changes over the map", {
  set.seed(2)
  sites <- data.frame(x = runif(300, 0, 10), y = runif(300, 0, 3))
  sites$z <- gaussian_field(sites, function(r) exp(-r)) * ifelse(sites$x < 5, 1, 5)
  model <- lagom_variogram(z ~ 1, sites, model = "exponential")
  targets <- data.frame(x = c(1.5, 8.5), y = 1.5)
  gain <- predict(model, targets, neighbours = 50, refit = TRUE)$sd / predict(model, targets, neighbours = 50)$sd
  expect_near(log(gain[2] / gain[1]), log(5), 0.5)
  pdf(NULL)
  on.exit(dev.off())
  expect_no_error(plot(predict(lagom_variogram(z ~ 1, sites)), engine = "base"))
})

test_that("bad kriging is refused", {
  sites <- data.frame(x = c(1:9, 3), y = c((1:9)^2, 9), z = sin(1:10), w = cos(1:10))
  known <- list(nugget = 0, sill = 1, range = 1)
  expect_refusal(predict(lagom_variogram(z ~ 1, sites, fixed = known)), "data", "Rows 3 and 10")
  model <- lagom_variogram(z ~ w, sites[1:9, ], fixed = known)
  expect_refusal(predict(model), "argument", "`w`")
  expect_refusal(predict(model, sites, neighbours = 1), "data", "neighbours")
  expect_refusal(predict(model, sites, mean = 0), "argument", "`mean`")
  expect_refusal(predict(model, sites, power = 2), "unsupported", "constant")
  expect_refusal(predict(model, sites, nmax = 2), "unsupported", "nmax")
})

test_that("a linear model has the bias, error and coverage of least squares", {
  set.seed(1)
  fit <- known_noise(dist ~ speed, cars, control.fixed = list(prec = 1e-9))
  study <- lagom_simulation(fit, 300, level = 0.8)
  x <- cbind(1, cars$speed)
  covariance <- solve(2 * crossprod(x))
  expect_equal(study$parameters$truth, unname(coef(lm(dist ~ speed, cars))), tolerance = 1e-6)
  expect_near(study$parameters$bias / sqrt(diag(covariance)), c(0, 0), 3 / sqrt(300))
  expect_near(study$parameters$rmse / sqrt(diag(covariance)), c(1, 1), 3 / sqrt(600))
  expect_near(study$rows$rmse / sqrt(rowSums(x %*% covariance * x)), rep(1, 50), 3 / sqrt(600))
  expect_near(study$parameters$coverage, c(0.8, 0.8), 3 * sqrt(0.16 / 300))
  expect_output(print(study), "300 data sets, with 80% intervals")

  wrong <- lagom_simulation(fit, 10, formula = . ~ 1)
  expect_near(wrong$parameters$bias, coef(fit)[["speed"]] * mean(cars$speed), 0.1)
})

test_that("new effects come from the constrained prior", {
  d <- count_panel()
  fit <- lagom(y ~ st(area, time, type = "IV"), "poisson", data = d, E = expected, graph = connected_map)
  draws <- prior_predictors(fit, 5000) - coef(fit)
  covariance <- MASS::ginv(kronecker(walk_of(5, 1), laplacian_of(connected_map))) / exp(fit$mode$theta)
  expect_near(tcrossprod(draws) / 5000, covariance, 0.08 * max(covariance))
  expect_near(rowsum(draws, d$area), numeric(6 * 5000), 1e-8)

  study <- lagom_simulation(fit, 30)
  expect_equal(study$parameters["SD for area:time", "truth"], exp(-fit$mode$theta[[1]] / 2))
  expect_near(mean(study$rows$coverage), 0.95, 0.04)
})

test_that("priors with a free direction need fitted effects", {
  walk <- lagom(y ~ f(time, model = "rw2"), "poisson", data = count_panel(), E = expected)
  expect_refusal(lagom_simulation(walk, 2), "improper", "effects = \"fitted\"")
  expect_equal(rownames(lagom_simulation(walk, 2, "fitted")$parameters), "(Intercept)")
  island <- lagom(y ~ f(area, model = "car"), "poisson", data = count_panel(8L), E = expected, graph = broken_map)
  expect_refusal(lagom_simulation(island, 2), "improper", "island")
  expect_refusal(lagom_simulation(walk, 2, formula = cell ~ .), "argument", "response")
  expect_refusal(lagom_simulation(walk, 1), "argument", "nsim")
})

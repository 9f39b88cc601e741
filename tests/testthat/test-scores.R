test_that("point scores follow their definitions, and skip missing values", {
  scores <- lagom_scores(c(2, 4, 9, 100), c(1, 5, 6, NA))
  expected <- c(n = 3, mse = 11 / 3, rmse = sqrt(11 / 3), mae = 5 / 3, mape = 170 / 3, bias = 1, rbias = 0.25)
  expect_equal(unlist(scores[1:8]), c(expected, rmsep = 11 / 17))
  expect_true(is.na(scores$crps))
  expect_true(is.na(lagom_scores(1:2, 0:1)$mape))
  groups <- lagom_scores(c(2, 4, 9), c(1, 5, 6), by = c("b", "a", "b"))
  expect_equal(groups[c("group", "mse")], data.frame(group = c("a", "b"), mse = c(1, 5)))
})

test_that("the CRPS of a table and of draws is the integral that defines it", {
  part <- function(f, from, to) integrate(function(x) f(x)^2, from, to)$value
  exact <- part(function(x) pnorm(x, 1, 2), -Inf, 2.5) + part(function(x) 1 - pnorm(x, 1, 2), 2.5, Inf)
  table <- lagom_scores(data.frame(mean = 1, sd = 2), 2.5, level = 0.5)
  draws <- lagom_scores(rbind(qnorm(ppoints(4000), 1, 2)), 2.5, level = 0.5)
  expect_near(c(table$crps, draws$crps), rep(exact, 2), 1e-4)
  expect_near(c(table$width, draws$width), rep(4 * qnorm(0.75), 2), 0.002)
  expect_equal(c(table$coverage, draws$coverage), c(0, 0))
})

test_that("a lagom() fit is scored on new observations", {
  held <- seq(2, 50, by = 4)
  fit <- lagom(dist ~ speed, data = cars[-held, ])
  classical <- predict(lm(dist ~ speed, cars[-held, ]), cars[held, ], interval = "prediction")
  scores <- lagom_scores(fit, cars[held, ])
  expect_equal(scores$rmse, sqrt(mean((classical[, 1] - cars$dist[held])^2)), tolerance = 0.02)
  expect_equal(scores$width, mean(classical[, 3] - classical[, 2]), tolerance = 0.06)
  set.seed(1)
  expect_equal(lagom_scores(fit, cars[held, ], draws = 2000)$crps, scores$crps, tolerance = 0.05)
  expect_refusal(lagom_scores(fit, cars["speed"]), "data", "lacks the response")
  expect_refusal(lagom_scores(fit, cars$dist), "argument", "data frame")
})

test_that("predictions that do not match the observations are refused", {
  expect_refusal(lagom_scores(1:3, 1:4), "argument", "3 predictions")
  expect_refusal(lagom_scores(c(1, NA), 1:2), "data", "row 2")
  expect_refusal(lagom_scores(1:2, c(NA_real_, NA)), "data", "nothing to score")
  expect_refusal(lagom_scores("a", 1), "argument", "`object`")
  expect_refusal(lagom_scores(1:2, 1:2, by = 1), "argument", "`by`")
  expect_refusal(lagom_scores(1:2, 1:2, draws = 5), "unsupported", "draws")
})

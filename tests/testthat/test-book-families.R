# Figures from Wang, Yue and Faraway (2018), "Bayesian Regression Modeling with INLA".

book_fit <- function(formula, family, name, ...) {
  inla(formula, family, data = shared_csv("regression", paste0(name, ".csv")), control.compute = list(dic = TRUE), ...)
}

expect_effects <- function(fit, rows, means, sds = NULL) {
  table <- fit$summary.fixed[rows, ]
  expect_near(table$mean / table$sd, means / table$sd, 0.1)
  if (length(sds)) expect_near(table$sd / sds, rep(1, length(sds)), 0.05)
}

expect_hyperparameters <- function(fit, means) {
  expect_near(fit$summary.hyperpar$mean / fit$summary.hyperpar$sd, means / fit$summary.hyperpar$sd, 0.25)
}

test_that("air pollution has the book's Student fit", {
  fit <- book_fit(SO2 ~ negtemp + manuf + wind + precip, "T", "usair")
  # The book's deviations, 0.475 and 0.265, exceed even those of its Gaussian fit. These are from a long run of MCMC.
  expect_effects(fit, c("negtemp", "precip"), c(1.459, 0.436), c(0.349, 0.198))
  expect_hyperparameters(fit, c(0.0053, 10.98))
})

test_that("wafers have the book's gamma fit", {
  fit <- book_fit(resist ~ I(x1 == "+") + I(x2 == "+") + I(x3 == "+") + I(x4 == "+"), "gamma", "wafer")
  expect_effects(fit, 1:5, c(5.4465, 0.121, -0.3005, 0.180, -0.058), c(0.066, rep(0.057, 4L)))
  expect_hyperparameters(fit, 90.6)
})

test_that("gasoline yields have the book's beta fits", {
  fit <- book_fit(yield ~ gravity + pressure + temp10 + temp, "beta", "GasolineYield")
  expect_effects(fit, c("temp10", "temp"), c(-0.0109, 0.0104), c(0.0039, 0.0009))
  expect_hyperparameters(fit, 88.9)
  smaller <- update(fit, . ~ temp10 + temp)
  expect_hyperparameters(smaller, 93)
  expect_near(c(fit$dic$dic, smaller$dic$dic), c(-126.90, -131.26), 1)
})

test_that("articles have the book's zero-inflated fits", {
  fit <- book_fit(art ~ fem + mar + kid5 + phd + ment, "zeroinflatedpoisson1", "articles")
  expect_effects(fit, c("fem", "ment"), c(-0.2315, 0.0216), c(0.059, 0.0022))
  expect_hyperparameters(fit, 0.156)
  wider <- update(fit, family = "zeroinflatednbinomial1")
  expect_effects(wider, c("fem", "ment"), c(-0.218, 0.0288))
  expect_hyperparameters(wider, c(2.39, 0.011))
  expect_near(c(fit$dic$dic, wider$dic$dic), c(3255.6, 3137.2), 1)
})

test_that("the Calder's floods have the book's extreme value fit", {
  fit <- book_fit(Flow ~ I(WaterYear - 1973), "gev", "calder", scale = 0.1)
  # The book's intercept is 36.72, a ninth of a deviation away; this one is from a long run of MCMC.
  expect_effects(fit, 1:2, c(35.92, 0.759), c(5.82, 0.247))
})

# Worked examples of Wang, Yue and Faraway (2018), against the figures that the book prints.

book_data <- function(name) shared_csv("regression", paste0(name, ".csv"))
gamma_prior <- function(shape, rate, ...) list(prior = "loggamma", param = c(shape, rate), ...)

# `within` is in printed standard deviations.
expect_printed <- function(table, mean, sd, within = 0.1, spread = 0.05) {
  expect_near(table$mean / sd, mean / sd, within)
  expect_near(table$sd / sd, rep(1, length(sd)), spread)
}

test_that("ridge regression by copies reproduces the French economy", {
  d <- book_data("frencheconomy")
  d <- data.frame(y = d$IMPORT, scale(d[c("DOPROD", "STOCK", "CONSUM")]), b1 = 1, b2 = 2, b3 = 3)
  formula <- y ~ f(b1, DOPROD, values = 1:3, hyper = list(prec = gamma_prior(0.001, 0.001))) +
    f(b2, STOCK, copy = "b1", fixed = TRUE) + f(b3, CONSUM, copy = "b1", fixed = TRUE)
  fit <- inla(formula, data = d)
  effects <- rbind(fit$summary.fixed, fit$summary.random$b1[-1])
  expect_printed(effects, c(30.078, 5.16, 0.721, 6.93), c(0.518, 5.25, 0.543, 5.26))
})

test_that("a correlated intercept and slope reproduce the reading scores", {
  d <- transform(book_data("reading"), age = agegrp - 8.5, slope = id + 89)
  fit <- inla(piat ~ age + f(id, model = "iid2d", n = 178) + f(slope, age, copy = "id"), data = d)
  expect_printed(fit$summary.fixed, c(31.224, 5.031), c(0.697, 0.292))
  sds <- vapply(fit$marginals.hyperpar[1:3], function(marginal) inla.emarginal(function(x) x^-0.5, marginal), 0)
  expect_near(unname(sds), c(5.51, 5.69, 1.915), 0.1)
  expect_near(fit$summary.hyperpar$mean[4], 0.944, 0.012)
  expect_near(update(fit, log(piat) ~ .)$summary.hyperpar$mean[4], 0.059, 0.03)
})

test_that("ridge regression behind a design matrix predicts the meat's fat", {
  d <- book_data("meatspec")
  test <- 173:215
  vague <- list(prec = gamma_prior(0.001, 0.001))
  data <- list(y = replace(d$fat / 100, test, NA), level = c(1, rep(NA, 100)), channel = c(NA, 1:100))
  fit <- inla(y ~ -1 + level + f(channel, hyper = vague),
    data = data, control.family = list(hyper = vague), control.predictor = list(A = cbind(1, as.matrix(d[1:100])))
  )
  expect_near(sqrt(mean((100 * fitted(fit)[test] - d$fat[test])^2)), 1.902, 0.02)
})

test_that("a P-spline reproduces the simulated curve", {
  skip_if_not_installed("splines")
  d <- book_data("sim_curve")
  basis <- unclass(splines::bs(d$x, df = 25, intercept = TRUE))[, 1:25]
  fit <- inla(y ~ -1 + f(k, model = "rw1", constr = FALSE),
    data = list(y = d$y, k = 1:25), control.predictor = list(A = basis)
  )
  expect_printed(fit$summary.linear.predictor[1:3, ], c(-0.081, -0.019, 0.020), c(0.147, 0.096, 0.090))
})

test_that("classical error reproduces the simulated regression", {
  free <- gamma_prior(10, 10, initial = 0, fixed = FALSE)
  hyper <- list(beta = list(param = c(0, 1e-4)), prec.u = free, prec.x = free)
  fit <- inla(y ~ f(w, model = "mec", scale = d, values = w, hyper = hyper),
    data = book_data("sim_mec"), control.family = list(hyper = list(prec = free)),
    control.fixed = list(prec.intercept = 1e-4)
  )
  expect_printed(fit$summary.hyperpar[2, ], 5.151, 0.474, within = 0.25, spread = 0.1)
  expect_near(fit$summary.hyperpar$mean[-2], c(0.98, 1.053, 1.231), 0.05)
})

test_that("three likelihoods reproduce the Framingham study", {
  d <- book_data("framingham")
  n <- nrow(d)
  w <- log(cbind(d$SBP21 + d$SBP22, d$SBP31 + d$SBP32) / 2 - 50)
  error <- 2 / var(w[, 1] - w[, 2])
  exposure <- 1 / (var(rowMeans(w)) - 0.5 / error)
  block <- function(x, at) replace(rep(NA, 4 * n), c(outer(seq_len(n), (at - 1) * n, "+")), x)
  data <- list(
    y = cbind(block(d$FIRSTCHD, 1), block(0, 2), block(w, 3:4)), effect = block(1:n, 1), x = block(1:n, 2:4),
    sign = rep(c(1, -1, 1, 1), each = n), level = block(1, 1), smoke = block(d$SMOKE, 1), age = block(d$AGE, 1),
    level.x = block(1, 2), smoke.x = block(d$SMOKE, 2), age.x = block(d$AGE, 2)
  )
  formula <- y ~ -1 + level + smoke + age + level.x + smoke.x + age.x + f(x, sign, hyper = held(prec = -15)) +
    f(effect, copy = "x", hyper = list(beta = list(param = c(0, 0.01), fixed = FALSE)))
  precision <- function(guess) list(hyper = list(prec = gamma_prior(guess, 1, initial = log(guess))))
  fit <- inla(formula, c("binomial", "gaussian", "gaussian"),
    data = data, control.family = list(list(), precision(exposure), precision(error)), control.fixed = list(prec = 0.01)
  )
  expect_printed(fit$summary.fixed[c("smoke", "age"), ], c(0.570, 0.0515), c(0.248, 0.0118))
  expect_printed(fit$summary.hyperpar[3, ], 1.957, 0.480, within = 0.25, spread = 0.1)
  expect_near(fit$summary.hyperpar$mean[1:2], c(27.5, 78.5), 0.3)
})

test_that("Berkson error reproduces the bronchitis study", {
  d <- subset(book_data("bronch"), dust >= 1.28)
  hyper <- list(beta = list(param = c(0, 0.01)), prec.u = gamma_prior(1 / 1.3, 0.01, initial = log(1 / 1.3)))
  fit <- inla(cbr ~ smoking + expo + f(dust, model = "meb", hyper = hyper), "binomial",
    data = d, control.fixed = list(prec = 0.01, prec.intercept = 0.01)
  )
  # The book prints the mode with positive beta, which holds a third of the mass. These moments are by quadrature.
  expect_printed(fit$summary.hyperpar, c(-0.597, 0.938), c(1.324, 0.895))
  local <- update(fit, control.inla = list(correct = FALSE))
  expect_printed(local$summary.fixed["smoking", ], 1.226, 0.295)
  expect_near(local$summary.hyperpar$mean / c(0.41, 0.99), c(1.04, 1.05) / c(0.41, 0.99), 0.25)
})

test_that("a functional analysis of variance follows the tracts' mean curves", {
  d <- book_data("DTI_rcst")
  y <- t(as.matrix(d[-(1:2)]))
  n <- nrow(y)
  visit <- match(d$visit, sort(unique(d$visit)))
  a <- cbind(1, incidence(visit)[, -1]) %x% diag(n)
  data <- list(y = c(y), mean = c(1:n, rep(NA, 3 * n)), change = c(rep(NA, n), rep(1:n, 3)))
  data$later <- rep(c(NA, 1:3), each = n)
  formula <- y ~ -1 + f(mean, model = "rw2", constr = FALSE, scale.model = TRUE) +
    f(change, model = "rw2", constr = FALSE, scale.model = TRUE, replicate = later)
  lincomb <- inla.make.lincombs(mean = diag(n), change = cbind(diag(n), 0 * diag(n), 0 * diag(n)))
  fit <- inla(formula, "beta", data = data, control.predictor = list(A = a), lincomb = lincomb)
  expect_true(fit$ok)
  second <- rowMeans(y[, visit == 2], na.rm = TRUE)
  expect_lt(sqrt(mean((plogis(fit$summary.lincomb.derived$mean) - second)^2)), 0.02)
})

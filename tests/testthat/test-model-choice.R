counts <- ring_counts()
additive <- deaths ~ x + f(area, model = "car", hyper = ring_prior) + f(year, model = "rw1", hyper = ring_prior)
fit <- fit_ring(ring_formula(), counts)

test_that("a battery ranks the fits that lagom() gives", {
  per <- 1
  battery <- lagom_battery(
    deaths ~ x, counts, "area", "year", time.model = "rw1", prior = ring_prior$prec,
    family = "poisson", E = expected * per, graph = ring_map, keep = "all"
  )
  expect_equal(battery$table$model[c(1, 5)], c("car + rw1 + type IV", "car + rw1"))
  expect_equal(battery$table$waic[1], update(fit, control.compute = list(waic = TRUE))$waic$waic)
  expect_equal(predict(battery$best, counts[1, ], "observation"), predict(fit, counts[1, ], "observation"))
  expect_named(battery$fits, battery$table$model)
  expect_output(print(battery), "ranked by waic")
})

test_that("a battery keeps what it could fit, and refuses unused options", {
  formulas <- list(dist ~ 1, dist ~ speed, broken = dist ~ f(speed, model = "none"))
  expect_warning(battery <- lagom_battery(formulas, cars, criterion = "mlik"), "broken", class = "lagom_warning_task")
  expect_equal(battery$table$model, c("speed", "1", "broken"))
  expect_match(battery$table$error[3], "none")
  expect_refusal(lagom_battery(formulas, cars, types = "I"), "argument", "`types`")
  expect_refusal(lagom_battery(dist ~ 1, cars), "argument", "Give `area`")
})

test_that("cross-validation matches the closed form of a Gaussian model", {
  d <- noisy_levels(6, 3)
  exact_fit <- known_noise(y ~ 0 + f(i, model = "ar1", hyper = held(0, 1)), d)
  covariance <- correlation_of(1)^abs(outer(d$i, d$i, "-")) + diag(18) / 2
  exact <- function(row, seen) {
    slope <- solve(covariance[seen, seen], covariance[seen, row])
    sd <- sqrt(covariance[row, row] - sum(slope * covariance[seen, row]))
    z <- (d$y[row] - sum(slope * d$y[seen])) / sd
    c(log(sd) - dnorm(z, log = TRUE), sd * (z * (2 * pnorm(z) - 1) + 2 * dnorm(z) - 1 / sqrt(pi)), pnorm(z))
  }
  rows <- lagom_cv(exact_fit)$rows
  expect_near(rows$log.score, vapply(1:18, function(row) exact(row, -row)[1], 0), 1e-4)
  rows <- lagom_cv(exact_fit, "period")$rows
  scores <- vapply(rows$row, function(row) exact(row, d$i != d$i[row]), numeric(3))
  expect_near(rows$log.score, scores[1, ], 1e-6)
  expect_near(c(rows$crps, rows$pit), c(scores[2, ], scores[3, ]), 0.04)
  forward <- lagom_cv(exact_fit, "future", folds = 2, horizon = 2)
  seen <- function(row, origin) exact(row, d$i <= as.numeric(origin))[1]
  expect_near(forward$rows$log.score, mapply(seen, forward$rows$row, forward$rows$fold), 1e-6)
  expect_equal(forward$scores[c("horizon", "n")], data.frame(horizon = 1:2, n = 6))
  expect_output(print(forward), "2 fits")
  expect_refusal(lagom_cv(exact_fit, "area"), "argument", "no terms for the area")
  expect_refusal(lagom_cv(exact_fit, "future", folds = 6), "argument", "origins")
  expect_refusal(lagom_cv(exact_fit, horizon = 2), "argument", "future")
})

test_that("the log score of a count integrates a narrow likelihood over a wide predictor", {
  d <- data.frame(i = 1:6, y = c(900, 40, 3000, 0, 500, 70))
  rows <- lagom_cv(lagom(y ~ 0 + f(i, hyper = held(-3)), "poisson", data = d), "i")$rows
  eta <- seq(-30, 12, by = 0.002)
  exact <- vapply(d$y, function(y) -log(0.002 * sum(dpois(y, exp(eta)) * dnorm(eta, 0, exp(1.5)))), 0)
  expect_near(rows$log.score, exact, 0.01)
})

test_that("sensitivity refits under each prior", {
  fit_with <- function(hyper) fit_ring(deaths ~ f(area, model = "bym2", hyper = hyper) + f(year))
  mixed <- fit_with(list(phi = held(0)[[1]], prec = list(param = c(2, 0.1))))
  result <- lagom_sensitivity(mixed, terms = "area")
  direct <- fit_with(list(list(prior = "loggamma", param = c(1, 0.01)), held(0)[[1]]))
  own <- result$parameters[result$parameters$prior == "gamma(1, 0.01)", ]
  expect_equal(own$mean, unname(c(coef(direct), lagom_variance(direct, 2)$sd$mean)))
  expect_equal(result$fitted$prior, c("fitted", names(usual_priors)))
  expect_refusal(lagom_sensitivity(lagom(dist ~ speed, data = cars)), "argument", "no prior to vary")
  expect_refusal(lagom_sensitivity(mixed, list(a = 1)), "argument", "priors\\$a")
})

test_that("residual autocorrelation shows a missing interaction, and only that", {
  expect_equal(autocorrelation_checks(fit)$ok, c(TRUE, TRUE))
  missed <- fit_ring(additive, ring_counts(slope = 0.08))
  checks <- autocorrelation_checks(missed)
  expect_equal(checks$ok, c(FALSE, FALSE))
  expect_match(checks$next.step, "st\\(\\)")
  expect_null(autocorrelation_checks(lagom(dist ~ speed, data = cars)))
  skip_if_not_installed("spdep")
  neighbours <- spdep::mat2listw(diag(10) %x% (abs(outer(1:12, 1:12, "-")) %% 10 == 1), style = "B")
  expect_equal(checks$value[1], spdep::moran(residuals(missed, "pearson"), neighbours, 120, 240)$I)
})

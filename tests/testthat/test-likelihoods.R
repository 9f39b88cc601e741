d <- two_outcomes()
fit <- shared_fit(control.predictor = list(link = rep(1:2, each = 48)), control.compute = list(dic = TRUE, cpo = TRUE))
y <- ifelse(d$outcome == "count", d$y[, 1], d$y[, 2])

test_that("two Gaussian likelihoods match dense algebra, as a matrix or a list", {
  levels <- noisy_levels(5, 4)
  first <- seq_len(20) <= 8
  parts <- list(ifelse(first, levels$y, NA), ifelse(first, NA, levels$y))
  exact <- dense_posterior(levels$y, incidence(levels$i), diag(5), noise = ifelse(first, 2, 7))
  for (response in list(parts, do.call(cbind, parts), as.data.frame(parts))) {
    expect_exact(exact = exact, lagom(response ~ -1 + f(i, hyper = held(prec = 0)), c("gaussian", "normal"),
      data = list(response = response, i = levels$i),
      control.family = list(list(hyper = held(prec = log(2))), list(hyper = held(prec = log(7))))
    ))
  }
})

test_that("outcomes that share nothing are fitted as if apart", {
  trials <- c(rep(NA, 48), rep(5, 48))
  successes <- as.numeric(cut(d$y[, 2], 5)) - 1
  joint <- lagom(list(d$y[, 1], successes) ~ -1 + outcome, c("poisson", "binomial"),
    data = d, E = expected, Ntrials = trials, control.family = list(list(), list(link = "probit"))
  )
  one <- rep(1, 96)
  counts <- lagom(d$y[, 1] ~ -1 + one, "poisson", E = 15)
  shares <- lagom(successes ~ -1 + one, "binomial", Ntrials = 5, control.family = list(link = "probit"))
  expect_near(joint$summary.fixed$mean, unname(c(coef(counts), coef(shares))), 1e-4)
  expect_near(joint$mlik[1], counts$mlik[1] + shares$mlik[1], 1e-4)
  expect_near(fitted(joint)[c(1, 49)], c(fitted(counts)[1], fitted(shares)[1]), 1e-4)
})

test_that("labels, links and criteria follow each row's family", {
  expect_identical(rownames(fit$summary.hyperpar)[1], "Precision for the Gaussian observations[2]")
  eta <- fit$summary.linear.predictor
  expect_near(fitted(fit), ifelse(d$outcome == "count", exp(eta$mean + eta$sd^2 / 2), eta$mean), 0.005)
  expect_identical(fit$dic$family, replace(rep(1:2, each = 48), c(48, 96), NA))
  expect_near(inla.emarginal(identity, fit$marginals.fitted.values[[48]]), fitted(fit)[48], 0.005)
  unlinked <- shared_fit()
  expect_equal(fitted(unlinked)[48], eta$mean[48], tolerance = 1e-4)
  expect_identical(which(is.na(fitted(unlinked, "observation"))), c(48L, 96L))
  expect_output(print(summary(fit)), "poisson \\(log link\\), gaussian \\(identity link\\); 96 rows, 2 of them")
})

test_that("predictions, residuals and checks use each row's family", {
  mean <- fitted(fit) * ifelse(d$outcome == "count", 15, 1)
  expect_equal(fitted(fit, "observation"), mean, tolerance = 1e-3)
  expect_equal(residuals(fit), y - mean, tolerance = 1e-2)
  expect_near(sd(residuals(fit, "pearson"), na.rm = TRUE), 0.9, 0.15)
  expect_identical(nobs(fit), 94L)
  draws <- as.matrix(simulate(fit, 500, seed = 1))
  expect_true(all(draws[1:48, ] == round(draws[1:48, ])))
  expect_near(rowMeans(draws)[49:96], mean[49:96], 0.1)
  expect_equal(predict(fit, type = "response")$mean, fitted(fit), tolerance = 1e-6)
  expect_equal(lagom_exceedance(fit, 1.2)[c(1, 49)], tolerance = 0.01,
    unname(1 - vapply(fit$marginals.fitted.values[c(1, 49)], inla.pmarginal, 0, q = 1.2))
  )
  set.seed(1)
  scores <- lagom_cv(fit, folds = 8)$rows
  expect_identical(scores$observed, y[scores$row])
  expect_near(mean(scores$log.score), lagom_cv(fit)$scores$log.score, 0.1)
  expect_no_error(lagom_check(fit))
  expect_refusal(plot(fit, "predictive"), "unsupported", "one family")
  expect_refusal(lagom_aggregate(fit), "argument", "one family")
  expect_near(lagom_aggregate(fit, "outcome")$mean, c(tapply(fitted(fit), d$outcome, mean), use.names = FALSE), 0.02)

  new <- as.data.frame(d[c("outcome", "own", "shared", "expected")])[c(1, 49), ]
  expect_equal(predict(fit, new, "response", family = 1:2)$mean, fitted(fit)[c(1, 49)], tolerance = 1e-4)
  expect_equal(predict(fit, new, "observation", family = 1:2)$mean, mean[c(1, 49)], tolerance = 1e-3)
  expect_refusal(predict(fit, new, "response"), "argument", "with `family`")
  expect_refusal(predict(fit, new, "observation"), "argument", "with `family`")
  expect_refusal(predict(fit, new, family = 3), "argument", "family's number")
})

test_that("the gradient is exact, and MCMC agrees", {
  expect_slopes_of(fit)
  expect_sampler_agrees(fit)
})

test_that("mismatched families are refused", {
  both <- c("poisson", "gaussian")
  expect_refusal(lagom(y[, 1] ~ 1, both, data = d), "argument", "2 columns")
  expect_refusal(lagom(list(y[, 1], 1:3) ~ 1, both, data = d), "data", "96, 3 rows")
  expect_refusal(lagom(list(y[, 1], own) ~ 1, both, data = d), "data", "more than one response")
  expect_refusal(lagom(y ~ 1, both, data = d, Ntrials = 3), "unsupported", "`Ntrials` is not an option of any")
  expect_refusal(lagom(y ~ 1, both, data = d, control.family = list(link = "log")), "argument", "list of 2 lists")
  expect_refusal(lagom(y ~ 1, both, data = d, control.predictor = list(link = 3)), "argument", "family's number")
})

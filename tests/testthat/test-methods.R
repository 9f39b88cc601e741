flat <- list(prec = 0)
counts <- ring_counts()
fit <- fit_ring(ring_formula(), counts)

test_that("extractors and residuals agree with glm() under flat priors", {
  d <- transform(counts, w = rep(1:2, 60), trials = deaths + expected)
  d$deaths[3] <- NA
  pairs <- list(
    list(
      lagom(deaths ~ x, "poisson", data = d, E = expected, weights = w, control.fixed = flat),
      glm(deaths ~ x, poisson, d, w, offset = log(expected), na.action = na.exclude)
    ),
    list(
      lagom(deaths ~ x, "binomial", data = d, Ntrials = trials, control.fixed = flat),
      glm(cbind(deaths, trials - deaths) ~ x, binomial, d, na.action = na.exclude)
    )
  )
  for (pair in pairs) {
    both <- function(fun, ...) lapply(pair, fun, ...)
    for (values in list(both(coef), both(vcov), both(residuals, "pearson"), both(residuals, "deviance"), both(AIC))) {
      expect_equal(values[[1L]], values[[2L]], tolerance = 0.002, ignore_attr = TRUE)
    }
    expect_equal(confint(pair[[1L]], level = 0.9), confint.default(pair[[2L]], level = 0.9), tolerance = 0.005)
    expect_equal(nobs(pair[[1L]]), 119)
  }
  expect_equal(residuals(pairs[[1L]][[1L]]), unname(residuals(pairs[[1L]][[2L]], "response")), tolerance = 0.002)
  expect_equal(fitted(fit, "observation"), fitted(fit) * counts$expected, tolerance = 1e-4)
  expect_equal(as.double(logLik(fit, "marginal")), fit$mlik[1L])
  expect_equal(formula(fit), ring_formula(), ignore_attr = TRUE)
  expect_refusal(confint(fit, "z"), "argument", "choose from")
})

test_that("quantile residuals are normal for small counts", {
  set.seed(2)
  small <- lagom(y ~ 1, "nbinomial", data = data.frame(y = rnbinom(1000, size = 2, mu = 1)))
  expect_gt(ks.test(residuals(small, "quantile"), "pnorm")$p.value, 0.05)
  expect_near(var(residuals(small, "pearson")), 1, 0.1)
})

test_that("simulations follow their seed and leave the stream alone", {
  set.seed(1)
  before <- .Random.seed
  simulated <- simulate(fit, 500, seed = 3)
  expect_identical(.Random.seed, before)
  expect_identical(simulated, simulate(fit, 500, seed = 3))
  expect_same_posterior(summary_of(as.matrix(simulated)), predict(fit, type = "observation"), 0.2)
})

test_that("tidy tables label areas and periods", {
  skip_if_not_installed("generics")
  random <- generics::tidy(fit, "random")
  cell <- which(random$area == "3" & random$period == "2012")
  expect_equal(random$estimate[cell], fit$summary.random[["area:year"]]$mean[15])
  expect_equal(random$period[random$term == "year"], as.character(2011:2020))
  narrow <- generics::tidy(fit, c("fixed", "hyperpar", "sd", "random"), conf.level = 0.5)
  expect_equal(as.vector(table(narrow$effect)), c(2, 3, 142, 3))
  expect_near(narrow$conf.high[2] - narrow$estimate[2], qnorm(0.75) * narrow$std.error[2], 1e-4)
  expect_equal(nrow(generics::tidy(lagom(deaths ~ 1, "poisson", data = counts), c("hyperpar", "sd", "random"))), 0)
  expect_equal(generics::glance(fit)[c("nobs", "dic")], data.frame(nobs = 120, dic = NA_real_))
  expect_equal(generics::augment(fit)$.fitted, fitted(fit))
  augmented <- generics::augment(fit, newdata = counts[1, ])
  expect_named(augmented, c(names(counts), ".fitted", ".se.fit", ".lower", ".upper"))
})

test_that("exceedance probabilities integrate the marginals", {
  above <- 1 - vapply(fit$marginals.fitted.values[1:12], inla.pmarginal, 0, q = 0.8, USE.NAMES = FALSE)
  expect_near(lagom_exceedance(fit, 0.8)[1:12], above, 0.005)
  expect_equal(lagom_exceedance(fit, log(0.8), "link", counts[1:12, ]), lagom_exceedance(fit, 0.8)[1:12])
  expect_refusal(lagom_exceedance(fit, -1), "argument", "cannot cross")
})

test_that("aggregates have the uncertainty of the exact linear combination", {
  d <- noisy_levels(8)
  d$half <- ifelse(d$i > 4, "10", "2")
  mean_of_half <- inla.make.lincomb(Predictor = (d$half == "10") / 8)
  smooth <- known_noise(y ~ f(i, model = "rw1", hyper = held(1)), d, lincomb = mean_of_half)
  halves <- lagom_aggregate(smooth, "half", draws = 4000)
  expect_equal(halves$half, c("2", "10"))
  expect_same_posterior(halves[2, ], smooth$summary.lincomb.derived, 0.06)

  years <- lagom_aggregate(fit, "period", threshold = 1)
  totals <- rowsum(cbind(fitted(fit), 1) * counts$expected, counts$year)
  expect_near(years$mean, totals[, 1] / totals[, 2], 0.005)
  expect_equal(years$exceedance, rowMeans(attr(years, "draws") > 1))
  expect_equal(nrow(lagom_aggregate(fit, newdata = transform(counts[1:12, ], year = 2022), draws = 10)), 1)
  expect_refusal(lagom_aggregate(fit, "region"), "argument", "not a column")
  expect_refusal(lagom_aggregate(fit, weights = -counts$x), "data", "negative")
})

test_that("standard deviations and shares match joint draws", {
  set.seed(1)
  variance <- lagom_variance(fit)
  expect_same_posterior(variance$sd, summary_of(t(inla.hyperpar.sample(4000, fit))^-0.5), 0.08)
  shares <- inla.posterior.sample.eval(function() {
    proportions(c(var(rep(area, 10)), var(rep(year, 12)), var(get("area:year")), var(x * counts$x)))
  }, inla.posterior.sample(1000, fit))
  expect_same_posterior(variance$share, summary_of(shares), 0.15)
  expect_equal(rownames(variance$share), c("area", "year", "area:year", "fixed effects"))
})

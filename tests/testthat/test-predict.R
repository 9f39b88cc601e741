counts <- ring_counts()
past <- counts[counts$year <= 2017, ]
future <- counts[counts$year > 2017, ]
padded <- transform(counts, deaths = ifelse(year > 2017, NA, deaths))
fit <- fit_ring(ring_formula(), past)

test_that("fitted rows get the fit's own summaries, in any order", {
  columns <- c("mean", "sd", "0.025quant", "0.5quant", "0.975quant")
  expect_named(predict(fit), columns)
  expect_equal(predict(fit), fit$summary.linear.predictor[columns], ignore_attr = TRUE)
  expect_equal(predict(fit, past[84:1, ], "response"), fit$summary.fitted.values[84:1, columns], ignore_attr = TRUE)
  nearly <- predict(fit, transform(past, x = x + 1e-9))
  expect_near(unlist((nearly - predict(fit)) / nearly$sd), numeric(5 * 84), 0.01)
})

test_that("future periods agree with a refit on missing responses", {
  for (model in list(c("I", "rw1"), c("II", "rw1"), c("III", "rw1"), c("IV", "rw1"), c("IV", "rw2"))) {
    formula <- ring_formula(model[1L], model[2L])
    refitted <- fit_ring(formula, padded)$summary.linear.predictor
    predicted <- predict(fit_ring(formula, past), counts)
    # The refit's constraints span the future, which moves its fitted rows too: by over 0.3 for the second-order walk.
    moved <- max(abs(predicted$mean - refitted$mean)[1:84] / refitted$sd[1:84])
    expect_same_posterior(predicted[85:120, ], refitted[85:120, ], max(0.2, moved))
  }
})

test_that("a Type IV forecast is the last period plus centred spatial steps", {
  d <- transform(past, y = log(deaths / expected))
  crossed <- known_noise(y ~ 0 + st(area, year, type = "IV", hyper = held(1)), d, graph = ring_map)
  last <- crossed$summary.linear.predictor[73:84, ]
  step <- diag(MASS::ginv(laplacian_of(abs(outer(1:12, 1:12, "-")) %% 10 == 1))) / exp(1)
  exact <- data.frame(mean = last$mean, sd = sqrt(last$sd^2 + rep(1:3, each = 12) * step))
  expect_same_posterior(predict(crossed, future), exact, 1e-6)
})

test_that("a forecast does not depend on which other rows are asked for", {
  expect_equal(predict(fit, future[36, ]), predict(fit, rbind(past, future))[120, ], ignore_attr = TRUE)
})

test_that("new levels are exact when the hyperparameters are known", {
  d <- noisy_levels(8)
  new <- data.frame(i = c(-1, 3, 9, 12), y = NA)
  formulas <- list(
    y ~ f(i, model = "rw1", hyper = held(1), values = levels),
    y ~ f(i, model = "rw2", hyper = held(1), values = levels),
    y ~ f(i, model = "ar1", hyper = held(1, 2), values = levels),
    y ~ f(i, hyper = held(1), values = levels)
  )
  for (formula in formulas) {
    levels <- 1:8
    predicted <- predict(known_noise(formula, d), new)
    levels <- -1:12
    expect_same_posterior(predicted, known_noise(formula, rbind(d, new))$summary.linear.predictor[17:20, ], 1e-5)
  }
})

test_that("walks keep the fit's scale, and bridge between periods", {
  d <- noisy_levels(8)
  scaled <- known_noise(y ~ f(i, model = "rw1", scale.model = TRUE, hyper = held(1)), d)
  step <- 1 / (exp(1) * scaled_structure(walk_of(8, 1))[1, 1])
  expect_near(diff(predict(scaled, data.frame(i = c(8, 28)))$sd^2), 20 * step, 1e-6)
  # With every gap halved, no entry of the precision is shared.
  halves <- data.frame(i = seq(1.5, 7.5), y = NA)
  plain <- known_noise(y ~ f(i, model = "rw1", hyper = held(-log(step))), rbind(d, halves))
  expect_same_posterior(predict(scaled, halves), plain$summary.linear.predictor[17:23, ], 1e-5)
})

test_that("groups, replicates, weights and linear terms extend", {
  d <- transform(counts, t = year - 2010, y = log(deaths / expected), copy = c("a", "b", "c")[year %% 3 + 1], w = x^2)
  d$copy[d$t > 7] <- "new"
  d$area2 <- d$area
  formula <- y ~ f(x, model = "linear") + f(area2, w, replicate = copy, hyper = held(2)) +
    f(area, model = "bym", graph = ring_map, hyper = held(1, 2), group = t,
      control.group = list(model = "ar1", hyper = held(2)))
  refitted <- known_noise(formula, transform(d, y = ifelse(t > 7, NA, y)))$summary.linear.predictor[97:120, ]
  expect_same_posterior(predict(known_noise(formula, d[d$t <= 7, ]), d[97:120, ]), refitted, 1e-5)
})

test_that("dates and labelled periods extend as numbers do", {
  d <- noisy_levels(8)
  months <- seq(as.Date("2020-01-01"), by = "month", length.out = 14)
  quarters <- paste0(rep(2019:2022, each = 4), "-Q", 1:4)
  forecast <- function(times) {
    walk <- known_noise(y ~ f(i, model = "rw2", hyper = held(1)), transform(d, i = times[i]))
    predict(walk, data.frame(i = times[c(14, 2)]))
  }
  expect_equal(forecast(months), forecast(1:14))
  expect_equal(forecast(quarters), forecast(1:14))
  expect_equal(forecast(ordered(rev(letters), rev(letters))[1:14, drop = TRUE]), forecast(1:14))
})

test_that("covariates follow lm(), with offsets, bases and factors", {
  formula <- mpg ~ poly(wt, 2) + factor(cyl) + offset(hp / 100)
  flat <- lagom(formula, data = mtcars, control.fixed = list(prec = 0))
  new <- data.frame(wt = c(2, 6), cyl = c(8, 4), hp = c(90, 300))
  expect_near(predict(flat, new)$mean, unname(predict(lm(formula, mtcars), new)), 1e-6)
  exact <- predict(lm(formula, mtcars), new, interval = "prediction")
  expect_near(predict(flat, new, "observation")$`0.975quant`, unname(exact[, "upr"]), 0.6)
  shifted <- lagom(mpg ~ wt, offset = mtcars$hp / 100, data = mtcars)
  expect_near(diff(predict(shifted, data.frame(wt = 3, hp = c(0, 100)))$mean), 1, 1e-9)
})

test_that("joint draws match the summaries and share new levels", {
  set.seed(1)
  for (type in c("link", "response", "observation")) {
    expect_same_posterior(summary_of(predict(fit, future, type, draws = 4000)), predict(fit, future, type), 0.08)
  }
  chicks <- lagom(weight ~ Time + f(Chick), data = ChickWeight)
  draws <- predict(chicks, data.frame(Time = 3, Chick = c("new", "new", "other")), draws = 500)
  expect_equal(draws[1, ], draws[2, ])
  expect_lt(abs(cor(draws[1, ], draws[3, ])), 0.2)
})

test_that("large models' sampled variances are close to the solved ones", {
  rows <- new_rows(fit, future)
  point <- c(fit$.posterior[c("weights", "theta")], list(mean = fit$.posterior$nodes$mean))
  variance <- function(budget) predict_step("moments", rows, point, list(solve.budget = budget))$sd^2 %*% point$weights
  expect_near(c(sqrt(variance(0) / variance(1e12))), rep(1, 36), 0.06)
})

test_that("indices that depend on the whole column keep their meaning", {
  binned <- lagom(dist ~ f(inla.group(speed, 6), model = "rw2", scale.model = TRUE), data = cars)
  expect_equal(predict(binned, cars[c(3, 40), ]), predict(binned)[c(3, 40), ], ignore_attr = TRUE)
  coded <- lagom(mpg ~ f(as.integer(factor(cyl))), data = mtcars)
  expect_equal(predict(coded, mtcars[5, ]), predict(coded)[5, ], ignore_attr = TRUE)
  expect_refusal(predict(coded, data.frame(cyl = 5)), "data", "changes what")
})

test_that("what cannot be predicted is refused by name", {
  expect_refusal(predict(fit, future[-1]), "data", "no column `area`")
  expect_refusal(predict(fit, future[-3], "observation"), "data", "no column `expected`")
  expect_refusal(predict(fit, transform(future, expected = -1), "observation"), "data", "`E` is -1")
  expect_refusal(predict(fit, transform(future, x = NA_real_)), "data", "`x` is missing")
  expect_refusal(predict(fit, transform(future, area = 13)), "graph", "not in the fit's graph: 13")
  expect_refusal(predict(fit, transform(future, year = 20200)), "limit", "units")
  expect_refusal(predict(fit, future[0, ]), "argument", "at least one row")
  expect_refusal(predict(fit, se.fit = TRUE), "unsupported", "se.fit")
  d <- transform(noisy_levels(8), g = 1:2)
  expect_refusal(predict(lagom(y ~ f(i, model = "ar1"), data = d), list(i = 2.5)), "data", "between")
  expect_refusal(predict(lagom(y ~ f(i, model = "rw1", cyclic = TRUE), data = d), list(i = 9)), "data", "cyclic")
  expect_refusal(predict(lagom(y ~ f(i, group = g), data = d), list(i = 1, g = 3)), "unsupported", "number of levels")
})

test_that("a stored fit predicts in a new process", {
  skip_if_not_installed("processx")
  path <- tempfile(fileext = ".rds")
  saveRDS(list(fit = fit, future = future), path)
  run_r(bquote(with(readRDS(.(path)), saveRDS(list(predict(fit, future, "observation"), lagom_cv(fit)), .(path)))))
  expect_equal(readRDS(path), list(predict(fit, future, "observation"), lagom_cv(fit)))
})

test_that("an MCMC fit gives the same answers", {
  set.seed(1)
  sampled <- suppressWarnings(update(fit, method = "mcmc", control.mcmc = list(chains = 2, iter = 1000, warmup = 300)))
  expect_same_posterior(predict(sampled, future), predict(fit, future), 0.25)
  expect_same_posterior(predict(sampled, future, "observation"), predict(fit, future, "observation"), 0.25)
  expect_equal(dim(predict(sampled, future, "observation", draws = 7)), c(36, 7))
  expect_near(lagom_exceedance(sampled), lagom_exceedance(fit), 0.1)
  expect_near(lagom_exceedance(sampled, newdata = future), lagom_exceedance(fit, newdata = future), 0.1)
  expect_near(residuals(sampled, "pearson"), residuals(fit, "pearson"), 0.2)
  expect_near(fitted(sampled, "observation") / fitted(fit, "observation"), rep(1, 84), 0.02)
  expect_near(c(vcov(sampled) / max(vcov(fit))), c(vcov(fit) / max(vcov(fit))), 0.3)
  expect_same_posterior(lagom_aggregate(sampled, "year"), lagom_aggregate(fit, "year"), 0.25)
  expect_same_posterior(lagom_variance(sampled)$share, lagom_variance(fit)$share, 0.3)
  expect_same_posterior(lagom_variance(sampled)$sd, lagom_variance(fit)$sd, 0.5)
  expect_equal(dim(tidy.lagom(sampled, "random", conf.level = 0.8)), dim(tidy.lagom(fit, "random")))
  score <- function(fit) suppressWarnings(lagom_cv(fit, "future", folds = 1))$scores$log.score
  expect_near(score(sampled), score(fit), 0.1)
})

rows <- station_example()
known <- list(nugget = 0.2, sill = 0.7, decay = 2, rho = 0.6, initial = 3)
knots <- cbind(c(0.2, 0.8, 0.5), c(0.2, 0.3, 0.9))
cases <- list(
  list(model = "gp"), list(model = "ar"), list(model = "ar", start = "shared"), list(model = "gpp", knots = knots),
  list(model = "gpp", knots = knots, start = "separate"), list(model = "ar", start = "sites")
)
fit_rows <- function(..., data = rows[rows$fitted, ]) lagom_stations(z ~ wind, data, segment = "year", ...)
fit_case <- function(case, values, ...) {
  absent <- c(if (case$model == "gp") "rho", if (is.null(case$start)) "initial")
  do.call(fit_rows, c(case, list(fixed = values[setdiff(names(values), absent)], ...)))
}
dense_case <- function(case, values) do.call(dense_stations, c(list(rows = rows, values = values), case))

test_that("coefficients, gaps, new places and forecasts equal dense kriging", {
  for (case in cases) {
    fit <- fit_case(case, known)
    exact <- dense_case(case, known)
    kept <- seq_len(nrow(fit$summary.fixed))
    expect_near(c(fit$summary.fixed$mean, fit$summary.fixed$sd), c(exact$beta[kept], exact$sd[kept]), 1e-6)
    found <- predict(fit, rows)
    expect_near(c(found$mean, found$sd^2), c(exact$mean, diag(exact$covariance)), 1e-6)
    expect_near(fitted(fit), exact$mean[rows$fitted], 1e-6)
    seen <- rows$fitted & !is.na(rows$z)
    terms <- c(sum((exact$mean - rows$z)[seen]^2), sum(diag(exact$covariance)[seen] + 0.2))
    expect_near(fit$pmcc, c(terms, sum(terms)), 1e-5)
  }
})

test_that("the weights of a grid are those of the dense likelihood", {
  grids <- list(nugget = c(0.1, 0.2), sill = c(0.3, 0.7), decay = c(1, 4), rho = c(-0.2, 0.5), initial = c(0.3, 3))
  for (case in cases[1:4]) {
    fit <- fit_case(case, grids)
    grid <- expand.grid(replace(known, rownames(fit$summary.hyperpar), grids[rownames(fit$summary.hyperpar)]))
    logs <- vapply(seq_len(nrow(grid)), function(k) dense_case(case, grid[k, ])$log, 0)
    exact <- colSums(grid * proportions(exp(logs - max(logs))))
    expect_near(fit$summary.hyperpar$mean, exact[rownames(fit$summary.hyperpar)], 0.004)
  }
})

test_that("both methods match quadrature over the default priors", {
  grid <- expand.grid(sill = exp(seq(-3, 0.6, length.out = 16)), rho = seq(-0.75, 0.95, length.out = 18))
  spread <- sigma(lm(z ~ wind, rows[rows$fitted, ]))
  logs <- vapply(seq_len(nrow(grid)), function(k) dense_stations(rows, "ar", c(grid[k, ], known[c(1, 3)]))$log, 0)
  weights <- proportions(exp(logs - max(logs)) * dgamma(sqrt(grid$sill), 2, 2 / spread) * sqrt(grid$sill))
  exact <- cov.wt(grid, weights, method = "ML")
  sds <- sqrt(diag(exact$cov))
  for (method in c("laplace", "mcmc")) {
    fit <- fit_rows(model = "ar", fixed = known[c(1, 3)], method = method)
    expect_near(c(fit$summary.hyperpar$mean, fit$summary.hyperpar$sd) / sds, c(exact$center / sds, 1, 1), 0.08)
  }
})

test_that("the sampler is calibrated", {
  set.seed(2)
  small <- rows[rows$site <= 4 & rows$year == 1, ]
  prior <- list(beta = c(mean = 0, sd = 1), sill = c(shape = 4, rate = 3))
  ranks <- replicate(80, {
    truth <- list(beta = rnorm(2), nugget = 0.2, sill = 1 / rgamma(1, 4, 3), decay = sample(c(1, 5), 1), rho = 0.6)
    parts <- dense_station_model(small, "ar", truth)
    small$z <- c(parts$x %*% truth$beta + crossprod(chol(parts$signal + diag(0.2, 28)), rnorm(28)))
    fit <- suppressWarnings(fit_rows(
      data = small, model = "ar", prior = prior, fixed = list(nugget = 0.2, decay = c(1, 5), rho = 0.6),
      method = "mcmc", control.mcmc = list(chains = 1, iter = 57, warmup = 10, thin = 3), num.threads = 1
    ))
    rowSums(fit$.draws$parameters[1:3, ] < c(truth$beta, truth$sill))
  })
  for (k in 1:3) expect_gt(chisq.test(tabulate(ranks[k, ] %/% 4 + 1, 5))$p.value, 0.005)
})

test_that("joint draws have the dense covariance, and aggregates follow from them", {
  some <- which(rows$site %in% 7:9 & rows$time %in% c(3, 6, 7))
  for (case in cases[c(1, 3, 4, 6)]) {
    exact <- dense_case(case, known)
    draws <- predict(fit <- fit_case(case, known), rows, "observation", draws = 10000)[some, ]
    covariance <- exact$covariance[some, some] + diag(0.2, length(some))
    sds <- sqrt(diag(covariance))
    expect_near(rowMeans(draws) / sds, exact$mean[some] / sds, 0.04)
    expect_near(cov(t(draws)) / tcrossprod(sds), cov2cor(covariance), 0.055)
  }
  own <- which(rows$site == 9 & rows$year == 2)
  exact <- dense_case(cases[[2]], known)
  means <- predict(fit_case(cases[[2]], known), rows[rows$site == 9, ], aggregate = mean)
  expect_equal(means$year, c("1", "2"))
  spread <- sqrt(mean(exact$covariance[own, own]))
  expect_near(c(means$mean[2], means$sd[2]), c(mean(exact$mean[own]), spread), 0.1 * spread)
})

test_that("a level without rows is dropped", {
  rows$kind <- factor(rows$site %% 2, 0:2)
  expect_equal(coef(lagom_stations(z ~ kind, rows, segment = "year", fixed = known[1:3])), coef(
    lagom_stations(z ~ kind, droplevels(rows), segment = "year", fixed = known[1:3])
  ))
})

test_that("the models reduce to each other", {
  same <- function(a, b) {
    expect_equal(a$summary.hyperpar$mean, b$summary.hyperpar$mean, tolerance = 1e-4)
    expect_equal(predict(a, rows), predict(b, rows), tolerance = 1e-4)
  }
  plain <- fit_rows()
  same(fit_rows(model = "ar", fixed = list(rho = 0)), plain)
  same(fit_rows(model = "gpp", fixed = list(rho = 0)), plain)
  same(fit_rows(covariance = "matern", fixed = list(smoothness = 0.5)), plain)
  expect_equal(plain$summary.range[, "0.5quant"], 3 / plain$summary.hyperpar["decay", "0.5quant"], tolerance = 0.01)
  for (covariance in c("gaussian", "spherical", "matern")) expect_true(fit_rows(covariance = covariance)$ok)
})

test_that("units, row order and absent rows change nothing", {
  data <- rows[rows$fitted, ]
  fit <- lagom_stations(z ~ x + time, data, segment = "year", model = "ar")
  data <- transform(data, z = 1e5 + 1000 * z, x = 5e6 + 1e4 * x, y = 1e4 * y)
  data <- data[sample(which(!is.na(data$z) | data$time == 3)), ]
  other <- lagom_stations(z ~ x + time, data, segment = "year", model = "ar")
  expect_equal(other$summary.hyperpar$mean / c(1e6, 1e6, 1e-4, 1), fit$summary.hyperpar$mean, tolerance = 1e-3)
})

test_that("transformed summaries are those of transformed draws", {
  data <- transform(rows[rows$fitted, ], z = (z / 3)^4)
  for (scale in c("sqrt", "cuberoot", "log")) {
    fit <- fit_rows(data = data, transform = scale, fixed = list(nugget = 0.1, sill = 0.2, decay = 2))
    link <- predict(fit, rows[63, ], "link")
    values <- switch(scale, sqrt = function(x) pmax(x, 0)^2, cuberoot = function(x) x^3, log = exp)
    values <- values(qnorm(ppoints(2e5), link$mean, link$sd))
    found <- unlist(predict(fit, rows[63, ])[c(1, 2, 4)], use.names = FALSE)
    expect_equal(found, c(mean(values), sd(values), median(values)), tolerance = 0.002)
  }
  gaps <- is.na(data$z)
  filled <- predict(fit, type = "imputed")
  expect_equal(filled$mean, ifelse(gaps, predict(fit, type = "observation")$mean, data$z))
  expect_equal(residuals(fit), data$z - fitted(fit))
})

test_that("dates, sf points, seeds and saved fits work", {
  skip_if_not_installed("sf")
  data <- transform(rows[rows$year == 1, ], time = seq(as.Date("2020-01-01"), by = "month", length.out = 7)[time])
  points <- sf::st_as_sf(data, coords = c("x", "y"), crs = 4326)
  fit <- lagom_stations(z ~ wind, points[data$fitted, ], model = "gpp", knots = 4)
  plain <- lagom_stations(z ~ wind, rows[rows$year == 1 & rows$fitted, ], longlat = TRUE, model = "gpp", knots = 4)
  saved <- unserialize(serialize(fit, NULL))
  expect_equal(predict(saved, sf::st_transform(points, 3857)), predict(plain, rows[rows$year == 1, ]), tolerance = 1e-6)
  sampled <- lapply(1:2, function(threads) {
    set.seed(1)
    fit_rows(method = "mcmc", fixed = known[1:2], control.mcmc = list(iter = 200), num.threads = threads)$.draws
  })
  expect_identical(sampled[[1]], sampled[[2]])
})

test_that("New York's ozone has its exact posterior and held-out error", {
  ozone <- shared_csv("ny-ozone", "ny_ozone.csv")
  ozone <- transform(ozone, time = 31 * (Month - 7) + Day)[ozone$Month == 7 | ozone$Day < 30, ]
  held <- ozone$s.index %in% c(8, 11, 12, 14, 18, 21, 24, 28)
  prior <- lapply(c(nugget = 1, sill = 1, decay = 1), function(rate) c(shape = 2, rate = rate))
  means <- c(3.238, 0.1306, 0.0850, -0.0439, 0.0700, 0.5907, 0.00418)
  sds <- c(0.736, 0.0204, 0.0261, 0.0768, 0.0086, 0.0569, 0.00053)
  set.seed(1)
  for (method in c("laplace", "mcmc")) {
    fit <- lagom_stations(
      o8hrmax ~ cMAXTMP + WDSP + RH, ozone[!held, ], transform = "sqrt", prior = prior, method = method
    )
    expect_near(c(coef(fit), fit$summary.hyperpar$mean) / sds, means / sds, 0.1)
    published <- c(0.847, 0.0262, 0.0303, 0.0977)
    expect_near(coef(fit) / published, c(3.179, 0.1337, 0.0770, -0.0544) / published, 0.4)
    scores <- lagom_scores(fit, ozone[held, ])
    expect_equal(scores$n, 477)
    expect_lt(scores$mse, 43.4)
  }
})

test_that("the time-varying model gets its own options", {
  expect_refusal(lagom_stations(z ~ 1, rows, model = "time-varying", segment = "year"), "unsupported", "segment")
})

test_that("plots draw what is predicted", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  fit <- lagom_stations(z ~ x, rows[rows$fitted, ], segment = "year", model = "ar")
  map <- plot(fit, engine = "base")
  expect_equal(map$value[1], predict(fit, data.frame(map[1, c("x", "y")], time = 6, year = 2))$mean)
  series <- plot(fit, "series", newdata = rows[rows$year == 1, ], sites = 9, engine = "base")
  expect_equal(series$y[series$kind == "point"], na.omit(rows$z[rows$year == 1 & rows$site == 9]), ignore_attr = TRUE)
  expect_equal(nlevels(plot(fit, "marginals", engine = "base")$panel), 6)
  expect_refusal(plot(fit_rows()), "argument", "needs `wind`")
})

test_that("bad input is refused", {
  data <- rows[rows$fitted, ]
  expect_refusal(fit_rows(knots = 3), "unsupported", "no option `knots`")
  expect_refusal(fit_rows(model = "gpp", knots = 1000 * knots), "argument", "far from all")
  expect_refusal(fit_rows(fixed = list(rho = 0)), "argument", "not in this model")
  expect_refusal(fit_rows(fixed = list(nugget = 0)), "argument", "above zero")
  expect_refusal(fit_rows(prior = list(sill = c(2, 1))), "argument", "shape")
  expect_refusal(fit_rows(prior = list(sill = c(scale = 1)), fixed = list(sill = 1)), "argument", "no prior")
  expect_refusal(fit_rows(covariance = "stable", fixed = list(smoothness = 3)), "argument", "at most 2")
  expect_refusal(fit_rows(control.mcmc = list(iter = 10)), "argument", "needs `method")
  expect_refusal(fit_rows(data = data[c(1, 1:20), ]), "data", "Rows 1 and 2")
  expect_refusal(fit_rows(data = data[-1, ], model = "ar"), "data", "needs `wind`")
  expect_refusal(fit_rows(data = transform(data, z = -z), transform = "log"), "data", "no log")
  expect_refusal(fit_rows(data = transform(data, wind = 2)), "data", "cannot separate wind")
  expect_refusal(fit_rows(data = transform(data, z = 2 * wind)), "data", "exactly")
  expect_refusal(lagom_stations(z ~ 1, data.frame(x = 1:4001, y = 0, time = 1, z = 1:4001)), "limit", "gpp")
  fit <- fit_case(cases[[3]], known)
  expect_refusal(predict(fit, rows[63, ]), "data", "needs `wind`")
  expect_refusal(predict(fit, transform(data, time = time + 0.5)), "data", "between its steps")
  expect_refusal(predict(fit, transform(data, year = 2)), "data", "start of its segment")
  expect_refusal(predict(fit, transform(data, year = 3)), "data", "new segment")
  expect_refusal(predict(fit, transform(data, time = 1e13)), "limit", "GB")
  expect_refusal(predict(fit, data, aggregate = range), "argument", "one finite number")
})

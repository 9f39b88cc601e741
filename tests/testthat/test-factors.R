modes <- two_modes()
hidden <- transform(modes[is.na(modes$value), ], value = full)
modes_fit <- lagom_factors(value ~ 1, modes, factors = 4)

test_that("the bound never falls, and gaps are filled, under every option", {
  few <- list(space = 8, time = 25)
  cases <- list(
    list(), list(joint = TRUE), list(inducing = few), list(inducing = few, joint = TRUE),
    list(inducing = few, control.variational = list(move.inducing = TRUE, starts = 2)), list(df = 4),
    list(noise = "site"), list(noise = "time", noise.prior = "pooled"), list(local = c(space = 0.5, time = 3)),
    list(weights = quote(1 + x)), list(model = "pca"), list(model = "pca", noise = "site", df = 5)
  )
  for (case in cases) {
    if (is.null(case$model)) case$temporal <- ~ compact(15)
    fit <- do.call(lagom_factors, c(list(value ~ x, modes, factors = 3), case))
    expect_gt(min(diff(fit$elbo)), -1e-6)
    scores <- lagom_scores(fit, hidden)
    expect_lt(scores$rmse, if (is.null(case$model)) 0.25 else 0.4)
    expect_gt(scores$coverage, 0.85)
    # A point beside a fitted one is predicted from the pseudo-data, and must agree with it.
    if (is.null(case$model)) expect_near(predict(fit, transform(modes, time = time + 1e-7))$mean, fitted(fit), 1e-4)
  }
})

test_that("surplus components are switched off, and the noise is found", {
  expect_equal(sum(modes_fit$components$active), 2L)
  expect_near(modes_fit$noise.sd, 0.2, 0.02)
  expect_output(print(summary(modes_fit)), "Switched off.*too narrow")
  expect_equal(residuals(modes_fit), modes$value - predict(modes_fit, modes)$mean)
})

test_that("with one component, the joint and separate approximations are the same", {
  one <- function(joint) {
    set.seed(1)
    lagom_factors(value ~ 1, modes, factors = 1, site.means = FALSE, joint = joint)$elbo
  }
  expect_equal(one(TRUE), one(FALSE))
})

test_that("rotation keeps the centred reconstruction, and gives uncorrelated series", {
  for (fit in list(modes_fit, lagom_factors(value ~ 1, modes, "pca", 3))) {
    turned <- fit$rotated
    centred <- scale(fit$series$mean, scale = FALSE)
    expect_near(tcrossprod(turned$patterns$mean, turned$series$mean), tcrossprod(fit$patterns$mean, centred), 1e-8)
    expect_near(colMeans(turned$series$mean^2 + turned$series$sd^2), rep(1, nrow(turned$components)), 1e-8)
    expect_near(colMeans(turned$patterns$mean^2 + turned$patterns$sd^2), turned$components$variance, 1e-8)
    expect_equal(sum(turned$components$variance), sum(fit$components$variance))
    expect_equal(predict(fit, type = "series", rotated = TRUE)$mean, c(turned$series$mean))
  }
})

test_that("sites and times without data are predicted, whether or not the fit had their rows", {
  lost <- modes$x == modes$x[1L] | modes$time == 20
  gappy <- transform(modes, value = replace(value, lost, NA))
  for (data in list(gappy, gappy[!lost, ])) {
    fit <- lagom_factors(value ~ 1, data, factors = 2)
    expect_lt(lagom_scores(predict(fit, modes[lost, ]), modes$truth[lost])$rmse, 0.2)
  }
  by_site <- function(...) predict(lagom_factors(value ~ 1, gappy, noise = "site", ...), modes[1L, ], "observation")
  expect_refusal(by_site(factors = 2), "data", "noise is unknown in row 1")
  expect_near(by_site(factors = 2, noise.prior = "pooled")$sd, 0.24, 0.08)
  expect_true(all(is.finite(fitted(lagom_factors(value ~ 1, gappy, "pca", 2)))))
})

test_that("units, dates, sf points, row order and saving change nothing", {
  refit <- function(data, ...) {
    set.seed(1)
    lagom_factors(value ~ 1, data, factors = 2, ...)
  }
  plain <- refit(modes)
  other <- refit(transform(modes, value = 1e6 * value + 5e7, x = 1e3 * x, y = 1e3 * y, time = time / 12), weights = 7)
  expect_near((fitted(other) - 5e7) / 1e6, fitted(plain), 1e-5)
  expect_near(fitted(refit(modes[600:1, ]))[600:1], fitted(plain), 0.02)
  months <- seq(as.Date("2001-01-01"), by = "month", length.out = 43L)
  dated <- unserialize(serialize(refit(transform(modes, time = months[time])), NULL))
  ahead <- function(fit, time) predict(fit, data.frame(x = 0.5, y = 0.5, time = time))
  expect_equal(ahead(dated, months[c(43L, 3L)]), ahead(plain, c(43, 3)))
  expect_equal(ahead(dated, as.Date("2001-04-16")), ahead(plain, 4.5))
  skip_if_not_installed("sf")
  points <- sf::st_as_sf(modes, coords = c("x", "y"))
  expect_equal(predict(refit(points), points[1:5, ]), predict(plain, modes[1:5, ]))
})

test_that("large site means, effects and offsets are separated from the factors", {
  set.seed(2)
  d <- transform(modes, dose = rnorm(600L), level = 100 * rnorm(15L), known = runif(600L))
  d$value <- d$value + 3 * d$dose + d$level + d$known
  for (model in c("gp", "pca")) {
    fit <- lagom_factors(value ~ dose + offset(known), d, model, 3)
    expect_near(coef(fit)[["dose"]], 3, 0.05)
    expect_lt(sqrt(mean((fitted(fit) - with(d, truth + 3 * dose + level + known))^2)), 0.25)
  }
})

test_that("Student's t resists outliers, and a local field absorbs short-range structure", {
  error <- function(d, ...) sqrt(mean((fitted(lagom_factors(value ~ 1, d, ...)) - d$truth)^2))
  spoilt <- transform(modes, value = value + 4 * (seq_along(value) %% 23L == 0L))
  expect_lt(error(spoilt, factors = 2, df = 3), 0.6 * error(spoilt, factors = 2))
  expect_lt(error(modes, factors = 1, local = c(space = 2, time = 12)), 0.6 * error(modes, factors = 1))
})

test_that("the sampler agrees with the variational fit, and does not depend on the threads", {
  sampled <- function(threads, ...) {
    set.seed(1)
    control <- list(chains = 2, iter = 100, warmup = 60, thin = 2)
    suppressWarnings(lagom_factors(
      value ~ 1, modes, factors = 2, method = "mcmc", control.mcmc = control, num.threads = threads, ...
    ))
  }
  fit <- sampled(2)
  expect_lt(sqrt(mean((fitted(fit) - fitted(modes_fit))^2)), 0.04)
  expect_gt(fit$summary.fixed$sd, modes_fit$summary.fixed$sd)
  expect_gt(abs(cor(fit$rotated$series$mean[, 1L], modes_fit$rotated$series$mean[, 1L])), 0.98)
  new <- data.frame(x = 0.5, y = 0.4, time = 10.5)
  expect_near(predict(fit, new)$mean, predict(modes_fit, new)$mean, 0.1)
  expect_near(fit$dic$mean.deviance / sum(!is.na(modes$value)), log(2 * pi * 0.04) + 1, 0.2)
  principal <- sampled(1, model = "pca")
  expect_identical(fitted(principal), fitted(sampled(2, model = "pca")))
  expect_lt(lagom_scores(principal, hidden)$rmse, 0.4)
})

test_that("every plot draws what the fit holds", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- function(...) plot(modes_fit, ..., engine = "base")
  expect_equal(subset(drawn(components = 2), kind == "line")$y, modes_fit$rotated$series$mean[, 2L])
  expect_equal(drawn("patterns", components = "factor1", rotated = FALSE)$value, modes_fit$patterns$mean[, 1L])
  expect_equal(
    nrow(drawn("patterns", components = 1, which = c("mean", "sd"), newdata = expand.grid(x = 0:3, y = 0:3))), 32L
  )
  expect_equal(drawn("variance")$upper, 100 * modes_fit$rotated$components$share)
  expect_equal(drawn("trace")$y, modes_fit$elbo)
  expect_refusal(drawn(components = 9), "argument", "`components`")
})

test_that("bad input is refused by name", {
  refused <- function(kind, pattern, ..., data = modes) {
    expect_refusal(lagom_factors(value ~ 1, data, ...), kind, pattern)
  }
  refused("argument", "`model`", model = "ica")
  refused("argument", "`factors`", factors = 0)
  refused("unsupported", "no option `kernel`", kernel = 1)
  refused("unsupported", "`temporal` does not apply", model = "pca", temporal = ~ se())
  refused("argument", "list of 3", factors = 3, temporal = list(~ se(), ~ se()))
  refused("argument", "one-sided formula", temporal = "se")
  refused("argument", "positive number", temporal = ~ se(-1))
  refused("argument", "period", temporal = ~ periodic())
  refused("argument", "no kernel", spatial = ~ se() + 2)
  refused("argument", "variance one", temporal = ~ 2 * se())
  refused("argument", "both", temporal = ~1, spatial = ~1)
  refused("unsupported", "along a line", spatial = ~ periodic(1))
  refused("unsupported", "white", spatial = ~ se() + white(), inducing = list(space = 5))
  refused("argument", "named by", inducing = 10)
  refused("argument", "inducing\\$time", inducing = list(time = 0))
  refused("unsupported", "`inducing` does not apply", inducing = list(time = 5), method = "mcmc")
  refused("unsupported", "`control.mcmc`", control.mcmc = list(iter = 10))
  refused("argument", "move.inducing", control.variational = list(move.inducing = TRUE))
  refused("argument", "named from", control.variational = list(iter = 3))
  refused("argument", "40 times by 2", factors = 2, control.variational = list(start = 1))
  refused("argument", "local\\$time", local = c(space = 1, time = 0))
  refused("argument", "`df`", df = 2)
  refused("argument", "pooled prior", noise.prior = "pooled")
  refused("data", "`weights`", weights = x - 0.5)
  refused("data", "same coordinates", data = rbind(modes, modes[1L, ]))
  refused("data", "does not vary", data = transform(modes, value = 1))
  refused("limit", "6000", factors = 200, joint = TRUE)
  expect_refusal(lagom_factors(value ~ x + I(2 * x), modes), "data", "determined by the others")
  expect_refusal(predict(modes_fit, modes[c("x", "y")]), "data", "column of times")
  expect_refusal(predict(modes_fit, rotated = TRUE), "unsupported", "`rotated`")
  expect_warning(lagom_factors(value ~ 1, modes, control.variational = list(sweeps = 3)), "Raise `sweeps`")
})

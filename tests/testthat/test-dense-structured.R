station_days <- function(sites, days) {
  d <- scattered_sites(sites)[rep(seq_len(sites), days), ]
  d$day <- rep(seq_len(days), each = sites)
  d$z <- d$z + stats::rnorm(nrow(d))
  d
}

# Stations, followed by a new site, a forecast, both at once, and a time between two days.
with_new_cells <- function(d) {
  rbind(d, data.frame(x = c(3, d$x[1L], 4, 5), y = c(3, d$y[1L], 4, 5), z = 0, day = c(2, 6, 7, 2.5)))
}

# Gneiting's correlation with range 4, time range 2 and alpha = 0.7.
gneiting_of <- function(d, beta, nugget = 0) {
  p <- 1 + (abs(outer(d$day, d$day, "-")) / 2)^1.4
  (exp(-site_distances(d) / 4 / p^(beta / 2)) + nugget * (site_distances(d) == 0)) / p
}

gneiting_hypers <- held(range = log(4), sigma = 0, time.range = log(2), alpha = qlogis(0.7))

test_that("Gneiting's covariance and its separable case are exact, at new sites and times too", {
  d <- with_new_cells(station_days(5, 4))
  fixed <- c(gneiting_hypers, held(beta = qlogis(0.6), nugget = log(0.5)))
  expect_kriging(
    z ~ 0 + f(cbind(x, y), model = "gneiting", time = day, nugget = TRUE, hyper = fixed), d, gneiting_of(d, 0.6, 0.25)
  )
  d$date <- as.Date("2020-02-27") + d$day
  expect_kriging(
    z ~ 0 + f(cbind(x, y), model = "gneiting", time = date, separable = TRUE, hyper = gneiting_hypers), d,
    gneiting_of(d, 0)
  )
})

test_that("the advective covariance mixes in a tent that travels", {
  d <- with_new_cells(station_days(5, 4))
  fixed <- c(gneiting_hypers, held(beta = qlogis(0.6), lambda = qlogis(0.3), speed = log(3)))
  mixture <- function(along) {
    tent <- pmax(1 - abs(outer(along, along, "-") - 3 * outer(d$day, d$day, "-")) / 6, 0)
    0.7 * gneiting_of(d, 0.6) + 0.3 * tent
  }
  towards <- function(to) z ~ 0 + f(cbind(x, y), model = "advective", time = day, direction = to, hyper = fixed)
  expect_kriging(towards(90), d, mixture(d$x))
  expect_kriging(towards(180), d, mixture(-d$y))
})

test_that("a drift is found from the data, and beats the separable model", {
  d <- station_days(10, 12)
  along <- -(d$x + d$y) / sqrt(2)
  tent <- pmax(1 - abs(outer(along, along, "-") - 4 * outer(d$day, d$day, "-")) / 8, 0)
  d$z <- drop(rnorm(120) %*% chol(0.3 * gneiting_of(d, 0.5) + 0.7 * tent)) + rnorm(120, sd = 0.1)
  eb <- list(int.strategy = "eb")
  fit <- lagom(z ~ f(cbind(x, y), model = "advective", time = day), data = d, control.inla = eb)
  medians <- fit$summary.hyperpar[paste(c("Speed", "Direction"), "for cbind(x, y)"), "0.5quant"]
  expect_near(medians[1L], 4, 0.5)
  expect_near(medians[2L] %% 360, 225, 10)
  plain <- lagom(z ~ f(cbind(x, y), model = "advective", time = day, separable = TRUE), data = d, control.inla = eb)
  expect_gt(fit$mlik[2L], plain$mlik[2L] + 10)
})

test_that("coregionalisation of each order is exact", {
  d <- scattered_sites(9)[c(1:6, 1:5, 3:7, 7:9, 1L), ]
  d$metal <- factor(c(rep(1:3, c(6L, 5L, 5L)), 1:3, 3L), labels = c("zinc", "lead", "tin"))
  d$z <- d$z + sin(1:20)
  sds <- c(1, 2, 0.5)
  r23 <- 0.6 * -0.3 + 0.4 * sqrt((1 - 0.6^2) * (1 - 0.3^2))
  a <- (sds * t(chol(matrix(c(1, 0.6, -0.3, 0.6, 1, r23, -0.3, r23, 1), 3L))))[as.integer(d$metal), ]
  covariance <- function(ranges) {
    Reduce(`+`, lapply(1:3, function(g) tcrossprod(a[, g]) * exp(-site_distances(d) / ranges[g])))
  }
  fixed <- function(ranges) held(log(ranges), log(sds), 2 * atanh(c(0.6, -0.3, 0.4)))
  check <- function(formula, ranges) expect_kriging(formula, d, covariance(ranges))
  check(z ~ 0 + f(cbind(x, y), model = "lmc", variable = metal, hyper = fixed(c(2, 5, 9))), c(2, 5, 9))
  check(z ~ 0 + f(cbind(x, y), model = "lmc", variable = metal, order = 2, hyper = fixed(c(2, 5))), c(2, 5, 5))
  fit <- check(z ~ 0 + f(cbind(x, y), model = "lmc", variable = metal, separable = TRUE, hyper = fixed(2)), c(2, 2, 2))
  expect_refusal(predict(fit, data.frame(x = 1, y = 1, metal = "gold")), "data", "gold")
})

test_that("variables of different families and units share a coregionalised field", {
  sites <- scattered_sites(40)
  shared <- sin(sites$x / 2) + cos(sites$y / 3)
  d <- data.frame(sites[c("x", "y")], kind = rep(c("level", "sick"), each = 40L))
  d$both <- cbind(c(1000 * sites$z, rep(NA, 40L)), c(rep(NA, 40L), rpois(40, exp(2 - shared))))
  fit <- lagom(
    both ~ 0 + kind + f(cbind(x, y), model = "lmc", variable = kind), c("gaussian", "poisson"),
    data = d, control.fixed = list(prec = 1e-8)
  )
  expect_true(fit$ok)
  expect_lt(fit$summary.hyperpar["Correlation for cbind(x, y): level, sick", "0.975quant"], -0.3)
  expect_near(fit$summary.hyperpar$`0.5quant`[1L]^-0.5, 500, 150)
})

test_that("sampling matches quadrature over the interaction and over a correlation", {
  d <- station_days(8, 2)
  d$z <- d$z + rep(stats::rnorm(8), 2)
  at <- stats::ppoints(60L)
  check <- function(formula, values, covariance) {
    set.seed(1)
    fit <- known_noise(formula, d, method = "mcmc", control.mcmc = list(chains = 2, iter = 2000))
    exact <- lapply(values, function(value) noisy_kriging(d$z, covariance(value)))
    weights <- proportions(exp(vapply(exact, `[[`, 0, "mlik")))
    centre <- sum(weights * values)
    spread <- sqrt(sum(weights * (values - centre)^2))
    expect_near(unlist(fit$summary.hyperpar[c("mean", "sd")]), c(centre, spread), 0.1 * spread)
    expect_near(fit$summary.linear.predictor$mean, c(sapply(exact, `[[`, "mean") %*% weights), 0.05)
  }
  check(
    z ~ 0 + f(cbind(x, y), model = "gneiting", time = day, hyper = gneiting_hypers), at, function(b) gneiting_of(d, b)
  )
  scales <- held(range1 = log(4), sigma1 = 0, sigma2 = 0)
  check(
    z ~ 0 + f(cbind(x, y), model = "lmc", variable = day, separable = TRUE, hyper = scales), 2 * at - 1,
    function(rho) exp(-site_distances(d) / 4) * ifelse(outer(d$day, d$day, "=="), 1, rho)
  )
})

test_that("their gradients are exact", {
  d <- transform(station_days(6, 4), metal = c("a", "b", "c", "a"))
  expect_dense_gradient(z ~ f(cbind(x, y), model = "gneiting", time = day, covariance = "matern", nugget = TRUE), d)
  suppressWarnings(classes = "lagom_warning_convergence", {
    expect_dense_gradient(z ~ f(cbind(x, y), model = "advective", time = day, anisotropy = TRUE), d)
  })
  expect_dense_gradient(z ~ f(cbind(x, y), model = "lmc", variable = metal, order = 2, nugget = TRUE), d)
})

test_that("missing or invalid structure is refused", {
  d <- station_days(4, 3)
  refused <- function(kind, pattern, formula, data = d) expect_refusal(lagom(formula, data = data), kind, pattern)
  refused("argument", "needs `time`", z ~ f(cbind(x, y), model = "gneiting"))
  gap <- within(d, day[2L] <- NA)
  refused("data", "`day` is missing.*row 2", z ~ f(cbind(x, y), model = "gneiting", time = day), gap)
  refused("data", "one time", z ~ f(cbind(x, y), model = "gneiting", time = day), d[1:4, ])
  refused("unsupported", "separable", z ~ f(cbind(x, y), model = "gneiting", time = day, covariance = "spherical"))
  refused("unsupported", "`direction`", z ~ f(cbind(x, y), model = "gneiting", time = day, direction = 90))
  refused("argument", "needs `variable`", z ~ f(cbind(x, y), model = "lmc"))
  refused("data", "2 to 5", z ~ f(cbind(x, y), model = "lmc", variable = z))
  refused("argument", "`order`", z ~ f(cbind(x, y), model = "lmc", variable = day, order = 4))
})

# Chapter 6 of Wang, Yue and Faraway (2018), Bayesian Regression Modeling with INLA.

# Means within `within` posterior standard deviations, and the standard deviations that are given within 5%.
expect_printed <- function(table, mean, sd = NULL, within = 0.1) {
  expect_near(table$mean / table$sd, mean / table$sd, within)
  if (length(sd)) expect_near(table$sd / sd, rep(1, length(sd)), 0.05)
}

# The book's default prior of a Weibull shape, gamma(25, 25), on today's internal scale.
book_shape <- list(prior = "expression: return(2.5 * theta - 25 * exp(0.1 * theta))")

test_that("the Cox models of the ACTG 320 trial reproduce", {
  d <- shared_csv("regression", "ACTG320.csv")
  d$quartile <- cut(d$cd4, stats::quantile(d$cd4), include.lowest = TRUE)
  fit <- inla(inla.surv(time, censor) ~ factor(tx) + age + factor(sex) + priorzdv, "coxph",
    data = d, control.hazard = list(model = "rw1", n.intervals = 20), control.compute = list(dic = TRUE)
  )
  expect_printed(fit$summary.fixed[1:3, ], c(-8.471, -0.688, 0.0214), c(0.480, 0.215, 0.011))
  stratified <- update(fit, control.hazard = list(n.intervals = 20, strata.name = "quartile"))
  expect_printed(stratified$summary.fixed[2:3, ], c(-0.6625, 0.0242))
  expect_near(c(fit$dic$dic, stratified$dic$dic), c(1316.3, 1274.2), 1)
})

test_that("the models of larynx cancer reproduce", {
  d <- shared_csv("regression", "larynx.csv")
  fit <- function(...) inla(inla.surv(time, delta) ~ factor(stage) + age, data = d, ...)$summary.fixed
  weibull <- fit("weibull.surv", control.family = book_shape)
  expect_printed(weibull[c(1L, 4L, 5L), ], c(-3.935, 1.706, 0.0197), c(1.013, 0.409, 0.0142))
  expect_printed(fit("exponential.surv")[c(1L, 4L), ], c(-3.770, 1.630))
  expect_printed(fit("coxph", control.hazard = list(n.intervals = 20))[4L, ], 1.631)
})

test_that("the interval-censored emergence of teeth reproduces", {
  d <- shared_csv("regression", "tooth24.csv")
  fit <- inla(inla.surv(LEFT, 3 * (RIGHT != 999), RIGHT) ~ SEX + DMF, "loglogisticsurv",
    data = d, control.family = list(variant = 1)
  )
  expect_printed(fit$summary.fixed, -c(1.7732, -0.0726, -0.0903), c(0.0071, 0.0084, 0.0085))
  expect_printed(fit$summary.hyperpar, 7.02, within = 0.25)
})

test_that("the frailty model of kidney infections reproduces", {
  d <- shared_csv("regression", "kidney.csv")
  d$disease <- factor(d$disease, c("Other", "GN", "AN", "PKD"))
  fit <- inla.hyperpar(inla(inla.surv(time, status) ~ age + sex + disease + f(id, param = c(0.1, 0.1)), "weibullsurv",
    data = d, control.family = book_shape
  ))
  expect_printed(fit$summary.fixed[c("sex", "diseasePKD"), ], c(-1.877, -1.084), c(0.462, 0.788))
  expect_printed(fit$summary.hyperpar[1L, ], 1.163, 0.118, within = 0.25)
  moments <- inla.emarginal(function(x) c(x^-0.5, 1 / x), fit$marginals.hyperpar[[2L]])
  expect_printed(list(mean = moments[1L], sd = sqrt(moments[2L] - moments[1L]^2)), 0.659, 0.232, within = 0.25)
})

test_that("the joint model of CD4 counts and survival reproduces", {
  counts <- shared_csv("regression", "joint_longitudinal.csv")
  deaths <- shared_csv("regression", "joint_survival.csv")
  m <- nrow(deaths)
  first <- function(x) c(x, rep(NA, m))
  second <- function(x) c(rep(NA, nrow(counts)), x)
  d <- list(
    y = list(first(counts$y), inla.surv(second(deaths$SURVTIME), second(deaths$CENSOR))),
    a = apply(cbind(1, counts[2:6]), 2L, first), b = apply(cbind(1, deaths[1:4]), 2L, second),
    time = first(counts$TIME),
    level = first(counts$ID), slope = first(counts$ID + m), level_risk = second(1:m), slope_risk = second(m + 1:m)
  )
  link <- list(beta = list(fixed = FALSE, param = c(0, 0.01), initial = -0.2))
  formula <- y ~ 0 + a + b +
    f(level, model = "iid2d", n = 2 * m, param = c(23, 100, 100, 0), initial = c(-2.7, 0.9, 0)) +
    f(slope, time, copy = "level") + f(level_risk, copy = "level", hyper = link) +
    f(slope_risk, copy = "level", hyper = link)
  fit <- inla(formula, c("gaussian", "exponentialsurv"), data = d)
  expect_printed(
    fit$summary.fixed[c("a1", "b1", "aTIME", "aPREVOI", "bPREVOI"), ],
    c(8.049, -4.059, -0.265, -2.349, 0.754), c(0.352, 0.208, 0.049, 0.241, 0.130)
  )
  expect_printed(fit$summary.hyperpar[1:4, ], c(0.348, 0.0648, 2.575, -0.063), within = 0.25)
  expect_printed(fit$summary.hyperpar[5:6, ], c(-0.193, -1.605), c(0.029, 0.250), within = 0.25)
})

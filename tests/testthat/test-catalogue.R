test_that("the catalogue holds the tables' defaults in R-INLA's layout", {
  models <- inla.models()
  expect_named(models, c("likelihood", "latent", "group", "prior", "link"))
  expect_identical(
    models$latent$ar1$hyper$theta2,
    list(
      name = "logit lag one correlation", short.name = "rho", initial = 2, fixed = FALSE, prior = "normal",
      param = c(0, 0.15)
    )
  )
  wishart <- models$latent$iid2d$hyper$theta1
  expect_identical(wishart[c("prior", "param")], list(prior = "wishart2d", param = c(4, 1, 1, 0)))
  expect_identical(models$latent$ar$hyper$theta4$param, c(0.5, 0.3))
  expect_identical(vapply(models$latent[c("rw2d", "z")], `[[`, NA, "constr"), c(rw2d = TRUE, z = FALSE))
  expect_identical(models$likelihood$binomial$link, c("logit", "probit", "cloglog"))
  expect_identical(models$likelihood$gaussian$hyper$theta1$param, c(1, 5e-5))
  expect_setequal(
    names(models$group), c("exchangeable", "exchangeablepos", "ar1", "ar", "rw1", "rw2", "besag", "car", "iid")
  )
  expect_identical(models$prior$pc.prec$nparameters, 2)
  hypers <- unlist(lapply(c(models$likelihood, models$latent, models$group), `[[`, "hyper"), recursive = FALSE)
  expect_identical(setdiff(vapply(hypers, `[[`, "", "prior"), names(models$prior)), character())
})

test_that("the default controls change nothing", {
  d <- transform(expand.grid(area = 1:6, time = 1:5), x = cos(area * time), y = 20 + 3 * area + time^2)
  fields <- c("summary.fixed", "summary.random", "summary.hyperpar", "mlik")
  fit <- lagom(
    y ~ x + f(area, group = time, control.group = inla.set.control.group.default()), "poisson",
    data = d, control.inla = inla.set.control.inla.default(), control.compute = inla.set.control.compute.default(),
    control.predictor = inla.set.control.predictor.default(), control.fixed = inla.set.control.fixed.default(),
    control.family = inla.set.control.family.default(), control.mode = inla.set.control.mode.default()
  )
  expect_identical(fit[fields], lagom(y ~ x + f(area, group = time), "poisson", data = d)[fields])
  d <- data.frame(time = 1:30, event = rep(c(1, 1, 0), 10L), x = sin(1:30))
  cox <- function(...) lagom(inla.surv(time, event) ~ x, "coxph", data = d, ...)[fields]
  expect_identical(cox(control.hazard = inla.set.control.hazard.default()), cox())
})

test_that("R-INLA's other names are recognised, with the nearest by meaning", {
  refused <- function(pattern, formula = dist ~ speed, ...) {
    expect_refusal(lagom(formula, data = cars, ...), "unsupported", pattern)
  }
  refused("\"crw2\" is R-INLA's but is not supported; the nearest is \"rw2\"", dist ~ f(speed, model = "crw2"))
  refused("R-INLA's.*nearest is \"besag\"", dist ~ f(speed, model = "besag2"))
  refused("R-INLA's.*nearest is \"matern\"", dist ~ f(speed, model = "spde3"))
  refused("R-INLA's.*nearest is \"pc.cor0\"", dist ~ f(speed, model = "ar1", prior = c("loggamma", "pc.ar")))
  refused("R-INLA's.*nearest is \"nbinomial\"", family = "bell")
  refused("R-INLA's.*nearest is \"log\"", family = "poisson", control.family = list(link = "cauchit"))
  refused("\"rw22\" is not supported", dist ~ f(speed, model = "rw22"))
})

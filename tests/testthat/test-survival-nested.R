nested_trial <- function() {
  set.seed(6)
  d <- data.frame(village = rep(1:12, each = 20L), family = rep(1:60, each = 4L), x = stats::rnorm(240L))
  frailty <- stats::rnorm(12L, 0, 0.6)[d$village] + stats::rnorm(60L, 0, 0.7)[d$family]
  d$death <- exp(stats::rnorm(240L, 0, 0.8) - 0.5 * d$x - frailty)
  cbind(d, time = pmin(d$death, 2), died = as.double(d$death < 2))
}

test_that("without frailties, the interval baselines are generalised linear models", {
  d <- nested_trial()
  cuts <- list(cutpoints = c(0, 0.5, 1, 2))
  rows <- inla.coxph(inla.surv(time, died) ~ x, d, cuts)$data
  for (link in c("log", "cloglog", "logit")) {
    family <- if (link == "log") stats::poisson() else stats::binomial(link)
    peer <- stats::glm(
      y..coxph ~ 0 + factor(baseline.hazard) + x, family, rows, offset = log(E..coxph) * (link == "log")
    )
    fit <- lagom_survival(
      inla.surv(time, died) ~ x, d, if (link == "logit") "po" else "ph", if (link == "log") "piecewise" else "discrete",
      "ml", control.hazard = cuts
    )
    expect_near(c(fit$summary.baseline$mean, coef(fit)), coef(peer), 1e-4)
    expect_near(fit$log.likelihood, logLik(peer) - (link == "log") * sum(rows$y..coxph * log(rows$E..coxph)), 1e-6)
    model <- fit$.survival
    expect_near(sum(lagom:::study_values(model$study, model$law, model$point)$log.likelihood), fit$log.likelihood, 1e-8)
    chances <- family$linkinv(coef(peer)[1:2] + coef(peer)[4L])
    survival <- if (link == "log") exp(-sum(chances) / 2) else prod(1 - chances)
    expect_near(predict(fit, data.frame(x = 1), times = 1)$mean, survival, 1e-4)
  }
  expect_near(fit$summary.fixed$sd, sqrt(vcov(peer)[4L, 4L]), 1e-4)
})

test_that("nested gamma frailties have the likelihood of their integrals", {
  d <- nested_trial()
  formula <- inla.surv(time, died) ~ x + f(village, model = "gamma") + f(family, model = "gamma")
  fit <- lagom_survival(formula, d, method = "em", control.hazard = list(n.intervals = 1))
  precisions <- 1 / fit$summary.hyperpar$mean
  rates <- exp(fit$summary.baseline$mean + coef(fit) * d$x)
  community <- function(rows, moment = function(b) 1) {
    sums <- rowsum(cbind(d$died, rates * d$time)[rows, ], d$family[rows])
    constants <- factorial(sums[, 1L]) / sums[, 2L]^sums[, 1L]
    given <- function(b) prod(stats::dnbinom(sums[, 1L], precisions[1L], mu = b * sums[, 2L]) * constants)
    integrand <- function(b) moment(b) * vapply(b, given, 0) * stats::dgamma(b, precisions[2L], precisions[2L])
    stats::integrate(integrand, 0, 30, rel.tol = 1e-9, abs.tol = 0)$value
  }
  integrals <- vapply(split(1:240, d$village), community, 0)
  expect_near(fit$log.likelihood, sum(d$died * log(rates), log(integrals)), 1e-5)
  expect_near(fit$summary.random$village$mean[1L], community(1:20, log) / integrals[1L], 1e-5)
  expect_true(all(diff(c(fit$diagnostics$em.path, fit$log.likelihood)) > 0))

  set.seed(1)
  sampled <- update(fit, method = "mcmc", control.mcmc = list(chains = 2L))
  expect_near(coef(sampled), coef(fit), 0.03)
  expect_near(sampled$summary.random$family$mean, fit$summary.random$family$mean, 0.15)
  expect_near(mean(sampled$summary.random$family$sd), mean(fit$summary.random$family$sd), 0.06)
  # A new family's hazard is on average the baseline's.
  new <- data.frame(x = 0, village = NA, family = c(NA, 99))
  hazards <- predict(sampled, new, "hazard", 1)
  expect_near(hazards$mean[2L] / hazards$mean[1L], 1, 0.06)
  expect_gt(hazards$sd[2L], 1.5 * hazards$sd[1L])
})

test_that("the gamma sampler passes simulation-based calibration", {
  set.seed(7)
  expect_lt(calibration_score(replicate(50L, gamma_calibration())), 3.3)
})

test_that("gamma frailties agree with the survival package and with known fits", {
  skip_if_not_installed("survival")
  formula <- survival::Surv(tstart, tstop, status) ~ treat + f(center, model = "gamma") + f(id, model = "gamma")
  fit <- lagom_survival(formula, survival::cgd, method = "em", control.hazard = list(cutpoints = c(100, 200, 300)))
  expect_near(fit$submodels$log.likelihood[c(1L, 4L)], c(-530.407, -525.281), 1e-3)
  expect_near(c(coef(fit), fit$summary.fixed$sd, fit$summary.hyperpar$mean), c(-1.054, 0.310, 0.784, 0.006), 1e-3)

  # With a cut at every event, the piecewise model is nearly Cox's.
  d <- nested_trial()
  peer <- survival::coxph(survival::Surv(time, died) ~ x + survival::frailty(family, eps = 1e-8), d)
  fit <- lagom_survival(
    inla.surv(time, died) ~ x + f(family, model = "gamma"), d, method = "em", control.hazard = list(n.intervals = 40)
  )
  expect_near(c(coef(fit), fit$summary.hyperpar$mean), c(coef(peer)[1L], peer$history[[1L]]$theta), 0.03)
  expect_equal(fit$dependence[[1L]], fit$summary.hyperpar$mean / (fit$summary.hyperpar$mean + 2))
})

test_that("a variance of zero is reported as such", {
  d <- data.frame(time = rep(1:4, 10L), died = rep(c(1, 1, 0, 1), 10L), group = rep(1:10, each = 4L))
  for (model in c("gamma", "iid")) {
    fit <- lagom_survival(inla.surv(time, died) ~ f(group, model = model), d, baseline = "piecewise", method = "ml")
    expect_identical(unlist(fit$summary.hyperpar[1:2], use.names = FALSE), c(0, NA))
    expect_near(fit$submodels$p.value[1L], 0.5, 1e-3)
  }
})

test_that("the three-level Gaussian and logit models agree with other packages", {
  skip_if_not_installed("nlme")
  d <- nested_trial()
  fit <- lagom_survival(inla.surv(death) ~ x + f(village) + f(family), d, baseline = "lognormal", method = "ml")
  peer <- nlme::lme(log(death) ~ x, d, ~ 1 | village / family, method = "ML")
  variances <- as.double(nlme::VarCorr(peer)[c(5L, 4L, 2L), 1L])
  expect_near(fit$log.likelihood, logLik(peer) - sum(log(d$death)), 1e-5)
  expect_near(c(fit$summary.hyperpar$mean[1L], coef(fit)), -nlme::fixef(peer), 1e-4)
  expect_near(fit$summary.hyperpar$mean[-1L]^2, variances, 1e-3)
  expect_near(fit$dependence, c(sum(variances[2:3]), variances[3L]) / sum(variances), 1e-3)
  expect_near(fit$summary.random$village$mean, -nlme::ranef(peer)$village[[1L]], 1e-3)

  bayes <- update(fit, method = "laplace")
  expect_near(c(coef(bayes), bayes$summary.hyperpar$`0.5quant`), c(coef(fit), fit$summary.hyperpar$mean), 0.1)
  expect_near(bayes$summary.random$family$mean, fit$summary.random$family$mean, 0.1)

  skip_if_not_installed("lme4")
  fit <- lagom_survival(inla.surv(ceiling(time / 2), died) ~ x + f(family), d, "po", "discrete", "ml")
  peer <- lme4::glmer(died ~ x + (1 | family), d, stats::binomial(), nAGQ = 20L)
  expect_near(
    c(coef(fit), fit$summary.hyperpar$mean, fit$log.likelihood), c(peer@beta[2L], peer@theta, logLik(peer)), 2e-3
  )
})

test_that("the quasi-likelihood fits solve their equations, by dense algebra", {
  d <- nested_trial()
  x <- cbind(1, d$x)
  patterns <- lapply(d[c("family", "village")], function(group) 1 * outer(group, group, "=="))
  for (case in list(c("mql", "po", 1), c("mql", "ph", 2), c("pql", "ph", 1), c("pql", "po", 2))) {
    fit <- lagom_survival(
      inla.surv(rep(1, 240L), death < 1) ~ x + f(village) + f(family), d, case[2L], method = case[1L],
      control.fit = list(order = as.integer(case[3L]))
    )
    link <- stats::make.link(if (case[2L] == "po") "logit" else "cloglog")
    fixed <- c(fit$summary.baseline$mean, coef(fit))
    prior <- Reduce(`+`, Map(`*`, patterns, fit$summary.hyperpar$mean^2))
    frailties <- fit$summary.random$family$mean[d$family] + fit$summary.random$village$mean[d$village]
    known <- drop(x %*% fixed) + (case[1L] == "pql") * frailties
    chance <- link$linkinv(known)
    slope <- link$mu.eta(known)
    precision <- solve(prior + diag(chance * (1 - chance) / slope^2))
    doubt <- (case[3L] == 2) * diag(prior - (case[1L] == "pql") * prior %*% precision %*% prior)
    bend <- (link$mu.eta(known + 1e-4) - link$mu.eta(known - 1e-4)) / 2e-4
    pull <- precision %*% (known + ((d$death < 1) - chance - bend * doubt / 2) / slope - x %*% fixed)
    expect_near(c(crossprod(x, pull), prior %*% pull - frailties), numeric(242L), 2e-3)
    for (k in 1:2) {
      score <- sum(patterns[[k]] * (tcrossprod(pull) - precision))
      expect_lt(if (fit$summary.hyperpar$mean[k] > 0) abs(score) else score, 0.01)
    }
    expect_near(fit$summary.fixed$sd^2, solve(crossprod(x, precision %*% x))[2L, 2L], 1e-4)
  }
})

test_that("CAR frailties with a piecewise baseline are those of the Cox family", {
  d <- censored_trial()
  ring <- data.frame(from = letters[1:10], to = letters[c(2:10, 1L)])
  d$area <- letters[d$clinic]
  formula <- inla.surv(time, died) ~ x + f(area, model = "car", hyper = tight_precision)
  cuts <- list(cutpoints = c(0, 1, 2, 8))
  fit <- lagom_survival(formula, d, baseline = "piecewise", graph = ring, control.hazard = cuts)
  peer <- lagom(formula, "coxph", data = d, graph = ring, control.hazard = c(cuts, initial = -8, fixed = TRUE))
  expect_identical(fit$summary.random$area$ID, peer$summary.random$area$ID)
  expect_near(c(coef(fit), fit$summary.random$area$mean), c(coef(peer)[2L], peer$summary.random$area$mean), 0.02)
  set.seed(1)
  sampled <- update(fit, method = "mcmc", control.mcmc = list(chains = 2L, iter = 500L))
  expect_near(sampled$lpml, fit$lpml, 0.7)
})

test_that("the quadrature's scores are its derivatives", {
  d <- transform(nested_trial()[1:80, ], from = (x > 0) * (time > 0.5) * 0.5)
  formula <- inla.surv(time, died, truncation = from) ~ x + f(village) + f(family)
  study <- lagom:::read_study(formula, d, NULL, "error")
  for (baseline in c("piecewise", "discrete", "lognormal")) {
    plan <- list(
      baseline = baseline, model = "ph", hazard = list(cutpoints = 0.5), fit = list(nodes = 20L), threads = 1L
    )
    likelihood <- lagom:::nested_likelihood(study, lagom:::interval_rows(study, plan), study$terms, plan)
    theta <- c(-0.5, 0.2, 0.1, 0.6, -0.4)
    slopes <- apply(diag(1e-5, 5L), 1L, function(step) likelihood(theta + step)$value - likelihood(theta - step)$value)
    expect_near(likelihood(theta)$score, slopes / 2e-5, 1e-5)
  }
})

test_that("the published gamma frailty fits reproduce", {
  skip_if_not_installed("survival")
  children <- shared_csv("guatemala-child-mortality", "children.csv")
  spells <- survival::survSplit(data = children, cut = c(12, 24), end = "time", event = "death", start = "from")
  fit <- lagom_survival(
    inla.surv(time, death, truncation = from) ~ mage + borde + pdead + p0014 + I(mage^2) + p1523 + p2435 + p36up +
      I(f0011 * (from == 12)) + I(f0011 * (from == 24)) + I(f1223 * (from == 24)) + f(momid, model = "gamma"),
    spells, method = "em", control.hazard = list(cutpoints = c(1, 6, 12, 24))
  )
  expect_near(c(fit$submodels$log.likelihood, fit$submodels$p.value[1L]), c(-2297.002, -2295.357, 0.035), 1e-3)
  expect_near(unlist(fit$summary.hyperpar[1:2]), c(0.2142, 0.1355), 1e-4)
  expect_near(exp(c(fit$summary.baseline$mean[1L], coef(fit)[1:4])), c(0.3710, 0.8560, 1.0591, 0.9273, 1.7738), 1e-4)
  expect_near(exp(unlist(fit$submodels[1L, 6:9])), c(0.8612, 1.0636, 1.1032, 1.7137), 1e-4)

  fit <- lagom_survival(
    inla.surv(t2, event, truncation = t1) ~ cov1 + cov2 + f(group, model = "gamma") + f(subgroup, model = "gamma"),
    shared_csv("nested-gamma-sim", "nested.csv"), method = "em", control.hazard = list(cutpoints = c(10, 15, 20, 30))
  )
  expect_near(fit$submodels$log.likelihood[c(1L, 4L)], c(-1067.306, -1041.593), 1e-3)
  expect_near(
    c(unlist(fit$summary.fixed[1:2]), fit$summary.hyperpar$mean), c(-0.5213, 1.1438, 0.1307, 0.1433, 0.0651, 0.2984),
    1e-4
  )
  expect_near(fit$summary.baseline$mean, c(-4.676, -3.552, -2.926, -2.235, -1.639), 1e-3)
})

# The engine's view of a model, and its E-step at a point of the parameters.
mcem_spec <- function(formula, data, family, ...) {
  capture <- function(formula, data, family, Ntrials = NULL) { # nolint: object_name_linter.
    lagom:::borrow_arguments(capture, environment(), match.call(), parent.frame())
  }
  given <- capture(formula, data, family, ...)
  lagom:::mcem_model(given$args, given$request)$spec
}

test_that("a Gaussian response gives the closed-form maximum, its information and simple kriging", {
  d <- scattered_sites(44, seed = 1)
  seen <- 1:40
  x <- cbind(1, d$x)
  covariance <- function(p) p[3L] * exp(-site_distances(d) / p[2L])
  deviance <- function(p) {
    total <- covariance(p[3:5])[seen, seen] + diag(p[3L], 40)
    residual <- d$z[seen] - x[seen, ] %*% p[1:2]
    (c(determinant(2 * pi * total)$modulus) + sum(residual * solve(total, residual))) / 2
  }
  best <- nlminb(c(0, 0, 0.3, 3, 1), deviance, lower = c(-Inf, -Inf, 0.01, 0.1, 0.01))
  set.seed(1)
  fit <- lagom_mcem(z ~ x + f(cbind(x, y), model = "exponential"), d[seen, ], "gaussian")
  table <- rbind(fit$summary.fixed, fit$summary.hyperpar)
  expect_equal(table$mean, best$par, tolerance = 2e-3)
  expect_equal(table$sd, sqrt(diag(solve(optimHess(best$par, deviance)))), tolerance = 0.01)
  expect_near(c(logLik(fit)), -best$objective, 1e-4)

  whole <- covariance(table$mean[3:5])
  gain <- whole[-seen, seen] %*% solve(whole[seen, seen] + diag(table$mean[3L], 40))
  trend <- drop(x %*% coef(fit))
  predicted <- predict(fit, d[-seen, ])
  expect_near(predicted$mean, trend[-seen] + drop(gain %*% (d$z - trend)[seen]), 0.015)
  expect_near(predicted$sd, sqrt(diag(whole[-seen, -seen] - gain %*% whole[seen, -seen])), 0.02)
  linear <- whole[-seen, seen] %*% solve(whole[seen, seen], fit$summary.random[[1L]]$mean)
  expect_near(predicted$mean, trend[-seen] + drop(linear), 1e-6)
  draws <- predict(fit, d[-seen, ], draws = 2000)
  expect_near(c(rowMeans(draws), apply(draws, 1L, sd)), c(predicted$mean, predicted$sd), 0.04)
})

test_that("binary pairs give the estimates of quadrature, which the Laplace maximum misses", {
  set.seed(2)
  d <- data.frame(pair = rep(1:60, each = 2L), x = rnorm(120))
  d$z <- rbinom(120, 1, plogis(d$x + rnorm(60, sd = 2)[d$pair]))
  nodes <- seq(-6, 6, 0.1)
  weights <- dnorm(nodes) / sum(dnorm(nodes))
  densities <- function(p) {
    exp(rowsum(dbinom(d$z, 1, plogis(outer(p[1L] + p[2L] * d$x, sqrt(p[3L]) * nodes, "+")), log = TRUE), d$pair))
  }
  deviance <- function(p) -sum(log(densities(p) %*% weights))
  best <- nlminb(c(0, 1, 2), deviance, lower = c(-Inf, -Inf, 0.01))
  errors <- sqrt(diag(solve(optimHess(best$par, deviance))))
  fit <- lagom_mcem(z ~ x + f(pair), d, "binomial")
  table <- rbind(fit$summary.fixed, fit$summary.hyperpar)
  expect_true(fit$ok)
  expect_near(table$mean / errors, best$par / errors, 0.06)
  expect_gt(abs(fit$laplace$estimate[[3L]] - best$par[3L]) / errors[3L], 0.3)
  expect_near(table$sd / errors, rep(1, 3L), 0.08)
  expect_near(c(logLik(fit)), -best$objective, 0.06)
  given <- densities(table$mean)
  effects <- sqrt(table$mean[3L]) * c(given %*% (nodes * weights) / given %*% weights)
  expect_near(fit$summary.random$pair$mean, effects, 0.13)
})

test_that("for three sites the likelihood, the effects and Louis's information match quadrature", {
  d <- data.frame(x = c(0, 1, 3), y = 0, z = c(0, 3, 1))
  problem <- lagom:::mcem_problem(mcem_spec(z ~ f(cbind(x, y), model = "exponential"), d, "poisson"), 1L)
  grid <- as.matrix(expand.grid(rep(list(seq(-6, 6, 0.3)), 3L)))
  weights <- proportions(exp(-rowSums(grid^2) / 2))
  exact <- function(u) {
    p <- lagom:::mcem_points(problem, u)
    b <- grid %*% chol(exp(2 * p[3L] - site_distances(d) / exp(p[2L])))
    density <- weights * exp(colSums(dpois(d$z, exp(p[1L] + t(b)), log = TRUE)))
    list(value = log(sum(density)), mean = unname(colSums(density * b)) / sum(density))
  }
  u <- c(-0.3, 0.8, 1.5)
  set.seed(1)
  sample <- lagom:::mcem_sample(problem, u, 20000, effects = TRUE)
  found <- lagom:::mcem_derivatives(problem, u, sample, 20000)
  plain <- c(lagom:::mcem_values(problem, u, list(z = matrix(rnorm(60000), 3L))))
  correction <- lagom:::bridge_correction(found$values - found$laplace, plain - found$laplace)
  expect_near(found$laplace + correction[1L], exact(u)$value, 0.005)
  expect_near(rowMeans(sample$effects$draws), exact(u)$mean, 0.02)
  expect_near(found$information - cov(found$scores), -optimHess(u, function(u) exact(u)$value), 0.03)
})

test_that("the sampler is calibrated", {
  d <- transform(scattered_sites(6), z = 0)
  spec <- mcem_spec(z ~ f(cbind(x, y), model = "exponential"), d, "poisson")
  root <- chol(4 * exp(-site_distances(d) / 5))
  set.seed(1)
  ranks <- replicate(400L, {
    b <- drop(rnorm(6L) %*% root)
    spec$families[[1L]]$y <- as.double(rpois(6L, exp(b - 1)))
    settings <- list(model = spec, points = c(-1, log(5), log(2)), count = 4, seed = sample(1e6, 2L), effects = TRUE)
    draws <- lagom:::engine("mcem/sample", settings, 1L)$effects$draws
    c(sum(draws[1L, ] < b[1L]), sum(colSums(draws) < sum(b)))
  })
  for (k in 1:2) expect_gt(chisq.test(tabulate(ranks[k, ] + 1L, 5L))$p.value, 0.005)
})

test_that("root rot has the known likelihoods and maximum", {
  d <- shared_csv("rhizoctonia", "rhizoctonia.csv")
  formula <- Infected ~ f(cbind(Xcoord, Ycoord), model = "spherical", nugget = TRUE)
  set.seed(1)
  fit <- lagom_mcem(formula, d, "binomial", Ntrials = Total)
  point <- function(beta, nugget, sill, range) c(beta, log(range), log(c(sill, nugget)) / 2)
  points <- cbind(point(-1.6152, 0.3451, 0.1754, 145.11), point(-1.7183, 0.4668, 0.1057, 148.65))
  laplace <- lagom:::engine("mcem/expand", list(model = fit$.model$spec, points = points), 1L)$laplace
  expect_near(laplace, c(-401.324, -400.270), 0.005)
  expect_near(fit$laplace$log.likelihood, -400.270, 0.005)
  expect_near(unname(coef(fit)), -1.718, 0.02)
  expect_near(c(logLik(fit)), -399.96, 0.05)
  expect_near(c(fit$summary.fixed$sd, fit$summary.hyperpar$sd[2:3]), c(0.097, 0.117, 0.127), 0.01)
  bayes <- lagom(formula, "binomial", data = d, Ntrials = Total)
  expect_near(bayes$summary.fitted.values$mean, fitted(fit), 0.01)
})

test_that("a fit is reproducible, is plain data, plots, and says when it has not converged", {
  d <- transform(scattered_sites(30), count = rpois(30, exp(1 + z)))
  formula <- count ~ f(cbind(x, y), model = "exponential")
  quick <- list(draws = 200, tolerance = 0.1)
  run <- function(...) {
    set.seed(1)
    lagom_mcem(formula, d, ...)
  }
  fit <- run(control.mcem = quick, num.threads = 1)
  expect_identical(run(control.mcem = quick, num.threads = 2)$path, fit$path)
  expect_identical(predict(unserialize(serialize(fit, NULL)), d, "response"), fit$summary.fitted.values)
  expect_equal(lagom_scores(fit, d), lagom_scores(predict(fit, d, "observation"), d$count))
  expect_output(print(summary(fit)), "Partial sill.*Log likelihood")
  expect_warning(run(control.mcem = list(iter = 1, tolerance = 1e-6)), "`iter`", class = "lagom_warning_convergence")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(nlevels(plot(fit, "surface", engine = "base")$panel), 3L)
  expect_identical(nrow(plot(fit, "surface", newdata = d[1:5, ], engine = "base")), 15L)
  expect_identical(nlevels(plot(fit, engine = "base")$panel), 3L)
  expect_identical(sum(plot(fit, "monte.carlo", repeats = 5, engine = "base")$kind == "point"), 10L)
  expect_setequal(plot(fit, "variogram", engine = "base")$series, c("Fitted", "Predicted effects", ""))
})

test_that("what has no such likelihood is refused", {
  d <- transform(scattered_sites(12), count = 1:12, i = 1:4)
  refused <- function(kind, pattern, formula, ...) expect_refusal(lagom_mcem(formula, d, ...), kind, pattern)
  refused("argument", "no random term", count ~ x)
  refused("unsupported", "proper terms", count ~ f(i, model = "rw1"))
  refused("unsupported", "log-concave", z ~ f(i), "t")
  refused("unsupported", "no priors", count ~ f(cbind(x, y), model = "gp", prior.range = c(1, 0.1)))
  refused("unsupported", "no priors", count ~ f(i, hyper = list(prec = list(param = c(1, 1)))))
  refused("improper", "collinear", count ~ x + I(2 * x) + f(i))
  refused("argument", "`control.mcem`", count ~ f(i), control.mcem = list(chains = 2))
  refused("limit", "matern", count ~ f(i, n = 6000))
})

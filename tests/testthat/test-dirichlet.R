compose <- function(eta) {
  logs <- log(rgamma(length(eta), exp(eta) + 1)) + log(runif(length(eta))) / exp(eta)
  proportions(exp(logs - apply(logs, 1, max)), 1)
}

row_density <- function(y, eta) lgamma(rowSums(exp(eta))) + rowSums((exp(eta) - 1) * log(y) - lgamma(exp(eta)))

soil_samples <- function(n = 60) {
  set.seed(3)
  d <- data.frame(x = runif(n), z = runif(n), site = rep_len(1:6, n))
  d[c("a", "b", "c")] <- compose(cbind(1 - d$x, 0.5 + d$z, 1.5) + outer(rnorm(6, sd = 0.6)[d$site], c(1, 1, 0)))
  d
}

at_mode <- list(control.vb = list(enable = FALSE))
pc_prior <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))

test_that("the mode, curvature, evidence and criteria agree with direct computation", {
  d <- soil_samples()
  y <- as.matrix(d[c("a", "b", "c")])
  eta <- function(b) cbind(b[1] + b[2] * d$x, b[3] + b[4] * d$z, b[5] + d$x)
  log_joint <- function(b) sum(row_density(y, eta(b)), dnorm(b, 0, c(100, 1, 100, 0.5, 100), log = TRUE))
  best <- optim(numeric(5), function(b) -log_joint(b), method = "BFGS", hessian = TRUE, control = list(reltol = 1e-14))
  fit <- lagom_dirichlet(cbind(a, b, c) ~ x | z | offset(x), d,
    control.fixed = list(prec = list(x = 1, `b:z` = 4)), control.compute = list(dic = TRUE, waic = TRUE, cpo = TRUE),
    draws = 2000
  )
  expect_named(coef(fit), c("a:(Intercept)", "a:x", "b:(Intercept)", "b:z", "c:(Intercept)"))
  expect_equal(unname(coef(update(fit, control.inla = at_mode))), best$par, tolerance = 1e-4)
  expect_equal(unname(vcov(fit)), solve(best$hessian), tolerance = 1e-2)
  expect_lt(abs(fit$mlik[1] - (2.5 * log(2 * pi) - best$value - log(det(best$hessian)) / 2)), 0.01)

  noise <- matrix(rnorm(5e4), 5)
  draws <- best$par + 1.2 * backsolve(chol(best$hessian), noise)
  weights <- proportions(exp(apply(draws, 2, log_joint) + best$value + colSums(noise^2) / 2))
  l <- apply(draws, 2, function(b) row_density(y, eta(b)))
  expect_lt(max(abs(coef(fit) - draws %*% weights) / fit$summary.fixed$sd), 0.05)
  expect_lt(abs(fit$dic$dic + 4 * sum(l %*% weights) - 2 * sum(row_density(y, eta(draws %*% weights)))), 0.5)
  expect_lt(abs(fit$waic$waic - 2 * sum(l^2 %*% weights - (l %*% weights)^2 - log(exp(l) %*% weights))), 0.5)
  expect_lt(max(abs(log(fit$cpo$cpo) + log(exp(-l) %*% weights))), 0.1)
  shares <- apply(draws, 2, function(b) proportions(exp(eta(b)), 1)) %*% weights
  expect_lt(max(abs(c(fitted(fit)) - shares)), 0.003)
  shapes <- exp(eta(coef(fit)))
  expect_equal(residuals(fit), qnorm(pbeta(y, shapes, rowSums(shapes) - shapes)), ignore_attr = TRUE)
})

test_that("shared and own terms have an exact gradient, and both methods agree", {
  d <- soil_samples()
  fit <- lagom_dirichlet(cbind(a, b, c) ~ x | z | f(site, hyper = pc_prior), d,
    shared = ~ f(site, parts = c("a", "b"), hyper = pc_prior), control.inla = list(int.strategy = "grid")
  )
  expect_named(fit$summary.random, c("c.site", "a.b.site"))
  objective <- function(theta) engine("objective", list(model = fit$.stacked$.model$spec, theta = theta))
  slopes <- apply(diag(2) * 1e-4, 1, function(h) (objective(1:2 + h)$value - objective(1:2 - h)$value) / 2e-4)
  expect_equal(objective(c(1, 2))$gradient, slopes, tolerance = 1e-5)
  exact <- update(fit, method = "mcmc", control.mcmc = list(iter = 5000))
  tables <- function(fit) rbind(fit$summary.fixed[1:2], fit$summary.random$a.b.site[2:3])
  expect_lt(max(abs(tables(fit)$mean - tables(exact)$mean) / tables(exact)$sd), 0.1)
  expect_lt(max(abs(tables(fit)$sd / tables(exact)$sd - 1)), 0.1)
  hyper <- exact$internal.summary.hyperpar
  expect_lt(max(abs(fit$internal.summary.hyperpar$mean - hyper$mean) / hyper$sd), 0.05)
  expect_true(all(lagom_check(fit)$ok))
  new <- data.frame(x = 0.5, z = 0.5, site = c(2, 99))
  # The tails are heavy, so their quantiles need many draws.
  predicted <- function(fit) summarise_draws(matrix(predict(fit, new, "link", draws = 2e4), 6), c(0.025, 0.5, 0.975))
  sampled <- predicted(exact)
  gaps <- abs(predicted(fit) - sampled) / sampled$sd
  expect_lt(max(gaps[c("mean", "sd", "0.5quant")]), 0.1)
  expect_lt(max(gaps), 0.3)
  # A new site's shared effect cancels in the ratio of the parts that share it.
  eta <- predict(fit, new, "link", draws = 2000)[2, , ]
  contrast <- c(1, 0.5, -1, -0.5, 0)
  expect_equal(sd(eta["a", ] - eta["b", ]), sqrt(c(contrast %*% vcov(exact) %*% contrast)), tolerance = 0.06)
  expect_output(print(summary(exact)), "MCMC.*Shared:.*a.b.site")
  expect_true(all(lagom_check(exact)$ok))
})

test_that("missing and new rows are predicted alike, with any term", {
  d <- soil_samples()
  d$year <- rep(1:10, each = 6)
  d[5, c("a", "b", "c")] <- NA
  fit <- lagom_dirichlet(
    cbind(a, b, c) ~ poly(x, 2) + f(year, model = "rw1") | f(site, z, replicate = 1 + year %% 2) |
      f(site, model = "car") + st(site, year, type = "IV"),
    d,
    shared = ~z, graph = data.frame(from = 1:5, to = 2:6), control.compute = list(waic = TRUE), draws = 4000
  )
  expect_identical(nobs(fit), 59L)
  expect_identical(which(is.na(fit$waic$local.waic)), 5L)
  new <- predict(fit, d[4:5, ], "link")
  for (part in names(new)) {
    expect_equal(new[[part]][1:2], fit$summary.linear.predictor[[part]][4:5, 1:2], tolerance = 0.04, ignore_attr = TRUE)
  }
  shapes <- predict(fit, d[5, ], "shape")
  expect_equal(predict(fit, d[5, ], "precision")$mean, sum(vapply(shapes, `[[`, 0, "mean")))
  draws <- predict(fit, d[5, ], "observation", draws = 4000)[1, , ]
  expect_equal(colSums(draws), rep(1, 4000))
  expect_equal(rowMeans(draws), fitted(fit)[5, ], tolerance = 0.03)
  expect_error(predict(fit, d[c("x", "z", "site")]), "`year`", class = "lagom_error_data")
  pdf(NULL)
  on.exit(dev.off())
  shown <- plot(fit, c("c", "a", "b"))
  expect_equal(colMeans(shown$predicted), colMeans(shown$observed), tolerance = 0.08)
})

test_that("bad compositions and options are refused, and zeros are shrunk on request", {
  d <- soil_samples(20)
  fit <- function(data = d, ...) lagom_dirichlet(cbind(a, b, c) ~ 1, data, draws = 10, ...)
  with_a <- function(value) replace(d, "a", list(replace(d$a, 3, value)))
  expect_error(fit(with_a(0)), "zero in row 3", class = "lagom_error_data")
  expect_error(fit(with_a(-1)), "negative.*row 3", class = "lagom_error_data")
  expect_error(fit(with_a(NA)), "lacks some parts in row 3", class = "lagom_error_data")
  expect_warning(fit(with_a(2)), "does not add", class = "lagom_warning_data")
  expect_equal(coef(fit(d * 100)), coef(fit()))
  shrunk <- suppressWarnings(fit(with_a(0), zeros = "shrink"))
  expect_equal(shrunk$y[, "a"], (replace(d$a, 3, 0) * 19 + 1 / 3) / 20)
  expect_output(print(shrunk), "Rows with a zero: 1")
  expect_error(lagom_dirichlet(cbind(a, b, c) ~ x | z, d), "2 right sides", class = "lagom_error_argument")
  expect_error(fit(shared = ~ f(site, parts = "q")), "`parts`", class = "lagom_error_argument")
  expect_error(fit(control.inla = list(correct = TRUE)), "correct = TRUE", class = "lagom_error_unsupported")
  expect_error(fit(control.fixed = list(prec = list(q = 1))), "names q", class = "lagom_error_argument")
  expect_error(lagom(a ~ 1, "dirichlet", data = d), "lagom_dirichlet", class = "lagom_error_unsupported")
})

test_that("tiny shapes and large precisions are recovered", {
  set.seed(5)
  d <- data.frame(v = matrix(runif(2000), 500))
  for (truth in list(rbind(c(-1.5, 1, -3, 1.5), c(2, -3, -1, 5)), rbind(c(9, 10, 8, 11), c(1, 0, -1, 0)))) {
    d$y <- compose(t(truth[1, ] + truth[2, ] * t(d[1:4])))
    fit <- lagom_dirichlet(y ~ v.1 | v.2 | v.3 | v.4, d, draws = 10)
    expect_lt(max(abs(coef(fit) - c(truth)) / fit$summary.fixed$sd), 3)
  }
})

test_that("Arabidopsis matches importance sampling", {
  d <- shared_csv("arabidopsis", "ath_accessions.csv")
  d[c("bio1", "bio12")] <- scale(d[c("bio1", "bio12")])
  fit <- lagom_dirichlet(cbind(gc1, gc2, gc3, gc4) ~ bio1 + bio12, d,
    control.fixed = list(prec = 0.01, prec.intercept = 0.01), draws = 10
  )
  means <- c(110, -1831, -491, -2285, -2427, -434, -4469, 193, -319, -3171, 3050, 867) / 1e4
  sds <- c(572, 549, 726, 573, 597, 601, 573, 628, 635, 577, 653, 550) / 1e4
  expect_lt(max(abs(coef(fit) - means) / sds), 0.05)
  expect_lt(max(abs(fit$summary.fixed$sd / sds - 1)), 0.03)
  expect_lt(abs(sum(row_density(fit$y, mean_predictors(update(fit, control.inla = at_mode)))) - 638.4285), 1e-3)
})

test_that("Arctic lake matches maximum likelihood, and glacial tills need their zeros shrunk", {
  fit <- lagom_dirichlet(cbind(sand, silt, clay) ~ depth, shared_csv("arctic-lake", "arctic_lake.csv"),
    control.fixed = list(prec = 0, prec.intercept = 0), control.inla = at_mode, draws = 10
  )
  errors <- c(0.40929, 0.00745, 0.34473, 0.00637, 0.29847, 0.00574)
  expect_lt(max(abs(coef(fit) - c(0.11662, 0.02335, -0.31060, 0.05557, -1.15196, 0.06430)) / errors), 0.002)
  expect_lt(max(abs(fit$summary.fixed$sd / errors - 1)), 0.005)
  expect_lt(abs(sum(row_density(fit$y, mean_predictors(fit))) - 101.36966), 1e-4)
  tills <- shared_csv("glacial-tills", "glacial_tills.csv")
  expect_error(lagom_dirichlet(tills[1:4] ~ log(Pcount), tills), "37 more", class = "lagom_error_data")
  expect_warning(fit <- lagom_dirichlet(tills[1:4] ~ log(Pcount), tills, zeros = "shrink", draws = 10), "36, 48, 69")
  expect_identical(fit$zeros, 42L)
})

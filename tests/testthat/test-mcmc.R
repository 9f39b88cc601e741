test_that("every sampler matches a posterior known by quadrature", {
  d <- data.frame(y = c(0, 1, 0, 2), E = c(1, 0.5, 2, 1))
  # With a flat prior on the log rate, the rate is gamma.
  exact <- log(stats::qgamma(c(0.025, 0.5, 0.975), 3, 4.5))
  for (sampler in c("block", "nuts")) {
    set.seed(1)
    control <- list(iter = 10000, sampler = sampler)
    fit <- lagom(y ~ 1, "poisson", data = d, E = E, method = "mcmc", control.mcmc = control)
    expect_identical(fit$diagnostics$sampler, sampler)
    expect_near(unlist(fit$summary.fixed[3:5]), exact, 0.08)
    expect_near(unlist(fit$summary.fitted.values[1, 1:2]), c(3, sqrt(3)) / 4.5, 0.015)
  }
})

test_that("a Gaussian likelihood integrates the field out and gives Student's t", {
  set.seed(2)
  fit <- lagom(
    dist ~ speed, data = cars, control.fixed = list(prec = 0), method = "mcmc", control.mcmc = list(iter = 5000),
    control.family = list(prior = "flat"), control.compute = list(cpo = TRUE)
  )
  exact <- stats::lm(dist ~ speed, cars)
  expect_identical(fit$diagnostics$sampler, "collapsed")
  expect_near((as.matrix(fit$summary.fixed[c(3, 5)]) - stats::confint(exact)) / fit$summary.fixed$sd, numeric(4), 0.07)
  expect_near(fit$cpo$pit, stats::pt(stats::rstudent(exact), 47), 0.02)
})

test_that("an MCMC fit has the fields of a Laplace fit, and agrees with it where that is accurate", {
  options <- list(dic = TRUE, waic = TRUE, cpo = TRUE)
  # Thirty cells leave long tails in the precisions, which only the grid follows.
  laplace <- ring_fit(
    control.compute = options, control.inla = list(int.strategy = "grid"),
    lincomb = inla.make.lincomb(year = c(-1, 0, 0, 0, 1))
  )
  sampled <- update(laplace, method = "mcmc", control.mcmc = list(iter = 3000))
  expect_setequal(names(sampled), names(laplace))
  for (field in grep("summary\\.(fixed|hyperpar|lin|fit)", names(laplace), value = TRUE)) {
    expect_identical(dimnames(sampled[[field]]), dimnames(laplace[[field]]))
  }
  both <- lagom_compare(laplace, sampled)
  expect_lt(max(abs(both$difference[both$part != "hyperpar"])), 0.2)
  expect_near(sampled$summary.lincomb.derived$mean, laplace$summary.lincomb.derived$mean, 0.02)
  expect_near(c(sampled$dic$dic, sampled$waic$waic), c(laplace$dic$dic, laplace$waic$waic), 1.5)
  marginal <- sampled$marginals.random$area[[1]]
  expect_near(inla.qmarginal(c(0.025, 0.5, 0.975), marginal), unlist(sampled$summary.random$area[1, 4:6]), 0.02)
})

test_that("constraints hold in every draw, and summaries and diagnostics are those of the draws", {
  skip_if_not_installed("posterior")
  for (sampler in c("block", "nuts")) {
    fit <- ring_fit(method = "mcmc", control.mcmc = list(sampler = sampler))
    draws <- unclass(posterior::as_draws_array(fit))
    parameters <- c("(Intercept)", rownames(fit$summary.hyperpar))
    expect_identical(dimnames(draws)[[3]][1:5], c(parameters, "area[1]"))
    cells <- array(draws[, , sprintf("area:year[%d]", 1:30)], c(4000, 6, 5))
    expect_lt(max(abs(rowSums(cells, dims = 2)), abs(rowSums(aperm(cells, c(1, 3, 2)), dims = 2))), 1e-10)
    expect_equal(fit$summary.random$`area:year`$mean, c(colMeans(cells)))
    points <- quantile(draws[, , "year[2]"], c(0.025, 0.5, 0.975))
    expect_equal(unlist(fit$summary.random$year[2, 4:6]), points, ignore_attr = TRUE)
    for (name in parameters) {
      expect_equal(fit$diagnostics$ess.bulk[[name]], posterior::ess_bulk(draws[, , name]), tolerance = 0.01)
      expect_equal(fit$diagnostics$ess.tail[[name]], posterior::ess_tail(draws[, , name]), tolerance = 0.02)
    }
    expect_equal(fit$diagnostics$rhat[[1]], posterior::rhat(draws[, , 1]), tolerance = 1e-4)
  }
})

test_that("draws do not depend on threads, extension or checkpoints", {
  run <- function(..., threads = 1) {
    control <- list(thin = 2, ...)
    ring_fit(method = "mcmc", num.threads = threads, control.compute = list(dic = TRUE), control.mcmc = control)
  }
  whole <- sampled_fields(run(iter = 1500))
  expect_identical(sampled_fields(run(iter = 1500, threads = 2)), whole)
  expect_identical(sampled_fields(lagom_extend(run(iter = 901), 599)), whole)

  path <- tempfile()
  expect_identical(sampled_fields(run(iter = 1500, checkpoint = path, checkpoint.seconds = 0.01)), whole)
  unlink(path)
  run(iter = 900, checkpoint = path)
  expect_identical(sampled_fields(run(iter = 1500, checkpoint = path)), whole)
  expect_error(run(iter = 1500, chains = 2, checkpoint = path), "another model", class = "lagom_error_argument")
  writeLines("notes", path)
  expect_error(run(checkpoint = path), "not a checkpoint", class = "lagom_error_argument")
  expect_identical(readLines(path), "notes")

  skip_if_not_installed("future")
  skip_on_cran()
  old <- future::plan("multisession", workers = 2)
  on.exit(future::plan(old))
  expect_identical(sampled_fields(run(iter = 1500)), whole)
})

test_that("a run over its storage budget keeps exact moments and every draw of the parameters", {
  skip_if_not_installed("posterior")
  whole <- ring_fit(method = "mcmc")
  budget <- lagom:::most_stored_values
  utils::assignInNamespace("most_stored_values", 42 * 4 * 100, "lagom")
  on.exit(utils::assignInNamespace("most_stored_values", budget, "lagom"))
  bounded <- ring_fit(method = "mcmc")
  expect_identical(bounded$.posterior$draws$nodes[, 1:63], whole$.posterior$draws$nodes[, seq(1, 1000, 16)])
  expect_identical(bounded$summary.hyperpar, whole$summary.hyperpar)
  expect_identical(bounded$summary.random$area[1:3], whole$summary.random$area[1:3])
  expect_near(bounded$summary.linear.predictor$`0.975quant`, whole$summary.linear.predictor$`0.975quant`, 0.04)
  expect_identical(dim(posterior::as_draws_array(bounded))[1:2], c(1000L, 4L))
  expect_identical(dim(posterior::as_draws_array(bounded, terms = TRUE)), c(63L, 4L, 45L))
})

test_that("poor mixing and bad settings are reported", {
  expect_warning(
    fit <- ring_fit(method = "mcmc", control.mcmc = list(iter = 12, warmup = 0)), "lagom_extend",
    class = "lagom_warning_convergence"
  )
  expect_false(all(lagom_check(fit)$ok))
  with_control <- function(...) ring_fit(method = "mcmc", control.mcmc = list(...))
  expect_error(with_control(chains = 0), "chains", class = "lagom_error_argument")
  expect_error(with_control(sampler = "gibbs"), "nuts", class = "lagom_error_argument")
  expect_error(with_control(burnin = 5), "burnin", class = "lagom_error_unsupported")
  expect_error(lagom_extend(ring_fit()), "no chains", class = "lagom_error_argument")
})

test_that("coda and loo take both kinds of fit", {
  skip_if_not_installed("coda")
  skip_if_not_installed("loo")
  for (method in c("laplace", "mcmc")) {
    set.seed(3)
    fit <- lagom(dist ~ speed, data = cars, control.compute = list(cpo = TRUE), method = method)
    chains <- coda::as.mcmc.list(fit)
    means <- c(fit$summary.fixed$mean, fit$summary.hyperpar$mean)
    sds <- c(fit$summary.fixed$sd, fit$summary.hyperpar$sd)
    expect_near((colMeans(as.matrix(chains)) - means) / sds, numeric(3), 0.1)
    # Row 49 is influential enough for loo to say so.
    expect_near(suppressWarnings(loo::loo(fit))$estimates["elpd_loo", 1], sum(log(fit$cpo$cpo)), 0.3)
  }
})

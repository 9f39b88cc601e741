stored_size <- function(fit) length(serialize(fit, NULL))

test_that("a stored fit leaves its caller's environment behind", {
  makers <- list(
    direct = function(counts, map, big) {
      lagom(deaths ~ log(expected) + f(area, model = "car"), "poisson", E = expected, data = counts, graph = map)
    },
    inla = function(counts, map, big) inla(deaths ~ f(area, model = "besag", graph = map), "poisson", data = counts),
    do.call = function(counts, map, big) do.call(lagom, list(deaths ~ f(area), "poisson", data = counts)),
    update = function(counts, map, big) update(fit_panel(), . ~ . + sqrt(expected), E = 2 * expected),
    do.call_update = function(counts, map, big) do.call(update, list(fit_panel(), . ~ . + sqrt(expected))),
    helper = function(counts, map, big) {
      power <- 2
      bend <- function(x) log(x)^power
      lagom(deaths ~ bend(expected), "poisson", data = counts)
    },
    model_frame = function(counts, map, big) {
      lagom(deaths ~ expected, "poisson", data = stats::model.frame(deaths ~ expected, counts))
    }
  )
  for (name in names(makers)) {
    # Source references would count the test file itself.
    make <- utils::removeSource(makers[[name]])
    environment(make) <- list2env(list(fit_panel = function() small), parent = asNamespace("lagom"))
    environment(environment(make)$fit_panel) <- list2env(list(small = fit_panel()), parent = baseenv())
    fit <- do.call(make, list(panel_counts(), panel_graph(), numeric(1e6)))
    expect_lt(stored_size(fit), 1e6, label = name)
    restored <- unserialize(serialize(fit, NULL))
    expect_equal(update(restored)$summary.fixed, fit$summary.fixed, label = name)
  }
})

test_that("a new process can predict, plot, sample and update", {
  skip_if_not_installed("processx")
  skip_if_not_installed("sf")
  use <- quote({
    grDevices::pdf(NULL)
    set.seed(1)
    future <- data.frame(area = "02", year = 2007:2008, expected = 50)
    results <- list(
      predict(fit, future, type = "observation"), inla.posterior.sample(2, fit), fit$marginals.fitted.values[[3]],
      plot(fit, "risk", engine = "base"), plot(fit, "prior", engine = "base"), update(fit, . ~ . + log(expected))$mlik
    )
    grDevices::dev.off()
  })
  fit <- fit_panel(graph = panel_map())
  path <- tempfile()
  saveRDS(fit, path)
  run_r(bquote({
    fit <- readRDS(.(path))
    .(use)
    saveRDS(results, .(path))
  }))
  eval(use)
  expect_equal(readRDS(path), results)
})

test_that("a fit from a newer format is refused", {
  fit <- lagom(dist ~ speed, data = cars)
  fit$format.version <- format_version + 1L
  for (use in c(summary, plot, predict, update)) expect_error(use(fit), "newer", class = "lagom_error_unsupported")
})

test_that("fits stored in every format version still work", {
  fresh <- fit_panel()
  future <- data.frame(area = "02", year = 2007, expected = 50)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  set.seed(1)
  for (file in outer(seq_len(format_version), c("laplace", "mcmc"), sprintf, fmt = "fit-%d-%s.rds")) {
    fit <- readRDS(test_path("fixtures", file))
    expect_output(print(summary(fit)), "Precision for area:year")
    expect_equal(predict(fit, type = "response")$mean, fresh$summary.fitted.values$mean, tolerance = 0.03)
    expect_equal(predict(fit, future, "response")$mean, predict(fresh, future, "response")$mean, tolerance = 0.1)
    expect_equal(inla.emarginal(identity, fit$marginals.fitted.values[[5]]), fitted(fresh)[[5]], tolerance = 0.05)
    expect_equal(sum(inla.posterior.sample(1, fit, list(year = 0))[[1]]$latent), 0, tolerance = 1e-6)
    for (type in c("overview", "prior", "trend")) expect_s3_class(plot(fit, type, engine = "base"), "data.frame")
    expect_equal(update(fit, method = "laplace", control.mcmc = list())$summary.fixed, fresh$summary.fixed)
  }
})

test_that("the mixture is the maximum of the likelihood", {
  set.seed(1)
  d <- data.frame(x = rnorm(120L, 50, 10), E = runif(120L, 10, 40))
  d$y <- rpois(120L, d$E * rep(c(0.8, 2), c(90L, 30L)) * exp(0.02 * (d$x - 50)))
  joint <- function(p) {
    means <- outer(d$E * exp(p[4L] / 10 * (d$x - mean(d$x))), exp(p[1:2]))
    t(t(matrix(dpois(d$y, means), 120L)) * plogis(c(p[3L], -p[3L])))
  }
  best <- optim(c(0, 0.5, 1, 0), function(p) -sum(log(rowSums(joint(p)))), control = list(reltol = 1e-13, maxit = 2000))
  fit <- lagom_clusters(y ~ x, d, E, model = "mixture", control.clusters = list(components = 2, bootstrap = 20))
  expect_near(c(fit$loglik), -best$value, 1e-4)
  expect_near(c(fit$levels$level, coef(fit)), c(exp(best$par[1:2]), best$par[4L] / 10), 1e-3)
  expect_near(fit$summary.fixed$sd, 0.0018, 0.001)
  expect_near(fit$membership$probability, apply(prop.table(joint(best$par), 1L), 1L, max), 1e-3)
  expect_near(rowMeans(predict(fit, "draws")), fitted(fit), 1e-3)

  # No level, however placed, can raise the likelihood of the unrestricted estimate.
  whole <- lagom_clusters(y ~ 1, d, E, model = "mixture", control.clusters = list(bootstrap = 0))
  densities <- function(levels) matrix(dpois(d$y, outer(d$E, levels)), 120L)
  mixed <- drop(densities(whole$levels$level) %*% whole$levels$weight)
  expect_near(max(colMeans(densities(seq(0.1, 5, 0.01)) / mixed)), 1, 0.003)
})

test_that("the bootstrap finds two Gaussian levels", {
  set.seed(1)
  d <- data.frame(variance = runif(60L, 1, 2) * 1e-8)
  d$y <- rnorm(60L, rep(c(1e-3, 3e-3), c(40L, 20L)), 0.7 * sqrt(d$variance))
  fit <- lagom_clusters(y ~ 1, d, model = "mixture", family = "gaussian", scale = 1 / variance)
  group <- rep(1:2, c(40L, 20L))
  expect_equal(fit$levels$level, c(rowsum(d$y / d$variance, group) / rowsum(1 / d$variance, group)))
  expect_equal(fit$membership$cluster, group)
  expect_equal(c(fit$loglik), sum(dnorm(d$y, fitted(fit), sqrt(d$variance), log = TRUE) + log(c(2, 1) / 3)[group]))
})

lattice_counts <- function(risk = 3) {
  d <- transform(expand.grid(east = 1:7, north = 1:7), area = 1:49, E = 20)
  d$planted <- abs(d$east - 3) <= 1 & abs(d$north - 5) <= 1
  transform(d, y = rpois(49L, d$E * ifelse(d$planted, risk, 1)))
}

test_that("the kernel ratio has the right derivatives, finds a peak, and holds its level", {
  set.seed(1)
  d <- lattice_counts()
  kernel <- function(d, simulations = 199) {
    options <- list(bandwidths = 1.2, simulations = simulations)
    lagom_clusters(y ~ 1, d, E, model = "kernel", coords = ~ east + north, control.clusters = options)
  }
  fit <- kernel(d)
  ratio <- function(at) weighted.mean(d$y / d$E, exp(-((d$east - at[1L])^2 + (d$north - at[2L])^2) / 2.88))
  expect_near(fitted(fit), apply(d[1:2], 1L, ratio), 1e-9)
  overall <- sum(d$y) / sum(d$E)
  expect_near(overall * fit$features$slope.x[9L], (ratio(c(2.001, 2)) - ratio(c(1.999, 2))) / 0.002, 1e-5)
  u <- lapply(d[1:2], function(x) outer(x, x, "-") / 1.2)
  bends <- lagom:::kernel_derivatives(exp(-(u[[1L]]^2 + u[[2L]]^2) / 2), u, cbind(d$y), d$E)$bends
  expect_near(sapply(bends, `[`, 9L) / 1.44, optimHess(c(2, 2), ratio)[c(1L, 4L, 2L)], 1e-5)
  expect_equal(as.character(fit$features$shape[31L]), "peak")
  expect_true(all(fit$membership$p.value[d$planted] < 0.05))
  alarms <- replicate(20L, with(kernel(lattice_counts(1), 39)$features, c(any(sloping), mean(p.value <= 0.05))))
  expect_lt(mean(alarms[1L, ]), 0.25)
  expect_near(mean(alarms[2L, ]), 0.05, 0.035)
  expect_refusal(lagom_exceedance(fit), "unsupported", "no posterior")
})

test_that("every model finds a planted cluster, maps it and enters a battery", {
  skip_if_not_installed("sf")
  set.seed(1)
  d <- lattice_counts()
  d$y[31L] <- NA
  box <- sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 7, ymax = 7))
  map <- sf::st_sf(d, geometry = sf::st_make_grid(box, n = 7))[49:1, ]
  fits <- sapply(c("stick-breaking", "voronoi", "connected"), simplify = FALSE, function(model) {
    short_clusters(y ~ f(area), map, E, model = model)
  })
  fits$mixture <- lagom_clusters(y ~ f(area), map, E, model = "mixture", control.clusters = list(bootstrap = 10))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (fit in fits) {
    expect_equal((lagom_exceedance(fit, 2) > 0.5)[-19L], map$planted[-19L])
    expect_equal(lagom_exceedance(fit, log(2), "link"), lagom_exceedance(fit, 2))
    drawn <- plot(fit, "exceedance", threshold = 2, engine = "base")
    expect_equal(drawn$value[match(map$area, drawn$area)], lagom_exceedance(fit, 2))
    drawn <- plot(fit, "membership", engine = "base")
    expect_equal(as.integer(drawn$class)[match(map$area, drawn$area)], as.integer(factor(fit$membership$cluster)))
    expect_output(print(summary(fit)), "WAIC")
  }
  expect_gt(fitted(fits$voronoi)[19L], 2.3)
  table <- lagom_battery(c(fits, list(smooth = lagom_clusters(y ~ f(area), map, E, model = "smooth"))))$table
  expect_lt(match("connected", table$model), match("smooth", table$model))
})

test_that("the seed fixes a fit whatever the threads, and the units of E do not matter", {
  fit <- function(model, threads, unit) {
    set.seed(1)
    chains <- list(chains = 2, iter = 30, warmup = 30)
    d <- transform(six_sites, E = E * unit)
    suppressWarnings(
      lagom_clusters(y ~ x + f(area), d, E, six_path, model, control.mcmc = chains, num.threads = threads)
    )
  }
  for (model in c("stick-breaking", "voronoi", "connected")) {
    expect_equal(fitted(fit(model, 1, 2^10)), 2^10 * fitted(fit(model, 2, 2^20)))
  }
})

test_that("bad input is refused as by lagom(), and so is an option without a use", {
  fit <- function(formula = y ~ f(area), data = six_sites, model = "voronoi", ...) {
    lagom_clusters(formula, data, E, six_path, model, ...)
  }
  faults <- list(y = -1, y = 0.5, E = 0, E = NA, x = NA, area = 7)
  for (k in seq_along(faults)) {
    bad <- six_sites
    bad[3L, names(faults)[k]] <- faults[[k]]
    refusal <- expect_error(lagom(y ~ x + f(area, model = "car"), "poisson", data = bad, E = E, graph = six_path))
    for (model in c("stick-breaking", "mixture")) {
      expect_error(fit(y ~ x + f(area), bad, model), refusal$message, fixed = TRUE, class = class(refusal)[1L])
    }
  }
  expect_refusal(fit(data = transform(six_sites, y = NA)), "improper", "every response is NA")
  expect_refusal(fit(data = transform(six_sites, area = c(NA, 2:6))), "data", "missing in row 1")
  expect_refusal(fit(y ~ x + I(2 * x) + f(area)), "improper", "2 \\* x")
  expect_refusal(fit(y ~ f(area) + f(at)), "unsupported", "takes one term")
  expect_refusal(fit(y ~ f(area, model = "bym2")), "unsupported", "only names the areas")
  expect_refusal(fit(y ~ f(area) + f(at, model = "rw2"), model = "stick"), "improper", "proper prior")
  expect_refusal(fit(y ~ 1), "argument", "Name the areas")
  expect_refusal(fit(model = "connected", family = "gaussian"), "unsupported", "family")
  expect_refusal(fit(model = "connected", coords = "at"), "argument", "no use for `coords`")
  expect_refusal(fit(model = "mixture", control.mcmc = list(iter = 9)), "argument", "no use for `control.mcmc`")
  expect_refusal(fit(control.clusters = list(classes = 3)), "unsupported", "not an option of \"voronoi\"")
  expect_refusal(fit(control.clusters = list(shape = c(2, 1))), "argument", "increasing limits")
  expect_refusal(fit(control.clusters = list(noise = c(1, 1))), "argument", "has no use")
  expect_refusal(fit(control.clusters = list(centres = "region")), "argument", "needs `coords`")
  expect_refusal(fit(data = rbind(six_sites, transform(six_sites, at = 0)), coords = "at"), "data", "differ within")
  expect_refusal(lagom_clusters(y ~ f(area), six_sites, E, model = "connected"), "graph", "needs a graph")
})

test_that("Voronoi counts match the 63 sets of centres", {
  set.seed(1)
  options <- list(shape = 2)
  fit <- short_clusters(y ~ 1, six_sites, E, model = "voronoi", coords = "at", control.clusters = options, iter = 15000)
  expect_near(fit$count$probability, c(0.0088, 0.0232, 0.3013, 0.3236, 0.2091, 0.1340), 0.012)
  expect_near(fitted(fit), c(0.7028, 0.7915, 2.2758, 2.1763, 1.0180, 0.9189), 0.015)
  all <- six_tilings()
  likelihood <- apply(all$tiles, 2L, function(z) sum(gamma_marginal(rowsum(six_sites$y, z), rowsum(six_sites$E, z), 2)))
  pairs <- apply(all$tiles, 2L, function(z) outer(z, z, "=="))
  together <- drop(pairs %*% normalised(all$prior + likelihood))
  expect_near(c(predict(fit, "coclustering")), together, 0.015)
  closest <- pairs[, which.min(colSums((pairs - together)^2))]
  expect_equal(c(outer(fit$membership$cluster, fit$membership$cluster, "==")), closest)
  expect_near(rowSums(predict(fit, "kernel")), rep(1, 6L), 1e-9)
})

test_that("binomial tiles with a free shape match enumeration", {
  all <- six_tilings()
  grid <- expand.grid(set = seq_along(all$size), shape = 0.5 * 16^((1:12 - 0.5) / 12))
  exact <- mapply(function(set, g) {
    tile <- all$tiles[, set]
    a <- g + rowsum(six_sites$y, tile)
    b <- 3 * g + rowsum(20 - six_sites$y, tile)
    c(all$prior[set] + sum(lbeta(a, b) - lbeta(g, 3 * g)), (a / (a + b))[tile], g)
  }, grid$set, grid$shape)
  set.seed(1)
  fit <- short_clusters(
    y ~ 1, six_sites, model = "voronoi", family = "binomial", Ntrials = 20, coords = "at", iter = 5000,
    control.clusters = list(shape = c(0.5, 8), centre = 0.25)
  )
  means <- drop(exact[-1L, ] %*% normalised(exact[1L, ]))
  expect_near(fitted(fit), means[1:6], 0.006)
  expect_near(fit$summary.hyperpar$mean[2L], means[7L], 0.08)
})

test_that("Gaussian tiles with an optional covariate match dense algebra, in the data's units", {
  all <- six_tilings()
  y <- c(scale(six_sites$y))
  grid <- expand.grid(set = seq_along(all$size), used = 0:1)
  exact <- mapply(function(set, used) {
    signal <- 10 * tcrossprod(cbind(incidence(all$tiles[, set]), used * standardised(six_sites$x)))
    white <- solve(signal + diag(6L), y)
    c(all$prior[set] - 0.5 * log(det(signal + diag(6L))) - 3.01 * log(0.01 + sum(y * white) / 2), signal %*% white)
  }, grid$set, grid$used)
  chances <- normalised(exact[1L, ])
  set.seed(1)
  fit <- short_clusters(
    y ~ x, six_sites, model = "voronoi", family = "gaussian", coords = "at", control.clusters = list(select = TRUE),
    iter = 6000
  )
  expect_near(fitted(fit), mean(six_sites$y) + sd(six_sites$y) * drop(exact[-1L, ] %*% chances), 0.08)
  expect_near(fit$inclusion[["x"]], sum(chances * grid$used), 0.025)
  expect_near(count_chances(fit, 1:6), c(rowsum(chances, all$size[grid$set])), 0.025)
  expect_near(fit$dic$mean.deviance, -2 * sum(rowMeans(dnorm(
    six_sites$y, predict(fit, "draws"), rep(fit$.draws$parameters["SD within tiles", ], each = 6L), log = TRUE
  ) + 0 * predict(fit, "draws"))), 1e-6)
})

test_that("without a likelihood, every number of tiles and of bends is equally likely", {
  set.seed(1)
  silent <- function(formula, ..., options = list()) {
    options <- c(options, centre = 1)
    d <- transform(six_sites, y = 0)
    short_clusters(formula, d, 1e-15, model = "voronoi", ..., control.clusters = options, iter = 3000)
  }
  expect_near(silent(y ~ f(area), graph = six_path)$count$probability, rep(1 / 6, 6L), 0.025)
  region <- silent(y ~ 1, coords = ~ at + x, options = list(centres = "region", most = 4))
  expect_near(region$count$probability, rep(1 / 4, 4L), 0.025)
  regression <- silent(y ~ x, coords = "at", options = list(noise = c(5, 1), splines = "x", select = TRUE))
  expect_near(regression$count$probability, rep(1 / 6, 6L), 0.025)
  # The line is out half the time, and all four bends a fifth of the time.
  expect_near(regression$inclusion[["x"]], 0.9, 0.025)
  expect_near(regression$summary.hyperpar["SD within tiles", "mean"], gamma(4.5) / gamma(5), 0.015)
})

test_that("the Voronoi samplers pass joint-distribution tests", {
  set.seed(1)
  steps <- abs(outer(1:6, 1:6, "-"))
  spec <- list(
    family = "poisson", size = six_sites$E, area = 1:6, areas = 6, base = c(1, 1), shape = c(1, 5), variance = 4,
    noise = c(5, 0.3), offset = 0, graph = lagom:::graph_spec(lagom_graph(six_path)), x = numeric()
  )
  simulate <- function(regression) {
    count <- sample(6L, 1L)
    tile <- max.col(-steps[, sample(6L, count), drop = FALSE], "first")
    hyper <- if (regression) rgamma(1L, 5, 0.3)^-0.5 else 5^runif(1L)
    effect <- if (regression) rnorm(1L, 0, 2 * hyper)
    risk <- rgamma(count, hyper, hyper)[tile]
    if (regression) risk <- exp(rnorm(6L, rnorm(count, 0, 2 * hyper)[tile] + effect * six_sites$x, hyper))
    list(y = rpois(6L, six_sites$E * risk), risk = risk, trace = c(count = count, hyper = hyper, effects = effect))
  }
  expect_joint_distribution("clusters/voronoi", spec, function() simulate(FALSE), 300L, warmup = 10L)
  expect_joint_distribution("clusters/voronoi", replace(spec, "x", six_sites["x"]), function() simulate(TRUE), 300L)
})

test_that("a spline finds a bend", {
  set.seed(1)
  d <- data.frame(at = 1:40, x = runif(40L, 0, 4))
  d$y <- 3 * pmax(d$x - 2, 0) + rnorm(40L, sd = 0.2)
  options <- list(splines = "x", most = 3)
  fit <- short_clusters(y ~ x, d, model = "voronoi", family = "gaussian", coords = "at", control.clusters = options)
  curve <- fit$summary.random$x
  expect_near(curve$mean, 3 * (pmax(curve$ID - 2, 0) - mean(pmax(d$x - 2, 0))), 0.35)
})

test_that("connected clusters match the 201 models of a path", {
  expect_length(connected_partitions(lattice_map(6, 1))$size, 201L)
  set.seed(1)
  options <- list(penalty = 2)
  fit <- short_clusters(y ~ f(area), six_sites, E, six_path, "connected", control.clusters = options, iter = 20000)
  expect_near(count_chances(fit, 0:4), c(0.0155, 0.6204, 0.3146, 0.0470, 0.0024), 0.012)
  expect_near(fit$membership$probability, c(0.2046, 0.2517, 0.8891, 0.8793, 0.3206, 0.1819), 0.015)
  expect_near(fitted(fit), c(0.7733, 0.8897, 2.2927, 2.2561, 1.0799, 0.8728), 0.02)
  expect_equal(fit$membership$cluster, c(0L, 0L, 1L, 1L, 0L, 0L))
  expect_equal(fit$leading$clusters[1L], "3, 4")
})

test_that("connected clusters return their default prior, and pass a joint-distribution test", {
  all <- connected_partitions(kite_map)
  # Six edges and two triangles among five areas, which are at most three steps apart.
  penalty <- log(4) + log(c(5, 8, 8^2 / 5, 2 * 8^3 / 5^2))
  prior <- normalised(-vapply(all$diameters, function(s) sum(penalty[s + 1L]), 0))
  set.seed(1)
  silent <- data.frame(area = 1:5, y = 0)
  options <- list(centre = 1, dominant = FALSE)
  fit <- short_clusters(y ~ f(area), silent, 1e-12, kite_map, "connected", control.clusters = options, iter = 10000)
  expect_near(count_chances(fit, 0:4), c(rowsum(prior, all$size)), 0.015)
  expect_near(fit$membership$probability, drop((all$labels > 0L) %*% prior), 0.015)

  control <- list(penalty = c(1.5, 0.5, -1, -1), perimeter = 3)
  prior <- normalised(-mapply(function(s, labels) {
    links <- vapply(seq_along(s), function(k) sum(kite_map[labels == k, labels != k]), 0)
    sum(pmax(control$penalty[s + 1L], ifelse(s < 2, -Inf, 1.5 + 0.75 * links - 2.5 * log(links) - 1)))
  }, all$diameters, asplit(all$labels, 2L)) + log(apply(all$labels + 1L, 2L, function(z) which.max(tabulate(z)) == 1L)))
  options <- c(centre = 1, control)
  fit <- short_clusters(y ~ f(area), silent, 1e-12, kite_map, "connected", control.clusters = options, iter = 10000)
  pairs <- apply(all$labels, 2L, function(z) outer(z, z, "==") & z > 0L)
  expect_near(c(predict(fit, "coclustering")), drop(pairs %*% prior), 0.015)

  d <- transform(six_sites[1:5, ], x = standardised(x))
  control <- c(control, list(dominant = TRUE, background = c(4, 4), cluster = c(3, 1.5), coefficient.sd = 0.4))
  simulate <- function() {
    labels <- all$labels[, sample(length(prior), 1L, prob = prior)]
    trace <- c(count = max(labels), hyper = rgamma(1L, 4, 4), effects = rnorm(1L, 0, 0.4))
    risk <- c(trace[["hyper"]], rgamma(max(labels), 3, 1.5))[labels + 1L] * exp(trace[["effects"]] * d$x)
    list(y = rpois(5L, d$E * risk), risk = risk, trace = trace)
  }
  spec <- lagom:::connected_spec(kite_problem(y ~ x + f(area), d, "connected"), control, 1)
  expect_joint_distribution("clusters/connected", spec, simulate, 400L)
})

test_that("tempered chains with a covariate match enumeration", {
  all <- connected_partitions(lattice_map(6, 1))
  grid <- expand.grid(set = seq_along(all$size), beta = seq(-1.5, 1.5, 0.15))
  x <- standardised(six_sites$x)
  chances <- normalised(mapply(function(set, beta) {
    totals <- rowsum(cbind(six_sites$y, six_sites$E * exp(beta * x)), all$labels[, set])
    sum(gamma_marginal(totals[, 1L], totals[, 2L])) + beta * sum(x * six_sites$y) - beta^2 / 0.5 - 2 * all$size[set]
  }, grid$set, grid$beta))
  set.seed(1)
  options <- list(penalty = 2, temperatures = 4, coefficient.sd = 0.5)
  d <- replace(six_sites, "x", x)
  fit <- short_clusters(y ~ x + f(area), d, E, six_path, "connected", control.clusters = options, iter = 8000)
  expect_near(fit$membership$probability, drop((all$labels[, grid$set] > 0L) %*% chances), 0.025)
  expect_near(fit$summary.fixed$mean, sum(chances * grid$beta), 0.015)
})

test_that("the stochastic search finds the partitions within its window, and weighs them", {
  all <- connected_partitions(lattice_map(6, 1))
  marginal <- function(z) sum(gamma_marginal(rowsum(six_sites$y, z), rowsum(six_sites$E, z)))
  chances <- normalised(apply(all$labels, 2L, marginal) - 2 * all$size)
  kept <- chances * (chances > max(chances) / 30)
  set.seed(1)
  search <- function(formula) {
    lagom_clusters(formula, six_sites, E, six_path, "connected", control.clusters = list(penalty = 2, window = 30))
  }
  fit <- search(y ~ f(area))
  expect_equal(fit$diagnostics$partitions, sum(kept > 0))
  expect_near(fit$membership$probability, drop((all$labels > 0L) %*% kept) / sum(kept), 0.025)
  expect_refusal(search(y ~ x + f(area)), "argument", "with covariates")
})

test_that("chains of no given length are run again until they converge", {
  problem <- kite_problem(y ~ f(area), six_sites[1:5, ], "connected")
  problem[c("control.mcmc", "threads", "verbose")] <- list(list(chains = 2), 1L, FALSE)
  control <- list(background = c(1, 1), cluster = c(1, 1), perimeter = 0, coefficient.sd = 1)
  run <- function() {
    lagom:::run_cluster_sampler(problem, "connected", lagom:::connected_spec(problem, control, 1), iter = 40L)
  }
  set.seed(1)
  expect_gt(run()$iter, 40)
  problem$control.mcmc$iter <- 40
  expect_equal(run()$iter, 40)
})

test_that("one Gaussian tile predicts with Student's t, and risks aggregate in each draw", {
  set.seed(1)
  options <- list(most = 1)
  fit <- short_clusters(
    y ~ 1, six_sites, model = "voronoi", family = "gaussian", coords = "at", control.clusters = options, iter = 4000
  )
  scale <- sd(six_sites$y) * sqrt((0.01 + 2.5) / 3.01 * (1 + 1 / 6.1))
  bounds <- unlist(predict(fit, "observation", rows = 2)[c("0.025quant", "0.975quant")], use.names = FALSE)
  expect_near(bounds, mean(six_sites$y) + scale * qt(c(0.025, 0.975), 6.02), 0.7)
  fit <- short_clusters(y ~ f(area), six_sites, E, six_path, "connected")
  totals <- rowsum(six_sites$E * predict(fit, "draws"), c(1, 1, 2, 2, 1, 1)) / c(18, 10)
  expect_equal(attr(lagom_aggregate(fit, c(1, 1, 2, 2, 1, 1)), "draws"), unname(totals))
})

test_that("a map without clusters is not filled with ragged ones", {
  set.seed(1)
  d <- data.frame(area = 1:196, y = rpois(196L, 5))
  fit <- short_clusters(y ~ f(area), d, 5, lattice_map(14, 14), "connected", iter = 900)
  expect_lt(mean(fit$membership$probability), 0.02)
})

# The lattice's precision for a variance of one, as the engine builds it.
lattice_precision <- function(size, range, covariance = "exponential", smoothness = NULL) {
  stencils <- fit_stencils(c(range, range), covariance, smoothness)$coefficients
  out <- engine("surface/precision", list(columns = size[1L], rows = size[2L], stencils = stencils))
  structure(Matrix::sparseMatrix(out$i, out$j, x = out$x, symmetric = TRUE), log_det = out$log.determinant)
}

block_map <- function(blocks, side) matrix(seq_len(blocks^2), blocks) %x% matrix(1, side, side)

test_that("the Markov field imitates each correlation, with the determinant that it claims", {
  q <- lattice_precision(c(7, 4), 5)
  expect_near(attr(q, "log_det"), c(determinant(as.matrix(q))$modulus), 1e-8)
  distance <- c(sqrt(outer((-24:24)^2, (-24:24)^2, "+"))) / 9.5
  error <- function(wanted, ...) {
    max(abs(as.vector(Matrix::solve(lattice_precision(c(49, 49), 9.5, ...), as.double(distance == 0))) - wanted))
  }
  expect_lt(error(exp(-3 * distance)), 0.01)
  expect_lt(error(exp(-3 * distance^2), "gaussian"), 0.055)
  reach <- stats::uniroot(function(u) (1 + u) * exp(-u) - exp(-3), c(1, 9))$root
  expect_lt(error((1 + reach * distance) * exp(-reach * distance), "matern", 1.5), 0.05)
  waves <- stencil_terms(seq(0, pi, length.out = 101L), rep(1, 6L))
  for (covariance in c("exponential", "gaussian", "spherical")) {
    expect_gt(min(waves %*% fit_stencils(c(1, 1024), covariance, NULL)$coefficients), 0)
  }
})

test_that("with one pixel for each area, it is the ordinary Poisson fit", {
  set.seed(1)
  d <- data.frame(i = 1:48, z = stats::rnorm(48L, sd = 10), expected = 25, shift = 0.1)
  d$y <- replace(stats::rpois(48L, 25 * exp(0.3 + 0.02 * d$z + 0.4 * sin(d$i / 3))), 5L, NA)
  fit <- lagom_surface(y ~ z + offset(shift), d, expected, matrix(1:48, 8L), border = 0, range = 5)
  pc <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))
  plain <- lagom(
    y ~ z + offset(shift) + f(i, model = "generic0", Cmatrix = lattice_precision(c(8, 6), 5), hyper = pc), "poisson",
    data = d, E = expected, control.compute = list(dic = TRUE, waic = TRUE)
  )
  for (field in c("summary.fixed", "summary.fitted.values")) {
    expect_lt(max(abs(fit[[field]]$mean - plain[[field]]$mean) / plain[[field]]$sd), 0.03)
    expect_near(fit[[field]]$sd / plain[[field]]$sd, rep(1, nrow(plain[[field]])), 0.02)
  }
  expect_near(unlist(fit$summary.hyperpar[1:5]), unlist(lagom_variance(plain, 2L)$sd), 0.005)
  expect_near(c(fit$dic$dic, fit$waic$waic), c(plain$dic$dic, plain$waic$waic), 0.5)
  expect_near(vcov(fit) / vcov(plain), matrix(1, 2L, 2L), 0.15)
})

test_that("both methods match importance sampling from the prior, which averages risks and not their logs", {
  set.seed(2)
  map <- block_map(2L, 3L)
  people <- matrix(stats::runif(36L), 6L)
  d <- data.frame(y = c(2, 14, 5, NA), expected = 4)
  x <- 0.8 * backsolve(chol(as.matrix(lattice_precision(c(6, 6), 3))), matrix(stats::rnorm(36 * 1e5), 36L))
  risks <- rbind(rowsum(c(people) * exp(x), c(map)) / c(rowsum(c(people), c(map))), exp(x))
  weight <- proportions(exp(colSums(stats::dpois(d$y[1:3], 4 * risks[1:3, ], log = TRUE))))
  for (method in c("laplace", "mcmc")) {
    fit <- lagom_surface(
      y ~ 0, d, expected, map, border = 0, population = people, sigma = 0.8, range = 3, method = method,
      control.mcmc = if (method == "mcmc") list(iter = 2500) else list()
    )
    found <- rbind(fit$summary.fitted.values[names(fit$surface)[-(1:2)]], fit$surface[-(1:2)])
    errors <- abs(found$mean - risks %*% weight) / found$sd
    # In so rough a field, single pixels are far from Gaussian, and ?lagom_surface states the approximation's error.
    close <- if (method == "mcmc") 1:40 else 1:4
    expect_lt(max(errors[close]), 0.07)
    expect_lt(max(errors), 0.2)
    expect_near(found$exceedance[close], drop((risks > 1) %*% weight)[close], 0.03)
  }
})

test_that("the sampler is calibrated", {
  set.seed(3)
  map <- block_map(3L, 2L)
  stencils <- fit_stencils(c(2, 8), "exponential", NULL)$coefficients
  spec <- list(
    columns = 6, rows = 6, stencils = stencils, cover = list(i = c(map), j = 1:36, x = rep(0.25, 36L)), shown = 1,
    E = rep(8, 9L), x = matrix(1, 9L), intercept = TRUE, ridge = 9, rate = 2, start = c(-1, 0), free = c(1, 1)
  )
  ranks <- replicate(150L, {
    truth <- c(log(stats::rexp(1L, 2)), stats::rlogis(1L), stats::rnorm(1L, sd = 1 / 3))
    root <- chol(as.matrix(lattice_precision(c(6, 6), 2 * 4^stats::plogis(truth[2L]))))
    x <- truth[3L] + exp(truth[1L]) * backsolve(root, stats::rnorm(36L))
    risks <- c(rowsum(exp(x), c(map))) / 4
    spec$y <- stats::rpois(9L, 8 * risks)
    run <- run_sampler("surface/mcmc", spec, chain_settings(list(), 1L, 190L, 40L, 10L))
    rowSums(rbind(run$trace$parameters, run$store$pixels, run$store$areas[5L, ]) < c(truth, x[1L], log(risks[5L])))
  })
  expect_gt(min(apply(ranks %/% 4, 1L, function(rank) stats::chisq.test(tabulate(rank + 1, 5L))$p.value)), 0.002)
})

test_that("polygons give the lattice of the same matrix, in any units, and a seed fixes the draws", {
  skip_if_not_installed("sf")
  set.seed(4)
  cells <- sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 12000, ymax = 12000)), n = 4L)
  d <- sf::st_sf(y = stats::rpois(16L, 30 * exp(sin(1:16 / 3) / 2)), geometry = cells)
  fit <- lagom_surface(y ~ 1, d, 30, pixels = 144, border = 0)
  same <- lagom_surface(y ~ 1, d, 30, block_map(4L, 3L), border = 0)
  expect_equal(fit$surface[-(1:2)], same$surface[-(1:2)], tolerance = 1e-3)
  expect_equal(fit$summary.hyperpar$mean, same$summary.hyperpar$mean * c(1, 1000), tolerance = 1e-3)
  expect_equal(predict(fit, data.frame(x = c(2100, -900), y = 1900))$mean, c(fit$surface$mean[15L], NA))
  sampled <- lapply(1:2, function(threads) {
    set.seed(1)
    update(fit, method = "mcmc", num.threads = threads)
  })
  expect_identical(sampled[[1L]]$surface, sampled[[2L]]$surface)
  both <- lapply(list(fit, sampled[[1L]]), `[[`, "summary.hyperpar")
  expect_lt(max(abs(both[[1L]]$mean - both[[2L]]$mean) / both[[2L]]$sd), 0.15)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("risk", "sd", "exceedance", "areas", "trace")) {
    expect_gt(nrow(plot(sampled[[1L]], type, engine = "base")), 15L)
  }

  town <- sf::st_buffer(sf::st_sfc(sf::st_point(c(4500, 4500)), sf::st_point(c(100, 100))), c(300, 50))
  cover <- surface_lattice(c(cells, town), 18L, 144, 0, NULL)$cover
  expect_equal(tabulate(cover$i)[c(1L, 6L, 17L, 18L)], c(9, 8, 1, 1))
})

test_that("bad input to a surface is refused", {
  d <- data.frame(y = c(3, 5, 0, 2), expected = 3)
  refused <- function(kind, pattern, formula = y ~ 1, E = 3, map = block_map(2L, 2L), ...) {
    expect_refusal(lagom_surface(formula, d, E, map, ...), kind, pattern)
  }
  refused("data", "must hold counts.*rows 1, 2", I(y / 2) ~ 1)
  refused("data", "`E` must be positive.*row 2", E = c(1, 0, 0, 1))
  refused("data", "no cases", I(0 * y) ~ 1)
  refused("data", "collinear", y ~ expected)
  refused("unsupported", "only fixed effects", y ~ f(expected))
  refused("data", "no pixel for row 4", map = matrix(1:3, 3L, 3L))
  refused("argument", "sf polygons or a matrix", map = d)
  refused("argument", "Remove `pixels`", pixels = 100)
  refused("argument", "`range` must be", range = c(5, 2))
  refused("argument", "`sigma` must be", sigma = c(1, 2))
  refused("data", "0 in every pixel", population = function(x, y) as.double(x > 2))
  refused("argument", "needs `method", control.mcmc = list(iter = 10))
})

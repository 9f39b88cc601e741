coarse_mesh <- inla.mesh.2d(boundary = square_corners, max.edge = 0.35)

test_that("the precision gives the Matern covariance, for whole and fractional powers", {
  expect_matern <- function(mesh, alpha, from, within) {
    spde <- inla.spde2.pcmatern(mesh, alpha, prior.range = c(1, 0.5), prior.sigma = c(1, 0.5))
    to <- if (length(from) == 1L) 0:4 / 2 else cbind(0:4 / 2, 0)
    a <- inla.spde.make.A(mesh, to)
    got <- as.vector(a %*% Matrix::solve(inla.spde.precision(spde, log(c(2, 3))), a[1L, ]))
    expect_near(got / 9, matern_covariance(0:4 / 2, 2, 1, alpha - length(from) / 2), within)
  }
  line <- seq(-8, 8, by = 0.05)
  expect_matern(inla.mesh.1d(line), 2, 0, 0.003)
  expect_matern(inla.mesh.1d(line), 1, 0, 0.003)
  expect_matern(inla.mesh.1d(line, degree = 2), 2, 0, 0.003)
  plane <- inla.mesh.2d(cbind(0:4 / 2, 0), max.edge = c(0.15, 0.8), offset = c(1, 3))
  expect_matern(plane, 2, c(0, 0), 0.03)
  expect_matern(plane, 1.5, c(0, 0), 0.12)
})

test_that("fits agree with dense algebra, with constraints, groups and a varying range", {
  d <- wavy_sites(30L)
  a <- as.matrix(inla.spde.make.A(coarse_mesh, d[1:2]))
  fem <- lapply(inla.mesh.fem(coarse_mesh), as.matrix)
  east <- coarse_mesh$loc[, 1]
  k <- exp(2 * (1 + 0.5 * east)) * fem$c0 + fem$g1
  q <- exp(-2) * k %*% solve(fem$c0, k)
  for (constr in c(FALSE, TRUE)) {
    spde <- inla.spde2.matern(coarse_mesh, B.tau = c(0, 1, 0), B.kappa = cbind(1, 0, east), constr = constr)
    expect_equal(as.matrix(inla.spde.precision(spde, c(-1, 0.5))), q)
    fit <- known_noise(
      z ~ -1 + f(cbind(x, y), model = spde, hyper = held(theta1 = -1, theta2 = 0.5)), d
    )
    expect_exact(fit, dense_posterior(d$z, a, q, if (constr) t(colSums(fem$c0))))
  }
  d$day <- rep(1:3, 10L)
  spde <- inla.spde2.pcmatern(coarse_mesh, prior.range = c(0.7, NA), prior.sigma = c(2, NA))
  fit <- known_noise(
    z ~ -1 + f(cbind(x, y), x, model = spde, group = day, control.group = list(model = "ar1", hyper = held(rho = 1))), d
  )
  q <- ar1_of(3L, correlation_of(1)) %x% as.matrix(inla.spde.precision(spde, log(c(0.7, 2))))
  expect_exact(
    fit, dense_posterior(d$z, as.matrix(inla.spde.make.A(coarse_mesh, d[1:2], group = d$day, weights = d$x)), q)
  )
})

test_that("the generic model is its formula, conditioned on what is fixed", {
  set.seed(1)
  m <- list(diag(6) + 0.2, matrix(stats::rnorm(36, sd = 0.1), 6), walk_of(6, 1) + diag(6))
  b <- replicate(3L, matrix(stats::rnorm(18, sd = 0.3), 6), simplify = FALSE)
  d <- noisy_levels(6L)
  for (transform in c("logit", "log", "identity")) {
    define <- function(...) do.call(inla.spde2.generic, c(m, b, list(c(0, 1), rbind(2:1, 1:2), transform, ...)))
    sums <- lapply(b, function(b) drop(b %*% c(1, 0.3, -0.4)))
    d2 <- switch(transform, logit = cos(pi * stats::plogis(sums[[3]])), log = 2 * exp(sums[[3]]) - 1, sums[[3]])
    d1 <- diag(exp(sums[[2]]))
    cross <- d2 * d1 %*% m[[2]]
    q <- tcrossprod(exp(sums[[1]])) * (d1 %*% m[[1]] %*% d1 + cross + t(cross) + m[[3]])
    spde <- define(fixed = c(FALSE, TRUE), theta.fixed = -0.4)
    expect_equal(spde$param.inla$theta.mu, 0.7)
    expect_equal(as.matrix(inla.spde.precision(spde, 0.3)), q)
    expect_exact(
      known_noise(y ~ -1 + f(i, model = spde, hyper = held(theta1 = 0.3)), d), dense_posterior(d$y, incidence(d$i), q)
    )
    spde <- define()
    expect_exact_gradient(y ~ f(i, model = spde), d)
  }
})

test_that("gradients are exact, and the priors make the stated tails", {
  d <- transform(wavy_sites(30L), day = rep(1:3, 10L))
  pc <- function(mesh = coarse_mesh, ...) {
    inla.spde2.pcmatern(mesh, ..., prior.range = c(0.3, 0.1), prior.sigma = c(2, 0.2))
  }
  varying <- inla.spde2.matern(coarse_mesh, B.kappa = cbind(0, 0, coarse_mesh$loc[, 1]))
  for (spde in list(pc(), pc(alpha = 1.5), pc(constr = TRUE), varying)) {
    expect_exact_gradient(z ~ f(cbind(x, y), model = spde, group = day, control.group = list(model = "ar1")), d)
  }
  for (mesh in list(coarse_mesh, inla.mesh.1d(0:4))) {
    fit <- stacked_fit(pc(mesh), diag(mesh$n)[1:5, ], 1:5, control.family = list(hyper = held(prec = 0)))
    density <- function(theta) exp(log_posterior(fit, theta)$log_prior)
    mass <- function(j, ...) {
      stats::integrate(Vectorize(function(x) density(replace(c(0, 0), j, x))), ..., rel.tol = 1e-3)$value
    }
    below_limit <- 0.1^((0.3 / exp(5))^(if (inherits(mesh, "inla.mesh")) 1 else 0.5))
    expect_equal(mass(1L, -6, log(0.3)) / mass(1L, -6, 5), 0.1 / below_limit, tolerance = 1e-3)
    expect_equal(mass(2L, log(2), 4) / mass(2L, -9, 4), 0.2, tolerance = 1e-3)
  }
})

test_that("the implied range and variance agree between parameterisations and methods", {
  d <- wavy_sites()
  a <- inla.spde.make.A(coarse_mesh, d[1:2])
  noise <- list(hyper = held(prec = 1))
  # theta is (log tau, log kappa) in one, and (log range, log sigma) in the other, under the same prior.
  map <- rbind(c(1, -1), c(-1, 0))
  shift <- c(-log(32 * pi) / 2, log(8) / 2)
  direct <- inla.spde2.matern(
    coarse_mesh, B.tau = c(shift[1], map[1, ]), B.kappa = c(shift[2], map[2, ]), theta.prior.mean = 0,
    theta.prior.prec = 4
  )
  usual <- inla.spde2.matern(coarse_mesh, theta.prior.mean = shift, theta.prior.prec = 4 * crossprod(solve(map)))
  moments <- function(spde, ...) {
    result <- inla.spde.result(stacked_fit(spde, a, d$z, control.family = noise, ...), "field", spde)
    unlist(lapply(result[paste0("summary.log.", c("tau", "kappa", "variance.nominal", "range.nominal"))], `[`, 2:3))
  }
  summed <- moments(direct, control.inla = list(int.strategy = "grid"))
  expect_near(moments(usual, control.inla = list(int.strategy = "grid")), summed, 0.015)
  set.seed(1)
  expect_near(moments(usual, method = "mcmc", control.mcmc = list(chains = 2, iter = 1500)), summed, 0.06)
  known <- inla.spde2.pcmatern(coarse_mesh, prior.range = c(0.5, NA), prior.sigma = c(3, 0.05))
  fit <- stacked_fit(known, a, d$z)
  result <- inla.spde2.result(fit, "field")
  expect_null(result$summary.log.kappa)
  expect_near(inla.qmarginal(0.5, result$marginals.variance.nominal[[1]]), fit$summary.hyperpar[2, 4]^2, 0.01)
  expect_near(result$summary.log.tau$mean, shift[1] + log(0.5) - fit$internal.summary.hyperpar$mean[2], 0.002)
  expect_refusal(inla.spde.result(fit, "field", usual), "argument", "not the model")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- plot(fit, "surface", which = "mean", engine = "base")
  expect_near(drawn$value, inla.mesh.project(coarse_mesh, drawn[c("x", "y")], fit$summary.random$field$mean), 1e-6)
})

test_that("fmesher's meshes are read", {
  d <- shared_csv("regression", "SPDEtoy.csv")
  mesh <- readRDS(test_path("..", "..", "..", "shared", "data", "meshes", "toy.rds"))
  spde <- inla.spde2.pcmatern(mesh, prior.range = c(0.3, 0.5), prior.sigma = c(10, 0.01))
  fit <- lagom(y ~ f(cbind(s1, s2), model = spde), data = d)
  # R-INLA's answer on this mesh.
  expect_near(fit$internal.summary.hyperpar$mean, c(1.305, -0.885, 0.667), 0.05)
})

test_that("bad models are refused", {
  expect_refusal(inla.spde2.pcmatern(coarse_mesh, prior.range = c(1, 0.5)), "argument", "prior.sigma")
  expect_refusal(
    inla.spde2.pcmatern(coarse_mesh, prior.range = c(1, 2), prior.sigma = c(1, 0.1)), "argument", "prior.range"
  )
  expect_refusal(inla.spde2.pcmatern(coarse_mesh, alpha = 1), "argument", "above 1")
  expect_refusal(inla.spde2.matern(coarse_mesh, B.tau = matrix(0, 2, 3)), "argument", "B.tau")
  expect_refusal(inla.spde2.matern(coarse_mesh, theta.prior.prec = -1), "argument", "theta.prior.prec")
  expect_refusal(lagom(dist ~ f(speed, model = "spde2"), data = cars), "argument", "not its name")
  expect_refusal(
    lagom(dist ~ f(speed, model = structure(list(), class = "inla.spde2")), data = cars), "argument", "made by"
  )
  spde <- inla.spde2.matern(inla.mesh.1d(1:5))
  expect_refusal(lagom(dist ~ f(speed, model = spde), data = cars), "data", "not among")
})

# The examples on meshes of Wang, Yue and Faraway (2018), against their printed results.

thin_plate <- function(mesh) {
  inla.spde2.matern(
    mesh, B.tau = cbind(0, 1), B.kappa = cbind(log(1e-6), 0), theta.prior.mean = 0, theta.prior.prec = 1e-3
  )
}

# A vague prior around the response's standard deviation and this range.
vague_curve <- function(mesh, y, range) {
  kappa <- sqrt(12) / range
  inla.spde2.matern(
    mesh, B.tau = cbind(-log(4 * kappa^3 * stats::var(y)) / 2, 1, 0), B.kappa = cbind(log(kappa), 0, 1),
    theta.prior.prec = 1e-4
  )
}

test_that("a thin-plate spline has the printed parameters and predictions, with or without a ridge", {
  d <- shared_csv("regression", "SPDEtoy.csv")
  loc <- rbind(c(0.1, 0.1), c(0.5, 0.55), c(0.7, 0.9), as.matrix(d[1:2]))
  mesh <- inla.mesh.2d(loc, max.edge = c(0.15, 0.2), cutoff = 0.02)
  for (ridge in c(1e-6, 0)) {
    fit <- inla(
      y ~ -1 + f(x, model = thin_plate(mesh), diagonal = ridge), data = list(y = c(NA, NA, NA, d$y), x = mesh$idx$loc)
    )
    expect_near(unname(unlist(fit$summary.hyperpar[1:2])), c(2.81, -3.545, 0.50, 0.107), 0.05)
    expect_near(unname(unlist(fit$summary.fitted.values[1:3, 1:2])), c(10.39, 12.73, 6.47, 0.52, 0.84, 1), 0.06)
  }
})

test_that("the mackerel survey has the printed effects", {
  d <- shared_csv("regression", "mack.csv")
  mesh <- inla.mesh.2d(cbind(d$lon, d$lat), cutoff = 0.05, max.edge = c(0.5, 1))
  d$node <- mesh$idx$loc
  fit <- inla(
    egg.count ~ -1 + salinity + c.dist + f(temp.20m, model = "rw2") +
      f(node, model = thin_plate(mesh), diagonal = 1e-6),
    "poisson", data = d, offset = log(net.area)
  )
  expect_near(unname(unlist(fit$summary.fixed[1:2])) / c(0.0025, 0.56), c(0.0058 / 0.0025, -0.99 / 0.56, 1, 1), 0.25)
})

test_that("the fossils have the printed interval for kappa, and the same curve under PC priors", {
  d <- shared_csv("regression", "fossil.csv")
  y <- 100 * (d$sr - 0.7)
  mesh <- inla.mesh.1d(seq(min(d$age), max(d$age), length.out = 25L), degree = 2)
  a <- inla.spde.make.A(mesh, d$age)
  fit <- stacked_fit(vague_curve(mesh, y, diff(range(d$age)) / 4), a, y)
  expect_near(unname(exp(unlist(inla.spde.result(fit, "field")$summary.log.kappa[c(4, 6)]))), c(0.061, 0.217), 0.004)
  pc <- stacked_fit(inla.spde2.pcmatern(mesh, prior.range = c(5, 0.05), prior.sigma = c(2, 0.05)), a, y)
  expect_kriged(pc$summary.fitted.values, fit$summary.fitted.values, 0.1)
})

test_that("varying smoothness follows a varying curve better", {
  d <- shared_csv("regression", "sim_curve.csv")
  error <- function(spde, a) sqrt(mean((stacked_fit(spde, a, d$y)$summary.fitted.values$mean[1:100] - d$f)^2))
  mesh <- inla.mesh.1d(seq(0, 1, length.out = 25L), degree = 2)
  a <- inla.spde.make.A(mesh, d$x)
  stationary <- error(vague_curve(mesh, d$y, 0.1), a)
  b <- inla.mesh.basis(mesh, n = 5)[-1L, ]
  varying <- inla.spde2.matern(mesh, B.tau = cbind(b, 0), B.kappa = cbind(0, b / 2), theta.prior.prec = 1e-4)
  expect_lt(error(varying, a), 0.8 * stationary)
  knots <- inla.mesh.1d(0:4 / 4)
  coarse <- inla.mesh.1d.fem(knots)
  adaptive <- inla.spde2.generic(
    diag(1e-8, 100L), diag(0, 100L), inla.mesh.1d.fem(inla.mesh.1d(d$x, boundary = "free"))$g2,
    cbind(0, as.matrix(inla.mesh.1d.A(knots, d$x, method = "linear"))), 0, 0,
    numeric(5L), 0.01 * (coarse$c0 + 2 * coarse$g1 + coarse$g2), "identity"
  )
  expect_lt(error(adaptive, diag(100L)), 0.9 * stationary)
})

test_that("a field without noise interpolates, and one in age serves a survival model", {
  mesh <- inla.mesh.1d(seq(0, 1, length.out = 100L), degree = 2)
  spde <- inla.spde2.pcmatern(mesh, prior.range = c(0.05, 0.1), prior.sigma = c(5, 0.05))
  y <- c(0, 0.5, 0, -0.5, 1, 0, NA)
  a <- inla.spde.make.A(mesh, c(0, 0.1, 0.2, 0.3, 0.7, 1, 0.5))
  fitted <- stacked_fit(spde, a, y, control.family = list(hyper = held(prec = log(1e8))))$summary.fitted.values
  expect_near(fitted$mean[1:6], y[1:6], 1e-6)
  expect_gt(fitted$sd[7L], 0.3)
  d <- shared_csv("regression", "larynx.csv")
  fit <- lagom(inla.surv(time, delta) ~ factor(stage) + f(age, model = "matern"), "weibullsurv", data = d)
  expect_near(unname(unlist(fit$summary.fixed[4L, 1:2])), c(1.706, 0.409), 0.03)
})

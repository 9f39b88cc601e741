# Models that spatstat or a term of lagom() fits, with the diagnostics that go with them.

test_that("minimum contrast gives the published Thomas fits of the redwoods", {
  skip_if_not_installed("spatstat.model")
  redwood <- package_data("redwood", "spatstat.data")
  k <- spatstat.explore::Kest(redwood, correction = "isotropic")
  fits <- vapply(c(0.25, 0.5), function(power) {
    spatstat.model::thomas.estK(k, c(kappa = 10, scale = 0.01), q = power, rmin = 0, rmax = 0.25)$modelpar[1:2]
  }, numeric(2L))
  expect_near(fits[1L, ], c(23.6, 26.9), 0.06)
  expect_near(fits[2L, ], c(0.047, 0.034), 5e-4)
})

test_that("the Strauss fits of the pines have the published interactions", {
  skip_if_not_installed("spatstat.model")
  pines <- package_data("swedishpines", "spatstat.data")
  fits <- lapply(c(7, 10), function(reach) {
    spatstat.model::ppm(pines, interaction = spatstat.model::Strauss(reach), correction = "isotropic", nd = 32)
  })
  # The published method is not stated. Its activity at a reach of 7 is 0.017, where this one gives 0.0188.
  expect_near(vapply(fits, function(fit) exp(coef(fit)[[2L]]), 0), c(0.268, 0.461), 0.01)
})

test_that("subsampling gives the variance of K, and weights a minimum contrast fit", {
  skip_if_not_installed("spatstat.random")
  set.seed(1)
  distances <- seq(0.01, 0.06, 0.01)
  # With the translation correction, in a rectangle.
  k <- function(points, box = attr(points, "window")) {
    sides <- c(diff(box))
    dx <- stats::dist(points$x)
    dy <- stats::dist(points$y)
    close <- which(dx < 0.06 & dy < 0.06)
    weights <- 2 * prod(sides)^2 / ((sides[1L] - dx[close]) * (sides[2L] - dy[close]) * length(points$x)^2)
    c(weights %*% outer(sqrt(dx[close]^2 + dy[close]^2), distances, "<="))
  }
  patterns <- spatstat.random::rThomas(200, 0.015, 4, nsim = 40)
  spread <- apply(vapply(patterns, k, distances, box = cbind(0:1, 0:1)), 1L, stats::sd)
  found <- lapply(patterns[1:3], lagom_resample, statistic = k, block = 0.35)
  expect_near(log(rowMeans(vapply(found, `[[`, distances, "se")) / spread), 0 * distances, log(1.5))
  for (own in found) {
    contrast <- function(logs) {
      thomas <- pi * distances^2 + (1 - exp(-distances^2 / (4 * exp(2 * logs[2L])))) / exp(logs[1L])
      sum(((own$estimate - thomas) / own$se)^2)
    }
    expect_near(stats::optim(log(c(50, 0.05)), contrast)$par, log(c(200, 0.015)), log(1.5))
  }
})

test_that("a field grouped by an AR(1) is the separable VAR(1)", {
  set.seed(1)
  sites <- cbind(stats::runif(7), stats::runif(7))
  rows <- data.frame(time = rep(1:5, each = 7), y = stats::rnorm(35))
  rows$xy <- sites[rep(1:7, 5), ]
  held <- function(value) list(initial = value, fixed = TRUE)
  fit <- lagom(
    y ~ -1 + f(
      xy, model = "exponential", prior.range = c(0.4, NA), prior.sigma = c(1.3, NA), group = time,
      control.group = list(model = "ar1", hyper = list(rho = held(log(1.6 / 0.4))))
    ),
    data = rows, control.family = list(hyper = list(prec = held(log(4))))
  )
  # Z_t = 0.6 Z_(t-1) + noise, from its stationary law.
  steps <- diag(35) - 0.6 * (row(diag(35)) == col(diag(35)) + 7)
  noise <- kronecker(diag(c(1, rep(1 - 0.6^2, 4))), 1.3^2 * exp(-as.matrix(stats::dist(sites)) / 0.4))
  field <- solve(steps, t(solve(steps, noise)))
  total <- field + diag(35) / 4
  expect_near(fit$summary.linear.predictor$mean, c(field %*% solve(total, rows$y)), 1e-6)
  expect_near(fit$summary.linear.predictor$sd, sqrt(diag(field - field %*% solve(total, field))), 1e-6)
  density <- -(35 * log(2 * pi) + c(determinant(total)$modulus) + sum(rows$y * solve(total, rows$y))) / 2
  expect_near(fit$mlik[1L], density, 1e-6)
})

stick_weights <- function(q, p) {
  broken <- cbind(t(t(q[, seq_along(p), drop = FALSE]) * p), 1)
  left <- broken
  left[, 1L] <- 1
  for (j in seq_along(p)) left[, j + 1L] <- left[, j] * (1 - broken[, j])
  broken * left
}

flat_area <- y ~ f(area, model = "iid", initial = 30, fixed = TRUE)

test_that("the stick-breaking sampler matches all 81 labellings of four cells", {
  d <- data.frame(area = 1:4, y = c(2, 4, 15, 30), E = c(4, 4, 6, 10))
  h <- rbind(c(2, 0, 0), c(1, 0, 0), c(0, 2, 0), c(0, 3, 0))
  labels <- t(expand.grid(rep(list(1:3), 4L)))
  sticks <- expand.grid(1:24 - 0.5, 1:24 - 0.5) / 24
  prior <- rowMeans(apply(sticks, 1L, function(p) {
    exp(colSums(matrix(log(stick_weights(exp(h) / rowSums(exp(h)), p))[cbind(1:4, c(labels))], 4L)))
  }))
  likelihood <- apply(labels, 2L, function(z) sum(gamma_marginal(rowsum(d$y, z), rowsum(d$E, z), 2)))
  expect_near(log(sum(prior * exp(likelihood))) + sum(d$y * log(d$E) - lfactorial(d$y)), -13.4442, 0.002)
  set.seed(1)
  options <- list(classes = 3, alpha = 1, phi = 1, shape = 2, rate = 2, centre = 1, kernel.offset = h)
  fit <- short_clusters(flat_area, d, E, control.clusters = options, iter = 12000)
  expect_near(fitted(fit), c(0.7721, 0.9875, 2.5453, 2.5882), 0.02)
  expect_near(lagom_exceedance(fit), c(0.2101, 0.3575, 0.9992, 1), 0.015)
  expect_near(predict(fit, "coclustering", 4)[c(3L, 1L)], c(0.9378, 0.0096), 0.008)
})

test_that("with flat kernels and no likelihood, the last class has its prior weight", {
  set.seed(1)
  options <- list(alpha = 1, phi = 1, shape = 2, rate = 2, centre = 1)
  fit <- short_clusters(flat_area, data.frame(area = 1:8, y = 0), 1e-12, control.clusters = options, iter = 3000)
  expect_near(fit$summary.hyperpar["Share in the last class", "mean"], (1 - 1 / 14)^6, 0.012)
})

# Draws from the whole prior on the kite over three years, given a draw of each class's predictor `h`.
stick_truth <- function(d, h, kernel) {
  hyper <- c(runif(1L, 0.5, 3), runif(1L, 0.5, 2), rgamma(1L, 12, 3), rgamma(1L, 8, 2))
  weights <- stick_weights(kernel(h / hyper[2L]), rbeta(2L, 1, hyper[1L]))
  z <- 1L + rowSums(runif(nrow(d)) > cbind(weights[, 1L], 1 - weights[, 3L]))
  risk <- rgamma(3L, hyper[3L], hyper[4L])[z]
  trace <- list(count = length(unique(z)), hyper = c(mean(z == 3L), hyper))
  list(y = rpois(nrow(d), d$E * risk), risk = risk, trace = trace)
}

stick_cases <- list(
  fields = function(d = kite_panel, root = kite_root(1)) {
    formula <- y ~ x + f(area, param = c(2, 4), prior = "loggamma") + f(year, hyper = list(prec = list(param = 2)))
    predictor <- function() {
      chi <- runif(1L)
      years <- Reduce(function(last, step) chi * last + step, rnorm(3L) / sqrt(c(1 - chi^2, 1, 1)), accumulate = TRUE)
      areas <- root %*% rnorm(4L) / sqrt(rgamma(1L, 2, 4))
      rnorm(1L) + rnorm(1L) * d$x + areas[d$area] + runif(1L, 0, 2) * years[d$year]
    }
    simulate <- function() stick_truth(d, replicate(3L, predictor()), function(h) exp(h) / rowSums(exp(h)))
    list(spec = stick_test_spec(formula, d, "softmax", "none"), simulate = simulate)
  },
  varying = function(d = kite_panel) {
    simulate <- function() {
      rho <- runif(2L)
      roots <- lapply(rho, kite_root)
      mixing <- chol(solve(rWishart(1L, 2, diag(2L))[, , 1L]))
      predictor <- function() {
        deviations <- vapply(roots, function(root) drop(root %*% rnorm(4L)), numeric(5L)) %*% mixing
        rnorm(1L) + deviations[d$area, 1L] + (rnorm(1L) + deviations[d$area, 2L]) * d$x
      }
      truth <- stick_truth(d, replicate(3L, predictor()), plogis)
      truth$trace$rho <- rho
      truth
    }
    list(spec = stick_test_spec(y ~ x + f(area), d, "logistic", "separate"), simulate = simulate)
  }
)

for (name in names(stick_cases)) {
  test_that(paste("the stick-breaking sampler returns its prior and its joint distribution:", name), {
    set.seed(1)
    case <- stick_cases[[name]]()
    settings <- list(chains = 1L, iter = 3000L, warmup = 100L, thin = 1L)
    run <- lagom:::run_sampler("clusters/stick", replace(case$spec, "y", list(rep(NA, 15L))), settings, 1L)
    prior <- replicate(1200L, case$simulate(), simplify = FALSE)
    # Rows share a class more often if they share an area or a year, by as much as the fields' priors imply.
    company <- function(risk) c(mean(risk[1:10, ] == risk[6:15, ]), mean(risk[-(1:3 * 5), ] == risk[-(1:3 * 5 - 4), ]))
    expect_near(company(run$store$risk), company(sapply(prior, `[[`, "risk")), 0.03)
    means <- rowMeans(sapply(prior, function(truth) truth$trace$hyper))
    expect_near(rowMeans(run$trace$hyper) / means, rep(1, 5L), 0.08)
    expect_joint_distribution("clusters/stick", case$spec, case$simulate, 160L, warmup = 50L)
  })
}

test_that("the effect of a covariate is the slope of the log risk, in its own units", {
  set.seed(1)
  d <- data.frame(x = seq(0, 100, length.out = 80L), E = 30)
  d$y <- rpois(80L, d$E * exp(0.01 * (d$x - 50)))
  expect_near(coef(short_clusters(y ~ x, d, E, control.clusters = list(classes = 4), iter = 300))[["x"]], 0.01, 0.002)
})

test_that("ar1pos and uniform.sd are the comparator's prior", {
  d <- data.frame(t = 1:6, y = c(0.3, 1.1, 0.8, -0.2, -0.9, 0.1))
  fit <- lagom(
    y ~ 0 + f(t, model = "ar1pos", hyper = held(prec = 0.7, rho = 0.4)), data = d,
    control.family = list(hyper = held(prec = 0))
  )
  rho <- plogis(0.4)
  precision <- exp(0.7) * (1 - rho^2) * ar1_of(6L, rho)
  expect_near(fit$summary.random$t$mean, solve(precision + diag(6L), d$y), 1e-6)
  covariance <- solve(precision) + diag(6L)
  expect_near(fit$mlik[1L], -0.5 * (log(det(2 * pi * covariance)) + sum(d$y * solve(covariance, d$y))), 1e-5)
  free <- lagom(y ~ f(t, prior = "uniform.sd", param = 20), data = d, control.family = list(hyper = held(prec = 0)))
  density <- exp(lagom:::engine("priors", list(model = free$.model$spec, theta = -2 * log(c(0.1, 19, 21))))$log.density)
  expect_near(c(density) * 2 / c(0.1, 19, 21), c(0.05, 0.05, 0), 1e-9)
})

test_that("the comparator is the latent Gaussian model written out", {
  set.seed(1)
  d <- transform(kite_panel, E = 30, area2 = area, year2 = year, cell = 1:15)
  d$y <- rpois(15L, 30 * exp(rnorm(15L, sd = 0.3)))
  fit <- suppressWarnings(lagom_clusters(y ~ f(area) + f(year), d, E, kite_map, "smooth"))
  sd <- list(prec = list(prior = "uniform.sd", param = 20))
  written <- suppressWarnings(lagom(
    y ~ f(area, model = "car", param = c(0.5, 5e-4)) + f(area2, hyper = sd) + f(year, model = "ar1pos") +
      f(year2, hyper = sd) + f(cell, hyper = sd),
    "poisson", data = d, E = E, graph = kite_map, control.fixed = list(prec.intercept = 1e-4)
  ))
  expect_equal(suppressWarnings(update(fit, . ~ . + x))$nhyper, 6L)
  expect_near(fit$summary.fitted.values$mean, written$summary.fitted.values$mean, 0.01)
})

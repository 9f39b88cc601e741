test_that("every solver agrees with dense algebra", {
  d <- two_modes(2L, 150L)
  r <- abs(outer(1:150, 1:150, "-"))
  expect_equal(compact_kernel(c(0, 0.5, 1), 1), c(1, 0.171875, 0))
  cycle <- periodic_kernel(r, 11, 0.8) * se_kernel(r, 60)
  mixed <- (3 * se_kernel(r, 4) + (r == 0)) / 4
  cases <- list(
    sparse = list(list(~ compact(6)), list(compact_kernel(r, 6))),
    dense = list(list(~ quasi.periodic(11, 0.8, 60)), list(cycle)),
    white = list(list(~ white(), ~ white()), list(diag(150), diag(150))),
    joint = list(list(~ 3 * se(4) + 1 * white(), ~ periodic(11, 0.8) * se(60)), list(mixed, cycle))
  )
  for (case in cases) {
    side <- with_pseudo_data(factor_spec(value ~ 1, d, temporal = case[[1L]], joint = TRUE)$time)
    own <- factor_objective(side)
    dense <- dense_regression(side$blocks[[1L]], case[[2L]])
    for (name in names(dense)) expect_near(c(own[[name]]), c(dense[[name]]), 1e-5)
  }
})

test_that("inducing points give Titsias' bound, which is exact when they are all the inputs", {
  d <- two_modes(2L, 30L)
  side <- with_pseudo_data(factor_spec(value ~ 1, d, 1, temporal = ~ se(3), inducing = list(time = 8))$time)
  block <- side$blocks[[1L]]
  points <- block$components[[1L]]$inducing
  kernel <- function(a, b) se_kernel(outer(a, b, "-"), 3)
  low <- kernel(1:30, points) %*% solve(kernel(points, points), kernel(points, 1:30))
  dense <- dense_regression(block, list(low))
  own <- factor_objective(side)
  expect_near(own$value, dense$value - sum(block$u * (1 - diag(low))) / 2, 1e-5)
  expect_near(c(own$covariance), dense$covariance + 1 - diag(low), 1e-6)
  side$blocks[[1L]]$components[[1L]]$inducing <- 1:30
  exact <- dense_regression(block, list(kernel(1:30, 1:30)))
  expect_near(unlist(factor_objective(side)[names(exact)]), unlist(exact), 1e-5)
  expect_lt(own$value, exact$value)
})

test_that("gradients match finite differences", {
  d <- two_modes(12L, 120L)
  rich <- list(~ quasi.periodic(11, lognormal(0.8, 0.3), 60) + compact(20), ~ se(9))
  moving <- list(move.inducing = TRUE)
  spec <- function(...) factor_spec(value ~ 1, d, site.means = FALSE, ...)
  sides <- list(
    spec(temporal = list(~ compact(5) + white()))$time, spec(temporal = rich)$time,
    spec(temporal = rich, joint = TRUE)$time,
    spec(spatial = list(~ compact(0.8) * se(1), ~ white()), joint = TRUE)$space,
    spec(temporal = rich, joint = TRUE, inducing = list(time = c(9, 6)), control.variational = moving)$time,
    spec(spatial = list(~ se(0.4)), inducing = list(space = 5), control.variational = moving)$space,
    factor_spec(value ~ 1, two_modes(6L, 8L), 1, local = c(space = 0.7, time = 4))$local
  )
  for (side in lapply(sides, with_pseudo_data)) {
    components <- side$blocks[[1L]]$components
    slopes <- function(d, field) {
      vapply(seq_along(components[[d]][[field]]), function(k) {
        at <- function(step) {
          side$blocks[[1L]]$components[[d]][[field]][k] <- components[[d]][[field]][k] + step
          factor_objective(side)$value
        }
        (at(1e-5) - at(-1e-5)) / 2e-5
      }, 0)
    }
    numeric <- unlist(lapply(seq_along(components), function(d) c(slopes(d, "theta"), slopes(d, "inducing"))))
    expect_near(factor_objective(side)$gradient, numeric, 1e-5 * max(abs(numeric), 10))
  }
})

test_that("the scalar model reaches its closed form, unless it starts at zero", {
  toy <- function(...) {
    lagom_factors(
      value ~ 0, data.frame(x = 0, y = 0, time = 1, value = 1),
      spatial = ~ fixed(1) * white(), temporal = ~ white(), site.means = FALSE, noise.sd = sqrt(0.1),
      control.variational = list(tolerance = 1e-14, ...)
    )
  }
  fit <- toy()
  expect_near(abs(unlist(fit[c("patterns", "series")])), sqrt(c(0.8, 0.1, 0.8, 0.1)), 1e-6)
  expect_near(tail(fit$elbo, 1L), -3.020231, 1e-6)
  expect_equal(fitted(toy(start = matrix(0))), 0)
})

test_that("with a fixed pattern, the posterior and evidence are those of the Laplace engine", {
  d <- two_modes(1L, 30L, missing = 0.2)
  fit <- lagom_factors(
    value ~ 0, d,
    spatial = ~1, temporal = ~ fixed(2) * compact(fixed(5)), site.means = FALSE, noise.sd = sqrt(0.5)
  )
  q <- solve(2 * compact_kernel(abs(outer(1:30, 1:30, "-")), 5))
  laplace <- known_noise(value ~ 0 + f(time, model = "generic0", Cmatrix = q, hyper = held(prec = 0)), d)
  expect_near(unlist(fit$series), unlist(laplace$summary.random$time[c("mean", "sd")]), 1e-5)
  expect_near(tail(fit$elbo, 1L), laplace$mlik[1L], 1e-5)
})

test_that("a slow and a fast series forecast as in Gaussian-process regression", {
  d <- two_modes(1L, 130L, missing = 0)
  slow <- ~ fixed(2) * se(fixed(20))
  fast <- ~ fixed(0.5) * compact(fixed(4))
  at <- c(1:130, 7.5, 131, 140)
  r <- abs(outer(at, at, "-"))
  parts <- list(slow = 2 * se_kernel(r, 20), fast = 0.5 * compact_kernel(r, 4))
  expect_regression <- function(k, ...) {
    fit <- lagom_factors(value ~ 0, d, spatial = ~1, site.means = FALSE, noise.sd = 0.3, ...)
    gain <- k[, 1:130] %*% solve(k[1:130, 1:130] + diag(0.09, 130))
    own <- predict(fit, data.frame(x = d$x[1L], y = d$y[1L], time = at))
    expect_near(own$mean, c(gain %*% d$value), 1e-4)
    expect_near(own$sd, sqrt(diag(k - gain %*% k[1:130, ])), 1e-4)
  }
  expect_regression(parts$slow, temporal = slow)
  expect_regression(parts$fast, temporal = fast)
  expect_regression(
    parts$slow + parts$fast, temporal = list(slow, fast), joint = TRUE, inducing = list(time = c(30, Inf))
  )
})

test_that("principal components are a fixed point of their textbook updates", {
  d <- two_modes(10L, 25L, missing = 0.2)
  fit <- lagom_factors(value ~ 0, d, "pca", 2, site.means = FALSE, control.variational = list(tolerance = 1e-11))
  state <- fit$.model$states[[1L]]
  y <- matrix(d$value, 10L) / fit$.model$scale
  second <- function(side) side$covariance + apply(side$mean, 2L, tcrossprod)
  alpha <- (1e-3 + 5) / (1e-3 + rowSums(second(state$space))[c(1L, 4L)] / 2)
  update <- function(values, other, prior) {
    seen <- !is.na(values)
    precision <- diag(prior) + state$levels * matrix(rowSums(second(other)[, seen]), 2L)
    solve(precision, state$levels * other$mean[, seen] %*% values[seen])
  }
  expect_near(apply(y, 1L, update, state$time, alpha), state$space$mean, 1e-3)
  expect_near(apply(y, 2L, update, state$space, c(1, 1)), state$time$mean, 1e-3)
  errors <- y^2 - 2 * y * crossprod(state$space$mean, state$time$mean) +
    crossprod(second(state$space), second(state$time))
  expect_equal(state$levels, (1e-3 + sum(!is.na(y)) / 2) / (1e-3 + sum(errors, na.rm = TRUE) / 2))
  white <- lagom_factors(
    value ~ 0, d, factors = 2, spatial = ~ white(), temporal = ~ white(), site.means = FALSE, joint = TRUE
  )
  expect_near(fitted(white), fitted(fit), 0.03)
})

test_that("the sampler passes simulation-based calibration", {
  d <- expand.grid(x = c(0, 0.4, 1), y = 0, time = 1:4)
  d$value <- seq_len(12L)
  distance <- list(space = as.matrix(dist(d$x[1:3])), time = as.matrix(dist(1:4)))
  process <- function(k) c(crossprod(chol(k + diag(1e-8, nrow(k))), rnorm(nrow(k))))
  set.seed(3)
  for (joint in c(FALSE, TRUE)) {
    spec <- factor_spec(
      value ~ 1, d, 1,
      spatial = ~ lognormal(25, 1) * se(0.5), temporal = ~ se(lognormal(1.5, 0.5)), method = "mcmc",
      noise.prior = c(4, 2), df = 5, joint = joint
    )
    problem <- spec$problem
    prior <- problem$sides$space$components
    spec <- c(
      spec[names(spec) != "problem"], lagom:::gpfa_site_effects(problem), list(start = matrix(1:8, 2L), sample = TRUE)
    )
    spec$sweeps <- 1
    rows <- lagom:::gpfa_unpack(problem, 1:12)
    ranks <- replicate(150L, {
      theta <- lapply(prior, function(own) {
        sd <- ifelse(own$free > 0, own$precision^-0.5, 1)
        draw <- qnorm(runif(length(sd), pnorm(own$lower, own$mean, sd), pnorm(own$upper, own$mean, sd)))
        exp(own$mean + sd * own$free * draw)
      })
      range <- exp(rnorm(1L, log(1.5), 0.5))
      tau <- rgamma(1L, 4, 2)
      a <- theta[[1L]][1L] * process(se_kernel(distance$space, theta[[1L]][3L]))
      own <- theta[[2L]]
      means <- own[1L] * process((se_kernel(distance$space, own[4L]) + diag(own[3L], 3L)) / (1 + own[3L]))
      signal <- outer(a, process(se_kernel(distance$time, range)))
      spec$y <- c(signal + means) + rt(12L, 5) / sqrt(tau)
      run <- lagom:::run_sampler("factors/fit", spec, list(chains = 1L, iter = 380L, warmup = 150L, thin = 20L), 1L)
      at <- c(
        rows$space$components[[1L]]$theta[c(1L, 3L)], rows$time$components[[1L]]$theta[3L], rows$beta, rows$levels
      )
      # The intercept's prior is all but flat, so any true value gives uniform ranks. It is zero, where fits start.
      draws <- rbind(run$store$parameters[at, ], run$store$space[1L, ] * run$store$time[1L, ], run$store$space[2L, ])
      rowSums(draws < c(log(c(theta[[1L]][c(1L, 3L)], range)), 0, tau, signal[1L], means[1L]))
    })
    chances <- apply(ranks, 1L, function(own) chisq.test(tabulate(own %/% 4L + 1L, 5L))$p.value)
    expect_gt(min(chances), 0.001)
  }
})

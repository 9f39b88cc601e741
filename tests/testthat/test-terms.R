# With a Gaussian likelihood and fixed hyperparameters, every term has an exact answer in dense algebra.

skip_if_not_installed("MASS")

d <- noisy_levels(6)
z <- incidence(d$i)
ones <- matrix(1, 1, 6)
map <- laplacian_of(connected_map)
three <- held(prec = log(3))

test_that("iid takes weights, missing indices, unobserved values and labels", {
  expect_exact(known_noise(y ~ 0 + f(i, hyper = three), d), dense_posterior(d$y, z, 3 * diag(6)))
  d$w <- seq(-1, 2, length.out = 12)
  d$j <- replace(d$i, 2, NA)
  exact <- dense_posterior(d$y, cbind(z, 0) * replace(d$w, 2, 0), 3 * diag(7))
  expect_exact(known_noise(y ~ 0 + f(j, w, values = 1:7, hyper = three), d), exact)
  expect_exact(known_noise(y ~ 0 + f(j, w, n = 7, initial = log(3), fixed = TRUE), d), exact)
  for (labels in list(d$i - 1, letters[d$i], factor(letters[d$i]))) {
    fit <- known_noise(y ~ 0 + f(labels, hyper = three), d)
    expect_exact(fit, dense_posterior(d$y, z, 3 * diag(6)))
    expect_equal(as.character(fit$summary.random$labels$ID), as.character(sort(unique(labels))))
  }
})

test_that("linear terms are fixed effects with their own prior", {
  fit <- known_noise(y ~ f(i, model = "linear", mean.linear = 1, prec.linear = 4), d)
  same <- known_noise(y ~ i, d, control.fixed = list(mean = 1, prec = 4))
  expect_equal(fit[c("summary.fixed", "mlik")], same[c("summary.fixed", "mlik")])
})

test_that("constr and extraconstr hold, with any target and redundant rows", {
  expect_exact(known_noise(y ~ 0 + f(i, constr = TRUE, hyper = three), d), dense_posterior(d$y, z, 3 * diag(6), ones))
  a <- rbind(c(1, -1, 0, 0, 0, 0), c(0, 0, 2, 1, 0, 3), c(1, -1, 2, 1, 0, 3))
  e <- c(0.5, -1, -0.5)
  fit <- known_noise(y ~ 0 + f(i, constr = TRUE, extraconstr = list(A = a, e = e), hyper = three), d)
  expect_exact(fit, dense_posterior(d$y, z, 3 * diag(6), rbind(a, 1), c(e, 0)))
  pin <- list(A = Matrix::Matrix(diag(6)[2, , drop = FALSE], sparse = TRUE), e = 2)
  fit <- known_noise(y ~ 0 + f(i, model = "rw1", constr = FALSE, extraconstr = pin, hyper = three), d)
  expect_exact(fit, dense_posterior(d$y, z, 3 * walk_of(6, 1), as.matrix(pin$A), 2))
  expect_near(fit$summary.random$i$`0.975quant`[2], 2, 1e-6)
})

test_that("walks are exact with and without a constraint, an intercept, scaling and a diagonal", {
  for (order in 1:2) {
    model <- paste0("rw", order)
    q <- 3 * walk_of(6, order)
    expect_exact(known_noise(y ~ 0 + f(i, model = model, constr = FALSE, hyper = three), d), dense_posterior(d$y, z, q))
    exact <- dense_posterior(d$y, cbind(z, 1), rbind(cbind(q, 0), 0), cbind(ones, 0))
    expect_exact(known_noise(y ~ f(i, model = model, hyper = three), d), exact)
    fit <- known_noise(y ~ 0 + f(i, model = model, scale.model = TRUE, hyper = three), d)
    expect_exact(fit, dense_posterior(d$y, z, 3 * scaled_structure(q), ones))
    fit <- known_noise(y ~ 0 + f(i, model = model, diagonal = 0.7, hyper = three), d)
    expect_exact(fit, dense_posterior(d$y, z, q + diag(0.7, 6), ones), mlik = FALSE)
    step <- diag(6) - diag(6)[c(2:6, 1), ]
    fit <- known_noise(y ~ 0 + f(i, model = model, cyclic = TRUE, hyper = three), d)
    expect_exact(fit, dense_posterior(d$y, z, 3 * crossprod(if (order == 1) step else step %*% step), ones))
  }
})

test_that("irregular walks count in raw units, and in none when scaled", {
  at <- c(0, 0.5, 2, 2.25, 4, 7)
  d$x <- at[d$i]
  slopes <- diff(diag(6)) / diff(at)
  fit <- known_noise(y ~ 0 + f(x, model = "rw1", hyper = three), d)
  expect_exact(fit, dense_posterior(d$y, z, 3 * crossprod(slopes * sqrt(diff(at))), ones))
  expect_equal(fit$summary.random$x$ID, at)
  fit <- known_noise(y ~ 0 + f(x, model = "rw2", hyper = three), d)
  expect_exact(fit, dense_posterior(d$y, z, 3 * crossprod(diff(slopes) / sqrt(diff(at, lag = 2) / 2)), ones))
  scaled <- function(x) known_noise(y ~ f(x, model = "rw2", scale.model = TRUE, hyper = three), d["y"])
  expect_equal(scaled(d$x)$summary.linear.predictor, scaled(1e4 * d$x)$summary.linear.predictor, tolerance = 1e-6)
})

test_that("ar1 has a marginal precision, and keeps gaps unless called through inla()", {
  hyper <- held(prec = log(3), rho = 1.2)
  q <- 3 * ar1_of(6, correlation_of(1.2))
  expect_exact(known_noise(y ~ 0 + f(i, model = "ar1", hyper = hyper), d), dense_posterior(d$y, z, q))
  kept <- d$i != 3
  gapped <- y ~ 0 + f(i, model = "ar1", hyper = hyper)
  expect_exact(known_noise(gapped, d[kept, ]), dense_posterior(d$y[kept], z[kept, ], q))
  expect_warning(fit <- known_noise(gapped, d[kept, ], fitter = inla), "equally spaced", class = "lagom_warning_data")
  expect_exact(fit, dense_posterior(d$y[kept], z[kept, -3], 3 * ar1_of(5, correlation_of(1.2))))
  rho <- correlation_of(1.2)
  ring <- 3 * crossprod(diag(6) - rho * diag(6)[c(2:6, 1), ]) / (1 - rho^2)
  fit <- known_noise(y ~ 0 + f(i, model = "ar1", cyclic = TRUE, hyper = hyper), d)
  expect_exact(fit, dense_posterior(d$y, z, ring))
})

test_that("the conditional autoregressions are exact", {
  on_map <- function(model, hyper) known_noise(y ~ 0 + f(i, model = model, hyper = hyper), d, graph = connected_map)
  expect_exact(on_map("car", three), dense_posterior(d$y, z, 3 * map, ones))
  expect_exact(on_map("besag", three), dense_posterior(d$y, z, 3 * map, ones))
  expect_exact(on_map("besagproper", held(prec = log(3), diag = log(2))), dense_posterior(d$y, z, 3 * map + diag(6, 6)))
  hyper <- held(prec = log(3), lambda = qlogis(0.8))
  q <- 3 * (0.8 * map + diag(0.2, 6))
  expect_exact(on_map("besagproper2", hyper), dense_posterior(d$y, z, q))
  # A constraint on a proper term lowers only the exponent of its precision.
  leroux <- dense_posterior(d$y, z, q, ones, log_det = log(det(q) / 3))
  expect_exact(on_map("leroux", hyper), leroux)
  fit <- known_noise(y ~ 0 + f(i, model = "generic1", Cmatrix = diag(6) - map, constr = TRUE, hyper = unname(hyper)), d)
  expect_exact(fit, leroux)
})

test_that("bym and bym2 hold the total effect, then its spatial part", {
  joint <- function(noise, weight, spatial) {
    noise * crossprod(cbind(diag(6), -weight * diag(6))) + as.matrix(Matrix::bdiag(0 * map, spatial))
  }
  exact <- function(q) dense_posterior(d$y, cbind(z, 0 * z), q, cbind(0 * ones, ones))
  hyper <- held(prec.unstruct = log(3), prec.spatial = log(5))
  fit <- known_noise(y ~ 0 + f(i, model = "bym", graph = connected_map, hyper = hyper), d)
  expect_exact(fit, exact(joint(3, 1, 5 * map)))
  expect_equal(fit$summary.random$i$ID, 1:12)
  hyper <- held(prec = log(3), phi = qlogis(0.7))
  fit <- known_noise(y ~ 0 + f(i, model = "bym2", graph = connected_map, hyper = hyper), d)
  expect_exact(fit, exact(joint(3 / 0.3, sqrt(0.7 / 3), scaled_structure(map))))
})

test_that("a map in pieces is constrained and scaled by piece", {
  d <- noisy_levels(8)
  z <- incidence(d$i)
  r <- laplacian_of(broken_map)
  sums <- t(incidence(c(1, 1, 1, 1, 2, 2, 2, 3), 2))
  fit <- known_noise(y ~ 0 + f(i, model = "car", hyper = three), d, graph = broken_map)
  # Unscaled, the island has only a vague prior.
  exact <- dense_posterior(d$y, z, 3 * r + diag(c(numeric(7), 1e-4)), sums,
    log_det = sum(log(nonzero_eigenvalues(3 * r))), rank = 5
  )
  expect_exact(fit, exact)
  scaled <- as.matrix(Matrix::bdiag(scaled_structure(r[1:4, 1:4]), scaled_structure(r[5:7, 5:7]), 1))
  fit <- known_noise(y ~ 0 + f(i, model = "car", scale.model = TRUE, hyper = three), d, graph = broken_map)
  expect_exact(fit, dense_posterior(d$y, z, 3 * scaled, sums))
  fit <- known_noise(y ~ 0 + f(i, model = "bym2", hyper = held(prec = log(3), phi = 1)), d, graph = broken_map)
  total <- dense_posterior(d$y, z, 3 * solve(plogis(-1) * diag(8) + plogis(1) * MASS::ginv(scaled)))
  expect_near(fit$summary.random$i$sd[1:8], total$sd, 1e-6)
  expect_near(fit$mlik[1], total$mlik, 1e-6)
  pieces <- broken_map[1:7, 1:7]
  kept <- d$i < 8
  fit <- known_noise(y ~ 0 + f(i, model = "car", graph = pieces, adjust.for.con.comp = FALSE, hyper = three), d[kept, ])
  expect_exact(fit, dense_posterior(d$y[kept], z[kept, -8], 3 * r[-8, -8], matrix(1, 1, 7)))
})

test_that("generic0 takes any class of matrix, and rankdef sets the exponent", {
  q <- ar1_of(6, 0.5)
  for (given in list(q, Matrix::Matrix(q, sparse = TRUE), Matrix::Matrix(q), q * upper.tri(q, diag = TRUE))) {
    fit <- known_noise(y ~ 0 + f(i, model = "generic0", Cmatrix = given, hyper = three), d)
    expect_exact(fit, dense_posterior(d$y, z, 3 * q))
  }
  fit <- known_noise(y ~ 0 + f(i, model = "generic0", Cmatrix = Matrix::Diagonal(6), hyper = three), d)
  expect_exact(fit, dense_posterior(d$y, z, 3 * diag(6)))
  r <- walk_of(6, 2)
  fit <- known_noise(y ~ 0 + f(i, model = "generic0", Cmatrix = r, rankdef = 2, constr = TRUE, hyper = three), d)
  expect_exact(fit, dense_posterior(d$y, z, 3 * r, ones))
  expect_near(update(fit, y ~ 0 + f(i, model = "rw2", rankdef = 3, hyper = three))$mlik[1] - fit$mlik[1],
    log(2 * pi / 3) / 2, 1e-5
  )
})

test_that("replicates and every group model are Kronecker products", {
  d <- noisy_levels(36)
  z <- incidence(d$i)
  d <- transform(d, g = (i - 1) %/% 6 + 1, i = (i - 1) %% 6 + 1)
  exchangeable <- function(rho) solve(diag(1 - rho, 6) + rho)
  cases <- list(
    list(list(hyper = held(rho = 1)), exchangeable((exp(1) - 1) / (exp(1) + 5))),
    list(list(model = "exchangeablepos", hyper = held(rho = 1)), exchangeable(plogis(1))),
    list(list(model = "ar1", hyper = held(rho = 1)), ar1_of(6, correlation_of(1))),
    list(list(model = "iid"), diag(6)),
    list(list(model = "rw1"), scaled_structure(walk_of(6, 1))),
    list(list(model = "rw2", scale.model = FALSE, hyper = held(prec = 1)), exp(1) * walk_of(6, 2)),
    list(list(model = "besag", graph = connected_map), scaled_structure(map))
  )
  sums <- kronecker(diag(6), ones)
  for (case in cases) {
    fit <- known_noise(y ~ 0 + f(i, group = g, control.group = case[[1]], hyper = three), d)
    expect_exact(fit, dense_posterior(d$y, z, kronecker(case[[2]], 3 * diag(6))))
    fit <- known_noise(y ~ 0 + f(i, model = "car", group = g, control.group = case[[1]], hyper = three), d,
      graph = connected_map
    )
    expect_exact(fit, dense_posterior(d$y, z, kronecker(case[[2]], 3 * map), sums))
  }
  fit <- known_noise(y ~ 0 + f(i, model = "rw1", replicate = g, hyper = three), d)
  expect_exact(fit, dense_posterior(d$y, z, kronecker(diag(6), 3 * walk_of(6, 1)), sums))
  expect_equal(fit$summary.random$i$ID, rep(1:6, 6))
  d <- transform(d, r = (g - 1) %/% 3 + 1, g = (g - 1) %% 3 + 1)
  in_time <- cases[[3]][[1]]
  fit <- known_noise(y ~ 0 + f(i, group = g, control.group = in_time, replicate = r, nrep = 3, hyper = three), d)
  q <- kronecker(diag(3), kronecker(ar1_of(3, correlation_of(1)), 3 * diag(6)))
  expect_exact(fit, dense_posterior(d$y, cbind(z, matrix(0, 72, 18)), q))
})

test_that("only lagom() counts the structure's determinant in mlik", {
  formula <- y ~ f(i, model = "besag", graph = connected_map, hyper = three)
  gap <- known_noise(formula, d)$mlik[1] - known_noise(formula, d, fitter = inla)$mlik[1]
  expect_near(gap, sum(log(nonzero_eigenvalues(map))) / 2, 1e-8)
})

fixed_at <- function(term, theta, d) {
  term[c("initial", "fixed")] <- list(theta, rep(TRUE, length(theta)))
  known_noise(eval(bquote(y ~ -1 + .(term)), parent.frame()), d)
}

marginal_covariance <- function(theta, k) {
  correlation <- diag(k)
  correlation[lower.tri(correlation)] <- correlation_of(theta[-seq_len(k)])
  (correlation + t(correlation) - diag(k)) * tcrossprod(exp(-theta[seq_len(k)] / 2))
}

factored_precision <- function(theta, k) {
  factor <- diag(exp(theta[seq_len(k)]))
  factor[lower.tri(factor)] <- theta[-seq_len(k)]
  tcrossprod(factor)
}

test_that("correlated effects match dense algebra", {
  for (k in 2:5) {
    d <- noisy_levels(4L * k)
    theta <- cos(seq_len(k * (k + 1) / 2)) / 2
    term <- bquote(f(i, model = .(paste0("iid", k, "d")), n = .(4L * k)))
    q <- solve(marginal_covariance(theta, k)) %x% diag(4)
    expect_exact(fixed_at(term, theta, d), dense_posterior(d$y, incidence(d$i), q))
    term$constr <- TRUE
    expect_exact(fixed_at(term, theta, d), dense_posterior(d$y, incidence(d$i), q, diag(k) %x% t(rep(1, 4))))
    term <- bquote(f(i, model = "iidkd", order = .(k), n = .(4L * k)))
    q <- factored_precision(theta, k) %x% diag(4)
    expect_exact(fixed_at(term, theta, d), dense_posterior(d$y, incidence(d$i), q))
  }
})

test_that("joint priors have the Wishart and normal densities, with the marginals that they imply", {
  d <- noisy_levels(12L)
  scale <- matrix(c(2, 0.6, -0.4, 0.6, 1, 0.3, -0.4, 0.3, 1.5), 3L)
  param <- c(6, diag(scale), scale[lower.tri(scale)])
  theta <- c(0.4, -0.2, 0.7, 0.3, -0.5, 0.2)
  prior_at <- function(term, theta) {
    free <- known_noise(eval(bquote(y ~ -1 + .(term))), d, control.inla = list(int.strategy = "eb"))
    list(value = log_posterior(free, theta)$value - fixed_at(term, theta, d)$mlik[1L], fit = free)
  }
  set.seed(1)
  draws <- stats::rWishart(4000L, 6, solve(scale))
  forms <- list(
    list(
      term = quote(f(i, model = "iid3d", n = 12, param = param)), to = function(t) solve(marginal_covariance(t, 3L)),
      from = function(w) c(-log(diag(solve(w))), 2 * atanh(stats::cov2cor(solve(w))[lower.tri(w)]))
    ),
    list(
      term = quote(f(i, model = "iidkd", order = 3, n = 12, param = param)), to = function(t) factored_precision(t, 3L),
      from = function(w) c(log(diag(chol(w))), t(chol(w))[lower.tri(w)])
    )
  )
  for (form in forms) {
    w <- form$to(theta)
    column <- function(j) (form$to(theta + 1e-5 * (1:6 == j)) - form$to(theta - 1e-5 * (1:6 == j)))[lower.tri(w, TRUE)]
    density <- log(det(w)) - sum(w * scale) / 2 + 3 * log(det(scale / 2)) - 1.5 * log(pi) - sum(lgamma(c(3, 2.5, 2)))
    found <- prior_at(form$term, theta)
    expect_near(found$value, density + log(abs(det(sapply(1:6, column) / 2e-5))), 1e-6)

    grid <- seq(-12, 12, 0.05)
    priors <- lagom:::engine("priors", list(model = found$fit$.model$spec, theta = matrix(grid, length(grid), 6L)))
    mass <- 0.05 * exp(priors$log.density)
    sampled <- apply(draws, 3L, form$from)
    expect_near(colSums(mass), rep(1, 6L), 1e-4)
    expect_near(colSums(grid * mass), rowMeans(sampled), 0.06)
    expect_near(sqrt(colSums(grid^2 * mass) - colSums(grid * mass)^2), apply(sampled, 1L, stats::sd), 0.05)
  }
  normal <- list(pacf1 = list(prior = "mvnorm", param = c(0.5, 0, 2, 1, 1, 3)))
  gap <- c(0.3, -0.4) - c(0.5, 0)
  expect_near(
    prior_at(quote(f(i, model = "ar", order = 2, hyper = normal)), c(0, 0.3, -0.4))$value,
    log(-log(0.01) / 6) + log(0.01) / 3 + log(sqrt(5) / (2 * pi)) - sum(gap * matrix(c(2, 1, 1, 3), 2L) %*% gap) / 2,
    1e-6
  )
})

test_that("series match dense algebra", {
  d <- noisy_levels(11L)
  exact <- function(q, ...) dense_posterior(d$y, incidence(d$i), q, ...)
  for (theta in list(c(0.3, 1), c(0.3, 1.5, -0.8), c(-0.2, 0.5, 0.9, -0.7, 0.4))) {
    q <- exp(theta[1L]) * solve(ar_covariance(11L, correlation_of(theta[-1L])))
    expect_exact(fixed_at(bquote(f(i, model = "ar", order = .(length(theta) - 1L))), theta, d), exact(q))
  }
  d$t <- d$i^1.5
  q <- exp(0.3) * solve(exp(-exp(-1) * as.matrix(stats::dist((1:11)^1.5))))
  expect_exact(fixed_at(quote(f(t, model = "ou")), c(0.3, -1), d), exact(q))
  q <- exp(0.3) * seasonal_of(11L, 4L)
  expect_exact(fixed_at(quote(f(i, model = "seasonal", season.length = 4)), 0.3, d), exact(q))
  scale <- exp(mean(log(diag(MASS::ginv(seasonal_of(8L, 4L))))))
  scaled <- quote(f(i, model = "seasonal", season.length = 4, scale.model = TRUE))
  expect_exact(fixed_at(scaled, 0.3, d), exact(scale * q))
  expect_exact(fixed_at(quote(f(i, model = "iid1d")), 0.3, d), exact(exp(0.3) * diag(11)))
})

test_that("an autoregression relates groups", {
  d <- transform(noisy_levels(15L), area = (i - 1) %% 3 + 1, time = (i - 1) %/% 3 + 1)
  control <- list(model = "ar", order = 2, hyper = held(pacf1 = 1, pacf2 = -0.6))
  q <- solve(ar_covariance(5L, correlation_of(c(1, -0.6)))) %x% diag(exp(0.3), 3L)
  fit <- known_noise(y ~ -1 + f(area, hyper = held(prec = 0.3), group = time, control.group = control), d)
  expect_exact(fit, dense_posterior(d$y, incidence(d$i), q))
})

test_that("the lattice walk matches dense algebra at free, zero and joined edges", {
  d <- noisy_levels(30L)
  exact <- function(q) dense_posterior(d$y, incidence(d$i), exp(0.3) * q, t(rep(1, 30)))
  fit <- function(...) fixed_at(as.call(c(as.list(quote(f(i, model = "rw2d", nrow = 5, ncol = 6))), list(...))), 0.3, d)
  free <- diag(6) %x% walk_of(5, 2) + walk_of(6, 2) %x% diag(5) + 2 * walk_of(6, 1) %x% walk_of(5, 1)
  expect_exact(fit(), exact(free))
  expect_exact(fit(scale.model = TRUE), exact(scaled_structure(free)))
  inside <- c(matrix(1:56, 7L)[2:6, 2:7])
  expect_exact(fit(bvalue = 0), exact(crossprod(4 * diag(56) - lattice_map(7, 8))[inside, inside]))
  ring <- function(n) stats::toeplitz(c(2, -1, rep(0, n - 3), -1))
  expect_exact(fit(cyclic = TRUE), exact(crossprod(diag(6) %x% ring(5) + ring(6) %x% diag(5))))
})

test_that("z reports Z u and then u", {
  for (rows in c(9L, 510L)) {
    d <- noisy_levels(rows, 1L)
    d$y[2L] <- NA
    z <- outer(seq_len(rows), 1:4, function(a, b) cos(a * b) * (a %% b != 1))
    check <- function(term, q, a = NULL) {
      exact <- dense_posterior(d$y[-2L], z[d$i[-2L], ], exp(0.3) * q, a)
      both <- rbind(z, diag(4))
      # A long Z has R-INLA's tie, of precision 1e8.
      variances <- rowSums(both %*% exact$covariance * both) + rep(c(1e-8 * (rows > 500L), 0), c(rows, 4L))
      exact[c("mean", "sd")] <- list(drop(both %*% exact$mean), sqrt(variances))
      expect_exact(fixed_at(term, 0.3, d), exact)
    }
    check(quote(f(i, model = "z", Z = z)), diag(4))
    check(quote(f(i, model = "z", Z = Matrix::Matrix(z, sparse = TRUE), Cmatrix = ar1_of(4, 0.5))), ar1_of(4, 0.5))
    check(quote(f(i, model = "z", Z = z, Cmatrix = walk_of(4, 1), constr = TRUE)), walk_of(4, 1), t(rep(1, 4)))
  }
})

counts <- local({
  set.seed(3)
  d <- data.frame(i = rep(1:60, 2L))
  level <- c(stats::arima.sim(list(ar = c(0.8, -0.3)), 60L, sd = 0.4))
  d$y <- stats::rpois(120L, exp(3 + level[d$i]))
  transform(d, t = i + sin(i) / 3, area = (i - 1) %% 4 + 1, time = (i - 1) %/% 4 + 1)
})
basis <- outer(1:60, 1:12, function(a, b) cos(a * b / 8))
pc <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))
# With so few units, many correlations are near enough to normal only under a firm prior.
wishart <- function(k) c(2000, rep(400, k), rep(0, k * (k - 1) / 2))
terms <- alist(
  f(i, model = "iid1d"), f(i, model = "iid2d", n = 60), f(i, model = "iid3d", n = 60, param = wishart(3)),
  f(i, model = "iid4d", n = 60, param = wishart(4)), f(i, model = "iid5d", n = 60, param = wishart(5)),
  f(i, model = "iidkd", order = 3, n = 60, param = 8),
  f(i, model = "ar", order = 2), f(t, model = "ou", hyper = pc),
  f(i, model = "seasonal", season.length = 6, hyper = pc),
  f(i, model = "rw2d", nrow = 6, ncol = 10, scale.model = TRUE, hyper = pc), f(i, model = "z", Z = basis, hyper = pc),
  f(area, hyper = pc, group = time, control.group = list(model = "ar", order = 2))
)

test_that("each term has an exact gradient, and both methods agree on it", {
  for (term in terms) {
    # Only a grid follows the curved ridge between an autoregression's precision and its correlations.
    control <- list(int.strategy = if ("ar" %in% c(term$model, term$control.group$model)) "grid" else "auto")
    fit <- lagom(eval(bquote(y ~ .(term))), "poisson", data = counts, control.inla = control)
    expect_term_gradient(fit, label = deparse1(term))
    expect_sampler_agrees(fit, deparse1(term), iter = 600L * max(fit$nhyper, 3L))
  }
})

test_that("hyperparameters have R-INLA's labels", {
  labels <- function(k) rownames(lagom(eval(bquote(y ~ .(terms[[k]]))), "poisson", data = counts)$summary.hyperpar)
  expect_identical(labels(2L), c("Precision for i (component 1)", "Precision for i (component 2)", "Rho1:2 for i"))
  expect_identical(labels(6L), paste0("Theta", 1:6, " for i"))
  expect_identical(labels(7L), c("Precision for i", "PACF1 for i", "PACF2 for i"))
  expect_identical(labels(8L), c("Precision for t", "Phi for t"))
  expect_identical(labels(12L), c("Precision for area", "Group PACF1 for area", "Group PACF2 for area"))
})

test_that("forecasts equal a fit that has the future as missing rows", {
  d <- noisy_levels(13L)
  series <- alist(
    f(i, model = "ar", order = 3, initial = c(0, 1.5, -0.8, 0.5), fixed = rep(TRUE, 4L)),
    f(i, model = "seasonal", season.length = 4, initial = 1, fixed = TRUE),
    f(i, model = "ou", initial = c(0, -1), fixed = c(TRUE, TRUE))
  )
  for (term in series) {
    new <- data.frame(i = c(14:19, if (term$model == "ou") c(2.5, 21.3)), y = NA)
    formula <- eval(bquote(y ~ -1 + .(term)))
    joint <- known_noise(formula, rbind(d, new))$summary.linear.predictor[-seq_len(nrow(d)), ]
    forecast <- predict(known_noise(formula, d), new, type = "link")
    expect_near(forecast$mean, joint$mean, 1e-6)
    expect_near(forecast$sd, joint$sd, 1e-6)
  }
})

test_that("mistaken options are refused", {
  refused <- function(term, kind, pattern) {
    expect_refusal(lagom(eval(bquote(y ~ .(substitute(term)))), data = counts), kind, pattern)
  }
  refused(f(i, model = "iid2d"), "argument", "needs `n`")
  refused(f(i, model = "iid2d", n = 61), "argument", "2 times")
  refused(f(i, model = "iid2d", n = 40), "data", "not among")
  refused(f(i, model = "iid2d", n = 60, param = c(4, 1, 1, 2)), "argument", "positive definite")
  refused(f(i, model = "iid2d", n = 60, hyper = list(cor = list(param = c(0, 1)))), "argument", "joint prior")
  refused(f(i, model = "iid2d", n = 60, hyper = list(prec1 = pc$prec)), "argument", "no joint prior")
  refused(f(i, model = "ar", order = 2, prior = "wishart2d"), "argument", "does not suit")
  refused(f(i, model = "iidkd", n = 60), "argument", "`order`")
  refused(f(i, model = "ar", order = 11), "argument", "`order`")
  refused(f(i, model = "seasonal"), "argument", "season.length")
  refused(f(i, model = "rw2d", nrow = 6), "argument", "ncol")
  refused(f(i, model = "rw2d", nrow = 30, ncol = 2), "argument", "at least 3")
  refused(f(i, model = "z", Z = basis, Cmatrix = diag(3)), "argument", "12 columns")
  refused(f(i, model = "z", Z = basis, Cmatrix = -diag(12)), "argument", "positive definite")
  fit <- lagom(y ~ f(i, model = "iid2d", n = 60), "poisson", data = counts)
  expect_refusal(predict(fit, data.frame(i = 61)), "data", "numbered nodes")
})

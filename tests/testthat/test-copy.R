d <- transform(noisy_levels(5, 6), j = rep(1:5, 6), k = rep(5:1, each = 6), x = cos(1:30), g = rep(1:2, 15))
one <- held(prec = 0)

# `copies` are the coefficients of the copies of the first term.
expect_copied <- function(fit, exact, copies) {
  nodes <- do.call(rbind, lapply(fit$summary.random, `[`, -1L))
  expect_near(nodes$mean, c(outer(exact$mean, c(1, copies))), 1e-5)
  expect_near(nodes$sd, c(outer(exact$sd, abs(c(1, copies)))), 1e-5)
  expect_near(fit$mlik[1L], exact$mlik, 1e-3)
}

test_that("copies match dense algebra", {
  z <- incidence(d$i) + d$x * incidence(d$j) - 0.7 * incidence(d$k)
  formula <- y ~ -1 + f(j, x, copy = "i") + f(i, hyper = one) + f(k, copy = "i", hyper = held(beta = -0.7))
  fit <- known_noise(formula, d)
  expect_named(fit$summary.random, c("i", "j", "k"))
  expect_copied(fit, dense_posterior(d$y, z, diag(5)), c(1, -0.7))

  z <- incidence(d$i) + 2 * incidence(d$j) + 6 * incidence(d$k)
  formula <- y ~ -1 + f(i, model = "rw1", hyper = one) + f(j, copy = "i", initial = 2) + f(k, copy = "j", initial = 3)
  expect_copied(known_noise(formula, d), dense_posterior(d$y, z, walk_of(5, 1), t(rep(1, 5))), c(2, 6))

  z <- incidence(d$i) + 1.5 * (incidence(d$j) + incidence(d$k))
  formula <- y ~ -1 + f(i, hyper = one) + f(k, copy = "i", same.as = "j") + f(j, copy = "i", range = 1:2, initial = 0)
  expect_copied(known_noise(formula, d), dense_posterior(d$y, z, diag(5)), c(1.5, 1.5))
})

test_that("a copy has the labels, groups and replicates of its source", {
  z <- incidence(d$i + 5 * (d$g - 1), 10) + incidence(d$j + 5 * (2 - d$g), 10)
  named <- transform(d, i = letters[i], j = factor(letters[j], letters[5:1]))
  fit <- known_noise(y ~ -1 + f(i, replicate = g, hyper = one) + f(j, copy = "i", replicate = 3 - g), named)
  expect_copied(fit, dense_posterior(d$y, z, diag(10)), 1)
  expect_identical(fit$summary.random$j$ID, rep(letters[1:5], 2))
  control <- list(model = "ar1", hyper = held(rho = 1))
  formula <- y ~ -1 + f(i, group = g, control.group = control, hyper = one) + f(j, copy = "i", group = 3 - g)
  expect_copied(known_noise(formula, d), dense_posterior(d$y, z, ar1_of(2, correlation_of(1)) %x% diag(5)), 1)
})

test_that("a copy of a bivariate effect gives a correlated slope", {
  formula <- y ~ -1 + f(i, model = "iid2d", n = 10, initial = c(0, 0, 1), fixed = rep(TRUE, 3)) +
    f(i + 5, x, copy = "i")
  z <- cbind(incidence(d$i), d$x * incidence(d$i))
  expect_copied(known_noise(formula, d), dense_posterior(d$y, z, ar1_of(2, correlation_of(1)) %x% diag(5)), 1)
})

test_that("the tie does not depend on units", {
  at <- function(unit, size) {
    hyper <- held(prec = 2 * log(size / unit))
    fit <- lagom(I(unit * y) ~ -1 + f(i, rep(size, 30), hyper = hyper) + f(j, size * x, copy = "i"),
      data = d, control.family = list(hyper = held(prec = -2 * log(unit)))
    )
    unlist(fit$summary.linear.predictor[c("mean", "sd")]) / unit
  }
  for (units in list(c(1e-5, 1), c(1e5, 1), c(1, 1e5))) expect_near(at(units[1], units[2]), at(1, 1), 1e-5)
})

test_that("an estimated coefficient follows the units of its outcome", {
  both <- two_outcomes()
  formula <- y ~ -1 + outcome + f(own) + f(shared, copy = "own", fixed = FALSE, param = c(0, 1e-6))
  beta <- function(unit) {
    both$y[, 2] <- unit * both$y[, 2]
    lagom(formula, c("poisson", "gaussian"), data = both)$summary.hyperpar$mean[3] / unit
  }
  expect_near(vapply(c(0.01, -0.1, 1, -10), beta, 0), rep(-1.5, 4), 0.1)
})

test_that("a copy that cancels a flat direction is improper", {
  formula <- y ~ -1 + f(i, model = "rw1", constr = FALSE) + f(j, copy = "i", initial = beta)
  beta <- -1
  expect_refusal(lagom(formula, data = d), "improper", "neither the data nor the prior")
  beta <- 1
  expect_true(lagom(formula, data = d)$ok)
})

test_that("the gradient in a copy's coefficient is exact", {
  counts <- transform(d, y = round(5 * exp(y / 2)))
  terms <- alist(
    f(j, x, copy = "i", fixed = FALSE) + f(k, copy = "i", same.as = "j"),
    f(j, copy = "i", fixed = FALSE, range = c(-1, 2)) + f(k, copy = "j", fixed = FALSE, range = c(0.1, Inf))
  )
  for (term in terms) {
    fit <- lagom(eval(bquote(y ~ f(i, model = "rw1") + .(term))), "poisson", data = counts)
    expect_slopes_of(fit)
  }
  draws <- inla.hyperpar.sample(2000, fit)
  expect_near(apply(draws, 2, median)[2:3], setNames(fit$summary.hyperpar[2:3, "0.5quant"], colnames(draws)[2:3]), 0.15)
})

test_that("new rows are predicted as rows without a response are", {
  formula <- y ~ f(i, hyper = one) + f(j, x, copy = "i", initial = 2)
  new <- data.frame(i = c(1, NA, 7, 6, NA), j = c(2, 3, 6, 6, 7), x = c(3, 1, 1, -1, 2), y = NA)
  expected <- known_noise(formula, rbind(d[names(new)], new))$summary.linear.predictor[31:35, ]
  predicted <- predict(known_noise(formula, d), new)
  expect_near(predicted$mean, expected$mean, 1e-4)
  expect_near(predicted$sd, expected$sd, 1e-4)

  formula <- y ~ f(i, model = "rw1", scale.model = TRUE, hyper = one) + f(j, x, copy = "i", initial = 2)
  fit <- known_noise(formula, d)
  ahead <- predict(fit, data.frame(i = c(5, 8, NA, NA), j = c(NA, NA, 5, 8), x = 1))
  step <- 1 / scaled_structure(walk_of(5, 1))[1, 1]
  expect_near(ahead$mean[c(2, 4)], ahead$mean[c(1, 3)], 1e-4)
  expect_near(ahead$sd[c(2, 4)]^2 - ahead$sd[c(1, 3)]^2, 3 * step * c(1, 4), 1e-3)
})

test_that("a copy that does not fit its source is refused", {
  refuse <- function(term, kind, pattern) {
    expect_refusal(lagom(eval(bquote(y ~ f(i) + .(substitute(term)))), data = d), kind, pattern)
  }
  refuse(f(j, copy = "other"), "argument", "name of another term")
  refuse(f(j, copy = "j"), "argument", "name of another term")
  refuse(f(j + 1, copy = "i"), "data", "values that `i` lacks: 6")
  refuse(f(j, copy = "i", constr = TRUE), "unsupported", "`constr` is not an option of a copy")
  refuse(f(j, copy = "i", model = "rw1"), "unsupported", "`copy` is not an option")
  refuse(f(j, copy = "i", group = g), "argument", "both the copy and `i`")
  refuse(f(j, copy = "i", n = 9), "argument", "`n` differs")
  refuse(f(j, copy = "i", same.as = "i"), "argument", "another copy")
  refuse(f(j, copy = "i", range = 2:1), "argument", "`range` must")
  refuse(f(j, copy = "i", precision = 0), "argument", "must be positive")
})

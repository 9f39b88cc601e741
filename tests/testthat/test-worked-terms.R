# Worked examples of Wang, Yue and Faraway (2018), against their printed results.

mean_sds <- function(fit) {
  unname(vapply(fit$internal.marginals.hyperpar, function(m) inla.emarginal(function(x) exp(-x / 2), m), 0))
}

test_that("ridge regression on a hundred collinear channels predicts fat", {
  meat <- shared_csv("regression", "meatspec.csv")
  held_out <- 173:215
  d <- data.frame(y = replace(meat$fat / 100, held_out, NA), i = 1:215)
  fit <- inla(y ~ f(i, model = "z", Z = as.matrix(meat[1:100])), data = d)
  expect_near(sqrt(mean((100 * fit$summary.fitted.values$mean - meat$fat)[held_out]^2)), 1.903, 0.005)
})

test_that("sites written as z have the printed standard deviations", {
  reeds <- transform(shared_csv("regression", "reeds.csv"), i = seq_along(site))
  fit <- inla(nitrogen ~ f(i, model = "z", Z = stats::model.matrix(~ site - 1, reeds)), data = reeds)
  expect_near(c(fit$summary.fixed$mean, mean_sds(fit), fit$mlik[2L]), c(3.029, 0.291, 0.313, -20.88), 0.01)
  expect_near(fit$summary.fixed$sd, inla(nitrogen ~ f(site), data = reeds)$summary.fixed$sd, 1e-4)
})

test_that("reading scores have the printed intercepts and slopes", {
  d <- transform(shared_csv("regression", "reading.csv"), age = agegrp - 8.5, slope = id + 89)
  fit <- inla(piat ~ age + f(id, model = "iid2d", n = 178) + f(slope, age, copy = "id"), data = d)
  expect_near(unlist(fit$summary.fixed[c("mean", "sd")]), c(31.224, 5.031, 0.697, 0.292), 0.005)
  expect_near(mean_sds(fit)[1:3], c(5.51, 5.69, 1.915), 0.02)
  expect_near(unlist(fit$summary.hyperpar[4L, c(1L, 3L, 5L)]), c(0.944, 0.815, 0.987), 0.005)
})

test_that("a surface of 100 by 100 has the printed standard deviations", {
  skip_on_cran()
  set.seed(1)
  d <- expand.grid(x = seq(0, 1, length.out = 100L), z = seq(0, 1, length.out = 100L))
  bump <- function(x, z) exp(-(d$x - x)^2 / 0.3^2 - (d$z - z)^2 / 0.4^2) / (pi * 0.3 * 0.4)
  d$y <- 0.75 * bump(0.2, 0.3) + 0.45 * bump(0.7, 0.8) + stats::rnorm(1e4, sd = 0.3)
  d$node <- seq_len(1e4)
  expect_near(mean_sds(inla(y ~ f(node, model = "rw2d", nrow = 100, ncol = 100), data = d)), c(0.3026, 0.025), 5e-4)
})

test_that("Tokyo's rainy season has the printed days, singly and jointly", {
  d <- shared_csv("regression", "Tokyo.csv")
  formula <- y ~ -1 + f(time, model = "rw2", cyclic = TRUE, constr = FALSE)
  fit <- inla(formula, family = "binomial", Ntrials = n, data = d)
  set <- excursions.inla(fit, u = 0.3, u.link = TRUE, type = ">", alpha = 0.05, seed = 1)
  expect_identical(which(set$rho >= 0.95), 163:194)
  expect_identical(which(set$E == 1), 165:192)
})

test_that("the fossils' excursion function is the sampler's, which is higher than the printed one", {
  d <- transform(shared_csv("regression", "fossil.csv"), bin = inla.group(age, n = 100))
  fit <- inla(sr ~ -1 + f(bin, model = "rw2", constr = FALSE, scale.model = TRUE), data = d)
  joint <- function(fit) excursions.inla(fit, "bin", u = 0.74, type = ">", seed = 1)$F
  set.seed(1)
  # Two ages are almost equally probable, and either may rank first.
  expect_near(sort(joint(fit)), sort(joint(update(fit, method = "mcmc"))), 0.025)
  expect_near(joint(fit)[1:3], c(0.0001, 0.0003, 0.021), 0.01)
})

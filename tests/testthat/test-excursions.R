d <- data.frame(i = 1:8, y = c(2, -2.5, 0.3, 3, 1.2, -0.8, 2.4, 0))
fit <- known_noise(y ~ -1 + f(i, hyper = held(prec = 0)), d)
above <- stats::pnorm(0.2, 2 * d$y / 3, sqrt(1 / 3), lower.tail = FALSE)
product <- function(p) cumprod(sort(p, decreasing = TRUE))[rank(-p)]

test_that("for independent nodes the joint probability is a product", {
  for (method in c("EB", "QC", "NI", "NIQC")) {
    set <- excursions.inla(fit, "i", u = 0.2, type = ">", method = method, alpha = 0.1, seed = 1)
    expect_near(set$rho, above, 1e-4)
    expect_near(set$F, product(above), 0.015)
    expect_identical(which(set$E == 1), c(1L, 4L, 7L))
  }
  expect_near(c(set$mean, set$vars), c(2 * d$y / 3, rep(1 / 3, 8L)), 1e-6)
  expect_near(excursions.inla(fit, u = 0.2, type = "<", seed = 1)$F, product(1 - above), 0.015)
  either <- excursions.inla(fit, u = 0.2, type = "!=", alpha = 0.1, seed = 1)
  expect_near(either$F, product(pmax(above, 1 - above)), 0.015)
  expect_identical(either$M, c(1, -1, 0, 1, 0, 0, 1, 0))
  part <- excursions.inla(fit, ind = c(5, 3), u = 0.2, type = ">", seed = 1)$F
  expect_identical(which(!is.na(part)), c(3L, 5L))
  expect_near(part[c(3, 5)], product(above[c(3, 5)]), 0.015)
})

test_that("nodes that move together are as probable as the least of them, by either method", {
  line <- lagom(dist ~ -1 + speed, "poisson", data = cars)
  level <- line$summary.fitted.values$mean[20L]
  set <- excursions.inla(line, u = level, type = ">", u.link = TRUE, seed = 1)
  expect_near(set$F, lagom_exceedance(line, level), 1e-3)
  set.seed(1)
  expect_near(excursions.inla(update(line, method = "mcmc"), u = log(level), type = ">")$F, set$F, 0.05)
})

test_that("mistaken arguments are refused", {
  expect_refusal(excursions.inla(fit, "j", u = 0, type = ">"), "argument", "`name`")
  expect_refusal(excursions.inla(fit, type = ">"), "argument", "`u`")
  expect_refusal(excursions.inla(fit, u = 0), "argument", "`type`")
  expect_refusal(excursions.inla(fit, ind = 9, u = 0, type = ">"), "argument", "`ind`")
  expect_refusal(excursions.inla(fit, "i", u = 0, type = ">", u.link = TRUE), "argument", "`u.link`")
})

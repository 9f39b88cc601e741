test_that("the Irish wind is neither symmetric nor separable, as published", {
  wind <- irish_wind()
  sets <- list(
    c("BEL", "CLO", "SHA", "KIL", "VAL", "RPT", "MUL", "DUB", "CLA", "DUB"),
    c("BIR", "MUL", "BIR", "KIL", "MUL", "CLO", "MUL", "DUB", "SHA", "BIR"),
    c("MUL", "MAL", "KIL", "CLO", "MAL", "KIL", "CLA", "SHA", "MAL", "CLO")
  )
  run <- function(set, hypothesis) {
    lagom_test(speed ~ 1, wind, hypothesis, pairs = matrix(set, ncol = 2, byrow = TRUE), site = "station")
  }
  tests <- c(lapply(sets, run, "symmetry"), lapply(sets, run, "separability"))
  statistics <- unname(vapply(tests, `[[`, 0, "statistic"))
  expect_near(statistics / c(262.7, 132.9, 20.2, 445.2, 202.5, 103.6), rep(1, 6), 0.15)
  expect_near(statistics / c(243.9, 123.5, 18.4, 418.5, 183.9, 94.6), rep(1, 6), 0.02)
  expect_equal(c(tests[[1]]$block, tests[[1]]$parameter), c(22, df = 10))
  expect_s3_class(tests[[1]], "htest")
  expect_output(print(summary(tests[[1]])), "BEL-CLO, lag 2")
  pdf(NULL)
  on.exit(dev.off())
  expect_no_error(plot(tests[[1]], engine = "base"))
  expect_no_error(plot(tests[[1]], "blocks", engine = "base"))
})

test_that("window sums are those of a direct search", {
  set.seed(1)
  xy <- matrix(runif(200, 0, 10), 100)
  pairs <- close_pairs(list(xy = xy, longlat = FALSE), 1.5)
  terms <- pair_terms(cbind(pairs, moment = 1 + (pairs$distance > 1), value = rnorm(nrow(pairs))), xy)
  windows <- site_windows(xy, 3)
  direct <- apply(windows$corners, 1, function(corner) {
    inside <- colSums(t(terms$low) >= corner & t(terms$high) <= corner + 3) == 2
    c(rowsum(terms$value * inside, terms$moment))
  })
  expect_equal(window_sums(terms, windows, terms$value), unname(t(direct)))
})

test_that("isotropy of the wheat yields and of the longleaf pines is as published", {
  wheat <- package_data("wheat", "spData")
  plots <- data.frame(
    x = match(wheat$lon, sort(unique(wheat$lon))), y = match(wheat$lat, sort(unique(wheat$lat))), z = wheat$yield
  )
  expect_near(lagom_test(z ~ 1, plots, "isotropy")$statistic, 13.4, 0.4)
  pines <- package_data("longleaf", "spatstat.data")
  set.seed(1)
  pines <- data.frame(x = pines$x, y = pines$y, z = pines$marks)
  test <- lagom_test(z ~ 1, pines, "isotropy", lags = 10 * cbind(c(1, 0, 1, -1), c(0, 1, 1, 1)), block = c(10, 20, 40))
  expect_gt(min(test$blocks$p.value), 0.05)
})

test_that("the tests of isotropy tell a stretched field from a round one", {
  set.seed(2)
  sites <- data.frame(x = runif(700, 0, 26), y = runif(700, 0, 26))
  sites$round <- gaussian_field(sites, function(r) exp(-r / 1.5))
  sites$long <- gaussian_field(cbind(sites$x / 4, 2 * sites$y), function(r) exp(-r / 1.5))
  for (method in c("uniform", "general")) {
    expect_gt(lagom_test(round ~ 1, sites, "isotropy", method = method)$p.value, 0.05)
    expect_lt(lagom_test(long ~ 1, sites, "isotropy", method = method)$p.value, 0.01)
  }
  cluster <- function(sd) (matrix(runif(200), 2)[, rep(1:100, 4)] + rnorm(800, sd = sd)) %% 1
  run <- function(sd, ...) lagom_test(t(cluster(sd)), hypothesis = "isotropy", window = c(0, 1, 0, 1), ...)
  expect_gt(run(0.02)$p.value, 0.05)
  expect_lt(run(c(0.02, 0.007))$p.value, 0.01)
  expect_lt(run(c(0.02, 0.007), bandwidth = "auto")$p.value, 0.01)
  scattered <- matrix(runif(12000), ncol = 2)
  poisson <- lagom_test(scattered[rowSums(scattered) < 1, ], hypothesis = "isotropy", window = rbind(0, diag(2)))
  expect_near(mean(poisson$lags$estimate) / (2 * sum(rowSums(scattered) < 1))^2, 1, 0.03)
})

test_that("separable series pass, and a frozen flow shows its velocity", {
  set.seed(3)
  xy <- as.matrix(expand.grid(1:4, 1:3))
  calm <- long_table(xy, z = separable_series(xy, 400, 0.5, 3))
  calm$z[sample(4800, 300)] <- NA
  for (hypothesis in c("symmetry", "separability")) expect_gt(lagom_test(z ~ 1, calm, hypothesis)$p.value, 0.05)
  expect_gt(lagom_test(z ~ 1, calm[calm$time <= 15, ], "separability", method = "likelihood")$p.value, 0.05)
  series <- separable_series(cbind(0, 1:3), 410, 0.7, 1)
  flow <- long_table(xy, z = sapply(1:12, function(k) series[1:400 + 5 - xy[k, 1], xy[k, 2]]) + rnorm(4800, sd = 0.3))
  expect_lt(lagom_test(z ~ 1, flow, "symmetry")$p.value, 1e-6)
  scan <- lagom_test(z ~ 1, flow, "taylor", velocity = rbind(c(0, 1), c(1, 0), c(1, 1), c(9, 0)))
  expect_equal(scan$velocity, c(1, 0))
  expect_equal(scan$velocities$p.value > 0.01, c(FALSE, TRUE, FALSE, NA))
})

test_that("the tests of several variables find a delay, and the number of fields", {
  set.seed(4)
  xy <- as.matrix(expand.grid(1:5, 1:5))
  draw <- function(range) separable_series(xy, 500, 0.3, range)
  long <- draw(6)
  short <- list(draw(0.7), draw(0.7))
  table <- long_table(
    xy, a = long, b = long + short[[1]], c = long + 3 * short[[1]] + short[[2]], d = long[c(500, 1:499), ] + draw(1)
  )
  expect_gt(lagom_test(cbind(a, b) ~ 1, table, "cross-symmetry")$p.value, 0.05)
  expect_lt(lagom_test(cbind(a, d) ~ 1, table, "cross-symmetry")$p.value, 1e-6)
  expect_gt(lagom_test(cbind(b - a, c - a) ~ 1, table, "intrinsic")$p.value, 0.05)
  expect_lt(lagom_test(cbind(a, b, c) ~ 1, table, "intrinsic", lags = c(1, 2))$p.value, 1e-6)
  expect_equal(lagom_test(cbind(a, b, c) ~ 1, table, "coregionalisation")$orders$p.value > 0.05, c(TRUE, FALSE, FALSE))
  sites <- expand.grid(x = 1:30, y = 1:30)
  sites$a <- gaussian_field(sites, function(r) exp(-r))
  sites$b <- sites$a[c(900, 1:899)] + rnorm(900)
  expect_lt(lagom_test(cbind(a, b) ~ 1, sites, "cross-symmetry")$p.value, 1e-6)
})

test_that("the tests of randomness give the published values", {
  pines <- package_data("swedishpines", "spatstat.data")
  test <- lagom_test(pines, hypothesis = "randomness")
  expect_near(c(test$estimate, test$null.value, test$contrasts$se, test$statistic), c(7.908, 6.123, 0.408, 4.37), 0.006)
  expect_near(lagom_test(~1, pines, "randomness", method = "minimum")$statistic, 8.13, 0.005)
  redwood <- package_data("redwood", "spatstat.data")
  expect_near(lagom_test(redwood, hypothesis = "randomness")$statistic, -5.79, 0.01)
  skip_if_not_installed("spatstat.model")
  set.seed(1)
  expect_equal(lagom_test(spatstat.model::ppm(redwood), hypothesis = "fit", replicates = 39)$p.value, 0.05)
  expect_gt(lagom_test(spatstat.model::kppm(redwood), hypothesis = "fit", replicates = 39)$p.value, 0.05)
})

test_that("tests that cannot be made are refused", {
  set.seed(5)
  xy <- as.matrix(expand.grid(1:3, 1:2))
  table <- long_table(xy, z = matrix(rnorm(600), 100))
  table$name <- letters[rep(1:6, each = 100)]
  run <- function(..., data = table) lagom_test(z ~ 1, data, "symmetry", ...)
  expect_refusal(run(lags = rbind(c(7, 0))), "data", "too few pairs at the lag \\(7, 0\\)")
  expect_refusal(run(data = transform(table, time = time^1.1)), "data", "regular grid")
  expect_refusal(run(pairs = rbind(c("a", "b"), c("b", "a")), site = "name"), "numerical", "singular")
  expect_refusal(run(pairs = rbind(c("a", "q")), site = "name"), "argument", "\"q\"")
  expect_refusal(run(velocity = c(1, 0)), "unsupported", "`velocity`")
  expect_refusal(run(block = 80), "data", "`block`")
  expect_refusal(lagom_test(z ~ 1, table, "intrinsic"), "argument", "cbind")
  expect_refusal(lagom_test(z ~ 1, table), "argument", "`hypothesis`")
  grid <- data.frame(expand.grid(x = 1:12, y = 1:12), z = rnorm(144))
  expect_refusal(lagom_test(z ~ 1, grid, "isotropy", lags = rbind(c(1, 0), c(1, 1))), "argument", "equal")
})

test_that("blocks of a series follow their definitions", {
  set.seed(1)
  z <- c(arima.sim(list(ar = 0.6), 60))
  means <- rowMeans(embed(z, 6))
  expect_equal(c(vcov(lagom_resample(z, mean, block = 6))), mean((means - mean(means))^2) * 6 / 60)
  disjoint <- colMeans(matrix(z, 6))
  expect_equal(c(lagom_resample(z, mean, block = 6, overlap = 0)$replicates), disjoint)
  left <- sapply(1:55, function(k) median(z[-(k + 0:5)]))
  expect_equal(c(vcov(lagom_resample(z, median, "jackknife", 6))), 54^2 / (60 * 6 * 55) * sum((left - mean(left))^2))
  table <- data.frame(day = as.Date("2020-01-01") + 0:59, z = z)
  boot <- lagom_resample(
    table, function(part) c(mean(part$z), length(unique(part$day))), "bootstrap", 6, time = "day", replicates = 1000
  )
  expect_near(boot$se, c(sqrt(mean((means - mean(means))^2) / 10), 0), 0.015)
})

test_that("every method finds the variance of an autoregression's mean", {
  set.seed(2)
  z <- c(arima.sim(list(ar = 0.5), 600))
  exact <- 2 / sqrt(600)
  for (method in c("subsampling", "bootstrap", "jackknife", "autoregressive", "markov")) {
    found <- lagom_resample(z, mean, method, replicates = if (method == "markov") 40)
    expect_near(log(found$se), log(exact), 0.3)
  }
  expect_near(log(lagom_resample(z, mean, block = "auto")$se), log(exact), 0.3)
})

test_that("grids, sites and patterns are resampled in space", {
  set.seed(3)
  grid <- matrix(rnorm(900), 30)
  means <- outer(0:25, 0:25, Vectorize(function(i, j) mean(grid[i + 1:5, j + 1:5])))
  expect_equal(c(vcov(lagom_resample(grid, mean))), mean((means - mean(means))^2) * 25 / 900)
  expect_equal(unname(lagom_resample(grid, dim, "bootstrap", 7, replicates = 10)$se), c(0, 0))
  table <- data.frame(x = c(row(grid)), y = c(col(grid)), z = c(grid))
  expect_equal(lagom_resample(table, function(part) mean(part$z))$se, lagom_resample(grid, mean)$se)
  pines <- package_data("longleaf", "spatstat.data")
  found <- sapply(c(40, 50), function(block) lagom_resample(pines, function(part) mean(part$marks), block = block)$se)
  expect_near(found, c(2.14, 2.30), 0.1)
  pdf(NULL)
  on.exit(dev.off())
  expect_no_error(plot(lagom_resample(grid, range), engine = "base"))
})

test_that("bad resampling is refused", {
  expect_refusal(lagom_resample(sin(1:50), "mean"), "argument", "`statistic`")
  expect_refusal(lagom_resample(sin(1:50), mean, block = 40), "data", "`block`")
  expect_refusal(lagom_resample(sin(1:50), function(z) z[20], block = 5), "data", "only 0 of 46")
  expect_refusal(lagom_resample(sin(1:50), mean, replicates = 50), "unsupported", "`replicates`")
})

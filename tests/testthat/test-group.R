test_that("values become their bin's median", {
  set.seed(1)
  x <- round(rexp(200), 1)
  expect_equal(inla.group(x), ave(x, cut(x, 25), FUN = median))
  bins <- cut(x, unique(quantile(x, c(0, ppoints(19), 1))), include.lowest = TRUE)
  expect_equal(inla.group(x, 20, "quantile"), ave(x, bins, FUN = median))
  expect_identical(inla.group(x, 20, "quantile", idx.only = TRUE), as.numeric(bins))
})

test_that("missing and constant values are kept", {
  expect_identical(inla.group(c(1, NA, 2, 10), 2), c(1.5, NA, 1.5, 10))
  expect_identical(inla.group(c(1, 2, 10), 1), c(2, 2, 2))
  for (method in c("cut", "quantile")) expect_identical(inla.group(c(4, 4), method = method), c(4, 4))
})

test_that("bad arguments are named", {
  expect_argument_error(inla.group(letters), "`x`")
  expect_argument_error(inla.group(1:5, 0), "`n`")
  expect_argument_error(inla.group(1:5, method = "kmeans"), "`method`")
  expect_error(inla.group(c(1, Inf)), "row 2", class = "lagom_error_data")
})

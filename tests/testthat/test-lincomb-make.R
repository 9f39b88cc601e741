test_that("one combination has R-INLA's structure", {
  expected <- list(lc = list(list(x = list(weight = 2)), list(year = list(idx = c(1L, 4L), weight = c(-1, 1)))))
  expect_identical(inla.make.lincomb(x = 2, year = c(-1, 0, NA, 1)), expected)
  expect_identical(inla.make.lincomb(list(x = 2, year = c(-1, 0, NA, 1))), expected)
})

test_that("each row makes a combination", {
  weights <- rbind(c(0, 3), c(1, 2))
  expected <- list(
    lc1 = list(list(x = list(weight = 1)), list(year = list(idx = 2L, weight = 3))),
    lc2 = list(list(x = list(weight = 0)), list(year = list(idx = 1:2, weight = c(1, 2))))
  )
  expect_identical(inla.make.lincombs(x = c(1, NA), year = weights), expected)
  expect_equal(inla.make.lincombs(x = c(1, NA), year = Matrix::Matrix(weights, sparse = TRUE)), expected)
  expect_identical(names(inla.make.lincombs(year = diag(10)))[c(1, 10)], c("lc01", "lc10"))
  expect_named(inla.make.lincombs(x = 1), "lc0000000001")
})

test_that("bad weights are named", {
  expect_argument_error(inla.make.lincomb(1:3), "Name each")
  expect_argument_error(inla.make.lincomb(x = "1"), "`x`")
  expect_argument_error(inla.make.lincombs(x = 1:3, year = diag(2)), "`x` has 3, `year` has 2")
})

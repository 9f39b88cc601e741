test_that("per-row arguments are found where they were written, also through a wrapper's dots", {
  wrapper <- function(...) lagom(..., family = "poisson")
  environment(wrapper) <- asNamespace("lagom")
  counts <- data.frame(y = c(3, 8, 5, 9), expected = c(1, 2, 2, 3))
  doubled <- 2
  other <- list(expected = 2 * counts$expected)
  rate <- function(fit) fit$summary.fitted.values$mean[1]
  expect_equal(rate(wrapper(y ~ 1, data = counts, E = doubled * expected)), 25 / 16, tolerance = 1e-3)
  expect_equal(rate(wrapper(y ~ 1, data = counts, E = other$expected[])), 25 / 16, tolerance = 1e-3)
})

test_that("a graph on an iid term lists its areas", {
  fit <- lagom(y ~ f(area, graph = data.frame(from = 1:3, to = 2:4)), "poisson", data = list(y = c(3, 8), area = 2:3))
  expect_identical(fit$summary.random$area$ID, 1:4)
})

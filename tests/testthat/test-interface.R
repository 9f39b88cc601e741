test_that("nothing in the recorded interface has been removed or changed", {
  recorded <- readLines(test_path("fixtures", "interface.txt"))
  expect_gt(length(recorded), 100)
  broken <- setdiff(recorded, describe_interface())
  expect(!length(broken), c("These no longer hold. If that is meant, run `make interface`.", broken))
})

test_that("a new argument keeps the record true, and any other change breaks it", {
  recorded <- describe_arguments("g", function(x, n = 1, ..., late = TRUE) NULL)
  holds <- function(fun) all(recorded %in% describe_arguments("g", fun))
  expect_true(holds(function(x, n = 1, more = 2, ..., new = 3, late = TRUE) NULL))
  expect_false(holds(function(x, n = 2, ..., late = TRUE) NULL))
  expect_false(holds(function(x, more = 2, n = 1, ..., late = TRUE) NULL))
  expect_false(holds(function(x, n = 1, ...) NULL))
  expect_false(holds(function(x, n = 1, late = TRUE) NULL))
})

test_that("R CMD check gets two threads by default", {
  skip_if_not_installed("processx")
  output <- run_r(quote({
    machine <- lagom:::machine
    machine$cores <- 12L
    Sys.unsetenv(c("_R_CHECK_LIMIT_CORES_", "_R_CHECK_PACKAGE_NAME_"))
    writeLines(inla.getOption("num.threads"))
    Sys.setenv(`_R_CHECK_PACKAGE_NAME_` = "lagom")
    writeLines(inla.getOption("num.threads"))
  }))
  expect_equal(output, c("12:1", "2:1"))
})

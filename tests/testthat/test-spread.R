# A function that travels to a worker without the test's environment.
portable <- function(fun) `environment<-`(fun, asNamespace("lagom"))

test_that("failures and warnings name their task, and finished parts are kept", {
  risky <- function(x) if (x < 0) stop("negative") else if (x == 0) warn("data", "zero") else x
  expect_warning(results <- spread(list(a = 1, b = -1), risky), "\"b\": negative", class = "lagom_warning_task")
  expect_equal(has_failed(results), c(a = FALSE, b = TRUE))
  expect_warning(spread(list(1, 0), risky), "In task 2: zero", class = "lagom_warning_data")
  expect_refusal(spread(list(-1), risky), "task", "Every task failed")
})

test_that("worker processes give the same results, one thread each, and survive a death", {
  skip_if_not_installed("future")
  skip_on_cran()
  fit <- fit_ring(ring_formula(), num.threads = 2)
  run <- function() {
    set.seed(1)
    battery <- lagom_battery(list(dist ~ 1, dist ~ speed), cars)$table
    list(spread(1:3, portable(function(k) stats::rnorm(k))), lagom_cv(fit, "area", folds = 2), battery$waic, runif(1))
  }
  sequential <- run()
  old <- future::plan("multisession", workers = 2)
  on.exit(future::plan(old))
  expect_identical(run(), sequential)
  places <- simplify2array(spread(1:2, portable(function(k) c(Sys.getpid(), thread_count(NULL)))))
  expect_false(Sys.getpid() %in% places[1, ])
  expect_equal(places[2, ], c(1, 1))

  fatal <- portable(function(k) if (k == 2) quit("no") else k)
  expect_warning(results <- spread(1:5, fatal), "task 2: Its worker died", class = "lagom_warning_task")
  expect_equal(results[-2], list(1, 3, 4, 5))
})

# Runs the testthat suite on the installed package and ends with the counts that .ci/run reads.

# The files are shared between two processes, and most tests use one thread.
Sys.setenv(TESTTHAT_PARALLEL = "true", TESTTHAT_CPUS = "2")
results <- as.data.frame(testthat::test_dir(
  "tests/testthat",
  package = "lagom", load_package = "installed", reporter = "check", stop_on_failure = FALSE
))
failed <- results$failed > 0 | results$error
skipped <- results$skipped & !failed
cat(sprintf("testthat: %d passed, %d failed, %d skipped\n", sum(!failed & !skipped), sum(failed), sum(skipped)))
quit(status = as.integer(any(failed)))

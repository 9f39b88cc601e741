skip_if_not_installed("posterior")
source(system.file("bench", "calibration-models.R", package = "lagom"), local = TRUE)

for (model in c("type4", "bym2", "binary", "gaussian")) {
  for (sampler in if (model == "gaussian") "auto" else c("block", "nuts")) {
    test_that(paste("the", sampler, "sampler is calibrated for the", model, "model"), {
      skip_on_cran()
      set.seed(11)
      ranks <- t(replicate(80L, calibration_ranks(calibration_models[[model]], sampler)))
      expect_gt(min(calibration_p_values(ranks)), 0.001)
    })
  }
}

test_that("calibration fails when the fitted prior is not the simulated one", {
  skip_on_cran()
  set.seed(12)
  mismatched <- function() {
    simulated <- calibration_models$binary()
    environment(simulated$call[[1L]])$prior <- list(prec = sd_prior(1.5))
    simulated
  }
  expect_lt(min(calibration_p_values(t(replicate(80L, calibration_ranks(mismatched, "nuts"))))), 0.001)
})

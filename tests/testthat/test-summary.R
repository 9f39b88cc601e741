fit <- fit_panel(control.compute = list(dic = TRUE, waic = TRUE, cpo = TRUE))
sampled <- readRDS(test_path("fixtures", "fit-1-mcmc.rds"))

printed <- function(x, ...) testthat::capture_output_lines(print(summary(x), ...), width = 80)

numbers_after <- function(lines, label) {
  scan(text = substring(lines[startsWith(lines, label)][1], nchar(label) + 1L), quiet = TRUE)
}

test_that("a summary fits 80 columns, whatever its labels and quantiles", {
  long <- stats::setNames(cars, c(strrep("speed ", 10), "dist"))
  crowded <- lagom(dist ~ ., data = long, quantiles = 1:9 / 10)
  for (one in list(fit, sampled, crowded)) expect_lte(max(nchar(printed(one))), 80)
  expect_match(printed(crowded), "90%", all = FALSE)
})

test_that("the printed numbers are the fit's", {
  lines <- printed(fit)
  expect_equal(numbers_after(lines, "(Intercept)"), unname(unlist(fit$summary.fixed[1:6])), tolerance = 0.005)
  expect_equal(numbers_after(lines, "Precision for year"), unname(unlist(fit$summary.hyperpar[2, ])), tolerance = 0.02)
  expect_match(lines, sprintf("WAIC: %.2f", fit$waic$waic), all = FALSE)
  expect_match(lines, "area:year +st IV +36", all = FALSE)
  expect_equal(summary(fit)$sd$`0.025quant`, fit$summary.hyperpar$`0.975quant`^-0.5, tolerance = 0.01)
  expect_equal(estimate_text(c(mean = 2e4, sd = 2e4, low = 3.14), 3L), c("20000", "20000", "3.1"))
  expect_equal(estimate_text(c(mean = -1e-9, sd = 2e-10), 3L), c("-1.00e-09", "2.00e-10"))
})

test_that("an MCMC fit shows how its chains mixed", {
  lines <- printed(sampled)
  expect_match(lines[1], "MCMC: 2 x ")
  mixing <- c(sampled$diagnostics$rhat[["(Intercept)"]], sampled$diagnostics$ess.bulk[["(Intercept)"]])
  expect_equal(utils::tail(numbers_after(lines, "(Intercept)"), 2), round(mixing, c(2, 0)))
})

test_that("models without fixed effects, hyperparameters or quantiles print", {
  expect_match(printed(lagom(dist ~ -1 + f(speed), data = cars, quantiles = NULL)), "Precision for speed", all = FALSE)
  expect_match(printed(lagom(dist ~ 1, "poisson", data = cars)), "(Intercept)", fixed = TRUE, all = FALSE)
  fit$diagnostics$converged <- FALSE
  expect_match(printed(fit), "did not converge", all = FALSE)
})

test_that("a knitted summary is Markdown in which names stay text", {
  skip_if_not_installed("knitr")
  odd <- lagom(dist ~ f(`a|b_*`), data = stats::setNames(cars, c("a|b_*", "dist")))
  text <- knitr::knit(text = c("```{r, echo = FALSE}", "summary(odd)", "```"), quiet = TRUE)
  expect_match(text, "| Fixed effects | mean | sd | 2.5% |", fixed = TRUE)
  expect_match(text, "| Precision for a\\|b\\_\\* |", fixed = TRUE)
})

# A search for the mode that would take minutes.
long_fit <- quote({
  side <- 40L
  cells <- matrix(seq_len(side^2), side)
  edges <- data.frame(from = c(cells[-1, ], cells[, -1]), to = c(cells[-side, ], cells[, -side]))
  counts <- expand.grid(area = seq_len(side^2), year = 1:20)
  counts$y <- stats::rpois(nrow(counts), 5)
  fit_long <- function(...) {
    lagom(
      y ~ f(area, model = "bym2") + f(year, model = "rw1") + st(area, year, type = "IV"), "poisson",
      data = counts, graph = edges, num.threads = 1, control.inla = list(int.strategy = "grid", dz = 0.5), ...
    )
  }
})

# Reads the output of a process until a line matches.
wait_for <- function(process, pattern, seconds = 60) {
  deadline <- Sys.time() + seconds
  lines <- character()
  while (!any(grepl(pattern, lines))) {
    if (Sys.time() > deadline || !process$is_incomplete_output()) stop("No \"", pattern, "\" in: ", toString(lines))
    process$poll_io(100)
    lines <- c(lines, process$read_output_lines())
  }
  lines
}

test_that("a long fit reports progress, stops on an interrupt and leaves R usable", {
  skip_if_not_installed("processx")
  skip_on_os("windows")
  process <- start_r(bquote({
    .(long_fit)
    outcome <- tryCatch(fit_long(verbose = TRUE), interrupt = function(e) "interrupted")
    message("outcome: ", outcome[1L])
    message("slope: ", round(lagom(dist ~ speed, data = cars)$summary.fixed$mean[2], 1))
  }))
  on.exit(process$kill())
  expect_match(wait_for(process, "^lagom"), "^lagom \\[[0-9]+ s\\] [a-z]+", all = FALSE)
  process$interrupt()
  expect_equal(utils::tail(wait_for(process, "^slope", seconds = 20), 2), c("outcome: interrupted", "slope: 3.9"))
})

test_that("a quick fit is silent, and a timeout is an error", {
  expect_silent(fit_panel())
  eval(long_fit)
  old <- inla.setOption(inla.timeout = 0.1)
  on.exit(do.call(inla.setOption, old))
  expect_error(fit_long(), "inla.timeout", class = "lagom_error_limit")
})

test_that("forked children can fit after their parent has", {
  skip_if_not_installed("processx")
  skip_on_os("windows")
  output <- run_r(quote({
    fit <- function(k) lagom(dist ~ f(speed, model = "rw2"), data = cars, num.threads = 2)$summary.hyperpar
    parent <- fit(0)
    children <- parallel::mclapply(1:2, fit, mc.cores = 2)
    writeLines(format(identical(c(children, list(fit(0))), rep(list(parent), 3))))
  }))
  expect_equal(output, "TRUE")
})

# Runs `code` in a new R process that can load only lagom and its imports, and returns its value.
without_suggests <- function(code) {
  fields <- utils::packageDescription("lagom", fields = c("Imports", "Suggests"))
  packages <- lapply(strsplit(unlist(fields), ","), function(entries) trimws(sub("\\(.*", "", entries)))
  path <- tempfile()
  run_r(bquote({ # nolint: object_usage_linter.
    for (name in .(packages$Imports)) loadNamespace(name)
    # .libPaths() would keep R's own library, which can hold suggested packages too.
    assign(".lib.loc", tempdir(), environment(.libPaths))
    hidden <- setdiff(.(packages$Suggests), "parallel")
    stopifnot(!vapply(hidden, requireNamespace, NA, quietly = TRUE))
    inla.setOption(num.threads = 1)
    grDevices::pdf(NULL)
    saveRDS(.(code), .(path))
  }))
  readRDS(path)
}

test_that("fits, summaries, predictions and base plots need no suggested package", {
  skip_if_not_installed("processx")
  ahead <- data.frame(area = "01", year = 2007, expected = 50)
  path <- tempfile()
  saveRDS(list(counts = panel_counts(), graph = panel_graph(), ahead = ahead), path)
  work <- bquote({
    given <- readRDS(.(path))
    wide <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))
    set.seed(1)
    fit <- lagom(
      deaths ~ f(area, model = "car", hyper = wide) + f(year, model = "rw1", hyper = wide), "poisson",
      E = expected, data = given$counts, graph = given$graph, control.compute = list(waic = TRUE)
    )
    chains <- suppressWarnings(update(fit, method = "mcmc", control.mcmc = list(chains = 2, iter = 100, warmup = 100)))
    list(
      # The first line holds the running time.
      printed = lapply(list(fit, chains), function(x) utils::capture.output(summary(x), lagom_check(x))[-1L]),
      fixed = fit$summary.fixed, predicted = predict(fit, given$ahead), residuals = residuals(fit)
    )
  })
  bare <- without_suggests(bquote(list(
    values = .(work),
    drawn = c(lapply(c("overview", "trend", "prior", "predictive"), plot, x = fit), list(plot(chains, "trace")))
  )))
  expect_equal(bare$values, eval(work))
  for (drawn in bare$drawn) expect_s3_class(drawn, "data.frame")
})

test_that("what needs a suggested package names it", {
  skip_if_not_installed("processx")
  messages <- without_suggests(quote({
    counts <- data.frame(y = c(3, 5, 9), area = 1:3)
    graph <- lagom_graph(data.frame(from = 1:2, to = 2:3))
    fit <- suppressWarnings(lagom(y ~ f(area, model = "bym2"), "poisson", data = counts, graph = graph))
    polygons <- structure(data.frame(area = 1:3), class = c("sf", "data.frame"))
    calls <- alist(
      ggplot2 = plot(fit, engine = "ggplot2"), sf = plot(fit, "risk", map = polygons), sf = lagom_graph(polygons),
      sf = plot(graph, polygons)
    )
    lapply(calls, function(call) tryCatch(eval(call), lagom_error_package = conditionMessage))
  }))
  for (k in seq_along(messages)) expect_match(messages[[k]], paste("needs the", names(messages)[k], "package"))
})

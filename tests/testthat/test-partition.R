# A 3 x 6 lattice over four periods, in shuffled rows. Columns 1 to 3 are the west.
lattice_counts <- function() {
  d <- count_panel(18L, 4L)
  d$side <- ifelse(d$area <= 9L, "west", "east")
  d[sample(nrow(d)), ]
}

lattice_graph <- unname(lattice_map(3, 6))

lattice_formula <- y ~ f(area, model = "car") + f(time, model = "rw1") + st(area, time, type = "IV")

all_criteria <- list(dic = TRUE, waic = TRUE, cpo = TRUE)

fit_parts <- function(data = lattice_counts(), regions = "side", graph = lattice_graph, formula = lattice_formula,
                      ...) {
  lagom_partition(formula, data, family = "poisson", E = data$expected, graph = graph, regions = regions, ...)
}

test_that("each row has the results of its own region, fitted by hand with its border", {
  d <- lattice_counts()
  parts <- lagom_partition(
    lattice_formula, d,
    family = "poisson", E = expected, graph = lattice_graph, regions = "side"
  )
  dic <- waic <- 0
  for (side in c("west", "east")) {
    areas <- if (side == "west") 1:12 else 7:18
    rows <- transform(d[d$area %in% areas, ], area = match(area, areas))
    fit <- lagom(
      lattice_formula, "poisson",
      data = rows, E = expected, graph = lattice_graph[areas, areas], control.compute = all_criteria
    )
    own <- rows$side == side
    at <- d$side == side
    for (field in c("summary.fitted.values", "summary.linear.predictor")) {
      expect_equal(parts[[field]][at, ], fit[[field]][own, ], ignore_attr = "row.names")
    }
    expect_equal(parts$cpo$cpo[at], fit$cpo$cpo[own])
    expect_equal(lagom_exceedance(parts, 1.3)[at], lagom_exceedance(fit, 1.3)[own])
    expect_equal(parts$summary.hyperpar$mean[parts$summary.hyperpar$region == side], fit$summary.hyperpar$mean)
    dic <- dic + sum(fit$dic$local.dic[own])
    waic <- waic + sum(fit$waic$local.waic[own])
  }
  expect_equal(c(parts$dic$dic, parts$waic$waic), c(dic, waic))
  expect_equal(parts$parts[1:4], data.frame(region = c("east", "west"), areas = 9L, border = 3L, rows = 48L))
  expect_output(print(parts), "72 rows in 2 regions")
  expect_output(print(summary(parts)), "Precision for area:time")
})

test_that("a border that covers the map gives the single fit", {
  d <- lattice_counts()
  d$y[3] <- NA
  fit <- lagom(
    lattice_formula, "poisson",
    data = d, E = expected, graph = lattice_graph, control.compute = all_criteria
  )
  parts <- fit_parts(d, regions = 3, border = 10)
  for (field in c("summary.fitted.values", "dic", "waic", "cpo")) {
    expect_equal(parts[[field]][names(fit[[field]])], fit[[field]])
  }
})

test_that("a part holds only its own rows, columns and graph, whatever form they came in", {
  d <- transform(lattice_counts(), area = factor(letters[area]), unused = 1)
  named <- lagom_graph(lattice_graph, names = letters[1:18])
  x <- sin(d$cell)
  formula <- y ~ x + f(area, model = "car", graph = named) + st(area, time, type = "I")
  part <- fit_parts(d, graph = NULL, formula = formula, border = 0, keep = TRUE)$fits$west
  expect_equal(part$summary.random$area$ID, letters[1:9])
  expect_setequal(names(part$.args$data), c("y", "x", "area", "time"))
  expect_equal(part$.args$data$x, x[d$side == "west"])
  expect_length(ls(environment(part$.args$formula)), 0L)
})

test_that("automatic regions are equal and compact", {
  graph <- lagom_graph(unname(lattice_map(6, 24)))
  region <- cut_graph(graph, 4L)
  expect_equal(tabulate(region), rep(36L, 4L))
  links <- graph_links(graph)
  expect_lte(sum(region[links$from] != region[links$to]) / 2, 2 * 18)
  expect_equal(sort(cut_graph(lagom_graph(broken_map), 8L)), 1:8)
})

test_that("cutting makes no new islands, and true islands are fitted", {
  chain <- lagom_graph(data.frame(from = 1:9, to = 2:10), n = 11)
  part <- bordered_region(chain, c(1L, 2L, 5L, 9L, 11L), 0L)
  expect_equal(part$graph$nbs, list(2L, c(1L, 3L), c(2L, 4L), 3L, integer()))
  expect_equal(bordered_region(chain, 5L, 0L)$areas, 4:6)

  d <- count_panel(8L, 4L)
  parts <- fit_parts(d, c(1, 2, 2, 1, 3, 3, 1, 4)[d$area], broken_map, border = 0)
  # Areas 1 and 4 are linked, and area 7 gets its neighbour. The island is fitted beside region 2.
  by_hand <- list(
    list(areas = c(1, 4, 6, 7), own = c(1, 4, 7), edges = data.frame(from = c(1, 3), to = c(2, 4))),
    list(areas = c(2, 3, 8), own = 8, edges = data.frame(from = 1, to = 2))
  )
  for (part in by_hand) {
    rows <- transform(d[d$area %in% part$areas, ], own = area %in% part$own, area = match(area, part$areas))
    graph <- lagom_graph(part$edges, n = length(part$areas))
    fit <- lagom(lattice_formula, "poisson", data = rows, E = expected, graph = graph)
    expect_equal(parts$summary.fitted.values$mean[d$area %in% part$own], fit$summary.fitted.values$mean[rows$own])
  }
  expect_false(anyNA(fit_parts(d, 2, broken_map, border = 0)$summary.fitted.values))
  unobserved <- fit_parts(subset(lattice_counts(), area != 5L), border = 0)
  expect_equal(unobserved$parts$areas, c(9L, 9L))
})

test_that("a failed part leaves its rows and the totals missing", {
  d <- lattice_counts()
  whole <- fit_parts(d, border = 0)
  west <- d$side == "west"
  d$y[!west] <- NA
  expect_warning(parts <- fit_parts(d, border = 0), "region \"east\"", class = "lagom_warning_task")
  expect_equal(parts$summary.fitted.values$mean, ifelse(west, whole$summary.fitted.values$mean, NA))
  expect_equal(is.na(lagom_exceedance(parts)), !west)
  expect_equal(parts$dic$dic, NA_real_)
  expect_output(print(summary(parts)), "Failed, east")
})

test_that("what cannot be cut is refused", {
  d <- lattice_counts()
  expect_refusal(fit_parts(regions = "time"), "data", "several regions")
  expect_refusal(fit_parts(regions = "province"), "argument", "not a column")
  expect_refusal(fit_parts(regions = 19), "argument", "at most the 18")
  expect_refusal(fit_parts(d, replace(d$side, 4, NA)), "data", "row 4")
  expect_refusal(fit_parts(border = -1), "argument", "`border`")
  expect_refusal(fit_parts(formula = y ~ f(time)), "argument", "term on a map")
  expect_refusal(fit_parts(formula = y ~ f(area, model = "car", n = 18)), "unsupported", "`n`")
  expect_refusal(fit_parts(lincomb = inla.make.lincomb("(Intercept)" = 1)), "unsupported", "lincomb")
  expect_refusal(fit_parts(famly = "poisson"), "unsupported", "famly")
  two_maps <- y ~ f(area, model = "car") + st(area, time, type = "III", graph = 1 - diag(18))
  expect_refusal(fit_parts(formula = two_maps), "unsupported", "same graph")
})

test_that("maps show the merged rows", {
  skip_if_not_installed("sf")
  d <- panel_counts()
  parts <- lagom_partition(
    deaths ~ f(area, model = "car") + f(year, model = "rw1"), d,
    family = "poisson", E = expected, graph = panel_map(), regions = 2
  )
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  at <- function(map) match(paste(d$area, d$year), paste(map$area, map$panel))
  risk <- plot(parts, engine = "base")
  expect_equal(risk$value[at(risk)], parts$summary.fitted.values$mean)
  high <- plot(parts, "exceedance", threshold = 1.1, engine = "base")
  expect_equal(high$value[at(high)], lagom_exceedance(parts, 1.1))
})

test_that("workers give the same parts and simulations, and a dead one loses only its part", {
  skip_if_not_installed("future")
  skip_on_cran()
  d <- lattice_counts()
  fit <- lagom(y ~ f(area), "poisson", data = d, E = expected)
  run <- function() {
    set.seed(1)
    sampled <- suppressWarnings(fit_parts(d, method = "mcmc", control.mcmc = list(chains = 2, iter = 50, warmup = 50)))
    fields <- c("summary.fitted.values", "summary.hyperpar", "dic", "waic", "cpo")
    list(fit_parts(d)[fields], sampled[fields], lagom_simulation(fit, 3))
  }
  sequential <- run()
  old <- future::plan("multisession", workers = 2)
  on.exit(future::plan(old))
  expect_identical(run(), sequential)

  fatal <- function(area) if (min(area) > 1L) quit("no") else area
  expect_warning(
    parts <- fit_parts(d, formula = y ~ fatal(area) + f(area, model = "car")),
    "region \"east\": Its worker died",
    class = "lagom_warning_task"
  )
  expect_equal(is.na(parts$summary.fitted.values$mean), d$side == "east")
})

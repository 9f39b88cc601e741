counts <- panel_counts()
clean <- fit_panel()
risks <- clean$summary.fitted.values$mean

test_that("tibbles, data.tables and lists give the data frame's result", {
  expect_equal(panel_risks(as.list(counts)), risks)
  skip_if_not_installed("tibble")
  expect_equal(panel_risks(tibble::as_tibble(counts)), risks)
  skip_if_not_installed("data.table")
  table <- data.table::as.data.table(counts)
  table$year <- data.table::as.IDate(paste0(counts$year, "-07-01"))
  expect_equal(panel_risks(table), risks, tolerance = 1e-5)
})

test_that("a long sf panel supplies its own graph", {
  skip_if_not_installed("sf")
  long <- merge(panel_map(), counts)[36:1, ]
  rows <- match(paste(long$area, long$year), paste(counts$area, counts$year))
  expect_equal(panel_risks(long, NULL), panel_risks(graph = panel_map())[rows], tolerance = 1e-5)
  expect_equal(panel_risks(long), risks[rows], tolerance = 1e-5)
})

test_that("the order of the rows changes nothing", {
  rows <- order(sin(1:36))
  shuffled <- fit_panel(counts[rows, ])
  expect_equal(shuffled$summary.fitted.values$mean, risks[rows], tolerance = 1e-5)
  expect_equal(shuffled$summary.random, clean$summary.random, tolerance = 1e-4)
})

test_that("missing cells, areas and periods are the same as rows without a count", {
  gone <- counts$year == 2003 | counts$area == "11" | seq_len(36) == 2
  padded <- fit_panel(within(counts, deaths[gone] <- NA))
  expect_equal(fit_panel(counts[!gone, ])$summary.random, padded$summary.random, tolerance = 1e-3)
  expect_equal(padded$summary.random$year$ID, 2001:2006)
})

test_that("several rows in a cell add up", {
  first <- within(counts, {
    deaths <- deaths %/% 3
    expected <- expected / 4
  })
  second <- counts
  second[c("deaths", "expected")] <- counts[c("deaths", "expected")] - first[c("deaths", "expected")]
  expect_equal(panel_risks(rbind(first, second)), rep(risks, 2), tolerance = 1e-3)
})

test_that("codes, accents and unused levels match the graph's names", {
  expect_equal(clean$summary.random$area$ID, panel_areas)
  expect_equal(panel_risks(within(counts, area <- factor(area, c("99", rev(panel_areas))))), risks)
  names <- c("\u00c1lava", "Le\u00f3n", "A Coru\u00f1a", "C\u00e1diz", "Ja\u00e9n", "Lugo")
  latin <- iconv(names, "UTF-8", "latin1")
  unmarked <- `Encoding<-`(latin, "unknown")
  for (given in list(names, latin, unmarked, factor(unmarked, unmarked))) {
    fit <- fit_panel(within(counts, area <- rep(given, 6)), panel_graph(names))
    expect_equal(fit$summary.fitted.values$mean, risks)
    expect_identical(fit$summary.random$area$ID, names)
    free <- lagom(deaths ~ f(area) + st(area, year, type = "I"), "poisson", data = fit$.args$data)
    expect_setequal(free$summary.random$area$ID, names)
  }
  expect_equal(panel_risks(within(counts, area <- rep(names, 6)), panel_graph(unmarked)), risks)
})

test_that("f() and st() say how areas differ from the graph's", {
  for (formula in list(deaths ~ f(area, model = "car"), deaths ~ st(area, year, type = "IV"))) {
    fit <- function(areas, names) lagom(formula, "poisson", data = replace(counts, "area", areas), graph = names)
    expect_graph_error(fit(as.integer(counts$area), panel_graph()), "only in leading zeros")
    expect_graph_error(fit(letters[1:6], panel_graph(LETTERS[1:6])), "only in case")
    expect_graph_error(fit(paste(counts$area, ""), panel_graph()), "only in spaces")
    expect_graph_error(fit(sub("12", "12a", counts$area), panel_graph()), "nearest: \"12\"")
  }
})

test_that("time gives the same fit in every form", {
  step <- counts$year - 2000L
  forms <- list(
    as.Date("2020-02-26") + step, as.Date("2020-02-26") + 7 * step, as.Date(paste0("2020-0", step, "-01")),
    ordered(month.abb[step], month.abb[1:6]), as.character(step + 7), factor(as.character(step + 7)),
    paste("week", step + 7)
  )
  for (time in forms) expect_equal(panel_risks(replace(counts, "year", list(time))), risks, tolerance = 1e-5)
  weekly <- replace(counts, "year", forms[2])[step != 3, ]
  fit <- lagom(deaths ~ f(year, model = "ar1"), "poisson", E = expected, data = weekly)
  expect_equal(fit$summary.random$year$ID, unique(forms[[2]]))
})

test_that("numbers that were read as text are an error that shows the culprit", {
  for (odd in c("1,5", "<5", "1 200", "1\u00a0200", "1,200.5", "12%", "\u22645", "n/a", "")) {
    for (as_given in list(identity, factor)) {
      data <- replace(counts, "x", list(as_given(replace(as.character(1:36), 4, odd))))
      message <- paste0("`x` looks numeric but was read as text, because of \"", odd, "\" (row 4)")
      formulas <- c(x ~ 1, deaths ~ x, deaths ~ log(x), deaths ~ f(x, model = "rw1"), deaths ~ f(area, x))
      for (formula in c(formulas, deaths ~ offset(log(x)), deaths ~ st(area, x, type = "I"))) {
        expect_error(lagom(formula, "poisson", data = data), message, fixed = TRUE, class = "lagom_error_data")
      }
      expect_error(lagom(deaths ~ 1, "poisson", E = x, data = data), "read as text", class = "lagom_error_data")
    }
  }
  expect_error(lagom(deaths ~ area, "poisson", data = counts), "write factor(area)", fixed = TRUE)
})

test_that("categories that look like numbers are allowed", {
  counts$age <- factor(rep(c("<5", "5", ">5"), 12))
  counts$band <- rep(c("0-4", "5-9"), 18)
  expect_length(lagom(deaths ~ age + band, "poisson", data = counts)$names.fixed, 4)
  expect_length(lagom(deaths ~ factor(area), "poisson", data = counts)$names.fixed, 6)
})

test_that("any column name stays text in labels and messages", {
  for (stem in c("my ", "100%s%n ", "{x} {} ", "\"a\" 'b' ", "a\\1 $")) {
    names <- paste0(stem, names(counts))
    data <- stats::setNames(counts, names)
    symbols <- stats::setNames(lapply(names, as.name), c("a", "t", "e", "y"))
    formula <- eval(bquote(.(symbols$y) ~ f(.(symbols$a), model = "car") + st(.(symbols$a), .(symbols$t), type = "II")))
    fit <- function(data) lagom(formula, "poisson", data = data, graph = panel_graph())
    terms <- c(names[1], paste0(names[1], ":", names[2]))
    expect_named(fit(data)$summary.random, terms)
    expect_equal(rownames(fit(data)$summary.hyperpar), paste("Precision for", terms))
    expect_output(print(summary(fit(data))), paste("Precision for", terms[2]), fixed = TRUE)
    for (k in c(1, 2, 4)) expect_error(fit(replace(data, k, "?x")), names[k], fixed = TRUE, class = "lagom_error")
    expect_error(fit(replace(data, 2, 1)), paste0("st(", names[1], ", ", names[2], ")"), fixed = TRUE)
    covariate <- eval(bquote(.(symbols$y) ~ .(symbols$e)))
    expect_error(lagom(covariate, data = replace(data, 3, NA_real_)), names[3], fixed = TRUE)
  }
})

test_that("input beyond a limit is refused before it is built", {
  expect_error(fit_panel(graph = "3000000\n1 0\n"), "limit is 2000000", class = "lagom_error_limit")
  deep <- paste0("expression: return(", strrep("(", 100), "x", strrep(")", 100), ")")
  expect_error(lagom(deaths ~ f(area, prior = deep), data = counts), "64", class = "lagom_error")
  expect_error(lagom(deaths ~ f(year, n = 2e7), data = counts), class = "lagom_error_limit")
  wide <- data.frame(y = 1, a = 1:8000, t = 1:8000)
  expect_error(lagom(y ~ st(a, t, type = "I"), data = wide), class = "lagom_error_limit")
  old <- inla.setOption(memory.limit = 1e-6)
  on.exit(do.call(inla.setOption, old))
  expect_error(fit_panel(), "memory.limit", class = "lagom_error_limit")
})

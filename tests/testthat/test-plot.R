counts <- panel_counts()
fit <- fit_panel()
future <- expand.grid(area = panel_areas, year = 2007:2009, expected = 50, stringsAsFactors = FALSE)

# Draws on no device, and returns what was drawn.
drawn <- function(..., engine = "base") {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  set.seed(1)
  plot(..., engine = engine)
}

marks_of <- function(data, panel, kind, series = data$series) {
  data[data$panel == panel & data$kind == kind & data$series %in% series, ]
}

mapped <- function(data, rows) data$value[match(paste(rows$area, rows$year), paste(data$area, data$panel))]

test_that("the overview shows each parameter and term, with precisions as standard deviations", {
  data <- drawn(fit)
  terms <- c("area", "year", "area:year")
  effects <- c("area, ranked", "year", "area:year, ranked")
  expect_equal(levels(data$panel), c("(Intercept)", paste("SD for", terms), effects))
  expect_equal(marks_of(data, "year", "line")$y, fit$summary.random$year$mean)
  curve <- marks_of(data, "SD for area", "line")
  expect_equal(sum(-diff(curve$x) * (curve$y[-1] + curve$y[-200]) / 2), 0.998, tolerance = 0.005)
  expect_equal(levels(drawn(fit, which = "fixed")$panel), "(Intercept)")
  expect_equal(nlevels(drawn(lagom(deaths ~ factor(year) * factor(area), "poisson", data = counts))$panel), 1)
})

test_that("priors are drawn at their true height, or marked as rescaled", {
  data <- drawn(fit, "prior")
  prior <- marks_of(data, "SD for area", "line", "Prior")
  expect_gt(nrow(prior), 50)
  expect_equal(prior$y, dexp(prior$x, -log(0.01)), tolerance = 1e-6)
  expect_equal(diff(range(marks_of(data, "(Intercept)", "line", "Prior, rescaled")$y)), 0)
  data <- drawn(lagom(dist ~ speed, data = cars, control.fixed = list(mean = 3, prec = 4)), "prior", which = "fixed")
  prior <- marks_of(data, "speed", "line", "Prior")
  expect_equal(prior$y, dnorm(prior$x, 3, 0.5), tolerance = 1e-6)
})

test_that("maps put each row's value on its own polygon, on a scale centred on 1", {
  skip_if_not_installed("sf")
  map <- panel_map()[c(4, 6, 1, 3, 2, 5), ]
  figure <- risk_figure(fit, map)
  expect_equal(mapped(figure$data, counts), fit$summary.fitted.values$mean)
  expect_equal(figure$polygons[figure$data$polygon[1:6]], sf::st_geometry(map)[match(figure$data$area[1:6], map$area)])
  expect_equal(figure$colours[["0.91 to 1.1"]], "#F7F7F7")
  expect_equal(mapped(drawn(fit, "exceedance", map = map, threshold = 1.1), counts), lagom_exceedance(fit, 1.1))
  expect_equal(levels(drawn(fit, "risk", map = map, periods = c(2005, 2002))$panel), c("2005", "2002"))
  names(map)[1] <- "code"
  expect_equal(mapped(drawn(fit, "risk", map = map), counts), fit$summary.fitted.values$mean)
})

test_that("maps find the polygons of the graph, of a term or of the data", {
  skip_if_not_installed("sf")
  map <- panel_map()
  numbered <- within(counts, area <- match(area, panel_areas))
  fits <- list(
    fit_panel(graph = map), fit_panel(merge(map, counts), NULL), fit_panel(numbered, sf::st_geometry(map)),
    lagom(deaths ~ f(area, model = "car", graph = map) + f(year, model = "rw1"), "poisson", data = counts)
  )
  for (one in fits) expect_equal(mapped(drawn(one, "risk"), one$.args$data), one$summary.fitted.values$mean)
})

test_that("maps show predictions, pool rows and leave gaps empty", {
  skip_if_not_installed("sf")
  map <- panel_map()
  predicted <- predict(fit, future, type = "response")
  expect_equal(mapped(drawn(fit, "risk", map = map, newdata = future), future), predicted$mean)
  doubled <- drawn(fit, "risk", map = map, newdata = future, values = 2 * predicted)
  expect_equal(mapped(doubled, future), 2 * predicted$mean)
  expect_equal(sum(is.na(drawn(fit, "exceedance", map = map, newdata = future[-1, ])$value)), 1)
  pooled <- drawn(fit, "risk", map = map, time = FALSE)
  expect_equal(pooled$value[pooled$area == "01"], mean(fit$summary.fitted.values$mean[counts$area == "01"]))
  pooled <- drawn(fit, "exceedance", map = map, time = FALSE)
  expect_equal(pooled$value[match(c("01", "12"), pooled$area)], 0:1)
})

test_that("trends weigh the areas, and join a forecast to the last period with data", {
  data <- drawn(fit, "trend", newdata = future)
  overall <- rowsum(fit$summary.fitted.values$mean * counts$expected, counts$year)[, 1] / 360
  expect_equal(marks_of(data, "", "line", "Fitted")$y, unname(overall), tolerance = 0.01)
  band <- marks_of(data, "", "band", "Forecast")
  expect_equal(band$x, 2006:2009)
  expect_true(all(diff(band$upper - band$lower) > 0))
  band <- marks_of(drawn(fit, "trend", areas = c("12", "02")), "02", "band")
  expect_equal(band$upper, fit$summary.fitted.values$`0.975quant`[counts$area == "02"], tolerance = 0.03)
  for (time in list(as.Date("2020-01-06") + 7 * 0:5, ordered(month.abb[1:6], month.abb[1:6]))) {
    data <- drawn(fit_panel(replace(counts, "year", list(rep(time, each = 6)))), "trend", draws = 50)
    expect_equal(marks_of(data, "", "line")$x, as.double(time))
  }
})

test_that("a predictive check exposes overdispersion", {
  data <- drawn(lagom(deaths ~ 1, "poisson", data = counts), "predictive", draws = 50)
  expect_equal(marks_of(data, "Standard deviation", "rule")$x, sd(counts$deaths))
  expect_lt(max(marks_of(data, "Standard deviation", "bar")$x), sd(counts$deaths) / 2)
  expect_equal(sum(marks_of(data, "Mean", "bar")$upper), 50)
})

test_that("traces show each chain", {
  sampled <- readRDS(test_path("fixtures", "fit-1-mcmc.rds"))
  draws <- parameter_draws(sampled)
  data <- drawn(sampled, "trace")
  expect_equal(marks_of(data, "(Intercept)", "line", "Chain 2")$y, unname(draws[, 2, "(Intercept)"]))
  expect_equal(marks_of(data, "SD for year", "line", "Chain 1")$y, unname(draws[, 1, "Precision for year"])^-0.5)
  expect_argument_error(drawn(fit, "trace"), "Only an MCMC fit")
})

test_that("ggplot2 draws what base graphics draw", {
  skip_if_not_installed("ggplot2", "3.4.0")
  skip_if_not_installed("sf")
  options <- list(
    overview = list(which = "random"), prior = list(which = "fixed"), predictive = list(draws = 20),
    risk = list(map = panel_map(), newdata = future[2:8, ]), trend = list(areas = "01", newdata = future, draws = 20)
  )
  for (type in names(options)) {
    draw <- function(engine) do.call(drawn, c(list(fit, type, engine = engine), options[[type]]))
    expect_silent(picture <- draw("ggplot2"))
    expect_s3_class(picture, "ggplot")
    expect_equal(as.data.frame(picture$data)[names(draw("base"))], draw("base"))
  }
})

test_that("base graphics leave the device's settings as they were", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  before <- graphics::par(no.readonly = TRUE)
  plot(fit, "prior", engine = "base")
  expect_equal(graphics::par(no.readonly = TRUE), before)
})

test_that("an option is used or refused", {
  expect_error(drawn(fit, threshold = 2), "no option `threshold`", class = "lagom_error_unsupported")
  expect_error(drawn(fit, "trend", "01"), "unnamed", class = "lagom_error_unsupported")
  expect_argument_error(drawn(fit, "pie"), "`type` must be one of")
  expect_argument_error(drawn(fit, engine = "lattice"), "`engine` must be one of")
  expect_argument_error(drawn(lagom(dist ~ speed, data = cars), "trend"), "no term in time")
  expect_error(drawn(fit, "trend", areas = "1"), "leading zeros", class = "lagom_error")
  skip_if_not_installed("sf")
  expect_argument_error(drawn(fit, "risk"), "without polygons")
  expect_argument_error(drawn(fit, "risk", map = panel_map(), periods = 2010), "no rows for the periods 2010")
  expect_argument_error(drawn(fit, "risk", map = panel_map(), values = 1:3), "must be 36 numbers")
  expect_graph_error(drawn(fit, "risk", map = panel_map()[-1, ]), "not on the map: \"01\"")
})

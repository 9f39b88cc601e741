d <- transform(count_panel(), x = cos(cell))
flat <- list(prec = 0)

counts <- function(formula, data = d, graph = connected_map, ...) {
  lagom(formula, "poisson", data = data, graph = graph, ...)
}

test_that("bad data are refused with their cause", {
  expect_refusal(counts(replace(y, 3, -1) ~ 1), "data", "negative.*row 3")
  expect_refusal(counts(replace(y, 3, 1.5) ~ 1), "data", "whole number.*row 3")
  expect_refusal(counts(y ~ 1, E = replace(d$expected, 2, 0)), "data", "`E` must be positive.*row 2")
  expect_refusal(lagom(y ~ 1, "binomial", data = d), "data", "at most `Ntrials`")
  expect_refusal(counts(y ~ I(x * 1e200)), "data", "Rescale")
  expect_refusal(counts(y ~ f(time, model = "rw1"), d[1, ]), "data", "at least 2")
  expect_refusal(counts(y ~ f(area, model = "car"), transform(d, area = area + 1)), "graph", "7")
  expect_refusal(counts(y ~ f(area, model = "car"), graph = replace(connected_map, 2, 0)), "graph", "symmetric")
  d$`%s%n` <- d$area
  expect_refusal(counts(y ~ f(`%s%n`, diagonal = -1), d), "argument", "%s%n")
})

test_that("no option is ignored", {
  expect_refusal(lagom(y ~ 1, "poison", data = d), "unsupported", "nearest is \"poisson\"")
  expect_refusal(counts(y ~ f(area, model = "bessag")), "unsupported", "nearest is \"besag\"")
  expect_refusal(counts(y ~ f(area, prior = "pc.prex")), "unsupported", "nearest is \"pc.prec\"")
  expect_refusal(counts(y ~ f(area, cyclic = TRUE)), "unsupported", "`cyclic`")
  expect_refusal(counts(y ~ 1, Ntrials = 3), "unsupported", "`Ntrials`")
  expect_refusal(counts(y ~ 1, control.compute = list(dik = TRUE)), "unsupported", "`dik`")
  expect_refusal(counts(y ~ (1 | area)), "unsupported", "random intercept")
  expect_refusal(counts(y ~ f(area, constr = TRUE, constr = FALSE)), "argument", "twice")
  expect_refusal(counts(y ~ f(area, hyper = held(prec = 1, theta = 2))), "argument", "twice")
  expect_refusal(counts(y ~ 1, control.fixed = list(remove.names = "z")), "argument", "names z")
  expect_refusal(counts(y ~ x, contrasts = list(z = "contr.sum")), "argument", "`contrasts`")
  expect_refusal(counts(y ~ f(area, group = rep(1, 30), control.group = list(model = "ar1"))), "data", "one level")
  by_map <- list(model = "besag", graph = connected_map)
  expect_refusal(counts(y ~ f(time, group = area, ngroup = 9, control.group = by_map)), "argument", "`ngroup`")
  expect_refusal(counts(y ~ f(area, prior = "pc.cor0", param = c(0.5, 0.5))), "argument", "for a correlation")
  expect_refusal(counts(y ~ f(area, model = "generic0", Cmatrix = connected_map)), "argument", "semi-definite")
})

test_that("an improper posterior is an error", {
  expect_refusal(counts(I(0 * y) ~ 1), "improper", "all counts are zero")
  expect_refusal(counts(I(0 * y) ~ f(area, model = "car")), "improper", "all counts are zero")
  expect_refusal(counts(I(y * (area > 1)) ~ factor(area), control.fixed = flat), "improper", "without limit")
  expect_refusal(lagom(I(x > 0) ~ x, "binomial", data = d, control.fixed = flat), "improper", "separates")
  expect_refusal(counts(y ~ x + I(2 * x), control.fixed = flat), "improper", "collinear")
  expect_refusal(counts(I(NA * y) ~ 1), "improper", "every response is NA")
  expect_refusal(counts(y ~ f(area, model = "car", constr = FALSE)), "improper", "constr = TRUE")
  same <- data.frame(y = rep(1:3, 3), i = rep(1:3, each = 3))
  expect_refusal(lagom(y ~ f(i, prior = "flat"), data = same), "improper", "Precision for i")
})

test_that("doubtful fits warn", {
  expect_warning(
    counts(y ~ f(area, group = time, control.group = list(model = "rw1"))), "diagonal",
    class = "lagom_warning_data"
  )
  same <- data.frame(y = rep(1:3, 3), i = rep(1:3, each = 3))
  expect_warning(
    lagom(y ~ f(i, prior = "normal", param = c(0, 1e-4)), data = same), "Try",
    class = "lagom_warning_convergence"
  )
})

test_that("inla() keeps R-INLA's habits with missing values", {
  d$y[1] <- NA
  ours <- lagom(y ~ x, "poisson", data = d)
  theirs <- inla(y ~ x, "poisson", data = d)
  expect_equal(theirs$summary.fitted.values$mean[1], ours$summary.linear.predictor$mean[1])
  expect_equal(update(theirs, control.predictor = list(link = 1))$summary.fitted.values, ours$summary.fitted.values)
  d$x[2] <- NA
  expect_refusal(lagom(y ~ x, "poisson", data = d), "data", "`x` is missing in row 2")
  zeroed <- transform(d, x = replace(x, 2, 0))
  expect_equal(inla(y ~ x, "poisson", data = d)$summary.fixed, counts(y ~ x, zeroed)$summary.fixed)
})

test_that("update() refits a model that was made inside a function", {
  fit_to <- function(counts, exposure) lagom(y ~ f(area), "poisson", data = as.list(counts), E = exposure)
  updated <- update(fit_to(d, d$expected), . ~ . + x, E = 2 * expected)
  expect_equal(updated$summary.fixed, lagom(y ~ x + f(area), "poisson", data = d, E = 2 * expected)$summary.fixed)
})

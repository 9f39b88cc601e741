d <- transform(count_panel(), trials = 200, x = cos(cell), uneven = time^1.5, half = (time > 2) + 1)
d$y[4] <- NA

test_that("the gradient is exact for every family and link", {
  formula <- y ~ x + f(area, model = "car") + f(time)
  weights <- 1 + d$x / 2
  expect_exact_gradient(formula, d, family = "poisson", E = expected, weights = weights)
  expect_exact_gradient(update(formula, log(y) ~ .), d, scale = expected, weights = weights)
  for (link in c("logit", "probit", "cloglog")) {
    expect_exact_gradient(formula, d, family = "binomial", Ntrials = 2 * trials, control.family = list(link = link))
  }
  for (variant in 0:1) {
    expect_exact_gradient(formula, d, family = "nbinomial", E = expected, control.family = list(variant = variant))
  }
  expect_exact_gradient(formula, d, family = "nbinomial", scale = time, control.family = list(variant = 2))
})

test_that("the gradient is exact for every term", {
  free <- list(prec = list(fixed = FALSE, param = c(2, 2)))
  terms <- alist(
    f(cell, x, constr = TRUE), f(uneven, model = "rw1"), f(uneven, model = "rw2", scale.model = TRUE),
    f(time, model = "rw2", cyclic = TRUE, diagonal = 0.5), f(time, model = "ar1"),
    f(time, model = "ar1", cyclic = TRUE), f(time, model = "ar1", replicate = area),
    f(area, model = "bym"), f(area, model = "bym2"), f(area, model = "bym2", graph = broken_map),
    f(area, model = "besagproper"), f(area, model = "besagproper2"), f(area, model = "leroux"),
    f(area, model = "generic0", Cmatrix = laplacian_of(connected_map), constr = TRUE),
    f(area, model = "generic1", Cmatrix = connected_map), f(area, extraconstr = list(A = t(1:6), e = 2)),
    f(area, group = time), f(area, group = time, control.group = list(model = "exchangeablepos")),
    f(area, model = "bym2", group = time, control.group = list(model = "ar1"), replicate = half),
    f(area, model = "leroux", group = time, control.group = list(model = "rw2", hyper = free)),
    f(time, model = "rw1", group = area, control.group = list(model = "besag", graph = connected_map)),
    st(area, time, type = "I"), st(area, time, type = "II"), st(area, time, type = "III"),
    f(area, model = "car") + f(time, model = "rw2") + st(area, time, type = "IV", time.model = "rw2")
  )
  for (term in terms) expect_exact_gradient(eval(bquote(y ~ x + .(term))), d, family = "poisson", E = expected)
})

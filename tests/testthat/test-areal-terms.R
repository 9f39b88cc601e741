test_that("a directional CAR has its precision, however the directions are given", {
  m <- skew_map()
  hyper <- held(prec = 0.3, delta1 = 2, delta2 = -1)
  q <- exp(0.3) * dcar_of(m$classes, correlation_of(c(2, -1)))
  expect_precision(y ~ 0 + f(i, model = "dcar", coords = ~ east + north, hyper = hyper), m$d, q, graph = m$w)
  expect_precision(y ~ 0 + f(i, model = "dcar", coords = cbind(east, north), hyper = hyper), m$d, q, graph = m$w)
  expect_precision(y ~ 0 + f(i, model = "dcar", coords = m$xy, hyper = hyper), m$d[-1L, ], q, graph = m$w)
  expect_precision(y ~ 0 + f(i, model = "dcar", classes = m$classes, hyper = hyper), m$d, q)
  weighted <- lapply(m$classes, `*`, outer(1:12, 1:12, "+") / 9)
  expect_precision(
    y ~ 0 + f(i, model = "dcar", classes = weighted, hyper = hyper), m$d,
    exp(0.3) * dcar_of(weighted, correlation_of(c(2, -1)))
  )
  swapped <- held(prec = 0.3, delta1 = -1, delta2 = 2)
  turned <- transform(m$d, east = -north, north = east)
  expect_precision(y ~ 0 + f(i, model = "dcar", coords = ~ east + north, hyper = swapped), turned, q, graph = m$w)
  proper <- dcar_of(list(m$w), correlation_of(1))
  equal <- held(prec = 0, delta1 = 1, delta2 = 1)
  expect_precision(y ~ 0 + f(i, model = "dcar", classes = m$classes, hyper = equal), m$d, proper)
  expect_precision(y ~ 0 + f(i, model = "dcar", directions = 1, hyper = equal[1:2]), m$d, proper, graph = m$w)
})

test_that("polygons give the directions, and borders belong to the sector that they start", {
  skip_if_not_installed("sf")
  box <- sf::st_bbox(c(xmin = 0.1, ymin = 60, xmax = 0.9, ymax = 60.3), crs = sf::st_crs(4326))
  cells <- sf::st_sf(i = 12:1, y = sin(1:12), geometry = sf::st_make_grid(box, n = c(4L, 3L)))
  edges <- function(...) {
    formula <- eval(bquote(y ~ f(i, model = "dcar", ..(list(...))), splice = TRUE))
    table <- lagom_dependence(known_noise(formula, cells), draws = 0)$edges
    stats::setNames(table$edges, table$class)
  }
  expect_equal(edges(), c(`NE-SW` = 9 + 6, `NW-SE` = 8 + 6))
  expect_equal(edges(directions = 4, rotate = -22.5), c(`E-W` = 9, `NE-SW` = 6, `N-S` = 8, `NW-SE` = 6))
  expect_warning(edges(directions = 5), "no neighbours are in the class bearing", class = "lagom_warning_graph")
  named <- known_noise(y ~ f(i, model = "dcar"), sf::st_drop_geometry(cells)[c(3:12, 1:2), ], graph = cells)
  expect_near(named$mlik[1L], known_noise(y ~ f(i, model = "dcar"), cells)$mlik[1L], 1e-3)
})

test_that("DAGAR and SAR have their precisions, and the known values on a 3 by 3 lattice", {
  rook <- unname(lattice_map(3, 3))
  prior <- function(model, rho) {
    d <- data.frame(i = 1:9, y = 0)
    formula <- y ~ 0 + f(i, model = model, hyper = held(prec = 0, rho = stats::qlogis(rho)))
    sharp <- lagom(formula, data = d, graph = rook, control.family = list(hyper = held(prec = 20)))
    vague <- update(sharp, control.family = list(hyper = held(prec = -20)))
    list(variance = vague$summary.random$i$sd^2, log_det = 2 * sharp$mlik[1L] + 9 * log(2 * pi))
  }
  expect_equal(prior("dagar", 0.8), list(variance = rep(1, 9L), log_det = 10.151995), tolerance = 1e-6)
  sar <- prior("sar", 0.9)
  expect_near(c(range(sar$variance), sar$log_det), c(4.095996, 4.199273, -3.003105), 1e-5)

  d <- noisy_levels(8L)
  hyper <- held(prec = 0.5, rho = 1)
  order <- c(3, 8, 1, 7, 4, 2, 5, 6)
  q <- exp(0.5) * dagar_of(broken_map, stats::plogis(1), order)
  expect_precision(y ~ 0 + f(i, model = "dagar", order = order, hyper = hyper), d, q, graph = broken_map)
  q <- exp(0.5) * sar_of(broken_map / pmax(rowSums(broken_map), 1), correlation_of(1))
  expect_precision(y ~ 0 + f(i, model = "sar", hyper = hyper), d, q, graph = broken_map)
  m <- skew_map()
  limits <- 1 / range(eigen(m$w)$values)
  q <- exp(0.5) * sar_of(m$w, limits[1L] + diff(limits) * stats::plogis(1))
  expect_precision(y ~ 0 + f(i, model = "sar", style = "B", hyper = hyper), m$d, q, graph = m$w)
})

test_that("the gradients are exact", {
  d <- count_panel()
  centres <- cbind(c(1, 2, 1, 2, 1, 2), c(1, 1, 2, 2, 3, 3))
  ar2 <- list(model = "ar", order = 2)
  formulas <- c(
    y ~ f(area, model = "dcar", coords = centres), y ~ f(area, model = "dagar", group = time, control.group = ar2),
    y ~ f(area, model = "sar"), y ~ f(area, model = "sar", style = "B"), y ~ st(area, time, type = "nonseparable")
  )
  for (formula in formulas) expect_exact_gradient(formula, d, family = "poisson", E = expected)
})

test_that("space-time terms and their forecasts are those of the dense model", {
  d <- transform(expand.grid(area = 1:6, time = 1:5), i = 1:30, y = sin(1:30))
  steps <- unname(lattice_map(1, 5))
  classes <- list(diag(5) %x% connected_map, steps %x% diag(6), steps %x% connected_map)
  hyper <- held(prec = 0, delta1 = 2, delta2 = 1, delta3 = -1)
  q <- dcar_of(classes, correlation_of(c(2, 1, -1)))
  expect_precision(y ~ 0 + st(area, time, type = "nonseparable", hyper = hyper), d, q, graph = connected_map)

  partial <- correlation_of(c(1.5, -0.6))
  gamma <- c(ar_coefficients(t(partial)))
  expect_equal(stats::ARMAacf(gamma, lag.max = 2L, pacf = TRUE), partial)
  q <- solve(stats::toeplitz(stats::ARMAacf(gamma, lag.max = 7L))) %x% dagar_of(connected_map, 0.5)
  exact <- dense_posterior(d$y, incidence(d$i, 48L), q)
  ar2 <- list(model = "ar", order = 2, hyper = held(pacf1 = 1.5, pacf2 = -0.6))
  fit <- known_noise(
    y ~ 0 + f(area, model = "dagar", hyper = held(prec = 0, rho = 0), group = time, control.group = ar2), d,
    graph = connected_map
  )
  forecast <- predict(fit, expand.grid(area = 1:6, time = 6:8))
  expect_near(c(forecast$mean, forecast$sd), c(exact$mean[31:48], exact$sd[31:48]), 1e-5)
})

test_that("without noise, both methods match the exact posterior on a grid, and so does DIC", {
  set.seed(2)
  d <- data.frame(expand.grid(east = 1:7, north = 1:7), i = 1:49)
  classes <- list(diag(7) %x% lattice_map(1, 7), lattice_map(1, 7) %x% diag(7))
  d$y <- 1 + d$east + backsolve(chol(dcar_of(classes, c(0.9, -0.5))), stats::rnorm(49L))
  x <- cbind(1, d$east)
  grid <- as.matrix(expand.grid(rep(list(seq(-0.975, 0.975, 0.05)), 2L)))
  shape <- 0.001 + 47 / 2
  parts <- apply(grid, 1L, function(delta) {
    root <- chol(dcar_of(classes, delta))
    least <- stats::lm.fit(root %*% x, root %*% d$y)
    rate <- 0.001 + sum(least$residuals^2) / 2
    volume <- sum(log(diag(root)))
    deviance <- 49 * (log(2 * pi * rate) - digamma(shape)) - 2 * volume + 2 * shape + 2
    c(volume - sum(log(abs(diag(least$qr$qr)))) - shape * log(rate), rate / (shape - 1), deviance)
  })
  weight <- proportions(exp(parts[1L, ] - max(parts[1L, ])))
  exact <- drop(weight %*% cbind(parts[2L, ], grid, grid[, 1L] - grid[, 2L]))
  for (method in c("laplace", "mcmc")) {
    fit <- lagom(
      y ~ east + f(i, model = "dcar", coords = ~ east + north), data = d, graph = lattice_map(7, 7), method = method,
      control.family = list(nugget = FALSE), control.fixed = list(prec = 0), control.compute = list(dic = TRUE),
      control.inla = list(int.strategy = "grid")
    )
    table <- lagom_dependence(fit, draws = 0)$parameters
    expect_equal(rownames(table), c("sigma2", "delta1 (NE-SW)", "delta2 (NW-SE)", "delta1 - delta2"))
    expect_near((table$mean - exact) / table$sd, numeric(4L), 0.12)
    expect_near(fit$dic$mean.deviance, sum(weight * parts[3L, ]), 0.7)
    expect_true(all(table$hpd.upper - table$hpd.lower <= table$`0.975quant` - table$`0.025quant` + 0.01))
  }
  sigma2 <- function(formula) 1 / update(fit, formula, method = "laplace")$summary.hyperpar$`0.5quant`[1L]
  expect_near(1e8 * sigma2(I(y / 1e4) ~ .) / sigma2(. ~ .), 1, 0.01)
  expect_refusal(update(fit, y ~ east, method = "laplace"), "argument", "a node for each response")
})

test_that("Columbus gives the posterior that a separate grid computation gave", {
  skip_if_not_installed("spData")
  d <- transform(spData::columbus, area = seq_along(CRIME))[-c(7L, 20L), ]
  w <- unname(as.matrix(inla.graph2matrix(lagom_graph(spData::col.gal.nb))))[d$area, d$area]
  d$area <- 1:47
  fit <- lagom(round(CRIME) ~ HOVAL + INC + f(area, model = "dcar", coords = ~ X + Y), "poisson", data = d, graph = w)
  set.seed(1)
  found <- lagom_dependence(fit, draws = 0)
  expect_equal(found$edges$edges, c(49, 52))
  expect_near(found$parameters$mean[1:3], c(0.130, 0.76, 0.73), 0.03)
  expect_near(unname(coef(fit)) / c(4.41, -0.0031, -0.052), rep(1, 3L), 0.02)
})

test_that("the residuals' correlations are those computed directly", {
  set.seed(4)
  d <- expand.grid(east = 1:6, north = 1:6, day = 1:12)
  d$site <- rep(1:36, 12L)
  d$y <- stats::rnorm(72L)[d$north + 6L * (d$day - 1L)] + stats::rnorm(432L, sd = 0.3)
  w <- lattice_map(6, 6)
  found <- lagom_dependence(lagom(y ~ 1, data = d), "site", "day", w, ~ east + north, draws = 50)
  first <- d$y[1:36] - mean(d$y[1:36])
  expect_near(found$moran$I[1L], 36 / sum(w) * sum(first * w %*% first) / sum(first^2), 1e-8)
  expect_near(found$acf$pacf[found$acf$area == 3], c(stats::pacf(d$y[d$site == 3], 6L, plot = FALSE)$acf), 1e-8)
  nearest <- found$directional[found$directional$distance == 1, ]
  expect_equal(nearest$direction, c("E-W", "N-S"))
  expect_equal(nearest$pairs, c(360, 360))
  expect_near(nearest$correlation, c(0.9, -0.18), 0.2)
  expect_near(found$criteria$eaic - 2, stats::AIC(stats::lm(y ~ 1, d)), 1)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("directional", "moran", "acf")) expect_gt(nrow(plot(found, type, engine = "base")), 10L)
  expect_output(print(found), "eaic")
})

test_that("a walk on knots is interpolated, within the data and beyond", {
  set.seed(5)
  d <- data.frame(x = c(10, 30, 15, stats::runif(17L, 10, 30)), y = stats::rnorm(20L))
  hats <- function(x, knots) pmax(1 - abs(outer(x, knots, "-")) / 5, 0)
  fit <- known_noise(y ~ 0 + f(x, model = "rw2", knots = 5, constr = FALSE, hyper = held(prec = 1)), d)
  expect_equal(fit$summary.random$x$ID, seq(10, 30, 5))
  expect_exact(fit, dense_posterior(d$y, hats(d$x, seq(10, 30, 5)), exp(1) * walk_of(5L, 2L)), mlik = FALSE)
  new <- c(3, 10, 17.2, d$x[5L], 36)
  exact <- dense_posterior(d$y, hats(d$x, seq(0, 40, 5)), exp(1) * walk_of(9L, 2L))
  a <- hats(new, seq(0, 40, 5))
  predicted <- predict(fit, data.frame(x = new))
  expect_near(c(predicted$mean, predicted$sd), c(a %*% exact$mean, sqrt(diag(a %*% exact$covariance %*% t(a)))), 1e-5)
  expect_near(predict(fit, data.frame(x = 17.2))$mean, predicted$mean[3L], 1e-5)
  d <- transform(d, z = sin(1:20), y = x / 6 + sin(1:20) + y / 50)
  both <- lagom(y ~ z + f(x, model = "rw2", knots = 5), data = d)
  expect_near(lagom_variance(both)$share$mean[1L], 1 / (1 + stats::var(sin(1:20)) / stats::var(d$x / 6)), 0.02)
})

test_that("the factor stays sparse, and the one-block sampler does not slow as the field grows", {
  nonzeros <- function(graph, n) {
    d <- data.frame(i = seq_len(n), y = sin(seq_len(n)))
    known_noise(y ~ 0 + f(i, model = "dcar", directions = 1), d, graph = graph)$diagnostics$system$nonzeros
  }
  expect_equal(nonzeros(data.frame(from = 1, to = 2:5), 5L), 5 + 4)
  for (n in c(10L, 400L)) {
    set.seed(n)
    d <- data.frame(i = seq_len(n), y = stats::rnorm(n, sd = 3))
    fit <- known_noise(y ~ f(i), d, method = "mcmc", control.mcmc = list(sampler = "block", chains = 2))
    expect_gt(fit$diagnostics$ess.bulk[["(Intercept)"]], 200)
  }
  skip_if(!nrow(shared_csv("germany-oral", "counts.csv")))
  germany <- test_path("..", "..", "..", "shared", "data", "germany-oral", "germany.graph")
  expect_lt(nonzeros(germany, 544L) / (544 + 1416), 2.5)
})

test_that("bad options of these terms are refused", {
  m <- skew_map()
  refused <- function(term, kind, pattern, graph = m$w) {
    expect_refusal(lagom(eval(bquote(y ~ .(substitute(term)))), data = m$d, graph = graph), kind, pattern)
  }
  refused(f(i, model = "dcar"), "argument", "needs directions")
  refused(f(i, model = "dcar", coords = m$xy), "argument", "could follow the rows")
  refused(f(i, model = "dcar", coords = m$xy[-1L, ]), "argument", "11 rows")
  refused(f(i, model = "dcar", coords = cbind(0 * east, 0)), "argument", "could follow")
  refused(f(i, model = "dcar", directions = 9), "limit", "at most 8")
  refused(f(i, model = "dcar", directions = 1), "graph", "none for 1", m$w * (row(m$w) > 1 & col(m$w) > 1))
  refused(f(i, model = "dcar", classes = m$classes, rotate = 45), "argument", "no use for `rotate`")
  refused(f(i, model = "dcar", classes = list(m$w * upper.tri(m$w))), "argument", "symmetric")
  refused(f(i, model = "dagar", order = c(1:11, 1)), "argument", "each of the 12 areas once")
  refused(f(i, model = "dagar", coords = m$xy), "unsupported", "coords")
  refused(f(i, model = "sar", style = "C"), "argument", "style")
  refused(f(east, model = "iid", knots = 5), "argument", "`knots` is for")
  refused(f(east, model = "rw1", knots = 2), "argument", "3 or more")
  refused(f(east, model = "rw1", knots = 4) + f(north, copy = "east"), "unsupported", "cannot be copied")
})

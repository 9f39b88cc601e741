set.seed(1)
field <- simulate_varying(20L, 6L)[-c(3L, 50L), ]
varying <- function(data = field, ...) lagom_stations(z ~ 1, data, model = "time-varying", ...)
fit <- varying(curves = 1, fixed = list(a = 10), blocks = list(sites = 2, times = 3, site.repeats = 2))
model <- fit$.model
free <- rep(TRUE, length(model$theta))
inner <- replace(model$theta, c("gamma", "beta", "delta", "nugget"), c(0.6, 0.7, 0.2, 0.05))

engine_covariance <- function(theta, problem = model$problem, ...) {
  engine("varying/matrix", varying_spec(theta, problem, ...))
}

# Between two points, for any curves, with the published temporal parameters.
pair_covariance <- function(h, t, alpha, nu, beta = 0.8) {
  theta <- c(sigma = 0, a = log(10), gamma = 0.6, beta = beta, delta = 0.1, nugget = 0)
  problem <- list(places = cbind(c(0, h), 0), period = 1:2, t = t)
  engine_covariance(theta, problem, curves = list(alpha = alpha, nu = nu), centre = 20)[1L, 2L]
}

test_that("the covariance has its exact values, and nests Gneiting's and the separable one", {
  cases <- rbind(c(0, 0.5, 0.5), c(0.1, 0, 0), c(0.1, 0.5, 0.5), c(0, 0.2, 0.7), c(0.1, 0.2, 0.7), c(0.05, 0.9, 0.95))
  values <- apply(cases, 1L, function(x) pair_covariance(x[1L], x[2:3], 25 - 10 * x[2:3], 0.5 + x[2:3]))
  expect_near(values, c(1, 0.08208500, 0.27973176, 0.20193391, 0.11594561, 0.70430467), 2e-8)
  expect_near(pair_covariance(0.1, c(0.2, 0.7), c(20, 20), c(1, 1)), 0.13091838, 1e-8)
  expect_near(
    pair_covariance(0.1, c(0.2, 0.7), c(20, 20), c(1, 1), 0), (10 * 0.5^1.2 + 1)^-0.1 * 2 * besselK(2, 1), 1e-8
  )
})

test_that("random admissible parameters give positive definite matrices", {
  set.seed(2)
  for (k in 1:10) {
    theta <- replace(
      model$theta, TRUE, c(0, stats::rnorm(1L, 2), stats::runif(3L), 0, stats::rnorm(4L, c(2, 0, 0, 0), 0.4))
    )
    expect_gt(min(eigen(engine_covariance(theta), TRUE, TRUE)$values), 0)
  }
})

test_that("the composite likelihood is the blocks' half sum, and its score matches finite differences", {
  problem <- model$problem
  whole <- engine_covariance(inner)
  block <- function(own) {
    root <- chol(whole[own$rows, own$rows])
    sum(stats::dnorm(backsolve(root, problem$z[own$rows], transpose = TRUE), log = TRUE) - log(diag(root))) / 2
  }
  at <- varying_likelihood(inner, problem, free)
  expect_identical(tabulate(unlist(lapply(problem$blocks, `[[`, "rows"))), rep(3L, nrow(field)))
  expect_near(at$value, sum(vapply(problem$blocks, block, 0)), 1e-8)
  value <- function(shift) varying_likelihood(inner + shift, problem, !free)$value
  expect_near(at$score, apply(diag(1e-5, length(inner)), 1L, function(step) (value(step) - value(-step)) / 2e-5), 1e-3)
})

test_that("the sandwich matches dense algebra and simulation, and is plain for the full likelihood", {
  some <- names(inner) %in% c("sigma", "gamma", "nugget", "nu2")
  sandwich <- function(blocks = model$problem$blocks, ...) {
    spec <- varying_spec(inner, replace(model$problem, "blocks", list(blocks)), some)
    engine("varying/sandwich", c(spec, list(x = rep(1, nrow(field)), seed = 1, ...)))
  }
  whole <- engine_covariance(inner)
  forms <- lapply(which(some), function(j) {
    step <- 1e-5 * (seq_along(inner) == j)
    slope <- (engine_covariance(inner + step) - engine_covariance(inner - step)) / 2e-5
    form <- 0 * whole
    for (rows in lapply(model$problem$blocks, `[[`, "rows")) {
      inverse <- solve(whole[rows, rows])
      form[rows, rows] <- form[rows, rows] + inverse %*% slope[rows, rows] %*% inverse / 2
    }
    list(slope = slope, form = form, product = form %*% whole)
  })
  traces <- function(a, b) outer(1:4, 1:4, Vectorize(function(r, s) sum(forms[[r]][[a]] * t(forms[[s]][[b]])) / 2))
  exact <- sandwich()
  expect_equal(
    exact[c("H", "J")], list(H = traces("form", "slope"), J = traces("product", "product")), tolerance = 1e-5
  )
  expect_equal(c(exact$trend), sum(whole))
  simulated <- sandwich(simulations = 3000L)
  for (part in names(exact)) {
    expect_near(diag(simulated[[part]]) / diag(exact[[part]]), 1 + 0 * diag(exact[[part]]), 0.15)
  }
  full <- sandwich(rep(list(list(rows = seq_len(nrow(field)), weight = 0.5)), 2L))
  expect_equal(full$J, full$H)
})

test_that("the fit is a maximum, in any units", {
  expect_true(fit$diagnostics$converged)
  own <- names(model$theta) != "a"
  ends <- varying_bounds(model$theta)[own, ]
  at <- function(x) varying_likelihood(replace(model$theta, own, x), model$problem, own)
  other <- stats::nlminb(
    inner[own], function(x) -at(x)$value, function(x) -at(x)$score, lower = ends[, 1L], upper = ends[, 2L]
  )
  expect_near(at(model$theta[own])$value, -other$objective, 0.02)
  plain <- varying(covariance = "gneiting", fixed = list(a = 10))
  scaled <- varying(
    transform(field, z = 1e4 * z, x = 1e3 * x, y = 1e3 * y, time = 50 * time), covariance = "gneiting",
    fixed = list(a = 10)
  )
  units <- c(sigma = 1e4, alpha = 1e-3, nu = 1, gamma = 1)
  expect_equal(
    scaled$summary.hyperpar[names(units), 1:2], plain$summary.hyperpar[names(units), 1:2] * units, tolerance = 1e-3
  )
})

test_that("predictions are simple kriging from the reported parameters", {
  p <- stats::setNames(fit$summary.hyperpar$mean, rownames(fit$summary.hyperpar))
  curve <- function(name) {
    function(t) exp(p[[paste0("log ", name, ": (Intercept)")]] + p[[paste0("log ", name, ": t")]] * t)
  }
  cross <- function(one, two) {
    centre <- mean(curve("alpha")(0:5 / 5))
    p[["sigma"]]^2 * varying_reference(
      one, two, curve("alpha"), curve("nu"), centre, 10, p[["gamma"]], p[["beta"]], p[["delta"]]
    )
  }
  krige <- function(new, known) {
    gain <- solve(cross(known, known) + diag(p[["nugget"]], nrow(known)), cross(known, new))
    spread <- sqrt(p[["sigma"]]^2 + p[["nugget"]] - colSums(gain * cross(known, new)))
    cbind(mean(field$z) + crossprod(gain, known$z - mean(field$z)), spread)
  }
  new <- data.frame(x = c(0.5, 0.2, field$x[1L]), y = c(0.5, 0.9, field$y[1L]), time = c(0.4, 0.33, 1.2))
  expect_warning(table <- predict(fit, new, "observation"), "run away", class = "lagom_warning_data")
  expect_near(as.matrix(table[1:2]), krige(new, field), 1e-5)
  narrow <- suppressWarnings(predict(fit, new, "observation", window = c(1, 2)))
  expect_near(unlist(narrow[1L, 1:2]), krige(new[1L, ], field[abs(field$time - 0.4) < 0.3, ]), 1e-5)
  expect_near(unlist(narrow[3L, 1:2]), krige(new[3L, ], field[field$time > 0.7, ]), 1e-5)
  expect_near(fit$summary.curves$nu, curve("nu")(0:5 / 5), 1e-10)
})

test_that("held-out scores keep forecasts apart, and G is one for exact coverage", {
  new <- data.frame(x = 0.5, y = 0.5, time = rep(c(0.4, 1.2), each = 500L))
  table <- suppressWarnings(predict(fit, new, "observation"))
  new$z <- table$mean + table$sd * c(stats::qnorm(stats::ppoints(500L)), rep(50, 500L))
  scores <- suppressWarnings(lagom_scores(fit, new))
  expect_identical(scores$group, c("forecast", "interpolation"))
  expect_near(scores$G, c(0, 1), 0.005)
  expect_near(scores$log.score[2L], -mean(stats::dnorm(new$z, table$mean, table$sd, log = TRUE)[1:500]), 1e-10)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- plot(fit, "coverage", newdata = new[1:500, ], engine = "base")
  expect_near(drawn$y[drawn$panel == "Coverage"], drawn$x[drawn$panel == "Coverage"], 0.005)
  expect_near(max(plot(fit, "temporal", engine = "base")$value), fit$summary.hyperpar["sigma", "mean"]^2, 1e-8)
  expect_true(all(fit$by.time$nu %in% plot(fit, engine = "base")$y))
})

test_that("other curves and Bernstein functions are fitted, whatever the threads", {
  other <- function(threads) {
    set.seed(3)
    varying(
      curves = list(alpha = ~ sin(pi * t)), fixed = list(nu = 0.8, a = 10), nugget = FALSE,
      bernstein = function(x) (10 * x^0.6 + 1)^0.8, blocks = list(sites = 2), num.threads = threads
    )$summary.hyperpar
  }
  table <- other(1L)
  expect_identical(other(2L), table)
  expect_identical(rownames(table)[6:8], c("log alpha: (Intercept)", "log alpha: sin(pi * t)", "nu"))
  expect_equal(unlist(table["nu", 1:2]), c(mean = 0.8, sd = NA))
  theta <- replace(inner, c("a", "gamma", "beta"), c(log(10), 0.6, 0.8))
  swapped <- replace(model$problem, "bernstein", list(function(x) (10 * x^0.6 + 1)^0.8))
  expect_equal(engine_covariance(replace(theta, "beta", 0), swapped), engine_covariance(theta))
})

test_that("bad time-varying input is refused", {
  expect_refusal(varying(field[c(1L, 1:100), ]), "data", "Rows 1 and 2")
  expect_refusal(varying(field[field$time < 0.3, ]), "data", "three times")
  expect_refusal(varying(curves = 6), "argument", "fewer terms")
  expect_refusal(varying(curves = 1, covariance = "gneiting"), "argument", "`curves` needs")
  expect_refusal(varying(fixed = list(gamma = 2)), "argument", "0.01 to 1")
  expect_refusal(varying(fixed = list(beta = 0.5), covariance = "separable"), "argument", "twice")
  expect_refusal(varying(blocks = list(sites = 21)), "limit", "at most 20")
  expect_refusal(varying(bernstein = exp), "argument", "concave")
  expect_refusal(varying(knots = 3), "unsupported", "knots")
  expect_refusal(predict(fit, window = 3), "argument", "`window`")
})

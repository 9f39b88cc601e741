set.seed(4)
a <- matrix(rbinom(240, 1, 0.4) * runif(240), 30, 8)
a[7, ] <- 0
d <- list(y = rnorm(30), i = rep(1:4, 2), x = cos(1:8), inner = (1:8) / 10, outer = sin(1:30))
formula <- y ~ -1 + x + f(i, hyper = held(prec = 0)) + offset(inner)
z <- cbind(incidence(d$i), d$x)
exact <- dense_posterior(d$y - d$outer - a %*% d$inner, a %*% z, diag(c(1, 1, 1, 1, 0.001)))
rows <- rbind(a %*% z, z)
centre <- drop(rows %*% exact$mean) + c(a %*% d$inner + d$outer, d$inner)

test_that("a design matrix matches dense algebra, with both offsets", {
  for (matrix in list(a, Matrix::Matrix(a, sparse = TRUE))) {
    fit <- known_noise(formula, d, offset = outer, control.predictor = list(A = matrix))
    expect_exact(fit, exact)
    expect_near(fit$summary.linear.predictor$mean, centre, 1e-6)
    expect_near(fit$summary.linear.predictor$sd, sqrt(rowSums(rows %*% exact$covariance * rows)), 1e-6)
  }
  expect_identical(rownames(fit$summary.fitted.values)[30:31], c("fitted.APredictor.30", "fitted.Predictor.1"))
  expect_identical(dim(fit$model.matrix), c(8L, 1L))
})

test_that("draws and combinations name both predictors", {
  lincomb <- inla.make.lincomb(APredictor = c(0, 2, rep(0, 28)), Predictor = c(0, 0, -1, rep(0, 5)))
  fit <- known_noise(formula, d, offset = outer, control.predictor = list(A = a), lincomb = lincomb)
  expect_near(fit$summary.lincomb.derived$mean, 2 * centre[2] - centre[33], 1e-6)
  draw <- inla.posterior.sample(1, fit)[[1]]$latent[, 1]
  expect_near(unname(draw[paste0("APredictor:", 1:30)]), drop(a %*% draw[paste0("Predictor:", 1:8)]) + d$outer, 1e-9)
  expect_refusal(update(fit, lincomb = inla.make.lincomb(APredictor = rep(1, 31))), "argument", "beyond its 30")
})

test_that("a fit with a design matrix is used like the same model without", {
  counts <- transform(count_panel(), y = replace(y, 3, NA), weight = 1 + time %% 2)
  wanted <- list(dic = TRUE, waic = TRUE, cpo = TRUE)
  plain <- lagom(y ~ f(area), "poisson", data = counts, E = expected, weights = weight, control.compute = wanted)
  fit <- update(plain,
    data = c(counts[c("y", "expected", "weight")], list(area = 1:6)),
    control.predictor = list(A = incidence(counts$area))
  )
  for (field in c("summary.fixed", "summary.hyperpar", "dic", "waic", "cpo")) {
    expect_equal(fit[[field]], plain[[field]], tolerance = 1e-4)
  }
  expect_equal(fit$summary.fitted.values$mean[31:36], fitted(plain, "link")[1:6], tolerance = 1e-4)
  uses <- list(
    fitted, nobs, logLik, lagom_exceedance, function(fit) residuals(fit, "pearson"), residuals,
    function(fit) predict(fit, type = "observation"), function(fit) dim(simulate(fit, 2)),
    function(fit) lagom_cv(fit, by = counts$time)$scores
  )
  for (use in uses) expect_equal(use(fit), use(plain), tolerance = 1e-3)
  expect_no_condition(lagom_check(update(fit, . ~ f(area, model = "rw1"))))
  expect_slopes_of(fit)
  expect_sampler_agrees(fit)
  expect_refusal(predict(fit, data.frame(area = 1)), "unsupported", "add rows to `A`")
})

test_that("a matrix of the wrong shape is refused", {
  expect_refusal(lagom(y ~ x, data = d, control.predictor = list(A = t(a))), "argument", "8 by 30")
  expect_refusal(lagom(y ~ x, data = d, control.predictor = list(A = a * NA)), "argument", "missing or infinite")
  expect_refusal(lagom(y ~ outer, data = d, control.predictor = list(A = a)), "data", "`outer` has 30 values")
})

test_that("a stack adds its blocks and joins its rows", {
  kind <- factor(rep(c("a", "b", "c"), 10))
  first <- inla.stack(list(y = d$y, e = 2), list(a, 2), list(list(i = d$i), data.frame(level = 1, kind)), tag = "fit")
  second <- inla.stack(list(y = NA), list(diag(5)[3:5, ], c(1, 0, 3)), list(i = 1:5, level = 1), tag = "new")
  for (tidy in c(TRUE, FALSE)) {
    stack <- inla.stack(first, second, compress = tidy, remove.unused = tidy)
    data <- inla.stack.data(stack, extra = 7)
    value <- function(x) replace(x, is.na(x), 0)
    eta <- value(data$i^2) + value(10 * data$level) + value(as.integer(data$kind))
    expected <- c(a %*% d$i^2 + 2 * (10 + as.integer(kind)), (3:5)^2 + c(10, 0, 30))
    expect_equal(as.vector(inla.stack.A(stack) %*% eta), expected)
    expect_identical(ncol(inla.stack.A(stack)), if (tidy) 9L else 11L)
    expect_identical(inla.stack.index(stack, "new")$data, 31:33)
    expect_identical(data$i[inla.stack.index(stack, "new")$effects - 33L], c(NA, NA, 3:5, NA))
  }
  expect_identical(data[c("y", "e", "extra")], list(y = c(d$y, NA, NA, NA), e = rep(c(2, NA), c(30, 3)), extra = 7))
  expect_named(inla.stack.RHS(stack), c("i", "level", "kind"))
  expect_output(print(stack), "33 rows of y, e")
})

test_that("a stack of two likelihoods fits as the unstacked model does", {
  both <- two_outcomes()
  seen <- incidence(both$own[1:48])
  counts <- inla.stack(list(y = both$y[1:48, 1], e = 15), list(seen, 1), list(own = 1:12, count = rep(1, 48)))
  scores <- inla.stack(list(y = both$y[49:96, 2]), list(seen, 1), list(shared = 1:12, score = rep(1, 48)))
  stack <- inla.stack(counts, scores, multi.family = "y")
  expect_identical(inla.stack.LHS(stack)$y, both$y)
  fit <- inla(y ~ -1 + count + score + f(own) + f(shared, copy = "own", hyper = free_beta), c("poisson", "gaussian"),
    data = inla.stack.data(stack), E = e, control.predictor = list(A = inla.stack.A(stack))
  )
  expect_equal(fit$summary.hyperpar, shared_fit()$summary.hyperpar, tolerance = 1e-3)
})

test_that("blocks that do not fit together are refused", {
  expect_refusal(inla.stack(list(y = 1:3), list(a), list(i = 1:8)), "data", "`y` in `data` has 3 rows")
  expect_refusal(inla.stack(d["y"], list(a), list(i = 1:7)), "data", "calls for 8")
  expect_refusal(inla.stack(d["y"], list(a, 1), list(i = 1:8, x = 1:3)), "argument", "30, 3 rows")
  expect_refusal(inla.stack(d["y"], list(a), list(1:8)), "argument", "needs a name")
  expect_refusal(inla.stack(d["y"], list(a), list(y = 1:8)), "argument", "Rename one")
  expect_refusal(inla.stack.index(inla.stack(d["y"], a, d["i"], "fit"), "new"), "argument", "tags: \"fit\"")
})

set.seed(1)
stair_sites <- data.frame(x = runif(10L), y = runif(10L), opened = c(1, 90, 1, 40, 40, rep(1, 5L)), use = c("a", "b"))
stair_rows <- network_rows(stair_sites, gaussian_records(dome_covariance(stair_sites[1:2]), 240L))
stair_rows$value <- stair_rows$value + 8 + sin(stair_rows$time / 20)
stair_early <- stair_rows$time < stair_rows$opened
stair_fit <- lagom_staircase(value ~ sin(time / 20), stair_rows[!stair_early, ], lambda = 0.5)

test_that("the ozone network has the known likelihood, and an objective above that of EM", {
  rows <- ozone_staircase(
    shared_csv("ny-ozone-staircase", "ozone.csv"), shared_csv("ny-ozone-staircase", "stations.csv")
  )
  x <- cbind(1, sinpi(2 * (1:183) / 183), cospi(2 * (1:183) / 183))
  hyper <- list(B0 = cbind(c(6, 0, 0)), F.inverse = diag(3), Lambda = diag(9), delta = c(5, 5, 5, 10))
  blocks <- staircase_blocks(matrix(rows$value, 9L), x)
  expect_near(staircase_likelihood(blocks, hyper, rep(1L, 9L))$value, -1539.793178, 1e-6)
  fit <- lagom_staircase(value ~ sinpi(2 * time / 183) + cospi(2 * time / 183), rows, lambda = Inf)
  expect_gte(fit$objective, -1480.329)
  # The additive covariance fails here, so the other form must keep the stations' correlations.
  expect_false(fit$.staircase$extension$additive)
  kept <- 1 - expanded_semivariance(fit$.staircase$extension$correlation, fit$cloud$expanded)
  expect_near(mean(kept), mean(cov2cor(fit$covariance)[upper.tri(diag(9))]), 0.05)
  expect_identical(fit$blocks$missing, c(109, 84, 3, 0))
  expect_near(unname(coef(fit)), c(6.029, 0.299, -0.588), 0.01)
})

test_that("the likelihood and the backcast are those of each block's dense conjugate regression", {
  model <- stair_fit$.staircase
  hyper <- stair_fit$hyperparameters
  e <- t(model$y) - c(model$x %*% hyper$B0)
  total <- 0
  for (j in 3:1) {
    own <- which(stair_fit$block == j)
    older <- which(stair_fit$block > j)
    seen <- !is.na(model$y[own[1L], ])
    h <- if (length(older)) solve(hyper$Lambda[older, older]) else diag(0, 0L)
    tau <- h %*% hyper$Lambda[older, own, drop = FALSE]
    scale <- hyper$Lambda[own, own, drop = FALSE] - crossprod(hyper$Lambda[older, own, drop = FALSE], tau)
    a <- diag(240L) + model$x %*% hyper$F.inverse %*% t(model$x) + e[, older] %*% h %*% t(e[, older])
    r <- (e[, own] - e[, older] %*% tau)[seen, , drop = FALSE]
    after <- scale + crossprod(r, solve(a[seen, seen], r))
    log_det <- function(x) determinant(x)$modulus[1L]
    half <- function(x, df) df / 2 * log_det(x) - sum(lgamma((df + 1 - seq_along(own)) / 2))
    df <- hyper$delta[j] + sum(seen)
    total <- total + half(scale, hyper$delta[j]) - half(after, df) -
      length(own) / 2 * (sum(seen) * log(pi) + log_det(a[seen, seen]))
    if (j == 3L) next
    gain <- a[!seen, seen] %*% solve(a[seen, seen])
    e[!seen, own] <- e[!seen, older] %*% tau + gain %*% r
    if (j == 2L) variance <- diag(a[!seen, !seen] - gain %*% a[seen, !seen]) * after[1L] / (df - 3)
  }
  expect_near(stair_fit$mlik, total, 1e-6)
  expect_near(c(stair_fit$completed), c(e + c(model$x %*% hyper$B0)), 1e-6)
  set.seed(2)
  draws <- predict(stair_fit, data.frame(stair_sites[4L, ], time = 1:39, row.names = NULL), draws = 1000)
  expect_near(mean(apply(draws, 1L, var) / variance), 1, 0.03)
})

test_that("the gradient is exact", {
  model <- stair_fit$.staircase
  blocks <- staircase_blocks(model$y, model$x)
  space <- staircase_coordinates(blocks, 2L)
  at <- function(theta) staircase_likelihood(blocks, space$at(theta)$hyper, rep(1:2, 5L))
  set.seed(3)
  theta <- space$start + rnorm(length(space$start), sd = 0.1)
  slopes <- apply(
    diag(1e-5, length(theta)), 2L, function(step) (at(theta + step)$value - at(theta - step)$value) / 2e-5
  )
  expect_near(space$at(theta)$back(at(theta)), slopes, 1e-4)
})

test_that("backcasts are calibrated on data drawn from the prior", {
  set.seed(4)
  hyper <- list(B0 = matrix(1), F.inverse = matrix(0.5), Lambda = diag(3) + 1, delta = c(7, 5))
  x <- matrix(1, 6L)
  # With these degrees of freedom the prior is one inverse Wishart of all three stations.
  ranks <- replicate(300L, {
    root <- chol(solve(rWishart(1L, 7, solve(hyper$Lambda))[, , 1L]))
    y <- crossprod(root, matrix(rnorm(18L), 3L)) + c(1 + sqrt(0.5) * crossprod(root, rnorm(3L)))
    seen <- replace(y, c(1L, 2L, 4L, 5L, 7L, 8L), NA)
    laws <- lapply(1:2, block_posterior, staircase_blocks(seen, x), hyper, rep(1L, 3L), diag(1L))
    sum(replicate(4L, sum(draw_staircase(laws, seen, x)[1:2, 1:3])) < sum(y[1:2, 1:3]))
  })
  expect_gt(chisq.test(tabulate(ranks + 1L, 5L))$p.value, 0.01)
})

test_that("new places are predicted well, and their table agrees with their draws", {
  set.seed(5)
  out <- stair_rows$x == stair_sites$x[8L]
  fit <- lagom_staircase(value ~ sin(time / 20), stair_rows[!out & !stair_early, ], class = "use")
  expect_identical(dim(fit$hyperparameters$B0), c(2L, 2L))
  table <- predict(fit, stair_rows[out, ])
  scores <- lagom_scores(table, stair_rows$value[out])
  expect_lt(scores$rmse, 0.5)
  expect_gt(scores$coverage, 0.85)
  draws <- predict(fit, stair_rows[out, ], draws = 1000)
  expect_near(mean(apply(draws, 1L, sd) / table$sd), 1, 0.15)
  expect_near(rowMeans(draws), table$mean, 0.2 * max(table$sd))
  expect_gt(predict(fit, transform(stair_rows[1L, ], time = 241))$sd, 0.8)
  expect_refusal(predict(fit, transform(stair_rows[out, ], use = "c")), "data", "must be one of")
})

test_that("stray gaps and closed stations keep the correlations", {
  set.seed(6)
  held <- !stair_early & (runif(2400L) < 0.15 | (stair_rows$x == stair_sites$x[1L] & stair_rows$time > 170))
  fit <- function(...) lagom_staircase(value ~ sin(time / 20), stair_rows[!held & !stair_early, ], lambda = Inf, ...)
  scores <- lagom_scores(fit(), stair_rows[held, ])
  expect_near(scores$coverage, 0.95, 0.04)
  expect_lt(scores$crps, lagom_scores(fit(refills = 0), stair_rows[held, ])$crps)
})

test_that("designs have the greatest determinant", {
  candidates <- expand.grid(x = 1:4 / 5, y = 1:3 / 4)
  designs <- predict(stair_fit, candidates, "design", add = 3)
  scale <- ungauged_law(stair_fit$.staircase, data_points(candidates), TRUE)$scale
  sets <- combn(12L, 3L)
  entropy <- apply(sets, 2L, function(set) log(det(scale[set, set])) / 2)
  expect_equal(designs$entropy, sort(entropy, decreasing = TRUE)[1:10])
  expect_equal(unlist(designs[1L, 1:3], use.names = FALSE), sets[, which.max(entropy)])
  # Greedy choice takes the first site, which the best pair lacks.
  expect_identical(exchange_design(rbind(c(1.1, 0.7, 0.7), c(0.7, 1, 0), c(0.7, 0, 1)), 2L)$sites, 2:3)
  expect_false(predict(stair_fit, expand.grid(x = 1:9 / 10, y = 1:9 / 10), "design", add = 12)$exact)
  expect_refusal(predict(stair_fit, stair_sites, "design", add = 1), "data", "repeats a station")
  expect_refusal(predict(stair_fit, candidates, "design", add = 13), "argument", "12 candidates")
})

test_that("a staircase fit is validated, checked and plotted", {
  set.seed(7)
  rows <- stair_rows[stair_rows$opened == 1, ]
  validation <- lagom_staircase(value ~ sin(time / 20), rows, lambda = Inf, validate = TRUE)$validation
  expect_near(validation$relative.error, rep(0.06, 7L), 0.05)
  expect_gt(mean(validation$coverage), 0.85)
  expect_lt(max(abs(stair_fit$autocorrelation)), 0.25)
  expect_output(print(summary(stair_fit)), "autocorrelation")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (type in c("series", "pattern", "trace", "variogram")) expect_gt(nrow(plot(stair_fit, type, engine = "base")), 5L)
})

test_that("bad input to a staircase is refused", {
  fit <- function(data = stair_rows, formula = value ~ 1, ...) lagom_staircase(formula, data, ...)
  expect_refusal(fit(transform(stair_rows, time = time^1.5)), "data", "regular grid")
  expect_refusal(fit(formula = value ~ x), "data", "one value for each time")
  expect_refusal(fit(formula = value ~ time + I(2 * time)), "data", "combination")
  expect_refusal(fit(stair_rows[stair_rows$opened != 90 | stair_rows$time > 232, ]), "data", "needs more than 11")
  expect_refusal(fit(rbind(stair_rows, transform(stair_rows[stair_rows$opened == 90, ], x = 3))), "data", "repeats")
  expect_refusal(fit(transform(stair_rows, value = ifelse(opened == 90, 1, value))), "data", "does not vary")
  expect_refusal(fit(class = "time"), "data", "one value for each station")
  expect_refusal(predict(stair_fit, add = 2), "unsupported", "add")
})

rows <- basis_example()
fit_basis <- function(..., formula = z ~ x, data = rows[rows$fitted, ]) {
  lagom_stations(formula, data, model = "basis", period = 6, ...)
}
fit <- fit_basis()
seen <- which(rows$fitted & !is.na(rows$z))
dense <- dense_basis_model(rows, rbind(fit$basis, fit$basis[21:24, ]), fit$mode)
trend <- c(dense$x %*% coef(fit))

# The best linear predictor of one row from the rows `used`.
from_subset <- function(row, used, mean = trend) {
  weights <- solve(dense$signal[used, used] + diag(fit$mode[[1]], length(used)), dense$signal[used, row])
  c(mean[row] + sum(weights * (rows$z - mean)[used]), dense$signal[row, row] - sum(weights * dense$signal[used, row]))
}

test_that("the fit is generalised least squares at the mode of the dense posterior", {
  expect_true(fit$ok)
  exact <- dense_station_fit(rows$z, dense$x, dense$signal, fit$mode[[1]], seen, seq_len(300))
  expect_near(c(coef(fit), fit$summary.fixed$sd), c(exact$beta, exact$sd), 1e-6)
  expect_near(predict(fit, rows)$mean, exact$mean, 1e-6)

  wide <- c(median = 1, sdlog = 2)
  free <- c("decay.residual", "sill.sin1")
  some <- fit_basis(fixed = as.list(fit$mode[!names(fit$mode) %in% free]), prior = list(decay = wide, sill = wide))
  posterior <- function(theta) {
    parts <- dense_basis_model(rows[seen, ], fit$basis, replace(fit$mode, free, exp(theta)))
    dense_station_fit(rows$z[seen], parts$x, parts$signal, fit$mode[[1]], seq_along(seen), 1:2)$log - sum(theta^2) / 8
  }
  top <- log(some$mode[free])
  for (k in 1:2) {
    around <- vapply(c(-0.05, 0, 0.05), function(step) posterior(top + step * (1:2 == k)), 0)
    expect_lt(abs(around[3] - around[1]) / 2 / sqrt(-diff(diff(around))), 0.1)
  }
})

test_that("every kind of subset gives the best linear predictor", {
  apart <- as.matrix(dist(rows[1:10, c("x", "y")]))
  targets <- which(rows$site %in% c(4, 9) & rows$time %in% c(2, 5, 29))
  for (size in list(c(3, Inf), c(8, 2), c(3, 1), c(1, 4), c(8, Inf))) {
    exact <- vapply(targets, function(row) {
      near <- rows$site[seen] %in% order(apart[1:8, rows$site[row]])[seq_len(size[1])]
      from_subset(row, seen[near & abs(rows$time[seen] - min(rows$time[row], 27)) <= size[2]])
    }, c(0, 0))
    found <- predict(fit, rows[targets, ], neighbours = size[1], window = size[2])
    expect_near(rbind(found$mean, found$sd^2), exact, 1e-6)
  }
  alone <- predict(fit, rows, neighbours = 0)
  expect_near(c(alone$mean, alone$baseline, alone$sd^2), c(trend, trend, diag(dense$signal)), 1e-6)
  spreads <- mapply(
    function(m, l) predict(fit, rows, neighbours = m, window = l)$sd, c(0, 2, 2, 5, Inf), c(0, 0, 3, 3, Inf)
  )
  expect_lt(max(diff(t(spreads))), 1e-8)
})

test_that("joint draws have the dense covariance, and aggregates follow from them", {
  some <- which(rows$site %in% c(4, 9, 10) & rows$time %in% c(2, 3, 5, 29))
  gain <- t(solve(dense$signal[seen, seen] + diag(fit$mode[[1]], length(seen)), dense$signal[seen, some]))
  centre <- c(trend[some] + gain %*% (rows$z - trend)[seen])
  covariance <- dense$signal[some, some] - gain %*% dense$signal[seen, some]
  sds <- sqrt(diag(covariance))
  set.seed(1)
  draws <- predict(fit, rows[some, ], draws = 10000)
  expect_near(rowMeans(draws) / sds, centre / sds, 0.04)
  expect_near(cov(t(draws)) / tcrossprod(sds), cov2cor(covariance), 0.055)
  own <- rows$site[some] == 9
  totals <- predict(fit, rows[some, ], "observation", aggregate = sum)
  spread <- sqrt(sum(covariance[own, own]) + 4 * fit$mode[[1]])
  expect_near(c(totals$mean[2], totals$sd[2]), c(sum(centre[own]), spread), 0.1 * spread)
  scores <- lagom_scores(fit, rows[some, ], draws = 2000)
  expect_near(scores$crps[1:2], lagom_scores(fit, rows[some, ])$crps[1:2], 0.03)
  expect_refusal(predict(fit, draws = 2, neighbours = 3), "argument", "Draws use all the data")
})

test_that("a station that is left out is predicted as if it were new", {
  own <- which(rows$site == 2)
  exact <- dense_station_fit(rows$z, dense$x, dense$signal, fit$mode[[1]], setdiff(seen, own), own)
  expect_near(predict(fit, rows, leave.out = TRUE)$mean[own], exact$mean, 1e-6)
  scores <- lagom_scores(fit, rows[rows$fitted, ], leave.out = TRUE, neighbours = c(1, 5), window = 0)
  expect_equal(scores$predictor, c("subset", "subset", "mean", "nearest"))
  table <- matrix(rows$z[rows$fitted], 8)
  nearest <- apply(as.matrix(dist(rows[1:8, c("x", "y")])), 1, order)[2, ]
  expect_equal(scores$mse[4], mean((table[nearest, ] - table)^2, na.rm = TRUE))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_setequal(plot(fit, "subsets", scores = scores, engine = "base")$y, scores$rmse)
  expect_equal(plot(fit, "coefficients", engine = "base")$value, c(fit$station.coefficients))
  expect_equal(plot(fit, "basis", engine = "base")$y, c(fit$basis))
  expect_equal(nlevels(plot(fit, "variogram", engine = "base")$panel), 5)
})

test_that("whole series about their own curves add nothing to a forecast", {
  rows <- basis_example(gaps = FALSE)
  fit <- fit_basis(data = rows[rows$fitted, ], method = "stepwise", df = Inf, bootstrap = 2)
  future <- predict(fit, rows[rows$site <= 8 & rows$time == 28, ], centre = "station")
  expect_near(future$mean, future$baseline, 1e-9)
  table <- t(matrix(rows$z[rows$fitted], 8))
  expect_near(future$mean, unname(fitted(lm(table ~ 0 + fit$basis))[22, ]), 1e-9)
  leading <- svd(residuals(lm(table ~ sinpi(1:26 / 3) + cospi(1:26 / 3))))
  expect_near(fit$basis[, "trend1"], c(scale(leading$u[, 1])) * sign(mean(leading$v[, 1])), 1e-9)
})

test_that("the stepwise fit is its regressions, and selects by their BIC", {
  set.seed(3)
  many <- merge(data.frame(x = runif(40), y = runif(40), h = runif(40), region = gl(2, 20)), data.frame(time = 1:240))
  noise <- t(chol(exp(-4 * as.matrix(dist(many[1:40, 1:2]))) + diag(0.3, 40))) %*% matrix(rnorm(9600), 40)
  many$z <- 5 * many$h * (many$region == 2) + 3 * many$x * sinpi(many$time / 3) + c(noise)
  fit <- fit_basis(
    formula = z ~ (x + y + h) * region, data = many, method = "stepwise", trends = 0, select = TRUE, bootstrap = 30
  )
  own <- lm(t(matrix(many$z, 40)) ~ sinpi(1:240 / 3) + cospi(1:240 / 3))
  expect_near(fit$station.coefficients, t(coef(own)), 1e-9)
  expect_equal(nrow(fit$bic), 35)
  second <- function(terms) lm(reformulate(terms, "b"), cbind(many[1:40, ], b = coef(own)[1, ]))
  expect_near(fit$bic$level, vapply(fit$bic$terms, function(terms) BIC(second(terms)), 0), 1e-7)
  best <- coef(second(fit$bic$terms[which.min(fit$bic$level)]))
  expect_near(coef(fit)[startsWith(fit$names.fixed, "level")], best, 1e-8)
  expect_near(fit$mode[1:3] / c(0.3, 1, 4), rep(1, 3), 0.2)

  plain <- fit_basis(data = many, method = "stepwise", trends = 0, select = list(level = ~1), fixed = list(nugget = 0))
  expect_equal(plain$summary.fixed$sd[1], sd(colMeans(noise)) / sqrt(240), tolerance = 0.25)
  expect_equal(plain$mode[["nugget.residual"]], 0)
})

test_that("bad input to the temporal-basis model is refused", {
  expect_refusal(fit_basis(formula = z ~ time), "data", "changes within a station")
  expect_refusal(fit_basis(harmonics = 3), "argument", "period")
  expect_refusal(fit_basis(df = 40), "argument", "`df`")
  expect_refusal(fit_basis(bootstrap = 10), "argument", "stepwise")
  expect_refusal(fit_basis(method = "stepwise", fixed = list(sill = 1)), "argument", "stepwise fit")
  expect_refusal(fit_basis(select = list(level = ~y)), "argument", "terms among")
  expect_refusal(fit_basis(data = rows[rows$site < 5, ]), "data", "5 stations")
  expect_refusal(predict(fit, rows, neighbours = -1), "argument", "neighbours")
})

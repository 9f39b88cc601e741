# The stick-breaking factor model against Berchuck et al.'s simulations and spBFA's fit to a visual field.
#   Rscript inst/bench/stick-factors.R parts=field,variants,regions,calibration sets=100 iter=4000 replicates=1000
# Run it from the package's root.

source("inst/bench/common.R")
source("tests/testthat/helper-stick-factors.R")
settings <- read_settings(
  parts = c("field", "variants", "regions", "calibration"), sets = 10, iter = 2000, replicates = 500, chains = 1,
  truths = c(1, 3, 6), spaces = c("car", "none"), cases = 1:12
)
set.seed(1)

# The 24-2 grid, row by row, without the blind spot.
grid <- do.call(rbind, Map(function(y, from, to) cbind(x = from:to, y), 1:8, c(4:1, 1:4), c(7:9, 9, 9, 9:7)))
grid <- grid[-c(26L, 35L), ]
queen <- (as.matrix(dist(grid, "maximum")) == 1) + 0
dimnames(queen) <- NULL
car <- solve(diag(rowSums(queen)) - 0.99 * queen)
normal <- function(covariance) c(rnorm(nrow(covariance)) %*% chol(covariance))

fit_areas <- function(data, factors, ..., graph = queen) {
  suppressWarnings(classes = "lagom_warning_convergence", lagom_factors(
    z ~ 0, data, "stick-breaking", factors, area = "area", graph = graph, scale = FALSE, ...,
    control.mcmc = list(chains = settings$chains, iter = settings$iter, warmup = settings$iter %/% 2)
  ))
}
vague <- list(sigma2 = c(0.001, 0.001))

# nolint start: object_usage_linter.
visual_field <- function() {
  read <- function(file) read.csv(file.path(settings$data, "visual-field", file))
  data <- read("vf_series.csv")
  data[c("z", "time")] <- list(data$dls / 10, data$day / 365)
  psi <- -log(c(0.975, 0.025)) / c(max(data$time), min(diff(sort(unique(data$time)))))
  fit <- fit_areas(data, 10, graph = read("queen_edges.csv"), family = "tobit", priors = c(vague, list(psi = psi)))
  peer <- read("peer_linear_predictor.csv")
  peer <- peer$mean[match(paste(data$visit, data$area), paste(peer$visit, peer$area))]
  predictor <- fit$summary.linear.predictor$mean
  show_table("Visual field", data.frame(
    quantity = c(
      "mean log likelihood", "DIC", "pD", "predictive loss", "median psi", "mean tau 1", "mean tau 2",
      "median variance", "RMSE", "WAIC", "RMS from spBFA's surface", "the same where uncensored", "seconds"
    ),
    lagom = round(c(
      -fit$dic$mean.deviance / 2, fit$dic$dic, fit$dic$p.eff, fit$loss[["total"]], median(fit$posterior$psi),
      rowMeans(fit$posterior$tau)[1:2], median(fit$posterior$sigma2), rms(pmax(predictor, 0) - data$z), fit$waic$waic,
      rms(predictor - peer), rms((predictor - peer)[data$z > 0]), fit$cpu.used
    ), 3L),
    spBFA = c(112.4, -100.6, 124.3, 281.5, 0.033, 1.5, 29, 0.019, 0.351, -109.6, NA, NA, NA)
  ))
}
# nolint end

# The noise variance of 0.005 is a guess, so only the order of the variants can be compared.
compare_variants <- function(space, k) {
  variants <- list(
    M1 = list(), M2 = list(spatial = FALSE), M3 = list(shrinkage = FALSE), M4 = list(loadings = "gaussian"),
    M5 = list(loadings = "gaussian", spatial = FALSE)
  )
  scores <- replicate(settings$sets, {
    sticks <- function() replicate(30L, normal(if (space == "car") car else diag(52L)) + rnorm(52L) > 0)
    lambda <- replicate(k, rnorm(31L)[max.col(cbind(sticks(), TRUE), "first")])
    data <- expand.grid(area = 1:52, time = 0:12 / 9)
    upsilon <- solve(rWishart(1L, k + 1, diag(k))[, , 1L])
    eta <- matrix(normal(upsilon %x% exp(-0.3 * as.matrix(dist(0:12 / 9)))), 13L)
    data$z <- c(tcrossprod(lambda, eta)) + rnorm(nrow(data), sd = sqrt(0.005))
    vapply(variants, function(options) {
      fit <- do.call(fit_areas, c(list(data[1:520, ], 6, priors = vague), options))
      c(fit$waic$waic, lagom_scores(fit, utils::tail(data, 52L), draws = 500)$crps)
    }, numeric(2L))
  })
  data.frame(space, k, score = c("WAIC", "CRPS"), apply(scores, 1:2, mean))
}

find_patch <- function(case) {
  shift <- expand.grid(level = c(0, 6), slope = c(0, 3, 6), noise = c(0, 2))[case, ]
  patch <- seq_len(52L) %in% order((grid[, "x"] - 1)^2 + (grid[, "y"] - 7)^2 + 100 * (grid[, "y"] < 5))[1:8]
  found <- replicate(settings$sets, {
    lines <- matrix(normal(matrix(c(4, -0.5, -0.5, 2), 2L) %x% car), 52L)
    data <- expand.grid(area = 1:52, time = 0:9 / 9)
    data$z <- lines[, 1L] - 8 + shift$level * patch + (lines[, 2L] - 4 + shift$slope * patch) * data$time +
      rnorm(520L, sd = sqrt(3 + shift$noise * patch))
    fit <- fit_areas(data, 6)
    two <- if (length(fit$regions$factors)) predict(fit, type = "regions", groups = 2)
    raw <- kmeans(matrix(data$z, 52L), 2L, nstart = 10L)
    agreement <- mean((two$cells$region %||% rep(1L, 52L) == 2L) == patch)
    pure <- mean((ave(patch, fit$regions$cells$region) > 0.5) == patch)
    c(
      fit$regions$explained, nrow(fit$regions$summary), two$explained %||% 0, raw$betweenss / raw$totss, agreement, pure
    )
  })
  means <- rowMeans(found)
  data.frame(
    shift, explained = means[1L], groups = means[2L], explained.by.two = means[3L],
    published = c(0.02, 0.82, 0.1, 0.81, 0.41, 0.82, 0.02, 0.81, 0.07, 0.81, 0.32, 0.82)[case],
    ratio = means[3L] / means[4L],
    published.ratio = c(1.16, 1.45, 1.21, 1.25, 1.87, 1.14, 0.83, 1.46, 0.79, 1.27, 1.49, 1.16)[case],
    right.by.two = means[5L], right = means[6L]
  )
}

`%||%` <- lagom:::`%||%`
if ("field" %in% settings$parts && length(settings$data)) visual_field()
if ("variants" %in% settings$parts) {
  cases <- expand.grid(k = settings$truths, space = settings$spaces, stringsAsFactors = FALSE)
  show_table("Variants; published: M1 near M3, both ahead of M4 and M5", Map(compare_variants, cases$space, cases$k))
}
if ("regions" %in% settings$parts) show_table("A patch with its own line", lapply(settings$cases, find_patch))
if ("calibration" %in% settings$parts) {
  for (spec in stick_calibration_specs()) {
    scores <- stick_calibration(spec, settings$replicates, 300L)
    show_table("Calibration: z scores of the ranks", data.frame(quantity = rownames(scores), scores))
  }
}

#' Non-stationary covariance by dimension expansion
#'
#' Finds hidden coordinates that make a field stationary and isotropic, from repeated measurements at fixed stations. A
#' station on a mountain, say, is moved away from its neighbours in the valley.
#'
#' The trend and each station's mean are removed, and the times are taken as replicates. The sample semivariance of two
#' stations is `g = mean((y_i - y_j)^2) / 2`, over the times that they share; pairs with fewer than 3 are skipped. With
#' `d` their distance after the hidden coordinates `Z` are appended, the model is
#' `gamma(d) = nugget + sill (1 - R(d / range))`, where `R(u)` is `exp(-u)`, `exp(-u^2)`, or the spherical correlation.
#' The fit minimises a loss in the residual `r`, which is `g - gamma(d)`, plus `lambda` times the sum of the lengths of
#' the columns of `Z`:
#'
#' | `method` | Loss |
#' |---|---|
#' | `"wls"` | `sum(r^2 / gamma^2)` |
#' | `"ols"` | `sum(r^2)` |
#' | `"gls"` | `r' V^-1 r`, with `V / T` the covariance of `g` for `T` Gaussian replicates; it needs every pair |
#'
#' The weights are frozen and renewed in turn, from the best of several least-squares fits. `Z` is known only up to
#' shift and rotation, so compare distances. It is in the units of the coordinates, and in kilometres for degrees. The
#' range is at most 100 times the network's diameter; there the variogram is linear, and only `sill / range` matters.
#' There are no priors and no standard errors. The model takes 4 to 500 stations. Times must lie on a regular grid,
#' which may have gaps.
#'
#' @section Choice of lambda:
#' Each fold of stations is left out, and the rest refitted from the full fit. A thin-plate spline gives the hidden
#' coordinates of those left out, and so their semivariances with the rest. The least root mean squared error wins.
#' `lambda` depends on the units of the data, so the default grid is scaled to them: eight values over three and a half
#' decades, and `Inf`, which is the stationary model. A station unlike all its neighbours cannot be predicted in this
#' way; to describe one, give a small `lambda` from `fit$cv`. The curve is often flat, and its minimum then has spare
#' dimensions; for a map to interpret, take the largest `lambda` whose error is nearly as low.
#'
#' @param formula A formula with the response and its trend, such as `value ~ 1`. With `covariance`, it is `~ 1`.
#' @param data `sf` points or a data frame, with a row for each station and time. The response may be `NA`.
#' @param time Text: the column of times; by default `time` or `date`.
#' @param coords,longlat The columns of coordinates, and whether they are degrees, as in [lagom_variogram()].
#' @param lambda Numbers, 0 or more: the weight of the penalty, or several to choose among by cross-validation.
#' @param dimensions A whole number: the most hidden dimensions. By default 3, or as many as the spherical model allows,
#'   which is valid in three dimensions in all.
#' @param method Text: the loss; see Details.
#' @param model Text: the variogram.
#' @param penalty Text. `"group"` removes whole dimensions. `"lasso"` sums the absolute values of `Z`.
#' @param folds A whole number, for cross-validation. By default each station is a fold, or there are 10 folds if there
#'   are more than 30 stations.
#' @param covariance A covariance matrix of the stations, in place of their records. `data` then has a row for each.
#' @param num.threads A whole number of threads.
#' @return A [lagom_fit], for which see also [predict.lagom_expansion()]. `summary.hyperpar` holds the variogram, and:
#' * `hidden`: the matrix `Z`, with a row for each station in order of appearance, and `dimensions` columns.
#' * `lambda`, `loss`, and `cv`: a data frame of each `lambda` tried, its `rmse` and its `dimensions`.
#' * `cloud`: for each pair `i`, `j`, the `distance`, the `expanded` distance, and the sample `gamma` and its `fitted`
#'   value.
#' @references Bornn, L., Shaddick, G. and Zidek, J. V. (2012). Modeling nonstationary processes through dimension
#'   expansion. *Journal of the American Statistical Association* 107, 281-289.
#'
#'   Sun, B. (2019). *Statistical Modeling for Complex Data*. PhD dissertation, York University, Toronto.
#' @examples
#' set.seed(1)
#' sites <- expand.grid(x = 1:4, y = 1:4)
#' hill <- 4 * exp(-((sites$x - 2.5)^2 + (sites$y - 2.5)^2) / 3)
#' root <- chol(exp(-as.matrix(dist(cbind(sites, hill))) / 4))
#' records <- data.frame(
#'   sites, time = rep(1:300, each = 16), value = c(crossprod(root, matrix(rnorm(4800), 16)))
#' )
#' fit <- lagom_expansion(value ~ 1, records, lambda = 0.1)
#' summary(fit)
#' plot(fit, engine = "base")
#' predict(fit, data.frame(x = 2.5, y = 2.5, time = 1:3))
#' @export
lagom_expansion <- function(formula, data, time = NULL, coords = NULL, longlat = NULL, lambda = NULL,
                            dimensions = NULL, method = c("wls", "ols", "gls"),
                            model = c("exponential", "gaussian", "spherical"), penalty = c("group", "lasso"),
                            folds = NULL, covariance = NULL, num.threads = NULL) {
  started <- proc.time()
  options <- list(
    method = match_choice(method, c("wls", "ols", "gls"), "method"),
    model = match_choice(model, c("exponential", "gaussian", "spherical"), "model"),
    penalty = match_choice(penalty, c("group", "lasso"), "penalty"),
    lambda = lambda, dimensions = dimensions, folds = folds, threads = thread_count(num.threads)
  )
  field <- if (is.null(covariance)) {
    expansion_records(read_network(formula, data, time, coords, longlat))
  } else {
    refuse_unused(list(time = time), "with `covariance`")
    expansion_summary(formula, data_points(data, coords, longlat), covariance)
  }
  found <- expand_dimensions(field$points, field$semivariances, options)
  facts <- list(
    method = c(wls = "weighted", ols = "ordinary", gls = "generalised")[[options$method]], converged = found$converged,
    iterations = found$rounds, advice = "Try a larger `lambda`, fewer `dimensions`, or `method = \"ols\"`."
  )
  facts$method <- paste("penalised", facts$method, "least squares")
  fields <- c(
    estimated_result(field$coefficients, found$phi, NULL, facts), expansion_fields(found, field$semivariances),
    list(formula = formula, .expansion = found, .field = field, .notes = expansion_note(found))
  )
  heading <- sprintf("Dimension expansion of %d stations, %s variogram", nrow(found$z), options$model)
  new_fit("lagom_expansion", fields, match.call(), heading, started)
}

expansion_note <- function(found) {
  chosen <- if (is.null(found$cv)) "" else ", chosen by cross-validation"
  sprintf("Hidden dimensions: %d (lambda %.3g%s). Loss: %.4g.", ncol(found$z), found$lambda, chosen, found$loss)
}

expansion_fields <- function(found, semivariances) {
  pairs <- which(upper.tri(semivariances) & !is.na(semivariances), arr.ind = TRUE)
  expanded <- plane_distances(cbind(found$xy, found$z))[pairs]
  cloud <- data.frame(
    i = pairs[, 1L], j = pairs[, 2L], distance = plane_distances(found$xy)[pairs], expanded = expanded,
    gamma = semivariances[pairs], fitted = expanded_semivariance(found, expanded)
  )
  c(list(hidden = found$z, dimensions = ncol(found$z), cloud = cloud), found[c("lambda", "loss", "cv")])
}

# Splits the records into a trend, the stations' `levels` and `residuals`.
expansion_records <- function(network) {
  seen <- !is.na(network$y[network$cell])
  coefficients <- within_coefficients(
    network$x[seen, , drop = FALSE], network$y[network$cell][seen], network$stations$site[seen]
  )
  rest <- network$y - station_matrix(network$stations, network$x %*% coefficients)
  levels <- rowMeans(rest, na.rm = TRUE)
  residuals <- rest - levels
  if (max(abs(residuals), na.rm = TRUE) <= 1e-12 * max(abs(network$y), na.rm = TRUE)) {
    abort("data", "The response does not vary about its trend and the stations' means.")
  }
  present <- !is.na(residuals)
  zeroed <- replace(residuals, !present, 0)
  squares <- tcrossprod(zeroed^2, present)
  shared <- tcrossprod(present)
  semivariances <- replace((squares + t(squares) - 2 * tcrossprod(zeroed)) / (2 * shared), shared < 3, NA)
  list(
    network = network, points = network$stations$points, coefficients = coefficients, levels = levels,
    residuals = residuals, semivariances = semivariances
  )
}

# Effects come from the changes within stations where they can, so that the stations' means do not bias them.
within_coefficients <- function(x, y, site) {
  if (!ncol(x)) return(numeric())
  check_network_rank(x)
  changes <- x - (rowsum(x, site) / tabulate(site))[site, , drop = FALSE]
  changes[, colSums(changes^2) <= 1e-20 * colSums(x^2)] <- 0
  coefficients <- stats::setNames(qr.coef(qr(changes), y), colnames(x))
  left <- is.na(coefficients)
  coefficients[left] <- qr.coef(qr(x[, left, drop = FALSE]), y - x[, !left, drop = FALSE] %*% coefficients[!left])
  coefficients
}

check_network_rank <- function(x, where = "") {
  parts <- qr(x)
  if (parts$rank == ncol(x)) return(invisible())
  aliased <- colnames(x)[parts$pivot[parts$rank + 1L]]
  abort("data", "The effect `", aliased, "` is a combination of the others", where, ". Remove it from `formula`.")
}

expansion_summary <- function(formula, points, covariance) {
  if (!inherits(formula, "formula") || length(formula) != 2L || !identical(formula[[2L]], 1)) {
    abort("argument", "With `covariance` there is no response or trend, so `formula` must be `~ 1`.")
  }
  count <- nrow(points$xy)
  twice <- anyDuplicated(distinct_sites(points)$site)
  if (twice) abort("data", "With `covariance`, `data` has one row for each station, but row ", twice, " repeats one.")
  covariance <- network_matrix(covariance, count, "covariance")
  values <- eigen(covariance, symmetric = TRUE, only.values = TRUE)$values
  if (!isSymmetric(covariance, tol = 1e-6) || values[count] <= -1e-6 * values[1L]) {
    abort("argument", "`covariance` must be symmetric and positive semi-definite.")
  }
  list(points = points, semivariances = covariance_semivariances(covariance))
}

network_matrix <- function(x, count, argument) {
  if (is.data.frame(x) || inherits(x, "Matrix")) x <- as.matrix(x)
  if (!are_finite_numbers(x) || !identical(dim(x), c(count, count))) {
    abort(
      "argument", "`", argument, "` must be a ", count, " by ", count, " matrix of finite numbers, for the stations."
    )
  }
  unname(x)
}

covariance_semivariances <- function(covariance) outer(diag(covariance), diag(covariance), "+") / 2 - covariance

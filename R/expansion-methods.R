#' Predict from and plot a dimension expansion
#'
#' Thin-plate splines carry the hidden coordinates to new places, which are then kriged in the expanded space.
#'
#' An observation is the trend, plus the ordinary kriging of the stations' means and of that time's residuals. Values
#' that were observed are returned as they are. The error of the means is scaled by leaving out each station. The
#' variogram and the hidden coordinates are taken as known, so intervals are too narrow far from the stations.
#'
#' To use the covariance in a latent term of [lagom()], give its inverse to `f(site, model = "generic0", Cmatrix = )`.
#'
#' @param object,x A fit from [lagom_expansion()].
#' @param newdata `sf` points or a data frame of coordinates, and for observations also the time and the covariates. By
#'   default the fitted rows, or for the other types the stations.
#' @param type Text. For `predict()`: `"observation"`; the `"covariance"` or `"semivariance"` between the rows; or their
#'   expanded `"coordinates"`. For `plot()`: the `"variogram"` cloud before and after, maps of the `"hidden"`
#'   coordinates, or the `"cv"` curve.
#' @param quantiles Numbers between 0 and 1.
#' @param engine Text: `"ggplot2"`, the default where installed, or `"base"`.
#' @param ... Unused.
#' @return For observations, a data frame of `mean`, `sd` and quantiles, which [lagom_scores()] accepts; otherwise a
#'   matrix. `plot()` returns what [plot.lagom()] does.
#' @examples
#' sites <- expand.grid(x = 1:3, y = 1:3)
#' covariance <- exp(-as.matrix(dist(cbind(sites, height = 2 * (1:9 == 5)))) / 3)
#' fit <- lagom_expansion(~1, sites, covariance = covariance, lambda = 0.001)
#' predict(fit, data.frame(x = c(1.5, 2), y = 2), type = "covariance")
#' plot(fit, "hidden", engine = "base")
#' @method predict lagom_expansion
#' @export
predict.lagom_expansion <- function(object, newdata = NULL,
                                    type = c("observation", "covariance", "semivariance", "coordinates"),
                                    quantiles = c(0.025, 0.5, 0.975), ...) {
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("observation", "covariance", "semivariance", "coordinates"), "type")
  expansion <- object$.expansion
  if (type == "observation") return(krige_expanded(expansion, object$.field, newdata, check_quantiles(quantiles)))
  refuse_unused(list(quantiles = if (!missing(quantiles)) TRUE), "to this `type`")
  points <- if (is.null(newdata)) expansion$points else new_points(newdata, expansion$points)
  if (!nrow(points$xy)) abort("data", "`newdata` has no rows.")
  places <- expanded_coordinates(expansion, points)
  if (type == "coordinates") return(places)
  if (nrow(places) > 10000L) abort("limit", "A matrix takes at most 10,000 rows of `newdata`.")
  gamma <- expanded_semivariance(expansion, plane_distances(places))
  if (type == "semivariance") gamma else sum(expansion$phi[1:2]) - gamma
}

krige_expanded <- function(expansion, field, newdata, quantiles) {
  if (is.null(field$network)) {
    abort("unsupported", "A fit to `covariance` has no values to krige. Choose another `type`, such as \"covariance\".")
  }
  targets <- network_targets(field$network, newdata)
  known <- cbind(expansion$xy, expansion$z)
  among <- expanded_semivariance(expansion, plane_distances(known))
  across <- expanded_semivariance(expansion, plane_distances(known, expanded_coordinates(expansion, targets$places)))
  levels <- kriging_weights_of(among, across)
  # Each station's error when left out, over its kriging variance.
  inverse <- levels$inverse[seq_along(field$levels), seq_along(field$levels)]
  ratio <- mean((inverse %*% field$levels)^2 / -diag(inverse))
  mean <- c(targets$x %*% field$coefficients) + targets$offset + c(field$levels %*% levels$weights)[targets$place]
  variance <- ratio * levels$variance[targets$place]
  residuals <- cbind(field$residuals, NA)
  period <- pmin(targets$period, ncol(residuals))
  pattern <- apply(is.na(residuals), 2L, function(gaps) paste(which(gaps), collapse = " "))
  for (rows in split(seq_along(period), pattern[period])) {
    seen <- which(!is.na(residuals[, period[rows[1L]]]))
    if (!length(seen)) {
      variance[rows] <- variance[rows] + mean(residuals^2, na.rm = TRUE)
      next
    }
    places <- unique(targets$place[rows])
    at <- match(targets$place[rows], places)
    own <- kriging_weights_of(among[seen, seen, drop = FALSE], across[seen, places, drop = FALSE])
    mean[rows] <- mean[rows] + colSums(own$weights[, at, drop = FALSE] * residuals[seen, period[rows], drop = FALSE])
    variance[rows] <- variance[rows] + own$variance[at]
  }
  network_table(mean, variance, quantiles)
}

# Ordinary kriging from semivariances, `among` the stations and `across` to a column for each target.
kriging_weights_of <- function(among, across) {
  # The trace of a nugget keeps a smooth variogram solvable.
  system <- rbind(cbind(among - diag(1e-10 * max(among), nrow(among)), 1), c(rep(1, nrow(among)), 0))
  inverse <- solve(system, tol = 0)
  solved <- inverse %*% rbind(across, 1)
  variance <- colSums(solved * rbind(across, 1)) * (colSums(across == 0) == 0)
  list(weights = solved[-nrow(solved), , drop = FALSE], variance = variance, inverse = inverse)
}

#' @rdname predict.lagom_expansion
#' @method plot lagom_expansion
#' @export
plot.lagom_expansion <- function(x, type = "variogram", ..., engine = NULL) {
  plot_figures(x, type, expansion_figures(), engine, ...)
}

expansion_figures <- function() {
  list(variogram = expansion_cloud_figure, hidden = expansion_map_figure, cv = expansion_cv_figure)
}

fitted_expansion <- function(fit) {
  fit$.expansion %||% abort("unsupported", "With fewer than 4 stations, the fit does not extend to other places.")
}

expansion_cloud_figure <- function(fit) {
  expansion <- fitted_expansion(fit)
  cloud <- fit$cloud
  along <- max(cloud$expanded) * seq(1e-3, 1, length.out = 100L)
  new_chart(list(
    marks("On the map", "point", "Pairs", cloud$distance, cloud$gamma),
    marks("After expansion", "point", "Pairs", cloud$expanded, cloud$gamma),
    marks("After expansion", "line", "Model", along, expanded_semivariance(expansion, along))
  ), "Distance", "Semivariance", shared = TRUE)
}

expansion_map_figure <- function(fit) {
  expansion <- fitted_expansion(fit)
  if (!ncol(expansion$z)) abort("argument", "The fit is stationary: it has no hidden dimension to map.")
  grid <- covering_grid(expansion$points)
  hidden <- as.data.frame(expanded_coordinates(expansion, grid))[colnames(expansion$z)]
  new_surface(grid, hidden, sites = expansion$points$xy)
}

expansion_cv_figure <- function(fit) {
  cv <- fitted_expansion(fit)$cv %||% abort("argument", "The fit had one `lambda`, so there is no curve to plot.")
  at <- seq_len(nrow(cv))
  new_chart(list(
    marks("", "line", "Error", at, cv$rmse), marks("", "point", "Error", at, cv$rmse),
    marks("", "rule", "Chosen", match(fit$lambda, cv$lambda))
  ), "Lambda", "Root mean squared error", axis = list(at = at, labels = sprintf("%.2g", cv$lambda)))
}

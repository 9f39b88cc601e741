#' Exceedance probabilities
#'
#' The posterior probability that each row's risk, probability or mean lies above a threshold. In disease mapping, a
#' probability above 0.9 that the relative risk exceeds 1 is usually read as high risk.
#'
#' @param fit A fit from [lagom()], [lagom_partition()], [lagom_clusters()] or [lagom_points()].
#' @param threshold One number, on the scale that `type` names.
#' @param type Text: `"response"` for the scale of `summary.fitted.values`, or `"link"` for the linear predictor's.
#' @param newdata A data frame of rows to predict, as in [predict.lagom()]. By default, the fitted rows.
#' @return Numbers: one probability for each row of the data, or of `newdata`.
#' @examples
#' fit <- lagom(dist ~ speed, data = cars)
#' round(lagom_exceedance(fit, threshold = 40), 2)
#' lagom_exceedance(fit, threshold = 100, newdata = data.frame(speed = 30))
#' @export
lagom_exceedance <- function(fit, threshold = 1, type = c("response", "link"), newdata = NULL) {
  if (inherits(fit, "lagom_partition")) return(partition_exceedance(fit, threshold, type, newdata))
  if (inherits(fit, "lagom_points")) return(points_exceedance(fit, threshold, type, newdata))
  if (!is_one_number(threshold)) abort("argument", "`threshold` must be one finite number.")
  type <- match_choice(type, c("response", "link"), "type")
  if (inherits(fit, "lagom_clusters")) return(cluster_exceedance(fit, threshold, type, newdata))
  check_fit(fit, "fit")
  rows <- optional_rows(fit, newdata)
  links <- if (type == "link") "identity" else row_links(fit, rows)
  mixture <- c(fit$.posterior$predictors, list(weights = fit$.posterior$weights))
  if (!is.null(rows)) mixture <- predictor_marginals(fit, rows)
  above <- numeric(length(mixture$skewness))
  for (link in unique(links)) {
    cut <- link_threshold(threshold, link)
    all <- if (!is.null(rows) && is_sampled(fit)) {
      rowMeans(mixture$mean > cut)
    } else {
      1 - engine("marginals", c(mixture, list(cdf = cut)))[, 1L]
    }
    above[links == link] <- all[links == link]
  }
  pmin(pmax(above, 0), 1)[data_rows(rows$extended %||% fit$.model$spec)]
}

link_threshold <- function(threshold, link) {
  cut <- tryCatch(suppressWarnings(stats::make.link(link)$linkfun(as.double(threshold))), error = function(e) NA)
  if (!is.finite(cut)) {
    abort(
      "argument", "`threshold` is ", threshold, ", which fitted values under the ", link,
      " link cannot cross. Give one inside their range."
    )
  }
  cut
}

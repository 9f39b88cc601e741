#' Maps and predictions of a cluster model
#'
#' | `type` of plot | Shows |
#' |---|---|
#' | `"risk"`, `"exceedance"` | The maps of [plot.lagom()] |
#' | `"membership"` | A map of each row's cluster |
#' | `"count"` | The distribution of the number of classes, tiles or clusters |
#' | `"trace"` | The chains |
#' | `"features"` | For `"kernel"`, a map of the significant slopes and peaks at each bandwidth |
#'
#' @param x,object A fit from [lagom_clusters()].
#' @param type Text. For `plot()`, the picture. For `predict()`:
#'   * `"response"`: the rows of `summary.fitted.values`. To predict other rows, add them to the data with a response of
#'     `NA`.
#'   * `"observation"`: the predictive distribution of a new response in each row, with its noise. It is simulated, and
#'     follows [set.seed()].
#'   * `"draws"`: the stored draws of those values.
#'   * `"coclustering"`: the probability that two rows are in one class, tile or cluster. The background is no cluster.
#'   * `"kernel"`: the equivalent kernel, which is the posterior mean of that event over the size of the cluster. Sizes
#'     are those of the polygons that a Voronoi model used, and otherwise numbers of areas.
#' @param ... For maps, `map`, `periods`, `area`, `time` and `threshold`, as in [plot.lagom()].
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @param rows Whole numbers: the rows of the data to predict; by default all.
#' @return `plot()` returns what [plot.lagom()] does. `predict()` returns a table or matrix with a row for each of
#'   `rows`; the columns of a matrix are the draws, or all rows of the data.
#' @examples
#' set.seed(1)
#' road <- data.frame(km = 1:12, cases = rpois(12, rep(c(10, 30, 10), each = 4)))
#' fit <- lagom_clusters(
#'   cases ~ 1, road, E = 12, coords = "km", model = "voronoi", control.mcmc = list(chains = 2)
#' )
#' round(predict(fit, "coclustering", rows = 6), 2)
#' plot(fit, "count", engine = "base")
#' @method plot lagom_clusters
#' @export
plot.lagom_clusters <- function(x, type = "risk", ..., engine = NULL) {
  if ("newdata" %in% ...names()) refuse_cluster_newdata()
  builders <- list(risk = risk_figure, membership = membership_figure)
  if (x$model == "kernel") {
    builders$features <- features_figure
  } else {
    builders[c("exceedance", "count", "trace")] <- list(exceedance_figure, count_figure, own_trace_figure)
  }
  plot_figures(x, type, builders, engine, ...)
}

#' @rdname plot.lagom_clusters
#' @method predict lagom_clusters
#' @export
predict.lagom_clusters <- function(object, type = c("response", "draws", "coclustering", "kernel", "observation"),
                                   rows = NULL, ...) {
  if (any(is.data.frame(type), "newdata" %in% ...names())) refuse_cluster_newdata()
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("response", "draws", "coclustering", "kernel", "observation"), "type")
  total <- length(object$.area)
  rows <- rows %||% seq_len(total)
  if (!is.numeric(rows) || !all(length(rows) > 0L, rows %in% seq_len(total))) {
    abort("argument", "`rows` must be whole numbers from 1 to ", total, ".")
  }
  if (type == "response") return(object$summary.fitted.values[rows, ])
  risks <- cluster_risk_draws(object)
  if (type == "draws") return(risks[rows, , drop = FALSE])
  if (type == "observation") return(cluster_observations(object, rows))
  if (as.double(total) * length(rows) > 2.5e7) abort("limit", "The matrix would be too large. Choose fewer `rows`.")
  clusters <- label_incidence(object$.labels)
  own <- clusters[rows, , drop = FALSE]
  if (type == "kernel") {
    sizes <- (object$.sizes[object$.area] %||% 1) / tabulate(object$.area)[object$.area]
    own <- own %*% Matrix::Diagonal(x = 1 / pmax(Matrix::colSums(clusters * sizes), 1e-300))
  }
  as.matrix(Matrix::tcrossprod(own, clusters)) / ncol(risks)
}

cluster_observations <- function(fit, rows) {
  size <- fit$.size[rows]
  unsized <- rows[!is.finite(size) | (size == 0 & fit$.args$family == "gaussian")]
  if (length(unsized)) abort("data", "`E`, `Ntrials` or `scale` is missing in ", name_rows(unsized), ". Fill it in.")
  # Several responses for each draw steady the tails.
  picks <- rep(seq_len(ncol(fit$.risks)), ceiling(min(2e4, most_cluster_values / length(rows)) / ncol(fit$.risks)))
  means <- fit$.risks[rows, picks, drop = FALSE]
  means[] <- switch(fit$.args$family,
    poisson = stats::rpois(length(means), size * means),
    binomial = stats::rbinom(length(means), size, means),
    gaussian = stats::rnorm(length(means), means, outer(size^-0.5, fit$.noise[picks] %||% rep(1, length(picks))))
  )
  `rownames<-`(summarise_draws(means, fit$.quantiles), make.unique(rownames(fit$summary.fitted.values)[rows]))
}

# What lagom_aggregate() needs of a cluster fit; see aggregated_rows().
aggregated_cluster_rows <- function(fit, newdata, draws) {
  if (!is.null(newdata)) refuse_cluster_newdata()
  risks <- cluster_risk_draws(fit)
  picks <- unique(round(seq(1, ncol(risks), length.out = draws)))
  list(
    count = nrow(risks), sizes = if (fit$.args$family == "gaussian") 1 else fit$.size,
    draw = function(average) average(risks[, picks, drop = FALSE])
  )
}

refuse_cluster_newdata <- function() {
  abort("unsupported", "A cluster model takes no `newdata`. Add those rows to the data, with NA as response.")
}

cluster_risk_draws <- function(fit) {
  fit$.risks %||% abort("unsupported", "The \"kernel\" model has no posterior. See `membership$p.value` instead.")
}

cluster_exceedance <- function(fit, threshold, type, newdata) {
  if (!is.null(newdata)) refuse_cluster_newdata()
  link <- stats::make.link(fit$.model$links)
  if (type == "response") link_threshold(threshold, link$name) else threshold <- link$linkinv(threshold)
  rowMeans(cluster_risk_draws(fit) > threshold)
}

count_figure <- function(fit) {
  count <- fit$count
  bars <- marks("", "bar", "", count$count, count$probability, 0, count$probability, 0.8)
  at <- unique(round(pretty(count$count)))
  new_chart(list(bars), "Number of clusters", "Probability", axis = list(at = at, labels = at))
}

# A map of `classes`, a factor with a value for each of the cells' places.
class_map <- function(cells, classes, colours, title) {
  figure <- new_map(cells, as.integer(classes), list(breaks = 0, colours = character(2L)), title)
  figure$data$class <- factor(levels(classes)[figure$data$value], levels(classes))
  replace(figure, "colours", list(stats::setNames(colours, levels(classes))))
}

# Where rows share an area and a period, the map shows the commonest of their clusters.
membership_figure <- function(fit, map = NULL, periods = NULL, area = NULL, time = NULL) {
  cells <- map_cells(fit, map, periods, NULL, area, time)
  clusters <- fit$membership$cluster
  commonest <- vapply(split(clusters[cells$rows], cells$cell), function(own) which.max(tabulate(own + 1L)) - 1L, 0L)
  numbers <- sort(unique(commonest))
  risks <- vapply(numbers, function(k) mean(fit$summary.fitted.values$mean[clusters == k]), 0)
  names <- paste0(ifelse(numbers == 0L, "none", numbers), " (", signif(risks, 3L), ")")
  colours <- c(if (0L %in% numbers) "#F7F7F7", grDevices::hcl.colors(sum(numbers > 0L) + 1L, "YlOrRd", rev = TRUE)[-1L])
  class_map(cells, factor(commonest, numbers, names), colours, "Cluster (mean)")
}

features_figure <- function(fit, map = NULL, area = NULL) {
  cells <- map_cells(fit, map, NULL, NULL, area, FALSE)
  bandwidths <- unique(fit$features$bandwidth)
  areas <- fit$.area[cells$rows][match(seq_along(cells$places), cells$cell)]
  panels <- seq_along(bandwidths) - 1L
  shapes <- fit$features$shape[outer(areas, panels * nrow(fit$features) / length(bandwidths), "+")]
  cells$places <- c(outer(cells$places, panels * length(cells$shapes$labels), "+"))
  cells$panels <- paste("Bandwidth", format_each(bandwidths))
  colours <- c("#B2182B", "#F4A582", "#009E73", "#92C5DE", "#2166AC", "#F0E442", "#F7F7F7", "grey80")
  class_map(cells, shapes, colours, "Shape")
}

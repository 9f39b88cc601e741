#' Find clusters of disease in areal counts
#'
#' A CAR prior spreads a sharp local excess over its neighbours. These models let risk jump instead: rows share a few
#' levels of risk, and the data decide which rows share one. [cluster_models] gives each model's formula, priors and
#' options.
#'
#' | `model` | Rows share a risk if they are | Needs | Method |
#' |---|---|---|---|
#' | `"stick-breaking"` | in one class, whose weight varies over space, time and covariates | a graph | MCMC |
#' | `"voronoi"` | nearest to the same centre | coordinates, polygons or a graph | MCMC |
#' | `"connected"` | in one connected cluster, or in the background | a graph | MCMC, or a search |
#' | `"mixture"` | in one class, wherever they lie | nothing | maximum likelihood |
#'
#' Two smoothers are there for comparison: `"smooth"`, the latent Gaussian model with the same terms, which returns a
#' fit of [lagom()]; and `"kernel"`, an exploratory risk ratio with tests of its slopes and peaks.
#'
#' Only `"stick-breaking"` and `"smooth"` model time. The others give all rows of an area one level, so adjust them for
#' periods with `factor(year)` or in `E`.
#'
#' @param formula A formula, such as `y ~ x + f(area)`, read as by [lagom()]. The first [f()] term names the areas and a
#'   second the periods. The levels of risk stand in for an intercept. Without a term, each row is an area. Rows whose
#'   response is `NA` are predicted.
#' @param data A data frame, `sf` included, or a list.
#' @param E,Ntrials,scale Numbers, one in all or one for each row, looked up in `data`: expected counts, binomial
#'   trials, and factors on a Gaussian precision.
#' @param graph The map, in any form that [lagom_graph()] reads. By default the polygons of an `sf` data frame.
#' @param model Text: one of the models above.
#' @param family Text: `"poisson"`; `"binomial"` for `"voronoi"`; or `"gaussian"` for `"voronoi"` and `"mixture"`.
#' @param coords For `"voronoi"` and `"kernel"`: the columns of `data` that place each area, as text or as `~ x + y`. By
#'   default `sf` points or the centroids of polygons. Without any of these, `"voronoi"` counts steps in the graph.
#' @param longlat `TRUE` if `coords` are degrees. By default the coordinate system or the names of the columns decide.
#' @param control.clusters A list of the model's options; see [cluster_models].
#' @param control.mcmc A list of `chains` (4), `iter` (1000), `warmup` (400) and `thin` (1); see [lagom_fit].
#'   A stick-breaking mixture of up to 500 rows runs 3000 iterations. Unless `iter` is given, chains that have not
#'   converged are run again, at up to 24 times the cost and within 2.4 million iterations times rows.
#' @param quantiles Numbers between 0 and 1: the quantiles to report.
#' @param num.threads A whole number; no result depends on it.
#' @param verbose `TRUE` to print progress.
#' @return A [lagom_fit] of class `lagom_clusters`, which [lagom_exceedance()], [lagom_aggregate()], [lagom_battery()],
#' [lagom_check()] and [plot.lagom_clusters()] accept. No field depends on how clusters are labelled.
#' * `summary.fitted.values`: each row's relative risk, probability or mean.
#' * `membership`: each row's `cluster`, numbered by increasing risk, and a `probability`; see [cluster_models].
#' * `count`: the distribution of the number of occupied classes, tiles or clusters.
#' * `summary.fixed`: the effects of covariates on the log risk (or log odds, or mean). `summary.hyperpar`: the rest.
#' * `dic`, `waic`, `cpo`: the criteria, given each row's risk. DIC is the mean deviance plus half its variance.
#' * `mspe`: the mean squared difference between the responses and their posterior replicates.
#' * `diagnostics`: as in [lagom_fit]. Its entry `risks` is for the row whose risk mixes worst.
#' @examples
#' # A lattice of 36 areas, with a risk of 2.5 in one corner.
#' set.seed(1)
#' areas <- expand.grid(east = 1:6, north = 1:6)
#' lattice <- 1 * (as.matrix(dist(areas)) == 1)
#' areas$area <- 1:36
#' areas$cases <- rpois(36, 15 * ifelse(areas$east <= 2 & areas$north <= 2, 2.5, 1))
#'
#' fit <- lagom_clusters(cases ~ f(area), areas, E = 15, graph = lattice, model = "connected")
#' summary(fit)
#' matrix(fit$membership$cluster, 6)
#' matrix(round(lagom_exceedance(fit, 2), 2), 6)
#' @export
lagom_clusters <- function(formula, data = NULL, E = NULL, graph = NULL,
                           model = c("stick-breaking", "voronoi", "connected", "mixture", "smooth", "kernel"),
                           family = "poisson", Ntrials = NULL, scale = NULL, coords = NULL, longlat = NULL,
                           control.clusters = list(), control.mcmc = list(), quantiles = c(0.025, 0.5, 0.975),
                           num.threads = NULL, verbose = FALSE) {
  started <- proc.time()
  if (missing(formula)) abort("argument", "`formula` is missing.")
  model <- match_choice(model, names(cluster_families), "model")
  check_cluster_arguments(model, family, coords, longlat, control.mcmc)
  check_flag(verbose, "verbose")
  given <- environment()
  # Code that names no column of the data is the caller's to evaluate, wherever it was written.
  rows <- sapply(row_arguments, simplify = FALSE, function(name) {
    code <- if (name %in% names(given)) eval(call("substitute", as.name(name)), given)
    if (is.null(code) || any(free_names(code) %in% names(data))) return(code)
    tryCatch(given[[name]], error = function(e) evaluate_column(code, data, environment(formula), name))
  })
  args <- list(
    formula = formula, data = data, graph = graph, family = family, model = model, coords = coords, longlat = longlat,
    control = cluster_options(control.clusters, model), control.mcmc = control.mcmc,
    quantiles = check_quantiles(quantiles), threads = thread_count(num.threads), verbose = verbose
  )
  request <- list(rows = rows, env = parent.frame(), inla = FALSE, call = match.call())
  if (model == "smooth") return(fit_smooth_comparator(args, request))
  problem <- read_cluster_problem(args, request)
  fields <- switch(model,
    `stick-breaking` = fit_stick_breaking, voronoi = fit_voronoi, connected = fit_connected,
    mixture = fit_level_mixture, kernel = fit_kernel_ratio
  )(problem)
  heading <- c(
    fields$heading, paste("Formula:", abbreviate_code(formula, 200L)),
    paste0(length(problem$y), " rows in ", problem$areas, " areas; family ", family)
  )
  fields[c("model", ".args", ".model", ".area")] <- c(model, problem$stored[c(".args", ".model")], list(problem$area))
  fields[c(".size", ".quantiles")] <- problem[c("size", "quantiles")]
  call <- request$call
  call[[1L]] <- quote(lagom_clusters)
  if (inherits(call$formula, "formula")) call$formula <- problem$stored$.args$formula
  new_fit("lagom_clusters", fields, call, heading, started)
}

cluster_families <- list(
  `stick-breaking` = "poisson", voronoi = c("poisson", "binomial", "gaussian"), connected = "poisson",
  mixture = c("poisson", "gaussian"), smooth = "poisson", kernel = "poisson"
)

check_cluster_arguments <- function(model, family, coords, longlat, control.mcmc) {
  if (!is_one_text(family) || !family %in% cluster_families[[model]]) {
    families <- enumerate(cluster_families[[model]], quote = TRUE)
    abort("unsupported", "The \"", model, "\" model takes `family` ", families, ".")
  }
  unused <- c(
    if (!model %in% c("voronoi", "kernel")) c(coords = length(coords), longlat = length(longlat)),
    if (model %in% c("mixture", "smooth", "kernel")) c(control.mcmc = length(control.mcmc))
  )
  if (any(unused > 0L)) {
    abort("argument", "The \"", model, "\" model has no use for `", names(unused)[unused > 0L][1L], "`. Remove it.")
  }
}

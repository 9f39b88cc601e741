#' Models of point patterns
#'
#' Fits the intensity of events in a window, and finds their clusters. The points may be compared with a population or
#' with controls. [predict.lagom_points()] gives intensities, risks, exceedance probabilities and membership at any
#' places, and [plot.lagom_points()] maps and checks them. [point_models] has each model's formula, priors and options.
#'
#' | `model` | The intensity | `method` |
#' |---|---|---|
#' | `"lgcp"` | A log-Gaussian Cox process: smooth, with covariates | `"laplace"`, `"mcmc"`, `"contrast"` |
#' | `"thomas"`, `"matern"` | A background, and Gaussian or round clusters | `"mcmc"`, `"contrast"` |
#' | `"hidden"` | Clusters in space, in time and in both; for points or counts | `"mcmc"` |
#' | `"voronoi"` | Constant on tiles, so it can jump | `"mcmc"` |
#' | `"segmentation"` | Low or high on each tile: a feature in clutter | `"mcmc"` |
#' | `"spectral"` | For counts at sites: a field on a grid, with overdispersion | `"laplace"`, `"mcmc"` |
#' | `"kernel"` | A kernel estimate of the risk, with Monte Carlo tests | `"smoothing"` |
#' | `"sizer"` | Its significant slopes and peaks, at several bandwidths | `"smoothing"` |
#'
#' @section The grid:
#' The window is cut into about `control.points$cells` cells, 4,096 by default (1,024 in space-time), each with the
#' exact area of its part of the window. Covariates and the population are constant within a cell. Clusters about
#' centres use the points' exact places; the other models use the cells' counts, and miss finer detail.
#'
#' The criteria are those of the cells' counts as Poisson observations, so [lagom_battery()] ranks fits of any of the
#' models that share a grid. Kernel estimates have only the log score, and minimum contrast has none.
#'
#' @section Population and controls:
#' The intensity is the population's density times a rate. The risk is that rate over the overall one, so it averages 1.
#' Controls give a kernel estimate of the density, whose `control.points$bandwidth` is by default cross-validated. It is
#' then treated as known, so with few controls the intervals are too narrow. The two smoothers allow for that error, as
#' does `lagom(case ~ f(geometry, model = "matern"), "binomial")`.
#'
#' @section Limits:
#' Points outside the window and missing coordinates are errors. Repeated points all count; the cluster processes and
#' minimum contrast warn of them. Degrees are projected to a plane about the window's middle, which suits regions up to
#' a few thousand kilometres wide; lengths are then kilometres.
#'
#' @param formula A formula: `~ 1`, or covariates and offsets such as `~ elevation + x`, where `x` and `y` are the
#'   coordinates. A response that is `TRUE` for cases and `FALSE` for controls makes the controls the population. For
#'   counts, the response is the count and the covariates are columns of `data`. `"lgcp"` and `"spectral"` also take
#'   [f()] terms.
#' @param data `sf` or `sp` points, a spatstat pattern, or a data frame or matrix with coordinates. Counts may also be
#'   `sf` polygons.
#' @param window The region that was searched: `sf` polygons, a spatstat window, `c(xmin, xmax, ymin, ymax)`, two
#'   columns of vertices, or `"box"` or `"hull"` to take it from the points. A spatstat pattern has its own, and counts
#'   need none.
#' @param model,method Text; see the table. The default method is the first.
#' @param covariates A named list of functions of `x` and `y` (and time) or spatstat images; or `sf` polygons; or `sf`
#'   points or a data frame of places, such as a raster's, of which the nearest is used.
#' @param population The population at risk, as one such function or image of its density; or a data frame or `sf`
#'   points with one column of densities; or `sf` polygons with one column of head counts.
#' @param time Text: the column of times, as numbers or dates, for `"hidden"` and `"sizer"`.
#' @param E Numbers, or a column of `data`: the expected counts. It tells `"hidden"` that the rows are counts.
#' @param coords The columns of coordinates, as text or `~ x + y`. By default `x` and `y`, or longitude and latitude.
#' @param longlat `TRUE` if plain coordinates are degrees. By default their names decide.
#' @param control.points A named list of the model's options; see [point_models].
#' @param control.mcmc A list of `chains`, `iter`, `warmup` and `thin`. By default centres run 4 chains of 2,000
#'   iterations and tiles 4 of 1,000, each of many moves.
#' @param num.threads,verbose As in [lagom()].
#' @return A list of class `lagom_points` and [lagom_fit]. Besides the usual summaries and criteria, it has those of
#'   these that apply:
#' * `cells`: a data frame of each cell's or row's place, `count` and `expected` count at constant risk.
#'   `summary.fitted.values` holds their risks.
#' * `membership`: for each case or count, the `probability` that it is in a cluster or high tile, and its `cluster` in
#'   the draw that agrees best with the others, numbered by size, with 0 for the background.
#' * `number`: the posterior of the number of centres or tiles. `centres`: the centres of evenly spaced draws.
#' * `latent`: the [lagom()] fit behind a field, with its draws and checks.
#' * `bic`, `contrast`, `summary.spectral`, `bandwidth`, `p.value`, `features`, `peaks`, `temporal`: see [point_models].
#' @references Lawson, A. B. and Denison, D. G. T., editors (2002). *Spatial Cluster Modelling*. Chapman and Hall/CRC.
#' @examples
#' set.seed(1)
#' centres <- matrix(runif(12, 0.1, 0.9), 6)
#' trees <- rbind(centres[rep(1:6, 12), ] + rnorm(144, sd = 0.025), matrix(runif(40), 20))
#' fit <- lagom_points(
#'   ~ 1, trees, c(0, 1, 0, 1), "thomas",
#'   control.points = list(cells = 900), control.mcmc = list(chains = 2, iter = 300, warmup = 100)
#' )
#' summary(fit)
#' table(fit$membership$cluster)
#' plot(fit, "centres", engine = "base")
#' @export
lagom_points <- function(formula, data, window = NULL, model = "lgcp", covariates = NULL, population = NULL,
                         time = NULL, E = NULL, coords = NULL, longlat = NULL, method = NULL, control.points = list(),
                         control.mcmc = list(), num.threads = NULL, verbose = FALSE) {
  started <- proc.time()
  if (missing(formula) || !inherits(formula, "formula")) {
    abort("argument", "`formula` must be a formula, such as `~ 1`.")
  }
  if (missing(data)) abort("argument", "`data` is missing.")
  check_flag(verbose, "verbose")
  models <- point_catalogue()
  model <- match_choice(model, names(models), "model")
  method <- match_choice(method %||% names(models[[model]]$methods), names(models[[model]]$methods), "method")
  code <- substitute(E)
  expected <- function(data) {
    if (any(all.vars(code) %in% names(data))) evaluate_column(code, data, environment(formula), "E") else E
  }
  args <- list(
    formula = formula, data = data, window = window, model = model, covariates = covariates, population = population,
    time = time, coords = coords, longlat = longlat, method = method, control.mcmc = control.mcmc,
    threads = thread_count(num.threads), verbose = verbose, counts = model == "spectral" || !is.null(code),
    E = expected
  )
  check_point_arguments(args)
  way <- models[[model]]$methods[[method]]
  fit <- way$fit(args, point_options(control.points, way$options, args))
  finish_points(fit, args, models[[model]]$name, match.call(), started)
}

# Each model's `name` and `methods`, the default first. Each of those has its function and the options that it takes.
point_catalogue <- function() {
  way <- function(fit, ..., cells = 4096L) list(fit = fit, options = list(cells = cells, bandwidth = NULL, ...))
  model <- function(name, ...) list(name = name, methods = list(...))
  cluster <- way(
    fit_cluster_process, background = NULL, size = NULL, scale = NULL, intensity = NULL, interaction = 1, range = NULL,
    sources = NULL, margin = NULL, extent = NULL
  )
  contrast <- function(...) way(fit_contrast, statistic = "K", power = NULL, distances = NULL, simulations = 49L, ...)
  field <- function(fit, ...) way(fit, field = list(), control.fixed = list(), extent = NULL, ...)
  spectral <- field(fit_spectral, prior.cell = c(1, 0.05), prior.noise = c(2, 0.05))
  tiles <- function(...) way(fit_tiles, tiles = NULL, mean.tiles = NULL, rate = NULL, ...)
  hidden <- way(
    fit_hidden_centres, cells = NULL, types = NULL, weight = c(1, 1), scale = c(0.01, 0.3), intensity = 3,
    interaction = 0.2, range = 0.1, sources = NULL, period = NULL, periods = 12L, separable = TRUE, nodes = 16L
  )
  list(
    lgcp = model(
      "Log-Gaussian Cox process", laplace = field(fit_lgcp), mcmc = field(fit_lgcp), contrast = contrast(shape = 1)
    ),
    thomas = model("Thomas cluster process", mcmc = cluster, contrast = contrast()),
    matern = model("Matern cluster process", mcmc = cluster, contrast = contrast()),
    hidden = model("Hidden-centre model", mcmc = hidden),
    voronoi = model("Voronoi partition model", mcmc = tiles()),
    segmentation = model("Two-level Voronoi segmentation", mcmc = tiles(high = 0.5)),
    spectral = model("Spectral Poisson model", laplace = spectral, mcmc = spectral),
    kernel = model("Kernel estimate", smoothing = way(fit_kernel, simulations = 499L)),
    sizer = model(
      "Significance in scale space", smoothing = way(fit_sizer, level = 0.05, period = NULL, periods = 200L)
    )
  )
}

check_point_arguments <- function(args) {
  if (!is.null(args$time) && !args$model %in% c("hidden", "sizer")) {
    abort("unsupported", "Only the models \"hidden\" and \"sizer\" take `time`. Remove it, or change the model.")
  }
  if (args$counts && !args$model %in% c("hidden", "spectral")) {
    abort("unsupported", "`E` is for counts, in the models \"hidden\" and \"spectral\". For points, give `population`.")
  }
  if (length(args$control.mcmc) && args$method != "mcmc") {
    abort("argument", "`control.mcmc` has no use with `method = \"", args$method, "\"`. Remove it.")
  }
}

point_options <- function(given, defaults, args) {
  if (!is.list(given) || (length(given) && !all(nzchar(names(given) %||% "")))) {
    abort("argument", "`control.points` must be a named list.")
  }
  check_once(names(given), "`control.points`")
  given <- Filter(Negate(is.null), given)
  known <- setdiff(names(defaults), idle_point_options(args))
  unknown <- setdiff(names(given), known)
  if (length(unknown)) {
    abort(
      "unsupported", "`control.points$", unknown[1L], "` is not an option of this model with these data. It takes ",
      enumerate(known, 20L), "."
    )
  }
  replace(defaults, names(given), given)
}

# The options that these data leave no use for.
idle_point_options <- function(args) {
  controls <- length(args$formula) == 3L && !args$counts
  c(
    if (!controls && !args$model %in% c("kernel", "sizer")) "bandwidth", if (!controls) "separable",
    if (is.null(args$time) || args$counts) c("period", "periods", "separable"), if (!args$counts) "nodes"
  )
}

positive_option <- function(options, name, zero = FALSE) {
  value <- options[[name]]
  if (!is.null(value) && !(is_one_number(value) && (value > 0 || (zero && value == 0)))) {
    abort("argument", "`control.points$", name, "` must be one positive number.")
  }
  value
}

refuse_terms <- function(layout, covariates = FALSE) {
  if (length(layout$terms)) {
    abort("unsupported", "This model takes no f() terms. Remove `", abbreviate_code(layout$terms[[1L]]), "`.")
  }
  if (covariates && ncol(layout$x) > 1L) {
    abort("unsupported", "This model takes no covariates. Remove `", colnames(layout$x)[2L], "`, or give `population`.")
  }
}

finish_points <- function(fit, args, name, call, started) {
  layout <- fit$.layout
  if (is.null(fit$summary.fitted.values)) fit <- with_sampled_risks(fit, point_rates(fit))
  fit$model <- args$model
  fit$cells <- cbind(layout$cells, count = layout$count, expected = layout$exposure * layout$average)
  heading <- if (args$counts) {
    sprintf("%s: %d counts at %d places", name, length(layout$rows), layout$areas$areas)
  } else {
    sprintf(
      "%s: %d %s in an area of %.4g%s", name, length(layout$rows),
      if (layout$controlled) paste("cases and", sum(layout$controls), "controls") else "points", layout$window$area,
      if (layout$frame$longlat) " square km" else ""
    )
  }
  if (!is.null(fit$membership)) {
    fit$.notes <- c(fit$.notes, sprintf(
      "%d of %d %s more likely than not %s.", sum(fit$membership$probability > 0.5), length(layout$rows),
      if (args$counts) "rows are" else "points are", if (is.null(fit$.tiles)) "in a cluster" else "in a high tile"
    ))
  }
  # do.call() puts whole objects in a call.
  if (is.function(call[[1L]])) call[[1L]] <- quote(lagom_points)
  new_fit("lagom_points", fit, call, heading, started)
}

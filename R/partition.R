#' Fit a map in parts
#'
#' Fits the same model to each region of a map with a border of neighbours, and merges the risks and criteria, as the
#' bigDM package does. The parts run under the plan of the 'future' package (see [lagom_parallel]), and each worker gets
#' only its part's rows and graph. Use it for a map that exceeds one machine's memory: one fit by [lagom()] is otherwise
#' more accurate, and `vignette("performance")` measures by how much.
#'
#' Each part has its own fixed effects, trends and hyperparameters. Each row takes its results from the part of its own
#' region, so a border lends strength and is never counted twice. The criteria are sums of the rows' shares.
#'
#' Cutting makes no new islands. Pieces of a part that the whole map connects are linked at their nearest areas, and a
#' lone area gets its neighbours even with `border = 0`. A region of nothing but islands is fitted beside the smallest
#' other region. An area without rows joins the nearest region.
#'
#' All terms on a graph must use the same areas and the same map. They cannot have `values`, `n`, `rankdef` or
#' `extraconstr`, which describe the whole map. A `Cmatrix` is not cut.
#'
#' If a part fails or its worker dies, a warning of class `lagom_warning_task` names it. Its rows and the criteria's
#' totals are then `NA`, and the other parts are kept.
#'
#' @param formula A formula as in [lagom()], with at least one term on a graph or an [st()] term.
#' @param data A data frame.
#' @param ... Named arguments of [lagom()], such as `family`, `E` and `graph`; not `lincomb` or a checkpoint. DIC, WAIC
#'   and CPO are computed unless `control.compute` switches them off. For `plot()`, the options `map`, `periods`, `area`
#'   and `time` of [plot.lagom()]. Otherwise unused.
#' @param regions The name of a column of `data`, or a vector with each row's region. Or one whole number, to cut the
#'   graph into that many regions with equal numbers of areas.
#' @param border A whole number: each part also holds the areas within this many steps of its region.
#' @param keep `TRUE` to return each part's whole fit.
#' @return A list of class `lagom_partition`, which [lagom_exceedance()] accepts.
#' * `summary.fitted.values`, `summary.linear.predictor`, `dic`, `waic`, `cpo`, `po`: as in [lagom_result], in the order
#'   of the rows of `data`.
#' * `summary.fixed`, `summary.hyperpar`: each part's tables, stacked under the columns `region` and `name`.
#' * `region`: a factor with each row's region.
#' * `parts`: a data frame with each `region`'s numbers of own `areas`, of `border` areas and of `rows` fitted, with
#'   `converged`, `seconds`, and the `error` of any that failed.
#' * `fits`: with `keep = TRUE`, the fits by region.
#' @references
#' Orozco-Acosta, E., Adin, A. and Ugarte, M. D. (2021). Scalable Bayesian modelling for smoothing disease risks in
#' large spatial data sets using INLA. *Spatial Statistics*, 41, 100496.
#' @examples
#' set.seed(1)
#' ring <- data.frame(from = 1:30, to = c(2:30, 1))
#' counts <- expand.grid(area = 1:30, year = 2011:2015, expected = 40)
#' counts$deaths <- rpois(150, 40 * exp(0.3 * sin(counts$area / 3) + 0.1 * (counts$year - 2013)))
#' parts <- lagom_partition(
#'   deaths ~ f(area, model = "car") + f(year, model = "rw1"), counts,
#'   family = "poisson", E = expected, graph = ring, regions = 3, border = 2
#' )
#' summary(parts)
#' head(lagom_exceedance(parts))
#' @export
lagom_partition <- function(formula, data, ..., regions, border = 1, keep = FALSE) {
  started <- proc.time()[["elapsed"]]
  if (missing(formula)) abort("argument", "`formula` is missing.")
  if (missing(data) || !is.data.frame(data)) abort("argument", "`data` must be a data frame.")
  if (missing(regions)) abort("argument", "`regions` is missing. Give a column's name, or a number of regions.")
  check_count(border, "border", least = 0L)
  check_flag(keep, "keep")
  request <- list(call = match.call(), env = parent.frame(), inla = FALSE)
  given <- partition_arguments(data, request$env, ...)
  args <- replace(given$args, c("formula", "data"), list(formula, data))
  request$rows <- given$rows
  # Reading the whole model refuses bad input once, and under the caller's row numbers.
  model <- compile_model(args, request, read_controls(args))
  if (length(model$spec$offset) != nrow(data) || length(model$spec$families) > 1L) {
    abort("unsupported", "A partitioned fit needs one response and one predictor for each row of `data`.")
  }
  map <- partition_map(args, model)
  region <- read_regions(regions, data, map)
  tasks <- part_tasks(args, model$rows, map, region, border, keep)
  whole <- stats::setNames(remember_request(args, request, model$rows), c("call", ".args", ".request"))
  result <- merge_parts(spread(tasks, fit_part, "region"), tasks, region[map$index])
  result$.model <- c(result$.model, model[c("terms", "spec")])
  seconds <- c(Total = proc.time()[["elapsed"]] - started)
  facts <- list(border = border, cpu.used = seconds, format.version = format_version)
  structure(c(result, facts, whole), class = "lagom_partition")
}

# The `args` of lagom() with their defaults, and the `rows` of those with a value for each row.
partition_arguments <- function(.data, .env, ...) {
  codes <- as.list(substitute(list(...)))[-1L]
  if (length(codes) && !all(nzchar(names(codes) %||% ""))) abort("argument", "Name each argument for lagom().")
  check_once(names(codes), "lagom_partition()")
  values <- Map(function(code, name, k) {
    in_data <- name %in% row_arguments && any(all.vars(code) %in% names(.data))
    if (in_data) evaluate_column(code, .data, .env, name) else ...elt(k)
  }, codes, names(codes), seq_along(codes))
  defaults <- formals(lagom)
  args <- lapply(defaults[setdiff(names(defaults), c("formula", "..."))], eval)
  known <- names(values) %in% names(args)
  check_control(values[!known], "lagom()")
  args[names(values)[known]] <- values[known]
  mcmc_settings(args$control.mcmc)
  if (length(args$lincomb) || length(args$control.mcmc[["checkpoint"]])) {
    abort("unsupported", "`lincomb` and a `checkpoint` belong to one fit, so a partitioned fit cannot take them.")
  }
  if (length(args$family) > 1L) abort("unsupported", "A partitioned fit takes one `family`.")
  read_controls(args)
  criteria <- list(dic = TRUE, waic = TRUE, cpo = TRUE)
  args$control.compute <- utils::modifyList(criteria, as.list(args$control.compute))
  list(args = args[setdiff(names(args), row_arguments)], rows = args[row_arguments])
}

# The `graph`, with its areas named as the data name them; each row's `index` in it; and the `formula` without graphs.
partition_map <- function(args, model) {
  env <- environment(args$formula)
  context <- list(data = args$data, env = env, graph = args$graph, graphs = new.env(parent = emptyenv()))
  calls <- split_formula(args$formula)$terms
  terms <- lapply(calls, evaluate_term, context)
  context$terms <- stats::setNames(terms, vapply(terms, `[[`, "", "name"))
  spatial <- vapply(terms, function(term) isTRUE(model$terms[[term$name]]$levels %in% c("graph", "cells")), NA)
  if (!any(spatial)) abort("argument", "`formula` needs a term on a map, such as f(area, model = \"car\").")
  maps <- lapply(terms[spatial], term_map, context)
  if (!all(vapply(maps, identical, NA, maps[[1L]]))) {
    abort("unsupported", "To be cut into regions, all terms on a map must have the same areas and the same graph.")
  }
  without_graph <- function(e) {
    if (list(e) %in% calls[spatial]) return(e[!(names(e) %||% "") %in% c("graph", "graph.file")])
    if (is.call(e) && holds_term(e)) as.call(lapply(e, without_graph)) else e
  }
  formula <- args$formula
  formula[[3L]] <- without_graph(formula[[3L]])
  c(maps[[1L]], list(formula = formula))
}

term_map <- function(term, context) {
  whole <- intersect(names(term$options), c(if (term$model != "st") "values", "n", "rankdef", "extraconstr"))
  if (length(whole)) {
    abort("unsupported", "In ", term$label, ": `", whole[1L], "` describes the whole map and cannot be cut. Remove it.")
  }
  x <- term$columns[[1L]]
  if (anyNA(x)) {
    abort("data", "`", term$variables[1L], "` is missing in ", name_rows(which(is.na(x))), ". Every row needs an area.")
  }
  graph <- graph_of(term, x, context)
  index <- match_areas(x, graph, term$variables[1L])$index
  graph$names <- replace(paste("unobserved", seq_len(graph$n)), index, as_labels(x))
  list(graph = graph, index = index)
}

# A factor with each area's region. It is NA only where no area with rows can be reached.
read_regions <- function(regions, data, map) {
  graph <- map$graph
  observed <- sort(unique(map$index))
  if (is.numeric(regions) && length(regions) == 1L) {
    check_count(regions, "regions")
    if (regions > length(observed)) abort("argument", "`regions` can be at most the ", length(observed), " areas.")
    regions <- cut_graph(graph, as.integer(regions))[map$index]
  } else if (is.character(regions) && length(regions) == 1L) {
    if (!regions %in% names(data)) abort("argument", "`regions` is \"", regions, "\", which is not a column of `data`.")
    regions <- data[[regions]]
  }
  if (!is_label_vector(regions) || length(regions) != nrow(data)) {
    abort("argument", "`regions` must be a column's name, a number of regions, or a region for each row of `data`.")
  }
  labels <- as_labels(regions)
  blank <- which(is.na(labels) | !nzchar(labels))
  if (length(blank)) abort("data", "`regions` is missing in ", name_rows(blank), ". Give every row a region.")
  torn <- which(labels != labels[match(map$index, map$index)])
  if (length(torn)) {
    area <- graph$names[map$index[torn[1L]]]
    abort("data", "`regions` puts area ", area, " in several regions (", name_rows(torn), "). Give each area one.")
  }
  levels <- if (is.factor(regions)) as_labels(levels(droplevels(regions))) else sorted_labels(labels)
  factor(labels[match(graph_steps(graph, observed)$origin, map$index)], levels)
}

# Each task holds a `request` with only its part of the data, and says which of its rows are the region's `own`.
part_tasks <- function(args, rows, map, region, border, keep) {
  columns <- model_columns(map$formula, args$data)
  args$formula <- `environment<-`(map$formula, slim_environment(list(map$formula), columns, environment(map$formula)))
  members <- split(seq_along(region), region)
  linked <- Filter(function(areas) any(map$graph$nnbs[areas] > 0L), members)
  Map(function(own, name) {
    host <- if (length(linked) && !name %in% names(linked)) linked[[which.min(lengths(linked))]]
    part <- bordered_region(map$graph, c(own, host), border)
    at <- which(map$index %in% part$areas)
    args[c("data", "graph")] <- list(columns[at, , drop = FALSE], part$graph)
    if (length(args$control.predictor[["link"]]) > 1L) args$control.predictor$link <- args$control.predictor$link[at]
    request <- list(
      call = call("lagom", formula = args$formula), .args = args, format.version = format_version,
      .request = list(rows = lapply(rows, `[`, at), env = new.env(parent = baseenv()), inla = FALSE)
    )
    list(
      request = structure(request, class = "lagom"), own = which(map$index[at] %in% own), keep = keep,
      size = data.frame(areas = length(own), border = length(part$areas) - length(own), rows = length(at))
    )
  }, members, names(members))
}

# The variables of `formula` that have a value for each row, whether they are in `data` or beside it.
model_columns <- function(formula, data) {
  used <- all.vars(formula)
  columns <- Filter(Negate(is.list), as.list(data)["." %in% used | names(data) %in% used])
  for (name in setdiff(used, names(data))) {
    value <- get0(name, environment(formula))
    if (is.atomic(value) && NROW(value) == nrow(data)) columns[[name]] <- value
  }
  # A part may hold only one of a covariate's categories.
  text <- names(columns) %in% all.vars(split_formula(formula)$fixed) & vapply(columns, is.character, NA)
  columns[text] <- lapply(columns[text], factor)
  structure(columns, class = "data.frame", row.names = c(NA, -nrow(data)))
}

fit_part <- function(task) {
  fit <- refit(task$request)
  own <- task$own
  shares <- function(fields) lapply(fields[grepl("^local|^c?po$|^(pit|failure|family)$", names(fields))], `[`, own)
  list(
    tables = lapply(fit[c("summary.fitted.values", "summary.linear.predictor")], function(x) as.matrix(x[own, ])),
    criteria = lapply(Filter(length, fit[c("dic", "waic", "cpo", "po")]), shares),
    mixture = mixture_part(fit$.posterior$predictors, fit$.posterior$weights, own), links = fit$.model$links,
    summary.fixed = fit$summary.fixed, summary.hyperpar = fit$summary.hyperpar,
    converged = fit$diagnostics$converged, seconds = fit$cpu.used[["Total"]], fit = if (task$keep) fit
  )
}

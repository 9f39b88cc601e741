# Fits the gradient models on areas. Each keeps draws of `beta`, `hyper`, `tau2`, `sigma` and the field's `states`.

areal_gradient_models <- list(
  car = list(title = "CAR process in continuous time", hyper = c("sigma2", "phi", "alpha")),
  hcar = list(title = "Heteroscedastic CAR process in continuous time", hyper = c("sigma2", "phi", "alpha", "gamma2")),
  none = list(title = "Regression without a process", hyper = character()),
  lines = list(title = "Independent lines", hyper = c("level variance", "slope variance")),
  car.lines = list(title = "CAR lines", hyper = c("level variance", "slope variance", "alpha"))
)

has_areal_process <- function(model) model$name %in% c("car", "hcar")

fit_areal_gradients <- function(input) {
  if (!is_one_text(input$area) || !input$area %in% names(input$data)) {
    abort("argument", "`area` must name a column of `data`, as text.")
  }
  input <- choose_areal_method(input)
  filling <- if (!is.null(input$suppressed)) fill_suppressed(input)
  model <- areal_gradient_model(input, filling$data %||% input$data)
  regression <- gradient_regression(model)
  hyper <- areal_gradient_models[[model$name]]$hyper
  known <- c(unique(sub(".* variance", "sigma2", hyper)), if (model$gaussian) "tau2")
  model$priors <- gradient_priors(input$priors, known, regression$typical, model$locations)
  fitter <- if (input$method == "mcmc") sample_areal_gradients else approximate_areal_gradients
  fields <- fitter(model, regression, input)
  c(fields, area_summaries(fields$.model, input$threads), if (length(filling)) filling["filled"])
}

choose_areal_method <- function(input) {
  input$model <- match_choice(input$model %||% "car", names(areal_gradient_models), "model")
  if (!is.null(input$noise)) input$noise <- match_choice(input$noise, c("area", "shared"), "noise")
  sparse <- length(input$passed) || (identical(input$noise, "shared") && input$model == "car")
  input$method <- input$method %||% if (sparse) "laplace" else "mcmc"
  input$noise <- input$noise %||% if (input$method == "mcmc") "area" else "shared"
  if (input$method == "laplace" && any(input$model != "car", input$noise != "shared")) {
    abort("unsupported", "The Laplace method, which other families need, has only `model = \"car\"` with shared noise.")
  }
  if (length(input$passed) && any(input$method == "mcmc", !is.null(input$suppressed))) {
    abort("unsupported", "`", names(input$passed)[1L], "` needs `method = \"laplace\"`, and no `suppressed`.")
  }
  input
}

areal_gradient_model <- function(input, data) {
  model <- gradient_model(input, data)
  check_several_times(model)
  index <- data[[input$area]]
  if (anyNA(index)) abort("data", "`", input$area, "` is missing in ", name_rows(which(is.na(index))), ".")
  graph <- term_graph(input$graph, data, index, input$area)
  areas <- match_areas(index, graph, input$area)
  alone <- which(graph$nnbs == 0L)
  if (length(alone) && input$model %in% c("car", "hcar", "car.lines")) {
    abort("graph", "The model allows no islands, but has ", enumerate(areas$id[alone]), ". Link each to a neighbour.")
  }
  cells <- as.double(graph$n) * length(model$locations)
  if (cells > 1e6) abort("limit", "Areas times distinct times may be at most a million. Round `", input$time, "`.")
  model$rows$place <- areas$index
  cell <- model$rows$cell <- model$rows$period + length(model$locations) * (areas$index - 1L)
  twice <- anyDuplicated(cell)
  if (twice && input$method == "mcmc") {
    abort("data", "Rows ", match(cell[twice], cell), " and ", twice, " have one area and time. Combine them.")
  }
  model$gaussian <- is_gaussian_family(input$passed$family %||% "gaussian")
  model$rows$precision <- input$passed$scale
  sizes <- sprintf("%d observations in %d areas at %d times", sum(!is.na(model$y)), graph$n, length(model$locations))
  c(model, list(
    name = input$model, area = input$area, id = areas$id, graph = graph_spec(graph),
    map = gradient_polygons(input, data, areas), heading = c(areal_gradient_models[[input$model]]$title, sizes)
  ))
}

# The polygons that the graph came from, if any, with the areas' names.
gradient_polygons <- function(input, data, areas) {
  source <- input$graph %||% data
  if (!inherits(source, c("sf", "sfc"))) return(NULL)
  shapes <- sf::st_geometry(source)
  if (is.null(input$graph)) shapes <- shapes[match(seq_along(areas$id), areas$index)]
  if (length(shapes) != length(areas$id)) return(NULL)
  sf::st_sf(stats::setNames(data.frame(as_labels(areas$id)), input$area), geometry = shapes)
}

areal_sampler_spec <- function(model, regression, shared) {
  rows <- model$rows
  y <- rep(NA_real_, length(model$locations) * length(model$id))
  x <- matrix(0, length(y), ncol(rows$x))
  y[rows$cell] <- model$y - rows$offset - rows$x %*% model$effects$centre
  x[rows$cell, ] <- rows$x %*% model$effects$basis
  unused <- list(sigma2 = c(1, 1, 0), alpha = c(1, 1))
  list(
    graph = model$graph, y = y, x = x, shared = shared, typical = regression$typical,
    times = if (has_areal_process(model)) model$locations else line_scores(model, model$locations),
    priors = utils::modifyList(unused, model$priors), hypers = length(areal_gradient_models[[model$name]]$hyper)
  )
}

# The straight lines run over time in standard deviations from its mean.
line_scores <- function(model, at) (at - mean(model$locations)) / stats::sd(model$locations)

sample_areal_gradients <- function(model, regression, input) {
  if (length(model$id) > 1000L) {
    abort(
      "limit", "The sampler allows 1,000 areas. Use `model = \"car\"` with `method = \"laplace\"`, which is sparse."
    )
  }
  model$effects <- standard_effects(regression, model$priors$beta)
  shared <- input$noise == "shared"
  task <- if (has_areal_process(model)) "gradients/areal" else "gradients/lines"
  settings <- sampler_settings(input$control.mcmc)
  run <- run_sampler(task, areal_sampler_spec(model, regression, shared), settings, input$threads)
  name <- function(draws) {
    draws$beta <- user_effects(model, draws$beta)
    rownames(draws$hyper) <- areal_gradient_models[[model$name]]$hyper
    slopes <- rownames(draws$hyper) == "slope variance"
    draws$hyper[slopes, ] <- draws$hyper[slopes, ] / stats::var(model$locations)
    draws
  }
  trace <- name(run$trace)
  noise <- if (shared) rbind(tau2 = c(trace$tau2)) else rbind(`mean tau2` = colMeans(trace$tau2))
  fields <- sampled_result(run, trace$beta, rbind(trace$hyper, noise), positive = TRUE)
  own <- rbind(
    area_rows(if (!shared) trace$tau2, "tau2", model), area_rows(if (model$name == "hcar") trace$sigma, "sigma", model)
  )
  fields$diagnostics <- add_convergence(fields$diagnostics, own, run$kept)
  kept <- unique(round(seq(1, sum(run$stored), length.out = most_gradient_draws)))
  stored <- lapply(name(run$store), function(draws) draws[, kept, drop = FALSE])
  c(fields, list(.model = c(model, stored)))
}

area_rows <- function(draws, name, model) if (!is.null(draws)) `rownames<-`(draws, paste0(name, "[", model$id, "]"))

# Judges more draws, without listing them among the hyperparameters.
add_convergence <- function(diagnostics, draws, lengths) {
  if (is.null(draws)) return(diagnostics)
  table <- draw_fields(draws, rownames(draws), TRUE, lengths)$convergence
  parts <- c("rhat", "ess.bulk", "ess.tail")
  diagnostics[parts] <- Map(c, diagnostics[parts], asplit(table, 2L))
  diagnostics
}

# A variance's prior, for the log precision that lagom() uses.
precision_hyper <- function(prior, typical) {
  start <- list(initial = -log(typical))
  if (!prior[3L]) return(c(start, list(prior = "loggamma", param = prior[1:2])))
  power <- 0.5 + prior[1L]
  constant <- prior[1L] * log(2 * prior[2L]) - lbeta(prior[1L], 0.5)
  text <- "expression: return((%.17g) + %.17g * theta - %.17g * log(1 + exp(theta + (%.17g))));"
  c(start, list(prior = sprintf(text, constant, prior[1L], power, log(2 * prior[2L]))))
}

fit_smooth_car <- function(model, typical, input) {
  priors <- model$priors
  rows <- model$rows
  areas <- length(model$id)
  hyper <- list(
    prec = precision_hyper(priors$sigma2, typical), alpha = list(param = priors$alpha),
    phi = list(initial = 0.5 * log(priors$phi[1L] / priors$phi[2L]))
  )
  term <- bquote(f(
    node, model = "smoothcar", n = .(2 * areas * length(model$locations)), graph = .(model$graph),
    times = .(model$locations), phi.bounds = .(priors$phi), hyper = .(hyper)
  ))
  x <- `colnames<-`(rows$x, sprintf("x%d", seq_len(ncol(rows$x))))
  sum <- Reduce(
    function(left, right) call("+", left, right), c(lapply(colnames(x), as.name), quote(offset(known)), term), 0
  )
  arguments <- utils::modifyList(input$passed, list(
    formula = stats::as.formula(call("~", quote(response), sum), topenv()), num.threads = input$threads,
    data = data.frame(x, response = model$y, known = rows$offset, node = 2 * areas * (rows$period - 1) + rows$place),
    control.fixed = list(mean = priors$beta[1L] %||% 0, prec = (priors$beta[2L] %||% Inf)^-2),
    control.compute = list(dic = !model$gaussian, waic = !model$gaussian)
  ))
  if (model$gaussian) {
    if (length(arguments$control.family)) abort("argument", "Set the noise's prior in `priors$tau2`.")
    arguments$control.family <- list(hyper = list(prec = precision_hyper(priors$tau2, typical / 4)))
  }
  suppressWarnings(do.call(lagom, arguments), classes = "lagom_warning_convergence")
}

approximate_areal_gradients <- function(model, regression, input) {
  check_no_chains(input)
  fit <- fit_smooth_car(model, regression$typical, input)
  name <- function(theta) {
    theta <- t(theta)
    own <- nrow(theta) - 2:0
    family <- if (model$gaussian) rbind(tau2 = 1 / theta[1L, ]) else theta[-own, , drop = FALSE]
    rbind(sigma2 = 1 / theta[own[1L], ], phi = theta[own[3L], ], alpha = theta[own[2L], ], family)
  }
  nodes <- fit$.model$layout$terms$node
  count <- min(most_gradient_draws, max(most_stored_values %/% (2 * length(nodes)), 100))
  draws <- joint_draws(fit, count, length(model$y) + c(nodes, fit$.model$layout$fixed), threads = input$threads)
  hyper <- name(label_hyperpar(t(draws$theta), fit, FALSE))
  effects <- colnames(model$rows$x)
  spread <- name(inla.hyperpar.sample(20000L, fit))
  marginals <- draw_fields(spread, rownames(spread), rowSums(spread <= 0) == 0)
  beta <- `rownames<-`(draws$latent[-seq_along(nodes), , drop = FALSE], effects)
  list(
    summary.fixed = `rownames<-`(fit$summary.fixed, effects), summary.hyperpar = marginals$summary,
    marginals.fixed = if (length(effects)) stats::setNames(fit$marginals.fixed, effects),
    marginals.hyperpar = marginals$marginals, dic = fit$dic, waic = fit$waic, .covariance = stats::cov(t(beta)),
    diagnostics = list(method = "laplace", converged = fit$diagnostics$converged, advice = "Narrow `priors$phi`."),
    .model = c(model, list(
      beta = beta, hyper = hyper, tau2 = if (model$gaussian) hyper["tau2", , drop = FALSE],
      sigma = matrix(sqrt(hyper["sigma2", ]), length(model$id), count, byrow = TRUE),
      states = draws$latent[seq_along(nodes), , drop = FALSE]
    ))
  )
}

areal_draws_spec <- function(model) {
  list(
    graph = model$graph, times = model$locations, states = model$states, sigma = model$sigma,
    phi = model$hyper["phi", ], alpha = model$hyper["alpha", ]
  )
}

area_summaries <- function(model, threads) {
  draws <- list(
    tau = if (NROW(model$tau2) > 1L) sqrt(model$tau2),
    Q = if (has_areal_process(model)) engine("gradients/outliers", areal_draws_spec(model), threads)
  )
  if (model$name == "hcar") {
    weight <- t(sqrt(model$hyper["sigma2", ]) / t(model$sigma))
    draws[c("sigma", "weight", "neighbours")] <- list(model$sigma, weight, model$graph$nnbs * weight^2)
  }
  describe <- function(own) data.frame(ID = model$id, summarise_named(own), check.names = FALSE)
  tables <- lapply(Filter(length, draws), describe)
  lower <- tables$Q[["0.025quant"]]
  above <- function(i) mean(draws$Q[-i, ] < lower[i]) > 0.975
  # No area below the pooled median can pass, which spares most of the comparisons.
  likely <- which(lower >= stats::quantile(draws$Q, 0.45))
  list(summary.areas = tables, outliers = if (length(lower)) model$id[Filter(above, likely)])
}

# The `draws` and `mean` of the field, or of its slope, averaged within each `group` of rows.
areal_field <- function(model, rows, group, slope, threads) {
  if (has_areal_process(model)) {
    targets <- sort(unique(rows$at))
    order <- order(rows$at)
    return(engine("gradients/curves", c(areal_draws_spec(model), list(
      targets = targets, area = rows$place[order], target = match(rows$at, targets)[order], group = group[order],
      weight = 1 / tabulate(group)[group[order]], groups = max(group), slope = slope, seed = draw_seed()
    )), threads))
  }
  draws <- matrix(0, length(group), ncol(model$tau2))
  if (model$name != "none") {
    slopes <- model$states[length(model$id) + rows$place, , drop = FALSE]
    levels <- model$states[rows$place, , drop = FALSE]
    draws <- if (slope) slopes / stats::sd(model$locations) else levels + slopes * line_scores(model, rows$at)
  }
  draws <- gradient_means(draws, group)
  list(draws = draws, mean = rowMeans(draws))
}

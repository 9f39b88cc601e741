# What the stick-breaking factor model reads, and the specification that it gives the engine.
#
# A cell is one outcome at one site, with the site running fastest. The grid is times by cells.

psbp_families <- c("gaussian", "tobit", "probit", "binomial")

psbp_column <- function(data, name, argument, source = "data") {
  if (!is_one_text(name) || !name %in% names(data)) {
    abort("argument", "`", argument, "` must name a column of `", source, "`, as text.")
  }
  x <- data[[name]]
  if (anyNA(x)) abort("data", "`", name, "` is missing in ", name_rows(which(is.na(x))), ". Fill in or remove them.")
  x
}

# Its `rows` have their `outcome`, `cell` and `entry` of the grid.
psbp_layout <- function(formula, data, time, coords, longlat, area, graph, outcome) {
  if (!inherits(formula, "formula")) abort("argument", "`formula` must be a formula, such as `value ~ 1`.")
  model <- gradient_model(list(formula = formula, time = time_column(data, time)), data)
  periods <- length(unique(model$rows$period[!is.na(model$y)]))
  if (periods < 2L) abort("data", "Factors need responses at two or more values of `", model$time, "`.")
  places <- if (is.null(area) && is.null(graph)) {
    psbp_points(data, coords, longlat)
  } else {
    refuse_unused(list(coords = coords, longlat = longlat), "to areas")
    psbp_areas(data, area, graph)
  }
  kinds <- factor(if (is.null(outcome)) rep("", length(model$y)) else psbp_column(data, outcome, "outcome"))
  model <- c(model, places[names(places) != "site"], list(
    outcome = outcome, outcomes = levels(kinds), cells = places$sites * nlevels(kinds),
    response = deparse1(formula[[2L]])
  ))
  model$rows$outcome <- as.integer(kinds)
  model$rows$cell <- places$site + places$sites * (model$rows$outcome - 1L)
  entry <- model$rows$entry <- model$rows$period + length(model$locations) * (model$rows$cell - 1)
  psbp_check_size(model)
  twice <- anyDuplicated(entry)
  if (twice) {
    abort(
      "data", "Rows ", match(entry[twice], entry), " and ", twice, " have the same place and `", model$time,
      "`. Combine them, or name the column that tells them apart in `outcome`."
    )
  }
  model
}

psbp_check_size <- function(model) {
  if (is.null(model$area) && model$cells > 2000L) {
    abort("limit", "Points may have at most 2000 sites times outcomes. Give `area` and a `graph` of neighbours.")
  }
  if (as.double(model$cells) * length(model$locations) * (ncol(model$rows$x) + 10) > 2e7) {
    abort("limit", "There are too many places times distinct times. Round `", model$time, "`, or use fewer places.")
  }
}

psbp_points <- function(data, coords, longlat) {
  sites <- distinct_sites(data_points(data, coords, longlat))
  if (nrow(sites$points$xy) < 2L) abort("data", "Factors need two or more sites.")
  c(sites, list(sites = nrow(sites$points$xy)))
}

psbp_areas <- function(data, area, graph) {
  index <- psbp_column(data, area, "area")
  map <- term_graph(graph, data, index, area)
  areas <- match_areas(index, map, area)
  list(
    site = areas$index, sites = map$n, area = area, id = areas$id, graph = graph_spec(map),
    map = gradient_polygons(list(graph = graph, area = area), data, areas)
  )
}

psbp_response <- function(model, data, family, trials) {
  if (length(family) > 1L || (!is.null(names(family)) && !is.null(model[["outcome"]]))) {
    if (length(family) != length(model$outcomes) || !setequal(names(family), model$outcomes)) {
      abort("argument", "`family` must be one family, or be named by the values of the column in `outcome`.")
    }
    family <- family[model$outcomes]
  }
  family <- vapply(if (length(family)) family else NA, match_choice, "", psbp_families, "family", USE.NAMES = FALSE)
  model$families <- rep_len(family, length(model$outcomes))
  model$noisy <- model$families %in% c("gaussian", "tobit")
  if (!"binomial" %in% family) refuse_unused(list(Ntrials = trials), "without a binomial family")
  model$trials <- trials %||% 1
  own <- model$families[model$rows$outcome]
  n <- model$rows$trials <- psbp_trials(model, data, own == "binomial" & !is.na(model$y))
  y <- model$y
  counted <- own %in% c("probit", "binomial")
  bad <- which((own != "gaussian" & y < 0) | (counted & !is.na(y) & (!is_whole(y) | y > n)))
  if (length(bad)) {
    wanted <- c(tobit = "zero or more", probit = "0 or 1", binomial = "a whole number from 0 to `Ntrials`")
    abort("data", "`", model$response, "` must be ", wanted[[own[bad[1L]]]], ", but is not in ", name_rows(bad), ".")
  }
  model$y[n == 0] <- NA
  lost <- setdiff(seq_along(model$outcomes), model$rows$outcome[!is.na(model$y)])
  if (length(lost)) abort("data", "The outcome \"", model$outcomes[lost[1L]], "\" has no responses. Remove its rows.")
  model
}

# One for the rows that do not `need` trials.
psbp_trials <- function(model, data, need) {
  n <- evaluate_column(model$trials, as.data.frame(data), model$env, "Ntrials")
  if (is_one_text(n)) n <- data[[n]]
  if (!is.numeric(n) || !length(n) %in% c(1L, length(need))) {
    abort("argument", "`Ntrials` must be a column of the data, or hold one number for each of its rows.")
  }
  n <- ifelse(need, n, 1)
  bad <- which(!is_whole(n) | n < 0)
  if (length(bad)) abort("data", "`Ntrials` must be a whole number, zero or more, but is not in ", name_rows(bad), ".")
  n
}

# Adds each outcome's `units`, the `effects` that make the coefficients standard normal, and the rows' `residuals`.
psbp_standardised <- function(model) {
  rows <- model$rows
  own <- model$families[rows$outcome]
  z <- model$y
  counted <- own %in% c("probit", "binomial")
  z[counted] <- stats::qlogis(((z + 0.5) / (rows$trials + 1))[counted]) / ifelse(own[counted] == "probit", 1.6, 1)
  z <- z - rows$offset
  model$units <- vapply(seq_along(model$outcomes), function(o) {
    at <- which(rows$outcome == o & !is.na(z))
    if (!model$noisy[o]) return(1)
    trend <- qr(rows$x[at, , drop = FALSE])
    spread <- residual_spread(qr.resid(trend, z[at]), z[at], trend$rank)
    if (model$scale) spread else 1
  }, 0)
  unit <- model$units[rows$outcome]
  regression <- gradient_regression(list(y = z / unit, rows = list(x = rows$x / unit, offset = 0), gaussian = FALSE))
  prior <- model$priors[["beta"]] %||% if (!model$scale) c(0, sqrt(1000))
  model$effects <- standard_effects(replace(regression, "typical", 0.1), prior)
  model$rows$residuals <- c(z - rows$x %*% regression$coefficients) / unit
  model
}

psbp_grid <- function(model, values, empty = 0) {
  grid <- matrix(empty, length(model$locations), model$cells)
  grid[model$rows$entry] <- values
  grid
}

# Where times lie, in the units of psi.
psbp_steps <- function(model, at = model$locations) {
  if (!model$autoregressive) return(at)
  steps <- (at - model$locations[1L]) / common_period(model$locations)
  if (any(abs(steps - round(steps)) > 1e-6 * pmax(abs(steps), 1))) {
    abort("data", "`", model$time, "` is not in whole steps, as \"ar1\" needs. Use `time.model = \"exponential\"`.")
  }
  round(steps)
}

psbp_space <- function(model) {
  if (!model$spatial) return(list(degrees = rep(1, model$sites), from = numeric(), to = numeric()))
  if (is.null(model$area)) return(list(distances = point_distances(model$points), sites = model$sites))
  graph <- model$graph
  if (any(graph$nnbs == 0L)) {
    abort(
      "graph", "Every area needs a neighbour, but these have none: ", enumerate(model$id[graph$nnbs == 0L]),
      ". Link them."
    )
  }
  from <- rep(seq_len(model$sites), graph$nnbs)
  list(degrees = graph$nnbs, from = from[from > graph$nbs], to = graph$nbs[from > graph$nbs])
}

# Principal components, padded with small noise where there are fewer than the factors.
psbp_start <- function(model) {
  grid <- psbp_grid(model, replace(model$rows$residuals, is.na(model$y), 0))
  rank <- min(dim(grid), model$k)
  parts <- svd(grid, rank, rank)
  pad <- function(x) cbind(x, matrix(stats::rnorm(nrow(x) * (model$k - rank), sd = 0.01), nrow(x)))
  root <- sqrt(nrow(grid))
  list(scores = pad(parts$u * root), loadings = pad(sweep(parts$v, 2L, parts$d[seq_len(rank)] / root + 1e-3, `*`)))
}

psbp_spec <- function(model) {
  rows <- model$rows
  unit <- model$units[rows$outcome]
  x <- matrix(0, length(model$locations) * model$cells, ncol(rows$x))
  x[rows$entry, ] <- rows$x %*% model$effects$basis / unit
  c(psbp_start(model), list(
    y = psbp_grid(model, model$y / unit, NA_real_), x = x, trials = psbp_grid(model, rows$trials, 1),
    offset = psbp_grid(model, (rows$offset + rows$x %*% model$effects$centre) / unit),
    families = model$families, units = model$units, gaps = diff(psbp_steps(model)), space = psbp_space(model),
    factors = model$k, components = if (model$mixture) min(model$components, 1e9), shrinkage = model$shrinkage,
    autoregressive = model$autoregressive, priors = model$priors, learned = model$priors$learned
  ))
}

# A data frame that names these cells.
psbp_cell_labels <- function(model, cells = seq_len(model$cells)) {
  site <- (cells - 1L) %% model$sites + 1L
  labels <- gradient_labels(model, list(place = site, at = rep(model$locations[1L], length(site))))
  labels[[model$time]] <- NULL
  if (!is.null(model[["outcome"]])) labels[[model$outcome]] <- model$outcomes[(cells - 1L) %/% model$sites + 1L]
  labels
}

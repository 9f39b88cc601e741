#' Predict from stick-breaking factors
#'
#' Forecasts, fills gaps and predicts at new sites from a [stick_breaking_factors] fit, or groups its cells.
#'
#' Each posterior draw carries its factors to the new times, which may lie after, between or before the fitted ones. At
#' a new site it kriges the sticks, draws an atom by the resulting weights, and takes the variance from its prior. New
#' sites are drawn one at a time, so sums over several of them are too certain. Areas must be in the fit's graph.
#'
#' @param object A [stick_breaking_factors] fit.
#' @param newdata A data frame or `sf` points with places, times, covariates, and any outcome and `Ntrials`. By default
#'   the fit's rows.
#' @param type Text: `"response"` for the mean, which is a probability for counts; `"link"`; `"observation"`, which
#'   adds the noise; `"regions"`; or `"coclustering"`.
#' @param times A vector of times at which to predict every fitted cell, in place of `newdata`.
#' @param quantiles Numbers: probabilities.
#' @param draws A whole number: return this many draws, not their summary.
#' @param groups A whole number of regions. By default the gap statistic chooses.
#' @param method Text: cluster on the mean `"weights"` (the default), or on the `"coclustering"` probabilities, which do
#'   not depend on the atoms' order.
#' @param factors Whole numbers: the factors to cluster on. By default the informative ones, or all for co-clustering.
#' @param ... Unused.
#' @return A data frame with `mean`, `sd` and quantiles, led by the cells and times if `times` was given; or a matrix
#'   with a column for each draw. [lagom_scores()] takes either. `"regions"` gives a list like the fit's `regions`.
#'   `"coclustering"` gives a matrix for each factor: the probability that two cells, ordered as in `regions$cells`,
#'   share an atom.
#' @examples
#' set.seed(1)
#' visits <- expand.grid(x = 1:4, y = 1:3, time = 1:12)
#' visits$z <- ifelse(visits$x > 2, 2, -1) * sin(visits$time / 3) + rnorm(144, sd = 0.4)
#' fit <- lagom_factors(z ~ 1, visits[visits$time < 12, ],
#'   model = "stick-breaking", factors = 1,
#'   control.mcmc = list(chains = 2, iter = 3000, warmup = 500, thin = 10)
#' )
#' lagom_scores(fit, visits[visits$time == 12, ])
#' predict(fit, data.frame(x = 3.5, y = 1.5, time = 5))
#' @method predict lagom_stick_factors
#' @export
predict.lagom_stick_factors <- function(object, newdata = NULL,
                                        type = c("response", "link", "observation", "regions", "coclustering"),
                                        times = NULL, quantiles = c(0.025, 0.5, 0.975), draws = NULL, groups = NULL,
                                        method = NULL, factors = NULL, ...) {
  check_no_dots("predict()", ...)
  type <- match_choice(type, c("response", "link", "observation", "regions", "coclustering"), "type")
  if (type %in% c("regions", "coclustering")) {
    given <- list(newdata = newdata, times = times, draws = draws, quantiles = if (!missing(quantiles)) quantiles)
    refuse_unused(given, "to clusters")
    return(psbp_clustering(object, type, groups, method, factors))
  }
  refuse_unused(list(groups = groups, method = method, factors = factors), "to predicted values")
  model <- object$.model
  if (!is.null(times)) {
    refuse_unused(list(newdata = newdata), "with `times`")
    newdata <- psbp_cells_at(model, times)
  }
  rows <- if (is.null(newdata)) model$rows else psbp_new_rows(model, newdata, type)
  if (!is.null(draws)) {
    refuse_unused(list(quantiles = if (!missing(quantiles)) quantiles), "with `draws`")
    check_count(draws, "draws", most = most_stored_values %/% length(rows$at))
    state <- psbp_state(object, rows, round(seq(1, length(object$posterior$chain), length.out = draws)))
    return(psbp_row_draws(model, state, rows, seq_along(rows$at), type))
  }
  quantiles <- check_quantiles(quantiles)
  state <- psbp_state(object, rows, seq_along(object$posterior$chain))
  batches <- unname(split(seq_along(rows$at), (seq_along(rows$at) - 1L) %/% 2000L))
  summarise <- function(own) summarise_draws(psbp_row_draws(model, state, rows, own, type), quantiles)
  table <- do.call(rbind, lapply(batches, summarise))
  if (is.null(times)) table else cbind(newdata, table)
}

psbp_cells_at <- function(model, times) {
  if (!is.atomic(times) || !length(times)) abort("argument", "`times` must be a vector of times.")
  cells <- psbp_cell_labels(model, rep(seq_len(model$cells), length(times)))
  cells[[model$time]] <- rep(times, each = model$cells)
  cells
}

# Like the fit's rows. The cells of new sites, whose `points` it has, are numbered after the fitted ones.
psbp_new_rows <- function(model, newdata, type) {
  if (inherits(newdata, "Spatial")) newdata <- sf::st_as_sf(newdata)
  if (!is.data.frame(newdata) || !nrow(newdata)) abort("argument", "`newdata` must be a data frame with rows.")
  absent <- setdiff(c(model$time, model$area, model[["outcome"]]), names(newdata))
  if (length(absent)) abort("data", "`newdata` has no column \"", absent[1L], "\". Add it.")
  outcome <- rep(1L, nrow(newdata))
  if (!is.null(model[["outcome"]])) outcome <- match(as.character(newdata[[model$outcome]]), model$outcomes)
  if (anyNA(outcome)) abort("data", "`newdata` has an unknown outcome in ", name_rows(which(is.na(outcome))), ".")
  counted <- type == "observation" & model$families[outcome] == "binomial"
  c(new_trend(model$recipe, newdata, model$env)[c("x", "offset")], psbp_new_cells(model, newdata, outcome), list(
    at = gradient_locations(model, newdata[[model$time]], model$time), outcome = outcome,
    trials = if (any(counted)) psbp_trials(model, newdata, counted)
  ))
}

psbp_new_cells <- function(model, newdata, outcome) {
  if (!is.null(model$area)) {
    return(list(cell = gradient_areas(model, newdata[[model$area]], "newdata") + model$sites * (outcome - 1L)))
  }
  sites <- distinct_sites(new_points(newdata, model$points))
  if (as.double(nrow(sites$points$xy)) * max(model$k * length(model$outcomes), model$sites / 400) > 5e4) {
    abort("limit", "`newdata` has too many sites for one call. Predict them in parts.")
  }
  distances <- point_distances(sites$points, model$points)
  nearest <- max.col(-distances, "first")
  # A change of coordinate system rounds the fitted sites.
  fresh <- distances[cbind(seq_along(nearest), nearest)] > 1e-7 * max(point_distances(model$points))
  first <- ifelse(fresh, model$cells + cumsum(fresh), nearest)[sites$site]
  list(
    cell = first + ifelse(fresh, sum(fresh), model$sites)[sites$site] * (outcome - 1L),
    points = if (any(fresh)) points_at(sites$points, fresh)
  )
}

# What the rows need from these posterior draws: for each factor, `lambda` by cell and `eta` by time `at`.
psbp_state <- function(fit, rows, draws) {
  model <- fit$.model
  posterior <- fit$posterior
  at <- sort(unique(rows$at))
  if (as.double(length(at) + max(model$cells, rows$cell)) * model$k * length(draws) > 4 * most_stored_values) {
    abort("limit", "That is too many times or draws for one call. Predict them in parts.")
  }
  eta <- psbp_factors_at(model, posterior, at, draws)
  fresh <- if (!is.null(rows$points)) psbp_new_sites(model, posterior, rows$points, draws)
  slice <- function(x, j, draws = TRUE) if (!is.null(x)) matrix(x[, j, draws], nrow(x))
  list(
    at = at, eta = lapply(seq_len(model$k), slice, x = eta), beta = posterior$beta[, draws, drop = FALSE],
    lambda = lapply(seq_len(model$k), function(j) rbind(slice(posterior$lambda, j, draws), slice(fresh$lambda, j))),
    sigma2 = rbind(posterior$sigma2[, draws, drop = FALSE], fresh$sigma2)
  )
}

# The factors are Markov, so each new time needs only the last one drawn and the next one fitted.
psbp_factors_at <- function(model, posterior, at, draws) {
  k <- model$k
  known <- psbp_steps(model)
  at <- psbp_steps(model, at)
  psi <- rep(posterior$psi[draws], each = k)
  link <- function(gap) if (is.infinite(gap)) 0 else if (model$autoregressive) psi^gap else exp(-psi * gap)
  fitted <- function(t) if (t %in% seq_along(known)) c(posterior$eta[t, , draws]) else 0
  roots <- if (!all(at %in% known)) vapply(draws, function(s) c(chol(posterior$upsilon[, , s])), numeric(k * k))
  out <- array(0, c(length(at), k, length(draws)))
  last <- list(at = -Inf, value = 0)
  for (i in seq_along(at)) {
    before <- findInterval(at[i], known)
    if (before && known[before] > last$at) last <- list(at = known[before], value = fitted(before))
    if (at[i] > last$at) {
      a <- link(at[i] - last$at)
      b <- link(c(known, Inf)[before + 1L] - at[i])
      white <- matrix(stats::rnorm(k * length(draws)), k)[, rep(seq_along(draws), each = k)]
      whole <- pmax(1 - (a * b)^2, 1e-300)
      centre <- (a * (1 - b^2) * last$value + b * (1 - a^2) * fitted(before + 1L)) / whole
      shock <- colSums(matrix(roots, k) * white)
      last <- list(at = at[i], value = centre + sqrt((1 - a^2) * (1 - b^2) / whole) * shock)
    }
    out[i, , ] <- last$value
  }
  out
}

psbp_new_sites <- function(model, posterior, points, draws) {
  count <- nrow(points$xy)
  outcome <- rep(seq_along(model$outcomes), each = count)
  distances <- list(own = point_distances(model$points), cross = point_distances(model$points, points))
  loadings <- function(s) {
    fields <- if (model$mixture) posterior$alpha[[s]] else posterior$lambda[, , s]
    kriged <- psbp_krige(model, matrix(fields, model$sites), distances, posterior$rho[s], posterior$kappa[, , s])
    if (model$mixture) psbp_new_atoms(model, posterior, kriged, s) else kriged
  }
  scales <- posterior$sigma2.scale[outcome, draws, drop = FALSE]
  sigma2 <- pmin(scales / stats::rgamma(length(scales), model$priors$sigma2[1L]), 1e100)
  sigma2[!model$noisy[outcome], ] <- 1
  size <- c(length(outcome), model$k)
  list(
    lambda = array(vapply(draws, function(s) c(loadings(s)), numeric(prod(size))), c(size, length(draws))),
    sigma2 = sigma2
  )
}

# `fields` has a column for each outcome within each field. Returns a row for each new cell.
psbp_krige <- function(model, fields, distances, rho, kappa) {
  count <- ncol(distances$cross)
  outcomes <- length(model$outcomes)
  noise <- matrix(stats::rnorm(count * ncol(fields)), ncol = outcomes) %*% chol(kappa)
  noise <- c(aperm(array(noise, c(count, ncol(fields) / outcomes, outcomes)), c(1L, 3L, 2L)))
  if (model$spatial) {
    root <- chol(exp(-rho * distances$own) + diag(1e-8, model$sites))
    white <- backsolve(root, exp(-rho * distances$cross), transpose = TRUE)
    noise <- crossprod(white, backsolve(root, fields, transpose = TRUE)) + noise * sqrt(pmax(1 - colSums(white^2), 0))
  }
  matrix(noise, count * outcomes)
}

# A cell that passes every stick that was held gets the closing atom, or else a new one from the prior.
psbp_new_atoms <- function(model, posterior, alpha, s) {
  held <- posterior$held[, s]
  sticks <- pmin(held, model$components - 1)
  taken <- alpha + stats::rnorm(length(alpha)) > 0
  vapply(seq_len(model$k), function(j) {
    label <- max.col(cbind(taken[, sum(sticks[seq_len(j - 1L)]) + seq_len(sticks[j]), drop = FALSE], TRUE), "first")
    atoms <- posterior$theta[[s]][sum(held[seq_len(j - 1L)]) + label]
    ifelse(label <= held[j], atoms, stats::rnorm(length(label)) / sqrt(posterior$tau[j, s]))
  }, numeric(nrow(alpha)))
}

# Draws for the rows numbered `own`, in the response's units.
psbp_row_draws <- function(model, state, rows, own, type) {
  cell <- rows$cell[own]
  period <- match(rows$at[own], state$at)
  unit <- model$units[rows$outcome[own]]
  eta <- rows$x[own, , drop = FALSE] %*% state$beta + rep_len(rows$offset, length(rows$at))[own]
  for (j in seq_len(model$k)) {
    eta <- eta + unit * state$lambda[[j]][cell, , drop = FALSE] * state$eta[[j]][period, , drop = FALSE]
  }
  families <- model$families[rows$outcome[own]]
  transform <- if (type == "response") psbp_mean else psbp_observe
  for (family in if (type != "link") unique(families)) {
    at <- families == family
    eta[at, ] <- transform(family, eta[at, ], unit[at] * sqrt(state$sigma2[cell[at], ]), rows$trials[own][at])
  }
  unname(eta)
}

psbp_mean <- function(family, eta, sd, trials) {
  switch(family,
    gaussian = eta, probit = stats::pnorm(eta), binomial = stats::plogis(eta),
    tobit = eta * stats::pnorm(eta / sd) + sd * stats::dnorm(eta / sd)
  )
}

psbp_observe <- function(family, eta, sd, trials) {
  if (family == "binomial") return(stats::rbinom(length(eta), trials, stats::plogis(eta)))
  latent <- eta + sd * stats::rnorm(length(eta))
  switch(family, gaussian = latent, tobit = pmax(latent, 0), probit = latent > 0)
}

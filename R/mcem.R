#' Maximum likelihood by Monte Carlo EM
#'
#' Fits a generalised linear mixed model without priors and without the error of a Laplace approximation, which matters
#' most for binary data and small counts. Its main use is the geostatistical model
#' \deqn{g(E[y_i \mid b]) = x_i'\beta + b(s_i), \quad
#' Cov(b(s), b(s')) = \theta_1 1[s = s'] + \theta_2 R(|s - s'| / \theta_3),}
#' with nugget, partial sill and range \eqn{\theta}, written `f(cbind(x, y), model = "exponential", nugget = TRUE)`; see
#' [gaussian_processes]. Other proper terms, such as `"iid"` and `"ar1"`, work too. Give the same formula to [lagom()]
#' for the Bayesian fit.
#'
#' The search starts at the maximum of the Laplace likelihood. Each iteration draws the effects given the data, by
#' Hamiltonian Monte Carlo, and takes one Newton step on the expected complete-data log likelihood, halved until that
#' rises. The missing data are the effects standardised by their Laplace approximation, which leaves the maximum where
#' it is and cuts the iterations to a few. The search ends when the mean score is within Monte Carlo error of zero, and
#' the draws are tripled until that error is small. Standard errors come from Louis's observed information.
#'
#' A variance at zero, or a parameter in which the likelihood is flat, has no standard error. That of a spherical range
#' is unreliable. The sill and the range can grow together without limit; the fit then warns that it did not converge.
#' The algebra is dense, so the terms may have 5,000 effects in all, and the time grows with the cube of their number.
#'
#' @inheritParams lagom_pql
#' @inheritParams lagom
#' @param formula A formula, as for [lagom()], with at least one [f()] term. A term's hyperparameters may have `initial`
#'   values or be `fixed`, but cannot have priors.
#' @param family Text: one of the [families] whose log density is concave in the predictor, such as `"binomial"`,
#'   `"poisson"`, `"gamma"` or `"gaussian"`.
#' @param control.mcem A list of numbers: `draws`, for the first iteration (1000); `max.draws` (20000); `iter`, the most
#'   iterations (50); and `tolerance`, the Monte Carlo error to aim for, as a share of a standard error (0.02).
#' @return A [lagom_fit] of class `lagom_mcem`, with [methods][predict.lagom_mcem] to predict and plot, and:
#'
#' | Field | Content |
#' |---|---|
#' | `summary.fixed`, `summary.hyperpar` | Estimates and standard errors. Variances are reported as such. |
#' | `summary.random` | The effects given the data and the estimates, with the effective sample size `ess` of each. |
#' | `summary.linear.predictor`, `summary.fitted.values` | The same for each row, on the link and the response scale. |
#' | `log.likelihood` | At the estimates: by bridge sampling, its Monte Carlo `error`, and by `laplace`. |
#' | `laplace` | The `estimate` and `log.likelihood` at the maximum of the Laplace likelihood. |
#' | `path` | A data frame of the draws and the parameters at each iteration. |
#' | `diagnostics` | `converged`, the sampler's `acceptance` rate, and each estimate's `monte.carlo.error`. |
#' @references
#' Zhang, H. (2002). On estimation and prediction for spatial generalized linear mixed models. *Biometrics*, 58,
#' 129-136.
#' @examples
#' set.seed(1)
#' plots <- expand.grid(x = 1:7, y = 1:7)
#' field <- t(chol(exp(-as.matrix(dist(plots)) / 2))) %*% rnorm(49)
#' plots$infected <- rbinom(49, 20, plogis(field - 1))
#' fit <- lagom_mcem(infected ~ f(cbind(x, y), model = "exponential"), plots, "binomial", Ntrials = 20)
#' summary(fit)
#' predict(fit, data.frame(x = 2.5, y = c(3.5, 12)), type = "response")
#' @export
lagom_mcem <- function(formula, data = NULL, family = "poisson", E = NULL, Ntrials = NULL, offset = NULL,
                       weights = NULL, graph = NULL, contrasts = NULL, control.family = list(), control.mcem = list(),
                       quantiles = c(0.025, 0.5, 0.975), verbose = NULL, num.threads = NULL, na.covariates = "error") {
  if (missing(formula)) abort("argument", "`formula` is missing.")
  started <- proc.time()
  given <- borrow_arguments(lagom_mcem, environment(), match.call(), parent.frame())
  quantiles <- as.double(check_quantiles(quantiles))
  model <- mcem_model(given$args, given$request)
  problem <- mcem_problem(model$spec, thread_count(num.threads))
  control <- mcem_settings(control.mcem, sum(problem$about$sizes))
  start <- laplace_maximum(problem)
  run <- mcem_iterate(problem, start$u, control, read_switch(verbose, options_in_force$verbose, "verbose"))
  fields <- mcem_result(problem, run, model, control, quantiles)
  fields$laplace <- c(list(estimate = mcem_estimates(problem, start$u, model)$value), start["log.likelihood"])
  fields[c("call", ".args", ".request")] <- remember_request(given$args, given$request, model$rows)
  if (identical(fields$call[[1L]], quote(lagom))) fields$call[[1L]] <- quote(lagom_mcem)
  heading <- c(describe_families(fields), paste(sum(!is.nan(problem$about$starts)), "observations"))
  new_fit("lagom_mcem", with_dense_fields(fields), fields$call, heading, started)
}

mcem_model <- function(args, request) {
  if (!is_one_text(args$family)) abort("argument", "`family` must name one family, such as \"binomial\".")
  args$na.covariates <- match_choice(args$na.covariates, c("error", "zero"), "na.covariates")
  args["data"] <- list(without_unused_levels(args$data, split_formula(args$formula)))
  model <- compile_model(args, request, read_controls(args))
  model$spec$fixed$prec[] <- 0
  terms <- model$spec$terms
  if (!length(terms)) {
    abort("argument", "`formula` has no random term. Add one, such as f(cbind(x, y), model = \"exponential\").")
  }
  lapply(c(terms, list(list(call = "`control.family`", options = args$control.family))), refuse_priors, "lagom_mcem()")
  for (term in Filter(function(term) isTRUE(term$options$dense$priors), terms)) {
    abort("unsupported", "In ", term$call, ": lagom_mcem() uses no priors. Remove them, or give c(value, NA).")
  }
  size <- sum(vapply(terms, function(term) term$size * (term[["groups"]] %||% 1) * (term[["copies"]] %||% 1), 0))
  if (size > 5000) {
    abort(
      "limit", "The terms have ", size, " effects, and lagom_mcem() can take 5000. Use lagom() with the sparse ",
      "`model = \"matern\"`."
    )
  }
  model
}

mcem_settings <- function(control, size) {
  settings <- list(draws = 1000, max.draws = 20000, iter = 50, tolerance = 0.02)
  if (!is.list(control) || sum(names(control) %in% names(settings)) < length(control)) {
    abort("argument", "`control.mcem` must be a list with any of: ", enumerate(names(settings)), ".")
  }
  settings$max.draws <- min(settings$max.draws, floor(2e7 / size))
  settings[names(control)] <- control
  check_count(settings$iter, "control.mcem$iter")
  check_count(settings$draws, "control.mcem$draws", 100L, floor(5e7 / size))
  if (is.null(control$max.draws)) settings$max.draws <- max(settings$max.draws, settings$draws)
  check_count(settings$max.draws, "control.mcem$max.draws", settings$draws, floor(5e7 / size))
  check_positive(settings$tolerance, "control.mcem$tolerance")
  settings
}

# The named estimates at `u` as they are reported, and their `jacobian` in `u`.
mcem_estimates <- function(problem, u, model) {
  point <- mcem_points(problem, u)
  effects <- seq_along(u) <= problem$effects
  natural <- problem$call("natural", points = point)
  squared <- problem$power != 0
  hyper <- ifelse(squared, exp(point[!effects] / problem$power), natural$value)
  slopes <- ifelse(squared, 2 * hyper * u[!effects] / (u[!effects]^2 + 1e-6), natural$slope)
  jacobian <- diag(c(numeric(problem$effects), slopes), length(u))
  jacobian[effects, effects] <- problem$basis
  labels <- sub("^Precision for", "Variance for", sub("^Stdev for", "Partial sill for", problem$labels))
  names <- c(model$spec$fixed$names, sub("^Nugget stdev for", "Nugget for", labels))
  list(value = stats::setNames(c(point[effects], hyper), names), jacobian = jacobian, point = drop(point))
}

mcem_result <- function(problem, run, model, control, quantiles) {
  count <- min(max(run$draws, 4 * control$draws), control$max.draws)
  sample <- mcem_sample(problem, run$u, count, run$mode, effects = TRUE)
  found <- mcem_derivatives(problem, run$u, sample, count)
  plain <- mcem_values(problem, run$u, replace(sample, "z", list(array(stats::rnorm(length(sample$z)), dim(sample$z)))))
  bridge <- bridge_correction(found$values - found$laplace, c(plain) - found$laplace)
  estimates <- mcem_estimates(problem, run$u, model)
  fields <- mcem_parameters(problem, run, estimates, louis_covariance(problem, run$u, found), quantiles)
  fields$diagnostics[c("acceptance", "draws")] <- list(sample$acceptance, ncol(sample$z))
  fields$log.likelihood <- c(estimate = found$laplace + bridge[1L], error = bridge[2L], laplace = found$laplace)
  fields$.notes <- c(fields$.notes, sprintf(
    "Log likelihood %.2f (Monte Carlo error %.2g), after %d iterations. Acceptance rate %.2f.",
    fields$log.likelihood[[1L]], bridge[2L], length(run$draws), sample$acceptance
  ))
  path <- apply(run$path, 2L, function(u) mcem_estimates(problem, u, model)$value, simplify = FALSE)
  fields$path <- data.frame(
    iteration = seq_along(path) - 1L, draws = c(0L, run$draws), do.call(rbind, path), check.names = FALSE
  )
  layout <- node_layout(problem$about$sizes, names(model$terms), model$spec$fixed$names)
  fields$.model <- c(
    model[c("spec", "terms", "linear", "recipe")],
    list(layout = layout, families = model$spec$families[[1L]]$name, links = problem$about$links)
  )
  with_mcem_effects(fields, sample, estimates$point, quantiles)
}

mcem_parameters <- function(problem, run, estimates, louis, quantiles) {
  reported <- function(covariance) estimates$jacobian %*% covariance %*% t(estimates$jacobian)
  covariance <- reported(louis$covariance)
  diag(covariance)[louis$held] <- NA
  value <- estimates$value
  effects <- seq_along(value) <= problem$effects
  drifting <- any(run$u[problem$ranges] >= problem$limit[problem$ranges])
  infinite <- any(louis$held[effects])
  advice <- c(
    if (infinite) "A fixed effect has no finite estimate. Drop it, or use lagom().",
    if (drifting) "The range grew without limit. Add a trend in the coordinates, fix the range, or use lagom().",
    if (!louis$identified) "The data do not identify every parameter. Drop or fix one, such as the nugget.",
    if (!run$converged) "Raise `iter` or `draws` in `control.mcem`."
  )
  diagnostics <- list(
    method = "Monte Carlo EM", converged = is.null(advice), iterations = length(run$draws), advice = advice[1L],
    monte.carlo.error = stats::setNames(sqrt(pmax(diag(reported(louis$error)), 0)), names(value))
  )
  positive <- problem$power != 0 | grepl("^(Range|Time range|Speed) for ", problem$labels)
  fields <- estimated_result(value[effects], value[!effects], covariance, diagnostics, positive, quantiles)
  held <- names(value)[louis$held]
  fields$.notes <- if (length(held)) paste0("At zero or undetermined, with no standard error: ", toString(held), ".")
  fields
}

# Adds what is known of the effects. The draws that are kept for prediction are centred on the mean of them all.
with_mcem_effects <- function(fields, sample, point, quantiles) {
  draws <- sample$effects$draws
  described <- draw_fields(draws, lengths = sample$lengths, quantiles = quantiles)
  table <- cbind(described$summary[summary_columns(quantiles)], ess = described$convergence[, 2L])
  fields$summary.random <- Map(function(at, info) {
    with_id(`rownames<-`(table[at, ], NULL), term_id(info, length(at)))
  }, fields$.model$layout$terms, fields$.model$terms)
  kept <- draws[, unique(round(seq(1, ncol(draws), length.out = 1000L))), drop = FALSE]
  effects <- seq_along(point) <= length(fields$.model$layout$fixed)
  fields$.estimate <- list(
    point = point, theta = point[!effects],
    latent = rbind(kept - rowMeans(kept) + rowMeans(draws), matrix(point[effects], sum(effects), ncol(kept)))
  )
  predictors <- mcem_marginals(fields)
  fields$summary.linear.predictor <- summarise_predictors(predictors, "identity", quantiles)
  fields$summary.fitted.values <- summarise_predictors(predictors, fields$.model$links, quantiles)
  fields
}

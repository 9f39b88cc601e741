#' Run a simulation study
#'
#' Simulates data sets from a fit, refits each, and reports bias, root mean squared error and the coverage of credible
#' intervals. The fits run under the plan of the 'future' package; see [lagom_parallel].
#'
#' The true fixed effects are the fit's posterior means, and the true hyperparameters are its mode. Covariates, expected
#' counts and missing responses stay as they are. Estimates are posterior means.
#'
#' @param fit A fit from [lagom()].
#' @param nsim A whole number: how many data sets.
#' @param effects Text. `"new"` draws the terms' effects from their prior for each data set, within their constraints.
#'   `"fitted"` holds them at their posterior means; it suits priors that leave a direction free, as `"rw2"` does its
#'   slope, and reports no hyperparameters, since effects that are held have no true precision.
#' @param level A number between 0 and 1: the probability inside the intervals.
#' @param formula A formula with changes to the model that is refitted, as in [update.lagom()]; by default none.
#' @return A list of class `lagom_simulation`.
#' * `parameters`: a data frame with the `truth`, `bias`, its Monte Carlo error `se`, `rmse` and `coverage` of each
#'   fixed effect and hyperparameter that both models have. Precisions are given as standard deviations.
#' * `rows`: a data frame with the `bias`, `rmse` and `coverage` of each row's fitted value. With a log link, also
#'   `relative.bias` and `relative.rmse`.
#' * `estimates`: a matrix of the parameters' estimates, with a row for each data set that was fitted.
#' * `nsim`, `level`, and the numbers of fits that `failed` (left out) or were `unconverged` (kept).
#' @examples
#' set.seed(1)
#' fit <- lagom(count ~ f(spray, model = "iid"), family = "poisson", data = InsectSprays)
#' lagom_simulation(fit, nsim = 20)
#' @export
lagom_simulation <- function(fit, nsim = 100, effects = c("new", "fitted"), level = 0.95, formula = NULL) {
  check_fit(fit, "fit")
  check_one_family(fit, "lagom_simulation()")
  check_no_projection(fit, "lagom_simulation()")
  check_count(nsim, "nsim", least = 2L, most = 1e6)
  effects <- match_choice(effects, c("new", "fitted"), "effects")
  request <- simulation_request(fit, formula, interval_tails(level, "level"))
  spec <- fit$.model$spec
  rows <- length(spec$offset)
  response <- evaluate_column(fit$.args$formula[[2L]], fit$.args$data, environment(fit$.args$formula), "formula")
  if (length(spec$families) > 1L || is.list(response) || length(response) != rows) {
    abort("unsupported", "A simulation study needs one family, and a response with one number for each predictor.")
  }
  eta <- if (effects == "new") prior_predictors(fit, nsim) else matrix(fit$summary.linear.predictor$mean, rows, nsim)
  theta <- matrix(fit$mode$theta, fit$nhyper, nsim)
  predictors <- list(mean = eta, skewness = numeric(rows), weights = rep(1 / nsim, nsim), theta = theta)
  y <- response_step("simulate", spec$families, predictors, seed = draw_seed())
  y[is.na(spec$families[[1L]]$y), ] <- NA
  truth <- inverse_link(eta, fit$.model$links)
  tasks <- lapply(seq_len(nsim), function(k) list(y = y[, k], truth = truth[, k]))
  results <- spread(tasks, simulation_fitter(request), "data set")
  failed <- has_failed(results)
  structure(class = "lagom_simulation", c(
    score_parameters(results[!failed], true_parameters(fit, effects == "new")),
    list(
      rows = score_rows(results[!failed], tasks[!failed], fit$.model$links == "log"), nsim = nsim, level = level,
      failed = sum(failed), unconverged = sum(!vapply(results[!failed], `[[`, NA, "converged"))
    )
  ))
}

# A request whose response is a column by name, for each data set to fill in.
simulation_request <- function(fit, formula, tails) {
  request <- refit_request(fit)
  args <- request$.args
  if (!is.null(formula)) {
    if (!inherits(formula, "formula")) abort("argument", "`formula` must be a formula, such as . ~ . - x.")
    added <- slim_environment(list(formula), args$data, environment(formula))
    env <- merge_environments(environment(args$formula), added)
    args$formula <- `environment<-`(stats::update.formula(args$formula, formula), env)
    if (!identical(args$formula[[2L]], fit$.args$formula[[2L]])) {
      abort("argument", "`formula` must keep the response. Write it as . ~ terms.")
    }
  }
  if (!is.data.frame(args$data)) args$data <- as.list(args$data)
  # A dot would otherwise take the real response as a covariate.
  if ("." %in% all.vars(args$formula)) args$data[all.vars(args$formula[[2L]])] <- NULL
  args$formula[[2L]] <- quote(.simulated)
  args[c("quantiles", "lincomb")] <- list(tails, NULL)
  args$control.compute <- with_criteria(fit, dic = FALSE, waic = FALSE, cpo = FALSE, return.marginals = FALSE)
  request$.args <- args
  request
}

# Without data the posterior is the prior, so the engine's sampler draws from it within the constraints.
prior_predictors <- function(fit, n) {
  spec <- fit$.model$spec
  centre <- spec$offset + drop(spec$fixed$x %*% stats::coef(fit))
  if (!length(spec$terms)) return(matrix(centre, length(centre), n))
  spec$families[[1L]]$y[] <- NA
  spec$offset[] <- 0
  spec$fixed <- list(x = spec$fixed$x[, 0L, drop = FALSE], mean = numeric(), prec = numeric())
  held <- read_controls(list(control.mode = list(theta = unname(fit$mode$theta), fixed = TRUE)))
  prior <- tryCatch(
    engine("laplace", list(model = spec, control = engine_control(held, numeric()))),
    lagom_error_improper = function(e) NULL
  )
  # The engine gives a free direction a precision of 1e-4. It warns of that, except for an island's node.
  if (is.null(prior) || !is.null(prior[["warning"]]) || any(abs(prior$nodes$sd - 100) < 1e-6)) {
    abort(
      "improper", "New effects cannot be drawn, since a prior leaves a direction free, such as the slope of \"rw2\" ",
      "or an island without `scale.model`. Use `effects = \"fitted\"`."
    )
  }
  centre + engine("sample", list(
    model = spec, theta = unname(fit$mode$theta), mean = prior$nodes$mean, counts = n, rows = seq_along(centre),
    seed = draw_seed()
  ))
}

as_deviation <- function(labels) sub("^Precision for ", "SD for ", labels)

true_parameters <- function(fit, with_hyper) {
  if (!with_hyper || !NROW(fit$summary.hyperpar)) return(stats::coef(fit))
  hyper <- label_hyperpar(matrix(fit$mode$theta, 1L), fit, FALSE)
  labels <- as_deviation(colnames(hyper))
  c(stats::coef(fit), stats::setNames(ifelse(labels == colnames(hyper), hyper, hyper^-0.5), labels))
}

# A function of its own, so that only the request travels to the workers.
simulation_fitter <- function(request) {
  force(request)
  function(task) {
    request$.args$data[[".simulated"]] <- task$y
    fit <- refit(request)
    columns <- function(table) if (NROW(table)) as.matrix(table[c(1L, 3L, 4L)])
    hyper <- columns(fit$summary.hyperpar)
    precisions <- startsWith(as.character(rownames(hyper)), "Precision for ")
    if (any(precisions)) {
      hyper[precisions, ] <- columns(deviation_table(fit))
      rownames(hyper) <- as_deviation(rownames(hyper))
    }
    fitted <- fit$summary.fitted.values
    list(
      parameters = rbind(matrix(0, 0L, 3L), columns(fit$summary.fixed), hyper), error = fitted$mean - task$truth,
      covered = task$truth >= fitted[[3L]] & task$truth <= fitted[[4L]], converged = fit$diagnostics$converged
    )
  }
}

score_parameters <- function(results, truth) {
  truth <- truth[names(truth) %in% rownames(results[[1L]]$parameters)]
  column <- function(j) {
    values <- lapply(results, function(result) result$parameters[match(names(truth), rownames(result$parameters)), j])
    matrix(unlist(values), length(truth), length(results), dimnames = list(names(truth), NULL))
  }
  error <- column(1L) - truth
  bias <- rowMeans(error)
  parameters <- data.frame(
    truth = truth, bias = bias, se = sqrt(rowMeans((error - bias)^2) / (length(results) - 1L)),
    rmse = sqrt(rowMeans(error^2)), coverage = rowMeans(column(2L) <= truth & truth <= column(3L))
  )
  list(parameters = parameters, estimates = t(column(1L)))
}

score_rows <- function(results, tasks, relative) {
  gather <- function(items, name) do.call(cbind, lapply(items, `[[`, name))
  scores <- function(error) data.frame(bias = rowMeans(error), rmse = sqrt(rowMeans(error^2)))
  error <- gather(results, "error")
  rows <- data.frame(scores(error), coverage = rowMeans(gather(results, "covered")))
  if (relative) data.frame(rows, relative = scores(error / gather(tasks, "truth"))) else rows
}

#' @method print lagom_simulation
#' @export
print.lagom_simulation <- function(x, ...) {
  cat("A simulation study of ", x$nsim, " data sets, with ", 100 * x$level, "% intervals:\n", sep = "")
  if (nrow(x$parameters)) print(x$parameters, digits = 3L)
  cat("Fitted values, as means over the rows (of the absolute bias):\n")
  print(colMeans(abs(x$rows)), digits = 3L)
  if (x$failed + x$unconverged) cat(x$failed, "fits failed and", x$unconverged, "did not converge.\n")
  invisible(x)
}

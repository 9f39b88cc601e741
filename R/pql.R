#' Fit by penalised quasi-likelihood
#'
#' Fits a Poisson or logistic model with [f()] and [st()] terms without priors, as a fast frequentist counterpart of
#' [lagom()]. Weighted least squares on the working response alternates with Newton steps on its restricted likelihood
#' (REML). The dispersion is 1.
#'
#' The effects are the best linear unbiased predictors, and their `sd` is the prediction error given the estimated
#' variances. The variances' standard errors come from the observed information of the restricted likelihood. A
#' variance that goes to zero, or another parameter that reaches the end of its range, is marked `boundary`. It is
#' reported where less than about 1e-4 of log likelihood is left to gain, and has no standard error.
#'
#' The method underestimates variances when counts are small or the response is binary; prefer [lagom()] there.
#'
#' @inheritParams lagom
#' @param formula A formula, as for [lagom()]. A term's hyperparameters may have `initial` values or be `fixed`, but
#'   cannot have priors.
#' @param family Text: `"poisson"` or `"binomial"`.
#' @param E,Ntrials Numbers, one in all or one for each row, looked up in `data`: expected counts and binomial trials.
#' @return A list of class `c("lagom_pql", "lagom", "inla")`. It has the fields of [lagom_result] for the effects,
#'   predictors and fitted values, so [predict()][predict.lagom()], maps and [lagom_exceedance()] work, given the
#'   variances. In the place of the hyperparameters' posteriors it has `components`: a data frame with the `estimate`,
#'   `se` and `boundary` of each variance and other parameter. `misc$cov.intern` is their covariance on the internal
#'   scale.
#' @references
#' Breslow, N. E. and Clayton, D. G. (1993). Approximate inference in generalized linear mixed models. *Journal of the
#' American Statistical Association*, 88, 9-25.
#' @examples
#' set.seed(1)
#' ring <- data.frame(from = 1:12, to = c(2:12, 1))
#' counts <- expand.grid(area = 1:12, year = 2011:2018, expected = 40)
#' counts$deaths <- rpois(96, 40 * exp(0.3 * sin(counts$area / 2) + 0.05 * (counts$year - 2014)))
#' fit <- lagom_pql(
#'   deaths ~ f(area, model = "leroux") + f(year, model = "rw1") + st(area, year, type = "IV"),
#'   counts, E = expected, graph = ring
#' )
#' summary(fit)
#' head(fit$summary.fitted.values)
#' @export
lagom_pql <- function(formula, data = NULL, family = "poisson", E = NULL, Ntrials = NULL, offset = NULL,
                      weights = NULL, graph = NULL, contrasts = NULL, quantiles = c(0.025, 0.5, 0.975),
                      verbose = NULL, num.threads = NULL, na.covariates = "error") {
  if (missing(formula)) abort("argument", "`formula` is missing.")
  given <- borrow_arguments(lagom_pql, environment(), match.call(), parent.frame())
  fit_pql(given$args, given$request)
}

# The `args` and `request` of lagom() for a call of `fun`, which takes some of its arguments and runs in `here`.
borrow_arguments <- function(fun, here, call, env) {
  request <- list(call = call, env = env, inla = FALSE)
  request$rows <- sapply(row_arguments, simplify = FALSE, function(name) {
    code <- if (name %in% names(formals(fun))) eval(call("substitute", as.name(name)), here)
    if (is.null(code) || any(all.vars(code) %in% names(here$data))) return(code)
    tryCatch(here[[name]], error = function(e) evaluate_column(code, here$data, environment(here$formula), name))
  })
  args <- lapply(formals(lagom)[setdiff(names(formals(lagom)), c("formula", "...", row_arguments))], eval)
  given <- setdiff(names(formals(fun)), row_arguments)
  args[given] <- lapply(given, get, envir = here)
  list(args = args, request = request)
}

fit_pql <- function(args, request) {
  started <- proc.time()[["elapsed"]]
  args$family <- match_choice(args$family, c("poisson", "binomial"), "family")
  args$na.covariates <- match_choice(args$na.covariates, c("error", "zero"), "na.covariates")
  args$control.fixed <- list(prec = 0)
  args$control.compute <- list(mlik = FALSE, hyperpar = FALSE)
  args$control.inla <- list(strategy = "gaussian", correct = FALSE, control.vb = list(enable = FALSE))
  spec <- compile_model(args, request, read_controls(args))$spec
  lapply(spec$terms, refuse_priors)
  verbose <- read_switch(args$verbose, options_in_force$verbose, "verbose")
  found <- engine(
    "pql", list(model = replace(spec, "normalise", FALSE)), thread_count(args$num.threads), verbose,
    options_in_force$inla.timeout
  )
  args$control.mode <- if (length(found$theta)) list(theta = found$theta, fixed = TRUE) else list()
  # The priors' own mode is of no concern here.
  fit <- suppressWarnings(fit_request(args, replace(request, "pql", FALSE)), classes = "lagom_warning_convergence")
  fit$.request$pql <- TRUE

  covariance <- pql_covariance(found)
  fit$components <- pql_components(found, sqrt(diag(covariance)))
  fit$misc[c("cov.intern", "cor.intern")] <- list(covariance, covariance / tcrossprod(sqrt(diag(covariance))))
  fit$ok <- found$distance < 1e-3
  fit$diagnostics[c("method", "converged", "iterations", "factorisations", "gradient", "distance")] <-
    list("pql", fit$ok, found$rounds, found$factorisations, found$score, found$distance)
  fit$diagnostics[c("bias", "laplace.bias", "shape.errors")] <- NULL
  fit$cpu.used[["Total"]] <- proc.time()[["elapsed"]] - started
  fit$cpu.used[["Running"]] <- fit$cpu.used[["Total"]] - sum(fit$cpu.used[c("Pre", "Post")])
  if (!fit$ok) warn("convergence", "The variances did not converge in ", found$rounds, " rounds. ", pql_advice)
  structure(fit, class = c("lagom_pql", class(fit)))
}

pql_advice <- "Drop a term that the data cannot tell from another, try other `initial` values, or use lagom()."

refuse_priors <- function(term, caller = "lagom_pql()") {
  options <- list(term$options, term[["control.group"]])
  hypers <- unlist(lapply(options, `[[`, "hyper"), recursive = FALSE)
  if (any(c("prior", "param") %in% unlist(lapply(c(options, hypers), names)))) {
    abort("unsupported", "In ", term$call, ": ", caller, " uses no priors. Remove `prior` and `param`.")
  }
}

# Parameters at the end of their range count as known.
pql_covariance <- function(found) {
  count <- length(found$theta)
  inside <- found$boundary == 0
  covariance <- matrix(NA_real_, count, count)
  if (!any(inside)) return(covariance)
  information <- matrix(found$information, count)[inside, inside, drop = FALSE]
  if (all(diag(information) > 0) && min(eigen(stats::cov2cor(information), TRUE, TRUE)$values) > 1e-4) {
    covariance[inside, inside] <- solve(information)
  } else {
    warn("convergence", "The data do not identify every variance, so they have no standard errors. ", pql_advice)
  }
  covariance
}

pql_components <- function(found, se) {
  labels <- as.character(found$labels)
  estimate <- as.double(found$natural)
  se <- se * abs(as.double(found$derivative))
  precision <- startsWith(labels, "Precision for ")
  se[precision] <- se[precision] / estimate[precision]^2
  estimate[precision] <- 1 / estimate[precision]
  data.frame(estimate, se, boundary = found$boundary == 1, row.names = sub("^Precision for ", "Variance for ", labels))
}

#' @method update lagom_pql
#' @export
update.lagom_pql <- function(object, formula., ...) {
  unknown <- setdiff(...names(), names(formals(lagom_pql)))
  if (length(unknown)) abort("unsupported", "`", unknown[1L], "` is not an argument of lagom_pql(). Use lagom().")
  NextMethod()
}

#' @method summary lagom_pql
#' @export
summary.lagom_pql <- function(object, ...) {
  summary <- NextMethod()
  summary$components <- object$components
  summary
}

component_cells <- function(components, digits) {
  if (!NROW(components)) return(NULL)
  text <- function(x) formatC(x, digits, format = "g", flag = "#")
  se <- replace(text(components$se), components$boundary, "boundary")
  `rownames<-`(cbind(estimate = text(components$estimate), se), rownames(components))
}

#' @export
fit_checks.lagom_pql <- function(fit) { # nolint: object_name_linter.
  finding <- if (fit$ok) "The variances converged." else "The variances did not converge."
  verdict("convergence", fit$diagnostics$distance, fit$ok, finding, pql_advice)
}

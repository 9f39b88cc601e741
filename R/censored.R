#' Censored and missing Gaussian responses
#'
#' A Gaussian response may be known only to lie in an interval, such as below a detection limit. Its row then adds
#' \eqn{\Phi\{(u - \eta) / s\} - \Phi\{(l - \eta) / s\}} to the likelihood in place of a density, where \eqn{s} is the
#' standard deviation of the noise. A missing response adds nothing, so the reason why it is missing must be ignorable.
#' Values may be negative, and each row has its own limits.
#'
#' | `family` | Response | Meaning |
#' |---|---|---|
#' | `"cengaussian"` | `cbind(lower, upper)` or `inla.mdata(lower, upper)` | Equal limits are an exact value |
#' | either | `survival::Surv(lower, upper, type = "interval2")` | The same |
#' | either | `survival::Surv(y, observed, type = "left")` | At most `y` where `observed` is `FALSE` |
#' | either | `survival::Surv(y, observed)` | At least `y` where `observed` is `FALSE` |
#'
#' "Either" is `"gaussian"` or `"cengaussian"`. A limit that is `NA` or infinite leaves that side open, and a row with
#' neither is missing. The hyperparameter, its prior and `scale` are those of `"gaussian"`; see [families].
#'
#' @section Imputation:
#' `predict(fit, type = "imputed")` gives the posterior of each row's own response: inside its interval if it is
#' censored, unrestricted if it is missing, and the value itself otherwise. With `draws` it gives completed data sets.
#' `type = "observation"` is a new, uncensored measurement. A censored row has no residual, and its PIT is the middle of
#' its interval's probability.
#'
#' @section Accuracy:
#' With much censoring and little noise, a censored row's predictor is cut off sharply at its limit. The Laplace method
#' then switches to expectation propagation, but cannot follow the cut exactly. Compare it with `method = "mcmc"`.
#' @references Ordonez, J. A., Lin, T.-I., Lachos, V. H. and Castro, L. M. (2025). A unified spatiotemporal framework
#' for modeling censored and missing areal responses. Preprint.
#' @seealso [areal_terms] for censored data on maps and over time.
#' @examples
#' # Stopping distances under 20 feet were not measured.
#' short <- cars$dist < 20
#' limits <- transform(cars, lower = ifelse(short, -Inf, dist), upper = ifelse(short, 20, dist))
#' fit <- lagom(cbind(lower, upper) ~ speed, family = "cengaussian", data = limits)
#' fit$summary.fixed
#' predict(fit, type = "imputed")[short, ]
#' @name censored_gaussian
#' @aliases cengaussian
NULL

is_gaussian_family <- function(family) is_one_text(family) && fold_family(family) %in% c("gaussian", "normal")

is_censored_gaussian <- function(family) is_one_text(family) && fold_family(family) == "cengaussian"

# Whether `family` reads the response `y` as limits.
has_limits <- function(y, family) {
  if (is_censored_gaussian(family)) return(inherits(y, c("Surv", "inla.surv")) || is.list(y) || NCOL(y) > 1L)
  is_gaussian_family(family) && inherits(y, "Surv")
}

# A point of each row's interval, with the limits as the attribute `columns`.
censored_response <- function(y, name) {
  limits <- if (inherits(y, "Surv")) surv_limits(y) else column_limits(y, name)
  lower <- replace(limits[[1L]], is.na(limits[[1L]]), -Inf)
  upper <- replace(limits[[2L]], is.na(limits[[2L]]), Inf)
  bad <- which(lower > upper | lower == Inf | upper == -Inf)
  if (length(bad)) {
    abort(
      "data", "`", name, "` has the limits ", lower[bad[1L]], " and ", upper[bad[1L]], ", which hold no value (",
      name_rows(bad), "). Give the lower limit first."
    )
  }
  point <- ifelse(is.finite(lower), ifelse(is.finite(upper), lower + (upper - lower) / 2, lower), upper)
  structure(replace(point, !is.finite(point), NA), columns = list(lower = lower, upper = upper))
}

column_limits <- function(y, name) {
  columns <- if (is.matrix(y)) lapply(seq_len(ncol(y)), function(k) y[, k]) else as.list(y)
  if (length(columns) != 2L || length(columns[[1L]]) != length(columns[[2L]])) {
    abort("argument", "The response `", name, "` must be two columns of limits, as in cbind(lower, upper).")
  }
  lapply(columns, as_numbers, name)
}

# Surv() stores "interval2" as "interval", with the codes 0 (right), 1 (exact), 2 (left) and 3 (between).
surv_limits <- function(y) {
  type <- attr(y, "type")
  y <- unname(unclass(y))
  code <- switch(type,
    right = y[, 2L],
    left = 2 - y[, 2L],
    interval = y[, 3L],
    abort("unsupported", "A Gaussian response cannot be a Surv() of type \"", type, "\". Use \"interval2\".")
  )
  list(ifelse(code == 2, -Inf, y[, 1L]), ifelse(code == 0, Inf, ifelse(code == 3, y[, 2L], y[, 1L])))
}

# Whether each row of a family is known only to lie between its limits.
between_limits <- function(family) {
  !is.na(family$y) & (family$options[["lower"]] %||% 0) < (family$options[["upper"]] %||% 0)
}

# Completes the specification of a Gaussian family: limits need "cengaussian", and `nugget = FALSE` a fixed precision.
complete_gaussian_family <- function(spec) {
  if (!is_gaussian_family(spec$name) && !is_censored_gaussian(spec$name)) return(spec)
  if (!is.null(spec$options[["lower"]])) spec$name <- "cengaussian"
  nugget <- read_switch(spec$options[["nugget"]], TRUE, "control.family$nugget")
  spec$options[["nugget"]] <- NULL
  if (nugget) return(spec)
  if (any(between_limits(spec))) {
    abort("unsupported", "Censored responses need some noise. Remove `nugget = FALSE` from `control.family`.")
  }
  clash <- intersect(c("hyper", "prior", "param", "initial", "fixed", "scale"), names(Filter(length, spec$options)))
  if (length(clash)) abort("argument", "With `nugget = FALSE` there is no noise for `", clash[1L], "` to set.")
  variance <- stats::var(spec$y, na.rm = TRUE)
  if (!isTRUE(variance > 0 && is.finite(variance))) {
    abort("data", "`nugget = FALSE` needs finite responses that are not all the same.")
  }
  # Any less noise would cost the leave-one-out variances their digits.
  spec$options$hyper <- list(prec = list(initial = log(1e6 / variance), fixed = TRUE))
  c(spec, list(noiseless = TRUE))
}

# The Laplace method cannot follow a posterior that leans on the limit of the prior "psi.beta".
warn_psi_limit <- function(fit) {
  settings <- lapply(fit$.model$spec$families, function(family) family$options[c("prior", "hyper")])
  if (is_sampled(fit) || !any(grepl(psi_prior, unlist(settings), TRUE))) return(invisible())
  table <- fit$internal.summary.hyperpar
  field <- match(paste("Log precision for", fit$.model$spec$terms[[1L]]$name), rownames(table))
  pair <- table[c(grep("^Log precision for the .*observations", rownames(table))[1L], field), ]
  if (isTRUE(-diff(pair$mean) < 2.5 * sqrt(sum(pair$sd^2)))) {
    warn(
      "convergence", "The noise's variance comes near the term's, which is the limit of the prior \"psi.beta\", so ",
      "their intervals are too short. Use `method = \"mcmc\"`, or a prior without a limit."
    )
  }
}

psi_prior <- "^psi.?beta$"

impute_rows <- function(fit, newdata, draws, quantiles) {
  if (!is.null(newdata)) {
    abort("argument", "`type = \"imputed\"` is for the fitted rows. For `newdata`, use `type = \"observation\"`.")
  }
  spec <- fit$.model$spec
  families <- imputing_families(spec$families)
  values <- if (is.null(draws)) {
    values <- response_step("predictive", families, predictor_marginals(fit), quantiles = quantiles)
    summary_table(values, summary_columns(quantiles))
  } else {
    response_step("simulate", families, predictor_draws(fit, draws), seed = draw_seed())
  }
  values[data_rows(spec), , drop = FALSE]
}

# The families as they describe each row's own response, in place of a new one.
imputing_families <- function(families) {
  lapply(families, function(family) {
    if (!is_gaussian_family(family$name) && !is_censored_gaussian(family$name)) {
      abort(
        "unsupported", "`type = \"imputed\"` needs Gaussian responses, not \"", family$name,
        "\". For missing responses, use `type = \"observation\"`."
      )
    }
    family$name <- "cengaussian"
    family$options$impute <- TRUE
    family
  })
}

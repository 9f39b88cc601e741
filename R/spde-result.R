#' The range and variance of a fitted field
#'
#' Collects the posterior of a field on a mesh, and of the parameters that its hyperparameters imply.
#' `inla.spde2.result()` is the same function.
#'
#' A parameter that depends on one hyperparameter has that one's marginal. One that depends on several has a skew normal
#' marginal on the log scale, with the moments of 4,000 draws from [inla.hyperpar.sample()] that do not depend on the
#' seed. A parameter that is fixed is left out. A field that is not stationary has a row for each vertex.
#'
#' @param inla A fit from [lagom()].
#' @param name Text: the name of the term.
#' @param spde The term's model, from [inla.spde2.matern()] or a relative. By default, the one that was fitted.
#' @param do.transform `TRUE` to add the marginals on the natural scale.
#' @return A list of tables `summary.*`, which start with `ID`, and lists `marginals.*`. They are of the field's
#'   `values`, its `hyperpar`, and `theta`, `log.tau`, `log.kappa`, `log.variance.nominal` and `log.range.nominal`. With
#'   `do.transform` there are also marginals of `tau`, `kappa`, `variance.nominal` and `range.nominal`. The combinations
#'   `BLC` of [inla.spde2.generic()] are under `blc`.
#' @examplesIf requireNamespace("MASS", quietly = TRUE)
#' mesh <- inla.mesh.1d(seq(-20, 80, by = 2), degree = 2)
#' spde <- inla.spde2.matern(mesh, prior.range.nominal = 10, prior.variance.nominal = 1600)
#' a <- inla.spde.make.A(mesh, MASS::mcycle$times)
#' fit <- lagom(
#'   accel ~ -1 + f(time, model = spde),
#'   data = list(accel = MASS::mcycle$accel, time = seq_len(mesh$m)), control.predictor = list(A = a)
#' )
#' result <- inla.spde.result(fit, "time", spde)
#' inla.qmarginal(c(0.025, 0.5, 0.975), result$marginals.range.nominal[[1]])
#' @export
inla.spde.result <- function(inla, name, spde = NULL, do.transform = TRUE) {
  check_fit(inla, "inla")
  check_flag(do.transform, "do.transform")
  fields <- names(Filter(function(info) !is.null(info$combinations), inla$.model$terms))
  if (!length(fields)) abort("argument", "The fit has no field on a mesh.")
  name <- match_choice(name, fields, "name")
  combinations <- inla$.model$terms[[name]]$combinations
  if (!is.null(spde)) {
    check_spde(spde, "spde")
    if (!isTRUE(all.equal(spde$param.inla$BLC, combinations))) {
      abort("argument", "`spde` is not the model of `", name, "`.")
    }
  }
  theta <- field_theta(inla, name, ncol(combinations) - 1L)
  result <- list(
    summary.values = inla$summary.random[[name]], marginals.values = inla$marginals.random[[name]],
    summary.hyperpar = inla$summary.hyperpar[theta$at, ], marginals.hyperpar = inla$marginals.hyperpar[theta$at]
  )
  marginals <- combination_marginals(inla, combinations %*% theta$map, theta$at)
  kinds <- sub("[.][0-9]+$", "", names(marginals))
  logs <- c("tau", "kappa", "variance.nominal", "range.nominal")
  kinds[!kinds %in% c("theta", logs)] <- "blc"
  for (kind in unique(kinds)) {
    own <- marginals[kinds == kind]
    key <- paste0(if (kind %in% logs) "log.", kind)
    result[[paste0("summary.", key)]] <- marginal_table(own, which(kinds == kind), inla$.args$quantiles)
    result[[paste0("marginals.", key)]] <- own
    if (!do.transform || !kind %in% logs) next
    result[[paste0("marginals.", kind)]] <- lapply(own, function(m) cbind(x = exp(m[, 1L]), y = m[, 2L] / exp(m[, 1L])))
  }
  result
}

#' @rdname inla.spde.result
#' @export
inla.spde2.result <- inla.spde.result

# The term's first `count` hyperparameters: the places `at` of the free ones among the fit's, and the `map` from
# (1, those) to (1, all of them).
field_theta <- function(fit, name, count) {
  hypers <- predict_step("hypers", list(model = fit$.model$spec))
  own <- which(hypers$term == match(name, names(fit$.model$terms)))[seq_len(count)]
  free <- hypers$free[own] == 1
  if (any(free) && is.null(fit$internal.marginals.hyperpar)) {
    abort(
      "argument", "The fit has no marginals of its hyperparameters. Refit without turning them off or fixing the mode."
    )
  }
  map <- cbind(c(1, hypers$initial[own] * !free), diag(count + 1L)[, c(FALSE, free), drop = FALSE])
  list(at = cumsum(hypers$free)[own[free]], map = map)
}

# The marginals of those rows of `b (1, theta[at])` that are not constant.
combination_marginals <- function(fit, b, at) {
  rownames(b) <- rownames(b) %||% sprintf("blc.%d", seq_len(nrow(b)))
  used <- rowSums(b[, -1L, drop = FALSE] != 0)
  marginals <- stats::setNames(vector("list", nrow(b)), rownames(b))
  for (k in which(used == 1L)) {
    j <- which(b[k, -1L] != 0)
    m <- fit$internal.marginals.hyperpar[[at[j]]]
    m <- cbind(x = b[k, 1L] + b[k, j + 1L] * m[, 1L], y = m[, 2L] / abs(b[k, j + 1L]))
    marginals[[k]] <- m[order(m[, 1L]), ]
  }
  if (any(used > 1L)) {
    draws <- cbind(1, with_own_seed(1L, inla.hyperpar.sample(4000L, fit, intern = TRUE))[, at])
    moments <- apply(b[used > 1L, , drop = FALSE], 1L, function(row) {
      x <- drop(draws %*% row)
      c(mean(x), stats::sd(x), max(min(mean((x - mean(x))^3) / stats::sd(x)^3, 0.9), -0.9))
    })
    part <- list(mean = cbind(moments[1L, ]), sd = cbind(moments[2L, ]), skewness = moments[3L, ], weights = 1)
    marginals[used > 1L] <- engine("marginals", part)
  }
  marginals[used > 0L]
}

marginal_table <- function(marginals, id, quantiles) {
  summarise <- function(marginal) {
    centre <- inla.emarginal(identity, marginal)
    spread <- sqrt(inla.emarginal(function(x) (x - centre)^2, marginal))
    c(centre, spread, inla.qmarginal(quantiles, marginal), inla.mmarginal(marginal))
  }
  values <- t(vapply(unname(marginals), summarise, numeric(3L + length(quantiles))))
  with_id(summary_table(values, c(summary_columns(quantiles), "mode"), make.unique(names(marginals))), id)
}

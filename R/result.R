# Labels the engine's output as R-INLA's result fields.

# The layout of a stored fit. Raise it, and migrate older fits, whenever a field changes its meaning.
format_version <- 1L

build_result <- function(raw, spec, model, args, controls) {
  columns <- c("mean", "sd", sprintf("%squant", format_each(args$quantiles)), "mode")
  compute <- controls$compute
  posterior <- list(
    weights = raw$weights, theta = raw[["theta"]], nodes = raw$nodes[-1L], predictors = raw$predictors[-1L],
    transforms = raw$hyper$transforms, fixed.covariance = raw$fixed_covariance
  )
  layout <- node_layout(raw$layout$sizes, names(model$terms), model$spec$fixed$names)
  nodes <- function(at, names, cdf) {
    part <- mixture_part(posterior$nodes, posterior$weights, at)
    summary_table(
      raw$nodes$summary[at, , drop = FALSE], columns, names, cdf_columns(part, cdf), list(kld = raw$kld[at])
    )
  }
  marginals <- function(at, names) {
    if (compute$return.marginals) marginal_list(mixture_part(posterior$nodes, posterior$weights, at), names)
  }
  random <- Map(
    function(at, info) with_id(nodes(at, NULL, info$cdf), term_id(info, length(at))), layout$terms, model$terms
  )
  theta_names <- raw$hyper$internal$labels
  c(
    list(
      names.fixed = names(layout$fixed),
      summary.fixed = nodes(layout$fixed, names(layout$fixed), controls$fixed$cdf),
      marginals.fixed = marginal_list(
        mixture_part(posterior$nodes, posterior$weights, layout$fixed), names(layout$fixed)
      ),
      summary.random = if (length(random)) random else list(),
      marginals.random = lapply(layout$terms, function(at) marginals(at, paste0("index.", seq_along(at)))),
      model.random = vapply(model$terms, `[[`, "", "model", USE.NAMES = FALSE)
    ),
    hyper_fields(raw$hyper, columns, compute$hyperpar),
    predictor_fields(raw, spec, columns, controls),
    lincomb_fields(raw, names(args$lincomb), columns),
    criteria_fields(raw, compute, model$spec),
    list(
      neffp = matrix(raw$approximation$neffp, dimnames = list(neffp_labels, NULL)),
      nhyper = length(theta_names),
      mode = list(
        theta = stats::setNames(raw$approximation$theta, theta_names), theta.tags = theta_names, x = raw$approximation$x
      ),
      misc = c(
        misc_fields(raw, theta_names, names(layout$fixed), names(args$lincomb), controls), chosen_fields(model$terms)
      ),
      model.matrix = model$matrix,
      diagnostics = c(
        list(method = args$method, converged = is.null(raw$approximation$warning)), raw$approximation$diagnostics
      ),
      ok = is.null(raw$approximation$warning),
      format.version = format_version,
      .model = c(
        model[c("spec", "terms", "linear", "recipe")],
        list(layout = layout, families = raw$layout$families, links = raw$layout$links)
      ),
      .posterior = posterior
    )
  )
}

neffp_labels <- c(
  "Expected number of parameters", "Stdev of the number of parameters", "Number of equivalent replicates"
)

format_each <- function(x) sprintf("%.6g", x)

# Where each term and each fixed effect lies among the reported nodes.
node_layout <- function(sizes, terms, effects) {
  ends <- cumsum(sizes)
  list(
    terms = stats::setNames(Map(seq.int, ends - sizes + 1, ends), terms),
    fixed = stats::setNames(sum(sizes) + seq_along(effects), effects)
  )
}

# data.frame() would take longer than a small fit. `before` goes ahead of the last column, and `after` behind it.
summary_table <- function(values, columns, rows = NULL, before = NULL, after = NULL) {
  if (!NROW(values)) return(data.frame())
  table <- lapply(seq_along(columns), function(j) values[, j])
  names(table) <- columns
  table <- c(table[-length(table)], before, table[length(table)], after)
  structure(table, class = "data.frame", row.names = rows %||% c(NA, -nrow(values)))
}

with_id <- function(table, id) {
  structure(c(list(ID = id), table), class = "data.frame", row.names = .row_names_info(table, 0L))
}

# R-INLA numbers on through the second half of a BYM term, and starts again with each group or replicate.
term_id <- function(info, size) {
  if (info$levels == "cells") return(seq_len(size))
  each <- size / max(length(info$groups), 1L) / max(length(info$copies), 1L)
  rep(if (each > length(info$id) && is.numeric(info$id)) seq_len(each) else info$id, length.out = size)
}

cdf_columns <- function(part, points, labels = points) {
  if (!length(points) || !length(part$skewness)) return(NULL)
  if (!is.numeric(points) || anyNA(points)) abort("argument", "`cdf` must hold numbers.")
  values <- engine("marginals", c(part, list(cdf = points)))
  stats::setNames(lapply(seq_along(points), function(j) values[, j]), paste0(format_each(labels), "cdf"))
}

hyper_fields <- function(hyper, columns, wanted) {
  fields <- function(scale) {
    if (!wanted || !length(scale$labels)) return(list(NULL, NULL))
    list(summary_table(scale$summary, columns, scale$labels), stats::setNames(scale$marginals, scale$labels))
  }
  names <- c("summary.hyperpar", "marginals.hyperpar", "internal.summary.hyperpar", "internal.marginals.hyperpar")
  stats::setNames(c(fields(hyper$natural), fields(hyper$internal)), names)
}

predictor_fields <- function(raw, spec, columns, controls) {
  names <- predictor_names(spec$model)
  fitted_names <- paste0("fitted.", names)
  part <- c(raw$predictors[-1L], list(weights = raw$weights))
  links <- raw$layout$links[row_families(spec$model$families)]
  linked <- c(part, list(link = replace(links, spec$control$unlinked, "identity")))
  cdf <- cdf_columns(part, controls$predictor$cdf)
  # Under different links, one point of the predictor is no one fitted value.
  fitted_cdf <- if (length(cdf) && length(unique(raw$layout$links)) == 1L) {
    inverse <- stats::make.link(raw$layout$links[1L])$linkinv
    stats::setNames(cdf, paste0(format_each(inverse(controls$predictor$cdf)), "cdf"))
  }
  at_once <- controls$compute$return.marginals.predictor ||
    read_switch(controls$predictor$compute, FALSE, "control.predictor$compute")
  list(
    summary.linear.predictor = summary_table(
      raw$predictors$summary, columns, names, cdf, list(kld = part$skewness^2 / 12)
    ),
    marginals.linear.predictor = marginal_list(part, names, at_once),
    summary.fitted.values = summary_table(raw$fitted, columns, fitted_names, fitted_cdf),
    marginals.fitted.values = marginal_list(linked, fitted_names, at_once),
    offset.linear.predictor = spec$model$offset
  )
}

lincomb_names <- function(names, count) {
  names <- names %||% character(count)
  make.unique(replace(names, !nzchar(names), paste0("lc", which(!nzchar(names)))))
}

lincomb_fields <- function(raw, names, columns) {
  count <- length(raw$lincomb$skewness)
  if (!count) return(list(summary.lincomb.derived = data.frame(), marginals.lincomb.derived = NULL))
  names <- lincomb_names(names, count)
  table <- summary_table(raw$lincomb$summary, columns, names, after = list(kld = raw$lincomb$skewness^2 / 12))
  list(
    summary.lincomb.derived = with_id(table, seq_len(count)),
    marginals.lincomb.derived = marginal_list(c(raw$lincomb[-1L], list(weights = raw$weights)), names)
  )
}

criteria_fields <- function(raw, compute, spec) {
  by_row <- function(x) if (length(x)) replace(x, is.nan(x), NA)[data_rows(spec), , drop = FALSE]
  rows <- by_row(raw$criteria$deviance)
  cpo <- by_row(raw$criteria$cpo)
  total <- function(x) sum(x, na.rm = TRUE)
  dic <- function(mean, plug_in) {
    list(
      dic = total(2 * mean - plug_in), p.eff = total(mean - plug_in), mean.deviance = total(mean),
      deviance.mean = total(plug_in), local.dic = 2 * mean - plug_in, local.p.eff = mean - plug_in
    )
  }
  list(
    mlik = if (compute$mlik && !is.null(raw$approximation$mlik)) {
      matrix(
        raw$approximation$mlik,
        dimnames = list(paste0("log marginal-likelihood (", c("integration", "Gaussian"), ")"), NULL)
      )
    },
    dic = if (compute$dic) {
      family <- list(family = replace(row_families(spec$families)[data_rows(spec)], is.na(rows[, 1L]), NA))
      saturated <- dic(2 * (rows[, 5L] - rows[, 1L]), 2 * (rows[, 6L] - rows[, 4L]))
      c(dic(-2 * rows[, 1L], -2 * rows[, 4L]), stats::setNames(saturated, paste0(names(saturated), ".sat")), family)
    },
    waic = if (compute$waic) {
      local <- 2 * (rows[, 2L] - rows[, 3L])
      list(waic = total(local), p.eff = total(rows[, 2L]), local.waic = local, local.p.eff = rows[, 2L])
    },
    po = if (compute$po) list(po = exp(rows[, 3L])),
    cpo = if (compute$cpo) list(cpo = cpo[, 1L], pit = cpo[, 2L], failure = cpo[, 3L])
  )
}

misc_fields <- function(raw, theta_names, effects, lincombs, controls) {
  misc <- list(
    theta.tags = theta_names, theta.mode = raw$approximation$theta, cov.intern = raw$approximation$theta_covariance
  )
  if (length(theta_names)) misc$cor.intern <- stats::cov2cor(raw$approximation$theta_covariance)
  covariance <- raw$lincomb_covariance
  labels <- lincomb_names(lincombs, NROW(covariance))
  # R-INLA reports the fixed effects' correlations in the place of the combinations'.
  of_effects <- read_switch(controls$fixed$correlation.matrix, FALSE, "control.fixed$correlation.matrix")
  if (is.null(covariance) && of_effects) {
    covariance <- raw$fixed_covariance
    labels <- effects
  }
  if (!length(covariance)) return(misc)
  dimnames(covariance) <- list(labels, labels)
  c(misc, list(
    lincomb.derived.covariance.matrix = covariance, lincomb.derived.correlation.matrix = stats::cov2cor(covariance)
  ))
}

#' The result of a fit
#'
#' A fit is a list of class `c("lagom", "inla")` with R-INLA's fields, labels and column order. It is plain R data, so
#' [saveRDS()] loses nothing.
#'
#' Summaries are data frames with the columns `mean`, `sd`, one for each quantile, and `mode`. Those of the latent
#' field end with `kld`, the divergence of the corrected marginal from the uncorrected one. Marginals are two-column
#' matrices (`x`, `y`) for [inla.dmarginal()] and its relatives.
#'
#' | Field | Content |
#' |---|---|
#' | `summary.fixed`, `marginals.fixed`, `names.fixed` | The fixed effects. |
#' | `summary.random`, `marginals.random` | One element for each term; tables start with `ID`. |
#' | `summary.hyperpar`, `marginals.hyperpar` | The hyperparameters that are not fixed, the family's first. |
#' | `internal.summary.hyperpar`, `internal.marginals.hyperpar` | The same on their internal scale. |
#' | `summary.linear.predictor`, `marginals.linear.predictor` | Each row's linear predictor, offset included. |
#' | `summary.fitted.values`, `marginals.fitted.values` | Its inverse link: a relative risk, probability or mean. |
#' | `summary.lincomb.derived`, `marginals.lincomb.derived` | The linear combinations. |
#' | `dic`, `waic` | Each criterion, its effective number of parameters `p.eff`, and each row's share. |
#' | `cpo` | Leave-one-out densities `cpo`, distribution functions `pit`, and `failure`, 1 where they are unreliable. |
#' | `mlik` | The log marginal likelihood, by integration and by a Gaussian approximation. |
#' | `neffp` | The effective number of parameters. |
#' | `mode` | The mode of the hyperparameters, `theta`, and of the field there, `x`. |
#' | `diagnostics` | Facts on convergence and on the size of the problem. |
#' | `call`, `.args`, `model.matrix`, `cpu.used`, `format.version` | How the fit was made. |
#'
#' DIC's plug-in deviance is taken at the mean of the predictor and the mode of the hyperparameters.
#'
#' A list of more than 5,000 marginals is built on access, as are those of the predictor unless they were asked for.
#' Such a list has class `lagom_marginals` and works with `[[`, `$`, `[`, [lapply()] and [as.list()], but not with
#' `for`.
#'
#' @examples
#' fit <- lagom(dist ~ speed, data = cars)
#' fit$summary.fixed
#' inla.pmarginal(40, fit$marginals.fitted.values[[25]])
#' @name lagom_result
NULL

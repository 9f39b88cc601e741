#' Standard deviations and shares of variance
#'
#' Reports each precision as a standard deviation, and how much of the linear predictor's variation each term carries.
#'
#' The standard deviations of unscaled intrinsic terms are conditional ones, so they cannot be compared with each other.
#' The shares can: in each joint draw, a term's variance is that of its contribution over the rows of the data, and its
#' share is that over the sum for all terms. The fixed effects count as one term. Offsets, the family's own noise and
#' covariances between terms are left out.
#'
#' @param fit A fit from [lagom()].
#' @param draws A whole number: how many joint draws give the shares. They follow [set.seed()].
#' @param quantiles Numbers between 0 and 1: the quantiles to report.
#' @return A list of two data frames with the columns `mean`, `sd` and the quantiles: `sd` has a row for each precision
#'   that is not fixed, and `share` one for each term.
#' @examples
#' fit <- lagom(weight ~ Time + f(Chick), data = ChickWeight)
#' lagom_variance(fit)
#' @export
lagom_variance <- function(fit, draws = 1000, quantiles = c(0.025, 0.5, 0.975)) {
  check_fit(fit, "fit")
  check_no_projection(fit, "lagom_variance()")
  check_count(draws, "draws", least = 2L)
  quantiles <- check_quantiles(quantiles)
  list(sd = standard_deviations(fit, quantiles), share = variance_shares(fit, draws, quantiles))
}

standard_deviations <- function(fit, quantiles) {
  marginals <- fit$internal.marginals.hyperpar
  hypers <- predict_step("hypers", list(model = fit$.model$spec))
  chosen <- if (length(marginals)) which(hypers$precision[hypers$free == 1] == 1)
  summarise <- function(marginal) {
    moments <- inla.emarginal(function(theta) c(exp(-theta / 2), exp(-theta)), marginal)
    c(moments[1L], sqrt(max(moments[2L] - moments[1L]^2, 0)), exp(-inla.qmarginal(1 - quantiles, marginal) / 2))
  }
  values <- vapply(unname(marginals[chosen]), summarise, numeric(2L + length(quantiles)))
  names <- sub("^[Pp]recision", "Standard deviation", rownames(fit$summary.hyperpar)[chosen])
  summary_table(t(values), summary_columns(quantiles), names)
}

variance_shares <- function(fit, draws, quantiles) {
  spec <- fit$.model$spec
  layout <- fit$.model$layout
  rows <- length(spec$offset)
  variances <- Map(term_variance, spec$terms, layout$terms, rows)
  names(variances) <- names(layout$terms)
  between <- crossprod(scale(spec$fixed$x, scale = FALSE)) / rows
  if (any(between != 0)) {
    variances[["fixed effects"]] <- function(x) colSums(x[layout$fixed, , drop = FALSE] * between %*% x[layout$fixed, ])
  }
  if (!length(variances)) return(data.frame())
  size <- sum(lengths(layout$terms), length(layout$fixed))
  parts <- in_batches(fit, draws, size, function(n) {
    x <- joint_draws(fit, n, rows + seq_len(size))$latent
    do.call(rbind, lapply(variances, function(variance) variance(x)))
  })
  `rownames<-`(summarise_draws(proportions(parts, 2L), quantiles), names(variances))
}

# The function that gives, for each draw of all nodes, the variance over rows of the term at the nodes `at`.
term_variance <- function(spec, at, rows) {
  loadings <- term_loadings(spec, length(at))
  squares <- Matrix::crossprod(loadings) / rows
  means <- Matrix::colMeans(loadings)
  function(x) {
    x <- x[at, , drop = FALSE]
    pmax(colSums(x * as.matrix(squares %*% x)) - drop(means %*% x)^2, 0)
  }
}

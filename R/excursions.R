#' Excursion sets
#'
#' Finds the largest set of nodes that all lie above (or below) a level at once, with a given posterior probability.
#' Nodes are ranked by their own probability, and the joint probabilities are counted in draws from the posterior.
#'
#' @param result.inla A fit from [lagom()]. It need not have been made with `config = TRUE`.
#' @param name Text: a term, a fixed effect, `"Predictor"` or, with a design matrix, `"APredictor"`.
#' @param ind Positions, or a logical vector: the nodes of `name` to consider. By default, all.
#' @param u One number: the level.
#' @param type Text: `">"`, `"<"`, or `"!="` for nodes on either side of the level.
#' @param method Text. `"EB"` draws at the most probable hyperparameters and `"NI"` integrates over them. `"QC"` and
#'   `"NIQC"` (also `"iNIQC"`) do the same, and then move each node's draws to match its full marginal. An MCMC fit uses
#'   its stored draws, whatever the method.
#' @param alpha One number from 0 to 1: the set `E` has a joint probability of at least `1 - alpha`.
#' @param u.link `TRUE` if `u` is on the scale of the fitted values, not of the predictor.
#' @param n.iter A whole number: how many draws. The standard error of `F` is at most `0.5 / sqrt(n.iter)`.
#' @param seed A whole number: if not 0, the seed of the draws, as in [inla.posterior.sample()].
#' @return A list of vectors over the nodes of `name`, with `NA` outside `ind`:
#'   * `rho`: the probability of lying above `u`, or below it for `"<"`.
#'   * `F`: the joint probability of a node and of all that rank before it.
#'   * `E`: 1 in the set, where `F >= 1 - alpha`, and 0 elsewhere. `M` is the same, but -1 for members below `u`.
#'   * `mean`, `vars`: the posterior mean and variance.
#' @references Bolin, D. and Lindgren, F. (2015). Excursion and contour uncertainty regions for latent Gaussian models.
#' *Journal of the Royal Statistical Society B*, 77, 85-106.
#' @seealso [lagom_exceedance()] for one row at a time.
#' @examples
#' fit <- lagom(dist ~ f(speed, model = "rw2"), data = cars)
#' set <- excursions.inla(fit, name = "Predictor", u = 40, type = ">", alpha = 0.05)
#' range(cars$speed[set$E == 1])
#' @export
excursions.inla <- function(result.inla, name = "Predictor", ind = NULL, u, type, method = "NIQC", alpha = 1,
                            u.link = FALSE, n.iter = 10000L, seed = 0L) {
  fit <- result.inla
  check_fit(fit, "result.inla")
  contents <- draw_contents(fit)
  name <- match_choice(name, names(contents), "name")
  type <- match_choice(if (!missing(type)) type, c(">", "<", "!="), "type")
  method <- match_choice(method, c("NIQC", "iNIQC", "NI", "QC", "EB"), "method")
  check_excursion_numbers(if (!missing(u)) u, alpha, seed)
  check_flag(u.link, "u.link")
  check_count(n.iter, "n.iter", least = 100L)
  size <- length(contents[[name]])
  ind <- chosen_nodes(ind, size)
  rows <- contents[[name]][ind]
  if (u.link) u <- excursion_level(fit, rows, u)

  nodes <- with_seed(seed, excursion_draws(fit, rows, u, method, n.iter))
  upward <- switch(type, ">" = rep(TRUE, length(rows)), "<" = rep(FALSE, length(rows)), "!=" = nodes$rho >= 0.5)
  joint <- numeric(length(rows))
  holding <- seq_len(ncol(nodes$above))
  for (k in order(ifelse(upward, -nodes$rho, nodes$rho - 1))) {
    holding <- holding[nodes$above[k, holding] == upward[k]]
    joint[k] <- length(holding) / ncol(nodes$above)
  }
  member <- as.numeric(joint >= 1 - alpha)
  result <- list(
    E = member, F = joint, M = ifelse(upward, member, -member), rho = if (type == "<") 1 - nodes$rho else nodes$rho,
    mean = nodes$mean, vars = nodes$vars
  )
  lapply(result, function(values) replace(rep(NA_real_, size), ind, values))
}

check_excursion_numbers <- function(u, alpha, seed) {
  if (!is_one_number(u)) abort("argument", "`u` must be one finite number.")
  if (!is_one_number(alpha) || alpha < 0 || alpha > 1) abort("argument", "`alpha` must be one number from 0 to 1.")
  if (!is_one_number(seed) || !is_whole(seed)) abort("argument", "`seed` must be one whole number.")
}

chosen_nodes <- function(ind, size) {
  if (is.null(ind)) return(seq_len(size))
  if (is.logical(ind) && length(ind) == size && !anyNA(ind)) ind <- which(ind)
  if (!is.numeric(ind) || !length(ind) || !all(ind %in% seq_len(size))) {
    abort("argument", "`ind` must choose one or more of the positions 1 to ", size, ".")
  }
  sort(unique(ind))
}

excursion_level <- function(fit, rows, u) {
  link <- unique(row_links(fit)[rows])
  if (any(rows > length(fit$.model$spec$offset)) || length(link) != 1L || is.na(link)) {
    abort("argument", "`u.link` needs predictors that share one link. Give `u` on the scale of `name`.")
  }
  tryCatch(link_threshold(u, link), lagom_error = function(e) {
    abort("argument", sub("`threshold`", "`u`", conditionMessage(e), fixed = TRUE))
  })
}

# For each of the `rows` of a whole draw: its moments, its probability `rho` of exceeding `u`, and the draws `above` it.
excursion_draws <- function(fit, rows, u, method, n) {
  if (is_sampled(fit)) {
    draws <- joint_draws(fit, min(n, ncol(fit$.posterior$draws$nodes)), rows)$latent
    mean <- rowMeans(draws)
    return(list(above = draws > u, rho = rowMeans(draws > u), mean = mean, vars = rowMeans((draws - mean)^2)))
  }
  weights <- fit$.posterior$weights
  if (method %in% c("EB", "QC")) {
    theta <- matrix(fit$.posterior$theta, fit$nhyper, length(weights))
    fit$.posterior$weights <- as.numeric(seq_along(weights) == which.min(colSums((theta - fit$mode$theta)^2)))
  }
  if (method == "EB") weights <- fit$.posterior$weights
  predictors <- length(fit$.model$spec$offset)
  part <- if (rows[1L] > predictors) {
    mixture_part(fit$.posterior$nodes, weights, rows - predictors)
  } else {
    mixture_part(fit$.posterior$predictors, weights, rows)
  }
  part$link <- NULL
  corrected <- endsWith(method, "QC")
  if (!corrected) part$skewness[] <- 0
  rho <- pmin(pmax(1 - engine("marginals", c(part, list(cdf = u)))[, 1L], 0), 1)
  draws <- joint_draws(fit, n, rows)$latent
  below <- round(n * (1 - rho))
  matched <- function(k) if (below[k] == 0) -Inf else sort.int(draws[k, ], partial = below[k])[below[k]]
  mean <- drop(part$mean %*% weights)
  list(
    above = draws > if (corrected) vapply(seq_along(rows), matched, 0) else u, rho = rho, mean = mean,
    vars = drop((part$sd^2 + (part$mean - mean)^2) %*% weights)
  )
}

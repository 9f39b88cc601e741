#' Dirichlet regression for compositions
#'
#' Models rows of shares that add to one. Row \eqn{n} is Dirichlet with shapes \eqn{a_{cn} = \exp(\eta_{cn})}, and each
#' part \eqn{c} has a linear predictor of its own, with any [f()] and [st()] terms. The precision is
#' \eqn{a_0 = \sum_c a_c}, and the mean shares are \eqn{a_c / a_0}. No part serves as a reference; the log ratio of two
#' mean shares has the difference of their coefficients.
#'
#' Each row is divided by its sum, with a warning unless all sums are near 1 or all are near 100. A row in which every
#' part is `NA` is predicted.
#'
#' The Laplace method expands the likelihood at every value of the hyperparameters with its observed Hessian, and
#' corrects the means; the expected Hessian only guides steps far from the mode. It does not correct for skewness or
#' estimate its own error. With few rows for each effect, compare it with `method = "mcmc"`. The work grows with the
#' number of rows times the square of the number of parts.
#'
#' @section Names:
#' A coefficient is named as `sand:depth`, and a shared one as `shared:depth`. A term of one part is named as
#' `sand.site`, one shared by some as `sand.silt.site`, and one shared by all as `site`. Use these names in `copy`.
#'
#' @inheritParams lagom
#' @param formula A formula such as `cbind(a, b, c) ~ 1 + x | 1 + z | 1 + f(site)`. The response is a matrix or data
#'   frame with a column for each part. The right side has a formula for each part, separated by `|`, or one that serves
#'   them all. Either way, each part gets coefficients and terms of its own.
#' @param shared A one-sided formula of the effects that enter several parts with the same value, such as `~ f(site)`.
#'   A term enters all parts, or those that its option `parts` names or numbers: `~ f(site, parts = c("a", "b"))`. An
#'   effect that enters all parts moves the precision, and leaves the mean shares alone. There is no shared intercept.
#' @param zeros Text: `"error"` refuses shares of zero, which have no Dirichlet density. `"shrink"` replaces every
#'   share \eqn{y} by \eqn{(y (N - 1) + 1 / C) / N}, for \eqn{N} observed rows of \eqn{C} parts. That biases small
#'   samples.
#' @param control.fixed A list. `mean` (0) and `prec` (1e-4) set the normal priors of the coefficients, as one number or
#'   a list by name with a `default`. A name such as `depth` covers all parts, and `sand:depth` one. `mean.intercept`
#'   (0) and `prec.intercept` (1e-4) set those of the intercepts.
#' @param control.compute A list of switches: `dic`, `waic` and `cpo`, which are off by default. Each takes a whole
#'   composition as its unit.
#' @param control.inla,control.mode Lists, as for [lagom()]. Expectation propagation (`correct = TRUE`) and the
#'   strategies that correct for skewness are refused.
#' @param draws A whole number: the joint draws behind the fitted shares, the criteria and [predict()]'s summaries. An
#'   MCMC fit uses at most those that it holds.
#' @return A list of class `lagom_dirichlet`, with the fields of [lagom_result] for fixed effects, terms and
#'   hyperparameters, and `mlik`, `dic`, `waic` and `cpo` (without `pit`). `summary.linear.predictor` and
#'   `summary.fitted.values` have a table for each part: of its log shape, and of its mean share. `y` holds the shares
#'   as fitted, and `zeros` counts the rows in which a zero was shrunk. See [predict.lagom_dirichlet()] for the methods.
#' @references
#' Martinez-Minaya, J., Lindgren, F., Lopez-Quilez, A., Simpson, D. and Conesa, D. (2023). The integrated nested Laplace
#' approximation for fitting Dirichlet regression models. *Journal of Computational and Graphical Statistics*.
#' @examples
#' set.seed(1)
#' soil <- data.frame(depth = runif(60), site = rep(1:10, 6))
#' shapes <- exp(cbind(2 - soil$depth, 1.5, 0.5 + 2 * soil$depth) + rnorm(10, sd = 0.5)[soil$site])
#' amounts <- matrix(rgamma(180, shapes), 60)
#' soil[c("sand", "silt", "clay")] <- amounts / rowSums(amounts)
#'
#' fit <- lagom_dirichlet(
#'   cbind(sand, silt, clay) ~ depth | 1 | depth, soil,
#'   shared = ~ f(site, hyper = list(prec = list(prior = "pc.prec", param = c(1, 0.01)))),
#'   control.compute = list(waic = TRUE)
#' )
#' summary(fit)
#' predict(fit, data.frame(depth = c(0, 1), site = 3))
#' plot(fit)
#' @export
lagom_dirichlet <- function(formula, data = NULL, shared = NULL, zeros = c("error", "shrink"), graph = NULL,
                            method = "laplace", quantiles = c(0.025, 0.5, 0.975), control.fixed = list(),
                            control.compute = list(), control.inla = list(), control.mode = list(),
                            control.mcmc = list(), draws = 1000, verbose = NULL, num.threads = NULL,
                            na.covariates = "error") {
  started <- proc.time()[["elapsed"]]
  if (missing(formula)) abort("argument", "`formula` is missing.")
  check_dirichlet_arguments(formula, data, control.inla)
  check_count(draws, "draws", least = 10L, most = 1e6)
  wanted <- dirichlet_criteria(control.compute)
  na <- match_choice(na.covariates, c("error", "zero"), "na.covariates")
  context <- list(data = data, env = environment(formula), graph = graph, na = na, inla = FALSE)
  response <- read_composition(formula[[2L]], context, match_choice(zeros, c("error", "shrink"), "zeros"))
  y <- response$y
  context$rows <- nrow(y)
  design <- dirichlet_design(formula, shared, colnames(y), context)
  stacked <- stack_model(design, control.fixed)
  rows <- composition_rows(y)
  inner <- lagom(
    stacked$formula, "dirichlet",
    data = c(stacked$data, list(.log.share = rows$y)), quantiles = quantiles, verbose = verbose,
    control.predictor = list(A = rows$A), control.family = list(parts = ncol(y)), control.inla = control.inla,
    control.mode = lapply(control.mode, function(x) if (inherits(x, "lagom_dirichlet")) x$.stacked else x),
    num.threads = num.threads, graph = graph, method = method, control.mcmc = control.mcmc, na.covariates = "zero"
  )
  inner$neffp[3L] <- sum(!is.na(y[, 1L])) / inner$neffp[1L]
  kept <- c(
    "names.fixed", "summary.fixed", "marginals.fixed", "summary.random", "marginals.random", "model.random",
    "summary.hyperpar", "marginals.hyperpar", "internal.summary.hyperpar", "internal.marginals.hyperpar", "mlik",
    "neffp", "nhyper", "mode", "misc", "diagnostics", "ok", "format.version"
  )
  if (is_sampled(inner)) draws <- min(draws, summary_draws(inner))
  fit <- c(inner[kept], response, list(
    call = match.call(), .stacked = inner,
    .args = list(data = data, na.covariates = na, draws = draws),
    .blocks = lapply(design$blocks, `[`, c("name", "parts", "recipe")), .columns = design$columns
  ))
  fit$diagnostics[c("bias", "laplace.bias")] <- NULL
  # A saved fit should not carry the caller's environment.
  fit$.args$formula <- `environment<-`(formula, slim_environment(list(formula, shared), data, context$env))
  if (is.function(fit$call[[1L]])) fit$call[[1L]] <- quote(lagom_dirichlet)
  fit$call$formula <- fit$.args$formula
  if (!is.null(shared)) fit$call$shared <- `environment<-`(shared, environment(fit$.args$formula))
  fit$summary.linear.predictor <- by_part(inner$summary.linear.predictor[part_rows(fit), ], colnames(y))
  fit <- c(fit, composition_fields(fit, wanted))
  fit$cpu.used <- c(inner$cpu.used[1:3], Total = proc.time()[["elapsed"]] - started)
  structure(fit, class = "lagom_dirichlet")
}

check_dirichlet_arguments <- function(formula, data, control.inla) {
  if (!inherits(formula, "formula") || length(formula) != 3L) {
    abort("argument", "`formula` must be a formula with a column for each part, such as cbind(a, b, c) ~ x.")
  }
  if (!is.null(data) && !is.list(data)) abort("argument", "`data` must be a data frame or a list.")
  if (any(check_control(control.inla, "control.inla")$strategy %in% c("laplace", "simplified.laplace", "adaptive"))) {
    abort("unsupported", "A Dirichlet fit has no correction for skewness. Remove `control.inla$strategy`.")
  }
}

dirichlet_criteria <- function(control) {
  control <- Filter(length, check_control(control, "control.compute"))
  known <- c("dic", "waic", "cpo")
  other <- setdiff(names(control), c(known, "config"))
  if (length(other)) {
    abort("unsupported", "`control.compute$", other[1L], "` is not an option of lagom_dirichlet(). Remove it.")
  }
  Filter(function(name) read_switch(control[[name]], FALSE, "control.compute$", name), known)
}

read_parts <- function(code, name, context) {
  if (is.call(code) && term_function(code) == "cbind") {
    # cbind() would turn a factor into its codes.
    for (part in as.list(code)[-1L]) {
      column <- evaluate_column(part, context$data, context$env, "formula")
      if (!is.list(column)) as_numbers(column, index_name(part))
    }
  }
  y <- evaluate_column(code, context$data, context$env, "formula")
  if (length(dim(y)) != 2L || ncol(y) < 2L || !nrow(y)) {
    abort("argument", "The response `", name, "` must have rows, and a column for each of two or more parts.")
  }
  parts <- colnames(y) %||% character(ncol(y))
  parts[!nzchar(parts)] <- paste0("y", which(!nzchar(parts)))
  check_once(parts, "the response")
  matrix(as_numbers(as.matrix(y), name), nrow(y), dimnames = list(NULL, parts))
}

# Returns the closed shares `y`, and the number of rows with `zeros`.
read_composition <- function(code, context, zeros) {
  name <- abbreviate_code(code)
  y <- read_parts(code, name, context)
  refuse <- function(bad, problem, fix) {
    if (any(bad)) abort("data", "`", name, "` ", problem, " in ", name_rows(which(bad)), ". ", fix)
  }
  count <- function(found) rowSums(found, na.rm = TRUE)
  observed <- count(is.na(y)) == 0
  refuse(!observed & count(!is.na(y)) > 0, "lacks some parts", "Fill them in, or set the whole row to NA.")
  refuse(count(y < 0 | is.infinite(y)) > 0, "has a negative or infinite part", "Correct it.")
  refuse(observed & count(y) == 0, "is zero in every part", "Set those rows to NA.")
  if (!any(observed)) abort("data", "`", name, "` is NA in every row.")
  zero <- count(y == 0) > 0
  if (zeros == "error") {
    refuse(zero, "has a share of zero", "Merge rare parts, or set `zeros = \"shrink\"` to move all shares inwards.")
  }
  totals <- rowSums(y)
  off <- which(abs(totals / (if (stats::median(totals[observed]) > 10) 100 else 1) - 1) > 0.02)
  if (length(off)) {
    warn("data", "`", name, "` does not add to 1 or 100 in ", name_rows(off), ". Each row was divided by its sum.")
  }
  y <- y / totals
  if (zeros == "shrink" && any(zero)) y <- (y * (sum(observed) - 1) + 1 / ncol(y)) / sum(observed)
  list(y = y, zeros = sum(zero))
}

# The rows that the engine's likelihood reads: for each observed composition, its parts and then the difference of
# each pair. `A` makes them from the stacked predictors, in which each part has all rows in turn.
composition_rows <- function(y) {
  parts <- ncol(y)
  observed <- which(!is.na(y[, 1L]))
  if (choose(parts + 1, 2) * length(observed) > 2e7) {
    abort("limit", length(observed), " rows of ", parts, " parts have over 20 million pairs of shares. Merge parts.")
  }
  pairs <- utils::combn(parts, 2L)
  width <- parts + ncol(pairs)
  i <- outer(c(seq_len(width), parts + seq_len(ncol(pairs))), (seq_along(observed) - 1) * width, `+`)
  j <- outer((c(seq_len(parts), pairs[1L, ], pairs[2L, ]) - 1) * nrow(y), observed, `+`)
  x <- rep(rep(c(1, -1), c(width, ncol(pairs))), length(observed))
  list(
    y = c(rbind(t(log(y[observed, , drop = FALSE])), matrix(0, ncol(pairs), length(observed)))),
    A = Matrix::sparseMatrix(c(i), c(j), x = x, dims = c(width * length(observed), length(y)))
  )
}

# Where the stacked predictors of the compositions `at` lie among the engine's rows.
part_rows <- function(fit, at = seq_len(nrow(fit$y))) {
  fit$.stacked$.model$spec$A$height + c(outer(at, (seq_len(ncol(fit$y)) - 1) * nrow(fit$y), `+`))
}

by_part <- function(table, parts) {
  tables <- split(table, factor(rep(parts, each = nrow(table) / length(parts)), parts))
  lapply(tables, `rownames<-`, NULL)
}

# The stepwise fit of the temporal-basis model: regressions by station, their regressions, variograms, and a bootstrap.

# Each station's least-squares coefficients, with `weights` on the times; NA where its data cannot determine them.
station_regressions <- function(panel, basis, weights = 1) {
  size <- ncol(basis)
  seen <- !is.na(panel)
  pairs <- basis[, rep(seq_len(size), size), drop = FALSE] * basis[, rep(seq_len(size), each = size)]
  squares <- seen %*% (weights * pairs)
  pulls <- replace(panel, !seen, 0) %*% (weights * basis)
  solved <- vapply(seq_len(nrow(panel)), function(i) {
    own <- matrix(squares[i, ], size)
    if (own[1L] > size && rcond(own) > 1e-7) solve(own, pulls[i, ]) else rep(NA_real_, size)
  }, numeric(size))
  matrix(solved, ncol = size, byrow = TRUE, dimnames = list(NULL, colnames(basis)))
}

# The `columns` of the stations' covariates that each field uses, and any table of `bic`.
choose_field_covariates <- function(model, data, select) {
  fields <- colnames(model$basis)
  known <- !is.na(model$own[, 1L])
  x <- model$covariates[known, , drop = FALSE]
  if (nrow(x) < max(ncol(x) + 3L, 5L)) {
    abort("data", "Only ", nrow(x), " stations have enough data for the curves. Use fewer curves or covariates.")
  }
  if (isFALSE(select)) return(list(columns = rep(list(seq_len(ncol(x))), length(fields))))
  terms <- `environment<-`(model$recipe$terms %||% stats::terms(~1), environment(model$formula))
  labels <- attr(terms, "term.labels")
  term <- attr(stats::model.matrix(terms, as.data.frame(data), model$recipe$contrasts), "assign")
  columns <- function(kept) which(term %in% c(0L, kept))
  if (!isTRUE(select)) {
    check_station_list(if (length(select)) select else NA, "select", fields)
    return(list(columns = lapply(fields, function(field) columns(selected_terms(select[[field]], labels, field)))))
  }
  candidates <- Filter(function(kept) length(columns(kept)) > 0L, hierarchical_subsets(terms))
  bic <- t(matrix(vapply(candidates, function(kept) {
    parts <- qr(x[, columns(kept), drop = FALSE])
    squares <- colSums(qr.resid(parts, model$own[known, , drop = FALSE])^2)
    nrow(x) * (log(2 * pi * squares / nrow(x)) + 1) + log(nrow(x)) * (ncol(parts$qr) + 1)
  }, numeric(length(fields))), length(fields), dimnames = list(fields, NULL)))
  shown <- vapply(candidates, function(kept) if (length(kept)) paste(labels[kept], collapse = " + ") else "1", "")
  list(columns = lapply(candidates[apply(bic, 2L, which.min)], columns), bic = data.frame(terms = shown, bic))
}

selected_terms <- function(formula, labels, field) {
  if (is.null(formula)) return(seq_along(labels))
  key <- function(x) vapply(strsplit(x, ":", fixed = TRUE), function(parts) paste(sort(parts), collapse = ":"), "")
  terms <- if (inherits(formula, "formula") && length(formula) == 2L) stats::terms(formula)
  kept <- if (isTRUE(attr(terms, "intercept") == 1L)) match(key(attr(terms, "term.labels")), key(labels)) else NA
  if (anyNA(kept)) {
    abort(
      "argument", "`select$", field, "` must be a formula such as `~ 1`, with terms among: ",
      enumerate(labels, 10L), "."
    )
  }
  kept
}

# The sets of terms that hold everything marginal to their interactions.
hierarchical_subsets <- function(terms) {
  count <- length(attr(terms, "term.labels"))
  if (!count) return(list(integer()))
  if (count > 14L) abort("limit", "`select = TRUE` allows 14 terms, and `formula` has ", count, ".")
  uses <- attr(terms, "factors") > 0
  inside <- crossprod(uses, !uses) == 0
  subsets <- lapply(seq_len(2^count) - 1L, function(bits) which(bitwAnd(bits, 2^(seq_len(count) - 1L)) > 0))
  Filter(function(kept) !any(inside[setdiff(seq_len(count), kept), kept]), subsets)
}

# The effects `alpha` from the stations' coefficients `own`.
regress_coefficients <- function(model, own) {
  known <- !is.na(own[, 1L])
  alpha <- lapply(seq_len(ncol(own)), function(j) {
    x <- model$covariates[known, model$columns[model$owner == j], drop = FALSE]
    back <- orthogonalising(x)
    back %*% crossprod(x %*% back, own[known, j]) / nrow(x)
  })
  stats::setNames(unlist(alpha), basis_effect_labels(model))
}

# Returns the later steps as a function of the stations' coefficients and of weights on the times.
stepwise_fitter <- function(model) {
  pairs <- which(upper.tri(model$distances), arr.ind = TRUE)
  apart <- model$distances[pairs]
  reach <- if (nrow(model$panel) < 20L) max(apart) else max(max(apart) / 2, stats::median(apart))
  bins <- unname(split(which(apart <= reach), ceiling(15 * apart[apart <= reach] / reach)))
  distance <- vapply(bins, function(bin) mean(apart[bin]), 0)
  # For each column and bin, the sum of half the squared differences, and how many there are.
  tally <- function(values) {
    halves <- function(bin) (values[pairs[bin, 1L], , drop = FALSE] - values[pairs[bin, 2L], , drop = FALSE])^2 / 2
    both <- vapply(bins, function(bin) {
      own <- halves(bin)
      c(colSums(own, na.rm = TRUE), colSums(!is.na(own)))
    }, numeric(2L * ncol(values)))
    list(sum = both[seq_len(ncol(values)), , drop = FALSE], count = both[-seq_len(ncol(values)), , drop = FALSE])
  }
  left <- model$panel - tcrossprod(model$own, model$basis)
  residual_spread(left, model$panel, 0)
  by_time <- tally(left)
  fields <- c("residual", colnames(model$basis))
  function(own, weights) {
    alpha <- regress_coefficients(model, own)
    by_field <- tally(own - basis_means(model, model$covariates, alpha))
    parts <- Map(function(times, rest) rbind(weights %*% times, rest), by_time, by_field)
    gamma <- parts$sum / parts$count
    fitted <- function(j) exponential_variogram(distance, gamma[j, ], parts$count[j, ], model$nugget)
    theta <- vapply(seq_along(fields), fitted, numeric(3L))
    list(
      alpha = alpha, theta = stats::setNames(c(theta), paste0(c("nugget.", "sill.", "decay."), rep(fields, each = 3L))),
      variograms = list2DF(list(
        field = fields[row(gamma)], distance = distance[col(gamma)], gamma = c(gamma), pairs = c(parts$count)
      ))
    )
  }
}

# The nugget, sill and decay by least squares, with weights of pairs over squared distance. Given the decay the problem
# is linear.
exponential_variogram <- function(distance, gamma, count, nugget) {
  seen <- count > 0
  if (!any(seen)) abort("data", "No two nearby stations have a time in common, so their covariance is unknown.")
  weights <- proportions((count / distance^2)[seen])
  distance <- distance[seen]
  gamma <- pmax(gamma[seen], .Machine$double.eps * max(gamma[seen]), 1e-100)
  level <- sum(weights * gamma)
  given <- function(log_decay) {
    shape <- -expm1(-exp(log_decay) * distance)
    apart <- shape - sum(weights * shape)
    sill <- max(sum(weights * apart * gamma) / sum(weights * apart^2), 1e-6 * level, na.rm = TRUE)
    floor <- level - sill * sum(weights * shape)
    if (!nugget || floor < 0) {
      floor <- 0
      sill <- sum(weights * shape * gamma) / sum(weights * shape^2)
    }
    c(floor, sill, exp(log_decay), sum(weights * (gamma - floor - sill * shape)^2))
  }
  bounds <- log(c(0.25 / max(distance), 3 / min(distance)))
  given(stats::optimize(function(x) given(x)[4L], bounds, tol = 1e-3)$minimum)[1:3]
}

# The result fields of the stepwise fit, with the covariance of a circular block bootstrap.
bootstrap_steps <- function(model, steps, first, count, block) {
  times <- nrow(model$basis)
  count <- count %||% 200L
  block <- block %||% max(min(round(model$period %||% times^(1 / 3)), times %/% 4L), 1L)
  check_count(count, "bootstrap", least = 2L, most = 1e5)
  check_count(block, "block", most = times %/% 2L)
  estimates <- vapply(seq_len(count), function(k) {
    runs <- outer(seq_len(block), sample.int(times, ceiling(times / block), replace = TRUE), "+")
    weights <- tabulate(runs[seq_len(times)] %% times + 1L, times)
    again <- station_regressions(model$panel, model$basis, weights)
    # A station that the resample leaves without enough data keeps its estimates.
    lost <- is.na(again) | is.na(model$own)
    unlist(steps(replace(again, lost, model$own[lost]), weights)[c("alpha", "theta")], use.names = FALSE)
  }, c(first$alpha, first$theta))
  free <- model$nugget | station_kind(names(first$theta)) != "nugget"
  covariance <- stats::cov(t(estimates[c(!logical(length(first$alpha)), free), ]))
  facts <- list(method = "stepwise least squares", converged = TRUE, bootstrap = count, block = block)
  theta <- first$theta[free]
  c(estimated_result(first$alpha, theta, covariance, facts, theta > 0), list(mode = first$theta))
}

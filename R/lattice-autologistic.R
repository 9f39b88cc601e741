# The autologistic model: pseudo-likelihoods, the Monte Carlo likelihood, and standard errors.
#
# `theta` holds the coefficients of the trend's basis, and then the weight. An estimator takes the signs `z` and a
# start, and returns the `estimate`; if asked to `keep` them, also its `parts`, each with an `influence` at a `site`.

fit_autologistic <- function(lattice, options) {
  options <- autologistic_options(lattice, options)
  lattice <- autologistic_edges(lattice, options$edges)
  estimator <- autologistic_estimator(lattice, options)
  found <- estimator(lattice$z, c(numeric(ncol(lattice$basis)), Weight = 0), options$errors == "subsampling")
  found <- switch(options$errors,
    information = monte_carlo_likelihood(lattice, found$estimate, options$replicates %||% 2000L),
    bootstrap = autologistic_bootstrap(lattice, found$estimate, estimator, options$replicates %||% 200L),
    subsampling = autologistic_subsampling(lattice, found, options$block)
  )
  methods <- c(
    pseudo = "pseudo-likelihood", coding = "coding", block = "block pseudo-likelihood",
    ml = "Monte Carlo maximum likelihood"
  )
  diagnostics <- list(
    method = methods[[options$method]], converged = !isFALSE(found$mixed),
    advice = paste(
      "The Gibbs sampler mixes too slowly at this dependence. Add covariates, or on a grid use a pseudo-likelihood",
      "with `errors = \"subsampling\"`."
    )
  )
  check <- autologistic_check(lattice, found$estimate)
  notes <- sprintf(
    "%d sites are modelled (edges: %s). Standard errors: %s.", length(lattice$active), options$edges, found$source
  )
  notes <- c(notes, goodness_notes(check$goodness))
  c(lattice_result(lattice, found$estimate, found$covariance, diagnostics), check, list(.notes = notes))
}

autologistic_options <- function(lattice, options) {
  grid <- !is.null(lattice$cells)
  method <- match_choice(options$method %||% "pseudo", c("pseudo", "coding", "block", "ml"), "method")
  errors <- if (method == "ml") "information" else c("bootstrap", "subsampling")
  usual <- if (all(grid, lattice$n > 5000L | length(options$block), !length(options$replicates))) {
    rev(errors)
  } else {
    errors
  }
  errors <- match_choice(options$errors %||% usual[1L], errors, "errors")
  if (!grid && any(method == "block", errors == "subsampling")) {
    abort("unsupported", "Block pseudo-likelihood and subsampling need a grid, not a graph.")
  }
  if (method != "block") refuse_unused(options["group"], "to this `method`")
  refuse_unused(options[if (errors == "subsampling") "replicates" else "block"], "to these `errors`")
  group <- options$group %||% 5L
  if (!is_one_number(group) || !group %in% c(5, 9, 13)) abort("argument", "`group` must be 5, 9 or 13.")
  edges <- match_choice(options$edges %||% if (grid) "drop" else "free", c("drop", "mean", "free"), "edges")
  utils::modifyList(options, list(method = method, errors = errors, edges = edges, group = group))
}

# Adds the signs `z` with their gaps filled, what lies `beyond` the data around each site, and the `active` sites.
autologistic_edges <- function(lattice, edges) {
  adjacency <- lattice_adjacency(lattice)
  seen <- !is.na(lattice$y)
  full <- if (is.null(lattice$cells)) Matrix::rowSums(adjacency) else 2 * sum(apply(lattice$cells, 2L, max) > 1)
  fill <- if (edges == "free") 0 else mean(lattice$y[seen])
  active <- which(seen & (edges != "drop" | as.vector(adjacency %*% seen) == full))
  if (length(active) < ncol(lattice$basis) + 4L) {
    abort("data", "Only ", length(active), " sites have all their neighbours. Use `edges = \"mean\"`.")
  }
  c(lattice, list(
    z = replace(lattice$y, !seen, fill), beyond = fill * (full - Matrix::rowSums(adjacency)), active = active,
    adjacency = adjacency
  ))
}

neighbour_sums <- function(lattice, z = lattice$z) as.vector(lattice$adjacency %*% z) + lattice$beyond

autologistic_spec <- function(lattice, theta, z) {
  last <- length(theta)
  list(
    z = z, eta = c(lattice$basis %*% theta[-last]) + lattice$offset, beta = theta[[last]], x = t(lattice$basis),
    covariates = last - 1L
  )
}

autologistic_draws <- function(lattice, theta, count, keep = TRUE, z = lattice$z, warmup = 500L, thin = 20L) {
  inner <- lattice$adjacency
  active <- seq_len(lattice$n) %in% lattice$active
  kept <- active[inner@i + 1L]
  engine("autologistic/gibbs", c(autologistic_spec(lattice, theta, z), list(
    active = lattice$active, neighbours = inner@i[kept] + 1L, ends = c(0, cumsum(kept))[inner@p[-1L] + 1L],
    held = neighbour_sums(lattice, z * !active), count = count, warmup = warmup, thin = thin, keep = keep,
    seed = draw_seed()
  )), 1L)
}

single_sites <- function(sites) list(members = t(sites), arms = 0L, touching = 0L)

# Every group of this size that lies among the active sites. Its centre comes after its four arms.
site_groups <- function(lattice, size) {
  arms <- cbind(c(1, -1, 0, 0), c(0, 0, 1, -1))
  others <- rbind(0, cbind(c(1, 1, -1, -1), c(1, -1, 1, -1)), 2 * arms)[seq_len(size - 4L), , drop = FALSE]
  members <- t(apply(rbind(arms, others), 1L, shifted_cells, cells = lattice$cells))
  members <- members[, colSums(matrix(members %in% lattice$active, size)) == size, drop = FALSE]
  if (ncol(members) < 10L) abort("data", "Only ", ncol(members), " groups fit in the grid. Use `method = \"pseudo\"`.")
  touching <- apply(others, 1L, function(other) sum(2^(0:3)[colSums(abs(t(arms) - other)) == 1]))
  list(members = members, arms = 4L, touching = touching)
}

# Sets of active sites, no two of them neighbours.
coding_sets <- function(lattice) {
  colour <- if (is.null(lattice$cells)) integer(lattice$n) else rowSums(lattice$cells) %% 2L + 1L
  if (is.null(lattice$cells)) {
    around <- split_by(c(lattice$from, lattice$to), c(lattice$to, lattice$from), lattice$n)
    for (site in lattice$active) {
      colour[site] <- which.min(seq_len(length(around[[site]]) + 1L) %in% colour[around[[site]]])
    }
  }
  sets <- split(lattice$active, colour[lattice$active])
  sets[lengths(sets) >= min(0.1 * length(lattice$active), max(lengths(sets)))]
}

autologistic_estimator <- function(lattice, options) {
  sets <- switch(options$method,
    coding = lapply(coding_sets(lattice), single_sites), block = list(site_groups(lattice, options$group)),
    list(single_sites(lattice$active))
  )
  function(z, start, keep = FALSE) {
    fits <- lapply(sets, maximise_groups, lattice = lattice, z = z, start = start, keep = keep)
    parts <- function(fit, set) list(site = set$members[set$arms + 1L, ], influence = fit$influence / length(sets))
    list(estimate = Reduce(`+`, lapply(fits, `[[`, "at")) / length(fits), parts = if (keep) Map(parts, fits, sets))
  }
}

maximise_groups <- function(groups, lattice, z, start, keep = FALSE) {
  groups$sums <- neighbour_sums(lattice, z)
  evaluate <- function(theta, keep = FALSE) {
    engine("autologistic/groups", c(autologistic_spec(lattice, theta, z), groups, list(keep = keep)), 1L)
  }
  found <- concave_maximum(evaluate, start) %||% abort(
    "data", "The neighbours or covariates predict `", lattice$response, "` perfectly, or do not vary, so the estimate ",
    "does not exist. Simplify `formula`, or try other `edges`."
  )
  if (keep) found$influence <- t(solve(found$information, evaluate(found$at, TRUE)$scores))
  found
}

# Newton's method on a `value` with its `gradient` and `information`. NULL if there is no maximum.
concave_maximum <- function(evaluate, at) {
  state <- evaluate(at)
  for (iteration in 1:25) {
    root <- stable_root(state$information)
    if (is.null(root)) return(NULL)
    step <- c(chol2inv(root) %*% state$gradient)
    if (max(abs(step)) < 1e-5) return(c(state, list(at = at + step)))
    before <- state$value
    for (size in 2^-(0:20)) {
      state <- evaluate(at + size * step)
      if (state$value >= before - 1e-9 * abs(before)) break
    }
    at <- at + size * step
  }
  NULL
}

# Whether successive draws, the columns of `statistics`, are far from perfectly correlated.
draws_mixed <- function(statistics, most) {
  gaps <- statistics - rowMeans(statistics)
  isTRUE(all(rowSums(gaps[, -1L, drop = FALSE] * gaps[, -ncol(gaps), drop = FALSE]) < most * rowSums(gaps^2)))
}

# Draws at `theta` give the likelihood only nearby, so it is first moved until their statistics surround the data's.
monte_carlo_likelihood <- function(lattice, theta, count) {
  observed <- c(autologistic_draws(lattice, theta, 1L, FALSE, warmup = 0L)$statistics)
  for (round in 1:12) {
    gaps <- autologistic_draws(lattice, theta, count, FALSE, thin = 5L)$statistics - observed
    evaluate <- function(move) {
      logs <- c(move %*% gaps)
      weights <- exp(logs - max(logs))
      moments <- stats::cov.wt(t(gaps), weights / sum(weights), method = "ML")
      list(value = -max(logs) - log(sum(weights)), gradient = -moments$center, information = moments$cov)
    }
    here <- evaluate(0 * theta)
    root <- stable_root(here$information) %||%
      abort("numerical", "The fitted field hardly varies, so its likelihood is unknown. Use `method = \"pseudo\"`.")
    covariance <- chol2inv(root)
    step <- c(covariance %*% here$gradient)
    distance <- sqrt(sum(step * here$gradient))
    found <- if (distance < 1) concave_maximum(evaluate, 0 * theta)
    if (!is.null(found)) break
    theta <- theta + step * min(1, 3 / distance)
  }
  list(
    estimate = theta + (found$at %||% 0), covariance = if (is.null(found)) covariance else solve(found$information),
    mixed = !is.null(found) && draws_mixed(gaps, 0.9), source = paste("information, from", count, "draws")
  )
}

autologistic_bootstrap <- function(lattice, theta, estimator, count) {
  z <- lattice$z
  statistics <- estimates <- NULL
  for (batch in split(seq_len(count), seq_len(count) %/% ceiling(5e6 / lattice$n))) {
    draws <- autologistic_draws(lattice, theta, length(batch), z = z, warmup = if (batch[1L] == 1L) 500L else 20L)
    z <- draws$fields[, length(batch)]
    statistics <- cbind(statistics, draws$statistics)
    refit <- function(k) tryCatch(estimator(draws$fields[, k], theta)$estimate, lagom_error_data = function(e) NULL)
    estimates <- rbind(estimates, do.call(rbind, lapply(seq_along(batch), refit)))
  }
  if (NROW(estimates) < 0.9 * count) {
    warn(
      "data", "Only ", NROW(estimates), " of ", count,
      " simulated fields have an estimate, so the standard errors are ",
      "unreliable. Simplify `formula`."
    )
  }
  list(
    estimate = theta, covariance = if (NROW(estimates) > 1L) stats::cov(estimates) else NA * diag(length(theta)),
    mixed = draws_mixed(statistics, 0.8), source = paste("bootstrap of", NROW(estimates), "fields")
  )
}

# The estimate's error is about the sum of the sites' influences, whose variance the windows give.
autologistic_subsampling <- function(lattice, found, block) {
  if (!is.null(block)) check_count(block, "block", 2L)
  cells <- lattice$cells[unlist(lapply(found$parts, `[[`, "site")), , drop = FALSE]
  cells <- cells[, apply(cells, 2L, stats::sd) > 0, drop = FALSE]
  influence <- do.call(rbind, lapply(found$parts, `[[`, "influence"))
  block <- block %||% round(2 * nrow(cells)^(1 / (ncol(cells) + 2)))
  box <- apply(cells, 2L, range) + c(-0.5, 0.5)
  windows <- site_windows(cells, block, list(box = box, steps = rep(1, ncol(cells)), area = nrow(cells)))
  terms <- list(moment = rep(1L, nrow(cells)), low = cells, high = cells)
  sums <- do.call(cbind, lapply(asplit(cbind(1, influence), 2L), window_sums, terms = terms, windows = windows))
  share <- sum(sums[, 1L]^2) / sum(sums[, 1L]) / nrow(cells)
  list(
    estimate = found$estimate, source = paste("subsampling, in windows of side", block),
    covariance = crossprod(sums[, -1L, drop = FALSE]) * nrow(cells) / sum(sums[, 1L]) / (1 - share)
  )
}

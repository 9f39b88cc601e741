# The staircase model's marginal likelihood, its maximum, and the posterior.
#
# Tables `y` are stations by times. A block holds its `own` stations, the `older` ones, and the cross-products of the
# times that it has. `hyper` is `B0`, `F.inverse`, `Lambda` and `delta`.

# How many times each station lacks at the start.
leading_gaps <- function(y) max.col(!is.na(y), "first") - 1

staircase_blocks <- function(y, x) {
  missing <- leading_gaps(y)
  lapply(sort(unique(missing), decreasing = TRUE), function(m) {
    own <- which(missing == m)
    older <- which(missing < m)
    older <- older[order(-missing[older])]
    times <- seq(m + 1, ncol(y))
    values <- t(y[c(own, older), times, drop = FALSE])
    design <- x[times, , drop = FALSE]
    # Departures from the block's own least squares keep the cross-products free of cancellation.
    centre <- qr.coef(qr(design), values)
    centre[is.na(centre)] <- 0
    list(
      own = own, older = older, missing = m, times = length(times), centre = centre, xx = crossprod(design),
      squares = crossprod(values - design %*% centre)
    )
  })
}

log_det_inverse <- function(x) {
  if (!nrow(x)) return(list(log = 0, inverse = x))
  root <- chol(x)
  list(log = 2 * sum(log(diag(root))), inverse = chol2inv(root))
}

# With K = I + X F^-1 X' and E = Y - X B0: `gain` is X' K^-1 X, `shift` is X' K^-1 E, and `squares` is E' K^-1 E.
block_products <- function(block, hyper, class) {
  gap <- block$centre - hyper$B0[, class[c(block$own, block$older)], drop = FALSE]
  inner <- diag(nrow(gap)) + block$xx %*% hyper$F.inverse
  gain <- solve(inner, block$xx)
  shift <- gain %*% gap
  list(
    gain = gain, shift = shift, squares = block$squares + crossprod(gap, shift), log = determinant(inner)$modulus[1L]
  )
}

# The log marginal likelihood, as `value`, and its derivatives in each part of `hyper`. A block's density is a ratio of
# matrix-t densities, so it needs only determinants.
staircase_likelihood <- function(blocks, hyper, class) {
  total <- c(lapply(hyper, `*`, 0), list(value = 0))
  for (j in seq_along(blocks)) {
    block <- blocks[[j]]
    all <- c(block$own, block$older)
    size <- length(block$own)
    products <- block_products(block, hyper, class)
    # power log|x| - (power - size / 2) log|x of the older|, with its slopes.
    term <- function(x, power) {
      whole <- log_det_inverse(x)
      rest <- -seq_len(size)
      part <- log_det_inverse(x[rest, rest, drop = FALSE])
      slope <- power * whole$inverse
      slope[rest, rest] <- slope[rest, rest] - (power - size / 2) * part$inverse
      halves <- power - (seq_len(size) - 1) / 2
      list(
        value = power * whole$log - (power - size / 2) * part$log - sum(lgamma(halves)), slope = slope,
        delta = (whole$log - part$log - sum(digamma(halves))) / 2
      )
    }
    prior <- term(hyper$Lambda[all, all, drop = FALSE], hyper$delta[j] / 2)
    after <- term(hyper$Lambda[all, all, drop = FALSE] + products$squares, (hyper$delta[j] + block$times) / 2)
    pull <- products$shift %*% after$slope
    total$value <- total$value + prior$value - after$value - size * (block$times * log(pi) + products$log) / 2
    total$Lambda[all, all] <- total$Lambda[all, all] + prior$slope - after$slope
    total$B0 <- total$B0 + 2 * pull %*% diag(ncol(hyper$B0))[class[all], , drop = FALSE]
    total$F.inverse <- total$F.inverse + tcrossprod(pull, products$shift) - size / 2 * products$gain
    total$delta[j] <- prior$delta - after$delta
  }
  total
}

# The regression of a block's own stations on the older ones, from a matrix of both in that order.
block_regression <- function(x, size) {
  own <- seq_len(size)
  tau <- log_det_inverse(x[-own, -own, drop = FALSE])$inverse %*% x[-own, own, drop = FALSE]
  list(tau = tau, gamma = x[own, own, drop = FALSE] - x[own, -own, drop = FALSE] %*% tau)
}

# The covariance of all stations. `regression(j, older)` gives block j's `tau` and `gamma` from that of the older ones.
join_blocks <- function(blocks, regression) {
  covariance <- diag(0, length(c(blocks[[1L]]$own, blocks[[1L]]$older)))
  for (j in rev(seq_along(blocks))) {
    own <- blocks[[j]]$own
    older <- blocks[[j]]$older
    part <- regression(j, covariance[older, older, drop = FALSE])
    cross <- covariance[older, older, drop = FALSE] %*% part$tau
    covariance[older, own] <- cross
    covariance[own, older] <- t(cross)
    covariance[own, own] <- part$gamma + crossprod(part$tau, cross)
  }
  (covariance + t(covariance)) / 2
}

# Free parameters on which the objective is about equally curved: triangular factors of `F.inverse` and `Lambda`
# relative to least squares, with `Lambda_j` in proportion to `delta_j`. `at()` gives `hyper`, and the chain rule back
# from it.
staircase_coordinates <- function(blocks, classes) {
  own <- lapply(blocks, `[[`, "own")
  sizes <- lengths(own)
  sites <- unlist(own)
  sample <- join_blocks(blocks, function(j, older) block_regression(blocks[[j]]$squares / blocks[[j]]$times, sizes[j]))
  root <- backsolve(chol(chol2inv(chol(sample[sites, sites]))), diag(length(sites)))[order(sites), , drop = FALSE]
  oldest <- blocks[[length(blocks)]]
  basis <- backsolve(chol(oldest$xx), diag(nrow(oldest$xx)))
  centres <- do.call(cbind, lapply(blocks, function(block) block$centre[, seq_along(block$own), drop = FALSE]))
  spread <- sqrt(mean(diag(sample)))
  start <- matrix(rowMeans(oldest$centre), nrow(basis), classes)
  scatter <- crossprod(backsolve(root[sites, ], t(centres - start[, 1L]))) / length(sites)
  basis <- t(chol(tcrossprod(basis) + scatter))
  upper <- upper.tri(root, diag = TRUE)
  lower <- lower.tri(basis, diag = TRUE)
  part <- factor(rep(1:4, c(length(start), sum(lower), sum(upper), length(sizes))), 1:4)
  at <- function(theta) {
    theta <- split(theta, part)
    delta <- exp(theta[[4L]])
    shape <- replace(root * 0, upper, theta[[3L]])
    diag(shape) <- exp(diag(shape))
    stretch <- rep(sqrt(rep(delta, sizes)), each = length(sites))
    u <- root %*% shape * stretch
    l <- basis %*% replace(basis * 0, lower, theta[[2L]])
    back <- function(slopes) {
      by_u <- 2 * slopes$Lambda %*% u
      by_shape <- crossprod(root, by_u * stretch)
      diag(by_shape) <- diag(by_shape) * diag(shape)
      c(
        spread * crossprod(basis, slopes$B0), crossprod(basis, 2 * slopes$F.inverse %*% l)[lower], by_shape[upper],
        delta * slopes$delta + rowsum(colSums(by_u * u) / 2, rep(seq_along(sizes), sizes))
      )
    }
    means <- start + spread * basis %*% matrix(theta[[1L]], nrow(basis))
    list(hyper = list(B0 = means, F.inverse = tcrossprod(l), Lambda = tcrossprod(u), delta = delta), back = back)
  }
  list(
    at = at, start = c(0 * start, diag(nrow(basis))[lower], numeric(sum(upper)), log(3 * sizes + 2)),
    lower = c(rep(-Inf, sum(part != 4L)), log(sizes + 2)),
    units = log(spread) * sum(sizes * vapply(blocks, `[[`, 0, "times"))
  )
}

staircase_prior <- function(delta) sum(stats::dgamma(delta, 2, 0.5, log = TRUE))

# Fits a table whose only gaps are leading ones. `class` is a factor.
fit_staircase <- function(y, x, class, steps = 3000L) {
  # Orthonormal covariates keep the algebra accurate whatever their units.
  to_unit <- backsolve(qr.R(qr(x)), diag(ncol(x)))
  blocks <- staircase_blocks(y, x %*% to_unit)
  index <- as.integer(class)
  space <- staircase_coordinates(blocks, nlevels(class))
  last <- list()
  trace <- numeric()
  evaluate <- function(theta) {
    if (identical(theta, last$theta)) return(last)
    point <- space$at(theta)
    slopes <- tryCatch(staircase_likelihood(blocks, point$hyper, index), error = function(e) NULL)
    # A trial step can be wild enough to lose positive definiteness; a poor value sends the search back.
    if (is.null(slopes)) return(list(value = min(trace) - 1e3, gradient = 0 * theta))
    slopes$delta <- slopes$delta + 1 / point$hyper$delta - 0.5
    value <- slopes$value + staircase_prior(point$hyper$delta)
    trace <<- c(trace, value)
    last <<- list(theta = theta, value = value, gradient = point$back(slopes))
  }
  found <- stats::optim(
    space$start, function(theta) evaluate(theta)$value + space$units, function(theta) evaluate(theta)$gradient,
    method = "L-BFGS-B", lower = space$lower, control = list(fnscale = -1, maxit = steps, lmm = 20L, factr = 1e6)
  )
  hyper <- space$at(found$par)$hyper
  objective <- found$value - space$units
  laws <- lapply(seq_along(blocks), block_posterior, blocks, hyper, index, to_unit)
  hyper[c("B0", "F.inverse")] <- list(to_unit %*% hyper$B0, to_unit %*% tcrossprod(hyper$F.inverse, to_unit))
  flat <- max(abs(evaluate(found$par)$gradient[found$par > space$lower])) < 0.01
  list(
    blocks = laws, hyper = hyper, objective = objective, mlik = objective - staircase_prior(hyper$delta),
    trace = unique(cummax(trace)), converged = found$convergence == 0L || flat,
    covariance = prior_station_covariance(blocks, hyper), posterior = staircase_parameters(laws, draw = FALSE)
  )
}

# A block's posterior. `Gamma ~ IW(scale, df)`; given it, `tau` has the row covariance `tcrossprod(tau.root)`; given
# both, the coefficients of the covariates are `means` of the own less `means` of the older times `tau`, with `root`.
block_posterior <- function(j, blocks, hyper, class, to_unit) {
  block <- blocks[[j]]
  all <- c(block$own, block$older)
  products <- block_products(block, hyper, class)
  total <- hyper$Lambda[all, all, drop = FALSE] + products$squares
  own <- seq_along(block$own)
  regression <- block_regression(total, length(own))
  spread <- eigen(solve(diag(nrow(to_unit)) + hyper$F.inverse %*% block$xx, hyper$F.inverse), symmetric = TRUE)
  c(block[c("own", "older", "missing")], list(
    scale = regression$gamma, df = hyper$delta[j] + block$times, tau = regression$tau,
    tau.root = if (length(block$older)) backsolve(chol(total[-own, -own]), diag(length(block$older))) else diag(0, 0L),
    means = to_unit %*% (hyper$B0[, class[all], drop = FALSE] + hyper$F.inverse %*% products$shift),
    root = to_unit %*% sweep(spread$vectors, 2L, sqrt(pmax(spread$values, 0)), "*")
  ))
}

prior_station_covariance <- function(blocks, hyper) {
  join_blocks(blocks, function(j, older) {
    block <- blocks[[j]]
    all <- c(block$own, block$older)
    part <- block_regression(hyper$Lambda[all, all, drop = FALSE], length(block$own))
    spread <- sum(older * log_det_inverse(hyper$Lambda[block$older, block$older, drop = FALSE])$inverse)
    part$gamma <- part$gamma * (1 + spread) / (hyper$delta[j] - length(block$own) - 1)
    part
  })
}

# `R` with `crossprod(R) ~ IW(scale, df)`, where `root` is the Cholesky factor of the scale.
inverse_wishart_root <- function(root, df) {
  size <- nrow(root)
  bartlett <- matrix(stats::rnorm(size^2), size)
  diag(bartlett) <- sqrt(stats::rchisq(size, df - seq_len(size) + 1))
  forwardsolve(bartlett, root)
}

# Every station's `coefficients`, and their `precision`: a posterior draw, or else from the blocks' posterior means.
staircase_parameters <- function(laws, draw = TRUE) {
  count <- length(c(laws[[1L]]$own, laws[[1L]]$older))
  coefficients <- matrix(0, nrow(laws[[1L]]$means), count)
  whitener <- diag(0, count)
  for (law in rev(laws)) {
    own <- seq_along(law$own)
    root <- chol(law$scale)
    root <- if (draw) inverse_wishart_root(root, law$df) else root / sqrt(law$df - length(own) - 1)
    noise <- function(rows) {
      if (draw) rows %*% matrix(stats::rnorm(ncol(rows) * length(own)), ncol(rows), length(own)) %*% root else 0
    }
    tau <- law$tau + noise(law$tau.root)
    departures <- coefficients[, law$older, drop = FALSE] - law$means[, -own, drop = FALSE]
    coefficients[, law$own] <- law$means[, own, drop = FALSE] + departures %*% tau + noise(law$root)
    whitener[c(law$own, law$older), law$own] <- rbind(diag(length(own)), -tau) %*% solve(root)
  }
  list(coefficients = coefficients, precision = tcrossprod(whitener))
}

# `y` with its gaps filled by their conditional means, or by a draw.
complete_staircase <- function(parameters, y, x, draw = FALSE) {
  gaps <- which(is.na(y))
  if (!length(gaps)) return(y)
  noise <- if (draw) replace(numeric(length(y)), gaps, stats::rnorm(length(gaps)))
  fill_network(y, t(x %*% parameters$coefficients), parameters$precision, noise = noise)$values
}

draw_staircase <- function(laws, y, x) complete_staircase(staircase_parameters(laws), y, x, draw = TRUE)

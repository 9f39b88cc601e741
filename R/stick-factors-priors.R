# The priors of the stick-breaking factor model.

# From a correlation of 0.95 at the greatest distance to one of 0.01 at the least.
psbp_decay_bounds <- function(least, greatest) -log(c(0.95, 0.01)) / c(greatest, least)

psbp_default_rho <- function(model) {
  if (!model$spatial) return(0)
  if (!is.null(model$area)) return(0.99)
  distances <- point_distances(model$points)
  psbp_decay_bounds(min(distances[distances > 0]), max(distances))
}

psbp_priors <- function(model, given) {
  if (!is.list(given)) abort("argument", "`priors` must be a list.")
  at <- model$locations
  priors <- list(
    tau = c(1, if (model$shrinkage) 20 else 1), sigma2 = c(2, 1), kappa = c(length(model$outcomes) + 1, 1),
    upsilon = c(model$k + 1, 1), rho = psbp_default_rho(model), psi.shapes = c(1, 1),
    psi = if (model$autoregressive) c(-1, 1) else psbp_decay_bounds(min(diff(at)), diff(range(at)))
  )
  unused <- c(
    tau = !model$mixture, sigma2 = !any(model$noisy), rho = !model$spatial, beta = !ncol(model$rows$x),
    psi.shapes = length(given[["psi"]]) == 1L
  )
  known <- setdiff(c(names(priors), "beta"), names(which(unused)))
  for (name in if (length(given)) names(given) %||% "") {
    if (!name %in% known) {
      abort("unsupported", "This model has no `priors$", name, "`. It has ", enumerate(known, 9L), ".")
    }
    priors[[name]] <- psbp_checked_prior(model, name, given[[name]])
  }
  check_once(names(given), "`priors`")
  c(priors, list(learned = is.null(given[["sigma2"]])))
}

psbp_checked_prior <- function(model, name, x) {
  pair <- function(wanted, ok) list(wanted = wanted, ok = length(x) == 2L && ok)
  bounds <- function(low, high) {
    list(
      wanted = paste0("one number, or two in order, between ", low, " and ", high),
      ok = if (length(x) == 1L) x < high && (x > low || identical(c(x, high), c(0, 1))) else
        length(x) == 2L && !is.unsorted(c(low, x, high)) && x[1L] < x[2L]
    )
  }
  wishart <- function(size) {
    pair(paste("degrees of freedom above", size - 1L, "and a positive scale"), all(x > c(size - 1L, 0)))
  }
  if (!are_finite_numbers(x)) abort("argument", "`priors$", name, "` must hold finite numbers.")
  rule <- switch(name,
    beta = pair("a mean and a positive sd", x[2L] > 0),
    rho = bounds(0, if (is.null(model$area)) Inf else 1),
    psi = if (model$autoregressive) bounds(-1, 1) else bounds(0, Inf),
    kappa = if (length(x) == 1L) bounds(0, Inf) else wishart(length(model$outcomes)),
    upsilon = wishart(model$k),
    pair("two positive numbers", all(x > 0))
  )
  if (!rule$ok) abort("argument", "`priors$", name, "` must be ", rule$wanted, ".")
  as.double(x)
}

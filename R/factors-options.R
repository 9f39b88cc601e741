# Checks the options of the factor models "gp" and "pca".

gpfa_options <- function(model, ..., temporal = NULL, spatial = NULL, inducing = NULL, joint = NULL, local = NULL,
                         site.means = TRUE, noise = "common", noise.prior = NULL, noise.sd = NULL, weights = NULL,
                         df = NULL, method = "variational", control.variational = list(), control.mcmc = NULL,
                         num.threads = NULL) {
  check_no_dots(paste0("lagom_factors(model = \"", model, "\")"), ...)
  own <- list(temporal = temporal, spatial = spatial, inducing = inducing, joint = joint, local = local)
  if (model == "pca") refuse_unused(own, "to principal components")
  own$joint <- joint %||% (model == "pca")
  check_flag(own$joint, "joint")
  check_flag(site.means, "site.means")
  check_gpfa_sides(inducing, "inducing", "list(space = 200)", 1L)
  check_gpfa_sides(local, "local", "c(space = 500, time = 3)", 2L)
  method <- match_choice(method, c("variational", "mcmc"), "method")
  noise <- gpfa_noise_options(noise, noise.prior, noise.sd, df)
  if (method == "mcmc") {
    refuse_unused(list(inducing = inducing, `noise.prior = "pooled"` = if (noise$pooled) TRUE), "to the sampler")
  } else {
    refuse_unused(list(control.mcmc = control.mcmc), "without `method = \"mcmc\"`")
  }
  c(own, list(
    model = model, site.means = site.means, noise = noise, weights = substitute(weights), method = method,
    control = gpfa_control(control.variational), threads = thread_count(num.threads),
    mcmc = if (method == "mcmc") sampler_settings(control.mcmc)
  ))
}

check_gpfa_sides <- function(value, argument, example, least) {
  named <- intersect(names(value), c("space", "time"))
  if (!is.null(value) && length(named) < max(length(value), least)) {
    abort("argument", "`", argument, "` must be named by `space` and `time`, as in `", example, "`.")
  }
}

gpfa_noise_options <- function(by, prior, sd, df) {
  by <- match_choice(by, c("common", "site", "time"), "noise")
  if (!is.null(sd)) {
    check_positive(sd, "noise.sd")
    refuse_unused(list(noise = if (by != "common") by, noise.prior = prior), "when `noise.sd` is known")
  }
  pooled <- identical(prior, "pooled")
  if (pooled && by == "common") abort("argument", "A pooled prior needs `noise = \"site\"` or `noise = \"time\"`.")
  prior <- (if (!pooled) prior) %||% c(1e-3, 1e-3)
  if (!are_finite_numbers(prior) || !all(length(prior) == 2L, prior > 0)) {
    abort("argument", "`noise.prior` must be a positive shape and rate, or \"pooled\".")
  }
  if (!is.null(df) && !(is_one_number(df) && df > 2)) abort("argument", "`df` must be one finite number above 2.")
  list(by = by, prior = unname(prior), pooled = pooled, sd = sd, df = df)
}

gpfa_control <- function(given) {
  control <- list(sweeps = 1000L, tolerance = 5e-5, hold = 5L, starts = 1L, start = NULL, move.inducing = FALSE)
  if (length(given) && (!is.list(given) || length(intersect(names(given), names(control))) < length(given))) {
    abort("argument", "`control.variational` must be a list named from: ", enumerate(names(control), 10L), ".")
  }
  control[names(given)] <- given
  place <- function(name) paste0("control.variational$", name)
  for (name in c("sweeps", "hold", "starts")) check_count(control[[name]], place(name))
  check_positive(control$tolerance, place("tolerance"))
  check_flag(control$move.inducing, place("move.inducing"))
  control
}

# `rows` are those that need a weight.
gpfa_weights <- function(expression, data, env, rows = seq_len(nrow(data))) {
  weights <- evaluate_column(expression, as.data.frame(data), env, "weights") %||% 1
  if (!is.numeric(weights) || !length(weights) %in% c(1L, nrow(data))) {
    abort("argument", "`weights` must hold one number for each of the ", nrow(data), " rows.")
  }
  weights <- rep_len(as.double(weights), nrow(data))[rows]
  bad <- rows[!is.finite(weights) | weights <= 0]
  if (length(bad)) abort("data", "`weights` is not a positive number in ", name_rows(bad), ". Correct or remove them.")
  weights
}

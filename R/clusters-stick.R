# The stick-breaking mixture, and the latent Gaussian model that it is compared with.

# As code, since update() cannot keep objects within a formula.
stick_car_prior <- quote(list(prior = "loggamma", param = c(0.5, 5e-4)))

# Gives the areas and the periods their default models and priors.
stick_terms <- function(terms, varying) {
  roles <- cluster_roles(terms)
  varies <- !is.null(varying) && varying != "none"
  if (varies && (is.na(roles$area) || !all(names(terms[[roles$area]]) %in% c("", "graph")))) {
    abort("argument", "Varying coefficients need a term f(area) with no option but `graph`. They take its place.")
  }
  if (!is.na(roles$time)) terms[[roles$time]]$model <- "ar1pos"
  if (is.na(roles$area)) return(terms)
  area <- terms[[roles$area]]
  area$model <- area[["model"]] %||% "car"
  if (list(area[["model"]]) %in% list("car", "besag") && !any(names(area) %in% c("hyper", "prior", "param"))) {
    area$hyper <- bquote(list(prec = .(stick_car_prior)))
  }
  replace(terms, roles$area, list(area))
}

fit_stick_breaking <- function(problem) {
  control <- with_cluster_defaults(
    problem, classes = 7L, kernel = "softmax", varying = "none", alpha = c(0.3, 10), phi = c(0, 10),
    shape = c(0.001, 0.001), rate = c(1, 0.1), coefficient.sd = 10
  )
  centre <- cluster_centre(problem)
  # Few rows leave it open whether the fields matter at all, and the chains cross between the two answers slowly.
  iter <- if (length(problem$y) <= 500L) 3000L else 1000L
  run <- run_cluster_sampler(problem, "stick", stick_spec(problem, control, centre), iter = iter)
  fields <- sampled_clusters(problem, run, NULL, run$trace$effects, centre * run$store$risk)
  fields[c("summary.hyperpar", "marginals.hyperpar")] <- stick_parameters(run, control, problem)
  classes <- lapply(seq_len(max(fields$.labels)), function(class) rowMeans(fields$.labels == class))
  modal <- max.col(do.call(cbind, classes), "first")
  summed <- 2 * (run$average$log.likelihood$sd^2 - log(run$average$likelihood$mean))
  c(fields, list(
    heading = paste("A stick-breaking mixture of", control$classes, "classes"), .notes = centre_note(centre),
    membership = data.frame(cluster = modal, probability = do.call(pmax, classes)),
    classes = table(area = factor(problem$area, seq_len(problem$areas), problem$id), class = modal),
    marginal.waic = sum(summed, na.rm = TRUE)
  ))
}

stick_spec <- function(problem, control, centre) {
  model <- problem$spec
  rows <- length(problem$y)
  check_cluster_size(rows, 5e4, "rows", problem$model)
  Map(check_stick_term, model$terms, problem$stored$.model$terms)
  if (!is.null(control[["kernel.offset"]]) && any(dim(control$kernel.offset) != c(rows, control$classes))) {
    abort("argument", "`control.clusters$kernel.offset` must have ", rows, " rows and ", control$classes, " columns.")
  }
  varies <- control$varying != "none"
  intercept <- any(varies, ncol(problem$x) > 0L, !length(model$terms))
  x <- cbind(if (intercept) cbind(`(Intercept)` = rep(1, rows)), problem$x)
  if (!ncol(x)) refuse_cluster_options(problem, "coefficient.sd", "without covariates")
  zeros <- numeric(ncol(x))
  model$fixed <- list(names = colnames(x), x = x, mean = zeros, prec = zeros + control$coefficient.sd^-2)
  model$normalise <- FALSE
  if (varies) model$terms <- varying_terms(model$terms, x, problem)
  spec <- c(cluster_spec(problem, centre), control[c("classes", "kernel", "alpha", "phi", "shape", "rate")])
  spec[c("model", "kernel.offset")] <- list(model, control[["kernel.offset"]] %||% numeric())
  spec$contrasts <- as.double(apply(problem$x, 2L, covariate_contrast))
  correlations <- if (control$varying == "separate") ncol(x) else 1L
  c(spec, list(varying = if (varies) list(fields = ncol(x), correlations = correlations, graph = problem$map)))
}

# The first and last deciles; or the extremes, for an indicator of something rare.
covariate_contrast <- function(x) {
  deciles <- stats::quantile(x, c(0.1, 0.9), names = FALSE, type = 1L)
  if (isTRUE(deciles[1L] < deciles[2L])) deciles else range(x, 0)
}

check_stick_term <- function(term, info) {
  if (!isTRUE(info$levels %in% c("graph", "labels", "line", "steps", "cells", "matrix")) || term$model == "copy") {
    abort("unsupported", "The weights of a mixture cannot take ", term$call, " with the model \"", term$model, "\".")
  }
}

# Terms that only give each column of `x` its nodes and their constraint, in place of the areas' own term.
varying_terms <- function(terms, x, problem) {
  check_cluster_size(ncol(x), 10L, "varying coefficients", problem$model)
  area <- match("graph", vapply(problem$stored$.model$terms, `[[`, "", "levels"))
  carrier <- function(name) {
    options <- list(constr = TRUE, initial = 0, fixed = TRUE)
    list(name = name, model = "iid", size = problem$areas, index = problem$area, weights = x[, name], options = options)
  }
  c(lapply(colnames(x), carrier), terms[-area])
}

# These are reported but not judged: they differ between orders of the classes that give the same risks.
stick_parameters <- function(run, control, problem) {
  draws <- rbind(run$trace$count, run$trace$hyper, run$trace$rho)
  rho <- switch(control$varying, shared = "Rho", separate = paste("Rho for", c("(Intercept)", colnames(problem$x))))
  names <- c(
    "Occupied classes", "Share in the last class", "Alpha", "Phi", "Shape of the risks", "Rate of the risks", rho
  )
  free <- c(TRUE, TRUE, lengths(control[c("alpha", "phi", "shape", "rate")]) == 2L, rep(TRUE, length(rho)))
  draw_fields(draws[free, , drop = FALSE], names[free], quantiles = problem$quantiles)[c("summary", "marginals")]
}

fit_smooth_comparator <- function(args, request) {
  terms <- split_formula(args$formula)$terms
  roles <- cluster_roles(terms)
  options <- setdiff(unlist(lapply(terms, names)), c("", "graph"))
  if (is.na(roles$area) || length(terms) > 2L - is.na(roles$time) || length(options)) {
    abort("unsupported", "The \"smooth\" model takes f(area), or f(area) + f(year). Fit other terms with lagom().")
  }
  uniform <- quote(list(prior = "uniform.sd", param = 20))
  area <- terms[[roles$area]]
  terms[[roles$area]]$model <- "bym"
  terms[[roles$area]]$hyper <- bquote(list(prec.unstruct = .(uniform), prec.spatial = .(stick_car_prior)))
  if (!is.na(roles$time)) {
    time <- terms[[roles$time]][[2L]]
    terms[[roles$time]]$model <- "ar1pos"
    terms <- c(terms, list(
      bquote(f(as.factor(.(time)), hyper = list(prec = .(uniform)))),
      bquote(st(.(area[[2L]]), .(time), type = "I", hyper = list(prec = .(uniform))))
    ))
  }
  given <- c(request$rows, args[c("data", "graph", "family", "quantiles", "verbose")])
  fit <- do.call(lagom, envir = request$env, c(given, list(
    formula = with_terms(args$formula, terms), num.threads = args$threads, control.fixed = list(prec.intercept = 1e-4),
    control.compute = list(dic = TRUE, waic = TRUE, cpo = TRUE)
  )))
  fit$call <- request$call
  fit
}

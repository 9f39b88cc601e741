# Fits a model to a sample variogram, or to the data by likelihood.

most_dense_values <- 4000L

fit_variogram <- function(variogram, fitting) {
  field <- attr(variogram, "field")
  lags <- attr(variogram, "lags")
  check_fitting(fitting, field, lags)
  model <- fit_variogram_once(variogram, fitting)
  for (round in seq_len(if (fitting$trend == "gls") 10L else 0L)) {
    before <- field$residuals
    field$residuals <- generalised_residuals(model, field)
    variogram <- variogram_table(field, lags)
    if (is_likelihood(fitting$method)) break
    model <- fit_variogram_once(variogram, fitting)
    if (max(abs(field$residuals - before), na.rm = TRUE) < 1e-4 * stats::sd(before, na.rm = TRUE)) break
  }
  if (length(model$limited)) {
    warn(
      "convergence", "The fit ended at the limit of `", model$limited[1L], "`. Hold it in `fixed`, add a trend to ",
      "`formula`, or try another `model`."
    )
  }
  if (nrow(variogram)) variogram$fitted <- table_model(model, variogram, lags, colnames(field$y))
  `attr<-`(variogram, "model", model)
}

is_likelihood <- function(method) method %in% c("ml", "reml")

check_fitting <- function(fitting, field, lags) {
  method <- fitting$method
  choice <- paste0("to `method = \"", method, "\"`")
  if (!is_likelihood(method)) refuse_unused(fitting["neighbours"], choice)
  if (!method %in% c("subsampling", "empirical")) refuse_unused(fitting["block"], choice)
  if (!is.null(fitting$neighbours)) check_count(fitting$neighbours, "neighbours", ncol(field$x) + 2L, most_dense_values)
  if (!is.null(fitting$block)) check_positive(fitting$block, "block")
  plain <- all(lags$estimator == "moment", !field$dated, ncol(field$y) == 1L)
  if (method %in% c("gls", "subsampling", "empirical") && !plain) {
    abort(
      "unsupported", "`method = \"", method, "\"` takes the moment estimator of one variable in space. Use \"wls\"."
    )
  }
  if (fitting$anisotropy && !is_likelihood(method) && length(unique(lags$directions %% 180)) < 3L) {
    abort("argument", "Anisotropy needs three or more `directions`.")
  }
}

# What the model expects of each row of the table.
table_model <- function(model, table, lags, names, pairs = table_variables(table, names)) {
  semivariance <- model_at_lags(model, table, names, pairs)
  if (lags$estimator == "covariance") matrix(total_sill(model), length(names))[pairs] - semivariance else semivariance
}

fit_variogram_once <- function(variogram, fitting) {
  field <- attr(variogram, "field")
  lags <- attr(variogram, "lags")
  read <- read_variogram_model(fitting$model %||% "exponential", fitting$fixed, field$points)
  timed <- any(lags$time > 0)
  if (!has_sill(read) && any(field$dated, lags$estimator == "covariance", fitting$method == "ml")) {
    abort("unsupported", "A model without a sill takes no times, covariances or \"ml\". Try `model = \"stable\"`.")
  }
  turned <- fitting$anisotropy || any(c("angle", "ratio") %in% names(read$fixed))
  if (turned) site_plane(field$points, "Anisotropy")
  total <- diag(colMeans(field$residuals^2, na.rm = TRUE), ncol(field$y))
  parameters <- variogram_parameters(read$shapes, total, max(lags$breaks), turned, timed)
  check_fixed_parameters(read$fixed, parameters)
  space <- search_space(parameters, read)
  if (!length(space$start) && !is_likelihood(fitting$method)) {
    return(along_major_axis(c(space$model(numeric()), list(method = "fixed", free = 0L))))
  }
  found <- if (is_likelihood(fitting$method)) {
    maximise_likelihood(space, variogram, fitting)
  } else {
    minimise_discrepancy(space, variogram, fitting)
  }
  edge <- grepl("range|smoothness", space$owner) & (found$par <= space$lower + 1e-6 | found$par >= space$upper - 1e-6)
  edge <- edge & !(grepl("smoothness", space$owner) & found$par > 0)
  along_major_axis(c(space$model(found$par), found$facts, list(
    method = fitting$method, criterion = found$objective, free = length(found$par), limited = space$owner[edge]
  )))
}

# The free parameters as one vector, and the `model` at any value of it.
search_space <- function(parameters, read) {
  pinned <- vapply(parameters, function(own) all(own$lower == own$upper), NA)
  held <- utils::modifyList(lapply(parameters, function(own) own$map(own$start)), read$fixed)
  free <- parameters[!pinned & !names(parameters) %in% names(read$fixed)]
  gather <- function(name) as.double(unlist(lapply(free, `[[`, name)))
  owner <- rep(names(free), lengths(lapply(free, `[[`, "start")))
  # A Matern's range is searched as range * 2 sqrt(smoothness), which the data fix whatever the smoothness.
  materns <- Filter(function(k) structure_parameter("range", k) %in% owner, which(read$shapes == "matern"))
  model <- function(x) {
    values <- held
    for (name in names(free)) values[[name]] <- free[[name]]$map(x[owner == name])
    for (k in materns) {
      names <- structure_parameter(c("range", "smoothness"), k)
      values[[names[1L]]] <- values[[names[1L]]] / (2 * sqrt(values[[names[2L]]]))
    }
    list(shapes = read$shapes, values = values)
  }
  list(start = gather("start"), lower = gather("lower"), upper = gather("upper"), owner = owner, model = model)
}

# The best of searches from each of `starts`. `criterion` takes a model.
search_models <- function(space, criterion, starts) {
  objective <- function(x) {
    value <- if (all(is.finite(x))) criterion(space$model(x)) else NA
    if (is.finite(value)) value else Inf
  }
  if (!length(space$start)) return(list(par = numeric(), objective = objective(numeric())))
  control <- list(iter.max = 500L, eval.max = 1000L)
  runs <- lapply(starts, stats::nlminb, objective, lower = space$lower, upper = space$upper, control = control)
  best <- runs[[which.min(vapply(runs, `[[`, 0, "objective"))]]
  if (!is.finite(best$objective)) abort("numerical", "No such model fits the data. Free the nugget, or try another.")
  best
}

least_squares_fit <- function(space, variogram, weighted) {
  names <- colnames(attr(variogram, "field")$y)
  lags <- attr(variogram, "lags")
  # At distance and lag zero a semivariogram is zero, whatever the model.
  used <- variogram$dist > 0 | (variogram$timelag %||% 0) > 0 | lags$estimator == "covariance"
  table <- as.list(variogram[used, ])
  if (sum(used) < length(space$start)) refuse_few_pairs(length(space$start), variogram[used, ])
  pairs <- table_variables(table, names)
  spread <- sqrt(colMeans(attr(variogram, "field")$residuals^2, na.rm = TRUE))
  criterion <- function(model) {
    expected <- table_model(model, table, lags, names, pairs)
    own <- function(j) model_at_lags(model, table, names, pairs[, c(j, j), drop = FALSE])
    scale <- if (!weighted || lags$estimator == "covariance") {
      (spread[pairs[, 1L]] * spread[pairs[, 2L]])^2
    } else if (length(names) == 1L) {
      expected^2
    } else {
      own(1L) * own(2L)
    }
    sum((if (weighted) table$np else 1) * (table$gamma - expected)^2 / scale)
  }
  moved <- function(shift) space$start + shift * grepl("^range|^angle", space$owner)
  search_models(space, criterion, unique(lapply(c(0, -1.2, 1.2), moved)))
}

minimise_discrepancy <- function(space, variogram, fitting) {
  found <- least_squares_fit(space, variogram, fitting$method != "ols")
  if (fitting$method %in% c("wls", "ols")) return(found)
  field <- attr(variogram, "field")
  used <- variogram$dist > 0
  pairs <- class_pairs(field, attr(variogram, "lags"), attr(variogram, "classes")[used])
  table <- as.list(variogram[used, ])
  expected <- function(model) model_at_lags(model, table, "value")
  generalised <- function(variance, start) {
    root <- stable_root(variance) %||% abort(
      "numerical", "The covariance of the estimates is singular. Use fewer `breaks`, or `method = \"wls\"`."
    )
    criterion <- function(model) sum(backsolve(root, table$gamma - expected(model), transpose = TRUE)^2)
    search_models(space, criterion, list(start))
  }
  if (fitting$method == "gls") {
    for (round in 1:3) found <- generalised(variogram_variance(space$model(found$par), field, pairs), found$par)
    return(found)
  }
  moving <- variogram_windows(field, pairs, fitting$block, max(table$dist))
  found <- generalised(moving$variance, found$par)
  if (fitting$method == "empirical") {
    ratio <- function(model) moving$share * empirical_log_ratio(sweep(moving$means, 2L, expected(model)))
    criterion <- function(model) sum((colMeans(moving$means) - expected(model))^2 / diag(moving$variance))
    found <- search_models(space, ratio, list(found$par, search_models(space, criterion, list(found$par))$par))
  }
  c(found, list(facts = list(block = moving$block)))
}

# The pairs of each of the table's `classes`, which are numbered by position as `moment`.
class_pairs <- function(field, lags, classes) {
  pairs <- close_pairs(field$points, max(lags$breaks))
  pairs$value <- (field$residuals[pairs$i] - field$residuals[pairs$j])^2 / 2
  pairs <- pairs[!is.na(pairs$value), ]
  pairs$moment <- findInterval(pairs$distance, lags$breaks, left.open = TRUE) + 1L
  if (!is.null(lags$directions)) {
    plane <- planar_coordinates(field$points)
    shift <- plane[pairs$j, , drop = FALSE] - plane[pairs$i, , drop = FALSE]
    pairs <- do.call(rbind, Map(function(turn, k) {
      cosine <- abs(shift %*% c(sinpi(turn), cospi(turn))) / sqrt(rowSums(shift^2))
      pairs$moment <- pairs$moment + (k - 1L) * length(lags$breaks)
      pairs[which(cosine >= cospi(lags$tolerance / 180) - 1e-12), ]
    }, lags$directions / 180, seq_along(lags$directions)))
  }
  pairs$moment <- match(pairs$moment, classes)
  pairs[!is.na(pairs$moment), ]
}

# For Gaussian data each estimate is a quadratic form z'Az, so two have the covariance 2 tr(A S B S).
variogram_variance <- function(model, field, pairs) {
  n <- nrow(field$points$xy)
  if (n^2 * max(pairs$moment) > 1500^2 * 20) {
    abort("limit", "`method = \"gls\"` takes up to 1,500 sites with 20 classes. Use \"subsampling\" or \"wls\".")
  }
  semivariance <- model_semivariance(model, point_distances(isotropic_points(model, field$points)))
  products <- vapply(split(pairs, pairs$moment), function(own) {
    ends <- c(own$i, own$j)
    form <- Matrix::sparseMatrix(
      c(ends, ends), c(ends, own$j, own$i), x = rep(c(1, -1), each = length(ends)), dims = c(n, n)
    )
    as.matrix(form %*% semivariance) / (2 * nrow(own))
  }, semivariance)
  2 * crossprod(matrix(products, n^2), matrix(aperm(products, c(2L, 1L, 3L)), n^2))
}

variogram_windows <- function(field, pairs, block, reach) {
  plane <- site_plane(field$points, "A fit by moving windows")
  block <- block %||% max(usual_block(plane), 1.3 * reach)
  windows <- site_windows(plane, block)
  moving <- window_moments(pair_terms(pairs, plane), windows)
  c(moving, list(block = block, share = windows$share))
}

# Minus twice the log empirical likelihood ratio that the rows of `gaps` have mean zero. Below 1 / n the logarithm is
# continued by a parabola (Owen 2001), which keeps it finite when zero is outside their hull.
empirical_log_ratio <- function(gaps) {
  n <- nrow(gaps)
  total <- function(z) sum(ifelse(z < 1 / n, -log(n) - 1.5 + 2 * n * z - (n * z)^2 / 2, log(pmax(z, 1 / n))))
  z <- rep(1, n)
  for (step in 1:30) {
    root <- 1 / pmax(z, 1 / n)
    move <- qr.fitted(qr(gaps * root), ifelse(z < 1 / n, 2 - n * z, 1)) / root
    size <- Find(function(size) total(z + size * move) > total(z) + 1e-12, 2^-(0:12))
    if (is.null(size)) break
    z <- z + size * move
  }
  2 * total(z)
}

# Variogram models: their parameters, and their values.
#
# A model is the `shapes` of its structures, and `values`, a named list of every parameter on its own scale.

variogram_shapes <- c("exponential", "matern", "gaussian", "spherical", "stable", "tent", "power", "log")

structure_parameter <- function(name, k) paste0(name, if (k > 1L) k)

# The `shapes`, and the parameters that are `fixed`.
read_variogram_model <- function(model, fixed, points) {
  if (inherits(model, "variogramModel")) {
    refuse_unused(list(fixed = fixed), "to a model from gstat")
    return(gstat_model(model))
  }
  if (!is.character(model) || !length(model)) {
    abort("argument", "`model` must be text, such as \"exponential\", or come from gstat's vgm().")
  }
  shapes <- vapply(model, match_choice, "", variogram_shapes, "model", USE.NAMES = FALSE)
  if ("tent" %in% shapes && ncol(points$xy) > 1L) {
    abort("unsupported", "The tent is a valid model only on a line. Use `model = \"spherical\"`.")
  }
  if (length(fixed) && is.null(names(fixed))) {
    abort("argument", "`fixed` must be a named list, such as `list(nugget = 0)`.")
  }
  check_once(names(fixed), "`fixed`")
  list(shapes = shapes, fixed = as.list(fixed))
}

gstat_model <- function(model) {
  codes <- c(
    Exp = "exponential", Mat = "matern", Gau = "gaussian", Sph = "spherical", Exc = "stable", Pow = "power",
    Lin = "tent"
  )
  nugget <- model$model == "Nug"
  parts <- model[!nugget, ]
  shapes <- unname(codes[as.character(parts$model)])
  if (any(anyNA(shapes), nrow(unique(parts[c("ang1", "anis1")])) != 1L, parts$anis2 != 1)) {
    abort(
      "unsupported", "`model` takes gstat's Nug with ", enumerate(names(codes), 10L), ", and one planar anisotropy."
    )
  }
  shapes[shapes == "tent" & parts$range == 0] <- "power"
  fixed <- list(nugget = sum(model$psill[nugget]))
  for (k in seq_along(shapes)) {
    own <- list(sill = parts$psill[k], range = parts$range[k])
    if (shapes[k] %in% c("matern", "stable")) own$smoothness <- parts$kappa[k]
    if (shapes[k] == "power") own[c("range", "smoothness")] <- list(1, if (own$range == 0) 1 else own$range)
    fixed[structure_parameter(names(own), k)] <- own
  }
  if (parts$anis1[1L] != 1) fixed[c("angle", "ratio")] <- list(parts$ang1[1L], 1 / parts$anis1[1L])
  list(shapes = shapes, fixed = Filter(Negate(anyNA), fixed))
}

# What the optimiser sees of one parameter: its `start` and limits, and the `map` to its own scale. `allowed` judges a
# value that the user fixes.
search_parameter <- function(start, lower, upper, map, allowed) {
  count <- length(start)
  list(start = start, lower = rep_len(lower, count), upper = rep_len(upper, count), map = map, allowed = allowed)
}

# Searched on the log scale.
scale_parameter <- function(start, lower, upper, most = Inf) {
  search_parameter(log(start), log(lower), log(upper), exp, function(x) is_one_number(x) && x > 0 && x <= most)
}

# One variance is searched as it is, so that it can reach zero; a matrix through its Cholesky factor.
variance_parameter <- function(total, share) {
  spread <- sqrt(diag(total))
  allowed <- function(x) {
    is.numeric(x) && length(x) == length(total) && all(is.finite(x)) && isSymmetric(matrix(x, nrow(total))) &&
      min(eigen(matrix(x, nrow(total)), TRUE, TRUE)$values) >= -1e-12 * max(abs(x))
  }
  if (length(total) == 1L) return(search_parameter(share, 0, Inf, function(x) x * c(total), allowed))
  below <- lower.tri(total, diag = TRUE)
  map <- function(x) tcrossprod(spread * replace(0 * total, below, x))
  search_parameter(sqrt(share) * diag(nrow(total))[below], -Inf, Inf, map, allowed)
}

# `reach` is the longest distance in the table. A structure without a sill has no range to estimate.
variogram_parameters <- function(shapes, total, reach, anisotropy, dated) {
  parameters <- list(nugget = variance_parameter(total, 0.2))
  for (k in seq_along(shapes)) {
    start <- reach * k / (length(shapes) + 2)
    own <- list(
      sill = variance_parameter(total, 0.8 / length(shapes)),
      range = switch(shapes[k],
        power = , log = scale_parameter(1, 1, 1), scale_parameter(start, reach / 1000, reach * 100)
      ),
      smoothness = switch(shapes[k],
        matern = scale_parameter(1, 0.1, 10, 100), stable = scale_parameter(1, 0.1, 2, 2),
        power = scale_parameter(1, 0.02, 1.98, 2 - 1e-9)
      )
    )
    if (shapes[k] == "power") own$sill <- variance_parameter(total / reach, 0.8)
    own <- Filter(Negate(is.null), own)
    parameters[structure_parameter(names(own), k)] <- own
  }
  if (anisotropy) {
    parameters$angle <- search_parameter(0.5, -Inf, Inf, function(x) x * 180 / pi, is_one_number)
    parameters$ratio <- scale_parameter(1.5, 1 / 50, 50)
  }
  if (dated) {
    parameters$time.range <- scale_parameter(1, 1e-3, 1e4)
    parameters$time.power <- scale_parameter(0.7, 0.05, 1, 1)
    parameters$interaction <- search_parameter(0.5, 0, 1, identity, function(x) is_one_number(x) && x >= 0 && x <= 1)
  }
  parameters
}

check_fixed_parameters <- function(fixed, parameters) {
  for (name in names(fixed)) {
    if (!name %in% names(parameters)) {
      abort("argument", "`fixed` has \"", name, "\", but the parameters are ", enumerate(names(parameters), 20L), ".")
    }
    if (!parameters[[name]]$allowed(fixed[[name]])) {
      abort("argument", "`fixed$", name, "` is not a value that it can take. See the models in ?lagom_variogram.")
    }
  }
}

# The longer axis is the one that `angle` and the ranges describe.
along_major_axis <- function(model) {
  values <- model$values
  if (is.null(values$ratio)) return(model)
  if (values$ratio < 1) {
    ranges <- grep("^range", names(values))
    values[ranges] <- lapply(values[ranges], `/`, values$ratio)
    values[c("angle", "ratio")] <- list(values$angle + 90, 1 / values$ratio)
  }
  values$angle <- values$angle %% 180
  replace(model, "values", list(values))
}

has_sill <- function(model) !any(model$shapes %in% c("power", "log"))

# The variance of a value, or zero where a model has none and the semivariogram stands in for the covariance.
total_sill <- function(model) {
  if (has_sill(model)) Reduce(`+`, model$values[grep("^(nugget|sill)", names(model$values))]) else 0
}

# A model fitted to lag zero alone takes its periods as independent.
engine_covariance <- function(model, longlat = FALSE) {
  values <- model$values
  structures <- lapply(seq_along(model$shapes), function(k) {
    names <- c("sill", "range", "smoothness")
    c(list(covariance = model$shapes[k]), stats::setNames(values[structure_parameter(names, k)], names))
  })
  decay <- unlist(values[c("time.range", "time.power", "interaction")], use.names = FALSE)
  list(
    variables = sqrt(length(values$nugget)), nugget = values$nugget, structures = structures,
    decay = decay %||% c(1e-30, 1, 0), longlat = longlat
  )
}

model_semivariance <- function(model, distance, timelag = NULL, pair = NULL) {
  spec <- list(model = engine_covariance(model), distance = as.double(distance), lag = c(timelag), pair = pair)
  distance[] <- engine("geostatistics/semivariance", spec, 1L)
  distance
}

# Points between which the model is isotropic. `like` centres the projection of degrees.
isotropic_points <- function(model, points, like = points) {
  if (is.null(model$values$ratio)) return(points)
  turn <- model$values$angle / 180
  axes <- cbind(c(sinpi(turn), cospi(turn)), model$values$ratio * c(cospi(turn), -sinpi(turn)))
  list(xy = planar_coordinates(points, like) %*% axes, longlat = FALSE)
}

# The model at the rows of a variogram's table. `names` are the variables'.
model_at_lags <- function(model, table, names, pairs = NULL) {
  distance <- table$dist
  if (!is.null(model$values$ratio)) {
    # Without directions, the mean over them.
    if (is.null(table$dir.hor)) {
      turned <- lapply(seq(0, 165, 15), function(turn) model_at_lags(model, c(table, dir.hor = turn), names, pairs))
      return(Reduce(`+`, turned) / length(turned))
    }
    turn <- (table$dir.hor - model$values$angle) / 180
    distance <- distance * sqrt(cospi(turn)^2 + (model$values$ratio * sinpi(turn))^2)
  }
  if (length(names) == 1L) return(model_semivariance(model, distance, table$timelag))
  pairs <- pairs %||% table_variables(table, names)
  for (rows in split(seq_along(distance), pairs %*% c(length(names), 1))) {
    distance[rows] <- model_semivariance(model, distance[rows], pair = pairs[rows[1L], ])
  }
  distance
}

# The two variables of each row, in two columns.
table_variables <- function(table, names) {
  all <- which(upper.tri(diag(length(names)), diag = TRUE), arr.ind = TRUE)
  id <- table$id %||% rep(names, length(table$dist))
  unname(all[match(id, variable_pair(names, all[, 1L], all[, 2L])), , drop = FALSE])
}

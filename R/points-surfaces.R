# Quantities that are known throughout a window: covariates, and the population at risk.

covariate_names <- function(covariates) {
  if (is.null(covariates)) return(character())
  if (!is.list(covariates) || inherits(covariates, "im") || !all(nzchar(names(covariates) %||% ""))) {
    abort("argument", "`covariates` must be a data frame, sf data, or a named list of functions and spatstat images.")
  }
  names(covariates)
}

# The values of `source` at the places `at`, which are in the data's coordinates. With `counted`, polygons hold numbers
# of people, which become densities, and there is nobody outside them.
surface_values <- function(source, name, at, times, layout, counted = FALSE) {
  values <- if (is.function(source)) {
    if (!is.null(times) && length(setdiff(names(formals(source)), "...")) > 2L) {
      source(at[, 1L], at[, 2L], times)
    } else {
      source(at[, 1L], at[, 2L])
    }
  } else if (inherits(source, "im")) {
    image_values(source, at, layout)
  } else if (inherits(source, "sf") && all(sf::st_dimension(source) %in% 2L)) {
    polygon_values(source, name, at, layout, counted)
  } else if (is.data.frame(source)) {
    known <- pattern_plane(
      data_points(source, surface_columns(source, layout), NULL, layout$frame, name)$xy, layout$frame
    )
    source[[name]][nearest_place(pattern_plane(at, layout$frame), known)]
  } else {
    abort("argument", "`", name, "` must be a function of x and y, a spatstat image, sf data or a data frame.")
  }
  if (length(values) != nrow(at)) abort("argument", "`", name, "` must give one value for each place.")
  bad <- which(is.na(values) | is.infinite(values))
  if (length(bad)) {
    abort(
      "data", "`", name, "` has no value at (", toString(signif(at[bad[1L], ], 6L)), "). ",
      "Extend it, or shrink the window."
    )
  }
  values
}

surface_columns <- function(source, layout) {
  if (!inherits(source, "sf") && all(layout$frame$names %in% names(source))) layout$frame$names
}

nearest_place <- function(xy, known) {
  as.integer(engine("points/nearest", list(places = t(xy), generators = t(known), ends = nrow(known))))
}

# A map may stop this far short of the window's edge.
edge_allowance <- function(layout) 0.02 * max(diff(apply(layout$frame$xy, 2L, range)))

image_values <- function(image, at, layout) {
  column <- round((at[, 1L] - image$xcol[1L]) / image$xstep) + 1
  row <- round((at[, 2L] - image$yrow[1L]) / image$ystep) + 1
  pixel <- ifelse(
    row >= 1 & row <= image$dim[1L] & column >= 1 & column <= image$dim[2L], row + image$dim[1L] * (column - 1), NA
  )
  values <- image$v
  dim(values) <- NULL
  lost <- which(is.na(values[as.integer(pixel)]))
  filled <- which(!is.na(values))
  if (length(lost) && length(filled)) {
    known <- arrayInd(filled, image$dim)
    known <- cbind(image$xcol[known[, 2L]], image$yrow[known[, 1L]])
    near <- nearest_place(at[lost, , drop = FALSE], known)
    gaps <- sqrt(rowSums((at[lost, , drop = FALSE] - known[near, , drop = FALSE])^2))
    pixel[lost] <- ifelse(gaps <= edge_allowance(layout) + image$xstep + image$ystep, filled[near], NA)
  }
  values[as.integer(pixel)]
}

polygon_values <- function(source, name, at, layout, counted) {
  shapes <- plain_shapes(source, layout$frame, name)
  places <- sf::st_geometry(sf::st_as_sf(as.data.frame(at), coords = 1:2))
  inside <- sf::st_intersects(shapes, places)
  found <- replace(rep(NA_integer_, nrow(at)), unlist(inside), rep(seq_along(inside), lengths(inside)))
  lost <- which(is.na(found))
  if (counted) {
    return(replace((source[[name]] / vapply(shape_windows(shapes, layout$frame), `[[`, 0, "area"))[found], lost, 0))
  }
  if (length(lost)) {
    near <- sf::st_nearest_feature(places[lost], shapes)
    gaps <- sf::st_distance(places[lost], shapes[near], by_element = TRUE)
    found[lost] <- ifelse(gaps <= edge_allowance(layout), near, NA)
  }
  source[[name]][found]
}

# Polygons in the data's coordinates, without a coordinate system.
plain_shapes <- function(source, frame, name) {
  shapes <- sf::st_geometry(source)
  if (!is.na(sf::st_crs(shapes))) {
    if (!is.null(frame$crs)) shapes <- sf::st_transform(shapes, frame$crs)
    if (isTRUE(sf::st_is_longlat(shapes)) != frame$longlat) {
      abort("argument", "Only one of `data` and `", name, "` is in degrees. Give both as sf, or set `longlat`.")
    }
  }
  sf::st_set_crs(shapes, NA)
}

shape_windows <- function(shapes, frame) {
  lapply(shapes, function(shape) new_window(lapply(polygon_rings(shape), pattern_plane, frame)))
}

population_values <- function(layout, xy, times) {
  source <- layout$population
  if (is.data.frame(source)) {
    column <- setdiff(names(source), c(attr(source, "sf_column"), layout$frame$names, "x", "y"))
    if (length(column) != 1L) {
      abort("argument", "`population` must have one column beside its coordinates, as in `areas[\"people\"]`.")
    }
    names(source)[names(source) == column] <- "population"
  }
  values <- surface_values(source, "population", pattern_places(xy, layout$frame), times, layout, counted = TRUE)
  if (!is.numeric(values) || any(values < 0)) abort("data", "`population` must hold numbers that are not negative.")
  values
}

# The mean density in each cell, from nine places in it.
population_density <- function(layout, places) {
  if (is.null(layout$population)) return(rep(1, nrow(places$xy)))
  cell <- rep(seq_len(nrow(places$xy)), each = 9L)
  shifts <- sweep(as.matrix(expand.grid(-1:1, -1:1)), 2L, layout$grid$step / 3, "*")
  xy <- places$xy[cell, ] + shifts[rep_len(1:9, length(cell)), ]
  used <- window_contains(layout$window, xy) | rep_len(1:9, length(cell)) == 5L
  values <- population_values(layout, xy[used, , drop = FALSE], places$times[cell[used]])
  density <- c(rowsum(values, cell[used])) / tabulate(cell[used])
  missed <- which(density[layout$cell] == 0)
  if (length(missed)) {
    own <- population_values(layout, layout$xy[missed, , drop = FALSE], layout$times[missed])
    if (any(own == 0)) {
      abort("data", "`population` is zero at the points in ", name_rows(layout$rows[missed[own == 0]]), ".")
    }
    density[layout$cell[missed]] <- own / 18
  }
  density
}

# The population's density at other places. The controls say nothing outside the window.
density_at <- function(layout, places) {
  if (!is.null(layout$population)) return(population_values(layout, places$xy, places$times))
  if (!layout$controlled) return(rep(1, nrow(places$xy)))
  at_cells(layout, layout$density, places)
}

at_cells <- function(layout, values, places) {
  inside <- which(window_contains(layout$window, places$xy))
  cell <- cell_position(layout, places$xy[inside, , drop = FALSE], places$times[inside])
  replace(rep(values[NA_integer_], nrow(places$xy)), inside, values[cell])
}

# A kernel estimate from the controls, scaled to the number of cases. Its floor keeps a lone case from being a cluster.
control_density <- function(layout, times, options) {
  check_flag(options$separable %||% TRUE, "control.points$separable")
  controls <- whole_grid(layout, layout$controls)
  areas <- layout$grid$share
  pooled <- rowSums(controls, dims = 2L)
  bandwidth <- positive_option(options, "bandwidth") %||% validated_bandwidth(layout$grid, pooled, areas)
  kernels <- axis_kernels(layout$grid, bandwidth)
  smooth <- function(counts) (smooth_cells(kernels, counts) / smooth_cells(kernels, areas))[layout$grid$index]
  density <- smooth(pooled)
  if (!is.null(times)) {
    lags <- outer(layout$breaks[-1L], layout$breaks[-1L], "-")
    weights <- stats::dnorm(lags, sd = if (length(times) > 1L) stats::bw.nrd0(times) else diff(range(layout$breaks)))
    weights <- sweep(weights, 2L, colSums(weights), "/")
    density <- if (options$separable) {
      outer(density, c(colSums(controls, dims = 2L) %*% weights))
    } else {
      apply(controls, 3L, smooth) %*% weights
    }
  }
  density <- c(density) + 1e-3 * mean(density)
  structure(density * sum(layout$count) / sum(density * layout$volume), bandwidth = bandwidth)
}

# For each axis, a Gaussian kernel between the cells with height one, or a derivative of it in units of the bandwidth.
axis_kernels <- function(grid, bandwidth, orders = c(0L, 0L)) {
  Map(function(axis, order) {
    z <- outer(axis, axis, "-") / bandwidth
    exp(-z^2 / 2) * switch(order + 1L, 1, -z, z^2 - 1)
  }, grid$axes, orders)
}

smooth_cells <- function(kernels, values) tcrossprod(kernels[[1L]] %*% values, kernels[[2L]])

# The estimate of counts / reference in each cell from all the other cells.
left_out_ratio <- function(grid, counts, reference, bandwidth) {
  kernels <- axis_kernels(grid, bandwidth)
  # A trace of the overall ratio settles cells that nothing reaches.
  trace <- 1e-3 * sum(reference) / sum(counts)
  (pmax(smooth_cells(kernels, counts) - counts, 0) + 1e-3) /
    (pmax(smooth_cells(kernels, reference) - reference, 0) + trace)
}

# Maximises the likelihood of cells that are left out in turn: Poisson, or binomial if the reference is of controls.
validated_bandwidth <- function(grid, counts, reference, binomial = FALSE) {
  candidates <- exp(seq(log(0.75 * max(grid$step)), log(max(grid$step * grid$size) / 2), length.out = 20L))
  scores <- vapply(candidates, function(bandwidth) {
    ratio <- left_out_ratio(grid, counts, reference, bandwidth)
    sum(counts * log(ratio) - if (binomial) (counts + reference) * log1p(ratio) else ratio * reference)
  }, 0)
  candidates[which.max(scores)]
}

# What lagom_gradients() reads: the response and trend, times, priors and suppressed counts.

most_gradient_draws <- 1000L

# The part of the model that areas and points share. Its `rows` have their time's location `at` on the line.
gradient_model <- function(input, data) {
  trend <- read_trend(input$formula, data)
  if (is.matrix(trend$y)) abort("data", "The response `", trend$response, "` must be one column.")
  line <- station_times(as.data.frame(data)[[input$time]], input$time, regular = FALSE)
  list(
    y = trend$y, censored = logical(length(trend$y)), gaussian = TRUE, recipe = trend$recipe, time = input$time,
    env = environment(input$formula), times = line$times, locations = line$locations,
    rows = list(period = line$period, at = line$locations[line$period], x = trend$x, offset = trend$offset)
  )
}

check_several_times <- function(model) {
  if (length(unique(model$rows$period[!is.na(model$y)])) < 2L) {
    abort("data", "Gradients in time need responses at two or more values of `", model$time, "`.")
  }
}

# Least squares on the rows with a response: its `decomposition`, `coefficients` and `typical` residual variance.
gradient_regression <- function(model) {
  seen <- !is.na(model$y)
  z <- (model$y - model$rows$offset)[seen]
  x <- model$rows$x[seen, , drop = FALSE]
  decomposition <- qr(x)
  if (decomposition$rank < ncol(x)) {
    lost <- colnames(x)[decomposition$pivot[seq(decomposition$rank + 1L, ncol(x))]]
    abort("improper", "The data cannot tell ", enumerate(lost), " from the other fixed effects. Remove it.")
  }
  typical <- if (model$gaussian) residual_spread(qr.resid(decomposition, z), z, ncol(x))^2 else 1
  list(decomposition = decomposition, coefficients = qr.coef(decomposition, z), typical = typical)
}

# The engine's coefficients `b` are standard normal, with `beta = centre + basis b`.
standard_effects <- function(regression, prior) {
  size <- length(regression$coefficients)
  if (length(prior) || !size) return(list(centre = rep(prior[1L] %||% 0, size), basis = diag(prior[2L] %||% 1, size)))
  spread <- 100 * sqrt(regression$typical * nrow(regression$decomposition$qr))
  list(centre = unname(regression$coefficients), basis = backsolve(qr.R(regression$decomposition), diag(spread, size)))
}

user_effects <- function(model, b) {
  `rownames<-`(model$effects$centre + model$effects$basis %*% b, colnames(model$rows$x))
}

# `known` names the priors that the model has. A variance's third number says whether its scale is learned.
gradient_priors <- function(given, known, typical, locations, extents = NULL) {
  if (!is.list(given)) abort("argument", "`priors` must be a list.")
  unknown <- setdiff(if (length(given)) names(given) %||% "", c("beta", known))
  if (length(unknown)) {
    abort("unsupported", "This model has no `priors$", unknown[1L], "`. It has ", enumerate(c("beta", known), 9L), ".")
  }
  check_once(names(given), "`priors`")
  rates <- c(0.1 / diff(range(locations)), 9.5 / stats::median(diff(locations)))
  priors <- list(
    sigma2 = c(2, typical, 1), tau2 = c(2, typical, 1), gamma2 = c(2, 1, 0), alpha = c(1.8, 0.2), phi = rates,
    phi.t = rates, phi.s = c(0.1, 9.5) / extents
  )[known]
  for (name in names(given)) priors[[name]] <- c(check_gradient_prior(given[[name]], name), if (endsWith(name, "2")) 0)
  priors
}

check_gradient_prior <- function(value, name) {
  pair <- is.numeric(value) && length(value) == 2L && all(is.finite(value))
  ordered <- startsWith(name, "phi")
  if (!pair || any(value[c(name != "beta", TRUE)] <= 0) || (ordered && value[1L] >= value[2L])) {
    kind <- if (name == "beta") "a mean and a positive sd" else c("two positive numbers", if (ordered) " in order")
    abort("argument", "`priors$", name, "` must be ", kind, ".")
  }
  as.double(value)
}

# Piecewise linear through (from, to), and at the mean slope beyond.
along_line <- function(x, from, to) {
  if (length(from) < 2L) return(to + x - from)
  inside <- pmin(pmax(x, min(from)), max(from))
  stats::approx(from, to, inside)$y + (x - inside) * diff(range(to)) / diff(range(from))
}

# Where new times lie on the fit's line. Labels may also be given by their positions, from 1.
gradient_locations <- function(model, x, argument) {
  times <- model$times
  if (is.character(times)) {
    at <- if (is.numeric(x)) x - 1 else match(as_labels(x), times) - 1
  } else {
    x <- as_times(x, argument)
    same <- if (is.numeric(times)) is.numeric(x) else inherits(x, class(times)[1L])
    if (!same) abort("data", "`", argument, "` must hold times like the fit's, of class ", class(times)[1L], ".")
    at <- if (is.numeric(x)) as.double(x) else along_line(as.double(x), as.double(times), model$locations)
  }
  bad <- which(!is.finite(at))
  if (length(bad)) abort("data", "`", argument, "` is missing or not a known time in ", name_rows(bad), ".")
  at
}

gradient_times <- function(model, at) {
  times <- model$times
  if (is.character(times)) return(at + 1)
  if (is.numeric(times)) return(at)
  `attributes<-`(along_line(at, model$locations, as.double(times)), attributes(unname(times)))
}

# The mean of a Poisson count that lies among `counts`.
hidden_count <- function(rate, counts) {
  logs <- stats::dpois(counts, rate, log = TRUE)
  stats::weighted.mean(counts, exp(logs - max(logs)))
}

# One area's counts. Its rate has a gamma prior with mean 2.9 and variance 100.
fill_counts <- function(x, counts) {
  hidden <- is.na(x)
  x[hidden] <- mean(counts)
  repeat {
    total <- sum(x)
    x[hidden] <- hidden_count((total + 2.9^2 / 100) / (length(x) + 2.9 / 100), counts)
    if (abs(sum(x) - total) <= 0.01 * total) return(x)
  }
}

# Returns the `filled` counts, and the `data` with one row for each area and time.
fill_suppressed <- function(input) {
  ends <- input$suppressed
  if (!is.numeric(ends) || length(ends) != 2L || !all(is_whole(ends), ends >= 0, ends <= 1e4, ends[1L] <= ends[2L])) {
    abort("argument", "`suppressed` must be the least and the greatest withheld count, such as c(1, 4).")
  }
  data <- input$data
  name <- all.vars(input$formula[[2L]])[1L]
  x <- data[[name]]
  if (!is.numeric(x) || any(x < 0 | !is_whole(x) & !is.na(x), na.rm = TRUE)) {
    abort("data", "With `suppressed`, the response's first variable, `", name, "`, must be a column of counts.")
  }
  number <- function(column) match(data[[column]], unique(data[[column]]))
  filled <- stats::ave(as.double(x), number(input$area), FUN = function(own) fill_counts(own, seq(ends[1L], ends[2L])))
  key <- paste(number(input$area), number(input$time))
  first <- match(key, key)
  for (column in setdiff(intersect(all.vars(input$formula), names(data)), name)) {
    if (!identical(number(column), number(column)[first])) {
      abort("data", "`", column, "` differs between rows of one area and time, which are summed. Give it one value.")
    }
  }
  data <- data[!duplicated(key), ]
  data[[name]] <- rowsum(filled, first)[, 1L]
  list(data = data, filled = filled)
}

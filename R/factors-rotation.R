# The components of a factor model, as fitted or rotated to principal components.

# The expected products of a side's components, averaged over its inputs, about `centre`.
gpfa_gram <- function(side, centre = 0) {
  size <- nrow(side$mean)
  spread <- rowMeans(side$covariance)
  tcrossprod(side$mean - centre) / ncol(side$mean) +
    if (length(spread) > size) matrix(spread, size) else diag(spread, size)
}

# The matrices that turn a state's patterns (`space`) and its series less their `centre` (`time`) into the components
# shown, and the `variance` that each of those explains.
gpfa_view <- function(state, model, rotated) {
  centre <- rowMeans(state$time$mean)
  patterns <- gpfa_gram(state$space)
  series <- gpfa_gram(state$time, centre)
  whole <- diag(length(centre))
  if (!rotated) return(list(space = whole, time = whole, centre = 0, variance = rowSums(series * patterns)))
  kept <- which(gpfa_varying(model$sides$time))
  axes <- eigen(series[kept, kept], symmetric = TRUE)
  roots <- sqrt(pmax(axes$values, 1e-14 * axes$values[1L], 1e-100))
  stretch <- roots * t(axes$vectors) %*% whole[kept, , drop = FALSE]
  turn <- eigen(stretch %*% patterns %*% t(stretch), symmetric = TRUE)
  list(
    space = crossprod(turn$vectors, stretch), time = crossprod(turn$vectors, stretch / roots^2), centre = centre,
    variance = pmax(turn$values, 0)
  )
}

# A view of each state, with signs that agree with the first one's, whose rotated patterns sum to a positive number.
gpfa_views <- function(model, rotated) {
  views <- lapply(model$states, gpfa_view, model, rotated)
  reference <- views[[1L]]$space %*% model$states[[1L]]$space$mean
  if (rotated) reference <- reference * ifelse(rowSums(reference) < 0, -1, 1)
  # A component with a constant side has no sign to choose.
  free <- if (rotated) TRUE else gpfa_varying(model$sides$time) & gpfa_varying(model$sides$space)
  Map(function(view, state) {
    signs <- ifelse(free & rowSums(view$space %*% state$space$mean * reference) < 0, -1, 1)
    replace(view, c("space", "time"), list(signs * view$space, signs * view$time))
  }, views, model$states)
}

# The `mean` and `variance` of an equal mixture, whose parts are `moments(k)`.
gpfa_mix <- function(count, moments) {
  mean <- squares <- variance <- 0
  for (k in seq_len(count)) {
    own <- moments(k)
    gap <- own$mean - mean
    mean <- mean + gap / k
    squares <- squares + gap * (own$mean - mean)
    variance <- variance + own$variance
  }
  list(mean = mean, variance = pmax(variance + squares, 0) / count)
}

# The `mean` and `sd` of the components on the side `name`, at its inputs and then at any `new` ones.
gpfa_shown <- function(model, name, views, rotated, new = NULL) {
  mixed <- gpfa_mix(length(views), function(k) {
    own <- gpfa_extend(model, model$states[[k]], name, new)
    turn <- views[[k]][[name]]
    at <- seq_len(ncol(turn))
    joint <- nrow(own$covariance) > ncol(turn)
    products <- if (joint) turn[, rep(at, ncol(turn)), drop = FALSE] * turn[, rep(at, each = ncol(turn))] else turn^2
    list(
      mean = turn %*% (own$mean - if (name == "time") views[[k]]$centre else 0), variance = products %*% own$covariance
    )
  })
  # The response's units go with the amplitude.
  on_space <- if (rotated) TRUE else gpfa_varying(model$sides$space)
  units <- ifelse(on_space == (name == "space"), model$scale, 1)
  labels <- if (rotated) paste0("PC", seq_len(nrow(mixed$mean))) else gpfa_labels(model)
  lapply(list(mean = mixed$mean, sd = sqrt(mixed$variance)), function(own) `colnames<-`(t(units * own), labels))
}

gpfa_decomposition <- function(model, rotated) {
  if (rotated && !any(gpfa_varying(model$sides$time))) return(NULL)
  views <- gpfa_views(model, rotated)
  patterns <- gpfa_shown(model, "space", views, rotated)
  share <- Reduce(`+`, lapply(views, `[[`, "variance")) / length(views)
  list(
    patterns = patterns, series = gpfa_shown(model, "time", views, rotated),
    components = data.frame(variance = model$scale^2 * share, share = share, row.names = colnames(patterns$mean))
  )
}

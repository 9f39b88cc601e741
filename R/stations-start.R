# The mean of the state before a segment in the model "ar": one for each segment, or for each site in each.

# The labels of those means, which follow the coefficients. Sites run fastest.
start_labels <- function(model) {
  if (model$model != "ar" || model$start == "stationary") return(character())
  sites <- if (model$start == "sites") paste0(", site ", seq_len(nrow(model$stations$points$xy))) else ""
  paste0("(Start ", rep(model$segments$labels, each = length(sites)), sites, ")")
}

# Their covariates, with a row for each of `sites` places at each step. Places beyond the fitted sites have no own mean.
start_covariates <- function(model, sites, lengths) {
  columns <- matrix(0, sites * sum(lengths), model$levels)
  if (!model$levels) return(columns)
  own <- model$start == "sites"
  site <- seq_len(if (own) nrow(model$stations$points$xy) else sites)
  segment <- rep(seq_along(model$segments$labels), each = length(site))
  columns[cbind(site + sites * (cumsum(lengths) - lengths)[segment], if (own) seq_along(segment) else segment)] <- 1
  columns
}

# No data inform the mean of a new place, which keeps its prior. For each row to predict: whether it is at such a `new`
# place, its `age` in its segment, and the `series` that shares its start.
unknown_starts <- function(model, targets, segment, layout) {
  if (model$start != "sites") return(NULL)
  key <- targets$place + as.double(max(targets$place)) * segment
  list(
    new = is.na(fitted_sites(targets$places, model$stations$points))[targets$place],
    age = sequence(layout$lengths)[layout$new], series = match(key, unique(key))
  )
}

# How much of an unknown start is left in each row, at these `values` of the hyperparameters.
start_shares <- function(targets, values) {
  if (is.null(targets$starts)) 0 else targets$starts$new * values[["rho"]]^targets$starts$age
}

start_draws <- function(model, targets, values, count) {
  if (!any(targets$starts$new)) return(0)
  series <- targets$starts$series
  means <- matrix(stats::rnorm(max(series) * count, model$start.prior[1L], model$start.prior[2L]), ncol = count)
  start_shares(targets, values) * means[series, , drop = FALSE]
}

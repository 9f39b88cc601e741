# The autologistic model's probabilities, and the check of its fit.

autologistic_probability <- function(lattice, theta) {
  spec <- autologistic_spec(lattice, theta, NULL)
  stats::plogis(2 * (spec$eta + spec$beta * neighbour_sums(lattice)))
}

# Pearson's statistic on the table of the response against its neighbours' sum. Within a colour, and refitted to it,
# the sites are independent given the rest.
autologistic_check <- function(lattice, theta) {
  sums <- round(neighbour_sums(lattice))
  tally <- function(sites, p) {
    table <- rowsum(
      cbind(sites = 1, observed = lattice$z > 0, expected = p, variance = p * (1 - p))[sites, ], sums[sites]
    )
    data.frame(S = as.numeric(rownames(table)), table, row.names = NULL)
  }
  pearson <- function(table, fitted, valid = FALSE) {
    statistic <- sum((table$observed - table$expected)^2 / table$variance)
    df <- nrow(table) - fitted
    c(
      statistic = statistic, df = df,
      p.value = if (valid && df > 0) stats::pchisq(statistic, df, lower.tail = FALSE) else NA
    )
  }
  active <- lattice$active
  plain <- suppressWarnings(stats::glm.fit(
    lattice$basis[active, , drop = FALSE], lattice$z[active] > 0, offset = 2 * lattice$offset[active],
    family = stats::binomial()
  ))
  constant <- min(ncol(lattice$basis), 1L)
  counts <- tally(active, autologistic_probability(lattice, theta))
  colours <- lapply(coding_sets(lattice), function(sites) {
    own <- tryCatch(
      maximise_groups(single_sites(sites), lattice, lattice$z, theta), lagom_error_data = function(e) NULL
    )
    if (!is.null(own)) pearson(tally(sites, autologistic_probability(lattice, own$at)), constant + 1L, TRUE)
  })
  rows <- c(list(
    Independence = pearson(tally(active, replace(sums, active, plain$fitted.values)), constant),
    Model = pearson(counts, constant + 1L)
  ), stats::setNames(colours, paste("Model, colour", seq_along(colours))))
  list(counts = counts, goodness = as.data.frame(do.call(rbind, rows)))
}

goodness_notes <- function(goodness) {
  p <- ifelse(is.na(goodness$p.value), "", sprintf(", p = %.2g", goodness$p.value))
  lines <- sprintf("%s: %.2f on %d df%s", rownames(goodness), goodness$statistic, as.integer(goodness$df), p)
  c("Chi-squared of the response against its neighbours' sum:", lines)
}

# Twelve areas in a ring, whose trends differ smoothly around it.
ring_map <- data.frame(from = 1:12, to = c(2:12, 1))

ring_counts <- function(years = 2011:2020, slope = 0.04) {
  set.seed(5)
  counts <- expand.grid(area = 1:12, year = years, KEEP.OUT.ATTRS = FALSE)
  counts$expected <- round(stats::runif(nrow(counts), 80, 160))
  counts$x <- stats::rnorm(nrow(counts))
  wave <- sin(counts$area * pi / 6)
  risk <- 0.2 * wave + (0.03 + slope * wave) * (counts$year - 2015) + 0.1 * sin(counts$year) + 0.1 * counts$x
  counts$deaths <- stats::rpois(nrow(counts), counts$expected * exp(risk))
  counts
}

ring_prior <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))

fit_ring <- function(formula, data = ring_counts(), ...) {
  eval(quote(lagom(formula, family = "poisson", E = expected, data = data, graph = ring_map, ...)))
}

ring_formula <- function(type = "IV", walk = "rw1", prior = ring_prior) {
  deaths ~ x + f(area, model = "car", hyper = prior) + f(year, model = walk, hyper = prior) +
    st(area, year, type = type, time.model = walk, hyper = prior)
}

# The largest gaps between two summaries' means and standard deviations, in standard deviations.
expect_same_posterior <- function(actual, expected, within) {
  expect_near((actual$mean - expected$mean) / expected$sd, numeric(nrow(expected)), within)
  expect_near(actual$sd / expected$sd, rep(1, nrow(expected)), within)
}

summary_of <- function(draws) data.frame(mean = rowMeans(draws), sd = apply(draws, 1L, stats::sd))

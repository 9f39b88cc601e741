# Clusters of three binary outcomes with a large random effect, on which the Laplace approximation is poor.
sparse_binary <- function(clusters = 150L) {
  set.seed(5)
  d <- data.frame(id = rep(seq_len(clusters), 3L), x = stats::rnorm(3L * clusters))
  d$y <- stats::rbinom(nrow(d), 1L, stats::plogis(stats::rnorm(clusters, -1, 2.2)[d$id] + 0.5 * d$x))
  d
}

small_panel <- function() {
  set.seed(6)
  d <- expand.grid(area = 1:6, year = 1:5)
  d$y <- stats::rpois(30L, 8 * exp(0.4 * sin(d$area) + 0.1 * d$year))
  d
}

ring_prior <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))

ring_fit <- function(...) {
  formula <- y ~ f(area, model = "car", hyper = ring_prior) + f(year, model = "rw1", hyper = ring_prior) +
    st(area, year, type = "IV", hyper = ring_prior)
  d <- small_panel()
  set.seed(7)
  lagom(formula, "poisson", data = d, E = 8, graph = data.frame(from = 1:6, to = c(2:6, 1)), ...)
}

sampled_fields <- function(fit) {
  fields <- c("summary.fixed", "summary.hyperpar", "summary.random", "summary.fitted.values", "dic")
  list(fit[fields], fit$.posterior$draws)
}

skip_if_not_installed("MASS")

d <- count_panel()
pc <- list(prec = list(prior = "pc.prec", param = c(1, 0.01)))
by_area <- kronecker(t(rep(1, 5)), diag(6))
by_time <- kronecker(diag(5), t(rep(1, 6)))

space_time <- function(interaction, data = d, graph = connected_map, walk = "rw1", ...) {
  formula <- bquote(y ~ f(area, model = "car", hyper = pc) + f(time, model = .(walk), hyper = pc) + .(interaction))
  compute <- list(dic = TRUE)
  lagom(eval(formula), "poisson", data = data, E = data$expected, graph = graph, control.compute = compute, ...)
}

numbers <- function(fit, rows = TRUE) {
  tables <- list(fit$summary.linear.predictor[rows, 1:5], fit$internal.summary.hyperpar[1:2], fit$dic$dic, fit$mlik)
  unlist(tables, use.names = FALSE)
}

test_that("st() is the hand-written generic0 model for every type and walk", {
  map <- laplacian_of(connected_map)
  for (k in 1:2) {
    walk <- paste0("rw", k)
    forms <- list(
      I = list(diag(30), 1, t(rep(1, 30))), II = list(kronecker(walk_of(5, k), diag(6)), 6 * k, by_area),
      III = list(kronecker(diag(5), map), 5, by_time),
      IV = list(kronecker(walk_of(5, k), map), 30 - 5 * (5 - k), rbind(by_area, by_time))
    )
    for (type in names(forms)) {
      form <- forms[[type]]
      sums <- list(A = form[[3]], e = numeric(nrow(form[[3]])))
      term <- bquote(f(cell, model = "generic0", Cmatrix = .(form[[1]]), rankdef = .(form[[2]]), extraconstr = .(sums)))
      term$hyper <- pc
      short <- bquote(st(area, time, type = .(type), time.model = .(walk), hyper = pc))
      # With a second-order walk, Type II leaves a common trend that the main effect has too.
      if (k == 2 && type == "II") term$diagonal <- short$diagonal <- 0.1
      written <- space_time(term, walk = walk)
      fit <- space_time(short, walk = walk)
      expect_near(numbers(fit), numbers(written), 1e-3)
      expect_near(fit$summary.random$`area:time`$mean, written$summary.random$cell$mean, 1e-4)
    }
  }
})

test_that("st() does not depend on the order of rows or the type of the labels", {
  names <- c("Oslo", "Bergen", "Troms\u00f8", "Alta", "Moss", "Hamar")
  named <- `dimnames<-`(connected_map, list(names, names))
  rows <- sample(30)
  for (type in c("I", "II", "III", "IV")) {
    term <- bquote(st(area, time, type = .(type), hyper = pc))
    reference <- space_time(term)
    for (areas in list(d$area, names[d$area], factor(names[d$area]))) {
      shuffled <- transform(d, area = areas, time = time + 2000)[rows, ]
      fit <- space_time(term, shuffled, if (is.numeric(areas)) connected_map else named)
      expect_near(numbers(fit, order(rows)), numbers(reference), 1e-4)
      expect_near(fit$summary.random$`area:time`$mean, reference$summary.random$`area:time`$mean, 1e-5)
    }
  }
})

test_that("cells and periods without data are kept and predicted", {
  term <- quote(st(area, time, type = "IV", hyper = pc))
  gone <- d$time == 3 | d$cell == 2
  reference <- space_time(term, transform(d, y = replace(y, gone, NA)))
  effects <- function(fit) unlist(lapply(fit$summary.random, `[`, 1:6))
  expect_near(effects(space_time(term, d[!gone, ])), effects(reference), 1e-3)
  term$values <- 1:7
  expect_equal(vapply(space_time(term)$summary.random, nrow, 0L), c(area = 6L, time = 7L, `area:time` = 42L))
})

test_that("full constraints, scaling, pieces and islands are exact", {
  d <- transform(noisy_levels(40), area = (i - 1) %% 8 + 1, time = (i - 1) %/% 8 + 1)
  r <- laplacian_of(broken_map) + diag(c(numeric(7), 1))
  sums <- kronecker(diag(5), t(incidence(c(1, 1, 1, 1, 2, 2, 2, 3), 2)))
  fit <- known_noise(y ~ 0 + st(area, time, "IV", time.model = "rw2", constraints = "full", hyper = held(prec = 1)), d,
    graph = broken_map
  )
  a <- rbind(sums, kronecker(rbind(1, 1:5), diag(8)))
  expect_exact(fit, dense_posterior(d$y, incidence(d$i), exp(1) * kronecker(walk_of(5, 2), r), a))
  fit <- known_noise(y ~ 0 + st(area, time, "IV", scale.model = TRUE, hyper = held(prec = 1)), d, graph = broken_map)
  scaled <- as.matrix(Matrix::bdiag(scaled_structure(r[1:4, 1:4]), scaled_structure(r[5:7, 5:7]), 1))
  q <- exp(1) * kronecker(scaled_structure(walk_of(5, 1)), scaled)
  expect_exact(fit, dense_posterior(d$y, incidence(d$i), q, rbind(sums, kronecker(t(rep(1, 5)), diag(8)))))
})

test_that("one thread and two give identical fits and draws", {
  d <- count_panel(48, 10)
  fits <- lapply(1:2, function(threads) {
    fit <- space_time(quote(st(area, time, type = "IV")), d, unname(lattice_map(6, 8)), num.threads = threads)
    draws <- inla.posterior.sample(20, fit, seed = 1, num.threads = threads)
    c(fit[grep("^(summary|marginals|dic|mlik|mode)", names(fit))], list(draws))
  })
  expect_identical(fits[[1]], fits[[2]])
})

test_that("the Spanish breast cancer models have their published DICs", {
  counts <- shared_csv("spain-breast", "counts.csv")
  edges <- shared_csv("spain-breast", "edges.csv")
  flat <- list(prec = list(prior = "expression: return(-theta / 2)"))
  dic <- function(type) {
    formula <- deaths ~ f(area, model = "car", hyper = flat) + f(year, model = "rw1", hyper = flat) +
      st(area, year, type = type, hyper = flat)
    lagom(formula, "poisson", data = counts, E = expected, graph = edges, control.compute = list(dic = TRUE))$dic$dic
  }
  expect_near(vapply(c("I", "II", "III", "IV"), dic, 0), c(7817.62, 7712.59, 7790.82, 7704.42), 2.5)
})

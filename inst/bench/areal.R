# The directional, DAGAR and SAR terms and the risk surface, beside published figures.
#
#   Rscript inst/bench/areal.R parts=lattice,columbus,censored,beijing,larynx,oral replicates=100 pixels=31089 iter=500
#
# The last three parts need the reference data, and "oral" the German map in the spam package.
# `method` is that of the censored simulation.

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
parts <- c("lattice", "columbus", "censored", "beijing", "larynx", "oral")
settings <- read_settings(parts = parts, replicates = 100, pixels = 31089, iter = 500, threads = 2, method = "laplace")
inla.setOption(num.threads = settings$threads)
reference_file <- function(...) file.path(settings$data, ...)
rook <- function(side) unname(as.matrix(stats::dist(expand.grid(seq_len(side), seq_len(side)))) == 1) + 0
covers <- function(table, truth) table[["0.025quant"]] < truth & truth < table[["0.975quant"]]
parameters <- function(fit) lagom_dependence(fit, draws = 0)$parameters
uniform <- list(prior = "logitbeta", param = c(1, 1))
vague <- list(prior = "loggamma", param = c(0.001, 0.001))

# nolint start: object_usage_linter.
# Kyung and Ghosh (2009), on a 15 by 15 lattice.
lattice <- function() {
  d <- data.frame(expand.grid(east = 1:15, north = 1:15), area = 1:225)
  path <- (abs(outer(1:15, 1:15, "-")) == 1) + 0
  classes <- list(diag(15) %x% path, path %x% diag(15))
  one <- function(delta) {
    root <- chol((diag(rowSums(rook(15))) - delta[1L] * classes[[1L]] - delta[2L] * classes[[2L]]) / 2)
    d$y <- 1 - d$east + 2 * d$north + backsolve(root, stats::rnorm(225L))
    fit <- lagom(
      y ~ east + north + f(area, model = "dcar", classes = classes), data = d, control.family = list(nugget = FALSE)
    )
    plain <- stats::update(fit, y ~ east + north + f(area, model = "dcar", directions = 1), graph = rook(15))
    both <- lapply(list(fit, plain), lagom_dependence, draws = 40)
    table <- both[[1L]]$parameters[1:3, ]
    c(
      bias = table$`0.5quant` - c(2, delta), cover = covers(table, c(2, delta)),
      picked = both[[1L]]$criteria$dic < both[[2L]]$criteria$dic, rho = both[[2L]]$parameters$`0.5quant`[2L]
    )
  }
  deltas <- list(c(-0.95, -0.97), c(-0.3, 0.95), c(-0.95, 0.97), c(0.95, 0.93))
  published <- list(
    c(0.17, 0.23, 0.27, 0.92, 0.99, 1, 0.09, -0.71), c(0.11, 0.15, -0.21, 0.92, 0.97, 0.93, 0.7, 0.4),
    c(0.26, 0.2, -0.18, 0.84, 0.89, 0.93, 0.99, 0.04), c(-0.05, -0.01, 0.03, 0.67, 0.98, 0.89, 0.44, 0.97)
  )
  show_table("Directional CAR: sigma2, delta1 and delta2", Map(function(delta, published) {
    found <- rowMeans(replicate(settings$replicates, one(delta)))
    data.frame(delta = toString(delta), source = c("lagom", "published"), round(rbind(found, published), 2L))
  }, deltas, published))
}

columbus <- function() {
  d <- transform(spData::columbus[-c(7L, 20L), ], area = 1:47, crime = round(CRIME))
  w <- unname(as.matrix(inla.graph2matrix(lagom_graph(spData::col.gal.nb))))[-c(7L, 20L), -c(7L, 20L)]
  formulas <- c(
    none = crime ~ HOVAL + INC, car = crime ~ HOVAL + INC + f(area, model = "dcar", directions = 1),
    dcar = crime ~ HOVAL + INC + f(area, model = "dcar", coords = ~ X + Y)
  )
  show_table("Columbus; published MSPE 0.084, 0.053, 0.050, and DIC 335.8, 336.8", lapply(formulas, function(formula) {
    fit <- lagom(formula, "poisson", data = d, graph = w, control.compute = list(dic = TRUE))
    found <- lagom_dependence(fit)
    rows <- lagom_cv(fit, folds = 47)$rows
    data.frame(
      beta = t(unname(stats::coef(fit))), theta = t(c(found$parameters$mean, NA, NA, NA)[1:3]), dic = fit$dic$dic,
      integrated.dic = found$criteria$dic, mspe = mean(log(rows$observed / rows$mean)^2)
    )
  }))
}

# Ordonez et al. (2025): 25 areas and 25 periods, then three periods to forecast.
censored <- function() {
  w <- rook(5)
  earlier <- w * lower.tri(w)
  spread <- 1 + (rowSums(earlier) - 1) * 0.64
  roots <- list(
    dagar = sqrt(spread / 0.36) * (diag(25) - 0.8 * earlier / spread), sar = diag(25) - 0.8 * w / rowSums(w)
  )
  one <- function(model, share, filled) {
    d <- data.frame(expand.grid(area = 1:25, time = 1:28), x1 = stats::rnorm(700L), x2 = stats::rnorm(700L, 1, 3))
    field <- solve(roots[[model]], matrix(stats::rnorm(700L), 25L)) %*% chol(2 * stats::toeplitz(0.7^(0:27)))
    d$y <- 1 + 2 * d$x1 + 2.5 * d$x2 + c(field) + stats::rnorm(700L, sd = sqrt(0.6))
    past <- d[d$time <= 25, ]
    limit <- stats::quantile(past$y, share)
    past$upper <- replace(pmax(past$y, limit), sample(which(past$y > limit), 31L), NA)
    if (filled) past$upper[is.na(past$upper)] <- mean(past$upper, na.rm = TRUE)
    past$lower <- ifelse(past$y > limit | filled, past$upper, NA)
    ar1 <- list(model = "ar1", hyper = list(rho = uniform))
    fit <- suppressWarnings(lagom(
      cbind(lower, upper) ~ x1 + x2 + f(area, model = model, group = time, control.group = ar1), "cengaussian",
      data = past, graph = w, control.family = vague, method = settings$method
    ))
    table <- parameters(fit)[c("sigma2", "rho", "tau2", "gamma1"), ]
    c(
      beta = covers(fit$summary.fixed, c(1, 2, 2.5)),
      stats::setNames(covers(table, c(2, 0.8, 0.6, 0.7)), rownames(table)),
      forecast = mean(covers(stats::predict(fit, d[d$time > 25, ], "observation"), d$y[d$time > 25]))
    )
  }
  cases <- data.frame(
    model = c("dagar", "dagar", "sar", "sar", "dagar"), share = c(0.15, 0.35, 0.15, 0.35, 0.15), filled = 1:5 == 5L
  )
  found <- do.call(mapply, c(function(...) {
    rowMeans(do.call(cbind, lapply(seq_len(settings$replicates), function(k) one(...))))
  }, cases, USE.NAMES = FALSE))
  show_table("Coverage of 95% intervals; published 0.92 to 1, and 0 for beta when filled in", cbind(cases, t(found)))
}

beijing <- function() {
  d <- utils::read.csv(reference_file("beijing-co", "beijing_co.csv"))
  d <- d[d$hour %in% c(6, 18) & d$date <= "2017-02-27", ]
  d$time <- 2 * as.integer(as.Date(d$date) - as.Date("2016-11-25")) + 1 + (d$hour == 18)
  d <- d[stats::complete.cases(d[c("TEMP", "WSPM", "PRES")]), ]
  d[c("TEMP", "WSPM", "PRES")] <- scale(d[c("TEMP", "WSPM", "PRES")], scale = c(1, 1, 100))
  map <- lagom_graph(utils::read.csv(reference_file("beijing-co", "edges.csv")), names = sort(unique(d$station)))
  ar <- function(p) list(model = "ar", order = p, hyper = rep(list(uniform), p) |> stats::setNames(paste0("pacf", 1:p)))
  terms <- expression(
    f(station, model = "dagar", group = time, control.group = ar(1)),
    f(station, model = "dagar", group = time, control.group = ar(2)), st(station, time, type = "nonseparable")
  )
  test <- d[d$time > 184 & !is.na(d$CO), ]
  for (term in terms) {
    noise <- if (identical(term[[1L]], quote(st))) list(nugget = FALSE) else vague
    formula <- eval(bquote(log(CO) ~ TEMP + WSPM + PRES + .(term)))
    fit <- lagom(formula, data = d[d$time <= 184, ], graph = map, control.family = noise)
    cat("\n", deparse1(term), ": ", fit$cpu.used[["Total"]], " s\n", sep = "")
    print(fit$summary.fixed[1:5], digits = 4L)
    print(lagom_dependence(fit, draws = 100))
    ahead <- stats::predict(fit, test, "observation")
    cat("Forecasts: log density", sum(stats::dnorm(log(test$CO), ahead$mean, ahead$sd, log = TRUE)), "root MSPE")
    cat("", rms(log(test$CO) - ahead$mean), "coverage", mean(covers(ahead, log(test$CO))), "\n")
  }
  cat("By REML, for AR(1): beta 6.992, -0.0371, -0.2236, -5.91; sigma2 0.681, rho 0.928, gamma 0.727, tau2 0.188\n")
}

# Rue and Follestad (2003), model A. They order the precisions as unstructured, spatial, curve. Here the spatial one is
# near 20 under any vague prior, and the data only bound the unstructured one from below, well above that.
larynx <- function() {
  d <- transform(utils::read.csv(reference_file("germany-larynx", "larynx.csv")), spread = region)
  wide <- list(prec = list(param = c(1, 0.01)))
  fit <- lagom(
    Y ~ f(spread, hyper = wide) + f(region, model = "car", hyper = wide) + f(x, model = "rw2", knots = 100), "poisson",
    data = d, E = d$E, graph = reference_file("germany-oral", "germany.graph")
  )
  exact <- stats::update(fit, method = "mcmc", control.mcmc = list(sampler = "block"))
  print(summary(exact))
  print(lagom_compare(fit, exact))
  show_table("Published: acceptance near 1/3, 6.5 iterations a second; fill 2.5 for the map alone", data.frame(
    laplace.seconds = fit$cpu.used[["Total"]], acceptance = mean(exact$diagnostics$acceptance),
    iterations.per.second = 4 * 1400 / exact$cpu.used[["Total"]], nonzeros = fit$diagnostics$system$nonzeros
  ))
}

german_districts <- function() {
  spam <- new.env()
  utils::data("germany", package = "spam", envir = spam)
  xy <- spam$germany.poly
  ring <- cumsum(is.na(xy[, 1L]))[!is.na(xy[, 1L])]
  rings <- split.data.frame(xy[!is.na(xy[, 1L]), ], ring)
  pieces <- lapply(rings, function(ring) list(rbind(ring, ring[1L, ])))
  sf::st_sfc(unname(lapply(split(unname(pieces), spam$germany.info$polyid), sf::st_multipolygon)))
}

# Rue and Follestad (2003), model B.
oral <- function() {
  d <- sf::st_sf(utils::read.csv(reference_file("germany-oral", "counts.csv")), geometry = german_districts())
  fits <- list(laplace = lagom_surface(Y ~ 0, d, d$E, pixels = settings$pixels))
  chains <- list(chains = 2, iter = settings$iter, warmup = settings$iter %/% 5)
  if (settings$iter) fits$mcmc <- stats::update(fits$laplace, method = "mcmc", control.mcmc = chains)
  for (fit in fits) print(summary(fit))
  print(fits$mcmc$diagnostics$acceptance)
  show_table("Mean risks of the districts; published 0.57 to 1.54", lapply(fits, function(fit) {
    risks <- fit$summary.fitted.values
    data.frame(
      method = fit$diagnostics$method, lowest = min(risks$mean), highest = max(risks$mean),
      rms.gap.in.sd = rms((risks$mean - fits$laplace$summary.fitted.values$mean) / risks$sd),
      fit$diagnostics[c("fill", "correlation.error")], seconds = fit$cpu.used[["Total"]]
    )
  }))
}
# nolint end

for (part in settings$parts) {
  set.seed(1)
  match.fun(match.arg(part, parts))()
}

# Matern fields: the coverage of the one-line form on simulated fields, its time, and the sole eggs of Wang, Yue and
# Faraway (2018).
#
#   Rscript inst/bench/matern.R [runs=100] [sites=1000,10000,100000] [days=30] [data=FOLDER]

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(runs = 100, sites = c(1e3, 1e4, 1e5), days = 30)

# An exact field with range 0.3 and standard deviation 1, seen at 150 sites and held out at 50.
covered <- function(run, family) {
  set.seed(run)
  d <- data.frame(x = runif(200L), y = runif(200L))
  u <- pmax(sqrt(8) * as.matrix(dist(d)) / 0.3, 1e-10)
  truth <- 1 + drop(rnorm(200L) %*% chol(u * besselK(u, 1)))
  d$z <- if (family == "poisson") rpois(200L, exp(truth)) else rnorm(200L, truth, 0.4)
  fit <- suppressWarnings(lagom(z ~ f(cbind(x, y), model = "matern"), family, data = d[1:150, ]))
  inside <- function(table, value) table$`0.025quant` < value & value < table$`0.975quant`
  c(inside(tail(fit$summary.hyperpar, 2L), c(0.3, 1)), mean(inside(predict(fit, d[151:200, ]), truth[151:200])))
}

show_table("Coverage of 95% intervals", lapply(c("gaussian", "poisson"), function(family) {
  shares <- rowMeans(vapply(seq_len(settings$runs), covered, numeric(3L), family))
  data.frame(family, runs = settings$runs, range = shares[1L], sd = shares[2L], new.points = shares[3L])
}))

timed <- function(sites, days) {
  set.seed(1)
  d <- merge(data.frame(x = runif(sites), y = runif(sites)), data.frame(day = seq_len(days)))
  d$z <- sin(7 * d$x + d$day / 5) * cos(5 * d$y) + rnorm(nrow(d), sd = 0.3)
  formula <- z ~ f(cbind(x, y), model = "matern", group = day, control.group = list(model = "ar1"))
  if (days == 1L) formula <- z ~ f(cbind(x, y), model = "matern")
  fitting <- system.time(fit <- lagom(formula, data = d))
  predicting <- system.time(predict(fit, expand.grid(x = 1:100 / 100, y = 1:100 / 100, day = days)))
  data.frame(
    sites, days, vertices = fit$misc$matern[[1L]]$mesh$n, fit.s = fitting[[3L]], fit.cpu = fitting[[1L]],
    grid.s = predicting[[3L]], grid.cpu = predicting[[1L]]
  )
}

show_table(
  "A Gaussian fit, and predictions on 10,000 points",
  Map(timed, c(settings$sites, 100), c(rep(1L, length(settings$sites)), settings$days))
)

if (length(settings$data)) {
  sole <- read.csv(file.path(settings$data, "regression", "sole.csv"))
  sole <- transform(
    sole, eggs = round(1000 * eggs), off = log(1000 * (a.1 - a.0)), a = (a.0 + a.1) / 2, t = c(scale(t)),
    la = la - mean(la), lo = lo - mean(lo), station = as.integer(factor(paste(la, lo, t)))
  )
  mesh <- inla.mesh.2d(cbind(sole$lo, sole$la), max.edge = c(0.1, 0.2))
  sole$node <- mesh$idx$loc
  plate <- inla.spde2.matern(
    mesh, B.tau = cbind(0, 1), B.kappa = cbind(log(1e-6), 0), theta.prior.mean = 0, theta.prior.prec = 1e-3
  )
  fit <- inla(
    eggs ~ a + I(la * t) + I(la * t^2) + I(lo * t) + I(lo * t^2) + f(t, a, model = "rw2", scale.model = TRUE) +
      f(node, model = plate, diagonal = 1e-6) + f(station),
    "zeroinflatednbinomial0", data = sole, offset = off, control.compute = list(dic = TRUE)
  )
  station <- inla.emarginal(function(x) x^-0.5, fit$marginals.hyperpar$`Precision for station`)
  others <- list(update(fit, . ~ . - f(station)), update(fit, family = "zeroinflatedpoisson0"))
  show_table("Sole eggs", data.frame(
    quantity = c("a", "its sd", "size", "p", "station sd", "DIC", "DIC without station", "DIC, hurdle Poisson"),
    printed = c("-0.197", "0.034", "1.91", "0.761", "0.576", "7814.1", "7878.0", "182594"),
    lagom = as.character(signif(digits = 5L, c(
      unlist(fit$summary.fixed["a", 1:2]), fit$summary.hyperpar$mean[1:2], station, fit$dic$dic,
      vapply(others, function(other) other$dic$dic, 0)
    )))
  ))
}

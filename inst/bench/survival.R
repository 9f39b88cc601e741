# The speed and the slow checks of lagom_survival(). Run from the package's root:
#
#   Rscript inst/bench/survival.R [checks=jags,scaling,calibration,iowa,spatial,laplace,immunization,malawi]
#     [subjects=1000,10000,100000] [sweeps=200] [iter=2000] [replicates=200]
#     [methods=ppl,mcem,pairwise,pairwise-em] [design=5x9] [censored=50] [threads=1]

# nolint start: object_usage_linter.
source("inst/bench/common.R")
source("tests/testthat/helper-frailty.R")
settings <- read_settings(
  checks = c("jags", "scaling", "calibration", "iowa", "spatial", "laplace", "immunization", "malawi"),
  subjects = c(1e3, 1e4, 1e5), sweeps = 200, iter = 2000, replicates = 200,
  methods = c("ppl", "mcem", "pairwise", "pairwise-em"), design = "5x9", censored = 50, threads = 1
)
inla.setOption(num.threads = settings$threads)

# Processor time, so that neither threads nor other work count.
timed <- function(code) {
  seconds <- system.time(value <- suppressWarnings(code, classes = "lagom_warning"))
  list(value = value, seconds = sum(seconds[1:2]))
}

# Children in families of four, in communities of five families, which lie on a ring.
simulate_children <- function(n) {
  set.seed(1)
  d <- data.frame(family = (seq_len(n) + 3L) %/% 4L, x1 = stats::rnorm(n), x2 = stats::rbinom(n, 1L, 0.5))
  d$community <- (d$family + 4L) %/% 5L
  frailty <- stats::rgamma(max(d$family), 2, 2)[d$family] * stats::rgamma(max(d$community), 5, 5)[d$community]
  death <- (stats::rexp(n) / (0.05 * frailty * exp(0.4 * d$x1 - 0.5 * d$x2)))^(1 / 0.7)
  cbind(d, time = pmin(death, 60), died = as.double(death < 60))
}

cuts <- list(cutpoints = c(0, 1, 6, 12, 24, 60))

nested_formula <- function(hyper = NULL) {
  inla.surv(time, died) ~ x1 + x2 + f(community, model = "gamma", hyper = hyper) +
    f(family, model = "gamma", hyper = hyper)
}

jags_model <- "model {
  for (r in 1:length(y)) {
    y[r] ~ dpois(exposure[r] * b[community[r]] * v[family[r]] * exp(level[bin[r]] + inprod(x[r, ], beta)))
  }
  for (i in 1:max(community)) { b[i] ~ dgamma(xi, xi) }
  for (j in 1:max(family)) { v[j] ~ dgamma(psi, psi) }
  for (k in 1:5) { level[k] ~ dnorm(0, 0.001) }
  for (k in 1:2) { beta[k] ~ dnorm(0, 0.001) }
  xi ~ dgamma(1, 1)
  psi ~ dgamma(1, 1)
  variance[1] <- 1 / psi
  variance[2] <- 1 / xi
}"

# Both have the same priors and one chain, and both are timed from the data to the draws, with 300 sweeps of warm-up.
check_jags <- function() {
  d <- simulate_children(1000L)
  rows <- inla.coxph(inla.surv(time, died) ~ x1 + x2, d, cuts)$data
  peer <- timed({
    data <- c(rows[c("community", "family")], list(
      y = rows$y..coxph, exposure = rows$E..coxph, bin = rows$baseline.hazard.idx, x = cbind(rows$x1, rows$x2)
    ))
    start <- list(level = rep(-4, 5L), .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1L)
    model <- rjags::jags.model(textConnection(jags_model), data, start, n.adapt = 300L, quiet = TRUE)
    as.matrix(rjags::coda.samples(model, c("beta", "level", "variance"), settings$iter, progress.bar = "none"))
  })
  ours <- timed({
    sample <- lagom_survival(
      nested_formula(list(prec = list(prior = "loggamma", param = c(1, 1)))), d, control.hazard = c(cuts, prec = 0.001),
      control.fixed = list(prec = 0.001), control.mcmc = list(chains = 1, iter = min(settings$iter, 2000))
    )$.survival$sample
    t(rbind(sample$fixed, sample$baseline, sample$spread^2))
  })
  rates <- lapply(
    list(lagom = ours, JAGS = peer), function(run) apply(run$value, 2L, posterior::ess_bulk) / run$seconds
  )
  show_table("Nested gamma frailties, 1,000 children: posterior means and effective draws per second", data.frame(
    parameter = colnames(peer$value), mean.lagom = colMeans(ours$value), mean.JAGS = colMeans(peer$value), rates,
    ratio = rates$lagom / rates$JAGS
  ))
  cat("Ratio of the least rates:", round(min(rates$lagom) / min(rates$JAGS)), "(target: 10 or more)\n")
}

check_scaling <- function() {
  chain <- list(chains = 1, iter = settings$sweeps / 2, warmup = settings$sweeps / 2)
  rows <- lapply(c(400, settings$subjects), function(n) {
    d <- simulate_children(n)
    ring <- data.frame(from = unique(d$community), to = c(2:max(d$community), 1))
    areal <- inla.surv(time, died) ~ x1 + x2 + f(community, model = "car")
    data.frame(
      subjects = n,
      gibbs = timed(lagom_survival(nested_formula(), d, control.hazard = cuts, control.mcmc = chain))$seconds,
      em = timed(lagom_survival(nested_formula(), d, method = "em", control.hazard = cuts))$seconds,
      tree = timed(lagom_survival(areal, d, graph = ring, control.mcmc = chain))$seconds
    )
  })
  # The first size only loads the code.
  table <- do.call(rbind, rows[-1L])
  show_table(paste("Seconds for a whole fit; the samplers make", settings$sweeps, "sweeps"), table)
  powers <- stats::coef(stats::lm(log(as.matrix(table[-1L])) ~ log(table$subjects)))[2L, ]
  cat(
    "Time grows as subjects to the power", toString(sprintf("%.2f (%s)", powers, names(powers))), "(target: about 1)\n"
  )
}

check_calibration <- function() {
  set.seed(1)
  trees <- list(
    `tree, PH` = function() tree_calibration("ph"), `tree, AFT` = function() tree_calibration("aft", "weibull"),
    `tree, PO` = function() tree_calibration("po")
  )
  scores <- vapply(c(trees, gamma = gamma_calibration), function(one) {
    calibration_score(replicate(settings$replicates, one()))
  }, 0)
  show_table(
    "Calibration: the largest of about 12 z-scores (target: below 3.3)", data.frame(sampler = names(scores), scores)
  )
}

# The design and effects of Zhao, Hanson and Carlin (2009), with a bimodal baseline.
check_iowa <- function() {
  set.seed(1)
  map <- simulate_panel(99, 2, 1)$map
  if (length(settings$data)) {
    edges <- utils::read.csv(file.path(settings$data, "iowa-counties", "edges.csv"))
    map <- adjacency(edges$i, edges$j, 99)
  }
  parts <- eigen(diag(rowSums(map)) - as.matrix(map))
  frailty <- drop(parts$vectors[, -99L] %*% stats::rnorm(98L, 0, 0.7 / sqrt(parts$values[-99L])))
  d <- data.frame(county = sample(99L, 1073L, TRUE), age = stats::rnorm(1073L, 0, 15.8))
  d$stage <- factor(rep(1:3, c(510L, 355L, 208L)), labels = c("local", "regional", "distant"))
  truth <- c(-0.03, -0.49, -2.7)
  ratio <- exp(truth[1L] * d$age + c(0, truth[-1L])[d$stage] + frailty[d$county])
  u <- stats::runif(1073L)
  logs <- seq(-6, 9, 0.01)
  cdf <- 0.25 * stats::plogis(logs, 1.8, 0.45) + 0.75 * stats::plogis(logs, 4, 0.35)
  death <- exp(stats::approx(cdf, logs, 1 - u / (u + ratio * (1 - u)), rule = 2L)$y)
  limit <- stats::runif(1073L, 12, 48)
  d[c("time", "died")] <- list(pmin(death, limit), death < limit)
  grid <- expand.grid(model = c("ph", "aft", "po"), baseline = c("polya-tree", "loglogistic"), stringsAsFactors = FALSE)
  fits <- Map(function(model, baseline) {
    timed(lagom_survival(
      inla.surv(time, died) ~ age + stage + f(county, model = "car"), d, model, baseline, graph = map,
      control.mcmc = list(chains = 2, iter = settings$iter)
    ))$value
  }, grid$model, grid$baseline)
  each <- function(of) vapply(fits, of, 0)
  show_table("Proportional odds data (target: the tree with PO has the highest LPML)", cbind(
    grid, lpml = sprintf("%.1f", each(function(fit) fit$lpml)), dic = sprintf("%.1f", each(function(fit) fit$dic$dic)),
    rhat = each(function(fit) max(fit$diagnostics$rhat))
  ))
  show_table("Its coefficients", cbind(truth, fits[[3L]]$summary.fixed[3:5]))
}

at_points <- inla.surv(time, died) ~ x + f(cbind(east, north), model = "exponential", replicate = cell)

# Phan (2018), with half of the times censored: the bias and SD of beta and sigma, and the bias of the range over 10.
# A design is the number of clusters and the side of their grids. The pairwise figures are those of EM steps, which stop
# short of the maximum. Their start is not published; here it is the truth.
published <- rbind(
  `3x7 ppl` = c(0.012, 0.232, 0.001, 0.258, -0.088), `3x7 mcem` = c(0.006, 0.230, -0.074, 0.243, 1.243),
  `3x7 pairwise` = c(-0.012, 0.227, -0.194, 0.137, -0.289), `3x9 mcem` = c(0.021, 0.182, -0.022, 0.223, 0.150),
  `3x9 pairwise` = c(-0.008, 0.173, -0.145, 0.129, -0.231), `5x7 mcem` = c(0.013, 0.250, -0.035, 0.215, 0.450),
  `5x7 pairwise` = c(-0.006, 0.183, -0.134, 0.138, NA), `5x9 ppl` = c(0.001, 0.136, -0.002, 0.169, 0.024),
  `5x9 mcem` = c(0.010, 0.143, 0.004, 0.194, 0.060), `5x9 pairwise` = c(-0.009, 0.138, -0.096, 0.121, -0.061),
  `5x9 pairwise 30` = c(-0.017, 0.120, -0.119, 0.120, 0.003),
  `5x9 pairwise 70` = c(-0.002, 0.165, -0.081, 0.070, -0.043)
)

check_spatial <- function() {
  set.seed(1)
  design <- as.integer(strsplit(settings$design, "x")[[1L]])
  limit <- c(`30` = 0.825, `50` = 0.474, `70` = 0.292)[[as.character(settings$censored)]]
  samples <- replicate(settings$replicates, clustered_times(design[1L], design[2L], limit = limit), FALSE)
  rows <- lapply(settings$methods, function(method) {
    own <- sub("-em", "", method, fixed = TRUE)
    case <- paste(c(settings$design, own, setdiff(settings$censored, 50)), collapse = " ")
    options <- if (own == method) list(range = 7) else list(em = TRUE, sd = 0.5, range = 10)
    if (own == "pairwise") options$bootstrap <- 40
    runs <- lapply(samples, function(d) timed(lagom_survival(at_points, d, method = own, control.fit = options)))
    tables <- lapply(runs, function(run) as.matrix(rbind(run$value$summary.fixed, run$value$summary.hyperpar)))
    truth <- c(0.6, 0.5, 10)
    errors <- vapply(tables, function(table) table[, 1L] - truth, truth)
    covered <- vapply(tables, function(table) (table[, 3L] < truth & truth < table[, 5L]) %in% TRUE, logical(3L))
    data.frame(
      method, source = c("lagom", "published"),
      rbind(c(
        beta.bias = mean(errors[1L, ]), beta.sd = stats::sd(errors[1L, ]), sigma.bias = mean(errors[2L, ]),
        sigma.sd = stats::sd(errors[2L, ]), range.bias = stats::median(errors[3L, ], na.rm = TRUE) / 10
      ), published[match(case, rownames(published)), ]),
      coverage = c(toString(round(100 * rowMeans(covered))), if (case == "5x9 mcem") "90, 67, 70" else ""),
      converged = c(mean(vapply(runs, function(run) run$value$ok, NA)), NA),
      seconds = c(mean(vapply(runs, `[[`, 0, "seconds")), NA)
    )
  })
  show_table("Spatial Cox model. The range's bias is a median, except as published for mcem and pairwise", rows)
}

check_laplace <- function() {
  set.seed(1)
  d <- clustered_times(3L, 7L, sd = 0.8)
  tables <- lapply(c("laplace", "mcmc"), function(method) {
    chains <- if (method == "mcmc") list(chains = 2, iter = settings$iter / 2)
    fit <- timed(lagom_survival(at_points, d, baseline = "piecewise", method = method, control.mcmc = chains))$value
    data.frame(method, parameter = c("beta", "sigma", "range"), rbind(fit$summary.fixed, fit$summary.hyperpar)[3:5])
  })
  show_table("Frailties at points: the Laplace approximation beside MCMC", tables)
}

# Rodriguez and Goldman (2001), by 12-point quadrature.
check_immunization <- function() {
  if (!length(settings$data)) return(cat("\nThe immunization check needs `data`.\n"))
  d <- utils::read.csv(file.path(settings$data, "guatemala-immunization", "immunization.csv"))
  formula <- inla.surv(rep(1, nrow(d)), immun == "Y") ~ kid2p + rural + pcInd81 + mom25p + factor(ord) + ethn + momEd +
    husEd + momWork + f(comm) + f(mom)
  fits <- lapply(
    c(ml = "ml", laplace = "laplace", mql = "mql", pql = "pql"),
    function(method) lagom_survival(formula, d, "po", "discrete", method)
  )
  medians <- function(fit) c(fit$summary.fixed$`0.5quant`[1:3], fit$summary.hyperpar$`0.5quant`)
  show_table("Three-level logit", data.frame(
    parameter = c("kid2p", "rural", "pcInd81", "family SD", "community SD"),
    published = c(1.717, -0.888, -1.150, 2.32, 1.02), lapply(fits, medians)
  ))
  cat(sprintf("Log likelihood %.2f (published: -1323.96)\n", fits$ml$log.likelihood))
}

# The sizes, prevalences and estimates of Manda (1998), with independent covariates and about 745 deaths.
simulate_malawi <- function(effects, variances) {
  family <- c(1:2911, sample(rep(1:2911, 2L), 4838L - 2911L))
  d <- data.frame(family, community = rep_len(1:225, 2911L)[family])
  x <- vapply(c(0.49, 0.13, 0.2, 0.08, 0.16, 0.62, 0.07), function(p) stats::rbinom(4838L, 1L, p), family)
  d$x <- cbind(x, stats::rpois(4838L, 3) - 3)
  frailties <- Map(function(n, v) stats::rgamma(n, 1 / v, 1 / v), c(2911L, 225L), variances)
  hazard <- stats::rexp(4838L) / (exp(drop(d$x %*% effects)) * frailties[[1L]][family] * frailties[[2L]][d$community])
  d$time <- stats::approx(c(0, 0.035, 0.065, 0.095, 0.13, 0.17), cuts$cutpoints, hazard, rule = 2L)$y
  d$died <- d$time < 60
  d
}

check_malawi <- function() {
  set.seed(1)
  truth <- c(
    female = -0.091, previous.died = 0.084, first = 0.566, short.interval = 0.46, schooled = -0.462, hospital = -0.307,
    next.conception = 1.45, order = -0.072, family = 0.247, community = 0.066
  )
  formula <- inla.surv(time, died) ~ x + f(community, model = "gamma") + f(family, model = "gamma")
  fits <- replicate(settings$replicates, {
    d <- simulate_malawi(truth[1:8], truth[9:10])
    fit <- lagom_survival(formula, d, method = "em", control.hazard = cuts)
    cbind(as.matrix(rbind(fit$summary.fixed, fit$summary.hyperpar)[1:2]), sum(d$died))
  })
  show_table(paste("Nested gamma frailties, with", round(mean(fits[1L, 3L, ])), "deaths on average"), data.frame(
    parameter = names(truth), truth, mean = rowMeans(fits[, 1L, ]), sd = apply(fits[, 1L, ], 1L, stats::sd),
    se = rowMeans(fits[, 2L, ], TRUE), published.se = c(78, 138, 137, 125, 158, 83, 207, 29, 106, 32) / 1000
  ))
}

for (check in settings$checks) get(paste0("check_", check))()
# nolint end

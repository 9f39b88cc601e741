# One Type IV model, fitted by lagom and by whichever of R-INLA, NIMBLE, Stan, TMB and mgcv is installed.
#
#   Rscript inst/bench/peers.R [data=folder] [peers=inla,nimble,stan,tmb,mgcv] [iter=1000] [long=5000] [years=21]
#                              [cache=folder for compiled models]
#
# The model is Poisson, with a flat intercept, CAR and RW1 main effects, and exponential priors on the three standard
# deviations. mgcv has no such priors and maximises over them. Errors are against `long` iterations of each of four
# of lagom's chains, which Stan's row checks independently. Times leave out compilation, which has its own column.
# `cpu` sums the seconds of all threads and child processes, so other work on the machine disturbs it less.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
packages <- c(inla = "INLA", nimble = "nimble", stan = "rstan", tmb = "TMB", mgcv = "mgcv")
settings <- read_settings(peers = names(packages), iter = 1000, long = 5000, years = 21, cache = tempdir())
stopifnot(settings$peers %in% names(packages))
panel <- load_panel(settings$data, "spain-breast")
panel$counts <- panel$counts[panel$counts$year < min(panel$counts$year) + settings$years, ]
counts <- panel$counts
areas <- nrow(panel$map)
years <- nrow(counts) / areas
rate <- -log(0.01)
in_space <- Matrix::Diagonal(x = rowSums(panel$map)) - panel$map
in_time <- Matrix::Matrix(crossprod(diff(diag(years))), sparse = TRUE)

# A matrix whose product with its transpose is the generalised inverse of a connected structure.
inverse_root <- function(structure) {
  parts <- eigen(as.matrix(structure), symmetric = TRUE)
  kept <- seq_len(nrow(structure) - 1L)
  sweep(parts$vectors[, kept], 2L, sqrt(parts$values[kept]), "/")
}

# The three terms' design matrices, given bases of the vectors that sum to zero in space and in time.
designs <- function(space, time) {
  list(
    space = kronecker(matrix(1, years), space), time = kronecker(time, matrix(1, areas)), cell = kronecker(time, space)
  )
}

cached <- function(file) {
  path <- file.path(settings$cache, file)
  if (!identical(unname(tools::md5sum(path)), unname(tools::md5sum(file.path(here, file))))) {
    file.copy(file.path(here, file), path, overwrite = TRUE)
  }
  path
}

# Each peer compiles what it needs and returns the function to time. That returns the log risks' `mean` and `sd`, the
# three standard deviations `sigma` and, for a sampler, the least effective sample size `ess` among those three.
from_draws <- function(eta, sigma) {
  ess <- if (requireNamespace("posterior", quietly = TRUE)) min(apply(sigma, 3L, posterior::ess_bulk))
  list(
    mean = apply(eta, 3L, mean), sd = apply(eta, 3L, stats::sd), sigma = apply(sigma, 3L, mean),
    sigma.sd = apply(sigma, 3L, stats::sd), ess = ess
  )
}

lagom_peer <- function(...) {
  function() {
    fit <- fit_panel(panel, control.compute = list(), ...)
    sigma <- summary(fit)$sd
    ess <- fit$diagnostics[["ess.bulk"]][rownames(fit$summary.hyperpar)]
    c(fit$summary.linear.predictor[1:2], list(sigma = sigma$mean, sigma.sd = sigma$sd, ess = if (length(ess)) min(ess)))
  }
}

peer_inla <- function() {
  # R-INLA evaluates f() from the search path.
  suppressMessages(attachNamespace("INLA"))
  sums <- rbind(kronecker(matrix(1, 1L, years), diag(areas)), kronecker(diag(years), matrix(1, 1L, areas))[-1L, ])
  formula <- deaths ~ f(area, model = "besag", graph = panel$map, hyper = pc) + f(year, model = "rw1", hyper = pc) +
    f(cell,
      model = "generic0", Cmatrix = kronecker(in_time, in_space), rankdef = nrow(sums), hyper = pc,
      extraconstr = list(A = sums, e = numeric(nrow(sums)))
    )
  data <- c(counts, list(cell = seq_len(nrow(counts)), sums = sums))
  function() {
    fit <- INLA::inla(formula, family = "poisson", data = data, E = data$expected, num.threads = "2:1")
    deviation <- function(marginal) INLA::inla.emarginal(function(theta) exp(-theta / 2), marginal)
    c(fit$summary.linear.predictor[1:2], list(sigma = vapply(fit$internal.marginals.hyperpar, deviation, 0)))
  }
}

peer_nimble <- function() {
  # NIMBLE looks its functions up on the search path.
  suppressMessages(attachNamespace("nimble"))
  # nolint start
  code <- quote({
    alpha ~ dflat()
    for (k in 1:3) {
      sigma[k] ~ dexp(rate)
    }
    for (i in 1:(S - 1)) {
      a[i] ~ dnorm(0, sd = sigma[1])
      for (j in 1:(P - 1)) {
        z[i, j] ~ dnorm(0, sd = 1)
      }
    }
    for (j in 1:(P - 1)) {
      b[j] ~ dnorm(0, sd = 1)
      mixed[1:S, j] <- (space_root[1:S, 1:(S - 1)] %*% z[1:(S - 1), j])[, 1]
    }
    space[1:S] <- (space_root[1:S, 1:(S - 1)] %*% a[1:(S - 1)])[, 1]
    trend[1:P] <- (time_root[1:P, 1:(P - 1)] %*% b[1:(P - 1)])[, 1]
    cell[1:S, 1:P] <- mixed[1:S, 1:(P - 1)] %*% t(time_root[1:P, 1:(P - 1)])
    for (i in 1:S) {
      for (j in 1:P) {
        eta[i, j] <- alpha + space[i] + sigma[2] * trend[j] + sigma[3] * cell[i, j]
        y[i, j] ~ dpois(expected[i, j] * exp(eta[i, j]))
      }
    }
  })
  # nolint end
  constants <- list(
    S = areas, P = years, rate = rate, expected = matrix(counts$expected, areas),
    space_root = inverse_root(in_space), time_root = inverse_root(in_time)
  )
  start <- list(
    alpha = 0, sigma = rep(0.1, 3L), a = numeric(areas - 1L), b = numeric(years - 1L),
    z = matrix(0, areas - 1L, years - 1L)
  )
  model <- nimble::nimbleModel(code, constants, list(y = matrix(counts$deaths, areas)), start)
  sampler <- nimble::buildMCMC(nimble::configureMCMC(model, monitors = c("eta", "sigma"), print = FALSE))
  nimble::compileNimble(model)
  compiled <- nimble::compileNimble(sampler, project = model)
  function() {
    chains <- nimble::runMCMC(
      compiled,
      niter = 3 * settings$iter, nburnin = settings$iter, nchains = 2L, inits = start, progressBar = FALSE
    )
    draws <- aperm(simplify2array(chains), c(1L, 3L, 2L))
    of <- function(name) draws[, , startsWith(colnames(chains[[1L]]), name), drop = FALSE]
    from_draws(of("eta["), of("sigma["))
  }
}

peer_stan <- function() {
  # Debian's BH package leaves the headers to the system.
  boost <- if (!nzchar(system.file("include", package = "BH"))) "/usr/include"
  model <- rstan::stan_model(cached("peers.stan"), auto_write = TRUE, boost_lib = boost)
  function() {
    data <- list(
      S = areas, T = years, y = counts$deaths, log_expected = log(counts$expected), rate = rate,
      space_root = inverse_root(in_space), time_root = inverse_root(in_time)
    )
    # The chains run in this process, so that their CPU time is counted.
    fit <- rstan::sampling(
      model, data,
      pars = c("eta", "sigma"), chains = 4L, warmup = 400L, iter = 400L + settings$iter, init_r = 0.1,
      refresh = 0L
    )
    from_draws(as.array(fit, pars = "eta"), as.array(fit, pars = "sigma"))
  }
}

peer_tmb <- function() {
  path <- cached("peers.cpp")
  TMB::compile(path, "-O2")
  dyn.load(TMB::dynlib(sub("\\.cpp$", "", path)))
  function() {
    differences <- function(n) t(diff(Matrix::Diagonal(n)))
    reduce <- function(structure) crossprod(differences(nrow(structure)), structure %*% differences(nrow(structure)))
    parts <- designs(differences(areas), differences(years))
    design <- do.call(cbind, parts)
    structure <- Matrix::bdiag(reduce(in_space), reduce(in_time), kronecker(reduce(in_time), reduce(in_space)))
    general <- function(x) methods::as(methods::as(Matrix::drop0(x), "generalMatrix"), "TsparseMatrix")
    data <- list(
      y = counts$deaths, log_expected = log(counts$expected), design = general(design), structure = general(structure),
      term = rep(0:2, vapply(parts, ncol, 0L)), rate = rate
    )
    start <- list(alpha = 0, x = numeric(ncol(design)), log_sigma = rep(-2, 3L))
    model <- TMB::MakeADFun(data, start, random = c("alpha", "x"), DLL = "peers", silent = TRUE)
    best <- stats::nlminb(model$par, model$fn, model$gr)
    report <- TMB::sdreport(model, best$par, getJointPrecision = TRUE)
    rows <- cbind(1, design, Matrix::Matrix(0, nrow(design), 3L))
    list(
      mean = as.vector(cbind(1, design) %*% report$par.random),
      sd = sqrt(colSums(t(rows) * solve(report$jointPrecision, as.matrix(t(rows))))), sigma = exp(best$par)
    )
  }
}

# ti() would give the interaction two penalties, so the terms are given as matrices. bam() is quicker than gam() here.
peer_mgcv <- function() {
  function() {
    terms <- designs(inverse_root(in_space), inverse_root(in_time))
    fit <- mgcv::bam(
      deaths ~ space + time + cell + offset(log(expected)), stats::poisson(), c(counts[c("deaths", "expected")], terms),
      paraPen = lapply(terms, function(x) list(diag(ncol(x))))
    )
    x <- cbind(1, do.call(cbind, terms))
    list(mean = drop(x %*% stats::coef(fit)), sd = sqrt(rowSums(x %*% fit$Vp * x)), sigma = fit$sp^-0.5)
  }
}

dir.create(settings$cache, showWarnings = FALSE)
set.seed(1)
reference <- lagom_peer(method = "mcmc", control.mcmc = list(iter = settings$long))()
compare <- function(name, prepare) {
  compiling <- system.time(run <- prepare())[["elapsed"]]
  times <- system.time(result <- run())
  seconds <- times[["elapsed"]]
  cpu <- sum(times[-3L], na.rm = TRUE)
  message(name, ": ", format(seconds, digits = 3L), " s")
  ess <- c(result$ess, NA)[1L]
  data.frame(
    method = name, seconds, cpu, compiling, mean.error = rms((result$mean - reference$mean) / reference$sd),
    sd.error = rms(log(result$sd / reference$sd)),
    sigma.error = max(abs(result$sigma - reference$sigma) / reference$sigma.sd), ess, ess.per.cpu = ess / cpu
  )
}

installed <- Filter(function(peer) suppressMessages(requireNamespace(packages[[peer]], quietly = TRUE)), settings$peers)
peers <- list(
  `lagom, Laplace` = function() lagom_peer(),
  `lagom, MCMC` = function() lagom_peer(method = "mcmc", control.mcmc = list(iter = settings$iter))
)
for (peer in installed) {
  peers[[paste(packages[[peer]], utils::packageVersion(packages[[peer]]))]] <- get(paste0("peer_", peer))
}
rows <- Map(function(name, prepare) {
  tryCatch(compare(name, prepare), error = function(e) message(name, " failed: ", conditionMessage(e)))
}, names(peers), peers)

cat(sprintf(
  "\n%s: %d areas by %d years; the long run has %.0f effective draws.\n", panel$source, areas, years, reference$ess
))
absent <- setdiff(settings$peers, installed)
if (length(absent)) cat("Not installed:", toString(packages[absent]), "\n")
show_table(paste(
  "Errors: of the log risks' means, in posterior sds, and of their log sds (root mean squares);",
  "of the worst standard deviation of a term, in its posterior sds"
), rows)

# The stick-breaking mixture on Ohio's 88 counties over 21 years: its speed beside JAGS, and its accuracy beside the
# latent Gaussian comparator on planted clusters. Then the partition models on New York's leukaemia cases.
#
#   Rscript inst/bench/clusters.R [data=folder] [parts=speed,accuracy,leukaemia] [counts=planted] [chains=2]
#                                 [iter=1000] [warmup=500] [replicates=10] [areas=88] [years=21]
#
# Both samplers run the same chains on one thread, and are timed in CPU seconds with their warm-up. JAGS's compilation
# is left out, and lagom's summaries are counted. `counts=observed` takes the real deaths. Without the data, the map is
# a lattice of the same size. JAGS takes minutes to compile the whole model, and needs long chains to agree; few
# `areas` and `years` show the agreement sooner.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(
  parts = c("speed", "accuracy", "leukaemia"), counts = "planted", chains = 2, iter = 1000, warmup = 500,
  replicates = 10, areas = 88, years = 21
)

ohio <- if (length(settings$data)) {
  read <- function(file) utils::read.csv(file.path(settings$data, "ohio-lung", file))
  with(c(read("county_year.csv"), read("edges.csv")), list(
    counts = data.frame(area = county, year = year - 1967, deaths = y, expected = E), map = adjacency(from, to, 88L)
  ))
} else {
  simulate_panel(88, 21, 40)
}
if (settings$areas < 88) ohio <- map_share(ohio, settings$areas / 88)
counts <- ohio$counts[ohio$counts$year <= settings$years, ]

# Uniform noise in every cell, and five clusters of different sizes, durations and heights.
plant <- function() {
  risk <- stats::runif(nrow(counts), 0.5, 1.5)
  planted <- data.frame(
    centre = c(25, 2, 56, 40, 76), size = c(7, 5, 4, 3, 9), from = c(5, 13, 1, 1, 17), to = c(11, 21, 21, 6, 19),
    height = c(2.5, 1.5, 1, 3.39, 2)
  )
  for (cluster in split(planted, planted$centre)) {
    centre <- min(cluster$centre, nrow(ohio$map))
    areas <- order(lagom:::graph_steps(lagom_graph(ohio$map), centre)$steps)[seq_len(cluster$size)]
    risk <- risk + cluster$height * (counts$area %in% areas & counts$year %in% cluster$from:cluster$to)
  }
  pmin(risk, 4)
}

fit_ohio <- function(deaths, model, ...) {
  counts$deaths <- deaths
  suppressWarnings(classes = "lagom_warning_convergence", lagom_clusters(
    deaths ~ f(area) + f(year), counts, counts$expected, ohio$map, model, num.threads = 1, ...
  ))
}

# JAGS has no intrinsic CAR. Here it is a product over edges, with the power of its precision put right. The field's
# mean is cancelled by the years' instead of constrained, which is the same model and lets each area update alone.
jags_model <- "model {
  for (c in 1:cells) {
    h[c, 1:K] <- (kappa[area[c], ] + gamma[year[c], ]) / phi
    q[c, 1:K] <- pow(2.718281828459045, h[c, ] - max(h[c, ]))
    left[c, 1:(K - 1)] <- 1 - q[c, 1:(K - 1)] * p / sum(q[c, ])
    w[c, 1] <- 1 - left[c, 1]
    for (j in 2:(K - 1)) { w[c, j] <- (1 - left[c, j]) * prod(left[c, 1:(j - 1)]) }
    w[c, K] <- prod(left[c, ])
    z[c] ~ dcat(w[c, ])
    risk[c] <- theta[z[c]]
    y[c] ~ dpois(E[c] * risk[c])
  }
  for (j in 1:K) {
    theta[j] ~ dgamma(a, b)
    for (i in 1:areas) { kappa[i, j] ~ dunif(-1000, 1000) }
    for (e in 1:edges) { zero[e, j] ~ dnorm(kappa[from[e], j] - kappa[to[e], j], tau[j]) }
    tau[j] ~ dgamma(0.5, 0.0005)
    none[j] ~ dpois(1e4 + (edges - areas + 1) / 2 * log(tau[j]))
    level[j] <- -mean(kappa[, j])
    gamma[1, j] ~ dnorm(level[j], (1 - chi[j]^2) / s[j]^2)
    for (t in 2:years) { gamma[t, j] ~ dnorm(level[j] + chi[j] * (gamma[t - 1, j] - level[j]), 1 / s[j]^2) }
    chi[j] ~ dunif(0, 1)
    s[j] ~ dunif(0, 20)
  }
  for (j in 1:(K - 1)) { p[j] ~ dbeta(1, alpha) T(, 0.999999999999) }
  phi ~ dunif(0, 10)
  alpha ~ dunif(0.3, 10)
  a ~ dgamma(0.001, 0.001)
  b ~ dexp(0.1)
}"

# Rows by draws, and the CPU seconds that they took. The chains start as lagom's do.
run_jags <- function(deaths, classes = 7L) {
  areas <- max(counts$area)
  years <- max(counts$year)
  links <- which(as.matrix(Matrix::triu(ohio$map)) != 0, arr.ind = TRUE)
  data <- list(
    y = deaths, E = counts$expected, area = counts$area, year = counts$year, cells = nrow(counts), areas = areas,
    years = years, K = classes, edges = nrow(links), from = links[, 1L], to = links[, 2L],
    zero = matrix(0, nrow(links), classes), none = numeric(classes)
  )
  start <- function() {
    crude <- (deaths + 1) / (counts$expected + 1)
    theta <- stats::quantile(crude, c(sample(0.5 - cospi((2:classes - 1.5) / (classes - 1)) / 2), 0.5), names = FALSE)
    list(
      theta = theta, z = max.col(-abs(outer(crude, theta, "-"))), kappa = replicate(classes, stats::rnorm(areas)),
      gamma = replicate(classes, stats::rnorm(years)), tau = rep(0.5, classes), s = rep(1, classes), phi = 1.5,
      p = rep(0.7, classes - 1), alpha = 1, a = 2, b = 2, .RNG.name = "base::Mersenne-Twister",
      .RNG.seed = sample(1e6, 1)
    )
  }
  model <- rjags::jags.model(textConnection(jags_model), data, start, settings$chains, n.adapt = 0, quiet = TRUE)
  seconds <- system.time({
    rjags::adapt(model, settings$warmup, end.adaptation = TRUE, progress.bar = "none")
    risks <- rjags::jags.samples(model, "risk", settings$iter, progress.bar = "none")$risk
  })
  list(risks = matrix(risks, nrow(counts)), seconds = seconds[["user.self"]])
}

# Effective sizes of what does not depend on labels: the cells' risks, and the deviance.
efficiency <- function(run, deaths) {
  size <- function(draws) posterior::ess_bulk(matrix(draws, ncol = settings$chains))
  risks <- apply(run$risks, 1L, size)
  deviance <- -2 * colSums(stats::dpois(deaths, counts$expected * run$risks, log = TRUE) + 0 * run$risks)
  sizes <- c(stats::quantile(risks, c(0.5, 0.05)), size(deviance))
  names(sizes) <- c("median.risk", "risk.5pc", "deviance")
  data.frame(seconds = run$seconds, mean.deviance = mean(deviance), ess = t(sizes), per.second = t(sizes / run$seconds))
}

set.seed(1)
truth <- plant()
chains <- settings[c("chains", "iter", "warmup")]

if ("speed" %in% settings$parts) {
  deaths <- if (settings$counts == "observed") counts$deaths else stats::rpois(nrow(counts), counts$expected * truth)
  seconds <- system.time(fit <- fit_ohio(deaths, "stick-breaking", control.mcmc = chains))[["user.self"]]
  runs <- list(lagom = list(risks = predict(fit, "draws"), seconds = seconds), JAGS = run_jags(deaths))
  table <- cbind(sampler = names(runs), do.call(rbind, lapply(runs, efficiency, deaths)))
  show_table(with(settings, sprintf("The %s counts; %d chains of %d + %d", counts, chains, warmup, iter)), table)
  rates <- table[startsWith(names(table), "per.second")]
  show_table("lagom over JAGS; the target is 20", rates[1L, ] / rates[2L, ])
  gaps <- (rowMeans(runs$lagom$risks) - rowMeans(runs$JAGS$risks)) / fit$summary.fitted.values$sd
  cat(sprintf("\nThe mean risks differ by %.2f posterior sd (rms), or %.2f (median).\n", rms(gaps), median(abs(gaps))))
}

if ("accuracy" %in% settings$parts) {
  score <- function(fit, threshold) {
    risk <- fit$summary.fitted.values$mean
    c(misclassified = mean((risk > threshold) != (truth > threshold)), mse = mean((risk - truth)[truth > threshold]^2))
  }
  scores <- replicate(settings$replicates, simplify = FALSE, {
    deaths <- stats::rpois(nrow(counts), counts$expected * truth)
    fits <- list(mixture = fit_ohio(deaths, "stick", control.mcmc = chains), smooth = fit_ohio(deaths, "smooth"))
    flagged <- vapply(fits, function(fit) mean(lagom_exceedance(fit)[truth > 1.5] > 0.95), 0)
    errors <- vapply(1:3, function(threshold) unlist(lapply(fits, score, threshold)), numeric(4L))
    cbind(t(errors), rbind(flagged, flagged, flagged))
  })
  table <- data.frame(threshold = 1:3, Reduce(`+`, scores) / settings$replicates)
  names(table)[6:7] <- paste0(names(table)[6:7], ".flagged")
  show_table("Planted clusters; `flagged` is the share of their cells with P(risk > 1) > 0.95", table)
}

if ("leukaemia" %in% settings$parts && length(settings$data)) {
  read_york <- function(file) utils::read.csv(file.path(settings$data, "ny-leukemia", file))
  tracts <- transform(read_york("tracts.csv"), cases = floor(cases))
  sites <- read_york("sites.csv")
  near <- outer(sites$x_km, tracts$x_km, "-")^2 + outer(sites$y_km, tracts$y_km, "-")^2
  beside_sites <- function(...) {
    fit <- lagom_clusters(..., data = tracts, E = pop * sum(cases) / sum(pop), control.mcmc = chains)
    tract <- max.col(-near, "first")
    data.frame(risk = fitted(fit)[tract], raised = lagom_exceedance(fit)[tract])
  }
  show_table("New York: the tract nearest each waste site (published for tiles: raised near the first two)", data.frame(
    site = sites$name, voronoi = beside_sites(cases ~ 1, model = "voronoi", coords = ~ x_km + y_km),
    connected = beside_sites(cases ~ f(id), model = "connected", graph = read_york("edges.csv"))
  ))
}

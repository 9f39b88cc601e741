# The sparse factorisation of a Type IV model, beside a dense product and beside CHOLMOD.
#
#   Rscript inst/bench/factor.R [data=folder] [share=1] [threads=1,2] [repeats=3] [dense=2000]

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "common.R"))
settings <- read_settings(share = 1, threads = c(1, 2), repeats = 3, dense = 2000)
panel <- map_share(load_panel(settings$data, "spain-lung"), settings$share)

args <- list(
  formula = knorr_held(), family = "poisson", data = panel$counts, graph = panel$map, na.covariates = "error"
)
rows <- list(E = quote(expected), Ntrials = NULL, offset = NULL, scale = NULL, weights = NULL)
model <- lagom:::compile_model(args, list(rows = rows, env = globalenv(), inla = TRUE), lagom:::read_controls(args))
request <- list(model = model$spec, repeats = settings$repeats, dense = settings$dense, matrix = TRUE)
runs <- lapply(as.integer(settings$threads), function(threads) lagom:::engine("benchmark", request, threads))
system <- runs[[1L]]$system

solver_row <- function(solver, threads, nonzeros, flops, seconds, dense) {
  rate <- flops / seconds / 1e9
  data.frame(
    solver, threads, million.entries = nonzeros / 1e6, Gflop = flops / 1e9, seconds, Gflops = rate,
    dense.Gflops = dense, of.dense = rate / dense
  )
}
dense_rate <- function(seconds) 2 * settings$dense^3 / seconds / 1e9
solvers <- Map(function(run, threads) {
  solver_row("lagom", threads, system$nonzeros, system$flops, run$factor, dense_rate(run$product))
}, runs, settings$threads)

# CHOLMOD has no constraints, so a ridge makes the matrix definite. As for lagom, the analysis is not timed.
precision <- with(runs[[1L]]$matrix, sparseMatrix(j, i, x = x, symmetric = TRUE))
ridge <- 1e-6 * mean(diag(precision))
cholmod <- Cholesky(precision, super = TRUE, LDL = FALSE, Imult = ridge)
least_time <- function(work) min(replicate(settings$repeats, system.time(work())[["elapsed"]]))
square <- matrix(stats::runif(settings$dense^2), settings$dense)
columns <- as.double(cholmod@colcount)
solvers$cholmod <- solver_row(
  "CHOLMOD", NA, sum(columns), sum(columns^2), least_time(function() update(cholmod, precision, mult = ridge)),
  dense_rate(least_time(function() square %*% square))
)

cat(panel$source, "has", nrow(panel$map), "areas,", system$nodes, "nodes and", system$constraints, "constraints\n")
cat("CHOLMOD of Matrix", format(utils::packageVersion("Matrix")), "with R's BLAS:", extSoftVersion()[["BLAS"]], "\n")
show_table("One numerical factorisation, beside a dense product by the same library", solvers)
steps <- lapply(runs, function(run) as.data.frame(run[c("factor", "inverse", "solve")]))
show_table("Seconds for lagom's steps", cbind(threads = settings$threads, do.call(rbind, steps)))
orders <- data.frame(order = names(system$orders), Gflop = unlist(system$orders, use.names = FALSE) / 1e9)
show_table("Predicted cost of each order", orders)

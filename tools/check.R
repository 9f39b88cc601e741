# Builds and checks the package, and fails on any error, warning or note of its own.
# Usage: Rscript tools/check.R <output folder> [options for R CMD check]

r_cmd <- function(...) system2(file.path(R.home("bin"), "R"), c("CMD", shQuote(c(...))))

# R CMD build copies everything before it reads .Rbuildignore, and cargo's output runs to gigabytes.
stage_sources <- function() {
  files <- list.files(all.files = TRUE, recursive = TRUE)
  files <- files[!grepl("^(\\.git|out|src/rust/target)/", files)]
  stage <- file.path(tempfile(), "lagom")
  for (folder in unique(dirname(file.path(stage, files)))) dir.create(folder, recursive = TRUE, showWarnings = FALSE)
  stopifnot(file.copy(files, file.path(stage, files), copy.date = TRUE))
  stage
}

# The search for dependency cycles reads the repositories' indexes. An empty local one spares it the network.
use_empty_repository <- function() {
  repository <- tempfile()
  dir.create(file.path(repository, "src", "contrib"), recursive = TRUE)
  file.create(file.path(repository, "src", "contrib", "PACKAGES"))
  profile <- tempfile()
  writeLines(sprintf("options(repos = c(CRAN = %s))", deparse1(paste0("file:", repository))), profile)
  Sys.setenv(R_PROFILE_USER = profile)
}

args <- commandArgs(trailingOnly = TRUE)
stage <- stage_sources()
dir.create(args[1], recursive = TRUE, showWarnings = FALSE)
setwd(args[1])
unlink(c(Sys.glob("lagom_*.tar.gz"), "lagom.Rcheck"), recursive = TRUE)
use_empty_repository()
if (r_cmd("build", stage) != 0) stop("R CMD build failed", call. = FALSE)
status <- r_cmd("check", "--no-manual", args[-1], Sys.glob("lagom_*.tar.gz"))

findings <- tools::check_packages_in_dir_details(logs = "lagom.Rcheck/00check.log")
about_the_machine <- "^(unable to verify current time|Compilation used the following non-portable flag)"
own <- findings$Status %in% c("ERROR", "WARNING", "NOTE", "FAILURE") & !grepl(about_the_machine, findings$Output)
if (any(own)) print(findings[own, ])
quit(status = as.integer(status != 0 || any(own)))

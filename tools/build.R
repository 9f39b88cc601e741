# Builds the source tarball, in place of any older one.
# Usage: Rscript tools/build.R <output folder> [--vendor] [options for R CMD build]

source("tools/vendor.R")

# R CMD build copies everything before it reads .Rbuildignore, and cargo's output runs to gigabytes.
stage_sources <- function() {
  files <- list.files(all.files = TRUE, recursive = TRUE)
  files <- files[!grepl("^(\\.git|out|src/rust/(fuzz/)?target)/", files)]
  stage <- file.path(tempfile(), "lagom")
  for (folder in unique(dirname(file.path(stage, files)))) dir.create(folder, recursive = TRUE, showWarnings = FALSE)
  stopifnot(file.copy(files, file.path(stage, files), copy.date = TRUE))
  stage
}

build_tarball <- function(folder, options) {
  stage <- stage_sources()
  old <- setwd(folder)
  on.exit(setwd(old))
  unlink(Sys.glob("lagom_*.tar.gz"))
  status <- system2(file.path(R.home("bin"), "R"), c("CMD", "build", shQuote(c(options, stage))))
  if (status != 0) stop("R CMD build failed", call. = FALSE)
  normalizePath(Sys.glob("lagom_*.tar.gz"))
}

args <- commandArgs(trailingOnly = TRUE)
dir.create(args[1], recursive = TRUE, showWarnings = FALSE)
tarball <- build_tarball(args[1], setdiff(args[-1], "--vendor"))

# The crates go in last. Otherwise the install that builds the vignettes would compile them all again.
if ("--vendor" %in% args) {
  package <- file.path(tempfile(), "lagom")
  utils::untar(tarball, exdir = dirname(package), tar = "internal")
  unlink(tarball)
  add_vendored_crates(package)
  pack(package, tarball, "gzip")
}
cat(sprintf("%s: %.1f MB\n", tarball, file.size(tarball) / 1e6))
if (file.size(tarball) > 1e7) stop("the tarball is over CRAN's limit of 10 MB", call. = FALSE)

# Checks the tarball in a folder without using the network, and fails on any error, warning or note of its own.
# Usage: Rscript tools/check.R <folder> [options for R CMD check]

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
setwd(args[1])
unlink("lagom.Rcheck", recursive = TRUE)
use_empty_repository()
Sys.setenv(`_R_CHECK_CRAN_INCOMING_REMOTE_` = "false", `_R_CHECK_SYSTEM_CLOCK_` = "false")
# The compiled engine alone is 11 MB, with dense kernels for each kind of CPU, and R's default bound is 5 MB. This one
# still catches anything large that gets in by mistake.
Sys.setenv(`_R_CHECK_PKG_SIZES_THRESHOLD_` = "20")
options <- c("--no-manual", args[-1], Sys.glob("lagom_*.tar.gz"))
status <- system2(file.path(R.home("bin"), "R"), c("CMD", "check", shQuote(options)))

findings <- tools::check_packages_in_dir_details(logs = "lagom.Rcheck/00check.log")
about_the_machine <- paste(
  "^Compilation used the following non-portable flag", "^A complete check needs the 'checkbashisms' script.*manual\\.$",
  sep = "|"
)
# Older versions of R note a tarball over 5 MB. CRAN's limit is 10 MB, to which tools/build.R holds it.
only_the_size <- "^Maintainer: [^\n]*\\s+Size of tarball: [0-9]+ bytes$"
excused <- grepl(about_the_machine, findings$Output) | grepl(only_the_size, findings$Output)
own <- findings$Status %in% c("ERROR", "WARNING", "NOTE", "FAILURE") & !excused
if (any(own)) print(findings[own, ])
quit(status = as.integer(status != 0 || any(own)))

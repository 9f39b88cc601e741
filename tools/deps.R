# Lists or installs the missing R packages: Rscript tools/deps.R list|install [packages beyond DESCRIPTION's]

declared_packages <- function() {
  fields <- read.dcf("DESCRIPTION", c("Depends", "Imports", "Suggests"))
  entries <- unlist(strsplit(fields[!is.na(fields)], ","))
  setdiff(trimws(sub("\\(.*", "", entries)), c("R", ""))
}

absent <- function(packages) Filter(function(name) !nzchar(system.file(package = name)), packages)

# Without a terminal, R does not offer to create the personal library.
ensure_writable_library <- function() {
  if (file.access(.libPaths()[1], 2) == 0) return(invisible())
  personal <- path.expand(strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1])
  dir.create(personal, recursive = TRUE, showWarnings = FALSE)
  .libPaths(c(personal, .libPaths()))
}

install <- function(packages) {
  if ("@CRAN@" %in% getOption("repos")) utils::chooseCRANmirror(ind = 1, local.only = TRUE)
  utils::install.packages(packages)
  failed <- absent(packages)
  if (length(failed)) {
    stop(
      "some R packages could not be installed. On Debian or Ubuntu, run\n",
      "    sudo apt-get install ", paste0("r-cran-", tolower(failed), collapse = " "), "\n",
      "  Elsewhere, install the system libraries that the messages above ask for, then run in R\n",
      "    install.packages(", deparse1(failed), ")",
      call. = FALSE
    )
  }
}

args <- commandArgs(trailingOnly = TRUE)
needed <- absent(union(declared_packages(), args[-1]))
if (args[1] == "list") {
  writeLines(needed)
} else {
  ensure_writable_library()
  if (length(needed)) install(needed)
}

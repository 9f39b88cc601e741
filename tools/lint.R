# Lints the given files, or all R code, with the settings in .lintr. lintr looks up the package's own functions in its
# installed copy.

# The files of R/ share one namespace, in which a second definition silently replaces the first.
repeated_definitions <- function(files) {
  defined <- lapply(files, function(file) {
    assigns <- function(code) is.call(code) && identical(code[[1]], quote(`<-`)) && !is.call(code[[2]])
    vapply(Filter(assigns, parse(file, encoding = "UTF-8")), function(code) as.character(code[[2]]), "")
  })
  places <- Filter(function(place) length(place) > 1, split(rep(files, lengths(defined)), unlist(defined)))
  sprintf("`%s` is defined more than once, in %s", names(places), vapply(places, toString, ""))
}

repeated <- repeated_definitions(list.files("R", "\\.R$", full.names = TRUE))
writeLines(repeated)

# Tests and benchmarks call functions from their helper files, which lintr looks for on the search path.
helpers <- attach(NULL, name = "helpers")
for (file in c(Sys.glob("tests/testthat/helper-*.R"), "inst/bench/common.R")) {
  for (code in parse(file, encoding = "UTF-8")) {
    defines <- identical(code[[1]], quote(`<-`)) && is.name(code[[2]])
    if (defines) assign(as.character(code[[2]]), function(...) NULL, helpers)
  }
}

files <- commandArgs(trailingOnly = TRUE)
if (!length(files)) files <- list.files(c("R", "tests", "inst", "tools"), "\\.R$", recursive = TRUE, full.names = TRUE)
found <- length(repeated)
invisible(loadNamespace("lintr"))
for (lints in parallel::mclapply(files, lintr::lint, mc.cores = if (.Platform$OS.type == "unix") 2L else 1L)) {
  if (length(lints)) print(lints)
  found <- found + length(lints)
}
cat(sprintf("lintr found %d problems in %d files\n", found, length(files)))
quit(status = as.integer(found > 0))

# Lints all R code with the settings in .lintr. lintr looks up the package's own functions in its installed copy.

files <- list.files(c("R", "tests", "inst", "tools"), "\\.R$", recursive = TRUE, full.names = TRUE)
found <- 0
for (file in files) {
  lints <- lintr::lint(file)
  if (length(lints)) print(lints)
  found <- found + length(lints)
}
cat(sprintf("lintr found %d problems in %d files\n", found, length(files)))
quit(status = as.integer(found > 0))

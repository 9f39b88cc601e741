# Packs the locked crates for a build without a network, and credits their authors.

# A crate that none of these platforms compiles is cut down to its manifest, which cargo still reads.
platforms <- c(
  "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu", "i686-unknown-linux-gnu", "x86_64-unknown-linux-musl",
  "x86_64-unknown-freebsd", "x86_64-apple-darwin", "aarch64-apple-darwin", "x86_64-pc-windows-gnu",
  "aarch64-pc-windows-gnullvm"
)

notice_pattern <- "^(licen[cs]e|unlicense|copying|copyright|notice|authors)"

cargo <- function(...) {
  errors <- tempfile()
  arguments <- c(..., "--locked", "--manifest-path", "src/rust/Cargo.toml")
  output <- suppressWarnings(system2("cargo", shQuote(arguments), stdout = TRUE, stderr = errors))
  if (!is.null(attr(output, "status"))) stop(paste(readLines(errors), collapse = "\n"), call. = FALSE)
  Encoding(output) <- "UTF-8"
  output
}

# Cargo's record of each crate from the registry, with its folder and whether any platform compiles it.
locked_crates <- function(vendor) {
  tree <- cargo("tree", "--workspace", "--prefix", "none", paste0("--target=", platforms))
  compiled <- sub("^(\\S+) v(\\S+).*", "\\1-\\2", tree)
  packages <- jsonlite::parse_json(cargo("metadata", "--format-version", "1"))$packages
  lapply(Filter(function(crate) !is.null(crate$source), packages), function(crate) {
    label <- paste0(crate$name, "-", crate$version)
    c(crate, folder = file.path(vendor, label), compiled = label %in% compiled)
  })
}

# Cargo itself compares these only with the compiler at hand, and only for its platform.
check_rust_versions <- function(crates) {
  minimum <- read.dcf("DESCRIPTION", "SystemRequirements")
  minimum <- numeric_version(regmatches(minimum, regexpr("[0-9]+\\.[0-9]+", minimum)))
  for (crate in crates) {
    if (!is.null(crate$rust_version) && numeric_version(crate$rust_version) > minimum) {
      stop(crate$name, " needs Rust ", crate$rust_version, ", but DESCRIPTION says ", format(minimum), call. = FALSE)
    }
  }
}

# Some crates include pictures or their README in their code.
included_files <- function(sources) {
  code <- unlist(lapply(sources, readLines, warn = FALSE))
  calls <- regmatches(code, gregexpr("include_(str|bytes)!\\(\"[^\"]+", code, useBytes = TRUE))
  basename(sub(".*\"", "", as.character(unlist(calls))))
}

# Deletes the files that no build reads. The others keep the checksums that the registry gave them.
trim_crate <- function(crate) {
  record <- file.path(crate$folder, ".cargo-checksum.json")
  checksums <- jsonlite::read_json(record)
  files <- names(checksums$files)
  keep <- files == "Cargo.toml" | grepl(notice_pattern, files, ignore.case = TRUE)
  if (crate$compiled) {
    spare <- "^(\\.|(tests?|bench[^/]*|examples|docs?|test_?data|ci|agent_docs)/|Cargo\\.(lock|toml\\.orig)$|CHANGE)"
    keep <- keep | !grepl(spare, files) & !grepl("\\.(png|svg|jpe?g|pdf|html)$", files)
    sources <- file.path(crate$folder, grep("\\.rs$", files[keep], value = TRUE))
    keep <- keep | basename(files) %in% included_files(sources)
  }
  unlink(file.path(crate$folder, files[!keep]))
  # Cargo refuses a manifest with nothing to build.
  if (!crate$compiled) file.create(file.path(crate$folder, "src", "lib.rs"))
  checksums$files <- checksums$files[keep]
  jsonlite::write_json(checksums, record, auto_unbox = TRUE)
}

credit_crate <- function(crate) {
  notices <- list.files(crate$folder, notice_pattern, ignore.case = TRUE)
  text <- trimws(unlist(lapply(file.path(crate$folder, notices), readLines, warn = FALSE, encoding = "UTF-8")))
  holders <- grep("^Copyright (\\([cC]\\)|\u00a9|[0-9]{4})", text, value = TRUE)
  authors <- if (length(crate$authors)) unlist(crate$authors) else paste("The contributors to", crate$name)
  c(
    paste(crate$name, crate$version),
    paste("  Authors:", toString(trimws(sub("<.*>", "", authors)))),
    paste("  Licence:", crate$license),
    sprintf("  Source:  %s", crate$repository),
    if (length(notices)) paste("  Notices:", toString(notices)),
    sprintf("  %s", unique(holders[!grepl("yyyy|<year>", holders)])),
    ""
  )
}

# Adds src/rust/vendor.tar.xz and inst/COPYRIGHTS to the package in the folder `package`.
add_vendored_crates <- function(package) {
  package <- normalizePath(package)
  vendor <- file.path(tempfile(), "vendor")
  cargo("vendor", "--versioned-dirs", vendor)
  crates <- locked_crates(vendor)
  compiled <- Filter(function(crate) crate$compiled, crates)
  check_rust_versions(compiled)
  for (crate in crates) trim_crate(crate)
  credits <- c(
    "lagom is compiled with the Rust crates below. Their sources and the notices named here are in",
    "src/rust/vendor.tar.xz of the source package. faer's notices cover the code that it derives from Eigen (MPL 2.0),",
    "LAPACK and SuiteSparse (BSD).", "",
    unlist(lapply(compiled, credit_crate)),
    "Of these crates, which are never compiled, the archive holds only the manifests and notices.", "",
    unlist(lapply(Filter(function(crate) !crate$compiled, crates), credit_crate))
  )
  writeLines(enc2utf8(credits), file.path(package, "inst", "COPYRIGHTS"), useBytes = TRUE)
  pack(vendor, file.path(package, "src", "rust", "vendor.tar.xz"), "xz")
}

# R's own tar writes the same format on every platform. Given files rather than a folder, it leaves out empty folders.
pack <- function(folder, archive, compression) {
  force(archive)
  old <- setwd(dirname(folder))
  on.exit(setwd(old))
  files <- list.files(basename(folder), all.files = TRUE, recursive = TRUE, full.names = TRUE)
  utils::tar(archive, files, compression, compression_level = 9, tar = "internal")
}

# Makes the build decisions for every platform and writes them into src/Makevars or src/Makevars.win.

source("tools/msrv.R")

# One shell word that also survives make.
quote_for_make <- function(path) {
  word <- shQuote(chartr("\\", "/", path), type = "sh")
  gsub("#", "\\#", gsub("$", "$$", word, fixed = TRUE), fixed = TRUE)
}

# The flags with which R's C compiler links a shared library without complaint.
accepted_link_flags <- function(flags) {
  compiler <- system2(file.path(R.home("bin"), "R"), c("CMD", "config", "CC"), stdout = TRUE)
  probe <- tempfile(fileext = ".c")
  writeLines("void R_init_lagom(void) {}", probe)
  command <- paste(compiler, "-shared -fPIC", shQuote(probe), "-o", shQuote(tempfile()))
  Filter(function(flag) system(paste(command, flag), ignore.stdout = TRUE, ignore.stderr = TRUE) == 0, flags)
}

# Hiding the Rust symbols is what lets the linker drop the unused code.
link_flags <- function() {
  if (Sys.info()[["sysname"]] == "Darwin") {
    accepted_link_flags(c("-Wl,-exported_symbol,_R_init_lagom", "-Wl,-dead_strip", "-Wl,-S"))
  } else {
    system_libraries <- c("-pthread", "-ldl", "-lm")
    accepted_link_flags(c("-Wl,--exclude-libs,ALL", "-Wl,--gc-sections", "-Wl,--strip-debug", system_libraries))
  }
}

# Unpacks the crates beside a cargo home that points to them, so that the build needs no network and leaves the
# user's own cargo home alone.
unpack_vendored_crates <- function(archive, scratch) {
  home <- file.path(scratch, "cargo")
  dir.create(home, recursive = TRUE, showWarnings = FALSE)
  utils::untar(archive, exdir = scratch, tar = "internal")
  writeLines(
    c("[source.crates-io]", 'replace-with = "vendored"', "[source.vendored]", 'directory = "vendor"'),
    file.path(home, "config.toml")
  )
  normalizePath(home)
}

windows <- .Platform$OS.type == "windows"
rust <- find_rust()
cargo <- c(paste0("RUSTC=", quote_for_make(rust[["rustc"]])), quote_for_make(rust[["cargo"]]))

archive <- "src/rust/vendor.tar.xz"
if (file.exists(archive)) {
  message("Building offline from the vendored crates")
  cargo_home <- unpack_vendored_crates(archive, "src/rust/scratch")
  cargo <- c(paste0("CARGO_HOME=", quote_for_make(cargo_home)), cargo, "--offline")
}

# Make deletes rust/scratch after linking, so only a directory that the user chose is kept.
target_dir <- Sys.getenv("CARGO_TARGET_DIR")
if (!nzchar(target_dir)) target_dir <- "rust/scratch/target"

values <- c(CARGO = paste(cargo, collapse = " "), TARGET_DIR = quote_for_make(target_dir))
if (windows) {
  values[["TARGET"]] <- if (R.version$arch == "aarch64") "aarch64-pc-windows-gnullvm" else "x86_64-pc-windows-gnu"
} else {
  values[["LINK_FLAGS"]] <- paste(link_flags(), collapse = " ")
}

makevars <- if (windows) "src/Makevars.win" else "src/Makevars"
lines <- readLines(paste0(makevars, ".in"))
for (name in names(values)) {
  lines[lines == sprintf("%s = @%s@", name, name)] <- paste(name, "=", values[[name]])
}
# Binary mode keeps the line endings that make expects on Windows.
writeBin(charToRaw(paste0(lines, "\n", collapse = "")), makevars)

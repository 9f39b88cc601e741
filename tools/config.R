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

# The target to name to cargo, or NULL for its default. That default is wrong on Windows, where R uses the GNU
# toolchain, and for an Intel R on Apple silicon.
rust_target <- function(rustc, system = Sys.info()[["sysname"]], arch = R.version$arch) {
  if (system == "Windows") return(if (arch == "aarch64") "aarch64-pc-windows-gnullvm" else "x86_64-pc-windows-gnu")
  if (system != "Darwin") return(NULL)
  target <- paste0(sub("arm64", "aarch64", arch), "-apple-darwin")
  if (!paste("host:", target) %in% system2(rustc, "-vV", stdout = TRUE)) target
}

check_target <- function(rustc, target) {
  if (!dir.exists(system2(rustc, c("--print", "target-libdir", "--target", target), stdout = TRUE))) {
    stop("Rust lacks the target that this R needs. Run\n      rustup target add ", target, call. = FALSE)
  }
}

check_r()
windows <- .Platform$OS.type == "windows"
rust <- find_rust()
target <- rust_target(rust[["rustc"]])
if (!is.null(target)) check_target(rust[["rustc"]], target)
cargo <- c(paste0("RUSTC=", quote_for_make(rust[["rustc"]])), quote_for_make(rust[["cargo"]]))

archive <- "src/rust/vendor.tar.xz"
if (file.exists(archive)) {
  message("Building offline from the vendored crates")
  cargo_home <- unpack_vendored_crates(archive, "src/rust/scratch")
  cargo <- c(paste0("CARGO_HOME=", quote_for_make(cargo_home)), cargo, "--offline")
}

# Make deletes rust/scratch after linking. A clone keeps its build where the Makefile does, for the next load_all().
target_dir <- Sys.getenv("CARGO_TARGET_DIR")
if (!nzchar(target_dir)) target_dir <- if (file.exists(".git")) "../out/target" else "rust/scratch/target"

values <- c(
  CARGO = paste(cargo, collapse = " "), TARGET_DIR = quote_for_make(target_dir), TARGET = paste(target, collapse = ""),
  LINK_FLAGS = if (!windows) paste(link_flags(), collapse = " ")
)

makevars <- if (windows) "src/Makevars.win" else "src/Makevars"
lines <- readLines(paste0(makevars, ".in"))
for (name in names(values)) {
  lines[lines == sprintf("%s = @%s@", name, name)] <- paste(name, "=", values[[name]])
}
# Binary mode keeps the line endings that make expects on Windows.
writeBin(charToRaw(paste0(lines, "\n", collapse = "")), makevars)

# Checks that R and Rust are at least as new as DESCRIPTION asks, or says how to get them.

check_r <- function() {
  minimum <- sub(".*\\bR[[:space:]]*\\(>=[[:space:]]*([0-9.]+)\\).*", "\\1", read.dcf("DESCRIPTION", "Depends")[[1]])
  if (getRversion() < minimum) {
    stop("lagom needs R ", minimum, " or newer, but this is R ", format(getRversion()), ".", call. = FALSE)
  }
  message("Using R ", format(getRversion()))
}

minimum_rust <- function() {
  requirements <- read.dcf("DESCRIPTION", "SystemRequirements")[[1]]
  numeric_version(sub(".*rustc[[:space:](]*>=[[:space:]]*([0-9]+(\\.[0-9]+)+).*", "\\1", requirements))
}

# NULL when the program is absent or does not run, as with rustup before it has a toolchain.
tool_version <- function(path) {
  output <- tryCatch(
    system2(path, "--version", stdout = TRUE, stderr = FALSE),
    error = function(e) character(),
    warning = function(w) character()
  )
  version <- regmatches(output, regexpr("[0-9]+\\.[0-9]+\\.[0-9]+", output))
  if (length(version)) numeric_version(version[[1]])
}

# R started from a desktop often lacks rustup's folder on its PATH, or has an older system Rust there.
toolchain_candidates <- function() {
  windows <- .Platform$OS.type == "windows"
  tools <- c("cargo", "rustc")
  homes <- c(Sys.getenv("CARGO_HOME"), file.path(Sys.getenv(if (windows) "USERPROFILE" else "HOME"), ".cargo"))
  in_homes <- lapply(homes[nzchar(homes)], file.path, "bin", paste0(tools, if (windows) ".exe"))
  lapply(unique(c(list(unname(Sys.which(tools))), in_homes)), stats::setNames, tools)
}

# The paths of cargo and rustc.
find_rust <- function() {
  minimum <- minimum_rust()
  problem <- "cargo and rustc were not found, on the PATH or in ~/.cargo/bin"
  for (paths in toolchain_candidates()) {
    versions <- lapply(paths, tool_version)
    if (any(vapply(versions, is.null, logical(1)))) next
    found <- sprintf("cargo %s and rustc %s", format(versions$cargo), format(versions$rustc))
    if (versions$cargo >= minimum && versions$rustc >= minimum) {
      message("Using ", found)
      return(paths)
    }
    problem <- paste(dirname(paths[["rustc"]]), "has", found)
  }
  stop(
    "lagom needs Rust ", format(minimum), " or newer to build, but ", problem, ".\n",
    "  To install Rust, follow https://rustup.rs. On Linux and macOS that is one command:\n",
    "      curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh\n",
    "  If you have rustup already:\n",
    "      rustup update stable && rustup default stable\n",
    "  On Windows, also run:\n",
    "      rustup target add x86_64-pc-windows-gnu\n",
    "  Then install lagom again.",
    call. = FALSE
  )
}

#' @useDynLib lagom, .registration = TRUE
NULL

# The one call into Rust. Failures come back as values, and are raised here.
engine <- function(task, spec, threads = thread_count(NULL), verbose = FALSE, timeout = 0) {
  quiet <- if (verbose) 0 else if (interactive()) 3 else Inf
  spec$memory <- 1e9 * (options_in_force$memory.limit %||% machine_memory())
  attr(spec, "handler") <- answer_engine
  result <- .Call("wrap__engine_call", task, spec, threads, quiet, as.double(timeout), PACKAGE = "lagom")
  if (is.null(result[["kind"]])) return(result[["value"]])
  if (result$kind == "interrupted") resume_interrupt()
  abort(result$kind, toupper(substr(result$message, 1L, 1L)), substring(result$message, 2L))
}

# The engine has to swallow an interrupt to stop cleanly; this passes it on as R would have.
resume_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

# The engine's random streams are seeded from R's, so that set.seed() fixes every result.
draw_seed <- function() sample.int(.Machine$integer.max, 2L, replace = TRUE)

# R-INLA writes "outer:inner"; lagom has one pool, the size of their product.
thread_count <- function(threads) {
  threads <- threads %||% options_in_force$num.threads
  if (is.null(threads)) return(default_threads())
  parts <- if (length(threads) == 1L) as_number(strsplit(as.character(threads), "[:,]")[[1L]])
  if (!length(parts) || !all(is_whole(parts), parts[1L] >= 0)) {
    abort("argument", "`num.threads` must be a whole number, or text such as \"4:1\".")
  }
  if (parts[1L] == 0) return(default_threads())
  as.integer(min(parts[1L] * max(parts[2L], 1, na.rm = TRUE), 256))
}

default_threads <- function() {
  # R CMD check sets one or both of these, and CRAN allows it two threads.
  if (any(nzchar(Sys.getenv(c("_R_CHECK_LIMIT_CORES_", "_R_CHECK_PACKAGE_NAME_"))))) return(2L)
  if (is.null(machine$cores)) machine$cores <- as.integer(.Call("wrap__core_count", PACKAGE = "lagom"))
  min(machine$cores, 16L)
}

# In GB. Linux says how much there is, and how much a container may use.
machine_memory <- function() {
  if (is.null(machine$memory)) {
    read <- function(path) if (file.access(path, 4L) == 0L) as_number(gsub("[^0-9]", "", readLines(path, 1L)))
    bytes <- c(1024 * read("/proc/meminfo"), read("/sys/fs/cgroup/memory.max"))
    machine$memory <- if (any(is.finite(bytes))) min(bytes, na.rm = TRUE) / 1e9 else 16
  }
  machine$memory
}

machine <- new.env(parent = emptyenv())

# Saves a run of MCMC as it goes, and takes it up again. `identity` is what must not change in between.

checkpoint_settings <- function(control) {
  path <- control$checkpoint
  if (!is.null(path) && !(is_one_text(path) && dir.exists(dirname(path)) && !dir.exists(path))) {
    abort("argument", "`control.mcmc$checkpoint` must be the path of a file in a folder that exists.")
  }
  pause <- control$checkpoint.seconds %||% 60
  if (!is_one_number(pause) || pause <= 0) abort("argument", "`control.mcmc$checkpoint.seconds` must be positive.")
  list(checkpoint = path, pause = pause)
}

write_checkpoint <- function(path, identity, run) {
  partial <- paste0(path, ".partial")
  saved <- structure(list(format.version = format_version, identity = identity, run = run), class = "lagom_checkpoint")
  # Renaming is atomic, so a kill leaves either the old checkpoint or the new one.
  written <- tryCatch(
    is.null(saveRDS(saved, partial, compress = FALSE)) && file.rename(partial, path),
    warning = function(w) FALSE, error = function(e) FALSE
  )
  if (!written) warn("data", "The checkpoint \"", path, "\" could not be written, so the run goes on without it.")
}

read_checkpoint <- function(path, identity, settings) {
  if (is.null(path) || !isTRUE(file.size(path) > 0)) return(NULL)
  saved <- tryCatch(readRDS(path), error = function(e) NULL)
  refuse <- function(...) abort("argument", "The checkpoint \"", path, "\" ", ..., ". Remove it, or give another path.")
  if (!inherits(saved, "lagom_checkpoint")) refuse("is not a checkpoint of lagom's, or is damaged")
  if (saved$format.version > format_version) refuse("was written by a newer version of lagom")
  if (!isTRUE(all.equal(saved$identity, identity, tolerance = 0))) refuse("belongs to another model, data or settings")
  done <- max(chain_values(saved$run, "iteration"))
  if (done > settings$warmup + settings$iter) refuse("holds more than `iter` iterations")
  saved$run
}

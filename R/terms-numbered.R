# Terms whose nodes are numbered from 1 and counted by their options, not by the values of their index.

# Returns the options as the engine reads them, with the number of nodes as `n`.
numbered_options <- function(model, options, label) {
  if (is.null(options[["n"]])) {
    if (is.null(options[["values"]])) {
      abort("argument", "In ", label, ": \"", model, "\" needs `n`, the number of units times the effects of each.")
    }
    options$n <- length(options[["values"]])
  }
  options
}

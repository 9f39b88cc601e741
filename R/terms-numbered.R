# Terms whose nodes are numbered from 1 and counted by their options, not by the values of their index.

# Returns the options as the engine reads them, with the number of nodes as `n`.
numbered_options <- function(model, options, label) {
  need <- function(name, meaning) {
    options[[name]] %||% abort("argument", "In ", label, ": \"", model, "\" needs ", meaning, ".")
  }
  size <- NULL
  if (model == "rw2d") {
    for (name in c("nrow", "ncol")) check_count(need(name, "the lattice's `nrow` and `ncol`"), name, most = 1e7)
    size <- as.double(options[["nrow"]]) * options[["ncol"]]
  } else if (model == "z") {
    z <- need("Z", "`Z`, a matrix with a column for each effect")
    options$Z <- c(triplets(z, "Z", label), list(rows = nrow(z)))
    if (!is.null(options[["Cmatrix"]])) options$Cmatrix <- symmetric_spec(options[["Cmatrix"]], label)
    if ((options[["Cmatrix"]]$size %||% ncol(z)) != ncol(z)) {
      abort("argument", "In ", label, ": `Cmatrix` must have a row for each of the ", ncol(z), " columns of `Z`.")
    }
    size <- sum(dim(z))
  } else if (model == "rgeneric") {
    size <- defined_size(need("definition", "the result of inla.rgeneric.define() as its `model`"), label)
  } else if (is.null(options[["n"]])) {
    size <- length(need("values", "`n`, the number of units times the effects of each"))
  }
  if (!is.null(size) && !isTRUE(all.equal(options[["n"]] %||% size, size, tolerance = 0))) {
    abort("argument", "In ", label, ": the term has ", size, " nodes, which `n` contradicts. Remove `n`.")
  }
  options$n <- options[["n"]] %||% size
  options
}

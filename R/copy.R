# Terms that are multiples of others (`copy`), and covariates that are measured with error (`mec`, `meb`).

# The noise that ties a copy to its source has this precision, relative to the scale of the predictor.
tie_precision <- 1e7

is_copy <- function(term) term$model == "copy"

# As in R-INLA, copies come last, and those that share a coefficient last of all.
order_terms <- function(terms) {
  terms[order(vapply(terms, function(term) is_copy(term) + !is.null(term$options[["same.as"]]), 0))]
}

check_copyable <- function(term, source) {
  if (is.null(source$spec) || source$info$levels == "cells") {
    abort("unsupported", "In ", term$label, ": a linear or st() term cannot be copied. Use f() with `group`.")
  }
  if (source$info$levels == "knots") abort("unsupported", "In ", term$label, ": a walk on `knots` cannot be copied.")
  if (source$info$levels == "points") {
    abort("unsupported", "In ", term$label, ": a dense field cannot be copied. Use the model \"lmc\" or \"matern\".")
  }
}

# `built` holds the terms before this one.
copy_term <- function(term, built, context) {
  options <- term$options
  source <- earlier_term(term, "copy", built)
  check_copyable(term, source)
  if (!is.null(options[["same.as"]]) && !identical(earlier_term(term, "same.as", built)$spec$model, "copy")) {
    abort("argument", "In ", term$label, ": `same.as` must name another copy.")
  }
  check_inherited(term, source)
  original <- context$terms[[options[["copy"]]]]
  inherit <- function(x, name, old, fitted, id) {
    x <- check_rows(x, name, context$rows)
    index <- known_levels(x, old, fitted, id)
    lost <- which(is.na(index) & !is.na(x))
    if (length(lost)) {
      abort(
        "data", "In ", term$label, ": `", name, "` has values that `", original$name, "` lacks: ",
        enumerate(unique(x[lost])), " (", name_rows(lost), "). Correct them, or add them to that term's levels."
      )
    }
    index
  }
  spec <- source$spec[intersect(c("size", "groups", "copies"), names(source$spec))]
  info <- source$info[intersect(c("id", "groups", "copies"), names(source$info))]
  if (source$info$levels == "mesh") {
    sites <- term_sites(term, context, like = source$info$points)
    spec[c("index", "basis")] <- list(
      sites$index, basis_triplets(site_basis(source$info$mesh, sites, term$variables[1L]))
    )
    info[c("points", "mesh")] <- list(sites$points, source$info$mesh)
  } else {
    spec$index <- inherit(term$columns[[1L]], term$name, original$columns[[1L]], source$spec$index, source$info$id)
  }
  for (axis in c("group", "replicate")) {
    id <- info[[c(group = "groups", replicate = "copies")[[axis]]]]
    if (is.null(id) != is.null(options[[axis]])) {
      abort(
        "argument", "In ", term$label, ": give `", axis, "` to both the copy and `", original$name, "`, or to neither."
      )
    }
    if (is.null(options[[axis]])) next
    spec[[axis]] <- inherit(options[[axis]], axis, original$options[[axis]], source$spec[[axis]], id)
  }
  spec$weights <- term_weights(term, spec$index, context)
  options$precision <- options[["precision"]] %||% default_tie(spec, context)
  read_here <- c("copy", "same.as", "values", "n", "group", "ngroup", "replicate", "nrep", "cdf", "vb.correct", "debug")
  list(
    spec = c(spec, list(
      name = term$name, call = term$label, model = "copy", source = options[["copy"]], same.as = options[["same.as"]],
      options = options[!names(options) %in% read_here]
    )),
    info = c(info, term[c("variables", "expressions")], list(
      model = "copy", levels = source$info$levels, cdf = options[["cdf"]]
    ))
  )
}

earlier_term <- function(term, option, built) {
  name <- term$options[[option]]
  if (!is.character(name) || length(name) != 1L || !name %in% names(built)) {
    abort(
      "argument", "In ", term$label, ": `", option, "` must be the name of another term's index, as text",
      if (length(built)) c(": ", enumerate(names(built), quote = TRUE)), "."
    )
  }
  built[[name]]
}

# A copy may repeat its source's sizes, but not change them.
check_inherited <- function(term, source) {
  inherited <- list(
    n = source$spec$size, ngroup = source$spec[["groups"]] %||% 1, nrep = source$spec[["copies"]] %||% 1,
    values = source$info$id
  )
  for (name in intersect(names(inherited), names(Filter(length, term$options)))) {
    if (!setequal(as_labels(term$options[[name]]), as_labels(inherited[[name]]))) {
      abort("argument", "In ", term$label, ": `", name, "` differs from that of the term that is copied. Remove it.")
    }
  }
}

# A fixed precision would add visible noise under large weights or a response in small units, and lose digits under
# the opposite.
default_tie <- function(spec, context) tie_precision / effect_variance(spec, context)

# The variance that a term's nodes would have if they explained a Gaussian response, or else moved the predictor by 1.
effect_variance <- function(spec, context) {
  used <- !is.na(spec$index)
  size <- mean((spec$weights %||% rep(1, length(used)))[used]^2)
  variance <- function(family) {
    y <- stats::na.omit(if (context$projected) family$y else family$y[used])
    if (length(y)) if (fold_family(family$name) %in% c("gaussian", "normal", "cengaussian", "t")) stats::var(y) else 1
  }
  variances <- unlist(lapply(context$families, variance))
  variances <- variances[is.finite(variances) & variances > 0]
  (if (length(variances)) min(variances) else 1) / if (isTRUE(size > 0)) size else 1
}

# The distinct values of a covariate, in the order of `values` if that is given, since `scale` follows it.
measured_levels <- function(term, x, values, context) {
  if (!is.null(term$options[["group"]]) || !is.null(term$options[["replicate"]])) {
    abort("unsupported", "In ", term$label, ": \"", term$model, "\" takes no `group` or `replicate`. Remove it.")
  }
  x <- as_numbers(x, term$name)
  complete_covariate(x, term$name, context$na)
  id <- if (is.null(values)) sort(unique(x)) else as_numbers(values, "values")
  if (any(is.infinite(id))) abort("argument", "In ", term$label, ": `values` must be finite.")
  list(index = match_levels(x, id, term$name), id = id, locations = id)
}

# Extends a term together with its copies, since they must keep the same levels.

# One result of extend_term() for each of the fit's terms.
extend_terms <- function(fit, context) {
  specs <- fit$.model$spec$terms
  infos <- fit$.model$terms
  sizes <- lengths(fit$.model$layout$terms)
  root <- seq_along(specs)
  for (k in root) if (specs[[k]]$model == "copy") root[k] <- root[match(specs[[k]]$source, names(infos))]
  terms <- vector("list", length(specs))
  for (members in split(seq_along(specs), root)) {
    k <- members[1L]
    terms[members] <- if (length(members) == 1L) {
      list(extend_term(specs[[k]], infos[[k]], sizes[[k]], context))
    } else {
      extend_together(specs[members], infos[members], sizes[[k]], context)
    }
  }
  terms
}

# The source, which comes first, is extended to the rows of all the terms, one term's below another's.
extend_together <- function(specs, infos, size, context) {
  codes <- lapply(infos, function(info) {
    list(index = info$expressions$columns[[1L]], group = info$expressions$group, replicate = info$expressions$replicate)
  })
  axes <- names(Filter(Negate(is.null), codes[[1L]]))
  names <- stats::setNames(make.unique(vapply(codes[[1L]][axes], index_name, "")), axes)
  pooled <- replace(context, c("data", "fitted", "rows"), list(list(), list(), length(specs) * context$rows))
  on_mesh <- infos[[1L]]$levels == "mesh"
  if (on_mesh) pooled$data[[names[["index"]]]] <- do.call(rbind, Map(new_coordinates, specs, infos, list(context)))
  for (axis in setdiff(axes, if (on_mesh) "index")) {
    values <- lapply(codes, function(code) evaluate_both(code[[axis]], context))
    pooled$data[[names[[axis]]]] <- Reduce(join_values, lapply(values, `[[`, "new"))
    pooled$fitted[[names[[axis]]]] <- values[[1L]]$old
  }
  symbols <- lapply(names, as.name)
  info <- replace(infos[[1L]], "expressions", list(c(list(columns = unname(symbols[1L])), symbols[-1L])))
  # Each term's own missing coordinates have been judged already.
  if (on_mesh) pooled$na <- "zero"
  whole <- extend_term(specs[[1L]], info, size, pooled)
  lapply(seq_along(specs), function(k) {
    spec <- subset_term(whole$spec, (k - 1L) * context$rows + seq_len(context$rows))
    if (k > 1L) {
      shared <- intersect(c("size", "groups", "copies", "basis", axes), names(spec))
      spec <- replace(specs[[k]], shared, spec[shared])
    }
    spec$weights <- new_weights(infos[[k]], spec$index, context)
    list(spec = spec, places = whole$places)
  })
}

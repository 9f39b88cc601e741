# The f() terms of lagom_survival(). Each has its levels' `id` and each row's `index`; the innermost comes first.

read_frailties <- function(calls, data, context, graph, rows) {
  if (length(calls) > 2L) abort("unsupported", "There can be at most two frailties. For more terms, use lagom().")
  terms <- lapply(lapply(calls, evaluate_term, context), check_frailty_options)
  on_map <- length(terms) == 1L && terms[[1L]]$model %in% c("iid", "car")
  if (!is.null(graph) && (!on_map || !is.null(terms[[1L]]$options[["graph"]]))) {
    abort("argument", "`graph` needs one \"iid\" or \"car\" frailty without a graph of its own. Remove it.")
  }
  terms <- lapply(terms, function(term) {
    levels <- if (term$model %in% point_frailties) {
      frailty_sites(term, context$rows, rows)
    } else {
      frailty_groups(term, data, term$options[["graph"]] %||% graph, rows)
    }
    if (length(unique(levels$index)) < 2L) {
      abort("data", term$label, " has only one level, which cannot be told from the baseline. Remove it.")
    }
    c(term[c("name", "label", "model", "expressions")], levels, list(
      size = length(levels$id), prior = frailty_priors(term), has_prior = !is.null(term$options[["hyper"]])
    ))
  })
  if (length(terms) == 2L) nest_frailties(terms) else terms
}

check_frailty_options <- function(term) {
  if (term$model == "besag") term$model <- "car"
  if (!term$model %in% c("iid", "car", "gamma", point_frailties) || length(term$columns) > 1L) {
    abort(
      "unsupported", "In ", term$label, ": a frailty has no weights, and its `model` is \"iid\", \"car\", \"gamma\", ",
      "\"exponential\" or \"gaussian\". For other terms, use lagom()."
    )
  }
  own <- if (term$model %in% point_frailties) c("replicate", "longlat") else if (term$model != "gamma") "graph"
  unknown <- setdiff(names(term$options), c("hyper", own))
  if (length(unknown)) {
    abort("unsupported", "In ", term$label, ": `", unknown[1L], "` is not an option of this frailty. Remove it.")
  }
  term
}

complete_labels <- function(x, name, total, rows) {
  if (!is.atomic(x) || NCOL(x) != 1L) abort("data", "`", name, "` must be a vector, not ", class(x)[1L], ".")
  absent <- rows[is.na(check_rows(x, name, total)[rows])]
  if (length(absent)) abort("data", "`", name, "` is missing in ", name_rows(absent), ". Fill in or drop those rows.")
  if (is.factor(x)) droplevels(x[rows]) else x[rows]
}

frailty_groups <- function(term, data, map, rows) {
  x <- term$columns[[1L]]
  kept <- complete_labels(x, term$name, nrow(data), rows)
  if (term$model != "car" && is.null(map)) return(label_levels(kept, NULL, term$name))
  graph <- term_graph(map, data, x, term$name)
  levels <- match_areas(x, graph, term$name)
  map <- map %||% data[!duplicated(x), intersect(term$name, names(data))]
  list(
    index = levels$index[rows], id = levels$id, graph = graph, polygons = if (inherits(map, c("sf", "sfc"))) map
  )
}

# Sites are numbered cluster by cluster.
frailty_sites <- function(term, total, rows) {
  points <- read_points(term$columns[[1L]], term$name, term$options[["longlat"]])
  points$xy <- check_rows(points$xy, term$name, total)[rows, , drop = FALSE]
  given <- complete_labels(term$options[["replicate"]] %||% rep(1L, total), "replicate", total, rows)
  clusters <- label_levels(given, NULL, "replicate")
  key <- as.double(clusters$index) * length(rows) + distinct_sites(points)$site
  first <- match(sort(unique(key)), key)
  if (!anyDuplicated(clusters$index[first])) {
    abort("data", "In ", term$label, ": no cluster has two distinct points, so there is no range. Use f(cluster).")
  }
  points$xy <- points$xy[first, , drop = FALSE]
  list(
    index = match(key, key[first]), id = seq_along(first), points = points, cluster = clusters$index[first],
    clusters = clusters$id
  )
}

# The matrix of distances within each cluster, for these sites.
cluster_distances <- function(term, sites = term$id) {
  groups <- split(sites, term$cluster[sites])
  if (sum(as.double(lengths(groups))^2) > 2e7) {
    abort("limit", "In ", term$label, ": the clusters hold over 10 million pairs. Split them, or group nearby points.")
  }
  lapply(unname(groups), function(own) point_distances(site_points(term, own)))
}

site_points <- function(term, sites) replace(term$points, "xy", list(term$points$xy[sites, , drop = FALSE]))

frailty_correlation <- function(model, distances, range) exp(-(distances / range)^match(model, point_frailties))

# The outer term gains `parent`: the level of its own in which each inner level lies.
nest_frailties <- function(terms) {
  terms <- terms[order(-vapply(terms, function(term) length(unique(term$index)), 0L))]
  inner <- terms[[1L]]
  outer <- terms[[2L]]
  parent <- replace(rep(1L, inner$size), inner$index, outer$index)
  stray <- which(parent[inner$index] != outer$index)
  if (length(stray)) {
    abort(
      "data", "Two frailties must be nested, but `", inner$name, "` ", as_labels(inner$id[inner$index[stray[1L]]]),
      " is in more than one `", outer$name, "`. If its labels repeat, write f(interaction(", outer$name, ", ",
      inner$name, ")). For crossed terms, use lagom()."
    )
  }
  if (length(unique(inner$index)) == length(unique(outer$index))) {
    abort("data", "`", inner$name, "` and `", outer$name, "` make the same groups. Remove one.")
  }
  terms[[2L]]$parent <- parent
  terms
}

# `prec` and, at points, `range`: each a list of `prior` and `param`.
frailty_priors <- function(term) {
  at_points <- term$model %in% point_frailties
  hyper <- term$options[["hyper"]]
  known <- c("prec", if (at_points) "range")
  if (length(hyper) && (!is.list(hyper) || !all((names(hyper) %||% "") %in% known))) {
    abort("argument", "In ", term$label, ": `hyper` must be a list named by ", enumerate(known), ".")
  }
  priors <- list(prec = list(prior = "pc.prec", param = c(2, 0.05)))
  if (term$model %in% c("iid", "car")) priors$prec <- list(prior = "loggamma", param = c(0.1, 0.1))
  for (name in names(hyper)) priors[[name]] <- check_frailty_prior(hyper[[name]], name, term$label)
  priors
}

check_frailty_prior <- function(given, name, label) {
  param <- if (is.list(given) && setequal(names(given), c("prior", "param"))) given$param
  proper <- is.numeric(param) && isTRUE(all(
    length(param) == 2L, is.finite(param), param[2L] > 0,
    switch(paste(name, toString(given$prior)),
      `prec loggamma` = param[1L] > 0, `prec pc.prec` = param[1L] > 0 & param[2L] < 1, `range normal` = TRUE, FALSE
    )
  ))
  if (proper) return(given)
  abort(
    "argument", "In ", label, ": `hyper$", name, "` must be a proper prior, or the posterior would be improper. Give ",
    "only `prior` (", if (name == "prec") "\"loggamma\" or \"pc.prec\"" else "\"normal\"", ") and its two `param`."
  )
}

# A term as the samplers read it. The second term's items are the levels of the first.
frailty_spec <- function(term) {
  param <- term$prior$prec$param
  prior <- list(rate = param[2L], shape = param[1L])
  if (term$prior$prec$prior == "pc.prec") prior <- list(rate = -log(param[2L]) / param[1L])
  c(list(size = term$size, index = term[["parent"]] %||% term$index), prior)
}

frailty_specs <- function(terms) stats::setNames(lapply(terms, frailty_spec), c("inner", "outer")[seq_along(terms)])

# The directions in which a change of the parameters is cancelled by one of the term's frailties. `level` is the change
# that adds one to every predictor, and the coefficients lie at `effects`. Frailties keep their sum in each `piece`.
frailty_ridges <- function(x, term, level, effects, piece = seq_len(term$size)) {
  counts <- tabulate(term$index, term$size)
  tied <- tabulate(piece)[piece] > 1L
  ridges <- lapply(seq_len(ncol(x)), function(j) {
    centred <- x[, j] - mean(x[, j])
    means <- replace(numeric(term$size), counts > 0L, rowsum(centred, term$index) / counts[counts > 0L])
    if (sum(counts * means^2) < 0.3 * sum(centred^2)) return(NULL)
    shift <- if (any(tied)) mean(means[tied]) else 0
    own <- means - ifelse(tied, stats::ave(means, piece), shift)
    c(replace(-(mean(x[, j]) + shift) * level, effects[j], 1), -own) / stats::sd(centred)
  })
  ridges <- matrix(
    as.double(c(unlist(ridges), if (!any(tied)) c(level, rep(-1, term$size)))), length(level) + term$size
  )
  list(parameters = ridges[seq_along(level), ], frailties = ridges[-seq_along(level), ])
}

# Several likelihoods in one model. Each family has a response for every row, which is NA outside its own rows.

# One response for each family.
read_responses <- function(expression, context, family) {
  count <- length(family)
  if (count <= 1L) return(list(read_response(expression, context$data, context$env, family)))
  name <- index_name(expression)
  y <- evaluate_column(expression, context$data, context$env, "formula")
  if (is_compound_response(y) || !(is.list(y) || is.matrix(y))) y <- list(y)
  if (is.matrix(y)) y <- lapply(seq_len(ncol(y)), function(k) y[, k])
  if (length(y) != count) {
    abort(
      "argument", "`family` names ", count, " families, so the response `", name, "` must be a matrix with ", count,
      " columns or a list of ", count, " responses. It has ", length(y), "."
    )
  }
  labels <- sprintf("%s[[%d]]", name, seq_len(count))
  parts <- stats::setNames(as.list(y), labels)
  responses <- lapply(seq_len(count), function(k) read_response(as.name(labels[k]), parts, context$env, family[[k]]))
  if (length(unique(lengths(responses))) > 1L) {
    abort(
      "data", "The parts of `", name, "` have ", paste(lengths(responses), collapse = ", "),
      " rows. Give each every row, with NA in the rows of the others."
    )
  }
  twice <- which(Reduce(`+`, lapply(responses, Negate(is.na))) > 1L)
  if (length(twice)) {
    abort("data", "`", name, "` has more than one response in ", name_rows(twice), ". Give each a row of its own.")
  }
  responses
}

# With several families, each says which rows are its `own`: those with its response, and those that `link` gives it.
family_specs <- function(family, control, responses, rows, link) {
  count <- length(responses)
  if (count == 1L) return(list(family_spec(family, control, responses[[1L]], rows)))
  if (count > 255L) abort("limit", "`family` can name at most 255 families.")
  if (!length(control)) control <- vector("list", count)
  nested <- is.list(control) && all(vapply(control, function(x) is.null(x) || is.list(x), NA))
  if (!nested || length(control) != count || any(names(control) %in% c("hyper", "control.link"))) {
    abort("argument", "`control.family` must be a list of ", count, " lists, one for each family.")
  }
  link <- read_link(link, count, length(responses[[1L]]))
  predicted <- Reduce(`&`, lapply(responses, is.na))
  lapply(seq_len(count), function(k) {
    own <- !is.na(responses[[k]]) | (predicted & link %in% k)
    c(family_spec(family[[k]], control[[k]], responses[[k]], rows), list(own = own))
  })
}

read_link <- function(link, count, rows, argument = "control.predictor$link") {
  if (is.null(link)) return(rep(NA, rows))
  numbered <- (is.numeric(link) || all(is.na(link))) && all(link %in% c(seq_len(count), NA))
  if (!numbered || !length(link) %in% c(1L, rows)) {
    abort("argument", "`", argument, "` must be a family's number, or one such number or NA for each row.")
  }
  rep_len(link, rows)
}

# The rows whose fitted value stays on the link scale: those of no family, and for inla() those without a response
# or a `link`.
unlinked_rows <- function(spec, link, inla) {
  rows <- data_rows(spec)
  missing <- is.na(response_values(spec$families))[rows]
  unlinked <- if (inla || !is.null(link)) which(missing & is.na(read_link(link, length(spec$families), length(rows))))
  union(unlinked, which(is.na(row_families(spec$families))))
}

# The number of each row's family, or NA.
row_families <- function(families) {
  owner <- rep(NA_integer_, length(families[[1L]]$y))
  for (k in seq_along(families)) owner[families[[k]][["own"]] %||% TRUE] <- k
  owner
}

# Each row's response, whichever family it belongs to.
response_values <- function(families) {
  Reduce(function(y, more) replace(y, is.na(y), more[is.na(y)]), lapply(families, `[[`, "y"))
}

# The link of each of the fit's rows, or of each of new_rows().
row_links <- function(fit, rows = NULL) {
  links <- fit$.model$links
  owner <- row_families((rows$extended %||% fit$.model$spec)$families)
  if (is.null(rows)) return(replace(links[owner], is.na(owner), "identity"))
  if (length(unique(links)) == 1L) return(rep(links[1L], length(owner)))
  if (anyNA(owner)) refuse_unassigned()
  links[owner]
}

refuse_unassigned <- function() {
  abort("argument", "The fit has several families, and new rows belong to none. Use predict() with `family`.")
}

# Gives each new row to the family that `family` numbers.
assign_families <- function(families, family, rows) {
  owner <- read_link(family, length(families), rows, "family")
  for (k in seq_along(families)) families[[k]]$own <- if (length(families) > 1L) owner %in% k
  families
}

# A column such as `E` is shared by all families, so one that has no use for it may have had NA in its rows.
takes_column <- function(family, name) !anyNA(family$options[[name]][!is.na(family$y)])

# Each row's expected count or number of trials, or else 1.
row_sizes <- function(families) {
  if (length(families) == 1L) return(families[[1L]]$options[["E"]] %||% families[[1L]]$options[["Ntrials"]] %||% 1)
  sizes <- rep(1, length(families[[1L]]$y))
  for (family in families) {
    name <- if (grepl("^(zeroinflated)?(beta)?binomial", fold_family(family$name))) "Ntrials" else "E"
    given <- family$options[[name]]
    if (!is.null(given) && takes_column(family, name)) sizes[family$own] <- given[family$own]
  }
  sizes
}

# For what would otherwise mix responses of different kinds.
check_one_family <- function(fit, what) {
  if (length(fit$.model$families) > 1L) {
    abort("unsupported", what, " needs a fit with one family. Work from the draws of predict() for each family's rows.")
  }
}

describe_families <- function(fit) {
  each <- paste0(fit$.model$families, " (", fit$.model$links, " link)")
  paste0(if (length(each) > 1L) "Families: " else "Family: ", paste(each, collapse = ", "))
}

# Lists of marginals. The engine describes each by a mixture, and long lists become densities only on access.

most_marginals_at_once <- 5000L

mixture_part <- function(mixture, weights, at) {
  list(
    mean = mixture$mean[at, , drop = FALSE], sd = mixture$sd[at, , drop = FALSE], skewness = mixture$skewness[at],
    weights = weights, link = mixture[["link"]][at]
  )
}

marginal_list <- function(part, names, at_once = TRUE) {
  if (!length(names)) return(NULL)
  if (at_once && length(names) <= most_marginals_at_once) return(stats::setNames(engine("marginals", part), names))
  structure(as.list(seq_along(names)), names = names, mixture = part, class = "lagom_marginals")
}

build_marginals <- function(x, positions) {
  part <- attr(x, "mixture")
  found <- lengths(positions) > 0L
  if (any(found)) positions[found] <- engine("marginals", mixture_part(part, part$weights, unlist(positions)))
  positions
}

#' @method [[ lagom_marginals
#' @export
`[[.lagom_marginals` <- function(x, i, ...) build_marginals(x, list(.subset2(x, i)))[[1L]]

#' @method $ lagom_marginals
#' @export
`$.lagom_marginals` <- function(x, name) x[[name]]

#' @method [ lagom_marginals
#' @export
`[.lagom_marginals` <- function(x, i, ...) if (missing(i)) as.list(x) else build_marginals(x, .subset(x, i))

#' @method as.list lagom_marginals
#' @export
as.list.lagom_marginals <- function(x, ...) x[seq_along(x)]

#' @method c lagom_marginals
#' @export
c.lagom_marginals <- function(...) do.call(c, lapply(list(...), as.list))

#' @method print lagom_marginals
#' @export
print.lagom_marginals <- function(x, ...) {
  cat("A list of", length(x), "marginals, built on access:", enumerate(names(x), 2L), "\n")
  invisible(x)
}

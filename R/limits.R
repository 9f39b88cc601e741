#' Limits
#'
#' Input beyond a limit is refused at once, before anything large is allocated. The limits lie well above real use: a
#' national map of 8,000 areas over 25 years has 200,000 nodes.
#'
#' | What | Limit |
#' |---|---|
#' | Areas in a graph | 2 million |
#' | Neighbour entries in a graph | 50 million |
#' | A graph file, after any decompression | 256 MB |
#' | Length of an `expression:` prior | 20,000 characters |
#' | Nesting of brackets, signs, powers and conditionals in it | 64 levels |
#' | `n`, `ngroup` and `nrep` of a term | 10 million each |
#' | Nodes of one term, with its groups and replicates | 50 million |
#' | Values in one set of joint draws | 1,000 million (8 GB) |
#' | Predicted memory of a fit | The option `memory.limit` |
#'
#' A fit's memory is predicted from the pattern of its sparse factor, before that factor is computed. The limit is by
#' default the machine's memory, or 16 GB where that is unknown. Set another, in GB, with
#' `inla.setOption(memory.limit = )`.
#'
#' Dense terms and the models with a function of their own state their limits on their own pages.
#'
#' A refusal is an error of class `lagom_error_limit`, except that an expression that is too long or too deep is a
#' `lagom_error_argument`, like any other fault in its text.
#'
#' @examples
#' tryCatch(lagom_graph("3000000\n1 0"), lagom_error_limit = conditionMessage)
#' @seealso [lagom_conditions], [inla.setOption()]
#' @name lagom_limits
NULL

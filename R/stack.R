# Builds the data and the matrix `A` of a model from blocks.

#' Stack data, effects and design matrices
#'
#' A stack holds the `data` and `control.predictor$A` of a model in which each response sees a weighted sum of effects;
#' see [projection]. `inla.stack.sum()` makes one whose predictor is `A[[1]] %*% effects[[1]] + A[[2]] %*% effects[[2]]`
#' and so on. `inla.stack.join()` puts the rows of several one below another, such as rows to fit and rows to predict.
#' `inla.stack()` does either, according to its arguments.
#'
#' A variable is `NA` in the blocks that lack it. [inla()] counts that as 0; [lagom()] needs `na.covariates = "zero"`.
#' For survival times, stack the columns and put [inla.surv()] in the formula.
#'
#' @param ... For `inla.stack()`, the arguments of either function below it. For `inla.stack.join()`, stacks. For
#'   `inla.stack.data()`, further named objects to put in the list.
#' @param data A named list or data frame with the response and whatever else has a value for each response, such as
#'   `E`. Single values are recycled. The response may be a matrix with a column for each family.
#' @param A A list of matrices, dense or sparse, each with a row for each response. A number stands for that multiple of
#'   the identity.
#' @param effects A list with one element for each of `A`: a named list or data frame of covariates and indices, with a
#'   row for each of that matrix's columns. A named vector stands for a list of one.
#' @param tag Text: the name by which `inla.stack.index()` finds these rows.
#' @param compress `TRUE` to merge identical rows of the effects.
#' @param remove.unused `TRUE` to drop the rows of the effects that no response sees.
#' @param multi.family `FALSE`, or the name of the response, as text, to give each stack's response its own columns.
#' @param stack A stack.
#' @return `inla.stack()`, `inla.stack.sum()` and `inla.stack.join()` return a stack. `inla.stack.LHS()` returns its
#'   data as a list, `inla.stack.RHS()` its effects, `inla.stack.data()` both, and `inla.stack.A()` its sparse matrix.
#'   `inla.stack.index()` returns the rows of `summary.linear.predictor` that hold the `data` and the `effects` of
#'   `tag`, or of all tags if that is `NULL`.
#' @examples
#' basis <- function(x) pmax(1 - abs(outer(x, seq(0, 30, 5), "-")) / 5, 0)
#' block <- function(y, x, tag) {
#'   inla.stack(
#'     list(y = y), A = list(basis(x), 1), effects = list(knot = 1:7, level = rep(1, length(x))),
#'     tag = tag
#'   )
#' }
#' stack <- inla.stack(block(cars$dist, cars$speed, "fit"), block(NA, c(12, 28), "new"))
#' prior <- list(prec = list(prior = "pc.prec", param = c(50, 0.01)))
#' fit <- inla(y ~ -1 + level + f(knot, model = "rw1", hyper = prior),
#'   data = inla.stack.data(stack), control.predictor = list(A = inla.stack.A(stack))
#' )
#' fit$summary.linear.predictor[inla.stack.index(stack, "new")$data, ]
#' @export
inla.stack <- function(..., compress = TRUE, remove.unused = TRUE, multi.family = FALSE) {
  if (any(vapply(list(...), inherits, NA, "inla.data.stack"))) {
    return(inla.stack.join(..., compress = compress, remove.unused = remove.unused, multi.family = multi.family))
  }
  unknown <- setdiff(...names(), c("", "data", "A", "effects", "tag"))
  if (length(unknown)) abort("unsupported", "inla.stack() has no option `", unknown[1L], "`. Remove it.")
  if (!isFALSE(multi.family)) abort("argument", "`multi.family` is for joining stacks. Remove it.")
  inla.stack.sum(..., compress = compress, remove.unused = remove.unused)
}

#' @rdname inla.stack
#' @export
inla.stack.sum <- function(data, A, effects, tag = "", compress = TRUE, remove.unused = TRUE) {
  if (missing(data) || missing(A) || missing(effects)) abort("argument", "A stack needs `data`, `A` and `effects`.")
  if (!is.character(tag) || length(tag) != 1L || is.na(tag)) abort("argument", "`tag` must be one string.")
  blocks <- if (is.list(A)) Map(list, A, stack_effects(effects, length(A))) else list(list(A, effects))
  blocks <- Map(stack_block, blocks, seq_along(blocks), tag)
  heights <- vapply(blocks, function(block) nrow(block$A), 0L)
  if (any(heights != heights[1L])) {
    abort("argument", "The blocks of `A` have ", paste(heights, collapse = ", "), " rows. Each needs one per response.")
  }
  new_stack(
    do.call(cbind, unname(lapply(blocks, `[[`, "A"))), stack_table(data, heights[1L], "data", tag),
    bind_tables(lapply(blocks, `[[`, "effects")), compress, remove.unused
  )
}

#' @rdname inla.stack
#' @export
inla.stack.join <- function(..., compress = TRUE, remove.unused = TRUE, multi.family = FALSE) {
  stacks <- unname(list(...))
  if (!length(stacks)) abort("argument", "There are no stacks to join.")
  for (stack in stacks) check_stack(stack, "...")
  data <- lapply(stacks, `[[`, "data")
  if (!isFALSE(multi.family)) data <- spread_response(data, multi.family)
  new_stack(
    Matrix::bdiag(lapply(stacks, `[[`, "A")), bind_tables(data), bind_tables(lapply(stacks, `[[`, "effects")),
    compress, remove.unused
  )
}

#' @rdname inla.stack
#' @export
inla.stack.data <- function(stack, ...) c(inla.stack.LHS(stack), inla.stack.RHS(stack), list(...))

#' @rdname inla.stack
#' @export
inla.stack.A <- function(stack) check_stack(stack)$A # nolint: object_name_linter.

#' @rdname inla.stack
#' @export
inla.stack.LHS <- function(stack) check_stack(stack)$data$data # nolint: object_name_linter.

#' @rdname inla.stack
#' @export
inla.stack.RHS <- function(stack) check_stack(stack)$effects$data # nolint: object_name_linter.

#' @rdname inla.stack
#' @export
inla.stack.index <- function(stack, tag = NULL) {
  tags <- unique(names(check_stack(stack)$data$index))
  if (!is.null(tag) && !(is.character(tag) && all(tag %in% tags))) {
    abort("argument", "`tag` must be among the stack's tags: ", enumerate(tags, 10L, quote = TRUE), ".")
  }
  rows <- function(index) {
    if (!is.null(tag)) index <- lapply(tag, function(one) index[names(index) == one])
    unlist(index, use.names = FALSE)
  }
  list(data = rows(stack$data$index), effects = stack$data$nrow + rows(stack$effects$index))
}

#' @method print inla.data.stack
#' @export
print.inla.data.stack <- function(x, ...) {
  side <- function(table) paste0(table$nrow, " rows of ", paste(names(table$data), collapse = ", "))
  tags <- setdiff(names(x$data$index), "")
  cat("A data stack", paste("Data:", side(x$data)), paste("Effects:", side(x$effects)), sep = "\n")
  if (length(tags)) cat("Tags: ", paste(tags, collapse = ", "), "\n", sep = "")
  invisible(x)
}

check_stack <- function(stack, argument = "stack") {
  if (!inherits(stack, "inla.data.stack")) abort("argument", "`", argument, "` must be made by inla.stack().")
  stack
}

new_stack <- function(a, data, effects, compress, remove_unused) {
  check_flag(compress, "compress")
  check_flag(remove_unused, "remove.unused")
  both <- intersect(names(data$data), names(effects$data))
  if (length(both)) abort("argument", "`", both[1L], "` is among both the `data` and the `effects`. Rename one.")
  entries <- triplets(a, "A", "the stack")
  # Each row of the effects is replaced by the first that equals it, or by nothing.
  twin <- if (compress) first_equal_rows(effects$data) else seq_len(effects$nrow)
  kept <- if (remove_unused) sort(unique(twin[entries$j[entries$x != 0]])) else unique(twin)
  place <- match(twin, kept)
  used <- entries$x != 0
  size <- c(nrow(a), length(kept))
  a <- Matrix::sparseMatrix(entries$i[used], place[entries$j[used]], x = entries$x[used], dims = size)
  effects <- list(
    data = lapply(effects$data, take_rows, kept), nrow = length(kept),
    index = lapply(effects$index, function(rows) place[rows])
  )
  structure(list(A = a, data = data, effects = effects), class = "inla.data.stack")
}

# A vector among the effects is a block of one variable.
stack_effects <- function(effects, count) {
  if (!is.list(effects) || length(effects) != count || !count) {
    abort("argument", "`effects` must be a list with one element for each of the ", count, " in `A`.")
  }
  lapply(seq_len(count), function(k) if (is.list(effects[[k]])) effects[[k]] else as.list(effects)[k])
}

stack_block <- function(block, k, tag) {
  a <- block[[1L]]
  if (is.numeric(a) && is.null(dim(a))) a <- as.matrix(a)
  entries <- triplets(a, sprintf("A[[%d]]", k), "the stack")
  scalar <- all(dim(a) == 1L)
  effects <- stack_table(block[[2L]], if (!scalar) ncol(a), sprintf("effects[[%d]]", k), tag)
  size <- if (scalar) rep(effects$nrow, 2L) else dim(a)
  if (scalar) entries <- list(i = seq_len(size[1L]), j = seq_len(size[1L]), x = rep(sum(entries$x), size[1L]))
  list(A = Matrix::sparseMatrix(entries$i, entries$j, x = entries$x, dims = size), effects = effects)
}

# Gives each stack's response the next columns of one matrix.
spread_response <- function(tables, name) {
  holds <- function(table) name %in% names(table$data)
  if (!is.character(name) || length(name) != 1L || !all(vapply(tables, holds, NA))) {
    abort("argument", "`multi.family` must be FALSE, or the name of the response in every stack's `data`.")
  }
  owner <- rep(seq_along(tables), vapply(tables, function(table) NCOL(table$data[[name]]), 0L))
  for (k in seq_along(tables)) {
    y <- matrix(NA_real_, tables[[k]]$nrow, length(owner))
    y[, owner == k] <- as_numbers(tables[[k]]$data[[name]], name)
    tables[[k]]$data[[name]] <- y
  }
  tables
}

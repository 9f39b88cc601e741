# A joint model's parameters, read from its stacked fit.

# The positions of the fixed effects among the nodes: those of each outcome, of the event, and the baseline.
joint_nodes <- function(joint) {
  layout <- joint$fit$.model$layout
  fixed <- lapply(seq_along(joint$.joint$request$outcomes), function(m) layout$terms[[paste0("fixed.", m)]])
  list(fixed = fixed, risk = unname(layout$fixed), baseline = layout$terms$baseline)
}

# The positions among the free hyperparameters; NA for one that is held.
joint_hypers <- function(joint) {
  labels <- rownames(joint$fit$summary.hyperpar)
  outcomes <- seq_along(joint$.joint$request$outcomes)
  list(
    association = match(sprintf("Beta for shared.%d", outcomes), labels),
    error = grep("Gaussian observations", labels, fixed = TRUE)[outcomes],
    baseline = match("Precision for baseline", labels),
    blocks = lapply(seq_along(joint$.joint$blocks), function(b) which(endsWith(labels, paste0(" for effects.", b))))
  )
}

# The precision matrix of `p` effects from their internal hyperparameters.
block_precision <- function(theta, p) {
  if (p == 1L) return(matrix(exp(theta)))
  factor <- diag(exp(theta[seq_len(p)]))
  factor[lower.tri(factor)] <- theta[-seq_len(p)]
  tcrossprod(factor)
}

# What a forecast needs. `node` gives the values of nodes by position, and `theta` is on the internal scale.
joint_parameters <- function(joint, node, theta) {
  at <- joint_hypers(joint)
  nodes <- joint_nodes(joint)
  model <- joint$.joint
  size <- sum(vapply(model$blocks, nrow, 0L))
  precision <- matrix(0, size, size)
  for (b in seq_along(model$blocks)) {
    own <- model$blocks[[b]]$number
    precision[own, own] <- block_precision(theta[at$blocks[[b]]], length(own))
  }
  list(
    fixed = lapply(nodes$fixed, node), risk = node(nodes$risk), baseline = node(nodes$baseline), precision = precision,
    error = exp(ifelse(is.na(at$error), model$error, theta[at$error])),
    association = ifelse(is.na(at$association), model$association, theta[at$association]),
    whole = model$request$association == "predictor"
  )
}

mean_parameters <- function(joint) {
  fit <- joint$fit
  means <- c(unlist(lapply(fit$summary.random, `[[`, "mean"), use.names = FALSE), fit$summary.fixed$mean)
  joint_parameters(joint, function(at) means[at], fit$internal.summary.hyperpar$mean)
}

drawn_parameters <- function(joint, count) {
  wanted <- unlist(joint_nodes(joint))
  draws <- joint_draws(joint$fit, count, length(joint$fit$.model$spec$offset) + wanted)
  lapply(seq_len(count), function(k) {
    joint_parameters(joint, function(at) draws$latent[match(at, wanted), k], draws$theta[, k])
  })
}

joint_summaries <- function(joint, design, visits) {
  fit <- joint$fit
  if (fit$nhyper && is.null(fit$summary.hyperpar)) abort("argument", "lagom_joint() needs `control.compute$hyperpar`.")
  request <- joint$.joint$request
  outcomes <- names(request$outcomes)
  columns <- summary_columns(fit$.args$quantiles)
  part <- function(table, rows = TRUE, names = NULL) if (NROW(table)) `rownames<-`(table[rows, columns], names)
  terms <- intersect(paste0("fixed.", seq_along(outcomes)), names(fit$summary.random))
  fixed <- effect_labels(c(outcomes, names(request$event)), c(design$fixed, list(design$risk)))
  tables <- lapply(c(fit$summary.random[terms], list(fit$summary.fixed)), part)
  at <- unlist(joint_hypers(joint)[c("association", "error", "baseline")])
  hypers <- c(sprintf("Association with %s", outcomes), sprintf("Precision for %s", c(outcomes, "the baseline")))
  hypers <- hypers[!is.na(at)]
  at <- at[!is.na(at)]
  effects <- effect_draws(joint)
  marginals <- c(
    unlist(lapply(terms, function(term) as.list(fit$marginals.random[[term]])), recursive = FALSE), fit$marginals.fixed
  )
  smoothed <- function(draws) do.call(cbind, stats::density(draws, n = 75L, cut = 0)[c("x", "y")])
  baseline <- joint$.joint$baseline
  keys <- function(rows) visits$data[rows, c(request$id, request$time)]
  back <- order(visits$row)
  subjects <- lapply(seq_along(joint$.joint$blocks), function(b) {
    effect <- rep(joint$.joint$blocks[[b]]$label, each = length(visits$id))
    data.frame(id = visits$id, effect, part(fit$summary.random[[paste0("effects.", b)]]), check.names = FALSE)
  })
  list(
    summary.fixed = part(do.call(rbind, tables), TRUE, fixed),
    summary.hyperpar = part(fit$summary.hyperpar, at, hypers),
    summary.effects = if (length(effects)) part(summarise_draws(effects, fit$.args$quantiles), TRUE, rownames(effects)),
    marginals = c(
      if (length(marginals)) stats::setNames(marginals, fixed), stats::setNames(fit$marginals.hyperpar[at], hypers),
      if (length(effects)) apply(effects, 1L, smoothed, simplify = FALSE)
    ),
    summary.baseline = cbind(period = seq_along(baseline), part(fit$summary.fitted.values, baseline)),
    summary.subjects = do.call(rbind, subjects),
    summary.trajectories = lapply(stats::setNames(seq_along(outcomes), outcomes), function(m) {
      `rownames<-`(cbind(keys(back), part(fit$summary.linear.predictor, (m - 1L) * length(back) + back)), NULL)
    })
  )
}

effect_labels <- function(responses, designs) {
  paste0(rep(responses, vapply(designs, ncol, 0L)), ": ", unlist(lapply(designs, colnames)), recycle0 = TRUE)
}

# Draws of the effects' marginal precisions and correlations, a row for each.
effect_draws <- function(joint) {
  blocks <- joint$.joint$blocks
  if (!length(blocks)) return(NULL)
  count <- if (is_sampled(joint$fit)) summary_draws(joint$fit) else 4000L
  theta <- with_own_seed(1L, inla.hyperpar.sample(count, joint$fit, intern = TRUE))
  do.call(rbind, Map(function(block, at) {
    below <- lower.tri(diag(nrow(block)))
    values <- apply(theta[, at, drop = FALSE], 1L, function(theta) {
      covariance <- chol2inv(chol(block_precision(theta, nrow(block))))
      variances <- diag(covariance)
      c(1 / variances, (covariance / sqrt(tcrossprod(variances)))[below])
    })
    pairs <- sprintf("Correlation of %s and %s", block$label[col(below)[below]], block$label[row(below)[below]])
    matrix(values, ncol = count, dimnames = list(c(paste("Precision for", block$label), pairs), NULL))
  }, blocks, joint_hypers(joint)$blocks))
}

#' @method summary lagom_joint
#' @export
summary.lagom_joint <- function(object, ...) {
  check_no_dots("summary()", ...)
  object
}

#' @method print lagom_joint
#' @export
print.lagom_joint <- function(x, digits = 4L, ...) {
  request <- x$.joint$request
  data <- x$.joint$data
  cat(
    "A joint model of ", paste(c(names(request$outcomes), names(request$event)), collapse = ", "), ": ",
    length(unique(data[[request$id]])), " subjects, ", nrow(data), " rows\n", sep = ""
  )
  titles <- c(
    summary.fixed = "Fixed effects", summary.hyperpar = "Hyperparameters", summary.effects = "Subject-level effects"
  )
  for (field in names(titles)[vapply(x[names(titles)], NROW, 0L) > 0L]) {
    cat("\n", titles[[field]], ":\n", sep = "")
    print(formatC(as.matrix(x[[field]]), digits = digits, format = "g"), quote = FALSE, right = TRUE)
  }
  if (!x$fit$ok) cat("\n", not_converged, "\n", sep = "")
  invisible(x)
}

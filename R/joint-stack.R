# Stacks a joint model as one latent Gaussian model.
#
# The formula has one row for each latent node, and `control.predictor$A` holds the design. The responses are each
# outcome's rows, then the event's, and last the baseline in each period, which has no data. The event sees copies of
# an outcome's effects, which share its association as their coefficient.

stack_joint <- function(request, design, visits) {
  priors <- joint_priors(request$priors, design)
  count <- length(design$y)
  n <- length(visits$row)
  periods <- max(visits$time) + 1
  if (periods < 3) abort("data", "`", request$time, "` spans ", periods, " periods, but the baseline needs at least 3.")
  blocks <- effect_blocks(request, design)
  starts <- Map(outcome_start, design$y, design$fixed, design$random, names(design$y), list(visits$subject))
  at_event <- count * n + seq_len(n)
  at_baseline <- (count + 1) * n + seq_len(periods)

  parts <- list(joint_part(
    "baseline", periods, list(i = c(at_event, at_baseline), j = c(visits$time + 1, seq_len(periods)), x = 1),
    model = "rw2", scale.model = FALSE, constr = "(Intercept)" %in% colnames(design$risk),
    hyper = list(prec = priors$baseline)
  ))
  variances <- unlist(lapply(starts, `[[`, "variances"))
  for (b in seq_along(blocks)) {
    parts <- c(parts, effect_parts(b, blocks[[b]], design, visits, priors, variances, at_event))
  }
  for (m in which(vapply(design$fixed, ncol, 0L) > 0L)) {
    x <- design$fixed[[m]]
    name <- paste0("fixed.", m)
    held <- list(prec = list(initial = log(priors$fixed), fixed = TRUE))
    entries <- dense_entries(x, (m - 1) * n + seq_len(n))
    parts <- c(parts, list(joint_part(name, ncol(x), entries, model = "iid", hyper = held)))
    if (request$association == "random") next
    parts <- c(parts, list(joint_part(
      paste0("shared.", name), ncol(x), dense_entries(x, at_event), copy = name, same.as = paste0("shared.", m),
      precision = tie_for(x)
    )))
  }

  intercept <- matrix(colnames(design$risk) == "(Intercept)", periods, ncol(design$risk), byrow = TRUE)
  risk <- dense_entries(rbind(design$risk, intercept), c(at_event, at_baseline))
  height <- max(at_baseline)
  arguments <- assemble_parts(parts, risk, ncol(design$risk), height)
  place <- function(y, m) replace(rep(NA_real_, height), (m - 1) * n + seq_len(n), y)
  arguments$data$response <- unname(Map(place, c(design$y, list(design$event)), seq_len(count + 1L)))
  arguments$control.predictor$link <- pmin((seq_len(height) - 1) %/% n + 1, count + 1)
  errors <- lapply(unname(starts), function(start) {
    list(hyper = list(prec = utils::modifyList(list(initial = -log(start$error)), priors$error)))
  })
  arguments$family <- c(rep("gaussian", count), "binomial")
  arguments$control.family <- c(errors, list(list()))
  arguments$control.fixed <- list(prec = priors$fixed)
  fixed_at <- function(prior) if (isTRUE(as.logical(prior$fixed))) prior$initial
  layout <- list(
    blocks = blocks, baseline = at_baseline, association = fixed_at(priors$association),
    error = vapply(errors, function(error) fixed_at(error$hyper$prec) %||% NA_real_, 0)
  )
  list(arguments = arguments, layout = layout)
}

joint_priors <- function(priors, design) {
  defaults <- list(
    association = list(prior = "normal", param = c(0, 0.01), initial = 0, fixed = FALSE),
    error = list(prior = "loggamma", param = c(1, 5e-5)),
    baseline = list(prior = "pc.prec", param = c(1, 0.01), initial = 6)
  )
  for (name in names(defaults)) {
    given <- priors[[name]] %||% list()
    keys <- names(given) %||% character(length(given))
    if (!is.list(given) || !all(keys %in% c("prior", "param", "initial", "fixed"))) {
      abort("argument", "`priors$", name, "` must be a list with any of prior, param, initial and fixed.")
    }
    if (!is.null(given[["prior"]])) defaults[[name]]$param <- NULL
    priors[[name]] <- utils::modifyList(defaults[[name]], given)
  }
  effects <- sum(vapply(design$random, ncol, 0L))
  positive <- function(name, default, lengths, rule) {
    value <- priors[[name]] %||% default
    if (!is.numeric(value) || !length(value) %in% lengths || !all(is.finite(value) & value > 0)) {
      abort("argument", "`priors$", name, "` must be ", rule, ".")
    }
    value
  }
  positive("df", 1, 1L, "one positive number")
  priors$fixed <- positive("fixed", 0.01, 1L, "one positive number")
  priors$scale <- rep_len(positive("scale", 1, c(1L, effects), c("positive: one number, or ", effects)), effects)
  priors
}

# The groups of subject-level effects that may be correlated. Each lists its effects' `outcome`, `column` and `number`.
effect_blocks <- function(request, design) {
  widths <- vapply(design$random, ncol, 0L)
  if (any(widths == 0L)) abort("argument", "`random` must give every outcome at least one effect.")
  effects <- data.frame(
    outcome = rep(seq_along(widths), widths), column = sequence(widths), number = seq_len(sum(widths))
  )
  effects$label <- effect_labels(names(design$y), design$random)
  unname(split(effects, if (request$correlated) rep(1L, nrow(effects)) else effects$outcome))
}

# Rough variances of an outcome's error and of its effects, for the search to start from.
outcome_start <- function(y, fixed, random, name, subject) {
  seen <- which(!is.na(y))
  if (length(unique(y[seen])) < 2L) abort("data", "`", name, "` must have at least two different values.")
  left <- stats::lm.fit(fixed[seen, , drop = FALSE], y[seen])$residuals
  total <- max(mean(left^2), 1e-8 * stats::var(y[seen]))
  steps <- diff(left, differences = 2L)[diff(subject[seen], lag = 2L) == 0L]
  sizes <- colMeans(random[seen, , drop = FALSE]^2)
  list(
    error = max(if (length(steps)) mean(steps^2) / 6 else total / 2, 1e-6 * total),
    variances = total / ncol(random) / replace(sizes, sizes == 0, 1)
  )
}

# A block's own term, and its copy for each of its outcomes.
effect_parts <- function(b, block, design, visits, priors, variances, at_event) {
  p <- nrow(block)
  n <- length(visits$row)
  subjects <- length(visits$id)
  loadings <- function(effects, rows) {
    columns <- lapply(effects, function(k) design$random[[block$outcome[k]]][, block$column[k]])
    list(i = unlist(rows), j = c(outer(visits$subject, (effects - 1) * subjects, `+`)), x = unlist(columns))
  }
  df <- priors$df %||% (p * (p + 1) / 2 + 1)
  scale <- priors$scale[block$number]
  start <- -log(variances[block$number] + scale / (df + subjects))
  others <- numeric(p * (p - 1) / 2)
  options <- if (p == 1L) {
    list(model = "iid", param = c(df, scale) / 2, initial = start)
  } else {
    list(
      model = "iidkd", order = p, hyper = list(theta1 = list(param = c(df, scale, others))),
      initial = c(start / 2, others)
    )
  }
  name <- paste0("effects.", b)
  own <- loadings(seq_len(p), lapply(block$outcome, function(m) (m - 1) * n + seq_len(n)))
  copies <- lapply(unique(block$outcome), function(m) {
    effects <- which(block$outcome == m)
    joint_part(
      paste0("shared.", m), p * subjects, loadings(effects, rep(at_event, length(effects))), copy = name,
      hyper = list(beta = priors$association), precision = tie_for(design$random[[m]])
    )
  })
  c(list(do.call(joint_part, c(list(name, p * subjects, own), options))), copies)
}

# The precision of a copy whose noise adds a standard deviation of about 0.003 to the log odds.
tie_for <- function(x) 1e5 * max(mean(rowSums(x^2)), 1e-12)

# A term of `size` nodes, with its `entries` in the design and the options of f().
joint_part <- function(name, size, entries, ...) {
  list(name = name, size = size, entries = entries, call = as.call(list(quote(f), as.name(name), n = size, ...)))
}

dense_entries <- function(x, rows) list(i = rows[row(x)], j = c(col(x)), x = as.double(x))

# The formula, data and matrix of lagom(). `risk` holds the entries of the event's `width` fixed effects.
assemble_parts <- function(parts, risk, width, height) {
  sizes <- vapply(parts, function(part) as.double(part$size), 0)
  before <- width + cumsum(sizes) - sizes
  total <- width + sum(sizes)
  entries <- c(list(risk), Map(function(part, before) {
    list(i = part$entries$i, j = part$entries$j + before, x = rep_len(part$entries$x, length(part$entries$i)))
  }, parts, before))
  field <- function(name) unlist(lapply(entries, `[[`, name))
  data <- Map(function(size, before) replace(rep(NA, total), before + seq_len(size), seq_len(size)), sizes, before)
  names(data) <- vapply(parts, `[[`, "", "name")
  if (width) data$risk <- diag(1, total, width)
  right <- Reduce(function(sum, part) call("+", sum, part$call), parts, if (width) quote(0 + risk) else 0)
  a <- Matrix::sparseMatrix(field("i"), field("j"), x = field("x"), dims = c(height, total))
  list(
    formula = stats::as.formula(call("~", quote(response), right), baseenv()), data = data,
    control.predictor = list(A = Matrix::drop0(a))
  )
}

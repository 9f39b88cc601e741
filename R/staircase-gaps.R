# Turns records with any gaps into a staircase, and checks that the model can be fitted to it.

fit_filled_staircase <- function(records, refills) {
  y <- records$y
  x <- records$x
  check_network_rank(x)
  gaps <- is.na(y) & col(y) > leading_gaps(y)
  filled <- fill_stray_gaps(y, x, records$rows)
  check_staircase(filled, x, records$rows)
  filled <- fill_closed_stations(filled, y, x)
  for (round in seq_len(if (any(gaps)) refills else 0L)) {
    rough <- fit_staircase(filled, x, records$class, steps = 15L)
    filled[gaps] <- draw_staircase(rough$blocks, y, x)[gaps]
  }
  fit_staircase(filled, x, records$class)
}

# Every gap after a station opened gets the station's own regression, plus an error of its residuals' size.
fill_stray_gaps <- function(y, x, rows) {
  opened <- leading_gaps(y)
  for (i in seq_len(nrow(y))) {
    seen <- !is.na(y[i, ])
    fit <- stats::lm.fit(x[seen, , drop = FALSE], y[i, seen])
    if (sum(fit$residuals^2) <= 1e-20 * sum(y[i, seen]^2)) {
      abort("data", "The station of row ", rows[i], " does not vary about its trend. Remove it, or simplify `formula`.")
    }
    gaps <- which(!seen & seq_along(seen) > opened[i])
    # An effect that the station's own record leaves open, such as a year it lacks, comes from the whole network.
    coefficients <- qr.coef(qr(x), colMeans(y, na.rm = TRUE))
    own <- qr.coef(fit$qr, y[i, seen] - c(x[seen, , drop = FALSE] %*% coefficients))
    coefficients <- coefficients + replace(own, is.na(own), 0)
    spread <- sqrt(sum(fit$residuals^2) / fit$df.residual)
    y[i, gaps] <- x[gaps, , drop = FALSE] %*% coefficients + stats::rnorm(length(gaps), sd = spread)
  }
  y
}

# A block that the older stations fit exactly would make the likelihood unbounded.
staircase_fault <- function(y, x) {
  for (block in staircase_blocks(y, qr.Q(qr(x)))) {
    all <- c(block$own, block$older)
    if (block$times <= ncol(x) + length(all)) {
      return(list(site = block$own[1L], why = paste0(
        "has ", block$times, " times, but needs more than ", ncol(x) + length(all),
        ": one for each covariate and each station at least as old"
      )))
    }
    parts <- qr(block$squares / sqrt(tcrossprod(pmax(diag(block$squares), 1e-300))), tol = 1e-10)
    if (parts$rank < length(all)) {
      return(list(site = all[parts$pivot[length(all)]], why = "repeats the record of other stations"))
    }
  }
}

check_staircase <- function(y, x, rows) {
  fault <- staircase_fault(y, x)
  if (!is.null(fault)) abort("data", "The station of row ", rows[fault$site], " ", fault$why, ". Remove it.")
}

# In reverse time a station that closed is a late starter. Its partners are the stations that ran to the end, and had
# opened by the middle of its record.
fill_closed_stations <- function(filled, y, x) {
  opened <- leading_gaps(y)
  last <- max.col(!is.na(y), "last")
  for (i in which(last < ncol(y))) {
    sites <- c(i, which(last == ncol(y) & opened < (opened[i] + last[i]) / 2))
    times <- seq(ncol(y), max(opened[sites]) + 1)
    reversed <- filled[sites, times, drop = FALSE]
    reversed[1L, times > last[i]] <- NA
    design <- x[times, , drop = FALSE]
    parts <- qr(design)
    design <- design[, parts$pivot[seq_len(parts$rank)], drop = FALSE]
    if (length(sites) == 1L || !parts$rank || !is.null(staircase_fault(reversed, design))) next
    fit <- fit_staircase(reversed, design, factor(rep("", length(sites))), steps = 30L)
    filled[i, times] <- draw_staircase(fit$blocks, reversed, design)[1L, ]
  }
  filled
}

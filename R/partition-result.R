# Merges the parts of a partitioned fit, and shows the result.

# `region` is each row's region.
merge_parts <- function(results, tasks, region) {
  failed <- has_failed(results)
  done <- results[!failed]
  each <- function(...) lapply(unname(done), `[[`, c(...))
  place <- match(seq_along(region), unlist(split(seq_along(region), region)[!failed], use.names = FALSE))
  table <- function(field, prefix) {
    values <- do.call(rbind, each("tables", field))[place, , drop = FALSE]
    rows <- sprintf(paste0(prefix, "Predictor.%0", nchar(length(place)), "d"), seq_along(place))
    summary_table(unname(values), colnames(values), rows)
  }
  criteria <- Map(function(name, fields) {
    shares <- sapply(names(fields), function(field) unlist(each("criteria", name, field))[place], simplify = FALSE)
    c(criterion_totals(name, shares, complete = !any(failed)), shares)
  }, names(done[[1L]]$criteria), done[[1L]]$criteria)
  fact <- function(name) unlist(each(name))[match(names(results), names(done))]
  parts <- data.frame(
    region = names(tasks), do.call(rbind, lapply(unname(tasks), `[[`, "size")), converged = fact("converged"),
    seconds = fact("seconds"), error = NA_character_
  )
  parts$error[failed] <- vapply(results[failed], conditionMessage, "")
  c(criteria, list(
    summary.fitted.values = table("summary.fitted.values", "fitted."),
    summary.linear.predictor = table("summary.linear.predictor", ""),
    summary.fixed = stack_tables(done, "summary.fixed"), summary.hyperpar = stack_tables(done, "summary.hyperpar"),
    region = region, parts = parts, fits = if (tasks[[1L]]$keep) lapply(done, `[[`, "fit"),
    .model = list(links = done[[1L]]$links), .mixtures = lapply(done, `[[`, "mixture")
  ))
}

# A total over only some regions would look like a better fit, so it is NA.
criterion_totals <- function(name, shares, complete) {
  total <- function(field) if (complete) sum(shares[[field]], na.rm = TRUE) else NA_real_
  dic <- function(suffix) {
    dic <- total(paste0("local.dic", suffix))
    size <- total(paste0("local.p.eff", suffix))
    totals <- list(dic = dic, p.eff = size, mean.deviance = dic - size, deviance.mean = dic - 2 * size)
    stats::setNames(totals, paste0(names(totals), suffix))
  }
  switch(name, dic = c(dic(""), dic(".sat")), waic = list(waic = total("local.waic"), p.eff = total("local.p.eff")))
}

stack_tables <- function(parts, field) {
  tables <- Filter(NROW, lapply(parts, `[[`, field))
  labelled <- function(table, region) {
    data.frame(region = region, name = rownames(table), table, row.names = NULL, check.names = FALSE)
  }
  do.call(rbind, unname(Map(labelled, tables, names(tables)))) %||% data.frame()
}

partition_exceedance <- function(x, threshold, type, newdata) {
  if (!is.null(newdata)) {
    abort("unsupported", "A partitioned fit cannot take `newdata`. Add those rows to `data`, with NA as the response.")
  }
  if (!is_one_number(threshold)) abort("argument", "`threshold` must be one finite number.")
  on_link <- match_choice(type, c("response", "link"), "type") == "link"
  cut <- if (on_link) threshold else link_threshold(threshold, x$.model$links)
  below <- rep(NA_real_, length(x$region))
  for (name in names(x$.mixtures)) {
    below[x$region == name] <- engine("marginals", c(x$.mixtures[[name]], list(cdf = cut)))[, 1L]
  }
  pmin(pmax(1 - below, 0), 1)
}

#' @rdname lagom_partition
#' @param x,object The result of `lagom_partition()`.
#' @param type Text: the map to draw, `"risk"` or `"exceedance"`. The second needs one row for each area and period.
#' @param threshold One number on the scale of the fitted values, for the map of exceedance; 1 by default.
#' @param engine Text: `"ggplot2"` or `"base"`.
#' @method plot lagom_partition
#' @export
plot.lagom_partition <- function(x, type = c("risk", "exceedance"), ..., threshold = NULL, engine = NULL) {
  type <- match_choice(type, c("risk", "exceedance"), "type")
  unknown <- setdiff(if (...length()) ...names() %||% "", c("map", "periods", "area", "time"))
  if (type == "risk" && !is.null(threshold)) unknown <- "threshold"
  if (length(unknown)) abort("unsupported", "This map of a partitioned fit has no option `", unknown[1L], "`.")
  if (type == "risk") return(draw_figure(risk_figure(x, ...), plot_engine(engine)))
  threshold <- threshold %||% 1
  figure <- exceedance_figure(x, ..., values = lagom_exceedance(x, threshold), threshold = threshold)
  draw_figure(figure, plot_engine(engine))
}

#' @rdname lagom_partition
#' @method summary lagom_partition
#' @export
summary.lagom_partition <- function(object, ...) {
  check_no_dots("summary()", ...)
  estimates <- rbind(object$summary.fixed[intersect(c("name", "mean"), names(object$summary.fixed))],
                     object$summary.hyperpar[intersect(c("name", "mean"), names(object$summary.hyperpar))])
  means <- if (nrow(estimates)) split(estimates$mean, factor(estimates$name, unique(estimates$name)))
  ranges <- t(vapply(means, stats::quantile, c(least = 0, median = 0, greatest = 0), c(0, 0.5, 1), names = FALSE))
  structure(
    list(heading = describe_partition(object), parts = object$parts, estimates = ranges),
    class = "summary.lagom_partition"
  )
}

#' @method print summary.lagom_partition
#' @export
print.summary.lagom_partition <- function(x, ...) {
  writeLines(c(wrap_lines(x$heading), "", "Parts:"))
  print(x$parts[names(x$parts) != "error"], digits = 3L, row.names = FALSE)
  if (nrow(x$estimates)) {
    cells <- x$estimates
    cells[] <- sprintf("%.3g", cells)
    writeLines(c("", "Posterior means, over the parts:", console_table(cells)))
  }
  invisible(x)
}

#' @method print lagom_partition
#' @export
print.lagom_partition <- function(x, ...) {
  writeLines(wrap_lines(c(describe_partition(x), "Use summary() for the parts.")))
  invisible(x)
}

describe_partition <- function(x) {
  parts <- x$parts
  failed <- !is.na(parts$error)
  stuck <- parts$region[parts$converged %in% FALSE]
  c(
    sprintf(
      "A lagom fit of %d rows in %d regions, with a border of %d (%.2f s)",
      length(x$region), nrow(parts), as.integer(x$border), x$cpu.used[["Total"]]
    ),
    paste("Formula:", abbreviate_code(x$.args$formula, 200L)),
    if (!any(failed)) summary_notes(list(dic = x$dic, waic = x$waic, cpo = x$cpo, converged = TRUE)),
    if (length(stuck)) paste0("Not converged: ", enumerate(stuck), "."),
    sprintf("Failed, %s: %s", parts$region[failed], parts$error[failed])
  )
}

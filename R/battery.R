#' Fit and rank a battery of models
#'
#' Fits every combination of spatial prior, temporal prior and type of interaction, or any list of formulas, and ranks
#' the fits. The fits run under the plan of the 'future' package; see [lagom_parallel].
#'
#' Each model is `formula + f(area, model = space) + f(time, model = time.model) + st(area, time, type, time.model)`.
#' Differences of a few units in DIC or WAIC mean little: `se` is the standard error of each difference from the best
#' model, from the spread of the rows' own differences.
#'
#' @param formula A formula with the response and whatever all models share, such as `deaths ~ 1`. Or a list of whole
#'   formulas, named or not, which are then the battery. Or a list of fits of the same data, from [lagom()] or from
#'   functions such as [lagom_clusters()] and [lagom_survival()], which are only ranked.
#' @param data A data frame or a list.
#' @param area,time Text: the names of the columns with the areas and the periods. Leave out one for a battery in space
#'   or in time alone.
#' @param space,time.model Text: the models of [f()] to try for the areas and for the periods. Interactions of types II
#'   and IV use the same walk in time, and `"rw1"` beside any other model.
#' @param types Text: the interactions to try, among `"none"`, `"I"`, `"II"`, `"III"` and `"IV"`.
#' @param prior A list of `prior` and `param`, as in [priors]: the prior of every precision of the added terms.
#' @param scale.model `TRUE` to scale the added intrinsic terms, so that one prior means the same for each.
#' @param criterion Text: what to rank by. `"waic"`, `"dic"`, `"log.score"` (minus the mean log of the leave-one-out
#'   predictive densities), or `"mlik"`, which compares only models with proper priors and the same unpenalised trends.
#' @param keep Text: which fits to return, `"best"`, `"all"` or `"none"`.
#' @param ... Arguments of [lagom()], such as `family`, `E`, `graph` and `method`.
#' @return A list of class `lagom_battery`.
#' * `table`: a data frame from best to worst, with `model`, `mean.deviance`, `p.dic`, `dic`, `waic`, `log.score`,
#'   `mlik`, the `difference` from the best and its `se`, `converged`, `seconds`, and the `error` of any that failed.
#' * `best`: the best fit. `fits`: with `keep = "all"`, every fit, by name. `formulas`: every formula, by name.
#' @examples
#' set.seed(1)
#' ring <- data.frame(from = 1:12, to = c(2:12, 1))
#' counts <- expand.grid(area = 1:12, year = 2011:2018, expected = 40)
#' counts$deaths <- rpois(96, 40 * exp(0.08 * sin(counts$area / 2) * (counts$year - 2011)))
#' battery <- lagom_battery(
#'   deaths ~ 1, counts, "area", "year", family = "poisson", E = expected, graph = ring
#' )
#' battery
#' battery$best$summary.hyperpar
#' @export
lagom_battery <- function(formula, data = NULL, area = NULL, time = NULL, space = "car", time.model = c("rw1", "rw2"),
                          types = c("none", "I", "II", "III", "IV"), prior = NULL, scale.model = FALSE,
                          criterion = c("waic", "dic", "log.score", "mlik"), keep = c("best", "all", "none"), ...) {
  criterion <- match_choice(criterion, c("waic", "dic", "log.score", "mlik"), "criterion")
  keep <- match_choice(keep, c("best", "all", "none"), "keep")
  call <- match.call()
  if (is.list(formula) && any(vapply(formula, is_fit, NA))) return(rank_fits(formula, criterion, keep, names(call)))
  check_battery_axes(formula, area, time, names(call))
  formulas <- if (is.list(formula)) {
    listed_formulas(formula)
  } else {
    crossed_formulas(formula, area, time, space, time.model, types, scale.model)
  }
  if (!is.null(prior)) check_prior(prior, "`prior`")
  template <- battery_template(call, formulas[[1L]], data, parent.frame())
  added <- c(area, time, paste(area, time, sep = ":"))
  formulas <- lapply(formulas, function(formula) {
    `environment<-`(formula, slim_environment(list(formula), data, environment(formula)))
  })
  results <- spread(formulas, battery_fitter(template, prior, added, keep != "none"), "model")
  rank_battery(results, formulas, criterion, keep)
}

check_battery_axes <- function(formula, area, time, given) {
  if (!all(vapply(Filter(Negate(is.null), list(area, time)), is_one_text, NA))) {
    abort("argument", "`area` and `time` must each be the name of one column, as text.")
  }
  if (!is.list(formula) && is.null(c(area, time))) {
    abort("argument", "Give `area`, `time` or both, or make `formula` a list of formulas.")
  }
  unused <- c(
    if (is.list(formula)) c("area", "time", "prior", "scale.model"),
    if (is.null(area)) c("space", "types"), if (is.null(time)) c("time.model", "types")
  )
  unused <- intersect(unused, given)
  if (length(unused)) {
    abort("argument", "`", unused[1L], "` needs one `formula`, and the `area` or `time` that it applies to. Remove it.")
  }
}

listed_formulas <- function(formulas) {
  if (!length(formulas)) abort("argument", "`formula` is an empty list.")
  responses <- lapply(formulas, function(formula) split_formula(formula)$response)
  if (length(unique(responses)) > 1L) abort("argument", "Criteria compare only formulas with the same response.")
  names <- names(formulas) %||% character(length(formulas))
  names[!nzchar(names)] <- vapply(formulas[!nzchar(names)], function(formula) abbreviate_code(formula[[3L]], 40L), "")
  stats::setNames(formulas, make.unique(names))
}

battery_grid <- function(area, time, space, time.model, types) {
  types <- match_choices(types, c("none", "I", "II", "III", "IV"), "types")
  if (!all(vapply(list(space, time.model), function(x) is.character(x) && length(x) > 0L && !anyNA(x), NA))) {
    abort("argument", "`space` and `time.model` must name models, such as \"bym2\" and \"rw1\".")
  }
  expand.grid(
    type = if (length(area) && length(time)) types else "none", time = if (length(time)) unique(time.model) else NA,
    space = if (length(area)) unique(space) else NA, stringsAsFactors = FALSE
  )
}

crossed_formulas <- function(formula, area, time, space, time.model, types, scale.model) {
  split_formula(formula)
  check_flag(scale.model, "scale.model")
  grid <- battery_grid(area, time, space, time.model, types)
  term <- function(kind, ...) {
    scaled <- scale.model && kind %in% c("car", "besag", "bym", "rw1", "rw2", "II", "III", "IV")
    as.call(c(list(...), if (scaled) list(scale.model = TRUE)))
  }
  formulas <- Map(function(type, walk, map) {
    terms <- c(
      if (length(area)) term(map, quote(f), as.name(area), model = map),
      if (length(time)) term(walk, quote(f), as.name(time), model = walk),
      if (type != "none") term(type, quote(st), as.name(area), as.name(time), type = type)
    )
    if (type %in% c("II", "IV") && walk == "rw2") terms[[3L]]$time.model <- walk
    formula[[3L]] <- Reduce(function(left, right) call("+", left, right), terms, formula[[3L]])
    formula
  }, grid$type, grid$time, grid$space)
  grid$type <- ifelse(grid$type == "none", NA, paste("type", grid$type))
  stats::setNames(formulas, apply(grid[3:1], 1L, function(parts) paste(parts[!is.na(parts)], collapse = " + ")))
}

# A quick fit without terms reads the caller's arguments as lagom() would, and refuses bad ones once.
battery_template <- function(call, formula, data, env) {
  later <- c("method", "control.mcmc", "control.fixed", "control.mode", "contrasts", "lincomb")
  settings <- lapply(as.list(call)[intersect(later, names(call))], eval, env)
  named <- call$data
  call <- call[!names(call) %in% c(setdiff(names(formals(lagom_battery)), "..."), later)]
  formula[[3L]] <- 1
  call[[1L]] <- lagom
  call[c("formula", "data", "control.fixed")] <- list(formula, data, list(prec.intercept = 1e-3))
  template <- refit_request(suppressWarnings(eval(call, env), classes = "lagom_warning_convergence"))
  template$call$control.fixed <- NULL
  template$call$data <- named
  template$.args$control.fixed <- list()
  template$.args[names(settings)] <- template$call[names(settings)] <- settings
  template$.args$control.compute <- with_criteria(template, dic = TRUE, waic = TRUE, cpo = TRUE, mlik = TRUE)
  template
}

# A function of its own, so that only these arguments travel to the workers.
battery_fitter <- function(template, prior, added, keep) {
  force(list(template, prior, added, keep))
  function(formula) {
    if (!is.null(prior)) formula <- with_precision_prior(formula, compiled_spec(template, formula), prior, added)
    fit <- refit(template, formula = formula)
    battery_entry(fit, formula, keep)
  }
}

battery_entry <- function(fit, formula, keep) {
  scores <- -as.double(fit$cpo$log.cpo %||% log(as.double(fit$cpo$cpo)))
  list(
    row = data.frame(fit_criteria(fit), converged = fit$diagnostics$converged, seconds = fit$cpu.used[["Total"]]),
    local = list(dic = fit$dic$local.dic, waic = fit$waic$local.waic, log.score = scores / sum(!is.na(scores))),
    formula = formula, fit = if (keep) fit
  )
}

is_fit <- function(x) inherits(x, c("lagom", "lagom_fit"))

# The battery of fits that were made already.
rank_fits <- function(fits, criterion, keep, given) {
  unused <- setdiff(given, c("", "formula", "criterion", "keep"))
  if (length(unused)) abort("argument", "`", unused[1L], "` has no use with a list of fits. Remove it.")
  if (!all(vapply(fits, is_fit, NA))) abort("argument", "`formula` mixes fits with other things. Give only fits.")
  labels <- names(fits) %||% character(length(fits))
  names(fits) <- make.unique(ifelse(nzchar(labels), labels, paste("fit", seq_along(fits))))
  formulas <- lapply(fits, function(fit) fit$.args$formula %||% fit$call$formula)
  entries <- Map(battery_entry, fits, formulas, keep != "none")
  lacking <- vapply(entries, function(entry) is.na(entry$row[[criterion]]), NA)
  if (all(lacking)) {
    abort("argument", "No fit has the criterion \"", criterion, "\". Choose another, or set it in `control.compute`.")
  }
  sizes <- vapply(entries, function(entry) sum(!is.na(entry$local[[criterion]])), 0L)
  if (length(unique(sizes[sizes > 0L])) > 1L) {
    counts <- enumerate(sizes[sizes > 0L])
    abort("argument", "Criteria compare only fits of the same data, but these have ", counts, " observations.")
  }
  rank_battery(entries, formulas, criterion, keep)
}

compiled_spec <- function(fit, formula) {
  args <- replace(fit$.args, "formula", list(formula))
  suppressWarnings(compile_model(args, fit$.request, read_controls(args))$spec)
}

rank_battery <- function(results, formulas, criterion, keep) {
  failed <- has_failed(results)
  done <- results[!failed]
  table <- do.call(rbind, lapply(done, `[[`, "row"))
  loss <- table[[criterion]] * if (criterion == "mlik") -1 else 1
  best <- done[[order(loss)[1L]]]
  error <- function(result) {
    gaps <- stats::na.omit(as.double(result$local[[criterion]] - best$local[[criterion]]))
    sqrt(length(gaps)) * stats::sd(gaps)
  }
  table <- cbind(table[1:6], difference = loss - min(loss, na.rm = TRUE), se = vapply(done, error, 0), table[-(1:6)])
  ranked <- c(names(done)[order(loss)], names(results)[failed])
  table <- data.frame(model = ranked, table[match(ranked, names(done)), ], row.names = NULL)
  table$error <- c(rep(NA_character_, length(done)), vapply(results[failed], conditionMessage, "", USE.NAMES = FALSE))
  formulas[!failed] <- lapply(done, `[[`, "formula")
  fits <- if (keep == "all") lapply(done[order(loss)], `[[`, "fit")
  structure(
    list(table = table, criterion = criterion, best = best$fit, fits = fits, formulas = formulas[ranked]),
    class = "lagom_battery"
  )
}

#' @method print lagom_battery
#' @export
print.lagom_battery <- function(x, ...) {
  table <- x$table
  failed <- !is.na(table$error)
  cat("Models ranked by ", x$criterion, ", best first:\n", sep = "")
  shown <- table[!failed, unique(c("p.dic", "dic", "waic", x$criterion, "difference", "se"))]
  digits <- ifelse(x$criterion == "log.score" & names(shown) %in% c("log.score", "difference", "se"), 4L, 1L)
  shown[] <- Map(function(column, digits) formatC(column, digits, format = "f"), shown, digits)
  print(`rownames<-`(shown, table$model[!failed]))
  stuck <- table$model[table$converged %in% FALSE]
  if (length(stuck)) writeLines(strwrap(paste0("Not converged: ", enumerate(stuck), "."), exdent = 2L))
  if (any(failed)) writeLines(strwrap(paste0("Failed, ", table$model[failed], ": ", table$error[failed]), exdent = 2L))
  invisible(x)
}

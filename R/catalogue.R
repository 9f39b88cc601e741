#' What lagom supports
#'
#' The families, latent models, group models, priors and links, read from the engine's own tables, with the defaults of
#' their hyperparameters. The layout is R-INLA's.
#'
#' @return A list of the lists `likelihood`, `latent`, `group`, `prior` and `link`, each with an entry for every name
#'   and alias. An entry's `hyper` lists `theta1`, `theta2` and so on, each with its `name`, `short.name`, `initial`,
#'   `fixed`, `prior` and `param`; `ar` and `iidkd` are shown at order 10. A family also has its `link`s, the default
#'   first. A latent model has its default `constr`, and a prior its `nparameters`, which is -1 if that varies.
#' @seealso [f()], [families], [priors]
#' @examples
#' names(inla.models()$latent)
#' str(inla.models()$latent$ar1$hyper)
#' @export
inla.models <- function() {
  if (is.null(machine$models)) {
    models <- lapply(engine("models", list(), 1L), function(rows) do.call(c, lapply(rows, catalogue_entries)))
    # These are rewritten in R, into models that the engine has.
    models$likelihood$coxph <- list(hyper = list(), link = "log")
    models$latent$linear <- list(hyper = list(), constr = FALSE)
    models$group <- lapply(models$group, `[`, "hyper")
    models$prior <- lapply(models$prior, `[`, "nparameters")
    machine$models <- models
  }
  machine$models
}

catalogue_entries <- function(row) {
  ids <- sprintf("theta%d", seq_along(row$hyper))
  hyper <- Map(function(id, declared) {
    keys <- if (length(declared$keys)) declared$keys else id
    c(
      list(name = keys[min(2L, length(keys))], short.name = keys[1L], initial = declared$initial),
      list(fixed = declared$fixed == 1), declared[c("prior", "param")]
    )
  }, ids, row$hyper)
  entry <- c(list(hyper = hyper), row$more)
  if (!is.null(entry[["constr"]])) entry$constr <- entry$constr == 1
  stats::setNames(rep(list(entry), length(row$names)), row$names)
}

#' Defaults of the control lists
#'
#' Each function returns the options of one `control.*` list with lagom's defaults. The result can be changed and
#' passed to [lagom()]. `NULL` means that the option is off, or that its default depends on the model.
#'
#' @return A named list.
#' @examples
#' control <- inla.set.control.inla.default()
#' control$int.strategy <- "eb"
#' lagom(dist ~ speed, data = cars, control.inla = control)$summary.fixed
#' @name control_defaults
#' @export
inla.set.control.inla.default <- function() {
  control_defaults(
    "control.inla",
    strategy = "auto", int.strategy = "auto", interpolator = "auto", correct = "auto", diff.logdens = 6,
    control.vb = list(enable = "auto"), lincomb.derived.correlation.matrix = FALSE
  )
}

#' @rdname control_defaults
#' @export
inla.set.control.compute.default <- function() { # nolint: object_length_linter.
  read_controls(list())$compute
}

#' @rdname control_defaults
#' @export
inla.set.control.predictor.default <- function() { # nolint: object_length_linter.
  control_defaults("control.predictor", compute = FALSE)
}

#' @rdname control_defaults
#' @export
inla.set.control.fixed.default <- function() {
  control_defaults(
    "control.fixed",
    mean = 0, prec = 0.001, mean.intercept = 0, prec.intercept = 0, expand.factor.strategy = "model.matrix",
    correlation.matrix = FALSE
  )
}

#' @rdname control_defaults
#' @export
inla.set.control.family.default <- function() { # nolint: object_length_linter.
  list(hyper = NULL, link = "default")
}

#' @rdname control_defaults
#' @export
inla.set.control.group.default <- function() {
  list(model = "exchangeable", order = NULL, cyclic = NULL, graph = NULL, scale.model = NULL, hyper = NULL)
}

#' @rdname control_defaults
#' @export
inla.set.control.mode.default <- function() control_defaults("control.mode", restart = TRUE, fixed = FALSE)

#' @rdname control_defaults
#' @export
inla.set.control.hazard.default <- function() { # nolint: object_length_linter.
  control_defaults("control.hazard", model = "rw1", constr = TRUE)
}

control_defaults <- function(name, ...) check_control(list(...), name)

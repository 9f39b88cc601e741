#' Refit for the leave-one-out values that are unreliable
#'
#' A fit's CPO and PIT come from one approximation, which `cpo$failure` flags for a row that holds nearly all the
#' information on its own predictor, or whose likelihood and prior pull apart. This refits the whole model without each
#' such row, under the plan of the 'future' package (see [lagom_parallel]).
#'
#' The new CPO is the predictive density of the response, whatever the row's `weights`. The new PIT comes from 4,000
#' stratified replicates; a censored time keeps its old one. A row whose refit fails stays flagged, with a warning.
#'
#' @param result A fit from [lagom()] with `control.compute = list(cpo = TRUE)`.
#' @param force `TRUE` or `FALSE`: refit for every row with a response, flagged or not.
#' @param mc.cores `NULL` or a whole number. It concerns only R-INLA's machinery; set a plan instead.
#' @param verbose `TRUE` or `FALSE`: say how many refits there will be.
#' @param recompute.mode Must be `TRUE`: every refit estimates the hyperparameters again.
#' @return The fit, with `cpo$cpo`, `cpo$pit` and `cpo$failure` replaced in those rows.
#' @seealso [lagom_cv()], [residuals.lagom()].
#' @examples
#' fit <- lagom(dist ~ speed, data = cars[1:10, ], control.compute = list(cpo = TRUE))
#' cbind(fit$cpo$cpo, inla.cpo(fit, force = TRUE)$cpo$cpo)
#' @export
inla.cpo <- function(result, force = FALSE, mc.cores = NULL, verbose = TRUE, recompute.mode = TRUE) {
  check_fit(result, "result")
  check_flag(force, "force")
  if (!is.null(mc.cores)) check_count(mc.cores, "mc.cores")
  check_flag(verbose, "verbose")
  check_flag(recompute.mode, "recompute.mode")
  if (!recompute.mode) abort("unsupported", "`recompute.mode = FALSE` is not supported. Remove it.")
  if (is.null(result$cpo)) {
    abort("argument", "`result` has no leave-one-out values. Fit it with `control.compute = list(cpo = TRUE)`.")
  }
  rows <- which(observed_rows(result) & !is.na(result$cpo$failure) & (force | result$cpo$failure > 0))
  if (!length(rows)) return(result)
  if (verbose) message("Refitting without each of ", length(rows), if (length(rows) == 1L) " row." else " rows.")
  exact <- score_folds(result, lapply(stats::setNames(nm = rows), function(row) list(hidden = row, scored = row)))
  result$cpo$cpo[exact$row] <- exp(-exact$log.score)
  result$cpo$pit[exact$row] <- ifelse(is.na(exact$pit), result$cpo$pit[exact$row], exact$pit)
  result$cpo$failure[exact$row] <- 0
  result
}

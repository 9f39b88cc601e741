#' Families for survival times
#'
#' These families take a response made by [inla.surv()] or [survival::Surv()], with right, left or interval censoring
#' and left truncation. Any [f()] or [st()] term can be a frailty.
#'
#' | `family` | Survival function, with `lambda = exp(eta)` | Hyperparameter: internal scale, default prior |
#' |---|---|---|
#' | `exponentialsurv` | `exp(-lambda * t)` | none |
#' | `weibullsurv` | `exp(-lambda * t^alpha)` | `alpha`: `10 * log(alpha)`, `pc.alphaw(5)` |
#' | with `variant = 1` | `exp(-(lambda * t)^alpha)` | the same |
#' | `loglogisticsurv` | `1 / (1 + t^alpha / lambda)` | `alpha`: `log(alpha)`, `loggamma(25, 25)` |
#' | with `variant = 1` | `1 / (1 + (lambda * t)^alpha)` | the same |
#' | `lognormalsurv` | `1 - pnorm(sqrt(prec) * (log(t) - eta))` | `prec`: `log(prec)`, `loggamma(1, 5e-5)` |
#' | `coxph` | hazard `lambda * exp(b[k])` in interval `k` | the precision of `b`: its log, `loggamma(1, 5e-5)` |
#'
#' `variant` goes in `control.family`. The families `weibull` and `loglogistic` are the same distributions for a plain
#' positive response. Only the exponential can have an event at time 0. Fitted values are `lambda`, or `eta` for the
#' log-normal. New observations are times of events, without censoring.
#'
#' @section The Cox model:
#' Time is cut into intervals, and each subject becomes one Poisson row for each interval in which it was at risk. The
#' fit is that Poisson model: its fitted values, criteria and [lagom_cv()] refer to the expanded rows, which are in
#' `fit$.args$data` with the subject's row number as `expand..coxph`. The log baseline hazard `b` is the term
#' `baseline.hazard`; to predict anything but a curve, give new rows that column, as a cut point or as `NA` to leave it
#' out. Left and interval censoring are not possible. `control.hazard` takes:
#' * `n.intervals`: a whole number of equal intervals up to the last time, 15 by default; or `cutpoints`, numbers that
#'   increase from 0.
#' * `model`: `"rw1"`, `"rw2"` or `"iid"`.
#' * `strata.name`: text, the column whose values each get a baseline of their own, with a shared precision. Each
#'   sums to zero, so put the column in the formula too if the strata differ in level.
#' * `hyper`, its shorthands, `constr` (`TRUE`), `diagonal` and `scale.model`, as in [f()].
#'
#' @section Curves and residuals:
#' [predict.lagom()] and [plot.lagom()] give survival, hazard and cumulative hazard curves, summarised from 4,000 joint
#' draws. A curve is conditional on the row's frailty: a new level gets one from the prior, and `NA` leaves it out.
#'
#' [residuals.lagom()] gives one value for each subject, at the mean of the predictor and the mode of the
#' hyperparameters. The Cox-Snell residual `r` is the cumulative hazard from entry to exit; for a left- or
#' interval-censored time it is the mean of that within the interval (Farrington 2000). With `d` 0 for a right-censored
#' time and 1 otherwise, the martingale residual is `m = d - r` and the deviance residual
#' `sign(m) * sqrt(-2 * (m + d * log(r)))`. A censored time has no response or Pearson residual, and its PIT is the mean
#' over the times that it may be.
#'
#' @references
#' Farrington, C. P. (2000). Residuals for proportional hazards models with interval-censored survival data.
#' *Biometrics*, 56, 473-482.
#' @seealso [inla.coxph()]; [lagom_joint()] for events that depend on repeated measurements.
#' @examples
#' set.seed(1)
#' trial <- data.frame(treated = rep(0:1, 100), clinic = rep(1:20, each = 10))
#' death <- rweibull(
#'   200, shape = 1.5, scale = exp(0.5 * trial$treated + rnorm(20, sd = 0.3)[trial$clinic])
#' )
#' trial$time <- pmin(death, 2)
#' trial$died <- death < 2
#'
#' fit <- lagom(inla.surv(time, died) ~ treated + f(clinic), "weibullsurv", data = trial)
#' arms <- data.frame(treated = 0:1, clinic = NA)
#' predict(fit, arms, type = "survival", times = c(0.5, 1))
#'
#' cox <- update(fit, family = "coxph", control.hazard = list(n.intervals = 10))
#' plot(cox, "hazard", newdata = arms)
#' @name survival_families
NULL

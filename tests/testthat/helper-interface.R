# The public interface as one line for each promise, so that an addition leaves the earlier lines true.
describe_interface <- function() {
  namespace <- asNamespace("lagom")
  home <- getNamespaceInfo(namespace, "path")
  declared <- parseNamespaceFile(basename(home), dirname(home))
  methods <- declared$S3methods
  labels <- paste(methods[, 1L], methods[, 2L], sep = ".")
  functions <- mget(c(declared$exports, ifelse(is.na(methods[, 3L]), labels, methods[, 3L])), namespace)
  lines <- c(
    paste("export", declared$exports),
    paste0("method ", ifelse(is.na(methods[, 4L]), "", paste0(methods[, 4L], "::")), labels),
    unlist(Map(describe_arguments, c(declared$exports, labels), functions)),
    describe_result("laplace"),
    describe_result("mcmc", control.mcmc = list(chains = 2, iter = 200, warmup = 100))
  )
  sort(unname(lines), method = "radix")
}

# Only the arguments before `...` can be given by position.
describe_arguments <- function(name, fun) {
  arguments <- if (is.function(fun)) formals(fun)
  defaults <- vapply(arguments, deparse1, "")
  places <- ifelse(cumsum(names(arguments) == "...") == 0L, paste(" at", seq_along(arguments)), "")
  sprintf("argument %s(%s%s%s)%s", name, names(arguments), ifelse(nzchar(defaults), " = ", ""), defaults, places)
}

describe_result <- function(method, ...) {
  counts <- data.frame(y = c(2, 5, 3, 9, 12, 8, 1, 0, 2, 6, 4, 7), group = rep(1:4, each = 3))
  fit <- withCallingHandlers(
    lagom(
      y ~ f(group, hyper = list(prec = list(prior = "pc.prec", param = c(1, 0.01)))), "poisson",
      data = counts, method = method, control.compute = list(dic = TRUE, waic = TRUE, cpo = TRUE), ...
    ),
    lagom_warning_convergence = function(w) invokeRestart("muffleWarning")
  )
  fields <- grep("^[.]", names(fit), value = TRUE, invert = TRUE)
  tables <- c(Filter(is.data.frame, unclass(fit)[fields]), list(`summary.random$group` = fit$summary.random$group))
  columns <- Map(function(name, x) sprintf("%s$%s at %d", name, names(x), seq_along(x)), names(tables), tables)
  parts <- lapply(c("dic", "waic", "cpo", "mode"), function(name) sprintf("%s$%s", name, names(fit[[name]])))
  paste0("result of ", method, ": ", c(paste("class", class(fit)), fields, unlist(columns), unlist(parts)))
}

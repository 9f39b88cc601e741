# Mutates graph files at random. Each must give a sound graph or a classed error, and no other condition.
# Usage: Rscript tools/fuzz-graph-file.R [cases] [seed]

library(lagom)

texts <- c(
  inla = "5\n1 1 2\n2 3 1 3 4\n3 2 2 4\n4 2 2 3\n5 0\n",
  from_zero = "# a path\r\n3\r\n0\t1\t1\r\n\r\n1 2 0 2\r\n2 1 1 # end\r\n",
  gal = "0 3 map code\n01 1\nLe\u00f3n\nLe\u00f3n 2\n01 c\nc 1\nLe\u00f3n\n",
  bugs = "list(num = c(1, 2, 1),\nadj = c(2,\n1, 3,\n2), sumNumNeigh = 4)\n"
)
seeds <- c(
  lapply(texts, charToRaw), iconv(texts, "UTF-8", "UTF-16", toRaw = TRUE),
  list(writeBin(c(-1L, 2L, 1L, 1L, 2L, 2L, 1L, 1L), raw(), endian = "little"))
)
words <- lapply(c(
  "0", "-1", "1.5", "1e9", "1e400", "2147483648", "NA", "NaN", "Inf", "0x2", " ", "\n", "\r", "#", "%s%n", "{", "\"",
  "(", ")", ",", "adj=c(", "num <- c(", "\ufeff", "\u00a0"
), charToRaw)

pick <- function(x) x[[sample.int(length(x), 1L)]]

# Replaces a short stretch with nothing, a random byte, a troublesome word or a piece of another file.
mutate <- function(bytes) {
  at <- sample.int(length(bytes) + 1L, 1L) - 1L
  removed <- pick(c(0L, 0L, 1L, 1L, 2L, 5L, length(bytes)))
  added <- switch(sample.int(4L, 1L),
    raw(), as.raw(sample.int(256L, 1L) - 1L), pick(words), utils::tail(pick(seeds), sample.int(20L, 1L))
  )
  c(bytes[seq_len(at)], added, bytes[seq_along(bytes) > at + removed])
}

# Returns "read", "refused", or what went wrong.
outcome <- function(path) {
  tryCatch(
    {
      graph <- lagom_graph(path)
      adjacency <- inla.graph2matrix(graph)
      stopifnot(identical(lengths(graph$nbs), graph$nnbs), Matrix::isSymmetric(adjacency))
      "read"
    },
    lagom_error = function(e) if (validUTF8(conditionMessage(e))) "refused" else "a message that is not UTF-8",
    condition = conditionMessage
  )
}

args <- as.integer(commandArgs(trailingOnly = TRUE))
set.seed(if (length(args) > 1L) args[2L] else 1L)
path <- tempfile()
outcomes <- vapply(seq_len(if (length(args)) args[1L] else 20000L), function(case) {
  bytes <- pick(seeds)
  for (step in seq_len(sample.int(4L, 1L))) bytes <- mutate(bytes)
  writeBin(bytes, path)
  result <- outcome(path)
  if (!result %in% c("read", "refused")) writeLines(paste0("Case ", case, ": ", result, "\n  ", deparse1(bytes)))
  result
}, "")
print(table(outcomes))
quit(status = as.integer(!all(outcomes %in% c("read", "refused"))))

# Graphs from R-INLA, GAL and WinBUGS files, or from the text of one.

graph_from_text <- function(x, names) {
  if (!length(x) || anyNA(x)) abort("graph", "A graph given as text must be a file's path or content, not empty or NA.")
  # file.exists() warns on strings that are too long to be paths.
  single <- length(x) == 1L && nchar(x, "bytes") < 1024L
  if (single && file.exists(x)) {
    where <- paste0("graph file \"", x, "\"")
    bytes <- read_graph_bytes(x, where)
    if (identical(bytes[1:4], as.raw(rep(255L, 4L)))) return(graph_from_binary(bytes, names, where))
    return(parse_graph_text(decode_graph_bytes(bytes, where), names, where))
  }
  x <- as_labels(x)
  if (single && !grepl("\n|=|^[[:space:]0-9]+$|^\\s*[0-9]+\\s+[0-9]+\\s", x)) {
    abort("graph", "The graph file \"", x, "\" does not exist. The working directory is \"", getwd(), "\".")
  }
  parse_graph_text(paste(x, collapse = "\n"), names, "graph text")
}

read_graph_bytes <- function(path, where) {
  too_large <- function() abort("limit", "The ", where, " is over the limit of ", graph_limits$bytes / 2^20, " MB.")
  unreadable <- function(e) abort("graph", "Cannot read the ", where, ": ", conditionMessage(e))
  if (dir.exists(path)) abort("graph", "The ", where, " is a folder. Give the path of the file itself.")
  size <- file.size(path)
  if (size > graph_limits$bytes) too_large()
  # gzfile() also reads plain files. Chunks bound what a compressed one can expand to.
  connection <- tryCatch(gzfile(path, "rb"), condition = identity)
  if (inherits(connection, "condition")) unreadable(connection)
  on.exit(close(connection))
  chunks <- list(raw())
  repeat {
    chunk <- tryCatch(readBin(connection, "raw", max(size, 2^16)), condition = identity)
    if (inherits(chunk, "condition")) unreadable(chunk)
    if (!length(chunk)) return(do.call(c, chunks))
    chunks <- c(chunks, list(chunk))
    if (sum(lengths(chunks)) > graph_limits$bytes) too_large()
  }
}

decode_graph_bytes <- function(bytes, where) {
  zero <- bytes == as.raw(0L)
  if (any(zero)) {
    # In UTF-16, digits and spaces have a zero high byte, which gives the byte order even without a mark.
    encoding <- if (mean(which(zero) %% 2L) < 0.5) "UTF-16LE" else "UTF-16BE"
    text <- tryCatch(iconv(list(bytes), encoding, "UTF-8"), error = function(e) NA)
    if (is.na(text)) abort("graph", "The ", where, " is not text. Read maps with sf::st_read() and pass the result.")
    return(text)
  }
  if (identical(bytes[1:3], as.raw(c(0xef, 0xbb, 0xbf)))) bytes <- bytes[-(1:3)]
  as_labels(rawToChar(bytes))
}

graph_from_binary <- function(bytes, names, where) {
  if (length(bytes) %% 4L || length(bytes) < 8L) abort("graph", "The binary ", where, " is cut short. Write it again.")
  values <- readBin(bytes, "integer", length(bytes) %/% 4L, size = 4L, endian = "little")[-1L]
  graph_from_records(values, NULL, names, where)
}

parse_graph_text <- function(text, names, where) {
  if (grepl("[^0-9 \n]", text, perl = TRUE, useBytes = TRUE)) {
    text <- gsub("\r\n?", "\n", text, perl = TRUE)
    text <- gsub("#[^\n]*|[\t\f\v\u001a\u00a0\u200b\ufeff]", " ", text, perl = TRUE)
    if (grepl("\\b(adj|num)[\"`]?\\s*(=|<-)", text, perl = TRUE)) {
      return(graph_from_bugs(list(num = bugs_vector(text, "num", where), adj = bugs_vector(text, "adj", where)), names))
    }
  }
  fields <- strsplit(strsplit(text, "\n", fixed = TRUE)[[1L]], " ", fixed = TRUE)
  tokens <- as.character(unlist(fields))
  filled <- nzchar(tokens)
  line <- rep.int(seq_along(fields), lengths(fields))[filled]
  tokens <- tokens[filled]
  if (!length(tokens)) abort("graph", "The ", where, " is empty.")
  # GeoDa's GAL header is "0 n layer key"; every other header is just n.
  geoda <- tokens[1L] == "0" && isTRUE(line[2L] == line[1L])
  if (geoda) {
    kept <- line > line[1L] | seq_along(line) == 2L
    tokens <- tokens[kept]
    line <- line[kept]
  }
  graph_from_records(tokens, line, names, where, geoda)
}

# Reads `name = c(...)` without evaluating anything.
bugs_vector <- function(text, name, where) {
  pattern <- paste0("\\b", name, "[\"`]?\\s*(?:=|<-)\\s*c\\s*\\(([^()]*)\\)")
  body <- regmatches(text, regexec(pattern, text, perl = TRUE))[[1L]][2L]
  if (is.na(body)) abort("graph", "The WinBUGS ", where, " has no complete `", name, " = c(...)`. Is it cut short?")
  tokens <- strsplit(chartr(",\n", "  ", body), " ", fixed = TRUE)[[1L]]
  tokens <- tokens[nzchar(tokens)]
  values <- as_number(sub("L$", "", tokens))
  if (anyNA(values)) {
    strays <- enumerate(tokens[is.na(values)], 3L, TRUE)
    abort("graph", "`", name, "` in the ", where, " must hold numbers, not ", strays, ".")
  }
  values
}

# R-INLA and GAL files are one stream: n, then each area's identifier, number of neighbours and neighbours. GAL breaks
# the line after that number, and only GAL may use identifiers other than positions. `line` is NULL for binary files.
graph_from_records <- function(tokens, line, names, where, geoda = FALSE) {
  values <- as_number(tokens)
  fail <- function(k, ...) abort("graph", "In the ", where, if (!is.null(line)) c(", line ", line[k]), ": ", ...)
  shown <- function(k) paste0("\"", strtrim(tokens[k], 40L), "\"")
  n <- values[1L]
  if (!is_count(n)) {
    fail(
      1L, "expected the number of areas, found ", shown(1L), ". Give an R-INLA, GAL or WinBUGS file; read a table of ",
      "edges with read.csv() or a map with sf::st_read(), and pass the result."
    )
  }
  check_graph_size(n, length(values) - 2 * n - 1)
  starts <- record_starts(values, n)
  if (!isTRUE(starts[n + 1] == length(values) + 1) || anyDuplicated(tokens[starts[seq_len(n)]])) {
    explain_records(tokens, values, line, starts, fail, shown)
  }
  starts <- starts[seq_len(n)]
  counts <- values[starts + 1L]
  links <- sequence(counts, starts + 2L)
  ids <- values[starts]
  base <- if (0 %in% ids) 0L else 1L
  stray <- which(!is_whole(ids) | ids < base | ids >= n + base | duplicated(ids))
  if (has_gal_names(tokens, line, starts, geoda, counted = !length(stray))) {
    to <- match(tokens[links], tokens[starts])
    unknown <- links[is.na(to)][1L]
    if (!is.na(unknown)) fail(unknown, "neighbour ", shown(unknown), " has no entry of its own. Add one or remove it.")
    return(new_graph(rep.int(seq_len(n), counts), to, n, if (is.null(names)) tokens[starts] else names))
  }
  to <- values[links]
  stray <- c(starts[stray], links[!is_whole(to) | to < base | to >= n + base])
  if (length(stray)) {
    k <- min(stray)
    fail(k, shown(k), " is not an area. Number the areas from ", base, " to ", as_labels(n - 1 + base), ", once each.")
  }
  new_graph(rep.int(ids + 1 - base, counts), to + 1 - base, n, names, base)
}

# A GAL file's identifiers are names unless they count the areas. Leading zeros mark codes even then.
has_gal_names <- function(tokens, line, starts, geoda, counted) {
  if (is.null(line)) return(FALSE)
  gal <- geoda || all(line[starts + 1L] == line[starts] & c(line, Inf)[starts + 2L] > line[starts])
  gal && (!counted || any(grepl("^0[0-9]", tokens[starts])))
}

# Where each record starts, and then where the last one ends. Stops early at a count that is absent or invalid.
record_starts <- function(values, n) {
  step <- values + 2
  step[!is_whole(values) | values < 0] <- NA
  starts <- numeric(min(n, length(values)) + 1)
  k <- 2
  for (i in seq_along(starts)) {
    starts[i] <- k
    k <- k + step[k + 1]
    if (is.na(k)) break
  }
  starts[seq_len(i)]
}

# A wrong count derails everything after it, so blame the first record that does not end where a line does.
explain_records <- function(tokens, values, line, starts, fail, shown) {
  size <- length(tokens)
  n <- values[1L]
  inside <- starts[starts <= size]
  if (isTRUE(line[2L] > line[1L])) {
    width <- tabulate(line)[line[inside]]
    ragged <- line[inside] == line[inside - 1] & seq_along(inside) > 1L
    overrun <- width > 2L & width != values[inside + 1] + 2 & line[inside] < line[size]
    culprit <- inside[c(which(c(ragged[-1L], FALSE) | overrun %in% TRUE), NA)[1L]]
    if (!is.na(culprit)) {
      fail(
        culprit, "area ", shown(culprit), " is said to have ", shown(culprit + 1), " neighbours, but another number ",
        "follows. Correct the count or the list; names cannot contain spaces."
      )
    }
  }
  ids <- inside[seq_len(min(n, length(inside)))]
  again <- ids[anyDuplicated(tokens[ids])]
  if (length(again)) fail(again, "area ", shown(again), " has a second entry. Give each area exactly one.")
  last <- starts[length(starts)]
  if (length(starts) > n && last <= size) {
    fail(last, "there is more after the ", as_labels(n), " areas announced at the top. Correct that number.")
  }
  if (last < size) fail(last + 1, "expected a number of neighbours, found ", shown(last + 1), ". Correct it.")
  fail(
    size, "the graph ends after ", sum(starts[-1L] <= size + 1), " complete areas of the ", as_labels(n),
    " announced. It is cut short, or a count is wrong."
  )
}

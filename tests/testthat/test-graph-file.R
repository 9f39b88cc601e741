gal_lines <- function(id, header = "0 5 map code", neighbours = small_neighbours) {
  lists <- vapply(neighbours, function(k) paste(id[k], collapse = " "), "")
  c(header, rbind(paste(id, lengths(neighbours)), lists))
}
bugs_lines <- c("list(num = c(1, 3, 2, 2, 0),", "adj = c(", "2,", "1, 3, 4,", "2, 4,", "2, 3", "),", "sumNumNeigh = 8)")
zero_lines <- c("5", "4 0", "0 1 1", "1 3 0 2 3", "2 2 1 3", "3 2 1 2")
formats <- list(small_lines, zero_lines, gal_lines(1:5), gal_lines(0:4, "5"), bugs_lines)

test_that("each format is read however it was saved", {
  for (lines in formats) {
    marked <- c(paste0("\ufeff", lines[1]), lines[-1])
    graphs <- list(
      read_as_file(lines), read_as_file(lines, eol = "\r\n"), read_as_file(lines, eol = "\r"), read_as_file(marked),
      read_as_file(marked, "UTF-16LE"), read_as_file(marked, "UTF-16BE"), read_as_file(lines, "UTF-16LE"),
      read_as_file(gsub(" ", "\t", lines)), read_as_file(c("# Espa\u00f1a", lines), "latin1", " # note\n\n")
    )
    for (graph in graphs) expect_identical(graph, lagom_graph(adjacency_of(small_neighbours)))
  }
})

test_that("GAL identifiers become names", {
  for (id in list(c("\u00c1vila", "Le\u00f3n", "Lugo", "Soria", "C\u00e1diz"), paste0("0", 1:5), paste0(5:1, "00"))) {
    for (encoding in c("UTF-8", "latin1", "UTF-16")) {
      expect_identical(read_as_file(gal_lines(id), encoding), lagom_graph(adjacency_of(small_neighbours), id))
    }
  }
})

test_that("a faulty file is refused at the line at fault", {
  expect_graph_error(read_as_file(replace(small_lines, 3, "2 2 1 3 4")), "line 3: area \"2\" is said to have \"2\"")
  expect_graph_error(read_as_file(replace(small_lines, 3, "2 4 1 3 4")), "line 3: area \"2\" is said to have \"4\"")
  expect_graph_error(read_as_file(replace(small_lines, 4, "3 2 2 9")), "line 4: \"9\" is not an area")
  expect_graph_error(read_as_file(replace(small_lines, 6, "4 0")), "line 6: area \"4\" has a second entry")
  expect_graph_error(read_as_file(replace(small_lines, 6, "5 1 1")), "area 5 lists 1")
  expect_graph_error(read_as_file(small_lines[1:4]), "after 3 complete areas of the 5")
  expect_graph_error(read_as_file(c(small_lines, "6 0")), "line 7: there is more")
  expect_graph_error(read_as_file(replace(gal_lines(letters[1:5]), 3, "z")), "line 3: neighbour \"z\"")
  expect_graph_error(read_as_file(bugs_lines[1:4]), "cut short")
  expect_graph_error(read_as_file(c("from,to", "1,2")), "read.csv")
  expect_graph_error(read_as_file(raw()), "empty")
  expect_graph_error(lagom_graph("no such map.graph"), "does not exist")
  expect_graph_error(lagom_graph(tempdir()), "folder")
})

test_that("written graphs read back unchanged", {
  set.seed(2)
  path <- tempfile()
  on.exit(unlink(path))
  for (n in c(1, sample(40, 15))) {
    graph <- lagom_graph(random_adjacency(n))
    for (mode in c("ascii", "binary")) expect_identical(lagom_graph(inla.write.graph(graph, path, mode)), graph)
  }
  expect_identical(readLines(inla.write.graph(small_lines, path, "ascii")), small_lines)
  connection <- gzfile(path, "w")
  writeLines(small_lines, connection)
  close(connection)
  expect_identical(lagom_graph(path)$nbs, small_neighbours)
  expect_argument_error(inla.write.graph(small_lines, file.path(path, "graph")), "filename")
})

test_that("spdep's files are read", {
  skip_if_not_installed("spdep")
  nb <- spdep::cell2nb(4, 3, type = "queen")
  path <- tempfile()
  on.exit(unlink(path))
  spdep::write.nb.gal(nb, path)
  expect_identical(lagom_graph(path)$nbs, lapply(nb, as.integer))
  spdep::nb2INLA(path, nb)
  expect_identical(lagom_graph(path)$nbs, lapply(nb, as.integer))
  expect_identical(lagom_graph(spdep::nb2WB(nb))$nbs, lagom_graph(spdep::nb2listw(nb))$nbs)
})

test_that("a damaged file gives a graph or a classed error", {
  set.seed(3)
  samples <- lapply(c(formats, list(gal_lines(letters[1:5]))), function(x) charToRaw(paste(x, collapse = "\n")))
  samples <- c(samples, list(writeBin(c(-1L, scan(text = small_lines, what = 1L, quiet = TRUE)), raw())))
  alphabet <- c(charToRaw("0123456789  \n\n-.e#,()x"), as.raw(c(0, 0x80, 0xe9, 0xff)))
  outcomes <- replicate(700, {
    bytes <- sample(samples, 1)[[1]]
    at <- sample(length(bytes), sample(3, 1))
    noise <- sample(alphabet, length(at))
    damaged <- list(bytes[-at], bytes[seq_len(at[1])], replace(bytes, at, noise), append(bytes, noise, at[1]))
    bytes <- sample(damaged, 1)[[1]]
    tryCatch(class(read_as_file(bytes))[1], lagom_error = function(e) "refused", condition = conditionMessage)
  })
  expect_setequal(outcomes, c("lagom_graph", "refused"))
})

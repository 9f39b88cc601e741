# Lays out a matrix of text for the console or for Markdown.

wrap_lines <- function(lines) strwrap(lines, getOption("width"), exdent = 2L)

# Long labels get a line of their own, so that the numbers stay side by side. Columns that still do not fit continue
# below.
console_table <- function(cells, width = getOption("width") - 1L) {
  columns <- apply(rbind(colnames(cells), cells), 2L, format, justify = "right")
  sizes <- nchar(columns[1L, ]) + 2L
  fitting <- seq_len(max(sum(cumsum(sizes) <= width - 12L), 1L))
  numbers <- apply(columns[, fitting, drop = FALSE], 1L, paste, collapse = "  ")
  labels <- c("", rownames(cells))
  long <- nchar(labels, "width") > max(width - sum(sizes[fitting]), 0L)
  short <- replace(labels, long, "")
  padding <- strrep(" ", max(nchar(short, "width")) - nchar(short, "width") + 2L)
  c(
    paste0(ifelse(long, paste0(labels, "\n"), ""), short, padding, numbers),
    if (length(fitting) < ncol(cells)) console_table(cells[, -fitting, drop = FALSE], width)
  )
}

markdown_table <- function(cells, title) {
  rows <- rbind(c(title, colnames(cells)), cbind(rownames(cells), cells))
  rows[] <- escape_markdown(rows)
  rows <- rbind(rows[1L, ], c(":------------", rep("----:", ncol(cells))), rows[-1L, , drop = FALSE])
  paste0("| ", apply(rows, 1L, paste, collapse = " | "), " |", collapse = "\n")
}

escape_markdown <- function(text) gsub("([][\\\\`*_{}<>|~^$#@&\"'])", "\\\\\\1", text, perl = TRUE)

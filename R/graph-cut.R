# Cuts a graph into regions, and gives each region its border.

# Each area's number of `steps` to the nearest of `sources`, and that `origin`; NA beyond `most` steps. The search
# also ends at the first step that reaches one of `targets`.
graph_steps <- function(graph, sources, most = Inf, targets = NULL) {
  steps <- origin <- rep(NA_integer_, graph$n)
  steps[sources] <- step <- 0L
  origin[sources] <- front <- sources
  while (length(front) && step < most && !any(front %in% targets)) {
    step <- step + 1L
    from <- rep.int(front, graph$nnbs[front])
    to <- unlist(graph$nbs[front])
    new <- is.na(steps[to]) & !duplicated(to)
    front <- to[new]
    steps[front] <- step
    origin[front] <- origin[from[new]]
  }
  list(steps = steps, origin = origin)
}

# The graph among `areas`, in their order. `extra` has a row for each further pair to link.
subgraph <- function(graph, areas, extra = NULL) {
  from <- match(c(rep.int(areas, graph$nnbs[areas]), extra[, 1L], extra[, 2L]), areas)
  to <- match(c(unlist(graph$nbs[areas]), extra[, 2L], extra[, 1L]), areas)
  new_graph(from[!is.na(to)], to[!is.na(to)], length(areas), graph$names[areas])
}

# Each area's region among `count` of equal size, by repeated cuts across the longest direction.
cut_graph <- function(graph, count) {
  if (count == 1L) return(rep(1L, graph$n))
  farthest <- function(steps) vapply(graph$cc$nodes, function(nodes) nodes[which.max(steps[nodes])], 0L)
  from_end <- function(steps) graph_steps(graph, farthest(steps))$steps
  near <- from_end(from_end(integer(graph$n)))
  along <- order(graph$cc$id, near - from_end(near), near)
  half <- count %/% 2L
  first <- seq_len(round(graph$n * half / count))
  region <- integer(graph$n)
  region[along[first]] <- cut_graph(subgraph(graph, along[first]), half)
  region[along[-first]] <- half + cut_graph(subgraph(graph, along[-first]), count - half)
  region
}

# The `areas` of a region and its border, and their `graph`. A cut must not make islands or pieces that the map does
# not have, since each piece's effects sum to zero and an island borrows from nobody.
bordered_region <- function(graph, own, border) {
  areas <- which(!is.na(graph_steps(graph, own, border)$steps))
  alone <- areas[tabulate(graph$cc$id[areas])[graph$cc$id[areas]] == 1L]
  areas <- sort(c(areas, unlist(graph$nbs[alone])))
  bridges <- NULL
  repeat {
    part <- subgraph(graph, areas, bridges)
    pieces <- part$cc$nodes[order(-lengths(part$cc$nodes))]
    loose <- pieces[duplicated(graph$cc$id[areas[vapply(pieces, `[`, 0L, 1L)]])]
    if (!length(loose)) return(list(areas = areas, graph = part))
    bridges <- rbind(bridges, t(vapply(loose, function(piece) {
      others <- areas[-piece]
      found <- graph_steps(graph, areas[piece], targets = others)
      nearest <- others[which.min(found$steps[others])]
      c(found$origin[nearest], nearest)
    }, integer(2L))))
  }
}

triangle_facts <- function(mesh) {
  tv <- mesh$graph$tv
  sides <- sapply(1:3, function(k) sqrt(rowSums((mesh$loc[tv[, k], ] - mesh$loc[tv[, k %% 3 + 1], ])^2)))
  sorted <- t(apply(sides, 1L, sort))
  angle <- acos((sorted[, 2]^2 + sorted[, 3]^2 - sorted[, 1]^2) / (2 * sorted[, 2] * sorted[, 3])) * 180 / pi
  list(
    longest = sorted[, 3], angle = angle, centre = (mesh$loc[tv[, 1], ] + mesh$loc[tv[, 2], ] + mesh$loc[tv[, 3], ]) / 3
  )
}

mesh_area <- function(mesh) sum(inla.mesh.fem(mesh)$ta)

test_that("a mesh keeps its limits, its points and its boundary, in any units", {
  sites <- as.matrix(wavy_sites()[c(1:60, 1:3), 1:2])
  for (unit in c(1, 1e-4, 1e5)) {
    shift <- if (unit > 1) 5e6 else 0
    mesh <- inla.mesh.2d(
      unit * sites + shift,
      boundary = unit * square_corners + shift, max.edge = unit * c(0.1, 0.4), offset = unit * c(0, 0.5), min.angle = 25
    )
    facts <- triangle_facts(mesh)
    inner <- rowSums(abs((facts$centre[, 1:2] - shift) / unit - 0.5) < 0.5) == 2
    expect_lt(max(facts$longest / unit / ifelse(inner, 0.1, 0.4)), 1 + 1e-8)
    expect_gt(min(facts$angle), 25 - 1e-6)
    expect_equal(sum(inla.mesh.fem(mesh)$ta[inner]), unit^2)
    expect_equal(mesh$loc[mesh$idx$loc, 1:2], unname(unit * sites + shift))
    expect_equal(mesh$n - sum(mesh$graph$vv) / 2 + nrow(mesh$graph$tv), 1)
    expect_identical(mesh$segm$bnd$idx[-1L, 1L], utils::head(mesh$segm$bnd$idx[, 2L], -1L))
  }
  merged <- inla.mesh.2d(sites, max.edge = 0.3, cutoff = 0.1)
  expect_lte(max(sqrt(rowSums((merged$loc[merged$idx$loc, 1:2] - sites)^2))), 0.1)
  expect_lt(length(unique(merged$idx$loc)), 45L)
  expect_output(print(merged), "vertices")
})

test_that("holes, lines, hulls, globes and given triangles make the right regions", {
  holed <- inla.mesh.2d(
    rbind(c(0.5, 0.5), c(0.1, 0.1)), boundary = list(list(square_corners, square_corners / 2 + 0.25)), max.edge = 0.2
  )
  expect_equal(mesh_area(holed), 0.75)
  expect_identical(is.na(holed$idx$loc), c(TRUE, FALSE))
  road <- inla.mesh.segment(rbind(c(0, 0.33), c(1, 0.33)), is.bnd = FALSE)
  cut <- inla.mesh.create(boundary = square_corners, interior = road, refine = list(max.edge = 0.2))
  expect_equal(sum(inla.mesh.fem(cut)$ta[triangle_facts(cut)$centre[, 2] < 0.33]), 0.33)
  expect_identical(inla.mesh.create(rbind(square_corners, 0.4), extend = FALSE)$n, 5L)
  turn <- 2 * pi * (1:200) / 200
  ring <- inla.nonconvex.hull(cbind(cos(turn), sin(turn)), convex = 0.25, resolution = 100)
  expect_near(mesh_area(inla.mesh.2d(boundary = ring, max.edge = 0.3)), pi * (1.25^2 - 0.75^2), 0.05)
  globe <- inla.mesh.create(globe = 8)
  expect_identical(c(globe$n, nrow(globe$segm$bnd$idx)), c(642L, 0L))
  expect_near(mesh_area(globe), 4 * pi, 0.07)
  expect_equal(mesh_area(inla.mesh.create(square_corners, tv = rbind(1:3, c(1, 4, 3)))), 1)
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (mesh in list(holed, globe)) expect_identical(plot(mesh, main = "Mesh", draw.vertices = TRUE), mesh)
  expect_identical(lines(ring), ring)
})

test_that("sf polygons bound a mesh, and sf points are transformed to it", {
  skip_if_not_installed("sf")
  counties <- sf::st_transform(sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)[1:25, ], 32617)
  mesh <- inla.mesh.2d(boundary = counties, max.edge = 3e4)
  expect_equal(mesh_area(mesh), sum(as.numeric(sf::st_area(counties))), tolerance = 1e-6)
  inside <- sf::st_point_on_surface(sf::st_geometry(counties))
  a <- inla.spde.make.A(mesh, sf::st_transform(inside, sf::st_crs(4267)))
  expect_near(c(as.matrix(a %*% mesh$loc[, 1:2])), c(sf::st_coordinates(inside)), 0.01)
})

test_that("the elements integrate linear functions exactly, and interpolation reproduces them", {
  mesh <- inla.mesh.2d(boundary = square_corners, max.edge = 0.2)
  fem <- inla.mesh.fem(mesh, order = 3)
  u <- 2 * mesh$loc[, 1] + 3 * mesh$loc[, 2]
  expect_equal(c(sum(u * fem$c1 %*% u), sum(u * fem$g1 %*% u), sum(fem$c0 %*% u)), c(13 / 3 + 3, 13, 2.5))
  expect_equal(as.matrix(fem$g3), as.matrix(fem$g1 %*% Matrix::solve(fem$c0, fem$g2)))
  grid <- inla.mesh.projector(mesh, xlim = c(0, 2), dims = c(5, 4))
  expect_equal(inla.mesh.project(grid, u), outer(c(0, 1, 2, NA, NA), 0:3, "+"))
  expect_equal(inla.mesh.project(mesh, rbind(c(0.3, 0.7), NA), cbind(u, 1)), rbind(c(2.7, 1), NA), ignore_attr = TRUE)
  globe <- inla.mesh.create(globe = 12)
  expect_near(
    inla.mesh.project(globe, cbind(c(10, -170, 0), c(30, -60, 90)), globe$loc[, 3]), sinpi(c(1, -2, 3) / 6), 0.003
  )
  basis <- inla.mesh.basis(mesh, n = c(3, 2), degree = c(2, 1))
  expect_equal(basis[, 3], mesh$loc[, 1]^2 * (1 - mesh$loc[, 2]))
})

test_that("the matrix A follows its index, groups, replicates, weights and blocks", {
  mesh <- inla.mesh.2d(boundary = square_corners, max.edge = 0.5)
  loc <- rbind(c(0.2, 0.3), c(0.9, 0.6))
  index <- inla.spde.make.index("s", mesh$n, 2, 3)
  field <- mesh$loc[index$s, 1] + 10 * index$s.group + 100 * index$s.repl
  at <- function(...) as.vector(inla.spde.make.A(mesh, loc, index = c(2, 1, 2), repl = 1:3, ...) %*% field)
  expect_equal(at(group = c(2, 1, 1), weights = 1:3), c(120.9, 210.2, 310.9) * 1:3)
  expect_equal(at(group = c(0, 1, 4), group.mesh = inla.mesh.1d(c(0, 4))), c(110.9, 212.7, 320.9))
  expect_equal(at(n.group = 2, block = c(1, 2, 2), block.rescale = "count"), c(110.9, 260.55))
  expect_warning(a <- inla.spde.make.A(mesh, rbind(loc, 2)), "outside the mesh in row 3", class = "lagom_warning_data")
  expect_equal(Matrix::rowSums(a), c(1, 1, 0))
  expect_refusal(inla.spde.make.A(mesh, rbind(loc, NA)), "data", "missing.*row 3")
  expect_refusal(inla.spde.make.A(mesh, loc, group = c(1, 3), n.group = 2), "argument", "`group`.*row 2")
})

test_that("splines on a line meet their conditions at the ends", {
  knots <- c(0, 1, 2.5, 3, 5)
  x <- seq(0, 5, by = 0.25)
  for (degree in 0:2) {
    for (boundary in c("neumann", "free", "cyclic")) {
      mesh <- inla.mesh.1d(knots, boundary = boundary, degree = degree)
      a <- inla.mesh.1d.A(mesh, c(x, -1, 7))
      expect_identical(ncol(a), mesh$m)
      expect_equal(c(Matrix::rowSums(a), sum(inla.mesh.1d.fem(mesh)$c1)), c(rep(1, 23L), 5))
    }
  }
  ends <- function(boundary) inla.mesh.1d.A(inla.mesh.1d(knots, boundary = boundary, degree = 2), c(0, 5), NULL, TRUE)
  expect_equal(c(max(abs(ends("neumann")$dA)), max(abs(ends("dirichlet")$A))), c(0, 0))
  circle <- inla.mesh.1d.A(inla.mesh.1d(knots, boundary = "cyclic", degree = 2), c(1e-9, 5 - 1e-9), derivatives = TRUE)
  expect_near(c(circle$A[1, ], circle$dA[1, ]), c(circle$A[2, ], circle$dA[2, ]), 1e-7)
  free <- inla.mesh.1d(knots, boundary = "free", degree = 2)
  square <- qr.solve(as.matrix(inla.mesh.1d.A(free, x)), x^2)
  integrals <- sapply(inla.mesh.fem(free)[c("c1", "g1", "g2")], function(m) sum(square * m %*% square))
  expect_equal(unname(integrals), c(625, 500 / 3, 20))
  expect_equal(as.vector(inla.mesh.1d.A(free, 6) %*% square), 35)
  expect_identical(inla.mesh.1d.bary(free, c(1.7, 1.8), "nearest")$index[, 1], 2:3)
  expect_identical(dim(inla.mesh.basis(free, n = 4)), c(5L, 4L))
})

test_that("bad meshes are refused", {
  expect_refusal(inla.mesh.2d(square_corners), "argument", "max.edge")
  expect_refusal(inla.mesh.2d(square_corners, max.edge = 1e-5), "limit", "units")
  expect_refusal(inla.mesh.2d(square_corners, max.edge = -1), "argument", "positive")
  expect_refusal(inla.mesh.2d(rbind(square_corners, NA), max.edge = 1), "data", "row 5")
  expect_refusal(inla.mesh.2d(cbind(1, 1), max.edge = 1), "data", "one place")
  expect_refusal(inla.mesh.2d(square_corners, max.edge = 1, cutoff = 10), "data", "cutoff")
  expect_refusal(inla.mesh.2d(square_corners, max.edge = 1, max.n = 10), "unsupported", "max.n")
  open <- inla.mesh.segment(square_corners, 1:4)
  expect_refusal(inla.mesh.2d(boundary = open, max.edge = 1), "argument", "closed rings")
  expect_refusal(inla.mesh.create(square_corners, tv = rbind(c(1, 2, 9))), "argument", "`tv`")
  expect_refusal(inla.mesh.1d(c(1, 1)), "argument", "distinct")
  expect_refusal(inla.mesh.fem(square_corners), "argument", "`mesh`")
})

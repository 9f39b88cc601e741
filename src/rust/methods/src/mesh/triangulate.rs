//! A constrained Delaunay mesh with a fine inner zone and a coarse outer one.
//!
//! `spade` keeps the triangulation and removes small angles. Its only limit of size is one area for the whole mesh, so
//! each zone is first filled with a triangular lattice, and edges that are still too long are then halved.

use lagom_inference::Monitor;
use lagom_model::{fail, list, Reader, Result, Value};
use spade::handles::{FaceHandle, FixedVertexHandle, InnerTag};
use spade::{
    mitigate_underflow, AngleLimit, CdtEdge, ConstrainedDelaunayTriangulation, PositionInTriangulation,
    RefinementParameters, Triangulation,
};

use super::outline::{Outline, Role};
use super::{distance, matrix, Point};

const MOST_VERTICES: usize = 2_000_000;
/// The lattice's spacing, as a share of the longest edge. The slack spares most edges beside other points a split.
const SPACING: f64 = 0.8;

type Face<'a> = FaceHandle<'a, InnerTag, Point, (), CdtEdge<()>, ()>;

struct Mesher<'a> {
    mesh: ConstrainedDelaunayTriangulation<Point>,
    outline: &'a Outline,
    /// The longest edge of the inner and of the outer zone.
    longest: [f64; 2],
    monitor: &'a Monitor,
}

pub(super) fn run(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let outline = Outline::read(spec, monitor)?;
    let longest = match spec.sized("max.edge", 2)? {
        Some(&[inner, outer]) if inner > 0.0 && outer > 0.0 => [inner, outer],
        _ => fail!(Argument, "`max.edge` must be positive."),
    };
    let mut mesher = Mesher { mesh: ConstrainedDelaunayTriangulation::new(), outline: &outline, longest, monitor };
    let handles = outline.vertices.iter().map(|&point| mesher.insert(point)).collect::<Result<Vec<_>>>()?;
    mesher.add_frame()?;
    mesher.add_segments(&handles)?;
    mesher.fill()?;
    let zones = mesher.refine(spec.scalar("min.angle")?)?;
    mesher.report(&zones, &handles)
}

fn too_fine<T>() -> Result<T> {
    fail!(Limit, "The mesh would have over {MOST_VERTICES} vertices. Raise `max.edge`, which is in the units of the coordinates.")
}

fn between(a: Point, b: Point, share: f64) -> Point {
    Point::new(a.x + share * (b.x - a.x), a.y + share * (b.y - a.y))
}

impl Mesher<'_> {
    fn insert(&mut self, point: Point) -> Result<FixedVertexHandle> {
        self.monitor.check()?;
        if self.mesh.num_vertices() >= MOST_VERTICES {
            return too_fine();
        }
        match self.mesh.insert(mitigate_underflow(point)) {
            Ok(handle) => Ok(handle),
            Err(_) => fail!(Data, "a coordinate is too large for a mesh."),
        }
    }

    /// Four distant points keep the boundary off the convex hull, along which rounding would leave slivers.
    fn add_frame(&mut self) -> Result<()> {
        let [low, high] = self.outline.bounds;
        let margin = 2.0 * distance(low, high);
        for x in [low.x - margin, high.x + margin] {
            for y in [low.y - margin, high.y + margin] {
                self.insert(Point::new(x, y))?;
            }
        }
        Ok(())
    }

    /// Each is cut into equal pieces that are short enough.
    fn add_segments(&mut self, handles: &[FixedVertexHandle]) -> Result<()> {
        let mut pieces = Vec::new();
        for &([from, to], role) in &self.outline.segments {
            let (a, b) = (self.outline.vertices[from], self.outline.vertices[to]);
            let [inner, outer] = self.longest;
            let longest = if role == Role::Outer { outer } else { inner.min(outer) };
            let count = (distance(a, b) / longest).ceil();
            if count > MOST_VERTICES as f64 {
                return too_fine();
            }
            let mut last = handles[from];
            for k in 1..count as usize {
                let next = self.insert(between(a, b, k as f64 / count))?;
                pieces.push((std::mem::replace(&mut last, next), next));
            }
            pieces.push((last, handles[to]));
        }
        for (from, to) in pieces.into_iter().filter(|(from, to)| from != to) {
            self.mesh.add_constraint_and_split(from, to, |point| point);
        }
        Ok(())
    }

    /// For each face: 0 in the inner zone, 1 in the outer, and `None` outside the mesh. The faces between the same
    /// segments share a zone, which is read at the largest of them.
    fn zones(&self) -> Vec<Option<usize>> {
        let (mut zones, mut seen) = (vec![None; self.mesh.num_all_faces()], vec![false; self.mesh.num_all_faces()]);
        for first in self.mesh.inner_faces() {
            if std::mem::replace(&mut seen[first.index()], true) {
                continue;
            }
            let (mut patch, mut next) = (vec![first], 0);
            while let Some(&face) = patch.get(next) {
                let open = face.adjacent_edges().into_iter().filter(|edge| !edge.is_constraint_edge());
                let beyond = open.filter_map(|edge| edge.rev().face().as_inner());
                patch.extend(beyond.filter(|other| !std::mem::replace(&mut seen[other.index()], true)));
                next += 1;
            }
            let inside = patch.iter().max_by(|a, b| a.area().total_cmp(&b.area())).unwrap_or(&first).center();
            let within = |role| self.outline.surrounds(role, inside);
            let zone = match (within(Role::Inner), self.outline.has(Role::Outer)) {
                (inner, true) => within(Role::Outer).then_some(usize::from(!inner)),
                (inner, false) => inner.then_some(0),
            };
            patch.iter().for_each(|face| zones[face.index()] = zone);
        }
        zones
    }

    /// Adds the points of each zone's lattice that are clear of the vertices so far.
    fn fill(&mut self) -> Result<()> {
        let ([low, high], zones, mut seeds) = (self.outline.bounds, self.zones(), Vec::new());
        for (zone, step) in self.longest.map(|longest| SPACING * longest).into_iter().enumerate() {
            let own = self.mesh.inner_faces().filter(|face| zones[face.index()] == Some(zone));
            let (area, rise) = (own.map(|face| face.area()).sum::<f64>(), step * 0.75f64.sqrt());
            let (columns, rows) = ((high.x - low.x) / step, (high.y - low.y) / rise);
            if area / (step * rise) > MOST_VERTICES as f64 {
                return too_fine();
            }
            // A zone that is a small part of its surroundings is left to the halving of edges.
            if area == 0.0 || columns.max(1.0) * rows.max(1.0) > 10.0 * MOST_VERTICES as f64 {
                continue;
            }
            for row in 1..=rows as usize {
                self.monitor.check()?;
                let x = |column: usize| low.x + step * (column as f64 + 0.5 * (row % 2) as f64);
                let places = (0..=columns as usize).map(|column| Point::new(x(column), low.y + rise * row as f64));
                seeds.extend(places.map(mitigate_underflow).filter(|&point| match self.mesh.locate(point) {
                    PositionInTriangulation::OnFace(face) => {
                        zones[face.index()] == Some(zone) && clearance(self.mesh.face(face), point) > 0.6 * step
                    }
                    _ => false,
                }));
            }
        }
        seeds.into_iter().try_for_each(|seed| self.insert(seed).map(drop))
    }

    /// Returns the zones of the finished mesh.
    fn refine(&mut self, angle: f64) -> Result<Vec<Option<usize>>> {
        let parameters = RefinementParameters::new()
            .with_angle_limit(AngleLimit::from_deg(angle))
            .with_min_required_area(0.05 * self.outline.cutoff.min(self.longest[0]).powi(2));
        loop {
            self.monitor.check()?;
            let room = 20 * self.mesh.num_vertices() + 10_000;
            let parameters = parameters.clone().with_max_additional_vertices(room);
            if angle > 0.0 && !self.mesh.refine(parameters).refinement_complete {
                fail!(
                    Limit,
                    "The mesh cannot reach an angle of {angle} degrees. Lower `min.angle`, or raise `cutoff`."
                );
            }
            let zones = self.zones();
            let mut long: Vec<_> =
                self.mesh.inner_faces().filter_map(|face| self.long_edge(face, zones[face.index()]?)).collect();
            if long.is_empty() {
                return Ok(zones);
            }
            long.sort_unstable();
            long.dedup();
            for [from, to] in long {
                // An earlier split may have flipped this edge away.
                if let Some([a, b]) = self.mesh.get_edge_from_neighbors(from, to).map(|edge| edge.positions()) {
                    self.insert(between(a, b, 0.5))?;
                }
            }
        }
    }

    /// The ends of a face's longest edge, if that is too long. Segments have been cut to length already.
    fn long_edge(&self, face: Face, zone: usize) -> Option<[FixedVertexHandle; 2]> {
        let free = face.adjacent_edges().into_iter().filter(|edge| !edge.is_constraint_edge());
        let edge = free.max_by(|a, b| a.length_2().total_cmp(&b.length_2()))?;
        let [from, to] = edge.vertices().map(|vertex| vertex.fix());
        (edge.length_2().sqrt() > self.longest[zone] * (1.0 + 1e-9)).then_some([from.min(to), from.max(to)])
    }

    /// The vertices and triangles inside the mesh, each triangle's zone, and the vertex of each given point.
    fn report(&self, zones: &[Option<usize>], handles: &[FixedVertexHandle]) -> Result<Value> {
        let faces: Vec<Face> = self.mesh.inner_faces().filter(|face| zones[face.index()].is_some()).collect();
        if faces.is_empty() {
            fail!(Data, "The boundary of the mesh encloses nothing. Check it, or lower `cutoff`.");
        }
        let (mut numbers, mut places) = (vec![f64::NAN; self.mesh.num_vertices()], Vec::new());
        faces.iter().flat_map(|face| face.vertices()).for_each(|vertex| numbers[vertex.index()] = 0.0);
        for (number, vertex) in numbers.iter_mut().zip(self.mesh.vertices()).filter(|(number, _)| **number == 0.0) {
            places.push([vertex.position().x, vertex.position().y]);
            *number = places.len() as f64;
        }
        let corners: Vec<_> = faces.iter().map(|face| face.vertices().map(|vertex| numbers[vertex.index()])).collect();
        Ok(list!(
            "loc" => matrix(&places),
            "tv" => matrix(&corners),
            "inner" => faces.iter().map(|face| f64::from(zones[face.index()] == Some(0))).collect::<Vec<_>>(),
            "vertex" => self.outline.vertex_of.iter().map(|&k| numbers[handles[k].index()]).collect::<Vec<_>>(),
        ))
    }
}

/// The distance from a point in a face to the nearest vertex, found by walking downhill.
fn clearance(face: Face, point: Point) -> f64 {
    let mut vertex = face.vertices()[0];
    loop {
        let gap = vertex.position().distance_2(point);
        match vertex.out_edges().map(|edge| edge.to()).find(|next| next.position().distance_2(point) < gap) {
            Some(next) => vertex = next,
            None => return gap.sqrt(),
        }
    }
}

//! The points and segments that a mesh must keep, cleaned of near coincidences.

use std::collections::HashMap;

use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result};

use super::{distance, read_corners, read_points, Point};

/// Points that are closer than this share of the mesh's width are one, whatever the cutoff.
const RESOLUTION: f64 = 1e-7;

/// What a segment bounds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Inner,
    Outer,
    /// Nothing: it only has to be made of edges.
    Line,
}

pub(super) struct Outline {
    pub vertices: Vec<Point>,
    /// The vertex of each point that was given.
    pub vertex_of: Vec<usize>,
    pub segments: Vec<([usize; 2], Role)>,
    /// The corners of the bounding box.
    pub bounds: [Point; 2],
    /// No two vertices are closer.
    pub cutoff: f64,
}

impl Outline {
    pub fn read(spec: &Reader, monitor: &Monitor) -> Result<Self> {
        let points = read_points(spec, "points")?;
        let corner = |pick: fn(f64, f64) -> f64| {
            points.iter().copied().reduce(|a, b| Point::new(pick(a.x, b.x), pick(a.y, b.y)))
        };
        let (Some(low), Some(high)) = (corner(f64::min), corner(f64::max)) else {
            fail!(Argument, "a mesh needs points or a boundary.");
        };
        let tolerance = RESOLUTION * distance(low, high);
        if tolerance < 1e-30 {
            fail!(Data, "the points of a mesh cannot all be in one place.");
        }
        let cutoff = spec.scalar("cutoff")?.max(tolerance);
        let (vertices, vertex_of) = merge(&points, low, cutoff);
        let mut this = Self { vertices, vertex_of, segments: Vec::new(), bounds: [low, high], cutoff };
        for (name, role) in [("inner", Role::Inner), ("outer", Role::Outer), ("lines", Role::Line)] {
            for ends in read_corners::<2>(spec, name, points.len())? {
                monitor.check()?;
                this.add_segment(ends.map(|k| this.vertex_of[k]), role, 0.5 * tolerance);
            }
        }
        Ok(this)
    }

    /// A vertex within rounding of a segment becomes part of it, or else the two would make a triangle of no area.
    fn add_segment(&mut self, [from, to]: [usize; 2], role: Role, tolerance: f64) {
        if from == to {
            return;
        }
        let (a, b) = (self.vertices[from], self.vertices[to]);
        let length = distance(a, b);
        let (dx, dy) = ((b.x - a.x) / length, (b.y - a.y) / length);
        let on_segment = |(k, p): (usize, &Point)| {
            let (along, across) = ((p.x - a.x) * dx + (p.y - a.y) * dy, (p.x - a.x) * dy - (p.y - a.y) * dx);
            (across.abs() < tolerance && along > 0.0 && along < length && k != to).then_some((along, k))
        };
        let mut stops: Vec<_> = self.vertices.iter().enumerate().filter_map(on_segment).collect();
        stops.sort_by(|a, b| a.0.total_cmp(&b.0));
        let path: Vec<usize> = [from].into_iter().chain(stops.into_iter().map(|stop| stop.1)).chain([to]).collect();
        self.segments.extend(path.windows(2).map(|ends| ([ends[0], ends[1]], role)));
    }

    pub fn has(&self, role: Role) -> bool {
        self.segments.iter().any(|segment| segment.1 == role)
    }

    /// Whether an odd number of the rings with this role surround a point.
    pub fn surrounds(&self, role: Role, p: Point) -> bool {
        let crosses = |&&(ends, own): &&([usize; 2], Role)| {
            let [a, b] = ends.map(|k| self.vertices[k]);
            own == role && (a.y > p.y) != (b.y > p.y) && p.x < a.x + (p.y - a.y) / (b.y - a.y) * (b.x - a.x)
        };
        self.segments.iter().filter(crosses).count() % 2 == 1
    }
}

/// In order, each point joins the nearest vertex within `cutoff`, or else becomes one.
fn merge(points: &[Point], origin: Point, cutoff: f64) -> (Vec<Point>, Vec<usize>) {
    let mut cells: HashMap<[i64; 2], Vec<usize>> = HashMap::new();
    let mut vertices: Vec<Point> = Vec::new();
    let place = |&point: &Point| {
        let [x, y] = [point.x - origin.x, point.y - origin.y].map(|offset| (offset / cutoff) as i64);
        let around = (0..9).filter_map(|k| cells.get(&[x + k % 3 - 1, y + k / 3 - 1])).flatten();
        match around.map(|&k| (distance(vertices[k], point), k)).min_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((gap, k)) if gap <= cutoff => k,
            _ => {
                cells.entry([x, y]).or_default().push(vertices.len());
                vertices.push(point);
                vertices.len() - 1
            }
        }
    };
    let vertex_of = points.iter().map(place).collect();
    (vertices, vertex_of)
}

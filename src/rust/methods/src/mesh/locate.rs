//! The triangle that holds each point, on a plane or a sphere, and the point's weights on its corners.
//!
//! A mesh from elsewhere need not be Delaunay or connected, so triangles are found through a grid, not by walking.

use lagom_inference::Monitor;
use lagom_linalg::SparseRows;
use lagom_model::{fail, list, Reader, Result, Value};

use super::{matrix, read_corners, read_rows};

type Vector = [f64; 3];

/// A point may lie outside its triangle by this share of the triangle's height.
const SLACK: f64 = 1e-7;

fn minus(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

fn bounds(points: &[Vector]) -> [Vector; 2] {
    let extreme = |start, pick: fn(f64, f64) -> f64| [0, 1, 2].map(|k| points.iter().map(|p| p[k]).fold(start, pick));
    [extreme(f64::INFINITY, f64::min), extreme(f64::NEG_INFINITY, f64::max)]
}

/// Cells over the first two coordinates. On a sphere, each holds triangles of both sides.
struct Grid {
    bounds: [Vector; 2],
    side: usize,
}

impl Grid {
    fn cell(&self, point: Vector) -> [usize; 2] {
        let [low, high] = self.bounds;
        [0, 1].map(|k| (((point[k] - low[k]) / (high[k] - low[k]) * self.side as f64) as usize).min(self.side - 1))
    }

    /// The triangles that may meet each cell.
    fn index(&self, triangles: &[[Vector; 3]], sphere: bool) -> SparseRows {
        let mut pairs = Vec::new();
        for (t, corners) in (0u32..).zip(triangles) {
            let [low, high] = bounds(corners);
            let square = dot(minus(high, low), minus(high, low));
            // The sphere bulges beyond a flat triangle.
            let bulge = if sphere { square / dot(corners[0], corners[0]).sqrt() } else { 0.0 };
            let margin = SLACK * square.sqrt() + bulge;
            let (from, to) = (self.cell(low.map(|x| x - margin)), self.cell(high.map(|x| x + margin)));
            for row in from[1]..=to[1] {
                pairs.extend((from[0]..=to[0]).map(|column| ((row * self.side + column) as u32, t, 0.0)));
            }
        }
        SparseRows::from_triplets(self.side * self.side, triangles.len(), pairs.iter().copied())
    }
}

/// The weights on the corners, if the triangle holds the point: seen from above, or from the centre of the sphere.
fn weights(corners: &[Vector; 3], point: Vector, sphere: bool) -> Option<Vector> {
    let (view, [a, b, c]) = (if sphere { point } else { [0.0, 0.0, 1.0] }, corners.map(|corner| minus(corner, point)));
    let areas = [cross(b, c), cross(c, a), cross(a, b)].map(|normal| dot(normal, view));
    let whole: f64 = areas.iter().sum();
    let facing = !sphere || corners.iter().map(|&corner| dot(corner, point)).sum::<f64>() > 0.0;
    if !facing || whole == 0.0 || !areas.iter().all(|area| area / whole >= -SLACK) {
        return None;
    }
    let kept = areas.map(|area| if area / whole < 1e-12 { 0.0 } else { area });
    Some(kept.map(|area| area / kept.iter().sum::<f64>()))
}

/// A point that is missing or outside the mesh has no triangle and no weight.
pub(super) fn run(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (vertices, sphere) = (read_rows::<3>(spec, "loc")?, spec.flag("sphere")?.unwrap_or(false));
    let triangles: Vec<_> =
        read_corners::<3>(spec, "tv", vertices.len())?.iter().map(|t| t.map(|k| vertices[k])).collect();
    if triangles.is_empty() || vertices.iter().flatten().any(|x| !x.is_finite()) {
        fail!(Argument, "`mesh` has no triangles, or has vertices that are not finite.");
    }
    let grid = Grid { bounds: bounds(&vertices), side: (triangles.len() as f64).sqrt() as usize };
    let cells = grid.index(&triangles, sphere);
    let (mut found, mut shares) = (Vec::new(), Vec::new());
    for point in read_rows::<3>(spec, "points")? {
        monitor.check()?;
        let [column, row] = grid.cell(point);
        let holds = |&t: &u32| Some((f64::from(t) + 1.0, weights(&triangles[t as usize], point, sphere)?));
        let (triangle, own) =
            cells.columns(row * grid.side + column).iter().find_map(holds).unwrap_or((f64::NAN, [0.0; 3]));
        found.push(triangle);
        shares.push(own);
    }
    Ok(list!("triangle" => found, "weights" => matrix(&shares)))
}

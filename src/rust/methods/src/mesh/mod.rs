//! Triangle meshes: making them, and finding points in them.

mod locate;
mod outline;
mod triangulate;

use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result, Value};
use spade::{mitigate_underflow, validate_vertex, DelaunayTriangulation, Point2, Triangulation};

type Point = Point2<f64>;

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "triangulate" => triangulate::run(spec, monitor),
        "locate" => locate::run(spec, monitor),
        "distance" => distances(spec),
        _ => fail!(Internal, "There is no task \"mesh/{task}\"."),
    }
}

/// The rows of a matrix with `N` columns.
fn read_rows<const N: usize>(spec: &Reader, name: &str) -> Result<Vec<[f64; N]>> {
    let values = spec.numbers(name)?.unwrap_or(&[]);
    if values.len() % N != 0 {
        fail!(Argument, "`{name}` must have {N} columns.");
    }
    let rows = values.len() / N;
    Ok((0..rows).map(|i| std::array::from_fn(|k| values[k * rows + i])).collect())
}

fn read_points(spec: &Reader, name: &str) -> Result<Vec<Point>> {
    let points: Vec<_> =
        read_rows(spec, name)?.into_iter().map(|[x, y]| mitigate_underflow(Point::new(x, y))).collect();
    if points.iter().any(|point| validate_vertex(point).is_err() || point.x.abs().max(point.y.abs()) > 1e30) {
        fail!(Data, "a coordinate is missing, or too large for a mesh.");
    }
    Ok(points)
}

/// Rows of `N` one-based positions up to `size`, made zero-based.
fn read_corners<const N: usize>(spec: &Reader, name: &str, size: usize) -> Result<Vec<[usize; N]>> {
    let positions = spec.positions(name, size)?;
    let rows = positions.len() / N;
    Ok((0..rows).map(|i| std::array::from_fn(|k| positions[k * rows + i] as usize)).collect())
}

/// The matrix with these rows.
fn matrix<const N: usize>(rows: &[[f64; N]]) -> Value {
    Value::Matrix(rows.len(), (0..N).flat_map(|k| rows.iter().map(move |row| row[k])).collect())
}

fn distance(a: Point, b: Point) -> f64 {
    a.distance_2(b).sqrt()
}

/// From each of `from` to the nearest of `to`.
fn distances(spec: &Reader) -> Result<Value> {
    let Ok(targets) = DelaunayTriangulation::<Point>::bulk_load(read_points(spec, "to")?) else {
        fail!(Data, "the points cannot be triangulated.");
    };
    let nearest = |point| targets.nearest_neighbor(point).map_or(f64::INFINITY, |v| distance(v.position(), point));
    Ok(read_points(spec, "from")?.into_iter().map(nearest).collect::<Vec<_>>().into())
}

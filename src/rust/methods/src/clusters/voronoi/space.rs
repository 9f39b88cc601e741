//! Where the centres of tiles may lie, and their distances from the areas.

use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result};

use crate::clusters::neighbours::{self, Steps};

/// A centre can shift to one of this many nearest places.
pub(super) const NEARBY: usize = 8;

enum Metric {
    /// The areas are the places.
    Graph(Steps),
    /// Coordinates on a scale of about one.
    Plane { areas: Vec<[f64; 2]>, places: Vec<[f64; 2]> },
}

pub(super) struct Space {
    metric: Metric,
    pub areas: usize,
    /// The most centres.
    pub most: usize,
    /// For each place.
    pub nearby: Vec<Vec<usize>>,
}

#[derive(Clone, Copy)]
pub(super) struct Centre {
    pub place: usize,
    /// Uniform, and the lower wins a tie. Ties are common on a graph or a grid.
    pub rank: f64,
}

fn square(a: [f64; 2], b: [f64; 2]) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}

impl Space {
    pub fn read(spec: &Reader, areas: usize, monitor: &Monitor) -> Result<Self> {
        let points = |flat: &[f64]| flat.chunks_exact(2).map(|point| [point[0], point[1]]).collect::<Vec<_>>();
        let metric = match spec.sized("sites", 2 * areas)? {
            Some(sites) => Metric::Plane { areas: points(sites), places: points(spec.required("places")?) },
            None => Metric::Graph(Steps::new(&neighbours::read(&spec.list("graph")?)?, monitor)?),
        };
        let places = if let Metric::Plane { places, .. } = &metric { places.len() } else { areas };
        let most = spec.count("most")?.unwrap_or(areas).min(places);
        if most == 0 {
            fail!(Argument, "There is no place for a centre.");
        }
        let nearby = |from: usize| {
            monitor.check()?;
            let distance = |to: usize| match &metric {
                Metric::Graph(steps) => steps.from(from)[to].into(),
                Metric::Plane { places, .. } => square(places[from], places[to]),
            };
            let mut others: Vec<(f64, usize)> =
                (0..places).filter(|&to| to != from).map(|to| (distance(to), to)).collect();
            if others.len() > NEARBY {
                others.select_nth_unstable_by(NEARBY, |a, b| a.0.total_cmp(&b.0));
            }
            Ok(others.iter().take(NEARBY).map(|other| other.1).collect())
        };
        Ok(Self { nearby: (0..places).map(nearby).collect::<Result<_>>()?, metric, areas, most })
    }

    #[inline]
    pub fn distance(&self, centre: Centre, area: usize) -> (f64, usize) {
        let distance = match &self.metric {
            Metric::Graph(steps) => f64::from(steps.from(centre.place)[area]) + centre.rank,
            Metric::Plane { areas, places } => square(places[centre.place], areas[area]) + 1e-12 * centre.rank,
        };
        (distance, centre.place)
    }

    #[inline]
    pub fn nearest(&self, centres: impl Iterator<Item = Centre>, area: usize) -> (f64, usize) {
        let nearer = |best: (f64, usize), other: (f64, usize)| if other.0 < best.0 { other } else { best };
        centres.map(|centre| self.distance(centre, area)).fold((f64::INFINITY, 0), nearer)
    }
}

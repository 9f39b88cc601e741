//! Where a kernel is evaluated: at events, or as its mean over the areas and periods of counts.

use lagom_model::{fail, Reader, Result};

use super::kernel::{Kernel, Place};
use super::{columns, squared_gap};

pub enum Support {
    /// Each with its row, in order of the first coordinate.
    Events(Vec<(Place, usize)>),
    Counts {
        areas: Vec<Area>,
        periods: Vec<[f64; 2]>,
        rows: usize,
    },
}

#[derive(Clone, Default)]
pub struct Area {
    /// Two coordinates, and weights that add up to one.
    nodes: Vec<[f64; 3]>,
    /// Each with its period.
    rows: Vec<(usize, usize)>,
}

impl Support {
    pub fn read(spec: &Reader) -> Result<Self> {
        let Some(count) = spec.count("areas")? else {
            let mut events: Vec<_> = columns::<3>(spec, "events")?.into_iter().zip(0..).collect();
            events.sort_by(|a, b| a.0[0].total_cmp(&b.0[0]));
            return Ok(Self::Events(events));
        };
        let (mut areas, periods) = (vec![Area::default(); count], columns(spec, "periods")?);
        for (area, node) in spec.positions("owner", count)?.into_iter().zip(columns(spec, "nodes")?) {
            areas[area as usize].nodes.push(node);
        }
        let (area, period) = (spec.positions("area", count)?, spec.positions("period", periods.len())?);
        if area.len() != period.len() {
            fail!(Argument, "each row needs an area and a period.");
        }
        for (row, (&area, &period)) in area.iter().zip(&period).enumerate() {
            areas[area as usize].rows.push((row, period as usize));
        }
        Ok(Self::Counts { areas, periods, rows: area.len() })
    }

    pub fn rows(&self) -> usize {
        match self {
            Self::Events(events) => events.len(),
            Self::Counts { rows, .. } => *rows,
        }
    }

    /// Visits each row where the kernel is positive, once, with its value.
    #[inline]
    pub fn visit(&self, kernel: &Kernel, centre: &Place, mut visit: impl FnMut(usize, f64)) {
        let in_space = kernel.in_space();
        let mut offer = |row: usize, value: f64| {
            if value > 0.0 {
                visit(row, value);
            }
        };
        match self {
            Self::Events(events) => {
                let (left, right) = (centre[0] - kernel.reach(), centre[0] + kernel.reach());
                let first = events.partition_point(|event| event.0[0] < left);
                for (place, row) in events[first..].iter().take_while(|event| event.0[0] <= right) {
                    let (near, lag) = (in_space(squared_gap(place, centre)), place[2] - centre[2]);
                    if near > 0.0 {
                        offer(*row, near * kernel.in_time(lag, lag));
                    }
                }
            }
            Self::Counts { areas, periods, .. } => {
                let during = |period: &[f64; 2]| kernel.in_time(period[0] - centre[2], period[1] - centre[2]);
                let during: Vec<f64> = periods.iter().map(during).collect();
                for area in areas {
                    let mean = || area.nodes.iter().map(|node| node[2] * in_space(squared_gap(node, centre))).sum();
                    let near = if kernel.space.is_some() { mean() } else { 1.0 };
                    if near > 0.0 {
                        area.rows.iter().for_each(|&(row, period)| offer(row, near * during[period]));
                    }
                }
            }
        }
    }
}

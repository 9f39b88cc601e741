//! The nearest sites to a point, from a k-d tree.

use std::collections::BinaryHeap;

use lagom_linalg::Matrix;
use lagom_model::{Reader, Result, Value};

use super::{read_places, squared_distance};

/// The median of each range of `order` splits it, along the axis that `axes` holds at the same position.
pub(super) struct Tree {
    places: Matrix,
    order: Vec<usize>,
    axes: Vec<usize>,
}

/// The bits of a squared distance order as it does.
type Found = BinaryHeap<(u64, usize)>;

impl Tree {
    pub fn new(places: Matrix) -> Self {
        let n = places.columns();
        let mut tree = Self { places, order: (0..n).collect(), axes: vec![0; n] };
        tree.split(0, n);
        tree
    }

    fn split(&mut self, low: usize, high: usize) {
        if high - low < 2 {
            return;
        }
        let (places, sites, middle) = (&self.places, &mut self.order[low..high], (low + high) / 2);
        let span = |axis: usize| {
            let values = || sites.iter().map(|&site| places[(axis, site)]);
            values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min)
        };
        let axis = (0..places.rows()).max_by(|&a, &b| span(a).total_cmp(&span(b))).unwrap_or(0);
        sites.select_nth_unstable_by(middle - low, |&a, &b| places[(axis, a)].total_cmp(&places[(axis, b)]));
        self.axes[middle] = axis;
        self.split(low, middle);
        self.split(middle + 1, high);
    }

    /// In order of their numbers. Ties in distance go to the lower number.
    pub fn nearest(&self, point: &[f64], count: usize) -> Vec<usize> {
        let mut found = Found::with_capacity(count + 1);
        self.search(0, self.order.len(), point, count, &mut found);
        let mut sites: Vec<usize> = found.into_iter().map(|entry| entry.1).collect();
        sites.sort_unstable();
        sites
    }

    fn search(&self, low: usize, high: usize, point: &[f64], count: usize, found: &mut Found) {
        if low == high {
            return;
        }
        let middle = (low + high) / 2;
        let (site, axis) = (self.order[middle], self.axes[middle]);
        let (entry, gap) = (
            (squared_distance(point, self.places.column(site)).to_bits(), site),
            point[axis] - self.places[(axis, site)],
        );
        if found.len() < count {
            found.push(entry);
        } else if let Some(mut worst) = found.peek_mut().filter(|worst| entry < **worst) {
            *worst = entry;
        }
        let (near, far) =
            if gap < 0.0 { ((low, middle), (middle + 1, high)) } else { ((middle + 1, high), (low, middle)) };
        self.search(near.0, near.1, point, count, found);
        if found.len() < count || found.peek().is_some_and(|worst| (gap * gap).to_bits() <= worst.0) {
            self.search(far.0, far.1, point, count, found);
        }
    }
}

/// A column of the `count` nearest sites for each of the `targets`.
pub(super) fn list(spec: &Reader) -> Result<Value> {
    let tree = Tree::new(read_places(spec)?);
    let (targets, count) =
        (spec.matrix("targets", tree.places.rows())?, spec.count("count")?.unwrap_or(1).min(tree.order.len()));
    let sites = (0..targets.columns()).flat_map(|k| tree.nearest(targets.column(k), count));
    Ok(Value::Matrix(count, sites.map(|site| (site + 1) as f64).collect()))
}

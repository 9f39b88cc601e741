//! The pairs of sites within a distance, and sums over them by lag.

use lagom_inference::Monitor;
use lagom_linalg::Matrix;
use lagom_model::correlation::{arc, EARTH_RADIUS_KM};
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use super::{read_places, squared_distance};

/// Sites go to the threads in runs of this many, whatever the number of threads.
const RUN: usize = 128;
const MOST_LISTED: usize = 20_000_000;
/// Per lag: the weight of its pairs, their number, and weighted sums of their distances and of the statistic.
const SUMS: usize = 4;

/// Sites in order of their first coordinate, so that the search for a site's partners ends early.
struct Sweep {
    places: Matrix,
    order: Vec<usize>,
    longlat: bool,
    /// The longest straight line between partners.
    reach: f64,
}

impl Sweep {
    fn new(spec: &Reader, cutoff: f64) -> Result<Self> {
        let (places, longlat) = (read_places(spec)?, spec.flag("longlat")?.unwrap_or(false));
        let mut order: Vec<usize> = (0..places.columns()).collect();
        order.sort_by(|&a, &b| places[(0, a)].total_cmp(&places[(0, b)]));
        let reach = if longlat { cutoff.min(2.0 * EARTH_RADIUS_KM) } else { cutoff } * (1.0 + 1e-12);
        Ok(Self {
            places: Matrix::from_fn(places.rows(), order.len(), |k, i| places[(k, order[i])]),
            order,
            longlat,
            reach,
        })
    }

    /// Visits each partner of the `a`th site that comes later in the order, with its distance.
    #[inline]
    fn partners(&self, a: usize, mut visit: impl FnMut(usize, f64)) {
        let (own, mut near) = (self.places.column(a), [(0, 0.0); RUN]);
        for first in (a + 1..self.order.len()).step_by(RUN).take_while(|&b| self.places[(0, b)] - own[0] <= self.reach)
        {
            // Gathered without a branch, since which sites are near is unpredictable.
            let (others, mut count) = (self.places.values()[first * own.len()..].chunks_exact(own.len()), 0);
            for (other, &site) in others.zip(&self.order[first..]).take(RUN) {
                let squared = match (own, other) {
                    ([x, y], [u, v]) => (x - u).powi(2) + (y - v).powi(2),
                    _ => squared_distance(own, other),
                };
                near[count] = (site, squared);
                count += usize::from(squared <= self.reach * self.reach);
            }
            for &(site, squared) in &near[..count] {
                visit(site, if self.longlat { arc(squared.sqrt()) } else { squared.sqrt() });
            }
        }
    }
}

/// The pairs `i`, `j` no further apart than `cutoff`, each once, with their `distance`.
pub(super) fn list(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let cutoff = spec.scalar("cutoff")?;
    let (sweep, mut found) = (Sweep::new(spec, cutoff)?, [const { Vec::new() }; 3]);
    for (a, &i) in sweep.order.iter().enumerate() {
        monitor.check()?;
        sweep.partners(a, |j, distance| {
            if distance <= cutoff {
                found.iter_mut().zip([(i + 1) as f64, (j + 1) as f64, distance]).for_each(|(all, x)| all.push(x));
            }
        });
        if found[0].len() > MOST_LISTED {
            fail!(Limit, "more than {MOST_LISTED} pairs of sites are within the longest lag. Use shorter lags.");
        }
    }
    let [i, j, distance] = found;
    Ok(list!("i" => i, "j" => j, "distance" => distance))
}

#[derive(Clone, Copy)]
enum Statistic {
    Square,
    Root,
    Product,
    Cross,
}

/// Two sets of series, with a column for each site and NaN in their gaps.
struct Values {
    first: Matrix,
    second: Matrix,
    statistic: Statistic,
}

impl Values {
    /// The number of terms that are not missing, and their sum.
    #[inline(always)]
    fn sum(&self, i: usize, j: usize) -> (f64, f64) {
        if let (Statistic::Square, 1) = (self.statistic, self.first.rows()) {
            let square = (self.first.values()[i] - self.second.values()[j]).powi(2);
            return if square.is_nan() { (0.0, 0.0) } else { (1.0, square) };
        }
        let (a, b) = (self.first.column(i), self.second.column(j));
        let term = |t: usize| match self.statistic {
            Statistic::Square => (a[t] - b[t]).powi(2),
            Statistic::Root => (a[t] - b[t]).abs().sqrt(),
            Statistic::Product => a[t] * b[t],
            Statistic::Cross => (a[t] - self.first[(t, j)]) * (self.second[(t, i)] - b[t]),
        };
        (0..a.len()).map(term).filter(|x| !x.is_nan()).fold((0.0, 0.0), |(count, sum), x| (count + 1.0, sum + x))
    }
}

/// Classes of distance, each for every direction.
struct Lags<'a> {
    breaks: &'a [f64],
    /// For a Gaussian kernel about the middle of each class.
    bandwidth: Option<f64>,
    /// The sine and cosine of each bearing.
    directions: Vec<(f64, f64)>,
    least_cosine: f64,
}

impl Lags<'_> {
    fn classes(&self) -> usize {
        self.breaks.len() - 1
    }

    fn count(&self) -> usize {
        self.classes() * self.directions.len().max(1)
    }

    /// Visits the lags that a pair belongs to, with its weight in each. `shift` is called only if directions matter.
    #[inline(always)]
    fn of(&self, distance: f64, shift: impl Fn() -> (f64, f64), mut visit: impl FnMut(usize, f64)) {
        let mut along = |first: usize| match self.bandwidth {
            Some(width) => self.breaks.windows(2).enumerate().for_each(|(k, ends)| {
                let z = (distance - 0.5 * (ends[0] + ends[1])) / width;
                if z.abs() < 4.0 {
                    visit(first + k, (-0.5 * z * z).exp());
                }
            }),
            None => {
                let class = self.breaks[1..].partition_point(|&end| end < distance);
                if class < self.classes() {
                    visit(first + class, 1.0);
                }
            }
        };
        if self.directions.is_empty() {
            return along(0);
        }
        let (east, north) = shift();
        let least = self.least_cosine * (east * east + north * north).sqrt();
        for (k, (sine, cosine)) in self.directions.iter().enumerate() {
            if (east * sine + north * cosine).abs() >= least {
                along(k * self.classes());
            }
        }
    }
}

/// A matrix of [`SUMS`] rows with a column for each lag. With `ordered`, each pair counts in both of its orders.
pub(super) fn sum_by_lag(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let lags = Lags {
        breaks: spec.required("breaks")?,
        bandwidth: spec.number("bandwidth")?,
        directions: spec
            .numbers("directions")?
            .unwrap_or(&[])
            .iter()
            .map(|angle| angle.to_radians().sin_cos())
            .collect(),
        least_cosine: spec.number("tolerance")?.unwrap_or(90.0).to_radians().cos() - 1e-12,
    };
    let sweep = Sweep::new(spec, lags.breaks[lags.classes()] + 4.0 * lags.bandwidth.unwrap_or(0.0))?;
    let (periods, ordered) = (spec.count("periods")?.unwrap_or(1), spec.flag("ordered")?.unwrap_or(false));
    let statistic = match spec.text("statistic")? {
        Some("root") => Statistic::Root,
        Some("product") => Statistic::Product,
        Some("cross") => Statistic::Cross,
        _ => Statistic::Square,
    };
    let values = Values { first: spec.matrix("first", periods)?, second: spec.matrix("second", periods)?, statistic };
    let plane = spec.numbers("plane")?.unwrap_or(&[]);
    let run = |first: usize| {
        let mut sums = vec![0.0; SUMS * lags.count()];
        for (a, &i) in sweep.order.iter().enumerate().skip(first).take(RUN) {
            monitor.check()?;
            sweep.partners(a, |j, distance| {
                let (there, back) = (values.sum(i, j), if ordered { values.sum(j, i) } else { (0.0, 0.0) });
                let (count, sum) = (there.0 + back.0, there.1 + back.1);
                let shift = || (plane[2 * j] - plane[2 * i], plane[2 * j + 1] - plane[2 * i + 1]);
                lags.of(distance, shift, |lag, weight| {
                    let terms = [weight * count, count, weight * count * distance, weight * sum];
                    sums[SUMS * lag..][..SUMS].iter_mut().zip(terms).for_each(|(total, term)| *total += term);
                });
            });
        }
        Ok(sums)
    };
    let runs: Vec<Vec<f64>> = (0..sweep.order.len()).into_par_iter().step_by(RUN).map(run).collect::<Result<_>>()?;
    Ok(Matrix::from_fn(SUMS, lags.count(), |k, lag| runs.iter().map(|sums| sums[SUMS * lag + k]).sum()).into())
}

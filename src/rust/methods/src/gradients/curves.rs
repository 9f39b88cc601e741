//! What follows from draws of the areal field: its values and slopes at other times, and each area's outlier score.

use lagom_inference::chains::stream;
use lagom_inference::Monitor;
use lagom_linalg::{Factor, Pattern, System};
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use super::panel::Neighbours;
use super::series::{colour, root, times, Filter, Gap, Pair, Triangle};
use crate::random::normal;

/// Each draw of `states` holds, for each time, every area's value and then every area's slope.
struct Draws<'a> {
    map: Neighbours,
    times: &'a [f64],
    states: &'a [f64],
    sigma: &'a [f64],
    phi: &'a [f64],
    alpha: &'a [f64],
}

impl<'a> Draws<'a> {
    fn read(spec: &Reader<'a>) -> Result<Self> {
        let (map, times, phi) = (Neighbours::read(spec)?, spec.required("times")?, spec.required("phi")?);
        let sized = |name: &str, each: usize| match spec.sized(name, each * phi.len())? {
            Some(values) => Ok(values),
            None => fail!(Argument, "`{name}` is missing."),
        };
        let (states, sigma) = (sized("states", 2 * map.areas() * times.len())?, sized("sigma", map.areas())?);
        Ok(Self { alpha: sized("alpha", 1)?, map, times, states, sigma, phi })
    }

    /// Every area's state at time `t`, in units of its scale.
    fn standard(&self, draw: usize, t: usize) -> Vec<Pair> {
        let n = self.map.areas();
        let own = &self.states[(draw * self.times.len() + t) * 2 * n..];
        (0..n).map(|i| [own[i], own[n + i] / self.phi[draw]].map(|x| x / self.sigma[draw * n + i])).collect()
    }

    /// Gives `visit` every area's state at each of the increasing `targets`. Each is drawn given the state before it,
    /// which may be the last target's, so the path is one joint draw. `shock` writes a draw of the CAR.
    fn walk(
        &self,
        draw: usize,
        targets: &[f64],
        mut shock: impl FnMut(&mut [f64]),
        mut visit: impl FnMut(usize, &[Pair]),
    ) {
        let n = self.map.areas();
        let (mut left, mut states, mut shocks) = (f64::NEG_INFINITY, vec![[0.0; 2]; n], [vec![0.0; n], vec![0.0; n]]);
        for (k, &target) in targets.iter().enumerate() {
            let next = self.times.partition_point(|&time| time <= target);
            if next > 0 && self.times[next - 1] > left {
                (left, states) = (self.times[next - 1], self.standard(draw, next - 1));
            }
            if target > left {
                let right = self.times.get(next).map_or(f64::INFINITY, |right| right - target);
                let bridge = Bridge::new(self.phi[draw] * (target - left), self.phi[draw] * right);
                let ends = self.standard(draw, next.min(self.times.len() - 1));
                shocks.iter_mut().for_each(|own| shock(own));
                (0..n).for_each(|i| states[i] = bridge.cross(states[i], ends[i], [shocks[0][i], shocks[1][i]]));
                left = target;
            }
            visit(k, &states);
        }
    }
}

/// The law of a state given one on either side.
struct Bridge {
    gaps: [Gap; 2],
    gain: [Pair; 2],
    root: Triangle,
}

impl Bridge {
    fn new(before: f64, after: f64) -> Self {
        let (gaps, [a, b, c]) = ([before, after].map(Gap::new), Gap::new(before + after).covariance);
        let (own, inverse) = (gaps[0].covariance, [c, -b, a].map(|x| x / (a * c - b * b)));
        let across = [[own[0], own[1]], [own[1], own[2]]].map(|row| gaps[1].advance(row));
        let gain = across.map(|row| times(inverse, row));
        let explained = |i: usize, j: usize| gain[i][0] * across[j][0] + gain[i][1] * across[j][1];
        Self { gaps, gain, root: root([own[0] - explained(0, 0), own[1] - explained(1, 0), own[2] - explained(1, 1)]) }
    }

    fn cross(&self, left: Pair, right: Pair, shock: Pair) -> Pair {
        let ahead = self.gaps[0].advance(left);
        let (end, shock) = (self.gaps[1].advance(ahead), colour(self.root, shock));
        [0, 1].map(|k| {
            ahead[k] + self.gain[k][0] * (right[0] - end[0]) + self.gain[k][1] * (right[1] - end[1]) + shock[k]
        })
    }
}

/// Draws of the field, or of its `slope`, at the rows `(area, target)`, which are sorted by target. Each row adds its
/// `weight` times that to its `group`. The `mean` is free of the noise between the fitted times.
pub(super) fn interpolate(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (draws, targets, seed) = (Draws::read(spec)?, spec.required("targets")?, spec.required("seed")?);
    let (n, groups, slope) = (draws.map.areas(), spec.count("groups")?.unwrap_or(0), spec.flag("slope")? == Some(true));
    let (area, target) = (spec.positions("area", n)?, spec.positions("target", targets.len())?);
    let (group, weight) = (spec.positions("group", groups)?, spec.required("weight")?);
    let mut pattern = Pattern::diagonal(n);
    for (i, own) in draws.map.0.iter().enumerate() {
        pattern.entries.extend(own.iter().filter(|&&k| k < i).map(|&k| (i as u32, k as u32)));
    }
    let system = System::unconstrained(&pattern)?;
    let path = |draw: usize, shock: &mut dyn FnMut(&mut [f64]), out: &mut [f64]| {
        let (mut row, rate) = (0, if slope { draws.phi[draw] } else { 1.0 });
        draws.walk(draw, targets, shock, |k, states| {
            while target.get(row) == Some(&(k as u32)) {
                let i = area[row] as usize;
                out[group[row] as usize] +=
                    weight[row] * rate * draws.sigma[draw * n + i] * states[i][usize::from(slope)];
                row += 1;
            }
        });
    };
    let (mut values, mut mean) = (vec![0.0; groups * draws.phi.len()], vec![0.0; groups]);
    values.par_chunks_mut(groups.max(1)).enumerate().try_for_each(|(draw, out)| -> Result<()> {
        monitor.check()?;
        let mut entries: Vec<f64> = draws.map.0.iter().map(|own| own.len() as f64).collect();
        entries.resize(pattern.entries.len(), -draws.alpha[draw]);
        let (mut factor, mut rng, mut noise) =
            (Factor::new(&system), stream(seed, draw), vec![0.0; system.noise_size()]);
        factor.update(&entries)?;
        let mut shock = |out: &mut [f64]| {
            noise.fill_with(|| normal(&mut rng));
            factor.draw(&mut noise, out);
        };
        path(draw, &mut shock, out);
        Ok(())
    })?;
    for draw in 0..draws.phi.len() {
        monitor.check()?;
        path(draw, &mut |_| (), &mut mean);
    }
    mean.iter_mut().for_each(|sum| *sum /= draws.phi.len() as f64);
    Ok(list!("draws" => Value::Matrix(groups, values), "mean" => mean))
}

/// `Q_i = n_i r_i' R^-1 r_i`, where `r_i` is what an area's neighbours do not predict of its series.
pub(super) fn outlier_scores(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let draws = Draws::read(spec)?;
    let scores = |draw: usize| {
        monitor.check()?;
        let gaps = Gap::before(draws.times, draws.phi[draw]);
        let filter = Filter::new(&gaps, 1.0, 0.0, |_| true);
        let states: Vec<_> = (0..gaps.len()).map(|t| draws.standard(draw, t)).collect();
        let score = |(i, own): (usize, &Vec<usize>)| {
            let share = draws.alpha[draw] / own.len() as f64;
            let left = states.iter().map(|now| now[i][0] - share * own.iter().map(|&k| now[k][0]).sum::<f64>());
            own.len() as f64 * filter.squares(&left.collect::<Vec<_>>())
        };
        Ok(draws.map.0.iter().enumerate().map(score).collect())
    };
    let scores: Vec<Vec<f64>> = (0..draws.phi.len()).into_par_iter().map(scores).collect::<Result<_>>()?;
    Ok(Value::Matrix(draws.map.areas(), scores.concat()))
}

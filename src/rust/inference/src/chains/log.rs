//! What a [`Sampler`](super::Sampler) keeps of its draws, and of its moves.

use lagom_model::{list, Value};

use super::Schedule;
use crate::posterior::table;

/// Counts of proposals, by the name of the move.
#[derive(Default)]
pub struct Moves(Vec<(&'static str, f64, f64)>);

impl Moves {
    /// Counts one proposal, and returns `accepted`.
    pub fn count(&mut self, name: &'static str, accepted: bool) -> bool {
        self.add(name, accepted.into(), 1.0);
        accepted
    }

    fn add(&mut self, name: &'static str, accepted: f64, proposed: f64) {
        match self.0.iter_mut().find(|entry| entry.0 == name) {
            Some(entry) => *entry = (name, entry.1 + accepted, entry.2 + proposed),
            None => self.0.push((name, accepted, proposed)),
        }
    }

    pub(super) fn rates(chains: &[Self]) -> Value {
        let mut all = Self::default();
        chains.iter().flat_map(|moves| &moves.0).for_each(|&(name, yes, total)| all.add(name, yes, total));
        all.0.sort_by_key(|entry| entry.0);
        Value::List(all.0.into_iter().map(|(name, yes, total)| (name.into(), (yes / total).into())).collect())
    }
}

/// The draws of one quantity, end to end.
#[derive(Default)]
struct Series {
    values: Vec<f64>,
    lengths: Vec<f64>,
}

/// Running means, and sums of squares about them.
#[derive(Clone, Copy, Default)]
struct Running {
    mean: f64,
    squares: f64,
}

impl Running {
    fn add(&mut self, x: f64, count: f64) {
        let gap = x - self.mean;
        self.mean += gap / count;
        self.squares += gap * (x - self.mean);
    }

    fn pool(parts: impl Iterator<Item = (Self, f64)> + Clone) -> [f64; 2] {
        let n: f64 = parts.clone().map(|part| part.1).sum();
        let mean = parts.clone().map(|(part, count)| part.mean * count).sum::<f64>() / n;
        [mean, parts.map(|(part, count)| part.squares + count * (part.mean - mean).powi(2)).sum::<f64>() / (n - 1.0)]
    }
}

/// One observation's log likelihood `l`: its moments, and sums of `exp(l)`, `exp(-l)` and `exp(-2 l)` about a centre.
#[derive(Clone, Copy)]
struct Pointwise {
    running: Running,
    centre: f64,
    sums: [f64; 3],
}

/// One chain's record. Each name reaches R pooled over the chains.
pub struct Draw {
    kept: usize,
    /// Only every `interval`th draw is stored. It is set by the size of the first.
    interval: usize,
    /// How many values of each draw the budget has room for.
    room: f64,
    traces: Vec<(&'static str, Series)>,
    stores: Vec<(&'static str, Series)>,
    averages: Vec<(&'static str, Vec<Running>)>,
    pointwise: Vec<Pointwise>,
}

fn slot<'a, T: Default>(slots: &'a mut Vec<(&'static str, T)>, name: &'static str) -> &'a mut T {
    let at = slots.iter().position(|slot| slot.0 == name).unwrap_or_else(|| {
        slots.push((name, T::default()));
        slots.len() - 1
    });
    &mut slots[at].1
}

impl Series {
    fn push(&mut self, values: impl IntoIterator<Item = f64>) {
        let before = self.values.len();
        self.values.extend(values);
        self.lengths.push((self.values.len() - before) as f64);
    }
}

impl Draw {
    pub(super) fn new(schedule: &Schedule) -> Self {
        let room = schedule.storage as f64 / (schedule.chains * (schedule.iterations / schedule.thin).max(1)) as f64;
        let (traces, stores, averages, pointwise) = Default::default();
        Self { kept: 0, interval: 1, room, traces, stores, averages, pointwise }
    }

    /// Keeps a few values from every draw, such as the parameters.
    pub fn trace(&mut self, name: &'static str, values: impl IntoIterator<Item = f64>) {
        slot(&mut self.traces, name).push(values);
    }

    /// Keeps many values, or a varying number, from as many evenly spaced draws as the budget allows.
    pub fn store(&mut self, name: &'static str, values: impl IntoIterator<Item = f64>) {
        if self.kept % self.interval == 0 {
            slot(&mut self.stores, name).push(values);
        }
    }

    /// Keeps only the mean and the variance of each value, over every draw.
    pub fn average(&mut self, name: &'static str, values: impl IntoIterator<Item = f64>) {
        let (running, count) = (slot(&mut self.averages, name), (self.kept + 1) as f64);
        for (k, x) in values.into_iter().enumerate() {
            if k == running.len() {
                running.push(Running::default());
            }
            running[k].add(x, count);
        }
    }

    /// Takes each observation's log likelihood, NaN where there is none, for the criteria. Traces the `deviance`.
    pub fn log_likelihood(&mut self, values: impl IntoIterator<Item = f64>) {
        let mut total = 0.0;
        for (k, l) in values.into_iter().enumerate() {
            if k == self.pointwise.len() {
                self.pointwise.push(Pointwise { running: Running::default(), centre: l, sums: [0.0; 3] });
            }
            let row = &mut self.pointwise[k];
            let up = (l - row.centre).clamp(-300.0, 300.0).exp();
            row.running.add(l, (self.kept + 1) as f64);
            row.sums = [row.sums[0] + up, row.sums[1] + 1.0 / up, row.sums[2] + 1.0 / (up * up)];
            total += if l.is_nan() { 0.0 } else { l };
        }
        self.trace("deviance", [-2.0 * total]);
    }

    pub(super) fn kept(&self) -> usize {
        self.kept
    }

    pub(super) fn close(&mut self) {
        if self.kept == 0 {
            let size: usize = self.stores.iter().map(|store| store.1.values.len()).sum();
            self.interval = ((size as f64 / self.room).ceil() as usize).max(1);
        }
        self.kept += 1;
    }

    pub(super) fn pool(mut logs: Vec<Self>) -> Value {
        logs.retain(|log| log.kept > 0);
        let counts = |of: fn(&Self) -> usize| logs.iter().map(|log| of(log) as f64).collect::<Vec<_>>();
        let (kept, stored) = (counts(|log| log.kept), counts(|log| log.kept.div_ceil(log.interval)));
        let average = |(j, (name, first)): (usize, &(&str, Vec<Running>))| {
            let pool = |k: usize| Running::pool(logs.iter().map(move |log| (log.averages[j].1[k], log.kept as f64)));
            let (mean, sd): (Vec<f64>, Vec<f64>) = (0..first.len()).map(pool).map(|[m, v]| (m, v.sqrt())).unzip();
            (name.to_string(), list!("mean" => mean, "sd" => sd))
        };
        let averages = Value::List(logs[0].averages.iter().enumerate().map(average).collect());
        let pointwise: Vec<_> = (0..logs[0].pointwise.len()).map(|row| criteria(&logs, row)).collect();
        let (traces, stores): (Vec<_>, Vec<_>) = logs.into_iter().map(|log| (log.traces, log.stores)).unzip();
        list!(
            "kept" => kept, "stored" => stored, "trace" => join(traces), "store" => join(stores), "average" => averages,
            "pointwise" => (!pointwise.is_empty()).then(|| table(&pointwise, 5)),
        )
    }
}

fn join(chains: Vec<Vec<(&'static str, Series)>>) -> Value {
    let mut all: Vec<(&'static str, Series)> = Vec::new();
    for (name, series) in chains.into_iter().flatten() {
        let whole = slot(&mut all, name);
        whole.values.extend(series.values);
        whole.lengths.extend(series.lengths);
    }
    let item =
        |(name, series): (&str, Series)| (name.into(), list!("values" => series.values, "lengths" => series.lengths));
    Value::List(all.into_iter().map(item).collect())
}

/// The mean and variance of a row's log likelihood, the logs of its mean and harmonic mean likelihood, and the share of
/// the draws that carry the harmonic mean.
fn criteria(logs: &[Draw], row: usize) -> Vec<f64> {
    let rows = || logs.iter().map(|log| (log.pointwise[row], log.kept as f64));
    let [mean, variance] = Running::pool(rows().map(|(own, count)| (own.running, count)));
    let log_mean = |k: usize, power: f64| {
        let parts: Vec<f64> = rows().map(|(own, _)| own.sums[k].ln() + power * own.centre).collect();
        lagom_model::special::log_sum_exp(&parts) - rows().map(|(_, count)| count).sum::<f64>().ln()
    };
    let down = log_mean(1, -1.0);
    vec![mean, variance, log_mean(0, 1.0), -down, (2.0 * down - log_mean(2, -2.0)).exp()]
}

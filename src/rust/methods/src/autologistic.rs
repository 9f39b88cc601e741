//! The autologistic model: signs `z` with a joint law proportional to `exp(sum eta z + beta sum z_i z_j)`.
//!
//! Both tasks take `z`, the predictor `eta`, the weight `beta`, and the covariates `x` with a column for each site.
//! A vector of statistics has one element for each covariate, and then one for `beta`.

use lagom_inference::chains::stream;
use lagom_inference::Monitor;
use lagom_linalg::Matrix;
use lagom_model::{fail, list, Reader, Result, Value};

use crate::random::uniform;

/// The most sites of a group whose signs are enumerated.
const MOST_ARMS: usize = 4;

struct Sites<'a> {
    z: &'a [f64],
    eta: &'a [f64],
    beta: f64,
    x: &'a [f64],
    covariates: usize,
}

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (z, covariates) = (spec.required("z")?, spec.count("covariates")?.unwrap_or(0));
    let (eta, x) = (sized(spec, "eta", z.len())?, sized(spec, "x", z.len() * covariates)?);
    let sites = Sites { z, eta, beta: spec.scalar("beta")?, x, covariates };
    match task {
        "gibbs" => gibbs(&sites, spec, monitor),
        "groups" => groups(&sites, spec, monitor),
        _ => fail!(Internal, "There is no task \"autologistic/{task}\"."),
    }
}

fn sized<'a>(spec: &Reader<'a>, name: &str, length: usize) -> Result<&'a [f64]> {
    match spec.numbers(name)?.unwrap_or(&[]) {
        x if x.len() == length => Ok(x),
        _ => fail!(Internal, "`{name}` must have length {length}."),
    }
}

impl Sites<'_> {
    /// Adds `weight` times the statistics of a positive sign at `site`, whose neighbours add up to `sum`.
    fn add(&self, statistics: &mut [f64], site: usize, sum: f64, weight: f64) {
        add_scaled(statistics, &self.x[site * self.covariates..][..self.covariates], weight);
        statistics[self.covariates] += weight * sum;
    }
}

fn add_scaled(total: &mut [f64], x: &[f64], weight: f64) {
    total.iter_mut().zip(x).for_each(|(total, x)| *total += weight * x);
}

fn add_square(total: &mut [f64], x: &[f64], weight: f64) {
    total.chunks_exact_mut(x.len()).zip(x).for_each(|(column, a)| add_scaled(column, x, weight * a));
}

/// Redraws the `active` sites. Those before each of `ends` in `neighbours` are a site's active neighbours, and `held`
/// is the sum of its others. Returns the `statistics` of `count` states, and with `keep` the `fields` themselves.
fn gibbs(sites: &Sites, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let n = sites.z.len();
    let (active, neighbours) = (spec.positions("active", n)?, spec.positions("neighbours", n)?);
    let (ends, held) = (sized(spec, "ends", n)?, sized(spec, "held", n)?);
    let around = |site: usize| neighbours.get(site.checked_sub(1).map_or(0, |k| ends[k] as usize)..ends[site] as usize);
    let Some(lists) =
        active.iter().map(|&site| Some((site as usize, around(site as usize)?))).collect::<Option<Vec<_>>>()
    else {
        fail!(Internal, "`ends` does not fit `neighbours`.");
    };
    let whole = |name: &str| spec.count(name).map(|count| count.unwrap_or(1));
    let (count, warmup, thin) = (whole("count")?, whole("warmup")?, whole("thin")?);
    let (keep, mut rng) = (spec.flag("keep")?.unwrap_or(false), stream(spec.required("seed")?, 0));
    let (mut z, mut statistics, mut fields) =
        (sites.z.to_vec(), Matrix::zeros(sites.covariates + 1, count), Vec::new());
    let sum = |z: &[f64], list: &[u32]| list.iter().map(|&j| z[j as usize]).sum::<f64>();
    for draw in 0..count {
        for _ in 0..if draw == 0 { warmup } else { thin } {
            monitor.check()?;
            for &(site, list) in &lists {
                let odds_against = (-2.0 * (sites.eta[site] + sites.beta * (held[site] + sum(&z, list)))).exp();
                z[site] = if uniform(&mut rng) * (1.0 + odds_against) < 1.0 { 1.0 } else { -1.0 };
            }
        }
        for &(site, list) in &lists {
            sites.add(statistics.column_mut(draw), site, held[site] + 0.5 * sum(&z, list), z[site]);
        }
        if keep {
            fields.extend_from_slice(&z);
        }
    }
    Ok(list! { "statistics" => statistics, "fields" => Value::Matrix(n, fields) })
}

/// The sum of the log likelihoods of groups of sites, each given all others, with its `gradient` and `information`.
///
/// A column of `members` is a group: `arms` sites, no two of them neighbours, and then others of which the same holds.
/// The bits of `touching` say which arms each of the others adjoins. Given the arms the others are independent, so only
/// the arms' signs are enumerated. `sums` is the sum of each site's neighbours. With `keep`, each group's `scores` too.
fn groups(sites: &Sites, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (n, width, arms) = (sites.z.len(), sites.covariates + 1, spec.count("arms")?.unwrap_or(0));
    let (members, sums) = (spec.positions("members", n)?, sized(spec, "sums", n)?);
    let touching: Vec<usize> = spec.required("touching")?.iter().map(|&bits| bits as usize).collect();
    if arms > MOST_ARMS || touching.is_empty() {
        fail!(Internal, "A group has the wrong shape.");
    }
    let keep = spec.flag("keep")?.unwrap_or(false);
    let (mut value, mut gradient, mut information) = (0.0, vec![0.0; width], vec![0.0; width * width]);
    let (mut group, mut scores) = (Group::new(arms, &touching, width), Vec::new());
    for members in members.chunks_exact(arms + touching.len()) {
        monitor.check()?;
        value += group.evaluate(sites, members, sums, &mut information);
        add_scaled(&mut gradient, &group.score, 1.0);
        if keep {
            scores.extend_from_slice(&group.score);
        }
    }
    Ok(list! {
        "value" => value, "gradient" => gradient, "information" => Value::Matrix(width, information),
        "scores" => Value::Matrix(width, scores),
    })
}

/// The shape of a group, and room for its work.
struct Group<'a> {
    arms: usize,
    touching: &'a [usize],
    /// For each member, the sum of its neighbours outside the group.
    outside: Vec<f64>,
    /// For each state of the arms: its log weight, and the mean and the covariance of the statistics.
    weights: Vec<f64>,
    means: Matrix,
    spreads: Matrix,
    scratch: Vec<f64>,
    score: Vec<f64>,
}

impl<'a> Group<'a> {
    fn new(arms: usize, touching: &'a [usize], width: usize) -> Self {
        Self {
            arms,
            touching,
            outside: vec![0.0; arms + touching.len()],
            weights: vec![0.0; 1 << arms],
            means: Matrix::zeros(width, 1 << arms),
            spreads: Matrix::zeros(width * width, 1 << arms),
            scratch: vec![0.0; width],
            score: vec![0.0; width],
        }
    }

    /// Returns the group's log likelihood, sets its `score`, and adds to `information`.
    fn evaluate(&mut self, sites: &Sites, members: &[u32], sums: &[f64], information: &mut [f64]) -> f64 {
        let sign = |k: usize| sites.z[members[k] as usize];
        self.outside.iter_mut().zip(members).for_each(|(outside, &site)| *outside = sums[site as usize]);
        let mut inside = 0.0;
        for (other, bits) in (self.arms..).zip(self.touching) {
            for arm in (0..self.arms).filter(|arm| (bits >> arm) & 1 == 1) {
                self.outside[arm] -= sign(other);
                self.outside[other] -= sign(arm);
                inside += sign(arm) * sign(other);
            }
        }
        self.score.fill(0.0);
        self.score[sites.covariates] = inside;
        let mut value = sites.beta * inside;
        for (k, &site) in members.iter().enumerate() {
            value += sign(k) * (sites.eta[site as usize] + sites.beta * self.outside[k]);
            sites.add(&mut self.score, site as usize, self.outside[k], sign(k));
        }
        (0..self.weights.len()).for_each(|state| self.condition(sites, members, state));
        let top = self.weights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        self.weights.iter_mut().for_each(|weight| *weight = (*weight - top).exp());
        let total: f64 = self.weights.iter().sum();
        self.scratch.fill(0.0);
        for (state, weight) in self.weights.iter().enumerate() {
            add_scaled(&mut self.scratch, self.means.column(state), weight / total);
        }
        add_scaled(&mut self.score, &self.scratch, -1.0);
        for (state, weight) in self.weights.iter().enumerate() {
            add_scaled(self.means.column_mut(state), &self.scratch, -1.0);
            add_square(information, self.means.column(state), weight / total);
            add_scaled(information, self.spreads.column(state), weight / total);
        }
        value - top - total.ln()
    }

    /// Sums out the other sites, given the arms' signs in the bits of `state`.
    fn condition(&mut self, sites: &Sites, members: &[u32], state: usize) {
        let (mean, spread) = (self.means.column_mut(state), self.spreads.column_mut(state));
        mean.fill(0.0);
        spread.fill(0.0);
        let mut weight = 0.0;
        for (arm, &site) in members[..self.arms].iter().enumerate() {
            let sign = if (state >> arm) & 1 == 1 { 1.0 } else { -1.0 };
            weight += sign * (sites.eta[site as usize] + sites.beta * self.outside[arm]);
            sites.add(mean, site as usize, self.outside[arm], sign);
        }
        for (other, bits) in (self.arms..).zip(self.touching) {
            let site = members[other] as usize;
            let sum = self.outside[other] + f64::from(2 * (bits & state).count_ones()) - f64::from(bits.count_ones());
            let field = sites.eta[site] + sites.beta * sum;
            let odds = (-2.0 * field.abs()).exp();
            weight += field.abs() + odds.ln_1p();
            self.scratch.fill(0.0);
            sites.add(&mut self.scratch, site, sum, 1.0);
            add_scaled(mean, &self.scratch, ((1.0 - odds) / (1.0 + odds)).copysign(field));
            add_square(spread, &self.scratch, 4.0 * odds / (1.0 + odds).powi(2));
        }
        self.weights[state] = weight;
    }
}

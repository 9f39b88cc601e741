//! The factors, with covariance `H(psi) (x) Upsilon`, drawn in one block with the fixed effects.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::dense::{axpy, dot, vectorised};
use lagom_linalg::{Factor, Matrix, Pattern, System};
use lagom_model::{Reader, Result};

use super::observations::{Panel, Working};
use super::priors::{one_or_two, Interval, InverseWishart};
use super::space::perturbed;
use crate::metropolis::Step;

/// The nodes are each factor's series, and then the fixed effects, whose prior is standard normal.
pub(super) struct Clock {
    gaps: Vec<f64>,
    autoregressive: bool,
    factors: usize,
    pub psi: Interval,
    pub upsilon: InverseWishart,
    /// The entries that the data fill, and then those between consecutive times.
    system: System,
}

pub(super) struct Dynamics<'a> {
    /// A column for each factor.
    pub series: Matrix,
    pub beta: Vec<f64>,
    /// The inverse of Upsilon.
    pub precision: Matrix,
    pub logit: f64,
    factors: [Factor<'a>; 2],
    steps: [Step; 2],
}

/// The lower triangle, by rows.
fn pairs(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)))
}

impl Clock {
    pub fn read(spec: &Reader, panel: &Panel) -> Result<Self> {
        let (priors, k) = (spec.list("priors")?, spec.count("factors")?.unwrap_or(1));
        let (times, effects) = (panel.times(), panel.x.columns());
        let (mut pattern, first) = (Pattern { size: times * k + effects, entries: Vec::new() }, times * k);
        let mut add = |i: usize, j: usize| pattern.entries.push((i as u32, j as u32));
        pairs(k).for_each(|(i, j)| (0..times).for_each(|t| add(i * times + t, j * times + t)));
        (0..effects).for_each(|e| (0..first).for_each(|node| add(first + e, node)));
        pairs(effects).for_each(|(e, f)| add(first + e, first + f));
        (0..k * k).for_each(|at| (1..times).for_each(|t| add(at % k * times + t, at / k * times + t - 1)));
        Ok(Self {
            gaps: spec.required("gaps")?.to_vec(),
            autoregressive: spec.flag("autoregressive")?.unwrap_or(false),
            factors: k,
            psi: Interval { ends: one_or_two(&priors, "psi")?, shapes: one_or_two(&priors, "psi.shapes")? },
            upsilon: InverseWishart::read(&priors, "upsilon")?,
            system: System::unconstrained(&pattern)?,
        })
    }

    pub fn start(&self, rng: &mut Stream, series: Matrix, effects: usize) -> Dynamics<'_> {
        Dynamics {
            series,
            beta: vec![0.0; effects],
            precision: Matrix::identity(self.factors),
            logit: self.psi.start(rng),
            factors: [(); 2].map(|()| Factor::new(&self.system)),
            steps: [Step::new(0.5, 0.44); 2],
        }
    }

    /// Each time's correlation with the one before, and the share of its variance that is new.
    fn links(&self, logit: f64) -> Vec<(f64, f64)> {
        let psi = self.psi.at(logit);
        let link = |&gap: &f64| match self.autoregressive {
            true => (psi.powf(gap), 1.0 - psi.powf(2.0 * gap)),
            false => ((-psi * gap).exp(), -(-2.0 * psi * gap).exp_m1()),
        };
        std::iter::once((0.0, 1.0)).chain(self.gaps.iter().map(link)).collect()
    }

    /// The log prior of psi, with the determinant that it brings to the factors' prior.
    fn log_prior(&self, logit: f64, links: &[(f64, f64)]) -> f64 {
        self.psi.log_density(logit) - 0.5 * self.factors as f64 * links.iter().map(|link| link.1.ln()).sum::<f64>()
    }

    /// What the data add to the precision, with the prior of the fixed effects, and the linear term.
    fn evidence(&self, panel: &Panel, working: &Working, loadings: &Matrix, noise: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (times, k, effects) = (panel.times(), self.factors, panel.x.columns());
        let weight = Matrix::from_fn(times, panel.cells(), |t, cell| working.weight[(t, cell)] / noise[cell]);
        let weighted = |x: &[f64]| {
            Matrix::new(times, panel.cells(), x.iter().zip(weight.values()).map(|(x, weight)| x * weight).collect())
        };
        let all: Vec<_> = pairs(k).collect();
        let products =
            Matrix::from_fn(all.len(), panel.cells(), |at, c| loadings[(all[at].0, c)] * loadings[(all[at].1, c)]);
        let (mut values, response) = (weight.times_transposed(&products).into_values(), working.response.values());
        let (mut linear, mut corner) = (weighted(response).times_transposed(loadings).into_values(), Vec::new());
        for e in 0..effects {
            let own = weighted(panel.x.column(e));
            values.extend(own.times_transposed(loadings).values());
            corner.extend((0..=e).map(|f| f64::from(e == f) + vectorised(|| dot(own.values(), panel.x.column(f)))));
            linear.push(dot(own.values(), response));
        }
        values.extend(corner);
        (values, linear)
    }

    /// Adds `H^-1 (x) Upsilon^-1` to the data's `values`.
    fn with_prior(&self, mut values: Vec<f64>, links: &[(f64, f64)], precision: &Matrix) -> Vec<f64> {
        let onward = |t: usize| links.get(t + 1).map_or(0.0, |(r, fresh)| r * r / fresh);
        let diagonal: Vec<f64> = (0..links.len()).map(|t| 1.0 / links[t].1 + onward(t)).collect();
        for (part, pair) in values.chunks_exact_mut(links.len()).zip(pairs(self.factors)) {
            axpy(part, precision[pair], &diagonal);
        }
        values.extend(precision.values().iter().flat_map(|p| links[1..].iter().map(move |(r, fresh)| -p * r / fresh)));
        values
    }

    /// Moves psi with the factors integrated out, since idle factors would hold it still, and then draws them.
    pub fn update_series(
        &self,
        sweep: &mut Sweep,
        own: &mut Dynamics,
        (panel, working): (&Panel, &Working),
        loadings: &Matrix,
        noise: &[f64],
    ) -> Result<()> {
        let (values, linear) = self.evidence(panel, working, loadings, noise);
        let assess = |factor: &mut Factor, logit: f64| {
            let (links, mut mean) = (self.links(logit), linear.clone());
            factor.update(&self.with_prior(values.clone(), &links, &own.precision))?;
            factor.solve(&mut mean);
            Result::Ok((self.log_prior(logit, &links) + 0.5 * (dot(&mean, &linear) - factor.log_determinant()), mean))
        };
        let mut current = assess(&mut own.factors[0], own.logit)?;
        if self.psi.is_free() {
            let logit = own.logit + own.steps[0].propose(sweep.rng);
            let proposed = assess(&mut own.factors[1], logit).unwrap_or((f64::NAN, Vec::new()));
            if own.steps[0].decide(sweep, "psi", proposed.0 - current.0) {
                (own.logit, current) = (logit, proposed);
                own.factors.swap(0, 1);
            }
        }
        let mut nodes = perturbed(sweep.rng, &own.factors[0], current.1);
        own.beta = nodes.split_off(panel.times() * self.factors);
        own.series = Matrix::new(panel.times(), self.factors, nodes);
        Ok(())
    }

    /// Moves psi with Upsilon integrated out, and then draws Upsilon.
    pub fn update_covariance(&self, sweep: &mut Sweep, own: &mut Dynamics) -> Result<()> {
        let (series, times) = (&own.series, own.series.rows());
        let assess = |logit: f64| {
            let links = self.links(logit);
            let innovation =
                |t: usize, j| (series[(t, j)] - links[t].0 * series[(t.max(1) - 1, j)]) / links[t].1.sqrt();
            let innovations = Matrix::from_fn(times, self.factors, innovation);
            let squares = innovations.transposed_times(&innovations);
            let spread =
                self.upsilon.updated(squares.clone()).cholesky().map_or(f64::NAN, |root| root.log_determinant());
            (self.log_prior(logit, &links) - 0.5 * (self.upsilon.freedom + times as f64) * spread, squares)
        };
        let mut current = assess(own.logit);
        if self.psi.is_free() {
            let logit = own.logit + own.steps[1].propose(sweep.rng);
            let proposed = assess(logit);
            if own.steps[1].decide(sweep, "psi and Upsilon", proposed.0 - current.0) {
                (own.logit, current) = (logit, proposed);
            }
        }
        own.precision = self.upsilon.precision(sweep.rng, current.1, times)?;
        Ok(())
    }
}

impl Dynamics<'_> {
    /// Divides a factor, and its part of Upsilon, by `scale`.
    pub fn shrink(&mut self, j: usize, scale: f64) {
        self.series.column_mut(j).iter_mut().for_each(|value| *value /= scale);
        for h in 0..self.precision.rows() {
            self.precision[(j, h)] *= scale;
            self.precision[(h, j)] *= scale;
        }
    }
}

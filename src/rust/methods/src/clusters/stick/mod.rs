//! The kernel stick-breaking Poisson mixture of Hossain, Lawson, Cai, Choi, Liu and Kirby.
//!
//! A row is in class `j` with probability `B_j prod_{k<j} (1 - B_k)`, where `B_j = q_j p_j` and `q` is a kernel of the
//! classes' predictors. A sweep moves fields, risks and sticks together with the labels summed out, makes Metropolis
//! moves of the scales and of the order of the classes, and ends with Gibbs steps given fresh labels.

mod fields;
mod gibbs;
mod hamiltonian;
mod scales;
mod varying;
mod weights;

use lagom_inference::chains::{sample, Draw, Sampler, Stream, Sweep};
use lagom_inference::Monitor;
use lagom_linalg::dense::axpy;
use lagom_linalg::Matrix;
use lagom_model::special::logistic_pair;
use lagom_model::{Reader, Result, Value};

use super::rows::Rows;
use super::{ranks, Setting};
use crate::metropolis::Step;
use crate::random::{normal, uniform};
use fields::{Fields, Projector};
use varying::Varying;
use weights::Weights;

/// The fields first take shape under their starting scales, for this many iterations of warm-up.
const SETTLING: usize = 25;

struct Mixture<'a> {
    rows: Rows,
    fields: &'a Fields,
    projector: Projector<'a>,
    classes: usize,
    softmax: bool,
    /// A known part of each class's predictor, or no columns.
    offset: Matrix,
    /// A low and a high value of each covariate.
    contrasts: Matrix,
    /// The crude log risks, sorted.
    crude: Vec<f64>,
    alpha: Setting,
    bandwidth: Setting,
    shape: Setting,
    rate: Setting,
}

/// The parameters, each by class where it is a vector.
#[derive(Clone)]
struct Point {
    x: Vec<Vec<f64>>,
    theta: Vec<Vec<f64>>,
    /// Log risks.
    levels: Vec<f64>,
    /// The logits of the sticks `p`; the last class has none.
    logits: Vec<f64>,
    /// The parameters of the varying coefficients.
    shared: Vec<f64>,
    alpha: f64,
    bandwidth: f64,
    shape: f64,
    rate: f64,
}

struct State {
    point: Point,
    /// Each sweep begins by refreshing it.
    weights: Weights,
    labels: Vec<usize>,
    leapfrog: Step,
    scales: scales::Steps,
}

pub(super) fn run(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let rows = Rows::read(spec)?;
    let fields = &Fields::read(spec, &rows.size.iter().map(|&size| f64::from(size > 0.0)).collect::<Vec<_>>())?;
    let mut crude: Vec<f64> = rows.y.iter().zip(&rows.size).map(|(y, size)| ((y + 1.0) / (size + 1.0)).ln()).collect();
    crude.sort_by(f64::total_cmp);
    let mixture = Mixture {
        fields,
        projector: fields.projector()?,
        classes: spec.count("classes")?.unwrap_or(2).max(2),
        softmax: spec.text("kernel")? != Some("logistic"),
        offset: spec.matrix("kernel.offset", rows.count())?,
        contrasts: spec.matrix("contrasts", 2)?,
        crude,
        alpha: Setting::read(spec, "alpha")?,
        bandwidth: Setting::read(spec, "phi")?,
        shape: Setting::read(spec, "shape")?,
        rate: Setting::read(spec, "rate")?,
        rows,
    };
    sample(&mixture, spec, monitor)
}

impl Point {
    /// Each stays a little below one, so that no later class has a weight of zero.
    fn sticks(&self) -> Vec<f64> {
        self.logits.iter().map(|&logit| logistic_pair(logit).0.min(1.0 - 1e-12)).collect()
    }
}

impl Mixture<'_> {
    fn set_predictor(&self, point: &Point, weights: &mut Weights, class: usize) {
        self.fields.model.design.multiply(&point.x[class], &mut weights.predictor[class]);
        if class < self.offset.columns() {
            axpy(&mut weights.predictor[class], 1.0, self.offset.column(class));
        }
    }

    fn refresh(&self, point: &Point, weights: &mut Weights) {
        (0..self.classes).for_each(|class| self.set_predictor(point, weights, class));
        weights.set_kernels(point.bandwidth);
        weights.set_densities(&self.rows, &point.levels);
        weights.mix(&point.sticks());
    }

    /// The change in the log of a row's expected risk, averaged over the rows, for each unit that a covariate moves
    /// between its two `contrasts`. Unlike the coefficients, it does not depend on labels. Spoils `weights`.
    fn effects(&self, point: &Point, weights: &mut Weights) -> Vec<f64> {
        weights.density.iter_mut().zip(&point.levels).for_each(|(density, level)| density.fill(level.exp()));
        let (rows, predictors) = (&self.rows, weights.predictor.clone());
        let mut total_at = |k: usize, value: f64| {
            // The intercept comes first.
            let node = self.fields.model.fixed[k + 1].1;
            for ((moved, predictor), x) in weights.predictor.iter_mut().zip(&predictors).zip(&point.x) {
                for (row, (own, &area)) in rows.x.column(k).iter().zip(&rows.area).enumerate() {
                    let local = self.fields.varying.as_ref().map_or(0.0, |map| x[(k + 1) * map.areas + area]);
                    moved[row] = predictor[row] + (value - own) * (x[node] + local);
                }
            }
            weights.set_kernels(point.bandwidth);
            weights.mix(&point.sticks());
            weights.log_likelihoods().sum::<f64>() / rows.count() as f64
        };
        let effect = |k: usize| {
            let (low, high) = (self.contrasts[(0, k)], self.contrasts[(1, k)]);
            (total_at(k, high) - total_at(k, low)) / (high - low)
        };
        (0..rows.x.columns()).map(effect).collect()
    }
}

impl Sampler for Mixture<'_> {
    type State = State;

    fn start(&self, rng: &mut Stream) -> Result<State> {
        let (model, count) = (&self.fields.model, self.classes);
        // The last class takes a share of every row, so it starts at the median.
        let mut shares: Vec<(f64, f64)> =
            (1..count).map(|j| (uniform(rng), (j as f64 - uniform(rng)) / (count - 1) as f64)).collect();
        shares.sort_by(|a, b| a.0.total_cmp(&b.0));
        let spread = shares.iter().map(|share| 0.5 - 0.5 * (std::f64::consts::PI * share.1).cos()).chain([0.5]);
        let levels = spread.map(|share| self.crude[(share * (self.crude.len() - 1) as f64) as usize]).collect();
        let bandwidth = self.bandwidth.start(|low, high| low + (high - low) * (0.05 + 0.2 * uniform(rng)));
        let mut theta: Vec<f64> = model.hypers.iter().map(|hyper| hyper.initial).collect();
        let unset = self.fields.scales(0..theta.len()).filter(|&k| !model.hypers[k].initial_given);
        unset.for_each(|k| theta[k] = -2.0 * bandwidth.min(5.0).ln() - uniform(rng));
        let point = Point {
            x: vec![vec![0.0; model.size()]; count],
            theta: vec![theta; count],
            levels,
            logits: (1..count).map(|_| 1.0 + normal(rng)).collect(),
            shared: self.fields.varying.as_ref().map_or(Vec::new(), Varying::start),
            alpha: self.alpha.start(|low, high| low + 0.2 * (high - low) * uniform(rng)),
            bandwidth,
            shape: self.shape.start(|_, _| 2.0),
            rate: self.rate.start(|_, _| 2.0),
        };
        Ok(State {
            point,
            weights: Weights::new(count, self.rows.count(), self.softmax),
            labels: vec![0; self.rows.count()],
            leapfrog: Step::new(0.1, 0.75),
            scales: scales::Steps::new(self.fields.terms().len()),
        })
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        // Rescaling the fields would otherwise compound their rounding errors off the constraint set.
        state.point.x.iter_mut().for_each(|x| self.projector.factor.solve(x));
        self.leap(state, sweep);
        if sweep.warming.is_none_or(|iteration| iteration > SETTLING) {
            self.update_hypers(&mut state.point, sweep.rng);
            self.move_scales(state, sweep);
        }
        self.swap_classes(state, sweep);
        self.draw_labels(state, sweep.rng);
        self.draw_given_labels(state, sweep.rng);
        Ok(())
    }

    fn record(&self, state: &mut State, _: &mut Stream, draw: &mut Draw) {
        let State { point, weights, labels, .. } = state;
        let (ranks, occupied) = ranks(labels.iter().copied(), &point.levels);
        let in_last = labels.iter().filter(|&&class| class + 1 == self.classes).count() as f64 / labels.len() as f64;
        self.rows.record(&labels.iter().map(|&class| point.levels[class]).collect::<Vec<_>>(), draw);
        draw.store("label", labels.iter().map(|&class| ranks[class]));
        draw.trace("count", [occupied as f64]);
        draw.trace("hyper", [in_last, point.alpha, point.bandwidth, point.shape, point.rate]);
        if let Some(varying) = &self.fields.varying {
            draw.trace("rho", varying.logits(&point.shared).iter().map(|&logit| logistic_pair(logit).0));
        }
        weights.set_densities(&self.rows, &point.levels);
        weights.mix(&point.sticks());
        let summed: Vec<f64> =
            weights.log_likelihoods().zip(&self.rows.constant).map(|(own, rest)| own + rest).collect();
        draw.average("likelihood", summed.iter().map(|log| log.exp()));
        draw.average("log.likelihood", summed);
        if self.rows.x.columns() > 0 {
            draw.trace("effects", self.effects(point, weights));
        }
    }
}

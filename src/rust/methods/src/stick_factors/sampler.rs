//! The sweep, and what is kept of it.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};
use rand::seq::SliceRandom;
use rand::Rng;

use super::columns::{Column, Slice};
use super::dependence::{Dependence, FieldPrior};
use super::dynamics::{Clock, Dynamics};
use super::labels::{Cell, Noise};
use super::observations::{Panel, Regression, Working};
use super::priors::one_or_two;
use super::space::Space;
use crate::random::{canonical_normal, gamma, normal};

/// Added to a learned scale of the variances, which a series without noise would take to zero.
const LEAST_SCALE: f64 = 1e-8;

pub(super) struct Model<'a> {
    panel: &'a Panel,
    clock: &'a Clock,
    fields: FieldPrior<'a>,
    /// The most components of a mixture, or nothing for Gaussian loadings.
    components: Option<usize>,
    shrinkage: bool,
    tau: [f64; 2],
    sigma2: [f64; 2],
    /// Whether the scale of each outcome's variances is `sigma2[1]` times a chi-square variate.
    learned: bool,
    /// Principal components to start from: a column of scores, and one of loadings, for each factor.
    guess: [Matrix; 2],
}

pub(super) struct State<'a> {
    columns: Vec<Column>,
    dependence: Dependence<'a>,
    dynamics: Dynamics<'a>,
    tau: Vec<f64>,
    noise: Vec<f64>,
    noise_scales: Vec<f64>,
    working: Option<Working>,
}

impl<'a> Model<'a> {
    pub fn read(spec: &Reader, panel: &'a Panel, space: &'a Space, clock: &'a Clock) -> Result<Self> {
        let priors = spec.list("priors")?;
        Ok(Self {
            panel,
            clock,
            fields: FieldPrior::read(&priors, space)?,
            components: spec.count("components")?,
            shrinkage: spec.flag("shrinkage")?.unwrap_or(true),
            tau: one_or_two(&priors, "tau")?,
            sigma2: one_or_two(&priors, "sigma2")?,
            learned: spec.flag("learned")?.unwrap_or(false),
            guess: [spec.matrix("scores", panel.times())?, spec.matrix("loadings", panel.cells())?],
        })
    }

    /// Cuts the jittered loadings of a principal component into a random number of groups, in random order.
    fn start_column(&self, rng: &mut Stream, j: usize) -> Column {
        let guess = self.guess[1].column(j);
        let (cells, spread) = (guess.len(), (dot(guess, guess) / guess.len() as f64).sqrt());
        let guess: Vec<f64> = guess.iter().map(|value| value + 0.1 * spread * normal(rng)).collect();
        let Some(most) = self.components else { return Column { fields: vec![guess], ..Column::default() } };
        let groups = rng.random_range(4..=8).min(most).min(cells);
        let (mut order, mut names): (Vec<usize>, Vec<usize>) = ((0..cells).collect(), (0..groups).collect());
        order.sort_by(|&a, &b| guess[a].total_cmp(&guess[b]));
        names.shuffle(rng);
        let (mut atoms, mut labels) = (vec![0.0; groups], vec![0; cells]);
        for (group, &name) in names.iter().enumerate() {
            let members = &order[group * cells / groups..(group + 1) * cells / groups];
            members.iter().for_each(|&cell| labels[cell] = name);
            atoms[name] = guess[members[members.len() / 2]];
        }
        Column { atoms, labels, fields: vec![vec![0.0; cells]; groups.min(most - 1)] }
    }

    /// A column for each cell.
    fn loadings(&self, state: &State) -> Matrix {
        Matrix::from_fn(state.columns.len(), self.panel.cells(), |j, cell| state.columns[j].loading(cell))
    }

    fn predictor(&self, state: &State) -> Matrix {
        self.panel.predictor(&state.dynamics.series, &self.loadings(state), &state.dynamics.beta)
    }

    fn cell<'r>(&self, state: &State, index: usize, regression: &'r Regression) -> Cell<'r> {
        let own = state.columns.iter().map(|column| column.loading(index));
        let coefficients: Vec<f64> = own.chain(state.dynamics.beta.iter().copied()).collect();
        let noise = self.panel.is_noisy(index).then(|| Noise {
            shape: self.sigma2[0] + 0.5 * regression.count,
            scale: state.noise_scales[index / self.panel.sites],
        });
        Cell { index, regression, noise, residuals: regression.residuals(&coefficients) }
    }

    /// The labels, if there are any, and the variances.
    fn update_cells(&self, rng: &mut Stream, state: &mut State, regressions: &[Regression]) {
        let mut slices = vec![Slice::default(); state.columns.len()];
        let shift = rng.random_range(1..state.columns.len().max(2));
        for (index, regression) in regressions.iter().enumerate() {
            let mut cell = self.cell(state, index, regression);
            if let Some(most) = self.components {
                for ((column, &tau), slice) in state.columns.iter_mut().zip(&state.tau).zip(&mut slices) {
                    column.slice(rng, index, (&state.dependence, tau, most), slice);
                }
                cell.relabel(rng, &mut state.columns, &slices, shift);
                state.columns.iter_mut().zip(&slices).for_each(|(column, slice)| column.follow(rng, index, slice));
            }
            state.noise[index] = cell.noise.map_or(1.0, |noise| noise.draw(rng, cell.residuals.1));
        }
        if self.learned {
            for (scale, noise) in state.noise_scales.iter_mut().zip(state.noise.chunks_exact(self.panel.sites)) {
                let rate = 0.5 / self.sigma2[1] + noise.iter().map(|variance| 1.0 / variance).sum::<f64>();
                *scale = LEAST_SCALE + gamma(rng, 0.5 + self.sigma2[0] * noise.len() as f64, rate);
            }
        }
    }

    /// Draws the atoms of every column in one block with the fixed effects.
    fn update_atoms(&self, rng: &mut Stream, state: &mut State, regressions: &[Regression]) -> Result<()> {
        let (mut prior, mut firsts) = (Vec::new(), Vec::new());
        for (column, &tau) in state.columns.iter().zip(&state.tau) {
            firsts.push(prior.len());
            prior.resize(prior.len() + column.atoms.len(), tau);
        }
        let (atoms, size) = (prior.len(), prior.len() + state.dynamics.beta.len());
        let (mut precision, mut linear, mut nodes) = (Matrix::zeros(size, size), vec![0.0; size], Vec::new());
        (0..size).for_each(|i| precision[(i, i)] = prior.get(i).copied().unwrap_or(1.0));
        for (cell, (regression, noise)) in regressions.iter().zip(&state.noise).enumerate() {
            nodes.clear();
            nodes.extend(
                state.columns.iter().zip(&firsts).map(|(own, first)| first + own.labels[cell]).chain(atoms..size),
            );
            for (j, &node) in nodes.iter().enumerate() {
                linear[node] += regression.linear[j] / noise;
                (j..nodes.len()).for_each(|i| precision[(nodes[i], node)] += regression.gram[(i, j)] / noise);
            }
        }
        let mut draw = canonical_normal(rng, &precision.cholesky()?, linear);
        state.dynamics.beta = draw.split_off(atoms);
        state.columns.iter_mut().zip(firsts).rev().for_each(|(column, first)| column.atoms = draw.split_off(first));
        Ok(())
    }

    fn update_tau(&self, rng: &mut Stream, state: &mut State) {
        let of = |column: &Column| (0.5 * column.atoms.len() as f64, 0.5 * dot(&column.atoms, &column.atoms));
        let ((halves, squares), tau): ((Vec<f64>, Vec<f64>), _) =
            (state.columns.iter().map(of).unzip(), &mut state.tau);
        for h in 0..tau.len() {
            if self.shrinkage {
                let delta = tau[h] / if h == 0 { 1.0 } else { tau[h - 1] };
                let shape = self.tau[h.min(1)] + halves[h..].iter().sum::<f64>();
                let change = gamma(rng, shape, 1.0 + dot(&tau[h..], &squares[h..]) / delta) / delta;
                tau[h..].iter_mut().for_each(|tau| *tau *= change);
            } else {
                tau[h] = gamma(rng, self.tau[0] + halves[h], self.tau[1] + squares[h]);
            }
        }
    }

    fn update_gaussian(&self, rng: &mut Stream, state: &mut State, regressions: &[Regression]) -> Result<()> {
        let mut cells: Vec<_> =
            regressions.iter().enumerate().map(|(index, own)| self.cell(state, index, own)).collect();
        for (j, column) in state.columns.iter_mut().enumerate() {
            let evidence = |(cell, noise): (&Cell, &f64)| {
                let weight = cell.regression.gram[(j, j)];
                (weight / noise, (cell.residuals.0[j] + weight * column.loading(cell.index)) / noise)
            };
            let (weights, linear): (Vec<f64>, Vec<f64>) = cells.iter().zip(&state.noise).map(evidence).unzip();
            let field = state.dependence.root.condition(rng, &state.dependence.kappa, &weights, &linear)?;
            for (cell, new) in cells.iter_mut().zip(&field) {
                axpy(&mut cell.residuals.0, column.loading(cell.index) - new, cell.regression.gram.column(j));
            }
            column.fields = vec![field];
        }
        Ok(())
    }

    /// Multiplies each column of loadings by what divides its factor. The likelihood is flat along this path, and the
    /// square of the multiplier is gamma.
    fn rescale(&self, rng: &mut Stream, state: &mut State) {
        let (law, dependence) = (self.clock.upsilon, &state.dependence);
        for (j, column) in state.columns.iter_mut().enumerate() {
            let (energy, values) = if self.components.is_some() {
                (state.tau[j] * dot(&column.atoms, &column.atoms), &mut column.atoms)
            } else {
                let squares = dependence.root.squares(column.fields.iter(), self.panel.outcomes());
                (dependence.kappa.energy(&squares), &mut column.fields[0])
            };
            let rate = 0.5 * (energy + law.scale * state.dynamics.precision[(j, j)]);
            let scale = gamma(rng, 0.5 * (values.len() as f64 + law.freedom), rate).sqrt();
            values.iter_mut().for_each(|value| *value *= scale);
            state.dynamics.shrink(j, scale);
        }
    }
}

impl<'a> Sampler for Model<'a> {
    type State = State<'a>;

    fn start(&self, rng: &mut Stream) -> Result<State<'a>> {
        let (panel, k) = (self.panel, self.guess[0].columns());
        Ok(State {
            columns: (0..k).map(|j| self.start_column(rng, j)).collect(),
            dependence: self.fields.start(rng, panel.outcomes())?,
            dynamics: self.clock.start(rng, self.guess[0].clone(), panel.x.columns()),
            tau: vec![1.0; k],
            noise: vec![1.0; panel.cells()],
            noise_scales: vec![self.sigma2[1]; panel.outcomes()],
            working: None,
        })
    }

    fn sweep(&self, state: &mut State<'a>, sweep: &mut Sweep) -> Result<()> {
        let panel = self.panel;
        let working = state.working.take().filter(|_| panel.is_gaussian());
        let working = working.unwrap_or_else(|| panel.augment(sweep.rng, &self.predictor(state), &state.noise));
        let regressions: Vec<_> =
            (0..panel.cells()).map(|c| panel.regression(&working, &state.dynamics.series, c)).collect();
        self.update_cells(sweep.rng, state, &regressions);
        if self.components.is_some() {
            for column in &mut state.columns {
                column.trim();
                column.reorder(sweep);
                // The cells have moved the sticks already, so this costly step is needed only for their long waves.
                if sweep.rng.random_ratio(1, 3) {
                    column.update_sticks(sweep.rng, &mut state.dependence)?;
                }
            }
            self.fields.interweave(sweep, &mut state.dependence, &mut state.columns)?;
            self.update_atoms(sweep.rng, state, &regressions)?;
            self.update_tau(sweep.rng, state);
        } else {
            self.update_gaussian(sweep.rng, state, &regressions)?;
        }
        self.fields.update(sweep, &mut state.dependence, &state.columns)?;
        let loadings = self.loadings(state);
        self.clock.update_series(sweep, &mut state.dynamics, (panel, &working), &loadings, &state.noise)?;
        self.clock.update_covariance(sweep, &mut state.dynamics)?;
        self.rescale(sweep.rng, state);
        state.working = Some(working);
        Ok(())
    }

    fn record(&self, state: &mut State<'a>, _: &mut Stream, draw: &mut Draw) {
        let (predictor, times, dynamics) = (self.predictor(state), self.panel.times(), &state.dynamics);
        let describe =
            |(at, &eta): (usize, &f64)| self.panel.describe(at % times, at / times, eta, state.noise[at / times]);
        let described: Vec<[f64; 3]> = predictor.values().iter().enumerate().map(describe).collect();
        draw.log_likelihood(described.iter().map(|own| own[0]));
        draw.average("fitted", described.iter().map(|own| own[1]));
        draw.average("variance", described.iter().map(|own| own[2]));
        draw.average("predictor", predictor.into_values());
        let rates = [self.clock.psi.at(dynamics.logit), self.fields.rho(&state.dependence)];
        let kappa = state.dependence.kappa.covariance.values();
        for (name, values) in [("beta", &dynamics.beta[..]), ("rates", &rates), ("kappa", kappa)] {
            draw.trace(name, values.iter().copied());
            draw.store(name, values.iter().copied());
        }
        let typical =
            |noise: &[f64]| (noise.iter().map(|variance| variance.ln()).sum::<f64>() / noise.len() as f64).exp();
        draw.trace("noise", state.noise.chunks_exact(self.panel.sites).map(typical));
        let columns = || state.columns.iter();
        draw.store("loadings", columns().flat_map(|column| (0..self.panel.cells()).map(|cell| column.loading(cell))));
        draw.store("labels", columns().flat_map(|column| &column.labels).map(|&label| label as f64 + 1.0));
        draw.store("held", columns().map(|column| column.atoms.len() as f64));
        draw.store("atoms", columns().flat_map(|column| &column.atoms).copied());
        draw.store("fields", columns().flat_map(|column| &column.fields).flatten().copied());
        draw.store("factors", dynamics.series.values().iter().copied());
        draw.store("precision", dynamics.precision.values().iter().copied());
        draw.store("tau", state.tau.iter().copied());
        draw.store("sigma2", state.noise.iter().copied());
        draw.store("noise.scale", state.noise_scales.iter().copied());
    }
}

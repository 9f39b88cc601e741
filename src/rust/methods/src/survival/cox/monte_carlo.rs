//! The E-step of Monte Carlo EM, with the observed information by Louis's identity.
//!
//! Each cluster's likelihood is split into a quadratic, which is integrated exactly, and a small remainder. The missing
//! data are the frailties standardised under the quadratic. They hold little information on the frailties' parameters,
//! so Louis's difference of two terms suffers little from Monte Carlo error.

use lagom_inference::chains::{stream, Stream};
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::{list, Reader, Result, Value};
use rayon::prelude::*;

use super::full::{Full, Slopes};
use super::{read_theta, Cluster};
use crate::metropolis::accept;
use crate::random::normal;
use crate::survival::product;

const BURN_IN: usize = 200;
/// The step of the differences in the frailties' parameters.
const STEP: f64 = 1e-2;

/// One cluster, whose log likelihood is near `pull' z - z' diag(weights) z / 2`.
struct Site<'a> {
    cluster: &'a Cluster,
    power: i32,
    events: &'a [f64],
    hazards: &'a [f64],
    pull: Vec<f64>,
    weights: Vec<f64>,
}

/// The frailties' posterior under the quadratic, and the log of its integral.
struct Gaussian {
    mean: Vec<f64>,
    root: Matrix,
    log_integral: f64,
}

impl Gaussian {
    fn frailties(&self, standard: &Matrix) -> Matrix {
        let mut values = self.root.times(standard);
        (0..values.columns()).for_each(|draw| axpy(values.column_mut(draw), 1.0, &self.mean));
        values
    }
}

impl Site<'_> {
    fn gaussian(&self, theta: [f64; 2]) -> Result<Gaussian> {
        let (prior, size) = (self.cluster.covariance(self.power, theta, 0).cholesky()?, self.events.len());
        let lower = prior.lower().clone();
        let mut precision =
            Matrix::from_fn(size, size, |i, j| self.weights[i] * lower[(i, j)]).transposed_times(&lower);
        (0..size).for_each(|k| precision[(k, k)] += 1.0);
        let factor = precision.cholesky()?;
        let root = factor.forward_rows(lower);
        let half = root.apply_transposed(&self.pull);
        Ok(Gaussian {
            mean: root.apply(&half),
            log_integral: 0.5 * (dot(&half, &half) - factor.log_determinant()),
            root,
        })
    }

    /// Matches the quadratic to the likelihood's average slope and curvature. Any quadratic would be valid.
    fn fit_quadratic(&mut self, theta: [f64; 2]) -> Result<Gaussian> {
        let size = self.events.len();
        let (mut mean, mut variances) = (vec![0.0; size], vec![0.0; size]);
        for round in 1.. {
            for k in 0..size {
                self.weights[k] = self.hazards[k] * f64::exp(mean[k] + 0.5 * variances[k]);
                self.pull[k] = self.events[k] + self.weights[k] * (mean[k] - 1.0);
            }
            let (gaussian, mut moved) = (self.gaussian(theta)?, 0.0f64);
            for k in 0..size {
                let step = (gaussian.mean[k] - mean[k]).clamp(-1.0, 1.0);
                let variance: f64 = (0..size).map(|j| gaussian.root[(k, j)].powi(2)).sum();
                moved = moved.max(step.abs()).max((variance.min(4.0) - variances[k]).abs());
                (mean[k], variances[k]) = (mean[k] + step, variance.min(4.0));
            }
            if moved < 0.02 || round == 15 {
                break;
            }
        }
        self.gaussian(theta)
    }

    /// The remainder at `z`, whose exponentials it leaves in `frailties`.
    fn remainder(&self, z: &[f64], frailties: &mut [f64]) -> f64 {
        let mut total = 0.0;
        for (k, (&z, frailty)) in z.iter().zip(frailties).enumerate() {
            *frailty = z.exp();
            total += (self.events[k] - self.pull[k] + 0.5 * self.weights[k] * z) * z - self.hazards[k] * *frailty;
        }
        total
    }

    /// Standardised draws by a Crank-Nicolson chain, whose proposals are independent where the remainder allows it.
    fn draw(&self, gaussian: &Gaussian, draws: usize, rng: &mut Stream) -> Matrix {
        let size = self.events.len();
        let noise = Matrix::from_fn(size, BURN_IN + draws, |_, _| normal(rng));
        let shifts = gaussian.root.times(&noise);
        let (mut z, mut standard, mut spare) = (gaussian.mean.clone(), vec![0.0; size], vec![0.0; size]);
        let (mut now, mut fresh, mut kept) = (self.remainder(&z, &mut spare), 1.0f64, Vec::new());
        for k in 0..BURN_IN + draws {
            let held = (1.0 - fresh * fresh).sqrt();
            let mut trial: Vec<f64> = z.iter().zip(&gaussian.mean).map(|(z, mean)| mean + held * (z - mean)).collect();
            axpy(&mut trial, fresh, shifts.column(k));
            let value = self.remainder(&trial, &mut spare);
            let accepted = accept(rng, value - now);
            if accepted {
                (z, now) = (trial, value);
                standard.iter_mut().zip(noise.column(k)).for_each(|(x, noise)| *x = held * *x + fresh * noise);
            }
            if k < BURN_IN {
                fresh = (fresh * (0.1 * (f64::from(accepted) - 0.3)).exp()).min(1.0);
            } else {
                kept.extend(&standard);
            }
        }
        Matrix::new(size, draws, kept)
    }

    /// For each draw, its frailties and then its complete-data log likelihood.
    fn complete(&self, gaussian: &Gaussian, standard: &Matrix) -> Matrix {
        let (z, size) = (gaussian.frailties(standard), standard.rows());
        let mut values = Matrix::zeros(size + 1, standard.columns());
        for draw in 0..standard.columns() {
            let own = values.column_mut(draw);
            own[size] = gaussian.log_integral + self.remainder(z.column(draw), &mut own[..size]);
        }
        values
    }

    /// The derivatives, and the first two moments of the log frailties.
    fn expect(&mut self, theta: [f64; 2], draws: usize, rng: &mut Stream) -> Result<(Slopes, Vec<f64>)> {
        let (gaussian, size) = (self.fit_quadratic(theta)?, self.events.len());
        let standard = self.draw(&gaussian, draws, rng);
        let at = |a: f64, b: f64| -> Result<Matrix> {
            Ok(self.complete(&self.gaussian([theta[0] + a * STEP, theta[1] + b * STEP])?, &standard))
        };
        let weights = vec![1.0 / draws as f64; draws];
        let centre = self.complete(&gaussian, &standard);
        let level = centre.apply(&weights)[size];
        let mut scores = Matrix::from_fn(size + 2, draws, |k, draw| if k < size { -centre[(k, draw)] } else { 0.0 });
        let mut hessian = Matrix::zeros(size + 2, size + 2);
        // One site has no range.
        for (j, (a, b)) in [(1.0, 0.0), (0.0, 1.0)].into_iter().enumerate().take(size) {
            let (up, down) = (at(a, b)?, at(-a, -b)?);
            (0..draws).for_each(|k| scores[(size + j, k)] = (up[(size, k)] - down[(size, k)]) / (2.0 * STEP));
            let (up, down) = (up.apply(&weights), down.apply(&weights));
            (0..size).for_each(|k| hessian[(size + j, k)] = (down[k] - up[k]) / (2.0 * STEP));
            hessian[(size + j, size + j)] = (up[size] + down[size] - 2.0 * level) / (STEP * STEP);
        }
        if size > 1 {
            let both = at(1.0, 1.0)?.apply(&weights)[size] + at(-1.0, -1.0)?.apply(&weights)[size] - 2.0 * level;
            hessian[(size + 1, size)] =
                0.5 * (both / (STEP * STEP) - hessian[(size, size)] - hessian[(size + 1, size + 1)]);
        }
        let gradient = scores.apply(&weights);
        (0..draws).for_each(|draw| axpy(scores.column_mut(draw), -1.0, &gradient));
        let squares = scores.times_transposed(&scores);
        let hessian = Matrix::symmetric(size + 2, |i, j| hessian[(i.max(j), i.min(j))] + squares[(i, j)] * weights[0]);
        let z = gaussian.frailties(&standard);
        let second = Matrix::new(size, draws, product(z.values(), z.values())).apply(&weights);
        let moments = z.apply(&weights).into_iter().zip(second).flat_map(|(first, second)| [first, second]).collect();
        Ok((Slopes { gradient, hessian }, moments))
    }
}

/// Returns the score and information, each cluster's own score, and the moments of the log frailties.
pub(in crate::survival) fn monte_carlo(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (full, theta, seed) = (Full::read(spec)?, read_theta(spec)?, spec.required("seed")?);
    let (cox, draws) = (&full.cox, spec.count("draws")?.unwrap_or(2).max(2));
    let (events, hazards, power) = (cox.site_sums(cox.event), cox.site_sums(&full.hazards), cox.power);
    let expect = |(number, cluster): (usize, &Cluster)| {
        monitor.check()?;
        let (events, hazards) = (&events[cluster.sites.clone()], &hazards[cluster.sites.clone()]);
        let mut site = Site { cluster, power, events, hazards, pull: events.to_vec(), weights: hazards.to_vec() };
        site.expect(theta, draws, &mut stream(seed, number))
    };
    let parts: Vec<_> = cox.clusters.par_iter().enumerate().map(expect).collect::<Result<_>>()?;
    let (clusters, moments): (Vec<Slopes>, Vec<Vec<f64>>) = parts.into_iter().unzip();
    let (slopes, last) = full.gather(&clusters, |own| &own.gradient);
    let own_score = |(cluster, own): (&Cluster, &Slopes)| {
        let (inside, size): (Vec<f64>, _) =
            (cox.site.iter().map(|k| f64::from(cluster.sites.contains(k))).collect(), cluster.sites.len());
        full.score(
            &product(cox.event, &inside),
            &product(&slopes, &inside),
            [own.gradient[size], own.gradient[size + 1]],
        )
    };
    let score = full.score(cox.event, &slopes, last);
    Ok(list!(
        "scores" => Value::Matrix(score.len(), cox.clusters.iter().zip(&clusters).flat_map(own_score).collect()),
        "score" => score, "information" => full.information(&clusters, monitor)?,
        "moments" => Value::Matrix(2, moments.concat()),
    ))
}

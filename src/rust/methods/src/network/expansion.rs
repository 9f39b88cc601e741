//! Dimension expansion: hidden coordinates `Z` that make sample semivariances those of a stationary field.
//!
//! The penalty has a kink at zero, so `Z` is written as a product `u v`, with one `u` for each column (group lasso) or
//! entry (lasso). The least value of `(u^2 + |v|^2) / 2` is then `|z|`, and the objective is smooth. The nugget and the
//! excess of `1 / range` over its floor are squares, so that both can reach their bounds. The sill enters through the
//! slope at the origin, which stays finite as the variogram becomes linear.

use lagom_inference::Monitor;
use lagom_linalg::dense::dot;
use lagom_linalg::Matrix;
use lagom_model::{fail, list, Reader, Result, Value};
use rayon::prelude::*;

use super::bfgs::Bfgs;

const MOST_ROUNDS: usize = 200;

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Exponential,
    Gaussian,
    Spherical,
}

impl Shape {
    /// The semivariance of unit sill and range, and its slope.
    fn at(self, h: f64) -> (f64, f64) {
        match self {
            Self::Exponential => {
                let rise = -(-h).exp_m1();
                (rise, 1.0 - rise)
            }
            Self::Gaussian => {
                let rise = -(-h * h).exp_m1();
                (rise, 2.0 * h * (1.0 - rise))
            }
            Self::Spherical if h < 1.0 => (h * (1.5 - 0.5 * h * h), 1.5 * (1.0 - h * h)),
            Self::Spherical => (1.0, 0.0),
        }
    }

    /// The power of distance at the origin.
    fn order(self) -> i32 {
        1 + i32::from(self == Self::Gaussian)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Loss {
    Ordinary,
    Weighted,
    Generalised,
}

/// What a round holds fixed: a weight for each pair, or the precision of the sites' contrasts.
enum Weights {
    Pairs(Vec<f64>),
    Contrasts(Matrix),
}

#[derive(Clone, Copy)]
struct Settings {
    shape: Shape,
    loss: Loss,
    grouped: bool,
    least_rate: f64,
    tolerance: f64,
}

struct Pair {
    i: usize,
    j: usize,
    squared: f64,
    sample: f64,
}

struct Problem {
    settings: Settings,
    pairs: Vec<Pair>,
    lambda: f64,
    /// The nugget, sill and range to start from.
    phi: [f64; 3],
    start: Matrix,
}

impl Problem {
    /// How many entries of `Z` share one `u`.
    fn group(&self) -> usize {
        if self.settings.grouped {
            self.start.rows()
        } else {
            1
        }
    }

    /// The variogram's three parameters, then `v`, then `u`. None starts on its bound, where its slope is zero.
    fn pack(&self) -> Vec<f64> {
        let [nugget, sill, range] = self.phi;
        let excess = (1.0 / range - self.settings.least_rate).max(1e-3);
        let slope = sill / range.powi(self.settings.shape.order());
        let groups = || self.start.values().chunks(self.group());
        let u: Vec<f64> = groups().map(|z| dot(z, z).powf(0.25).max(1e-8)).collect();
        let v = groups().zip(&u).flat_map(|(z, u)| z.iter().map(move |z| z / u));
        [nugget.max(1e-4).sqrt(), slope.ln(), excess.sqrt()].into_iter().chain(v).chain(u.iter().copied()).collect()
    }

    fn unpack(&self, x: &[f64]) -> ([f64; 3], Vec<f64>) {
        let range = 1.0 / (self.settings.least_rate + x[2] * x[2]);
        let (v, u) = x[3..].split_at(self.start.values().len());
        let z = v.chunks(self.group()).zip(u).flat_map(|(v, u)| v.iter().map(move |v| u * v)).collect();
        ([x[0] * x[0], x[1].exp() * range.powi(self.settings.shape.order()), range], z)
    }

    /// Each pair's distance, its semivariance above the nugget, and the slope of that in distance.
    fn curve(&self, [_, sill, range]: [f64; 3], z: &[f64]) -> Vec<[f64; 3]> {
        let rate = 1.0 / range;
        let point = |pair: &Pair| {
            let hidden: f64 = z.chunks(self.start.rows()).map(|z| (z[pair.i] - z[pair.j]).powi(2)).sum();
            let distance = (pair.squared + hidden).sqrt();
            let (rise, slope) = self.settings.shape.at(distance * rate);
            [distance, sill * rise, sill * slope * rate]
        };
        self.pairs.iter().map(point).collect()
    }

    fn semivariances(&self, x: &[f64]) -> Vec<f64> {
        let (phi, z) = self.unpack(x);
        self.curve(phi, &z).iter().map(|point| phi[0] + point[1]).collect()
    }

    fn square(&self, values: &[f64]) -> Matrix {
        let mut matrix = Matrix::zeros(self.start.rows(), self.start.rows());
        for (pair, &value) in self.pairs.iter().zip(values) {
            (matrix[(pair.i, pair.j)], matrix[(pair.j, pair.i)]) = (value, value);
        }
        matrix
    }

    fn weights(&self, gamma: &[f64]) -> Result<Weights> {
        // The floor keeps a smooth variogram without a nugget invertible.
        let gamma: Vec<f64> = gamma.iter().map(|g| g + 1e-9).collect();
        Ok(match self.settings.loss {
            Loss::Ordinary => Weights::Pairs(vec![1.0; gamma.len()]),
            Loss::Weighted => Weights::Pairs(gamma.iter().map(|g| g.powi(-2)).collect()),
            Loss::Generalised => {
                let (g, last) = (self.square(&gamma), self.start.rows() - 1);
                let covariance = Matrix::symmetric(last, |a, b| g[(a, last)] + g[(b, last)] - g[(a, b)]);
                let contrasts = Matrix::from_fn(last + 1, last, |i, a| f64::from(i == a) - f64::from(i == last));
                let white = covariance.cholesky()?.forward_rows(contrasts);
                Weights::Contrasts(white.times_transposed(&white))
            }
        })
    }

    /// `V^-1 r`. For the generalised loss that is `P R P` in matrices of sites, so `V` is never formed.
    fn weigh(&self, weights: &Weights, residuals: &[f64]) -> Vec<f64> {
        match weights {
            Weights::Pairs(w) => w.iter().zip(residuals).map(|(w, r)| w * r).collect(),
            Weights::Contrasts(precision) => {
                let product = precision.times(&self.square(residuals)).times(precision);
                self.pairs.iter().map(|pair| product[(pair.i, pair.j)]).collect()
            }
        }
    }

    /// The loss, the penalty, and the gradient of their sum.
    fn evaluate(&self, weights: &Weights, x: &[f64]) -> (f64, f64, Vec<f64>) {
        let (phi, z) = self.unpack(x);
        let (curve, n, order) = (self.curve(phi, &z), self.start.rows(), f64::from(self.settings.shape.order()));
        let residuals: Vec<f64> =
            self.pairs.iter().zip(&curve).map(|(pair, at)| pair.sample - phi[0] - at[1]).collect();
        let weighted = self.weigh(weights, &residuals);
        let (mut gradient, mut by_z) = (vec![0.0; x.len()], vec![0.0; z.len()]);
        for ((pair, &[distance, rise, slope]), r) in self.pairs.iter().zip(&curve).zip(&weighted) {
            gradient[0] -= 4.0 * r * x[0];
            gradient[1] -= 2.0 * r * rise;
            gradient[2] -= 4.0 * r * x[2] * phi[2] * (slope * distance - order * rise);
            let pull = -2.0 * r * slope / distance;
            for (out, z) in by_z.chunks_mut(n).zip(z.chunks(n)) {
                let force = pull * (z[pair.i] - z[pair.j]);
                out[pair.i] += force;
                out[pair.j] -= force;
            }
        }
        for (k, slope) in by_z.iter().enumerate() {
            let (v, u) = (3 + k, 3 + z.len() + k / self.group());
            gradient[v] += slope * x[u];
            gradient[u] += slope * x[v];
        }
        lagom_linalg::dense::axpy(&mut gradient[3..], self.lambda, &x[3..]);
        (dot(&residuals, &weighted), 0.5 * self.lambda * dot(&x[3..], &x[3..]), gradient)
    }

    /// Minimises with the weights frozen, and renews them until the fitted semivariances settle.
    fn fit(&self, monitor: &Monitor) -> Result<Value> {
        let (mut x, mut search, tolerance) = (self.pack(), Bfgs::default(), self.settings.tolerance);
        let (mut frozen, mut converged, mut rounds) = (self.semivariances(&x), false, 0);
        let (mut pace, mut before): (f64, f64) = (1.0, f64::INFINITY);
        while !converged && rounds < MOST_ROUNDS {
            rounds += 1;
            let weights = self.weights(&frozen)?;
            let objective = |x: &[f64]| {
                let (loss, penalty, gradient) = self.evaluate(&weights, x);
                (loss + penalty, gradient)
            };
            let arrived = search.minimise(&mut x, objective, tolerance * tolerance, monitor)?;
            let fitted = self.semivariances(&x);
            let change = fitted.iter().zip(&frozen).map(|(new, old)| (new / old - 1.0).abs()).sum::<f64>();
            converged = arrived && (self.settings.loss == Loss::Ordinary || change < tolerance * fitted.len() as f64);
            // Full steps can cycle. A mixture of two variograms is still one.
            (pace, before) = (if change > 0.9 * before { (0.5 * pace).max(0.25) } else { pace }, change);
            frozen.iter_mut().zip(&fitted).for_each(|(old, new)| *old += pace * (new - *old));
        }
        let (loss, penalty, _) = self.evaluate(&self.weights(&self.semivariances(&x))?, &x);
        let (phi, z) = self.unpack(&x);
        Ok(list!(
            "phi" => phi.to_vec(), "z" => z, "loss" => loss, "objective" => loss + penalty,
            "converged" => converged, "rounds" => rounds,
        ))
    }
}

fn read_settings(spec: &Reader) -> Result<Settings> {
    let shape = match spec.text("model")? {
        Some("exponential") => Shape::Exponential,
        Some("gaussian") => Shape::Gaussian,
        Some("spherical") => Shape::Spherical,
        _ => fail!(Internal, "The variogram model is unknown."),
    };
    let loss = match spec.text("method")? {
        Some("ols") => Loss::Ordinary,
        Some("wls") => Loss::Weighted,
        Some("gls") => Loss::Generalised,
        _ => fail!(Internal, "The loss is unknown."),
    };
    let (grouped, least_rate) = (spec.text("penalty")? == Some("group"), 1.0 / spec.scalar("longest")?);
    Ok(Settings { shape, loss, grouped, least_rate, tolerance: spec.scalar("tolerance")? })
}

/// Fits each of `jobs`: some of the `sites`, a `lambda`, and the start `phi` and `z`. Pairs without a value are skipped.
pub(super) fn fit_all(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (settings, size) = (read_settings(spec)?, spec.count("size")?.unwrap_or(0));
    let (distances, samples) = (spec.matrix("distances", size)?, spec.matrix("semivariances", size)?);
    let read = |job: &Reader| {
        let Some(&[nugget, sill, range]) = job.numbers("phi")? else { fail!(Internal, "A start needs three numbers.") };
        let sites = job.positions("sites", size)?;
        Ok((job.matrix("z", sites.len())?, sites, job.scalar("lambda")?, [nugget, sill, range]))
    };
    let jobs: Vec<_> = spec.lists("jobs")?.iter().map(read).collect::<Result<_>>()?;
    let fits = jobs.into_par_iter().map(|(start, sites, lambda, phi)| {
        let pair = |(i, j): (usize, usize)| {
            let at = (sites[i] as usize, sites[j] as usize);
            samples[at].is_finite().then(|| Pair { i, j, squared: distances[at].powi(2), sample: samples[at] })
        };
        let pairs = (0..sites.len()).flat_map(|j| (0..j).map(move |i| (i, j))).filter_map(pair).collect();
        Problem { settings, pairs, lambda, phi, start }.fit(monitor)
    });
    Ok(fits.collect::<Result<Vec<Value>>>()?.into())
}

//! The Matern(3/2) process in time as a Markov chain, whose state is the value and the slope over `phi`.

use lagom_inference::chains::Stream;
use lagom_model::latent::smooth_car::transition;

use crate::random::normal;

pub(super) type Pair = [f64; 2];
/// The entries (1, 1), (2, 1) and (2, 2) of a symmetric or lower triangular matrix.
pub(super) type Triangle = [f64; 3];

/// The move across one gap in time, for a process of variance one.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    pub carry: [Pair; 2],
    pub covariance: Triangle,
    root: Triangle,
}

impl Gap {
    /// `decay` is `phi` times the gap, and may be infinite.
    pub fn new(decay: f64) -> Self {
        let (carry, covariance) = transition(decay.into());
        let covariance = covariance.map(|x| x.value);
        Self { carry: carry.map(|row| row.map(|x| x.value)), covariance, root: root(covariance) }
    }

    /// The gap before each time. The first is infinite, which starts the chain in its stationary law.
    pub fn before(times: &[f64], phi: f64) -> Vec<Self> {
        let gaps = times.windows(2).map(|pair| phi * (pair[1] - pair[0]));
        std::iter::once(f64::INFINITY).chain(gaps).map(Self::new).collect()
    }

    #[inline]
    pub fn advance(&self, x: Pair) -> Pair {
        self.carry.map(|row| row[0] * x[0] + row[1] * x[1])
    }
}

#[inline]
pub(super) fn times(m: Triangle, x: Pair) -> Pair {
    [m[0] * x[0] + m[1] * x[1], m[1] * x[0] + m[2] * x[1]]
}

/// The Cholesky factor of a matrix that may be singular.
pub(super) fn root(m: Triangle) -> Triangle {
    let first = m[0].max(0.0).sqrt();
    let across = if first > 0.0 { m[1] / first } else { 0.0 };
    [first, across, (m[2] - across * across).max(0.0).sqrt()]
}

#[inline]
pub(super) fn colour(root: Triangle, z: Pair) -> Pair {
    [root[0] * z[0], root[1] * z[0] + root[2] * z[1]]
}

/// What one time's observation does. The precision of its innovation is zero where there is none.
struct Update {
    gain: Pair,
    precision: f64,
    filtered: Triangle,
}

/// The Kalman filter of one series: a process of variance `signal`, seen through white noise.
pub(super) struct Filter<'a> {
    gaps: &'a [Gap],
    signal: f64,
    noise: f64,
    updates: Vec<Update>,
    log_determinant: f64,
}

impl<'a> Filter<'a> {
    pub fn new(gaps: &'a [Gap], signal: f64, noise: f64, seen: impl Fn(usize) -> bool) -> Self {
        let (mut filtered, mut product, mut log_determinant) = ([0.0; 3], 1.0, 0.0);
        let update = |(t, gap): (usize, &Gap)| {
            let (top, bottom) = (gap.advance(times(filtered, gap.carry[0])), times(filtered, gap.carry[1]));
            let carried = [top[0], top[1], gap.advance(bottom)[1]];
            let p: Triangle = std::array::from_fn(|k| carried[k] + signal * gap.covariance[k]);
            let (variance, precision) = if seen(t) { (p[0] + noise, 1.0 / (p[0] + noise)) } else { (1.0, 0.0) };
            let (gain, left) = ([p[0] * precision, p[1] * precision], if seen(t) { noise * precision } else { 1.0 });
            filtered = [p[0] * left, p[1] * left, p[2] - p[1] * gain[1]];
            // A log at every step would double the cost.
            product *= variance;
            if !(1e-100..1e100).contains(&product) {
                log_determinant += std::mem::replace(&mut product, 1.0).ln();
            }
            Update { gain, precision, filtered }
        };
        let updates = gaps.iter().enumerate().map(update).collect();
        Self { gaps, signal, noise, updates, log_determinant: log_determinant + product.ln() }
    }

    /// Gives `visit` each time with its update, innovation and filtered mean.
    #[inline]
    fn pass(&self, y: &[f64], mut visit: impl FnMut(usize, &Update, f64, Pair)) {
        let mut mean = [0.0; 2];
        for (t, ((gap, update), y)) in self.gaps.iter().zip(&self.updates).zip(y).enumerate() {
            let ahead = gap.advance(mean);
            let innovation = y - ahead[0];
            mean = [ahead[0] + update.gain[0] * innovation, ahead[1] + update.gain[1] * innovation];
            visit(t, update, innovation, mean);
        }
    }

    /// `y' V^-1 y`. Here and below, `y` must be finite even where it is not seen.
    pub fn squares(&self, y: &[f64]) -> f64 {
        let mut sum = 0.0;
        self.pass(y, |_, update, innovation, _| sum += innovation * innovation * update.precision);
        sum
    }

    /// Up to a constant.
    pub fn log_likelihood(&self, y: &[f64]) -> f64 {
        -0.5 * (self.log_determinant + self.squares(y))
    }

    pub fn whiten(&self, y: &[f64], out: &mut [f64]) {
        self.pass(y, |t, update, innovation, _| out[t] = innovation * update.precision.sqrt());
    }

    /// A draw of the states given `y`: a prior path, plus the smoothed gap between `y` and that path's own data.
    pub fn draw(&self, y: &[f64], rng: &mut Stream) -> Vec<Pair> {
        let (signal, noise, mut state) = (self.signal.sqrt(), self.noise.sqrt(), [0.0; 2]);
        let step = |gap: &Gap| {
            let (ahead, shock) = (gap.advance(state), colour(gap.root, [normal(rng), normal(rng)]));
            state = [ahead[0] + signal * shock[0], ahead[1] + signal * shock[1]];
            state
        };
        let mut path: Vec<Pair> = self.gaps.iter().map(step).collect();
        let misses: Vec<f64> = y.iter().zip(&path).map(|(y, x)| y - x[0] - noise * normal(rng)).collect();
        let mut scaled = vec![0.0; y.len()];
        self.pass(&misses, |t, update, innovation, mean| {
            scaled[t] = innovation * update.precision;
            path[t] = [path[t][0] + mean[0], path[t][1] + mean[1]];
        });
        let mut pull = [0.0; 2];
        for (t, (update, gap)) in self.updates.iter().zip(self.gaps).enumerate().rev() {
            let shift = times(update.filtered, pull);
            path[t] = [path[t][0] + shift[0], path[t][1] + shift[1]];
            let first = scaled[t] + pull[0] - update.gain[0] * pull[0] - update.gain[1] * pull[1];
            pull = [0, 1].map(|k| gap.carry[0][k] * first + gap.carry[1][k] * pull[1]);
        }
        path
    }
}

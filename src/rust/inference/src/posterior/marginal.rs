//! One marginal: a mixture over the integration points of skewed distributions with one shape.

use lagom_model::quadrature::gauss_hermite;
use lagom_model::Link;

use super::Skewed;

/// A mixture is replaced by one distribution with its first three moments when their kurtosis is this close. The
/// 97.5% point then moves by less than a hundredth of a standard deviation.
const SAME_KURTOSIS: f64 = 0.12;
/// The number of points at which a density is given.
pub(super) const POINTS: usize = 43;

#[derive(Clone, Copy)]
pub(crate) struct Component {
    pub weight: f64,
    pub mean: f64,
    pub sd: f64,
}

pub(crate) struct Marginal {
    pub mean: f64,
    pub sd: f64,
    /// The shape with the whole mixture's skewness.
    overall: Skewed,
    shape: Skewed,
    components: Vec<Component>,
}

impl Marginal {
    pub fn new(components: impl Iterator<Item = Component> + Clone, skewness: f64) -> Self {
        let shape = Skewed::new(skewness);
        let (skewness, kurtosis) = (shape.skewness(), 3.0 + shape.excess_kurtosis());
        let mean: f64 = components.clone().map(|part| part.weight * part.mean).sum();
        let (mut second, mut third, mut fourth) = (0.0, 0.0, 0.0);
        for Component { weight, mean: own, sd } in components.clone() {
            let (gap, v) = (own - mean, sd * sd);
            second += weight * (v + gap * gap);
            third += weight * (skewness * v * sd + gap * (3.0 * v + gap * gap));
            fourth += weight * (kurtosis * v * v + gap * (4.0 * skewness * v * sd + gap * (6.0 * v + gap * gap)));
        }
        let sd = second.sqrt();
        let overall = Skewed::new((third / (second * sd)).clamp(-3.0, 3.0));
        if (fourth / (second * second) - 3.0 - overall.excess_kurtosis()).abs() > SAME_KURTOSIS {
            let components = components.map(|part| Component { sd: part.sd.max(1e-9 * sd), ..part }).collect();
            return Self { mean, sd, overall, shape, components };
        }
        Self { mean, sd, overall, shape: overall, components: vec![Component { weight: 1.0, mean, sd }] }
    }

    fn is_single(&self) -> bool {
        self.components.len() == 1
    }

    pub fn density(&self, x: f64) -> f64 {
        self.components.iter().map(|part| part.weight / part.sd * self.shape.density((x - part.mean) / part.sd)).sum()
    }

    /// The distribution function and the density.
    pub fn cdf(&self, x: f64) -> (f64, f64) {
        self.components.iter().fold((0.0, 0.0), |(cdf, density), part| {
            let (own, slope) = self.shape.cdf((x - part.mean) / part.sd);
            (cdf + part.weight * own, density + part.weight * slope / part.sd)
        })
    }

    /// `z` is the standard normal quantile of `p`.
    pub fn quantile(&self, p: f64, z: f64) -> f64 {
        let mut x = self.mean + self.sd * self.overall.from_normal(z);
        let (mut low, mut high) = (self.mean - self.sd / p.sqrt(), self.mean + self.sd / (1.0 - p).sqrt());
        for _ in 0..if self.is_single() { 0 } else { 60 } {
            let (cdf, density) = self.cdf(x);
            *(if cdf < p { &mut low } else { &mut high }) = x;
            let newton = x - (cdf - p) / density;
            if (cdf - p).abs() < 0.02 * p.min(1.0 - p) && (newton - x).abs() < 0.01 * self.sd {
                return newton;
            }
            x = if newton > low && newton < high { newton } else { 0.5 * (low + high) };
        }
        x
    }

    /// The point whose image under the inverse link has the highest density.
    pub fn mode(&self, link: Link) -> f64 {
        let tallest = self.components.iter().max_by(|a, b| (a.weight / a.sd).total_cmp(&(b.weight / b.sd)));
        let Some(&Component { mean, sd, .. }) = tallest else { return self.mean };
        let mut x = mean + sd * self.shape.mode();
        if (self.is_single() && link == Link::Identity) || sd == 0.0 {
            return x;
        }
        for _ in 0..12 {
            let h = 0.05 * sd;
            let [left, middle, right] = [x - h, x, x + h].map(|x| self.density(x).ln());
            let [_, slope, bend] = link.jacobian(x);
            let (slope, bend) = ((right - left) / (2.0 * h) - slope, (left - 2.0 * middle + right) / (h * h) - bend);
            let step = (slope / (-bend).max(0.1 / (sd * sd))).clamp(-sd, sd);
            if !step.is_finite() {
                break;
            }
            x += step;
            if step.abs() < 0.1 * sd {
                break;
            }
        }
        x
    }

    /// The mean and standard deviation of the inverse link.
    pub fn transformed_moments(&self, link: Link) -> (f64, f64) {
        if link == Link::Identity {
            return (self.mean, self.sd);
        }
        let (centre, mut first, mut second) = (link.inverse(self.mean), 0.0, 0.0);
        for &(z, weight) in gauss_hermite(points_for(self.sd)) {
            let u = self.shape.from_normal(z);
            for part in &self.components {
                let gap = link.inverse(part.mean + part.sd * u) - centre;
                first += weight * part.weight * gap;
                second += weight * part.weight * gap * gap;
            }
        }
        (centre + first, if second.is_finite() { (second - first * first).max(0.0).sqrt() } else { f64::INFINITY })
    }

    /// Writes [`POINTS`] values of the inverse link, then their densities. Points crowd where a mixture is peaked.
    pub fn tabulate(&self, link: Link, out: &mut [f64]) {
        const TAIL: f64 = 4.75;
        let (xs, ys) = out.split_at_mut(POINTS);
        let end = |z: f64| {
            self.components.iter().map(move |part| {
                part.mean + part.sd * self.shape.from_normal(z * (1.0 + part.weight.ln() / 12.0).max(0.1).sqrt())
            })
        };
        let (low, high) = (end(-TAIL).fold(f64::INFINITY, f64::min), end(TAIL).fold(f64::NEG_INFINITY, f64::max));
        let centre = self.mode(Link::Identity);
        let width = 0.6 / self.density(centre);
        let (first, last) = (((low - centre) / width).asinh(), ((high - centre) / width).asinh());
        let (ratio, mut growth) = (((last - first) / (POINTS - 1) as f64).exp(), first.exp());
        for (x, y) in xs.iter_mut().zip(ys) {
            let eta = if self.sd > 0.0 { centre + 0.5 * width * (growth - 1.0 / growth) } else { self.mean };
            (*x, *y) = (link.inverse(eta), self.density(eta) / link.jacobian(eta)[0]);
            growth *= ratio;
        }
    }
}

/// Enough Gauss-Hermite points for a smooth function of a predictor with this standard deviation.
pub(crate) fn points_for(sd: f64) -> usize {
    match sd {
        ..0.15 => 5,
        ..0.5 => 9,
        ..1.2 => 17,
        _ => 33,
    }
}

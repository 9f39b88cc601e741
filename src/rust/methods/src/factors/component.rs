//! The prior of one pattern or series: its parameters, and its correlations in the form that its solver needs.

use std::sync::Arc;

use lagom_model::{list, Reader, Result, Value};

use super::exact::Entries;
use super::kernel::{Inputs, Kernel};
use super::whitened::Basis;

/// A log parameter, or a coordinate of an inducing input.
#[derive(Clone, Copy)]
pub struct Parameter {
    pub value: f64,
    /// The size of a large change; zero holds it fixed.
    pub scale: f64,
    pub bounds: [f64; 2],
    /// Of a normal prior, which is flat if the precision is zero.
    pub mean: f64,
    pub precision: f64,
}

impl Parameter {
    pub const ZERO: Self = Self { value: 0.0, scale: 0.0, bounds: [f64::MIN, f64::MAX], mean: 0.0, precision: 0.0 };

    /// The same parameter, measured from its present value.
    pub fn centred(self) -> Self {
        Self { value: 0.0, bounds: self.bounds.map(|bound| bound - self.value), mean: self.mean - self.value, ..self }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Independent,
    Exact,
    Whitened,
}

pub enum Correlations {
    Identity,
    Entries(Entries),
    Basis(Basis),
}

#[derive(Clone)]
pub struct Component {
    pub kernel: Kernel,
    /// The kernel's, from the log amplitude on, and then the coordinates of any inducing inputs.
    pub parameters: Vec<Parameter>,
    /// How many of those are the kernel's.
    pub size: usize,
    pub correlations: Arc<Correlations>,
}

impl Component {
    /// It is ready for use after [`Component::prepare`].
    pub fn read(spec: &Reader, inputs: &Inputs) -> Result<Self> {
        let (kernel, theta) = (Kernel::read(spec, inputs)?, spec.required("theta")?);
        let [free, lower, upper] = [spec.required("free")?, spec.required("lower")?, spec.required("upper")?];
        let [mean, precision] = [spec.required("mean")?, spec.required("precision")?];
        let own = |(k, &value): (usize, &f64)| Parameter {
            value,
            scale: free[k],
            bounds: [lower[k], upper[k]],
            mean: mean[k],
            precision: precision[k],
        };
        let scale = spec.number("stride")?.unwrap_or(0.0);
        let inducing = spec.numbers("inducing")?.unwrap_or(&[]).iter();
        let inducing = inducing.map(|&value| Parameter { value, scale, ..Parameter::ZERO });
        let parameters = theta.iter().enumerate().map(own).chain(inducing).collect();
        Ok(Self { kernel, parameters, size: theta.len(), correlations: Arc::new(Correlations::Identity) })
    }

    pub fn values(&self) -> Vec<f64> {
        self.parameters.iter().map(|parameter| parameter.value).collect()
    }

    pub fn amplitude(&self) -> f64 {
        self.parameters[0].value.exp()
    }

    pub fn has_inducing(&self) -> bool {
        self.parameters.len() > self.size
    }

    /// Computes the correlations, after a change of any parameter but the amplitude.
    pub fn prepare(&mut self, inputs: &Inputs, form: Form) -> Result<()> {
        let values = self.values();
        self.kernel.set(&values);
        self.correlations = Arc::new(match (form, &*self.correlations) {
            (Form::Independent, _) => Correlations::Identity,
            (Form::Exact, Correlations::Entries(old)) => Correlations::Entries(old.renew(&self.kernel, inputs)?),
            (Form::Exact, _) => Correlations::Entries(Entries::new(&self.kernel, inputs)?),
            (Form::Whitened, _) => {
                let inducing = self.has_inducing().then(|| inputs.like(&values[self.size..]));
                Correlations::Basis(Basis::new(&self.kernel, inputs, inducing)?)
            }
        });
        Ok(())
    }

    pub fn log_prior(&self) -> f64 {
        self.parameters[..self.size].iter().map(|own| -0.5 * own.precision * (own.value - own.mean).powi(2)).sum()
    }

    pub fn describe(&self) -> Value {
        let mut theta = self.values();
        let inducing = theta.split_off(self.size);
        list!("theta" => theta, "inducing" => self.has_inducing().then_some(inducing))
    }
}

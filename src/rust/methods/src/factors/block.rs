//! The components that one factor of the approximation holds together, and the steps of their kernel parameters.

use lagom_inference::chains::Sweep;
use lagom_model::{list, Reader, Result, Value};

use super::component::{Component, Correlations, Form};
use super::exact::Exact;
use super::kernel::Inputs;
use super::regression::{Independent, Moments, Pseudo, Regression};
use super::whitened::Whitened;
use crate::metropolis::Step;

/// What an update does.
pub enum Mode<'a, 'b> {
    /// Raises the bound with the kernels as they are.
    Hold,
    Learn,
    /// Draws from the full conditional.
    Draw(&'a mut Sweep<'b>),
}

/// A parameter's step, as a share of its scale. It grows while the gradient keeps its sign (Rprop).
#[derive(Clone, Copy)]
struct Stride {
    size: f64,
    slope: f64,
    walk: Step,
}

#[derive(Clone)]
pub struct Block {
    /// The components' numbers in the model.
    pub members: Vec<usize>,
    pub components: Vec<Component>,
    /// Of the last update, from the prior.
    pub divergence: f64,
    form: Form,
    strides: Vec<Vec<Stride>>,
    /// Of the last update, for processes of variance one.
    pseudo: Pseudo,
}

fn amplitudes(components: &[Component]) -> Vec<f64> {
    components.iter().map(Component::amplitude).collect()
}

fn regress<'a>(components: &'a [Component], inputs: &'a Inputs, pseudo: &Pseudo) -> Result<Box<dyn Regression + 'a>> {
    let (pseudo, mut parts) = (pseudo.clone().scaled(&amplitudes(components)), Vec::new());
    for own in components {
        match &*own.correlations {
            Correlations::Identity => return Ok(Box::new(Independent::new(pseudo)?)),
            Correlations::Entries(entries) => return Ok(Box::new(Exact::new(&own.kernel, inputs, entries, &pseudo)?)),
            Correlations::Basis(basis) => parts.push((own, basis)),
        }
    }
    Ok(Box::new(Whitened::new(parts, inputs, pseudo)?))
}

fn log_prior(components: &[Component]) -> f64 {
    components.iter().map(Component::log_prior).sum()
}

impl Block {
    pub fn read(spec: &Reader, inputs: &Inputs, factors: usize) -> Result<Self> {
        let members = spec.positions("members", factors)?.into_iter().map(|d| d as usize).collect();
        let components: Vec<Component> =
            spec.lists("components")?.iter().map(|own| Component::read(own, inputs)).collect::<Result<_>>()?;
        let stride = Stride { size: 0.2, slope: 0.0, walk: Step::new(0.3, 0.44) };
        let strides = components.iter().map(|own| vec![stride; own.parameters.len()]).collect();
        let form = match &components[..] {
            all if all.iter().all(|own| own.kernel.is_white()) => Form::Independent,
            [only] if !only.has_inducing() => Form::Exact,
            _ => Form::Whitened,
        };
        let mut block = Self { members, components, divergence: 0.0, form, strides, pseudo: Pseudo::default() };
        block.components.iter_mut().try_for_each(|own| own.prepare(inputs, form))?;
        Ok(block)
    }

    pub fn prepare_draws(&mut self, inputs: &Inputs) -> Result<()> {
        if self.form == Form::Exact {
            self.form = Form::Whitened;
        }
        self.components.iter_mut().try_for_each(|own| own.prepare(inputs, self.form))
    }

    pub fn amplitudes(&self) -> Vec<f64> {
        amplitudes(&self.components)
    }

    pub fn log_prior(&self) -> f64 {
        log_prior(&self.components)
    }

    pub fn regression<'a>(&'a self, inputs: &'a Inputs, pseudo: &Pseudo) -> Result<Box<dyn Regression + 'a>> {
        regress(&self.components, inputs, pseudo)
    }

    /// The regression's value, its moments at variance one, and the gradient of the value and the log prior.
    pub fn differentiate(&self, inputs: &Inputs, pseudo: &Pseudo) -> Result<(f64, Moments, Vec<Vec<f64>>)> {
        let mut regression = self.regression(inputs, pseudo)?;
        let mut slopes: Vec<Vec<f64>> = self.components.iter().map(|own| vec![0.0; own.parameters.len()]).collect();
        let moments = regression.moments(Some(&mut slopes));
        let expected = pseudo.clone().scaled(&self.amplitudes()).expected(&moments);
        for ((slopes, own), [linear, square]) in slopes.iter_mut().zip(&self.components).zip(expected) {
            slopes[0] = linear - square;
            slopes.iter_mut().zip(&own.parameters).for_each(|(slope, p)| *slope -= p.precision * (p.value - p.mean));
        }
        Ok((regression.value(), moments, slopes))
    }

    /// Returns the new posterior, or a draw from it.
    pub fn update(&mut self, inputs: &Inputs, pseudo: Pseudo, mode: &mut Mode) -> Result<Moments> {
        let free = self.components.iter().flat_map(|own| &own.parameters).any(|own| own.scale > 0.0);
        let (value, moments) = match mode {
            Mode::Draw(sweep) => return self.draw(inputs, &pseudo, sweep),
            Mode::Learn if free => self.learn(inputs, &pseudo)?,
            _ => {
                let mut regression = self.regression(inputs, &pseudo)?;
                (regression.value(), regression.moments(None))
            }
        };
        self.pseudo = pseudo.scaled(&self.amplitudes());
        // The value is the expected log likelihood less the divergence.
        self.divergence = self.pseudo.expected(&moments).iter().map(|[z, u]| z - 0.5 * u).sum::<f64>() - value;
        Ok(moments.scaled(&self.amplitudes()))
    }

    /// One step uphill, which is kept only if it raises the bound.
    fn learn(&mut self, inputs: &Inputs, pseudo: &Pseudo) -> Result<(f64, Moments)> {
        let (value, moments, slopes) = self.differentiate(inputs, pseudo)?;
        let mut trial = self.components.clone();
        for ((own, strides), slopes) in trial.iter_mut().zip(&mut self.strides).zip(slopes) {
            for ((parameter, stride), slope) in own.parameters.iter_mut().zip(strides).zip(slopes) {
                let change = if slope * stride.slope < 0.0 { 0.5 } else { 1.3 };
                (stride.size, stride.slope) = ((stride.size * change).clamp(1e-5, 0.5), slope);
                if parameter.scale > 0.0 && slope.abs() > 1e-9 / parameter.scale {
                    let moved = parameter.value + parameter.scale * stride.size.copysign(slope);
                    parameter.value = moved.max(parameter.bounds[0]).min(parameter.bounds[1]);
                }
            }
        }
        let least = value + self.log_prior() - log_prior(&trial);
        let ready = trial.iter_mut().all(|own| own.prepare(inputs, self.form).is_ok());
        let better = (ready.then(|| regress(&trial, inputs, pseudo).ok()).flatten())
            .filter(|regression| regression.value() > least)
            .map(|mut regression| (regression.value(), regression.moments(None)));
        match better {
            Some(_) => self.components = trial,
            None => self.strides.iter_mut().flatten().for_each(|stride| stride.size *= 0.35),
        }
        Ok(better.unwrap_or((value, moments)))
    }

    /// Moves each parameter with the processes integrated out, and then draws those.
    fn draw(&mut self, inputs: &Inputs, pseudo: &Pseudo, sweep: &mut Sweep) -> Result<Moments> {
        let target = |all: &[Component]| regress(all, inputs, pseudo).map(|own| own.value() + log_prior(all));
        let mut current = target(&self.components)?;
        for (d, strides) in self.strides.iter_mut().enumerate() {
            for (k, stride) in strides.iter_mut().enumerate() {
                if self.components[d].parameters[k].scale == 0.0 {
                    continue;
                }
                let mut trial = self.components.clone();
                let own = &mut trial[d].parameters[k];
                own.value += stride.walk.propose(sweep.rng);
                let inside = own.bounds[0] <= own.value && own.value <= own.bounds[1];
                let ready = inside && (k == 0 || trial[d].prepare(inputs, self.form).is_ok());
                let proposed = if ready { target(&trial).unwrap_or(f64::NAN) } else { f64::NAN };
                if stride.walk.decide(sweep, "kernel", proposed - current) {
                    (self.components, current) = (trial, proposed);
                }
            }
        }
        Ok(Moments::certain(self.regression(inputs, pseudo)?.draw(sweep.rng)?).scaled(&self.amplitudes()))
    }

    /// The parameters and pseudo-data, from which the posterior follows anywhere.
    pub fn describe(&self) -> Value {
        let Pseudo { z, u } =
            self.pseudo.clone().scaled(&self.amplitudes().iter().map(|a| 1.0 / a).collect::<Vec<_>>());
        list!("z" => z, "u" => u, "components" => self.components.iter().map(Component::describe).collect::<Vec<_>>())
    }
}

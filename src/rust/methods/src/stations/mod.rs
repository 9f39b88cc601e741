//! Gaussian models for a table of stations by times, with every latent field integrated out exactly.
//!
//! [`filter`] and [`smoother`] serve the fields that are independent or autoregressive in time; [`basis`] and
//! [`subsets`] serve the temporal-basis model. Priors, and the integration over the hyperparameters, are left to R.

mod basis;
mod filter;
mod smoother;
mod subsets;

use lagom_inference::Monitor;
use lagom_linalg::Matrix;
use lagom_model::{fail, list, Kind, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "likelihood" => filter::likelihoods(spec, monitor),
        "moments" => smoother::moments(spec, monitor),
        "draws" => smoother::draws(spec, monitor),
        "basis" => basis::likelihoods(spec, monitor),
        "coefficients" => basis::coefficient_draws(spec, monitor),
        "subsets" => subsets::predict(spec, monitor),
        _ => fail!(Internal, "There is no task \"stations/{task}\"."),
    }
}

/// All that a likelihood needs of the observations' covariance `V`: `ln |V|`, and `[X y]' V^-1 [X y]`.
struct Evidence {
    log_determinant: f64,
    products: Matrix,
}

/// One column for each point. A point whose covariance cannot be factored gets NaN, so that a search can step back.
fn gather(points: Vec<Result<Evidence>>, width: usize) -> Result<Value> {
    let (mut determinants, mut products) = (Vec::new(), Vec::new());
    for point in points {
        let point = match point {
            Err(error) if error.kind == Kind::Numerical => {
                Evidence { log_determinant: f64::NAN, products: Matrix::zeros(width, width) }
            }
            other => other?,
        };
        determinants.push(point.log_determinant);
        products.extend(point.products.into_values());
    }
    Ok(list!("log.determinant" => determinants, "products" => Value::Matrix(width * width, products)))
}

fn positions(spec: &Reader, name: &str, size: usize) -> Result<Vec<usize>> {
    Ok(spec.positions(name, size)?.into_iter().map(|k| k as usize).collect())
}

fn columns_at(matrix: &Matrix, chosen: impl IntoIterator<Item = usize>) -> Matrix {
    let (mut values, mut count) = (Vec::new(), 0);
    for j in chosen {
        values.extend_from_slice(matrix.column(j));
        count += 1;
    }
    Matrix::new(matrix.rows(), count, values)
}

fn scaled(mut matrix: Matrix, scale: f64) -> Matrix {
    matrix.values_mut().iter_mut().for_each(|value| *value *= scale);
    matrix
}

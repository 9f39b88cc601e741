//! The correlation functions, for R.

use lagom_inference::Monitor;
use lagom_model::correlation::{Correlation, SmoothnessTable, Table};
use lagom_model::{fail, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, _: &Monitor) -> Result<Value> {
    let (correlation, u) = (Correlation::read(spec)?, spec.required("u")?);
    if u.iter().any(|&u| u < 0.0) {
        fail!(Argument, "a distance or a range is negative.");
    }
    let each = |f: &dyn Fn(f64) -> f64| u.iter().map(|&u| if u.is_nan() { u } else { f(u) }).collect::<Vec<_>>().into();
    if task == "smoothness" {
        let table = SmoothnessTable::new(correlation, u.len());
        return Ok(each(&|u| table.slope(u)));
    }
    let table = Table::new(correlation, u.len());
    match task {
        "value" => Ok(each(&|u| table.value(u))),
        "slope" => Ok(each(&|u| table.at(u).1)),
        _ => fail!(Internal, "There is no task \"correlation/{task}\"."),
    }
}

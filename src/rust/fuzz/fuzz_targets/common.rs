//! What the targets share: a model around one term, built as the engine builds it.

use lagom_model::{list, Kind, Model, Reader, Value};

/// Builds a Poisson model with one row and this term. It may be refused, but must not panic or blame the engine.
pub fn build(model: &str, size: usize, locations: Option<Vec<f64>>, options: Value) -> Option<Model> {
    let term = list!(
        "name" => "x", "model" => model, "size" => size, "index" => 1.0, "locations" => locations, "options" => options
    );
    let spec = list!(
        "offset" => 0.0, "families" => vec![list!("name" => "poisson", "y" => 1.0)], "terms" => vec![term]
    );
    let built = Reader::new(&spec, "spec").and_then(|spec| Model::new(&spec));
    built.inspect_err(|error| assert!(error.kind != Kind::Internal && !error.message.is_empty(), "{error:?}")).ok()
}

//! Any text as an `expression:` or `table:` prior is refused, or gives a density that can be evaluated anywhere.

#![no_main]

mod common;

use lagom_model::list;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for kind in ["expression", "table"] {
        let options = list!("prior" => format!("{kind}:{text}").as_str());
        let Some(model) = common::build("iid", 1, None, options) else { continue };
        for theta in [-800.0, -1.0, 0.0, 0.5, 800.0, f64::INFINITY, f64::NAN] {
            std::hint::black_box(model.hypers[0].log_density(theta));
        }
    }
});

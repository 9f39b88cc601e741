//! Expression priors against known values, direct arithmetic and arbitrary text.

use std::f64::consts::PI;

use super::{Expression, MAX_DEPTH, MAX_LENGTH};

fn assert_value(text: &str, theta: f64, expected: f64) {
    let value = Expression::parse(text).unwrap().eval(theta);
    assert!((value - expected).abs() <= 1e-13 * (1.0 + expected.abs()), "{text}: {value}, not {expected}");
}

/// A linear congruential generator.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }
}

#[test]
fn common_priors() {
    assert_value(" logdens = -log_precision / 2; return(logdens)", 3.0, -1.5);
    assert_value("return (0);", 3.0, 0.0);
    assert_value("x = x + 1; x = 2 * x; return(x)", 3.0, 8.0);
    let half_cauchy = "
        sigma = exp(-theta/2); gamma = 25;
        log_dens = log(2) - log(pi) - log(gamma);
        log_dens = log_dens - log(1 + (sigma /
            gamma)^2);
        return(log_dens - log(2) - theta / 2);
    ";
    assert_value(half_cauchy, 1.0, -(25.0 * PI * (1.0 + (-1.0f64).exp() / 625.0)).ln() - 0.5);
}

#[test]
fn operators_and_functions() {
    let euler = 0.577_215_664_901_532_9;
    for (text, expected) in [
        ("-x^2", -9.0),
        ("2^x^2", 512.0),
        ("2^-x * 8", 1.0),
        ("10 - x - 2 * -x / 6 / .5e+1", 7.2),
        ("1 || 0 && 0", 1.0),
        ("x + 1 >= 4 && x != 2", 1.0),
        ("x < 0 ? log(-x) : x == 3 ? 5 : 6", 5.0),
        ("pow(2; x) + pow(x, 2)", 17.0),
        ("min(4, x, 5) + max(x) + sum(1, 2) + avg(1, 2, 6)", 12.0),
        ("gamma(x + 2) + lgamma(x)", 24.0 + 2f64.ln()),
        ("digamma(1)", -euler),
        ("digamma(-0.5)", 2.0 - euler - 4f64.ln()),
        ("trigamma(1)", PI * PI / 6.0),
        ("trigamma(-0.5)", PI * PI / 2.0 + 4.0),
    ] {
        assert_value(&format!("return({text})"), 3.0, expected);
    }
}

#[test]
fn errors_give_position_and_cause() {
    for (text, expected) in [
        ("a = tau;\nreturn(a + rate)", "line 2, column 12: `tau` and `rate`"),
        ("", "final `return(...)`"),
        ("a = 1", "final `return(...)`"),
        ("a <- 1; return(a)", "column 3: expected `a = value;`"),
        ("a = 1\nreturn(a)", "line 2, column 1: expected an operator, or `;`"),
        ("return(x) + 1", "nothing after"),
        ("return(dnorm(x))", "unknown function `dnorm`"),
        ("return(log(x, 2))", "one argument, not 2"),
        ("return(x ** 2)", "write `^`"),
        ("return(1.2.3)", "`1.2.3` is no number"),
        ("return(θ % 2)", "column 10: unexpected character '%'"),
        ("pi = 3; return(pi)", "is a constant"),
    ] {
        let message = Expression::parse(text).unwrap_err();
        assert!(message.contains(expected), "{text}: {message}");
    }
}

#[test]
fn limits_stop_deep_and_long_texts() {
    let nest = |depth| format!("return({}x{})", "(".repeat(depth), ")".repeat(depth));
    assert_value(&nest(MAX_DEPTH), 2.0, 2.0);
    assert!(Expression::parse(&nest(MAX_DEPTH + 1)).unwrap_err().contains("nesting"));
    for opening in ["-", "x^", "x?", "x?1:", "exp(", "1||1&&1<1+1*("] {
        assert!(Expression::parse(&format!("return({}", opening.repeat(1000))).unwrap_err().contains("nesting"));
    }
    assert_value(&format!("return(0{})", "+x".repeat(9000)), 1.0, 9000.0);
    assert!(Expression::parse(&" ".repeat(MAX_LENGTH + 1)).unwrap_err().contains("limit"));
}

/// A random formula with only the brackets it needs, its value and the precedence of its outermost operator.
fn formula(random: &mut Random, depth: usize, x: f64) -> (String, f64, u8) {
    if depth == 0 {
        let digit = random.below(10);
        return if digit < 4 { ("x".into(), x, 9) } else { (digit.to_string(), digit as f64, 9) };
    }
    let choice = random.below(6);
    let mut operand = |least: u8| {
        let depth = random.below(depth);
        let (text, value, precedence) = formula(random, depth, x);
        (if precedence < least { format!("({text})") } else { text }, value)
    };
    let (left, right, precedence) = [(1, 2, 1), (1, 2, 1), (2, 3, 2), (2, 3, 2), (9, 3, 4), (3, 3, 3)][choice];
    let ((a, u), (b, v)) = (operand(left), operand(right));
    let (text, value) = match choice {
        0 => (format!("{a} + {b}"), u + v),
        1 => (format!("{a} - {b}"), u - v),
        2 => (format!("{a} * {b}"), u * v),
        3 => (format!("{a} / {b}"), u / v),
        4 => (format!("{a} ^ {b}"), u.powf(v)),
        _ => (format!("-{a}"), -u),
    };
    (text, value, precedence)
}

#[test]
fn random_formulas_match_direct_arithmetic() {
    let mut random = Random(1);
    for _ in 0..5000 {
        let (text, expected, _) = formula(&mut random, 8, 0.75);
        let value = Expression::parse(&format!("y = {text}; return(y)")).unwrap().eval(0.75);
        assert!(value == expected || (value.is_nan() && expected.is_nan()), "{text}: {value}, not {expected}");
    }
}

#[test]
fn arbitrary_text_never_panics() {
    let pieces: Vec<&str> =
        "x y 1 1e . ( ) ) - ^ ? : ; , = < & é € \n digamma( trigamma( min( return(".split(' ').collect();
    let mut random = Random(2);
    for _ in 0..50_000 {
        let body: String = (0..random.below(8)).map(|_| pieces[random.below(pieces.len())]).collect();
        for expression in [Expression::parse(&body), Expression::parse(&format!("return({body})"))].iter().flatten() {
            for theta in [0.0, -1e300, f64::NEG_INFINITY, f64::INFINITY, f64::NAN] {
                expression.eval(theta);
            }
        }
    }
}

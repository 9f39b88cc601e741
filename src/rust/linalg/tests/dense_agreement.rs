//! Seeded random systems, compared with dense algebra.

use lagom_linalg::dense::symmetric_eigen;
use lagom_linalg::{Constraints, Error, Factor, Hints, Pattern, System};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

type Dense = Vec<Vec<f64>>;

/// Gauss-Jordan elimination with row pivoting: the inverse and the log absolute determinant.
fn invert(mut a: Dense) -> (Dense, f64) {
    let n = a.len();
    a.iter_mut().enumerate().for_each(|(i, row)| row.extend((0..n).map(|j| f64::from(i == j))));
    let mut log_determinant = 0.0;
    for j in 0..n {
        let best = (j..n).max_by(|&p, &q| a[p][j].abs().total_cmp(&a[q][j].abs())).unwrap();
        a.swap(j, best);
        log_determinant += a[j][j].abs().ln();
        let pivot: Vec<f64> = a[j].iter().map(|value| value / a[j][j]).collect();
        for row in &mut a {
            let scale = row[j];
            row.iter_mut().zip(&pivot).for_each(|(value, p)| *value -= scale * p);
        }
        a[j] = pivot;
    }
    (a.into_iter().map(|row| row[n..].to_vec()).collect(), log_determinant)
}

struct Problem {
    pattern: Pattern,
    values: Vec<f64>,
    constraints: Constraints,
}

impl Problem {
    /// A connected graph's Laplacian plus `ridge`, with `sums` random constraints after the sum to zero.
    fn random(rng: &mut ChaCha8Rng, size: u32, edges: u32, ridge: f64, sums: usize) -> Self {
        let mut pattern = Pattern::diagonal(size as usize);
        let mut values = vec![ridge; size as usize];
        for k in 1..size + edges {
            let i = if k < size { k } else { rng.random_range(1..size) };
            let (j, weight) = (rng.random_range(0..i), rng.random_range(0.5..2.0));
            pattern.entries.extend([(i, i), (j, j), (i, j)]);
            values.extend([weight, weight, -weight]);
        }
        let mut constraints = Constraints::none(size as usize);
        constraints.push((0..size).map(|j| (j, 1.0)), 0.0);
        for k in 0..sums as u32 {
            let row: Vec<_> =
                (k..size.min(k + rng.random_range(1..9))).map(|j| (j, rng.random_range(0.5..2.0))).collect();
            constraints.push(row, rng.random());
        }
        Self { pattern, values, constraints }
    }

    fn system(&self) -> Result<System, Error> {
        let hints = Hints { blockings: self.constraints.disjoint_families(), ..Hints::default() };
        System::analyse(&self.pattern, &self.values, &self.constraints, &hints)
    }

    fn dense(&self) -> (Dense, f64) {
        let (n, rows) = (self.pattern.size, &self.constraints.rows);
        let mut a = vec![vec![0.0; n + rows.height()]; n + rows.height()];
        let border = rows.triplets().map(|(k, j, value)| ((n as u32 + k, j), value));
        for ((i, j), value) in self.pattern.entries.iter().copied().zip(self.values.iter().copied()).chain(border) {
            a[i as usize][j as usize] += value;
            if i != j {
                a[j as usize][i as usize] += value;
            }
        }
        let gram = (0..rows.height()).map(|k| (0..rows.height()).map(|l| rows.dot(l, &a[n + k])).collect()).collect();
        let (inverse, log_determinant) = invert(a);
        (inverse, log_determinant - invert(gram).1)
    }
}

fn assert_close(got: f64, want: f64) {
    assert!((got - want).abs() < 1e-8 * (1.0 + want.abs()), "{got} is not {want}");
}

#[test]
fn determinant_inverse_solve_and_draws_match_dense_algebra() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    let mut pins = 0;
    let small = (0..60).map(|k| (3 + 2 * k, k * (k % 7), k as usize / 3));
    for (case, (size, edges, sums)) in small.chain([(700, 9000, 30)]).enumerate() {
        let problem = Problem::random(rng, size, edges, if case % 2 == 0 { 0.0 } else { 0.3 }, sums);
        let system = problem.system().unwrap();
        pins += system.pinned().count();
        let (covariance, log_determinant) = problem.dense();
        let mut factor = Factor::new(&system);
        factor.update(&problem.values).unwrap();
        assert_close(factor.log_determinant(), log_determinant);

        let mut selected = vec![0.0; problem.values.len()];
        factor.selected_inverse(&mut selected);
        for (&(i, j), &value) in problem.pattern.entries.iter().zip(&selected) {
            assert_close(value, covariance[i as usize][j as usize]);
        }

        let n = size as usize;
        let mut columns = vec![0.0; 2 * n];
        (columns[0], columns[2 * n - 1]) = (1.0, 1.0);
        factor.solve(&mut columns);
        columns.iter().zip(covariance[0][..n].iter().chain(&covariance[n - 1])).for_each(|(&a, &b)| assert_close(a, b));

        // A draw is linear in its noise, so unit vectors give its covariance exactly.
        let (mut with_first, mut draw) = (vec![0.0; n], vec![0.0; n]);
        let mut adjoint = vec![0.0; system.noise_size()];
        factor.draw_adjoint(&columns[..n], &mut adjoint);
        for (k, &pulled) in adjoint.iter().enumerate() {
            factor.draw(&mut (0..system.noise_size()).map(|j| f64::from(j == k)).collect::<Vec<_>>(), &mut draw);
            assert_close(pulled, draw.iter().zip(&columns).map(|(x, w)| x * w).sum());
            with_first.iter_mut().zip(&draw).for_each(|(sum, x)| *sum += x * draw[0]);
            (0..=sums).for_each(|row| assert_close(problem.constraints.rows.dot(row, &draw), 0.0));
        }
        with_first.iter().zip(&covariance[0]).for_each(|(&a, &b)| assert_close(a, b));
        for (row, &target) in problem.constraints.target.iter().enumerate() {
            assert_close(problem.constraints.rows.dot(row, system.feasible()), target);
        }
    }
    assert!(pins > 0, "no case was singular ahead of its multipliers");
}

#[test]
fn a_large_factor_solves_its_system_identically_on_any_number_of_threads() {
    let problem = Problem::random(&mut ChaCha8Rng::seed_from_u64(2), 6000, 9000, 0.1, 5);
    let system = System::unconstrained(&problem.pattern).unwrap();
    assert!(system.cost().storage > 1_000_000);
    let run = |threads| {
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
            let mut factor = Factor::new(&system);
            factor.update(&problem.values).unwrap();
            let (mut x, mut selected) = (vec![0.0; 6000], vec![0.0; problem.values.len()]);
            x[17] = 1.0;
            factor.solve(&mut x);
            factor.selected_inverse(&mut selected);
            (x, selected)
        })
    };
    let (x, selected) = run(1);
    assert!((x.clone(), selected.clone()) == run(2));
    let mut product = vec![0.0; 6000];
    problem.pattern.multiply_add(&problem.values, &x, &mut product);
    product.iter().enumerate().for_each(|(i, &value)| assert_close(value, f64::from(i == 17)));
    assert_close(selected[17], x[17]);
    assert_close(problem.pattern.trace_product(&problem.values, &selected), 6000.0);
}

#[test]
fn redundant_rows_are_dropped_and_contradictions_and_flat_directions_refused() {
    let mut problem = Problem::random(&mut ChaCha8Rng::seed_from_u64(3), 20, 10, 0.0, 2);
    let (_, log_determinant) = problem.dense();
    problem.constraints.push((0..20).map(|j| (j, 3.0)), 0.0);
    let system = problem.system().unwrap();
    let mut factor = Factor::new(&system);
    factor.update(&problem.values).unwrap();
    assert_eq!(system.freedom(), 17);
    assert_close(factor.log_determinant(), log_determinant);
    problem.constraints.target[3] = 1.0;
    assert!(matches!(problem.system(), Err(Error::Inconsistent(_))));
    problem.constraints = Constraints::none(20);
    assert!(matches!(problem.system(), Err(Error::Singular(_))));
}

#[test]
fn eigenvectors_rebuild_their_matrix() {
    let matrix: Dense = (0..6).map(|i| (0..6).map(|j| f64::from(i * j + i + j).sin()).collect()).collect();
    let (values, vectors) = symmetric_eigen(&matrix);
    for (i, j) in (0..6).flat_map(|i| (0..6).map(move |j| (i, j))) {
        assert_close(values.iter().zip(&vectors).map(|(value, v)| value * v[i] * v[j]).sum(), matrix[i][j]);
    }
}

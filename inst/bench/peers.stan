// The Type IV model of peers.R. Each effect is a standard normal vector times a root of its structure's generalised
// inverse, so the constraints hold exactly and the sampler sees no ridge.
data {
  int<lower=2> S;
  int<lower=2> T;
  int<lower=0> y[S * T];
  vector[S * T] log_expected;
  matrix[S, S - 1] space_root;
  matrix[T, T - 1] time_root;
  real<lower=0> rate;
}
parameters {
  // The area means are well measured, so they are sampled centred, and the rest in standard units.
  real alpha;
  vector[S - 1] space;
  vector[T - 1] time;
  matrix[S - 1, T - 1] cell;
  vector<lower=0>[3] sigma;
}
transformed parameters {
  vector[S * T] eta = alpha + to_vector(
    rep_matrix(space_root * space, T) + rep_matrix((time_root * (sigma[2] * time))', S)
    + sigma[3] * (space_root * cell * time_root')
  );
}
model {
  sigma ~ exponential(rate);
  space ~ normal(0, sigma[1]);
  time ~ std_normal();
  to_vector(cell) ~ std_normal();
  y ~ poisson_log(log_expected + eta);
}

// The Type IV model of peers.R for TMB. Differences of neighbouring free values sum to zero and keep the Hessian
// sparse; `design` and the structures come in that basis.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(log_expected);
  DATA_SPARSE_MATRIX(design);
  DATA_SPARSE_MATRIX(structure);
  DATA_IVECTOR(term);
  DATA_SCALAR(rate);
  PARAMETER(alpha);
  PARAMETER_VECTOR(x);
  PARAMETER_VECTOR(log_sigma);

  vector<Type> sigma = exp(log_sigma), pulled = structure * x, effects = design * x;
  Type loss = (rate * sigma - log_sigma).sum();
  for (int k = 0; k < x.size(); k++) {
    loss += log_sigma(term(k)) + x(k) * pulled(k) / (2 * sigma(term(k)) * sigma(term(k)));
  }
  vector<Type> log_mean = log_expected + alpha + effects;
  return loss + (exp(log_mean) - y * log_mean).sum();
}

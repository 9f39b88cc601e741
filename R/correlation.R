# The isotropic correlation functions, which the engine defines.

covariance_names <- c("exponential", "matern", "gaussian", "spherical", "stable")

# The correlation at `u = distance / range`, in the shape of `u`: exp(-u), the Matern u^nu K_nu(u) / (2^(nu - 1)
# Gamma(nu)), exp(-u^2), the spherical that ends at u = 1, or exp(-u^smoothness). `what = "slope"` gives its derivative
# in `u`, and "smoothness" its derivative in that.
correlation_at <- function(u, covariance = "exponential", smoothness = NULL, what = "value") {
  spec <- list(u = as.double(u), covariance = covariance, smoothness = smoothness)
  u[] <- engine(paste0("correlation/", what), spec, threads = 1L)
  u
}

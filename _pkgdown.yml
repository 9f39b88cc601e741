destination: out/site

template:
  bootstrap: 5

reference:
  - title: Fit a model
    contents:
      - lagom
      - lagom_result
      - mcmc
      - update.lagom
  - title: The parts of a model
    desc: Families, terms and priors, each with its formula, scale and default.
    contents:
      - families
      - survival_families
      - censored_gaussian
      - f
      - st
      - areal_terms
      - matern
      - gaussian_processes
      - copy
      - measurement_error
      - priors
      - likelihoods
      - projection
  - title: Maps and expected counts
    contents:
      - lagom_graph
      - plot.lagom_graph
      - lagom_expected
  - title: Summarise, predict and plot
    contents:
      - summary.lagom
      - plot.lagom
      - predict.lagom
      - lagom_exceedance
      - lagom_aggregate
      - lagom_variance
      - lagom_dependence
      - lagom_methods
      - tidy.lagom
      - as_draws.lagom
      - lagom_fit
  - title: Check and compare
    contents:
      - lagom_check
      - residuals.lagom
      - lagom_compare
      - lagom_battery
      - lagom_cv
      - lagom_scores
      - lagom_sensitivity
      - lagom_simulation
  - title: Clusters, point patterns and risk surfaces
    contents:
      - matches("lagom_clusters")
      - cluster_models
      - matches("lagom_points")
      - point_models
      - lagom_surface
  - title: Monitoring stations
    contents:
      - matches("lagom_stations")
      - station_basis
      - time_varying
      - matches("lagom_(gradients|staircase|changepoints)")
  - title: Explore and test a covariance
    contents:
      - matches("lagom_variogram")
      - kriging
      - lagom_test
      - lagom_resample
      - matches("lagom_(lattice|calibration)")
  - title: Factors and non-stationary fields
    contents:
      - matches("factor")
      - matches("lagom_expansion")
  - title: Survival and joint models
    contents:
      - matches("lagom_(survival|joint)")
  - title: Other responses and methods
    contents:
      - matches("lagom_(dirichlet|mcem|pql|partition)")
  - title: R-INLA's helpers
    desc: Under their own names, so that existing scripts run.
    contents:
      - matches("(^|[.])inla([.]|$)")
      - control_defaults
  - title: Errors, limits and machines
    contents:
      - lagom_conditions
      - lagom_limits
      - lagom_parallel

articles:
  - title: Manual
    navbar: ~
    contents: [coming-from, stations, clusters, point-patterns, survival, covariance, performance]

destination: out/site

template:
  bootstrap: 5

reference:
  - title: Fit a model
    contents:
      - matches("^(lagom|lagom_result|mcmc|update.lagom)$")
  - title: The parts of a model
    desc: Families, terms and priors, each with its formula, scale and default.
    contents:
      - matches("^(f|st|priors|likelihoods|copy|measurement_error|projection)$|families$")
  - title: Maps and expected counts
    contents:
      - matches("^(lagom_graph|plot.lagom_graph|lagom_expected)$")
  - title: Summarise, predict and plot
    contents:
      - matches("^(summary|plot|predict|tidy|as_draws).lagom$")
      - matches("^lagom_(methods|aggregate|exceedance|variance)$")
  - title: Check and compare
    contents:
      - matches("^lagom_(check|compare|cv|sensitivity|battery|simulation)$|^residuals.lagom$")
  - title: Models with a function of their own
    contents:
      - matches("lagom_(joint|dirichlet|pql|partition)")
  - title: R-INLA's helpers
    desc: Under their own names, so that existing scripts run.
    contents:
      - matches("^inla[.]|[.]inla$")
  # Every page that no group above takes.
  - title: More
    contents:
      - matches(".")
      - -matches("^(lagom|lagom_result|mcmc|update.lagom)$")
      - -matches("^(f|st|priors|likelihoods|copy|measurement_error|projection)$|families$")
      - -matches("^(lagom_graph|plot.lagom_graph|lagom_expected)$")
      - -matches("^(summary|plot|predict|tidy|as_draws).lagom$")
      - -matches("^lagom_(methods|aggregate|exceedance|variance)$")
      - -matches("^lagom_(check|compare|cv|sensitivity|battery|simulation)$|^residuals.lagom$")
      - -matches("lagom_(joint|dirichlet|pql|partition)")
      - -matches("^inla[.]|[.]inla$")

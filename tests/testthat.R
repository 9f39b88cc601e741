library(testthat)
library(lagom)

test_check("lagom")

# Records the interface of the installed package, which tests/testthat/test-interface.R then holds fixed.

library(lagom)
source("tests/testthat/helper-interface.R")
writeLines(describe_interface(), "tests/testthat/fixtures/interface.txt")

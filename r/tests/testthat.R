library(testthat)
library(remstream)

test_check("remstream")

set.seed(1)
cells <- expand.grid(age = 1:3, sex = c("f", "m"), area = c("10", "2"), year = 2001:2002, stringsAsFactors = FALSE)
cells$pop <- sample(500:2000, nrow(cells))
cells$deaths <- rpois(nrow(cells), cells$pop * cells$age / 100)
fit <- glm(deaths ~ factor(age) * sex + offset(log(pop)), poisson, cells)

test_that("expected counts are the fitted values of a Poisson model of the strata", {
  expect_equal(lagom_expected(deaths ~ age + sex, cells, pop), unname(fitted(fit)))
  expect_equal(lagom_expected(deaths ~ 1, cells, "pop"), cells$pop * sum(cells$deaths) / sum(cells$pop))
  result <- lagom_expected(deaths ~ age + sex, cells, pop, by = ~ area + year)
  expect_named(result, c("area", "year", "deaths", "population", "expected"))
  expect_identical(result$area, c("2", "2", "10", "10"))
  expect_equal(result$expected, c(tapply(fitted(fit), cells[c("year", "area")], sum)[, c("2", "10")]))
  expect_equal(lagom_expected(deaths ~ age + sex, cells[24:1, ], pop, by = ~ area + year), result)
})

test_that("rows without a count get an expected count", {
  cells$deaths[cells$year == 2002] <- NA
  expect_equal(
    lagom_expected(deaths ~ age + sex, cells, pop), unname(predict(update(fit, data = cells), cells, type = "response"))
  )
  expect_identical(is.na(lagom_expected(deaths ~ age, cells, pop, by = ~year)$deaths), c(FALSE, TRUE))
})

test_that("reference rates are matched by stratum", {
  rates <- data.frame(age = factor(3:1), rate = 3:1 / 100)
  expect_equal(lagom_expected(~age, cells, pop, rates = rates), cells$pop * cells$age / 100)
  expect_error(lagom_expected(~age, cells, pop, rates = rates[-1, ]), "no row.*age = 3", class = "lagom_error_data")
  expect_error(lagom_expected(~age, cells, pop, rates = rates[c(1:3, 1), ]), "several", class = "lagom_error_data")
  expect_argument_error(lagom_expected(~sex, cells, pop, rates = rates), "\"sex\"")
})

test_that("bad input is named", {
  with_value <- function(column, value) {
    cells[[column]][3] <- value
    lagom_expected(deaths ~ age, cells, pop)
  }
  expect_error(with_value("pop", NA), "row 3", class = "lagom_error_data")
  expect_error(with_value("deaths", -1), "row 3", class = "lagom_error_data")
  expect_error(with_value("deaths", "<5"), "\"<5\"", class = "lagom_error_data")
  expect_error(with_value("age", NA), "`age` is NA in row 3", class = "lagom_error_data")
  expect_warning(with_value("pop", 0), "row 3", class = "lagom_warning_data")
  expect_argument_error(lagom_expected(deaths ~ age, cells), "population")
  expect_argument_error(lagom_expected(deaths ~ agegroup, cells, pop), "agegroup")
  expect_argument_error(lagom_expected(deaths ~ age, cells, pop, by = "area"), "`by`")
  expect_argument_error(lagom_expected(~age, cells, pop), "`formula`")
})

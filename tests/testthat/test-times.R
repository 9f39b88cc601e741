periods_of <- function(x, values = NULL) line_levels(x, values, "t", fill = TRUE)

expect_periods <- function(x, index, id = NULL, locations = NULL) {
  levels <- periods_of(x)
  testthat::expect_equal(levels$index, index)
  if (!is.null(id)) testthat::expect_equal(levels$id, id)
  if (!is.null(locations)) testthat::expect_equal(levels$locations, locations)
}

test_that("missing years become periods, on the longest step that fits", {
  expect_identical(periods_of(c(2005L, 2001L, 2002L))$id, 2001:2005)
  expect_periods(c(2000, 2002, 2005, NA), c(1, 3, 6, NA), 2000:2005)
  expect_periods(c(1981, 1991, 2011), c(1, 2, 4), seq(1981, 2011, 10))
  expect_periods(c(0.1, 0.2, 0.4), c(1, 2, 4))
  expect_periods(c(1, 2, 1000), 1:3, locations = c(1, 2, 1000))
})

test_that("dates count in days, weeks, months, quarters or years", {
  for (by in c("day", "week", "4 weeks", "month", "quarter", "year")) {
    dates <- seq(as.Date("2019-11-15"), by = by, length.out = 6)
    expect_periods(dates[c(6, 1, 2, 4)], c(6, 1, 2, 4), dates, 0:5)
  }
  ends <- as.Date(c("2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"))
  expect_periods(ends[-3], c(1, 2, 4), ends)
  late <- as.Date(c("2019-12-30", "2020-01-30", "2020-02-29", "2020-03-30"))
  expect_periods(late[-3], c(1, 2, 4), late)
  expect_periods(late[-2], c(1, 3, 4), late)
  expect_periods(as.Date(c("2020-01-02", "2020-02-03", "2020-03-02", "2020-05-01")), c(1, 2, 3, 5), locations = 0:4)
})

test_that("clock times count in days across a change of the clocks, or else in their own step", {
  days <- as.POSIXct(paste0("2020-03-", 28:31), tz = "Europe/Madrid")
  expect_periods(days[-3], c(1, 2, 4), days, 0:3)
  expect_periods(as.POSIXlt(days[-3]), c(1, 2, 4))
  expect_periods(days[1] + 3600 * c(0, 1, 3), c(1, 2, 4), days[1] + 3600 * 0:3)
  expect_periods(as.difftime(c(1, 2, 4), units = "days"), c(1, 2, 4))
})

test_that("text is ordered by its numbers, and keeps its gaps", {
  for (as_given in list(identity, factor, ordered)) {
    expect_periods(as_given(c("10", "2", "1")), c(10, 2, 1), 1:10)
    expect_periods(as_given(c("week 10", "week 2", "week 1")), 3:1, locations = c(1, 2, 10))
  }
  expect_periods(c("2020-04", "2020-01", "2020-02"), c(4, 1, 2), as.Date(paste0("2020-0", 1:4, "-01")))
  expect_periods(c("Q1 2020", "Q4 2019", "Q3 2020"), c(2, 1, 3), locations = c(1, 2, 4))
  expect_periods(c("2020-W9", "2020-W10", "2020-W53", "2021-W1"), 1:4, locations = c(1, 2, 45, 46))
  expect_periods(c("2002-03", "2001-02"), 2:1, c("2001-02", "2002-03"))
  expect_periods(c("2006-2010", "2001-2005"), 2:1)
})

test_that("levels that were put in order keep it", {
  expect_periods(ordered(c("Mar", "Jan"), month.abb), c(3, 1), month.abb, 1:12)
  expect_periods(factor(c("Mar", "Jan"), month.abb), c(3, 1), month.abb)
  expect_periods(ordered(c(1, 12, 11, 2), c(11, 12, 1, 2)), c(3, 2, 1, 4), locations = 1:4)
  expect_equal(periods_of(c("Mar", "Jan"), month.abb)$index, c(3, 1))
  expect_equal(periods_of("2020-02", c("2020-01", "2020-02", "2020-03"))$index, 2)
})

test_that("an order that would be a guess is refused", {
  for (x in list(month.abb, factor(month.abb), c("01/02/2020", "01/03/2020"), c("day -2", "day -1"))) {
    expect_error(periods_of(x), "order in time of `t`", class = "lagom_error_data")
  }
  expect_error(periods_of(c("2001", "2002*")), "read as text, because of \"2002*\" (row 2)", fixed = TRUE)
  expect_error(periods_of(c(NA, NA)), "missing in every row", class = "lagom_error_data")
  expect_error(periods_of(c(1, Inf)), "infinite in row 2", class = "lagom_error_data")
  expect_error(periods_of(c(TRUE, FALSE)), "must hold numbers", class = "lagom_error_data")
  expect_warning(periods_of(c(201912, 202001)), "dates written as numbers", class = "lagom_warning_data")
})

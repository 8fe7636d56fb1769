effects <- ~ psABBA() + send("age")
fit <- rem(effects, events, actors = info)
rows <- rem_statistics(effects, events, actors = info)
poisson_form <- glm(
  events ~ psABBA + send_age + offset(log(wait)), poisson, rows, control = list(epsilon = 1e-12)
)

test_that("a fit says what glm says of its Poisson form", {
  expect_named(coef(fit), c("baseline", "psABBA", "send_age"))
  expect_equal(coef(fit), coef(poisson_form), tolerance = 1e-4, ignore_attr = TRUE)
  expect_equal(vcov(fit), vcov(poisson_form), tolerance = 1e-3, ignore_attr = TRUE)
  for (level in c(0.95, 0.8)) {
    expected <- confint.default(poisson_form, "psABBA", level)
    expect_equal(confint(fit, "psABBA", level), expected, tolerance = 1e-3)
  }
  expect_equal(coef(summary(fit))[-1, ], coef(summary(poisson_form))[-1, ], tolerance = 1e-3)
  loglik <- c(logLik(poisson_form)) - sum(rows$events * log(rows$wait))
  expect_equal(c(AIC(fit), BIC(fit)), -2 * loglik + 3 * c(2, log(399)))
  expect_equal(glance(fit)[c("nobs", "logLik")], data.frame(nobs = 399, logLik = loglik))
  ratios <- tidy(fit, conf.int = TRUE, exponentiate = TRUE)
  expect_equal(ratios$conf.high, exp(confint(fit)[, 2]), ignore_attr = TRUE)
})

test_that("a fit prints and draws", {
  expect_output(print(fit), "Exact fit of 400 events \\(399 modelled\\)\nbaseline +psABBA")
  expect_output(print(summary(fit)), "send_age +0.0.*6 actors, full risk set.*AIC")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(fit)
  expect_gt(graphics::par("usr")[2], confint(fit)["psABBA", 2])
})

test_that("predictions and residuals follow the estimates", {
  reply <- predict(fit, top = 1)
  expect_equal(c(reply$sender, reply$receiver), c(events$receiver[400], events$sender[400]))
  expect_equal(log(reply$rate), sum(coef(fit) * c(1, 1, info$age[info$name == reply$sender])))
  expected <- tapply(fitted(poisson_form), rows$step, sum)
  expect_equal(residuals(fit, "wait"), expected, tolerance = 1e-3, ignore_attr = TRUE)
})

test_that("a model with two sides has both, and simulates events like its own", {
  expect_warning(
    sides <- rem(
      events = events, sender_formula = ~ psABB(), receiver_formula = ~ psABBA(), se = "blocks"
    ),
    "'NA' is read as an actor"
  )
  expect_named(coef(sides), c("sender.baseline", "sender.psABB", "receiver.psABBA"))
  expect_equal(vcov(sides)[3, ], c(0, 0, vcov(sides, "receiver")), ignore_attr = TRUE)
  expect_equal(c(logLik(sides)), c(logLik(sides, "sender") + logLik(sides, "receiver")))
  expect_equal(c(confint(sides, level = 0.9499999)), c(confint(sides)), tolerance = 1e-5)
  expect_output(print(summary(sides)), "sender: Exact.*t value.*receiver: Exact")
  expect_error(residuals(sides), "Choose one side")

  drawn <- simulate(sides, nsim = 2, seed = 1)
  expect_equal(c(table(drawn$sim)), c(`1` = 400, `2` = 400))
  expect_setequal(drawn$sender, info$name)
  replies <- function(x) mean(x$sender[-1] == x$receiver[-nrow(x)])
  expect_lt(abs(replies(drawn) - replies(events)), 0.06)
})

test_that("a multilevel fit has means, and estimates for each network", {
  teams <- cbind(events, team = factor(rep(c("x", "y", "z", "v", "w"), each = 80)))
  pooled <- suppressWarnings(rem_multilevel(~ psABBA(), teams, by = "team", random = "baseline"))
  expect_lt(abs(coef(pooled)[["psABBA"]] - 2), 3 * sqrt(vcov(pooled)[2, 2]))
  expect_equal(nobs(pooled), 395)
  expect_setequal(tidy(pooled, networks = TRUE)$network, levels(teams$team))
  expect_output(print(summary(pooled)), "of 5 networks.*SD between networks of baseline")
  expect_error(AIC(pooled), "multilevel fits have none")
})

test_that("relevent's fit of the WTC calls comes out", {
  folder <- file.path(Sys.getenv("REMSTREAM_DATA"), "wtc")
  skip_if_not(dir.exists(folder), "REMSTREAM_DATA does not name the public data")
  expected <- jsonlite::read_json(file.path(folder, "expected.json"), TRUE)$relevent
  calls <- unname(as.matrix(read.csv(file.path(folder, "events.csv"))))
  officers <- read.csv(file.path(folder, "actors.csv"))
  wtc <- rem(as.formula(expected$formula), calls, actors = officers, ordinal = TRUE, origin = 0)
  expect_lt(max(abs(coef(wtc) - expected$estimate) / expected$se), 0.01)
  expect_equal(sqrt(diag(vcov(wtc))), expected$se, tolerance = 1e-3, ignore_attr = TRUE)
  expect_equal(c(logLik(wtc)), expected$loglik, tolerance = 1e-6)
})

test_that("events that last have a start and an end", {
  talks <- rem_simulate(
    ~ 1, -3, 300, end_formula = ~ 1, end_coefficients = 1, actors = letters[1:5], seed = 1
  )
  both <- rem(~ 1, talks, end_formula = ~ 1, origin = 0)
  expect_named(coef(both), c("start.baseline", "end.baseline"))
  expect_lt(max(abs(coef(both) - c(-3, 1)) / sqrt(diag(vcov(both)))), 3)
})

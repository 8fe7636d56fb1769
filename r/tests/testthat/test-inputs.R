test_that("names, factors, dates, zones and a formula's variables arrive intact", {
  expect_setequal(events$sender, info$name)
  info$team <- factor(rep(c("z", "\u00e9's", "a"), each = 2), c("z", "none", "\u00e9's", "a"))
  info$floor <- factor(c(1e5, 2, 2, 1e5, 1e5, 2), c(1e5, 2))
  start <- as.POSIXct("2024-03-09 12:00:00", "America/New_York") # the clocks change that night
  mail <- transform(events, time = start + round(time * 900, 3), sender = factor(sender))
  near <- outer(info$age, info$age, "/")
  dimnames(near) <- list(info$name, info$name)
  shift <- -3
  span <- as.difftime(90, units = "mins")
  rows <- rem_statistics(
    ~ remstats::send("team", attr_actors = info) + receive("floor", info) + tie("near", near) +
      hour(9, 17) + I(shift^2 * inertia(memory = "window", memory_value = 2 * span)),
    mail, observed = TRUE
  )
  mail <- mail[-1, ]
  expect_equal(rows$time, mail$time, tolerance = 1e-14)
  expect_equal(rows$sender, as.character(mail$sender))
  sender <- match(mail$sender, info$name)
  receiver <- match(mail$receiver, info$name)
  dummies <- rows[startsWith(names(rows), "send_team")]
  expect_named(dummies, c("send_team_\u00e9's", "send_team_a"))
  expect_equal(dummies[[1]], as.numeric(info$team[sender] == "\u00e9's"))
  expect_equal(rows$receive_floor_2, as.numeric(info$floor[receiver] == 2))
  expect_equal(rows$tie_near, near[cbind(sender, receiver)])
  expect_equal(rows$hour_9_17, as.numeric(as.POSIXlt(mail$time)$hour %in% 9:16))
  last <- nrow(mail)
  same <- sender == sender[last] & receiver == receiver[last]
  recent <- difftime(mail$time[last], mail$time, units = "hours") <= 3
  expect_equal(rows[last, ncol(rows)], 9 * (sum(same & recent) - 1))
})

test_that("options have their Python names, and warnings become R's", {
  expect_warning(
    fit <- rem(
      ~ psABAB(), events, directed = FALSE, ordinal = TRUE, burn_in = events$time[100],
      prior = list(mean = c(psABAB = 5), sd = 1e-4), actors = cbind(info, shoe = 1:6),
      ties = data.frame(sender = "007", receiver = "NA", years = 3)
    ),
    "not used"
  )
  expect_equal(coef(fit), c(psABAB = 5), tolerance = 1e-4)
  expect_equal(c(nobs(fit), fit$sides$tie$data$n_dyads), c(300, 15))
})

test_that("errors become R's, and say what to do", {
  expect_error(rem(~ inertai(), events), "^Unknown term.*Did you mean", class = "remstream_error")
  expect_error(rem(~ 1, events, pooling = "exact"), "^Give batch_size with pooling")
  expect_error(rem(~ 1, events, ordnal = FALSE), "no option `ordnal` here. Did you mean `ordinal`")
  expect_error(rem(~ 1, events, info), "Name every option")
  expect_error(rem(y ~ 1, events), "nothing left of the ~")
  before <- options(remstream.command = file.path(tempdir(), "absent"))
  on.exit(options(before))
  expect_error(rem(~ 1, events), "not found.*Install it")
})

test_that("progress is shown as it comes", {
  skip_on_os("windows")
  command <- tempfile()
  writeLines(c("#!/bin/sh", "echo 'Fitting: 40%' >&2", "echo 'Warning: one\ntwo' >&2"), command)
  Sys.chmod(command, "755")
  before <- options(remstream.command = command)
  on.exit(options(before))
  expect_warning(expect_message(run("fit", readLines), "^Fitting: 40%"), "^one\ntwo$")
})

test_that("events go to a service, and its estimates come back", {
  url <- Sys.getenv("REMSTREAM_TEST_URL")
  skip_if(url == "", "REMSTREAM_TEST_URL does not name a service")
  expect_message(
    sent <- rem_send(
      events, "mail", url, ~ psABBA() + send("age"),
      actors = info, pooling = "exact", batch_size = 200, token = "the-token-that-writes"
    ),
    "Sent 400 events in 2 batches"
  )
  live <- rem_estimates("mail", url, token = "the-token-that-reads")
  expect_equal(coef(live), coef(sent))
  expect_lt(max(abs(coef(live) - c(-4, 2, 0.02)) / sqrt(diag(vcov(live)))), 3)
  expect_output(print(summary(live)), "Stream \\(exact pooling\\) of 2 batches")
  history <- rem_history("mail", url, token = "the-token-that-reads")
  expect_equal(history$estimate[history$batch == 2], unname(coef(live)))
  expect_error(rem_estimates("mail", url), "answered 401")
  expect_error(rem_estimates("post", url, token = "the-token-that-reads"), "no stream")
})

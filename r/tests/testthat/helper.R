# Every run of the command takes a second, so the tests share these and ask much of each run.

info <- data.frame(
  name = c("Zo\u00eb", "\u674e", "007", "NA", "=1+1", "$(touch x); \"a,b\""),
  age = c(23, 31, 38, 44, 52, 60)
)
events <- rem_simulate(~ psABBA() + send("age"), c(-4, 2, 0.02), 400, actors = info, seed = 1)

library(SBLF)

# Two lengths of chain, so that their difference leaves out the setting up.
seconds <- sapply(input("sweeps"), function(sweeps) {
  used <- system.time(SBLF(
    input("xtrain"), input("xtest"), input("ztrain"), input("ztest"), input("coords"),
    seed = 1, burnin = sweeps - 10, iter = sweeps
  ))
  used[["user.self"]] + used[["sys.self"]]
})
output("seconds", seconds)

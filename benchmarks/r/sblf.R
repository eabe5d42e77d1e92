library(SBLF)

sweeps <- input("sweeps")
measured(fit <- SBLF(
  input("xtrain"), input("xtest"), input("ztrain"), input("ztest"), input("coords"),
  seed = 1, burnin = sweeps - 250, iter = sweeps
))
output("estimate", mse(fit)[[2]])

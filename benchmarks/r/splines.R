library(BPST)
library(FDAimage)

# One call builds the basis, cross-validates 25 penalties and draws 100 resamples.
measured(fit <- scc.FDAimage(
  input("images"), input("design"), input("coords"), input("vertices"), input("triangles"),
  d = 5, r = 1
))
output("estimate", t(fit$beta.hat))

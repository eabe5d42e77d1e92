library(BPST)
library(FDAimage)

# One call builds the basis, cross-validates 25 penalties and draws 100 resamples.
spent <- system.time(scc.FDAimage(
  input("images"), input("design"), input("coords"), input("vertices"), input("triangles"),
  d = 5, r = 1
))
output("seconds", c(spent[["elapsed"]], spent[["user.self"]] + spent[["sys.self"]]))

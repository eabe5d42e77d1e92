library(PINGreg)
set.seed(1)

# The package sleeps for 0.1 s in every sweep, which is no part of its cost.
slept <- new.env(parent = environment(scalar.image))
slept$Sys.sleep <- function(time) NULL
fit <- scalar.image
environment(fit) <- slept

# It takes the grid from global variables, as in its example.
n <- length(input("outcome"))
n1 <- n2 <- input("side")
dis <- as.matrix(dist(expand.grid(seq_len(n1), seq_len(n2))))

measured(draws <- fit(input("outcome"), input("images"), q = 3, Total_sample = 1000))
draws <- if (is.list(draws)) do.call(rbind, lapply(draws, as.vector)) else draws

# A quarter is discarded, as in our default fit.
kept <- draws[-seq_len(250), ]
output("draws", array(kept, c(1, dim(kept))))
output("estimate", colMeans(kept))

library(lasir)
set.seed(1)

images <- input("images")
grid <- input("grid")
x <- as.matrix(input("x"))
z <- as.matrix(input("z"))
site <- as.integer(input("site"))

measured({
  basis <- eigen.transform(images, grid, poly_degree = 12)
  fits <- lapply(seq_len(20), function(start) {
    try(LASIR.fit(basis$Y_star, x, z, site, nK = 3), silent = TRUE)
  })
  fits <- Filter(function(fit) !inherits(fit, "try-error"), fits)
  best <- fits[[which.min(sapply(fits, function(fit) fit$BIC))]]
  LASIR.inference(best, basis)
})
output("estimate", best$cluster)

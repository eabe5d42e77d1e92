"""What every model's claims rest on: least squares, its errors, the noise, tests and folds."""

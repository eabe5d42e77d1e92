"""ST-CAR: the soft-thresholded conditional autoregressive prior (Xu and Kang).

This folder holds the prior and the algorithms, which serve both regressions. `scalar_on_image` and
`image_on_scalar` each hold one regression's `likelihood`, its `gibbs` sampler, and in `regression`
the way from the user's data to those and back.
"""

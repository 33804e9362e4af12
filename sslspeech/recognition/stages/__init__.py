"""The stages of the pipeline, in order: `start` or `gaussians` and `supervised`, `objective`,
`network` or `encoder`, `words`, `rounds`, and `bounds`. Each adds its recognizers to the `results`.
"""

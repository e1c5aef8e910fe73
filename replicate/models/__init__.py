"""Models: estimating equations (Binder 1983), solved in the full sample and in every replicate."""

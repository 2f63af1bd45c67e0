"""The model: terms turn covariates into a predictor, a link applies it, and one likelihood follows."""

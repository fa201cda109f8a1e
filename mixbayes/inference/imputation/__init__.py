"""Multiple imputation of missing covariates, compatible with the model that is analysed."""

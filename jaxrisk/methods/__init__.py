"""One estimator a file. Import the methods from `jaxrisk`."""

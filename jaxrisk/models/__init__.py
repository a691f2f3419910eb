"""What can fail. Import the models from `jaxrisk`."""

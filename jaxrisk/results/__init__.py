"""Statistics, bounds and the objects that the verbs return. Import them from `jaxrisk`."""

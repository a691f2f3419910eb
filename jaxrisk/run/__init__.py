"""The verbs, and the only host-side loops. Import the verbs from `jaxrisk`."""

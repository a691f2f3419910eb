"""Special functions, random bits, quadrature and argument checks. Private."""

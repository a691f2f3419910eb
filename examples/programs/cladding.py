"""Stands in for a thermal-hydraulics code: reads ten inputs, prints the peak cladding temperature.

It knows nothing of jaxrisk, and prints its answer as Fortran would.
"""

import math
import sys

inputs = [float(word) for word in sys.stdin.read().split()]
print(f"{math.exp(sum(inputs)):.15E}".replace("E", "D"))

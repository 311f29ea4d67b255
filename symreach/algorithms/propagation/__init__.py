"""What every algorithm runs on: a problem in numbers, and the two loops over its steps.

`floats.Simulation` carries points, and `models.Propagation` carries Taylor models under a policy
from `reduction`. `cases` divides pieces at their jumps, and `reverse` goes back through the steps.
"""

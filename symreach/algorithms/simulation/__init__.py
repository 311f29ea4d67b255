"""`System.simulate`, and the trajectories in pictures. It proves nothing.

A map runs on `propagation.floats`. A differential equation goes to SciPy's `solvers`, which share
nothing with the validated integrator.
"""

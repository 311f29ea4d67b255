"""Feed-forward networks: their layers, their files, and their outputs as SymPy expressions."""

from symreach.frontend.networks.layer import Layer
from symreach.frontend.networks.network import Network, NetworkOutput

__all__ = ["Layer", "Network", "NetworkOutput"]

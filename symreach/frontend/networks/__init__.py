"""Feed-forward networks: their layers, their files, and their outputs as SymPy expressions."""

from symreach.frontend.networks.layer import Combination, Layer
from symreach.frontend.networks.network import Network, NetworkOutput

__all__ = ["Combination", "Layer", "Network", "NetworkOutput"]

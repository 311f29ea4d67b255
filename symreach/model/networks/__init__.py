"""Feed-forward networks: their layers, their files, and their outputs as SymPy expressions."""

from symreach.model.networks.layer import Combination, Layer
from symreach.model.networks.network import Network, NetworkOutput

__all__ = ["Combination", "Layer", "Network", "NetworkOutput"]

"""One step of a system behind one protocol: a map, a flow, or a compiled model."""

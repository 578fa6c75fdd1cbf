"""From a circuit to one pulse: read, route, merge, design each block, and schedule."""

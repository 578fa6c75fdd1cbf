"""States as kets, chains and tensor networks, and how a pulse moves them."""

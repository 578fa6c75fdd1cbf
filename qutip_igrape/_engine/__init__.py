"""Propagation, gradients and costs. Arrays in, arrays out: no Qobj and no strategy."""

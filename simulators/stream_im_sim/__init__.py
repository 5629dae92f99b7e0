"""Simulators: a game world, log replay and forward cascades."""

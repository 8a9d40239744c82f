"""Keplerian velocities, transits and `Planet`."""

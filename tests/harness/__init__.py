"""Drives the real binary, in front of the real Otterwiki."""

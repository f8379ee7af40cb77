"""Runs Otterwiki for Ottergate, from the outside: no module of Otterwiki is changed."""

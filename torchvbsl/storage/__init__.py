"""Saving state: files that are whole or absent, carry a version, and hold no code."""

"""Recognising the mixing law from the structure of phi, and checking what was read."""

"""Recordings on a server, downloaded as far as they are needed."""

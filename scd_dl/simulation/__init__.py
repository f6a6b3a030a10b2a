"""Seeded simulations of people, rhythms and signals that are not ECG. They say nothing about patients."""

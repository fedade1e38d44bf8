"""Measures the service, and the tools that people use instead, under the same load."""

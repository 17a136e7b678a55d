"""Numerical tools that know nothing of credit: special functions, samplers that JAX lacks, small linear algebra.

The package is internal. Any other package of jaxcredit may import any of its modules.
"""

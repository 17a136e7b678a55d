"""Special functions, samplers that JAX lacks, and small linear algebra. Internal."""

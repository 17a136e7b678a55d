"""The public verbs: check the input, run kernels, label the answer."""

"""Users' labelled data, checked and laid out for the kernels."""

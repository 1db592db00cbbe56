"""One node's f_i: its value, gradient and curvature bounds."""

"""One grouping factor: each group's own integral, by Laplace's method or quadrature."""

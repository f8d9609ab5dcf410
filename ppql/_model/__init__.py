"""From a formula and a quadrature scheme to a fit, and all that follows from one."""

"""What the simulation studies share: designs, tables and figures."""

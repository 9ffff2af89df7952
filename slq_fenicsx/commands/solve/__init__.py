"""`slq.solve`"""

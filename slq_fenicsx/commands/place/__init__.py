"""`slq.place`"""

"""`slq.design`"""

def march(*a): pass

def warn_if_float32_hurts(*a):
    pass

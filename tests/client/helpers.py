def own(handles):
    """Without what other tests share with everyone on the same service."""
    return [each for each in handles if not each.info["shared"]]

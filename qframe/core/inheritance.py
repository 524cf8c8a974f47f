"""Keeps a subclass of a law, a payoff or a model from inheriting what is no longer true of it."""


def reset_stale(cls: type, base: type, method: str, *declarations: str) -> None:
    """If `cls` replaces an inherited `method`, reset the `declarations` about it to `base`'s.

    A declaration is kept if it is stated beside the new `method`, or in a class that precedes that
    one in the method resolution order.
    """
    classes = [vars(each) for each in cls.__mro__ if each is not base]
    definers = [
        place
        for place, members in enumerate(classes)
        if method in members and not getattr(members[method], "__isabstractmethod__", False)
    ]
    if len(definers) < 2:
        return
    for name in declarations:
        if not any(name in members for members in classes[: definers[0] + 1]):
            setattr(cls, name, vars(base)[name])

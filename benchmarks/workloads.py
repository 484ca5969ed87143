"""The functions that every contender runs."""


def nothing(value=None):
    return None


def invert(array):
    return ~array


def highest(array):
    return int(array.max())


def brighten(value):
    pixels = getattr(value, "pixels", value)
    pixels += 1
    return int(pixels[-1, -1])


def segment(stack):
    """Filter, threshold and label."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(stack, (1, 3, 3))
    return ndimage.label(smooth > 1000)[0]


def double(number):
    return number * 2


def length(items):
    return len(items)
